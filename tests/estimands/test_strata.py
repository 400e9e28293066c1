import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ebyframe import CalibratedEBY, SelectiveInference
from ebyframe.classical import RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.compose._segmented import against_the_rest, strata_left_out
from ebyframe.estimands import Difference, Lift
from ebyframe.exceptions import ApproximationWarning, GuaranteeWarning, NoEvidenceWarning
from ebyframe.families import RobustMixture
from ebyframe.selection import TopK

DESIGNS = [
    {},
    {"clusters": "user"},
    {"weights": "w"},
    {"covariates": ["x"]},
    {"clusters": "user", "weights": "w"},
    {"clusters": "user", "weights": "w", "covariates": ["x"]},
]
METHODS = [StudentCI, RobustCI, lambda estimand: RobustCI(estimand, randomized=True)]


def ramp(n=600, seed=0):
    """Three days with their own shares, levels and effects. The users span days and arms."""
    rng = np.random.default_rng(seed)
    day = rng.integers(3, size=n)
    arm = (rng.random(n) < np.array([0.15, 0.5, 0.7])[day]).astype(int)
    x = rng.normal(size=n)
    user = rng.integers(n // 4, size=n)
    y = 10 + 2 * day + arm * (1 + day) + x + rng.normal(size=n)[user] + rng.normal(size=n)
    frame = pd.DataFrame({"y": y, "day": day, "user": user, "w": rng.uniform(0.5, 2, n), "x": x})
    return frame, arm


def columns(frame, design, *more):
    used = [design.get("clusters"), design.get("weights"), *design.get("covariates", [])]
    return frame[["y", "day", *filter(None, used), *more]]


def averages(frame, arm, design):
    """The two arms' averaged means, by least squares on an indicator for each arm and day."""
    w = frame["w"].to_numpy() if "weights" in design else np.ones(len(frame))
    cells = np.eye(6)[arm * 3 + frame["day"]]
    x = frame[design.get("covariates", [])].to_numpy()
    regressors = np.hstack([cells, x - w @ x / w.sum()]) * np.sqrt(w)[:, None]
    coefficients = np.linalg.lstsq(regressors, frame["y"] * np.sqrt(w), rcond=None)[0]
    shares = np.bincount(frame["day"], w) / w.sum()
    return np.array([coefficients[3:6] @ shares, coefficients[:3] @ shares])


def test_a_small_table_by_hand():
    X = pd.DataFrame({"y": [1, 2, 3, 6, 4, 8, 10, 12, 11, 13, 17, 19], "s": [*"aaaaaabbbbbb"]})
    arm = [0, 0, 0, 0, 1, 1, 0, 0, 1, 1, 1, 1]
    for design in ({}, {"weights": "w"}, {"clusters": "row"}):
        frame = X.assign(w=2.0, row=range(12))[["y", "s", *design.values()]]
        with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
            fit = StudentCI(Difference(strata="s", **design)).fit(frame, arm)
        assert_allclose([fit.estimate_[0], fit.stderr_[0]], [3.5, 1.547848], atol=1e-6)
        assert_allclose(fit.parameter_info_.compared.ravel(), [10.5, 7])


def test_admissions_at_berkeley():
    admitted = [512, 353, 120, 138, 53, 22, 89, 17, 202, 131, 94, 24]
    applied = [825, 560, 325, 417, 191, 373, 108, 25, 593, 375, 393, 341]
    cell = np.repeat(np.arange(12), applied)
    y = np.concatenate([np.arange(n) < k for k, n in zip(admitted, applied, strict=True)])
    X = pd.DataFrame({"admitted": y, "department": cell % 6})
    fit = StudentCI(Difference(strata="department")).fit(X, cell // 6)
    assert_allclose([fit.estimate_[0], fit.stderr_[0]], [0.042637, 0.018539], atol=1e-6)


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")
@pytest.mark.parametrize("kind", [Difference, Lift])
@pytest.mark.parametrize("method", METHODS)
def test_one_stratum_is_no_strata(kind, method):
    rng = np.random.default_rng(1)
    arm = np.arange(300) < 40
    X = pd.DataFrame(rng.lognormal(size=(300, 8)) * np.where(arm[:, None], [0.3, 3] * 4, 1))
    plain = method(kind()).fit(X, arm)
    stratified = method(kind(strata="s")).fit(X.assign(s="all"), arm)
    assert_allclose(stratified.interval(0.01), plain.interval(0.01), rtol=1e-9)


@pytest.mark.parametrize("clusters", [None, "row", "pair"])
def test_matched_pairs_give_the_paired_t_interval(clusters):
    rng = np.random.default_rng(2)
    y = 5 * rng.normal(size=25) + rng.normal(size=(2, 25))
    X = pd.DataFrame({"y": y.ravel(), "pair": np.tile(np.arange(25), 2)})
    X = X.assign(row=range(50)) if clusters == "row" else X
    fit = StudentCI(Difference(strata="pair", clusters=clusters)).fit(X, np.repeat([1, 0], 25))
    expected = stats.ttest_rel(*y).confidence_interval(0.95)
    assert_allclose(np.ravel(fit.interval(0.05)), expected)


def test_small_and_large_strata_mix_and_one_that_lacks_an_arm_is_left_out():
    y = [1, 2, 3, 6, 4, 8, 5, 9, 2, 4, 3, 50, 60]
    X = pd.DataFrame({"y": y, "s": [*"aaaaaabbcccdd"]})
    with pytest.warns(GuaranteeWarning, match="lack one side"):
        fit = StudentCI(Difference(strata="s")).fit(X, [0, 0, 0, 0, 1, 1, 0, 1, 0, 0, 1, 0, 0])
    w = np.array([6, 2, 3]) / 11
    gaps = np.array([3, 4, 0]) - 26 / 11
    variance = w[0] ** 2 * (14 / 3 / 4 + 8 / 2) + w[0] * gaps[0] ** 2 / 11
    variance += np.sum((w**2 * gaps**2 / (1 - w))[1:])
    assert_allclose([fit.estimate_[0], fit.stderr_[0] ** 2], [26 / 11, variance])
    assert strata_left_out(fit).to_numpy().tolist() == [[1, 2]]


@pytest.mark.parametrize("design", DESIGNS)
def test_the_error_is_near_a_jackknife_that_refits(design):
    frame, arm = ramp(400)
    units = frame["user"].to_numpy() if "clusters" in design else np.arange(len(frame))
    without = [averages(frame[units != g], arm[units != g], design) for g in np.unique(units)]
    for kind, compare in ((Difference, np.subtract), (Lift, lambda a, b: a / b - 1)):
        fit = StudentCI(kind(strata="day", **design)).fit(columns(frame, design), arm)
        assert_allclose(fit.parameter_info_.compared.ravel(), averages(frame, arm, design))
        assert_allclose(fit.estimate_, compare(*averages(frame, arm, design)))
        jackknife = np.std(compare(*np.transpose(without))) * np.sqrt(len(without) - 1)
        assert_allclose(fit.stderr_, jackknife, rtol=0.025)


@pytest.mark.parametrize("design", DESIGNS)
def test_batches_and_partitions_give_the_fit_to_all_the_rows(design):
    frame, arm = ramp()
    frame["half"] = np.where(frame["user"] % 2, "odd", "even")
    frame.loc[::7, "y"] = np.nan
    order = np.argsort(frame["day"].to_numpy(), kind="stable")
    X = columns(frame, design, "half").iloc[order].reset_index(drop=True)
    arm = pd.Series(arm[order])
    estimand = Lift(strata=["day", "half"], **design)

    def mixture():
        return RobustMixture(estimand, horizon=2000, nan_policy="omit")

    whole = mixture().fit(X, arm).interval(0.1)
    assert np.isfinite(whole).all()
    stream = mixture()
    for rows in np.array_split(np.arange(len(X)), 4):
        stream = pickle.loads(pickle.dumps(stream.partial_fit(X.iloc[rows], arm[rows])))
    assert_allclose(stream.interval(0.1), whole)
    has_y = X["y"].notna()
    assert_allclose(mixture().fit(X[has_y], arm[has_y]).interval(0.1), whole)
    dd = pytest.importorskip("dask.dataframe")
    lazy = mixture().fit(dd.from_pandas(X, 3), dd.from_pandas(arm, 3))
    assert_allclose(lazy.interval(0.1), whole)


@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"clusters": "row"}])
def test_several_arms_share_one_population(design):
    frame, arm = ramp()
    arm = np.where((frame["day"] == 2) & (frame["user"] % 2 == 0), 2, arm)
    arm[:30] = 2
    X = frame.assign(w=1.0, row=range(len(frame)))[["y", "day", *design.values()]]
    fit = StudentCI(Difference(strata="day", **design)).fit(X, arm)
    cells = frame["y"].groupby([arm, frame["day"]])
    shares = frame["day"].value_counts(normalize=True).sort_index()
    for other in (1, 2):
        effects = cells.mean()[other] - cells.mean()[0]
        variance = shares**2 @ (cells.sem()[other] ** 2 + cells.sem()[0] ** 2)
        variance += shares @ (effects - shares @ effects) ** 2 / len(frame)
        assert_allclose(fit.estimate_[other - 1], shares @ effects)
        assert_allclose(fit.stderr_[other - 1] ** 2, variance)


