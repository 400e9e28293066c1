"""The allowance for one value that has not been seen yet, which makes an interval robust.

A t interval misses when the sample lacks its large values, and so looks tame. For each end:

1. One row is added beyond the most extreme residual, though no further than any known bound. Its
   distance from the mean of its sample is called its *reach*.
2. Under flat Dirichlet weights, the mean of all the rows has three cumulants in closed form.
3. The end is a quantile of a law with those cumulants: Wilson and Hilferty's in ``Padding``, or
   for a share, that of a beta law in ``BetaLaws``.

The estimate is a weighted sum of the means of some samples, its *terms*, such as two arms with the
weights 1 and -1. It is a heuristic whose constants were set by simulation, and its guarantee is
asymptotic: see doc/methods.rst.

Below, n is a sample's count, and M2 and M3 are its sums of squared and cubed residuals. Arrays have
shape (K,), an entry a parameter, or (2, K), where the first axis is the end: lower, then upper.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Protocol, Self

import numpy as np
from scipy import special

from ebyframe._aggregates.summary import Sums, Term
from ebyframe._numerics.tails import log_beta_tail
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._typing import Floats, Indexer, Ints, Mask

# A skewed sample has a longer tail to come. This is the factor on the skewness in the reach.
_SKEWNESS_GAIN = 4.0
# The skewness of the estimate tells little beyond this over the square root of n.
_SKEWNESS_CAP = 1.5
# Another arm's largest residual is borrowed in full up to this many of its standard deviations.
_LIGHT_TAIL = 3.5
# The rows are never taken to grow by more than this factor before the horizon.
_MOST_GROWTH = 10.0
# The parameters are padded this many at a time, to bound the memory.
_BLOCK = 2**14
# A one-sided score at which the normal tail is 1 to the last digit.
NO_EVIDENCE = -40.0

# The directions in which the two ends lie from the estimate.
_DIRECTIONS = (-1, 1)


class Allowance(Protocol):
    """A rule that moves each end outward, by putting a larger critical value in place of q."""

    @property
    def standard_deviation(self) -> Floats:
        """The standard deviation of the estimate with the row added. Shape (2, K)."""

    @property
    def is_known(self) -> Mask:
        """The parameters whose samples are enough for an allowance. Shape (K,)."""

    def in_units_of(self, stderr: Floats) -> Self:
        """Return the allowance in standard errors. Call it once, before the next two."""

    def critical(self, q: Floats, index: Ints) -> Floats:
        """Return how many standard errors away each end lies, at the quantile q. Shape (2, m)."""

    def score(self, z: Floats, end: Ints, index: Ints) -> Floats:
        """Return the q at which an end, 0 or 1, lies z standard errors away. Shape (m,)."""


def allowance_for(statistic: Statistic, growth: Floats | float) -> Allowance:
    """Return the allowance for a statistic's terms, or for its alternative terms if wider."""

    def from_terms(terms: Sequence[Term]) -> Allowance:
        if statistic.bounds is not None and all(is_at_bounds(term).all() for term in terms):
            return BetaLaws.of(terms, statistic.estimate, statistic.bounds)
        return Padding.of(terms, growth)

    allowance = from_terms(statistic.terms)
    if statistic.alternative_terms:
        return Widest(allowance, from_terms(statistic.alternative_terms))
    return allowance


def planned_growth(count: Floats, horizon: float | None) -> Floats | float:
    """Return the factor by which the rows are planned to grow."""
    return 1.0 if horizon is None else horizon / count


def is_at_bounds(term: Term) -> Mask:
    """Return where the added row goes to a known bound, so that nothing about it is estimated."""
    min_unseen_distance = term.sums.min_unseen_distance
    if min_unseen_distance is None:
        return np.zeros(len(term.weight), dtype=bool)
    return np.isinf(min_unseen_distance)


def sum_of_cubes_of(sums: Sums) -> Floats:
    """Return M3. A method that pads has refused any summary that lacks it."""
    assert sums.sum_of_cubes is not None
    return sums.sum_of_cubes


# Step 1: where the added row goes.


