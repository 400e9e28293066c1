"""The joint moments of a few columns, and the weighted means that are ratios of two of them."""

from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.by_arm import ByArm
from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.summary import Sums, Term
from ebyframe._input.arms import Arms
from ebyframe._input.table import Table
from ebyframe._numerics.rounding import is_constant_combination
from ebyframe._typing import Floats, Ints

_EXTREMES, _WIDEST_FOR_A_WARNING = 8, 8
_ONE = pd.RangeIndex(1)


def triangular_factor(*blocks: Floats) -> Floats:
    """R of the QR decomposition of the blocks, one under another."""
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def _extreme_rows(rows: Floats) -> Floats:
    """The different rows that lie at each end of each column, the same ones in any order."""
    found = []
    for at, sign in product(range(rows.shape[1]), (1, -1)):
        values, count = sign * rows[:, at], min(_EXTREMES, len(rows))
        # Every row that ties is a candidate, and the other columns choose among them.
        top = rows[values >= np.partition(values, -count)[-count]]
        for tie in (1, -1):
            found.append(top[np.lexsort([*(tie * top.T), sign * top[:, at]])[-count:]])
    return np.asarray(np.unique(np.vstack(found), axis=0))


@dataclass(frozen=True)
class JointMoments:
    """Count, means, and R such that ``R.T @ R`` holds the centred sums of products."""

    count: int
    mean: Floats
    factor: Floats
    # The centred sums of triple products, and the rows with the most extreme values, if known.
    sum_of_cubes: Floats | None = None
    extremes: Floats | None = None

    @classmethod
    def of_rows(cls, rows: Floats, depth: Depth = "variance") -> Self:
        """The moments of the rows that have no missing value."""
        rows = rows[~np.isnan(rows).any(axis=1)]
        if not len(rows):
            return cls(0, np.zeros(rows.shape[1]), rows)
        # Starting from a row leaves a constant column exactly 0.
        centred = rows - rows[0]
        offset = centred.mean(axis=0)
        centred -= offset
        sum_of_cubes = None
        if depth == "extremes" or (depth == "skewness" and rows.shape[1] <= _WIDEST_FOR_A_WARNING):
            with np.errstate(over="ignore", invalid="ignore"):
                sum_of_cubes = np.array([(centred.T * column) @ centred for column in centred.T])
        extremes = _extreme_rows(rows) if depth == "extremes" else None
        return cls(len(rows), rows[0] + offset, triangular_factor(centred), sum_of_cubes, extremes)

    def widened(self, width: int) -> Self:
        """The same rows, with columns of zeros added."""
        if width == len(self.mean):
            return self
        extra = (0, width - len(self.mean))
        return type(self)(
            self.count,
            np.pad(self.mean, extra),
            np.pad(self.factor, ((0, 0), extra)),
            None if self.sum_of_cubes is None else np.pad(self.sum_of_cubes, extra),
            None if self.extremes is None else np.pad(self.extremes, ((0, 0), extra)),
        )

    def __add__(self, other: Self) -> Self:
        if not self.count or not other.count:
            return self if self.count else other
        if len(self.mean) != len(other.mean):
            width = max(len(self.mean), len(other.mean))
            return self.widened(width) + other.widened(width)
        n, m, gap = self.count, other.count, other.mean - self.mean
        factor = triangular_factor(self.factor, other.factor, gap * np.sqrt(n * m / (n + m)))
        sum_of_cubes = extremes = None
        if self.sum_of_cubes is not None and other.sum_of_cubes is not None:
            # As for one column, with the gap in each of the three places in turn.
            spread = n * other.factor.T @ other.factor - m * self.factor.T @ self.factor
            spread += np.outer(gap, gap) * (n * m / (n + m) * (n - m) / 3)
            cross = np.multiply.outer(gap, spread) / (n + m)
            sum_of_cubes = (
                self.sum_of_cubes
                + other.sum_of_cubes
                + sum(np.moveaxis(cross, 0, at) for at in range(3))
            )
        if self.extremes is not None and other.extremes is not None:
            extremes = _extreme_rows(np.vstack([self.extremes, other.extremes]))
        return type(self)(n + m, self.mean + gap * m / (n + m), factor, sum_of_cubes, extremes)

    def term(self, weight: float, weights: Floats) -> Term:
        """A combination of the columns as a sample. Its range is that of the extreme rows."""
        sum_of_squares = self.variance_of_mean(weights) * self.count * (self.count - 1)
        fields = [self.count, self.mean @ weights, sum_of_squares]
        if self.sum_of_cubes is not None:
            fields.append(self.sum_of_cubes @ weights @ weights @ weights)
        if self.extremes is not None:
            fields += [np.min(self.extremes @ weights), np.max(self.extremes @ weights)]
        return Term(np.array([weight]), Sums(_ONE, *np.array(fields)[:, None]))

    def minimum(self) -> float:
        """Of the first column, where that is known."""
        return np.nan if self.extremes is None else float(self.extremes[:, 0].min())

    def variance_of_mean(self, weights: Floats) -> Any:
        """The estimated variance of the mean of a combination of the columns."""
        sum_of_squares = np.sum((self.factor @ weights) ** 2)
        # A combination that is constant leaves only rounding.
        is_constant = is_constant_combination(sum_of_squares, np.sum((self.factor * weights) ** 2))
        return np.float64(0 if is_constant else sum_of_squares) / (self.count * (self.count - 1))


