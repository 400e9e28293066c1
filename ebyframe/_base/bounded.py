"""Known bounds on the values of each column."""

from typing import Any

import numpy as np
import pandas as pd

from ebyframe._base.ci import CIConstructor
from ebyframe._base.summarized import SummaryConstructor
from ebyframe._input.labels import one_each
from ebyframe._input.moments import Moments
from ebyframe._input.source import Source
from ebyframe._input.table import Table
from ebyframe._messages import listing
from ebyframe._typing import Floats

BOUNDED_ROWS = "independent rows with a common mean, within the stated bounds"


def read_bounds(bounds: Any, columns: pd.Index) -> tuple[Floats, Floats]:
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(
            f"bounds must be a pair (low, high), each one number or one a column; got {bounds!r}."
        )
    low, high = (one_each(end, columns, "bounds") for end in bounds)
    bad = ~(np.isfinite(low) & np.isfinite(high) & (low < high))
    if bad.any():
        raise ValueError(
            f"bounds must be finite with low < high, and are not for {listing(columns[bad])}. "
            "For unbounded data use Catoni or StudentMixture."
        )
    return low, high


def column_range(table: Table) -> tuple[Floats, Floats]:
    """The least and greatest value of each column, passing over missing ones."""
    least, greatest = np.empty((2, len(table.names)))
    for columns, panel in table.panels():
        if table.is_sparse:
            panel = panel.astype(float)
            panel.sum_duplicates()
            least[columns] = panel.nanmin(axis=0).toarray().ravel()
            greatest[columns] = panel.nanmax(axis=0).toarray().ravel()
        else:
            least[columns], greatest[columns] = np.fmin.reduce(panel), np.fmax.reduce(panel)
    return least, greatest


class BoundedConstructor(CIConstructor):
    bounds: Any
    assumption = BOUNDED_ROWS

    def _check_range(self, least: Floats, greatest: Floats) -> None:
        low, high = self._limits
        outside = (least < low) | (greatest > high)
        if outside.any():
            at = outside.argmax()
            value = least[at] if least[at] < low[at] else greatest[at]
            raise ValueError(
                f"X has values outside bounds in column {listing(self._columns[outside])}: "
                f"{float(value)!r} is not in [{low[at]:g}, {high[at]:g}]. Set bounds to what the "
                "values can be, without looking at the data, or clip them."
            )

    def _check_rows(self, X: Floats) -> None:
        self._check_range(np.fmin.reduce(X), np.fmax.reduce(X))

    def _prepare(self) -> None:
        super()._prepare()
        self._limits = read_bounds(self.bounds, self._columns)

    def _space(self) -> tuple[Any, Any]:
        return self._limits


class BoundedMoments(BoundedConstructor, SummaryConstructor):
    """For the bounded constructors that need only each column's count and mean."""

    def _summarize(self, table: Table, y: Any) -> Moments:
        moments = Moments._of_table(table, self._omits)
        self._check_range(*column_range(table))
        return moments

    def _accept(self, summary: Source) -> Moments:
        if not isinstance(summary, Moments):
            raise TypeError(f"{type(self).__name__} takes rows or Moments of bounded columns.")
        self._check_range(summary.mean, summary.mean)
        low, high = self._limits
        # No values within the bounds spread further than this; 1% allows for a rounded export.
        widest = (summary.mean - low) * (high - summary.mean) + 0.01 * (high - low) ** 2
        summary._refuse(
            summary._scatter > summary.count * widest,
            "The variance is too large for values within bounds",
            "Set bounds to what the values can be.",
        )
        return summary

    def _fit_summary(self, summary: Moments) -> None:
        self.estimate_, self._count = summary.mean, summary.count
        self._uninformed = np.isnan(summary.mean)
        self._description = "mean"
