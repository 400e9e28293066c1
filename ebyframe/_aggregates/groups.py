"""Rows in groups: which rows each group has, the range of each column in it, and its moments.

``groups`` gives each row the number of its group, counted from 0. None puts all rows in one group.
A *panel* is a run of a table's columns, as an array or a sparse matrix of shape (n_rows, width).
*Ranges* have shape (2, n_groups, width): the minima, and then the maxima.
"""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from ebyframe._input.table import Table
from ebyframe._typing import Array, Floats, Ints, Mask

SparseMatrix: TypeAlias = "sparse.sparray | sparse.spmatrix"

# The cells that are worked on at once, which should stay in the processor's cache.
_BLOCK_CELLS = 2**18
_RANGE_BLOCK_CELLS = 2**17
# For more groups than this, one sort of the rows is quicker than a scan for each.
_MOST_SCANS = 4
# A reduction down the columns of a row-major block is slow if its rows are shorter than this.
_SHORT_ROW = 32


def sorting_order(groups: Ints) -> Ints:
    """The rows in the order of their groups, and in their own order within each."""
    # Small integers sort in linear time.
    return np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")


def rows_of_each_group(groups: Ints, n_groups: int) -> list[Ints]:
    """The rows of every group in turn, also of one that has none."""
    ends = np.cumsum(np.bincount(groups, minlength=n_groups))
    return np.split(sorting_order(groups), ends[:-1])


def rows_by_group(groups: Ints | None) -> list[tuple[int, Ints | None]]:
    """Each group that is present, and its rows; None stands for all the rows."""
    if groups is None:
        return [(0, None)]
    first = int(groups.min())
    last = int(groups.max())
    if first == last:
        return [(first, None)]
    members: list[Ints]
    if last - first < _MOST_SCANS:
        members = [np.flatnonzero(groups == group) for group in range(first, last + 1)]
    else:
        members = rows_of_each_group(groups, last + 1)[first:]
    return [(group, rows) for group, rows in enumerate(members, first) if len(rows)]


def is_column_major(panel: Array) -> bool:
    """Whether the values of a column lie closer together in memory than those of a row."""
    return abs(panel.strides[0]) < abs(panel.strides[1])


def stored_entries(matrix: SparseMatrix) -> tuple[Ints, Ints, Floats]:
    """The row, column and value of each cell that a sparse matrix stores, once each."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    entries = sparse.coo_matrix(matrix)
    return entries.row, entries.col.astype(np.intp), entries.data.astype(float)


def sorted_moments(panel: Array, order: Ints, sizes: Ints, omit: bool) -> Floats:
    """The moments of every group at once, from rows sorted by group. This suits many small groups.

    ``order`` is the ``sorting_order`` of the groups, and ``sizes`` counts the rows of each. The
    result has shape (6, n_groups, width): the count, mean, sum of squares, sum of cubes, minimum
    and maximum. With ``omit``, a NaN is a missing value.
    """
    n_rows, width = panel.shape
    moments = np.zeros((6, len(sizes), width))
    moments[4] = np.inf
    moments[5] = -np.inf
    present = np.flatnonzero(sizes)
    block_width = max(_BLOCK_CELLS // n_rows, 1)
    for left in range(0, width, block_width):
        columns = slice(left, left + block_width)
        values = panel[:, columns].T.take(order, axis=1).astype(float, copy=False)
        of_runs = _moments_of_runs(values, sizes[present], omit)
        moments[:, present, columns] = np.swapaxes(of_runs, 1, 2)
    return moments


def _moments_of_runs(values: Floats, sizes: Ints, omit: bool) -> Floats:
    """The two-pass moments of consecutive runs of these sizes, with shape (6, width, n_runs).

    ``values`` has shape (width, n_rows), and is overwritten.
    """
    starts = np.cumsum(sizes) - sizes

    def over_runs(ufunc: np.ufunc, terms: Floats | Mask) -> Floats:
        return ufunc.reduceat(terms, starts, axis=1, dtype=float)

    minimum = over_runs(np.fmin, values)
    maximum = over_runs(np.fmax, values)
    count: Array = np.broadcast_to(sizes, minimum.shape)
    if omit:
        missing = np.isnan(values)
        count = sizes - over_runs(np.add, missing)
        values[missing] = 0
    # A constant run's mean is its value, without rounding.
    mean = np.where(minimum == maximum, minimum, over_runs(np.add, values) / np.maximum(count, 1))
    values -= np.repeat(mean, sizes, axis=1)
    if omit:
        values[missing] = 0
    powers = values * values
    sum_of_squares = over_runs(np.add, powers)
    powers *= values
    sum_of_cubes = over_runs(np.add, powers)
    minimum = np.where(count > 0, minimum, np.inf)
    maximum = np.where(count > 0, maximum, -np.inf)
    return np.array([count, mean, sum_of_squares, sum_of_cubes, minimum, maximum])


def empty_ranges(n_groups: int, width: int) -> Floats:
    """The range (inf, -inf) of no values, which any value widens."""
    return np.full((2, n_groups, width), [[[np.inf]], [[-np.inf]]])


def group_ranges(table: Table, groups: Ints | None, n_groups: int) -> Floats:
    """The ranges of a table's columns in each group. Missing values are passed over."""
    ranges = empty_ranges(n_groups, len(table.names))
    widen_by_panel = _widen_sparse if table.is_sparse else _widen_dense
    for columns, panel in table.panels():
        widen_by_panel(ranges[..., columns], panel, groups)
    return ranges


def widen(ranges: Floats, block: Array) -> None:
    """Widen one group's ranges, of shape (2, width), in place to take in a block of rows."""
    if block.shape[1] < _SHORT_ROW and block.strides[0] != block.itemsize:
        block = np.asfortranarray(block)
    np.fmin(ranges[0], np.fmin.reduce(block), out=ranges[0])
    np.fmax(ranges[1], np.fmax.reduce(block), out=ranges[1])


def _widen_dense(ranges: Floats, panel: Array, groups: Ints | None) -> None:
    n_rows, width = panel.shape
    by_column = is_column_major(panel)
    # A block is long in the direction in which the values lie in memory.
    tallest = _RANGE_BLOCK_CELLS if by_column else max(_RANGE_BLOCK_CELLS // width, 16)
    block_height = min(n_rows, tallest)
    block_width = _RANGE_BLOCK_CELLS // block_height
    for top in range(0, n_rows, block_height):
        band = slice(top, top + block_height)
        for group, rows in rows_by_group(None if groups is None else groups[band]):
            for left in range(0, width, block_width):
                columns = slice(left, left + block_width)
                block = panel[band, columns]
                if rows is not None:
                    block = block.T.take(rows, axis=1).T if by_column else block.take(rows, axis=0)
                widen(ranges[:, group, columns], block)


def _widen_sparse(ranges: Floats, matrix: SparseMatrix, groups: Ints | None) -> None:
    n_rows, width = matrix.shape
    n_groups = ranges.shape[1]
    rows, columns, values = stored_entries(matrix)
    if groups is None:
        groups = np.zeros(n_rows, dtype=int)
    # A cell is one column of one group.
    cells = groups[rows] * width + columns
    n_stored = np.bincount(cells, minlength=n_groups * width).reshape(n_groups, width)
    has_implicit_zero = n_stored < np.bincount(groups, minlength=n_groups)[:, None]
    ranges[:, has_implicit_zero] = 0
    minima, maxima = ranges.reshape(2, -1)
    np.fmin.at(minima, cells, values)
    np.fmax.at(maxima, cells, values)
