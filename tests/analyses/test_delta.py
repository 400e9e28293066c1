"""Every answer of the three estimators is at the delta that was asked for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ebyframe import Estimates, Experiment, Leaderboard, Subgroups
from ebyframe.classical import RobustCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference, Mean

DELTAS = [0.01, 0.3]


def bell(n):
    """A sample with mean 0, variance 1 and no skew."""
    return stats.zscore(stats.norm.ppf((np.arange(n) + 0.5) / n), ddof=1)


def by_level(delta, n_selected, n_candidates):
    """Benjamini and Yekutieli's level under any dependence."""
    harmonic = np.sum(1 / np.arange(1, n_candidates + 1))
    return delta * n_selected / (n_candidates * harmonic)


def assert_at_level(report, fitted, alpha):
    lower, upper = fitted.interval(alpha)
    np.testing.assert_allclose(report.lower, lower[report.selected])
    np.testing.assert_allclose(report.upper, upper[report.selected])


@pytest.fixture
def trial():
    """The effects at the sites a, b and c are 2, -2 and 0."""
    sites = np.repeat([*"abc"], 400)
    arms = np.tile(np.repeat([0, 1], 200), 3)
    effects = np.repeat([2, -2, 0], 400)
    return pd.DataFrame({"site": sites, "arm": arms, "x": np.tile(bell(200), 6) + arms * effects})


@pytest.mark.parametrize("delta", DELTAS)
def test_the_near_end_of_a_lone_effect_is_welchs(trial, delta):
    rows = trial[trial["site"] == "a"]
    test = Experiment("arm", "x", control=0, measure="difference", delta=delta).fit(rows)
    welch = stats.ttest_ind(bell(200) + 2, bell(200), equal_var=False)
    assert test.report().lower == pytest.approx([welch.confidence_interval(1 - delta).low])


@pytest.mark.parametrize("delta", DELTAS)
def test_effects_in_segments_and_their_gaps(trial, delta):
    test = Experiment("arm", "x", control=0, segments="site", measure="difference", delta=delta)
    test.fit(trial)

    q = stats.t.isf(by_level(delta, 2, 4) / 2, 398)
    near_end = 2 - q * np.sqrt(2 / 200)
    effects = test.report()
    assert len(effects) == 2
    assert effects.lower.max() == pytest.approx(near_end)
    assert effects.upper.min() == pytest.approx(-near_end)

    gaps = Segmented(RobustCI(Difference(0), randomized=True), "site", against="rest")
    gaps.fit(trial[["site", "x"]], trial["arm"])
    assert len(test.heterogeneity()) == 2
    assert_at_level(test.heterogeneity(), gaps, by_level(delta, 2, 3))


@pytest.mark.parametrize("delta", DELTAS)
def test_subgroups(trial, delta):
    audit = Subgroups("site", "x", delta=delta).fit(trial)
    gaps = Segmented(RobustCI(Mean()), "site", against="rest").fit(trial[["site", "x"]])
    assert len(audit.report()) == 2
    assert_at_level(audit.report(), gaps, by_level(delta, 2, 3))
    assert_at_level(audit.report("all"), gaps, by_level(delta, 3, 3))


def ranks_of(results, delta):
    ranks = Leaderboard(delta=delta).fit(results).ranks()
    return ranks[["rank_lower", "rank_upper", "could_be_best"]].to_numpy(int).tolist()


PARTED = [[1, 1, True], [2, 2, False]]
NOT_PARTED = [[1, 2, True], [1, 2, True]]


@pytest.mark.parametrize("delta", DELTAS)
@pytest.mark.parametrize(("factor", "expected"), [(1.02, PARTED), (0.98, NOT_PARTED)])
def test_ranks_of_summaries_part_where_bonferronis_intervals_do(delta, factor, expected):
    half_width = stats.norm.isf(delta / 2 / 2)
    assert ranks_of(Estimates([2 * half_width * factor, 0.0], [1.0, 1.0]), delta) == expected


@pytest.mark.parametrize("delta", DELTAS)
@pytest.mark.parametrize(("factor", "expected"), [(1.2, PARTED), (0.98, NOT_PARTED)])
def test_ranks_of_paired_scores_part_where_holms_test_does(rng, delta, factor, expected):
    # With this many items the padding moves the paired t test's threshold by under a fifth.
    n = 10_000
    lead = factor * stats.t.isf(delta / 2, n - 1) / np.sqrt(n)
    second = rng.normal(size=n)
    ranks = ranks_of({"first": second + lead + rng.permutation(bell(n)), "second": second}, delta)
    assert [row[:2] for row in ranks] == [row[:2] for row in expected]
