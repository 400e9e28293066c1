"""The base of the calibrators."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ebyframe._arguments.messages import listing
from ebyframe._arguments.numbers import to_floats
from ebyframe._numerics.search import bisect
from ebyframe._typing import Floats, Ints, Mask

_TINY = float(np.finfo(float).tiny)


def read_pvalues(p: Any, argument: str = "p") -> Floats:
    values = to_floats(p, argument)
    if len(bad := np.flatnonzero(~((values >= 0) & (values <= 1)))):
        raise ValueError(
            f"{argument} must lie between 0 and 1, and is NaN or outside that at "
            f"{listing(p.index[bad] if isinstance(p, pd.Series) else bad)}. Use 1 where there is "
            "no evidence; dropping those would make K too small."
        )
    return values


class Calibrator(BaseEstimator):
    """Base of the functions that turn a p-value into an e-value.

    A subclass defines ``__call__(p)`` for arrays. It must not increase, and its integral
    over [0, 1] must be at most 1; then it maps any p-value to an e-value (Vovk and Wang,
    Annals of Statistics 2021). Both are checked numerically when it is put to use, the integral
    to about 1e-4, and the dual is found by bisection.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.calibration import Calibrator
    >>> class Linear(Calibrator):
    ...     def __call__(self, p):
    ...         return 2 * (1 - p)
    >>> Linear().dual([1.5, 3.0]).round(6)
    array([0.25, 0.  ])
    """

    def __call__(self, p: Any) -> Floats:
        """The e-value for each p-value."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(p).")

    def dual(self, x: Any) -> Floats:
        """Compute the largest p whose e-value is at least ``x``, or 0 where there is none."""
        x = to_floats(x, "x")
        with np.errstate(divide="ignore", over="ignore"):
            return self._level(1 / x.ravel()).reshape(x.shape)

    def _log_evalue(self, log_p: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return np.log(self(np.maximum(np.exp(log_p), _TINY)))

    def _level(self, alpha: Floats) -> Floats:
        """The dual at 1 / alpha: the level at which to take the ordinary interval."""
        levels, inverse = np.unique(alpha, return_inverse=True)

        def falls_short(p: Floats, which: Ints) -> Mask:
            with np.errstate(divide="ignore"):
                return ~(self._log_evalue(np.log(p)) >= -np.log(levels[which]))

        every, ones = np.arange(len(levels)), np.ones(len(levels))
        found = bisect(falls_short, ones, np.zeros(len(levels)), every)
        return np.where(falls_short(ones, every), found, 1.0)[inverse]

    def _for(self, delta: float, n_parameters: int) -> Self:
        """This calibrator, checked, for use with K parameters at level delta."""
        p = np.exp(-np.expm1(np.linspace(np.log1p(700), 0, 2**17)))
        with np.errstate(all="ignore"):
            values = np.broadcast_to(np.asarray(self(p), dtype=float), p.shape)
        if not ((values >= 0).all() and (values[1:] <= values[:-1] * (1 + 1e-9)).all()):
            raise ValueError(
                f"calibrator={self!r} must be nonnegative and must not increase with p."
            )
        # A lower sum, so that a calibrator whose integral is exactly 1 is never refused.
        integral = float(np.sum(np.diff(p, prepend=0) * values))
        if integral > 1 + 1e-9:
            raise ValueError(
                f"calibrator={self!r} integrates to at least {integral:.6g} over [0, 1], and may "
                "not exceed 1. Divide it by its integral."
            )
        return self


class LogCalibrator(Calibrator):
    """A calibrator that is known to be valid and is written in log space."""

    def __call__(self, p: Any) -> Floats:
        """The e-value for each p-value."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(self._log_evalue(np.log(read_pvalues(p))))

    def _for(self, delta: float, n_parameters: int) -> Self:
        self._log_evalue(np.zeros(1))
        return self


def calibrated_log_evalues(calibrator: Calibrator, log_p: Floats) -> Floats:
    return np.asarray(calibrator._log_evalue(log_p))


def ordinary_levels(calibrator: Calibrator, alpha: Floats) -> Floats:
    """The levels at which the ordinary intervals give the e-CIs at alpha."""
    return calibrator._level(alpha)
