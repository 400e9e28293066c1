"""Inputs with named columns: rows in memory, read without being copied whole, and rows in Dask."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from ebyframe._input.containers import as_array, as_frame, by_position, has_row_labels, library_of
from ebyframe._input.labels import as_names, locate
from ebyframe._input.messages import Message, import_extra
from ebyframe._input.numbers import NUMERIC_KINDS, column_to_floats, to_floats
from ebyframe._input.pairing import RESPONSE, pair_array, pair_frame, pair_rows
from ebyframe._typing import Array, ColumnLike, Floats, Ints, TableLike

# The problem of a message about missing values.
HOLDS_NAN = "missing values"
# A frame of mixed storage is converted in this many pieces, so that the copy is that much smaller.
_PANELS = 16
# A copy that changes the memory order goes in tiles of at least this many rows and cells.
_TILE_ROWS = 256
_TILE_CELLS = 2**15

Summarized = TypeVar("Summarized")

# How many summaries one task of the tree adds up.
_MERGE_WIDTH = 8


class Source(ABC):
    """The base of every input: rows or summaries for named columns. It is never changed."""

    names: pd.Index
    has_labels: bool = True

    @abstractmethod
    def take(self, positions: Ints) -> Self:
        """Return the same input for some of its columns."""

    def replaced(self, **changes: object) -> Self:
        """Return a shallow copy with some attributes changed."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed

    def renamed(self, names: pd.Index) -> Self:
        return self.replaced(names=names, has_labels=True)

    def aligned(self, names: pd.Index, owner: str) -> Self:
        """Put the columns in the order of the names: by label if they have any, else as given."""
        if len(self.names) != len(names):
            raise ValueError(
                f"X has {len(self.names)} features, but {owner} is expecting {len(names)} "
                "features as input. Every part must have the same columns; mark those with no "
                "new data as missing."
            )
        if self.has_labels and self.names is not names and not self.names.equals(names):
            order = locate(self.names, names, f"The input to {owner}").argsort()
            return self.take(order).renamed(names)
        return self.renamed(names)


