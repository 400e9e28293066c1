"""Weighted least squares, with the exact change in the fit when one cluster is left out.

Let Q be an orthonormal basis of the weighted regressors, and r the weighted residuals. With Q_g and
r_g for the rows of cluster g, the coefficients in that basis exceed those without the cluster by

    (I - Q_g' Q_g)^-1 Q_g' r_g = Q_g' (I - Q_g Q_g')^-1 r_g,

so the jackknife needs no second fit. Shapes are given for n rows, p regressors of rank k,
m responses and G clusters.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ebyframe._aggregates.groups import sorting_order
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._input.columns import Clusters
from ebyframe._numerics.rounding import is_perfect_fit
from ebyframe._standard_errors.jackknife import Jackknife
from ebyframe._standard_errors.statistic import Statistic, as_statistic
from ebyframe._typing import Floats, Ints, Mask

# Among columns scaled to length 1, a smaller singular value is taken for 0.
RANK_TOLERANCE = 1e-10
# The clusters that are solved for at once hold about this many numbers.
_BLOCK_CELLS = 2**20
# Where a cluster's leverages sum to less, I - Q_g' Q_g is safely invertible.
_HIGH_LEVERAGE = 0.99
# An eigenvalue of I - Q_g' Q_g below this is 0 but for rounding.
_SINGULAR = 1e-9
# A combination that has more than this share of its length in such directions depends on them.
_NEGLIGIBLE_SHARE = 1e-6


def centred(columns: Floats, share: Floats) -> tuple[Floats, Floats]:
    """Return the columns less their weighted means, and those means."""
    # Starting from a row leaves a constant column exactly 0.
    shifted = columns - columns[:1]
    offset = share @ shifted / share.sum()
    return shifted - offset, columns[0] + offset


@dataclass(frozen=True, eq=False)
class LeaveOneOutFit:
    """This is a least-squares fit, with what it would be without each cluster in turn.

    Its methods take linear combinations of the coefficients, of shape (n_combinations, p).
    """

    # Q, of shape (n, k).
    basis: Floats
    # The matrix that turns coefficients in the basis into those of the regressors: (p, k).
    to_coefficients: Floats
    # The coefficients in the basis, Q' y: (k, m).
    projection: Floats
    # For each cluster, the projection less what it is without that cluster: (G, k, m).
    changes: Floats
    # The directions that one cluster determines alone, and so fits exactly: (any number, k).
    exact_directions: Floats

    @classmethod
    def of(cls, regressors: Floats, responses: Floats, share: Floats, units: Clusters) -> Self:
        """Fit (n, m) responses on (n, p) regressors, which may be collinear."""
        root_share = np.sqrt(share)[:, None]
        regressors = regressors * root_share
        responses = responses * root_share
        to_coefficients = _orthonormalizer(regressors)
        basis = regressors @ to_coefficients
        projection = basis.T @ responses
        residuals = responses - basis @ projection
        residual_norms = np.linalg.norm(residuals, axis=0)
        residuals *= ~is_perfect_fit(residual_norms, np.linalg.norm(responses, axis=0))
        changes, exact_directions = _leave_each_out(basis, residuals, units)
        return cls(basis, to_coefficients, projection, changes, exact_directions)

    def estimate(self, combinations: Floats) -> Floats:
        """Return the combinations' estimates, of shape (n_combinations, m)."""
        return combinations @ self.to_coefficients @ self.projection

    def leave_one_out(self, combinations: Floats) -> Floats:
        """Return each estimate less that without each cluster, of shape (n_combinations, m, G)."""
        return np.tensordot(combinations @ self.to_coefficients, self.changes.T, (1, 1))

    def rests_on_one_cluster(self, combinations: Floats) -> Mask:
        """Mark the combinations that cannot be estimated without some one cluster.

        The fit passes through that cluster, so its noise is not seen, and there is no error.
        """
        in_basis = combinations @ self.to_coefficients
        hidden = np.linalg.norm(in_basis @ self.exact_directions.T, axis=1)
        return np.asarray(hidden > _NEGLIGIBLE_SHARE * np.linalg.norm(in_basis, axis=1))


def _orthonormalizer(regressors: Floats) -> Floats:
    """Return T, of shape (p, k), such that the columns of ``regressors @ T`` are orthonormal."""
    factor = np.linalg.qr(regressors, mode="r")
    # The rank must not depend on the columns' units.
    norms = np.linalg.norm(factor, axis=0)
    norms[norms == 0] = 1
    _, singular_values, directions = np.linalg.svd(factor / norms, full_matrices=False)
    keep = singular_values > RANK_TOLERANCE
    return np.asarray(directions[keep].T / singular_values[keep] / norms[:, None])


