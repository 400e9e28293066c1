"""The error of estimates from independent clusters, which may be few, unequal and shared.

The standard error is the jackknife's, leaving out one cluster at a time. The degrees of freedom
are Bell and McCaffrey's (Survey Methodology 2002), which fall as one cluster comes to dominate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.clusters import ClusterSums
from ebyframe._aggregates.summary import Sums, Term
from ebyframe._input.columns import spread_over, unite
from ebyframe._numerics.rounding import cancellation_floor, is_jackknife_constant
from ebyframe._typing import Floats, Mask

_BLOCK_CELLS = 2**18
_LOPSIDED = 1.5
# With fewer degrees of freedom, t's own tail allows for a cluster that dominates, so the clusters'
# extremes count for less.
_FEWEST_FOR_SKEW = 10


@dataclass(frozen=True, eq=False)
class Jackknife:
    """Estimates, and how far each moves without each cluster.

    Arrays have a column a cluster, and a row a parameter or one row for them all.
    """

    estimate: Floats
    count: Floats
    keys: pd.Index
    # Each cluster's share of the rows' weight, and the variance of its own mean, were its rows
    # independent with variance 1.
    share: Floats
    unit_variance: Floats
    # For some of the parameters, since there may be a million clusters.
    leave_one_out: Callable[[slice], Floats]
    minimum: Floats | None = None
    # False where clusters with no share move it too, as they do through a common slope.
    is_local: bool = True

    @classmethod
    def unknown(cls, size: int) -> Self:
        nan, nothing = np.full(size, np.nan), np.zeros((size, 0))
        return cls(nan, nan, pd.RangeIndex(0), nothing, nothing, nothing.__getitem__)

    @classmethod
    def join(cls, parts: Sequence["Jackknife"]) -> Self:
        keys, places = unite([part.keys for part in parts])
        parts = [part.on(keys, at) for part, at in zip(parts, places, strict=True)]
        each = [
            np.broadcast_arrays(x.share, x.unit_variance, x.leave_one_out(slice(None)))
            for x in parts
        ]
        share, noise, moves = np.concatenate(each, axis=1)
        estimate, count = np.hstack([(part.estimate, part.count) for part in parts])
        is_local = all(part.is_local for part in parts)
        return cls(estimate, count, keys, share, noise, moves.__getitem__, None, is_local)

    def on(self, keys: pd.Index, places: Any) -> "Jackknife":
        if keys is self.keys:
            return self
        share, noise = (spread_over(x, places, len(keys)) for x in (self.share, self.unit_variance))

        def moves(span: slice) -> Floats:
            return spread_over(self.leave_one_out(span), places, len(keys))

        return Jackknife(
            self.estimate, self.count, keys, share, noise, moves, self.minimum, self.is_local
        )


def rows_of(array: Any, span: slice) -> Any:
    return array if len(array) == 1 else array[span]


def satterthwaite(variances: Sequence[Any], dfs: Sequence[Any]) -> Any:
    """The degrees of freedom of a sum of independent estimates of variance."""
    total = sum(variances)
    return 1 / sum((part / total) ** 2 / df for part, df in zip(variances, dfs, strict=True))


def _dot(first: Floats, second: Floats) -> Any:
    return np.einsum("...g,...g->...", first, second)


def degrees_of_freedom(shares: Sequence[Floats], noises: Sequence[Floats]) -> Floats:
    """tr(C)^2 / tr(C^2), C being the covariance of the adjusted residuals for independent rows.

    With shares p, noise v and c = p / sqrt(1 - p), a mean adds diag(c^2 v) + c r' + r c' to C,
    where r = c (sum(p^2 v) / 2 - p v). The first row is for the sum, and the rest for each mean.
    """
    diagonals, factors = [], []
    for share, noise in zip(shares, noises, strict=True):
        c, weighted = share / np.sqrt(1 - share), share * noise
        r = c * (_dot(share, weighted)[:, None] / 2 - weighted)
        diagonals.append((c * c * noise, c * r))
        factors.append((c, r))
    squares = np.zeros((len(factors), len(factors), max(map(len, shares))))
    for i, j in product(range(len(factors)), repeat=2):
        (c, r), (other_c, other_r), (own, cross) = factors[i], factors[j], diagonals[i]
        squares[i, j] = _dot(own, diagonals[j][0]) + 4 * _dot(cross, diagonals[j][0])
        squares[i, j] += 2 * _dot(c, other_c) * _dot(r, other_r)
        squares[i, j] += 2 * _dot(c, other_r) * _dot(r, other_c)
    traces = [own.sum(axis=1) + 2 * cross.sum(axis=1) for own, cross in diagonals]
    each = [trace**2 / squares[at, at] for at, trace in enumerate(traces)]
    return np.array([sum(traces) ** 2 / squares.sum(axis=(0, 1)), *each])


def _shape(moves: Floats, present: Mask) -> Floats:
    """The number of clusters, the moves' sums of squares and cubes, and their extremes."""
    size = np.broadcast_to(np.count_nonzero(present, axis=1), len(moves))
    squares = moves * moves
    ends = moves.min(axis=1, initial=0), moves.max(axis=1, initial=0)
    return np.array([size, squares.sum(axis=1), _dot(squares, moves), *ends])


