"""Weighted least squares, and how its coefficients move without each cluster."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ebyframe._rows.cluster_ids import Clusters
from ebyframe._summaries.runs import sorting_order
from ebyframe._typing import Floats, Ints, Mask

_BLOCK_CELLS = 2**20
_RANK_TOLERANCE = 1e-10


def centred(columns: Floats, share: Floats) -> tuple[Floats, Floats]:
    """The columns less their weighted means, and those. A constant column becomes exactly 0."""
    shifted = columns - columns[:1]
    offset = share @ shifted / share.sum()
    return shifted - offset, columns[0] + offset


@dataclass(frozen=True, eq=False)
class LeaveOut:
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
        # A perfect fit leaves only rounding, which says nothing about the noise.
        residuals *= np.linalg.norm(residuals, axis=0) > 1e-12 * np.linalg.norm(responses, axis=0)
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
