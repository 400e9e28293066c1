"""The sums of the differences between two columns, for every pair of columns at once."""

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import Depth, column_sums
from ebyframe._aggregates.summary import Sums
from ebyframe._input.table import Table
from ebyframe._typing import Floats, Ints

# The cells of a tile that stays in cache, and the differences that are formed at once.
_TILE_CELLS = 2**16
_MOST_DIFFERENCES = 2**20
_COLUMNS_AT_ONCE = 64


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