@dataclass(frozen=True)
class GroupMoments:
    """The joint moments of several groups of a table's columns."""

    names: pd.Index
    groups: list[JointMoments]

    def emptied(self) -> Self:
        return type(self)(
            self.names, [JointMoments.of_rows(joint.factor[:0]) for joint in self.groups]
        )

    def __add__(self, other: Any) -> Self:
        if not isinstance(other, GroupMoments):
            return NotImplemented
        pairs = zip(self.groups, other.groups, strict=True)
        return type(self)(self.names, [first + second for first, second in pairs])


def with_missing_indicators(values: Floats, first: int) -> Floats:
    """The covariates from ``first`` on with 0 where they are missing, and then flags for that."""
    if not (missing := np.isnan(values[:, first:])).any():
        return values
    # Whether a covariate is missing is known before assignment too, so it is one more.
    return np.hstack([values[:, :first], np.where(missing, 0, values[:, first:]), missing])


def joint_moments(
    table: Table,
    groups: list[Ints],
    arms: Arms | None,
    omit: bool,
    depth: Depth,
    *,
    optional: int | None = None,
) -> Any:
    """Each group's moments. A row stays if it lacks only columns from ``optional`` on."""
    members: list[Any] = (
        [slice(None)] if arms is None else [arms.codes == at for at in range(len(arms.labels))]
    )
    parts = [GroupMoments(table.names, []) for _ in members]
    for columns in groups:
        values = table.take(columns).to_array(allow_nan=omit)
        values = with_missing_indicators(values, optional) if optional else values
        for part, rows in zip(parts, members, strict=True):
            part.groups.append(JointMoments.of_rows(values[rows], depth))
    return parts[0] if arms is None else ByArm.of(arms, parts)


_POWERS = np.arange(1, 6)


@dataclass(frozen=True, eq=False)
class WeightedTotals:
    """For each metric, those two columns' moments and the sums of the weights' first powers."""

    names: pd.Index
    joints: list[JointMoments]
    powers: Floats

    @classmethod
    def of(
        cls, names: pd.Index, metrics: Table, rows: Any, weights: Floats, omit: bool, depth: Depth
    ) -> Self:
        w, joints, powers = weights[rows], [], []
        table = w[:, None] ** _POWERS
        for at in range(len(metrics.names)):
            x = metrics.take(np.array([at])).to_array(allow_nan=omit)[rows, 0]
            joints.append(JointMoments.of_rows(np.column_stack([w * x, w]), depth))
            powers.append(~np.isnan(x) @ table)
        return cls(names, joints, np.transpose(powers))

    def emptied(self) -> Self:
        return type(self)(
            self.names, [JointMoments.of_rows(np.empty((0, 2)))] * len(self.joints), 0 * self.powers
        )

    def __add__(self, other: Self) -> Self:
        joints = list(map(JointMoments.__add__, self.joints, other.joints))
        return type(self)(self.names, joints, self.powers + other.powers)

    def as_sums(self) -> Sums:
        """Rows whose plain mean has the estimate and the variance of the weighted one."""
        # With shares p and s_k = sum(p^k), the sandwich sum(p^2 r^2) of rows with variance 1 has
        # the mean below, and half the variance below.
        _, s2, s3, s4, s5 = self.powers / self.powers[0] ** _POWERS[:, None]
        expected = s2 - 2 * s3 + s2**2
        variance = s4 * (1 + 4 * s2) - 4 * s5 + s2**4 + 2 * s3**2 - 4 * s2**2 * s3
        parts = list(map(_linearised, self.joints, s2 / expected))
        return Sums.join(parts).replaced(df=expected**2 / variance)


def _linearised(joint: JointMoments, correction: float) -> Sums:
    if joint.count < 2 or not joint.mean[1] > 0:
        known = np.array([joint.mean[0] / joint.mean[1]])
        return Sums.empty(pd.RangeIndex(1)).replaced(
            count=np.ones(1) * (joint.mean[1] > 0), mean=np.nan_to_num(known)
        )
    mean = joint.mean[0] / joint.mean[1]
    scale = np.sqrt(correction * (joint.count - 1) / joint.count) / joint.mean[1]
    return joint.term(1.0, np.array([scale, -scale * mean])).sums.shifted(mean)
