"""The calibrator under which e-BY is the BY procedure."""

from typing import Any, Self

import numpy as np
from scipy import special

from ebyframe._arguments.scalars import check_count, check_fraction
from ebyframe._numerics.rounding import EPSILON
from ebyframe._typing import Floats
from ebyframe.calibration._calibrator import LogCalibrator

DEFAULT_DELTA = 0.1


def harmonic(first: int, last: int) -> float:
    """1 + 1 / (first + 1) + ... + 1 / last."""
    return 1 + float(special.digamma(last + 1) - special.digamma(first + 1))


class BYCalibrator(LogCalibrator):
    """The step calibrator that makes e-BY equal the BY procedure.

    From Xu, Wang and Ramdas (arXiv:2203.12572), extended to a range of selection sizes
    ``a <= |S| <= b``. With ``G = 1 + 1/(a+1) + ... + 1/b`` and ``c = delta / (K G)`` it is
    ``K / (delta max(a, ceil(p / c)))`` up to ``p = c b`` and 0 above, which integrates to 1.

    Parameters
    ----------
    delta : float, optional
        The level it is made for; by default that of the reporter, or else 0.1.
    n_parameters : int, optional
        K; by default that of the reporter or the fitted constructor.
    n_selected : int or (int, int), optional
        The size of the selection, or its range, declared before the data are seen. A smaller
        selection gets the whole space, and a larger one gains nothing more.

    Examples
    --------
    >>> from ebyframe.calibration import BYCalibrator
    >>> BYCalibrator(0.1, 100, n_selected=5)([0.004, 0.006]).round(6)
    array([200.,   0.])
    """

    def __init__(
        self, delta: float | None = None, n_parameters: int | None = None, n_selected: Any = None
    ) -> None:
        self.delta = delta
        self.n_parameters = n_parameters
        self.n_selected = n_selected

    def _for(self, delta: float, n_parameters: int) -> Self:
        bound = type(self)(
            delta if self.delta is None else self.delta,
            n_parameters if self.n_parameters is None else self.n_parameters,
            self.n_selected,
        )
        bound._settings()
        return bound

    def _settings(self) -> tuple[float, int, int, int]:
        delta = DEFAULT_DELTA if self.delta is None else check_fraction("delta", self.delta)
        total = check_count("n_parameters", self.n_parameters)
        sizes = (1, total) if self.n_selected is None else self.n_selected
        sizes = sizes if isinstance(sizes, tuple | list) else (sizes, sizes)
        sizes = [check_count("n_selected", size) for size in sizes]
        if len(sizes) != 2 or not sizes[0] <= sizes[1] <= total:
            raise ValueError(
                f"n_selected must be a size k, or a pair (a, b) with a <= b, of at most the "
                f"{total} parameters; got {self.n_selected!r}."
            )
        return delta, total, sizes[0], sizes[1]

    def _log_evalue(self, log_p: Floats) -> Floats:
        delta, total, first, last = self._settings()
        steps = np.exp(log_p) * (total * harmonic(first, last) / delta)
        # A p-value that sits on a step, but for rounding, belongs to that step.
        size = np.maximum(np.ceil(steps * (1 - 64 * EPSILON)), first)
        return np.where(size <= last, np.log(total / (delta * size)), -np.inf)

    def _level(self, alpha: Floats) -> Floats:
        delta, total, first, last = self._settings()
        # delta * size / K is rounded, and a bare floor would often land one step low.
        size = np.minimum(np.floor(alpha * total / delta * (1 + 8 * EPSILON)), last)
        level = np.where(size >= first, delta * size / (total * harmonic(first, last)), 0.0)
        return np.where(np.isinf(alpha), 1.0, level)
