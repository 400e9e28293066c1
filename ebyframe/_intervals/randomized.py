"""The end nearer no effect, where arms were assigned at random.

If the treatment does nothing the arms follow one law, and what has not been seen cancels. So that
end needs no padding where it excludes no effect, but only Edgeworth's term for the skewness.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from ebyframe._intervals.padding import Padding, is_at_bounds
from ebyframe._intervals.pivot import Pivot, padded_pivot
from ebyframe._numerics.rounding import around, open_end
from ebyframe._numerics.search import bisect
from ebyframe._numerics.tails import student_critical, student_log_tail
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._typing import Floats, Ints, Mask

_LEAST_LOG_TAIL, _NO_EVIDENCE = -690.0, -40.0


def _state(pivot: Pivot) -> dict[str, Any]:
    return {entry.name: getattr(pivot, entry.name) for entry in fields(Pivot)}


@dataclass(frozen=True)
class RandomizedDifference(Pivot):
    """The near end is r from the estimate, where r^2 = q^2 (variance + lean r), or q pooled."""

    variance: Floats = field(kw_only=True)
    lean: Floats = field(kw_only=True)
    pooled: Floats = field(kw_only=True)
    welch_df: Floats = field(kw_only=True)

    @classmethod
    def of(cls, plain: Statistic, horizon: float | None) -> Self:
        padded, toward = padded_pivot(plain, horizon), -np.sign(plain.estimate)
        variance, third, pooled = padded.stderr**2, 0.0, np.zeros(len(toward))
        samples: list[Any] = [term.sums for term in plain.terms]
        for term, sums in zip(plain.terms, samples, strict=True):
            third = third + (term.weight / sums.count) ** 3 * sums.sum_of_cubes
        if len(samples) == 2:
            (n1, n0), sum_of_cubes = (
                (sums.count for sums in samples),
                sum(x.sum_of_cubes for x in samples),
            )
            pooled = (
                sum(x.cleaned_sum_of_squares() for x in samples) / (n0 + n1 - 2) * (1 / n0 + 1 / n1)
            )
            # Only on this side can the small arm look tame.
            applies = (toward * sum_of_cubes * (n0 - n1) >= 0) & (plain.terms[1].weight != 0)
            pooled = np.where(applies, np.sqrt(pooled), 0.0)
        has_spread = np.greater(sum(term.variance() for term in plain.terms), 0)
        # Counts of events are padded exactly already.
        is_usable = has_spread & ~np.any([is_at_bounds(term) for term in plain.terms], axis=0)
        return cls(
            **_state(padded),
            variance=np.where(is_usable, variance, np.nan),
            lean=2 / 3 * np.maximum(toward * third, 0) / variance,
            pooled=pooled,
            welch_df=np.fmax(plain.df, padded.df),
        )

    def _near_reach(self, critical: Floats, index: Ints) -> Floats:
        # The same tail at Welch's degrees of freedom, which are more than the padded interval's.
        q = np.maximum(critical, 0)
        log_tail = student_log_tail(q, self.df[index])
        same = student_critical(np.exp(log_tail.clip(_LEAST_LOG_TAIL)), self.welch_df[index])
        q = np.where(log_tail > _LEAST_LOG_TAIL, np.minimum(q, np.abs(same)), q)
        half = q**2 * self.lean[index] / 2
        reach = half + np.sqrt(half**2 + q**2 * self.variance[index])
        return np.asarray(np.maximum(reach, q * self.pooled[index]))

    def _reaches(self, critical: Floats, index: Ints) -> Floats:
        reaches, estimate = super()._reaches(critical, index), self.estimate[index]
        near = self._near_reach(critical, index)
        applies = (near < np.abs(estimate)) & np.array([estimate > 0, estimate < 0])
        return np.where(applies, np.minimum(reaches, near), reaches)

    def score(self, theta: Floats, index: Ints, side: str) -> Floats:
        score, estimate = super().score(theta, index, side), self.estimate[index]
        gap = np.minimum(np.sign(estimate) * (estimate - theta), np.abs(estimate))
        is_asked = np.where(estimate > 0, side != "upper", side != "lower")
        near = np.flatnonzero((gap > 0) & is_asked & (self.variance[index] > 0))
        gap, at = gap[near], index[near]
        q = gap / np.maximum(np.sqrt(self.variance[at] + self.lean[at] * gap), self.pooled[at])
        tail = np.exp(student_log_tail(q, self.welch_df[at]).clip(_LEAST_LOG_TAIL))
        q = np.maximum(q, student_critical(tail, self.df[at]) * (1 - 1e-12))
        score[near] = np.fmax(score[near], q)
        return score


@dataclass(frozen=True)
class RandomizedLift(Pivot):
    """It excludes 0 just where the difference does, and is then at least that over the base."""

    own: Pivot = field(kw_only=True)
    absolute: RandomizedDifference = field(kw_only=True)
    # The control's mean, with each way to bound it from above.
    bases: tuple[Pivot, ...] = field(kw_only=True)
    # Up to this critical value the control's mean is known to be positive.
    limit: Floats = field(kw_only=True)

    @classmethod
    def of(cls, plain: Statistic, difference: Statistic, horizon: float | None) -> Self:
        own, absolute = padded_pivot(plain, horizon), RandomizedDifference.of(difference, horizon)
        treated, control = (
            np.full((2, len(own.df)), np.nan) if plain.compared is None else plain.compared
        )
        z = np.full(len(own.df), np.nan) if own.denominator_z is None else own.denominator_z
        never_negative = np.greater_equal(
            np.nan if difference.minimum is None else difference.minimum, 0
        )
        base = Pivot.of(replace(Statistic.unknown(len(z)), estimate=control))
        # The difference's own error bounds the control's.
        stderr = np.fmax(absolute.stderr, control / z)
        bases = [replace(base, stderr=stderr, padding=absolute.padding)]
        if len(difference.terms) == 2:
            # The control alone, though it may borrow the other arm's extremes.
            terms = difference.terms[0].times(0.0), difference.terms[1]
            padding = Padding.of(terms, 1.0 if horizon is None else horizon / own.count)
            stderr = np.fmax(np.sqrt(terms[1].variance()), control / z)
            stderr = np.where(stderr > 0, stderr, padding.scale[0])
            stderr[terms[1].weight == 0] = np.nan
            bases.append(replace(base, stderr=stderr, padding=padding.in_units_of(stderr)))
        is_infinite = never_negative & (control == 0) & (treated > 0)
        state = _state(own) | {
            "df": absolute.df,
            "estimate": np.where(is_infinite, np.inf, own.estimate),
        }
        return cls(
            **state | {"denominator_z": np.where(never_negative, np.inf, z)},
            own=own,
            absolute=absolute,
            bases=tuple(bases),
            limit=np.where(never_negative, np.inf, z),
        )

    @property
    def uninformed(self) -> Mask:
        return self.absolute.uninformed | (self.own.uninformed & ~np.isposinf(self.limit))

    def solve(self, critical: Floats, index: Ints, side: str) -> tuple[Floats, Floats]:
        q, is_known = np.maximum(critical, 0), ~self.own.uninformed[index]
        lower, upper = self.own.solve(q, index, "both")
        lower = np.fmax(
            np.where(is_known, lower, -np.inf),
            np.where(np.isposinf(self.limit[index]), -1, -np.inf),
        )
        upper = np.where(is_known & ~np.isnan(upper), upper, np.inf)
        low, high = self.absolute.solve(q, index, "both")
        # A difference's lower end is where the control is high.
        bounds = [2 * base.estimate[index] - base.solve(q, index, "both")[0] for base in self.bases]
        greatest = np.where(np.isnan(bounds[-1]), bounds[0], bounds[-1])
        near = np.where(low > 0, low, high) / greatest
        near = np.where((q < self.limit[index]) & (greatest > 0), near, np.nan)
        below, above = around(near, np.zeros(len(q)), np.zeros(len(q)))
        is_open = (low <= 0) & (high >= 0)
        lower = np.where(
            is_open, np.minimum(lower, 0), np.fmax(lower, np.where(low > 0, below, np.nan))
        )
        upper = np.where(
            is_open, np.maximum(upper, 0), np.fmin(upper, np.where(high < 0, above, np.nan))
        )
        return open_end(lower, upper, side)

    def score(self, theta: Floats, index: Ints, side: str) -> Floats:
        def covers(q: Floats, which: Ints) -> Mask:
            lower, upper = self.solve(q, index[which], side)
            return (lower <= theta[which]) & (theta[which] <= upper)

        size, limit = len(index), self.limit[index]
        score = np.full(size, 0.0 if side == "both" else _NO_EVIDENCE)
        is_null = (theta == 0) & (limit > 0)
        at_null = self.absolute.score(theta[is_null], index[is_null], side)
        score[is_null] = np.where(at_null > 0, np.minimum(at_null, limit[is_null]), score[is_null])
        rest = np.flatnonzero(~is_null)
        rest = rest[~covers(np.full(len(rest), 1e-9), rest)]
        score[rest] = bisect(covers, np.full(len(rest), 1e9), np.full(len(rest), 1e-9), rest)
        return score
