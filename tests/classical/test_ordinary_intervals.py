import numpy as np
import pytest
from catalog import assert_same_intervals, label
from scipy import stats
from sklearn.base import clone

from ebyframe import BY, EBY, CalibratedEBY, Counts, Estimates, Moments
from ebyframe._base.batch import Batch
from ebyframe._base.fitting import advance
from ebyframe.classical import (
    ClopperPearsonCI,
    FunctionCI,
    HoeffdingCI,
    NormalCI,
    RunningIntersection,
    StudentCI,
)
from ebyframe.estimands import Difference
from ebyframe.families import Betting, Hoeffding, NormalMixture, StudentMixture
from ebyframe.selection import ExcludesNull, TopK


@pytest.mark.parametrize(
    ("side", "alternative"), [("both", "two-sided"), ("lower", "greater"), ("upper", "less")]
)
def test_clopper_pearson_matches_scipy(side, alternative):
    ones = [0, 1, 17, 40]
    expected = [stats.binomtest(k, 40, alternative=alternative).proportion_ci(0.99) for k in ones]
    found = ClopperPearsonCI(side=side).fit(Counts(ones, 40)).interval(0.01)
    np.testing.assert_allclose(np.transpose(found), expected, atol=1e-10)


def test_normal_and_hoeffding(rng):
    X = rng.random((400, 3))
    np.testing.assert_allclose(
        NormalCI().fit(X).interval(0.05), stats.norm.interval(0.95, X.mean(0), stats.sem(X))
    )
    np.testing.assert_allclose(
        HoeffdingCI((-1, 1)).fit(X).interval(0.05).upper, X.mean(0) + np.sqrt(2 * np.log(40) / 400)
    )


@pytest.mark.parametrize("alpha", [1e-200, 1e-12, 0.3])
def test_t_quantile_never_falls_short(alpha):
    # With 1 and 2 degrees of freedom the quantile has a closed form.
    exact = np.array(
        [1 / np.tan(np.pi * alpha / 2), (1 - alpha) * np.sqrt(2 / (alpha * (2 - alpha)))]
    )
    upper = StudentCI().fit(Estimates([0, 0], 1, df=[1, 2])).interval(alpha).upper
    assert (upper >= exact * (1 - 1e-12)).all()
    assert alpha < 1e-100 or np.allclose(upper, exact, rtol=1e-8)


def test_ranking_survives_underflow():
    reporter = BY().fit(Estimates([60, 90, 70], 1, df=[5000, 5000, 5000]))
    assert reporter.report(TopK(1)).selected.tolist() == [1]


def test_function_ci_stands_in_for_a_shipped_one(frame):
    def welch(x, y, alpha):
        first, second = x[y == 1], x[y == 0]
        half = stats.norm.isf(alpha / 2) * np.hypot(stats.sem(first), stats.sem(second))
        return first.mean() - second.mean() - half, first.mean() - second.mean() + half

    y = np.arange(60) % 2
    frame["c"] += 2 * y
    own, shipped = (
        CalibratedEBY(ci).fit(frame, y).report(ExcludesNull())
        for ci in (FunctionCI(welch, uses_y=True), NormalCI(Difference()))
    )
    assert list(own.names) == ["c"]
    np.testing.assert_allclose(own.to_frame(), shipped.to_frame())
    with pytest.raises(ValueError, match="two numbers"):
        FunctionCI(lambda x, alpha: 1.0).fit(frame)
    assert np.isinf(FunctionCI(lambda x, alpha: (np.nan, np.nan)).fit(frame).interval(0.1)).all()


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.NoEvidenceWarning")
@pytest.mark.parametrize(
    "family", [Hoeffding(horizon=20), Betting(horizon=20), StudentMixture(horizon=20)], ids=label
)
def test_running_intersection_is_the_intersection_over_rows(family, rng):
    X = rng.random((50, 6))
    looks = [clone(family).fit(X[:n]) for n in range(1, 51)]
    ends = np.array([look.interval(0.1) for look in looks])
    running = RunningIntersection(family).fit(X)
    np.testing.assert_allclose(running.interval(0.1), [ends[:, 0].max(0), ends[:, 1].min(0)])
    np.testing.assert_allclose(
        running.pvalue(0.4), np.min([look.pvalue(0.4) for look in looks], axis=0)
    )


def test_running_intersection_passes_over_premature_looks():
    family = NormalMixture(horizon=100)
    early, late = Moments(2, 5.0, 1e-9), Moments(100, 0.0, 1.0)
    running = RunningIntersection(family).partial_fit(early).partial_fit(late)
    assert_same_intervals(running, family.fit(early + late))


def test_running_intersection_keeps_a_look_whose_input_was_read_another_way():
    family = NormalMixture(Difference(), horizon=1000)
    early = {"a": Moments(1000, 0.1, 0.09), "b": Moments(1000, 0.2, 0.16)}
    late = {"a": Counts(200, 2000), "b": Counts(300, 2000)}
    first = clone(family).partial_fit(early)
    running = RunningIntersection(family)
    for summary in (early, late):
        running = advance(running, Batch.of(summary, None, "look"))
    assert first.parameter_info_.description != running.parameter_info_.description
    np.testing.assert_allclose(running.interval(0.1).lower, first.interval(0.1).lower)


def test_running_intersection_is_no_eci(frame):
    with pytest.raises(TypeError, match="CalibratedEBY"):
        EBY(RunningIntersection(StudentMixture(horizon=10))).fit(frame)
    with pytest.raises(ValueError, match="Give it a horizon"):
        RunningIntersection(StudentMixture()).fit(frame)


@pytest.mark.parametrize("family", [NormalMixture, StudentMixture])
@pytest.mark.filterwarnings("ignore:The 0/1 values")
def test_running_intersection_passes_over_looks_with_few_events(family):
    """One event in the first 300 rows would rule out the true rate, 2%, for good."""
    X = np.concatenate([np.arange(300) == 0, np.arange(5700) % 50 == 0])[:, None]
    assert family(horizon=300).partial_fit(X[:300]).interval(0.01).upper < 0.02
    lower, upper = RunningIntersection(family(horizon=300), every=300).fit(X).interval(0.01)
    assert lower < 0.02 < upper
