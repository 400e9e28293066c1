"""What to expect of each candidate on new data."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

from ebyframe import Estimates

TEN = np.array([3, 1.5, 1, 0.5, 0.2, 0, -0.3, -0.6, -1, -1.8])


def forecast(estimate, stderr):
    return Estimates(estimate, stderr).forecast().to_numpy()


def test_check_values_by_name():
    estimates = Estimates(TEN, 1, names=list("abcdefghij"))
    np.testing.assert_allclose(estimates.forecast()[["a", "b", "c"]], [2.35, 0.56, 0.18], atol=0.02)
    np.testing.assert_array_equal(estimates.estimate, TEN)


def test_plain_em_agrees(rng):
    stderr = rng.uniform(0.6, 2, 2000)
    estimate = rng.normal(rng.choice([0, 3], 2000, p=[0.8, 0.2]), stderr)
    grid = np.arange(estimate.min() - 1, estimate.max() + 1, 0.3 * np.median(stderr))
    likelihood, prior = stats.norm.pdf(estimate[:, None], grid, stderr[:, None]), np.ones(len(grid))
    for _ in range(100):
        prior *= (1 / (likelihood @ prior)) @ likelihood
    expected = likelihood @ (prior * grid) / (likelihood @ prior)
    np.testing.assert_allclose(forecast(estimate, stderr), expected, atol=0.15)


@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1), (0, 1e-200), (0, 1e200)])
def test_units_do_not_matter(shift, scale):
    moved = forecast(shift + scale * TEN, scale)
    np.testing.assert_allclose((moved - shift) / scale, forecast(TEN, 1), atol=1e-6)


def test_no_evidence_gives_nan_and_is_left_out():
    found = forecast([*TEN, np.nan, 9, 9, 9], [*np.ones(11), 0, np.nan, np.inf])
    np.testing.assert_allclose(found, [*forecast(TEN, 1), *[np.nan] * 4])
    assert np.isnan(forecast([1.0], 0)).all()


def test_wild_outliers_stay_and_move_no_other():
    wild = [1e9, -1e12, 1e308, -1e308]
    found = forecast([*TEN, *wild], 1)
    np.testing.assert_allclose(found, [*forecast(TEN, 1), *wild], rtol=1e-9, atol=0.02)


def test_a_precise_estimate_stays_and_a_vague_one_goes_to_the_mean():
    found = forecast([*TEN, 0.77, 5e4], [*np.ones(10), 1e-4, 1e6])
    assert found[-2] == pytest.approx(0.77, abs=1e-4)
    assert found[-1] == pytest.approx(found[:-1].mean(), abs=0.05)


@pytest.mark.parametrize("spread", [1, pytest.param(1e7, marks=pytest.mark.slow)])
@pytest.mark.parametrize("size", [100_000, pytest.param(2_000_000, marks=pytest.mark.slow)])
def test_many_candidates_under_a_normal_prior(rng, size, spread):
    stderr = rng.uniform(0.5, 2, size)
    estimates = Estimates(rng.normal(rng.normal(0, spread, size), stderr), stderr)
    tracemalloc.start()
    found = estimates.forecast()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    expected = estimates.estimate * spread**2 / (spread**2 + stderr**2)
    assert np.abs(found - expected).mean() < 0.03
    assert peak < 500e6


def test_errors_that_grow_with_their_estimates_do_not_drag_the_forecast_down(rng):
    # Lifts of +50% on 20 events. Weighting by these errors averages about +30%.
    treated, control = rng.poisson([[[30]], [[20]]], (2, 40, 15))
    lift = treated / control - 1
    stderr = (1 + lift) * np.sqrt(1 / treated + 1 / control)
    assert np.average(lift, weights=stderr**-2) < 0.38
    assert np.mean(list(map(forecast, lift, stderr))) == pytest.approx(0.5, abs=0.07)
