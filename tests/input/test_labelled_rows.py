"""Rows that name their entries, streams, and the parts of an AnnData."""

import sqlite3
from collections import deque, namedtuple
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse, stats

from ebyframe import Moments, SelectiveInference
from ebyframe.classical import StudentCI
from ebyframe.estimands import Difference
from ebyframe.selection import FunctionSelector

RECORDS = [{"a": 1, "b": 100}, {"b": 101, "a": 2}, {"a": 3, "b": 102}]


def from_database(record):
    connection = sqlite3.connect(":memory:")
    connection.row_factory = sqlite3.Row
    row = connection.execute("select " + ", ".join(f"{v} as {k}" for k, v in record.items()))
    found = row.fetchone()
    connection.close()
    return found


@pytest.mark.parametrize(
    "as_row",
    [
        pd.Series,
        dict,
        lambda record: namedtuple("Row", record)(**record),
        lambda record: pd.DataFrame([record]).to_records(index=False)[0],
        lambda record: xr.DataArray(pd.Series(record)),
        from_database,
    ],
)
@pytest.mark.parametrize("container", [list, deque])
def test_rows_are_matched_by_label(as_row, container):
    rows = container(map(as_row, RECORDS))
    fitted = StudentCI().fit(rows)
    assert (list(fitted.parameter_names_), list(fitted.estimate_)) == (["a", "b"], [2, 101])
    assert list(Moments.from_data(rows).mean) == [2, 101]


def test_a_key_that_a_dict_lacks_is_missing():
    assert list(StudentCI(nan_policy="omit").fit([*RECORDS, {"b": 105}]).estimate_) == [2, 102]


@pytest.mark.parametrize(
    "odd", [pd.Series({"a": 1, "c": 2}), [1, 2], pd.Series([1, 2], ["a", "a"])]
)
def test_rows_that_cannot_be_matched(odd):
    with pytest.raises(ValueError, match="row . does not have each of 'a', 'b'"):
        StudentCI().fit([*map(pd.Series, RECORDS), odd])


def test_labels_that_name_nothing_leave_the_positions():
    column = pd.Series([1.0, 100, 2, 101, 3, 102])
    slices = [column[at : at + 2] for at in (0, 2, 4)]
    for rows in (slices, [part.reset_index(drop=True) for part in slices]):
        assert list(StudentCI().fit(rows).estimate_) == [2, 101]


def test_an_arrow_stream_is_read_once(frame):
    stream = pa.Table.from_pandas(frame).to_reader(max_chunksize=7)
    rule = FunctionSelector(lambda X, y: np.asarray(X).mean(axis=0) > 0.5)
    report = SelectiveInference(rule).fit(stream).report().to_frame()
    assert report["estimate"].to_dict() == pytest.approx({"clicks": frame["clicks"].mean()})
    with pytest.raises(ValueError, match="only once.*read_all"):
        StudentCI().fit(stream)
    with pytest.raises(TypeError, match="one table that holds both"):
        StudentCI(Difference()).fit(frame, pa.table({"arm": [0, 1] * 30}).to_reader())


def test_duckdb(frame):
    connection = pytest.importorskip("duckdb").connect()
    connection.register("rows", frame)
    query = "select * from rows"
    for make in (
        connection.sql,
        lambda text: pa.RecordBatchReader.from_stream(connection.sql(text)),
    ):
        np.testing.assert_allclose(StudentCI().fit(make(query)).estimate_, frame.mean())


@pytest.mark.parametrize("is_real", [False, True])
def test_raw_and_sparse_dask_of_an_anndata(frame, is_real):
    frame = frame.rename(index=str)
    blocks = da.from_array(sparse.csr_matrix(frame.to_numpy()), (25, 2), asarray=False)
    parts = {"obs": frame[[]], "var": pd.DataFrame(index=frame.columns)}
    if is_real:
        make = pytest.importorskip("anndata").AnnData
        lazy, whole = make(blocks, **parts), make(frame.to_numpy(), **parts)
        whole.raw = whole
        raw = whole[:, :1].raw
    else:
        lazy = SimpleNamespace(X=blocks, obs=frame[[]], var_names=frame.columns)
        raw = SimpleNamespace(X=frame.to_numpy(), obs_names=frame.index, var_names=frame.columns)
    arms = pd.Series(np.arange(60) % 2, frame.index)
    expected = stats.ttest_ind(frame[arms == 1], frame[arms == 0], equal_var=False)
    for X in (lazy, raw):
        fitted = StudentCI(Difference()).fit(X, arms[::-1])
        np.testing.assert_allclose(fitted.interval(0.05), expected.confidence_interval())
        assert list(fitted.parameter_names_) == list(frame.columns)
