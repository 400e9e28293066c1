"""Statistics for means, and for the sums, differences and ratios of any estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.summary import Sums, Term
from ebyframe._input.labels import positive_each
from ebyframe._numerics.rounding import are_equal_estimates
from ebyframe._numerics.scales import Scale
from ebyframe._standard_errors.jackknife import Jackknife, satterthwaite, spread_of
from ebyframe._typing import Floats


@dataclass(frozen=True, eq=False)
class FiellerTerms:
    """How a ratio's variance depends on the value theta that is tested.

    With gap = theta - estimate, it is ``stderr**2 + 2 * linear * gap + quadratic * gap**2``.
    """

    linear: Floats
    quadratic: Floats


@dataclass(frozen=True)
class Statistic:
    """Estimates with their standard errors, and the samples and jackknives behind them."""

    estimate: Floats
    stderr: Floats
    df: Floats
    count: Floats
    fieller: FiellerTerms | None = None
    denominator_z: Floats | None = None
    # A number with the sign of the effect, where the estimate does not have that.
    change: Floats | None = None
    # The interval is bent from a straight one, so that it is symmetric on this scale.
    scale: Scale | None = None
    # The two values that are compared, the clusters, and the least value in the data.
    compared: Floats | None = None
    n_clusters: Floats | None = None
    minimum: Floats | None = None
    # The samples behind the estimate, and a second reading of them; the wider padding is taken.
    terms: tuple[Term, ...] = ()
    alternative_terms: tuple[Term, ...] = ()
    # Between lopsided arms in clusters: the error if all the rows varied alike.
    pooled_stderr: Floats | None = None
    # The range of an estimate that is a share, whose ends then come from a beta law.
    bounds: Floats | None = None
    # With clusters: the weighted parts that it is a sum of, or the statistics joined in it.
    jackknives: tuple[tuple[Floats, Jackknife], ...] = ()
    blocks: tuple["Statistic", ...] = ()

    @classmethod
    def unknown(cls, size: int, count: float = np.nan) -> Self:
        nan = np.broadcast_to(np.nan, size)
        return cls(nan, nan, nan, np.broadcast_to(float(count), size))

    @classmethod
    def join(cls, statistics: list[Self]) -> Self:
        if len(statistics) == 1:
            return statistics[0]
        arrays: dict[str, Any] = {}
        for key, some in {
            key: value
            for statistic in statistics
            for key, value in vars(statistic).items()
            if isinstance(value, np.ndarray)
        }.items():
            blank = np.full((*some.shape[:-1], 1), np.nan)
            each = [
                blank.repeat(len(statistic.df), -1)
                if vars(statistic)[key] is None
                else vars(statistic)[key]
                for statistic in statistics
            ]
            arrays[key] = np.concatenate(each, axis=-1)
        has_spare = any(statistic.alternative_terms for statistic in statistics)
        sizes = [len(statistic.df) for statistic in statistics]
        has_clusters = any(statistic.jackknives or statistic.blocks for statistic in statistics)
        fieller = None
        if any(statistic.fieller for statistic in statistics):
            blanks = [FiellerTerms(*np.full((2, size), np.nan)) for size in sizes]
            own = [x.fieller or blank for x, blank in zip(statistics, blanks, strict=True)]
            fieller = FiellerTerms(
                np.concatenate([x.linear for x in own]), np.concatenate([x.quadratic for x in own])
            )
        return replace(
            statistics[0],
            fieller=fieller,
            terms=_side_by_side([statistic.terms for statistic in statistics], sizes),
            alternative_terms=_side_by_side(
                [p.alternative_terms or p.terms for p in statistics], sizes
            )
            if has_spare
            else (),
            jackknives=(),
            blocks=tuple(statistics) * has_clusters,
            **arrays,
        )


def _side_by_side(many: list[tuple[Term, ...]], sizes: list[int]) -> tuple[Term, ...]:
    """Each statistic's first terms as one, and so on. Missing ones are made up with no weight."""
    most, filled = max(map(len, many)), []
    for terms, size in zip(many, sizes, strict=True):
        some = terms[0].sums if terms else Sums.empty(pd.RangeIndex(size))
        filled.append([*terms, *[Term(np.zeros(size), some)] * (most - len(terms))])
    return tuple(
        Term(np.concatenate([t.weight for t in same]), Sums.join([t.sums for t in same]))
        for same in zip(*filled, strict=True)
    )


def mean_statistic(sums: Sums, sigma: Any = None) -> Statistic:
    count = sums.count
    if sigma is not None:
        stderr = positive_each(sigma, sums.names, "sigma") / np.sqrt(count)
        return Statistic(sums.estimate, stderr, np.broadcast_to(np.inf, len(count)), count)
    stderr = sums.cleaned_sum_of_squares() / ((count - 1) * count)
    term = Term(np.broadcast_to(1.0, len(count)), sums)
    df = sums.degrees_of_freedom()
    return Statistic(
        sums.estimate, np.sqrt(stderr, out=stderr), df, count, terms=(term,), minimum=sums.minimum
    )


def as_statistic(part: Statistic | Jackknife) -> Statistic:
    return part if isinstance(part, Statistic) else weighted_sum([1.0], [part])


def weighted_sum(weights: Sequence[Any], parts: Sequence[Statistic | Jackknife]) -> Statistic:
    """A constant part says nothing of its own value, so it makes the standard error 0."""
    return _summed(weights, parts)[0]


