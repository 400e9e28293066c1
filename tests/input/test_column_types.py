"""Intervals and periods name groups in any container, and an unused column may hold anything."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ebyframe import Experiment, Leaderboard, Subgroups
from ebyframe._input.containers import as_frame

AT = np.arange(240)
ROWS = pd.DataFrame({"arm": AT % 2, "x": np.random.default_rng(0).gamma(9, size=len(AT))})
# In the order of their text, the first band would come last.
BANDS = pd.qcut(AT + 8, 3)
MONTHS = pd.period_range("2020-01", periods=3, freq="M")[AT % 3]


def reports(table, group):
    return [
        Experiment("arm", "x", control=0, segments=group).fit(table).report("all").to_frame(),
        Subgroups(group, "x").fit(table).report("all").to_frame(),
        Leaderboard(candidate=group, value="x").fit(table).report().to_frame(),
    ]


def assert_same(found, expected):
    for first, second in zip(found, expected, strict=True):
        assert list(map(str, first.index)) == list(map(str, second.index))
        ends = ["estimate", "lower", "upper"]
        np.testing.assert_allclose(first[ends], second[ends])


@pytest.mark.parametrize("labels", [BANDS, BANDS.as_unordered(), MONTHS])
def test_intervals_and_periods_in_arrow_are_those_of_pandas(labels):
    frame = ROWS.assign(group=labels)
    table = pa.Table.from_pandas(frame)
    expected = reports(frame, "group")
    assert_same(reports(pa.concat_tables([table[:100], table[100:]]), "group"), expected)
    assert_same(reports(table.to_pandas(types_mapper=pd.ArrowDtype), "group"), expected)


def test_ordered_intervals_keep_their_order_and_their_gaps():
    bands = BANDS.reorder_categories(BANDS.categories[::-1])[:100]
    bands[3] = np.nan
    frame = pd.DataFrame({"band": bands})
    pd.testing.assert_frame_equal(as_frame(pa.Table.from_pandas(frame)), frame)


def test_nested_columns_are_refused_only_where_they_are_used():
    frame = ROWS.assign(group=AT % 3)
    in_polars = pl.DataFrame({name: frame[name].to_numpy() for name in frame})
    nested = pl.struct(a="arm", b="group").alias("nested")
    pair = pl.concat_list("arm", "group").list.to_array(2).alias("pair")
    query = "*, {'a': arm} as nested, [arm] as list, union_value(n := arm) as either"
    connection = duckdb.connect()
    in_duckdb = connection.from_arrow(pa.Table.from_pandas(frame)).project(query)
    expected = reports(frame, "group")
    for table in (in_polars.with_columns(nested, pair), pa.table(in_duckdb)):
        assert_same(reports(table, "group"), expected)
        with pytest.raises(TypeError, match="'nested', given as by, holds lists or dicts"):
            Subgroups("nested", "x").fit(table)


def test_labels_without_an_order_are_refused():
    spans = [pd.DateOffset(days=int(days)) for days in AT % 3]
    with pytest.raises(TypeError, match="cannot be put in order.*Convert them to text"):
        Subgroups("span", "x").fit(ROWS.assign(span=spans))