class Table(Source):
    """Rows in memory: an array, a frame or a sparse matrix. Values are checked when read."""

    # Whether these rows are only a batch or a partition of the data.
    is_part = False
    # Labels of the rows that are kept beside the values, as an AnnData's obs are.
    annotations: pd.DataFrame | None = None

    def __init__(self, values: TableLike) -> None:
        self.has_labels = isinstance(values, pd.DataFrame)
        self.names = as_names(values.columns) if self.has_labels else pd.RangeIndex(values.shape[1])
        self.row_labels = values.index if self.has_labels else None
        self.values = values

    @property
    def n_rows(self) -> int:
        return int(self.values.shape[0])

    @property
    def is_sparse(self) -> bool:
        return bool(sparse.issparse(self.values))

    @property
    def is_single_block(self) -> bool:
        """Whether all the columns are one panel."""
        return self._single_block() is not None

    def take(self, positions: Ints) -> Self:
        # Neighbouring columns are a view, and any others a copy.
        is_run = len(positions) > 0 and positions[0] >= 0 and (np.diff(positions) == 1).all()
        columns = slice(positions[0], positions[-1] + 1) if is_run else positions
        values = by_position(self.values)[:, columns]
        return self.replaced(names=self.names[positions], has_labels=True, values=values)

    def rows(self, start: int, stop: int) -> Self:
        values = by_position(self.values)[start:stop]
        annotations = None if self.annotations is None else self.annotations.iloc[start:stop]
        return self.replaced(values=values, row_labels=None, annotations=annotations)

    def reordered(self, order: Ints) -> Self:
        """Return the rows in another order, as an array wherever that loses nothing."""
        values = self.values
        if isinstance(values, pd.DataFrame) and all(t == np.float64 for t in set(values.dtypes)):
            values = values.to_numpy()
        if self.is_sparse:
            values = values.tocsr()[order]
        elif isinstance(values, pd.DataFrame):
            values = values.iloc[order]
        elif values.flags.f_contiguous:
            # Each column stays contiguous.
            values = values.T.take(order, axis=1).T
        else:
            values = values[order]
        annotations = None if self.annotations is None else self.annotations.iloc[order]
        return self.replaced(values=values, row_labels=None, annotations=annotations)

    def reduce(
        self, summarize: Callable[["Table", ColumnLike], Summarized], y: ColumnLike
    ) -> Summarized:
        """Summarise the rows. A partitioned table has the same method."""
        return summarize(self, y)

    def panels(self) -> Iterator[tuple[slice, TableLike]]:
        """Yield runs of columns as numeric arrays, which are views wherever storage allows."""
        whole = self._single_block()
        if whole is not None:
            yield slice(None), whole
            return
        width = math.ceil(len(self.names) / _PANELS)
        for start in range(0, len(self.names), width):
            columns = slice(start, start + width)
            yield columns, self._numeric(columns)

    def _single_block(self) -> TableLike:
        """Return all the values as one numeric array, or None if that would take a copy."""
        if not isinstance(self.values, pd.DataFrame):
            return self.values if self.values.dtype.kind in NUMERIC_KINDS else None
        top = self.values.iloc[:1]
        first = top.iloc[:, 0]
        if not isinstance(first.dtype, np.dtype) or first.dtype.kind not in NUMERIC_KINDS:
            return None
        is_view = np.may_share_memory(top.to_numpy(), first.to_numpy())
        return self.values.to_numpy() if is_view else None

    def _numeric(self, columns: slice) -> Array:
        if isinstance(self.values, pd.DataFrame) and columns.stop == columns.start + 1:
            # One column is a view, where a slice of columns may be a copy.
            column = self.values.iloc[:, columns.start]
            if isinstance(column.dtype, np.dtype) and column.dtype.kind in NUMERIC_KINDS:
                return np.asarray(column.to_numpy()[:, None])
        part = by_position(self.values)[:, columns]
        if not isinstance(part, pd.DataFrame):
            series = list(part.T)
        elif all(isinstance(t, np.dtype) and t.kind in "iuf" for t in set(part.dtypes)):
            return np.asarray(part.to_numpy())
        else:
            series = [column for _, column in part.items()]
        named = zip(self.names[columns], series, strict=True)
        return np.array([column_to_floats(column, name) for name, column in named]).T

    def to_array(self, *, allow_nan: bool) -> Floats:
        """Return a checked float64 copy, with each column contiguous."""
        array = np.empty(self.values.shape, order="F")
        for columns, panel in self.panels():
            _copy_in_tiles(panel.toarray() if self.is_sparse else panel, array[:, columns])
        if not np.isfinite(array).all():
            refuse_non_finite(array, self.names, allow_nan=allow_nan)
        return array

    def align_rows(self, y: ColumnLike) -> ColumnLike:
        """Return y with one entry a row, matched by label where both sides carry row labels."""
        return pair_rows(y, self.n_rows, self.row_labels)


