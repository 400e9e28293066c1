"""A subgroup's gap from the rest among like cases: observed minus expected.

The rows fall into cells, which are the strata. The rest is *standardized*: its rows are reweighted
so that each cell has the share w that it has of the subgroup's N rows. For a mean, the gap is then
``d = sum(w d_s)``, where d_s is the gap within a cell. With v the variance of the rows of one side
of a cell and n their number,

    var(d) = sum(w^2 (v_1 / n_1 + v_0 / n_0)) + sum(w (d_s - d)^2) / N.

The second sum allows for the error in the shares. To first order, the error of d is that of the
difference of two weighted means: of the subgroup's values less the rest's mean in their cell, and
of the rest's residuals in their cells. So any statistic that gives influence values can be
standardized, and clusters, weights and the padding apply to those two samples as to any others.

A *unit* is a cluster, or else a row. Where one side of a cell is a lone unit, as in matched pairs,
it has no residual, and takes its variance from the spread of the d_s.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.groups import rows_of_each_group
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.summary import Sums
from ebyframe._input.columns import number_combinations, unite
from ebyframe._standard_errors.influence import InfluenceSample, influence_statistic, plain_sums
from ebyframe._standard_errors.jackknife import satterthwaite
from ebyframe._standard_errors.statistic import (
    Statistic,
    gap_from_rest,
    mean_statistic,
    weighted_sum,
)
from ebyframe._standard_errors.strata import count_left_out
from ebyframe._typing import Floats, Indexer, Ints, Mask

# From rows with one column to its estimate, of shape (1,), and the samples that carry its error.
Linearizer = Callable[[KeptRows], tuple[Floats, list[InfluenceSample]]]
# A unit with more than this share of a cell's weight is all of it, but for rounding.
_WHOLE = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class RowsInStrata:
    """Some rows of one table, and the number of each one's stratum, of shape (n_rows,)."""

    rows: KeptRows
    strata: Ints

    @property
    def names(self) -> pd.Index:
        return self.rows.names

    def take(self, rows: Indexer) -> Self:
        return type(self)(self.rows.take(rows), self.strata[rows])

    def split(self, groups: Ints, n_groups: int) -> list[Self]:
        """Return the rows of each group, where ``groups`` numbers each row's group from 0."""
        return [self.take(rows) for rows in rows_of_each_group(groups, n_groups)]

    def emptied(self) -> Self:
        return self.take(slice(0))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.rows + other.rows, np.concatenate([self.strata, other.strata]))

    def of_column(self, column: int) -> Self:
        """Return one column of X, on the rows that have a value, a target and some weight."""
        rows = replace(self.rows, X=self.rows.X[:, column : column + 1])
        is_usable = rows.is_usable()
        whole = type(self)(rows, self.strata)
        return whole if is_usable.all() else whole.take(is_usable)


def standardized_gap(
    own: RowsInStrata, rest: RowsInStrata, linearize: Linearizer, *, by_class: bool = False
) -> Statistic:
    """Return one column's estimate in a subgroup, minus that of the standardized rest.

    Only the rows that count for the estimate are compared, such as the positive ones for a recall.
    With ``by_class``, a cell is one class of y within a stratum. The subgroup's rows in a cell that
    the rest lacks are left out, and counted.
    """
    own = _counted_rows(own, linearize)
    rest = _counted_rows(rest, linearize)
    if by_class:
        own, rest = _crossed_with_classes(own, rest)
    n_cells = max(own.strata.max(initial=0), rest.strata.max(initial=0)) + 1
    own_weight = np.bincount(own.strata, own.rows.weights, n_cells)
    rest_weight = np.bincount(rest.strata, rest.rows.weights, n_cells)
    own_count = np.bincount(own.strata, minlength=n_cells).astype(float)
    left_out = count_left_out(own_count[None], rest_weight[None] > 0)
    own = own.take(rest_weight[own.strata] > 0)
    rest = rest.take(own_weight[rest.strata] > 0)

    statistic = replace(Statistic.unknown(1), compared=np.full((2, 1), np.nan))
    if len(own.rows):
        statistic = _gap_of_matched_rows(own, rest, own_weight / rest_weight, linearize)
    return replace(statistic, count=np.array([len(own.rows)], dtype=float), left_out=left_out)


def _counted_rows(side: RowsInStrata, linearize: Linearizer) -> RowsInStrata:
    """Return the rows that have a value in one of the estimate's samples."""
    if not len(side.rows):
        return side
    is_counted = np.zeros(len(side.rows), dtype=bool)
    for sample in linearize(side.rows)[1]:
        is_counted[sample.rows] |= ~np.isnan(sample.values[:, 0])
    return side if is_counted.all() else side.take(is_counted)


def _crossed_with_classes(
    own: RowsInStrata, rest: RowsInStrata
) -> tuple[RowsInStrata, RowsInStrata]:
    """Return both sides, with a stratum for each pair of a former stratum and a class of y."""
    classes = np.concatenate([own.rows.y, rest.rows.y]).astype(np.intp)
    strata = np.concatenate([own.strata, rest.strata])
    cells = number_combinations([strata, classes])
    own_cells, rest_cells = np.split(cells, [len(own.rows)])
    return replace(own, strata=own_cells), replace(rest, strata=rest_cells)


