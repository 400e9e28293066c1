"""The printed guarantee is true of the data at hand."""

import numpy as np
import pytest
from catalog import binary_rows
from scipy import stats

import ebyframe as eb
from ebyframe.calibration import CalibratedECI
from ebyframe.classical import StudentCI
from ebyframe.compose import ColumnConstructor
from ebyframe.estimands import Coefficients
from ebyframe.exceptions import ApproximationWarning
from ebyframe.families import BettingDifference, StudentMixture


def guarantee(reporter, *data):
    return reporter.fit(*data).report([0]).guarantee


def flags(rng, loud):
    X = rng.random((20_000, 5)) < 0.03
    return X, rng.normal(0, np.where(X.any(axis=1), loud, 1))


def test_noise_that_is_uneven(rng):
    classical, (X, y) = eb.BY(StudentCI(Coefficients())), flags(rng, 3)
    with pytest.warns(ApproximationWarning, match="variance is not constant.*errors='robust'"):
        text = guarantee(classical, X, y)
    assert "This is asymptotic" in text and "linear model" in text and "one variance" in text
    stream = StudentMixture(Coefficients(), horizon=99)
    with pytest.warns(ApproximationWarning, match="variance is not constant"):
        for rows in np.split(np.arange(20_000), 20):
            stream.partial_fit(X[rows], y[rows])
    robust = StudentCI(Coefficients("robust")).fit(X, y)
    np.testing.assert_allclose(robust.stderr_, 3 / np.sqrt(600), rtol=0.15)
    assert "This is exact" in guarantee(classical, *flags(rng, 1))


def test_the_default_leads_with_what_holds(rng):
    assert "This is exact" in guarantee(eb.CalibratedEBY(), rng.normal(size=(5000, 2)))
    for X in (rng.random((5000, 2)) < 0.5, rng.exponential(size=(5000, 2))):
        assert "exact" not in guarantee(eb.CalibratedEBY(), X)


@pytest.mark.parametrize(
    ("reporter", "words"),
    [
        (eb.EBY(BettingDifference(horizon=99)), "effect that is common to the rows"),
        (eb.EBY(BettingDifference(horizon=99)), "enter all the columns at once"),
        (eb.EBY(BettingDifference(nan_policy="omit")), "whether a value is missing must not"),
        (eb.RandomizedEBY(BettingDifference(), random_state=0), "seed used out of habit"),
    ],
)
def test_assumptions_are_stated(reporter, words):
    assert words in guarantee(reporter, *binary_rows())


@pytest.mark.parametrize("nested", [False, True])
def test_a_calibrator_takes_the_reporters_delta_and_k(nested):
    eci = ColumnConstructor([("all", CalibratedECI(), [0])]) if nested else CalibratedECI()
    report = eb.EBY(eci, delta=0.05, n_parameters=100).fit(eb.Estimates([30.0], 1.0)).report([0])
    level = 0.05 / (100 * np.sum(1 / np.arange(1, 101)))
    np.testing.assert_allclose(report.upper, 30 + stats.norm.isf(level / 2))


def test_selected_parameters_do_not_pay_in_improved_eby():
    class Table(eb.EValueFamily):
        parameter_values = (0.0, 1.0)

        def _fit(self, X, y):
            self.estimate_, self.table_ = np.zeros(X.shape[1]), np.log(X)

        def _log_evalue(self, theta, index):
            return self.table_[theta.astype(int), index]

    # The first has a least e-value of 50 and a greatest of 50, so it could pay for itself.
    reporter = eb.ImprovedEBY(Table(), w=1.5).fit([[50.0, 1.0, 1.0], [50.0, 2.0, 0.5]])
    np.testing.assert_allclose(reporter.report([1]).alpha, 1.5 * 0.1 / 3)
    np.testing.assert_allclose(reporter.report([0]).alpha, 0.1 / 3)
    np.testing.assert_allclose(reporter.report([0, 1]).alpha, 0.1 * 2 / 3)
