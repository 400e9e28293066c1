"""The count, mean and central sums of every column in each group of rows, in one read of a table.

Most fits spend their time here, so the code is tuned for speed. There are three kernels for dense
data, and one routine for sparse data:

* With few groups, such as the arms of an experiment, ``_power_sums`` walks the table in blocks that
  stay in cache, and adds up the powers of ``x - shift`` by matrix products. The shift is a typical
  value of the column, so that little cancels when those sums become central ones. Only a column in
  which too much did cancel is read again, with its mean as the shift.
* With many groups, a call for each group in each block would cost more than the arithmetic. So
  ``groups.sorted_moments`` sorts the rows by group, and reduces all the groups at once.
* In a very tall table, gathering each group's rows would miss the cache. So beyond a handful of
  groups, or among columns of mixed types, ``tall_tables.tall_power_sums`` sums all the groups in
  one tile of rows at a time.
* ``_sparse_moments`` sums the stored entries, and adds the part of the zeros by formula.

Two kinds of array are passed around, both of shape (n_fields, n_groups, width). *Power sums* hold
``sum((x - shift) ** k)`` for k = 0, 1, 2 and perhaps 3. *Moments* hold the leading fields of
``Sums``: the count, mean and sum of squares, and then perhaps the sum of cubes and the extremes.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from itertools import islice
from typing import Literal, NoReturn

import numpy as np
import pandas as pd

from ebyframe._aggregates.groups import (
    SparseMatrix,
    empty_ranges,
    group_ranges,
    is_column_major,
    rows_by_group,
    sorted_moments,
    sorting_order,
    stored_entries,
    widen,
)
from ebyframe._aggregates.summary import Sums
from ebyframe._aggregates.tall_tables import tall_power_sums
from ebyframe._input.messages import listing
from ebyframe._input.table import Table, refuse_non_finite
from ebyframe._numerics.rounding import cancellation_floor
from ebyframe._typing import Array, Floats, Ints

# How much to measure beside the count and the mean. Each depth includes those before it.
#   "variance"  the sum of squares
#   "skewness"  the sum of cubes, well enough for a warning: it may be 0 where a probe shows none
#   "extremes"  the exact sum of cubes, the minimum and the maximum, as robust intervals need
Depth = Literal["variance", "skewness", "extremes"]
_N_FIELDS = {"variance": 3, "skewness": 4, "extremes": 6}
_COUNT, _MEAN, _SQUARES, _CUBES = range(4)
_Moments = Floats | Sequence[Floats]

# Larger blocks, or longer dot products, set BLAS threads going, which costs more than it gains.
_BLOCK_CELLS = 2**18
_LONGEST_DOT_PRODUCT = 10_000
# A panel with fewer columns than this is worked column by column, however it is stored.
_NARROW = 8
# With more groups than this, the kernel that sorts the rows takes over.
_MOST_GROUPS_IN_BLOCKS = 50
# With more rows and more groups than these, the kernel for tall tables takes over.
_MOST_ROWS_TO_GATHER = 2**18
_MOST_GROUPS_TO_GATHER = 4
# Columns that must be converted to floats are copies, so only a few are held at once.
_TALL_COLUMNS_AT_ONCE = 8
# A sum of squares below this share of the sum of squares about the shift has lost too many digits.
_CANCELLATION = 1e-3
# The rows that are read to choose a shift, and to look for skewness.
_SHIFT_PROBE_ROWS = 9
_SKEWNESS_PROBE_ROWS = 512

# The cells of a tile that stays in cache, and the differences that are formed at once.
_TILE_CELLS = 2**16
_MOST_DIFFERENCES = 2**20
_COLUMNS_AT_ONCE = 64


def column_sums(table: Table, *, omit: bool, depth: Depth = "variance") -> Sums:
    """The sums of each column. With ``omit`` a NaN is left out, and without, it is refused."""
    return group_sums(table, None, 1, omit=omit, depth=depth)[0]


def group_sums(
    table: Table, groups: Ints | None, n_groups: int, *, omit: bool, depth: Depth = "variance"
) -> list[Sums]:
    """The sums of each column in each group. ``groups`` numbers each row's group from 0."""
    if depth == "skewness" and _is_plainly_symmetric(table, omit):
        without_cubes = group_sums(table, groups, n_groups, omit=omit)
        return [sums.replaced(sum_of_cubes=np.zeros(len(table.names))) for sums in without_cubes]
    moments = group_moments(table, groups, n_groups, omit=omit, depth=depth)
    return [Sums(table.names, *fields) for fields in zip(*moments, strict=True)]


