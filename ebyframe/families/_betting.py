"""The betting e-CI for a bounded mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from ebyframe._base.keepers import Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.design import is_sorted
from ebyframe._input.per_parameter import BOUNDED_ROWS, Bounds
from ebyframe._numerics.search import crossing
from ebyframe._typing import Array, Floats, Indexer, Ints, PerParameter
from ebyframe.families._order_free import OrderFree
from ebyframe.families._wealth import (
    SLACK,
    TOLERANCE,
    Carry,
    Game,
    WealthFamily,
    forecast,
    fresh_memory,
)

# With one bound, the best stake is about sqrt(2 target / n) times the mean over the standard
# deviation. That ratio is unknown, so the game averages over these eight values of it.
_MEAN_TO_SD_RATIOS = 2.0 ** np.arange(-3, 5)
# A stake of 1 would lose everything to a single row at the bound.
_LARGEST_STAKE = 0.9
# With two bounds, this is the share of its wealth that one row may cost a game.
_LARGEST_LOSS = 0.75
# Skewness changes a bet by a factor of at most exp(0.7), which is about 2.
_LARGEST_LOG_TILT = 0.7


@dataclass
class OpenEndedGame(Game):
    """The game for values that have only one bound, in which the order of the rows plays no part.

    The values x >= 0 are the distances from the bound. For a stake s in [0, 1], the factor
    ``1 - s + s x / u`` is nonnegative, and has mean 1 if u is the mean of x. The wealth is the
    product of these factors over the rows, averaged over some fixed stakes. Here ``bets`` holds
    those stakes, in the shape (parameters, stakes).
    """

    @classmethod
    def of(cls, rows: Floats, bound: Floats, sign: float, settings: Settings) -> Self:
        """Set up the game. ``sign`` is 1 if the rows lie above the bound, and -1 if below."""
        planned_rows = settings.horizon or np.maximum(np.sum(~np.isnan(rows), axis=1), 1)
        base_stake = np.broadcast_to(np.sqrt(2 * settings.target / planned_rows), len(rows))
        stakes = np.minimum(np.outer(base_stake, _MEAN_TO_SD_RATIOS), _LARGEST_STAKE)
        distances = np.abs(rows - bound[:, None])
        return cls(distances, stakes, bound, np.full(len(rows), sign))

    def log_wealth(self, u: Floats, which: Indexer) -> Floats:
        # A missing value, like 0 / 0, changes nothing.
        gain = np.nan_to_num(self.values[which] / np.abs(u[:, None]) - 1, posinf=np.inf)
        by_stake = [np.log1p(stake[:, None] * gain).sum(axis=1) for stake in self.bets[which].T]
        return np.asarray(special.logsumexp(by_stake, axis=0) - np.log(len(by_stake)))

    def solve(self, threshold: Floats, lowest: Floats, highest: Floats) -> Floats:
        def excess(u: Floats, which: Ints) -> Floats:
            return self.log_wealth(u, which) - threshold[which] - SLACK

        # No stake gains at the sample mean, since the log is concave, so the root lies below it.
        mean = np.nanmean(self.values, axis=1)
        # These two only start the search, and need not be accurate.
        guess = 0.9 * mean
        slope = -50 / mean
        return crossing(excess, mean, lowest, guess, slope, np.arange(len(threshold)), TOLERANCE)


@dataclass
class BettingGame(Game):
    """The game whose wealth is the product of ``1 + bet (x - u)`` over the rows.

    Each bet is fixed before its row, so a factor has conditional mean 1 if u is the mean of x.
    The bet is capped at ``_LARGEST_LOSS / (u - floor)``, which keeps the factor positive.

    Attributes
    ----------
    floor : shape (parameters, rows), optional
        The least value that each row could have had; 0 by default.
    """

    floor: Floats | None = None

    def log_wealth(self, u: Floats, which: Indexer) -> Floats:
        worst_shortfall = u[:, None] if self.floor is None else u[:, None] - self.floor[which]
        # The absolute value turns a shortfall of -0.0 into no cap, as 0.0 is.
        factors = np.minimum(self.bets[which], _LARGEST_LOSS / np.abs(worst_shortfall))
        factors *= self.values[which] - u[:, None]
        factors += 1
        return np.asarray(np.log(factors, out=factors).sum(axis=1))


def learned_bets(values: Floats, settings: Settings, carry: Carry) -> tuple[Floats, Floats]:
    """Return the bets that values in [0, 1] are high, and the bets that they are low.

    With n planned rows, and m2 and m3 the mean squared and cubed errors of the earlier forecasts,
    the plain bet is ``b = sqrt(2 target / (n m2))`` (Waudby-Smith and Ramdas, JRSS B 2024). A long
    right tail makes it safer to bet on high values, so that bet is multiplied by the tilt
    ``exp(2 b m3 / (3 m2))``, and the other is divided by it. A bet affects only the width, since
    none depends on the value of its own row. All arrays have the shape (parameters, rows).
    """
    past = forecast(values, carry.earlier.get("forecast", fresh_memory(len(values))))
    carry.totals["forecast"] = past.memory
    # The memory's count includes one made-up value.
    n_present = past.memory[:, :1] - 1
    planned_rows = settings.planned_rows(past.time, n_present)
    bets = np.sqrt(2 * settings.target / planned_rows / past.variance)

    # The sum of cubed errors is turned into the log of the tilt in place.
    log_tilt = carry.sum_before("cubes", past.error * past.error * past.error, 0.0)
    log_tilt *= bets
    log_tilt /= 1.5 * past.time * past.variance
    log_tilt.clip(-_LARGEST_LOG_TILT, _LARGEST_LOG_TILT, out=log_tilt)
    tilt = np.exp(log_tilt, out=log_tilt)
    bets *= past.present
    return bets * tilt, bets / tilt


class Betting(WealthFamily):
    """The betting e-CI for a bounded mean: the tightest of the exact e-CIs.

    Exact for independent rows with a common mean within ``bounds``. The e-value is the wealth
    from betting against ``theta`` row by row (Waudby-Smith and Ramdas, JRSS B 2024). Bets
    follow the variance and skewness of the earlier rows, and are set by ``tune_alpha``, never
    by the level reported. It keeps the rows. Without a horizon they are met in a fixed
    scrambled order. A column that is sorted gets a wider interval, which holds in any order;
    shuffle such a table at random for the tightest one.

    Parameters
    ----------
    bounds : pair, default=(0, 1)
        The least and greatest possible value, each one number or one a column. For one side,
        the other bound may be infinite.
    tune_alpha : float, default=0.01
        The level at which the interval is tightest.
    horizon : float, optional
        The number of rows to tune for. With it the rows must be in order of arrival, and the
        guarantee holds at any stopping time; without it, for a sample size fixed in advance.
    side : {"both", "lower", "upper"}, default="both"
        The ends that the data set; the other is the bound.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import Betting
    >>> X = np.random.default_rng(0).permutation(1000)[:, None] < 100
    >>> np.round(Betting(bounds=(0, 1)).fit(X).interval(0.01), 2).ravel()
    array([0.07, 0.13])
    """

    assumption = BOUNDED_ROWS

    def __init__(
        self,
        bounds: Sequence[PerParameter] = (0, 1),
        *,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.bounds = bounds
        self.tune_alpha = tune_alpha
        self.horizon = horizon
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Rows(settings, "unused", Bounds(self.bounds, needed=settings.side))

    def _fit(self, X: Floats, y: Array | None) -> None:
        super()._fit(X, y)
        low = self._kept.bounds.low
        high = self._kept.bounds.high
        self._order_free = None
        # Only the game with two bounds, played in a scrambled order, is upset by sorted rows.
        if not self._settings.anytime and not np.isinf(high - low).any():
            self._order_free = OrderFree.of(is_sorted(X), [X], low, high, self._settings)

    def _games(self, index: Ints, carry: Carry) -> tuple[Game, Game]:
        space = self.parameter_space_
        low = space.lower[index]
        high = space.upper[index]
        if np.isinf(space.upper - space.lower).any():
            # With one bound only one side is played, so one game serves for both.
            if self._settings.side == "lower":
                game = OpenEndedGame.of(self._X.T[index], low, 1.0, self._settings)
            else:
                game = OpenEndedGame.of(self._X.T[index], high, -1.0, self._settings)
            return game, game
        values = self._rescaled_rows(index, carry.start)
        bets_on_high, bets_on_low = learned_bets(values, self._settings, carry)
        # A missing value has a bet of 0, and becomes 0 itself so that no NaN spreads.
        np.fmax(values, 0, out=values)
        return (
            BettingGame(values, bets_on_high, origin=low, unit=high - low),
            BettingGame(1 - values, bets_on_low, origin=high, unit=low - high),
        )