def _leave_each_out(basis: Floats, residuals: Floats, units: Clusters) -> tuple[Floats, Floats]:
    """Return the ``changes`` and the ``exact_directions`` of a fit."""
    n_clusters = len(units.keys)
    rank = basis.shape[1]
    changes = np.zeros((n_clusters, rank, residuals.shape[1]))
    exact_directions: list[Floats] = [np.empty((0, rank))]
    leverage = np.bincount(units.codes, np.einsum("ij,ij->i", basis, basis), n_clusters)
    for clusters, rows in _clusters_by_size(units, rank):
        is_high = leverage[clusters] > _HIGH_LEVERAGE
        for cluster, own_rows in zip(clusters[is_high], rows[is_high], strict=True):
            changes[cluster], exact = _change_by_svd(basis[own_rows], residuals[own_rows])
            exact_directions.append(exact)
        other_rows = rows[~is_high]
        changes[clusters[~is_high]] = _changes_by_solving(basis[other_rows], residuals[other_rows])
    return changes, np.vstack(exact_directions)


def _clusters_by_size(units: Clusters, rank: int) -> Iterator[tuple[Ints, Ints]]:
    """Yield blocks of clusters of one size, and their row numbers with shape (n_clusters, size)."""
    sizes = np.bincount(units.codes, minlength=len(units.keys))
    rows_in_order = sorting_order(units.codes)
    starts = np.cumsum(sizes) - sizes
    by_size = np.argsort(sizes, kind="stable")
    for same_size in np.split(by_size, np.flatnonzero(np.diff(sizes[by_size])) + 1):
        size = sizes[same_size[0]]
        if size == 0:
            continue
        step = max(_BLOCK_CELLS // (size * max(rank, 1)), 1)
        for block in np.split(same_size, range(step, len(same_size), step)):
            yield block, rows_in_order[starts[block, None] + np.arange(size)]


def _changes_by_solving(basis: Floats, residuals: Floats) -> Floats:
    """Return the changes for clusters of one size, by whichever formula has the smaller system.

    ``basis`` has shape (n_clusters, size, k), and ``residuals`` (n_clusters, size, m).
    """
    _, size, rank = basis.shape
    transposed = np.swapaxes(basis, 1, 2)
    if size == 1:
        return np.asarray(transposed * residuals / (1 - basis @ transposed))
    if size < rank:
        adjusted_residuals = np.linalg.solve(np.eye(size) - basis @ transposed, residuals)
        return np.asarray(transposed @ adjusted_residuals)
    return np.linalg.solve(np.eye(rank) - transposed @ basis, transposed @ residuals)


def _change_by_svd(basis: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """Return the change for one cluster whose system may be singular, and its exact directions.

    With Q_g = U S V' the change is V S / (1 - S^2) U' r_g, leaving out the directions with S = 1.
    """
    left, singular_values, right = np.linalg.svd(basis, full_matrices=False)
    eigenvalues = 1 - singular_values**2
    is_exact = eigenvalues < _SINGULAR
    factors = singular_values / np.where(is_exact, np.inf, eigenvalues)
    return right.T @ (factors[:, None] * (left.T @ residuals)), right[is_exact]


def coefficients_in_clusters(rows: KeptRows, *, fit_intercept: bool) -> Statistic:
    """Return the coefficients of y on the columns of X, with the jackknife's standard errors.

    The variance is (G - 1) / G times the sum of the squared changes (CR3; Bell and McCaffrey,
    Survey Methodology 2002).
    """
    n_rows, n_columns = rows.X.shape
    units = rows.units
    share = rows.share
    regressors = rows.X
    response = np.asarray(rows.y)[:, None]
    if fit_intercept:
        regressors = np.hstack([centred(regressors, share)[0], np.ones_like(response)])
        response = centred(response, share)[0]
    fit = LeaveOneOutFit.of(regressors, response, share, units)
    each_column = np.eye(n_columns, regressors.shape[1])

    n_clusters = np.count_nonzero(np.bincount(units.codes))
    changes = fit.leave_one_out(each_column)[:, 0] * np.sqrt((n_clusters - 1) / n_clusters)
    changes[fit.rests_on_one_cluster(each_column)] = np.nan

    # For the degrees of freedom, a coefficient counts as a mean in which each cluster has the
    # share that it would have of the coefficient's variance, were the rows independent.
    row_variances = (each_column @ fit.to_coefficients @ fit.basis.T) ** 2
    cluster_shares = np.array(
        [np.bincount(units.codes, part / part.sum(), len(units.keys)) for part in row_variances]
    )
    jackknife = Jackknife(
        estimate=fit.estimate(each_column)[:, 0],
        count=np.full(n_columns, float(n_rows)),
        keys=units.keys,
        share=cluster_shares,
        unit_variance=np.where(cluster_shares > 0, 1 / cluster_shares, 0),
        leave_one_out=changes.__getitem__,
    )
    # A coefficient is no sum of means, so it has no terms to pad.
    statistic = replace(as_statistic(jackknife), terms=())
    return replace(statistic, n_clusters=np.full(n_columns, float(n_clusters)))
