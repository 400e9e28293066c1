"""Counts, means and scatters of columns in one read, in blocks that stay in cache."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ebyframe._input.table import Table, refuse_non_finite
from ebyframe._messages import listing
from ebyframe._typing import Floats, Ints

# Larger blocks, or longer dot products, set BLAS threads going, which costs more than it gains.
_BLOCK_CELLS = 2**18
_LONGEST_RUN = 10_000
_PROBE_ROWS = 9
# A scatter below this share of the raw sum of squares has lost too many digits.
_CANCELLATION = 1e-3

Sums = tuple[Floats, Floats, Floats]


def group_moments(table: Table, groups: Ints | None, n_groups: int, *, omit: bool) -> Sums:
    """Count, mean and sum of squared deviations, each with a row a group. An empty mean is 0."""
    parts = []
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        for columns, panel in table.panels():
            measure = _sparse_moments if table.is_sparse else _dense_moments
            count, mean, scatter = measure(panel, groups, n_groups, omit)
            # A bad value always reaches the sums, so the rows need no check of their own.
            broken = ~(np.isfinite(mean) & np.isfinite(scatter)).all(axis=0)
            if broken.any():
                _explain(panel, table.names[columns], np.flatnonzero(broken), omit)
            parts.append((count, mean, scatter))
    if len(parts) == 1:
        return parts[0]
    count, mean, scatter = (np.hstack(field) for field in zip(*parts, strict=True))
    return count, mean, scatter


def _explain(panel: Any, names: pd.Index, broken: Ints, omit: bool) -> None:
    refuse_non_finite(panel[:, broken], names[broken], allow_nan=omit)
    raise ValueError(
        f"The values in column {listing(names[broken])} are too large to square. Rescale them."
    )


def _dense_moments(panel: Any, groups: Ints | None, n_groups: int, omit: bool) -> Sums:
    if len(panel) == 1 and groups is None and not omit:
        mean = panel.astype(float)
        return np.broadcast_to(1.0, mean.shape), mean, np.broadcast_to(0.0, mean.shape)
    shift = _first_shift(panel)
    count, total, squares = _shifted_sums(panel, groups, n_groups, omit, shift)
    mean, scatter = _centred(count, total, squares, 0.0 if shift is None else shift)
    cancelled = np.flatnonzero((scatter < _CANCELLATION * squares).any(axis=0))
    if len(cancelled):
        shift = mean[:, cancelled]
        sums = _shifted_sums(panel, groups, n_groups, omit, shift, cancelled)
        mean[:, cancelled], again = _centred(*sums, shift)
        # Whatever still cancels is the rounding of a constant column's mean.
        scatter[:, cancelled] = np.where(again <= 1e-12 * sums[2], 0.0, again)
    return count, mean, scatter


def _first_shift(panel: Any) -> Floats | None:
    """A typical value of each column, or None where subtracting it would gain nothing."""
    probe = np.sort(panel[:_PROBE_ROWS].astype(float), axis=0)
    middle = np.nan_to_num(probe[None, len(probe) // 2], posinf=0.0, neginf=0.0)
    return None if (np.abs(middle) <= 8 * (probe[-1] - probe[0])).all() else middle


def _centred(count: Floats, total: Floats, squares: Floats, shift: Any) -> tuple[Floats, Floats]:
    offset = total / np.maximum(count, 1)
    return np.where(count > 0, shift + offset, 0.0), squares - total * offset


def _shifted_sums(
    panel: Any,
    groups: Ints | None,
    n_groups: int,
    omit: bool,
    shift: Floats | None,
    columns: Ints | None = None,
) -> Sums:
    width = panel.shape[1] if columns is None else len(columns)
    by_column = abs(panel.strides[0]) < abs(panel.strides[1]) or width < 8
    height, breadth = _block_shape(len(panel), width, by_column)
    if groups is not None and not by_column:
        # Each arm takes about half the rows of a block.
        height *= 2
    buffer, ones = np.empty(height * breadth), np.ones(height)
    count, total, squares = np.zeros((3, n_groups, width))
    for top in range(0, len(panel), height):
        members = _members(None if groups is None else groups[top : top + height])
        for left, (group, rows) in product(range(0, width, breadth), members):
            span = slice(left, left + breadth)
            block = panel[top : top + height, span if columns is None else columns[span]]
            shape = len(block if rows is None else rows), block.shape[1]
            work = buffer[: shape[0] * shape[1]].reshape(shape, order="F" if by_column else "C")
            if rows is not None:
                block = _gather(block, rows, work)
            if shift is not None:
                block = np.subtract(block, shift[group % len(shift), span], out=work)
            elif block is not work and (omit or block.dtype != np.float64 or width < 8):
                work[...] = block
                block = work
            count[group, span] += len(block)
            if omit and (missing := np.isnan(block)).any():
                block[missing] = 0.0
                count[group, span] -= missing.sum(axis=0)
            total[group, span] += ones[: len(block)] @ block
            if by_column:
                squares[group, span] += (block.T[:, None, :] @ block.T[:, :, None]).ravel()
            else:
                squares[group, span] += np.einsum("ij,ij->j", block, block)
    return count, total, squares


def _block_shape(n_rows: int, width: int, by_column: bool) -> tuple[int, int]:
    if by_column:
        height = min(n_rows, _LONGEST_RUN)
        return height, min(width, _BLOCK_CELLS // height)
    breadth = min(width, _BLOCK_CELLS // min(n_rows, 64))
    return min(n_rows, _BLOCK_CELLS // breadth), breadth


def _members(groups: Ints | None) -> list[tuple[int, Ints | None]]:
    """Each group that is present, and its rows; None stands for all the rows."""
    if groups is None:
        return [(0, None)]
    present = np.flatnonzero(np.bincount(groups)).tolist()
    return [
        (group, np.flatnonzero(groups == group) if len(present) > 1 else None) for group in present
    ]


def _gather(block: Any, rows: Ints, work: Floats) -> Any:
    # With mode="clip", take writes straight into the buffer.
    out = work if block.dtype == np.float64 else None
    if work.flags.c_contiguous:
        return block.take(rows, axis=0, out=out, mode="clip")
    taken = block.T.take(rows, axis=1, out=None if out is None else out.T, mode="clip")
    return taken.T if out is None else work


def _sparse_moments(matrix: Any, groups: Ints | None, n_groups: int, omit: bool) -> Sums:
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    entries = sparse.coo_matrix(matrix)
    n_rows, width = entries.shape
    cells, values = entries.col.astype(np.intp), entries.data.astype(float)
    sizes = np.array([n_rows]) if groups is None else np.bincount(groups, minlength=n_groups)
    if groups is not None:
        cells += groups[entries.row] * width

    def add_up(where: Ints, weights: Floats | None = None) -> Floats:
        return np.bincount(where, weights, n_groups * width).astype(float)

    count = np.repeat(sizes.astype(float), width)
    if omit:
        missing = np.isnan(values)
        count -= add_up(cells[missing])
        cells, values = cells[~missing], values[~missing]
    zeros = count - add_up(cells)
    shift = add_up(cells, values) / np.maximum(count, 1)
    values -= shift[cells]
    squares = add_up(cells, values**2) + zeros * shift**2
    mean, scatter = _centred(count, add_up(cells, values) - zeros * shift, squares, shift)
    scatter[scatter <= 1e-12 * squares] = 0.0
    return count.reshape(-1, width), mean.reshape(-1, width), scatter.reshape(-1, width)
