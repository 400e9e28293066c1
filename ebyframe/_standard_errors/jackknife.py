"""The error of estimates from independent clusters, which may be few, unequal and shared.

``ClusterSums`` holds each cluster's totals, which add up over batches.

The standard error is the jackknife's, leaving out one cluster at a time. The degrees of freedom
are Bell and McCaffrey's (Survey Methodology 2002), which fall as one cluster comes to dominate.

Below there are K parameters and G clusters. A cluster's *leave-one-out shift* is
``sqrt((G - 1) / G) * (estimate - estimate without that cluster)``, so that the jackknife variance
is the sum of the squared shifts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import combinations_with_replacement, product
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ebyframe._aggregates.summary import Sums, Term
from ebyframe._input.columns import Clusters, spread_over, unite
from ebyframe._input.table import Table
from ebyframe._numerics.rounding import cancellation_floor, is_jackknife_constant
from ebyframe._typing import Floats, Ints, Mask

# The table is read about this many values at a time, in whole columns.
_READ_CELLS = 2**20

# The shifts are computed for about this many pairs of a parameter and a cluster at a time.
_BLOCK_CELLS = 2**18
# Sizes are lopsided where the greatest is more than this many times the least.
_LOPSIDED = 1.5
# With fewer degrees of freedom, t's own tail allows for a cluster that dominates, so the clusters'
# extremes count for less.
_FEWEST_FOR_SKEW = 10


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """The sums over the rows of each of G clusters, from which K weighted means are jackknifed.

    Attributes
    ----------
    names : pandas.Index
        The names of the table's columns, those of the clusters and the weights among them.
    keys : pandas.Index of length G
        The clusters' ids.
    weight, squared_weight : ndarray of shape (K, G), or (1, G) if no value is missing
        The sums of the rows' weights and of their squares. Without weights each row has 1.
    total : ndarray of shape (K, G)
        The sums of ``weight * value``.
    n_rows : ndarray of shape (K,)
        The number of values in all the clusters together.
    """

    names: pd.Index
    keys: pd.Index
    weight: Floats
    squared_weight: Floats
    total: Floats
    n_rows: Floats

    @classmethod
    def of(
        cls,
        names: pd.Index,
        metrics: Table,
        groups: Ints | None,
        n_groups: int,
        clusters: Clusters,
        weights: Floats | None,
        omit: bool,
    ) -> list[Self]:
        """Return the sums of each group of rows, such as an arm, over all the clusters.

        ``groups`` holds each row's group, or is None if there is one. With ``omit``, a missing
        value leaves its row out of that metric alone.
        """
        n_clusters = len(clusters.keys)
        cells = clusters.codes if groups is None else groups * n_clusters + clusters.codes
        total, sizes = sums_by_cell(metrics, cells, n_groups * n_clusters, weights, omit)
        if weights is None:
            count = weight = squared_weight = sizes[0]
        else:
            count, weight, squared_weight = sizes
        parts = []
        for group in range(n_groups):
            own = np.s_[:, group * n_clusters : (group + 1) * n_clusters]
            n_rows = count[own].sum(axis=1) * np.ones(len(total))
            own_weight = weight[own]
            # Without weights the two are one array, also in a pickle.
            own_squares = own_weight if weights is None else squared_weight[own]
            parts.append(cls(names, clusters.keys, own_weight, own_squares, total[own], n_rows))
        return parts

    def emptied(self) -> Self:
        """Return the sums of no rows, for the same metrics."""
        empty = np.zeros((len(self.total), 0))
        return type(self)(self.names, self.keys[:0], empty[:1], empty[:1], empty, 0 * self.n_rows)

    def __add__(self, other: Self) -> Self:
        """Return the sums of the rows of both. A cluster that is in both becomes one."""
        keys, (own_places, other_places) = unite([self.keys, other.keys])

        def added(own: Floats, others: Floats) -> Floats:
            size = len(keys)
            return spread_over(own, own_places, size) + spread_over(others, other_places, size)

        return type(self)(
            self.names,
            keys,
            added(self.weight, other.weight),
            added(self.squared_weight, other.squared_weight),
            added(self.total, other.total),
            self.n_rows + other.n_rows,
        )

    def some_keys(self) -> pd.Index:
        """Return the ids of two different clusters that have rows, or of as many as there are."""
        present = np.flatnonzero(self.weight.any(axis=0))
        return self.keys[present if len(present) <= 2 else present[[0, -1]]]


def sums_by_cell(
    metrics: Table, cells: Ints, n_cells: int, weights: Floats | None, omit: bool
) -> tuple[Floats, list[Floats]]:
    """Return the weighted totals in each cell, of shape (K, cells), and the cells' sizes.

    A cell is one cluster within one group. Its sizes are its count, and with weights also its sums
    of them and of their squares. These have one row for all the metrics until a value is missing.
    """
    n_metrics = len(metrics.names)
    factors = [None] if weights is None else [None, weights, weights**2]
    sizes: list[Floats] = [
        np.bincount(cells, factor, n_cells)[None].astype(float) for factor in factors
    ]
    total = np.empty((n_metrics, n_cells))
    width = max(_READ_CELLS // max(len(cells), 1), 1)
    for start in range(0, n_metrics, width):
        block = slice(start, start + width)
        values = metrics.take(np.arange(n_metrics)[block]).to_array(allow_nan=omit)
        missing = np.isnan(values) if omit else None
        if missing is not None and missing.any():
            values[missing] = 0
            if len(sizes[0]) < n_metrics:
                sizes = [size.repeat(n_metrics, axis=0) for size in sizes]
            for size, factor in zip(sizes, factors, strict=True):
                size[block] = _add_up(1.0 - missing, factor, cells, n_cells)
        total[block] = _add_up(values, weights, cells, n_cells)
    return total, sizes


def _add_up(values: Floats, factor: Floats | None, cells: Ints, n_cells: int) -> Floats:
    """Return each cell's sums of ``factor * values``: from shape (rows, k) to (k, cells)."""
    if values.shape[1] == 1:
        column = values[:, 0] if factor is None else values[:, 0] * factor
        return np.asarray(np.bincount(cells, column, n_cells)[None], dtype=float)
    # Each row of the table is a column of this matrix, with its one entry in its cell's row.
    entries = np.ones(len(cells)) if factor is None else factor
    column_starts = np.arange(len(cells) + 1)
    membership = sparse.csc_array((entries, cells, column_starts), (n_cells, len(cells)))
    return np.asarray(membership @ values).T


