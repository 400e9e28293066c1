"""The joint moments of a few columns.

Ratios of means, adjustment for covariates and regression all need the covariances of p columns.
Those are kept as a triangular factor, since forming the sums of products would square the
condition number.
"""

from dataclasses import dataclass
from itertools import product
from typing import Self
from zlib import crc32

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.levels import Levels, places_among, read_with_indicators, united
from ebyframe._aggregates.summary import ByArm, Sums, Term
from ebyframe._input.arms import Arms
from ebyframe._input.table import Table
from ebyframe._numerics.rounding import is_constant_combination
from ebyframe._typing import Floats, Indexer, Ints

# So many rows are kept from each end of each column, to estimate the range of any combination.
_ROWS_AT_EACH_END = 8
# Triple products take p^3 sums. For a warning alone, they are not worth that with more columns.
_MOST_COLUMNS_FOR_A_WARNING = 8
_ONE_COLUMN = pd.RangeIndex(1)


def triangular_factor(*blocks: Floats) -> Floats:
    """R of the QR decomposition of the blocks stacked: ``R.T @ R`` is the sum of ``B.T @ B``."""
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def _extreme_rows(rows: Floats) -> Floats:
    """The distinct rows that lie at each end of each column, whatever the order of the rows."""
    n_kept = min(_ROWS_AT_EACH_END, len(rows))
    kept = []
    for column, sign in product(range(rows.shape[1]), (1, -1)):
        values = sign * rows[:, column]
        candidates = rows[values >= np.partition(values, -n_kept)[-n_kept]]
        # Among rows that tie, those with the largest and the smallest other values are kept.
        for tie_sign in (1, -1):
            order = np.lexsort([*(tie_sign * candidates.T), sign * candidates[:, column]])
            kept.append(candidates[order[-n_kept:]])
    return np.asarray(np.unique(np.vstack(kept), axis=0))


def _extreme_rows_by_level(rows: Floats, levels: Levels) -> Floats:
    """The rows at each end of each numeric column, among all the rows and within each level."""
    if not levels:
        return _extreme_rows(rows)
    numeric, indicators = np.hsplit(rows, [-len(levels)])
    is_in_level = indicators > 0
    # The levels break the last ties, by a number that does not depend on their order.
    checksums = [crc32(repr(level.value).encode()) for level in levels]
    varying = [column for column in numeric.T if np.ptp(column) > 0]
    keys = np.array([indicators @ np.array(checksums, dtype=float), *varying])
    kept = []
    for column, tie_sign in product(varying or [numeric[:, 0]], (1, -1)):
        ascending = np.lexsort([*(tie_sign * keys), column])
        for order in (ascending, ascending[::-1]):
            kept += [order[:_ROWS_AT_EACH_END], order[is_in_level[order].argmax(axis=0)]]
    return np.asarray(rows[np.unique(np.concatenate(kept))])


def _triple_products(deviations: Floats, indicators: Floats) -> Floats:
    """The sums of the triple products of p centred columns, the last of which are indicators.

    For an indicator with mean m, the slice is D' D over its own rows less m D' D over all of them.
    """
    n_numeric = deviations.shape[1] - indicators.shape[1]
    slices = [(deviations.T * column) @ deviations for column in deviations.T[:n_numeric]]
    if indicators.size:
        products = deviations.T @ deviations
        for indicator in indicators.T:
            own = deviations[indicator > 0]
            slices.append(own.T @ own - indicator.mean() * products)
    return np.array(slices)


