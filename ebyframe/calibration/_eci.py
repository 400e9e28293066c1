"""An ordinary interval, calibrated into an e-CI."""

from dataclasses import dataclass, replace
from typing import Self

from sklearn.base import clone

from ebyframe._base.batch import Batch
from ebyframe._base.ci import CIConstructor, ECIConstructor, fitted_to, has_evalues, kept_by
from ebyframe._base.composite import all_leaves, map_leaves
from ebyframe._base.fitting import advance, info_of, is_anytime, is_fitted
from ebyframe._base.keepers import AcceptedInput, Keeper
from ebyframe._base.settings import Settings
from ebyframe._input.numbers import check_instance
from ebyframe._parameter_info import ParameterInfo
from ebyframe._typing import Floats, Ints
from ebyframe.calibration._calibrators import (
    DEFAULT_DELTA,
    BYCalibrator,
    Calibrator,
    calibrated_log_evalues,
    ordinary_levels,
)
from ebyframe.classical import StudentCI


@dataclass(frozen=True, eq=False)
class Inner:
    """The keeper of a :class:`CalibratedECI`, which hands each batch to the interval inside it.

    Attributes
    ----------
    template, fitted : CIConstructor
        The user's constructor, and its fitted copy once there are data.
    context : (float, int), optional
        The delta and K of the reporter that it serves, where those are known.
    """

    settings: Settings
    template: CIConstructor
    fitted: CIConstructor | None = None
    context: tuple[float, int] | None = None

    @property
    def accepted_input(self) -> AcceptedInput:
        return AcceptedInput.of(self.template)

    def merge_batch(self, batch: Batch) -> Self:
        check_instance("constructor", self.template, CIConstructor, "StudentCI()")
        earlier = self.fitted
        if earlier is None or not is_fitted(earlier):
            earlier = clone(self.template)
        return replace(self, fitted=advance(earlier, batch))


def bind_calibrator(calibrator: Calibrator | None, delta: float, n_parameters: int) -> Calibrator:
    """Return a checked copy of the calibrator (by default BY's) for this delta and K."""
    calibrator = BYCalibrator() if calibrator is None else calibrator
    check_instance("calibrator", calibrator, Calibrator, "BYCalibrator() or PowerCalibrator()")
    bound: Calibrator = clone(calibrator)._for(delta, n_parameters)
    return bound


def calibrate(fitted: CIConstructor, calibrator: Calibrator) -> CIConstructor:
    """Turn a fitted constructor into an e-CI. Any part that has e-values already is kept."""

    def calibrated(part: CIConstructor) -> CIConstructor:
        if has_evalues(part):
            return part
        kept = Inner(Settings("CalibratedECI", is_anytime(part)), part, part)
        return fitted_to(CalibratedECI(part, calibrator), kept)

    return fitted if has_evalues(fitted) else map_leaves(fitted, calibrated)


def bind_calibrators(fitted: CIConstructor, delta: float, n_parameters: int) -> CIConstructor:
    """Give a reporter's delta and K to each calibrator, in a copy of the fitted constructor."""

    def is_unbound(part: CIConstructor) -> bool:
        return isinstance(part, CalibratedECI) and kept_by(part).context != (delta, n_parameters)

    def bound(part: CIConstructor) -> CIConstructor:
        if not is_unbound(part):
            return part
        return fitted_to(part, replace(kept_by(part), context=(delta, n_parameters)))

    return map_leaves(fitted, bound) if any(map(is_unbound, all_leaves(fitted))) else fitted


class CalibratedECI(ECIConstructor):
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
    def _anytime(self) -> bool:
        return is_anytime(self.constructor)

    def _keeper(self, settings: Settings) -> Keeper:
        return Inner(settings, StudentCI() if self.constructor is None else self.constructor)

    def _describe(self) -> ParameterInfo:
        self.constructor_: CIConstructor = self._kept.fitted
        info = info_of(self.constructor_)
        # A reporter leaves its delta and K in the context.
        delta, n_parameters = self._kept.context or (DEFAULT_DELTA, len(info))
        self.calibrator_ = bind_calibrator(self.calibrator, delta, n_parameters)
        return info

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        """Return ``{theta: f(p(theta)) < 1 / alpha}``, the ordinary interval at the dual level."""
        levels = ordinary_levels(self.calibrator_, alpha)
        return self.constructor_.interval(levels, index)

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        """Return ``log f(p(theta))``. At the true theta p is valid, so f(p) has mean at most 1."""
        log_pvalue = self.constructor_.log_pvalue(theta, index)
        return calibrated_log_evalues(self.calibrator_, log_pvalue)
