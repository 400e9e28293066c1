"""e-BY for parameters that arrive one after another."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ebyframe._arguments.labels import is_labelled
from ebyframe._arguments.numbers import to_floats
from ebyframe._base.ci import CIConstructor
from ebyframe._base.fitting import info_of
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.calibration import BYCalibrator, CalibratedECI
from ebyframe.reporters._candidates import Candidates
from ebyframe.reporters._procedure import Procedure
from ebyframe.reporters._reporter import PostSelectionReporter
from ebyframe.reporters._sized import ANY_SELECTION, Scope, fcr_statement


class OnlineEBY(PostSelectionReporter):
    """Report the t-th parameter at ``delta gamma_t (1 + number selected before t)``.

    K need not be known: fit again with more columns at the end, and no interval that was
    reported changes. The false coverage rate is at most ``delta`` under any selection and any
    dependence, provided the order and ``gamma`` do not depend on the data (Xu and Ramdas,
    AISTATS 2024). The other arguments are those of :class:`PostSelectionReporter`.

    Parameters
    ----------
    gamma : array-like or callable, optional
        Shares of ``delta`` that sum to at most 1: a sequence, or a function of t = 1, 2, ...
        By default ``1 / (t (t + 1))``.

    Examples
    --------
    >>> from ebyframe import Estimates, OnlineEBY
    >>> OnlineEBY().fit(Estimates([4.0, 0.0, 5.0], 1.0)).report([0, 2]).alpha.round(4)
    array([0.05  , 0.0167])
    """

    requires_evalues = True
    _post_hoc = True

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        gamma: Any = None,
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.gamma = gamma

    def _configure(self) -> None:
        if info_of(self.constructor_).arms or (
            self._places is None and self.n_parameters_ > len(self._candidates)
        ):
            raise ValueError(
                "OnlineEBY needs each parameter's place in the order of arrival, which is lost "
                "with several arms or with candidates missing from the data. Pass Estimates in "
                "that order, with NaN for those that were dropped."
            )
        if any(map(_depends_on_width, [self._template, *self._template.get_params().values()])):
            raise ValueError(
                "The BY calibrator changes with the number of columns, and so would the intervals "
                "that OnlineEBY has reported. Give CalibratedECI calibrator=MixtureCalibrator()."
            )
        times = np.arange(1, len(self._candidates) + 1)
        if self.gamma is None:
            shares: Floats = 1 / (times * (times + 1.0))
        else:
            given = [self.gamma(int(t)) for t in times] if callable(self.gamma) else self.gamma
            shares = to_floats(given, "gamma").copy()
        if is_labelled(self.gamma) or shares.ndim != 1 or len(shares) < len(times):
            raise ValueError(
                f"gamma must be a plain sequence in order of arrival, with at least {len(times)} "
                "entries, or a function of t."
            )
        if not (shares >= 0).all() or math.fsum(shares) > 1 + 1e-12:
            raise ValueError(
                "gamma must be nonnegative and sum to at most 1. Divide it by its sum."
            )
        self._shares = shares if self._places is None else shares[self._places]

    def _arrival(self, selected: Ints) -> Ints:
        return Candidates(self._candidates, self._places).positions(selected)

    def _levels(self, selected: Ints, delta: float) -> Any:
        earlier = self._arrival(selected).argsort().argsort()
        return delta * self._shares[selected] * (1 + earlier)

    def _procedure(self) -> Procedure:
        return replace(super()._procedure(), search=self._largest_consistent)

    def _largest_consistent(self, log_p: Floats) -> Mask:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            needed = np.exp(log_p - np.log(self._delta * self._shares))
        mask, size = np.zeros(len(log_p), dtype=bool), 0
        hopeful = np.flatnonzero(needed <= len(log_p))
        for at in hopeful[self._arrival(hopeful).argsort()]:
            if needed[at] <= 1 + size:
                mask[at], size = True, size + 1
        return mask

    def _guarantee(self, delta: float) -> str:
        scope = Scope(
            f"{ANY_SELECTION.whole}, for an order that ignores the data",
            "if their order was preset",
        )
        return fcr_statement("Online e-BY", delta, scope)


def _depends_on_width(part: Any) -> bool:
    if not isinstance(part, CalibratedECI):
        return False
    calibrator = BYCalibrator() if part.calibrator is None else part.calibrator
    return isinstance(calibrator, BYCalibrator) and calibrator.n_parameters is None
