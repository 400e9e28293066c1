"""Dask arrays and frames: each partition is summarised where it lies."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Generic, Self, cast

import pandas as pd

from ebyframe._input.labels import as_names
from ebyframe._input.messages import import_extra
from ebyframe._input.pairing import RESPONSE, pair_array, pair_frame
from ebyframe._input.table import Source, Summarized, Table, in_memory
from ebyframe._typing import ColumnLike, Ints, TableLike

# How many summaries one task of the tree adds up.
_MERGE_WIDTH = 8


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
