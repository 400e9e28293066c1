"""The pivot: a statistic that follows about a t law at the true value, and its inverse.

A constructor chooses a critical value, such as a quantile of t or a mixture's boundary, and the
pivot turns it into an interval. There are three ways to make one from a ``Statistic``:

- ``Pivot.of`` gives the t interval, or Fieller's for a ratio.
- ``padded_pivot`` moves each end outward, to allow for a value not yet seen (``padding.py``).
- ``randomized.py`` takes the padding back from the end nearer no effect.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ebyframe._intervals.padding import (
    Allowance,
    LeastError,
    Widest,
    allowance_for,
    is_at_bounds,
    planned_growth,
)
from ebyframe._numerics.rounding import EPSILON, around, open_end, oriented, stderr_floor
from ebyframe._numerics.search import bisect
from ebyframe._standard_errors.statistic import FiellerTerms, Scale, Statistic
from ebyframe._typing import Floats, Ints, Mask

# Below this the variance behind a standard error has lost digits to underflow.
_SMALLEST_STDERR = 1e-150
# A denominator this many standard errors below 0 is negative beyond doubt.
_SURELY_NEGATIVE = 8.0
# A search for a score starts here, in place of 0.
SMALLEST_SCORE = 1e-9


@dataclass(frozen=True)
class Pivot:
    """The statistic ``(estimate - theta) / stderr`` of K parameters, as a function of theta.

    ``solve`` gives the interval at a critical value, and ``score`` is its inverse: the critical
    value at which an end reaches theta. Both take ``index``, the positions of the m parameters
    asked about, and their other arrays have shape (m,). ``side`` is "both", "lower" or "upper".

    Attributes
    ----------
    estimate, stderr, df, count : ndarray of shape (K,)
        The estimates, their standard errors and degrees of freedom, and the rows behind them.
    fieller : FiellerTerms or None
        For a ratio, how the variance changes with theta.
    denominator_z : ndarray of shape (K,) or None
        For a ratio, the denominator over its standard error. At a larger critical value Fieller's
        set can be two rays. The whole line is reported there, so every set is an interval.
    scale : Scale or None
        A scale on which the interval is symmetric, by the delta method.
    padding : Allowance or None
        How far each end moves outward, to allow for a value not yet seen.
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
        """Return the pivot of a statistic, with no padding."""
        return cls(
            statistic.estimate,
            statistic.stderr,
            statistic.df,
            statistic.count,
            statistic.fieller,
            statistic.denominator_z,
            statistic.scale,
        )

    @property
    def uninformed(self) -> Mask:
        """The parameters that have no usable standard error, and so no evidence. Shape (K,)."""
        usable = (self.stderr > _SMALLEST_STDERR) & (self.stderr < np.inf) & (self.df > 0)
        usable &= self.stderr > stderr_floor(self.estimate)
        if self.scale is not None:
            usable &= np.isfinite(self.scale.transform(self.estimate))
        return ~usable

    def solve(self, critical: Floats, index: Ints, side: str) -> tuple[Floats, Floats]:
        """Return the ends of the set of theta whose score is below the critical value."""
        estimate = self.estimate[index]
        below, above = self._distances(critical, index)
        if self.scale is None:
            lower, upper = around(estimate, below, above)
        else:
            lower, upper = _ends_on_scale(self.scale, estimate, below, above)
        is_whole_line = critical >= self._greatest_score(index, side)
        lower = np.where(is_whole_line, -np.inf, lower)
        upper = np.where(is_whole_line, np.inf, upper)
        return open_end(lower, upper, side)

    def _distances(self, critical: Floats, index: Ints) -> Floats:
        """Return the distances from the estimate to the lower and the upper end. Shape (2, m)."""
        stderr = self.stderr[index]
        if self.fieller is None:
            distances = np.array([critical * stderr] * 2)
        else:
            distances = _fieller_distances(self.fieller.take(index), stderr, critical)
        if self.padding is None:
            return distances
        extra_errors = self.padding.critical(critical, index) - critical
        return distances + extra_errors * stderr

    def _greatest_score(self, index: Ints, side: str) -> Floats:
        """Return the critical value from which a ratio's interval is the whole line."""
        if self.denominator_z is None:
            return np.array(np.inf)
        z = self.denominator_z[index]
        if side == "both":
            return np.abs(z)
        # With a denominator of unknown sign, both of its tails would count against one end. So a
        # negative one gives no evidence until it is surely negative.
        return np.asarray(np.maximum(z, -z - _SURELY_NEGATIVE).clip(0))

    def score(self, theta: Floats, index: Ints, side: str) -> Floats:
        """Return the statistic at theta, signed so that large values rule theta out."""
        gap = self._gap(theta, index)
        stderr = self.stderr[index]
        z = (
            -gap / stderr
            if self.fieller is None
            else _fieller_z(self.fieller.take(index), stderr, gap)
        )
        score = oriented(z, side)
        greatest = self._greatest_score(index, side)
        if self.padding is not None:
            score = self._padded_score(self.padding, np.minimum(score, greatest), gap, index, side)
            if side == "both":
                score = np.maximum(score, 0)
        return score if self.denominator_z is None else np.clip(score, -greatest, greatest)

    def _gap(self, theta: Floats, index: Ints) -> Floats:
        """Return ``theta - estimate``, or on a scale h, ``(h(theta) - h(estimate)) / h'``."""
        estimate = self.estimate[index]
        if self.scale is None:
            return theta - estimate
        transformed_gap = self.scale.transform(theta) - self.scale.transform(estimate)
        return transformed_gap / self.scale.derivative(estimate)

    def _padded_score(
        self, padding: Allowance, unpadded: Floats, gap: Floats, index: Ints, side: str
    ) -> Floats:
        """Return the critical value at which the padded end is ``gap`` from the estimate."""
        faces_upper_end = gap > 0 if side == "both" else np.full(len(gap), side == "upper")
        end = faces_upper_end.astype(int)
        distance = np.abs(gap)
        if self.fieller is None:
            # A weak denominator may have cut the unpadded score short. That cap is applied later.
            z = np.where(unpadded > 0, distance / self.stderr[index], unpadded)
            return np.where(np.isinf(unpadded), unpadded, padding.score(z, end, index))

        # Fieller's end plus the padding has no inverse in closed form. Padding only widens, so
        # the score lies between 0 and the unpadded one.
        def covers_theta(critical: Floats, which: Ints) -> Mask:
            distances = self._distances(critical, index[which])
            return np.asarray(distances[end[which], np.arange(len(which))] >= distance[which])

        score = np.minimum(unpadded, 0)
        searched = np.flatnonzero(unpadded > SMALLEST_SCORE)
        covering = np.nextafter(unpadded[searched], np.inf)
        excluding = np.full(len(searched), SMALLEST_SCORE)
        score[searched] = bisect(covers_theta, covering, excluding, searched)
        return score


