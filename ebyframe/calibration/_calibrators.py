"""The calibrators, which turn p-values into e-values.

A calibrator is a nonincreasing function f on [0, 1] whose integral is at most 1. A valid p-value
is stochastically at least uniform, so the mean of f(p) is at most that integral. Each calibrator
also has a dual, the largest p with f(p) >= x, which turns an ordinary interval into an e-CI.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator

from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_count, check_fraction, to_floats
from ebyframe._numerics.bentkus import best_threshold, critical_score, log_expected_evalue
from ebyframe._numerics.rounding import EPSILON
from ebyframe._numerics.search import bisect
from ebyframe._typing import Floats, Ints, Mask

# The level that a calibrator is made for when neither the user nor a reporter gives one.
DEFAULT_DELTA = 0.1

_TINY = float(np.finfo(float).tiny)
# A user's calibrator is checked at this many p-values, from exp(-700), near the least float, to 1.
_GRID_SIZE = 2**17
_GRID_DEPTH = 700
# The relative rounding error that this check forgives.
_CHECK_TOLERANCE = 1e-9


def harmonic(first: int, last: int) -> float:
    """Return ``1 + 1 / (first + 1) + ... + 1 / last``, the harmonic number if ``first`` is 1."""
    return 1 + float(special.digamma(last + 1) - special.digamma(first + 1))


def read_pvalues(p: ArrayLike, argument: str = "p") -> Floats:
    """Return the p-values as floats, and refuse any that is NaN or outside [0, 1]."""
    values = to_floats(p, argument)
    is_valid = (values >= 0) & (values <= 1)
    invalid = np.flatnonzero(~is_valid)
    if len(invalid):
        names = p.index[invalid] if isinstance(p, pd.Series) else invalid
        raise ValueError(
            f"{argument} must lie between 0 and 1, and is NaN or outside that at "
            f"{listing(names)}. Use 1 where there is no evidence; dropping those would make K "
            "too small."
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

    def __call__(self, p: ArrayLike) -> Floats:
        """The e-value for each p-value."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(p).")

    def dual(self, x: ArrayLike) -> Floats:
        """Compute the largest p whose e-value is at least ``x``, or 0 where there is none."""
        evalues = to_floats(x, "x")
        with np.errstate(divide="ignore", over="ignore"):
            return self._level(1 / evalues.ravel()).reshape(evalues.shape)

    def _log_evalue(self, log_p: Floats) -> Floats:
        """Return log f(p). A p-value that underflows is raised, which can only lower f."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.log(self(np.maximum(np.exp(log_p), _TINY)))

    def _level(self, alpha: Floats) -> Floats:
        """Return the dual at ``1 / alpha``: the level at which to take the ordinary interval.

        Bisection ends at a p-value whose e-value reaches ``1 / alpha``, so it errs low.
        """
        levels, position = np.unique(alpha, return_inverse=True)

        def falls_short(p: Floats, which: Ints) -> Mask:
            with np.errstate(divide="ignore"):
                return ~(self._log_evalue(np.log(p)) >= -np.log(levels[which]))

        every = np.arange(len(levels))
        ones = np.ones(len(levels))
        largest_p = bisect(falls_short, ones, np.zeros(len(levels)), every)
        return np.where(falls_short(ones, every), largest_p, 1.0)[position]

    def _for(self, delta: float, n_parameters: int) -> Self:
        """Return this calibrator, checked, for use with K parameters at level delta."""
        # The grid rises to 1, and is even in log(1 - log p) so that it reaches tiny p-values.
        p = np.exp(-np.expm1(np.linspace(np.log1p(_GRID_DEPTH), 0, _GRID_SIZE)))
        with np.errstate(all="ignore"):
            evalues = np.broadcast_to(np.asarray(self(p), dtype=float), p.shape)
        is_nonnegative = (evalues >= 0).all()
        never_rises = (evalues[1:] <= evalues[:-1] * (1 + _CHECK_TOLERANCE)).all()
        if not (is_nonnegative and never_rises):
            raise ValueError(
                f"calibrator={self!r} must be nonnegative and must not increase with p."
            )
        # A lower sum, so that a calibrator whose integral is exactly 1 is never refused.
        integral = float(np.sum(np.diff(p, prepend=0) * evalues))
        if integral > 1 + _CHECK_TOLERANCE:
            raise ValueError(
                f"calibrator={self!r} integrates to at least {integral:.6g} over [0, 1], and may "
                "not exceed 1. Divide it by its integral."
            )
        return self


class LogCalibrator(Calibrator):
    """The base of the built-in calibrators, which are proved valid and define ``_log_evalue``."""

    def __call__(self, p: ArrayLike) -> Floats:
        """The e-value for each p-value."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(self._log_evalue(np.log(read_pvalues(p))))

    def _for(self, delta: float, n_parameters: int) -> Self:
        """Check only the arguments, which one evaluation does; the integral is known to be 1."""
        self._log_evalue(np.zeros(1))
        return self


