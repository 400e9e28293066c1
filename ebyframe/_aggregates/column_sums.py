"""Counts, means and scatters of columns in one read, in blocks that stay in cache."""

import operator
from functools import cache, reduce
from typing import Any, Literal

import numpy as np
import pandas as pd

from ebyframe._aggregates.groups import (
    Runs,
    empty_ranges,
    group_ranges,
    members,
    stored_entries,
    widen,
)
from ebyframe._aggregates.summary import Sums
from ebyframe._input.messages import listing
from ebyframe._input.table import Table, refuse_non_finite
from ebyframe._numerics.rounding import cancellation_floor
from ebyframe._typing import Floats, Ints

# Larger blocks, or longer dot products, set BLAS threads going, which costs more than it gains.
_BLOCK_CELLS = 2**18
_LONGEST_RUN = 10_000
_PROBE_ROWS = 9
# A sum of squares below this share of the raw sum of squares has lost too many digits.
_CANCELLATION = 1e-3
_SKEW_PROBE_ROWS = 512
_MOST_GROUPS_IN_BLOCKS = 50

# How many moments to measure: two; three, well enough for a warning; or three and the extremes.
Depth = Literal["variance", "skewness", "extremes"]


def column_sums(table: Table, *, omit: bool, depth: Depth = "variance") -> Sums:
    return group_sums(table, None, 1, omit=omit, depth=depth)[0]


def group_sums(
    table: Table, groups: Ints | None, n_groups: int, *, omit: bool, depth: Depth = "variance"
) -> list[Sums]:
    """The sums of each group of rows."""
    if depth == "skewness" and _is_plainly_symmetric(table, omit):
        spreads = group_sums(table, groups, n_groups, omit=omit)
        return [sums.replaced(sum_of_cubes=np.zeros(len(table.names))) for sums in spreads]
    order = 2 if depth == "variance" else 3
    parts: list[Any] = []
    runs = None
    if groups is not None and n_groups > _MOST_GROUPS_IN_BLOCKS and not table.is_sparse:
        runs = Runs.of(groups, n_groups)
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        for columns, panel in table.panels():
            if runs:
                parts.append(runs.moments(panel, omit)[: {"variance": 3, "skewness": 4}.get(depth)])
            elif table.is_sparse:
                parts.append(_sparse_moments(panel, groups, n_groups, omit, order))
            else:
                parts.append(
                    _dense_moments(panel, groups, n_groups, omit, order, depth == "extremes")
                )
            # A bad value always reaches the sums, so the rows need no check of their own.
            broken = ~(np.isfinite(parts[-1][1]) & np.isfinite(parts[-1][2])).all(axis=0)
            if broken.any():
                _explain(panel, table.names[columns], np.flatnonzero(broken), omit)
    fields = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
    if depth == "extremes" and table.is_sparse:
        fields = [*fields, *group_ranges(table, groups, n_groups)]
    return [Sums(table.names, *group) for group in zip(*fields, strict=True)]


