"""Allowance for one value that has not been seen yet.

A t interval misses when the sample lacks its large values, and so looks tame. For each end, one
row is added beyond the most extreme residual, and the end is a quantile of the mean of all the
rows under flat Dirichlet weights, from its first three cumulants. Where the values have known
bounds, the row goes no further than those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, Protocol, Self

import numpy as np
from scipy import special

from ebyframe._aggregates.summary import Term
from ebyframe._numerics.tails import log_beta_tail
from ebyframe._typing import Floats, Ints, Mask

# A skewed sample has a longer tail to come, but its skewness tells little beyond this cap.
_SKEW_GAIN, _SKEW_CAP = 4.0, 1.5
# Another arm's reach is borrowed in full up to this many of its standard deviations.
_LIGHT_TAIL = 3.5
_MOST_GROWTH = 10.0
_BLOCK = 2**14


@dataclass(frozen=True)
class _View:
    """A term's sample, turned round where the sign is negative."""

    weight: Floats
    count: Floats
    mean: Floats
    sum_of_squares: Floats
    sum_of_cubes: Floats
    ahead: Floats
    behind: Floats

    @classmethod
    def of(cls, term: Term, sign: Any) -> Self:
        sums: Any = term.sums
        sum_of_squares = sums.cleaned_sum_of_squares()
        sum_of_cubes = np.where(sum_of_squares > 0, sign * sums.sum_of_cubes, 0.0)
        gaps = np.array([sums.maximum - sums.mean, sums.mean - sums.minimum]) * (sum_of_squares > 0)
        ahead, behind = np.where(sign > 0, gaps, gaps[::-1])
        # M3 is at most the largest residual times M2, which matters where that is only a guess.
        ahead = np.maximum(ahead, sum_of_cubes / np.where(sum_of_squares > 0, sum_of_squares, 1))
        return cls(
            np.abs(term.weight),
            sums.count,
            sign * sums.mean,
            sum_of_squares,
            sum_of_cubes,
            ahead,
            behind,
        )

    def cumulants(self, reach: Floats, added: Any) -> Floats:
        """The shift, variance and third cumulant of the Dirichlet mean, with or without a row."""
        n, size, reach = self.count, self.count + added, reach * added
        sum_of_squares = self.sum_of_squares + reach**2 * n / size
        sum_of_cubes = (
            self.sum_of_cubes
            + reach * (reach**2 * n * (n - 1) / size - 3 * self.sum_of_squares) / size
        )
        # With N rows they are the mean, M2 / (N (N + 1)) and 2 M3 / (N (N + 1) (N + 2)).
        scale = size * (size + 1)
        return np.array(
            [
                self.weight * reach / size,
                self.weight**2 * sum_of_squares / scale,
                self.weight**3 * 2 * sum_of_cubes / (scale * (size + 2)),
            ]
        )


def _own_reach(view: _View, views: list[_View], growth: Any) -> Floats:
    """d (1 + 2 d^2 / M2 + 4 g): d is the largest residual, and g the estimate's skewness."""
    variance = sum((v.weight / v.count) ** 2 * v.sum_of_squares for v in views)
    skew = sum((v.weight / v.count) ** 3 * v.sum_of_cubes for v in views) / variance**1.5
    sum_of_squares = np.fmax(
        sum(v.sum_of_squares for v in views), variance * (view.count / view.weight) ** 2
    )
    skew = np.clip(np.nan_to_num(skew), 0, 1)
    # The first looks of a monitor rest on the fewest large values, and each is a chance to miss.
    ahead = view.ahead * np.clip(growth, 1, _MOST_GROWTH) ** skew
    skew = np.minimum(skew, _SKEW_CAP / np.sqrt(view.count))
    return np.asarray(ahead * (1 + 2 * view.ahead**2 / sum_of_squares + _SKEW_GAIN * skew))


def _borrowed_reach(view: _View, other: _View) -> Floats:
    """How far out the next row may lie, if this arm is like the other."""
    # A larger arm has met rarer values than this one is about to.
    scaled = other.ahead * np.sqrt(np.minimum(view.count / other.count, 1))
    light = np.minimum(other.ahead, _LIGHT_TAIL * np.sqrt(other.sum_of_squares / other.count))
    typical = other.sum_of_cubes / np.where(other.sum_of_squares > 0, other.sum_of_squares, 1)
    # A constant arm may sit at one end of the other's range, with all of that range before it.
    across = other.ahead + np.minimum(other.mean - view.mean, other.behind)
    return np.asarray(np.max([scaled, light, typical, across * (view.sum_of_squares == 0)], axis=0))


