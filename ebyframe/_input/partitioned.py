"""Dask arrays and frames: each partition is summarised where it lies."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, Self

import pandas as pd

from ebyframe._input.labels import as_names
from ebyframe._input.messages import import_extra
from ebyframe._input.pairing import RESPONSE, pair_array, pair_frame
from ebyframe._input.table import Source, Table, in_memory
from ebyframe._typing import Ints

_MERGE_WIDTH = 8


class PartitionedTable(Source):
    """Rows that are never brought to one place."""

    def __init__(self, values: Any) -> None:
        self.has_labels = hasattr(values, "map_partitions")
        if self.has_labels and values.ndim == 1:
            values = values.to_frame()
        if values.ndim != 2:
            raise ValueError("X must have rows and columns. Reshape your data: x.reshape(-1, 1).")
        self.names = as_names(values.columns) if self.has_labels else pd.RangeIndex(values.shape[1])
        self.values = values

    def take(self, positions: Ints) -> Self:
        taken, values = self.renamed(self.names[positions]), self.values
        taken.values = (
            values[list(values.columns[positions])]
            if hasattr(values, "iloc")
            else values[:, positions.tolist()]
        )
        return taken

    def reduce(self, summarize: Callable[[Table, Any], Any], y: Any) -> Any:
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
        return summary


class _PartitionSummary:
    def __init__(
        self, summarize: Callable[[Table, Any], Any], header: pd.Index, names: pd.Index
    ) -> None:
        self.summarize, self.header, self.names = summarize, header, names

    def __call__(self, rows: Any, y: Any) -> Any:
        if isinstance(rows, tuple):
            rows, y = rows
        if rows.shape[0] == 0:
            return None
        if isinstance(rows, pd.DataFrame) and RESPONSE in rows:
            rows, y = rows.drop(columns=RESPONSE), rows[RESPONSE]
        table = in_memory(rows).replaced(is_part=True)
        # Files that are read as one frame may each have their own order of columns.
        return self.summarize(table.aligned(self.header, "the Dask frame").renamed(self.names), y)


def _merge(*summaries: Any) -> Any:
    present = [summary for summary in summaries if summary is not None]
    return reduce(operator.add, present) if present else None