# The jackknife.


@dataclass(frozen=True, eq=False)
class Jackknife:
    """Estimates from clusters, with how far each shifts when one cluster is left out.

    Attributes
    ----------
    estimate, count : ndarray of shape (K,)
        The estimates, and the number of rows behind each.
    keys : pandas.Index of length G
        The clusters' ids, by which two jackknives know the clusters that they share.
    share : ndarray of shape (K, G), or (1, G) if it is the same for all the parameters
        Each cluster's share of the rows' weight.
    unit_variance : ndarray, of the same shape
        The variance of each cluster's own mean, were its rows independent with variance 1.
    leave_one_out : callable
        From a slice of k parameters to their leave-one-out shifts, of shape (k, G). It is a
        function since there may be a million clusters.
    minimum : ndarray of shape (K,) or None
        As for ``Statistic``.
    is_local : bool
        False where clusters with no share shift the estimate too, as through a common slope.
    """

    estimate: Floats
    count: Floats
    keys: pd.Index
    share: Floats
    unit_variance: Floats
    leave_one_out: Callable[[slice], Floats]
    minimum: Floats | None = None
    is_local: bool = True

    @classmethod
    def unknown(cls, size: int) -> Self:
        """Return ``size`` parameters that have no cluster."""
        nan = np.full(size, np.nan)
        empty = np.zeros((size, 0))
        return cls(nan, nan, pd.RangeIndex(0), empty, empty, empty.__getitem__)

    @classmethod
    def join(cls, parts: Sequence["Jackknife"]) -> Self:
        """Return the parameters of all the parts, in order, over all their clusters."""
        parts = _on_common_clusters(parts)
        arrays = [
            np.broadcast_arrays(part.share, part.unit_variance, part.leave_one_out(slice(None)))
            for part in parts
        ]
        share, unit_variance, shifts = np.concatenate(arrays, axis=1)
        return cls(
            np.concatenate([part.estimate for part in parts]),
            np.concatenate([part.count for part in parts]),
            parts[0].keys,
            share,
            unit_variance,
            shifts.__getitem__,
            is_local=all(part.is_local for part in parts),
        )

    def among(self, keys: pd.Index, places: Ints) -> Self:
        """Return this jackknife over a longer list of clusters, with its own at those places."""
        if keys is self.keys:
            return self
        return replace(
            self,
            keys=keys,
            share=spread_over(self.share, places, len(keys)),
            unit_variance=spread_over(self.unit_variance, places, len(keys)),
            leave_one_out=lambda block: spread_over(self.leave_one_out(block), places, len(keys)),
        )