@pytest.mark.parametrize("design", DESIGNS)
def test_each_segment_and_its_rest_are_stratified(design):
    frame, arm = ramp(900)
    frame["city"] = pd.Categorical(frame["user"] % 3, range(4))
    constructor = RobustCI(Difference(strata="day", **design), randomized=True)
    inference = SelectiveInference(TopK(1), CalibratedEBY(Segmented(constructor, "city")))
    with pytest.warns(NoEvidenceWarning):
        inference.fit(columns(frame, design, "city"), arm)
    gaps = against_the_rest(inference).parameter_info_
    for city in range(3):
        own, rest = (
            np.subtract(*averages(frame[rows], arm[rows], design))
            for rows in (frame["city"] == city, frame["city"] != city)
        )
        assert_allclose(inference.parameter_info_.estimate[city], own)
        assert_allclose(gaps.estimate[city], own - rest)
    assert gaps.informed.tolist() == [True, True, True, False]


def test_an_arm_with_few_rows_in_a_stratum_may_have_missed_an_event_there():
    # No treated row has an event, though 10 of them stand for half the rows.
    day = np.repeat([0, 0, 1, 1], [10, 990, 500, 500])
    arm = np.repeat([1, 0, 1, 0], [10, 990, 500, 500])
    y = (np.arange(2000) % 50 == 0) & (arm == 0)
    X = pd.DataFrame({"y": y, "day": day})
    for randomized in (False, True):
        lower, upper = (
            RobustCI(Difference(strata="day"), randomized=randomized).fit(X, arm).interval(0.05)
        )
        # A treated rate of 8% on the first day alone gives no event 43% of the time.
        assert lower < 0.08 / 2 - 0.02 < upper


