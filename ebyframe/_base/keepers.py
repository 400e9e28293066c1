"""How a constructor keeps its data from one batch to the next: as rows, or as totals.

A constructor's hook ``_keeper`` returns a keeper with no data. Each batch then gives a new keeper,
from which the constructor sets its fitted attributes.
"""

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
from ebyframe._input.messages import Message
from ebyframe._input.partitioned import PartitionedTable
from ebyframe._input.per_parameter import Bounds
from ebyframe._input.table import Source, Table
from ebyframe._pickling.names import StoredFunction
from ebyframe._typing import Array, ColumnLike, Floats, Label, UseOfY

# What a keeper's field holds until the first batch. Nothing reads a fit before that, so the fields
# have the types of what they hold afterwards.
NO_DATA: Any = None


class AcceptedInput(NamedTuple):
    """This says whether an estimator takes sparse matrices and missing values, and if it uses y."""

    sparse: bool
    allow_nan: bool
    y: UseOfY

    @classmethod
    def of(cls, *estimators: object) -> Self:
        """Return the input that all of some inner estimators take, by their scikit-learn tags."""
        tags = [get_tags(inner) for inner in estimators if isinstance(inner, BaseEstimator)]
        return cls(
            sparse=all(own.input_tags.sparse for own in tags),
            allow_nan=all(own.input_tags.allow_nan for own in tags),
            y="required" if any(own.target_tags.required for own in tags) else "optional",
        )

    def tagged(self, tags: Tags) -> Tags:
        """Write this into scikit-learn's tags, and return them."""
        tags.input_tags.sparse = self.sparse
        tags.input_tags.allow_nan = self.allow_nan
        tags.target_tags.required = self.y == "required"
        return tags


class Keeper(Protocol):
    """A keeper holds a constructor's data so far.

    It is never changed, so a batch that is refused leaves no trace.
    """

    @property
    def settings(self) -> Settings: ...

    @property
    def accepted_input(self) -> AcceptedInput: ...

    def merge_batch(self, batch: Batch) -> Self:
        """Return a keeper with the batch: added if its step is "batch", else in place of ours."""


def require_rows(data: Source, owner: str) -> Table:
    """Return the data if they are dense rows in memory, and otherwise say how to get those."""
    if isinstance(data, Table) and not data.is_sparse:
        return data
    if isinstance(data, Table):
        problem = "X is a sparse matrix. Pass X.toarray()."
    elif isinstance(data, PartitionedTable):
        problem = "X is a Dask collection. Pass X.compute() if it fits in memory."
    else:
        problem = "X is a summary. Pass the rows."
    statement = f"This fit needs the rows in memory, and {problem}"
    way_out = (
        f"Unlike this {owner}, RobustCI and RobustMixture can do without them for a mean or a "
        "difference in means."
    )
    raise TypeError(Message.of("needs rows", statement, way_out))


