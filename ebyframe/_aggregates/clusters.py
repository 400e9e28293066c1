"""Totals for each cluster, which add up over batches."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ebyframe._input.columns import Clusters, spread_over, unite
from ebyframe._input.table import Table
from ebyframe._typing import Floats, Ints

_BLOCK_CELLS = 2**20


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """The sums of the weights, their squares, and weight * value, with a column a cluster.

    Each has a row a metric, but the first two have one row for all if no value is missing.
    """

    names: pd.Index
    keys: pd.Index
    weight: Floats
    squares: Floats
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
        """The sums of each group of rows."""
        size, width = len(clusters.keys), len(metrics.names)
        cells = clusters.codes if groups is None else groups * size + clusters.codes
        step = max(_BLOCK_CELLS // max(len(cells), 1), 1)

        def add_up(values: Floats, factor: Floats | None) -> Any:
            if values.shape[1] == 1:
                values = values[:, 0] if factor is None else values[:, 0] * factor
                return np.bincount(cells, values, n_groups * size)[None]
            entries = np.ones(len(cells)) if factor is None else factor
            layout = entries, cells, np.arange(len(cells) + 1)
            return np.asarray(sparse.csc_array(layout, (n_groups * size, len(cells))) @ values).T

        factors = [None] if weights is None else [None, weights, weights**2]
        sizes = [np.bincount(cells, x, n_groups * size)[None].astype(float) for x in factors]
        whole, total = sizes, np.empty((width, n_groups * size))
        for start in range(0, width, step):
            span = slice(start, start + step)
            X = metrics.take(np.arange(width)[span]).to_array(allow_nan=omit)
            if omit and (missing := np.isnan(X)).any():
                X[missing] = 0
                sizes = [x.repeat(width, axis=0) for x in whole] if sizes is whole else sizes
                for sums, factor in zip(sizes, factors, strict=True):
                    sums[span] = add_up(1.0 - missing, factor)
            total[span] = add_up(X, weights)
        parts = []
        for start in range(0, n_groups * size, size) if size else [0] * n_groups:
            rows, *rest = (sums[:, start : start + size] for sums in sizes)
            own, n_rows = total[:, start : start + size], rows.sum(axis=1) * np.ones(width)
            weight, squares = rest or (rows, rows)
            parts.append(cls(names, clusters.keys, weight, squares, own, n_rows))
        return parts

    def emptied(self) -> Self:
        nothing = np.zeros((len(self.total), 0))
        return type(self)(
            self.names, self.keys[:0], nothing[:1], nothing[:1], nothing, 0 * self.n_rows
        )

    def __add__(self, other: Self) -> Self:
        keys, (own, others) = unite([self.keys, other.keys])
        weight, squares, total = (
            spread_over(vars(self)[name], own, len(keys))
            + spread_over(vars(other)[name], others, len(keys))
            for name in ("weight", "squares", "total")
        )
        return type(self)(self.names, keys, weight, squares, total, self.n_rows + other.n_rows)

    def some_keys(self) -> pd.Index:
        """The ids of two different clusters, or as many as there are."""
        present: Any = self.weight.any(axis=0)
        ends = (
            [present.argmax(), len(present) - 1 - present[::-1].argmax()] if present.any() else []
        )
        return self.keys[np.unique(np.array(ends, dtype=int))]
