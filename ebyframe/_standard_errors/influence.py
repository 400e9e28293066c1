"""From each row's influence on an estimate to its standard error, under any design.

To first order, the error of a smooth statistic is that of the mean of its influence values
(Deville, Survey Methodology 1999). So a statistic needs to know nothing of the design: it hands
over its values, and their mean is treated here as any other mean is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import column_sums
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.summary import Sums, Term
from ebyframe._input.columns import Clusters
from ebyframe._input.table import Table
from ebyframe._standard_errors.jackknife import ClusterSums, Jackknife, jackknife_of_means
from ebyframe._standard_errors.statistic import Statistic, mean_statistic, weighted_sum
from ebyframe._typing import Floats, Mask


class InfluenceSample(NamedTuple):
    """An influence sample is a set of rows whose mean carries part of the error of K estimates.

    Most statistics have one, of all the rows. An AUC has one for each class. A field that is not
    about the rows is one number, or has shape (K,).
    """

    # Which of the kept rows belong to it.
    rows: slice | Mask
    # Their values, of shape (n_rows, K), with NaN where a row does not count for an estimate.
    values: Floats
    # The derivative of the estimate with respect to the mean of the values.
    weight: Floats | float = 1.0
    # What is known of a value not yet seen: its floor, its ceiling, and the least distance from
    # the mean at which to expect it. An infinite distance puts it at the floor or the ceiling.
    limits: tuple[Floats | float, Floats | float, Floats | float] | None = None
    # Whether the values are differences of two columns, either of which could have a large value.
    is_paired: bool = False
    # By how much the estimate tends to come out too high.
    bias: Floats | None = None


def present_mean(values: Floats, share: Floats) -> Floats:
    """Return each column's weighted mean over the values that are not NaN, or NaN if none are.

    ``values`` has shape (n, K), and ``share`` has shape (n,).
    """
    present = ~np.isnan(values)
    if present.all():
        mean = share @ values / share.sum()
    else:
        mean = share @ np.where(present, values, 0) / (share @ present)
    # Shares sum to 1 only to within rounding, and a perfect score must be exactly that.
    minimum = np.fmin.reduce(values, initial=np.nan)
    maximum = np.fmax.reduce(values, initial=np.nan)
    return np.asarray(np.clip(mean, minimum, maximum))


def influence_statistic(
    rows: KeptRows, estimate: Floats, samples: list[InfluenceSample]
) -> Statistic:
    """Return the estimates, with the standard error of sum(weight * mean) over the samples.

    Plain rows give the variance sum(weight^2 s^2 / n). With clusters it is the jackknife's, and
    with weights alone each row is a cluster of its own.
    """
    sample_weights = [np.broadcast_to(sample.weight, len(estimate)) for sample in samples]
    if rows.clusters is None and rows.weights is None:
        means = [mean_statistic(plain_sums(sample)) for sample in samples]
        statistic = weighted_sum(sample_weights, means)
    else:
        statistic = _sum_over_clusters(rows, samples, sample_weights)
    count = np.full(len(estimate), float(len(rows)))
    return without_stand_in_clusters(replace(statistic, estimate=estimate, count=count), rows)


def without_stand_in_clusters(statistic: Statistic, rows: KeptRows) -> Statistic:
    """Forget a statistic's clusters if they were only single rows.

    Their keys are row numbers, which would wrongly match those of another segment's rows.
    """
    if rows.clusters is not None:
        return statistic
    return replace(statistic, jackknives=(), n_clusters=None)


def plain_sums(sample: InfluenceSample) -> Sums:
    """Return the sums of a sample as if its rows were independent and had equal weights."""
    n_rows, n_estimates = sample.values.shape
    if n_rows:
        has_missing = bool(np.isnan(sample.values).any())
        sums = column_sums(Table(sample.values), omit=has_missing, depth="extremes")
    else:
        sums = Sums.empty(pd.RangeIndex(n_estimates))
    if sample.is_paired:
        sums = sums.with_symmetric_range()
    if sample.limits is None:
        return sums
    floor, ceiling, distance = (np.full(n_estimates, limit, dtype=float) for limit in sample.limits)
    return sums.replaced(
        floor=floor, ceiling=ceiling, min_unseen_distance=distance, bias=sample.bias
    )


def _sum_over_clusters(
    rows: KeptRows, samples: list[InfluenceSample], sample_weights: list[Floats]
) -> Statistic:
    """Return the weighted sum of the samples' means, with the jackknife's standard error."""
    units = rows.units
    jackknives = [_jackknife_of_sample(sample, units, rows.weights) for sample in samples]
    statistic = weighted_sum(sample_weights, jackknives)
    # The samples of one statistic all have limits or all lack them, and likewise for pairing.
    if samples[0].limits is not None:
        # The limits are those of a row and not of a cluster, so the padding also reads the data
        # as independent rows, and takes the wider interval.
        as_rows = tuple(
            Term(weight, _effective_sums(sample, jackknife, rows.weights))
            for weight, sample, jackknife in zip(sample_weights, samples, jackknives, strict=True)
        )
        statistic = replace(statistic, alternative_terms=as_rows)
    if samples[0].is_paired:
        statistic = with_symmetric_ranges(statistic)
    return statistic


def with_symmetric_ranges(statistic: Statistic) -> Statistic:
    """Let paired differences reach as far on both sides, since either column could be extreme."""
    terms = tuple(Term(weight, sums.with_symmetric_range()) for weight, sums in statistic.terms)
    return replace(statistic, terms=terms)


def _jackknife_of_sample(
    sample: InfluenceSample, units: Clusters, row_weights: Floats | None
) -> Jackknife:
    table = Table(sample.values)
    clusters = Clusters(units.codes[sample.rows], units.keys)
    weights = None if row_weights is None else row_weights[sample.rows]
    (totals,) = ClusterSums.of(table.names, table, None, 1, clusters, weights, omit=True)
    return jackknife_of_means(totals)


def _effective_sums(
    sample: InfluenceSample, jackknife: Jackknife, row_weights: Floats | None
) -> Sums:
    """Return the sums of as many independent rows as the sample is worth.

    That effective size is the variance of a row over the jackknife's variance of the mean (Korn
    and Graubard, Survey Methodology 1998). It is kept between 1 and sum(w)^2 / sum(w^2), which is
    what the rows would be worth without clusters.
    """
    sums = plain_sums(sample)
    sum_of_squares = sums.cleaned_sum_of_squares()
    if row_weights is None:
        row_variance = sum_of_squares / sums.count
    else:
        weights = row_weights[sample.rows, None] * ~np.isnan(sample.values)
        weighted_squares = weights * (sample.values - jackknife.estimate) ** 2
        row_variance = np.nansum(weighted_squares, axis=0) / weights.sum(axis=0)
    mean_variance = np.sum(jackknife.leave_one_out(slice(None)) ** 2, axis=1)

    effective_rows = 1 / np.sum(jackknife.share**2 * jackknife.unit_variance, axis=1)
    effective_clusters = 1 / np.sum(jackknife.share**2, axis=1)
    # Values that never vary show nothing of how alike a cluster's rows are, so it counts as one.
    count = np.where(
        mean_variance > 0,
        np.clip(row_variance / mean_variance, 1, effective_rows),
        effective_clusters,
    )
    return Sums(
        sums.names,
        count,
        mean=np.clip(jackknife.estimate, sums.floor, sums.ceiling),
        sum_of_squares=count * row_variance * (sum_of_squares > 0),
        sum_of_cubes=None if sums.sum_of_cubes is None else sums.sum_of_cubes * count / sums.count,
        minimum=sums.minimum,
        maximum=sums.maximum,
        floor=sums.floor,
        ceiling=sums.ceiling,
        min_unseen_distance=sums.min_unseen_distance,
        # The bias is of order 1 / n.
        bias=None if sums.bias is None else sums.bias * sums.count / count,
    )
