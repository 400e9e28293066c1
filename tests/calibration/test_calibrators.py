import numpy as np
import pytest
from catalog import label
from scipy import integrate, stats

from ebyframe import BY, EBY, CalibratedEBY, Estimates
from ebyframe.calibration import (
    BYCalibrator,
    CalibratedECI,
    Calibrator,
    MixtureCalibrator,
    PowerCalibrator,
)
from ebyframe.selection import ExcludesNull


@pytest.mark.parametrize("total", [1, 2, 7, 100, 1000])
@pytest.mark.parametrize("delta", [0.01, 0.05, 0.1, 0.3])
@pytest.mark.slow
def test_calibrated_eby_equals_by_at_every_size(total, delta):
    table = Estimates(np.linspace(-5, 5, total), 1.0)
    calibrated, by = CalibratedEBY(delta=delta).fit(table), BY(delta=delta).fit(table)
    harmonic = np.sum(1 / np.arange(1, total + 1))
    for size in range(1, total + 1):
        first, second = (reporter.report(np.arange(total) < size) for reporter in (calibrated, by))
        assert np.array_equal([first.lower, first.upper], [second.lower, second.upper])
        assert first.alpha[0] == delta * size / total
        assert abs(second.alpha[0] * total * harmonic / (delta * size) - 1) < 1e-13
    assert np.array_equal(ExcludesNull().select(calibrated), ExcludesNull().select(by))


def test_a_bare_floor_would_land_low():
    sizes = np.arange(1, 1001)
    alpha = 0.1 * sizes / 1000
    assert (np.floor(1000 * alpha / 0.1) < sizes).any()
    step = 0.1 / (1000 * np.sum(1 / sizes))
    np.testing.assert_allclose(BYCalibrator(0.1, 1000).dual(1 / alpha), step * sizes, rtol=1e-13)


@pytest.mark.parametrize("n_selected", [None, 4, (3, 9), (1, 1), 20])
def test_by_calibrator_integrates_to_one(n_selected):
    p = (np.arange(10**6) + 0.5) / 10**6
    assert BYCalibrator(0.3, 20, n_selected)(p).mean() == pytest.approx(1, abs=2e-4)


def test_declared_range():
    reporter = CalibratedEBY(n_selected=(3, 5)).fit(Estimates(np.zeros(20), 1.0))
    step = 0.1 / (20 * (1 + 1 / 4 + 1 / 5))
    found = [reporter.report(range(size)).upper[0] for size in (2, 3, 4, 5, 12)]
    np.testing.assert_allclose(found, stats.norm.isf(step * np.array([0, 3, 4, 5, 5]) / 2))
    assert "n_selected=(3, 5) must have been fixed" in reporter.report([0]).guarantee


@pytest.mark.parametrize("n_selected", [0, 21, (5, 3), (1, 2, 3), 2.5])
def test_bad_range(n_selected):
    with pytest.raises(ValueError, match="n_selected"):
        CalibratedEBY(n_selected=n_selected).fit(Estimates(np.zeros(20), 1.0))


@pytest.mark.parametrize("p", [1e-30, 1e-4, 0.3, 1 - 1e-9, 1.0])
def test_mixture_is_the_average_of_the_powers(p):
    expected = integrate.quad(lambda kappa: kappa * p ** (kappa - 1), 0, 1, epsabs=0)[0]
    assert MixtureCalibrator()(p) == pytest.approx(expected, rel=1e-9)


class Root(Calibrator):
    def __init__(self, factor=1.0):
        self.factor = factor

    def __call__(self, p):
        return self.factor * (p**-0.5 - 1)


@pytest.mark.parametrize(
    "calibrator", [PowerCalibrator(0.3), MixtureCalibrator(), Root()], ids=label
)
def test_dual_inverts_and_errs_low(calibrator):
    x = np.array([1.5, 20, 1e12])
    back = calibrator(calibrator.dual(x))
    np.testing.assert_allclose(back, x, rtol=1e-10)
    assert (back >= x * (1 - 1e-14)).all() and calibrator.dual(0.0) == 1


def test_reporter_goes_through_a_users_calibrator():
    table = Estimates(np.zeros(10), 1.0)
    expected = stats.norm.isf((1 + 1 / 0.02) ** -2 / 2)
    for reporter in (CalibratedEBY(calibrator=Root()), EBY(CalibratedECI(calibrator=Root()))):
        np.testing.assert_allclose(reporter.fit(table).report([0, 1]).upper, expected)


def test_invalid_calibrators_are_refused():
    class Rising(Calibrator):
        def __call__(self, p):
            return 2 * p

    table = Estimates([0.0], 1.0)
    for calibrator, message in [
        (Root(1.01), "integrates to at least 1.0"),
        (Rising(), "must not increase"),
        (PowerCalibrator(1), "kappa"),
    ]:
        with pytest.raises(ValueError, match=message):
            CalibratedEBY(calibrator=calibrator).fit(table)
    with pytest.raises(ValueError, match="not both"):
        CalibratedEBY(calibrator=Root(), n_selected=1).fit(table)
