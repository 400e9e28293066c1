"""The rows themselves, for the estimates that no totals can give."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.groups import sorting_order
from ebyframe._input.columns import Clusters, unite
from ebyframe._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class KeptRows:
    """The metrics of a table with these columns, with NaN where a value is missing."""

    names: pd.Index
    X: Floats
    y: Any
    clusters: Clusters | None
    weights: Floats | None
    # What an estimand learned from the whole table, which every part of it shares.
    context: Any = None

    def __len__(self) -> int:
        return len(self.X)

    def take(self, rows: Any) -> Self:
        rows = np.arange(len(self))[rows]
        return replace(
            self,
            # Each column stays contiguous.
            X=self.X.T.take(rows, axis=1).T,
            y=None if self.y is None else self.y[rows],
            clusters=self.clusters and Clusters(self.clusters.codes[rows], self.clusters.keys),
            weights=None if self.weights is None else self.weights[rows],
        )

    def split(self, groups: Ints, n_groups: int) -> list[Self]:
        ends = np.cumsum(np.bincount(groups, minlength=n_groups))
        return [self.take(rows) for rows in np.split(sorting_order(groups), ends[:-1])]

    def emptied(self) -> Self:
        return self.take(slice(0))

    def __add__(self, other: Self) -> Self:
        clusters = None
        if self.clusters and other.clusters:
            keys, places = unite([self.clusters.keys, other.clusters.keys])
            codes = [places[0][self.clusters.codes], places[1][other.clusters.codes]]
            clusters = Clusters(np.concatenate(codes), keys)
        both = {
            name: np.concatenate([vars(self)[name], vars(other)[name]])
            for name in ("X", "y", "weights")
            if vars(self)[name] is not None
        }
        return replace(self, clusters=clusters, **both)

    def usable(self, columns: Any = slice(None)) -> Self:
        """The rows that have some weight, and a value in y and in each of these columns."""
        keep = ~np.isnan(self.X[:, columns]).any(axis=1)
        if self.y is not None:
            keep &= ~pd.isna(self.y)
        if self.weights is not None:
            keep &= self.weights > 0
        return self if keep.all() else self.take(keep)

    @property
    def share(self) -> Floats:
        weights = np.ones(len(self)) if self.weights is None else self.weights
        return np.asarray(weights / weights.sum())

    @property
    def units(self) -> Clusters:
        """The independent units: the clusters, or else each row."""
        return self.clusters or Clusters(np.arange(len(self)), pd.RangeIndex(len(self)))

    def some_keys(self) -> pd.Index:
        """The ids of two different clusters, or as many as there are."""
        codes, keys = self.units
        return keys[np.unique([codes.min(), codes.max()])] if len(codes) else keys[:0]