def group_moments(
    table: Table, groups: Ints | None, n_groups: int, *, omit: bool, depth: Depth
) -> _Moments:
    """The moments of each column in each group, without an object for each group."""
    if groups is not None and _suits_tall_kernel(table, n_groups, depth):
        each_piece = _moments_of_tall_table(table, groups, n_groups, omit, depth)
    else:
        each_piece = _moments_of_panels(table, groups, n_groups, omit, depth)
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        pieces = list(each_piece)
    moments = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=2)

    # A bad value always reaches the sums, so the rows need no check of their own.
    is_finite = (np.isfinite(moments[_MEAN]) & np.isfinite(moments[_SQUARES])).all(axis=0)
    if not is_finite.all():
        _refuse_columns(table.take(np.flatnonzero(~is_finite)), omit)
    if depth == "extremes" and table.is_sparse:
        moments = [*moments, *group_ranges(table, groups, n_groups)]
    return moments


def _suits_tall_kernel(table: Table, n_groups: int, depth: Depth) -> bool:
    is_column_wise = isinstance(table.values, pd.DataFrame) or len(table.names) < _NARROW
    if table.n_rows <= _MOST_ROWS_TO_GATHER or table.is_sparse or not is_column_wise:
        return False
    if n_groups > _MOST_GROUPS_TO_GATHER:
        return True
    # In a frame of mixed types, even a few groups would be gathered anew for each panel.
    return depth == "extremes" and len(table.names) > 2 and not table.is_single_block


def _moments_of_panels(
    table: Table, groups: Ints | None, n_groups: int, omit: bool, depth: Depth
) -> Iterator[_Moments]:
    """Yield the moments of each of a table's panels, by the kernel that suits it."""
    order_and_sizes = None
    if groups is not None and n_groups > _MOST_GROUPS_IN_BLOCKS and not table.is_sparse:
        order_and_sizes = sorting_order(groups), np.bincount(groups, minlength=n_groups)
    for _, panel in table.panels():
        if order_and_sizes is not None:
            yield sorted_moments(panel, *order_and_sizes, omit)[: _N_FIELDS[depth]]
        elif table.is_sparse:
            yield _sparse_moments(panel, groups, n_groups, omit, depth)
        elif len(panel) == 1 and groups is None and not omit:
            yield _moments_of_one_row(panel, depth)
        else:
            power_sums = partial(_power_sums, panel, groups, n_groups, _highest_power(depth), omit)
            yield _dense_moments(power_sums, panel[:_SHIFT_PROBE_ROWS], n_groups, depth)


def _moments_of_tall_table(
    table: Table, groups: Ints, n_groups: int, omit: bool, depth: Depth
) -> Iterator[_Moments]:
    """Yield the moments of a few columns at a time, which share the work of grouping the rows.

    Where the columns differ in type, each is a panel of its own, so the panels are taken apart.
    """
    columns = (column for _, panel in table.panels() for column in panel.T)
    while some := list(islice(columns, _TALL_COLUMNS_AT_ONCE)):
        power_sums = partial(tall_power_sums, some, groups, n_groups, _highest_power(depth), omit)
        first_rows = np.column_stack([column[:_SHIFT_PROBE_ROWS] for column in some])
        yield _dense_moments(power_sums, first_rows, n_groups, depth)


def _highest_power(depth: Depth) -> int:
    return 2 if depth == "variance" else 3


