"""A table that an export has spoiled gives the clean result or a message, never another result."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone

from ebyframe import Experiment, Leaderboard, Subgroups
from ebyframe._analyses.checks import check_for_totals
from ebyframe.exceptions import DataQualityWarning, EbyframeWarning

LONG = {"candidate": "model", "value": "score"}


def units(rng):
    n_rows = rng.integers(300, 900)
    table = pd.DataFrame({"group": rng.choice(["a", "b"], n_rows)})
    table["region"] = rng.choice(["east", "north", "west"], n_rows)
    table["bought"] = rng.binomial(1, 0.4, n_rows)
    table["minutes"] = rng.gamma(9, 1, n_rows)
    table["said"] = table["bought"] ^ (rng.random(n_rows) < 0.2)
    return table


def wide(rng):
    return pd.DataFrame(rng.beta(5, [2, 3, 4], (rng.integers(40, 200), 3)), columns=[*"abc"])


def long(rng):
    table = wide(rng).melt(var_name="model", value_name="score", ignore_index=False)
    return table.rename_axis("task").reset_index()


def own_rows(rng):
    return units(rng).rename(columns={"region": "model", "minutes": "score"})


JOBS = {
    "experiment": (
        Experiment("group", ["bought", "minutes"], control="a", segments="region"),
        units,
    ),
    "values": (Subgroups(["group", "region"], ["bought", "minutes"]), units),
    "predictions": (Subgroups("region", prediction="said", metrics="recall"), units),
    "wide": (Leaderboard(), wide),
    "long": (Leaderboard(item="task", **LONG), long),
    "own rows": (Leaderboard(**LONG), own_rows),
}


def with_totals(table, rng):
    row = table.sum(numeric_only=True).reindex(table.columns).astype(object).fillna("Total")
    return pd.concat([table, row.to_frame().T.infer_objects()], ignore_index=True)


def shuffled(table, rng):
    return table.sample(frac=1, random_state=rng)


SPOILS = {
    "index left in": lambda table, rng: table.reset_index(),
    "saved with its index": lambda table, rng: table.reset_index(names="Unnamed: 0"),
    "id left in": lambda table, rng: table.assign(row_id=rng.permutation(len(table)) + 1000),
    "totals row": with_totals,
    "totals row, shuffled": lambda table, rng: shuffled(with_totals(table, rng), rng),
    "shuffled": shuffled,
    "one row repeated": lambda table, rng: pd.concat([table, table.iloc[[5]]], ignore_index=True),
    "a third repeated": lambda table, rng: pd.concat([table, table[::3]], ignore_index=True),
    "doubled": lambda table, rng: pd.concat([table, table]),
    "categoricals": lambda table, rng: table.astype(
        dict.fromkeys(table.select_dtypes(exclude="number"), "category")
    ),
    "polars": lambda table, rng: pl.DataFrame({name: table[name].tolist() for name in table}),
    "arrow": lambda table, rng: pa.Table.from_pandas(table),
    "dask": lambda table, rng: dd.from_pandas(table, npartitions=2),
}


def outcome(estimator, table):
    """The report's numbers by label, or None where there was a message."""
    estimator = clone(estimator)
    y = "bought" if getattr(estimator, "prediction", None) else None
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", EbyframeWarning)
        try:
            estimator.fit(table, y)
        except (ValueError, TypeError) as error:
            assert re.search(r"\b(Pass|pass|Drop|Keep|Give)\b", str(error)), error
            return None
    if any(issubclass(warning.category, EbyframeWarning) for warning in seen):
        return None
    report = estimator.report() if isinstance(estimator, Leaderboard) else estimator.report("all")
    return dict(zip(report.names, np.c_[report.estimate, report.lower, report.upper], strict=True))


def is_same(first, second):
    return first.keys() == second.keys() and all(np.allclose(first[k], second[k]) for k in first)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in range(1, 5))]
)
@pytest.mark.parametrize("job", JOBS)
def test_no_spoiled_table_gives_another_result_in_silence(job, seed):
    rng = np.random.default_rng(seed)
    estimator, make = JOBS[job]
    table = make(rng)
    clean = outcome(estimator, table)
    assert clean is not None
    for name, spoil in SPOILS.items():
        spoiled = outcome(estimator, spoil(table, rng))
        assert spoiled is None or is_same(spoiled, clean), name
        if name in ("shuffled", "categoricals", "polars", "arrow"):
            assert spoiled is not None, name


def test_a_lost_row_does_not_silence_a_message(rng):
    table = long(rng)
    for estimator in (Leaderboard(**LONG), Leaderboard(item="task", **LONG)):
        assert outcome(estimator, table.drop(index=rng.integers(len(table)))) is None


@pytest.mark.parametrize("names", [("z", "y"), ("a", "b"), ("old", "new")])
def test_renamed_arms_give_the_same_effect_or_a_message(rng, names):
    table = units(rng)
    clean = outcome(Experiment("group", "minutes", control="a"), table)
    renamed = table.assign(group=table["group"].map(dict(zip("ab", names, strict=True))))
    assert is_same(outcome(Experiment("group", "minutes", control=names[0]), renamed), clean)
    guessed = outcome(Experiment("group", "minutes"), renamed)
    assert guessed is None or is_same(guessed, clean)


def test_renamed_classes_give_the_same_scores_or_a_message(rng):
    truth = rng.integers(2, size=300)
    scores = {"m": truth + rng.normal(size=300)}
    expected = Leaderboard(metric="roc_auc").fit(scores, truth).report().estimate
    board = Leaderboard(metric="roc_auc")
    assert board.fit(scores, np.array(["a", "z"])[truth]).report().estimate == expected
    with pytest.raises(ValueError, match="pos_label"):
        board.fit(scores, np.array(["z", "a"])[truth])


PARTS = re.compile(r"pass it as y|\w+CI\b|Mixture|Betting|Difference\b|Mean\b|constructor|\bby=")


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.assign(minutes="long"),
        lambda table: table.assign(minutes=-table["minutes"]),
        lambda table: table.assign(minutes=table["minutes"] * (table["group"] == "b")),
        lambda table: table.assign(minutes=table["minutes"] - 9),
        lambda table: table.assign(minutes=table["minutes"].mask(table.index == 3)),
        lambda table: table.assign(minutes=1.0),
        lambda table: table.assign(minutes=np.exp(3 * table["minutes"])),
        lambda table: table.assign(region=table.index.astype(str)),
        lambda table: table.assign(region=table["region"].mask(table.index == 3, " ")),
    ],
)
@pytest.mark.parametrize("container", [pd.DataFrame, lambda x: dd.from_pandas(x, npartitions=2)])
def test_messages_speak_of_the_call_that_was_made(rng, change, container):
    table = container(change(units(rng)))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", EbyframeWarning)
        try:
            Experiment("group", "minutes", control="a", segments="region").fit(
                table
            ).heterogeneity()
            texts = [str(warning.message) for warning in seen]
        except ValueError as error:
            texts = [str(error)]
    assert not [text for text in texts if PARTS.search(text)]


def test_a_few_rounded_numbers_are_seldom_taken_for_a_total(rng):
    n_alarms = 0
    for values in rng.normal(size=(300, 15)).round(1):
        try:
            check_for_totals(pd.DataFrame({"score": values}), ["score"], np.arange(15) % 2)
        except (ValueError, DataQualityWarning):
            n_alarms += 1
    assert n_alarms <= 3