def test_a_metric_with_no_values_changes_no_other():
    frame, arm = ramp()
    X = frame[["y", "day", "user"]]
    method = RobustCI(Lift(strata="day", clusters="user"), nan_policy="omit", randomized=True)
    alone = np.ravel(method.fit(X, arm).interval(0.05))
    with pytest.warns(NoEvidenceWarning, match="'empty'"):
        method.fit(X.assign(empty=np.nan), arm)
    assert_allclose(np.array(method.interval(0.05))[:, 0], alone)


def test_rare_events_are_still_known_as_zeros_and_ones():
    frame, arm = ramp()
    X = pd.DataFrame({"y": np.arange(len(frame)) % 60 == 0, "day": frame["day"]})
    with pytest.warns(ApproximationWarning, match="fewer than 10 ones"):
        StudentCI(Difference(strata="day")).fit(X, arm)


@pytest.mark.parametrize("design", DESIGNS)
def test_strata_that_compare_nothing_are_refused(design):
    frame, arm = ramp()
    with pytest.raises(ValueError, match="No stratum of column 'day'"):
        RobustCI(Lift(strata="day", **design)).fit(columns(frame, design).assign(day=arm), arm)


def test_wrong_guesses_are_refused_with_the_way_out():
    frame, arm = ramp()
    X = frame[["y", "day"]]
    with pytest.raises(ValueError, match="strata='dya' is not a column.*'day'"):
        RobustCI(Difference(strata="dya")).fit(X, arm)
    with pytest.raises(TypeError, match="must name a column"):
        RobustCI(Difference(strata=X["day"])).fit(X, arm)
    with pytest.raises(ValueError, match="given as strata, is missing"):
        RobustCI(Difference(strata="day")).fit(X.assign(day=X["day"].shift()), arm)
    with pytest.raises(ValueError, match="both as strata and as a covariate"):
        RobustCI(Difference(strata="day", covariates={"y": "day"})).fit(X, arm)
    for depth in (None, 1):
        with pytest.raises(ValueError, match="'day' is given both as by and as strata.*copy"):
            Segmented(RobustCI(Difference(strata="day")), "day", depth=depth).fit(X, arm)


@pytest.mark.parametrize("n_strata", [5, pytest.param(3000, marks=pytest.mark.slow)])
def test_a_very_tall_table_gives_what_its_batches_do(n_strata):
    rng = np.random.default_rng(3)
    n = 270_000
    # The even numbers are strata with no rows.
    stratum = 2 * rng.integers(n_strata, size=n) + 1
    X = pd.DataFrame({"skewed": rng.lognormal(size=n), "event": rng.random(n) < 0.01, "s": stratum})
    X["far"] = 1e6 * stratum + rng.normal(size=n)
    X["constant"] = 0.1 * stratum
    X.loc[::9, "skewed"] = np.nan
    arm = rng.integers(2, size=n)
    whole, stream = (
        RobustMixture(Difference(strata="s"), horizon=n, nan_policy="omit") for _ in range(2)
    )
    with pytest.warns(NoEvidenceWarning, match="'constant'"):
        whole.fit(X, arm)
        stream.partial_fit(X[:200_000], arm[:200_000]).partial_fit(X[200_000:], arm[200_000:])
    assert_allclose(whole.interval(0.1), stream.interval(0.1), rtol=1e-3)
    assert_allclose(np.array(whole.interval(0.1))[:, :2], np.array(stream.interval(0.1))[:, :2])