def _ends_on_scale(
    scale: Scale, estimate: Floats, below: Floats, above: Floats
) -> tuple[Floats, Floats]:
    """Return ``h^-1(h(estimate) - h' below)`` and ``h^-1(h(estimate) + h' above)``."""
    derivative = scale.derivative(estimate)
    ends = around(scale.transform(estimate), derivative * below, derivative * above)
    lower, upper = map(scale.inverse, ends)
    # The inverse rounds too.
    return lower - 4 * EPSILON * np.abs(lower), upper + 4 * EPSILON * np.abs(upper)


def _fieller_z(terms: FiellerTerms, stderr: Floats, gap: Floats) -> Floats:
    """Return ``-gap / sqrt(stderr**2 + 2 linear gap + quadratic gap**2)``.

    The variance is divided through by ``gap**2``, so that an infinite theta has its limit.
    """
    relative_variance = (stderr / gap) ** 2 + 2 * terms.linear / gap + terms.quadratic
    return np.where(gap == 0, 0.0, -np.sign(gap) / np.sqrt(np.maximum(relative_variance, 0)))


def _fieller_distances(terms: FiellerTerms, stderr: Floats, critical: Floats) -> Floats:
    """Return the distances to the lower and the upper end of Fieller's interval. Shape (2, m).

    With q the critical value, the ends are the roots of ``a gap**2 - 2 q b gap - (q stderr)**2``,
    where ``a = 1 - q**2 quadratic`` and ``b = q linear``. They are infinite unless a is positive.
    """
    # Rounding a downward can only widen the interval.
    a = 1 - critical**2 * terms.quadratic - 8 * EPSILON
    b = critical * terms.linear
    root = np.abs(b) + np.sqrt(b**2 + a * stderr**2)
    longer = critical * root / a
    # This one comes from the product of the roots, since a subtraction would lose digits.
    shorter = critical * stderr**2 / root
    is_longer = np.array([b < 0, b > 0])
    return np.where(a > 0, np.where(is_longer, longer, shorter), np.inf)


