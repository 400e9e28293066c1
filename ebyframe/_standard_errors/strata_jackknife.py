"""Comparisons within strata under any design, and their error with clusters, weights or covariates.

The estimate is that of ``strata``, with weighted means and shares. Its error comes from how far
each cluster shifts the two arms' averages, and without clusters each row is one. A cluster may lie
in one stratum or span several, and may hold both arms. With p for its share of an arm's weight in
stratum s, among n clusters there, and r for its mean residual, its shift of that arm's average m is

    sum over s of   w_s sqrt((n - 1) / n) p r / (1 - p)   +   (m_s - m) W_gs / W,

where W_gs / W is the share of the population that it has in s. The first part is the jackknife's
within the stratum, and the second is what it does to the strata's shares. For plain rows the
squares of the shifts add up to the variance in ``strata``.

A stratum is small if an arm has one cluster in it. That cluster then stands for the whole stratum,
with the shift ``w_s (m_s - m) / sqrt(1 - w_s)``.

Covariates have one slope b, fitted within the strata and arms. Each outcome loses ``b' (x - x_s)``,
where x_s is the stratum's mean, so the shares and hence the estimand stay as they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from ebyframe._aggregates.groups import sorted_moments, sorting_order
from ebyframe._aggregates.joint import with_missing_indicators
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.levels import refuse_numbers_too
from ebyframe._input.columns import Clusters, crossed, stacked
from ebyframe._input.messages import Message
from ebyframe._numerics.rounding import is_jackknife_constant
from ebyframe._standard_errors.covariates import is_confounded
from ebyframe._standard_errors.jackknife import Jackknife
from ebyframe._standard_errors.least_squares import LeaveOneOutFit
from ebyframe._standard_errors.statistic import Statistic, difference, lift
from ebyframe._standard_errors.strata import (
    AveragedMeans,
    StratumClusterSums,
    StratumMoments,
    StratumSums,
    compare_stratum_sums,
    count_left_out,
)
from ebyframe._typing import Floats, Ints, Label, Mask

# The arms are numbered thus. Any further ones count only in the strata's shares.
_TREATED, _CONTROL, _OTHER = range(3)
_N_ARMS = 3

# What ``Design`` keeps of one arm where there are strata.
Sample: TypeAlias = StratumSums | StratumClusterSums | KeptRows


def compare_within_strata(
    treated: Sample,
    control: Sample,
    *,
    population: Sequence[Sample],
    relative: bool = False,
    groups: Sequence[Ints] | None = None,
) -> Statistic:
    """Return the average over the strata of two samples' difference, or if ``relative`` the lift.

    ``population`` holds all the arms, these two very objects among them, and gives each stratum its
    share. Each of ``groups`` holds the place of a metric and then those of its covariates; by
    default there are no covariates.
    """
    if isinstance(treated, StratumSums):
        assert isinstance(control, StratumSums)
        sums = [part for part in population if isinstance(part, StratumSums)]
        return compare_stratum_sums(treated, control, sums, relative=relative)
    if groups is None:
        n_metrics = treated.X.shape[1] if isinstance(treated, KeptRows) else len(treated.total)
        groups = list(np.arange(n_metrics)[:, None])
    others = [part for part in population if part is not treated and part is not control]
    parts = [treated, control, *others]
    statistics = []
    for group in groups:
        records, left_out = _Records.of(parts, group).in_compared_strata()
        statistics.append(replace(_compare(records, relative), left_out=left_out))
    return Statistic.join(statistics)


def refuse_if_all_left_out(statistic: Statistic, strata: Sequence[Label]) -> None:
    """Refuse strata of which not one holds both sides of a comparison."""
    if statistic.left_out is None:
        return
    _, rows_left_out, all_rows = statistic.left_out
    if all_rows.any() and (rows_left_out == all_rows).all():
        message = Message.of(
            "no stratum compares",
            "No stratum of column {columns}{given_as} holds both sides of a comparison.",
            "Cut a numeric column into bands with pandas.cut. A column of units that were each "
            "assigned whole goes in clusters=.",
            columns=strata,
            role="strata",
        )
        raise ValueError(message)


def _compare(records: "_Records", relative: bool) -> Statistic:
    """Return the jackknife's statistic, with what only the view of each stratum can add to it."""
    units = records.by_cluster()
    slope = _Slope.of(records, units.is_small) if records.covariates.size else _Slope.none(records)
    if slope is None or not len(records.arm):
        return _no_evidence(records)
    means = units.mean_of(records.outcome - slope.explained)
    shifts = units.within_shifts(means)
    by_stratum = units.as_independent(means, shifts)
    jackknives = units.jackknives(by_stratum.averages, means, shifts, slope)
    statistic = lift(*jackknives) if relative else difference(*jackknives)
    simple = by_stratum.lift() if relative else by_stratum.difference()

    # The jackknife knows what the strata and the arms share, so its error sets the scale.
    stderr = statistic.stderr * (simple.stderr > 0) * records.both_arms_vary()
    scale = np.where(stderr > 0, stderr / simple.stderr, 1.0)
    df = np.fmin(statistic.df, simple.df)
    statistic = replace(
        statistic,
        stderr=stderr,
        df=df * slope.df_share,
        alternative_terms=tuple(term.times(scale) for term in simple.terms),
        pooled_floor=None if simple.pooled_floor is None else simple.pooled_floor * scale,
    )
    if records.has_clusters:
        return statistic
    # Row numbers would wrongly match those of another segment's rows.
    return replace(statistic, jackknives=(), n_clusters=None)