def _summed(weights: Sequence[Any], parts: Sequence[Any]) -> tuple[Statistic, Any]:
    """The sum, and the covariances of the jackknives in it."""
    weights = [np.broadcast_to(weight, len(parts[0].estimate)) for weight in weights]
    pairs = list(zip(weights, parts, strict=True))
    statistics = [(weight, part) for weight, part in pairs if isinstance(part, Statistic)]
    leasts = [part.minimum for part in parts]
    statistic = replace(
        Statistic.unknown(len(weights[0])),
        estimate=sum(weight * part.estimate for weight, part in pairs),
        count=sum(part.count for part in parts),
        terms=tuple(term.times(weight) for weight, part in statistics for term in part.terms),
        alternative_terms=tuple(
            term.times(weight)
            for weight, part in statistics
            for term in part.alternative_terms
            if term.sums.min_unseen_distance is not None
        ),
        minimum=None if any(least is None for least in leasts) else np.min(leasts, axis=0),
    )
    jackknives = [
        [(weight * own, x) for own, x in _jackknives(part)] if statistics else [(weight, part)]
        for weight, part in pairs
    ]
    if not all(jackknives):
        variances = [(weight * part.stderr) ** 2 for weight, part in statistics]
        varies = np.all([part.stderr > 0 for part in parts], axis=0)
        df = satterthwaite(variances, [part.df for part in parts])
        return replace(statistic, stderr=np.sqrt(sum(variances) * varies), df=df), None
    every = tuple(entry for entries in jackknives for entry in entries)
    spread = spread_of(*zip(*every, strict=True))
    found = replace(
        statistic,
        stderr=spread.stderr,
        df=np.fmin(spread.df, sum(part.df for part in parts)) if statistics else spread.df,
        n_clusters=spread.n_clusters,
        terms=spread.terms,
        alternative_terms=statistic.alternative_terms or spread.alternative_terms,
        pooled_stderr=spread.pooled,
        jackknives=every,
    )
    return found, spread.covariance


def _jackknives(statistic: Statistic) -> Sequence[tuple[Floats, Jackknife]]:
    """The weighted parts behind a statistic, also where it was joined from several."""
    each = list(map(_jackknives, statistic.blocks))
    if not any(each):
        return statistic.jackknives
    sizes = [len(block.df) for block in statistic.blocks]
    found = []
    for at in range(max(map(len, each))):
        entries = [
            own[at] if own else (np.full(size, np.nan), Jackknife.unknown(size))
            for own, size in zip(each, sizes, strict=True)
        ]
        weights, parts = zip(*entries, strict=True)
        found.append((np.concatenate(weights), Jackknife.join(parts)))
    return found


def _compared(statistic: Statistic, first: Floats, second: Floats) -> Statistic:
    change = np.where(are_equal_estimates(first, second), 0.0, first - second)
    return replace(statistic, change=change, compared=np.array([first, second]))


def difference(first: Statistic | Jackknife, second: Statistic | Jackknife) -> Statistic:
    """Of two ratios, it is the whole line where either denominator cannot be told from 0."""
    statistic = _compared(
        weighted_sum([1.0, -1.0], [first, second]), first.estimate, second.estimate
    )
    bases = [getattr(part, "denominator_z", None) for part in (first, second)]
    if any(z is None for z in bases):
        return statistic
    return replace(statistic, denominator_z=np.abs(np.array(bases)).min(axis=0))


def gap_from_rest(own: Statistic, rest: Statistic) -> Statistic:
    """A segment's estimate minus that of the rest, with the segment's own size."""
    statistic = replace(difference(own, rest), count=own.count, n_clusters=own.n_clusters)
    if own.fieller is None or rest.fieller is None:
        return statistic
    # As in a score test, a gap from the estimate falls on each ratio by its share of the variance.
    share = np.nan_to_num(own.stderr**2 / (own.stderr**2 + rest.stderr**2), nan=1.0)
    share = np.where(own.stderr > 0, share, 1.0)
    return replace(
        statistic,
        fieller=FiellerTerms(
            share * own.fieller.linear - (1 - share) * rest.fieller.linear,
            share**2 * own.fieller.quadratic + (1 - share) ** 2 * rest.fieller.quadratic,
        ),
    )


def ratio_of(
    linear: Statistic, ratio: Floats, base: Floats, variance: Any, covariance: Any
) -> Statistic:
    """A ratio's statistic, from that of (top - ratio * bottom) / base and the bottom's variance."""
    curvature = variance / base**2
    tilt, z = ratio * curvature - covariance / base**2, base / np.sqrt(variance)
    return replace(linear, estimate=ratio, fieller=FiellerTerms(tilt, curvature), denominator_z=z)


def lift_of(linear: Statistic, treated: Floats, control: Floats, *moments: Any) -> Statistic:
    if linear.minimum is not None:
        # Covariates can move a tiny mean past 0, where no value lies.
        control = np.where(linear.minimum >= 0, np.maximum(control, 0), control)
    base = np.where(control == 0, np.nan, control)
    statistic = replace(
        ratio_of(linear, treated / base, base, *moments), estimate=(treated - base) / base
    )
    return _compared(statistic, treated, control)


def lift_weights(treated: Floats, control: Floats) -> list[Floats]:
    """How a lift moves with each of the two estimates."""
    base = np.where(control == 0, np.nan, control)
    return [1 / base, -treated / base / base]


def lift(treated: Statistic | Jackknife, control: Statistic | Jackknife) -> Statistic:
    values = treated.estimate, control.estimate
    linear, covariance = _summed(lift_weights(*values), [treated, control])
    if isinstance(control, Statistic):
        return lift_of(linear, *values, control.stderr**2, 0.0)
    return lift_of(linear, *values, covariance[1, 1], covariance[0, 1])
