"""The betting e-CIs for a bounded mean, and for a treatment effect on bounded outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._base.keepers import Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.design import is_sorted
from ebyframe._input.arms import arm_labels, split_control
from ebyframe._input.labels import BOUNDED_ROWS, Bounds
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_fraction
from ebyframe._numerics.search import crossing
from ebyframe._parameter_info import Interval, ParameterInfo
from ebyframe._typing import Array, Floats, Indexer, Ints, Label, Mask, PerParameter
from ebyframe.families._conjugate import binomial_log_evalue
from ebyframe.families._order_free import OrderFree
from ebyframe.families._wealth import (
    SLACK,
    TOLERANCE,
    Carry,
    Game,
    WealthFamily,
    column_means,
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

# A true propensity is refused with at most this probability, at all the looks together.
_FALSE_ALARM = 1e-9
# That check's beta prior is worth this many rows.
_CHECK_PRIOR_ROWS = 50.0
# With a horizon it looks at this many sample sizes, evenly spaced in their logarithm.
_CHECK_LOOKS = 200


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


class BettingDifference(WealthFamily):
    """The betting e-CI for treatment minus control, in a randomised experiment with two arms.

    Exact for independent rows with outcomes within ``bounds``, each assigned to treatment at
    random with the known probability ``propensity``, and an effect common to the rows. It
    bets, as :class:`Betting` does
    (Waudby-Smith and Ramdas, JRSS B 2024), on inverse-probability-weighted outcomes centred by
    the earlier rows. Arms that plainly contradict ``propensity`` are refused. With
    ``nan_policy="omit"``, being missing must depend on neither arm nor outcome. The other
    arguments are those of :class:`Betting`; a horizon counts both arms.

    Parameters
    ----------
    propensity : float, default=0.5
        The probability that a row is assigned to the arm that is not the control.
    control : label, optional
        The control arm; by default the first category, or the first label in sorted order.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import BettingDifference
    >>> rng = np.random.default_rng(0)
    >>> arm = rng.integers(2, size=4000)
    >>> X = rng.random((4000, 1)) < 0.3 + 0.1 * arm[:, None]
    >>> lower, upper = BettingDifference().fit(X, arm).interval(0.01)
    >>> bool(0 < lower[0] < 0.1 < upper[0])
    True
    """

    assumption = (
        "independent rows within the stated bounds, each assigned at random with the stated "
        "propensity, and an effect that is common to the rows, early and late"
    )

    def __init__(
        self,
        bounds: Sequence[PerParameter] = (0, 1),
        *,
        propensity: float = 0.5,
        control: Label | None = None,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.bounds = bounds
        self.propensity = propensity
        self.control = control
        self.tune_alpha = tune_alpha
        self.horizon = horizon
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Rows(settings, "required", Bounds(self.bounds), arm_labels)

    def _describe(self) -> ParameterInfo:
        info = super()._describe()
        span = info.space.upper - info.space.lower
        return replace(
            info, space=Interval(-span, span), description=self._description, kind="comparison"
        )

    def _fit(self, X: Floats, y: Array | None) -> None:
        self._propensity = check_fraction("propensity", self.propensity)
        codes, labels = pd.factorize(y)
        arms = self._kept.arms()
        control, others = split_control(arms, self.control, complete=self._kept.complete)
        if len(others) > 1:
            raise ValueError(
                f"BettingDifference compares two arms, and y has {listing(arms)} with control "
                f"{control!r}. For several arms, use RobustMixture(Difference())."
            )
        self._X = X
        self._treated: Mask = np.array([label != control for label in labels])[codes]
        self._description = (
            f"difference in means, arm {listing(others)} against control {control!r}"
        )
        self._order_free = None
        has_both_arms = bool(others) and control in arms and len(labels) == 2
        if not has_both_arms:
            self.estimate_ = np.full(X.shape[1], np.nan)
            return

        self._check_propensity()
        treated_rows = X[self._treated]
        control_rows = X[~self._treated]
        self.estimate_ = column_means(treated_rows) - column_means(control_rows)
        if not self._settings.anytime:
            bounds = self._kept.bounds
            is_sorted_by_arm = is_sorted(self._treated[:, None].astype(float))
            self._order_free = OrderFree.of(
                is_sorted_by_arm | is_sorted(X),
                [treated_rows, control_rows],
                bounds.low,
                bounds.high,
                self._settings,
            )

    def _check_propensity(self) -> None:
        """Refuse arms whose sizes contradict the propensity.

        The beta-binomial e-value for the number treated is a martingale, so by Ville's inequality
        it ever exceeds ``1 / _FALSE_ALARM`` with probability at most ``_FALSE_ALARM``.
        """
        n_rows = len(self._treated)
        if self._settings.anytime:
            n_seen = np.geomspace(1, n_rows, _CHECK_LOOKS).round()
        else:
            n_seen = np.array([float(n_rows)])
        n_treated = np.cumsum(self._treated)[n_seen.astype(int) - 1]
        propensity = np.full(len(n_seen), self._propensity)
        log_evalues = binomial_log_evalue(n_treated, n_seen, propensity, _CHECK_PRIOR_ROWS, "both")
        if log_evalues.max() > -np.log(_FALSE_ALARM):
            worst = log_evalues.argmax()
            raise ValueError(
                f"y contradicts propensity={self._propensity:g}: {n_treated[worst]:,} of the first "
                f"{n_seen[worst]:,.0f} rows are treated. Give the true probability of treatment, "
                "and with a horizon pass the rows in order of arrival."
            )

    def _games(self, index: Ints, carry: Carry) -> tuple[Game, Game]:
        """Bet on the inverse-probability-weighted outcomes, whose mean is the effect.

        With the propensity p, an outcome x in [0, 1] becomes ``(x - c) / p`` if it is treated
        and ``-(x - c) / (1 - p)`` if not. The baseline c comes from earlier rows, so it cancels
        in the mean. The variance is least for ``c = (1 - p) treated mean + p control mean``.
        """
        p = self._propensity
        values = self._rescaled_rows(index, carry.start)
        treated = self._in_order(self._treated[carry.start :])
        present = ~np.isnan(values)
        filled = np.nan_to_num(values)

        def earlier_mean(arm: str, in_arm: Mask) -> Floats:
            # Each arm starts with one made-up value of 1/2.
            total = carry.sum_before(f"{arm} total", filled * in_arm, 0.5)
            count = carry.sum_before(f"{arm} count", present * in_arm, 1.0)
            return total / count

        baseline = (1 - p) * earlier_mean("treated", treated)
        baseline += p * earlier_mean("control", ~treated)
        effect = (values - baseline) * np.where(treated, 1 / p, -1 / (1 - p))
        # These are the extremes that the weighted outcome could have had, in either arm.
        floor = -np.maximum(baseline / p, (1 - baseline) / (1 - p))
        ceiling = np.maximum((1 - baseline) / p, baseline / (1 - p))

        # The bets are learned on a scale where the variance is about 1/4 at most, as in [0, 1].
        scale = 1 / np.sqrt(p * (1 - p))
        bets_on_high, bets_on_low = learned_bets(effect / scale + 0.5, self._settings, carry)
        bets_on_high /= scale
        bets_on_low /= scale

        effect = np.nan_to_num(effect)
        origin = np.zeros(len(index))
        span = self._kept.bounds.high[index] - self._kept.bounds.low[index]
        return (
            BettingGame(effect, bets_on_high, origin, span, floor),
            BettingGame(-effect, bets_on_low, origin, -span, -ceiling),
        )
