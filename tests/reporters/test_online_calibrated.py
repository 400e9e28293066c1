"""Online e-BY on ordinary intervals, made into e-CIs by a calibrator."""

import numpy as np
import pytest
from scipy import stats

from ebyframe import Estimates, OnlineEBY
from ebyframe.calibration import CalibratedECI, PowerCalibrator
from ebyframe.classical import NormalCI


def test_online_levels_on_a_calibrator_that_ignores_the_number_of_columns():
    constructor = CalibratedECI(NormalCI(), calibrator=PowerCalibrator(0.5))
    report = OnlineEBY(constructor).fit(Estimates([4.0, 0.0, 5.0], 1.0)).report([0, 2])
    levels = 0.1 * np.array([1 / 2, 2 / 12])
    # The e-value 1 / (2 sqrt(p)) reaches 1 / alpha at p = (alpha / 2)^2.
    assert report.lower == pytest.approx([4, 5] - stats.norm.isf((levels / 2) ** 2 / 2))
