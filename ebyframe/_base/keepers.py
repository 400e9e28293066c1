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

from ebyframe._aggregates.column_sums import column_sums
from ebyframe._aggregates.groups import group_ranges
from ebyframe._aggregates.summary import ByArm, Events, Sums
from ebyframe._base.batch import Batch
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.approximation import is_overdispersed
from ebyframe._diagnostics.doubts import OVERDISPERSED
from ebyframe._input.arms import declared_order, merge_orders, order_arms
from ebyframe._input.labels import Bounds
from ebyframe._input.messages import Message, listing, refuse
from ebyframe._input.table import PartitionedTable, Source, Table
from ebyframe._parameter_info import ParameterInfo, Promise, describe
from ebyframe._pickling.names import StoredFunction
from ebyframe._typing import Array, ColumnLike, Floats, Label, Mask, UseOfY

# What a keeper's field holds until the first batch. Nothing reads a fit before that, so the fields
# have the types of what they hold afterwards.
NO_DATA: Any = None

# An export may have rounded its variance, by up to this share of the squared range.
_VARIANCE_SLACK = 0.01
# A count of events that is worked out from an exported mean may be this far from a whole number.
_COUNT_SLACK = 1e-3
# The values that are checked at a time, which keeps the work arrays small.
_BLOCK_CELLS = 2**18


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


# The reducers of the exact methods: means of bounded columns, and counts of events.


@dataclass(frozen=True)
class BoundedMeans:
    """This reducer makes each column's count, mean and sum of squares, and checks its bounds.

    ``needs_rows`` is for a method that reads the rows as well as their sums.
    """

    bounds: Bounds
    needs_rows: bool = False
    use_of_y: UseOfY = "unused"

    def summarize(self, table: Table, y: ColumnLike, settings: Settings) -> Sums:
        bounds = self.bounds.for_columns(table.names)
        sums = column_sums(table, omit=settings.omits)
        minimum, maximum = group_ranges(table, None, 1)[:, 0]
        bounds.check(minimum, maximum)
        return sums

    def accept(self, summary: Source, settings: Settings) -> Sums:
        """Check that a user's moments could be those of values within the bounds.

        The mean must lie within them, and the variance (with divisor n) can be at most
        ``(mean - low) * (high - mean)``, which values at the two bounds attain.
        """
        sums = summary.as_sums() if isinstance(summary, Events) else summary
        if not isinstance(sums, Sums):
            raise TypeError(f"{settings.owner} takes rows or Moments of bounded columns.")
        bounds = self.bounds.for_columns(sums.names)
        mean = sums.estimate
        bounds.check(mean, mean)
        largest_variance = (mean - bounds.low) * (bounds.high - mean)
        slack = _VARIANCE_SLACK * (bounds.high - bounds.low) ** 2
        refuse(
            sums.sum_of_squares > sums.count * (largest_variance + slack),
            sums.names,
            "The variance is too large for values within bounds",
            "Set bounds to what the values can be.",
        )
        return sums

    def describe(self, sums: Sums, promise: Promise) -> ParameterInfo:
        """Describe the columns' means, whose space is the bounds."""
        bounds = self.bounds.for_columns(sums.names)
        return describe(
            sums.names,
            sums.estimate,
            promise,
            space=(bounds.low, bounds.high),
            count=sums.count,
            informed=~np.isnan(sums.estimate),
            description="mean",
            kind="level",
        )


@dataclass(frozen=True)
class EventCounts:
    """This reducer counts each column's events, and its trials or units of exposure.

    ``most`` is the most events that a row can hold: 1 for a trial, and infinity for a unit of
    exposure.
    """

    most: float
    needs_rows: bool = False
    use_of_y: UseOfY = "unused"

    def summarize(self, table: Table, y: ColumnLike, settings: Settings) -> Events:
        sums = column_sums(table, omit=settings.omits)
        self.check_rows(table, settings)
        n_events = np.rint(sums.count * sums.mean)
        return Events(table.names, n_events, sums.count, squares=_sum_of_squared_values(sums))

    def check_rows(self, table: Table, settings: Settings) -> None:
        """Refuse a column with any value that is not a whole number from 0 to ``most``."""
        is_bad = np.zeros(len(table.names), dtype=bool)
        for columns, panel in table.panels():
            if table.is_sparse:
                entries = panel.tocoo(copy=True)
                entries.sum_duplicates()
                is_bad[entries.col[self._is_no_count(entries.data)]] = True
                continue
            height = max(_BLOCK_CELLS // panel.shape[1], 1)
            for top in range(0, len(panel), height):
                is_bad[columns] |= self._is_no_count(panel[top : top + height]).any(axis=0)
        if is_bad.any():
            allowed = "0 or 1" if self.most == 1 else "whole numbers from 0 up"
            raise ValueError(
                f"{settings.owner} needs values that are {allowed}, and column "
                f"{listing(table.names[is_bad])} has others. Pass Counts(count, total) for totals, "
                "or use RobustCI for other values."
            )

    def _is_no_count(self, values: Array) -> Mask:
        # A missing value fails every comparison, and is left to the nan_policy.
        values = values.astype(float, copy=False)
        is_no_count: Mask = (values < 0) | (values > self.most) | (values > np.floor(values))
        return is_no_count

    def accept(self, summary: Source, settings: Settings) -> Events:
        events = self._events_behind(summary) if isinstance(summary, Sums) else summary
        if not isinstance(events, Events):
            raise TypeError(f"{settings.owner} takes rows, Counts or Moments.")
        return events.as_trials() if self.most == 1 else events

    def _events_behind(self, sums: Sums) -> Events:
        """Recover the counts from a user's moments, and refuse moments that no counts have.

        The number of events k is ``n * mean``, and must be whole. For 0/1 values the sum of squared
        deviations must also be ``k * (1 - mean)``.
        """
        is_known = ~np.isnan(sums.estimate)
        unrounded = np.where(is_known, sums.count * sums.estimate, 0)
        n_events = np.rint(unrounded)
        is_bad = (np.abs(unrounded - n_events) > _COUNT_SLACK) | (n_events < 0)
        if self.most == 1:
            discrepancy = np.abs(sums.sum_of_squares - n_events * (1 - sums.estimate))
            is_bad |= discrepancy > _COUNT_SLACK * (n_events + 1)
        refuse(
            is_bad, sums.names, "The Moments are not those of counts", "Pass Counts(count, total)."
        )
        total = np.where(is_known, sums.count, 0)
        return Events(sums.names, n_events, total, squares=_sum_of_squared_values(sums))

    def describe(self, events: Events, promise: Promise) -> ParameterInfo:
        """Describe the columns' proportions, or their rates."""
        return describe(
            events.names,
            events.estimate,
            promise,
            space=(0, self.most),
            count=events.total,
            informed=(events.total > 0) & ~np.isnan(events.count),
            description="proportion" if self.most == 1 else "rate",
            kind="level",
            doubts={OVERDISPERSED: self.most > 1 and is_overdispersed(events)},
        )


def _sum_of_squared_values(sums: Sums) -> Array:
    """Return each column's sum of x^2, from which the check for overdispersion works."""
    return sums.sum_of_squares + sums.count * sums.mean**2


TRIALS = EventCounts(1)
EXPOSURES = EventCounts(np.inf)


def event_totals(settings: Settings, most: float) -> Totals[EventCounts, Events]:
    """Return an empty keeper of the counts of events, of which a row holds at most ``most``."""
    return Totals(settings, EventCounts(most))
