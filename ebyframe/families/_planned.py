"""An e-value that spends most of its stake on an experiment's planned end."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ebyframe._arguments.scalars import check_positive
from ebyframe._base.estimation import robust_estimation
from ebyframe._base.family import EValueFamily
from ebyframe._info.doubts import PAST_HORIZON
from ebyframe._info.parameters import ParameterInfo, with_doubt
from ebyframe._keeping.keeper import Keeper
from ebyframe._keeping.settings import Settings
from ebyframe._keeping.totals import Totals
from ebyframe._numerics.bentkus import best_threshold, log_expected_evalue
from ebyframe._numerics.tails import student_log_tail
from ebyframe._typing import Floats, Ints
from ebyframe.estimands._estimand import Estimand
from ebyframe.families._mixture import MixtureBoundary
from ebyframe.families._planned_totals import PlannedTotals, Snapshot

# The share staked on the planned end. The rest lets a large effect stop early.
_PLANNED = 0.75


class PlannedMixture(EValueFamily):
    """For an experiment with a last day: valid at any stopping time, and narrowest at the end.

    Three quarters of the e-value is what a Bentkus-type e-value at the horizon is expected to
    be, given the looks so far; the rest is :class:`StudentMixture`. A look that overshoots keeps
    the gain, and a :class:`~ebyframe.sequential.Monitor` ends there. It is asymptotic, and
    assumes independent rows in order of arrival, and with arms a split that stays the same. The
    manual has the proof.

    Parameters
    ----------
    estimand : estimand, optional
        What to estimate; ``Mean()`` by default.
    horizon : float
        The number of rows at which the experiment ends, over both arms, fixed beforehand.
    tune_alpha : float, default=0.01
        The level at which the interval is tightest.
    side : {"both", "lower", "upper"}, default="both"
        The finite ends.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.
    robust : "auto" or bool, default="auto"
        Whether to make the allowance for skew of :class:`RobustMixture`. "auto" makes it unless
        the data are moments that lack their shape, or the estimand is ``Coefficients``.
    randomized : bool, default=False
        As for :class:`~ebyframe.classical.RobustCI`. It needs that allowance.

    Examples
    --------
    >>> from ebyframe import Moments
    >>> from ebyframe.families import NormalMixture, PlannedMixture
    >>> last_look = Moments(count=[10**6], mean=0.0, variance=1e6)
    >>> for family in (NormalMixture(horizon=10**6), PlannedMixture(horizon=10**6)):
    ...     print(family.fit(last_look).interval(0.01).upper.round(2))
    [3.57]
    [3.07]
    """

    def __init__(
        self,
        estimand: Estimand | None = None,
        *,
        horizon: float,
        tune_alpha: float = 0.01,
        side: str = "both",
        nan_policy: str = "raise",
        robust: Any = "auto",
        randomized: bool = False,
    ) -> None:
        self.estimand = estimand
        self.horizon = horizon
        self.tune_alpha = tune_alpha
        self.side = side
        self.nan_policy = nan_policy
        self.robust = robust
        self.randomized = randomized

    def _keeper(self, settings: Settings) -> Keeper:
        method = robust_estimation(self)
        is_auto = isinstance(self.robust, str) and not method.randomized
        method = replace(method, pads=not is_auto and bool(self.robust))
        return PlannedTotals(Totals(settings, method), is_auto)

    def _describe(self) -> ParameterInfo:
        check_positive("horizon", self._settings.horizon)
        if self.robust not in ("auto", True, False):
            raise ValueError(f"robust must be 'auto', True or False; got {self.robust!r}.")
        kept: PlannedTotals = self._kept
        self.stderr_ = kept.pivot.stderr
        return with_doubt(kept.info, PAST_HORIZON, kept.is_lost())

    def _path(self, snapshots: tuple[Snapshot, ...], theta: Floats, index: Ints) -> Floats:
        """The share f of the horizon, and W = z sqrt(f), a Brownian motion at the true theta."""
        point, side = np.zeros((2, len(index))), self._settings.side
        for snapshot in snapshots:
            pivot, places = snapshot.pivot, snapshot.places(self.parameter_names_)[index]
            own, at = theta[places >= 0], places[places >= 0]
            score = pivot.score(own, at, side)
            sign = np.sign(pivot.estimate[at] - own if side == "both" else score)
            z = -sign * special.ndtri_exp(student_log_tail(np.abs(score), pivot.df[at]))
            share = pivot.count[at] / self._settings.horizon
            point[:, places >= 0] = share, z * np.sqrt(share)
        return point

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        kept, tuning = self._kept, self._settings.tuning
        (start, early), (end, late) = (
            self._path(snapshots, theta, index) for snapshots in (kept.before, kept.after)
        )
        # W at the horizon is normal given the looks: ahead of the last, or on a bridge between two.
        pull = np.where(end > 0, (1 - start) / (end - start), 0.0)
        mean = np.where(
            pull == 0, early, np.where(pull == 1, late, (1 - pull) * early + pull * late)
        )
        spread = np.sqrt(np.maximum((1 - start) * (1 - pull), 0))
        threshold = best_threshold(min(tuning.alpha / _PLANNED, 1.0), tuning.tails)
        planned = log_expected_evalue(mean, spread, threshold, tuning.tails)
        planned[kept.is_lost()[index]] = -np.inf
        score = kept.pivot.score(theta, index, self._settings.side)
        mixture = MixtureBoundary(kept.pivot, tuning).log_evalue(score, index)
        return np.asarray(np.logaddexp(np.log(_PLANNED) + planned, np.log1p(-_PLANNED) + mixture))
