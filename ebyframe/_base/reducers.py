"""The totals that the exact methods work from: means of bounded columns, and counts of events."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ebyframe._aggregates.column_sums import column_sums
from ebyframe._aggregates.groups import group_ranges
from ebyframe._aggregates.summary import Events, Sums
from ebyframe._base.keepers import Totals
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.approximation import is_overdispersed
from ebyframe._diagnostics.doubts import OVERDISPERSED
from ebyframe._input.messages import listing, refuse
from ebyframe._input.per_parameter import Bounds
from ebyframe._input.table import Source, Table
from ebyframe._parameter_info import ParameterInfo, Promise, describe
from ebyframe._typing import UseOfY


@dataclass(frozen=True)
class BoundedMeans:
    bounds: Bounds
    needs_rows: bool = False
    use_of_y: UseOfY = "unused"

    def summarize(self, table: Table, y: Any, settings: Settings) -> Sums:
        bounds, sums = self.bounds.for_columns(table.names), column_sums(table, omit=settings.omits)
        bounds.check(*group_ranges(table, None, 1)[:, 0])
        return sums

    def accept(self, summary: Source, settings: Settings) -> Sums:
        summary = summary.as_sums() if isinstance(summary, Events) else summary
        if not isinstance(summary, Sums):
            raise TypeError(f"{settings.owner} takes rows or Moments of bounded columns.")
        bounds, mean = self.bounds.for_columns(summary.names), summary.estimate
        bounds.check(mean, mean)
        # No values within the bounds spread further than this; 1% allows for a rounded export.
        widest = (mean - bounds.low) * (bounds.high - mean) + 0.01 * (bounds.high - bounds.low) ** 2
        refuse(
            summary.sum_of_squares > summary.count * widest,
            summary.names,
            "The variance is too large for values within bounds",
            "Set bounds to what the values can be.",
        )
        return summary

    def describe(self, sums: Sums, promise: Promise) -> ParameterInfo:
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


_BLOCK_CELLS = 2**18


@dataclass(frozen=True)
class EventCounts:
    # The most events that a row can hold: 1 for a trial, and any number for a unit of exposure.
    most: float
    needs_rows: bool = False
    use_of_y: UseOfY = "unused"

    def summarize(self, table: Table, y: Any, settings: Settings) -> Events:
        sums = column_sums(table, omit=settings.omits)
        self.check_rows(table, settings)
        squares = sums.sum_of_squares + sums.count * sums.mean**2
        return Events(table.names, np.rint(sums.count * sums.mean), sums.count, squares=squares)

    def check_rows(self, table: Table, settings: Settings) -> None:
        bad = np.zeros(len(table.names), dtype=bool)
        for columns, panel in table.panels():
            if table.is_sparse:
                entries = panel.tocoo(copy=True)
                entries.sum_duplicates()
                bad[entries.col[self._is_invalid(entries.data)]] = True
                continue
            height = max(_BLOCK_CELLS // panel.shape[1], 1)
            for top in range(0, len(panel), height):
                bad[columns] |= self._is_invalid(panel[top : top + height]).any(axis=0)
        if bad.any():
            allowed = "0 or 1" if self.most == 1 else "whole numbers from 0 up"
            raise ValueError(
                f"{settings.owner} needs values that are {allowed}, and column "
                f"{listing(table.names[bad])} has others. Pass Counts(count, total) for totals, "
                "or use RobustCI for other values."
            )

    def _is_invalid(self, values: Any) -> Any:
        values = values.astype(float, copy=False)
        return (values < 0) | (values > self.most) | (values > np.floor(values))

    def accept(self, summary: Source, settings: Settings) -> Events:
        if isinstance(summary, Sums):
            summary = self._counts_behind(summary)
        if not isinstance(summary, Events):
            raise TypeError(f"{settings.owner} takes rows, Counts or Moments.")
        return summary.as_trials() if self.most == 1 else summary

    def _counts_behind(self, sums: Sums) -> Events:
        known = ~np.isnan(sums.estimate)
        events = np.where(known, sums.count * sums.estimate, 0)
        count = np.rint(events)
        bad = (np.abs(events - count) > 1e-3) | (count < 0)
        if self.most == 1:
            bad |= np.abs(sums.sum_of_squares - count * (1 - sums.estimate)) > 1e-3 * (count + 1)
        refuse(bad, sums.names, "The Moments are not those of counts", "Pass Counts(count, total).")
        squares = sums.sum_of_squares + sums.count * sums.mean**2
        return Events(sums.names, count, np.where(known, sums.count, 0), squares=squares)

    def describe(self, events: Events, promise: Promise) -> ParameterInfo:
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


TRIALS = EventCounts(1)
EXPOSURES = EventCounts(np.inf)


def event_totals(settings: Settings, most: float) -> Totals[EventCounts, Events]:
    """Return an empty keeper of the counts of events, of which a row holds at most ``most``."""
    return Totals(settings, EventCounts(most))
