"""The e-BY procedure: plain, weighted, and on calibrated intervals."""

from dataclasses import replace
from typing import Any

from ebyframe._base.ci import CIConstructor, has_evalues
from ebyframe._base.composite import all_leaves
from ebyframe._input.numbers import check_choice
from ebyframe.calibration import BYCalibrator, Calibrator
from ebyframe.calibration._calibrators import ordinary_levels
from ebyframe.calibration._eci import bind_calibrator, calibrate
from ebyframe.reporters._procedure import Procedure, SizeRule
from ebyframe.reporters._reporter import (
    ANY_SELECTION,
    Scope,
    SizedReporter,
    fcr_statement,
    weighted_scope,
)


class EBY(SizedReporter):
    """Report e-CIs at the level ``delta |S| / K``.

    The false coverage rate is at most ``delta`` under any selection and any dependence, given
    valid e-values (Xu, Wang and Ramdas, arXiv:2203.12572). It is the choice under monitoring,
    and for bounded data that need a finite-sample guarantee; at a fixed sample size with
    near-Gaussian estimates, :class:`CalibratedEBY` is narrower. The arguments are those of
    :class:`PostSelectionReporter`.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import EBY
    >>> from ebyframe.families import Betting
    >>> X = np.random.default_rng(0).random((500, 20))
    >>> EBY(Betting(bounds=(0, 1)), delta=0.1).fit(X).report([3, 7]).alpha
    array([0.01, 0.01])
    """

    requires_evalues = True
    _post_hoc = True

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        return fcr_statement("e-BY", delta)


class WeightedEBY(EBY):
    """Report e-CIs at the level ``w delta |S| / K``, at most 1, with a weight for each.

    The guarantee is that of :class:`EBY`, provided the weights do not depend on the data (Xu,
    Wang and Ramdas, arXiv:2203.12572). The other arguments are those of
    :class:`PostSelectionReporter`.

    Parameters
    ----------
    weights : array-like, Series or dict, optional
        One for each parameter, in order or by label; all 1 by default. A weight of 0 gives the
        whole space.
    weight_type : {"fixed", "evalue"}, default="fixed"
        Fixed weights must sum to at most K. "evalue" weights need not, but each must have mean
        at most 1, whatever the parameter's true value is, and be independent of the data. An
        e-value against a null alone supports only the claim that the null is false.

    Examples
    --------
    >>> from ebyframe import Estimates, WeightedEBY
    >>> table = Estimates([1.0, 2.0], 1.0, names=["harm", "rash"])
    >>> WeightedEBY(weights={"rash": 0.5, "harm": 1.5}).fit(table).report(["harm"]).alpha
    array([0.075])
    """

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        weights: Any = None,
        weight_type: str = "fixed",
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.weights = weights
        self.weight_type = weight_type

    def _configure(self) -> None:
        self._type = check_choice("weight_type", self.weight_type, ("fixed", "evalue"))
        self._weigh(1.0 if self.weights is None else self.weights, self._type)

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        return fcr_statement("Weighted e-BY", delta, weighted_scope(self._type))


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

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        if self.calibrated_ is self.constructor_:
            return fcr_statement("e-BY", delta)
        if self._sizes is None:
            return fcr_statement("Calibrated e-BY", delta)
        scope = Scope(ANY_SELECTION.whole, "if their number was preset")
        condition = f"n_selected={self._sizes!r} must have been fixed beforehand."
        return fcr_statement("Calibrated e-BY", delta, scope, condition)
