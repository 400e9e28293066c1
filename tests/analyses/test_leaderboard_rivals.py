"""The lucky winner, scores at their bounds, and the order and the words of a report."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ebyframe import CalibratedEBY, Counts, Estimates, Leaderboard, Winners
from ebyframe.classical import RobustCI
from ebyframe.estimands import Paired
from ebyframe.exceptions import ApproximationWarning

OWN = {"candidate": "model", "value": "score"}


def melted(wide, *kept):
    return wide.reset_index().melt(["index", *kept], var_name="model", value_name="score")


def boards(wide, n_best=1):
    """The same scores in every form that has rows."""
    in_pairs = wide.assign(pair=wide.index // 2)
    own = melted(in_pairs, "pair").drop(columns="index")
    yield Leaderboard(n_best).fit(wide)
    yield Leaderboard(n_best, clusters="pair").fit(in_pairs)
    yield Leaderboard(n_best, **OWN, item="index").fit(melted(wide))
    yield Leaderboard(n_best, **OWN, item="pair").fit(own)
    yield Leaderboard(n_best, **OWN).fit(own.drop(columns="pair"))
    yield Leaderboard(n_best, **OWN, clusters="pair").fit(own.assign(pair=own.index // 2))


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")
def test_a_winner_that_has_not_failed_yet_is_not_shown_to_beat_a_steady_one(rng):
    wide = pd.DataFrame(rng.normal([0.9, 0.9, 0.86], 0.02, (40, 3)), columns=[*"abc"])
    wide.loc[[3, 14, 25], "b"] = 0
    # Both a and b fail one time in twenty, so their mean is 0.855.
    assert Winners(RobustCI(), n_selected=1).fit(wide).report().lower[0] > 0.855
    assert RobustCI(Paired("c")).fit(wide).interval(0.1 / 3, ["a"]).lower[0] > 0
    errors = Leaderboard(1, metric="neg_mean_absolute_error").fit(wide, np.ones(40))
    for board, shift in [*((board, 0) for board in boards(wide)), (errors, -1)]:
        assert board.report().lower[0] < 0.855 + shift
        assert board.ranks().loc["c", "rank_lower"] == 1
        assert board.compare("a", "c").lower[0] < -0.005


def test_a_hundred_candidates_and_one_more_give_the_same_comparison(rng):
    wide = pd.DataFrame(rng.random((200, 101)) < 0.5).astype(int)
    wide[0], wide[1] = 1, 0
    lowers = [Leaderboard().fit(wide.iloc[:, :k]).compare(0, 1).lower[0] for k in (100, 101)]
    assert lowers == pytest.approx([0.88, 0.88], abs=0.01)


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")
@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.DataQualityWarning")
@pytest.mark.parametrize("kind", ["one half", "one 2", "fractions", "percent"])
def test_a_perfect_winner_keeps_its_interval_whatever_its_rivals_hold(rng, kind):
    wide = pd.DataFrame({"best": 1.0, "worst": 0.0, "other": 1.0 * (rng.random(120) < 0.5)})
    top = 100 if kind == "percent" else 1
    wide *= top
    if kind == "fractions":
        wide["other"] = rng.random(120)
    elif kind != "percent":
        wide.loc[0, "other"] = 0.5 if kind == "one half" else 2
    for board in boards(wide):
        # Clopper and Pearson's end is 0.966 for 120 trials, and 0.934 for 60.
        assert 0.9 < board.report().lower[0] / top < 0.97
        # A difference not yet seen may be -1, or beside a 2, twice that.
        assert 0.75 < board.compare("best", "worst").lower[0] / top < 0.97
        assert board.ranks()["rank_lower"].tolist() == [1, 2, 3]


def test_one_half_leaves_the_others_their_exact_interval(rng):
    wide = pd.DataFrame({"a": 1.0, "b": 1.0 * (rng.random(30) < 0.5)})
    exact = Leaderboard(1).fit(wide).report()
    wide.loc[0, "b"] = 0.5
    assert Leaderboard(1).fit(wide).report().lower == pytest.approx(exact.lower, rel=1e-6)


def test_few_or_unequal_clusters_near_a_bound_are_warned_of(rng):
    def fit(sizes, chance):
        repo = np.repeat(np.arange(len(sizes)), sizes)
        wide = pd.DataFrame({name: rng.random(len(repo)) < chance for name in "ab"})
        return Leaderboard(1, clusters="repo").fit(wide.assign(repo=repo))

    fit([10] * 40, 0.96)
    fit([40] * 10, 0.7)
    with pytest.warns(ApproximationWarning, match="10 clusters, worth 10.0"):
        fit([40] * 10, 0.96)
    with pytest.warns(ApproximationWarning, match="40 clusters, worth 3.8"):
        board = fit([200] + [5] * 39, 0.96)
    assert "near its bound" in " ".join(str(board.report()).split())


@pytest.fixture
def schools(rng):
    stderr = np.geomspace(0.2, 2, 60)
    return Estimates(rng.normal(0, np.hypot(1, stderr)), stderr)


@pytest.mark.parametrize("sign", [1, -1])
def test_each_order_reports_its_own_best_at_the_level_of_any_preset_number(schools, sign):
    scores = {
        "estimate": sign * schools.estimate,
        "cautious": sign * schools.estimate - stats.norm.isf(0.05 / 60) * schools.stderr,
        "expected": sign * schools.forecast().to_numpy(),
    }
    for rank_by, score in scores.items():
        board = Leaderboard(5, rank_by=rank_by, higher_is_better=sign > 0).fit(schools)
        report = pickle.loads(pickle.dumps(board)).report()
        assert list(report.selected) == list(np.argsort(-score)[:5]) == [*board.ranks().index[:5]]
        assert type(board.inference_.reporter_) is CalibratedEBY
        half_width = stats.norm.isf(0.05 * 5 / 60) * schools.stderr[report.selected]
        np.testing.assert_allclose(report.upper - report.estimate, half_width)


def test_an_order_that_cannot_be_had_is_refused():
    with pytest.raises(ValueError, match="ten or more candidates"):
        Leaderboard(rank_by="expected").fit(Estimates([1, 2, 3], 1))
    with pytest.raises(ValueError, match="rank_by.*'expected'"):
        Leaderboard(rank_by="forecast").fit(Estimates([1, 2, 3], 1))


def test_printed_ends_that_are_out_of_order_are_explained():
    def text(estimates):
        return " ".join(str(Leaderboard().fit(Estimates(estimates, [0.1, 1])).report()).split())

    # The critical values are 1.96 for the order, and 1.64 for the ends.
    assert "not of the ends shown" in text([0, 1.6])
    assert "not of the ends shown" not in text([0, 1.0])


def test_only_the_user_or_the_metric_says_which_way_is_best(rng):
    wide = pd.DataFrame(rng.normal(size=(40, 4)))
    assert "The highest 2 of 4, by mean" in str(Leaderboard(2).fit(wide).report())
    told = Leaderboard(2, higher_is_better=False).fit(wide)
    assert "The best 2 of 4, by lowest mean" in str(told.report())
    assert "The best 2" in str(Leaderboard(2, metric="r2").fit(wide, wide.sum(axis=1)).report())


def test_a_stored_comparison_of_counts_keeps_its_adjusted_p_value():
    report = Leaderboard().fit(Counts([70, 40, 50], 100)).compare(0, 1)
    stored = pickle.loads(pickle.dumps(report)).to_frame(details=True)
    level = stored["adjusted_pvalue"].iloc[0] / 3
    # At that level the two exact intervals just touch.
    assert stats.beta.ppf(level / 2, 70, 31) == pytest.approx(stats.beta.isf(level / 2, 41, 60))
