"""The power sums and ranges of many groups in a very tall table, one *tile* of rows at a time.

Gathering a group's rows from the whole table would miss the cache, so each tile is summed on its
own, in one of two ways. If its groups have many rows each, and several columns share the work, it
is sorted by group, and each run is reduced by vector instructions. Otherwise each row is added to
its group's sums where it lies.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ebyframe._typing import Array, Floats, Ints

_TILE_ROWS = 2**16
# A tile's sums are added to those of all the groups, so it must have several rows for each.
_FEWEST_ROWS_PER_GROUP = 8
# A tile is sorted if its groups have at least this many rows on average, and if at least this many
# sums and extremes share the cost of the sort.
_SHORTEST_RUN = 128
_FEWEST_REDUCTIONS = 12
# Picking out more than this share of a tile's rows takes longer than working on all of them.
_MOST_PICKED_OUT = 0.25


def _order_of_groups(groups: Ints, n_groups: int) -> Ints:
    """Return a tile's ``sorting_order`` faster, by sorting keys that hold the group and the row."""
    row_bits = len(groups).bit_length()
    keys = groups.astype(np.min_scalar_type(n_groups << row_bits))
    keys <<= row_bits
    keys |= np.arange(len(groups), dtype=keys.dtype)
    keys.sort()
    keys &= 2**row_bits - 1
    return keys.astype(np.intp)


class _SortedTile:
    """A tile whose values are sorted by group. ``sizes`` counts the tile's rows in each group."""

    def __init__(self, groups: Ints, sizes: Ints) -> None:
        self._sizes = sizes
        self._order = _order_of_groups(groups, len(sizes))
        self._present = np.flatnonzero(sizes)
        self._starts = (np.cumsum(sizes) - sizes)[self._present]

    def read(self, column: Array, values: Floats, spare: Floats) -> None:
        """Fill ``values`` with the tile's part of a column."""
        # Reading in order brings the column into cache much faster than reading at random would.
        spare[:] = column
        spare.take(self._order, out=values, mode="clip")

    def for_each_row(self, of_groups: Floats) -> Floats:
        return np.repeat(of_groups, self._sizes)

    def add(self, sums: Floats, terms: Floats) -> None:
        sums[self._present] += np.add.reduceat(terms, self._starts)

    def widen(self, ranges: Floats, values: Floats) -> None:
        for ends, extreme in zip(ranges, (np.fmin, np.fmax), strict=True):
            of_runs = extreme.reduceat(values, self._starts)
            ends[self._present] = extreme(ends[self._present], of_runs)


class _ScatteredTile:
    """A tile whose values stay in their order. It has the methods of ``_SortedTile``."""

    def __init__(self, groups: Ints, sizes: Ints) -> None:
        self._groups = groups
        self._present = np.flatnonzero(sizes)
        # A sparse row adds up the entries that share a place, in half the time of numpy.add.at.
        entries = (np.empty(len(groups)), groups.copy(), [0, len(groups)])
        self._sparse_row = sparse.csr_array(entries, shape=(1, len(sizes)))

    def read(self, column: Array, values: Floats, spare: Floats) -> None:
        values[:] = column

    def for_each_row(self, of_groups: Floats) -> Floats:
        return of_groups[self._groups]

    def add(self, sums: Floats, terms: Floats) -> None:
        self._sparse_row.data = terms
        sums += self._sparse_row.toarray()[0]

    def widen(self, ranges: Floats, values: Floats) -> None:
        minima, maxima = ranges
        # A value within the range of every group, or a NaN, can widen none.
        is_outside = values < minima[self._present].max()
        is_outside |= values > maxima[self._present].min()
        groups = self._groups
        if np.count_nonzero(is_outside) < _MOST_PICKED_OUT * len(values):
            rows = np.flatnonzero(is_outside)
            groups = groups[rows]
            values = values[rows]
        # fmin.at would pass over a NaN by itself, but takes twice as long.
        np.minimum.at(minima, groups, np.fmin(values, np.inf))
        np.maximum.at(maxima, groups, np.fmax(values, -np.inf))


def tall_power_sums(
    data: Sequence[Array],
    groups: Ints,
    n_groups: int,
    highest: int,
    omit: bool,
    shift: Floats | None,
    *,
    columns: Ints | None = None,
    ranges: Floats | None = None,
) -> Floats:
    """The sums of the powers 0 to ``highest`` of ``x - shift``, for these columns or for all.

    ``data`` lists the columns, which may differ in type. ``shift`` has one row for all the groups,
    or one for each. Any ``ranges``, of shape (2, n_groups, width), are widened in place. The result
    has shape (highest + 1, n_groups, width).
    """
    places = range(len(data)) if columns is None else columns
    powers = np.zeros((len(places), highest + 1, n_groups))
    height = max(_TILE_ROWS, _FEWEST_ROWS_PER_GROUP * n_groups)
    buffers = np.empty((2, min(height, len(groups))))
    n_reductions = len(places) * (highest if ranges is None else highest + 2)
    for top in range(0, len(groups), height):
        rows = slice(top, top + height)
        sizes = np.bincount(groups[rows], minlength=n_groups)
        n_rows = sizes.sum()
        has_long_runs = n_rows >= _SHORTEST_RUN * np.count_nonzero(sizes)
        is_worth_sorting = has_long_runs and n_reductions >= _FEWEST_REDUCTIONS
        tile = (_SortedTile if is_worth_sorting else _ScatteredTile)(groups[rows], sizes)
        values, terms = buffers[:, :n_rows]
        powers[:, 0] += sizes
        for at, place in enumerate(places):
            tile.read(data[place][rows], values, terms)
            if ranges is not None:
                tile.widen(ranges[:, :, at], values)
            if shift is not None:
                values -= shift[0, at] if len(shift) == 1 else tile.for_each_row(shift[:, at])
            if omit and (missing := np.isnan(values)).any():
                tile.add(powers[at, 0], np.multiply(missing, -1.0, out=terms))
                values[missing] = 0.0
            tile.add(powers[at, 1], values)
            tile.add(powers[at, 2], np.square(values, out=terms))
            if highest == 3:
                tile.add(powers[at, 3], np.multiply(terms, values, out=terms))
    return np.moveaxis(powers, 0, 2)