def padded_pivot(
    statistic: Statistic,
    horizon: float | None,
    added_variance: Floats | None = None,
    borrowed: Allowance | None = None,
) -> Pivot:
    """Return the pivot of a statistic, with an allowance for one value that has not been seen.

    ``horizon`` is the planned number of rows, if there is one. ``added_variance``, of shape (2, K),
    is what a segment lacks at each end (``siblings.py``), and that end is then at least as far out
    as the t interval's with it added. A statistic that has no samples behind it has nothing to pad.
    ``borrowed`` is an allowance from the rivals (``rivals.py``), which counts where it is wider.
    """
    pivot = Pivot.of(statistic)
    if not statistic.terms:
        return pivot
    padding = allowance_for(statistic, planned_growth(statistic.count, horizon))
    if borrowed is not None:
        padding = Widest(padding, borrowed)
    stderr = _stderr_for_padding(statistic, padding)

    # Welch's degrees of freedom are too many when a small arm looks tame. Hsu's, which are those
    # of the smallest sample, never are.
    hsu_df = np.min([term.sums.degrees_of_freedom() for term in statistic.terms], axis=0)
    df = np.fmin(statistic.df, hsu_df)
    # Where the added row goes to a known bound, the normal quantile will do.
    at_bounds = np.all([is_at_bounds(term) for term in statistic.terms], axis=0)
    df[at_bounds] = np.inf

    is_unknown = ~padding.is_known | (np.isnan(statistic.stderr) & ~at_bounds)
    stderr[is_unknown] = np.nan
    if added_variance is not None:
        padding = Widest(padding, LeastError.of(own_variance(statistic), added_variance))
    return replace(pivot, stderr=stderr, df=df, padding=padding.in_units_of(stderr))


def own_variance(statistic: Statistic) -> Floats:
    """Return the squared standard error, or beside a constant sample, the others' variance."""
    of_terms = sum(term.variance() for term in statistic.alternative_terms or statistic.terms)
    return np.where(statistic.stderr > 0, statistic.stderr**2, of_terms)


def _stderr_for_padding(statistic: Statistic, padding: Allowance) -> Floats:
    """Return the standard errors that the padding is measured in, as a new array of shape (K,).

    A constant sample makes a statistic's standard error 0. With the added row it does no harm,
    so the error is then that of the other samples, or if all are constant, that of the padding.
    """
    stderr = np.array(statistic.stderr)
    lacking = np.flatnonzero(~(statistic.stderr > 0))
    variance = sum(term.take(lacking).variance() for term in statistic.terms)
    with_added_row = padding.standard_deviation[:, lacking].max(axis=0)
    stderr[lacking] = np.where(np.greater(variance, 0), np.sqrt(variance), with_added_row)
    if statistic.pooled_stderr is None:
        return stderr
    # In clusters, a small arm that looks tame has no single row's extreme to borrow.
    return np.fmax(stderr, statistic.pooled_stderr())