def _no_evidence(records: "_Records") -> Statistic:
    """Return an unknown estimate, whose terms have the fields of those that it is joined with."""
    empty = StratumMoments(*np.zeros((6, 1, 0)))
    unknown = AveragedMeans.of(empty, empty, empty.n).difference()
    count = records.n_rows[records.arm < _OTHER].sum(keepdims=True)
    # A second term would be filled in for the others, whose arms may make a single sample.
    return replace(unknown, count=count, terms=unknown.terms[:1], alternative_terms=unknown.terms)


def _sum_by(groups: Ints, values: Floats | Mask, n_groups: int) -> Floats:
    return np.asarray(np.bincount(groups, values, n_groups), dtype=float)


def _mean_by(groups: Ints, values: Floats, weights: Floats, n_groups: int) -> Floats:
    """Return the weighted mean in each group, or 0 in an empty one."""
    # Starting from a value of its own keeps a constant group's mean exact.
    start = np.zeros(n_groups)
    start[groups] = values
    total = _sum_by(groups, weights * (values - start[groups]), n_groups)
    weight = _sum_by(groups, weights, n_groups)
    return start + total / np.where(weight > 0, weight, 1)


@dataclass(frozen=True, eq=False)
class _Records:
    """One metric in the n records of all the arms. A record is a row, or a cluster in a stratum.

    The arrays have shape (n,), but for ``covariates``: (n, q), of which the last ``n_levels``
    columns are indicators.
    """

    arm: Ints
    strata: Clusters
    clusters: Clusters
    n_rows: Floats
    weight: Floats
    squared_weight: Floats
    outcome: Floats
    covariates: Floats
    n_levels: int
    has_clusters: bool

    @classmethod
    def of(cls, parts: Sequence[Sample], group: Ints) -> Self:
        """Stack the treated arm, the control, and any others."""
        totals = [part for part in parts if isinstance(part, StratumClusterSums)]
        if totals:
            return cls._of_totals(totals, group[0])
        kept = [part.with_columns(group) for part in parts if isinstance(part, KeptRows)]
        kept = [part.usable(slice(1)) for part in kept]
        rows = reduce(add, kept)
        assert rows.strata is not None
        refuse_numbers_too(rows.levels, rows.X[:, : len(group)])
        values = with_missing_indicators(rows.X, 1, len(rows.levels))
        part_of = np.repeat(np.arange(len(parts)), [len(part) for part in kept])
        weight = np.ones(len(rows)) if rows.weights is None else rows.weights
        return cls(
            arm=np.minimum(part_of, _OTHER),
            strata=rows.strata,
            clusters=rows.units,
            n_rows=np.ones(len(rows)),
            weight=weight,
            squared_weight=weight**2,
            outcome=values[:, 0],
            covariates=values[:, 1:],
            n_levels=len(rows.levels),
            has_clusters=rows.clusters is not None,
        )

    @classmethod
    def _of_totals(cls, parts: list[StratumClusterSums], metric: int) -> Self:
        sizes = [part.sizes[:, min(metric, part.sizes.shape[1] - 1)] for part in parts]
        n_rows, weight, squared_weight = np.hstack(sizes)
        part_of = np.repeat(np.arange(len(parts)), [own.shape[1] for own in sizes])
        records = cls(
            arm=np.minimum(part_of, _OTHER),
            strata=stacked([part.strata for part in parts]),
            clusters=stacked([part.clusters for part in parts]),
            n_rows=n_rows,
            weight=weight,
            squared_weight=squared_weight,
            outcome=np.concatenate([part.total[metric] for part in parts]) / weight,
            covariates=np.empty((len(weight), 0)),
            n_levels=0,
            has_clusters=True,
        )
        return records.take(weight > 0)

    def take(self, keep: Mask | Ints) -> Self:
        return replace(
            self,
            arm=self.arm[keep],
            strata=self.strata.take(keep),
            clusters=self.clusters.take(keep),
            n_rows=self.n_rows[keep],
            weight=self.weight[keep],
            squared_weight=self.squared_weight[keep],
            outcome=self.outcome[keep],
            covariates=self.covariates[keep],
        )

    @property
    def n_strata(self) -> int:
        return len(self.strata.keys)

    @cached_property
    def cell(self) -> Ints:
        """The number of each record's arm and stratum."""
        return self.arm * self.n_strata + self.strata.codes

    def in_compared_strata(self) -> tuple[Self, Floats]:
        """Return the records of the strata that have both arms, and the counts of the others."""
        counts = np.bincount(self.cell, minlength=_N_ARMS * self.n_strata)
        is_compared = counts.reshape(_N_ARMS, -1)[:_OTHER].min(axis=0) > 0
        n_rows = _sum_by(self.strata.codes, self.n_rows, self.n_strata)
        left_out = count_left_out(n_rows[None], is_compared[None])
        keep = is_compared[self.strata.codes]
        return self if keep.all() else self.take(keep), left_out

    def both_arms_vary(self) -> bool:
        """Whether they do before adjustment, which would lend a constant arm the slope's noise."""
        return all(np.ptp(self.outcome[self.arm == arm]) > 0 for arm in (_TREATED, _CONTROL))

    def by_cluster(self) -> "_Units":
        if not self.has_clusters or not self.covariates.size:
            # Each record is a unit already.
            return _Units(self, self, None)
        unit_of, one_each = crossed([self.cell, self.clusters.codes])
        units = replace(
            self.take(one_each),
            n_rows=_sum_by(unit_of, self.n_rows, len(one_each)),
            weight=_sum_by(unit_of, self.weight, len(one_each)),
            squared_weight=_sum_by(unit_of, self.squared_weight, len(one_each)),
        )
        return _Units(self, units, unit_of)


