"""The rows themselves, for the estimates that no totals can give."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.groups import rows_of_each_group
from ebyframe._aggregates.levels import Levels, places_among, united
from ebyframe._input.columns import Clusters, stacked
from ebyframe._typing import Array, Floats, Indexer, Ints, Mask


@dataclass(frozen=True, eq=False)
class KeptRows:
    """These are a table's rows, kept whole. They merge over batches by being stacked.

    Attributes
    ----------
    names
        All the columns of the table, those of the design included.
    X
        The metrics, of shape (n_rows, n_metrics), with NaN where a value is missing.
    y
        The targets, of shape (n_rows,), or None.
    clusters, weights
        The cluster and the weight of each row, or None if the design has none.
    context
        Whatever an estimand learned from the whole table. Every part of the table shares it.
    levels
        The levels of categorical covariates, whose indicators follow the metrics in X.
    strata
        The stratum of each row, or None.
    """

    names: pd.Index
    X: Floats
    y: Any
    clusters: Clusters | None
    weights: Floats | None
    context: Any = None
    levels: Levels = ()
    strata: Clusters | None = None

    def __len__(self) -> int:
        return len(self.X)

    def take(self, rows: Indexer) -> Self:
        """Some of the rows."""
        positions = np.arange(len(self))[rows]
        return replace(
            self,
            # Each column stays contiguous.
            X=self.X.T.take(positions, axis=1).T,
            y=None if self.y is None else self.y[positions],
            clusters=None if self.clusters is None else self.clusters.take(positions),
            strata=None if self.strata is None else self.strata.take(positions),
            weights=None if self.weights is None else self.weights[positions],
        )

    def with_columns(self, places: Ints) -> Self:
        """The same rows with some of the metrics, and the indicators that belong to those."""
        new_place = {place: at for at, place in enumerate(places.tolist())}
        numbered = enumerate(self.levels, self.X.shape[1] - len(self.levels))
        kept = {at: level for at, level in numbered if level.place in new_place}
        levels = tuple(level._replace(place=new_place[level.place]) for level in kept.values())
        return replace(self, X=self.X[:, [*places, *kept]], levels=levels)

    def _widened(self, levels: Levels) -> Floats:
        """X with an indicator for each of these levels, which include its own."""
        if levels == self.levels:
            return self.X
        n_own = self.X.shape[1]
        wide = np.zeros((len(self), n_own - len(self.levels) + len(levels)), order="F")
        wide[:, places_among(self.levels, levels, n_own, wide.shape[1])] = self.X
        return wide

    def split(self, groups: Ints, n_groups: int) -> list[Self]:
        """The rows of each group, where ``groups`` numbers each row's group from 0."""
        return [self.take(rows) for rows in rows_of_each_group(groups, n_groups)]

    def emptied(self) -> Self:
        return self.take(slice(0))

    def __add__(self, other: Self) -> Self:
        levels = united(self.levels, other.levels)
        return replace(
            self,
            X=np.concatenate([self._widened(levels), other._widened(levels)]),
            levels=levels,
            y=_stacked(self.y, other.y),
            clusters=_stacked_ids(self.clusters, other.clusters),
            strata=_stacked_ids(self.strata, other.strata),
            weights=_stacked(self.weights, other.weights),
        )

    def usable(self, columns: Indexer = slice(None)) -> Self:
        """The rows that have some weight, and a value in y and in each of these columns."""
        keep = self.is_usable(columns)
        return self if keep.all() else self.take(keep)

    def is_usable(self, columns: Indexer = slice(None)) -> Mask:
        """A mask of the rows that ``usable`` keeps."""
        keep = ~np.asarray(np.isnan(self.X[:, columns]).any(axis=1))
        if self.y is not None:
            keep &= ~pd.isna(self.y)
        if self.weights is not None:
            keep &= self.weights > 0
        return keep

    @property
    def share(self) -> Floats:
        """Each row's share of the total weight."""
        weights = np.ones(len(self)) if self.weights is None else self.weights
        return np.asarray(weights / weights.sum())

    @property
    def units(self) -> Clusters:
        """The independent units: the clusters, or else each row."""
        if self.clusters is not None:
            return self.clusters
        return Clusters(np.arange(len(self)), pd.RangeIndex(len(self)))

    def some_keys(self) -> pd.Index:
        """The ids of two different clusters, or of as many as there are."""
        return self.units.some_keys()


def _stacked_ids(first: Clusters | None, second: Clusters | None) -> Clusters | None:
    return None if first is None or second is None else stacked([first, second])


def _stacked(first: Array | None, second: Array | None) -> Array | None:
    """An optional field of two batches of one table, which have it both or neither."""
    return None if first is None else np.concatenate([first, second])