@dataclass(frozen=True)
class _OrientedSample:
    """A term's sample, multiplied by a sign so that its high values lie toward the padded end.

    ``weight`` is the size of the term's weight. ``ahead`` is the distance from the mean to the
    highest value, and ``behind`` to the lowest. In a constant sample both are 0, as are M2 and M3.
    """

    weight: Floats
    count: Floats
    mean: Floats
    sum_of_squares: Floats
    sum_of_cubes: Floats
    ahead: Floats
    behind: Floats

    @classmethod
    def of(cls, term: Term, sign: Ints) -> Self:
        sums = term.sums
        assert sums.minimum is not None
        assert sums.maximum is not None
        sum_of_squares = sums.cleaned_sum_of_squares()
        varies = sum_of_squares > 0
        sum_of_cubes = np.where(varies, sign * sum_of_cubes_of(sums), 0.0)
        extremes = np.array([sums.maximum - sums.mean, sums.mean - sums.minimum]) * varies
        ahead, behind = np.where(sign > 0, extremes, extremes[::-1])
        # M3 is at most the largest residual times M2, which matters where that is only a guess.
        ahead = np.maximum(ahead, sum_of_cubes / np.where(varies, sum_of_squares, 1))
        weight = np.abs(term.weight)
        mean = sign * sums.mean
        return cls(weight, sums.count, mean, sum_of_squares, sum_of_cubes, ahead, behind)

    @property
    def row_weight(self) -> Floats:
        """The weight of one row in the estimate."""
        return self.weight / self.count


def _own_reach(
    sample: _OrientedSample, samples: Sequence[_OrientedSample], growth: Floats | float
) -> Floats:
    """Return ``d (1 + 2 d**2 / M2 + 4 g)``, the reach that a sample's own rows suggest.

    Here d is its largest residual, and g the skewness of the estimate, held between 0 and
    ``1.5 / sqrt(n)``. M2 is that of all the samples, or if more, what this one would need to give
    the estimate its whole variance. Before a horizon, the first d is multiplied by ``growth`` to
    the power of the skewness.
    """
    variance = sum(each.row_weight**2 * each.sum_of_squares for each in samples)
    third_cumulant = sum(each.row_weight**3 * each.sum_of_cubes for each in samples)
    skewness = np.clip(np.nan_to_num(third_cumulant / variance**1.5), 0, 1)
    sum_of_squares = np.fmax(
        sum(each.sum_of_squares for each in samples), variance * (sample.count / sample.weight) ** 2
    )
    # The first looks of a monitor rest on the fewest large values, and each is a chance to miss.
    grown = sample.ahead * np.clip(growth, 1, _MOST_GROWTH) ** skewness
    capped_skewness = np.minimum(skewness, _SKEWNESS_CAP / np.sqrt(sample.count))
    factor = 1 + 2 * sample.ahead**2 / sum_of_squares + _SKEWNESS_GAIN * capped_skewness
    return np.asarray(grown * factor)


def _borrowed_reach(sample: _OrientedSample, other: _OrientedSample) -> Floats:
    """Return how far out a sample's next row may lie, if the sample is like the other.

    It is the greatest of four guesses, each from the other sample's residuals.
    """
    # A larger arm has met rarer values than this one is about to, so its extreme is scaled down.
    scaled = other.ahead * np.sqrt(np.minimum(sample.count / other.count, 1))
    # An extreme within a few standard deviations is not rare, and counts in full.
    light = np.minimum(other.ahead, _LIGHT_TAIL * np.sqrt(other.sum_of_squares / other.count))
    # M3 / M2 is the mean of the residuals, each weighted by its share of the variance.
    typical = other.sum_of_cubes / np.where(other.sum_of_squares > 0, other.sum_of_squares, 1)
    # A constant arm may sit at one end of the other's range, with all of that range before it.
    across = other.ahead + np.minimum(other.mean - sample.mean, other.behind)
    is_constant = sample.sum_of_squares == 0
    return np.asarray(np.max([scaled, light, typical, across * is_constant], axis=0))


def _within_limits(reach: Floats, sums: Sums, sign: Ints) -> Floats:
    """Return the reach, raised to the sample's least reach and cut off at its bounds."""
    if sums.unseen_below is not None and sums.unseen_above is not None:
        reach = np.maximum(reach, np.where(sign > 0, sums.unseen_above, sums.unseen_below))
    if sums.min_unseen_distance is None or sums.floor is None or sums.ceiling is None:
        return reach
    room = np.where(sign > 0, sums.ceiling - sums.mean, sums.mean - sums.floor)
    return np.asarray(np.minimum(np.fmax(reach, sums.min_unseen_distance), np.maximum(room, 0)))


