"""The e-values that are a gambler's wealth, and so take a pass over the rows for each theta.

The gambler starts with 1 and, before each row, bets against theta using only the earlier rows. At
the true theta each row multiplies the wealth by a factor whose conditional mean is at most 1. The
wealth is then a nonnegative supermartingale, with mean at most 1 at any stopping time.

Bets are sized to reach a log wealth of ``target = log(tails / tune_alpha)`` over the planned rows.
Arrays here are the transpose of the user's table: their shape is (parameters, rows).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ebyframe._base.batch import Batch
from ebyframe._base.ci import EValueFamily
from ebyframe._base.fitting import is_fitted
from ebyframe._diagnostics.design import is_sorted
from ebyframe._diagnostics.doubts import SORTED
from ebyframe._numerics.rounding import EPSILON
from ebyframe._numerics.search import LARGEST, crossing
from ebyframe._parameter_info import Interval, ParameterInfo, with_doubt
from ebyframe._typing import Array, Floats, Indexer, Ints
from ebyframe.families._order_free import OrderFree

# An endpoint lies past the threshold in log wealth by the slack, and by at most the tolerance more.
SLACK = 1e-9
TOLERANCE = 2e-8
# The number of cells that are worked on at once, few enough to stay in the processor's cache.
_CHUNK_CELLS = 2**15
# The number of recent thetas whose wealth a fitted family remembers.
_MOST_STANDINGS = 4

_Entry = TypeVar("_Entry", bound=np.generic)


@lru_cache(maxsize=1)
def scrambled(n_rows: int, seed: int = 0) -> Ints:
    """Return a permutation of the rows that depends on their number and not on their values."""
    # Unlike a Generator's, this stream is promised to stay the same across numpy versions.
    return np.random.RandomState(seed).permutation(n_rows)


def chunks(size: int, n_rows: int) -> Iterator[slice]:
    """Split ``size`` parameters into slices whose rows fit in the cache together."""
    width = max(_CHUNK_CELLS // max(n_rows, 1), 1)
    return (slice(start, start + width) for start in range(0, size, width))


def column_means(X: Floats) -> Floats:
    """Return the mean of the values present in each column, or NaN where there are none."""
    mean: Floats = X.mean(axis=0)
    has_missing = np.isnan(mean)
    incomplete = X[:, has_missing]
    with np.errstate(invalid="ignore"):
        mean[has_missing] = np.nansum(incomplete, axis=0) / np.sum(~np.isnan(incomplete), axis=0)
    return mean


def running_totals(values: Floats, start: Floats | float) -> Floats:
    """Return ``start`` plus the sum of the first t values, for t = 0, ..., n.

    ``values`` has the shape (parameters, n), and the result (parameters, n + 1).
    """
    totals = np.empty((len(values), values.shape[1] + 1))
    totals[:, 0] = start
    totals[:, 1:] = values
    return np.cumsum(totals, axis=1, out=totals)


@dataclass
class Carry:
    """The running totals that let a game resume at a later row instead of starting again.

    Attributes
    ----------
    start : int
        The first row to play.
    earlier : dict
        Each total over the rows before ``start``, with an entry for each parameter. Pickles hold
        the keys.
    totals : dict
        The same totals over all the rows, which the game fills in. A game that cannot be resumed
        leaves this empty.
    """

    start: int = 0
    earlier: dict[str, Floats] = field(default_factory=dict)
    totals: dict[str, Floats] = field(default_factory=dict)

    def sum_before(self, name: str, values: Floats, initial: float) -> Floats:
        """Return the sum of the values before each row, and record the full sum under ``name``."""
        running = running_totals(values, self.earlier.get(name, initial))
        self.totals[name] = running[:, -1].copy()
        return running[:, :-1]


class Forecast(NamedTuple):
    """A forecast of each value in [0, 1] from the values before it, and the error that it made.

    The arrays broadcast to (parameters, rows), except ``memory``.

    Attributes
    ----------
    present
        1 where there is a value, and 0 where it is missing.
    time
        The number of earlier values, with the made-up one; so the value's own number, from 1.
    mean, variance
        The mean of the earlier values, and the mean of their squared errors.
    error
        The value minus ``mean``, or 0 if it is missing. Only this depends on the value itself.
    memory : shape (parameters, 3)
        The count, the sum and the sum of squared errors after the last row, to resume from.
    """

    present: Floats
    time: Floats
    mean: Floats
    error: Floats
    variance: Floats
    memory: Floats


def fresh_memory(size: int) -> Floats:
    """Return the memory of one made-up value with mean 1/2 and the greatest variance, 1/4."""
    return np.tile([1.0, 0.5, 0.25], (size, 1))


def forecast(values: Floats, memory: Floats) -> Forecast:
    """Forecast each value by the mean of those before it, starting from ``memory``."""
    earlier_count, earlier_sum, earlier_squares = memory.T
    missing = np.isnan(values)
    has_missing = missing.any()
    if has_missing:
        values = np.where(missing, 0.0, values)
        present = 1.0 - missing
        count = running_totals(present, earlier_count)
    else:
        present = np.ones((1, 1))
        count = earlier_count[:, None] + np.arange(values.shape[1] + 1.0)
    time = count[:, :-1]
    total = running_totals(values, earlier_sum)
    mean = total[:, :-1] / time
    error = values - mean
    if has_missing:
        error *= present
    sum_of_squares = running_totals(error * error, earlier_squares)
    variance = sum_of_squares[:, :-1] / time
    memory = np.column_stack([count[:, -1], total[:, -1], sum_of_squares[:, -1]])
    return Forecast(present, time, mean, error, variance, memory)


@dataclass
class Game:
    """A sequence of bets that the mean of some standardised values exceeds u.

    The parameter is ``theta = origin + unit * u``. Wealth never rises with u, so a game with a
    positive unit rules out small theta, and one with a negative unit rules out large theta.

    Attributes
    ----------
    values, bets : shape (parameters, rows)
        The rows on the scale of u, and the bet on each.
    origin, unit : shape (parameters,)
        The map from u to theta.
    """

    values: Floats
    bets: Floats
    origin: Floats
    unit: Floats

    def log_wealth(self, u: Floats, which: Indexer) -> Floats:
        """Return the final log wealth of the parameters ``which``, each at its own u."""
        raise NotImplementedError

    def solve(self, threshold: Floats, lowest: Floats, highest: Floats) -> Floats:
        """Return a u at or just below the one at which the log wealth falls to the threshold.

        The arguments and the result have the shape (parameters,). The search stays between
        ``lowest`` and ``highest``.
        """

        def excess(u: Floats, which: Ints) -> Floats:
            # A slice saves a copy of the rows while every parameter is still being searched.
            parameters = slice(None) if len(which) == len(self.values) else which
            return self.log_wealth(u, parameters) - threshold[which] - SLACK

        # Log wealth is about sum(bet (x - u)) less a loss to the variance. Well-tuned bets lose
        # about as much as they aim to win, so the guess sets that sum to twice the threshold.
        total_bet = self.bets.sum(axis=1)
        weighted_sum = np.einsum("ij,ij->i", self.bets, self.values)
        guess = (weighted_sum - 2 * threshold) / total_bet
        guess = np.clip(np.nan_to_num(guess), lowest, highest)
        every = np.arange(len(guess))
        return crossing(excess, highest, lowest, guess, -total_bet, every, TOLERANCE)


class Standing(NamedTuple):
    """The state of the games against one theta for each parameter, after ``n_rows`` rows.

    ``log_wealth`` has the shape (parameters, sides played), and ``totals`` are those of a
    :class:`Carry`.
    """

    n_rows: int
    log_wealth: Floats
    totals: dict[str, Floats]


class WealthFamily(EValueFamily):
    """The base of the families that play one game against small theta and one against large.

    A subclass defines ``_games``. With one side the e-value is that game's wealth. With both it
    is half the larger wealth, which is at most their average and so has mean at most 1.
    """

    # Set where rows that are met in a fixed scrambled order turn out to be sorted.
    _order_free: OrderFree | None = None
    # Where the games stood for the latest thetas, so that a look plays only its own rows.
    _standings: dict[bytes, Standing] | None = None

    def _games(self, index: Ints, carry: Carry) -> tuple[Game, Game]:
        """Return the games against small and against large theta, from row ``carry.start`` on."""
        raise NotImplementedError

    def _merge_batch(self, batch: Batch) -> None:
        resumes = is_fitted(self) and batch.step == "batch"
        self._standings = dict(self._standings or {}) if resumes else {}
        super()._merge_batch(batch)

    def _fit(self, X: Floats, y: Array | None) -> None:
        self._X = X
        self.estimate_ = column_means(X)

    def _describe(self) -> ParameterInfo:
        info = super()._describe()
        bounds = self._kept.bounds
        count = np.full(self._X.shape[1], len(self._X))
        if self._settings.omits:
            count -= np.isnan(self._X).sum(axis=0)
        if self._settings.anytime and self._kept.complete:
            info = with_doubt(info, SORTED, is_sorted(self._X, strictly=True))
        return replace(
            info,
            space=Interval(bounds.low, bounds.high) if bounds else info.space,
            count=count,
            informed=~np.isnan(info.estimate),
            description="mean",
            kind="level",
        )

    def _in_order(self, by_row: NDArray[_Entry]) -> NDArray[_Entry]:
        """Put the last axis in the order of play: that of arrival with a horizon, or scrambled."""
        if self._settings.anytime:
            return by_row
        return by_row.take(scrambled(len(self._X)), axis=-1)

    def _rescaled_rows(self, index: Ints, start: int) -> Floats:
        """Return the rows from ``start`` on, in the order of play, with the bounds at 0 and 1."""
        low: Floats = self._kept.bounds.low[index, None]
        high: Floats = self._kept.bounds.high[index, None]
        return (self._in_order(self._X.T[index, start:]) - low) / (high - low)

    def _played(self, index: Ints, carry: Carry) -> list[tuple[int, Game]]:
        """List the games that ``side`` asks for, each after the end it sets: 0 lower, 1 upper."""
        ends = {"both": (0, 1), "lower": (0,), "upper": (1,)}[self._settings.side]
        games = self._games(index, carry)
        return [(end, games[end]) for end in ends]

    def _play_on(self, earlier: Standing, theta: Floats, index: Ints) -> Standing:
        """Play the rows that came after an earlier standing, and return the new standing."""
        log_wealth = earlier.log_wealth.copy()
        chunk_totals = []
        for chunk in chunks(len(index), len(self._X) - earlier.n_rows):
            carried = {name: total[chunk] for name, total in earlier.totals.items()}
            carry = Carry(earlier.n_rows, carried)
            for column, (_, game) in enumerate(self._played(index[chunk], carry)):
                u = (theta[chunk] - game.origin) / game.unit
                log_wealth[chunk, column] += game.log_wealth(u, slice(None))
            chunk_totals.append(carry.totals)
        totals = {
            name: np.concatenate([each[name] for each in chunk_totals]) for name in chunk_totals[0]
        }
        return Standing(len(self._X), log_wealth, totals)

    def _standing(self, theta: Floats, index: Ints) -> Standing:
        """Return the standing after all the rows, resuming from a remembered one if possible."""
        # Without a horizon new rows change the scrambled order, so nothing can be resumed.
        remembered = {}
        if self._settings.anytime and self._standings is not None:
            remembered = self._standings
        key = theta.tobytes() + index.tobytes()
        standing = remembered.pop(key, None)
        if standing is None or standing.n_rows > len(self._X):
            standing = Standing(0, np.zeros((len(index), self._settings.tails)), {})
        if standing.n_rows < len(self._X):
            standing = self._play_on(standing, theta, index)
        if standing.totals:
            remembered[key] = standing
        for stale in list(remembered)[:-_MOST_STANDINGS]:
            remembered.pop(stale, None)
        return standing

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        """Return the log of the greatest wealth over the number of games played."""
        log_evalue: Floats = self._standing(theta, index).log_wealth.max(axis=1)
        log_evalue -= np.log(self._settings.tails)
        if self._order_free:
            return self._order_free.lessen(log_evalue, theta, index)
        return log_evalue

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        """Return the thetas at which each game's wealth reaches ``tails / alpha``."""
        ends = np.array([end[index] for end in self.parameter_space_])
        threshold = np.log(self._settings.tails) - np.log(alpha)
        for chunk in chunks(len(index), len(self._X)):
            space = ends[:, chunk].copy()
            for end, game in self._played(index[chunk], Carry()):
                space_of_u = np.clip((space - game.origin) / game.unit, -LARGEST, LARGEST)
                lowest, highest = np.sort(space_of_u, axis=0)
                u = game.solve(threshold[chunk], lowest, highest)
                # The map back to theta is rounded, so the end moves outward by that much.
                rounding = 2 * EPSILON * (np.abs(game.origin) + np.abs(game.unit * u))
                theta = game.origin + game.unit * u - np.sign(game.unit) * rounding
                ends[end, chunk] = np.where(u > lowest, theta, space[end])
        lower, upper = ends
        if self._order_free:
            return self._order_free.widen((lower, upper), alpha, index)
        return lower, upper
