"""Totals of an experiment with a planned end, with the looks on either side of that end."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ebyframe._base.estimation import Estimation
from ebyframe._base.studentizing import studentize
from ebyframe._diagnostics.design import is_sorted
from ebyframe._keeping.batch import Batch
from ebyframe._keeping.keeper import Intake
from ebyframe._keeping.settings import Settings
from ebyframe._keeping.totals import Totals
from ebyframe._pivots.pivot import Pivot
from ebyframe._rows.partitioned import PartitionedTable
from ebyframe._rows.source import NoRows
from ebyframe._rows.table import Table
from ebyframe._summaries.by_arm import ByArm
from ebyframe._summaries.summary import Events, Sums
from ebyframe._typing import Mask


class Snapshot(NamedTuple):
    """The pivot at one look, and the parameters for which that look still matters."""

    pivot: Pivot
    names: pd.Index
    mask: Mask

    def places(self, names: pd.Index) -> Any:
        """Where each of these parameters is in the snapshot, or -1."""
        same = names.equals(self.names)
        found = np.arange(len(names)) if same else self.names.get_indexer(names)
        return np.where(self.mask[found], found, -1)


def _held(snapshots: tuple[Snapshot, ...], names: pd.Index) -> Mask:
    masks = [snapshot.places(names) >= 0 for snapshot in snapshots]
    return np.asarray(np.any([np.zeros(len(names), dtype=bool), *masks], axis=0))


def _has_shape(data: Any) -> bool:
    parts = data.parts.values() if isinstance(data, ByArm) else [data]
    return all(
        isinstance(part, Table | PartitionedTable | Events)
        or (isinstance(part, Sums) and not part.missing_shape())
        for part in parts
    )


@dataclass(frozen=True, eq=False)
class PlannedTotals:
    totals: Totals[Estimation]
    # Whether the first data decide if an allowance for skew is made.
    is_undecided: bool
    # For each parameter, its last look before the horizon and its first at or past it.
    before: tuple[Snapshot, ...] = ()
    after: tuple[Snapshot, ...] = ()
    # The parameters that passed the horizon by a path that is not known.
    lost: tuple[Snapshot, ...] = ()
    n_rows: int = 0
    pivot: Any = None
    info: Any = None

    @property
    def settings(self) -> Settings:
        return self.totals.settings

    @property
    def intake(self) -> Intake:
        return self.totals.intake

    def is_lost(self) -> Mask:
        return _held(self.lost, self.info.names)

    def merge_batch(self, batch: Batch) -> Self:
        state, data = self, batch.data
        if self.is_undecided and not isinstance(data, NoRows):
            method = self.totals.reducer
            method = replace(method, pads=method.traits.has_terms and _has_shape(data))
            state = replace(self, totals=replace(self.totals, reducer=method), is_undecided=False)
        # Separate fits may each be a look, so one cannot be bridged from the look before.
        knows_path = batch.step != "fit"
        if not isinstance(data, Table):
            return state._looked(batch, knows_path=knows_path)
        room = int(np.ceil(self.settings.horizon or 0)) - self.n_rows
        state = replace(state, n_rows=self.n_rows + data.n_rows)
        if not 0 < room < data.n_rows:
            return state._looked(batch, knows_path=knows_path)
        y = data.align_rows(self.totals.used(batch.y))
        whole = replace(batch, data=data.rows(0, data.n_rows), y=y)
        if not _is_shuffled(data):
            return state._looked(whole, knows_path=knows_path)
        head = data.rows(0, room).replaced(is_part=True)
        first = replace(batch, data=head, y=_first(y, room), step="batch")
        # The totals come from the whole batch, which is checked as a whole.
        at_end = replace(state._looked(first, knows_path=True), totals=state.totals)
        return at_end._looked(whole, knows_path=knows_path)

    def _looked(self, batch: Batch, *, knows_path: bool) -> Self:
        totals = self.totals.merge_batch(batch)
        pivot, info = studentize(totals, has_slack=True)
        share = pivot.count / (self.settings.horizon or np.inf)
        is_open = info.informed & ~_held(self.after + self.lost, info.names)
        is_early, is_lost = is_open & (share < 1), is_open & (share > 1) & (not knows_path)

        def joined(earlier: tuple[Snapshot, ...], mask: Mask) -> tuple[Snapshot, ...]:
            return _superseded(earlier, Snapshot(pivot, info.names, mask))

        return replace(
            self,
            totals=totals,
            before=joined(self.before, is_early),
            after=joined(self.after, is_open & ~is_early & ~is_lost),
            lost=joined(self.lost, is_lost),
            pivot=pivot,
            info=replace(info, at_horizon=bool((share >= 1).any())),
        )


def _superseded(earlier: tuple[Snapshot, ...], new: Snapshot) -> tuple[Snapshot, ...]:
    kept = [old._replace(mask=old.mask & (new.places(old.names) < 0)) for old in earlier]
    return tuple(snapshot for snapshot in [*kept, new] if snapshot.mask.any())


def _first(y: Any, size: int) -> Any:
    return None if y is None else getattr(y, "iloc", y)[:size]


def _is_shuffled(table: Table) -> bool:
    """Whether the first rows can stand for the first to arrive."""
    if table.is_sparse:
        return False
    try:
        return not any(
            is_sorted(np.asarray(panel, float), strictly=True).any() for _, panel in table.panels()
        )
    except (TypeError, ValueError):
        # Columns of text, such as clusters, have an order that cannot be checked.
        return False
