"""Covariates, clusters and weights together, against statsmodels and against refits."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from catalog import assert_same_intervals
from scipy import stats

from ebyframe import EBY, Moments
from ebyframe.classical import RobustCI, StudentCI
from ebyframe.estimands import ArmPairs, Coefficients, Difference, Lift, Paired, Ratio
from ebyframe.exceptions import NoEvidenceWarning
from ebyframe.families import RobustMixture, StudentMixture

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")


def trial(rng, spans=False):
    site = np.repeat(np.arange(40), rng.integers(2, 20, 40))
    n, shared = len(site), rng.normal(size=40)[site]
    arm = rng.integers(2, size=n) if spans else site % 2
    before, views = shared + rng.normal(size=n), rng.poisson(8 + site % 3) + 1.0
    after = 9 + arm + before + 0.5 * shared + rng.normal(size=n)
    columns = {"after": after, "before": before, "views": views, "w": rng.uniform(1, 4, n)}
    return pd.DataFrame(columns).assign(site=site, arm=arm)


def adjusted_means(rows, outcome="after", weights=None):
    w = rows[weights] if weights else np.ones(len(rows))
    before = rows["before"] - np.average(rows["before"], weights=w)
    design = np.column_stack([rows["arm"], 1 - rows["arm"], before]) * np.sqrt(np.c_[w])
    return np.linalg.lstsq(design, rows[outcome] * np.sqrt(w), rcond=None)[0][:2]


def jackknife(statistic, rows, units):
    moves = np.array([statistic(rows[units != unit]) for unit in np.unique(units)]) - statistic(
        rows
    )
    return np.sqrt(np.sum(moves**2, axis=0) * (len(moves) - 1) / len(moves))


@pytest.mark.parametrize("spans", [False, True])
@pytest.mark.parametrize("kind", [Difference, Lift])
@pytest.mark.parametrize("roles", [{"clusters": "site"}, {"clusters": "site", "weights": "w"}])
def test_covariates_in_clusters_against_refits(rng, kind, roles, spans):
    def effect(rows):
        treated, control = adjusted_means(rows, weights=roles.get("weights"))
        return treated - control if kind is Difference else treated / control - 1

    rows = trial(rng, spans)
    X = rows[["after", "before", *roles.values()]]
    fitted = StudentCI(kind(covariates=["before"], **roles)).fit(X, rows["arm"])
    np.testing.assert_allclose(fitted.estimate_, effect(rows))
    np.testing.assert_allclose(fitted.stderr_, jackknife(effect, rows, rows["site"]), rtol=0.02)
    assert fitted.parameter_info_.n_clusters == 40


def test_covariates_with_weights_are_a_weighted_regression(rng):
    rows = trial(rng, spans=True)
    model = sm.WLS(rows["after"], sm.add_constant(rows[["arm", "before"]]), rows["w"])
    expected = model.fit(cov_type="HC3")
    fitted = StudentCI(Difference(covariates=["before"], weights="w"))
    fitted.fit(rows[["after", "before", "w"]], rows["arm"])
    np.testing.assert_allclose(fitted.estimate_, expected.params["arm"])
    np.testing.assert_allclose(fitted.stderr_, expected.bse["arm"], rtol=0.005)


@pytest.mark.parametrize(
    "options",
    [
        {"clusters": "site"},
        {"covariates": ["before"]},
        {"covariates": {"after": "before"}, "clusters": "site"},
    ],
)
def test_a_change_in_a_ratio_against_refits(rng, options):
    def effect(rows):
        if "covariates" in options:
            return np.subtract(*adjusted_means(rows) / adjusted_means(rows, "views"))
        totals = rows.groupby("arm")[["after", "views"]].sum()
        return np.diff(totals["after"] / totals["views"])[0]

    rows = trial(rng, spans=True)[:150] if len(options) == 1 else trial(rng)
    fitted = StudentCI(Ratio("after", "views", **options)).fit(rows, rows["arm"])
    units = rows["site"] if "clusters" in options else rows.index
    np.testing.assert_allclose(fitted.estimate_, effect(rows))
    np.testing.assert_allclose(fitted.stderr_, jackknife(effect, rows, units), rtol=0.03)


def test_a_ratio_in_equal_clusters_is_near_fiellers_on_their_totals(rng):
    rows = trial(rng).groupby("site").head(2)
    totals = rows.groupby("site").sum()
    ours = StudentCI(Ratio("after", "views", clusters="site")).fit(rows)
    assert_same_intervals(ours, StudentCI(Ratio("after", "views")).fit(totals), rtol=2e-3)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_coefficients_in_clusters_against_refits(rng, fit_intercept):
    def coefficients(rows):
        design = sm.add_constant(rows[columns]) if fit_intercept else rows[columns]
        return sm.OLS(rows["after"], design).fit().params[columns].to_numpy()

    rows, columns = trial(rng), ["arm", "before", "views"]
    estimand = Coefficients(fit_intercept=fit_intercept, clusters="site")
    fitted = StudentCI(estimand).fit(rows[[*columns, "site"]], rows["after"])
    assert list(fitted.parameter_names_) == columns
    np.testing.assert_allclose(fitted.estimate_, coefficients(rows))
    np.testing.assert_allclose(fitted.stderr_, jackknife(coefficients, rows, rows["site"]))


def test_what_one_cluster_decides_alone_gives_no_evidence(rng):
    rows = trial(rng).assign(arm=lambda rows: 1 * (rows["site"] == 3))
    with pytest.warns(NoEvidenceWarning, match="about 'arm':"):
        StudentCI(Coefficients(clusters="site")).fit(rows[["arm", "before", "site"]], rows["after"])
    with pytest.warns(NoEvidenceWarning, match="about 'after':"):
        estimand = Difference(covariates=["before"], clusters="site")
        RobustCI(estimand).fit(rows[["after", "before", "site"]], rows["arm"])


def test_a_row_that_lacks_its_covariate_stays(rng):
    rows = trial(rng)
    rows.loc[[5, 50, 51], "before"] = np.nan
    design = sm.add_constant(rows[["arm", "before"]].fillna(0)).assign(
        flag=1.0 * rows["before"].isna()
    )
    fitted = RobustCI(Difference(covariates=["before"], clusters="site"), nan_policy="omit")
    fitted.fit(rows[["after", "before", "site"]], rows["arm"])
    np.testing.assert_allclose(fitted.estimate_, sm.OLS(rows["after"], design).fit().params["arm"])


@pytest.mark.parametrize(
    "estimand",
    [
        Lift(covariates=["before"], clusters="site", weights="w"),
        Ratio("after", "views", covariates=["before"], clusters="site"),
        ArmPairs(clusters="site"),
    ],
    ids=lambda estimand: type(estimand).__name__,
)
def test_batches_and_dask_agree_with_one_fit(rng, estimand):
    rows = trial(rng).sample(frac=1, random_state=0).reset_index(drop=True)
    X, y, family = rows.drop(columns="arm"), rows["arm"], RobustMixture(estimand, horizon=400)
    whole = EBY(family).fit(X, y).constructor_
    assert_same_intervals(
        EBY(family).partial_fit(X[:90], y[:90]).partial_fit(X[90:], y[90:]).constructor_, whole
    )
    lazy = dd.from_pandas(rows, npartitions=3)
    assert_same_intervals(family.fit(lazy[list(X)], lazy["arm"]), whole)


@pytest.mark.slow
def test_coefficients_hold_with_unequal_clusters_where_the_usual_sandwich_does_not(rng):
    site, misses = np.repeat(np.arange(12), [60, 25, 12, 10, 8, 6, 6, 5, 4, 3, 2, 1]), []
    for _ in range(200):
        x, y = (rng.normal(size=12)[site] + 0.3 * rng.normal(size=len(site)) for _ in range(2))
        ours = StudentCI(Coefficients(clusters=1)).fit(np.column_stack([x, site]), y)
        usual = sm.OLS(y, sm.add_constant(x)).fit(cov_type="cluster", cov_kwds={"groups": site})
        misses.append([ours.pvalue(0)[0] < 0.05, usual.pvalues[1] < 0.05])
    ours, usual = np.mean(misses, axis=0)
    assert ours <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / 200)
    assert usual > 0.15


def test_arm_pairs_are_welchs_intervals(rng):
    X, y = pd.DataFrame(rng.normal(size=(90, 2)), columns=["u", "v"]), np.repeat([*"abc"], 30)
    fitted = StudentCI(ArmPairs()).fit(X, y)
    assert list(fitted.parameter_names_[:3]) == [("a", "b", "u"), ("a", "b", "v"), ("a", "c", "u")]
    for at, (first, second, column) in enumerate(fitted.parameter_names_):
        test = stats.ttest_ind(X[column][y == first], X[column][y == second], equal_var=False)
        np.testing.assert_allclose(
            np.ravel(fitted.interval(0.05, [at])), test.confidence_interval()
        )
    moments = {arm: Moments.from_data(X[y == arm]) for arm in "abc"}
    assert_same_intervals(StudentCI(ArmPairs()).fit(moments), fitted)


def test_the_pairs_of_an_arm_yet_to_come_count_in_k(rng):
    y = pd.Categorical([0, 1] * 20, range(4))
    with pytest.warns(NoEvidenceWarning):
        reporter = EBY(StudentMixture(ArmPairs(), horizon=99)).partial_fit(
            rng.normal(size=(40, 2)), y
        )
    assert reporter.n_parameters_ == 6 * 2


@pytest.mark.parametrize("trouble", ["none", "gaps", "near twins", "huge first column", "offset"])
def test_every_pair_against_the_differences_themselves(rng, trouble):
    X = rng.lognormal(size=(40, 70))
    if trouble == "gaps":
        X[rng.random(X.shape) < 0.01] = np.nan
    X[:, 5] = X[:, 4] + 1e-7 * X[:, 5] if trouble == "near twins" else X[:, 5]
    X[:, 0] += 1e10 * (trouble == "huge first column")
    X += 1e7 * (trouble == "offset")
    first, second = np.triu_indices(70, 1)
    expected = StudentCI(nan_policy="omit").fit(X[:, first] - X[:, second])
    assert_same_intervals(StudentCI(Paired(), nan_policy="omit").fit(X), expected)
    every, some = (RobustCI(Paired(base), nan_policy="omit").fit(X) for base in (None, 69))
    np.testing.assert_allclose(every.interval(0.05, second == 69), some.interval(0.05), rtol=1e-6)
