"""An ordinary interval, calibrated into an e-CI."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import Tags

from ebyframe._base.ci import CIConstructor
from ebyframe._base.eci import ECIConstructor
from ebyframe._base.wrapping import WrappingConstructor, inherit_input_tags
from ebyframe._input.arguments import check_instance
from ebyframe._input.source import Source
from ebyframe._typing import Floats, Ints, Step
from ebyframe.calibration._by import DEFAULT_DELTA, BYCalibrator
from ebyframe.calibration._calibrator import Calibrator
from ebyframe.classical import StudentCI


def bind_calibrator(calibrator: Any, delta: float, n_parameters: int) -> Calibrator:
    """A checked copy of a user's calibrator, or the BY calibrator."""
    calibrator = BYCalibrator() if calibrator is None else calibrator
    check_instance("calibrator", calibrator, Calibrator, "BYCalibrator() or PowerCalibrator()")
    bound: Calibrator = clone(calibrator)._for(delta, n_parameters)
    return bound


def calibrate(fitted: CIConstructor, calibrator: Calibrator) -> CIConstructor:
    """A fitted constructor as an e-CI. Whatever in it is one already stays as it is."""
    if fitted._has_evalues:
        return fitted
    return fitted._map_members(
        lambda part: part if part._has_evalues else CalibratedECI._around(part, calibrator)
    )


class CalibratedECI(WrappingConstructor, ECIConstructor):
    """The e-CI ``C(f^-1(1 / alpha))`` made from an interval ``C`` and a calibrator ``f``.

    Its e-value is ``f`` of the interval's p-value, so it is as valid as the interval is, under
    the same assumptions (Xu, Wang and Ramdas, arXiv:2203.12572).

    Parameters
    ----------
    constructor : CIConstructor, optional
        The interval to calibrate; ``StudentCI()`` by default.
    calibrator : Calibrator, optional
        ``BYCalibrator()`` by default.

    Attributes
    ----------
    constructor_, calibrator_
        The fitted constructor, and the calibrator with its defaults filled in.

    Examples
    --------
    >>> from ebyframe import Estimates
    >>> from ebyframe.calibration import CalibratedECI, PowerCalibrator
    >>> eci = CalibratedECI(calibrator=PowerCalibrator(0.5)).fit(Estimates([2.5758], [1.0]))
    >>> eci.evalue(0).round(2)
    array([5.])
    """

    def __init__(
        self, constructor: CIConstructor | None = None, calibrator: Calibrator | None = None
    ) -> None:
        self.constructor = constructor
        self.calibrator = calibrator

    @property
    def _template(self) -> Any:
        return StudentCI() if self.constructor is None else self.constructor

    @property
    def _anytime(self) -> bool:
        return bool(getattr(self._template, "_anytime", False))

    def _prepare(self) -> None:
        super()._prepare()
        check_instance("constructor", self._template, CIConstructor, "StudentCI()")
        self._inner = clone(self._template)

    def _learn(self, data: Source, y: Any, step: Step) -> None:
        fitted = self._inner._fitted(data, y, step)
        self._wrap(fitted, bind_calibrator(self.calibrator, DEFAULT_DELTA, fitted.n_parameters_))

    def _wrap(self, fitted: CIConstructor, calibrator: Calibrator) -> None:
        self.constructor_, self.calibrator_ = fitted, calibrator
        self._mirror(fitted)

    @classmethod
    def _around(cls, fitted: CIConstructor, calibrator: Calibrator) -> "CalibratedECI":
        """Calibrate a constructor that is fitted already."""
        eci = cls(fitted, calibrator)
        eci._columns, eci._sequential = fitted._columns, fitted._sequential
        eci._wrap(fitted, calibrator)
        eci._name_parameters()
        eci._is_fitted = True
        return eci

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        return self._inner._bounds(self.calibrator_._level(alpha), index)

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        return np.asarray(self.calibrator_._log_evalue(self._inner._log_pvalues(theta, index)))

    def _evidence(self, theta: Floats, index: Ints) -> Floats:
        # A step calibrator ties p-values that differ.
        return self._inner._evidence(theta, index)

    def __sklearn_tags__(self) -> Tags:
        return inherit_input_tags(super().__sklearn_tags__(), self._template)
