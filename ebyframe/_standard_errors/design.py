"""How the rows were sampled: in clusters, with weights, or plainly."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._aggregates.by_arm import ByArm
from ebyframe._aggregates.clusters import ClusterSums
from ebyframe._aggregates.column_sums import Depth, group_sums
from ebyframe._aggregates.joint import WeightedTotals
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.summary import Events, Sums
from ebyframe._input.arms import Arms
from ebyframe._input.columns import Clusters, other_places, read_clusters, read_row_weights, unite
from ebyframe._input.table import Table
from ebyframe._standard_errors.jackknife import Jackknife, jackknife_of_means
from ebyframe._standard_errors.statistic import Statistic, mean_statistic
from ebyframe._typing import Floats, Ints


@dataclass(frozen=True)
class Design:
    """The names of the columns that hold each row's cluster and weight, where there are any."""

    clusters: Any = None
    weights: Any = None

    @property
    def is_plain(self) -> bool:
        return self.clusters is None and self.weights is None

    def metrics(self, names: pd.Index) -> Ints:
        return other_places(names, self.clusters, self.weights)

    def labelled(self, names: pd.Index) -> tuple[pd.Index, Ints | None]:
        """The metrics' names, and their columns where those are not all of the table's."""
        if self.is_plain:
            return names, None
        return names[self.metrics(names)], self.metrics(names)[:, None]

    def read(self, table: Table) -> tuple[Clusters | None, Floats | None]:
        return (
            None if self.clusters is None else read_clusters(table, self.clusters),
            None if self.weights is None else read_row_weights(table, self.weights),
        )

    def means(self, table: Table, arms: Arms | None, omit: bool, depth: Depth) -> Any:
        """What the metrics' means need, for all the rows or for each arm. It merges."""
        side = self.read(table)
        metrics = table if self.is_plain else table.take(self.metrics(table.names))
        parts = summarize_means(table.names, metrics, arms, *side, omit, depth)
        return parts[0] if arms is None else ByArm.of(arms, parts)

    def rows(self, table: Table, X: Floats, y: Any = None, arms: Arms | None = None) -> Any:
        """The values with each row's cluster and weight, whole or for each arm."""
        rows = KeptRows(table.names, X, y, *self.read(table))
        return rows if arms is None else ByArm.of(arms, rows.split(arms.codes, len(arms.labels)))

    def check(self, summary: Any) -> None:
        """Refuse a complete table that has one cluster."""
        if self.clusters is None:
            return
        parts = summary.parts.values() if isinstance(summary, ByArm) else [summary]
        if len(unite([part.some_keys() for part in parts])[0]) < 2:
            raise ValueError(
                f"Column {self.clusters!r}, given as clusters, holds only one cluster, so nothing "
                "shows how clusters vary. Add the rows of other clusters; to speak of this one "
                "alone, drop the column and leave clusters out."
            )


def summarize_means(
    names: pd.Index,
    metrics: Table,
    arms: Arms | None,
    clusters: Clusters | None,
    weights: Floats | None,
    omit: bool,
    depth: Depth,
) -> list[Any]:
    groups, size = (None, 1) if arms is None else (arms.codes, len(arms.labels))
    if clusters is not None:
        return ClusterSums.of(names, metrics, groups, size, clusters, weights, omit)
    if weights is None:
        return group_sums(metrics, groups, size, omit=omit, depth=depth)
    members = [slice(None)] if groups is None else [groups == at for at in range(size)]
    return [WeightedTotals.of(names, metrics, rows, weights, omit, depth) for rows in members]


def mean_of(part: Any, sigma: Any = None) -> Statistic | Jackknife:
    """The means of any summary that ``Design.means`` makes, or of events over an exposure."""
    if isinstance(part, ClusterSums):
        return jackknife_of_means(part)
    if isinstance(part, Events):
        statistic = mean_statistic(part.as_instants())
        return replace(statistic, df=np.full(len(part.names), np.inf), count=part.total)
    if isinstance(part, WeightedTotals):
        least = np.array([joint.minimum() for joint in part.joints])
        return replace(mean_statistic(part.as_sums()), minimum=least)
    return mean_statistic(part, sigma)


def without_rounding(statistic: Statistic, treated: Any, control: Any) -> Statistic:
    """A comparison whose change is 0 where it is within the rounding of another tool's sums."""
    if not (isinstance(treated, Sums) and isinstance(control, Sums)):
        return statistic
    gap = treated.estimate - control.estimate
    return replace(
        statistic,
        change=np.where(np.abs(gap) <= treated.rounding_error() + control.rounding_error(), 0, gap),
    )
