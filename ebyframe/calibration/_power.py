"""The power calibrators and their mixture."""

import numpy as np
from scipy import special

from ebyframe._arguments.scalars import check_fraction
from ebyframe._typing import Floats
from ebyframe.calibration._calibrator import LogCalibrator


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
        kappa = check_fraction("kappa", self.kappa)
        return np.asarray(np.log(kappa) + (kappa - 1) * log_p)

    def _level(self, alpha: Floats) -> Floats:
        kappa = check_fraction("kappa", self.kappa)
        return np.asarray(np.minimum((kappa * alpha) ** (1 / (1 - kappa)) * (1 - 1e-13), 1.0))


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
        depth = np.clip(-log_p, 1e-20, 1e300)
        value = depth + np.log(special.gammainc(2, depth) / depth) - np.log(depth)
        return np.where(log_p == -np.inf, np.inf, value)
