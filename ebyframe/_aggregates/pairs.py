"""The sums of the differences between columns, for each of many pairs."""

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import Depth, column_sums
from ebyframe._aggregates.summary import Sums
from ebyframe._input.table import Table
from ebyframe._typing import Floats, Ints

_BLOCK_CELLS = 2**16
_COLUMNS_AT_ONCE = 64


def every_pair_sums(X: Floats, pairs: Ints, omit: bool, depth: Depth) -> Sums:
    """For each column and every later one, from matrix products wherever those are accurate."""
    fields = np.empty((6 if depth == "extremes" else 4, len(pairs)))
    # What the columns share in a row would cancel later, and cost digits.
    shifted = X - X[:, :1]
    totals = shifted.sum(axis=0)
    Z = shifted - totals / len(X)
    squares = Z * Z
    seconds, thirds = squares.sum(axis=0), np.einsum("ij,ij->j", squares, Z)
    noise = 1e-4 * seconds + 1e-12 * totals**2 / len(X)
    done, doubtful = 0, []
    for start in range(0, X.shape[1] - 1, _COLUMNS_AT_ONCE):
        own, later = slice(start, start + _COLUMNS_AT_ONCE), slice(start, None)
        is_pair = np.triu(np.ones((len(totals[own]), len(totals[later])), dtype=bool), 1)
        span = slice(done, done := done + is_pair.sum())
        first, second = pairs[span].T
        cross = Z[:, own].T @ squares[:, later] - squares[:, own].T @ Z[:, later]
        sum_of_squares = seconds[first] + seconds[second] - 2 * (Z[:, own].T @ Z[:, later])[is_pair]
        fields[0, span], fields[1, span] = len(X), (totals[first] - totals[second]) / len(X)
        fields[2, span] = sum_of_squares
        fields[3, span] = thirds[first] - thirds[second] + 3 * cross[is_pair]
        is_sure = (sum_of_squares > noise[first] + noise[second]) & np.isfinite(sum_of_squares)
        doubtful.append(span.start + np.flatnonzero(~is_sure))
    if depth == "extremes":
        _extremes(X, fields[4], fields[5])
    left, step = np.concatenate(doubtful), max(16 * _BLOCK_CELLS // len(X), 1)
    for some in np.split(left, range(step, len(left), step)) if len(left) else ():
        gaps = X[:, pairs[some, 0]] - X[:, pairs[some, 1]]
        sums = column_sums(Table(gaps), omit=omit, depth="extremes")
        found = (
            sums.count,
            sums.mean,
            sums.sum_of_squares,
            sums.sum_of_cubes,
            sums.minimum,
            sums.maximum,
        )
        fields[:, some] = np.array(found[: len(fields)])
    return Sums(pd.RangeIndex(len(pairs)), *fields)


def _extremes(X: Floats, least: Floats, greatest: Floats) -> None:
    width = X.shape[1]
    starts = np.cumsum([0, *range(width - 1, 0, -1)])
    # A tile stays in cache while every earlier column meets it.
    step = max(_BLOCK_CELLS // len(X), 1)
    for left in range(1, width, step):
        tile = np.array(X[:, left : left + step], order="C" if step >= 64 else "F")
        gaps = np.empty_like(tile)
        for at in range(left + tile.shape[1] - 1):
            skip = max(at + 1 - left, 0)
            np.subtract(X[:, at, None], tile, out=gaps)
            first = starts[at] + left + skip - at - 1
            span = slice(first, first + tile.shape[1] - skip)
            least[span], greatest[span] = gaps.min(axis=0)[skip:], gaps.max(axis=0)[skip:]
