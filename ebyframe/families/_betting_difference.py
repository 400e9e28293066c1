"""A finite-sample treatment effect for bounded outcomes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ebyframe._base.keepers import Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.design import is_sorted
from ebyframe._input.arms import arm_labels, split_control
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_fraction
from ebyframe._input.per_parameter import Bounds
from ebyframe._parameter_info import Interval, ParameterInfo
from ebyframe._typing import Array, Floats, Ints, Label, Mask, PerParameter
from ebyframe.families._betting import BettingGame, learned_bets
from ebyframe.families._conjugate import binomial_log_evalue
from ebyframe.families._order_free import OrderFree
from ebyframe.families._wealth import Carry, Game, WealthFamily, column_means

# A true propensity is refused with at most this probability, at all the looks together.
_FALSE_ALARM = 1e-9
# That check's beta prior is worth this many rows.
_CHECK_PRIOR_ROWS = 50.0
# With a horizon it looks at this many sample sizes, evenly spaced in their logarithm.
_CHECK_LOOKS = 200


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
