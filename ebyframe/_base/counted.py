"""The base of the constructors for counts of events."""

from typing import Any

import numpy as np

from ebyframe._base.summarized import SummaryConstructor
from ebyframe._input.counts import Counts
from ebyframe._input.moments import Moments
from ebyframe._input.source import Source
from ebyframe._input.table import Table
from ebyframe._messages import listing

_BLOCK_CELLS = 2**18


class CountConstructor(SummaryConstructor):
    # Whether each row is one trial, or else one unit of exposure.
    _is_binary = True

    def _summarize(self, table: Table, y: Any) -> Counts:
        moments = Moments._of_table(table, self._omits)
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
            allowed = "0 or 1" if self._is_binary else "whole numbers from 0 up"
            raise ValueError(
                f"{type(self).__name__} needs values that are {allowed}, and column "
                f"{listing(table.names[bad])} has others. Pass Counts(count, total) for totals, "
                "or use Betting for other bounded values."
            )
        return Counts._trusted(table.names, np.rint(moments.count * moments._centre), moments.count)

    def _is_invalid(self, values: Any) -> Any:
        values = values.astype(float, copy=False)
        return (
            (values < 0)
            | (values > (1 if self._is_binary else np.inf))
            | (values > np.floor(values))
        )

    def _accept(self, summary: Source) -> Counts:
        if isinstance(summary, Moments):
            summary = self._counts_behind(summary)
        if not isinstance(summary, Counts):
            raise TypeError(f"{type(self).__name__} takes rows, Counts or Moments.")
        if self._is_binary:
            summary._check_counts(summary.total, "total")
            summary._refuse(
                summary.count > summary.total, "count exceeds total", "Check their order."
            )
        return summary

    def _counts_behind(self, moments: Moments) -> Counts:
        known = ~np.isnan(moments.mean)
        events = np.where(known, moments.count * moments.mean, 0)
        count = np.rint(events)
        bad = (np.abs(events - count) > 1e-3) | (count < 0)
        if self._is_binary:
            bad |= np.abs(moments._scatter - count * (1 - moments.mean)) > 1e-3 * (count + 1)
        moments._refuse(bad, "The Moments are not those of counts", "Pass Counts(count, total).")
        return Counts._trusted(moments.names, count, np.where(known, moments.count, 0))

    def _fit_summary(self, summary: Counts) -> None:
        self._uninformed = summary.total == 0
        self.estimate_ = summary.count / np.where(self._uninformed, np.nan, summary.total)
        self._description = "proportion" if self._is_binary else "rate"