def _copy_in_tiles(source: Array, target: Floats) -> None:
    # A change of memory order is several times faster when both sides stay in cache.
    is_by_column = source.strides[0] <= source.strides[1]
    rows = len(source) if is_by_column else _TILE_ROWS
    rows = max(rows, _TILE_CELLS // source.shape[1], 1)
    for start in range(0, len(source), rows):
        target[start : start + rows] = source[start : start + rows]


def refuse_non_finite(values: TableLike, names: pd.Index, *, allow_nan: bool) -> None:
    """Name the columns that hold an infinity, or a missing value where none is allowed."""

    def columns_where(test: np.ufunc) -> pd.Index:
        if not sparse.issparse(values):
            return names[test(values).any(axis=0)]
        entries = values.tocoo()
        return names[np.unique(entries.col[test(entries.data)])]

    infinite = columns_where(np.isinf)
    if len(infinite):
        statement = "X holds an infinity (inf) in column {columns}."
        way_out = "Correct or drop those rows."
        raise ValueError(Message.of("infinity", statement, way_out, columns=infinite))
    if allow_nan:
        return
    incomplete = columns_where(np.isnan)
    if len(incomplete):
        statement = "X holds missing values (NaN) in column {columns}."
        way_out = (
            "Where they stand for 0, write 0. Give the constructor nan_policy='omit' if they are "
            "missing for reasons unrelated to the values, or are covariates. Imputed values make "
            "intervals too narrow."
        )
        raise ValueError(Message.of(HOLDS_NAN, statement, way_out, columns=incomplete))


def in_memory(X: TableLike) -> Table:
    """Check the shape of X and keep its values where they are."""
    is_annotated = hasattr(X, "var_names") and hasattr(X, "X")
    if is_annotated and (hasattr(X, "obs") or hasattr(X, "obs_names")):
        return _annotated(X)
    values = as_frame(X)
    if isinstance(values, pd.Series):
        values = values.to_frame()
    elif isinstance(values, np.ma.MaskedArray):
        values = to_floats(values, "X")
    elif not isinstance(values, pd.DataFrame) and not sparse.issparse(values):
        values = as_array(values, "X")
    if values.ndim != 2:
        raise ValueError(
            f"X must have rows and columns, and has shape {values.shape}. Reshape your data: "
            "x.reshape(-1, 1) for one column, x.reshape(1, -1) for one row."
        )
    if values.shape[1] == 0:
        raise ValueError(
            f"X has no columns: 0 feature(s) (shape={values.shape}) while a minimum of 1 is "
            "required."
        )
    if values.shape[0] == 0:
        raise ValueError(f"X has no rows (shape={values.shape}). Check the filter that made it.")
    if sparse.issparse(values):
        to_floats(np.empty(0, values.dtype), "X")
        values = values if values.format in ("csr", "csc") else values.tocsr()
    table = Table(values)
    if not has_row_labels(X):
        table.row_labels = None
    return table


def _annotated(data: TableLike) -> Table:
    """Read an AnnData or its ``raw``, which has no ``obs``, known by their attributes."""
    if data.X is None:
        raise ValueError("This AnnData has no X. Pass one of its layers, as data.to_df(layer).")
    values = data.X
    obs = getattr(data, "obs", None)
    if library_of(values) == "dask":
        values = values.compute()
    table = in_memory(values.to_memory() if hasattr(values, "to_memory") else values)
    named = table.renamed(as_names(data.var_names, "var_names"))
    return named.replaced(row_labels=data.obs_names if obs is None else obs.index, annotations=obs)


# Dask arrays and frames. Each partition is summarised where it lies.


class PartitionedTable(Source):
    """The rows of a Dask frame or array, which are never brought to one place."""

    def __init__(self, values: TableLike) -> None:
        self.has_labels = hasattr(values, "map_partitions")
        if self.has_labels and values.ndim == 1:
            values = values.to_frame()
        if values.ndim != 2:
            raise ValueError("X must have rows and columns. Reshape your data: x.reshape(-1, 1).")
        self.names = as_names(values.columns) if self.has_labels else pd.RangeIndex(values.shape[1])
        self.values = values

    def take(self, positions: Ints) -> Self:
        taken = self.renamed(self.names[positions])
        if hasattr(self.values, "iloc"):
            taken.values = self.values[list(self.values.columns[positions])]
        else:
            taken.values = self.values[:, positions.tolist()]
        return taken

    def reduce(
        self, summarize: Callable[[Table, ColumnLike], Summarized], y: ColumnLike
    ) -> Summarized:
        """Summarise every partition and add the summaries up in a tree, in one pass."""
        delayed = import_extra("dask", "dask").delayed
        is_frame = hasattr(self.values, "map_partitions")
        parts = pair_frame(self.values, y) if is_frame else pair_array(self.values, y)
        header = self.values.columns if is_frame else self.names
        task = delayed(
            _PartitionSummary(summarize, header, self.names), name="summarize", traverse=False
        )
        level = [task(rows, response) for rows, response in parts]
        while len(level) > 1:
            starts = range(0, len(level), _MERGE_WIDTH)
            level = [delayed(_merge)(*level[start : start + _MERGE_WIDTH]) for start in starts]
        summary = level[0].compute()
        if summary is None:
            raise ValueError("X has no rows. Check the filter that made it.")
        return cast(Summarized, summary)


class _PartitionSummary(Generic[Summarized]):
    """The task that summarises one partition. An empty partition gives None."""

    def __init__(
        self,
        summarize: Callable[[Table, ColumnLike], Summarized],
        header: pd.Index,
        names: pd.Index,
    ) -> None:
        self.summarize = summarize
        self.header = header
        self.names = names

    def __call__(self, rows: TableLike, y: ColumnLike) -> Summarized | None:
        if isinstance(rows, tuple):
            rows, y = rows
        if rows.shape[0] == 0:
            return None
        if isinstance(rows, pd.DataFrame) and RESPONSE in rows:
            y = rows[RESPONSE]
            rows = rows.drop(columns=RESPONSE)
        table = in_memory(rows).replaced(is_part=True)
        # Files that are read as one frame may each have their own order of columns.
        return self.summarize(table.aligned(self.header, "the Dask frame").renamed(self.names), y)


def _merge(*summaries: Summarized | None) -> Summarized | None:
    present = [summary for summary in summaries if summary is not None]
    return reduce(operator.add, present) if present else None