def _gap_of_matched_rows(
    own: RowsInStrata, rest: RowsInStrata, odds: Floats, linearize: Linearizer
) -> Statistic:
    """Return the gap where every cell has both sides. ``odds`` is the ratio of their weights."""
    is_plain = own.rows.clusters is None and own.rows.weights is None
    given_weights = 1.0 if rest.rows.weights is None else rest.rows.weights
    rest = replace(rest, rows=replace(rest.rows, weights=given_weights * odds[rest.strata]))
    own_estimate, own_samples = linearize(own.rows)
    rest_estimate, rest_samples = linearize(rest.rows)
    if np.isnan(own_estimate - rest_estimate).any():
        return replace(Statistic.unknown(1), compared=np.array([own_estimate, rest_estimate]))

    own_units, rest_units = _common_units(own.rows, rest.rows)
    own_residuals = []
    rest_residuals = []
    rest_cells = []
    for own_sample, rest_sample in zip(own_samples, rest_samples, strict=True):
        of_own = _Cells.of(own_sample, own, own_units, len(odds))
        of_rest = _Cells.of(rest_sample, rest, rest_units, len(odds))
        own_residual, rest_residual = _residual_samples(of_own, of_rest, is_plain=is_plain)
        own_residuals.append(own_residual)
        rest_residuals.append(rest_residual)
        rest_cells.append(of_rest)

    own_statistic = influence_statistic(own.rows, own_estimate, own_residuals)
    if is_plain:
        means = list(map(mean_statistic, map(_sums_of_reweighted_rows, rest_residuals, rest_cells)))
        total = weighted_sum([sample.weight for sample in rest_residuals], means)
        gap = gap_from_rest(own_statistic, replace(total, estimate=rest_estimate))
        # The rest of matched pairs has no residuals, and that is no lack of evidence.
        variances = [term.variance() for term in gap.terms]
        df = satterthwaite(variances, [term.sums.degrees_of_freedom() for term in gap.terms])
        gap = replace(gap, stderr=np.sqrt(sum(variances)), df=df)
    else:
        rest_statistic = influence_statistic(rest.rows, rest_estimate, rest_residuals)
        gap = gap_from_rest(own_statistic, rest_statistic)
    # Constant values say nothing of their own mean, however the other side's means vary.
    all_vary = all(np.ptp(sample.values) > 0 for sample in [*own_samples, *rest_samples])
    # Where the cells fix the values, the residuals are rounding, which is no standard error.
    pairs = zip([*own_residuals, *rest_residuals], [*own_samples, *rest_samples], strict=True)
    has_residuals = any(np.ptp(left.values) > _rounding_error(given) for left, given in pairs)
    return replace(gap, stderr=gap.stderr * (all_vary and has_residuals))


def _rounding_error(sample: InfluenceSample) -> float:
    """Bound the error of a residual: that of summing a cell's deviations, and of a few steps."""
    values = sample.values
    return float(np.finfo(float).eps * (len(values) * np.ptp(values) + 16 * np.abs(values).max()))


def _common_units(own: KeptRows, rest: KeptRows) -> tuple[Ints | None, Ints | None]:
    """Return each row's cluster on both sides, in one numbering, or None without clusters."""
    if own.clusters is None or rest.clusters is None:
        return None, None
    _, (own_places, rest_places) = unite([own.clusters.keys, rest.clusters.keys])
    return own_places[own.clusters.codes], rest_places[rest.clusters.codes]


class _Cells(NamedTuple):
    """One side's sample of n rows, taken apart by its C cells."""

    sample: InfluenceSample
    # For each row, of shape (n,): its cell, its cluster if it has one, its share of the sample's
    # weight, the share of its whole unit, and that unit's share of the cell, or leverage.
    cell: Ints
    cluster: Ints | None
    share: Floats
    unit_share: Floats
    leverage: Floats
    # For each cell, of shape (C,): its share of the weight, and its mean less the sample's.
    cell_share: Floats
    cell_effect: Floats
    mean: float

    @classmethod
    def of(
        cls, sample: InfluenceSample, side: RowsInStrata, clusters: Ints | None, n_cells: int
    ) -> Self:
        cell = side.strata[sample.rows]
        share = side.rows.share[sample.rows]
        share = share / share.sum()
        cluster = None if clusters is None else clusters[sample.rows]
        unit_share = share
        share_in_cell = share
        if cluster is not None:
            unit_share = np.bincount(cluster, share)[cluster]
            pair = number_combinations([cluster, cell])
            share_in_cell = np.bincount(pair, share)[pair]

        values = sample.values[:, 0]
        mean = float(np.clip(share @ values, values.min(), values.max()))
        cell_share = np.bincount(cell, share, n_cells).astype(float)
        effect = np.nan_to_num(np.bincount(cell, share * (values - mean), n_cells) / cell_share)
        leverage = share_in_cell / cell_share[cell]
        return cls(sample, cell, cluster, share, unit_share, leverage, cell_share, effect, mean)

    @property
    def is_lone(self) -> Mask:
        """The rows whose unit is all that this side has in their cell."""
        return self.leverage > _WHOLE

    def residuals(self, correction: Floats) -> Floats:
        """Return the deviations from the cells' means, times ``sqrt(correction / (1 - leverage))``.

        A cell's mean is drawn toward each of its units, which the leverage undoes. The standard
        error of the whole sample makes such a correction too, and ``correction`` takes it back.
        """
        deviations = self.sample.values[:, 0] - self.mean - self.cell_effect[self.cell]
        if self.cluster is None:
            deviations[self.is_lone] = 0
        factor = np.where(self.is_lone, 1.0, np.sqrt(correction / (1 - self.leverage)))
        return np.asarray(deviations * factor)

    def with_values(self, deviations: Floats, expected: Floats) -> InfluenceSample:
        """Return the sample of these deviations, from whose rows ``expected`` was taken away."""
        limits = self.sample.limits
        if limits is not None:
            floor, ceiling, reach = limits
            limits = (floor - expected.max(), ceiling - expected.min(), reach)
        return self.sample._replace(values=(self.mean + deviations)[:, None], limits=limits)


