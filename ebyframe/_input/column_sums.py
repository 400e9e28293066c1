"""Counts, means and scatters of columns in one read, in blocks that stay in cache."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ebyframe._input.table import Table, refuse_non_finite
from ebyframe._messages import listing
from ebyframe._typing import Floats, Ints

_BLOCK_CELLS = 2**15
_PROBE_ROWS = 9
# A scatter below this share of the raw sum of squares has lost too many digits.
_CANCELLATION = 1e-4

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
    n_rows, width = len(panel), panel.shape[1] if columns is None else len(columns)
    by_column = abs(panel.strides[0]) < abs(panel.strides[1]) or width < 8
    if by_column:
        height = min(n_rows, _BLOCK_CELLS // 2)
        breadth = min(width, _BLOCK_CELLS // height)
    else:
        breadth = min(width, _BLOCK_CELLS // 16)
        height = min(n_rows, _BLOCK_CELLS // breadth)
    buffer = np.empty((height, breadth), order="F" if by_column else "C")
    count, total, squares = np.zeros((3, n_groups, width))
    membership = np.eye(n_groups)
    ones = np.ones((1, height))
    for top in range(0, n_rows, height):
        rows = slice(top, min(top + height, n_rows))
        size = rows.stop - top
        weights = ones[:, :size] if groups is None else membership.take(groups[rows], axis=1)
        for left in range(0, width, breadth):
            span = slice(left, left + breadth)
            block = panel[rows, span if columns is None else columns[span]]
            work = buffer[:size, : block.shape[1]]
            if shift is not None:
                own = 0 if groups is None or len(shift) == 1 else groups[rows]
                block = np.subtract(block, shift[own, span], out=work)
            elif omit or block.dtype != np.float64:
                work[...] = block
                block = work
            if omit and (missing := np.isnan(block)).any():
                block[missing] = 0.0
                count[:, span] -= weights @ missing
            total[:, span] += weights @ block
            squares[:, span] += weights @ np.square(block, out=work)
    count += n_rows if groups is None else np.bincount(groups, minlength=n_groups)[:, None]
    return count, total, squares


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
