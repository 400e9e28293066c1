"""E-values that take a pass over the rows for each theta, and their fast inversion."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ebyframe._base.batch import Batch
from ebyframe._base.family import EValueFamily
from ebyframe._base.fitting import is_fitted
from ebyframe._diagnostics.design import is_sorted
from ebyframe._diagnostics.doubts import SORTED
from ebyframe._numerics.rounding import EPSILON
from ebyframe._numerics.search import LARGEST, crossing
from ebyframe._parameter_info import Interval, ParameterInfo, with_doubt
from ebyframe._typing import Floats, Ints
from ebyframe.families._order_free import OrderFree

_CHUNK_CELLS = 2**15


@lru_cache(maxsize=1)
def scrambled(n_rows: int, seed: int = 0) -> Ints:
    """A fixed order that ignores the values."""
    # Unlike a Generator's, this stream is promised to stay the same across numpy versions.
    return np.random.RandomState(seed).permutation(n_rows)


def chunks(size: int, n_rows: int) -> Iterator[slice]:
    """Runs of columns small enough to stay in cache."""
    width = max(_CHUNK_CELLS // max(n_rows, 1), 1)
    return (slice(start, start + width) for start in range(0, size, width))


def column_means(X: Floats) -> Floats:
    """The mean of the values present in each column; NaN where there are none."""
    mean: Floats = X.mean(axis=0)
    gaps = np.isnan(mean)
    with np.errstate(invalid="ignore"):
        mean[gaps] = np.nansum(X[:, gaps], axis=0) / np.sum(~np.isnan(X[:, gaps]), axis=0)
    return mean


def before(values: Floats, start: Floats | float) -> Floats:
    """Running totals of the earlier entries of each row, and last of all the full total."""
    totals = np.empty((len(values), values.shape[1] + 1))
    totals[:, 0], totals[:, 1:] = start, values
    return np.cumsum(totals, axis=1, out=totals)


@dataclass
class Carry:
    """Lets a game go on from row ``start``, with the running totals that it had there."""

    start: int = 0
    earlier: dict[str, Floats] = field(default_factory=dict)
    # Filled in by the game. One that cannot be played in parts leaves it empty.
    totals: dict[str, Floats] = field(default_factory=dict)

    def before(self, name: str, values: Floats, fresh: float) -> Floats:
        running = before(values, self.earlier.get(name, fresh))
        self.totals[name] = running[:, -1].copy()
        return running[:, :-1]


class Forecast(NamedTuple):
    """For values in [0, 1], a row a column: what was known just before each one was seen."""

    present: Floats
    time: Floats
    mean: Floats
    error: Floats
    variance: Floats
    # The count, total and squared errors at the end, to go on from.
    memory: Floats


def fresh_memory(size: int) -> Floats:
    """One made-up value of mean 1/2 and the greatest variance."""
    return np.tile([1.0, 0.5, 0.25], (size, 1))


def forecast(values: Floats, memory: Floats) -> Forecast:
    missing = np.isnan(values)
    if has_gaps := missing.any():
        values, present = np.where(missing, 0.0, values), 1.0 - missing
        time = before(present, memory[:, 0])
    else:
        present = np.ones((1, 1))
        time = memory[:, :1] + np.arange(values.shape[1] + 1.0)
    total = before(values, memory[:, 1])
    mean = total[:, :-1] / time[:, :-1]
    error = values - mean
    if has_gaps:
        error *= present
    squares = before(error * error, memory[:, 2])
    memory = np.column_stack([time[:, -1], total[:, -1], squares[:, -1]])
    return Forecast(present, time[:, :-1], mean, error, squares[:, :-1] / time[:, :-1], memory)


# An endpoint lies past the threshold in log wealth by the slack, and by at most the tolerance more.
SLACK = 1e-9
TOLERANCE = 2e-8
_MOST_STANDINGS = 4


@dataclass
class Game:
    """Bets that the values exceed u, where ``theta = origin + unit * u``; a row a column.

    Wealth never rises with u. A negative unit turns it into a bet against large theta.
    """

    values: Floats
    bets: Floats
    origin: Floats
    unit: Floats

    def log_wealth(self, u: Floats, rows: Any) -> Floats:
        raise NotImplementedError

    def solve(self, threshold: Floats, least: Floats, greatest: Floats) -> Floats:
        """A u at or just below the one where the log wealth falls to the threshold."""

        def excess(u: Floats, rows: Ints) -> Floats:
            whole = len(rows) == len(self.values)
            return self.log_wealth(u, slice(None) if whole else rows) - threshold[rows] - SLACK

        # Well-tuned bets lose about as much to the variance as they aim to win.
        stake = self.bets.sum(axis=1)
        first = (np.einsum("ij,ij->i", self.bets, self.values) - 2 * threshold) / stake
        first = np.clip(np.nan_to_num(first), least, greatest)
        return crossing(excess, greatest, least, first, -stake, np.arange(len(first)), TOLERANCE)


class Standing(NamedTuple):
    n_rows: int
    # A row for each parameter: the log wealth of each side, and the games' running totals.
    wealth: Floats
    totals: dict[str, Floats]


class WealthFamily(EValueFamily):
    """The e-value is the larger of two games' wealths, halved, or the wealth of one."""

    # Set where rows that are met in a fixed scrambled order turn out to be sorted.
    _order_free: OrderFree | None = None
    # Where the games stood for the latest thetas, so that a look plays only its own rows.
    _standings: dict[bytes, Standing] | None = None

    def _games(self, index: Ints, carry: Carry) -> tuple[Game, Game]:
        """The games that rule out small theta and large theta."""
        raise NotImplementedError

    def _merge_batch(self, batch: Batch) -> None:
        goes_on = is_fitted(self) and batch.step == "batch"
        self._standings = dict(self._standings or {}) if goes_on else {}
        super()._merge_batch(batch)

    def _fit(self, X: Floats, y: Any) -> None:
        self._X, self.estimate_ = X, column_means(X)

    def _describe(self) -> ParameterInfo:
        info, bounds = super()._describe(), self._kept.bounds
        missing: Any = np.isnan(self._X).sum(axis=0) if self._settings.omits else 0
        if self._settings.anytime and self._kept.complete:
            info = with_doubt(info, SORTED, is_sorted(self._X, strictly=True))
        return replace(
            info,
            space=Interval(bounds.low, bounds.high) if bounds else info.space,
            count=len(self._X) - missing,
            informed=~np.isnan(info.estimate),
            description="mean",
            kind="level",
        )

    def _in_order(self, by_row: Any) -> Any:
        return by_row if self._settings.anytime else by_row.take(scrambled(len(self._X)), axis=-1)

    def _played(self, index: Ints, carry: Carry) -> list[tuple[int, Game]]:
        sides = {"both": (0, 1), "lower": (0,), "upper": (1,)}[self._settings.side]
        games = self._games(index, carry)
        return [(side, games[side]) for side in sides]

    def _play_on(self, earlier: Standing, theta: Floats, index: Ints) -> Standing:
        wealth, carries = earlier.wealth.copy(), []
        for part in chunks(len(index), len(self._X) - earlier.n_rows):
            carry = Carry(
                earlier.n_rows, {name: each[part] for name, each in earlier.totals.items()}
            )
            for at, (_, game) in enumerate(self._played(index[part], carry)):
                u = (theta[part] - game.origin) / game.unit
                wealth[part, at] += game.log_wealth(u, slice(None))
            carries.append(carry.totals)
        totals = {name: np.concatenate([each[name] for each in carries]) for name in carries[0]}
        return Standing(len(self._X), wealth, totals)

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        known = self._standings if self._standings is not None and self._settings.anytime else {}
        key = theta.tobytes() + index.tobytes()
        standing = known.pop(key, None)
        if standing is None or standing.n_rows > len(self._X):
            standing = Standing(0, np.zeros((len(index), self._settings.tails)), {})
        if standing.n_rows < len(self._X):
            standing = self._play_on(standing, theta, index)
        if standing.totals:
            known[key] = standing
        for stale in list(known)[:-_MOST_STANDINGS]:
            known.pop(stale, None)
        value = standing.wealth.max(axis=1)
        value -= np.log(self._settings.tails)
        return self._order_free.lessen(value, theta, index) if self._order_free else value

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        ends = np.array([end[index] for end in self.parameter_space_])
        threshold = np.log(self._settings.tails) - np.log(alpha)
        for part in chunks(len(index), len(self._X)):
            space = ends[:, part].copy()
            for side, game in self._played(index[part], Carry()):
                limits = np.sort(np.clip((space - game.origin) / game.unit, -LARGEST, LARGEST), 0)
                u = game.solve(threshold[part], *limits)
                slack = 2 * EPSILON * (np.abs(game.origin) + np.abs(game.unit * u))
                end = game.origin + game.unit * u - np.sign(game.unit) * slack
                ends[side, part] = np.where(u > limits[0], end, space[side])
        found = ends[0], ends[1]
        return self._order_free.widen(found, alpha, index) if self._order_free else found
