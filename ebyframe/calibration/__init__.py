"""Calibrators, which turn any confidence interval into an e-CI."""

from ebyframe.calibration._calibrators import (
    BentkusCalibrator,
    BYCalibrator,
    Calibrator,
    MixtureCalibrator,
    PowerCalibrator,
)
from ebyframe.calibration._eci import CalibratedECI

__all__ = [
    "BYCalibrator",
    "BentkusCalibrator",
    "CalibratedECI",
    "Calibrator",
    "MixtureCalibrator",
    "PowerCalibrator",
]
