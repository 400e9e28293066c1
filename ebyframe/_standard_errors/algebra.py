"""Pivots for means, and for the sums, differences and ratios of any estimates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ebyframe._aggregates.summary import Sums, Term
from ebyframe._input.labels import positive_each
from ebyframe._standard_errors.jackknife import Jackknife, satterthwaite, spread_of
from ebyframe._standard_errors.pivot import Pivot
from ebyframe._typing import Floats

# Pivots are independent of each other, but for the clusters that they share.
Estimated: TypeAlias = Pivot | Jackknife


def mean_pivot(sums: Sums, sigma: Any = None) -> Pivot:
    count = sums.count
    if sigma is not None:
        stderr = positive_each(sigma, sums.names, "sigma") / np.sqrt(count)
        return Pivot(sums.estimate, stderr, np.broadcast_to(np.inf, len(count)), count)
    stderr = sums.cleaned_sum_of_squares() / ((count - 1) * count)
    term = Term(np.broadcast_to(1.0, len(count)), sums)
    df = sums.degrees_of_freedom()
    return Pivot(
        sums.estimate, np.sqrt(stderr, out=stderr), df, count, terms=(term,), minimum=sums.minimum
    )


def as_pivot(part: Estimated) -> Pivot:
    return part if isinstance(part, Pivot) else weighted_sum([1.0], [part])


def weighted_sum(weights: Sequence[Any], parts: Sequence[Estimated]) -> Pivot:
    """A constant part says nothing of its own value, so it makes the standard error 0."""
    return _summed(weights, parts)[0]


def _summed(weights: Sequence[Any], parts: Sequence[Any]) -> tuple[Pivot, Any]:
    """The sum, and the covariances of the jackknives in it."""
    weights = [np.broadcast_to(weight, len(parts[0].estimate)) for weight in weights]
    pairs = list(zip(weights, parts, strict=True))
    pivots = [(weight, part) for weight, part in pairs if isinstance(part, Pivot)]
    leasts = [part.minimum for part in parts]
    pivot = replace(
        Pivot.unknown(len(weights[0])),
        estimate=sum(weight * part.estimate for weight, part in pairs),
        count=sum(part.count for part in parts),
        terms=tuple(term.times(weight) for weight, part in pivots for term in part.terms),
        spare_terms=tuple(
            term.times(weight)
            for weight, part in pivots
            for term in part.spare_terms
            if term.sums.least_reach is not None
        ),
        minimum=None if any(least is None for least in leasts) else np.min(leasts, axis=0),
    )
    jackknives = [
        [(weight * own, x) for own, x in _jackknives(part)] if pivots else [(weight, part)]
        for weight, part in pairs
    ]
    if not all(jackknives):
        variances = [(weight * part.stderr) ** 2 for weight, part in pivots]
        varies = np.all([part.stderr > 0 for part in parts], axis=0)
        df = satterthwaite(variances, [part.df for part in parts])
        return replace(pivot, stderr=np.sqrt(sum(variances) * varies), df=df), None
    every = tuple(entry for entries in jackknives for entry in entries)
    spread = spread_of(*zip(*every, strict=True))
    found = replace(
        pivot,
        stderr=spread.stderr,
        df=np.fmin(spread.df, sum(part.df for part in parts)) if pivots else spread.df,
        n_clusters=spread.n_clusters,
        terms=spread.terms,
        spare_terms=pivot.spare_terms or spread.spare_terms,
        pooled_stderr=spread.pooled,
        jackknives=every,
    )
    return found, spread.covariance


def _jackknives(pivot: Pivot) -> Sequence[tuple[Floats, Jackknife]]:
    """The weighted parts behind a pivot, also where it was joined from several."""
    each = list(map(_jackknives, pivot.blocks))
    if not any(each):
        return pivot.jackknives
    sizes = [len(block.df) for block in pivot.blocks]
    found = []
    for at in range(max(map(len, each))):
        entries = [
            own[at] if own else (np.full(size, np.nan), Jackknife.unknown(size))
            for own, size in zip(each, sizes, strict=True)
        ]
        weights, parts = zip(*entries, strict=True)
        found.append((np.concatenate(weights), Jackknife.join(parts)))
    return found


def _compared(pivot: Pivot, first: Floats, second: Floats) -> Pivot:
    change = np.where(np.abs(first - second) <= 1e-13 * np.abs(second), 0.0, first - second)
    return replace(pivot, change=change, compared=np.array([first, second]))


def difference(first: Estimated, second: Estimated) -> Pivot:
    """Of two ratios, it is the whole line where either denominator cannot be told from 0."""
    pivot = _compared(weighted_sum([1.0, -1.0], [first, second]), first.estimate, second.estimate)
    bases = [getattr(part, "denominator_z", None) for part in (first, second)]
    if any(z is None for z in bases):
        return pivot
    return replace(pivot, denominator_z=np.abs(np.array(bases)).min(axis=0))


def gap(own: Pivot, rest: Pivot) -> Pivot:
    """A segment's estimate minus that of the rest, with the segment's own size."""
    pivot = replace(difference(own, rest), count=own.count, n_clusters=own.n_clusters)
    if own.tilt is None or own.curvature is None or rest.tilt is None or rest.curvature is None:
        return pivot
    # As in a score test, a gap from the estimate falls on each ratio by its share of the variance.
    share = np.nan_to_num(own.stderr**2 / (own.stderr**2 + rest.stderr**2), nan=1.0)
    share = np.where(own.stderr > 0, share, 1.0)
    return replace(
        pivot,
        tilt=share * own.tilt - (1 - share) * rest.tilt,
        curvature=share**2 * own.curvature + (1 - share) ** 2 * rest.curvature,
    )


def fieller(linear: Pivot, ratio: Floats, base: Floats, variance: Any, covariance: Any) -> Pivot:
    """A ratio's pivot, from that of (top - ratio * bottom) / base and the bottom's variance."""
    curvature = variance / base**2
    tilt, z = ratio * curvature - covariance / base**2, base / np.sqrt(variance)
    return replace(linear, estimate=ratio, tilt=tilt, curvature=curvature, denominator_z=z)


def lift_of(linear: Pivot, treated: Floats, control: Floats, *moments: Any) -> Pivot:
    if linear.minimum is not None:
        # Covariates can move a tiny mean past 0, where no value lies.
        control = np.where(linear.minimum >= 0, np.maximum(control, 0), control)
    base = np.where(control == 0, np.nan, control)
    pivot = replace(
        fieller(linear, treated / base, base, *moments), estimate=(treated - base) / base
    )
    return _compared(pivot, treated, control)


def lift_weights(treated: Floats, control: Floats) -> list[Floats]:
    """How a lift moves with each of the two estimates."""
    base = np.where(control == 0, np.nan, control)
    return [1 / base, -treated / base / base]


def lift(treated: Estimated, control: Estimated) -> Pivot:
    values = treated.estimate, control.estimate
    linear, covariance = _summed(lift_weights(*values), [treated, control])
    if isinstance(control, Pivot):
        return lift_of(linear, *values, control.stderr**2, 0.0)
    return lift_of(linear, *values, covariance[1, 1], covariance[0, 1])
