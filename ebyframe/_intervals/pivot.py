"""A statistic that is about standard normal at the true value, and its inverse."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ebyframe._aggregates.summary import Term
from ebyframe._intervals.padding import Allowance, BetaLaws, Padding, Widest, is_at_bounds
from ebyframe._numerics.rounding import EPSILON, around, open_end, oriented, stderr_floor
from ebyframe._numerics.scales import Scale
from ebyframe._numerics.search import bisect
from ebyframe._standard_errors.statistic import FiellerTerms, Statistic
from ebyframe._typing import Floats, Ints, Mask

# Below this the variance behind a standard error has lost digits to underflow.
_SMALLEST_STDERR = 1e-150
# A denominator this many standard errors below 0 is negative beyond doubt.
_SURELY_NEGATIVE = 8.0


@dataclass(frozen=True)
class Pivot:
    """``z = -gap / sqrt(stderr**2 + 2 * tilt * gap + curvature * gap**2)``, gap = theta - estimate.

    Tilt and curvature give Fieller's statistic for a ratio. Capping ``|z|`` at the z-score of
    the denominator turns Fieller's two rays into the whole line, so every set is an interval.
    """

    estimate: Floats
    stderr: Floats
    df: Floats
    count: Floats
    fieller: FiellerTerms | None = None
    denominator_z: Floats | None = None
    scale: Scale | None = None
    padding: Allowance | None = None

    @classmethod
    def of(cls, statistic: Statistic) -> Self:
        s = statistic
        return cls(s.estimate, s.stderr, s.df, s.count, s.fieller, s.denominator_z, s.scale)

    @property
    def uninformed(self) -> Mask:
        usable = (self.stderr > _SMALLEST_STDERR) & (self.stderr < np.inf) & (self.df > 0)
        # An error below the estimate's own rounding is that rounding.
        usable &= self.stderr > stderr_floor(self.estimate)
        if self.scale is not None:
            usable &= np.isfinite(self.scale.transform(self.estimate))
        return ~usable

    def _cap(self, index: Ints, side: str) -> Floats:
        if self.denominator_z is None:
            return np.array(np.inf)
        z = self.denominator_z[index]
        # With a denominator of unknown sign, both of its tails would count against one end.
        return np.abs(z) if side == "both" else np.maximum(z, -z - _SURELY_NEGATIVE).clip(0)

    def score(self, theta: Floats, index: Ints, side: str) -> Floats:
        """The statistic, signed so that large values rule theta out."""
        estimate, stderr = self.estimate[index], self.stderr[index]
        gap = theta - estimate
        if self.scale is not None:
            gap = (
                self.scale.transform(theta) - self.scale.transform(estimate)
            ) / self.scale.derivative(estimate)
        z = -gap / stderr
        if self.fieller is not None:
            spread = (
                (stderr / gap) ** 2
                + 2 * self.fieller.linear[index] / gap
                + self.fieller.quadratic[index]
            )
            z = np.where(gap == 0, 0.0, -np.sign(gap) / np.sqrt(np.maximum(spread, 0)))
        score, cap = oriented(z, side), self._cap(index, side)
        if self.padding is not None:
            end = (
                (gap > 0).astype(int) if side == "both" else np.full(len(gap), int(side == "upper"))
            )
            score = self._padded_score(
                self.padding, np.minimum(score, cap), np.abs(gap), end, index
            )
            score = np.maximum(score, 0) if side == "both" else score
        return score if self.denominator_z is None else np.clip(score, -cap, cap)

    def _padded_score(
        self, padding: Allowance, z: Floats, gap: Floats, end: Ints, index: Ints
    ) -> Floats:
        if self.fieller is None:
            # The cap may have cut z short, and bounds the score later.
            score = padding.score(np.where(z > 0, gap / self.stderr[index], z), end, index)
            return np.where(np.isinf(z), z, score)

        def reaches_theta(q: Floats, which: Ints) -> Mask:
            found = self._reaches(q, index[which])[end[which], np.arange(len(which))]
            return np.asarray(found >= gap[which])

        score, far = np.minimum(z, 0), np.flatnonzero(z > 1e-9)
        score[far] = bisect(
            reaches_theta, np.nextafter(z[far], np.inf), np.full(len(far), 1e-9), far
        )
        return score

    def solve(self, critical: Floats, index: Ints, side: str) -> tuple[Floats, Floats]:
        """The values of theta whose score is below the critical value."""
        below, above = self._reaches(critical, index)
        lower, upper = around(estimate := self.estimate[index], below, above)
        if (scale := self.scale) is not None:
            centre, slope = scale.transform(estimate), scale.derivative(estimate)
            lower, upper = map(scale.inverse, around(centre, slope * below, slope * above))
            lower, upper = lower - 4 * EPSILON * np.abs(lower), upper + 4 * EPSILON * np.abs(upper)
        whole = critical >= self._cap(index, side)
        return open_end(np.where(whole, -np.inf, lower), np.where(whole, np.inf, upper), side)

    def _reaches(self, critical: Floats, index: Ints) -> Floats:
        """The distances from the estimate to the lower and the upper end."""
        reaches = np.array([self._reach(critical, end, index) for end in (-1, 1)])
        if self.padding is None:
            return reaches
        return reaches + (self.padding.critical(critical, index) - critical) * self.stderr[index]

    def _reach(self, critical: Floats, end: int, index: Ints) -> Floats:
        """The distance from the estimate to one end."""
        stderr = self.stderr[index]
        if self.fieller is None:
            return critical * stderr
        # The roots of shrink gap^2 - 2 critical lean gap - (critical stderr)^2, without cancelling.
        shrink = 1 - critical**2 * self.fieller.quadratic[index] - 8 * EPSILON
        lean = critical * self.fieller.linear[index]
        root = np.abs(lean) + np.sqrt(lean**2 + shrink * stderr**2)
        far, near = critical * root / shrink, critical * stderr**2 / root
        return np.where(shrink > 0, np.where(end * lean > 0, far, near), np.inf)


def padded_pivot(statistic: Statistic, horizon: float | None) -> Pivot:
    """This pivot with an allowance for a value not yet seen. One constant arm does no harm."""
    if not statistic.terms:
        return Pivot.of(statistic)
    growth = 1.0 if horizon is None else horizon / statistic.count
    padding = _allowance(statistic, statistic.terms, growth)
    if statistic.alternative_terms:
        padding = Widest(padding, _allowance(statistic, statistic.alternative_terms, growth))
    stderr, flat = np.array(statistic.stderr), np.flatnonzero(~(statistic.stderr > 0))
    variance = sum(term.take(flat).variance() for term in statistic.terms)
    spread = padding.scale[:, flat].max(axis=0)
    stderr[flat] = np.where(np.greater(variance, 0), np.sqrt(variance), spread)
    if statistic.pooled_stderr is not None:
        # In clusters, a small arm that looks tame has no single row's extreme to borrow.
        stderr = np.fmax(stderr, statistic.pooled_stderr)
    # Welch's degrees of freedom are too many when a small arm looks tame (Hsu's never are).
    df = np.fmin(
        statistic.df, np.min([term.sums.degrees_of_freedom() for term in statistic.terms], axis=0)
    )
    is_sure = np.all([is_at_bounds(term) for term in statistic.terms], axis=0)
    df[is_sure] = np.inf
    stderr[~padding.is_known | (np.isnan(statistic.stderr) & ~is_sure)] = np.nan
    return replace(Pivot.of(statistic), stderr=stderr, df=df, padding=padding.in_units_of(stderr))


def _allowance(statistic: Statistic, terms: tuple[Term, ...], growth: Any) -> Allowance:
    if statistic.bounds is None or not all(is_at_bounds(term).all() for term in terms):
        return Padding.of(terms, growth)
    return BetaLaws.of(terms, statistic.estimate, statistic.bounds)