class _Slope(NamedTuple):
    """What fitting the covariates does to the outcomes and to their error."""

    # b' (x - x_s) for each record.
    explained: Floats
    # How far each cluster shifts each arm's average through b. Shape (2, G).
    shifts: Floats | float
    # The share of the degrees of freedom that is left. The variance is divided by it.
    df_share: float

    @classmethod
    def none(cls, records: _Records) -> Self:
        return cls(np.zeros(len(records.arm)), 0.0, 1.0)

    @classmethod
    def of(cls, records: _Records, is_small: Mask) -> Self | None:
        """Fit the slope, or return None if the rows cannot tell it from the effect.

        A small stratum may have no residuals within an arm. So it is centred as a whole, and the
        small strata share one coefficient for the arm.
        """
        stratum = records.strata.codes
        is_fitted = records.arm < _OTHER
        weight = records.weight * is_fitted
        weight /= weight.sum()
        blocks = np.where(is_small[stratum] & is_fitted, stratum, records.cell)

        def centred(column: Floats, groups: Ints, weights: Floats) -> Floats:
            return column - _mean_by(groups, column, weights, _N_ARMS * records.n_strata)[groups]

        is_treated = (records.arm == _TREATED).astype(float)
        columns = [records.outcome, is_treated, *records.covariates.T]
        within = np.array([centred(column, blocks, weight) for column in columns]).T
        fit = LeaveOneOutFit.of(within[:, 1:], within[:, :1], weight, records.clusters)

        # Each arm's average of x - x_s is what the slope multiplies. The arm's coefficient has 0.
        offsets = np.array([centred(x, stratum, records.weight) for x in columns[2:]]).T
        row_weight = _weight_in_average(records)
        imbalance = np.zeros((2, within.shape[1] - 1))
        for arm in (_TREATED, _CONTROL):
            imbalance[arm, 1:] = (row_weight * (records.arm == arm)) @ offsets
        of_effect = imbalance[:1] - imbalance[1:]
        of_levels = slice(within.shape[1] - 1 - records.n_levels, None)
        indicators = within[is_fitted, 1:][:, of_levels]
        if is_confounded(indicators, of_effect[0, of_levels]):
            return None

        df_share = _share_of_df_left(records, fit.basis, weight, blocks, bool(is_small.any()))
        if df_share <= 0 or fit.rests_on_one_cluster(of_effect).any():
            return None
        slopes = fit.estimate(np.eye(imbalance.shape[1])[1:])[:, 0]
        return cls(offsets @ slopes, -fit.leave_one_out(imbalance)[:, 0], df_share)


