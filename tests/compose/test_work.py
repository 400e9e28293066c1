"""A request for too much work is refused before the work starts, and a large one is not."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ebyframe import Experiment, Subgroups
from ebyframe._input.table import Table
from ebyframe.classical import RobustCI
from ebyframe.compose import Segmented
from ebyframe.compose._segment_work import Costs, check_work
from ebyframe.estimands import Mean, Score
from ebyframe.families import Betting

MANY = [f"c{at}" for at in range(30)]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    at = np.arange(300_000)
    table = pd.DataFrame(rng.integers(3, size=(len(at), 30), dtype="int8"), columns=MANY)
    table[["arm", "truth", "said"]] = rng.integers(2, size=(len(at), 3))
    return table.assign(
        x=rng.random(len(at)),
        id=(at // 3).astype(str),
        shop=pd.Categorical(at % 5000),
        town=pd.Categorical(at % 1000),
    )


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        # 30 + 30 * 29 / 2 + 30 * 29 * 28 / 6 groupings.
        (Subgroups(MANY, "x", depth=3), "by='c0'.* 4,525 groupings"),
        (Subgroups(MANY, "x", depth=30), f"{2**30 - 1:,} groupings"),
        (Subgroups("id", "x"), "by='id' makes at least .* segments of 300,000 rows"),
        (Subgroups("town", "x", clusters="id"), "by='town' makes at least"),
        (Subgroups("shop", prediction="said"), "by='shop' makes at least 5,000 segments"),
        (Subgroups("town", prediction="said", metrics=["recall", "f1", "accuracy"]), "3 metrics"),
        (Experiment("arm", "x", segments="id"), "segments='id' makes at least"),
        (Experiment("arm", "x", segments="shop", covariates="c0"), "segments='shop'"),
    ],
)
def test_an_analysis_refuses_in_its_own_arguments(rows, estimator, message):
    with pytest.raises(ValueError, match=f"{message}.*too much work.*merge rare") as refusal:
        estimator.fit(rows, "truth" if getattr(estimator, "prediction", None) else None)
    assert "n_parameters" not in str(refusal.value)
    assert ("depth" in str(refusal.value)) == isinstance(estimator, Subgroups)


@pytest.mark.parametrize(
    ("method", "columns"),
    [
        (Segmented(RobustCI(), MANY, depth=3), MANY),
        (Segmented(RobustCI(), "id", against="rest"), ["id"]),
        (Segmented(Betting(), "id"), ["id"]),
        (Segmented(RobustCI(Mean(clusters="shop")), "id"), ["id", "shop"]),
        # Five million declared segments, of which 5,000 have rows.
        (Segmented(RobustCI(), ["shop", "town"]), ["shop", "town"]),
    ],
)
def test_segmented_refuses(rows, method, columns):
    with pytest.raises(ValueError, match="too much work.*depth=1"):
        method.fit(rows[[*columns, "x"]])


def test_dask_is_refused_before_it_is_read(rows):
    def unread(part):
        raise AssertionError("A partition was read.")

    lazy = dd.from_pandas(rows[:9], npartitions=2)
    with pytest.raises(ValueError, match="4,525 groupings"):
        Subgroups(MANY, "x", depth=3).fit(lazy.map_partitions(unread, meta=lazy))


def test_the_segments_of_all_partitions_are_counted(rows, monkeypatch):
    monkeypatch.setattr("ebyframe.compose._segment_work._MOST_SECONDS", 0.1)
    # Each partition's 100 segments are within this limit.
    lazy = dd.from_pandas(rows[["id", "x"]][:900], npartitions=3, sort=False)
    with pytest.raises(ValueError, match="makes 300 segments of 900 rows"):
        Subgroups("id", "x").fit(lazy)


@pytest.mark.parametrize(
    ("estimand", "against", "by", "depth"),
    [
        (Mean(), False, ["id"], None),
        (Mean(), True, MANY, 2),
        (Mean(clusters="c0"), True, ["shop"], 1),
        (Score("accuracy"), True, ["town"], 1),
    ],
)
def test_a_request_for_under_half_a_minute_passes(rows, estimand, against, by, depth):
    costs = Costs.of(RobustCI(estimand), has_arms=False, against=against)
    check_work(Table(rows), by, depth, [costs])
    with pytest.raises(ValueError, match="too much work"):
        check_work(Table(rows), by, depth, [costs] * 20)
