"""Data kept as a summary that adds up over batches and partitions."""

from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, Self, TypeVar

from ebyframe._keeping.batch import Batch
from ebyframe._keeping.keeper import Intake, UseOfY
from ebyframe._keeping.rows import require_rows
from ebyframe._keeping.settings import Settings
from ebyframe._rows.partitioned import PartitionedTable
from ebyframe._rows.source import NoRows, Source
from ebyframe._rows.table import Table
from ebyframe._summaries.by_arm import ByArm


class Reducer(Protocol):
    """Makes the summary that one kind of constructor works from."""

    @property
    def use_of_y(self) -> UseOfY: ...

    @property
    def needs_rows(self) -> bool: ...

    def summarize(self, table: Table, y: Any, settings: Settings) -> Any: ...

    def accept(self, summary: Source, settings: Settings) -> Any:
        """Check a summary that the user passed in place of rows."""


AnyReducer = TypeVar("AnyReducer", bound=Reducer)


@dataclass(frozen=True, eq=False)
class Totals(Generic[AnyReducer]):
    settings: Settings
    reducer: AnyReducer
    summary: Any = None
    # False while more data may come, when a missing arm is no error.
    complete: bool = False

    @property
    def intake(self) -> Intake:
        return Intake(not self.reducer.needs_rows, self.settings.omits, self.reducer.use_of_y)

    def used(self, y: Any) -> Any:
        return None if self.reducer.use_of_y in ("unused", "pooled") else y

    def summarize(self, table: Table, y: Any) -> Any:
        return self.reducer.summarize(table, y, self.settings)

    def merge_batch(self, batch: Batch) -> Self:
        data, y, summary = batch.data, self.used(batch.y), None
        if isinstance(data, Table | PartitionedTable):
            if self.reducer.needs_rows:
                require_rows(data, self.settings.owner)
            summary = data.reduce(self.summarize, y)
        elif not isinstance(data, NoRows):
            summary = self.reducer.accept(data, self.settings)
        if self.summary is not None and batch.step == "batch":
            summary = self.summary if summary is None else self.summary + summary
        if isinstance(summary, ByArm) and batch.all_arms:
            summary = summary.having(batch.all_arms)
        elif isinstance(summary, ByArm) and batch.step != "fit":
            summary = summary.following(self.summary, batch.planned_arms)
        return replace(self, summary=summary, complete=batch.step == "fit")