def _share_of_df_left(
    records: _Records, basis: Floats, weight: Floats, blocks: Ints, has_arm_coefficient: bool
) -> float:
    """Return the share of the degrees of freedom between the clusters that the slopes leave.

    As in ``covariates``, they cost the trace of the hat matrix over the clusters' means, which are
    here taken within each arm and stratum.
    """
    is_fitted = weight > 0
    unit_of, one_each = crossed([records.cell, records.clusters.codes])
    totals = [np.bincount(unit_of, column * np.sqrt(weight)) ** 2 for column in basis.T]
    unit_weight = np.bincount(unit_of, weight)
    cost = np.nansum(np.sum(totals, axis=0) / unit_weight) - has_arm_coefficient
    n_blocks = np.count_nonzero(np.bincount(blocks[is_fitted]))
    available = np.count_nonzero(is_fitted[one_each]) - n_blocks - has_arm_coefficient
    # The margin keeps a fit with no residuals from rounding to one with a few.
    return float(min(1 - cost / available, 1)) if available - cost > 1e-6 else 0.0


def _stratum_shares(records: _Records) -> Floats:
    size = _sum_by(records.strata.codes, records.weight, records.n_strata)
    return np.asarray(size / size.sum())


def _weight_in_average(records: _Records) -> Floats:
    """Return each record's weight in its arm's average."""
    share_of_cell = records.weight / np.bincount(records.cell, records.weight)[records.cell]
    return np.asarray(_stratum_shares(records)[records.strata.codes] * share_of_cell)


