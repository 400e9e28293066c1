"""Means of rows that come in independent clusters, which may be few, unequal and span the arms.

The standard error is the jackknife's, leaving out one cluster at a time. The degrees of freedom
are Bell and McCaffrey's (Survey Methodology 2002), which fall as one cluster comes to dominate.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ebyframe._pivots.pivot import Pivot, welch
from ebyframe._pivots.plain import mean_pivot
from ebyframe._pivots.two_means import TwoMeans
from ebyframe._rows.table import Table
from ebyframe._summaries.summary import Sums
from ebyframe._summaries.terms import Term
from ebyframe._typing import Floats, Ints, Mask

_BLOCK_CELLS = 2**20
# With fewer degrees of freedom, t's own tail allows for a cluster that dominates, so the clusters'
# extremes count for less.
_FEWEST_FOR_SKEW = 10


@dataclass(frozen=True, eq=False)
class ClusterTotals:
    """For each cluster and metric: the sums of the weights, their squares, and weight * value."""

    names: pd.Index
    keys: pd.Index
    totals: Floats
    n_rows: Floats

    @classmethod
    def of(
        cls,
        names: pd.Index,
        metrics: Table,
        rows: Any,
        codes: Ints,
        keys: pd.Index,
        weights: Floats,
        omit: bool,
    ) -> Self:
        """The totals of the rows that a mask picks."""
        width = len(metrics.names)
        totals, n_rows, height = (
            np.zeros((3, len(keys), width)),
            np.zeros(width),
            max(_BLOCK_CELLS // width, len(keys)),
        )
        for top in range(0, metrics.n_rows, height):
            span = slice(top, top + height)
            X, w = (
                metrics.rows(top, top + height).to_array(allow_nan=omit),
                weights[span] * rows[span],
            )
            adder = sparse.csr_array((w, (codes[span], np.arange(len(X)))), (len(keys), len(X)))
            present = 1.0 - np.isnan(X)
            totals += [adder @ present, adder.power(2) @ present, adder @ np.nan_to_num(X)]
            n_rows += rows[span] @ present
        return cls(names, keys, totals, n_rows)

    def blank(self) -> Self:
        return type(self)(self.names, self.keys[:0], self.totals[:, :0], 0 * self.n_rows)

    def on(self, keys: pd.Index) -> Floats:
        totals = np.zeros((3, len(keys), len(self.n_rows)))
        totals[:, keys.get_indexer(self.keys)] = self.totals
        return totals

    def __add__(self, other: Self) -> Self:
        keys = self.keys.union(other.keys, sort=False)
        return type(self)(
            self.names, keys, self.on(keys) + other.on(keys), self.n_rows + other.n_rows
        )


@dataclass(frozen=True, eq=False)
class Jackknife:
    """One arm's means; and for each cluster its share, and how far they move without it."""

    mean: Floats
    share: Floats
    moves: Floats
    # The variance of each cluster's own mean, were its rows independent with variance 1.
    noise: Floats

    @classmethod
    def of(cls, totals: Floats) -> Self:
        weight, squares, total = totals
        whole, size = weight.sum(axis=0), np.count_nonzero(weight, axis=0)
        mean = total.sum(axis=0) / whole
        moves = (total - mean * weight) / (whole - weight) * np.sqrt((size - 1) / size)
        # What is left of a constant column is rounding.
        moves *= np.sum(moves**2, axis=0) > (1e-13 * mean) ** 2
        return cls(mean, weight / whole, moves, np.where(weight > 0, squares / weight**2, 0.0))

    @property
    def variance(self) -> Floats:
        return np.asarray(np.sum(self.moves**2, axis=0))


def _degrees_of_freedom(*arms: Jackknife) -> Floats:
    """tr(C)^2 / tr(C^2), C being the covariance of the adjusted residuals for independent rows.

    With shares p, noise v and c = p / sqrt(1 - p), an arm adds diag(c^2 v) + c r' + r c' to C,
    where r = c (sum(p^2 v) / 2 - p v).
    """
    diagonal, factors = np.zeros_like(arms[0].share), []
    for arm in arms:
        c = arm.share / np.sqrt(1 - arm.share)
        r = c * (np.sum(arm.share**2 * arm.noise, axis=0) / 2 - arm.share * arm.noise)
        diagonal += c**2 * arm.noise
        factors += [(c, r), (r, c)]
    left, right = np.swapaxes(factors, 0, 1)
    inner = np.einsum("igk,igk->gk", left, right)
    grams = [np.einsum("igk,jgk->ijk", side, side) for side in (left, right)]
    squares = np.sum(diagonal * (diagonal + 2 * inner), axis=0) + np.einsum("ijk,ijk->k", *grams)
    return np.asarray(np.sum(diagonal + inner, axis=0) ** 2 / squares)


def _as_sample(moves: Floats, present: Mask, centre: Floats, df: Floats) -> Sums:
    """The clusters as rows whose mean has the jackknife's variance."""
    size = present.sum(axis=0).astype(float)
    values = moves * np.sqrt(size * (size - 1))
    tails = values * np.minimum(df / _FEWEST_FOR_SKEW, 1)
    least, greatest = (centre + end(tails, axis=0, initial=0) for end in (np.min, np.max))
    cubes = np.sum(tails**3, axis=0)
    return Sums(
        pd.RangeIndex(len(size)),
        size,
        centre,
        np.sum(values**2, axis=0),
        cubes,
        least,
        greatest,
        df,
    )


def clustered_mean(part: ClusterTotals) -> Pivot:
    arm = Jackknife.of(part.totals)
    sample = _as_sample(arm.moves, arm.share > 0, arm.mean, _degrees_of_freedom(arm))
    return replace(mean_pivot(sample), estimate=arm.mean, count=part.n_rows)


def clustered_pair(treated: ClusterTotals, control: ClusterTotals) -> TwoMeans:
    keys = treated.keys.union(control.keys, sort=False)
    first, second = arms = [Jackknife.of(part.on(keys)) for part in (treated, control)]
    dfs = [_degrees_of_freedom(arm) for arm in arms]
    df = _degrees_of_freedom(*arms)
    spans = ((first.share > 0) & (second.share > 0)).any()
    if not spans:
        # The arms' variances may differ, which the design alone does not show.
        df = np.fmin(df, welch(first.variance, dfs[0], second.variance, dfs[1]))

    def terms(weight: Floats, other: Floats) -> tuple[Term, ...]:
        if not spans:
            samples = [
                _as_sample(a.moves, a.share > 0, a.mean, d) for a, d in zip(arms, dfs, strict=True)
            ]
            return Term(weight, samples[0]), Term(other, samples[1])
        moves, present = weight * first.moves + other * second.moves, first.share + second.share > 0
        # As one sample, a constant arm could not borrow from the other.
        varies = np.where((first.variance > 0) & (second.variance > 0), 1.0, np.nan)
        return (Term(varies, _as_sample(moves, present, np.zeros(len(df)), df)),)

    covariance, count = np.sum(first.moves * second.moves, axis=0), treated.n_rows + control.n_rows
    return TwoMeans(
        first.mean, second.mean, first.variance, second.variance, covariance, df, count, terms
    )
