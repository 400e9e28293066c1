"""Clusters and weights."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from catalog import assert_same_intervals
from scipy import optimize, stats
from sklearn.base import clone

import ebyframe as eb
from ebyframe.classical import RobustCI, StudentCI
from ebyframe.estimands import ArmMeans, Difference, Lift, Mean, Paired
from ebyframe.families import StudentMixture
from ebyframe.selection import TopK

SIZES = np.array([231, 75, 44, 34, 32, 22, 22, 19, 10, 8, 2, 1])
SCHOOL = np.repeat(np.arange(12), SIZES)


@pytest.fixture
def pupils(rng):
    X = pd.DataFrame(
        rng.normal(10, 1, (500, 2)) + rng.normal(size=(12, 2))[SCHOOL], columns=[*"uv"]
    )
    return X.assign(school=[f"s{at}" for at in SCHOOL], w=rng.uniform(0.2, 3, 500))


def jackknife(statistic):
    """The standard error from leaving out each school in turn."""
    moves = [statistic(at != SCHOOL) - statistic(SCHOOL >= 0) for at in range(12)]
    return np.sqrt(11 / 12 * np.sum(np.square(moves), axis=0))


def degrees_of_freedom(fitted):
    half = np.ptp(fitted.interval(0.05), axis=0)[0] / 2 / fitted.stderr_[0]
    return optimize.brentq(lambda df: stats.t.isf(0.025, df) - half, 0.5, 1e5)


def test_a_clustered_mean_against_refits_and_matrices(pupils):
    fitted = StudentCI(Mean(clusters="school", weights="w")).fit(pupils)
    X, w = pupils[[*"uv"]].to_numpy(), pupils["w"].to_numpy()
    assert list(fitted.parameter_names_) == [*"uv"]
    np.testing.assert_allclose(fitted.estimate_, np.average(X, 0, w))
    np.testing.assert_allclose(fitted.stderr_, jackknife(lambda r: np.average(X[r], 0, w[r])))
    shares = (np.arange(12)[:, None] == SCHOOL) * w / w.sum()
    residuals = shares @ (np.eye(500) - w / w.sum()) / np.sqrt(1 - shares.sum(axis=1))[:, None]
    roots = np.linalg.eigvalsh(residuals @ residuals.T)
    assert degrees_of_freedom(fitted) == pytest.approx(roots.sum() ** 2 / (roots**2).sum())


def test_equal_clusters_are_the_t_test_on_their_means(rng):
    X = pd.DataFrame({"x": rng.normal(size=240), "g": np.arange(240) % 12})
    y = np.arange(240) // 12 % 2
    means = X.groupby([y, "g"])["x"].mean()
    for estimand, test in [
        (Mean(clusters="g"), stats.ttest_1samp(X.groupby("g")["x"].mean(), 0)),
        (Difference(clusters="g"), stats.ttest_rel(means[1], means[0])),
    ]:
        found = StudentCI(estimand).fit(X, y).interval(0.05)
        np.testing.assert_allclose(np.ravel(found), test.confidence_interval())


def test_clusters_that_span_the_arms(pupils, rng):
    X, y = pupils[["u", "school"]], np.arange(500) % 2
    x = X["u"].to_numpy()
    difference = StudentCI(Difference(clusters="school")).fit(X[:-1], y[:-1])
    design = sm.add_constant(y[:-1])
    clustered = sm.OLS(x[:-1], design).fit(cov_type="cluster", cov_kwds={"groups": SCHOOL[:-1]})
    assert difference.estimate_ == pytest.approx(clustered.params[1])
    assert clustered.bse[1] < difference.stderr_ < 1.6 * clustered.bse[1]
    # At a lift of 0, Fieller's statistic is that of the difference.
    lift = StudentCI(Lift(clusters="school")).fit(X[:-1], y[:-1])
    np.testing.assert_allclose(lift.pvalue(0), difference.pvalue(0))


def test_weights_against_weighted_least_squares(pupils):
    X, y = pupils[["u", "w"]], np.arange(500) % 2
    fitted = StudentCI(Difference(weights="w")).fit(X, y)
    result = sm.WLS(X["u"], sm.add_constant(y), X["w"]).fit(cov_type="HC2")
    np.testing.assert_allclose(fitted.estimate_, result.params.iloc[1])
    np.testing.assert_allclose(fitted.stderr_, result.bse.iloc[1], rtol=2e-3)
    for kind in (Mean, Difference, Lift, ArmMeans):
        equal = RobustCI(kind(weights="w")).fit(X.assign(w=7.0), y if kind is not Mean else None)
        assert_same_intervals(
            equal, RobustCI(kind()).fit(X[["u"]], y if kind is not Mean else None)
        )


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.EbyframeWarning")
@pytest.mark.parametrize("between", [0, 0.3, 3])
@pytest.mark.parametrize("design", ["mean", "nested", "spanning", "lift"])
def test_coverage_with_twelve_unequal_clusters(rng, between, design):
    y = SCHOOL % 2 if design == "nested" else np.arange(500) % 2
    X = 30 + rng.normal(size=(500, 3000)) + between * rng.normal(size=(24, 3000))[2 * SCHOOL + y]
    kind, truth = {"mean": (Mean, 30), "lift": (Lift, 0)}.get(design, (Difference, 0))
    clustered = StudentCI(kind(clusters=3000)).fit(np.column_stack([X, SCHOOL]), y).pvalue(truth)
    for alpha in (0.1, 0.01):
        assert np.mean(clustered <= alpha) <= alpha + 3 * np.sqrt(alpha / 3000)
    assert not between or np.mean(StudentCI(kind()).fit(X, y).pvalue(truth) <= 0.01) > 0.1


def test_coverage_with_very_unequal_weights(rng):
    w = rng.lognormal(0, 1.5, 60)
    fitted = StudentCI(Mean(weights=3000)).fit(np.column_stack([rng.normal(size=(60, 3000)), w]))
    assert np.mean(fitted.pvalue(0) <= 0.01) <= 0.01 + 3 * np.sqrt(0.01 / 3000)


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.EbyframeWarning")
@pytest.mark.parametrize("kind", [Mean, Difference, Lift, Paired])
@pytest.mark.parametrize("roles", [{"clusters": "school"}, {"weights": "w"}])
def test_batches_and_dask(pupils, kind, roles, rng):
    X, y = pupils[["u", "v", *roles.values()]].sample(frac=1, random_state=0), np.arange(500) % 3
    X = X.reset_index(drop=True).assign(u=lambda X: X["u"].mask(X.index % 9 == 0))
    family = StudentMixture(kind(**roles), horizon=500, nan_policy="omit")
    both = dd.from_pandas(X.assign(arm=y), npartitions=4)
    lazy = clone(family).fit(both[list(X.columns)], both["arm"])
    batches = clone(family).partial_fit(X[:2], y[:2]).partial_fit(X[2:], y[2:])
    for fitted in (lazy, batches):
        np.testing.assert_allclose(fitted.stderr_, family.fit(X, y).stderr_)


@pytest.mark.parametrize(
    ("estimand", "spoil", "message"),
    [
        (
            Mean(clusters="shool"),
            {},
            "clusters='shool' is not a column of X. Did you mean 'school'",
        ),
        (Mean(clusters="school"), {"school": "one"}, "'school', given as clusters, holds only one"),
        (Mean(clusters="school"), {"school": None}, "'school', given as clusters, is missing"),
        (Mean(clusters="school", weights="w"), {"w": -1}, "'w', given as weights, is negative"),
        (Mean(clusters=SCHOOL), {}, "clusters must name a column of X"),
        (Paired("U", clusters="school"), {}, "baseline='U' is not a column of X. Did you mean 'u'"),
    ],
)
def test_bad_input(pupils, estimand, spoil, message):
    with pytest.raises((TypeError, ValueError), match=message):
        StudentCI(estimand).fit(pupils.assign(**spoil), np.arange(500) % 2)


@pytest.mark.parametrize("ci", [StudentCI, RobustCI])
def test_a_leaderboard_by_repository(swe_bench, ci):
    reporter = eb.CalibratedEBY(ci(Mean(clusters="repository")))
    report = reporter.fit(swe_bench).report(TopK(5, by="estimate"))
    assert report.n_parameters == 25 and (report.lower > 0.2).all() and (report.upper < 1.3).all()