def _is_plainly_symmetric(table: Table, omit: bool) -> bool:
    """Whether no column of a large table is skewed, to judge by rows from all through it."""
    if table.is_sparse or min(table.n_rows // 8, len(table.names)) < _SKEW_PROBE_ROWS:
        return False
    starts = np.linspace(0, table.n_rows - _SKEW_PROBE_ROWS // 4, 4).astype(int)
    runs = (table.rows(start, start + _SKEW_PROBE_ROWS // 4) for start in starts)
    probe = reduce(operator.add, (column_sums(run, omit=omit, depth="skewness") for run in runs))
    with np.errstate(all="ignore"):
        skew = probe.sum_of_cubes * np.sqrt(probe.count) / probe.sum_of_squares**1.5
    # Six standard errors of a Gaussian sample's skewness; a constant column gives NaN.
    return bool((np.abs(skew) < 6 * np.sqrt(6 / _SKEW_PROBE_ROWS)).all())


def _explain(panel: Any, names: pd.Index, broken: Ints, omit: bool) -> None:
    refuse_non_finite(panel[:, broken], names[broken], allow_nan=omit)
    raise ValueError(
        f"The values in column {listing(names[broken])} are too large to square. Rescale them."
    )


def _dense_moments(
    panel: Any, groups: Ints | None, n_groups: int, omit: bool, order: int, with_ranges: bool
) -> Any:
    """Count, mean, central sums and perhaps ranges, each with a row a group. An empty mean is 0."""
    if len(panel) == 1 and groups is None and not omit:
        ones, zeros = (np.broadcast_to(value, panel.shape) for value in (1.0, 0.0))
        ends = [panel.astype(float) for _ in range(2 * with_ranges)]
        return [ones, panel.astype(float), *[zeros] * (order - 1), *ends]
    shift = _first_shift(panel)
    ranges = empty_ranges(n_groups, panel.shape[1]) if with_ranges else None
    powers = _power_sums(panel, groups, (order + 1, n_groups), omit, shift, ranges=ranges)
    moments = _centred(powers, 0.0 if shift is None else shift)
    cancelled = np.flatnonzero((moments[2] < _CANCELLATION * powers[2]).any(axis=0))
    if len(cancelled):
        shift = moments[1][:, cancelled]
        powers = _power_sums(panel, groups, (order + 1, n_groups), omit, shift, cancelled)
        moments[..., cancelled] = _without_rounding(_centred(powers, shift), powers)
    return moments if ranges is None else np.concatenate([moments, ranges])


def _without_rounding(moments: Floats, powers: Floats) -> Floats:
    # About the mean itself, whatever still cancels is the rounding of a constant column's mean.
    moments[2:, moments[2] <= cancellation_floor(powers[2])] = 0.0
    return moments


def _first_shift(panel: Any) -> Floats | None:
    """A typical value of each column, or None where subtracting it would gain nothing."""
    probe = panel[:_PROBE_ROWS].astype(float, order="C")
    least, greatest = probe.min(axis=0), probe.max(axis=0)
    reach = 8 * (greatest - least)
    # The ends mostly settle it, and spare a sort of each column.
    if (np.maximum(-least, greatest) <= reach).all():
        return None
    probe.sort(axis=0)
    middle = np.nan_to_num(probe[None, len(probe) // 2], posinf=0.0, neginf=0.0)
    return None if (np.abs(middle) <= reach).all() else middle


def _centred(powers: Floats, shift: Any) -> Floats:
    """From the sums of the powers 0, 1, 2, ... of x - shift, to count, mean and central sums."""
    moments, offset = powers.copy(), powers[1] / np.maximum(powers[0], 1)
    moments[1] = np.where(powers[0] > 0, shift + offset, 0.0)
    moments[2] -= offset * powers[1]
    if len(powers) > 3:
        # M3 = S3 - 3 m S2 + 2 m^2 S1.
        moments[3] -= offset * (3 * powers[2] - 2 * offset * powers[1])
    return moments


def _power_sums(
    panel: Any,
    groups: Ints | None,
    layout: tuple[int, int],
    omit: bool,
    shift: Floats | None,
    columns: Ints | None = None,
    ranges: Floats | None = None,
) -> Floats:
    """The sums of the powers of x - shift. Any ranges are widened while the rows are at hand."""
    width = panel.shape[1] if columns is None else len(columns)
    by_column = abs(panel.strides[0]) < abs(panel.strides[1]) or width < 8
    height, breadth = _block_shape(len(panel), width, by_column, _BLOCK_CELLS // (layout[0] - 2))
    if groups is not None and not by_column:
        # Each arm takes about half the rows of a block.
        height *= 2
    buffers, ones = np.empty((layout[0] - 2, height * breadth)), np.ones(height)
    powers, counts = np.zeros((*layout, width)), np.zeros((layout[1], 1))

    @cache
    def room(shape: tuple[int, int]) -> list[Floats]:
        order: Literal["F", "C"] = "F" if by_column else "C"
        return [buffer[: shape[0] * shape[1]].reshape(shape, order=order) for buffer in buffers]

    # Among many groups, a taller tile keeps each one's share worth the calls that it takes.
    cells = _BLOCK_CELLS // 2 * min(1 + layout[1] // 4, 8)
    stride = height if groups is None else height * max(cells // (height * breadth), 1)
    for top in range(0, len(panel), stride):
        present = _shares(groups, top, min(top + stride, len(panel)), height)
        for left in range(0, width, breadth):
            span = slice(left, left + breadth)
            tile = panel[top : top + stride, span if columns is None else columns[span]]
            if not isinstance(present[0][1], slice):
                # Otherwise take would make such a copy for each group.
                tile = np.asarray(tile, order="F" if by_column else "C")
            for group, rows, size in present:
                work, *spare = room((size, tile.shape[1]))
                block = tile[rows] if isinstance(rows, slice) else _gather(tile, rows, work)
                if ranges is not None:
                    widen(ranges[:, group, span], block)
                if shift is not None:
                    block = np.subtract(block, shift[group % len(shift), span], out=work)
                elif block is not work and (omit or block.dtype != np.float64 or width < 8):
                    work[...] = block
                    block = work
                sums = powers[:, group, span]
                if omit and (missing := np.isnan(block)).any():
                    block[missing] = 0.0
                    sums[0] -= missing.sum(axis=0)
                sums[1] += ones[:size] @ block
                if spare:
                    squares = np.square(block, out=spare[0])
                    sums[2] += ones[:size] @ squares
                    sums[3] += _column_products(squares, block, by_column)
                else:
                    sums[2] += _column_products(block, block, by_column)
        for group, _, size in present:
            counts[group, 0] += size
    powers[0] += counts
    return powers


def _shares(groups: Ints | None, top: int, bottom: int, most: int) -> list[tuple[int, Any, int]]:
    """A tile's rows in lots of one group and of limited size: the group, the rows, and how many."""
    lots: list[tuple[int, Any, int]] = []
    for group, rows in members(None if groups is None else groups[top:bottom]):
        size = bottom - top if rows is None else len(rows)
        for start in range(0, size, most):
            lot = slice(start, start + most)
            lots.append((group, lot if rows is None else rows[lot], min(most, size - start)))
    return lots


def _column_products(first: Floats, second: Floats, by_column: bool) -> Any:
    if by_column:
        return (first.T[:, None, :] @ second.T[:, :, None]).ravel()
    return np.einsum("ij,ij->j", first, second)


def _block_shape(n_rows: int, width: int, by_column: bool, cells: int) -> tuple[int, int]:
    if by_column:
        height = min(n_rows, _LONGEST_RUN)
        return height, min(width, cells // height)
    breadth = min(width, cells // min(n_rows, 64))
    return min(n_rows, cells // breadth), breadth


def _gather(block: Any, rows: Ints, work: Floats) -> Any:
    # With mode="clip", take writes straight into the buffer.
    out = work if block.dtype == np.float64 else None
    if work.flags.c_contiguous:
        return block.take(rows, axis=0, out=out, mode="clip")
    taken = block.T.take(rows, axis=1, out=None if out is None else out.T, mode="clip")
    return taken.T if out is None else work


def _sparse_moments(matrix: Any, groups: Ints | None, n_groups: int, omit: bool, order: int) -> Any:
    (n_rows, width), (rows, cells, values) = matrix.shape, stored_entries(matrix)
    sizes = np.array([n_rows]) if groups is None else np.bincount(groups, minlength=n_groups)
    if groups is not None:
        cells += groups[rows] * width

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
    powers, term = [count], np.ones(len(values))
    for power in range(1, order + 1):
        term *= values
        powers.append(add_up(cells, term) + zeros * (-shift) ** power)
    moments = _without_rounding(_centred(np.array(powers), shift), np.array(powers))
    return moments.reshape(order + 1, n_groups, width)