def _reaches(
    terms: Sequence[Term],
    signs: Sequence[Ints],
    samples: Sequence[_OrientedSample],
    growth: Floats | float,
) -> Floats:
    """Return the reach that the row would have in each sample. Shape (terms, K)."""
    reaches = np.array([_own_reach(sample, samples, growth) for sample in samples])
    for own, other in permutations(range(len(terms)), 2):
        if not is_at_bounds(terms[own]).all():
            # Like samples have their long tails on the same side, whatever their weights' signs.
            lender = _OrientedSample.of(terms[other], signs[own])
            reaches[own] = np.maximum(reaches[own], _borrowed_reach(samples[own], lender))
    for at, term in enumerate(terms):
        reaches[at] = _within_limits(reaches[at], term.sums, signs[at])
    return reaches


# Step 2: the cumulants with the row added.


def _dirichlet_cumulants(sample: _OrientedSample, reach: Floats, gets_row: Mask) -> Floats:
    """Return one term's shift, variance and third cumulant, with a row where it gets one.

    Under flat Dirichlet weights, the mean of N rows has their plain mean, the variance
    ``M2 / (N (N + 1))``, and the third cumulant ``2 M3 / (N (N + 1) (N + 2))``. Shape (3, K).
    """
    n = sample.count
    size = n + gets_row
    reach = reach * gets_row
    # These are the usual updates of M2 and M3 for one more row.
    sum_of_squares = sample.sum_of_squares + reach**2 * n / size
    added_cubes = reach * (reach**2 * n * (n - 1) / size - 3 * sample.sum_of_squares) / size
    sum_of_cubes = sample.sum_of_cubes + added_cubes

    divisor = size * (size + 1)
    shift = sample.weight * reach / size
    variance = sample.weight**2 * sum_of_squares / divisor
    third_cumulant = sample.weight**3 * 2 * sum_of_cubes / (divisor * (size + 2))
    return np.array([shift, variance, third_cumulant])


def _least_variance(sample: _OrientedSample, term: Term) -> Floats:
    """Return a term's unbiased variance, for a sample that has known bounds.

    Values that happen to agree get at least ``(ceiling - floor)**2 / (4 n**2)``: about the variance
    of their mean if one of them lay half the range away.
    """
    assert term.sums.floor is not None
    assert term.sums.ceiling is not None
    unbiased = sample.sum_of_squares / (sample.count * (sample.count - 1))
    from_bounds = (term.sums.ceiling - term.sums.floor) ** 2 / (4 * sample.count**2)
    return sample.weight**2 * np.fmax(unbiased, from_bounds * is_at_bounds(term))


def _cumulants(terms: Sequence[Term], direction: int, growth: Floats | float) -> Floats:
    """Return the estimate's shift, variance and third cumulant toward one end. Shape (3, K).

    ``direction`` is -1 for the lower end and 1 for the upper. The samples are independent, so
    their cumulants add.
    """
    signs = [np.where(np.signbit(term.weight), -direction, direction) for term in terms]
    samples = list(map(_OrientedSample.of, terms, signs))
    reaches = _reaches(terms, signs, samples, growth)
    # The row joins the sample in which it would move the estimate most.
    chosen = np.argmax([sample.row_weight for sample in samples] * reaches, axis=0)

    by_term = []
    for at, (term, sample) in enumerate(zip(terms, samples, strict=True)):
        cumulants = _dirichlet_cumulants(sample, reaches[at], chosen == at)
        shift, variance, _ = cumulants
        if term.sums.bias is not None:
            # An estimate that is biased away from this end has that much further to go.
            shift += sample.weight * np.maximum(-signs[at] * term.sums.bias, 0)
        if len(terms) > 2 and term.sums.min_unseen_distance is not None:
            # Dirichlet weights understate a small sample's variance, which adds up over many.
            np.maximum(variance, _least_variance(sample, term), out=variance)
        by_term.append(cumulants)
    return np.asarray(np.sum(by_term, axis=0))


# Step 3: a quantile from the cumulants.


