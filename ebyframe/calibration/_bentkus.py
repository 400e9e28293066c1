"""The calibrator that is tuned to be narrow near one level."""

import numpy as np
from scipy import special

from ebyframe._arguments.scalars import check_fraction
from ebyframe._numerics.bentkus import best_threshold, critical_score, log_expected_evalue
from ebyframe._typing import Floats
from ebyframe.calibration._calibrator import LogCalibrator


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
        return log_expected_evalue(-special.ndtri_exp(log_p - np.log(2)), 0.0, self._threshold, 2)

    def _level(self, alpha: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            score = critical_score(self._threshold, alpha, 2)
        return np.where(alpha == np.inf, 1.0, 2 * special.ndtr(-score) * (1 - 1e-11))