def calibrated_log_evalues(calibrator: Calibrator, log_p: Floats) -> Floats:
    """Return log f(p) for the calibrator f, in the shape of ``log_p``."""
    return np.asarray(calibrator._log_evalue(log_p))


def ordinary_levels(calibrator: Calibrator, alpha: Floats) -> Floats:
    """Return the levels at which the ordinary intervals are the e-CIs at ``alpha``."""
    return calibrator._level(alpha)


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
        self,
        delta: float | None = None,
        n_parameters: int | None = None,
        n_selected: int | Sequence[int] | None = None,
    ) -> None:
        self.delta = delta
        self.n_parameters = n_parameters
        self.n_selected = n_selected

    def _for(self, delta: float, n_parameters: int) -> Self:
        """Return a checked copy that takes delta and K from here unless the user gave them."""
        completed = type(self)(
            delta if self.delta is None else self.delta,
            n_parameters if self.n_parameters is None else self.n_parameters,
            self.n_selected,
        )
        completed._settings()
        return completed

    def _settings(self) -> tuple[float, int, int, int]:
        """Check and return delta, K, and the smallest and largest size of the selection."""
        delta = DEFAULT_DELTA if self.delta is None else check_fraction("delta", self.delta)
        total = check_count("n_parameters", self.n_parameters)
        if self.n_selected is None:
            sizes = [1, total]
        elif isinstance(self.n_selected, tuple | list):
            sizes = [check_count("n_selected", size) for size in self.n_selected]
        else:
            size = check_count("n_selected", self.n_selected)
            sizes = [size, size]
        if len(sizes) != 2 or not sizes[0] <= sizes[1] <= total:
            raise ValueError(
                f"n_selected must be a size k, or a pair (a, b) with a <= b, of at most the "
                f"{total} parameters; got {self.n_selected!r}."
            )
        return delta, total, sizes[0], sizes[1]

    def _log_evalue(self, log_p: Floats) -> Floats:
        """Return ``log(K / (delta k))``, where k is the step, of width c, that holds p.

        The first a steps together have the area ``1 / G``, and step k > a has ``1 / (k G)``.
        These add up to 1 by the definition of G.
        """
        delta, total, smallest, largest = self._settings()
        steps = np.exp(log_p) * (total * harmonic(smallest, largest) / delta)
        # A p-value that sits on a step, but for rounding, belongs to that step.
        size = np.maximum(np.ceil(steps * (1 - 64 * EPSILON)), smallest)
        return np.where(size <= largest, np.log(total / (delta * size)), -np.inf)

    def _level(self, alpha: Floats) -> Floats:
        """Return BY's level ``delta k / (K G)`` for the largest k with ``delta k / K <= alpha``."""
        delta, total, smallest, largest = self._settings()
        # delta * size / K is rounded, and a bare floor would often land one step low.
        size = np.minimum(np.floor(alpha * total / delta * (1 + 8 * EPSILON)), largest)
        by_level = delta * size / (total * harmonic(smallest, largest))
        level = np.where(size >= smallest, by_level, 0.0)
        return np.where(np.isinf(alpha), 1.0, level)