@dataclass(frozen=True, eq=False)
class Padding:
    """The allowance by Wilson and Hilferty's quantile, which is never inside the t interval.

    The fields describe the estimate with the row added, toward each end: how far its mean shifts,
    its standard deviation, and its skewness, or 0 if that is negative. Each has shape (2, K).
    """

    shift: Floats
    standard_deviation: Floats
    skewness: Floats

    @classmethod
    def of(cls, terms: Sequence[Term], growth: Floats | float) -> Self:
        """Return the padding of a sum of terms whose rows are planned to grow by this factor."""
        size = len(terms[0].weight)
        growths = np.broadcast_to(growth, size)
        padding = cls(np.empty((2, size)), np.empty((2, size)), np.empty((2, size)))
        for start in range(0, size, _BLOCK):
            block = slice(start, start + _BLOCK)
            block_terms = terms if size <= _BLOCK else [term.take(block) for term in terms]
            for end, direction in enumerate(_DIRECTIONS):
                shift, variance, third_cumulant = _cumulants(block_terms, direction, growths[block])
                skewness = np.maximum(third_cumulant / variance**1.5, 0)
                # At a bound that every value sits on, there is nothing further to allow for.
                skewness[(variance == 0) & is_at_bounds(block_terms[0])] = 0
                padding.shift[end, block] = shift
                padding.standard_deviation[end, block] = np.sqrt(variance)
                padding.skewness[end, block] = skewness
        return padding

    @property
    def is_known(self) -> Mask:
        is_finite = np.isfinite(self.shift) & np.isfinite(self.standard_deviation)
        is_finite &= np.isfinite(self.skewness)
        return np.asarray(is_finite.all(axis=0))

    def in_units_of(self, stderr: Floats) -> Self:
        # In place, since there may be millions, and nothing else holds these yet.
        np.divide(self.shift, stderr, out=self.shift)
        np.divide(self.standard_deviation, stderr, out=self.standard_deviation)
        return self

    def critical(self, q: Floats, index: Ints) -> Floats:
        """Return ``shift + standard_deviation * w``, or q if that is more.

        With skewness g and ``u = q - g / 6``, Wilson and Hilferty's quantile is
        ``w = (2 / g) ((1 + g u / 6)**3 - 1)``. The cube is expanded, so that g may be 0.
        """
        g = self.skewness[:, index]
        u = q - g / 6
        stretch = 1 + g * u / 6 + (g * u) ** 2 / 108
        quantile = self.shift[:, index] + self.standard_deviation[:, index] * u * stretch
        return np.asarray(np.fmax(q, quantile))

    def score(self, z: Floats, end: Ints, index: Ints) -> Floats:
        """Return ``g / 6 + (6 / g) (cbrt(1 + g w / 2) - 1)``, or z if that is less.

        The fraction is rationalized, so that g may be 0.
        """
        g = self.skewness[end, index]
        w = (z - self.shift[end, index]) / self.standard_deviation[end, index]
        root = np.cbrt(1 + g * w / 2)
        return np.asarray(np.fmin(z, g / 6 + 3 * w / (1 + root + root**2)))


# A variance too large for any beta law gets this a + b, which puts the mass at the bounds.
_LEAST_CONCENTRATION = 1e-3
# A mean within this share of the range from a bound is at that bound, but for rounding.
_AT_THE_BOUND = 1e-14


