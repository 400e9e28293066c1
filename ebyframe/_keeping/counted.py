"""Counts of successes or of events."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ebyframe._arguments.messages import listing, refuse
from ebyframe._diagnostics.approximation import is_overdispersed
from ebyframe._info.doubts import OVERDISPERSED
from ebyframe._info.parameters import ParameterInfo, Promise, describe
from ebyframe._keeping.keeper import UseOfY
from ebyframe._keeping.settings import Settings
from ebyframe._rows.source import Source
from ebyframe._rows.table import Table
from ebyframe._summaries.column_sums import column_sums
from ebyframe._summaries.summary import Events, Sums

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
        squares = sums.scatter + sums.count * sums.centre**2
        return Events(table.names, np.rint(sums.count * sums.centre), sums.count, squares=squares)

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
        known = ~np.isnan(sums.mean)
        events = np.where(known, sums.count * sums.mean, 0)
        count = np.rint(events)
        bad = (np.abs(events - count) > 1e-3) | (count < 0)
        if self.most == 1:
            bad |= np.abs(sums.scatter - count * (1 - sums.mean)) > 1e-3 * (count + 1)
        refuse(bad, sums.names, "The Moments are not those of counts", "Pass Counts(count, total).")
        squares = sums.scatter + sums.count * sums.centre**2
        return Events(sums.names, count, np.where(known, sums.count, 0), squares=squares)

    def describe(self, events: Events, promise: Promise) -> ParameterInfo:
        return describe(
            events.names,
            events.mean,
            promise,
            space=(0, self.most),
            count=events.total,
            informed=(events.total > 0) & ~np.isnan(events.count),
            description="proportion" if self.most == 1 else "rate",
            kind="level",
            doubts={OVERDISPERSED: self.most > 1 and is_overdispersed(events)},
        )


TRIALS, EXPOSURES = EventCounts(1), EventCounts(np.inf)
