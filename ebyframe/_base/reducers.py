"""The totals that the exact methods work from: means of bounded columns, and counts of events."""

from dataclasses import dataclass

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
from ebyframe._typing import Array, ColumnLike, Mask, UseOfY

# An export may have rounded its variance, by up to this share of the squared range.
_VARIANCE_SLACK = 0.01
# A count of events that is worked out from an exported mean may be this far from a whole number.
_COUNT_SLACK = 1e-3
# The values that are checked at a time, which keeps the work arrays small.
_BLOCK_CELLS = 2**18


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
