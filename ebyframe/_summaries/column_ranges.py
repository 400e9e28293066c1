"""The least and greatest value of each column, in each group of rows."""

from typing import Any

import numpy as np
from scipy import sparse

from ebyframe._rows.table import Table
from ebyframe._typing import Floats, Ints

_BLOCK_CELLS = 2**17


def group_ranges(table: Table, groups: Ints | None, n_groups: int) -> Floats:
    """Two arrays with a row a group. Missing values are passed over; no value gives (inf, -inf)."""
    ranges = np.full((2, n_groups, len(table.names)), [[[np.inf]], [[-np.inf]]])
    for columns, panel in table.panels():
        (_widen_sparse if table.is_sparse else _widen_dense)(ranges[..., columns], panel, groups)
    return ranges


def _widen_dense(ranges: Floats, panel: Any, groups: Ints | None) -> None:
    by_column = abs(panel.strides[0]) < abs(panel.strides[1])
    height = min(len(panel), _BLOCK_CELLS if by_column else max(_BLOCK_CELLS // panel.shape[1], 16))
    breadth = _BLOCK_CELLS // height
    for top in range(0, len(panel), height):
        for group, rows in members(None if groups is None else groups[top : top + height]):
            for left in range(0, panel.shape[1], breadth):
                block = panel[top : top + height, left : left + breadth]
                if rows is not None:
                    block = block.T.take(rows, axis=1).T if by_column else block.take(rows, axis=0)
                # Short rows make a reduction over them slow.
                block = np.asfortranarray(block) if block.shape[1] < 32 else block
                least, greatest = ranges[:, group, left : left + breadth]
                np.fmin(least, np.fmin.reduce(block), out=least)
                np.fmax(greatest, np.fmax.reduce(block), out=greatest)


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
    present = np.flatnonzero(np.bincount(groups)).tolist()
    return [
        (group, np.flatnonzero(groups == group) if len(present) > 1 else None) for group in present
    ]
