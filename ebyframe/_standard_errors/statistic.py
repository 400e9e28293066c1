"""Estimates with their standard errors, and the sums, differences and ratios of those.

An estimand starts from means, each a ``Statistic`` or with clusters a ``Jackknife``, and combines
them here. The parts that are combined must be independent, but for the clusters that they share.
Arrays have shape (K,), an entry a parameter, unless it is said otherwise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._aggregates.summary import Sums, Term
from ebyframe._input.labels import positive_each
from ebyframe._numerics.rounding import are_equal_estimates
from ebyframe._standard_errors.jackknife import Jackknife, JackknifeError, satterthwaite
from ebyframe._typing import Floats, Ints, PerParameter


class Scale(Protocol):
    """An increasing function h of the parameter, applied entry by entry.

    On such a scale an estimate is nearer to normal, and its interval cannot leave its range.
    By the delta method, the interval is ``h^-1(h(estimate) +- h'(estimate) * half_width)``.
    """

    def transform(self, theta: Floats) -> Floats:
        """Return h(theta)."""

    def derivative(self, theta: Floats) -> Floats:
        """Return h'(theta)."""

    def inverse(self, value: Floats) -> Floats:
        """Return the theta at which h has this value."""


@dataclass(frozen=True)
class Unbounded:
    """The scale ``log(theta - low) - log(high - theta)``, which maps a range onto the whole line.

    One of the two ends may be infinite, and its term is then left out. On (0, inf) this is the
    logarithm, on (0, 1) the logit, and on (-1, 1) twice Fisher's z.
    """

    low: float
    high: float

    def transform(self, theta: Floats) -> Floats:
        from_low = np.log(theta - self.low) if self.low > -np.inf else 0.0
        from_high = np.log(self.high - theta) if self.high < np.inf else 0.0
        return np.asarray(from_low - from_high)

    def derivative(self, theta: Floats) -> Floats:
        return 1 / (theta - self.low) + 1 / (self.high - theta)

    def inverse(self, value: Floats) -> Floats:
        if self.high == np.inf:
            return self.low + np.exp(value)
        if self.low == -np.inf:
            return self.high - np.exp(-value)
        return np.asarray(self.low + (self.high - self.low) * special.expit(value))


@dataclass(frozen=True, eq=False)
class FiellerTerms:
    """How the variance in Fieller's statistic for a ratio depends on the value that is tested.

    With ``gap = theta - estimate``, it is ``stderr**2 + 2 * linear * gap + quadratic * gap**2``.
    """

    linear: Floats
    quadratic: Floats

    def take(self, index: Ints) -> Self:
        return type(self)(self.linear[index], self.quadratic[index])


@dataclass(frozen=True)
class Statistic:
    """Estimates of K parameters with their standard errors, and the samples behind them.

    It lasts for one fit, which makes a ``Pivot`` and a ``ParameterInfo`` of it. The first four
    fields are enough for a t interval. Each of the others is given where it applies.
    """

    estimate: Floats
    # It is 0 where a sample is constant, and so says nothing of its own mean.
    stderr: Floats
    df: Floats
    # The number of rows.
    count: Floats

    # What shapes the interval.
    # For a ratio: how its variance depends on theta, and its denominator's z-score.
    fieller: FiellerTerms | None = None
    denominator_z: Floats | None = None
    # A scale on which the interval is symmetric.
    scale: Scale | None = None
    # The least and the greatest value of a share, whose ends come from a beta law. Shape (2, K).
    bounds: Floats | None = None

    # What describes the parameters.
    # A number with the sign of the effect, which is 0 where the effect is only rounding.
    change: Floats | None = None
    # The two estimates that are compared, the treated arm's first. Shape (2, K).
    compared: Floats | None = None
    n_clusters: Floats | None = None
    # The rows that count for the estimate, where not all do, such as the positive ones of a recall.
    n_counted: Floats | None = None
    # The least value in the data. It is read only for whether any value is negative.
    minimum: Floats | None = None
    # With strata: how many were left out, the rows in those, and the rows in all. Shape (3, K).
    left_out: Floats | None = None

    # What the padding and the diagnostics read.
    # To first order, the estimate's error is that of a weighted sum of these samples' means.
    terms: tuple[Term, ...] = ()
    # A second such sum for the same error, from other samples: with strata, the units taken as
    # independent, for example. The padding takes whichever of the two allows more.
    alternative_terms: tuple[Term, ...] = ()
    # With clusters, a function for the least standard error that the padding accepts.
    pooled_stderr: Callable[[], Floats] | None = None
    # With strata, the least standard error of an end that is not padded: see ``randomized.py``.
    pooled_floor: Floats | None = None

    # What a later sum needs, to allow for the clusters that its parts share.
    # The weights and the jackknives that this is a sum of.
    jackknives: tuple[tuple[Floats, Jackknife], ...] = ()
    # Or the statistics that were joined in this one, whose jackknives are joined only on demand.
    blocks: tuple["Statistic", ...] = ()

    @classmethod
    def unknown(cls, size: int, count: float = np.nan) -> Self:
        """Return ``size`` parameters about which the data say nothing."""
        nan = np.broadcast_to(np.nan, size)
        return cls(nan, nan, nan, np.broadcast_to(float(count), size))

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        """Return the parameters of all the blocks, in order. What a block lacks is NaN."""
        if len(blocks) == 1:
            return blocks[0]
        sizes = [len(block.df) for block in blocks]
        joined: dict[str, Any] = {}
        for entry in fields(cls):
            values = [getattr(block, entry.name) for block in blocks]
            if any(isinstance(value, np.ndarray) for value in values):
                joined[entry.name] = _join_arrays(values, sizes)
        if any(block.fieller for block in blocks):
            joined["fieller"] = _join_fieller([block.fieller for block in blocks], sizes)
        if any(block.pooled_stderr for block in blocks):
            joined["pooled_stderr"] = _join_lazily([block.pooled_stderr for block in blocks], sizes)
        joined["terms"] = _join_terms([block.terms for block in blocks], sizes)
        if any(block.alternative_terms for block in blocks):
            alternatives = [block.alternative_terms or block.terms for block in blocks]
            joined["alternative_terms"] = _join_terms(alternatives, sizes)
        if any(block.jackknives or block.blocks for block in blocks):
            joined["blocks"] = tuple(blocks)
        return replace(blocks[0], jackknives=(), **joined)


def _join_arrays(arrays: Sequence[Floats | None], sizes: Sequence[int]) -> Floats:
    """Concatenate the blocks' arrays along the parameters' axis, with NaN for a missing one."""
    leading_shape = next(array.shape[:-1] for array in arrays if array is not None)
    filled = [
        np.full((*leading_shape, size), np.nan) if array is None else array
        for array, size in zip(arrays, sizes, strict=True)
    ]
    return np.concatenate(filled, axis=-1)


def _join_fieller(terms: Sequence[FiellerTerms | None], sizes: Sequence[int]) -> FiellerTerms:
    linear = _join_arrays([None if own is None else own.linear for own in terms], sizes)
    quadratic = _join_arrays([None if own is None else own.quadratic for own in terms], sizes)
    return FiellerTerms(linear, quadratic)


def _join_lazily(
    functions: Sequence[Callable[[], Floats] | None], sizes: Sequence[int]
) -> Callable[[], Floats]:
    return lambda: _join_arrays([None if own is None else own() for own in functions], sizes)


def _join_terms(by_block: Sequence[tuple[Term, ...]], sizes: Sequence[int]) -> tuple[Term, ...]:
    """Join the blocks' first terms, then their second, and so on. A missing one has no weight."""
    n_terms = max(map(len, by_block))
    filled = []
    for terms, size in zip(by_block, sizes, strict=True):
        any_sums = terms[0].sums if terms else Sums.empty(pd.RangeIndex(size))
        weightless = Term(np.zeros(size), any_sums)
        filled.append([*terms, *[weightless] * (n_terms - len(terms))])
    joined = []
    for terms in zip(*filled, strict=True):
        weight = np.concatenate([term.weight for term in terms])
        joined.append(Term(weight, Sums.join([term.sums for term in terms])))
    return tuple(joined)


# Means and their weighted sums.


def mean_statistic(sums: Sums, sigma: PerParameter | None = None) -> Statistic:
    """Return the means of independent rows, with the standard error ``sqrt(M2 / (n (n - 1)))``.

    With a known standard deviation it is ``sigma / sqrt(n)``, and the law is the normal one.
    """
    count = sums.count
    if sigma is not None:
        stderr = positive_each(sigma, sums.names, "sigma") / np.sqrt(count)
        return Statistic(sums.estimate, stderr, np.broadcast_to(np.inf, len(count)), count)
    variance = sums.cleaned_sum_of_squares() / ((count - 1) * count)
    return Statistic(
        sums.estimate,
        np.sqrt(variance, out=variance),
        sums.degrees_of_freedom(),
        count,
        minimum=sums.minimum,
        terms=(Term(np.broadcast_to(1.0, len(count)), sums),),
    )


def as_statistic(part: Statistic | Jackknife) -> Statistic:
    """Return a statistic as it is, and a jackknife's estimates with their standard errors."""
    return part if isinstance(part, Statistic) else weighted_sum([1.0], [part])


def weighted_sum(
    weights: Sequence[Floats | float], parts: Sequence[Statistic | Jackknife]
) -> Statistic:
    """Return the sum of ``weight * part``. A weight is one number, or one for each parameter.

    A constant part says nothing of its own value, so it makes the standard error 0.
    """
    factors = [np.broadcast_to(weight, len(parts[0].estimate)) for weight in weights]
    jackknives = [part for part in parts if isinstance(part, Jackknife)]
    if len(jackknives) == len(parts):
        return _sum_of_jackknives(factors, jackknives)[0]
    return _sum_of_statistics(factors, [as_statistic(part) for part in parts])


def _sum_of_estimates(
    weights: Sequence[Floats], parts: Sequence[Statistic | Jackknife]
) -> Statistic:
    """Return a weighted sum's estimate, count and minimum, with its error yet to be filled in."""
    estimate = sum(weight * part.estimate for weight, part in zip(weights, parts, strict=True))
    count = sum(part.count for part in parts)
    minima = [part.minimum for part in parts if part.minimum is not None]
    return replace(
        Statistic.unknown(len(weights[0])),
        estimate=np.asarray(estimate),
        count=np.asarray(count),
        minimum=np.min(minima, axis=0) if len(minima) == len(parts) else None,
    )


def _sum_of_jackknives(
    weights: Sequence[Floats], parts: Sequence[Jackknife]
) -> tuple[Statistic, Floats]:
    """Return a weighted sum over clusters, and the parts' covariances: (parts, parts, K)."""
    error = JackknifeError.of(weights, parts)
    total = replace(
        _sum_of_estimates(weights, parts),
        stderr=error.stderr,
        df=error.df,
        n_clusters=error.n_clusters,
        terms=error.terms,
        alternative_terms=error.alternative_terms,
        pooled_stderr=error.pooled_stderr,
        jackknives=tuple(zip(weights, parts, strict=True)),
    )
    return total, error.covariance


def _sum_of_statistics(weights: Sequence[Floats], parts: Sequence[Statistic]) -> Statistic:
    """Return a weighted sum of statistics.

    Independent parts have Welch's variance and Satterthwaite's degrees of freedom. If every part
    comes from clusters, they may share some, so the error is that of all their jackknives.
    """
    weighted = list(zip(weights, parts, strict=True))
    total = _sum_of_estimates(weights, parts)
    # Of the alternative terms, those of samples with known limits carry over to a sum.
    alternative_terms = tuple(
        term.times(weight)
        for weight, part in weighted
        for term in part.alternative_terms
        if term.sums.min_unseen_distance is not None
    )
    jackknives_by_part = [_jackknives_behind(part) for part in parts]
    if not all(jackknives_by_part):
        variances = [(weight * part.stderr) ** 2 for weight, part in weighted]
        all_vary = np.all([part.stderr > 0 for part in parts], axis=0)
        return replace(
            total,
            stderr=np.sqrt(sum(variances) * all_vary),
            df=satterthwaite(variances, [part.df for part in parts]),
            terms=tuple(term.times(weight) for weight, part in weighted for term in part.terms),
            alternative_terms=alternative_terms,
        )

    inner_weights = []
    jackknives = []
    for weight, own_jackknives in zip(weights, jackknives_by_part, strict=True):
        for own_weight, jackknife in own_jackknives:
            inner_weights.append(weight * own_weight)
            jackknives.append(jackknife)
    clustered, _ = _sum_of_jackknives(inner_weights, jackknives)
    # The jackknives give the error alone, since a part may be a ratio and not their sum.
    return replace(
        clustered,
        estimate=total.estimate,
        count=total.count,
        minimum=total.minimum,
        df=np.fmin(clustered.df, sum(part.df for part in parts)),
        alternative_terms=alternative_terms or clustered.alternative_terms,
    )


def _jackknives_behind(statistic: Statistic) -> Sequence[tuple[Floats, Jackknife]]:
    """Return the weights and jackknives of a statistic, also of one that was joined from blocks."""
    by_block = [_jackknives_behind(block) for block in statistic.blocks]
    if not any(by_block):
        return statistic.jackknives
    sizes = [len(block.df) for block in statistic.blocks]
    joined = []
    for at in range(max(map(len, by_block))):
        entries = [
            own[at] if own else (np.full(size, np.nan), Jackknife.unknown(size))
            for own, size in zip(by_block, sizes, strict=True)
        ]
        weights, parts = zip(*entries, strict=True)
        joined.append((np.concatenate(weights), Jackknife.join(parts)))
    return joined


def separate_terms(statistic: Statistic) -> tuple[Term, ...]:
    """Return a term for each part of a sum, also where shared clusters have made them one."""
    terms = statistic.terms
    are_separate = len(terms) > 1 and all(np.all(np.abs(term.weight) > 0) for term in terms)
    jackknives = () if are_separate else _jackknives_behind(statistic)
    if not jackknives:
        return terms
    return tuple(as_statistic(part).terms[0].times(weight) for weight, part in jackknives)


# Differences.


def as_comparison(statistic: Statistic, first: Floats, second: Floats) -> Statistic:
    """Return the statistic with the two estimates that it compares, and their difference."""
    change = np.where(are_equal_estimates(first, second), 0.0, first - second)
    return replace(statistic, change=change, compared=np.array([first, second]))


def difference(first: Statistic | Jackknife, second: Statistic | Jackknife) -> Statistic:
    """Return ``first - second``.

    The interval for a difference of two ratios is the whole line where either denominator cannot
    be told from 0, so the difference takes the smaller of their z-scores.
    """
    statistic = weighted_sum([1.0, -1.0], [first, second])
    statistic = as_comparison(statistic, first.estimate, second.estimate)
    if isinstance(first, Jackknife) or isinstance(second, Jackknife):
        return statistic
    if first.denominator_z is None or second.denominator_z is None:
        return statistic
    weaker_z = np.minimum(np.abs(first.denominator_z), np.abs(second.denominator_z))
    return replace(statistic, denominator_z=weaker_z)


def gap_from_rest(own: Statistic, rest: Statistic) -> Statistic:
    """Return a segment's estimate minus that of all the other rows, with the segment's own size.

    For two ratios, as in a score test, theta's distance from the estimate is divided between them
    by their shares of the variance. The segment's ratio moves by the share s of it, and the rest's
    by ``-(1 - s)``. Adding their two variances there gives Fieller's terms for the gap.
    """
    size = own.count if own.n_counted is None else own.n_counted
    statistic = replace(difference(own, rest), count=size, n_clusters=own.n_clusters)
    statistic = replace(statistic, left_out=own.left_out)
    if own.fieller is None or rest.fieller is None:
        return statistic
    share = np.nan_to_num(own.stderr**2 / (own.stderr**2 + rest.stderr**2), nan=1.0)
    share = np.where(own.stderr > 0, share, 1.0)
    linear = share * own.fieller.linear - (1 - share) * rest.fieller.linear
    quadratic = share**2 * own.fieller.quadratic + (1 - share) ** 2 * rest.fieller.quadratic
    return replace(statistic, fieller=FiellerTerms(linear, quadratic))


# Ratios and lifts.


def ratio_of(
    linearized: Statistic,
    ratio: Floats,
    denominator: Floats,
    variance: Floats | float,
    covariance: Floats | float,
) -> Statistic:
    """Return the ratio of two estimates, A / B, with the terms of Fieller's statistic.

    ``linearized`` is the statistic of ``(A - ratio * B) / denominator``, whose standard error is
    the delta method's. ``denominator`` is the value of B, ``variance`` is var(B), and
    ``covariance`` is cov(A, B). Fieller's statistic tests that ``A - theta * B`` has mean 0, and
    expanding ``var(A - theta * B) / denominator**2`` about the ratio gives the two terms.
    """
    quadratic = variance / denominator**2
    linear = ratio * quadratic - covariance / denominator**2
    return replace(
        linearized,
        estimate=ratio,
        fieller=FiellerTerms(linear, quadratic),
        denominator_z=denominator / np.sqrt(variance),
    )


def lift_weights(treated: Floats, control: Floats) -> list[Floats]:
    """Return the derivatives of ``treated / control - 1`` in each, or NaN for a control of 0."""
    denominator = np.where(control == 0, np.nan, control)
    return [1 / denominator, -treated / denominator / denominator]


def lift_of(
    linearized: Statistic,
    treated: Floats,
    control: Floats,
    variance: Floats | float,
    covariance: Floats | float,
) -> Statistic:
    """Return the lift ``treated / control - 1``, from the parts that ``ratio_of`` takes.

    ``linearized`` is the sum of the two estimates with ``lift_weights``. ``variance`` is that of
    the control's estimate, and ``covariance`` that between the two.
    """
    if linearized.minimum is not None:
        # Covariates can move a tiny mean past 0, where no value lies.
        control = np.where(linearized.minimum >= 0, np.maximum(control, 0), control)
    denominator = np.where(control == 0, np.nan, control)
    statistic = ratio_of(linearized, treated / denominator, denominator, variance, covariance)
    # Taking 1 from the ratio would lose the digits of a small lift.
    statistic = replace(statistic, estimate=(treated - denominator) / denominator)
    return as_comparison(statistic, treated, control)


def lift(treated: Statistic | Jackknife, control: Statistic | Jackknife) -> Statistic:
    """Return the lift ``treated / control - 1`` of two arms, which may share clusters."""
    weights = lift_weights(treated.estimate, control.estimate)
    covariance: Floats | float
    if isinstance(treated, Jackknife) and isinstance(control, Jackknife):
        linearized, covariances = _sum_of_jackknives(weights, [treated, control])
        variance = covariances[1, 1]
        covariance = covariances[0, 1]
    else:
        linearized = weighted_sum(weights, [treated, control])
        variance = as_statistic(control).stderr ** 2
        covariance = 0.0
    return lift_of(linearized, treated.estimate, control.estimate, variance, covariance)
