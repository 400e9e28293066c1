"""The betting e-CI for a bounded mean."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from ebyframe._base.keepers import Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.design import is_sorted
from ebyframe._input.per_parameter import BOUNDED_ROWS, Bounds
from ebyframe._numerics.search import crossing
from ebyframe._typing import Floats, Ints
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

# The best stake is about sqrt(2 target / n) times the mean over the standard deviation.
_MEAN_OVER_SPREAD = 2.0 ** np.arange(-3, 5)
_MOST_STAKED = 0.9


@dataclass
class OpenEndedGame(Game):
    """The mean, over fixed stakes s, of the product of ``1 - s + s x / u``. Order plays no part."""

    @classmethod
    def of(cls, rows: Floats, bound: Floats, sign: float, tuning: Settings) -> Self:
        planned = tuning.horizon or np.maximum(np.sum(~np.isnan(rows), axis=1), 1)
        usual = np.broadcast_to(np.sqrt(2 * tuning.target / planned), len(rows))
        stakes = np.minimum(np.outer(usual, _MEAN_OVER_SPREAD), _MOST_STAKED)
        return cls(np.abs(rows - bound[:, None]), stakes, bound, np.full(len(rows), sign))

    def log_wealth(self, u: Floats, rows: Any) -> Floats:
        # A missing value, like 0 / 0, changes nothing.
        gain = np.nan_to_num(self.values[rows] / np.abs(u[:, None]) - 1, posinf=np.inf)
        logs = [np.log1p(stake[:, None] * gain).sum(axis=1) for stake in self.bets[rows].T]
        return np.asarray(special.logsumexp(logs, axis=0) - np.log(len(logs)))

    def solve(self, threshold: Floats, least: Floats, greatest: Floats) -> Floats:
        def excess(u: Floats, rows: Ints) -> Floats:
            return self.log_wealth(u, rows) - threshold[rows] - SLACK

        # At the sample's mean no stake gains, since the log is concave.
        mean, every = np.nanmean(self.values, axis=1), np.arange(len(threshold))
        return crossing(excess, mean, least, 0.9 * mean, -50 / mean, every, TOLERANCE)


# The share of its wealth that one row may cost a game.
_RISK = 0.75
_MOST_TILT = 0.7


@dataclass
class BettingGame(Game):
    """Wealth is the product of ``1 + bet * (x - u)``, for values no lower than their floor."""

    floor: Floats | None = None

    def log_wealth(self, u: Floats, rows: Any) -> Floats:
        room = u[:, None] if self.floor is None else u[:, None] - self.floor[rows]
        # The absolute value turns a room of -0.0 into no limit, as 0.0 is.
        growth = np.minimum(self.bets[rows], _RISK / np.abs(room))
        growth *= self.values[rows] - u[:, None]
        growth += 1
        return np.asarray(np.log(growth, out=growth).sum(axis=1))


def learned_bets(values: Floats, tuning: Settings, carry: Carry) -> tuple[Floats, Floats]:
    """Predictable bets on values in [0, 1] being high, and on their being low."""
    past = forecast(values, carry.earlier.get("forecast", fresh_memory(len(values))))
    carry.totals["forecast"] = past.memory
    planned = tuning.planned_rows(past.time, past.memory[:, :1] - 1)
    bets = np.sqrt(2 * tuning.target / planned / past.variance)
    # A long right tail makes it safer to bet on high values: tilt = exp(2 bet M3 / (3 M2)).
    tilt = carry.before("cubes", past.error * past.error * past.error, 0.0)
    tilt *= bets
    tilt /= 1.5 * past.time * past.variance
    tilt = np.exp(tilt.clip(-_MOST_TILT, _MOST_TILT, out=tilt))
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
        bounds: Any = (0, 1),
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

    def _fit(self, X: Floats, y: Any) -> None:
        super()._fit(X, y)
        bounds, settings = self._kept.bounds, self._settings
        self._order_free = (
            None
            if settings.anytime or np.isinf(bounds.high - bounds.low).any()
            else OrderFree.of(is_sorted(X), [X], bounds.low, bounds.high, settings)
        )

    def _games(self, index: Ints, carry: Carry) -> tuple[Game, Game]:
        low, high = (end[index] for end in self.parameter_space_)
        if np.isinf(np.subtract(*self.parameter_space_)).any():
            origin, sign = (low, 1.0) if self._settings.side == "lower" else (high, -1.0)
            game = OpenEndedGame.of(self._X.T[index], origin, sign, self._settings)
            return game, game
        values = (self._in_order(self._X.T[index, carry.start :]) - low[:, None]) / (high - low)[
            :, None
        ]
        up, down = learned_bets(values, self._settings, carry)
        np.fmax(values, 0, out=values)
        return BettingGame(values, up, low, high - low), BettingGame(
            1 - values, down, high, low - high
        )
