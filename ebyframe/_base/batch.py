"""A batch of data on its way into an estimator, and the reading of whatever X a user passes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from ebyframe._aggregates.given import (
    is_given_summary,
    read_summaries_by_arm,
    summary_of,
)
from ebyframe._input.containers import drained, is_stream, library_of
from ebyframe._input.table import PartitionedTable, Source, in_memory
from ebyframe._intervals.siblings import PooledArms
from ebyframe._parameter_info import ParameterInfo
from ebyframe._typing import ColumnLike, Ints, Label, Step, TableLike


class NoRows(Source):
    """This stands for the data in a batch that has columns and no rows."""

    def __init__(self, names: pd.Index) -> None:
        self.names = names

    def take(self, positions: Ints) -> Self:
        return self.renamed(self.names[positions])


@dataclass(frozen=True)
class Batch:
    """A batch holds data that have been read once, so that inner estimators need not read them.

    Attributes
    ----------
    data
        X, as rows or as a summary that the user made.
    y
        y, as the user gave it.
    step
        Whether these are all the data, further rows, or the totals so far.
    given
        X, as the user gave it.
    lineage
        At the end of a pipeline: the names that the columns had at its start, and all the
        candidates if some columns were dropped.
    planned_arms
        Arms that are known to come, whether or not these data hold them.
    all_arms
        For one segment: every arm of the whole table, in order.
    siblings
        For one segment of a randomized experiment: how the arms vary in all the segments.
    summary
        What the keeper that gets the batch would reduce the rows to, if that is known already.
        The keeper then does not read the rows.
    earlier_doubts
        The doubts of the fit that made that summary, where the rows are gone.
    """

    data: Source
    y: ColumnLike
    step: Step
    given: TableLike = None
    lineage: tuple[pd.Index, pd.Index | None] | None = None
    planned_arms: tuple[Label, ...] = ()
    all_arms: tuple[Label, ...] = ()
    summary: Any = None
    earlier_doubts: tuple[str, ...] = ()
    siblings: PooledArms | None = None

    @classmethod
    def of(cls, X: TableLike, y: ColumnLike, step: Step) -> Self:
        """Read a user's data."""
        if is_stream(X):
            # A stream can be read only once, and a selector may want the rows again.
            X = drained(X)
        data = read(X)
        if step != "fit":
            data = data.replaced(is_part=True)
        return cls(data, y, step, given=X)

    @classmethod
    def of_summary(cls, summary: object, info: ParameterInfo) -> Self:
        """Make a batch that stands for all the rows of a fit, from a summary that the fit keeps."""
        step: Step = "fit" if info.complete else "batch"
        columns = NoRows(info.columns)
        return cls(columns, None, step, summary=summary, earlier_doubts=tuple(info.doubts))

    @classmethod
    def announcing(cls, all_arms: tuple[Label, ...], columns: pd.Index) -> Self:
        """Make a batch with no rows, which tells a segment's fit of arms seen in other segments."""
        return cls(NoRows(columns), None, "batch", all_arms=all_arms)

    @property
    def is_empty(self) -> bool:
        """Whether the batch has no data, and only announces arms."""
        return isinstance(self.data, NoRows) and self.summary is None


def read(X: TableLike) -> Source:
    """Return X as a summary, a summary for each arm, a Dask collection or rows in memory."""
    if is_given_summary(X):
        summary: Source = summary_of(X)
        return summary
    # SciPy's DOK matrices are dicts too.
    if isinstance(X, Mapping) and not hasattr(X, "shape"):
        return read_summaries_by_arm(X)
    if library_of(X) == "dask":
        return PartitionedTable(X)
    return in_memory(X)
