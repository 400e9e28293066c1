"""Half of delta for the overall effects of the primary metrics."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ebyframe import Estimates
from ebyframe._analyses.experiment_parts import experiment_parts
from ebyframe.classical import StudentCI
from ebyframe.compose._segmented import against_the_rest
from ebyframe.estimands import Difference
from ebyframe.reporters._eby_variants import PrimaryEBY
from ebyframe.selection import ExcludesNull


def fitted(segments, primary):
    rng = np.random.default_rng(0)
    arm = rng.integers(3, size=3000)
    X = pd.DataFrame(rng.normal(size=(3000, 3)), columns=["a", "b", "c"])
    X["a"] += 0.3 * (arm == 1)
    for name in segments:
        X[name] = rng.choice(list("wxyz"), 3000)
    parts = experiment_parts(
        Difference(0), segments, nan_policy="raise", delta=0.1, primary=primary
    )
    return parts.fit(X, arm)


def first_two(names):
    return np.arange(len(names)) < 2


def test_each_family_has_the_levels_of_by_at_half_of_delta_and_they_share_the_size():
    reporter = pickle.loads(pickle.dumps(fitted(["s"], ["a"]))).reporter_
    others = sum(1 / k for k in range(1, 29))
    report = reporter.report([("all", 1, "a"), ("all", 1, "b"), ("s=w", 1, "a")])
    level = report.to_frame(details=True)["level"]
    assert level.tolist() == pytest.approx([0.05 / 1.5, *[0.05 * 3 / 28 / others] * 2])
    assert reporter.report([("all", 2, "a")]).alpha == pytest.approx(0.05 / 2 / 1.5)
    assert "primary effects (2 of 30)" in report.guarantee


def test_nothing_changes_where_every_effect_is_primary_nor_in_the_gaps():
    pairs = [
        (fitted([], ["a", "b", "c"]), fitted([], [])),
        (against_the_rest(fitted(["s"], ["a"])), against_the_rest(fitted(["s"], []))),
    ]
    for ours, plain in pairs:
        assert ours.report().guarantee == plain.report().guarantee
        assert ours.report().selected.tolist() == plain.report().selected.tolist()
        frames = [each.reporter_.report().to_frame(details=True) for each in (ours, plain)]
        for column in ("lower", "upper", "adjusted_pvalue"):
            np.testing.assert_allclose(frames[0][column], frames[1][column])


def test_an_adjusted_pvalue_is_the_least_delta_at_which_the_effect_is_found():
    table = Estimates(np.random.default_rng(1).normal(2.5, 1, 12), 1.0)
    reporter = PrimaryEBY(StudentCI(), first_two).fit(table)
    adjusted = reporter.report().to_frame(details=True)["adjusted_pvalue"].to_numpy()
    for delta in np.outer(np.unique(adjusted[adjusted < 0.99]), [0.999, 1.001]).ravel():
        found = ExcludesNull().select(PrimaryEBY(StudentCI(), first_two, delta=delta).fit(table))
        assert found.tolist() == (adjusted <= delta).tolist()


def test_the_worst_selection_misses_at_most_delta_but_not_with_all_of_it_for_each_family():
    pvalues = 2 * stats.norm.sf(np.abs(np.random.default_rng(2).normal(size=(20_000, 12))))

    def worst_rate(delta):
        reporter = PrimaryEBY(StudentCI(), first_two, delta=delta).fit(Estimates(np.zeros(12), 1.0))
        shares = []
        for size in range(1, 13):
            primary = reporter.report(range(size)).alpha[0]
            other = reporter.report(range(12 - size, 12)).alpha[-1]
            misses = (pvalues <= np.where(np.arange(12) < 2, primary, other)).sum(axis=1)
            shares.append(np.minimum(misses / size, 1))
        return np.max(shares, axis=0).mean()

    assert worst_rate(0.1) < 0.1 < worst_rate(0.2)


def test_a_primary_metric_must_be_a_metric():
    with pytest.raises(ValueError, match="primary names 'd'"):
        fitted(["s"], ["d"])
