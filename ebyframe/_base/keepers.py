"""How a constructor keeps its data from one batch to the next: as rows, or as totals."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, get_tags

from ebyframe._aggregates.by_arm import ByArm
from ebyframe._base.batch import Batch
from ebyframe._base.settings import Settings
from ebyframe._input.arms import declared_order, merge_orders, order_arms
from ebyframe._input.partitioned import PartitionedTable
from ebyframe._input.per_parameter import Bounds
from ebyframe._input.table import Source, Table
from ebyframe._pickling.names import StoredFunction
from ebyframe._typing import UseOfY

# What a keeper's field holds until the first batch. Nothing reads a fit before that, so the fields
# have the types of what they hold afterwards.
NO_DATA: Any = None


class AcceptedInput(NamedTuple):
    """The input that an estimator takes."""

    sparse: bool
    allow_nan: bool
    y: UseOfY

    @classmethod
    def of(cls, *estimators: Any) -> Self:
        """What some inner estimators all take."""
        tags = [get_tags(inner) for inner in estimators if isinstance(inner, BaseEstimator)]
        return cls(
            all(own.input_tags.sparse for own in tags),
            all(own.input_tags.allow_nan for own in tags),
            "required" if any(own.target_tags.required for own in tags) else "optional",
        )

    def tagged(self, tags: Tags) -> Tags:
        tags.input_tags.sparse, tags.input_tags.allow_nan = self.sparse, self.allow_nan
        tags.target_tags.required = self.y == "required"
        return tags


class Keeper(Protocol):
    """The data so far. It is never changed, so a batch that is refused leaves no trace."""

    @property
    def settings(self) -> Settings: ...

    @property
    def accepted_input(self) -> AcceptedInput: ...

    def merge_batch(self, batch: Batch) -> Self:
        """The data with these too: added if the step is "batch", and otherwise in their place."""


@dataclass(eq=False)
class Room:
    """Spare rows behind an array. Filled rows never change, so earlier views stay true."""

    store: Any = None
    filled: int = 0

    def __getstate__(self) -> None:
        return None

    def appended(self, rows: Any, new: Any) -> tuple[Any, "Room"]:
        """All the rows, with each column contiguous, and the room behind them."""
        size, total, room = len(rows), len(rows) + len(new), self
        # A copy of the estimator, or a batch that was refused, may have taken the room.
        if self.store is None or self.filled != size or total > len(self.store):
            room = Room(np.empty((total + total // 2, rows.shape[1]), order="F"))
            room.store[:size] = rows
        room.filled = total
        room.store[size:total] = new
        return room.store[:total], room


def require_rows(data: Source, owner: str) -> Table:
    if isinstance(data, Table) and not data.is_sparse:
        return data
    if isinstance(data, Table):
        given, way_out = "a sparse matrix", "Pass X.toarray()"
    elif isinstance(data, PartitionedTable):
        given, way_out = "a Dask collection", "Pass X.compute() if it fits in memory"
    else:
        given, way_out = "a summary", "Pass the rows"
    raise TypeError(
        f"{owner} needs the rows in memory, and X is {given}. {way_out}. A mean or a "
        "difference in means can do without them: use RobustCI or RobustMixture with that estimand."
    )


@StoredFunction
def _as_array(table: Table, y: Any) -> Any:
    return None if y is None else np.array(table.align_rows(y))


@dataclass(frozen=True, eq=False)
class Rows:
    """All the rows so far as a checked float array, within bounds if there are any."""

    settings: Settings
    use_of_y: UseOfY = "optional"
    bounds: Bounds | None = None
    read_y: Callable[[Table, Any], Any] = _as_array
    columns: pd.Index = None
    X: Any = None
    y: Any = None
    # The order of the arms, where y is a categorical.
    declared: tuple[Any, ...] = ()
    # For one segment: every arm of the whole table, in order.
    all_arms: tuple[Any, ...] = ()
    # False while more data may come, when a missing arm is no error.
    complete: bool = False
    room: Room = field(default_factory=Room)

    @property
    def accepted_input(self) -> AcceptedInput:
        return AcceptedInput(False, self.settings.omits, self.use_of_y)

    def merge_batch(self, batch: Batch) -> Self:
        if batch.is_empty:
            return replace(self, all_arms=batch.all_arms)
        table = require_rows(batch.data, self.settings.owner)
        bounds = self.bounds and self.bounds.for_columns(table.names)
        X, y = table.to_array(allow_nan=self.settings.omits), self.read_y(table, batch.y)
        if bounds:
            bounds.check(np.fmin.reduce(X), np.fmax.reduce(X))
        room = Room()
        if self.X is not None and batch.step == "batch":
            if (y is None) != (self.y is None):
                raise ValueError("y must be given with every batch or with none.")
            X, room = self.room.appended(self.X, X)
            y = None if y is None else np.concatenate([self.y, y])
        # Later batches build on these rows, so a subclass must not edit them.
        X.flags.writeable = not self.settings.anytime
        declared = merge_orders(self.declared, declared_order(batch.y))
        complete = batch.step == "fit"
        return replace(
            self,
            bounds=bounds,
            columns=table.names,
            X=X,
            y=y,
            declared=declared,
            all_arms=batch.all_arms,
            complete=complete,
            room=room,
        )

    def arms(self) -> list[Any]:
        return list(self.all_arms) or order_arms(pd.unique(self.y), self.declared)

    def head(self, n_rows: int) -> Self:
        y = None if self.y is None else self.y[:n_rows]
        return replace(self, X=self.X[:n_rows], y=y, complete=False)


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
AnySummary = TypeVar("AnySummary")


@dataclass(frozen=True, eq=False)
class Totals(Generic[AnyReducer, AnySummary]):
    settings: Settings
    reducer: AnyReducer
    summary: AnySummary = NO_DATA
    # False while more data may come, when a missing arm is no error.
    complete: bool = False

    @property
    def accepted_input(self) -> AcceptedInput:
        return AcceptedInput(
            not self.reducer.needs_rows, self.settings.omits, self.reducer.use_of_y
        )

    def used(self, y: Any) -> Any:
        return None if self.reducer.use_of_y in ("unused", "pooled") else y

    def summarize(self, table: Table, y: Any) -> Any:
        return self.reducer.summarize(table, y, self.settings)

    def merge_batch(self, batch: Batch) -> Self:
        data, y = batch.data, self.used(batch.y)
        summary: Any = None
        if batch.summary is not None:
            summary = batch.summary
        elif isinstance(data, Table | PartitionedTable):
            if self.reducer.needs_rows:
                require_rows(data, self.settings.owner)
            summary = data.reduce(self.summarize, y)
        elif not batch.is_empty:
            summary = self.reducer.accept(data, self.settings)
        if self.summary is not None and batch.step == "batch":
            summary = self.summary if summary is None else self.summary + summary
        if isinstance(summary, ByArm) and batch.all_arms:
            summary = summary.with_arms(batch.all_arms)
        elif isinstance(summary, ByArm) and batch.step != "fit":
            summary = summary.keeping_arms_of(self.summary, batch.planned_arms)
        return replace(self, summary=summary, complete=batch.step == "fit")
