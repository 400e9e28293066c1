"""Comparisons within strata: compare two arms in each stratum s, then average.

With w_s for the stratum's share of a population of N rows, d_s for its difference in means, and v
and n for the variance and the number of an arm's rows in it, the estimate is ``d = sum(w_s d_s)``::

    var(d) = sum(w_s**2 (v_1s / n_1s + v_0s / n_0s)) + sum(w_s (d_s - d)**2) / N

The second sum is there because the shares are estimated too. A lift is the ratio of the two arms'
averaged means, less 1. Two kinds of stratum need more care:

- One that lacks either arm says nothing of the comparison. It is left out, also of the shares.
- One where an arm has a single row, such as a matched pair, is *small*. It has no v, so its part in
  both sums is ``w_s**2 (d_s - d)**2 / (1 - w_s)``. For pairs alone this is the paired t interval.

This module holds an arm's sums in each stratum, which add up over batches, and compares independent
rows of equal weight. ``strata_jackknife`` has the other designs, and chooses between the two.
Strata are known by their labels, as clusters are, so that two batches or segments match them up.
There are K metrics and S strata, and an axis of length 2 holds the treated arm, then the control.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import group_moments
from ebyframe._aggregates.summary import Sums, Term, is_binary_sample
from ebyframe._input.columns import Clusters, crossed, spread_over, stacked, unite
from ebyframe._input.messages import Message
from ebyframe._input.table import Table
from ebyframe._numerics.rounding import (
    is_constant_column,
    is_jackknife_constant,
    rounding_error_of_mean,
)
from ebyframe._standard_errors.jackknife import sums_by_cell
from ebyframe._standard_errors.statistic import Statistic, as_comparison, lift_of, lift_weights
from ebyframe._typing import Floats, Ints, Mask


class StratumMoments(NamedTuple):
    """The leading fields of ``Sums``, for each metric in each stratum. Each has shape (K, S)."""

    n: Floats
    mean: Floats
    sum_of_squares: Floats
    sum_of_cubes: Floats
    minimum: Floats
    maximum: Floats


_OF_NO_ROWS = StratumMoments(*np.array([0, 0, 0, 0, np.inf, -np.inf])[:, None, None])


@dataclass(frozen=True, eq=False)
class StratumSums:
    """The moments of independent rows in each stratum.

    ``names`` holds all the columns of the table, and ``keys`` the S labels of the strata.
    """

    names: pd.Index
    keys: pd.Index
    moments: StratumMoments

    @classmethod
    def of(
        cls,
        names: pd.Index,
        metrics: Table,
        groups: Ints,
        n_groups: int,
        strata: Clusters,
        omit: bool,
    ) -> list[Self]:
        """Return the sums of each group of rows, such as an arm, from one pass over the rows."""
        n_strata = len(strata.keys)
        cells = groups * n_strata
        cells += strata.codes
        moments = group_moments(metrics, cells, n_groups * n_strata, omit=omit, depth="extremes")
        by_group = np.split(np.swapaxes(moments, 1, 2), n_groups, axis=2)
        return [cls(names, strata.keys, StratumMoments(*own.copy())) for own in by_group]

    def emptied(self) -> Self:
        empty = StratumMoments(*(field[:, :0] for field in self.moments))
        return type(self)(self.names, self.keys[:0], empty)

    def __add__(self, other: Self) -> Self:
        if not len(self.keys) or not len(other.keys):
            return self if len(self.keys) else other
        keys, both = on_common_strata([self, other])
        total = _as_columns(both[0]) + _as_columns(both[1])
        sums = [total.count, total.mean, total.sum_of_squares, total.sum_of_cubes]
        fields = np.array([*sums, total.minimum, total.maximum])
        return type(self)(self.names, keys, StratumMoments(*fields.reshape(-1, *both[0].n.shape)))


def _as_columns(moments: StratumMoments) -> Sums:
    """Return each metric in each stratum as one column of plain sums, which know how to merge."""
    n, mean, squares, cubes, minimum, maximum = (field.ravel() for field in moments)
    return Sums(pd.RangeIndex(len(n)), n, mean, squares, cubes, minimum, maximum)


def on_common_strata(parts: Sequence[StratumSums]) -> tuple[pd.Index, list[StratumMoments]]:
    """Return the labels of all the parts' strata, and each part's moments in all of those."""
    keys, places = unite([part.keys for part in parts])
    aligned = []
    for part, own in zip(parts, places, strict=True):
        if part.keys is keys:
            aligned.append(part.moments)
            continue
        if np.bincount(own, minlength=1).max() > 1:
            statement = "The strata are numbers in some batches, and in others text such as '07'."
            way_out = "Give their column one type in every batch."
            raise ValueError(Message.of("strata of two types", statement, way_out))
        moments = np.tile(_OF_NO_ROWS, (1, len(part.moments.n), len(keys)))
        moments[:, :, own] = part.moments
        aligned.append(StratumMoments(*moments))
    return keys, aligned


@dataclass(frozen=True, eq=False)
class StratumClusterSums:
    """The totals of each cluster within each stratum, for the C such pairs that have rows.

    Attributes
    ----------
    names : pandas.Index
        All the columns of the table.
    strata, clusters : Clusters
        The stratum and the cluster of each pair.
    sizes : ndarray of shape (3, K, C), or (3, 1, C) if no value is missing
        The number of rows, and the sums of their weights and of the squares of those.
    total : ndarray of shape (K, C)
        The sums of ``weight * value``.
    """

    names: pd.Index
    strata: Clusters
    clusters: Clusters
    sizes: Floats
    total: Floats

    @classmethod
    def of(
        cls,
        names: pd.Index,
        metrics: Table,
        groups: Ints,
        n_groups: int,
        strata: Clusters,
        clusters: Clusters,
        weights: Floats | None,
        omit: bool,
    ) -> list[Self]:
        """Return the totals of each group of rows, such as an arm."""
        cells, one_row_each = crossed([groups, strata.codes, clusters.codes])
        total, sizes = sums_by_cell(metrics, cells, len(one_row_each), weights, omit)
        # Without weights, all three sizes are the count.
        all_sizes = np.broadcast_to(sizes, (3, *sizes[0].shape))
        parts = []
        for group in range(n_groups):
            own = groups[one_row_each] == group
            rows = one_row_each[own]
            own_sizes = all_sizes[:, :, own]
            parts.append(
                cls(names, strata.take(rows), clusters.take(rows), own_sizes, total[:, own])
            )
        return parts

    def emptied(self) -> Self:
        none = np.arange(0)
        strata = self.strata.take(none)
        clusters = self.clusters.take(none)
        return type(self)(self.names, strata, clusters, self.sizes[..., none], self.total[:, none])

    def __add__(self, other: Self) -> Self:
        strata = stacked([self.strata, other.strata])
        clusters = stacked([self.clusters, other.clusters])
        pairs, one_each = crossed([strata.codes, clusters.codes])
        own_places, other_places = np.split(pairs, [len(self.strata.codes)])

        def added(own: Floats, others: Floats) -> Floats:
            size = len(one_each)
            return spread_over(own, own_places, size) + spread_over(others, other_places, size)

        sizes = np.array(list(map(added, self.sizes, other.sizes)))
        total = added(self.total, other.total)
        return type(self)(self.names, strata.take(one_each), clusters.take(one_each), sizes, total)

    def some_keys(self) -> pd.Index:
        """Return the ids of two different clusters, or of as many as there are."""
        return self.clusters.some_keys()


# The comparison of independent rows.


def compare_stratum_sums(
    treated: StratumSums,
    control: StratumSums,
    population: Sequence[StratumSums],
    *,
    relative: bool,
) -> Statistic:
    """Return the average over the strata of two samples' difference, or if ``relative`` the lift.

    The rows of ``population`` give each stratum its share.
    """
    _, (first, second, *others) = on_common_strata([treated, control, *population])
    size = np.sum([moments.n for moments in others], axis=0)
    means = AveragedMeans.of(first, second, size)
    statistic = means.lift() if relative else means.difference()
    return replace(statistic, left_out=count_left_out(size, means.share > 0))


def count_left_out(n_rows: Floats, is_compared: Mask) -> Floats:
    """Return the ``left_out`` of a statistic, from the rows in each stratum, of shape (K, S)."""
    left_out = np.where(is_compared, 0, n_rows)
    return np.array([np.count_nonzero(left_out, axis=1), left_out.sum(axis=1), n_rows.sum(axis=1)])


def _divide(numerator: Floats | Mask, denominator: Floats) -> Floats:
    """Divide, with 0 where the denominator is 0."""
    quotient = np.zeros(np.broadcast_shapes(numerator.shape, denominator.shape))
    return np.divide(numerator, denominator, out=quotient, where=denominator != 0)


def _satterthwaite(variances: Floats, dfs: Floats) -> Floats:
    """Return the degrees of freedom of a sum along the last axis, or NaN if that sum is 0."""
    shares = variances / variances.sum(axis=-1, keepdims=True)
    return np.asarray(1 / np.sum(shares**2 / dfs, axis=-1))


@dataclass(frozen=True, eq=False)
class AveragedMeans:
    """Two arms' means in each stratum, from which their averages are compared.

    Attributes
    ----------
    share : ndarray of shape (K, S)
        w_s, which is 0 where a stratum is left out.
    n_population : ndarray of shape (K,)
        N.
    count, mean, sum_of_squares, sum_of_cubes : ndarray of shape (2, K, S)
        The moments of each arm in each stratum, and 0 where that is left out.
    reach : ndarray of shape (2, 2, K, S)
        How far the least value lies below that mean, and then how far the greatest lies above it.
    """

    share: Floats
    n_population: Floats
    count: Floats
    mean: Floats
    sum_of_squares: Floats
    sum_of_cubes: Floats
    reach: Floats

    @classmethod
    def of(cls, treated: StratumMoments, control: StratumMoments, size: Floats) -> Self:
        """Average with shares in proportion to ``size``, the population's rows in each stratum."""
        is_compared = (treated.n > 0) & (control.n > 0)
        fields = (np.where(is_compared, pair, 0.0) for pair in zip(treated, control, strict=True))
        count, mean, sum_of_squares, sum_of_cubes, minimum, maximum = fields
        varies = ~is_constant_column(sum_of_squares, count, rounding_error_of_mean(mean, count, 0))
        size = size * is_compared
        n_population = size.sum(axis=1)
        return cls(
            _divide(size, n_population[:, None]),
            n_population,
            count,
            mean,
            sum_of_squares * varies,
            sum_of_cubes * varies,
            np.array([mean - minimum, maximum - mean]) * varies,
        )

    def difference(self) -> Statistic:
        """Return the treated arm's averaged mean minus the control's."""
        ones = np.ones(len(self.share))
        weights = np.array([ones, -ones])
        statistic = as_comparison(self._weighted_sum(weights), *self.averages)
        return replace(statistic, pooled_floor=self._pooled_floor(weights, statistic.estimate))

    def lift(self) -> Statistic:
        """Return the lift of the averaged means, which their common shares make dependent."""
        treated, control = self.averages
        linearized = self._weighted_sum(np.array(lift_weights(treated, control)))
        treated_deviation, control_deviation = self._deviations
        variance = self._within[1] + self._spread_weight * control_deviation**2
        covariance = self._spread_weight * treated_deviation * control_deviation
        return lift_of(linearized, treated, control, variance.sum(axis=1), covariance.sum(axis=1))

    # What does not depend on how the two averages are combined.

    @cached_property
    def averages(self) -> Floats:
        """Each arm's ``sum(w_s mean_s)``, or NaN if no stratum is compared. Shape (2, K)."""
        return np.where(self.n_population > 0, np.sum(self.share * self.mean, axis=2), np.nan)

    @cached_property
    def _deviations(self) -> Floats:
        return self.mean - self.averages[..., None]

    @cached_property
    def _is_small(self) -> Mask:
        return np.asarray((self.count == 1).any(axis=0))

    @cached_property
    def _row_weight(self) -> Floats:
        """The weight of one row in its arm's average. Shape (2, K, S)."""
        return _divide(self.share, self.count)

    @cached_property
    def _within(self) -> Floats:
        """``w_s**2 v / n``, and 0 in a small stratum. Shape (2, K, S)."""
        row_variance = _divide(self.sum_of_squares, self.count - 1)
        return np.asarray(self.share * self._row_weight * row_variance * ~self._is_small)

    @cached_property
    def _spread_weight(self) -> Floats:
        """The factor on ``(d_s - d)**2`` in the variance. Shape (K, S)."""
        if_small = self.share**2 / (1 - self.share)
        return np.where(self._is_small, if_small, self.share / self.n_population[:, None])

    @cached_property
    def _range(self) -> Floats:
        """The least and the greatest value of each arm in all the strata. Shape (2, 2, K)."""
        is_compared = self.share > 0
        minimum = np.min(self.mean - self.reach[0], axis=2, where=is_compared, initial=np.inf)
        maximum = np.max(self.mean + self.reach[1], axis=2, where=is_compared, initial=-np.inf)
        return np.array([minimum, maximum])

    # The error of a weighted sum of the two averages.

    def _spread(self, weights: Floats) -> Floats:
        """Return each stratum's ``d_s - d``, scaled so that the squares sum to a variance."""
        gap = np.sum(weights[..., None] * self._deviations, axis=0)
        magnitude = np.sum(np.abs(weights[..., None] * self.mean), axis=0)
        gap[is_jackknife_constant(gap**2, magnitude)] = 0
        return np.asarray(np.sqrt(self._spread_weight) * gap)

    def _weighted_sum(self, weights: Floats) -> Statistic:
        """Return the sum of ``weight * average``, for weights of shape (2, K).

        The padding wants one sample for each arm. So a small stratum's spread counts as a residual
        of both arms, which divide its variance as they would if their rows varied alike. The
        variance that the shares add is divided in proportion to the rest.
        """
        spread = self._spread(weights)
        of_shares = np.sum(spread**2, axis=1, where=~self._is_small)
        # These are residuals of each arm's average, before it is multiplied by its weight.
        residuals = _divide(spread * self._is_small, weights[..., None])
        minimum, maximum = self._range
        inverse_count = _divide((minimum < maximum)[..., None], self.count)
        part = _divide(inverse_count, inverse_count.sum(axis=0))
        of_small = np.sum(part * residuals**2, axis=2)

        variances = self._within.sum(axis=2) + of_small
        df, arm_dfs = self._degrees_of_freedom(weights, of_small)
        variances *= 1 + _divide(of_shares, np.sum(weights**2 * variances, axis=0))
        stderr = np.sqrt(np.sum(weights**2 * variances, axis=0))
        samples = self._as_samples(variances, arm_dfs, residuals, part)
        return Statistic(
            estimate=np.sum(weights * self.averages, axis=0),
            # A constant arm says nothing of its own mean.
            stderr=stderr * (variances > 0).all(axis=0),
            df=df,
            count=self.count.sum(axis=(0, 2)),
            minimum=minimum.min(axis=0),
            terms=tuple(map(Term, weights, samples)),
        )

    def _degrees_of_freedom(self, weights: Floats, of_small: Floats) -> tuple[Floats, Floats]:
        """Return those of the weighted sum, and those of each arm, with shape (2, K).

        Each is the lesser of two by Satterthwaite's formula. One takes the strata's variances as
        observed, and falls where a few noisy rows dominate. The other takes an arm's rows to vary
        alike, and falls where a few rows carry much weight, however tame they look.
        """
        stratum_dfs = np.maximum(self.count - 1, 1)
        if_alike = self.share * self._row_weight
        design_dfs = _satterthwaite(if_alike, stratum_dfs)

        # The small strata are one component, with a degree of freedom each, less their part in d.
        small_if_alike = if_alike.sum(axis=0) * self._is_small
        n_small = _satterthwaite(small_if_alike, np.ones(1))
        small_df = np.fmax(n_small - np.sum(self.share * self._is_small, axis=1), 1)

        # Satterthwaite's formula divides the square of a variance by these.
        of_large = np.sum(self._within**2 / stratum_dfs, axis=2)
        variances = self._within.sum(axis=2) + of_small
        arm_dfs = np.fmin(design_dfs, variances**2 / (of_large + of_small**2 / small_df))

        weighted = weights**2 * variances
        of_sum = np.sum(weights**4 * of_large, axis=0)
        of_sum += np.sum(weights**2 * of_small, axis=0) ** 2 / small_df
        observed_df = weighted.sum(axis=0) ** 2 / of_sum
        return np.fmin(observed_df, _satterthwaite(weighted.T, design_dfs.T)), arm_dfs

    def _as_samples(
        self, variances: Floats, dfs: Floats, small_residuals: Floats, part: Floats
    ) -> list[Sums]:
        """Return each arm as a sample of n rows, whose plain mean errs as the arm's average does.

        A row's residual is the one in its stratum, times ``n w_s / n_s``. A residual among few rows
        is too small, so it is also multiplied by ``sqrt(n_s / (n_s - 1) * (n - 1) / n)``.
        """
        n = self.count.sum(axis=2)
        correction = np.sqrt(_divide(self.count, self.count - 1) * (1 - 1 / n)[..., None])
        factor = self._row_weight * correction * ~self._is_small
        third_cumulant = factor * factor * factor * self.sum_of_cubes
        third_cumulant += part * small_residuals * small_residuals * small_residuals
        reach = np.maximum(factor * self.reach, [-small_residuals, small_residuals])
        below, above = n * reach.max(axis=3, initial=0)
        unseen_below, unseen_above = n * self._borrowed_reach()
        each_is_binary = is_binary_sample(self.count, self.mean, self.sum_of_squares)
        return [
            Sums(
                pd.RangeIndex(len(self.share)),
                count=n[arm],
                mean=self.averages[arm],
                sum_of_squares=variances[arm] * n[arm] * (n[arm] - 1),
                sum_of_cubes=third_cumulant[arm].sum(axis=1) * n[arm] ** 3,
                minimum=self.averages[arm] - below[arm],
                maximum=self.averages[arm] + above[arm],
                df=dfs[arm],
                unseen_below=unseen_below[arm],
                unseen_above=unseen_above[arm],
                is_binary=np.asarray(each_is_binary[arm].all(axis=1)),
            )
            for arm in range(2)
        ]

    def _borrowed_reach(self) -> Floats:
        """Return how far one row not yet seen could move each average down, and up: (2, 2, K).

        Where an arm has few of a stratum's rows, each weighs much, and the other arm shows what
        they may have missed. As in the padding, that is the other's extreme, scaled down if it has
        more rows, or its M3 / M2.
        """
        other_count = self.count[::-1]
        scaled = self.reach[:, ::-1] * np.sqrt(np.minimum(_divide(self.count, other_count), 1))
        typical = _divide(self.sum_of_cubes, self.sum_of_squares)[::-1]
        borrowed = np.maximum(scaled, [-typical, typical])
        return np.asarray(np.max(self._row_weight * borrowed, axis=3, initial=0))

    def _pooled_floor(self, weights: Floats, difference: Floats) -> Floats:
        """Return the standard error with the arms pooled in the strata where one can look tame.

        The rule is that of ``RandomizedDifference``, stratum by stratum, since the smaller arm need
        not be the same in all. The side of the long tail is judged from all the strata together.
        """
        treated, control = self.count
        long_tail = self.sum_of_cubes.sum(axis=(0, 2))
        can_look_tame = (-difference * long_tail)[:, None] * (control - treated) >= 0
        row_variance = _divide(self.sum_of_squares.sum(axis=0), treated + control - 2)
        pooled = row_variance * self.share * self._row_weight.sum(axis=0)
        spread = self._spread(weights) ** 2
        observed = self._within.sum(axis=0) + spread
        pooled += spread * ~self._is_small
        variance = np.where(can_look_tame & (treated + control > 2), pooled, observed)
        return np.asarray(np.sqrt(variance.sum(axis=1)))
