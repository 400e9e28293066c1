"""Data kept as rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._arguments.bounds import Bounds
from ebyframe._keeping.batch import Batch
from ebyframe._keeping.growing import Room
from ebyframe._keeping.keeper import Intake, UseOfY
from ebyframe._keeping.settings import Settings
from ebyframe._rows.arms import declared_order, merge_orders, order_arms
from ebyframe._rows.partitioned import PartitionedTable
from ebyframe._rows.source import NoRows, Source
from ebyframe._rows.table import Table
from ebyframe._storage.names import StoredFunction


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
    def intake(self) -> Intake:
        return Intake(False, self.settings.omits, self.use_of_y)

    def merge_batch(self, batch: Batch) -> Self:
        if isinstance(batch.data, NoRows):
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
