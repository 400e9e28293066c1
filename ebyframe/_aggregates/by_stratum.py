"""The sums of one arm in each stratum, which add up over batches.

There are K metrics and S strata. Strata are known by their labels, as clusters are, so that two
batches or two segments match them up.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.clusters import sums_by_cell
from ebyframe._aggregates.column_sums import group_moments
from ebyframe._aggregates.summary import Sums
from ebyframe._input.columns import Clusters, crossed, spread_over, stacked, unite
from ebyframe._input.messages import Message
from ebyframe._input.table import Table
from ebyframe._typing import Floats, Ints


class StratumMoments(NamedTuple):
    """The leading fields of ``Sums``, for each metric in each stratum. Each has shape (K, S)."""

    n: Floats
    mean: Floats
    sum_of_squares: Floats
    sum_of_cubes: Floats
    minimum: Floats
    maximum: Floats


_OF_NO_ROWS = StratumMoments(*np.array([0, 0, 0, 0, np.inf, -np.inf])[:, None, None])


@dataclass(frozen=True, eq=False)
class StratumSums:
    """The moments of independent rows in each stratum.

    ``names`` holds all the columns of the table, and ``keys`` the S labels of the strata.
    """

    names: pd.Index
    keys: pd.Index
    moments: StratumMoments

    @classmethod
    def of(
        cls,
        names: pd.Index,
        metrics: Table,
        groups: Ints,
        n_groups: int,
        strata: Clusters,
        omit: bool,
    ) -> list[Self]:
        """Return the sums of each group of rows, such as an arm, from one pass over the rows."""
        n_strata = len(strata.keys)
        cells = groups * n_strata
        cells += strata.codes
        moments = group_moments(metrics, cells, n_groups * n_strata, omit=omit, depth="extremes")
        by_group = np.split(np.swapaxes(moments, 1, 2), n_groups, axis=2)
        return [cls(names, strata.keys, StratumMoments(*own.copy())) for own in by_group]

    def emptied(self) -> Self:
        empty = StratumMoments(*(field[:, :0] for field in self.moments))
        return type(self)(self.names, self.keys[:0], empty)

    def __add__(self, other: Self) -> Self:
        if not len(self.keys) or not len(other.keys):
            return self if len(self.keys) else other
        keys, both = on_common_strata([self, other])
        total = _as_columns(both[0]) + _as_columns(both[1])
        sums = [total.count, total.mean, total.sum_of_squares, total.sum_of_cubes]
        fields = np.array([*sums, total.minimum, total.maximum])
        return type(self)(self.names, keys, StratumMoments(*fields.reshape(-1, *both[0].n.shape)))


def _as_columns(moments: StratumMoments) -> Sums:
    """Return each metric in each stratum as one column of plain sums, which know how to merge."""
    n, mean, squares, cubes, minimum, maximum = (field.ravel() for field in moments)
    return Sums(pd.RangeIndex(len(n)), n, mean, squares, cubes, minimum, maximum)


def on_common_strata(parts: Sequence[StratumSums]) -> tuple[pd.Index, list[StratumMoments]]:
    """Return the labels of all the parts' strata, and each part's moments in all of those."""
    keys, places = unite([part.keys for part in parts])
    aligned = []
    for part, own in zip(parts, places, strict=True):
        if part.keys is keys:
            aligned.append(part.moments)
            continue
        if np.bincount(own, minlength=1).max() > 1:
            statement = "The strata are numbers in some batches, and in others text such as '07'."
            way_out = "Give their column one type in every batch."
            raise ValueError(Message.of("strata of two types", statement, way_out))
        moments = np.tile(_OF_NO_ROWS, (1, len(part.moments.n), len(keys)))
        moments[:, :, own] = part.moments
        aligned.append(StratumMoments(*moments))
    return keys, aligned


@dataclass(frozen=True, eq=False)
class StratumClusterSums:
    """The totals of each cluster within each stratum, for the C such pairs that have rows.

    Attributes
    ----------
    names : pandas.Index
        All the columns of the table.
    strata, clusters : Clusters
        The stratum and the cluster of each pair.
    sizes : ndarray of shape (3, K, C), or (3, 1, C) if no value is missing
        The number of rows, and the sums of their weights and of the squares of those.
    total : ndarray of shape (K, C)
        The sums of ``weight * value``.
    """

    names: pd.Index
    strata: Clusters
    clusters: Clusters
    sizes: Floats
    total: Floats

    @classmethod
    def of(
        cls,
        names: pd.Index,
        metrics: Table,
        groups: Ints,
        n_groups: int,
        strata: Clusters,
        clusters: Clusters,
        weights: Floats | None,
        omit: bool,
    ) -> list[Self]:
        """Return the totals of each group of rows, such as an arm."""
        cells, one_row_each = crossed([groups, strata.codes, clusters.codes])
        total, sizes = sums_by_cell(metrics, cells, len(one_row_each), weights, omit)
        # Without weights, all three sizes are the count.
        all_sizes = np.broadcast_to(sizes, (3, *sizes[0].shape))
        parts = []
        for group in range(n_groups):
            own = groups[one_row_each] == group
            rows = one_row_each[own]
            own_sizes = all_sizes[:, :, own]
            parts.append(
                cls(names, strata.take(rows), clusters.take(rows), own_sizes, total[:, own])
            )
        return parts

    def emptied(self) -> Self:
        none = np.arange(0)
        strata = self.strata.take(none)
        clusters = self.clusters.take(none)
        return type(self)(self.names, strata, clusters, self.sizes[..., none], self.total[:, none])

    def __add__(self, other: Self) -> Self:
        strata = stacked([self.strata, other.strata])
        clusters = stacked([self.clusters, other.clusters])
        pairs, one_each = crossed([strata.codes, clusters.codes])
        own_places, other_places = np.split(pairs, [len(self.strata.codes)])

        def added(own: Floats, others: Floats) -> Floats:
            size = len(one_each)
            return spread_over(own, own_places, size) + spread_over(others, other_places, size)

        sizes = np.array(list(map(added, self.sizes, other.sizes)))
        total = added(self.total, other.total)
        return type(self)(self.names, strata.take(one_each), clusters.take(one_each), sizes, total)

    def some_keys(self) -> pd.Index:
        """Return the ids of two different clusters, or of as many as there are."""
        return self.clusters.some_keys()
