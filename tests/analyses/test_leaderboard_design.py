"""Tables whose shape is not the one that Leaderboard's arguments say."""

import io
import os

import numpy as np
import pandas as pd
import pytest

from ebyframe import Counts, Estimates, Leaderboard
from ebyframe.exceptions import DataQualityWarning, GuaranteeWarning

LONG = {"candidate": "model", "value": "score"}


def grid(**levels):
    return pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)


@pytest.fixture
def wide(rng):
    return pd.DataFrame(rng.random((200, 3)) < [0.5, 0.6, 0.75], columns=[*"ABC"]).astype(int)


def test_ids_that_restart_in_each_subtask(rng):
    sizes = [1500, *[100] * 20]
    questions = pd.DataFrame({"task": np.repeat(np.arange(21), sizes)})
    questions["doc_id"] = questions.groupby("task").cumcount()
    table = questions.merge(pd.DataFrame({"model": ["A", "B"]}), how="cross")
    is_good = (table["model"] == "A") == (table["task"] > 0)
    table["score"] = rng.random(len(table)) < np.where(is_good, 0.8, 0.45)
    for item in ("doc_id", None):
        with pytest.warns(GuaranteeWarning, match=r"pass item=\['task', 'doc_id'\]"):
            Leaderboard(item=item, **LONG).fit(table)
    report = Leaderboard(item=["task", "doc_id"], **LONG).fit(table).report()
    means = table.groupby("model")["score"].mean()
    assert list(report.names) == ["A", "B"]
    np.testing.assert_allclose(report.estimate, means)
    in_tasks = Leaderboard(item=["task", "doc_id"], clusters="task", **LONG).fit(table).report()
    assert "3,500 items, in 21 clusters by 'task'" in str(in_tasks)


def test_two_scoring_rules_are_not_repeats_and_two_trials_are(rng):
    table = grid(model=["A", "B"], question=range(500), rule=["strict", "loose"])
    table["score"] = rng.random(2000) < 0.5
    board = Leaderboard(item="question", **LONG)
    assert "500 items (2 repeats of each, averaged)" in str(board.fit(table).report())
    chance = np.where(table["model"] == "B", 0.51, np.where(table["rule"] == "loose", 0.72, 0.32))
    with pytest.warns(GuaranteeWarning, match="column 'rule'.*keep the rows of one"):
        board.fit(table.assign(score=rng.random(2000) < chance))


@pytest.mark.parametrize("n_lost", [0, 1, 200])
def test_shared_items_are_seen_though_rows_are_lost(rng, n_lost):
    table = grid(model=[*"ABCD"], task=range(40), trial=range(10))
    table["score"] = rng.random(1600) < rng.random(40)[table["task"]]
    with pytest.warns(GuaranteeWarning, match="pass item='task'"):
        Leaderboard(**LONG).fit(table.sample(1600 - n_lost, random_state=0))


def test_shared_items_are_seen_in_a_large_table(rng):
    table = grid(model=[*"ABC"], task=range(9000)).assign(day=rng.integers(30, size=27_000))
    table["score"] = rng.random(27_000) < 0.5
    with pytest.warns(GuaranteeWarning, match="pass item='task'"):
        Leaderboard(**LONG).fit(table.iloc[1:])


def test_seeds_are_clusters_and_their_episodes_no_items(rng):
    table = grid(model=[*"ABC"], seed=range(5), episode=range(150))
    table["score"] = rng.normal(size=15).repeat(150) + rng.normal(size=len(table))
    with pytest.warns(GuaranteeWarning, match="Pass clusters='seed'") as seen:
        Leaderboard(**LONG).fit(table)
    assert "item=" not in str(seen[0].message)
    with pytest.warns(GuaranteeWarning, match="column 'seed'.*clusters='seed'"):
        Leaderboard(item="episode", **LONG).fit(table)
    for item in (None, ["seed", "episode"]):
        board = Leaderboard(item=item, clusters="seed", **LONG).fit(table)
        assert board.ranks()["could_be_best"].all()


@pytest.mark.parametrize("name", ["Unnamed: 0", "question_id", "taskId", "index"])
def test_a_column_of_ids_is_no_candidate(wide, name):
    table = wide.assign(**{name: np.arange(200) * 7})
    with pytest.raises(ValueError, match=f"Column {name!r} looks like.*item={name!r}"):
        Leaderboard().fit(table)
    assert list(Leaderboard(item=name).fit(table).report().names) == [*"CBA"]


def test_unnamed_ids_and_other_scales_are_warned_of(wide, rng):
    with pytest.warns(DataQualityWarning, match="'question' looks like the rows' ids"):
        Leaderboard().fit(wide.assign(question=rng.permutation(200)))
    with pytest.warns(DataQualityWarning, match=r"'cost' mostly lie outside \[0, 1\]"):
        Leaderboard().fit(wide.assign(cost=rng.normal(9, 1, 200)))
    assert len(Leaderboard().fit(wide.rename(columns={"A": "id", "B": "hybrid"})).report()) == 3


