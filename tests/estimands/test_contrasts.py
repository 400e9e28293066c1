"""Paired columns, one arm against the rest, an adjusted lift, and quantiles between arms."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from catalog import assert_same_intervals
from scipy import sparse, stats

from ebyframe.classical import RobustCI, StudentCI
from ebyframe.estimands import Lift, OneVsRest, Paired
from ebyframe.families import Quantile, QuantileDifference


def test_paired_is_the_paired_t_test(frame):
    for baseline, pairs in [
        ("c", [(0, 2), (1, 2), (3, 2)]),
        (None, np.transpose(np.triu_indices(4, 1))),
    ]:
        tests = [stats.ttest_rel(frame.iloc[:, a], frame.iloc[:, b]) for a, b in pairs]
        fitted = StudentCI(Paired(baseline)).fit(frame)
        np.testing.assert_allclose(
            np.transpose(fitted.interval(0.05)), [t.confidence_interval() for t in tests]
        )
    assert fitted.parameter_names_[0] == ("clicks", "cost")


def test_one_against_the_rest_is_welchs_test(frame):
    y = np.array(list("cab") * 20)
    tests = [stats.ttest_ind(frame[y == arm], frame[y != arm], equal_var=False) for arm in "abc"]
    fitted = StudentCI(OneVsRest()).fit(frame, y)
    np.testing.assert_allclose(
        fitted.interval(0.05), np.hstack([t.confidence_interval() for t in tests])
    )
    assert fitted.parameter_names_[5] == ("b", "cost")


def test_sparse_and_annotated_tables(rng):
    X, y = (
        rng.poisson(0.5, (600, 4)),
        pd.Series(np.arange(600) % 3, [f"cell{i}" for i in range(600)]),
    )
    X[y == 0, 0] = 0
    for estimand, arms in ((OneVsRest(), y), (Paired(), None)):
        expected = RobustCI(estimand).fit(X, arms)
        assert np.isfinite(expected.interval(0.01)).all()
        for values in (X, sparse.csr_matrix(X)):
            data = SimpleNamespace(X=values, obs=y.to_frame("type"), var_names=pd.Index([*"abcd"]))
            fitted = RobustCI(estimand).fit(data, None if arms is None else arms[::-1])
            assert_same_intervals(fitted, expected)
            assert fitted.parameter_names_[-1][1] == "d"


def test_each_model_against_a_baseline(swe_bench):
    X = swe_bench.drop(columns="repository")
    fitted = RobustCI(Paired(X.columns[0])).fit(X)
    np.testing.assert_allclose(fitted.estimate_, X.mean().iloc[1:] - X.mean().iloc[0])


@pytest.mark.parametrize("share", [0.5, 0.2])
@pytest.mark.slow
def test_an_adjusted_lift(rng, share):
    y, before = rng.random(400) < share, rng.normal(size=(400, 1500))
    X = np.hstack([(5 + before + 0.4 * rng.normal(size=before.shape)) * (1 + y[:, None]), before])
    fitted = StudentCI(Lift(covariates={at: 1500 + at for at in range(1500)})).fit(X, y)
    design = np.column_stack([np.ones(400), y, before[:, 0] - before[:, 0].mean()])
    base, effect, _ = sm.OLS(X[:, 0], design).fit().params
    assert fitted.estimate_[0] == pytest.approx(effect / base)
    assert np.mean(fitted.pvalue(1.0) <= 0.1) == pytest.approx(0.1, abs=3 * np.sqrt(0.09 / 1500))
    assert np.median(fitted.stderr_ / StudentCI(Lift()).fit(X[:, :1500], y).stderr_) < 0.7


@pytest.mark.parametrize("side", ["both", "lower", "upper"])
@pytest.mark.parametrize("digits", [0, 9])
def test_a_difference_of_quantiles_is_its_sublevel_set(rng, side, digits):
    y = np.arange(450) % 3
    fitted = QuantileDifference(0.7, side=side).fit(rng.normal(y, 4).round(digits)[:, None], y)
    lower, upper = fitted.interval(0.05)
    for theta in np.linspace(-6.013, 9, 150):
        np.testing.assert_array_equal(
            fitted.evalue(theta) < 20, (lower <= theta) & (theta <= upper)
        )


@pytest.mark.parametrize("horizon", [None, 8])
def test_its_evalue_by_enumeration(horizon):
    """The medians of the two laws are 1 and 2."""
    laws = np.array([[0.45, 0.1, 0.45], [0.3, 0.19, 0.51]])
    X, y = np.array(list(itertools.product(range(3), repeat=7))).T, np.arange(7) % 2
    chances, fitted = (
        laws[y[:, None], X].prod(axis=0),
        QuantileDifference(horizon=horizon).fit(X, y),
    )
    assert chances @ fitted.evalue(1) <= 1


def test_it_allows_for_the_error_in_the_controls_quantile(rng):
    X, y = rng.exponential(size=(330, 300)), np.arange(330) >= 30
    as_if_known = Quantile().fit(X[y] - np.median(X[~y], axis=0))
    assert np.mean(QuantileDifference().fit(X, y).pvalue(0) <= 0.05) <= 0.05
    assert np.mean(as_if_known.pvalue(0) <= 0.05) > 0.2
