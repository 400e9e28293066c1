"""The moments and the ranges of columns within groups of rows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from ebyframe._input.table import Table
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
        """Count, mean, sum of squares, cubes, least and greatest, each with a row a group."""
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
    sum_of_squares = over(np.add, powers)
    powers *= values
    ends = np.where(count > 0, [least, greatest], [[[np.inf]], [[-np.inf]]])
    return np.array([count, mean, sum_of_squares, over(np.add, powers), *ends])


_RANGE_BLOCK_CELLS = 2**17
# For more groups than this, one sort of the rows is quicker than a scan for each.
_MOST_SCANS = 4


def empty_ranges(n_groups: int, width: int) -> Floats:
    return np.full((2, n_groups, width), [[[np.inf]], [[-np.inf]]])


def group_ranges(table: Table, groups: Ints | None, n_groups: int) -> Floats:
    """Two arrays with a row a group. Missing values are passed over; no value gives (inf, -inf)."""
    ranges = empty_ranges(n_groups, len(table.names))
    for columns, panel in table.panels():
        (_widen_sparse if table.is_sparse else _widen_dense)(ranges[..., columns], panel, groups)
    return ranges


def _widen_dense(ranges: Floats, panel: Any, groups: Ints | None) -> None:
    by_column = abs(panel.strides[0]) < abs(panel.strides[1])
    height = min(
        len(panel), _RANGE_BLOCK_CELLS if by_column else max(_BLOCK_CELLS // panel.shape[1], 16)
    )
    breadth = _RANGE_BLOCK_CELLS // height
    for top in range(0, len(panel), height):
        for group, rows in members(None if groups is None else groups[top : top + height]):
            for left in range(0, panel.shape[1], breadth):
                block = panel[top : top + height, left : left + breadth]
                if rows is not None:
                    block = block.T.take(rows, axis=1).T if by_column else block.take(rows, axis=0)
                widen(ranges[:, group, left : left + breadth], block)


def widen(ranges: Floats, block: Any) -> None:
    """Stretch a row of least values and a row of greatest ones to take in a block's columns."""
    # Short rows make a reduction over them slow.
    if block.shape[1] < 32 and block.strides[0] != block.itemsize:
        block = np.asfortranarray(block)
    np.fmin(ranges[0], np.fmin.reduce(block), out=ranges[0])
    np.fmax(ranges[1], np.fmax.reduce(block), out=ranges[1])


def _widen_sparse(ranges: Floats, matrix: Any, groups: Ints | None) -> None:
    rows, columns, values = stored_entries(matrix)
    groups = np.zeros(matrix.shape[0], dtype=int) if groups is None else groups
    cells, found = groups[rows] * matrix.shape[1] + columns, ranges.reshape(2, -1)
    stored = np.bincount(cells, minlength=found.shape[1]).reshape(ranges.shape[1:])
    ranges[:, stored < np.bincount(groups, minlength=len(stored))[:, None]] = 0
    np.fmin.at(found[0], cells, values)
    np.fmax.at(found[1], cells, values)


def stored_entries(matrix: Any) -> tuple[Ints, Ints, Floats]:
    """The row, column and value of each cell that a sparse matrix stores, once each."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    entries = sparse.coo_matrix(matrix)
    return entries.row, entries.col.astype(np.intp), entries.data.astype(float)


def members(groups: Ints | None) -> list[tuple[int, Ints | None]]:
    """Each group that is present, and its rows; None stands for all the rows."""
    if groups is None:
        return [(0, None)]
    first, last = int(groups.min()), int(groups.max())
    if first == last:
        return [(first, None)]
    if last - first < _MOST_SCANS:
        found = [np.flatnonzero(groups == group) for group in range(first, last + 1)]
    else:
        found = np.split(sorting_order(groups), np.cumsum(np.bincount(groups)[first:-1]))
    return [(group, rows) for group, rows in enumerate(found, first) if len(rows)]
