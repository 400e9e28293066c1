import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.exceptions import NotFittedError
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import GridSearchCV
from statsmodels.stats.multitest import multipletests

from ebyframe import CalibratedEBY, Counts, Estimates, Leaderboard, Moments, Winners
from ebyframe.classical import RobustCI
from ebyframe.estimands import Difference, Paired, Score
from ebyframe.exceptions import GuaranteeWarning

LONG = {"candidate": "model", "item": "task", "value": "score"}


@pytest.fixture
def wide(rng):
    scores = rng.normal(np.linspace(0, 1.1, 12), size=(120, 12)) + rng.normal(size=(120, 1))
    return pd.DataFrame(scores, columns=[f"m{at:02}" for at in range(12)])


@pytest.fixture
def long(wide):
    rows = wide.rename_axis("task").reset_index().melt("task", var_name="model", value_name="score")
    return rows.assign(suite=rows["task"] // 4).sample(frac=1, random_state=0)


def ends(report):
    return report.to_frame()[["estimate", "lower", "upper"]]


def test_an_even_design_is_winners_on_the_robust_interval(wide):
    board, best = Leaderboard(3).fit(wide), wide.mean().nlargest(3).index
    parts = Winners(RobustCI(), n_selected=3).fit(wide).report(best).sort()
    pd.testing.assert_frame_equal(ends(board.report()), ends(parts))
    lowest = Leaderboard(3, higher_is_better=False).fit(-wide)
    np.testing.assert_allclose(lowest.report().upper, -board.report().lower)
    pd.testing.assert_frame_equal(lowest.ranks(), board.ranks())


@pytest.mark.parametrize("clusters", [None, "suite"])
def test_long_is_wide_and_repeats_are_not_more_evidence(wide, long, clusters):
    X = wide.assign(suite=np.arange(120) // 4) if clusters else wide
    expected = Leaderboard(3, clusters=clusters).fit(X)
    for rows in (long, pd.concat([long, long, long[:50]])):
        board = Leaderboard(3, **LONG, clusters=clusters).fit(rows)
        np.testing.assert_allclose(board.report().to_frame(), expected.report().to_frame())
        np.testing.assert_array_equal(board.ranks(), expected.ranks())


def test_ranks_are_holms_on_every_ordered_pair(wide):
    pairs = [(a, b) for a in wide for b in wide if a != b]
    tests = {b: RobustCI(Paired(b), side="lower").fit(wide) for b in wide}
    p = np.array([np.exp(tests[b].log_pvalue(0, [a]))[0] for a, b in pairs])
    claims = pd.DataFrame(np.array(pairs)[multipletests(p, 0.1, "holm")[0]], columns=["a", "b"])
    ranks = Leaderboard().fit(wide).ranks()
    assert list(ranks.index) == list(wide.mean().sort_values(ascending=False).index)
    for name, (lower, upper, could_be_best) in ranks.iterrows():
        assert (lower, upper) == (1 + sum(claims["b"] == name), 12 - sum(claims["a"] == name))
        assert could_be_best == (p[[b == name for _, b in pairs]].min() > 0.1 / 11)


def test_tied_candidates_keep_every_rank_where_unadjusted_tests_part_them(rng):
    errors = []
    for _ in range(60):
        X = rng.normal(size=(50, 8)) + rng.normal(size=(50, 1))
        naive = stats.ttest_rel(X[:, :, None], X[:, None, :] + 1e-9 * X[::-1, None, :]).pvalue
        errors.append(
            [(Leaderboard().fit(X).ranks()["rank_lower"] > 1).any(), (naive < 0.05).any()]
        )
    ours, naive = np.mean(errors, axis=0)
    assert ours <= 0.1 + 2 * np.sqrt(0.09 / 60) < naive


def test_compare_takes_either_order_and_pays_for_every_pair(wide):
    board = Leaderboard().fit(wide)
    ahead, behind = board.compare("m09", "m02"), board.compare("m02", "m09")
    expected = RobustCI(Paired("m02")).fit(wide).interval(0.1 / 66, ["m09"])
    np.testing.assert_allclose([ahead.lower, ahead.upper], expected)
    np.testing.assert_allclose([behind.upper, behind.lower], -np.array(expected))
    with pytest.raises(ValueError, match="Did you mean 'm09'"):
        board.compare("M09", "m02")


def test_summaries_use_the_overlap_of_bonferronis_intervals():
    board = Leaderboard(1, delta=0.3).fit(Estimates([0.0, 3.0, 3.5], 1.0, names=[*"abc"]))
    assert board.ranks().to_numpy().tolist() == [[1, 2, True], [1, 3, True], [2, 3, False]]
    gap, reach = board.compare("a", "c"), 2 * stats.norm.isf(0.05)
    np.testing.assert_allclose([gap.lower[0], gap.upper[0]], [-3.5 - reach, -3.5 + reach])
    assert pickle.loads(pickle.dumps(gap)).lower == gap.lower


@pytest.mark.parametrize("form", ["rows", "counts", "clusters"])
def test_a_hospital_with_two_patients_is_not_the_worst(form):
    deaths, sizes = np.array([2, 60, *[20] * 18]), np.array([2, *[400] * 19])
    names = ["tiny", "bad", *(f"h{at}" for at in range(18))]
    died = np.hstack([np.arange(n) < k for k, n in zip(deaths, sizes, strict=True)])
    rows = pd.DataFrame(
        {"hospital": np.repeat(names, sizes), "died": died, "ward": np.arange(len(died)) % 101}
    )
    if form == "counts":
        board = Leaderboard(1).fit(Counts(deaths, sizes, names))
    else:
        clusters = "ward" if form == "clusters" else None
        board = Leaderboard(1, candidate="hospital", value="died", clusters=clusters).fit(rows)
    assert list(board.report().names) == ["bad"] == list(board.ranks().index[:1])
    assert type(board.inference_.reporter_) is CalibratedEBY


def test_groups_of_their_own_rows_are_compared_by_welchs_interval(rng):
    rows = pd.DataFrame(
        {"school": np.repeat([*"abc"], [30, 60, 200]), "mark": rng.normal(size=290)}
    )
    board = Leaderboard(candidate="school", value="mark").fit(rows)
    expected = RobustCI(Difference("c")).fit(rows[["mark"]], rows["school"]).interval(0.1 / 3, [0])
    np.testing.assert_allclose(ends(board.compare("a", "c")).to_numpy()[0, 1:], np.ravel(expected))
    moments = Moments(
        *(rows.groupby("school")["mark"].agg(name) for name in ("count", "mean", "var"))
    )
    np.testing.assert_allclose(
        Leaderboard().fit(moments).report().sort().estimate, board.report().sort().estimate
    )


@pytest.mark.parametrize(
    ("metric", "theirs", "sign"), [("roc_auc", roc_auc_score, -1), ("log_loss", log_loss, 1)]
)
def test_predictions_in_a_dict_beside_a_shuffled_truth(rng, metric, theirs, sign):
    y = pd.Series(rng.integers(2, size=300), rng.permutation(900)[:300])
    models = {
        f"d{d}": stats.norm.cdf(rng.normal(size=300) + d * (y.to_numpy() - 0.5)) for d in (1, 3, 2)
    }
    board = Leaderboard(metric=metric).fit(models, y)
    expected = pd.Series({name: theirs(y, x) for name, x in models.items()}).sort_values(
        key=lambda x: sign * x
    )
    pd.testing.assert_series_equal(
        board.report().to_frame()["estimate"], expected, check_names=False
    )
    assert board.ranks()["could_be_best"].tolist() == [True, False, False]
    paired = RobustCI(Score(metric, baseline="d3")).fit(pd.DataFrame(models), y.to_numpy())
    np.testing.assert_allclose(
        ends(board.compare("d1", "d3")).to_numpy()[0, 1:], np.ravel(paired.interval(0.1 / 3, [0]))
    )


def test_the_forecast_needs_ten_candidates_and_shrinks_a_lucky_winner(rng):
    X = rng.normal(size=(50, 40)) + 5 * rng.normal(size=(50, 1))
    best = Leaderboard(1).fit(X).report().to_frame().iloc[0]
    assert abs(best["expected"] - X.mean()) < 0.5 * (best["estimate"] - X.mean())
    assert "expected" not in Leaderboard(1).fit(X[:, :9]).report().to_frame()


def test_a_perfect_model_in_clusters_stays_in_range(rng):
    X = pd.DataFrame({"a": True, "b": rng.random(300) < 0.5, "repo": np.arange(300) // 5})
    report = Leaderboard(1, clusters="repo").fit(X).report()
    assert 0.9 < report.lower[0] < report.upper[0] == 1


@pytest.mark.parametrize(
    ("options", "spoil", "message"),
    [
        ({}, lambda rows: rows, "Column 'model' holds text.*candidate=, value="),
        ({"candidate": "model"}, lambda rows: rows, "needs both candidate="),
        (LONG | {"value": "scor"}, lambda rows: rows, "value='scor' is not a column.*'score'"),
        (
            LONG,
            lambda rows: rows[rows["task"] + (rows["model"] != "m03") > 0],
            "'m03' in column 'model' lack some of the 120 items in column 'task'",
        ),
        (
            LONG,
            lambda rows: rows.assign(score=rows["score"].where(rows["task"] > 0)),
            "'score', given as value, is missing .* in 12 of",
        ),
        (
            LONG | {"clusters": "suite"},
            lambda rows: rows.assign(suite=rows["model"]),
            "lies in several clusters of column 'suite'",
        ),
        (LONG | {"metric": "r2"}, lambda rows: rows, "leave out metric"),
        (LONG | {"n_best": 0}, lambda rows: rows, "n_best must be"),
        (
            {"candidate": "model", "value": "score"},
            lambda rows: rows.groupby("model").head(1),
            "Estimates",
        ),
        ({"metric": "r2"}, lambda rows: rows[["score"]], "Pass that as y"),
    ],
)
def test_a_wrong_first_guess_is_told_the_way_and_changes_nothing(long, options, spoil, message):
    board = Leaderboard(**LONG).fit(long)
    before = str(board.report())
    with pytest.raises(ValueError, match=message):
        board.set_params(**Leaderboard().get_params() | options).fit(spoil(long))
    assert str(board.report()) == before


def test_searches_and_models_are_told_what_to_pass():
    search = GridSearchCV(DummyClassifier(), {"strategy": ["prior"]}, cv=2).fit(
        np.eye(4), [0, 1] * 2
    )
    for X in (
        search,
        search.cv_results_,
        pd.DataFrame(search.cv_results_),
        {"a": DummyClassifier()},
    ):
        with pytest.raises(TypeError, match="predictions on held-out rows"):
            Leaderboard().fit(X)


def test_a_forgotten_item_or_metric_is_warned_of(wide, long):
    with pytest.warns(GuaranteeWarning, match="pass item='task'"):
        Leaderboard(candidate="model", value="score").fit(long)
    with pytest.warns(GuaranteeWarning, match="name a metric"):
        Leaderboard().fit(wide, np.arange(120) % 2)


def test_conventions(wide, pyplot):
    board = Leaderboard(2)
    for method in (board.report, board.ranks, lambda: board.compare(0, 1)):
        with pytest.raises(NotFittedError):
            method()
    ranks = clone(board).fit(wide).ranks()
    assert list(board.fit(wide).feature_names_in_) == list(wide)
    wide.iloc[:, :] = 0.0
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(board)).ranks(), ranks)
    assert len(board.plot_ranks().get_yticklabels()) == 12


def test_swe_bench(swe_bench):
    ranks = Leaderboard().fit(swe_bench.drop(columns="repository")).ranks()
    assert ranks.iloc[:5, :2].to_numpy().tolist() == [[1, 3], [1, 3], [1, 8], [3, 8], [3, 11]]
    assert ranks["could_be_best"].sum() == 3
    best = Leaderboard(5, clusters="repository").fit(swe_bench).report()
    np.testing.assert_allclose(
        best.estimate, swe_bench.drop(columns="repository").mean().nlargest(5)
    )


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.NoEvidenceWarning")
def test_always_right_beats_always_wrong_whatever_their_names():
    rows = pd.DataFrame({"model": [True, False] * 50, "task": np.arange(100) // 2})
    board = Leaderboard(**LONG).fit(rows.assign(score=rows["model"]))
    assert board.ranks()["could_be_best"].to_dict() == {True: True, False: False}
    assert board.compare(True, False).lower[0] > 0.8
