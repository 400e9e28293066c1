"""A segment of an experiment learns the arms' variances from the other segments."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ebyframe import Experiment
from ebyframe.classical import RobustCI
from ebyframe.compose import Segmented
from ebyframe.estimands import ArmPairs, Difference, Lift
from ebyframe.families import PlannedMixture, RobustMixture

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")
N = 250
# The level that CalibratedEBY gives a lone finding among six segments.
LEVEL = 0.1 / 6 / np.sum(1 / np.arange(1, 7))


def purchases(large=(0, 3, 2, 3, 2, 5), small=15, n=N):
    """In each segment, `small` rows of arm 0 pay 10, and `large[segment]` of arm 1 pay 72."""
    place = np.arange(n)
    spend = [[10.0 * (place < small), 72.0 * (place < count)] for count in large]
    row = np.arange(2 * n * len(large))
    X = pd.DataFrame({"spend": np.ravel(spend), "segment": row // (2 * n)})
    return X, row // n % 2


def first_segment(method, X, y):
    """The fit to all the segments, and that to the first alone."""
    is_first = X["segment"] == 0
    together = Segmented(method, "segment").fit(X, y)
    return together, method.fit(X[is_first].drop(columns="segment"), y[is_first])


def test_the_end_is_that_of_the_formula():
    X, y = purchases()
    arms = [X[y == arm].groupby("segment")["spend"] for arm in (1, 0)]
    pooled = np.array([arm.var().mean() for arm in arms])
    third = np.array([arm.apply(stats.moment, 3).mean() for arm in arms])
    precision = 1 / (2 + third**2 / pooled**3)
    # The control has its pooled variance, and the treated arm has none.
    scale = precision[1] / precision.sum()
    control = X["spend"][:N]
    control_skewness = stats.moment(control, 3) / control.var() ** 1.5
    factor = 1 + 3 * (2 + control_skewness**2) / N
    variance = (pooled[1] + factor * (scale * pooled.sum() - pooled[1])) / N
    expected = -0.6 + stats.t.isf(0.005, N - 1) * np.sqrt(variance)

    together, alone = first_segment(RobustCI(Difference(), randomized=True), X, y)
    lower, upper = together.interval(0.01)
    assert upper[0] == pytest.approx(expected)
    assert lower[0] == pytest.approx(alone.interval(0.01)[0][0])


@pytest.mark.parametrize("kind", [Difference, Lift])
@pytest.mark.parametrize("control", [0, 1])
@pytest.mark.parametrize(
    "design",
    [
        {},
        {"covariates": "before"},
        {"weights": "weight"},
        {"clusters": "user"},
        {"clusters": "site"},
        {"strata": "week"},
    ],
    ids=str,
)
def test_a_segment_with_no_large_purchase_is_no_finding(rng, kind, control, design):
    X, y = purchases(large=(0, 3, 5), small=20)
    row = np.arange(len(X))
    side = {
        "before": rng.normal(size=len(X)),
        "weight": rng.uniform(0.8, 1.2, len(X)),
        "user": row // N * N + row % (N // 2),
        "site": rng.integers(100, size=len(X)),
        "week": row % 2,
    }
    X = X.assign(**{name: side[name] for name in design.values()})
    together, alone = first_segment(RobustCI(kind(control, **design), randomized=True), X, y)
    assert alone.pvalue(0)[0] < 0.001
    assert together.pvalue(0)[0] > 0.05


@pytest.mark.parametrize("family", [RobustMixture, PlannedMixture])
def test_the_mixtures_learn_too_in_batches_and_from_a_pickle(rng, family):
    X, y = purchases(small=25)
    method = partial(family, Difference(), horizon=2 * N, randomized=True)
    together, alone = first_segment(method(), X, y)
    assert alone.evalue(0)[0] > 1000
    assert together.evalue(0)[0] < 10

    first, second = np.split(rng.permutation(len(X)), 2)
    running = Segmented(method(), "segment").partial_fit(X.iloc[first], y[first])
    running = pickle.loads(pickle.dumps(running)).partial_fit(X.iloc[second], y[second])
    np.testing.assert_allclose(running.evalue(0), together.evalue(0), rtol=1e-6)


@pytest.mark.parametrize("kind", [Difference, Lift])
@pytest.mark.parametrize("side", ["both", "lower", "upper"])
def test_it_only_widens_and_its_pvalues_invert_its_ends(rng, kind, side):
    X, y = purchases(small=20)
    segment = X.pop("segment")
    # In this column it is the control that has the large purchases.
    X["swapped"] = purchases(small=100)[0]["spend"].to_numpy().reshape(6, 2, N)[:, ::-1].ravel()
    X["skewed"] = rng.lognormal(sigma=1 + y)
    method = RobustCI(kind(), randomized=True, side=side)
    together = Segmented(method, "segment").fit(X.assign(segment=segment), y)
    ends = np.array(together.interval(0.01))
    alone = np.hstack(
        [method.fit(X[segment == at], y[segment == at]).interval(0.01) for at in range(6)]
    )
    assert (ends[0] <= alone[0] + 1e-12).all()
    assert (ends[1] >= alone[1] - 1e-12).all()
    is_moved = ~np.isclose(ends, alone) & np.isfinite(ends) & (ends != 0) & (ends != -1)
    assert is_moved.any()
    for end, moved in zip(ends, is_moved, strict=True):
        pvalues = together.pvalue(np.where(moved, end, 0))
        np.testing.assert_allclose(pvalues[moved], 0.01, rtol=1e-5)


@pytest.mark.parametrize("estimand", [Difference(), ArmPairs()], ids=repr)
def test_each_arm_and_metric_learns_from_its_own_kind(rng, estimand):
    X, y = purchases()
    third_arm = X[y == 0]
    rows = pd.concat([X, third_arm], ignore_index=True)
    rows.insert(0, "noise", rng.normal(size=len(rows)))
    arms = np.append(y, np.full(len(third_arm), 2))
    method = Segmented(RobustCI(estimand, randomized=True), "segment")
    pvalues = method.fit(rows, arms).pvalue(0).reshape(6, -1, 2)
    np.testing.assert_allclose(pvalues[:, 0, 1], method.fit(X, y).pvalue(0))


def test_a_huge_segment_neither_blows_up_the_others_nor_hides_what_they_show(rng):
    method = RobustCI(Difference(), randomized=True)
    X, y = purchases()
    X.loc[X["segment"] == 0, "spend"] *= 1e6
    assert first_segment(method, X, y)[0].pvalue(0)[0] > LEVEL

    # Only the huge segment has purchases. It may widen the others, but not by its own scale.
    X["spend"] = np.where(X["segment"] == 5, 1e6 * X["spend"], rng.normal(size=len(X)))
    together, alone = first_segment(method, X, y)
    width = np.ptp(together.interval(0.01), axis=0)[0]
    assert width < 2 * np.ptp(alone.interval(0.01))


def test_a_segment_too_large_to_have_missed_them_by_chance_is_still_found():
    X, y = purchases(large=(0, 100, 100, 100), small=600, n=10_000)
    together, _ = first_segment(RobustCI(Difference(), randomized=True), X, y)
    assert together.pvalue(0)[0] < 1e-10


def test_a_gap_learns_where_the_rest_has_no_values_of_its_size_to_lend():
    X, y = purchases()
    X.loc[X["segment"] == 0, "spend"] *= 1000
    gaps = partial(Segmented, by="segment", against="rest")
    assert gaps(RobustCI(Difference())).fit(X, y).pvalue(120)[0] < 0.001
    assert gaps(RobustCI(Difference(), randomized=True)).fit(X, y).pvalue(120)[0] > LEVEL


@pytest.mark.parametrize("options", [{}, {"measure": "difference"}, {"horizon": 3000}], ids=str)
def test_experiment_reports_no_harm(options):
    X, y = purchases(small=20)
    rows = X.assign(arm=y).sample(frac=1, random_state=0)
    test = Experiment("arm", "spend", control=0, segments="segment", **options).fit(rows)
    assert len(test.report()) == 0