def _is_plainly_symmetric(table: Table, omit: bool) -> bool:
    """Whether no column of a large table is skewed, to judge by four runs of rows across it.

    That spares the sums of cubes, if the table is wide and the probe is at most an eighth of it.
    """
    if table.is_sparse or min(table.n_rows // 8, len(table.names)) < _SKEWNESS_PROBE_ROWS:
        return False
    run_length = _SKEWNESS_PROBE_ROWS // 4
    starts = np.linspace(0, table.n_rows - run_length, 4).astype(int)
    runs = (table.rows(start, start + run_length) for start in starts)
    probe = reduce(operator.add, (column_sums(run, omit=omit, depth="skewness") for run in runs))
    with np.errstate(all="ignore"):
        skewness = probe.sum_of_cubes * np.sqrt(probe.count) / probe.sum_of_squares**1.5
    gaussian_stderr = np.sqrt(6 / _SKEWNESS_PROBE_ROWS)
    # A column that is constant in the probe gives NaN, and so does not pass.
    return bool((np.abs(skewness) < 6 * gaussian_stderr).all())


def _refuse_columns(table: Table, omit: bool) -> NoReturn:
    """Say why the sums of all these columns are not finite."""
    for columns, panel in table.panels():
        refuse_non_finite(panel, table.names[columns], allow_nan=omit)
    raise ValueError(
        f"The values in column {listing(table.names)} are too large to square. Rescale them."
    )


def _moments_of_one_row(row: Array, depth: Depth) -> list[Floats]:
    """A shortcut for a stream that brings one wide row at a time. Constants take no memory."""
    zeros = np.broadcast_to(0.0, row.shape)
    moments = [np.broadcast_to(1.0, row.shape), row.astype(float), zeros]
    if depth != "variance":
        moments.append(zeros)
    if depth == "extremes":
        moments += [row.astype(float), row.astype(float)]
    return moments


def _dense_moments(
    power_sums: Callable[..., Floats], first_rows: Array, n_groups: int, depth: Depth
) -> Floats:
    """The moments of some columns, from one read of them and a second of any that cancels.

    ``power_sums`` is a kernel that has been given all its arguments up to the shift.
    """
    shift = _first_shift(first_rows)
    ranges = empty_ranges(n_groups, first_rows.shape[1]) if depth == "extremes" else None
    powers = power_sums(shift, ranges=ranges)
    moments = _central_moments(powers, 0.0 if shift is None else shift)

    cancelled = np.flatnonzero((moments[_SQUARES] < _CANCELLATION * powers[2]).any(axis=0))
    if len(cancelled):
        means = moments[_MEAN][:, cancelled]
        powers = power_sums(means, columns=cancelled)
        moments[..., cancelled] = _moments_about_mean(powers, means)
    return moments if ranges is None else np.concatenate([moments, ranges])


def _first_shift(first_rows: Array) -> Floats | None:
    """The median of each column's first rows, with shape (1, width), or None for no shift.

    Subtracting takes time. It gains nothing if each median is within 8 of those rows' ranges of 0.
    """
    probe = first_rows.astype(float, order="C")
    minimum = probe.min(axis=0)
    maximum = probe.max(axis=0)
    near_zero = 8 * (maximum - minimum)
    # The extremes mostly settle it, and spare a sort of each column.
    if (np.maximum(-minimum, maximum) <= near_zero).all():
        return None
    probe.sort(axis=0)
    median = np.nan_to_num(probe[None, len(probe) // 2], posinf=0.0, neginf=0.0)
    return None if (np.abs(median) <= near_zero).all() else median


def _central_moments(powers: Floats, shift: Floats | float) -> Floats:
    """The moments, from the power sums S0, S1, S2 and perhaps S3 about a shift.

    With m = S1 / S0, the mean is shift + m, the sum of squares is S2 - m S1, and the sum of cubes
    is S3 - 3 m S2 + 2 m^2 S1. The mean of no values is 0.
    """
    offset = powers[1] / np.maximum(powers[0], 1)
    moments = powers.copy()
    moments[_MEAN] = np.where(powers[0] > 0, shift + offset, 0.0)
    moments[_SQUARES] -= offset * powers[1]
    if len(powers) > _CUBES:
        moments[_CUBES] -= offset * (3 * powers[2] - 2 * offset * powers[1])
    return moments


def _moments_about_mean(powers: Floats, mean: Floats) -> Floats:
    """The moments, from power sums whose shift is the mean up to rounding."""
    moments = _central_moments(powers, mean)
    # Whatever still cancels is the rounding of a constant column's mean.
    is_constant = moments[_SQUARES] <= cancellation_floor(powers[2])
    moments[_SQUARES:, is_constant] = 0.0
    return moments


def _power_sums(
    panel: Array,
    groups: Ints | None,
    n_groups: int,
    highest: int,
    omit: bool,
    shift: Floats | None,
    *,
    columns: Ints | None = None,
    ranges: Floats | None = None,
) -> Floats:
    """The sums of the powers 0 to ``highest`` of ``x - shift``, for these columns or for all.

    The panel is cut into *tiles*. Each tile's rows are dealt into *blocks*, which have one group
    each and fit a buffer that is reused, so that nothing as large as the panel is allocated.
    ``shift`` has one row for all the groups, or one for each. Any ``ranges`` are widened in place
    while a block is in cache.
    """
    n_rows = len(panel)
    width = panel.shape[1] if columns is None else len(columns)
    by_column = is_column_major(panel) or width < _NARROW
    memory_order: Literal["F", "C"] = "F" if by_column else "C"

    # One buffer holds a block. For cubes, a second holds its squares.
    n_buffers = highest - 1
    block_height, block_width = _block_shape(n_rows, width, by_column, _BLOCK_CELLS // n_buffers)
    if groups is not None and not by_column:
        # Each arm takes about half the rows of a block.
        block_height *= 2
    tile_height = block_height
    if groups is not None:
        # Among many groups, a taller tile keeps each one's share worth the calls that it takes.
        tile_cells = _BLOCK_CELLS // 2 * min(1 + n_groups // 4, 8)
        tile_height *= max(tile_cells // (block_height * block_width), 1)
    buffers = np.empty((n_buffers, block_height * block_width))
    ones = np.ones(block_height)

    @cache
    def buffers_shaped(shape: tuple[int, int]) -> list[Floats]:
        size = shape[0] * shape[1]
        return [buffer[:size].reshape(shape, order=memory_order) for buffer in buffers]

    powers = np.zeros((highest + 1, n_groups, width))
    group_sizes = np.zeros((n_groups, 1))
    for top in range(0, n_rows, tile_height):
        bottom = min(top + tile_height, n_rows)
        blocks = _deal_rows(groups, top, bottom, block_height)
        has_several_groups = blocks[0][0] != blocks[-1][0]
        for left in range(0, width, block_width):
            span = slice(left, left + block_width)
            tile = panel[top:bottom, span if columns is None else columns[span]]
            if has_several_groups:
                # Otherwise take would make such a copy for each group.
                tile = np.asarray(tile, order=memory_order)
            for group, rows, size in blocks:
                work, *spare = buffers_shaped((size, tile.shape[1]))
                block = tile[rows] if isinstance(rows, slice) else _gather(tile, rows, work)
                if ranges is not None:
                    widen(ranges[:, group, span], block)
                if shift is not None:
                    block = np.subtract(block, shift[group % len(shift), span], out=work)
                elif block is not work and (omit or block.dtype != np.float64 or width < _NARROW):
                    # The user's array is read in place only if it need not be changed or converted.
                    work[...] = block
                    block = work
                _add_powers(powers[:, group, span], block, ones[:size], spare, omit, by_column)
        for group, _, size in blocks:
            group_sizes[group, 0] += size
    # So far the counts hold only minus the number of missing values.
    powers[0] += group_sizes
    return powers


def _add_powers(
    sums: Floats, block: Floats, ones: Floats, spare: list[Floats], omit: bool, by_column: bool
) -> None:
    """Add a block's powers to ``sums``, and take its missing values off the count, in place.

    Cubes are added if ``spare`` has a buffer for the squares. A product with a vector of ones is a
    sum down the columns that BLAS carries out.
    """
    if omit:
        missing = np.isnan(block)
        if missing.any():
            block[missing] = 0.0
            sums[0] -= missing.sum(axis=0)
    sums[1] += ones @ block
    if spare:
        squares = np.square(block, out=spare[0])
        sums[2] += ones @ squares
        sums[3] += _column_products(squares, block, by_column)
    else:
        sums[2] += _column_products(block, block, by_column)


def _block_shape(n_rows: int, width: int, by_column: bool, cells: int) -> tuple[int, int]:
    """The height and width of a block of so many cells, long in the direction of the storage."""
    if by_column:
        block_height = min(n_rows, _LONGEST_DOT_PRODUCT)
        return block_height, min(width, cells // block_height)
    # A block keeps 64 rows at least, so that adding its sums to the totals is a small part of it.
    block_width = min(width, cells // min(n_rows, 64))
    return min(n_rows, cells // block_width), block_width


def _deal_rows(
    groups: Ints | None, top: int, bottom: int, most_rows: int
) -> list[tuple[int, slice | Ints, int]]:
    """A tile's blocks, in the order of the groups: the group, its rows in the tile, their count."""
    blocks: list[tuple[int, slice | Ints, int]] = []
    for group, rows in rows_by_group(None if groups is None else groups[top:bottom]):
        size = bottom - top if rows is None else len(rows)
        for start in range(0, size, most_rows):
            run = slice(start, start + most_rows)
            blocks.append((group, run if rows is None else rows[run], min(most_rows, size - start)))
    return blocks


def _gather(tile: Array, rows: Ints, work: Floats) -> Array:
    """Some rows of a tile: in the buffer ``work`` if they are doubles, and else in a new array."""
    # With mode="clip", take writes straight into the buffer.
    out = work if tile.dtype == np.float64 else None
    if work.flags.c_contiguous:
        return tile.take(rows, axis=0, out=out, mode="clip")
    if out is None:
        return tile.T.take(rows, axis=1, mode="clip").T
    tile.T.take(rows, axis=1, out=work.T, mode="clip")
    return work


def _column_products(first: Floats, second: Floats, by_column: bool) -> Floats:
    """``(first * second).sum(axis=0)``, without the array of products."""
    products: Floats
    if by_column:
        # A stack of (1, n) by (n, 1) products makes one BLAS dot product for each column.
        products = (first.T[:, None, :] @ second.T[:, :, None]).ravel()
    else:
        products = np.einsum("ij,ij->j", first, second)
    return products


def _sparse_moments(
    matrix: SparseMatrix, groups: Ints | None, n_groups: int, omit: bool, depth: Depth
) -> Floats:
    """The moments of a sparse matrix without its extremes, in two passes over the stored entries.

    A *cell* is one column of one group. Each zero that is not stored adds ``(-mean) ** k`` to its
    cell's k-th power sum.
    """
    n_rows, width = matrix.shape
    rows, cells, values = stored_entries(matrix)
    group_sizes = np.array([n_rows])
    if groups is not None:
        group_sizes = np.bincount(groups, minlength=n_groups)
        cells += groups[rows] * width

    def sum_by_cell(where: Ints, terms: Floats | None = None) -> Floats:
        return np.bincount(where, terms, n_groups * width).astype(float)

    count = np.repeat(group_sizes.astype(float), width)
    if omit:
        missing = np.isnan(values)
        count -= sum_by_cell(cells[missing])
        cells = cells[~missing]
        values = values[~missing]
    n_implicit_zeros = count - sum_by_cell(cells)
    mean = sum_by_cell(cells, values) / np.maximum(count, 1)

    values -= mean[cells]
    powers: list[Floats] = [count]
    terms = np.ones(len(values))
    for power in range(1, _highest_power(depth) + 1):
        terms *= values
        powers.append(sum_by_cell(cells, terms) + n_implicit_zeros * (-mean) ** power)
    return _moments_about_mean(np.array(powers), mean).reshape(len(powers), n_groups, width)


# The sums of the differences between two columns, for every pair of columns at once.


def every_pair_sums(X: Floats, pairs: Ints, omit: bool, depth: Depth) -> Sums:
    """The sums of each column of X minus each later one.

    X has shape (n, K). ``pairs`` has shape (K (K - 1) / 2, 2), and lists all the pairs in the order
    of ``numpy.triu_indices``. Matrix products give most of the sums. A pair for which those are not
    accurate, or that has a missing value, is summed from its differences.
    """
    # The leading fields of Sums: count, mean, sum of squares, sum of cubes, minimum, maximum.
    fields = np.empty((6 if depth == "extremes" else 4, len(pairs)))
    inaccurate = _fill_from_products(fields[:4], X, pairs)
    if depth == "extremes":
        _fill_extremes(fields[4], fields[5], X)

    step = max(_MOST_DIFFERENCES // len(X), 1)
    for start in range(0, len(inaccurate), step):
        some = inaccurate[start : start + step]
        differences = X[:, pairs[some, 0]] - X[:, pairs[some, 1]]
        sums = column_sums(Table(differences), omit=omit, depth="extremes")
        moments = [sums.count, sums.mean, sums.sum_of_squares, sums.sum_of_cubes]
        fields[:4, some] = np.array(moments)
        if depth == "extremes":
            fields[4:, some] = np.array([sums.minimum, sums.maximum])
    return Sums(pd.RangeIndex(len(pairs)), *fields)


def _fill_from_products(fields: Floats, X: Floats, pairs: Ints) -> Ints:
    """Fill in each pair's count, mean and sums of squares and cubes; return the inaccurate pairs.

    For two columns a and b, each less its mean::

        sum (a - b)^2 = sum a^2 + sum b^2 - 2 sum a b
        sum (a - b)^3 = sum a^3 - sum b^3 + 3 (sum a b^2 - sum a^2 b)
    """
    count, mean, sum_of_squares, sum_of_cubes = fields
    n_rows, width = X.shape
    # What the columns share in a row would cancel later, and cost digits.
    shifted = X - X[:, :1]
    totals = shifted.sum(axis=0)
    deviations = shifted - totals / n_rows
    squares = deviations * deviations
    column_squares = squares.sum(axis=0)
    column_cubes = np.einsum("ij,ij->j", squares, deviations)
    # A pair's sum of squares is trusted if it has lost at most four digits to cancellation, and is
    # well above what the rounding of the two means could make.
    least_trusted = 1e-4 * column_squares + 1e-12 * totals**2 / n_rows

    count[:] = n_rows
    inaccurate = []
    n_done = 0
    for start in range(0, width - 1, _COLUMNS_AT_ONCE):
        own = slice(start, start + _COLUMNS_AT_ONCE)
        later = slice(start, None)
        is_pair = np.triu(np.ones((len(totals[own]), len(totals[later])), dtype=bool), 1)
        span = slice(n_done, n_done + is_pair.sum())
        first, second = pairs[span].T
        products = (deviations[:, own].T @ deviations[:, later])[is_pair]
        mixed_cubes = deviations[:, own].T @ squares[:, later]
        mixed_cubes -= squares[:, own].T @ deviations[:, later]

        mean[span] = (totals[first] - totals[second]) / n_rows
        sum_of_squares[span] = column_squares[first] + column_squares[second] - 2 * products
        sum_of_cubes[span] = column_cubes[first] - column_cubes[second] + 3 * mixed_cubes[is_pair]

        is_accurate = sum_of_squares[span] > least_trusted[first] + least_trusted[second]
        is_accurate &= np.isfinite(sum_of_squares[span])
        inaccurate.append(n_done + np.flatnonzero(~is_accurate))
        n_done = span.stop
    return np.concatenate(inaccurate)


def _fill_extremes(minimum: Floats, maximum: Floats, X: Floats) -> None:
    """Fill in the extreme differences of each pair. No product gives them, so each is formed."""
    n_rows, width = X.shape
    # The place, among the pairs, of each column's first pair.
    first_pair = np.cumsum([0, *range(width - 1, 0, -1)])
    # A tile of later columns stays in cache while every earlier column meets it.
    tile_width = max(_TILE_CELLS // n_rows, 1)
    for left in range(1, width, tile_width):
        # A reduction down the columns is slow if the rows are short and contiguous.
        tile = np.array(X[:, left : left + tile_width], order="C" if tile_width >= 64 else "F")
        differences = np.empty_like(tile)
        for column in range(left + tile.shape[1] - 1):
            np.subtract(X[:, column, None], tile, out=differences)
            # A column inside the tile is paired only with those after it.
            n_skipped = max(column + 1 - left, 0)
            start = first_pair[column] + left + n_skipped - column - 1
            span = slice(start, start + tile.shape[1] - n_skipped)
            minimum[span] = differences.min(axis=0)[n_skipped:]
            maximum[span] = differences.max(axis=0)[n_skipped:]
