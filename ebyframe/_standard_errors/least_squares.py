"""Weighted least squares with its leave-one-out update, and the adjusted means of arms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.groups import sorting_order
from ebyframe._aggregates.joint import with_missing_indicators
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._input.columns import Clusters
from ebyframe._numerics.rounding import is_jackknife_constant, is_perfect_fit
from ebyframe._standard_errors.influence import with_units_of
from ebyframe._standard_errors.jackknife import Jackknife
from ebyframe._standard_errors.statistic import Statistic, as_statistic, ratio_of
from ebyframe._typing import Floats, Ints, Mask

_BLOCK_CELLS = 2**20
_RANK_TOLERANCE = 1e-10


def centred(columns: Floats, share: Floats) -> tuple[Floats, Floats]:
    """The columns less their weighted means, and those. A constant column becomes exactly 0."""
    shifted = columns - columns[:1]
    offset = share @ shifted / share.sum()
    return shifted - offset, columns[0] + offset


@dataclass(frozen=True, eq=False)
class LeaveOneOutFit:
    """A fit in an orthonormal basis of the design. A combination is a row of weights on columns."""

    basis: Floats
    # From the basis to the design's columns.
    inverse: Floats
    projection: Floats
    # For each cluster, the projection less what it is without that cluster.
    steps: Floats
    # The directions that one cluster decides alone, so that its noise cannot be seen.
    pinned: Floats

    @classmethod
    def of(cls, design: Floats, responses: Floats, share: Floats, units: Clusters) -> Self:
        root = np.sqrt(share)[:, None]
        design, responses = design * root, responses * root
        factor = np.linalg.qr(design, mode="r")
        scale = np.linalg.norm(factor, axis=0)
        scale[scale == 0] = 1
        _, singular, directions = np.linalg.svd(factor / scale, full_matrices=False)
        keep = singular > _RANK_TOLERANCE
        inverse = directions[keep].T / singular[keep] / scale[:, None]
        basis = design @ inverse
        projection = basis.T @ responses
        residuals = responses - basis @ projection
        residuals *= ~is_perfect_fit(
            np.linalg.norm(residuals, axis=0), np.linalg.norm(responses, axis=0)
        )
        steps, pinned = np.zeros((len(units.keys), *projection.shape)), [basis[:0]]
        leverage = np.bincount(units.codes, np.einsum("ij,ij->i", basis, basis), len(steps))
        for clusters, rows in _alike(units, basis.shape[1]):
            is_heavy = leverage[clusters] > 0.99
            for cluster, own in zip(clusters[is_heavy], rows[is_heavy], strict=True):
                left, sizes, right = np.linalg.svd(basis[own], full_matrices=False)
                free = 1 - sizes**2
                gain = sizes / np.where(free < 1e-9, np.inf, free)
                steps[cluster] = right.T @ (gain[:, None] * (left.T @ residuals[own]))
                pinned.append(right[free < 1e-9])
            light = rows[~is_heavy]
            steps[clusters[~is_heavy]] = _steps(basis[light], residuals[light])
        return cls(basis, inverse, projection, steps, np.vstack(pinned))

    def estimate(self, combinations: Floats) -> Floats:
        """A row a combination, and a column a response."""
        return combinations @ self.inverse @ self.projection

    def moves(self, combinations: Floats) -> Floats:
        """By combination, response and cluster."""
        return np.tensordot(combinations @ self.inverse, self.steps.T, (1, 1))

    def is_pinned(self, combinations: Floats) -> Mask:
        along = combinations @ self.inverse
        hidden = np.linalg.norm(along @ self.pinned.T, axis=1)
        return np.asarray(hidden > 1e-6 * np.linalg.norm(along, axis=1))


def _alike(units: Clusters, width: int) -> Iterator[tuple[Ints, Ints]]:
    """Clusters of one size at a time, with a row of row numbers for each."""
    sizes = np.bincount(units.codes, minlength=len(units.keys))
    order, starts = sorting_order(units.codes), np.cumsum(sizes) - sizes
    by_size = np.argsort(sizes, kind="stable")
    for same in np.split(by_size, np.flatnonzero(np.diff(sizes[by_size])) + 1):
        if size := sizes[same[0]]:
            step = max(_BLOCK_CELLS // (size * max(width, 1)), 1)
            for some in np.split(same, range(step, len(same), step)):
                yield some, order[starts[some, None] + np.arange(size)]


def _steps(basis: Floats, residuals: Floats) -> Floats:
    """(I - Q'Q)^-1 Q'r for each cluster's rows Q, solved in whichever space is smaller."""
    turned, (_, size, width) = np.swapaxes(basis, 1, 2), basis.shape
    if size == 1:
        return np.asarray(turned * residuals / (1 - basis @ turned))
    if size < width:
        return np.asarray(turned @ np.linalg.solve(np.eye(size) - basis @ turned, residuals))
    return np.linalg.solve(np.eye(width) - turned @ basis, turned @ residuals)


@dataclass(frozen=True, eq=False)
class AdjustedArms:
    """The means of some outcomes, moved to where the covariates' pooled mean lies.

    The slope is common to the arms. Arrays run by arm, then by outcome, then by cluster.
    """

    rows: KeptRows
    keys: pd.Index
    means: Floats
    moves: Floats
    share: Floats
    noise: Floats
    count: Floats
    minimum: Floats
    varies: Mask
    # What fitting the slope leaves of the degrees of freedom.
    df_share: float
    has_slope: bool

    @classmethod
    def of(cls, arms: Sequence[KeptRows], columns: Ints, n_outcomes: int) -> Self | None:
        """The first columns are the outcomes, and the rest covariates. None if an arm is empty."""
        arms = [replace(arm, X=arm.X[:, columns]).usable(slice(n_outcomes)) for arm in arms]
        if not all(map(len, arms)):
            return None
        rows, count = reduce(add, arms), np.array([len(arm) for arm in arms], dtype=float)
        values, share, units = with_missing_indicators(rows.X, n_outcomes), rows.share, rows.units
        arm_of, size = np.repeat(np.arange(len(arms)), count.astype(int)), len(units.keys)
        inner, centres = zip(
            *(centred(values[arm_of == at], share[arm_of == at]) for at in range(len(arms))),
            strict=True,
        )
        outcomes, covariates = np.hsplit(np.vstack(inner), [n_outcomes])
        design = np.hstack([np.eye(len(arms))[arm_of], covariates])
        fit = LeaveOneOutFit.of(design, outcomes, share, units)
        cells = arm_of * size + units.codes
        weight, squares = (
            np.bincount(cells, x, len(arms) * size).reshape(-1, size) for x in (share, share**2)
        )
        whole, pooled = weight.sum(axis=1, keepdims=True), weight.sum(axis=0)
        gaps = (whole.T @ centres - centres)[:, n_outcomes:]
        combinations = np.hstack([np.eye(len(arms)), gaps])
        moves = fit.moves(combinations)
        # The pooled mean of the covariates moves too.
        slope = fit.estimate(np.eye(design.shape[1])[len(arms) :])
        for at, explained in enumerate(((covariates - gaps[arm_of]) @ slope).T):
            moves[:, at] += np.bincount(units.codes, share * explained, size) / (1 - pooled)
        sizes = np.count_nonzero(weight, axis=1)
        contrast = combinations[:1] - combinations[1:].sum(axis=0)
        moves[(sizes < 2) | fit.is_pinned(contrast)] = np.nan
        # Only the part of a covariate that lies between clusters costs degrees of freedom.
        totals = [np.bincount(units.codes, x * np.sqrt(share), size) for x in fit.basis.T]
        cost = np.nansum(
            (np.sum(np.square(totals), axis=0) - np.sum(weight**2 / whole, 0)) / pooled
        )
        spare = max(np.count_nonzero(pooled) - len(arms), 1)
        return cls(
            rows,
            units.keys,
            np.array(centres)[:, :n_outcomes] + fit.estimate(combinations),
            moves,
            weight / whole,
            np.where(weight > 0, squares / weight**2, 0.0),
            count,
            np.array([arm.X[:, :n_outcomes].min() for arm in arms]),
            np.array([part[:, :n_outcomes].any() for part in inner]),
            float(np.clip(1 - cost / spare, 0, 1)),
            bool(covariates.size),
        )

    def _jackknife(self, arm: int, estimate: Floats, moves: Floats) -> Jackknife:
        size = np.count_nonzero(self.share[arm])
        moves = moves[None] * np.sqrt((size - 1) / size)
        moves[is_jackknife_constant(np.sum(moves**2, axis=1), estimate)] = 0
        own = slice(arm, arm + 1)
        return Jackknife(
            estimate,
            self.count[own],
            self.keys,
            self.share[own],
            self.noise[own],
            moves.__getitem__,
            self.minimum[own],
            not self.has_slope,
        )

    def mean(self, arm: int, outcome: int = 0) -> Jackknife:
        return self._jackknife(arm, self.means[arm, outcome, None], self.moves[arm, outcome])

    def base(self, arm: int) -> Jackknife:
        """Of nothing but zeros it is 0, wherever the slope would move the mean."""
        mean = self.mean(arm)
        return replace(mean, estimate=mean.estimate * (self.varies[arm] or self.minimum[arm] != 0))

    def ratio(self, arm: int) -> Statistic:
        """Of the first outcome's mean to the second's."""
        (top, bottom), (above, below) = self.means[arm, :, None], self.moves[arm]
        ratio = top / np.where(bottom == 0, np.nan, bottom)
        linear = self._jackknife(arm, ratio, (above - ratio * below) / (bottom - below))
        first, second = (
            self.mean(arm, outcome).leave_one_out(slice(None))[0] for outcome in (0, 1)
        )
        return ratio_of(as_statistic(linear), ratio, bottom, second @ second, first @ second)

    def finish(self, statistic: Statistic) -> Statistic:
        # A constant arm moves with the slope, and still says nothing of its own mean.
        stderr = statistic.stderr * self.varies.all()
        return with_units_of(
            self.rows, replace(statistic, stderr=stderr, df=statistic.df * self.df_share)
        )
