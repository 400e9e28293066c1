"""From each row's influence on an estimate to its error, under any design."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._aggregates.clusters import ClusterSums
from ebyframe._aggregates.column_sums import column_sums
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.summary import Sums, Term
from ebyframe._input.columns import Clusters
from ebyframe._input.table import Table
from ebyframe._standard_errors.jackknife import Jackknife, jackknife_of_means
from ebyframe._standard_errors.statistic import Statistic, mean_statistic, weighted_sum
from ebyframe._typing import Floats


class InfluenceSample(NamedTuple):
    """Rows whose mean moves an estimate by ``weight`` times its own error.

    ``values`` has a column a parameter, and NaN for a row that does not count there. ``limits``
    is what is known of a value not yet seen: its floor, its ceiling and its least reach.
    """

    rows: Any
    values: Floats
    weight: Any = 1.0
    limits: tuple[Any, Any, Any] | None = None
    is_paired: bool = False
    bias: Floats | None = None


def present_mean(values: Floats, share: Floats) -> Floats:
    """Of the values that are not NaN; NaN where there are none."""
    present = ~np.isnan(values)
    if present.all():
        mean = share @ values / share.sum()
    else:
        mean = share @ np.where(present, values, 0) / (share @ present)
    # Shares sum to 1 only to within rounding, and a perfect score must be exactly that.
    ends = (end.reduce(values, initial=np.nan) for end in (np.fmin, np.fmax))
    return np.asarray(np.clip(mean, *ends))


def influence_statistic(
    rows: KeptRows, estimate: Floats, strata: list[InfluenceSample]
) -> Statistic:
    """The statistic of an estimate whose error is that of a weighted sum of the strata's means."""
    weights = [np.broadcast_to(stratum.weight, len(estimate)) for stratum in strata]
    if rows.clusters is None and rows.weights is None:
        statistic = weighted_sum(
            weights, [mean_statistic(_plain_sums(stratum)) for stratum in strata]
        )
    else:
        units = rows.units
        parts = [_jackknife(stratum, units, rows.weights) for stratum in strata]
        statistic = weighted_sum(weights, parts)
        if strata[0].limits is not None:
            thinned = (_thinned(*pair, rows.weights) for pair in zip(strata, parts, strict=True))
            statistic = replace(statistic, alternative_terms=tuple(map(Term, weights, thinned)))
        if strata[0].is_paired:
            statistic = replace(
                statistic,
                terms=tuple(Term(w, x.with_symmetric_range()) for w, x in statistic.terms),
            )
    count = np.full(len(estimate), float(len(rows)))
    return with_units_of(rows, replace(statistic, estimate=estimate, count=count))


def with_units_of(rows: KeptRows, statistic: Statistic) -> Statistic:
    """Rows that stood in for clusters are shared with no other estimate."""
    return statistic if rows.clusters else replace(statistic, jackknives=(), n_clusters=None)


def _plain_sums(stratum: InfluenceSample) -> Sums:
    names = pd.RangeIndex(stratum.values.shape[1])
    sums = Sums.empty(names)
    if len(stratum.values):
        has_gaps = bool(np.isnan(stratum.values).any())
        sums = column_sums(Table(stratum.values), omit=has_gaps, depth="extremes")
    sums = sums.with_symmetric_range() if stratum.is_paired else sums
    if stratum.limits is None:
        return sums
    floor, ceiling, reach = (np.full(len(names), limit, dtype=float) for limit in stratum.limits)
    return sums.replaced(floor=floor, ceiling=ceiling, min_unseen_distance=reach, bias=stratum.bias)


def _jackknife(stratum: InfluenceSample, units: Clusters, weights: Floats | None) -> Jackknife:
    table, own = Table(stratum.values), Clusters(units.codes[stratum.rows], units.keys)
    weights = None if weights is None else weights[stratum.rows]
    return jackknife_of_means(ClusterSums.of(table.names, table, None, 1, own, weights, True)[0])


def _thinned(stratum: InfluenceSample, part: Jackknife, weights: Floats | None) -> Sums:
    """As many independent rows as these are worth (Korn and Graubard, Survey Methodology 1998)."""
    sums: Any = _plain_sums(stratum)
    variance = np.sum(part.leave_one_out(slice(None)) ** 2, axis=1)
    floor, ceiling, spread = sums.floor, sums.ceiling, sums.cleaned_sum_of_squares() / sums.count
    if weights is not None:
        w = weights[stratum.rows, None] * ~np.isnan(stratum.values)
        spread = np.nansum(w * (stratum.values - part.estimate) ** 2, axis=0) / w.sum(axis=0)
    # Values that never vary show nothing of how alike a cluster's rows are.
    rows, clusters = (
        1 / np.sum(part.share**2 * part.unit_variance, axis=1),
        1 / np.sum(part.share**2, axis=1),
    )
    count = np.where(variance > 0, np.clip(spread / variance, 1, rows), clusters)
    return Sums(
        sums.names,
        count,
        np.clip(part.estimate, floor, ceiling),
        count * spread * (sums.cleaned_sum_of_squares() > 0),
        sums.sum_of_cubes * count / sums.count,
        sums.minimum,
        sums.maximum,
        floor=floor,
        ceiling=ceiling,
        min_unseen_distance=sums.min_unseen_distance,
        bias=None if sums.bias is None else sums.bias * sums.count / count,
    )
