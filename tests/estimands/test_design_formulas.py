"""Weights, clusters, bounds and the smallest samples, against the textbook's formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from ebyframe import Moments
from ebyframe.classical import RobustCI, StudentCI
from ebyframe.estimands import Correlation, Difference, Mean, Ratio

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")


@pytest.mark.parametrize("metrics", [["x"], ["x", "z"]])
def test_a_weighted_mean_in_clusters_leaves_out_each_cluster(rng, metrics):
    rows = pd.DataFrame({name: rng.normal(3, size=60) for name in metrics})
    rows["weight"] = rng.uniform(0.2, 3, 60)
    rows["site"] = rng.integers(12, size=60)

    def mean(some):
        return np.average(some[metrics], weights=some["weight"], axis=0)

    fitted = StudentCI(Mean(weights="weight", clusters="site")).fit(rows)
    assert fitted.estimate_ == pytest.approx(mean(rows))
    changes = np.array([mean(rows[rows["site"] != site]) - mean(rows) for site in range(12)])
    variance = 11 / 12 * np.sum(changes**2, axis=0)
    assert fitted.stderr_ == pytest.approx(np.sqrt(variance))


def test_two_weighted_rows_are_enough_for_an_interval():
    rows = pd.DataFrame({"x": [1.0, 4.0], "weight": [2.0, 2.0]})
    interval = StudentCI(Mean(weights="weight")).fit(rows).interval(0.1)
    assert np.ravel(interval) == pytest.approx(stats.t.interval(0.9, 1, 2.5, 1.5))


def test_one_spare_degree_of_freedom_is_enough_for_a_covariate():
    rows = pd.DataFrame({"x": [1.0, 4.0, 3.0, 9.0], "before": [0.0, 1.0, 0.5, 2.0]})
    arms = np.array([0, 0, 1, 1])
    regression = sm.OLS(rows["x"], np.c_[arms, np.ones(4), rows["before"]]).fit()
    fitted = StudentCI(Difference(covariates=["before"])).fit(rows, arms)
    assert fitted.estimate_ == pytest.approx([regression.params.iloc[0]])
    assert fitted.stderr_ == pytest.approx([regression.bse.iloc[0]])


def test_a_bounded_column_keeps_the_rows_that_another_column_lacks():
    X = np.column_stack([np.arange(40) < 30, np.arange(40) < 12]).astype(float)
    X[:10, 0] = np.nan
    fitted = RobustCI(Mean(bounds=(0, 1)), nan_policy="omit").fit(X)
    exact = [stats.binomtest(k, n).proportion_ci(0.9) for k, n in [(20, 30), (12, 40)]]
    np.testing.assert_allclose(np.transpose(fitted.interval(0.1)), exact, rtol=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_robust_correlation_is_never_surer_than_fishers(sign):
    # Points on an ellipse have light tails, so their own error is below the Gaussian one.
    angle = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    X = np.column_stack([np.cos(angle), sign * np.cos(angle - 1)])
    r = sign * np.cos(1)
    products = X[:, 0] * X[:, 1]
    df = min(199, 2 * np.sum(products**2) ** 2 / np.sum(products**4))
    half_width = stats.t.isf(0.025, df) / np.sqrt(200 - 3)
    expected = np.tanh(np.arctanh(r) + np.array([-half_width, half_width]))
    assert np.ravel(RobustCI(Correlation()).fit(X).interval(0.05)) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.EbyframeWarning")
def test_a_denominator_that_may_be_zero_caps_the_one_sided_evidence(rng):
    denominator = stats.zscore(rng.normal(size=50), ddof=1) + 0.5 / np.sqrt(50)
    X = np.column_stack([rng.normal(5, size=50), denominator])
    fitted = StudentCI(Ratio(0, 1), side="lower").fit(X)
    # The denominator is half a standard error above 0, though the numerator is far from it.
    assert fitted.pvalue(0) == pytest.approx([stats.t.sf(0.5, 49)])


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.NoEvidenceWarning")
@pytest.mark.parametrize("weights", [None, "weight"])
def test_a_column_with_no_rows_has_no_estimate(weights):
    rows = pd.DataFrame({"x": [1.0, 2.0, 6.0], "empty": np.nan})
    if weights:
        rows["weight"] = 1.0
    fitted = StudentCI(Mean(weights=weights), nan_policy="omit").fit(rows)
    np.testing.assert_allclose(fitted.estimate_, [3, np.nan])


def test_two_clusters_in_an_arm_are_enough_with_a_covariate(rng):
    rows = pd.DataFrame({"x": rng.normal(size=60), "before": rng.normal(size=60)})
    rows["site"] = np.arange(60) // 10
    arms = (rows["site"] < 2).to_numpy(int)
    regression = sm.OLS(rows["x"], np.c_[arms, np.ones(60), rows["before"]]).fit()
    fitted = StudentCI(Difference(covariates=["before"], clusters="site")).fit(rows, arms)
    assert np.mean(fitted.interval(0.1)) == pytest.approx(regression.params.iloc[0])


def test_a_sum_of_summaries_takes_the_names_of_the_one_that_has_them():
    unnamed = Moments(count=[10, 10], mean=[1.0, 2.0], variance=[1.0, 1.0])
    named = Moments(count=[30, 30], mean=[5.0, 6.0], variance=[1.0, 1.0], names=["a", "b"])
    for total in (unnamed + named, named + unnamed):
        fitted = StudentCI().fit(total)
        assert list(fitted.parameter_info_.names) == ["a", "b"]
        assert fitted.estimate_ == pytest.approx([4, 5])