class PowerCalibrator(LogCalibrator):
    """The calibrator ``kappa * p ** (kappa - 1)``.

    It gives an e-value for any valid p-value, provided ``kappa`` is fixed before the data
    (Vovk and Wang, Annals of Statistics 2021).

    Parameters
    ----------
    kappa : float, default=0.5
        In (0, 1). It is best for p-values near ``exp(-1 / kappa)``.

    Examples
    --------
    >>> from ebyframe.calibration import PowerCalibrator
    >>> PowerCalibrator(0.5)([0.01, 1.0]).round(6)
    array([5. , 0.5])
    """

    def __init__(self, kappa: float = 0.5) -> None:
        self.kappa = kappa

    def _log_evalue(self, log_p: Floats) -> Floats:
        """Return the log of the derivative of ``p ** kappa``, which therefore integrates to 1."""
        kappa = check_fraction("kappa", self.kappa)
        return np.asarray(np.log(kappa) + (kappa - 1) * log_p)

    def _level(self, alpha: Floats) -> Floats:
        """Solve ``kappa p ** (kappa - 1) = 1 / alpha`` for p, and round it down."""
        kappa = check_fraction("kappa", self.kappa)
        level = (kappa * alpha) ** (1 / (1 - kappa))
        return np.asarray(np.minimum(level * (1 - 1e-13), 1.0))


class MixtureCalibrator(LogCalibrator):
    """The average of the power calibrators over ``kappa``, which leaves nothing to tune.

    It is ``(1 - p + p log p) / (p log(p) ** 2)``, and gives an e-value for any valid p-value
    (Vovk and Wang, Annals of Statistics 2021).

    Examples
    --------
    >>> from ebyframe.calibration import MixtureCalibrator
    >>> MixtureCalibrator()([1e-4, 1.0]).round(2)
    array([117.76,   0.5 ])
    """

    def _log_evalue(self, log_p: Floats) -> Floats:
        """Return the log of ``exp(s) P(2, s) / s ** 2``, where ``s = -log p``.

        P is the regularised incomplete gamma function, which avoids the cancellation in
        ``1 - p + p log p`` near p = 1. An average of calibrators integrates to 1 as each does.
        """
        # The clip keeps 0 / 0 away at p = 1, and inf - inf at p = 0.
        s = np.clip(-log_p, 1e-20, 1e300)
        log_evalue = s + np.log(special.gammainc(2, s) / s) - np.log(s)
        return np.where(log_p == -np.inf, np.inf, log_evalue)


class BentkusCalibrator(LogCalibrator):
    """The calibrator ``(z - threshold)_+ ** 2 / c``, with z the two-sided normal score of p.

    ``c`` makes its integral 1, so it gives an e-value for any valid p-value, provided that
    ``tune_alpha`` is fixed before the data; the manual derives it. Near ``tune_alpha`` it is
    narrower than :class:`BYCalibrator` for large K, and far from it, wider.

    Parameters
    ----------
    tune_alpha : float, default=0.01
        The level at which the interval is tightest: ``delta k / K``, if k is what you expect
        to select.

    Examples
    --------
    >>> from ebyframe import CalibratedEBY, Estimates
    >>> from ebyframe.calibration import BentkusCalibrator
    >>> reporter = CalibratedEBY(calibrator=BentkusCalibrator(tune_alpha=0.001))
    >>> reporter.fit(Estimates([0.0] * 1000, 1.0)).report(range(10)).upper[:1].round(2)
    array([3.63])
    """

    def __init__(self, tune_alpha: float = 0.01) -> None:
        self.tune_alpha = tune_alpha

    @property
    def _threshold(self) -> float:
        return best_threshold(check_fraction("tune_alpha", self.tune_alpha), 2)

    def _log_evalue(self, log_p: Floats) -> Floats:
        """Return the log of ``(z - threshold)_+ ** 2`` over its mean for a uniform p."""
        z = -special.ndtri_exp(log_p - np.log(2))
        # With a standard deviation of 0, the expected e-value is the e-value at z.
        return log_expected_evalue(z, 0.0, self._threshold, 2)

    def _level(self, alpha: Floats) -> Floats:
        """Return the two-sided p-value at which the e-value is ``1 / alpha``, rounded down."""
        with np.errstate(divide="ignore", over="ignore"):
            score = critical_score(self._threshold, alpha, 2)
        return np.where(alpha == np.inf, 1.0, 2 * special.ndtr(-score) * (1 - 1e-11))