@dataclass(frozen=True)
class JointMoments:
    """These are the joint moments of p columns, from which those of any weighted sum follow.

    Attributes
    ----------
    count
        The number of rows.
    mean
        The mean of each column, of shape (p,).
    factor
        R, with p columns and at most p rows, such that ``R.T @ R`` holds the sums of the products
        of the deviations from the means.
    sum_of_cubes
        The sums of the triple products of the deviations, of shape (p, p, p), or None.
    extremes
        The rows with the most extreme values, of shape (n_kept, p), or None.
    levels
        The levels of categorical covariates, whose indicators are the last columns.
    """

    count: int
    mean: Floats
    factor: Floats
    sum_of_cubes: Floats | None = None
    extremes: Floats | None = None
    levels: Levels = ()

    @classmethod
    def of_rows(cls, rows: Floats, depth: Depth = "variance", levels: Levels = ()) -> Self:
        """The moments of those rows, of shape (n, p), that have no missing value."""
        rows = rows[~np.isnan(rows).any(axis=1)]
        n_rows, width = rows.shape
        if not n_rows:
            return cls(0, np.zeros(width), rows, levels=levels)
        # Starting from a row leaves a constant column exactly 0.
        deviations = rows - rows[0]
        offset = deviations.mean(axis=0)
        deviations -= offset
        sum_of_cubes = None
        if depth == "extremes" or (depth == "skewness" and width <= _MOST_COLUMNS_FOR_A_WARNING):
            with np.errstate(over="ignore", invalid="ignore"):
                sum_of_cubes = _triple_products(deviations, rows[:, width - len(levels) :])
        extremes = _extreme_rows_by_level(rows, levels) if depth == "extremes" else None
        factor = triangular_factor(deviations)
        return cls(n_rows, rows[0] + offset, factor, sum_of_cubes, extremes, levels)

    def aligned_with(self, other: Self) -> tuple[Self, Self]:
        """These moments and the other's, each with zeros for the indicators that it lacks.

        Only rows with a missing covariate have the indicators for that, and likewise for a level.
        """
        levels = united(self.levels, other.levels)
        width = max(len(own.mean) - len(own.levels) for own in (self, other)) + len(levels)
        return self._widened(width, levels), other._widened(width, levels)

    def _widened(self, width: int, levels: Levels) -> Self:
        if width == len(self.mean) and levels == self.levels:
            return self
        places = places_among(self.levels, levels, len(self.mean), width)

        def spread(values: Floats) -> Floats:
            wide = np.zeros((*values.shape[:-1], width))
            wide[..., places] = values
            return wide

        sum_of_cubes = None
        if self.sum_of_cubes is not None:
            sum_of_cubes = np.zeros((width, width, width))
            sum_of_cubes[np.ix_(places, places, places)] = self.sum_of_cubes
        extremes = None if self.extremes is None else spread(self.extremes)
        mean = spread(self.mean)
        return type(self)(self.count, mean, spread(self.factor), sum_of_cubes, extremes, levels)

    def __add__(self, other: Self) -> Self:
        """Merge the moments of n rows and m others, by the matrix form of the rule for ``Sums``.

        With d for the difference of the means, the sums of products gain ``d d' n m / (n + m)``,
        which is one more row under the two factors.
        """
        if not self.count or not other.count:
            return self if self.count else other
        if len(self.mean) != len(other.mean) or self.levels != other.levels:
            first, second = self.aligned_with(other)
            return first + second
        n = self.count
        m = other.count
        difference = other.mean - self.mean
        mean = self.mean + difference * m / (n + m)
        factor = triangular_factor(self.factor, other.factor, difference * np.sqrt(n * m / (n + m)))

        sum_of_cubes = None
        if self.sum_of_cubes is not None and other.sum_of_cubes is not None:
            # The terms for one column, with the difference in each of the three places in turn.
            products = n * other.factor.T @ other.factor - m * self.factor.T @ self.factor
            products += np.outer(difference, difference) * (n * m / (n + m) * (n - m) / 3)
            cross = np.multiply.outer(difference, products) / (n + m)
            symmetric_cross = sum(np.moveaxis(cross, 0, axis) for axis in range(3))
            sum_of_cubes = self.sum_of_cubes + other.sum_of_cubes + symmetric_cross

        extremes = None
        if self.extremes is not None and other.extremes is not None:
            extremes = np.vstack([self.extremes, other.extremes])
            extremes = _extreme_rows_by_level(extremes, self.levels)
        return type(self)(n + m, mean, factor, sum_of_cubes, extremes, self.levels)

    def term(self, weight: float, weights: Floats) -> Term:
        """The term ``weight * mean(rows @ weights)``, for ``weights`` of shape (p,).

        Its moments are exact. Its range is that of the extreme rows, and so may fall short.
        """
        sum_of_squares = self.variance_of_mean(weights) * self.count * (self.count - 1)
        # The leading fields of Sums.
        fields = [self.count, self.mean @ weights, sum_of_squares]
        if self.sum_of_cubes is not None:
            fields.append(self.sum_of_cubes @ weights @ weights @ weights)
        if self.extremes is not None:
            values = self.extremes @ weights
            fields += [np.min(values), np.max(values)]
        return Term(np.array([weight]), Sums(_ONE_COLUMN, *np.array(fields)[:, None]))

    def minimum(self) -> float:
        """The least value of the first column, or NaN if the extremes were not kept."""
        return np.nan if self.extremes is None else float(self.extremes[:, 0].min())

    def variance_of_mean(self, weights: Floats) -> np.float64:
        """The estimated variance of ``mean(rows @ weights)``: |R weights|^2 / (n (n - 1))."""
        sum_of_squares = np.sum((self.factor @ weights) ** 2)
        is_constant = is_constant_combination(sum_of_squares, np.sum((self.factor * weights) ** 2))
        # A NumPy float gives NaN for a single row, where Python's would raise.
        return np.float64(0 if is_constant else sum_of_squares) / (self.count * (self.count - 1))


