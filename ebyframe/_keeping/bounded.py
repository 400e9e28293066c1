"""The counts and means of columns within known bounds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ebyframe._arguments.bounds import Bounds
from ebyframe._arguments.messages import refuse
from ebyframe._info.parameters import ParameterInfo, Promise, describe
from ebyframe._keeping.keeper import UseOfY
from ebyframe._keeping.settings import Settings
from ebyframe._rows.source import Source
from ebyframe._rows.table import Table
from ebyframe._summaries.column_ranges import group_ranges
from ebyframe._summaries.column_sums import column_sums
from ebyframe._summaries.summary import Events, Sums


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
        bounds, mean = self.bounds.for_columns(summary.names), summary.mean
        bounds.check(mean, mean)
        # No values within the bounds spread further than this; 1% allows for a rounded export.
        widest = (mean - bounds.low) * (bounds.high - mean) + 0.01 * (bounds.high - bounds.low) ** 2
        refuse(
            summary.scatter > summary.count * widest,
            summary.names,
            "The variance is too large for values within bounds",
            "Set bounds to what the values can be.",
        )
        return summary

    def describe(self, sums: Sums, promise: Promise) -> ParameterInfo:
        bounds = self.bounds.for_columns(sums.names)
        return describe(
            sums.names,
            sums.mean,
            promise,
            space=(bounds.low, bounds.high),
            count=sums.count,
            informed=~np.isnan(sums.mean),
            description="mean",
            kind="level",
        )
