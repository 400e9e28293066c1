"""Totals for each cluster, which add up over batches."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from ebyframe._input.columns import Clusters, spread_over, unite
from ebyframe._input.table import Table
from ebyframe._typing import Floats, Ints

# The table is read about this many values at a time, in whole columns.
_BLOCK_CELLS = 2**20


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """The sums over the rows of each of G clusters, from which K weighted means are jackknifed.

    Attributes
    ----------
    names : pandas.Index
        The names of the table's columns, those of the clusters and the weights among them.
    keys : pandas.Index of length G
        The clusters' ids.
    weight, squared_weight : ndarray of shape (K, G), or (1, G) if no value is missing
        The sums of the rows' weights and of their squares. Without weights each row has 1.
    total : ndarray of shape (K, G)
        The sums of ``weight * value``.
    n_rows : ndarray of shape (K,)
        The number of values in all the clusters together.
    """

    names: pd.Index
    keys: pd.Index
    weight: Floats
    squared_weight: Floats
    total: Floats
    n_rows: Floats

    @classmethod
    def of(
        cls,
        names: pd.Index,
        metrics: Table,
        groups: Ints | None,
        n_groups: int,
        clusters: Clusters,
        weights: Floats | None,
        omit: bool,
    ) -> list[Self]:
        """Return the sums of each group of rows, such as an arm, over all the clusters.

        ``groups`` holds each row's group, or is None if there is one. With ``omit``, a missing
        value leaves its row out of that metric alone.
        """
        n_clusters = len(clusters.keys)
        cells = clusters.codes if groups is None else groups * n_clusters + clusters.codes
        total, sizes = sums_by_cell(metrics, cells, n_groups * n_clusters, weights, omit)
        if weights is None:
            count = weight = squared_weight = sizes[0]
        else:
            count, weight, squared_weight = sizes
        parts = []
        for group in range(n_groups):
            own = np.s_[:, group * n_clusters : (group + 1) * n_clusters]
            n_rows = count[own].sum(axis=1) * np.ones(len(total))
            own_weight = weight[own]
            # Without weights the two are one array, also in a pickle.
            own_squares = own_weight if weights is None else squared_weight[own]
            parts.append(cls(names, clusters.keys, own_weight, own_squares, total[own], n_rows))
        return parts

    def emptied(self) -> Self:
        """Return the sums of no rows, for the same metrics."""
        empty = np.zeros((len(self.total), 0))
        return type(self)(self.names, self.keys[:0], empty[:1], empty[:1], empty, 0 * self.n_rows)

    def __add__(self, other: Self) -> Self:
        """Return the sums of the rows of both. A cluster that is in both becomes one."""
        keys, (own_places, other_places) = unite([self.keys, other.keys])

        def added(own: Floats, others: Floats) -> Floats:
            size = len(keys)
            return spread_over(own, own_places, size) + spread_over(others, other_places, size)

        return type(self)(
            self.names,
            keys,
            added(self.weight, other.weight),
            added(self.squared_weight, other.squared_weight),
            added(self.total, other.total),
            self.n_rows + other.n_rows,
        )

    def some_keys(self) -> pd.Index:
        """Return the ids of two different clusters that have rows, or of as many as there are."""
        present = np.flatnonzero(self.weight.any(axis=0))
        return self.keys[present if len(present) <= 2 else present[[0, -1]]]


def sums_by_cell(
    metrics: Table, cells: Ints, n_cells: int, weights: Floats | None, omit: bool
) -> tuple[Floats, list[Floats]]:
    """Return the weighted totals in each cell, of shape (K, cells), and the cells' sizes.

    A cell is one cluster within one group. Its sizes are its count, and with weights also its sums
    of them and of their squares. These have one row for all the metrics until a value is missing.
    """
    n_metrics = len(metrics.names)
    factors = [None] if weights is None else [None, weights, weights**2]
    sizes: list[Floats] = [
        np.bincount(cells, factor, n_cells)[None].astype(float) for factor in factors
    ]
    total = np.empty((n_metrics, n_cells))
    width = max(_BLOCK_CELLS // max(len(cells), 1), 1)
    for start in range(0, n_metrics, width):
        block = slice(start, start + width)
        values = metrics.take(np.arange(n_metrics)[block]).to_array(allow_nan=omit)
        missing = np.isnan(values) if omit else None
        if missing is not None and missing.any():
            values[missing] = 0
            if len(sizes[0]) < n_metrics:
                sizes = [size.repeat(n_metrics, axis=0) for size in sizes]
            for size, factor in zip(sizes, factors, strict=True):
                size[block] = _add_up(1.0 - missing, factor, cells, n_cells)
        total[block] = _add_up(values, weights, cells, n_cells)
    return total, sizes


def _add_up(values: Floats, factor: Floats | None, cells: Ints, n_cells: int) -> Floats:
    """Return each cell's sums of ``factor * values``: from shape (rows, k) to (k, cells)."""
    if values.shape[1] == 1:
        column = values[:, 0] if factor is None else values[:, 0] * factor
        return np.asarray(np.bincount(cells, column, n_cells)[None], dtype=float)
    # Each row of the table is a column of this matrix, with its one entry in its cell's row.
    entries = np.ones(len(cells)) if factor is None else factor
    column_starts = np.arange(len(cells) + 1)
    membership = sparse.csc_array((entries, cells, column_starts), (n_cells, len(cells)))
    return np.asarray(membership @ values).T
