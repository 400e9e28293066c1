"""A finite-sample treatment effect for bounded outcomes."""

from dataclasses import replace
from typing import Any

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
from ebyframe._typing import Floats, Ints
from ebyframe.families._betting import BettingGame, learned_bets
from ebyframe.families._conjugate import binomial_log_evalue
from ebyframe.families._order_free import OrderFree
from ebyframe.families._wealth import Carry, Game, WealthFamily, column_means

# A true propensity is refused with at most this probability, at all the looks together.
_FALSE_ALARM = 1e-9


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
        bounds: Any = (0, 1),
        *,
        propensity: float = 0.5,
        control: Any = None,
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

    def _fit(self, X: Floats, y: Any) -> None:
        self._share = check_fraction("propensity", self.propensity)
        codes, labels = pd.factorize(y)
        arms = self._kept.arms()
        control, others = split_control(arms, self.control, complete=self._kept.complete)
        if len(others) > 1:
            raise ValueError(
                f"BettingDifference compares two arms, and y has {listing(arms)} with control "
                f"{control!r}. For several arms, use RobustMixture(Difference())."
            )
        self._X, self._treated = X, np.array([label != control for label in labels])[codes]
        self._order_free, bounds, settings = None, self._kept.bounds, self._settings
        if others and control in arms and len(labels) == 2:
            self._check_split()
            rows = [X[self._treated], X[~self._treated]]
            self.estimate_ = column_means(rows[0]) - column_means(rows[1])
            if not settings.anytime:
                found = is_sorted(self._treated[:, None] * 1.0) | is_sorted(X)
                self._order_free = OrderFree.of(found, rows, bounds.low, bounds.high, settings)
        else:
            self.estimate_ = np.full(X.shape[1], np.nan)
        self._description = (
            f"difference in means, arm {listing(others)} against control {control!r}"
        )

    def _check_split(self) -> None:
        total = len(self._treated)
        seen = (
            np.geomspace(1, total, 200).round()
            if self._settings.anytime
            else np.array([total * 1.0])
        )
        treated = np.cumsum(self._treated)[seen.astype(int) - 1]
        evidence = binomial_log_evalue(treated, seen, np.full(len(seen), self._share), 50.0, "both")
        if evidence.max() > -np.log(_FALSE_ALARM):
            at = evidence.argmax()
            raise ValueError(
                f"y contradicts propensity={self._share:g}: {treated[at]:,} of the first "
                f"{seen[at]:,.0f} rows are treated. Give the true probability of treatment, and "
                "with a horizon pass the rows in order of arrival."
            )

    def _games(self, index: Ints, carry: Carry) -> tuple[Game, Game]:
        low, high = self._kept.bounds.low[index], self._kept.bounds.high[index]
        values = (self._in_order(self._X.T[index, carry.start :]) - low[:, None]) / (high - low)[
            :, None
        ]
        treated, share = self._in_order(self._treated[carry.start :]), self._share
        present, filled = ~np.isnan(values), np.nan_to_num(values)

        def running_mean(name: str, arm: Any) -> Floats:
            total = carry.before(f"{name} total", filled * arm, 0.5)
            return total / carry.before(f"{name} count", present * arm, 1.0)

        # This centre gives the weighted outcome its least variance.
        centre = (1 - share) * running_mean("treated", treated) + share * running_mean(
            "control", ~treated
        )
        effect = (values - centre) * np.where(treated, 1 / share, -1 / (1 - share))
        floor = -np.maximum(centre / share, (1 - centre) / (1 - share))
        ceiling = np.maximum((1 - centre) / share, centre / (1 - share))
        # The bets need only a scale, and this one holds the variance of any effect.
        scale = 1 / np.sqrt(share * (1 - share))
        up, down = (
            bets / scale for bets in learned_bets(effect / scale + 0.5, self._settings, carry)
        )
        effect, zero = np.nan_to_num(effect), np.zeros(len(index))
        return (
            BettingGame(effect, up, zero, high - low, floor),
            BettingGame(-effect, down, zero, low - high, -ceiling),
        )