@dataclass(eq=False)
class Room:
    """A room is a buffer with spare rows, so that a batch is appended without copying the rest.

    The first ``filled`` rows of ``store`` never change, so views of them stay true.
    """

    store: Floats = NO_DATA
    filled: int = 0

    def __getstate__(self) -> None:
        # The keeper pickles the filled rows itself, and the spare ones hold nothing.
        return None

    def appended(self, rows: Floats, new_rows: Floats) -> tuple[Floats, "Room"]:
        """Return ``rows`` and then ``new_rows``, with each column contiguous, and their buffer."""
        n_old = len(rows)
        n_total = n_old + len(new_rows)
        room = self
        # A copy of the estimator, or a batch that was refused, may have used the spare rows.
        if self.store is None or self.filled != n_old or n_total > len(self.store):
            # Growing by half keeps the cost of all the copies proportional to the rows.
            room = Room(np.empty((n_total + n_total // 2, rows.shape[1]), order="F"))
            room.store[:n_old] = rows
        room.filled = n_total
        room.store[n_old:n_total] = new_rows
        return room.store[:n_total], room


@StoredFunction
def _as_array(table: Table, y: ColumnLike) -> Array | None:
    return None if y is None else np.array(table.align_rows(y))


@dataclass(frozen=True, eq=False)
class Rows:
    """This keeper holds all the rows so far, which the constructor gets in ``_fit(X, y)``.

    Attributes
    ----------
    use_of_y
        What the constructor does with y.
    bounds
        The bounds that the values are checked against, if there are any.
    read_y
        A function that checks a batch's y, and returns it with an entry for each row.
    columns
        The columns of X.
    X, y
        A checked float array of shape (n_rows, n_columns), and y for those rows if it was given.
        A constructor that takes no batches drops both after its fit.
    declared
        The order of the arms, where y is a categorical.
    all_arms
        For one segment: every arm of the whole table, in order.
    complete
        False while more data may come, when a missing arm is no error.
    room
        The buffer that X is a view of, once a batch has been appended.
    """

    settings: Settings
    use_of_y: UseOfY = "optional"
    bounds: Bounds | None = None
    read_y: Callable[[Table, ColumnLike], ColumnLike] = _as_array
    columns: pd.Index = NO_DATA
    X: Floats = NO_DATA
    y: ColumnLike = NO_DATA
    declared: tuple[Label, ...] = ()
    all_arms: tuple[Label, ...] = ()
    complete: bool = False
    room: Room = field(default_factory=Room)

    @property
    def accepted_input(self) -> AcceptedInput:
        return AcceptedInput(sparse=False, allow_nan=self.settings.omits, y=self.use_of_y)

    def merge_batch(self, batch: Batch) -> Self:
        if batch.is_empty:
            return replace(self, all_arms=batch.all_arms)
        table = require_rows(batch.data, self.settings.owner)
        bounds = None if self.bounds is None else self.bounds.for_columns(table.names)
        X = table.to_array(allow_nan=self.settings.omits)
        y = self.read_y(table, batch.y)
        if bounds is not None:
            bounds.check(np.fmin.reduce(X), np.fmax.reduce(X))

        room = Room()
        if self.X is not None and batch.step == "batch":
            if (y is None) != (self.y is None):
                raise ValueError("y must be given with every batch or with none.")
            X, room = self.room.appended(self.X, X)
            y = None if y is None else np.concatenate([self.y, y])
        # Later batches build on these rows, so a subclass must not edit them.
        X.flags.writeable = not self.settings.anytime
        return replace(
            self,
            bounds=bounds,
            columns=table.names,
            X=X,
            y=y,
            declared=merge_orders(self.declared, declared_order(batch.y)),
            all_arms=batch.all_arms,
            complete=batch.step == "fit",
            room=room,
        )

    def arms(self) -> list[Label]:
        """Return the arms in order: those of the whole table for a segment, or else those in y."""
        return list(self.all_arms) or order_arms(pd.unique(self.y), self.declared)

    def head(self, n_rows: int) -> Self:
        """Return the keeper as it would have been after the first ``n_rows`` rows."""
        y = None if self.y is None else self.y[:n_rows]
        return replace(self, X=self.X[:n_rows], y=y, complete=False)


class Reducer(Protocol):
    """A reducer makes the summary that one kind of constructor works from.

    The summaries of two tables add up, with ``+``, to the summary of both.
    """

    @property
    def use_of_y(self) -> UseOfY: ...

    @property
    def needs_rows(self) -> bool:
        """Whether the rows must be dense and in memory."""

    def summarize(self, table: Table, y: ColumnLike, settings: Settings) -> Any:
        """Check some rows in memory, and return their summary."""

    def accept(self, summary: Source, settings: Settings) -> Any:
        """Check a summary that the user passed in place of rows, and return it as our own."""


AnyReducer = TypeVar("AnyReducer", bound=Reducer)
AnySummary = TypeVar("AnySummary")


@dataclass(frozen=True, eq=False)
class Totals(Generic[AnyReducer, AnySummary]):
    """This keeper holds a summary of the rows so far, and so takes Dask and summaries too.

    Attributes
    ----------
    reducer
        What makes the summary of each batch.
    summary
        The sum of those summaries.
    complete
        False while more data may come, when a missing arm is no error.
    """

    settings: Settings
    reducer: AnyReducer
    summary: AnySummary = NO_DATA
    complete: bool = False

    @property
    def accepted_input(self) -> AcceptedInput:
        return AcceptedInput(
            sparse=not self.reducer.needs_rows,
            allow_nan=self.settings.omits,
            y=self.reducer.use_of_y,
        )

    def used(self, y: ColumnLike) -> ColumnLike:
        """Return y, or None if the reducer has no use for it."""
        return None if self.reducer.use_of_y in ("unused", "pooled") else y

    def summarize(self, table: Table, y: ColumnLike) -> AnySummary:
        """Return the summary of some rows in memory."""
        summary: AnySummary = self.reducer.summarize(table, y, self.settings)
        return summary

    def merge_batch(self, batch: Batch) -> Self:
        earlier: Any = self.summary
        if batch.is_empty:
            summary = earlier
        elif earlier is not None and batch.step == "batch":
            summary = earlier + self._summary_of(batch)
        else:
            summary = self._summary_of(batch)

        if isinstance(summary, ByArm) and batch.all_arms:
            summary = summary.with_arms(batch.all_arms)
        elif isinstance(summary, ByArm) and batch.step != "fit":
            summary = summary.keeping_arms_of(earlier, batch.planned_arms)
        return replace(self, summary=summary, complete=batch.step == "fit")

    def _summary_of(self, batch: Batch) -> object:
        """Return the summary of one batch alone."""
        if batch.summary is not None:
            return batch.summary
        data = batch.data
        if not isinstance(data, Table | PartitionedTable):
            return self.reducer.accept(data, self.settings)
        if self.reducer.needs_rows:
            require_rows(data, self.settings.owner)
        return data.reduce(self.summarize, self.used(batch.y))