def _as_sample(shape: Floats, centre: Floats, df: Floats) -> Sums:
    """The clusters as rows whose mean has the jackknife's variance."""
    size, squares, sum_of_cubes, least, greatest = shape
    scale = np.sqrt(size * (size - 1))
    tail = scale * np.minimum(df / _FEWEST_FOR_SKEW, 1)
    ends = centre + tail * least, centre + tail * greatest
    names = pd.RangeIndex(len(size))
    return Sums(names, size, centre, scale**2 * squares, tail**3 * sum_of_cubes, *ends, df)


class Spread(NamedTuple):
    """The error of a weighted sum of estimates. It is 0 where one of them is constant."""

    stderr: Floats
    df: Floats
    n_clusters: Floats
    # Between the estimates themselves, without their weights.
    covariance: Floats
    terms: tuple[Term, ...]
    alternative_terms: tuple[Term, ...]
    # Between lopsided parts, what the error would be if all the rows varied alike; otherwise 0.
    pooled: Floats


def spread_of(weights: Sequence[Floats], parts: Sequence[Jackknife]) -> Spread:
    keys, places = unite([part.keys for part in parts])
    parts = [part.on(keys, at) for part, at in zip(parts, places, strict=True)]
    size, width = len(parts[0].estimate), max(_BLOCK_CELLS // max(len(keys), 1), 1)
    spans = [slice(start, start + width) for start in range(0, size, width)]
    dfs = np.hstack(
        [
            degrees_of_freedom(
                [rows_of(part.share, span) for part in parts],
                [rows_of(part.unit_variance, span) for part in parts],
            )
            for span in (spans if any(len(part.share) > 1 for part in parts) else spans[:1])
        ]
    )
    df, *own_dfs = np.broadcast_to(dfs, (len(dfs), size))
    present = [part.share > 0 for part in parts]
    times = sum(mask.astype(np.int16) for mask in present)
    covariance = np.zeros((len(parts), len(parts), size))
    shapes = np.zeros((len(parts) + 1, 5, size))
    for span in spans:
        moves = [part.leave_one_out(span) for part in parts]
        for i, j in product(range(len(parts)), repeat=2):
            covariance[i, j, span] = covariance[j, i, span] if j < i else _dot(moves[i], moves[j])
        total: Any = sum(w[span, None] * own for w, own in zip(weights, moves, strict=True))
        shapes[-1, :, span] = _shape(total, rows_of(np.asarray(times), span))
        for at, (part, own) in enumerate(zip(parts, moves, strict=True)):
            mask = rows_of(present[at], span)
            own = own if part.is_local else total / weights[at][span, None] * mask
            shapes[at, :, span] = _shape(own, mask)
    variances = [covariance[at, at] for at in range(len(parts))]
    varies = np.all([variance > 0 for variance in variances], axis=0)
    apart = sum(w**2 * variance for w, variance in zip(weights, variances, strict=True))
    stderr = np.sqrt(shapes[-1, 1] * (varies & (shapes[-1, 1] > cancellation_floor(apart))))
    samples = map(_as_sample, shapes, [part.estimate for part in parts], own_dfs)
    terms = tuple(map(Term, weights, samples))
    counts = np.array([part.count for part in parts])
    of_a_row = np.sum(counts**2 * variances, axis=0) / counts.sum(axis=0)
    in_rows = np.where(
        varies,
        stderr**2 / sum(variances) * np.sum(1 / counts, axis=0),
        sum(w**2 / count for w, count in zip(weights, counts, strict=True)),
    )
    pooled = np.sqrt(of_a_row * in_rows) * _is_lopsided(counts)
    if not np.any(np.greater(times, 1)):
        # The variances may differ, which the design alone does not show.
        df = np.fmin(df, satterthwaite(variances, own_dfs))
        # Clusters of like size can borrow each other's extremes instead.
        pooled *= _is_lopsided(counts / shapes[:-1, 0])
        return Spread(stderr, df, shapes[-1, 0], covariance, terms, (), pooled)
    whole = Term(np.where(varies, 1.0, np.nan), _as_sample(shapes[-1], np.zeros(size), df))
    # A constant estimate is independent of the others, and may borrow their extremes.
    alone = tuple(term.times(np.where(varies, np.nan, 1.0)) for term in terms)
    spare = () if varies.all() else alone
    return Spread(stderr, df, shapes[-1, 0], covariance, (whole,), spare, pooled)


def _is_lopsided(sizes: Floats) -> Mask:
    return np.asarray(sizes.max(axis=0) > _LOPSIDED * sizes.min(axis=0))


def jackknife_of_means(sums: ClusterSums) -> Jackknife:
    """Of the weighted means."""
    whole = sums.weight.sum(axis=1, keepdims=True)
    size = np.count_nonzero(sums.weight, axis=1, keepdims=True)
    mean, scale = sums.total.sum(axis=1) / whole[:, 0], np.sqrt((size - 1) / size)
    scale = scale / (whole - sums.weight)

    def moves(span: slice) -> Floats:
        found: Floats = sums.total[span] - mean[span, None] * rows_of(sums.weight, span)
        found *= rows_of(scale, span)
        # What is left of a constant column is rounding.
        found[is_jackknife_constant(np.einsum("kg,kg->k", found, found), mean[span])] = 0
        return found

    noise = np.zeros(sums.weight.shape)
    np.divide(sums.squares, sums.weight**2, out=noise, where=sums.weight > 0)
    least = sums.total.min(axis=1, initial=np.inf)
    return Jackknife(mean, sums.n_rows, sums.keys, sums.weight / whole, noise, moves, least)
