"""Joint moments of a few columns, kept as a triangular factor for accuracy."""

from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._rows.arms import Arms
from ebyframe._rows.table import Table
from ebyframe._summaries.by_arm import ByArm
from ebyframe._summaries.column_sums import Depth
from ebyframe._summaries.summary import Sums
from ebyframe._summaries.terms import Term
from ebyframe._typing import Floats, Ints

_EXTREMES, _WIDEST_FOR_A_WARNING = 8, 8
_ONE = pd.RangeIndex(1)


def triangle(*blocks: Floats) -> Floats:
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
class Joint:
    """Count, means, and R such that ``R.T @ R`` holds the centred sums of products."""

    count: int
    mean: Floats
    factor: Floats
    # The centred sums of triple products, and the rows with the most extreme values, if known.
    cubes: Floats | None = None
    extremes: Floats | None = None

    @classmethod
    def of_rows(cls, rows: Floats, depth: Depth = "spread") -> Self:
        """The moments of the rows that have no missing value."""
        rows = rows[~np.isnan(rows).any(axis=1)]
        if not len(rows):
            return cls(0, np.zeros(rows.shape[1]), rows)
        # Starting from a row leaves a constant column exactly 0.
        centred = rows - rows[0]
        offset = centred.mean(axis=0)
        centred -= offset
        cubes = None
        if depth == "shape" or (depth == "skew" and rows.shape[1] <= _WIDEST_FOR_A_WARNING):
            with np.errstate(over="ignore", invalid="ignore"):
                cubes = np.array([(centred.T * column) @ centred for column in centred.T])
        extremes = _extreme_rows(rows) if depth == "shape" else None
        return cls(len(rows), rows[0] + offset, triangle(centred), cubes, extremes)

    def widened(self, width: int) -> Self:
        """The same rows, with columns of zeros added."""
        if width == len(self.mean):
            return self
        extra = (0, width - len(self.mean))
        return type(self)(
            self.count,
            np.pad(self.mean, extra),
            np.pad(self.factor, ((0, 0), extra)),
            None if self.cubes is None else np.pad(self.cubes, extra),
            None if self.extremes is None else np.pad(self.extremes, ((0, 0), extra)),
        )

    def __add__(self, other: Self) -> Self:
        if not self.count or not other.count:
            return self if self.count else other
        if len(self.mean) != len(other.mean):
            width = max(len(self.mean), len(other.mean))
            return self.widened(width) + other.widened(width)
        n, m, gap = self.count, other.count, other.mean - self.mean
        factor = triangle(self.factor, other.factor, gap * np.sqrt(n * m / (n + m)))
        cubes = extremes = None
        if self.cubes is not None and other.cubes is not None:
            # As for one column, with the gap in each of the three places in turn.
            spread = n * other.factor.T @ other.factor - m * self.factor.T @ self.factor
            spread += np.outer(gap, gap) * (n * m / (n + m) * (n - m) / 3)
            cross = np.multiply.outer(gap, spread) / (n + m)
            cubes = self.cubes + other.cubes + sum(np.moveaxis(cross, 0, at) for at in range(3))
        if self.extremes is not None and other.extremes is not None:
            extremes = _extreme_rows(np.vstack([self.extremes, other.extremes]))
        return type(self)(n + m, self.mean + gap * m / (n + m), factor, cubes, extremes)

    def term(self, weight: float, weights: Floats) -> Term:
        """A combination of the columns as a sample. Its range is that of the extreme rows."""
        scatter = self.variance_of_mean(weights) * self.count * (self.count - 1)
        fields = [self.count, self.mean @ weights, scatter]
        if self.cubes is not None:
            fields.append(self.cubes @ weights @ weights @ weights)
        if self.extremes is not None:
            fields += [np.min(self.extremes @ weights), np.max(self.extremes @ weights)]
        return Term(np.array([weight]), Sums(_ONE, *np.array(fields)[:, None]))

    def least(self) -> float:
        """Of the first column, where that is known."""
        return np.nan if self.extremes is None else float(self.extremes[:, 0].min())

    def variance_of_mean(self, weights: Floats) -> Any:
        """The estimated variance of the mean of a combination of the columns."""
        scatter = np.sum((self.factor @ weights) ** 2)
        # A combination that is constant leaves only rounding.
        is_constant = scatter <= 1e-20 * np.sum((self.factor * weights) ** 2)
        return np.float64(0 if is_constant else scatter) / (self.count * (self.count - 1))


@dataclass(frozen=True)
class Joints:
    """The joint moments of several groups of a table's columns."""

    names: pd.Index
    groups: list[Joint]

    def blank(self) -> Self:
        return type(self)(self.names, [Joint.of_rows(joint.factor[:0]) for joint in self.groups])

    def __add__(self, other: Any) -> Self:
        if not isinstance(other, Joints):
            return NotImplemented
        pairs = zip(self.groups, other.groups, strict=True)
        return type(self)(self.names, [first + second for first, second in pairs])


def flagged(values: Floats, first: int) -> Floats:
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
    parts = [Joints(table.names, []) for _ in members]
    for columns in groups:
        values = table.take(columns).to_array(allow_nan=omit)
        values = flagged(values, optional) if optional else values
        for part, rows in zip(parts, members, strict=True):
            part.groups.append(Joint.of_rows(values[rows], depth))
    return parts[0] if arms is None else ByArm.of(arms, parts)