@dataclass(frozen=True)
class GroupMoments:
    """These are the joint moments of several groups of a table's columns, such as one a ratio.

    ``names`` holds all the columns of the table.
    """

    names: pd.Index
    groups: list[JointMoments]

    def emptied(self) -> Self:
        empty = [JointMoments.of_rows(own.factor[:0], levels=own.levels) for own in self.groups]
        return type(self)(self.names, empty)

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, GroupMoments):
            return NotImplemented
        pairs = zip(self.groups, other.groups, strict=True)
        return type(self)(self.names, [first + second for first, second in pairs])


def with_missing_indicators(values: Floats, first: int, n_levels: int) -> Floats:
    """Fill missing covariates with 0, and add a column for each covariate that marks those rows.

    The covariates are the columns from ``first`` up to the levels' indicators, which stay last.
    Whether one is missing is known before assignment too, so it is a valid covariate itself. If
    none is missing, nothing is added.
    """
    outcomes, covariates, of_levels = np.hsplit(values, [first, values.shape[1] - n_levels])
    missing = np.isnan(covariates)
    if not missing.any():
        return values
    return np.hstack([outcomes, np.where(missing, 0, covariates), missing, of_levels])


def joint_moments(
    table: Table,
    groups: list[Ints],
    arms: Arms | None,
    omit: bool,
    depth: Depth,
    *,
    optional: int | None = None,
) -> GroupMoments | ByArm[GroupMoments]:
    """The joint moments of each group of columns, in each arm if there are arms.

    With ``omit``, a group leaves out the rows that lack any of its columns. But its columns from
    the place ``optional`` on are covariates, and a row that lacks only those is kept.
    """
    arm_rows: list[Indexer] = [slice(None)]
    if arms is not None:
        arm_rows = [arms.codes == code for code in range(len(arms.labels))]
    parts = [GroupMoments(table.names, []) for _ in arm_rows]
    for columns in groups:
        covariates = range(optional or len(columns), len(columns))
        values, levels = read_with_indicators(table.take(columns), covariates, allow_nan=omit)
        if optional:
            values = with_missing_indicators(values, optional, len(levels))
        for part, rows in zip(parts, arm_rows, strict=True):
            part.groups.append(JointMoments.of_rows(values[rows], depth, levels))
    return parts[0] if arms is None else ByArm.of(arms, parts)