def _on_common_clusters(parts: Sequence[Jackknife]) -> list[Jackknife]:
    """Return the jackknives over one list of clusters, so that their columns match."""
    keys, places = unite([part.keys for part in parts])
    return [part.among(keys, own) for part, own in zip(parts, places, strict=True)]


def _rows_of(array: Floats, block: slice) -> Floats:
    """Return the rows for a block of parameters, from an array that may have one row for all."""
    return array if len(array) == 1 else array[block]


def _dot(first: Floats, second: Floats) -> Floats:
    """Return the sums of products over the clusters, which are the last axis."""
    return np.asarray(np.einsum("...g,...g->...", first, second))


def jackknife_of_means(sums: ClusterSums) -> Jackknife:
    """Return the weighted means of the rows, with each cluster left out exactly.

    Without a cluster of weight w and total t, the mean falls by ``(t - mean * w) / (W - w)``,
    where W is the weight of all the clusters.
    """
    whole_weight = sums.weight.sum(axis=1, keepdims=True)
    n_clusters = np.count_nonzero(sums.weight, axis=1, keepdims=True)
    mean = sums.total.sum(axis=1) / whole_weight[:, 0]
    factor = np.sqrt((n_clusters - 1) / n_clusters) / (whole_weight - sums.weight)

    def leave_one_out(block: slice) -> Floats:
        shifts: Floats = sums.total[block] - mean[block, None] * _rows_of(sums.weight, block)
        shifts *= _rows_of(factor, block)
        shifts[is_jackknife_constant(_dot(shifts, shifts), mean[block])] = 0
        return shifts

    share = sums.weight / whole_weight
    unit_variance = np.zeros(sums.weight.shape)
    np.divide(sums.squared_weight, sums.weight**2, out=unit_variance, where=sums.weight > 0)
    # The rows are gone, so the clusters' totals tell whether any value is negative.
    least_total = sums.total.min(axis=1, initial=np.inf)
    return Jackknife(mean, sums.n_rows, sums.keys, share, unit_variance, leave_one_out, least_total)


# Degrees of freedom.


def satterthwaite(variances: Sequence[Floats | float], dfs: Sequence[Floats | float]) -> Floats:
    """Return ``sum(v)**2 / sum(v**2 / df)``, the degrees of freedom of a sum of variances.

    The estimates v of those variances must be independent.
    """
    total = sum(variances)
    parts = [(variance / total) ** 2 / df for variance, df in zip(variances, dfs, strict=True)]
    return np.asarray(1 / sum(parts))


def _bell_mccaffrey(shares: Sequence[Floats], unit_variances: Sequence[Floats]) -> Floats:
    """Return the degrees of freedom of a sum of means, then those of each mean.

    They are ``tr(C)**2 / tr(C @ C)``, where C is the G by G covariance of the clusters' adjusted
    residuals, if the rows are independent with one variance. With shares p, unit variances v and
    ``c = p / sqrt(1 - p)``, each mean adds ``diag(c**2 v) + c r' + r c'`` to C, where
    ``r = c (sum(p**2 v) / 2 - p v)``. So the traces need only dot products, and C is never formed.

    Each argument has an array of shape (k, G) for each mean. The result has shape (1 + means, k).
    """
    c = []
    r = []
    diagonal = []
    for share, unit_variance in zip(shares, unit_variances, strict=True):
        adjusted_share = share / np.sqrt(1 - share)
        weighted = share * unit_variance
        c.append(adjusted_share)
        r.append(adjusted_share * (_dot(share, weighted)[:, None] / 2 - weighted))
        diagonal.append(adjusted_share * adjusted_share * unit_variance)
    means = range(len(shares))
    cross = [c[i] * r[i] for i in means]
    traces = [diagonal[i].sum(axis=1) + 2 * cross[i].sum(axis=1) for i in means]

    # The entries (i, j) and (j, i) add up to 2 tr(C_i C_j).
    products = np.zeros((len(means), len(means), max(map(len, shares))))
    for i, j in product(means, repeat=2):
        products[i, j] = _dot(diagonal[i], diagonal[j]) + 4 * _dot(cross[i], diagonal[j])
        products[i, j] += 2 * _dot(c[i], c[j]) * _dot(r[i], r[j])
        products[i, j] += 2 * _dot(c[i], r[j]) * _dot(r[i], c[j])
    of_sum = sum(traces) ** 2 / products.sum(axis=(0, 1))
    of_each = [traces[i] ** 2 / products[i, i] for i in means]
    return np.array([of_sum, *of_each])


