"""Moments of many groups of rows, by sorting the rows so that each group is one run."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ebyframe._typing import Floats, Ints

_BLOCK_CELLS = 2**18


def sorting_order(groups: Ints) -> Ints:
    # Small integers sort in linear time.
    return np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")


@dataclass(frozen=True, eq=False)
class Runs:
    order: Ints
    sizes: Ints

    @classmethod
    def of(cls, groups: Ints, n_groups: int) -> Self:
        return cls(sorting_order(groups), np.bincount(groups, minlength=n_groups))

    def moments(self, panel: Any, omit: bool) -> Floats:
        """Count, mean, scatter, cubes, least and greatest, each with a row a group."""
        found = np.zeros((6, len(self.sizes), panel.shape[1]))
        found[4], found[5] = np.inf, -np.inf
        seen, breadth = np.flatnonzero(self.sizes), max(_BLOCK_CELLS // len(panel), 1)
        for left in range(0, panel.shape[1], breadth):
            columns = slice(left, left + breadth)
            values = panel[:, columns].T.take(self.order, axis=1).astype(float, copy=False)
            found[:, seen, columns] = np.swapaxes(_of_runs(values, self.sizes[seen], omit), 1, 2)
        return found


def _of_runs(values: Floats, sizes: Ints, omit: bool) -> Floats:
    def over(ufunc: np.ufunc, terms: Any) -> Any:
        return ufunc.reduceat(terms, np.cumsum(sizes) - sizes, axis=1, dtype=float)

    least, greatest = over(np.fmin, values), over(np.fmax, values)
    missing = np.isnan(values) if omit else False
    count = sizes - over(np.add, missing) if omit else np.broadcast_to(sizes, least.shape)
    values[missing] = 0
    # A constant run's mean is its value, without rounding.
    mean = np.where(least == greatest, least, over(np.add, values) / np.maximum(count, 1))
    values -= np.repeat(mean, sizes, axis=1)
    values[missing] = 0
    powers = values * values
    scatter = over(np.add, powers)
    powers *= values
    ends = np.where(count > 0, [least, greatest], [[[np.inf]], [[-np.inf]]])
    return np.array([count, mean, scatter, over(np.add, powers), *ends])
