import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from catalog import assert_same_intervals
from scipy import stats

from ebyframe import CalibratedEBY, Counts, Moments, SelectiveInference
from ebyframe.classical import RobustCI, StudentCI, TwoProportionCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference, Lift, Mean, OneVsRest, Paired, Ratio
from ebyframe.families import PlannedMixture, RobustMixture

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")
DESIGNS = [{}, {"covariates": ["before"]}, {"clusters": "user"}, {"weights": "before"}]
DESIGNS += [{"clusters": "day"}, {"covariates": ["before"], "clusters": "user"}]


def spend(rng, n, width):
    return (rng.random((n, width)) < 0.1) * rng.lognormal(size=(n, width))


def experiment(rng, design, width=40):
    y = np.arange(900) % 450 < 150
    X = pd.DataFrame(spend(rng, 900, width) * np.where(y[:, None], np.geomspace(0.1, 9, width), 1))
    side = {
        "before": rng.uniform(1, 2, 900),
        "user": np.arange(900) // 3,
        "day": np.arange(900) % 60,
    }
    used = np.hstack([[], *design.values()])
    return X.add_prefix("m").assign(**{name: side[name] for name in used}), y


def by_the_formula(control, treated, alpha):
    """The near end, written out from the two samples."""
    (n0, n1), test = (
        (len(control), len(treated)),
        stats.ttest_ind(treated, control, equal_var=False),
    )
    d, q = treated.mean() - control.mean(), stats.t.isf(alpha / 2, test.df)
    m2, m3 = ([np.sum((x - x.mean()) ** k) for x in (control, treated)] for k in (2, 3))
    s, v = -np.sign(d), stats.sem(control) ** 2 + stats.sem(treated) ** 2
    half = q**2 * (2 / 3) * max(s * (m3[1] / n1**3 - m3[0] / n0**3), 0) / v / 2
    r = half + np.sqrt(half**2 + q**2 * v)
    if s * sum(m3) * (n0 - n1) >= 0:
        r = max(r, q * np.sqrt(sum(m2) / (n0 + n1 - 2) * (1 / n0 + 1 / n1)))
    return d + s * r


@pytest.mark.parametrize(
    ("control", "treated", "end", "expected"),
    [
        ([0] * 170 + [*range(1, 31)], [0] * 35 + [*range(4, 61, 4)], 0, 3.0297543),
        ([0] * 150 + [*range(1, 51)], [0] * 46 + [1, 2, 3, 9], 1, -2.9769794),
    ],
)
def test_reference_values(control, treated, end, expected):
    X, y = np.c_[[*control, *treated]], np.repeat([0, 1], [len(control), len(treated)])
    ours, padded = (
        RobustCI(Difference(), randomized=x).fit(X, y).interval(0.1) for x in (True, False)
    )
    assert ours[end][0] == pytest.approx(expected, abs=1e-7)
    assert ours[end][0] == pytest.approx(by_the_formula(np.array(control), np.array(treated), 0.1))
    assert ours[1 - end] == padded[1 - end]


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.NoEvidenceWarning")
@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_intervals_nest_and_agree_with_pvalues_and_lift_with_difference(rng, design):
    X, y = experiment(rng, design, 12)
    levels, found = np.geomspace(1e-5, 0.5, 8), []
    for kind in (Difference, Lift):
        fitted = RobustCI(kind(**design), randomized=True).fit(X, y)
        lower, upper = np.swapaxes([fitted.interval(alpha) for alpha in levels], 0, 1)
        assert (lower[1:] >= lower[:-1]).all() and (upper[1:] <= upper[:-1]).all()
        for theta in (0, 0.01, -0.01, 0.7, -0.1):
            excluded = (theta < lower) | (theta > upper)
            np.testing.assert_array_equal(excluded, fitted.pvalue(theta) < levels[:, None])
        found.append((lower > 0) * 1 - (upper < 0))
    np.testing.assert_array_equal(*found)
    padded = RobustCI(Difference(**design)).fit(X, y).pvalue(0) < levels[:, None]
    assert np.count_nonzero(found[0]) > padded.sum()


@pytest.mark.parametrize("kind", [Difference, Lift])
@pytest.mark.parametrize(("side", "end"), [("lower", 0), ("upper", 1)])
def test_one_side_is_that_end_at_twice_the_level(rng, kind, side, end):
    X, y = experiment(rng, {})
    one, both = (RobustCI(kind(), side=x, randomized=True).fit(X, y) for x in (side, "both"))
    ends = one.interval(0.05)
    np.testing.assert_allclose(ends[end], both.interval(0.1)[end])
    np.testing.assert_array_equal(one.pvalue(0) < 0.05, (ends.lower > 0) | (ends.upper < 0))


