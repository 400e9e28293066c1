"""How the rows were sampled: in clusters, with weights, or plainly."""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._designs.clusters import ClusterTotals, clustered_mean, clustered_pair
from ebyframe._designs.weighted import WeightedTotals
from ebyframe._pivots.pivot import Pivot
from ebyframe._pivots.plain import mean_difference, mean_lift, mean_pivot
from ebyframe._rows.arms import Arms
from ebyframe._rows.side_columns import other_places, read_labels, read_row_weights
from ebyframe._rows.table import Table
from ebyframe._summaries.by_arm import ByArm
from ebyframe._summaries.column_sums import Depth, group_sums
from ebyframe._typing import Ints
from ebyframe.estimands._estimand import Traits


@dataclass(frozen=True)
class Sampling:
    """The names of the columns that hold each row's cluster and weight, where there are any."""

    clusters: Any
    weights: Any

    @property
    def is_plain(self) -> bool:
        return self.clusters is None and self.weights is None

    def traits(self, plain: Traits) -> Traits:
        if self.is_plain:
            return plain
        model = "independent rows, with weights that say how many units each stands for"
        if self.clusters is not None:
            model = "independent clusters, each complete when it is counted"
        return Traits(plain.use_of_y, columnwise=False, large_sample_model=model)

    def metrics(self, names: pd.Index) -> Ints:
        return other_places(names, self.clusters, self.weights)

    def summarize(
        self,
        table: Table,
        arms: Arms | None,
        omit: bool,
        depth: Depth,
        metrics: Table | None = None,
    ) -> Any:
        """The summary of all the rows, or of each arm; ``metrics`` replaces the table's."""
        n_rows = table.n_rows
        weights = np.ones(n_rows) if self.weights is None else read_row_weights(table, self.weights)
        if self.clusters is not None:
            codes, keys = read_labels(table, self.clusters, "clusters")
            keys = pd.Index(np.asarray(keys), tupleize_cols=False)
        if metrics is None:
            metrics = table if self.is_plain else table.take(self.metrics(table.names))
        if self.is_plain:
            size = 1 if arms is None else len(arms.labels)
            parts: list[Any] = group_sums(
                metrics, arms and arms.codes, size, omit=omit, depth=depth
            )
        else:
            groups = np.zeros(n_rows, dtype=int) if arms is None else arms.codes
            parts = [
                WeightedTotals.of(table.names, metrics, groups == at, weights, omit, depth)
                if self.clusters is None
                else ClusterTotals.of(
                    table.names, metrics, groups == at, codes, keys, weights, omit
                )
                for at in range(1 if arms is None else len(arms.labels))
            ]
        return (
            parts[0]
            if arms is None
            else ByArm(dict(zip(arms.labels, parts, strict=True)), arms.declared)
        )

    def labelled(self, summary: Any, *, complete: bool) -> tuple[pd.Index, Ints | None]:
        """The metrics' names and columns, once the summary is known to be of use."""
        self.check(summary, complete=complete)
        if self.is_plain:
            return summary.names, None
        places = self.metrics(summary.names)
        return summary.names[places], places[:, None]

    def check(self, summary: Any, *, complete: bool) -> None:
        if not complete or self.clusters is None:
            return
        parts = summary.parts.values() if isinstance(summary, ByArm) else [summary]
        whole = reduce(operator.add, parts)
        if np.count_nonzero(whole.totals[0].any(axis=1)) < 2:
            raise ValueError(
                f"Column {self.clusters!r}, given as clusters, holds only one cluster, so nothing "
                "shows how clusters vary. Add the rows of other clusters; to speak of this one "
                "alone, drop the column and leave clusters out."
            )


def one_mean(part: Any, sigma: Any = None) -> Pivot:
    return (
        clustered_mean(part)
        if isinstance(part, ClusterTotals)
        else mean_pivot(_as_sums(part), sigma)
    )


def difference_of_means(treated: Any, control: Any, sigma: Any = None) -> Pivot:
    if isinstance(treated, ClusterTotals):
        return clustered_pair(treated, control).difference()
    return mean_difference(_as_sums(treated), _as_sums(control), sigma)


def lift_of_means(treated: Any, control: Any) -> Pivot:
    if isinstance(treated, ClusterTotals):
        return clustered_pair(treated, control).lift()
    return mean_lift(_as_sums(treated), _as_sums(control))


def _as_sums(part: Any) -> Any:
    return part.as_sums() if isinstance(part, WeightedTotals) else part
