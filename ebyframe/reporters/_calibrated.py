"""e-BY on ordinary intervals, by way of a calibrator."""

from dataclasses import replace
from typing import Any

from ebyframe._base.ci import CIConstructor
from ebyframe._base.composite import all_leaves
from ebyframe._base.eci import has_evalues
from ebyframe.calibration import BYCalibrator, Calibrator
from ebyframe.calibration._calibrator import ordinary_levels
from ebyframe.calibration._eci import bind_calibrator, calibrate
from ebyframe.reporters._procedure import Procedure, SizeRule
from ebyframe.reporters._sized import ANY_SELECTION, Scope, SizedReporter, fcr_statement


class CalibratedEBY(SizedReporter):
    """Calibrate ordinary intervals into e-CIs, and report those at ``delta |S| / K``.

    The false coverage rate is at most ``delta`` under any selection and any dependence, given
    intervals that cover (Xu, Wang and Ramdas, arXiv:2203.12572). With the default calibrator
    the intervals are those of :class:`BY`. e-CIs are left as they are. A report's ``alpha`` is
    the level of the e-CI, before calibration widens it. The other arguments are those of
    :class:`PostSelectionReporter`.

    Parameters
    ----------
    calibrator : Calibrator, optional
        By default the BY calibrator for this ``delta`` and K.
    n_selected : int or (int, int), optional
        The size of the selection, or its range, declared before the data are seen. A top-k
        list then gets ordinary intervals at ``delta k / K``. A smaller selection gets the whole
        space. Trying several values voids the guarantee.

    Attributes
    ----------
    calibrated_ : CIConstructor
        The e-CI that is reported.

    Examples
    --------
    >>> from ebyframe import CalibratedEBY, Estimates
    >>> table = Estimates([0.0] * 30, 1.0)
    >>> for size in (None, 5):
    ...     print(CalibratedEBY(n_selected=size).fit(table).report(range(5)).upper[0].round(2))
    2.86
    2.39
    """

    _post_hoc = True

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        calibrator: Calibrator | None = None,
        n_selected: Any = None,
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.calibrator = calibrator
        self.n_selected = n_selected

    def _configure(self) -> None:
        if self.calibrator is not None and self.n_selected is not None:
            raise ValueError(
                "n_selected sets up the default calibrator, so give it or calibrator, not both."
            )
        given = (
            BYCalibrator(n_selected=self.n_selected) if self.calibrator is None else self.calibrator
        )
        calibrator = bind_calibrator(given, self._delta, self.n_parameters_)
        self.calibrated_ = calibrate(self.constructor_, calibrator)
        self._sizes = getattr(calibrator, "n_selected", None)

    def _procedure(self) -> Procedure:
        plain, rule = super()._procedure(), None
        if self.calibrator is None and not any(map(has_evalues, all_leaves(self.constructor_))):
            # The default calibrator follows delta, but the ordinary levels are proportional to it.
            calibrator = next(iter(all_leaves(self.calibrated_))).calibrator_
            rule = SizeRule(
                lambda size: ordinary_levels(calibrator, self._level(size, self._delta)), None
            )
        return replace(plain, constructor=self.calibrated_, ordinary=(self.constructor_, rule))

    def _guarantee(self, delta: float) -> str:
        if self.calibrated_ is self.constructor_:
            return fcr_statement("e-BY", delta)
        if self._sizes is None:
            return fcr_statement("Calibrated e-BY", delta)
        scope = Scope(ANY_SELECTION.whole, "if their number was preset")
        condition = f"n_selected={self._sizes!r} must have been fixed beforehand."
        return fcr_statement("Calibrated e-BY", delta, scope, condition)