def _within_limits(reach: Floats, sums: Any, sign: Any) -> Floats:
    if sums.min_unseen_distance is None:
        return reach
    room = np.where(sign > 0, sums.ceiling - sums.mean, sums.mean - sums.floor)
    return np.asarray(np.minimum(np.fmax(reach, sums.min_unseen_distance), np.maximum(room, 0)))


def cumulants(terms: Sequence[Term], end: int, growth: Any) -> Floats:
    """The shift, variance and third cumulant toward one end, with the row added."""
    # Each sample is turned so that its high values move the estimate toward this end.
    signs = [np.where(np.signbit(term.weight), -end, end) for term in terms]
    views = list(map(_View.of, terms, signs))
    reaches = np.array([_own_reach(view, views, growth) for view in views])
    for own, other in permutations(range(len(terms)), 2):
        if terms[own].sums.min_unseen_distance is None or not is_at_bounds(terms[own]).all():
            borrowed = _borrowed_reach(views[own], _View.of(terms[other], signs[own]))
            reaches[own] = np.maximum(reaches[own], borrowed)
    reaches = np.array(list(map(_within_limits, reaches, (term.sums for term in terms), signs)))
    # The row joins the arm in which it would move the estimate most.
    chosen = np.argmax([v.weight / v.count for v in views] * reaches, axis=0)
    each = [view.cumulants(reaches[at], chosen == at) for at, view in enumerate(views)]
    for at, (term, view, sign) in enumerate(zip(terms, views, signs, strict=True)):
        sums: Any = term.sums
        if sums.bias is not None:
            each[at][0] += view.weight * np.maximum(-sign * sums.bias, 0)
        if len(terms) > 2 and sums.min_unseen_distance is not None:
            # Dirichlet weights understate a small sample's variance, which adds up over many.
            # Values that happen to agree get the least that their bounds suggest.
            least = (sums.ceiling - sums.floor) ** 2 / (4 * view.count**2)
            own = np.fmax(
                view.sum_of_squares / (view.count * (view.count - 1)),
                least * np.isinf(sums.min_unseen_distance),
            )
            each[at][1] = np.maximum(each[at][1], view.weight**2 * own)
    return np.asarray(np.sum(each, axis=0))


def is_at_bounds(term: Term) -> Mask:
    """Where the row goes to a known bound, so that nothing about it is estimated."""
    reach = term.sums.min_unseen_distance
    return np.zeros(len(term.weight), dtype=bool) if reach is None else np.isinf(reach)


class Allowance(Protocol):
    """Moves a critical value outward. The first axis of its arrays is the end: lower, upper."""

    @property
    def scale(self) -> Floats:
        """The standard deviation with the row added."""

    @property
    def is_known(self) -> Mask: ...

    def in_units_of(self, stderr: Floats) -> Self:
        """To be called once, before it is used."""

    def critical(self, q: Floats, index: Ints) -> Floats:
        """For each end, the number of standard errors that takes the place of q."""

    def score(self, z: Floats, end: Any, index: Ints) -> Floats:
        """The inverse of ``critical`` at one end."""


@dataclass(frozen=True, eq=False)
class Padding:
    """The allowance by Wilson and Hilferty's quantile, which is never inside the t interval."""

    shift: Floats
    scale: Floats
    skew: Floats

    @classmethod
    def of(cls, terms: Sequence[Term], growth: Any) -> Self:
        """``growth`` is the factor by which the rows are planned to grow."""
        size = len(terms[0].weight)
        fields, growth = [np.empty((2, size)) for _ in range(3)], np.broadcast_to(growth, size)
        for start in range(0, size, _BLOCK):
            span = slice(start, start + _BLOCK)
            some = terms if size <= _BLOCK else [term.take(span) for term in terms]
            for at, end in enumerate((-1, 1)):
                shift, variance, third = cumulants(some, end, growth[span])
                skew = np.maximum(third / variance**1.5, 0)
                # At a bound that every value sits on, there is nothing further to allow for.
                skew[(variance == 0) & is_at_bounds(some[0])] = 0
                for field, values in zip(fields, (shift, np.sqrt(variance), skew), strict=True):
                    field[at, span] = values
        return cls(*fields)

    def in_units_of(self, stderr: Floats) -> Self:
        # In place, since there may be millions, and nothing else holds these yet.
        np.divide(self.shift, stderr, out=self.shift)
        np.divide(self.scale, stderr, out=self.scale)
        return self

    @property
    def is_known(self) -> Mask:
        known = np.isfinite(self.shift) & np.isfinite(self.scale) & np.isfinite(self.skew)
        return np.asarray(known.all(axis=0))

    def critical(self, q: Floats, index: Ints) -> Floats:
        skew = self.skew[:, index]
        # Wilson and Hilferty's quantile, (2 / g) ((1 + g u / 6)^3 - 1) with u = q - g / 6.
        u = q - skew / 6
        moved = self.shift[:, index] + self.scale[:, index] * u * (
            1 + skew * u / 6 + (skew * u) ** 2 / 108
        )
        return np.asarray(np.fmax(q, moved))

    def score(self, z: Floats, end: Any, index: Ints) -> Floats:
        skew = self.skew[end, index]
        x = (z - self.shift[end, index]) / self.scale[end, index]
        root = np.cbrt(1 + skew * x / 2)
        return np.asarray(np.fmin(z, skew / 6 + 3 * x / (1 + root + root**2)))