def _degrees_of_freedom(parts: Sequence[Jackknife]) -> Floats:
    """Return Bell and McCaffrey's degrees of freedom of the sum, then of each part: (1 + P, K)."""
    blocks = _parameter_blocks(parts[0])
    if all(len(part.share) <= 1 for part in parts):
        # They depend on the design alone, which here is the same for all the parameters.
        blocks = blocks[:1]
    by_block = []
    for block in blocks:
        shares = [_rows_of(part.share, block) for part in parts]
        unit_variances = [_rows_of(part.unit_variance, block) for part in parts]
        by_block.append(_bell_mccaffrey(shares, unit_variances))
    return np.broadcast_to(np.hstack(by_block), (1 + len(parts), len(parts[0].estimate)))


def _parameter_blocks(part: Jackknife) -> list[slice]:
    width = max(_BLOCK_CELLS // max(len(part.keys), 1), 1)
    return [slice(start, start + width) for start in range(0, len(part.estimate), width)]


# The error of a weighted sum of P jackknives.


class _ShiftMoments(NamedTuple):
    """The count, power sums and extremes of the leave-one-out shifts. Each has shape (K,)."""

    n_clusters: Floats
    sum_of_squares: Floats
    sum_of_cubes: Floats
    minimum: Floats
    maximum: Floats

    @classmethod
    def of(cls, shifts: Floats, is_present: Mask) -> Self:
        squares = shifts * shifts
        return cls(
            np.broadcast_to(np.count_nonzero(is_present, axis=1), len(shifts)),
            squares.sum(axis=1),
            _dot(squares, shifts),
            shifts.min(axis=1, initial=0),
            shifts.max(axis=1, initial=0),
        )

    def as_sample(self, mean: Floats, df: Floats) -> Sums:
        """Return the clusters as a sample of G rows, for the padding and the diagnostics.

        The residuals are ``sqrt(G (G - 1))`` times the shifts, so that the rows' mean has the
        jackknife's variance.
        """
        factor = np.sqrt(self.n_clusters * (self.n_clusters - 1))
        tail_factor = factor * np.minimum(df / _FEWEST_FOR_SKEW, 1)
        return Sums(
            pd.RangeIndex(len(self.n_clusters)),
            count=self.n_clusters,
            mean=mean,
            sum_of_squares=factor**2 * self.sum_of_squares,
            sum_of_cubes=tail_factor**3 * self.sum_of_cubes,
            minimum=mean + tail_factor * self.minimum,
            maximum=mean + tail_factor * self.maximum,
            df=df,
        )


def _moments_of_shifts(
    weights: Sequence[Floats], parts: Sequence[Jackknife]
) -> tuple[Floats, _ShiftMoments, list[_ShiftMoments]]:
    """Return the parts' covariances, the moments of the sum's shifts, and those of each part's.

    This is the one pass over the shifts. The sum's are the weighted sum of the parts', cluster by
    cluster, which allows for the clusters that they share.
    """
    size = len(parts[0].estimate)
    covariance = np.zeros((len(parts), len(parts), size))
    of_sum = np.zeros((len(_ShiftMoments._fields), size))
    of_parts = np.zeros((len(parts), *of_sum.shape))
    for block in _parameter_blocks(parts[0]):
        shifts = [part.leave_one_out(block) for part in parts]
        for i, j in combinations_with_replacement(range(len(parts)), 2):
            covariance[i, j, block] = covariance[j, i, block] = _dot(shifts[i], shifts[j])
        weighted = zip(weights, shifts, strict=True)
        total = np.asarray(sum(weight[block, None] * own for weight, own in weighted))
        is_present = [_rows_of(part.share, block) > 0 for part in parts]
        of_sum[:, block] = _ShiftMoments.of(total, reduce(np.logical_or, is_present))
        for at, part in enumerate(parts):
            own = shifts[at]
            if not part.is_local:
                # Its clusters shift the other parts too, so it answers for all that they do.
                own = total / weights[at][block, None] * is_present[at]
            of_parts[at, :, block] = _ShiftMoments.of(own, is_present[at])
    return covariance, _ShiftMoments(*of_sum), [_ShiftMoments(*own) for own in of_parts]


def _share_a_cluster(parts: Sequence[Jackknife]) -> bool:
    n_parts_in_cluster = sum((part.share > 0).astype(np.int16) for part in parts)
    return bool(np.any(np.greater(n_parts_in_cluster, 1)))


def _terms_of_shared_clusters(
    whole: Sums, separate: Sequence[Term], all_vary: Mask
) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """Return the terms and the alternative terms of a sum whose parts share clusters.

    Such parts are not independent, so the sum's own shifts make one sample. But a constant part is
    independent of the others, and may borrow their extremes, so there the separate samples are
    used. A weight of NaN marks the parameters that a term does not speak for.
    """
    terms = (Term(np.where(all_vary, 1.0, np.nan), whole),)
    if all_vary.all():
        return terms, ()
    return terms, tuple(term.times(np.where(all_vary, np.nan, 1.0)) for term in separate)


@dataclass(frozen=True, eq=False)
class JackknifeError:
    """The error of a weighted sum of P jackknives.

    ``covariance``, of shape (P, P, K), is that between the parts without their weights. The other
    fields are as in ``Statistic``.
    """

    stderr: Floats
    df: Floats
    n_clusters: Floats
    covariance: Floats
    terms: tuple[Term, ...]
    alternative_terms: tuple[Term, ...]
    pooled_stderr: Callable[[], Floats]

    @classmethod
    def of(cls, weights: Sequence[Floats], parts: Sequence[Jackknife]) -> Self:
        """Return the error of the sum of ``weight * part``. It is 0 where a part is constant."""
        parts = _on_common_clusters(parts)
        df, *part_dfs = _degrees_of_freedom(parts)
        covariance, of_sum, of_parts = _moments_of_shifts(weights, parts)

        variances = [covariance[at, at] for at in range(len(parts))]
        all_vary = np.all([variance > 0 for variance in variances], axis=0)
        if_independent = sum(w**2 * v for w, v in zip(weights, variances, strict=True))
        # Parts that share clusters may cancel, and leave only rounding.
        is_real = of_sum.sum_of_squares > cancellation_floor(np.asarray(if_independent))
        stderr = np.sqrt(of_sum.sum_of_squares * (all_vary & is_real))

        terms = tuple(
            Term(weights[at], of_parts[at].as_sample(part.estimate, part_dfs[at]))
            for at, part in enumerate(parts)
        )
        alternative_terms: tuple[Term, ...] = ()
        separate_clusters = None
        if _share_a_cluster(parts):
            whole = of_sum.as_sample(np.zeros(len(df)), df)
            terms, alternative_terms = _terms_of_shared_clusters(whole, terms, all_vary)
        else:
            # The parts' variances may differ, which the design alone does not show.
            df = np.fmin(df, satterthwaite(variances, part_dfs))
            separate_clusters = [moments.n_clusters for moments in of_parts]

        counts = [part.count for part in parts]
        pooled = partial(_pooled_stderr, stderr, weights, variances, counts, separate_clusters)
        return cls(stderr, df, of_sum.n_clusters, covariance, terms, alternative_terms, pooled)


def _pooled_stderr(
    stderr: Floats,
    weights: Sequence[Floats],
    variances: Sequence[Floats],
    counts: Sequence[Floats],
    separate_clusters: Sequence[Floats] | None,
) -> Floats:
    """Return a sum's error if all the rows varied alike, between lopsided parts; otherwise 0.

    A cluster's mean hides the extreme row that a small arm would borrow from a large one, so the
    padding takes at least this error. A part with n rows and the variance v has the variance
    ``n v`` in a row, and those are pooled as ``s**2 = sum(n**2 v) / sum(n)``. The result is
    ``stderr`` with each v replaced by ``s**2 / n``: it is scaled by ``sqrt(sum(s**2 / n) /
    sum(v))``, or where a part is constant, it is ``sqrt(sum(weight**2 s**2 / n))``.

    ``separate_clusters`` is the number of clusters in each part, or None if they share any.
    """
    n = np.array(counts)
    row_variance = np.sum(n**2 * variances, axis=0) / n.sum(axis=0)
    all_vary = np.all([variance > 0 for variance in variances], axis=0)
    rescaled = stderr**2 / sum(variances) * np.sum(1 / n, axis=0)
    if_independent = sum(weight**2 / count for weight, count in zip(weights, n, strict=True))
    pooled = np.sqrt(row_variance * np.where(all_vary, rescaled, if_independent))
    applies = _is_lopsided(n)
    if separate_clusters is not None:
        # Clusters of like size can borrow each other's extremes instead.
        applies &= _is_lopsided(n / separate_clusters)
    return np.asarray(pooled * applies)


def _is_lopsided(sizes: Floats) -> Mask:
    return np.asarray(sizes.max(axis=0) > _LOPSIDED * sizes.min(axis=0))
