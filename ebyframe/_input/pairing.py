"""Which entry of y belongs to which row of X.

There is one rule. Where both sides carry row labels, equal labels belong together. Where either
has none, equal positions do, provided that the order of the rows is certain. Anything else is
refused.
"""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from ebyframe._input.containers import as_vector, library_of
from ebyframe._input.messages import import_extra, warn
from ebyframe._typing import Array, ColumnLike, TableLike
from ebyframe.exceptions import GuaranteeWarning

# The name under which y travels as a column of a Dask frame.
RESPONSE = "__ebyframe_y__"
# The Dask tasks that deliver rows in whatever order they finish.
_UNORDERED = re.compile(r"diskshuffle|p2pshuffle|shuffle.transfer|hash.?join", re.IGNORECASE)


def is_fresh(labels: pd.Index) -> bool:
    """Whether the labels are the positions, as pandas makes them for rows that had none."""
    return bool(labels.equals(pd.RangeIndex(len(labels))))


def pair_rows(y: ColumnLike, n_rows: int, row_labels: pd.Index | None) -> ColumnLike:
    """Return y with one entry for each row of a table in memory, in the table's order."""
    if y is None:
        return None
    # These bring labels that need have nothing to do with X's.
    is_foreign = library_of(y) in ("dask", "xarray")
    if library_of(y) == "dask":
        _require_one_order(None, y)
        y = y.compute()
    y = as_vector(y)
    if np.ndim(y) == 0 or len(y) != n_rows:
        got = f"{len(y)} entries" if np.ndim(y) else repr(y)
        raise ValueError(f"y needs one entry for each of the {n_rows} rows; got {got}.")
    labels = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
    if labels is None or row_labels is None or labels.equals(row_labels):
        return y
    if not (labels.is_unique and row_labels.is_unique and labels.isin(row_labels).all()):
        if is_foreign:
            return y.set_axis(row_labels)
        raise ValueError(
            "y and X carry different row labels, so their rows cannot be matched. Take both from "
            "one frame, or pass y.to_numpy() if they are in the same order."
        )
    if is_fresh(labels) or is_fresh(row_labels):
        message = (
            "X and y were paired by their row labels, which is wrong if one side's labels 0, 1, "
            "2, ... were made anew, as reset_index and scikit-learn's transformers make them. If "
            "the rows are in the same order, pass y.to_numpy(); if the labels are right, pass "
            "y.loc[X.index]."
        )
        warn([GuaranteeWarning(message)])
    return y.loc[row_labels]


def _unordered_tasks(collection: TableLike) -> set[str]:
    if library_of(collection) != "dask":
        return set()
    planned = collection.optimize() if hasattr(collection, "map_partitions") else collection
    names = {key[0] if isinstance(key, tuple) else key for key in planned.__dask_graph__()}
    return {name for name in map(str, names) if _UNORDERED.search(name)}


def _require_one_order(X: TableLike, y: ColumnLike) -> None:
    if _unordered_tasks(X) != _unordered_tasks(y):
        raise ValueError(
            "X and y are computed apart, and after a Dask merge or shuffle their rows come in a "
            "different order each time, so they cannot be paired. Take both straight from one "
            "frame, as frame[columns] and frame[name]; to persist them, persist that frame first."
        )


def pair_frame(frame: TableLike, y: ColumnLike) -> list[tuple[TableLike, ColumnLike]]:
    """Return the partitions of a Dask frame, each with its part of y, beside it or in it."""
    if y is None:
        return [(part, None) for part in frame.to_delayed()]
    if not hasattr(y, "map_partitions") or y.npartitions != frame.npartitions:
        raise ValueError(
            "With a Dask frame as X, y must be a Dask series with the same partitions. "
            "Take both from one frame."
        )
    y = _one_column(y)
    joined = frame.assign(**{RESPONSE: y})
    if "Align" not in type(joined.expr).__name__:
        # They are columns of one frame; joined before the graph is optimised, it is read once.
        return [(part, None) for part in joined.to_delayed()]
    # Dask would join these on an index that may repeat in every partition.
    if not (frame.known_divisions and y.known_divisions):
        _require_one_order(frame, y)
    elif y.divisions != frame.divisions:
        y = y.repartition(divisions=frame.divisions, force=True)
    is_unordered = _unordered_tasks(frame) != _unordered_tasks(y)
    check = import_extra("dask", "dask").delayed(_with_unique_labels)
    pairs = zip(frame.to_delayed(), y.to_delayed(), strict=True)
    return [(rows, check(part) if is_unordered else part) for rows, part in pairs]


def _one_column(y: ColumnLike) -> ColumnLike:
    return y[y.columns[0]] if y.ndim == 2 and len(y.columns) == 1 else y


def _with_unique_labels(y: pd.Series) -> pd.Series:
    if not y.index.is_unique:
        raise ValueError(
            "X and y were shuffled apart, and their row labels repeat, so they cannot be paired. "
            "Take both straight from one frame."
        )
    return y


def pair_array(array: ColumnLike, y: ColumnLike) -> list[tuple[TableLike, ColumnLike]]:
    """Return the blocks of rows of a Dask array, each with its part of y, beside or in a tuple."""
    if array.numblocks[1] > 1:
        array = array.rechunk({1: -1})
    if y is None:
        return [(part, None) for part in array.to_delayed().ravel()]
    categories = None
    if library_of(y) != "dask":
        y = as_vector(y)
        y = as_vector(_one_column(y)) if isinstance(y, pd.DataFrame) else y
        y = y.to_numpy() if isinstance(y, pd.DataFrame) else getattr(y, "array", y)
    elif hasattr(y, "map_partitions"):
        y = _one_column(y)
        if y.ndim == 1 and isinstance(y.dtype, pd.CategoricalDtype) and y.cat.known:
            categories = y.dtype
            y = y.cat.codes
        y = y.to_dask_array(lengths=True)
    _require_one_order(array, y)
    y = y[:, 0] if y.shape[1:] == (1,) else y
    if y.shape != array.shape[:1]:
        raise ValueError(
            f"y needs one entry for each row of X; their shapes are {y.shape} and {array.shape}. "
            "If a size is unknown, call compute_chunk_sizes() on both."
        )
    if library_of(y) != "dask":
        edges = pairwise(np.cumsum([0, *array.chunks[0]]))
        responses = [y[start:stop] for start, stop in edges]
        return list(zip(array.to_delayed().ravel(), responses, strict=True))
    # Paired before the graph is optimised, so that a source they share is read once.
    blockwise = import_extra("dask.array", "dask").blockwise
    y = y.rechunk(array.chunks[:1])
    meta = np.empty(0, dtype=object)
    pairs = blockwise(_pair, "i", array, "ij", y, "i", categories=categories, meta=meta)
    return [(pair, None) for pair in pairs.to_delayed()]


def _pair(
    row_of_blocks: list[Array], y: ColumnLike, categories: pd.CategoricalDtype | None
) -> tuple[Array, ColumnLike]:
    return row_of_blocks[0], pd.Categorical.from_codes(y, dtype=categories) if categories else y