@dataclass(frozen=True, eq=False)
class BetaLaws:
    """The allowance for a share: the row is added at the bound, and a beta law is matched.

    For a proportion of independent rows this is the interval of Clopper and Pearson. For each end,
    ``Beta(a, b)`` is the law of the parameter's distance from that bound, as a share of the range.
    ``room`` is the estimate's own distance from that bound. Each field has shape (2, K).
    """

    a: Floats
    b: Floats
    room: Floats
    standard_deviation: Floats

    @classmethod
    def of(cls, terms: Sequence[Term], estimate: Floats, bounds: Floats) -> Self:
        """Match the mean m and the variance v, by ``a + b = m (1 - m) / v - 1``."""
        by_end = [_cumulants(terms, direction, 1.0) for direction in _DIRECTIONS]
        shift, variance, _ = np.stack(by_end, axis=1)
        room = np.maximum([estimate - bounds[0], bounds[1] - estimate], 0)
        width = room.sum(axis=0)
        mean = np.maximum(room - shift, 0) / width
        concentration = mean * (1 - mean) * width**2 / variance - 1
        concentration = np.maximum(concentration, _LEAST_CONCENTRATION)
        # An estimate at a bound has nothing beyond it, which a = 0 stands for.
        concentration = np.where((mean < _AT_THE_BOUND) & np.isfinite(variance), 0.0, concentration)
        return cls(mean * concentration, (1 - mean) * concentration, room, np.sqrt(variance))

    @property
    def is_known(self) -> Mask:
        return np.asarray(np.isfinite(self.a + self.b + self.room).all(axis=0))

    def in_units_of(self, stderr: Floats) -> Self:
        return replace(
            self, room=self.room / stderr, standard_deviation=self.standard_deviation / stderr
        )

    def critical(self, q: Floats, index: Ints) -> Floats:
        """Return the distance to the beta quantile whose tail is the normal tail beyond q."""
        a = self.a[:, index]
        b = self.b[:, index]
        room = self.room[:, index]
        tail = special.ndtr(-q)
        # A slightly smaller tail is asked for, so that rounding does not fail the check below.
        quantile = special.betaincinv(a, b, tail * (1 - 1e-9))
        # SciPy's quantile can fail far out, and the bound is then the safe answer.
        is_safe = (a > 0) & (special.betainc(a, b, quantile) <= tail)
        quantile = np.where(is_safe, quantile, 0.0)
        return np.asarray(room - quantile * room.sum(axis=0))

    def score(self, z: Floats, end: Ints, index: Ints) -> Floats:
        """Return the normal quantile whose tail is the beta tail beyond z standard errors."""
        a = self.a[end, index]
        b = self.b[end, index]
        width = self.room[:, index].sum(axis=0)
        share = np.clip((self.room[end, index] - z) / width, 0, 1)
        log_tail = np.where(a > 0, log_beta_tail(a, b, share, special.betainc(a, b, share)), 0.0)
        return np.asarray(np.maximum(-special.ndtri_exp(log_tail), NO_EVIDENCE))


@dataclass(frozen=True, eq=False)
class Widest:
    """The wider of two allowances for each parameter, or the one that is known."""

    first: Allowance
    second: Allowance

    def _choose(self, wider: np.ufunc, first: Floats, second: Floats, index: Indexer) -> Floats:
        knows_first = self.first.is_known[index]
        knows_second = self.second.is_known[index]
        known = np.where(knows_first, first, second)
        return np.where(knows_first & knows_second, wider(first, second), known)

    @property
    def standard_deviation(self) -> Floats:
        first = self.first.standard_deviation
        second = self.second.standard_deviation
        return self._choose(np.fmax, first, second, slice(None))

    @property
    def is_known(self) -> Mask:
        return self.first.is_known | self.second.is_known

    def in_units_of(self, stderr: Floats) -> Self:
        return type(self)(self.first.in_units_of(stderr), self.second.in_units_of(stderr))

    def critical(self, q: Floats, index: Ints) -> Floats:
        first = self.first.critical(q, index)
        second = self.second.critical(q, index)
        return self._choose(np.fmax, first, second, index)

    def score(self, z: Floats, end: Ints, index: Ints) -> Floats:
        first = self.first.score(z, end, index)
        second = self.second.score(z, end, index)
        return self._choose(np.fmin, first, second, index)


@dataclass(frozen=True, eq=False)
class LeastError:
    """The allowance that gives each end a standard error of its own, of shape (2, K).

    It is NaN at an end that needs none. It is used as the second allowance of ``Widest``.
    """

    standard_deviation: Floats

    @classmethod
    def of(cls, variance: Floats, added_variance: Floats) -> Self:
        """Return the errors with a variance added at each end."""
        return cls(np.where(added_variance > 0, np.sqrt(variance + added_variance), np.nan))

    @property
    def is_known(self) -> Mask:
        return np.asarray(np.isfinite(self.standard_deviation).any(axis=0))

    def in_units_of(self, stderr: Floats) -> Self:
        return type(self)(self.standard_deviation / stderr)

    def critical(self, q: Floats, index: Ints) -> Floats:
        return q * self.standard_deviation[:, index]

    def score(self, z: Floats, end: Ints, index: Ints) -> Floats:
        return z / self.standard_deviation[end, index]