def _residual_samples(
    own: _Cells, rest: _Cells, *, is_plain: bool
) -> tuple[InfluenceSample, InfluenceSample]:
    """Return the two samples whose means carry the error of the standardized gap."""
    # A function of a mean, such as F1, has another derivative on each side.
    slope = np.ravel(rest.sample.weight / own.sample.weight)[0]
    expected = slope * rest.cell_effect
    # This is d_s - d, in the units of the subgroup's values.
    cell_gap = own.cell_effect - expected

    own_correction = 1 - own.unit_share
    between = cell_gap[own.cell] * np.where(own.is_lone, 1.0, np.sqrt(own_correction))
    own_sample = own.with_values(own.residuals(own_correction) + between, expected)

    rest_deviations = rest.residuals(np.ones(1) if is_plain else 1 - rest.unit_share)
    # A lone unit of the rest answers for its cell's distance from the gap of the other cells.
    from_other_cells = cell_gap / (1 - rest.cell_share)
    needs_spread = rest.is_lone & ~_is_answered_for(rest, own)
    rest_deviations[needs_spread] -= from_other_cells[rest.cell[needs_spread]] / slope
    rest_sample = rest.with_values(rest_deviations, rest.cell_effect)
    # In a pair, either side could have had the extreme value.
    return own_sample._replace(is_paired=bool(rest.is_lone.any())), rest_sample


def _is_answered_for(rest: _Cells, own: _Cells) -> Mask:
    """Return the rows of the rest whose error is all in the value of a lone unit of the subgroup.

    That value holds the cell's whole gap. It does not show that a cluster of the rest errs alike
    in several cells, unless that is the same cluster.
    """
    is_lone_cell = np.zeros(len(own.cell_share), dtype=bool)
    is_lone_cell[own.cell] = own.is_lone
    faces_a_lone_unit = is_lone_cell[rest.cell]
    if own.cluster is None or rest.cluster is None:
        return faces_a_lone_unit
    own_cluster = np.zeros(len(own.cell_share), dtype=np.intp)
    own_cluster[own.cell] = own.cluster
    is_in_one_cell = rest.leverage * rest.cell_share[rest.cell] > _WHOLE * rest.unit_share
    return np.asarray(
        faces_a_lone_unit & (is_in_one_cell | (own_cluster[rest.cell] == rest.cluster))
    )


def _sums_of_reweighted_rows(sample: InfluenceSample, cells: _Cells) -> Sums:
    """Return the rest's sample as the ``1 / sum(p^2)`` rows of equal weight that it is worth.

    With shares p and residuals e, their mean has the variance ``sum(p^2 e^2)``. The extremes stay
    those of single rows, since the subgroup borrows them for a row of its own. The degrees of
    freedom are Satterthwaite's, were the rows equally variable in all the cells.
    """
    sums = plain_sums(sample)
    residuals = sample.values[:, 0] - cells.mean
    count = 1 / (cells.share @ cells.share)
    variance = np.sum((cells.share * residuals) ** 2)

    n_rows = np.bincount(cells.cell, minlength=len(cells.cell_share))
    is_present = n_rows > 0
    cell_variance = cells.cell_share[is_present] ** 2 / n_rows[is_present]
    cell_df = np.maximum(n_rows[is_present] - 1, 1)
    df = cell_variance.sum() ** 2 / np.sum(cell_variance**2 / cell_df)
    return sums.replaced(
        count=np.array([count]),
        mean=np.array([cells.mean]),
        sum_of_squares=np.array([variance * count * (count - 1)]),
        sum_of_cubes=np.array([count * cells.share @ residuals**3]),
        df=np.array([df]),
        # The bias is of order 1 / n.
        bias=None if sums.bias is None else sums.bias * sums.count / count,
    )
