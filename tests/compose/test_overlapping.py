"""Segmented with a depth, and against the rest."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from catalog import assert_same_intervals
from scipy import stats
from sklearn.base import clone

from ebyframe import EBY, CalibratedEBY, SelectiveInference
from ebyframe.classical import ClopperPearsonCI, RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Coefficients, Difference, Lift, Mean, Ratio, Score
from ebyframe.exceptions import DataQualityWarning
from ebyframe.families import Betting, RobustMixture

BY = ["city", "plan", "new"]


@pytest.fixture
def users(rng):
    columns = {"city": ["Lima", "Oslo", "Pune"], "plan": ["free", "paid"], "new": [0, 1]}
    table = pd.DataFrame({name: rng.choice(levels, 1200) for name, levels in columns.items()})
    return table.assign(u=rng.normal(5, size=1200), v=rng.normal(9, size=1200))


@pytest.fixture
def arm(rng):
    return rng.integers(2, size=1200)


def test_depth_takes_all_the_rows_then_each_column_then_each_pair(users):
    one, two = (Segmented(StudentCI(), BY, depth=depth).fit(users) for depth in (1, 2))
    segments = [
        "all",
        "city=Lima",
        "city=Oslo",
        "city=Pune",
        "plan=free",
        "plan=paid",
        "new=0",
        "new=1",
    ]
    assert list(one.parameter_names_) == [(x, name) for x in segments for name in "uv"]
    assert two.n_parameters_ == one.n_parameters_ + 2 * (6 + 6 + 4)
    rows = users.query("city == 'Oslo' and new == 1")["v"]
    ends = two.interval(0.05, [("city=Oslo & new=1", "v")])
    np.testing.assert_allclose(np.ravel(ends), stats.ttest_1samp(rows, 0).confidence_interval())


def test_depth_with_any_constructor_and_as_a_selector(users):
    X = users.assign(u=users["u"] > 5, v=0.5)
    reporter = EBY(Segmented(Betting(), BY, depth=1))
    inference = SelectiveInference(lambda fitted: [("plan=paid", "u")], reporter).fit(X)
    assert list(inference.get_feature_names_out()) == ["u"]
    alone = Betting().fit(X.loc[X["plan"] == "paid", ["u"]]).interval(0.1 / 16)
    np.testing.assert_allclose([inference.report().lower, inference.report().upper], alone)


def test_a_gap_is_welchs_interval(users):
    fitted = Segmented(StudentCI(), BY, depth=1, against="rest").fit(users)
    assert fitted.n_parameters_ == 14
    own, rest = (users["u"][(users["city"] == "Pune") == x] for x in (True, False))
    expected = stats.ttest_ind(own, rest, equal_var=False).confidence_interval()
    np.testing.assert_allclose(np.ravel(fitted.interval(0.05, [("city=Pune", "u")])), expected)
    info = fitted.parameter_info_
    np.testing.assert_allclose(
        [*info.compared[:, 4], info.count[4]], [own.mean(), rest.mean(), len(own)]
    )


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")
@pytest.mark.parametrize(
    "estimand",
    [
        Mean(),
        Difference(),
        Lift(),
        Lift(covariates=["v"]),
        Ratio("u", "v"),
        Coefficients(),
        Score("r2"),
    ],
    ids=repr,
)
def test_a_gap_in_shared_clusters_against_refits(rng, users, arm, estimand):
    site = np.arange(1200) % 15
    X = users[["plan", "u", "v"]].assign(site=site, u=users["u"] + rng.normal(size=15)[site])
    y = users["u"].to_numpy() + arm if isinstance(estimand, Coefficients | Score) else arm
    method = StudentCI(clone(estimand))

    def gap(keep):
        sides = (keep & (X["plan"] == plan).to_numpy() for plan in ("free", "paid"))
        return np.subtract(
            *(method.fit(X.loc[rows, ["u", "v"]], y[rows]).estimate_ for rows in sides)
        )

    clustered = clone(method).set_params(estimand__clusters="site")
    fitted, whole = Segmented(clustered, "plan", against="rest").fit(X, y), gap(site >= 0)
    np.testing.assert_allclose(fitted.estimate_[: len(whole)], whole)
    stderr = np.sqrt(14 * np.var([gap(site != at) for at in range(15)], axis=0))
    lower, upper = fitted.interval(0.5, np.arange(len(whole)))
    # Score also allows for a row not yet seen.
    most = np.inf if isinstance(estimand, Score) else 1.06
    ratio = (upper - lower) / (2 * stats.t.isf(0.25, 14) * stderr)
    assert ((ratio > 0.95) & (ratio < most)).all()


def test_batches_and_dask_agree_with_one_fit(users, arm):
    method = Segmented(RobustMixture(Difference(), horizon=500), BY, depth=2, against="rest")
    whole = clone(method).fit(users, arm)
    batched = clone(method).partial_fit(users[:700], arm[:700]).partial_fit(users[700:], arm[700:])
    assert_same_intervals(batched, whole)
    lazy = dd.from_pandas(users.assign(arm=arm), npartitions=2)
    assert_same_intervals(method.fit(lazy[list(users)], lazy["arm"]), whole)


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.EbyframeWarning")
@pytest.mark.parametrize("estimand", [Mean(), Difference(), Lift()], ids=repr)
def test_gaps_of_small_skewed_segments_hold_where_t_does_not(rng, estimand):
    X = pd.DataFrame((rng.random((1500, 400)) < 0.2) * rng.lognormal(size=(1500, 400)))
    X, y = X.assign(by=np.minimum(np.arange(1500) // 80, 5)), np.arange(1500) % 2
    ours, t = (
        np.mean(Segmented(kind(estimand), "by", against="rest").fit(X, y).pvalue(0) < 0.005)
        for kind in (RobustCI, StudentCI)
    )
    assert ours <= 0.005
    assert t > 0.02 or not isinstance(estimand, Mean)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.EbyframeWarning")
def test_shuffled_outcomes_make_few_findings(rng, hillstrom):
    by, outcomes = (
        ["zip_code", "channel", "newbie", "history_segment"],
        ["visit", "conversion", "spend"],
    )
    X, found = hillstrom[by].astype("category"), []
    for _ in range(20):
        X[outcomes] = hillstrom[outcomes].to_numpy()[rng.permutation(len(X))]
        methods = (Segmented(kind(), by, depth=2, against="rest") for kind in (RobustCI, StudentCI))
        found.append(
            [
                len(SelectiveInference(reporter=CalibratedEBY(x)).fit(X).report()) > 0
                for x in methods
            ]
        )
    ours, t = np.mean(found, axis=0)
    assert ours <= 0.1 < t


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Segmented(RobustCI(), ["city", "plan", "u"], depth=1), "'u', given as by.*Bin it first"),
        (Segmented(RobustCI(), BY, depth=0), "depth must be a whole number"),
        (Segmented(RobustCI(), BY, against="all"), "against must be one of 'rest'"),
        (Segmented(ClopperPearsonCI(), BY, against="rest"), "such as RobustCI"),
        (Segmented(RobustCI(), ["cty", "plan"], depth=1), "Did you mean 'city'"),
    ],
)
def test_bad_arguments(users, method, message):
    with pytest.raises(ValueError, match=message):
        method.fit(users)


def test_crossed_numbers_still_work_and_are_told_to_be_binned(users):
    X = users[["v"]].assign(age=np.arange(1200) % 30 + 0.5)
    with pytest.warns(DataQualityWarning, match="30 different numbers.*pandas.cut"):
        assert Segmented(RobustCI(), "age").fit(X).n_parameters_ == 30


def test_columns_with_integer_labels(rng):
    X = np.column_stack([rng.normal(size=40), np.arange(40) % 2, rng.normal(size=40)])
    names = Segmented(StudentCI(), 1, depth=1, against="rest").fit(X).parameter_names_
    assert list(names) == [("1=0.0", 0), ("1=0.0", 2), ("1=1.0", 0), ("1=1.0", 2)]
