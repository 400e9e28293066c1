"""Estimands that are written from influence values: a user's own, and Correlation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ebyframe.classical import RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Correlation, Estimand, Mean, Paired
from ebyframe.exceptions import ApproximationWarning, NoEvidenceWarning
from ebyframe.families import NormalMixture, RobustMixture, StudentMixture
from ebyframe.testing import check_estimand

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")


class Average(Estimand):
    def _estimate(self, X, y, share):
        return share @ X, X - share @ X


class Variance(Estimand):
    parameter_space = (0, np.inf)

    def _estimate(self, X, y, share):
        squares = (X - share @ X) ** 2
        return share @ squares, squares - share @ squares


class Slope(Estimand):
    """Of y on each column alone."""

    def _estimate(self, X, y, share):
        X, y = X - share @ X, (y - share @ y)[:, None]
        slope = share @ (X * y) / (share @ X**2)
        return slope, X * (y - slope * X) / (share @ X**2)


@pytest.fixture
def table(rng):
    school = rng.integers(60, size=900)
    X = rng.normal(size=(900, 3)) + rng.normal(size=(60, 1))[school]
    return pd.DataFrame(X, columns=[*"abc"]).assign(school=school, w=rng.uniform(1, 3, 900))


def jackknife(statistic, table, units):
    left_out = np.array([statistic(table[units != unit]) for unit in np.unique(units)])
    return np.sqrt((len(left_out) - 1) * left_out.var(axis=0))


def weighted_covariance(rows):
    return np.cov(rows[[*"abc"]], rowvar=False, aweights=rows["w"], ddof=0)


def weighted_correlation(rows):
    covariance = weighted_covariance(rows)
    return (covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2)))[np.triu_indices(3, 1)]


@pytest.mark.parametrize(
    "kind", [StudentCI, RobustCI, NormalMixture, StudentMixture, RobustMixture]
)
@pytest.mark.parametrize(
    "roles", [{}, {"clusters": "school"}, {"clusters": "school", "weights": "w"}]
)
def test_a_mean_written_by_a_user_is_the_mean(table, kind, roles):
    X = table[[*"abc", *roles.values()]]
    own, ours = (kind(estimand(**roles)).fit(X) for estimand in (Average, Mean))
    np.testing.assert_allclose(own.interval(0.01), ours.interval(0.01), rtol=1e-9)


@pytest.mark.parametrize("clusters", [None, "school"])
@pytest.mark.parametrize(
    ("kind", "statistic"),
    [(Variance, lambda x: np.diag(weighted_covariance(x))), (Correlation, weighted_correlation)],
)
def test_the_error_is_the_jackknifes(table, kind, statistic, clusters):
    table = table if clusters else table[:300].drop(columns="school")
    fitted = StudentCI(kind(clusters=clusters, weights="w")).fit(table)
    np.testing.assert_allclose(fitted.estimate_, statistic(table))
    units = table["school"] if clusters else table.index
    np.testing.assert_allclose(fitted.stderr_, jackknife(statistic, table, units), rtol=0.06)


def test_segments_and_a_response(table):
    X, y = table[["a", "b"]].assign(half=table["school"] % 2), table["c"]
    fitted = Segmented(RobustCI(Slope()), "half").fit(X, y)
    expected = [
        stats.linregress(X[column][X["half"] == half], y[X["half"] == half]).slope
        for half in (0, 1)
        for column in "ab"
    ]
    np.testing.assert_allclose(fitted.estimate_, expected)
    gaps = Segmented(RobustCI(Slope()), "half", against="rest").fit(X, y).estimate_
    np.testing.assert_allclose(gaps[:2], np.subtract(expected[:2], expected[2:]))


def test_a_segment_of_one_row_or_none_stays_in_k(table):
    by = pd.Categorical(["one", *["many"] * 899], ["many", "one", "none"])
    with pytest.warns(NoEvidenceWarning):
        fitted = Segmented(RobustCI(Variance()), "by").fit(table[["a"]].assign(by=by))
    np.testing.assert_array_equal(fitted.interval(0.1, [1, 2]), [[0, 0], [np.inf, np.inf]])


def test_the_check_passes_right_influence_values(table):
    check_estimand(Variance(), table[["a", "b"]])
    check_estimand(Slope(clusters="school"), table[["a", "school"]], table["c"])
    check_estimand(Correlation(), table[:50])


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        (lambda X, share: (share @ X, 1.02 * X), "influence of row"),
        (lambda X, share: (share @ X, -X), "influence of row"),
        (lambda X, share: (np.sqrt(share @ X**2), X**2 / np.sqrt(share @ X**2)), "moves by"),
        (lambda X, share: (X.mean(axis=0), X - X.mean(axis=0)), "no notice of share"),
        (lambda X, share: (0 * X[0], 0 * X), "nothing was checked"),
    ],
)
def test_the_check_catches_wrong_ones(table, hook, message):
    wrong = type("Wrong", (Estimand,), {"_estimate": lambda self, X, y, share: hook(X, share)})
    with pytest.raises(AssertionError, match=message):
        check_estimand(wrong(), table[["a", "b"]])


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        (lambda X, share: (X.mean(axis=0), X - X.mean(axis=0)), "weights would be ignored"),
        (lambda X, share: share @ X, "must return the estimates, and"),
        (lambda X, share: (share @ X, X.T), "must return the estimates, and"),
        (lambda X, share: (share @ X[:, 0], X[:, 0]), "Define _names"),
    ],
)
def test_a_faulty_hook_is_told_so(table, hook, message):
    wrong = type("Wrong", (Estimand,), {"_estimate": lambda self, X, y, share: hook(X, share)})
    with pytest.raises((TypeError, ValueError), match=message):
        RobustCI(wrong(weights="w")).fit(table)


def test_monitoring_and_few_rows(table):
    with pytest.raises(ValueError, match="fixed in advance"):
        RobustMixture(Variance(), horizon=100).fit(table)
    with pytest.warns(ApproximationWarning, match="too few rows.*RobustCI"):
        StudentCI(Correlation()).fit(table[:12])


def test_correlations_are_named_as_pairs_and_stay_in_range(table):
    X = table[[*"abc"]][:8].assign(d=lambda rows: rows["a"] + 0.01 * rows["b"])
    fitted = RobustCI(Correlation()).fit(X)
    assert fitted.parameter_names_.equals(StudentCI(Paired()).fit(X).parameter_names_)
    np.testing.assert_allclose(fitted.estimate_, X.corr().to_numpy()[np.triu_indices(4, 1)])
    lower, upper = fitted.interval(0.2)
    assert (np.abs([lower, upper]) <= 1).all()
    np.testing.assert_allclose([fitted.pvalue(lower), fitted.pvalue(upper)], 0.2, rtol=1e-6)


def test_a_constant_or_copied_column_gives_no_evidence(table):
    with pytest.warns(NoEvidenceWarning):
        fitted = RobustCI(Correlation()).fit(table[["a"]].assign(twice=2 * table["a"], flat=0.1))
    np.testing.assert_array_equal(fitted.interval(0.5), [[-1] * 3, [1] * 3])


@pytest.mark.parametrize("law", ["rare", "shared scale"])
def test_correlations_hold_where_the_usual_intervals_do_not(rng, law):
    misses = []
    for _ in range(12):
        X = 1.0 * (rng.random((200, 20)) < 0.1)
        if law == "shared scale":
            X = rng.normal(size=(200, 20)) * rng.exponential(size=(200, 1))
        z = np.arctanh(np.corrcoef(X.T)[np.triu_indices(20, 1)]) * np.sqrt(197)
        sandwich, ours = (kind(Correlation()).fit(X).pvalue(0) for kind in (StudentCI, RobustCI))
        wrong = sandwich if law == "rare" else 2 * stats.norm.sf(np.abs(z))
        misses.append([np.mean(ours < 0.01), np.mean(wrong < 0.01)])
    ours, wrong = np.mean(misses, axis=0)
    assert ours <= 0.01
    assert wrong > 0.05