@dataclass(frozen=True, eq=False)
class _Units:
    """The records gathered into U units, each the rows of one cluster in one arm and stratum.

    ``unit_of`` numbers each record's unit, and is None where the records are the units.
    """

    records: _Records
    units: _Records
    unit_of: Ints | None

    def mean_of(self, values: Floats) -> Floats:
        """Return each unit's weighted mean of the records' values."""
        if self.unit_of is None:
            return values
        return _mean_by(self.unit_of, values, self.records.weight, len(self.units.arm))

    @cached_property
    def _counts(self) -> Ints:
        """The number of units of each arm in each stratum. Shape (3, S)."""
        counts = np.bincount(self.units.cell, minlength=_N_ARMS * self.units.n_strata)
        return counts.reshape(_N_ARMS, -1)

    @cached_property
    def is_small(self) -> Mask:
        return np.asarray((self._counts[:_OTHER] == 1).any(axis=0))

    def _cell_means(self, means: Floats) -> Floats:
        return _mean_by(self.units.cell, means, self.units.weight, self._counts.size)

    def within_shifts(self, means: Floats) -> Floats:
        """Return each unit's leave-one-out shift of its arm's mean in its stratum. Shape (U,)."""
        cell = self.units.cell
        n = self._counts.ravel()[cell]
        residuals = means - self._cell_means(means)[cell]
        residuals[is_jackknife_constant(residuals**2, means)] = 0
        others = np.bincount(cell, self.units.weight)[cell] - self.units.weight
        return np.where(n > 1, np.sqrt(1 - 1 / n) * residuals * self.units.weight / others, 0.0)

    def as_independent(self, means: Floats, shifts: Floats) -> AveragedMeans:
        """Return the averages as if the units were independent rows, with these shifts."""
        cell = self.units.cell
        counts = self._counts.ravel()
        residuals = shifts * np.sqrt(counts * (counts - 1.0))[cell]
        moments = sorted_moments(residuals[:, None], sorting_order(cell), counts, omit=False)
        count, mean, squares, cubes, minimum, maximum = moments.reshape(6, _N_ARMS, 1, -1)
        cell_mean = self._cell_means(means).reshape(mean.shape)
        offset = cell_mean - mean
        by_arm = np.array([count, cell_mean, squares, cubes, minimum + offset, maximum + offset])
        size = _stratum_shares(self.units) * len(cell)
        treated = StratumMoments(*by_arm[:, _TREATED])
        control = StratumMoments(*by_arm[:, _CONTROL])
        return AveragedMeans.of(treated, control, size[None])

    def jackknives(
        self, averages: Floats, means: Floats, within_shifts: Floats, slope: _Slope
    ) -> list[Jackknife]:
        """Return the two arms' averages, of shape (2, 1), with each cluster's shift of them."""
        units = self.units
        stratum = units.strata.codes
        cluster = units.clusters.codes
        n_clusters = len(units.clusters.keys)
        stratum_share = _stratum_shares(units)[stratum]
        row_weight = _weight_in_average(units)
        is_small = self.is_small[stratum]
        spans_strata, stands_for_stratum = self._roles_in_small_strata()

        # A small stratum's spread holds its residuals, but not what they share with other strata.
        within = stratum_share * within_shifts * (~is_small | spans_strata)
        of_population = units.weight / units.weight.sum() * ~is_small
        if_small = stands_for_stratum * stratum_share / np.sqrt(1 - stratum_share)
        on_deviation = np.where(is_small, if_small, of_population)
        deviations = self._cell_means(means).reshape(_N_ARMS, -1)[:_OTHER] - averages
        # The strata's means of the covariates are estimated too, which moves both arms alike.
        of_covariates = of_population * self.mean_of(slope.explained)

        jackknives = []
        for arm, of_slope in enumerate(np.broadcast_to(slope.shifts, (2, n_clusters))):
            in_arm = units.arm == arm
            of_units = within * in_arm + on_deviation * deviations[arm, stratum] + of_covariates
            shifts = (_sum_by(cluster, of_units, n_clusters) + of_slope) / np.sqrt(slope.df_share)
            outcomes = self.records.outcome[self.records.arm == arm]
            # An arm of nothing but zeros stays so, wherever the slope would put its mean.
            estimate = averages[arm] * outcomes.any()
            shifts *= ~is_jackknife_constant(shifts @ shifts, estimate)
            share = _sum_by(cluster, row_weight * in_arm, n_clusters)
            squares = (row_weight / units.weight) ** 2 * units.squared_weight * in_arm
            unit_variance = _sum_by(cluster, squares, n_clusters) / np.where(share, share**2, 1)
            jackknife = Jackknife(
                estimate=estimate,
                count=units.n_rows[in_arm].sum(keepdims=True),
                keys=units.clusters.keys,
                share=share[None],
                unit_variance=unit_variance[None],
                leave_one_out=shifts[None].__getitem__,
                minimum=outcomes.min(keepdims=True),
                is_local=False,
            )
            jackknives.append(jackknife)
        return jackknives

    def _roles_in_small_strata(self) -> tuple[Mask, Floats]:
        """Return whether each unit's cluster spans strata, and its factor on its stratum's spread.

        A unit that is alone in its arm has the factor 1. If both arms have one, the two count the
        spread once between them: each has 1 / 2 in one cluster, and sqrt(1 / 2) in two. But one
        whose cluster spans strata keeps all of it, since that cluster's parts may add up.
        """
        units = self.units
        stratum = units.strata.codes
        cluster = units.clusters.codes
        is_alone = (self._counts.ravel()[units.cell] == 1) & (units.arm < _OTHER)
        one_stratum = np.zeros(len(units.clusters.keys), dtype=int)
        one_stratum[cluster] = stratum
        is_elsewhere = stratum != one_stratum[cluster]
        spans_strata = _sum_by(cluster, is_elsewhere, len(one_stratum))[cluster] > 0

        lone_clusters = np.full((2, units.n_strata), -1)
        lone_clusters[units.arm[is_alone], stratum[is_alone]] = cluster[is_alone]
        is_pair = lone_clusters.min(axis=0)[stratum] >= 0
        is_one_cluster = (lone_clusters[_TREATED] == lone_clusters[_CONTROL])[stratum]
        factor = np.select([is_one_cluster, is_pair & ~spans_strata], [0.5, np.sqrt(0.5)], 1.0)
        return spans_strata, factor * is_alone