@dataclass(frozen=True, eq=False)
class Widest:
    """The wider of two allowances, or the one that is known."""

    first: Allowance
    second: Allowance

    def _either(self, pick: np.ufunc, first: Floats, second: Floats, index: Any) -> Floats:
        knows_first, knows_second = self.first.is_known[index], self.second.is_known[index]
        return np.where(
            knows_first & knows_second, pick(first, second), np.where(knows_first, first, second)
        )

    @property
    def scale(self) -> Floats:
        return self._either(np.fmax, self.first.scale, self.second.scale, slice(None))

    @property
    def is_known(self) -> Mask:
        return self.first.is_known | self.second.is_known

    def in_units_of(self, stderr: Floats) -> Self:
        return type(self)(self.first.in_units_of(stderr), self.second.in_units_of(stderr))

    def critical(self, q: Floats, index: Ints) -> Floats:
        both = self.first.critical(q, index), self.second.critical(q, index)
        return self._either(np.fmax, *both, index)

    def score(self, z: Floats, end: Any, index: Ints) -> Floats:
        both = self.first.score(z, end, index), self.second.score(z, end, index)
        return self._either(np.fmin, *both, index)


# The allowance for a share: a row is added at the bound, and a beta law matched to the result.
#
# For a proportion of independent rows this is the interval of Clopper and Pearson.


@dataclass(frozen=True, eq=False)
class BetaLaws:
    """For each end, the law of the distance from that end of the range, over the range's width."""

    a: Floats
    b: Floats
    # From the estimate to that end of the range.
    room: Floats
    scale: Floats

    @classmethod
    def of(cls, terms: Sequence[Term], estimate: Floats, span: Floats) -> Self:
        shift, variance, _ = np.stack([cumulants(terms, end, 1.0) for end in (-1, 1)], axis=1)
        room = np.maximum([estimate - span[0], span[1] - estimate], 0)
        mean = np.maximum(room - shift, 0) / room.sum(axis=0)
        size = np.maximum(mean * (1 - mean) * room.sum(axis=0) ** 2 / variance - 1, 1e-3)
        # An estimate at an end of its range has nothing beyond it.
        size = np.where((mean < 1e-14) & np.isfinite(variance), 0.0, size)
        return cls(mean * size, (1 - mean) * size, room, np.sqrt(variance))

    @property
    def is_known(self) -> Mask:
        return np.asarray(np.isfinite(self.a + self.b + self.room).all(axis=0))

    def in_units_of(self, stderr: Floats) -> Self:
        return replace(self, room=self.room / stderr, scale=self.scale / stderr)

    def critical(self, q: Floats, index: Ints) -> Floats:
        a, b, room = self.a[:, index], self.b[:, index], self.room[:, index]
        tail = special.ndtr(-q)
        share = special.betaincinv(a, b, tail * (1 - 1e-9))
        # SciPy's quantile can fail far out, and the end of the range is then the safe answer.
        share = np.where((a > 0) & (special.betainc(a, b, share) <= tail), share, 0.0)
        return np.asarray(room - share * room.sum(axis=0))

    def score(self, z: Floats, end: Any, index: Ints) -> Floats:
        a, b = self.a[end, index], self.b[end, index]
        share = np.clip((self.room[end, index] - z) / self.room[:, index].sum(axis=0), 0, 1)
        log_tail = np.where(a > 0, log_beta_tail(a, b, share, special.betainc(a, b, share)), 0.0)
        return np.asarray(np.maximum(-special.ndtri_exp(log_tail), -40))