def test_totals_are_refused(wide):
    for row in (wide.sum(), wide.mean()):
        with pytest.raises(ValueError, match="Row 200 is the .* row of totals"):
            Leaderboard().fit(pd.concat([wide, row.to_frame(200).T]))
    with pytest.raises(ValueError, match="'All' is the mean of the others"):
        Leaderboard().fit(wide.assign(All=wide.mean(axis=1)))
    with pytest.raises(ValueError, match="'Total' has as much data"):
        Leaderboard().fit(Counts([3, 9, 12], [20, 30, 50], ["a", "b", "Total"]))


@pytest.mark.parametrize("rows", ["0,5;0,6;0,7\n0,4;0,2;0,9\n", "1;0;1\n0;0;1\n"])
def test_semicolons_are_named(rows):
    with pytest.raises(ValueError, match="'A;B;C'.*sep=';'.*decimal=','"):
        Leaderboard().fit(pd.read_csv(io.StringIO("A;B;C\n" + rows * 20)))


def test_series_in_different_orders_are_not_paired_with_an_array(rng):
    truth = pd.Series(rng.integers(2, size=300), index=rng.permutation(300) + 1000)
    predictions = {"a": truth, "b": truth.sort_index()}
    board = Leaderboard(metric="accuracy")
    with pytest.raises(ValueError, match="'b' and 'a' carry different row labels.*to_numpy"):
        board.fit(predictions, truth.to_numpy())
    assert board.fit(predictions, truth).report().estimate.tolist() == [1, 1]


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.NoEvidenceWarning")
def test_a_perfect_score_with_no_error_does_not_go_last():
    with pytest.raises(ValueError, match="standard error of 'perfect' is 0.*Counts"):
        Leaderboard(1).fit(Estimates([0.7, 0.6, 1], [0.04, 0.05, 0], names=["a", "b", "perfect"]))
    board = Leaderboard(1).fit(Estimates([0.7, 0.6, 0], [0.04, 0.05, 0], names=[*"abc"]))
    assert list(board.report().names) == ["a"]


def test_other_columns_do_no_harm(wide):
    table = wide.melt(var_name="model", value_name="score", ignore_index=False)
    table = table.rename_axis("task").reset_index()
    table["fit_time"] = 0.5
    table["details"] = [None, *[{"a": 1}] * 599]
    expected = Leaderboard().fit(wide).report().estimate
    np.testing.assert_allclose(
        Leaderboard(item="task", **LONG).fit(table).report().estimate, expected
    )
    np.testing.assert_allclose(
        Leaderboard(**LONG).fit(table.drop(columns="task")).report().estimate, expected
    )
    pivoted = table.pivot_table(index="task", columns="model", values=["score"]).reset_index()
    np.testing.assert_allclose(Leaderboard(item="task").fit(pivoted).report().estimate, expected)
    words = wide.replace({0: "No", 1: "yes"})
    np.testing.assert_allclose(Leaderboard().fit(words).report().estimate, expected)


def test_the_real_leaderboard_raises_no_alarm(swe_bench):
    long = pd.read_csv(f"{os.environ['EBYFRAME_DATA']}/swe_bench_verified.csv")
    board = Leaderboard(3, candidate="model", item="instance_id", value="resolved").fit(long)
    assert "Read 25 candidates on the same 500 items" in str(board.report())
    wide = Leaderboard(3).fit(swe_bench.drop(columns="repository")).report()
    np.testing.assert_array_equal(wide.lower, board.report().lower)


@pytest.mark.parametrize("footer", [["sum", "mean"], ["mean", "std"], ["sum", "min", "max"]])
def test_several_rows_of_summaries_with_no_labels(wide, footer):
    with pytest.raises(ValueError, match=f"Row 200 is the {footer[0]}"):
        Leaderboard().fit(pd.concat([wide, wide.agg(footer)], ignore_index=True))


def test_an_average_in_percent_is_known_by_its_label_and_a_task_of_that_name_passes(wide):
    table = pd.concat([wide, (100 * wide.mean()).to_frame("Average").T])
    long = table.rename_axis("task").reset_index().melt("task", None, "model", "score")
    for X, arguments in [(table, {}), (long, {"item": "task", **LONG})]:
        with pytest.warns() as caught:
            Leaderboard(**arguments).fit(X)
        assert any("item 'Average'" in str(each.message) for each in caught)
    assert "Caution" not in str(Leaderboard().fit(wide.rename(index={199: "average"})).report())


def test_shuffled_ids_of_any_name_among_measurements(rng):
    scores = pd.DataFrame(rng.normal(60, 10, (50, 2)), columns=["A", "B"])
    with pytest.warns(DataQualityWarning, match="Pass item='problem'"):
        Leaderboard().fit(scores.assign(problem=rng.permutation(5000)[:50]))


def test_the_truth_left_among_the_models_is_named_and_a_perfect_model_is_not(wide):
    board = Leaderboard(metric="accuracy")
    for X, y in [(wide, wide["C"]), (wide.rename(columns={"C": "y_true"}), wide["C"].to_numpy())]:
        with pytest.warns(DataQualityWarning, match=f"'{X.columns[-1]}' is the same as y"):
            board.fit(X, y)
    assert board.fit(wide, wide["C"].to_numpy()).report().names[0] == "C"


def test_an_item_in_the_index_is_pointed_to(wide):
    with pytest.raises(ValueError, match=r"X.reset_index\(\)"):
        Leaderboard(item="task").fit(wide.rename_axis("task"))