@pytest.mark.parametrize("kind", [Difference, Lift])
def test_every_container_gives_one_answer(rng, kind):
    X, y = experiment(rng, {}, 5)
    X, method = (X > 0).astype(float), lambda: RobustCI(kind(), randomized=True)
    lazy = dd.from_pandas(X.assign(arm=y), npartitions=3)
    counts = {arm: Counts(X[y == arm].sum(), np.sum(y == arm)) for arm in (False, True)}
    moments = {arm: Moments.from_data(X[y == arm]) for arm in (False, True)}
    for data in [(counts,), (moments,), (lazy[list(X)], lazy["arm"])]:
        assert_same_intervals(method().fit(*data), method().fit(X, y))


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.NoEvidenceWarning")
@pytest.mark.parametrize("n_control", [0, 1, 3])
def test_an_infinite_lift_has_a_lower_end(n_control):
    arms = {"a": Counts(n_control, 1000), "b": Counts(25, 1000)}
    (lower,), (upper,) = RobustCI(Lift(), randomized=True).fit(arms).interval(0.05)
    exact = TwoProportionCI("ratio").fit(arms).interval(0.05).lower[0] - 1
    assert upper == np.inf
    assert 0.6 * exact < lower < 1.05 * exact


def test_values_that_can_be_negative_keep_the_whole_line(rng):
    X, y = rng.normal(size=(400, 1)), np.arange(400) % 2
    with pytest.warns(match="can hardly be told from 0"):
        fitted = RobustCI(Lift(), randomized=True).fit(X - X[::2].mean() + 0.01 + y[:, None], y)
    assert np.isinf(fitted.interval(0.05)).all()
    assert fitted.pvalue(0) > 0.5


@pytest.mark.parametrize("kind", [RobustCI, RobustMixture])
@pytest.mark.parametrize("estimand", [None, Mean(), Paired(), OneVsRest(), Ratio(0, 1)], ids=repr)
def test_an_estimand_that_compares_no_two_arms_is_refused(kind, estimand):
    with pytest.raises(ValueError, match="does not compare two arms' means. Use Difference"):
        kind(estimand, randomized=True).fit(np.eye(4), [0, 0, 1, 1])


def test_the_assumption_is_stated(rng):
    X, y = experiment(rng, {}, 2)
    for method in (RobustCI(Difference()), PlannedMixture(Difference(), horizon=9000)):
        for randomized in (False, True):
            reporter = CalibratedEBY(method.set_params(randomized=randomized)).fit(X, y)
            assert ("assigned at random" in reporter.report([0]).guarantee) == randomized


def test_a_lopsided_aa_test_holds_where_t_does_not_and_equal_arms_find_what_t_finds(rng):
    X, lopsided, equal = spend(rng, 1000, 3000), np.arange(1000) < 100, np.arange(1000) < 500
    ours, t = RobustCI(Difference(), randomized=True), StudentCI(Difference())
    assert np.mean(ours.fit(X, lopsided).pvalue(0) < 0.005) <= 0.005
    assert np.mean(t.fit(X, lopsided).pvalue(0) < 0.005) > 0.02
    X[equal] *= 2
    found = [np.sum(x.fit(X, equal).pvalue(0) < 0.02) for x in (ours, t, RobustCI(Difference()))]
    assert found[0] >= 0.95 * found[1] > 2 * found[2]


@pytest.mark.parametrize("kind", [Difference, Lift])
def test_hillstroms_segments(hillstrom, kind):
    by = ["zip_code", "channel", "newbie", "history_segment"]
    method = Segmented(RobustCI(kind("No E-Mail"), randomized=True), by, depth=1)
    inference = SelectiveInference(reporter=CalibratedEBY(method))
    report = inference.fit(
        hillstrom[[*by, "visit", "conversion", "spend"]], hillstrom["segment"]
    ).report()
    assert report.n_parameters == 96
    assert len(report) >= 64


@pytest.mark.parametrize("design", [{}, {"clusters": "user"}])
def test_covariates_make_no_base_out_of_a_control_with_no_events(rng, design):
    y, before = np.arange(2000) < 1000, rng.normal(size=2000)
    events = y[:, None] & (rng.normal(size=(2000, 8)) + before[:, None] > 2)
    X = pd.DataFrame(events).add_prefix("m").assign(before=before, user=np.arange(2000) // 2)
    estimand = Lift(covariates=["before"], **design)
    fitted = RobustCI(estimand, randomized=True).fit(X if design else X.drop(columns="user"), y)
    lower, upper = fitted.interval(0.05)
    assert (fitted.estimate_ == np.inf).all() and (upper == np.inf).all()
    assert ((lower > 3) & (lower < 30)).all()
    np.testing.assert_allclose(fitted.pvalue(lower), 0.05, rtol=1e-6)


def test_an_arm_keeps_its_lower_end_where_only_it_shares_the_controls_clusters(rng):
    y = np.repeat([*"abc"], 300)
    X = pd.DataFrame(
        {"x": (y != "a") & (rng.random(900) < 0.3), "site": np.arange(900) % 50 + 50 * (y == "c")}
    )
    assert (
        RobustCI(Lift(clusters="site"), randomized=True).fit(X, y).interval(0.05).lower > 1
    ).all()
