"""The end nearer no effect, where the arms were assigned at random.

If the treatment does nothing, the arms follow one law, and what has not been seen cancels. So the
end nearer no effect needs no padding where it excludes no effect, but only Edgeworth's term for
the skewness. The far end is always padded. The method is asymptotic, and has been checked by
simulation alone: see "Randomized arms" in doc/methods.rst. In a segment, either end may also get
a variance that the other segments show (``siblings.py``).

A *padded* end is one that allows for a value not yet seen (``padding.py``). An arm *looks tame* if
it has met none of its rare large values, so that its variance is too small.

For a treatment that helps, ``RobustCI(Lift(), randomized=True)`` gets its lower end thus:

1. ``RandomizedDifference._distances`` gives the lower end L of the difference in means: the higher
   of the padded end and, if it is above 0, the unpadded one.
2. If L is not above 0, the lift's end is its own padded Fieller end, lowered to 0 if need be.
3. Otherwise it is L over a padded upper bound on the control's mean, or its own padded Fieller end
   if that is higher. ``RandomizedLift.solve`` takes these two steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ebyframe._aggregates.summary import Term
from ebyframe._intervals.padding import (
    NO_EVIDENCE,
    Allowance,
    LeastError,
    Padding,
    Widest,
    is_at_bounds,
    planned_growth,
    sum_of_cubes_of,
)
from ebyframe._intervals.pivot import SMALLEST_SCORE, Pivot, own_variance, padded_pivot
from ebyframe._intervals.siblings import PooledArms, Shortfall
from ebyframe._numerics.rounding import around, open_end
from ebyframe._numerics.search import bisect
from ebyframe._numerics.tails import student_critical, student_log_tail
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._typing import Floats, Ints, Mask

# A tail probability with a smaller logarithm is about to underflow.
_LEAST_LOG_TAIL = -690.0
# A search for a score ends here, in place of infinity.
_LARGEST_SCORE = 1e9


def randomized_pivot(
    difference: Statistic,
    lift: Statistic | None,
    horizon: float | None,
    siblings: PooledArms | None,
) -> Pivot:
    """Return the pivot of the difference between two random arms, or of their lift if it is given.

    ``horizon`` is the planned number of rows, if there is one. In a segment, ``siblings`` says how
    the arms vary in all the segments.
    """
    shortfall = None if siblings is None else siblings.shortfall(difference)
    if lift is None:
        return RandomizedDifference.of_arms(difference, horizon, shortfall)
    return RandomizedLift.of_arms(lift, difference, horizon, shortfall)


@dataclass(frozen=True)
class RandomizedDifference(Pivot):
    """The padded pivot of a difference in means, with a tighter end on the side of 0.

    With q the t quantile at Welch's degrees of freedom, that end lies r from the estimate, where::

        r**2 = q**2 * (variance + edgeworth_term * r),    and r is at least q * pooled_floor

    It is taken where it excludes 0 and is tighter than the padded end.

    Attributes
    ----------
    variance : ndarray of shape (K,)
        Welch's variance of the difference, or NaN where only the padded end is to be used.
    edgeworth_term : ndarray of shape (K,)
        ``(2 / 3) max(k, 0) / variance``, where k is the third cumulant of the difference, signed
        toward 0. It is never negative, so it only widens.
    pooled_floor : ndarray of shape (K,)
        The pooled standard error where the smaller arm can look tame, and otherwise 0. In a
        segment it is at least the error with the variance that the other segments show.
    welch_df : ndarray of shape (K,)
        Welch's degrees of freedom. ``df`` holds those of the padded interval, which are fewer.
    """

    variance: Floats = field(kw_only=True)
    edgeworth_term: Floats = field(kw_only=True)
    pooled_floor: Floats = field(kw_only=True)
    welch_df: Floats = field(kw_only=True)

    @classmethod
    def of_arms(
        cls, difference: Statistic, horizon: float | None, shortfall: Shortfall | None = None
    ) -> Self:
        """Return the pivot of the treated arm's mean minus the control's."""
        added_variance = None if shortfall is None else shortfall.in_sum(1, -1)
        padded = padded_pivot(difference, horizon, added_variance)
        terms = difference.terms
        toward_zero = -np.sign(difference.estimate)
        variance = padded.stderr**2
        # The third cumulant of a sum of weight * mean is the sum of (weight / n)^3 M3.
        third_cumulant = sum(
            (term.weight / term.sums.count) ** 3 * sum_of_cubes_of(term.sums) for term in terms
        )
        varies = np.greater(sum(term.variance() for term in terms), 0)
        # Counts of events are padded exactly already.
        has_bounds = np.any([is_at_bounds(term) for term in terms], axis=0)
        floor = difference.pooled_floor
        if floor is None:
            floor = _pooled_floor(terms, toward_zero)
        if added_variance is not None:
            lower, upper = LeastError.of(
                own_variance(difference), added_variance
            ).standard_deviation
            floor = np.fmax(floor, np.where(toward_zero < 0, lower, upper))
        return cls(
            **vars(padded),
            variance=np.where(varies & ~has_bounds, variance, np.nan),
            edgeworth_term=2 / 3 * np.maximum(toward_zero * third_cumulant, 0) / variance,
            pooled_floor=floor,
            welch_df=np.fmax(difference.df, padded.df),
        )

    def _distances(self, critical: Floats, index: Ints) -> Floats:
        padded = super()._distances(critical, index)
        unpadded = self._unpadded_distance(critical, index)
        estimate = self.estimate[index]
        is_near_end = np.array([estimate > 0, estimate < 0])
        excludes_zero = unpadded < np.abs(estimate)
        return np.where(is_near_end & excludes_zero, np.minimum(padded, unpadded), padded)

    def _unpadded_distance(self, critical: Floats, index: Ints) -> Floats:
        """Return r, the positive root of the quadratic above. Shape (m,)."""
        q = self._at_welch_df(np.maximum(critical, 0), index)
        half_term = q**2 * self.edgeworth_term[index] / 2
        root = half_term + np.sqrt(half_term**2 + q**2 * self.variance[index])
        return np.asarray(np.maximum(root, q * self.pooled_floor[index]))

    def _at_welch_df(self, critical: Floats, index: Ints) -> Floats:
        """Return the quantile at ``welch_df`` with the tail that ``critical`` has at ``df``."""
        log_tail = student_log_tail(critical, self.df[index])
        quantile = student_critical(np.exp(log_tail.clip(_LEAST_LOG_TAIL)), self.welch_df[index])
        is_resolved = log_tail > _LEAST_LOG_TAIL
        return np.where(is_resolved, np.minimum(critical, np.abs(quantile)), critical)

    def score(self, theta: Floats, index: Ints, side: str) -> Floats:
        """Return the padded score, or on the side of 0 the unpadded one if that is larger."""
        score = super().score(theta, index, side)
        estimate = self.estimate[index]
        # The unpadded end is dropped once it reaches 0, so a theta past 0 scores as 0 does.
        distance = np.minimum(np.sign(estimate) * (estimate - theta), np.abs(estimate))
        has_near_end = np.where(estimate > 0, side != "upper", side != "lower")
        near = np.flatnonzero((distance > 0) & has_near_end & (self.variance[index] > 0))
        score[near] = np.fmax(score[near], self._unpadded_score(distance[near], index[near]))
        return score

    def _unpadded_score(self, distance: Floats, index: Ints) -> Floats:
        """Return the critical value at which ``_unpadded_distance`` is this distance."""
        stderr = np.sqrt(self.variance[index] + self.edgeworth_term[index] * distance)
        q = distance / np.maximum(stderr, self.pooled_floor[index])
        tail = np.exp(student_log_tail(q, self.welch_df[index]).clip(_LEAST_LOG_TAIL))
        # The quantile is rounded upward, and a score must not be.
        return np.asarray(np.maximum(q, student_critical(tail, self.df[index]) * (1 - 1e-12)))


def _pooled_floor(terms: Sequence[Term], toward_zero: Floats) -> Floats:
    """Return the pooled standard error where the smaller arm can look tame, and otherwise 0.

    With 1 for the treated arm and 0 for the control, the pooled variance is
    ``(M2_0 + M2_1) / (n0 + n1 - 2) * (1 / n0 + 1 / n1)``. A small arm that has missed the long tail
    has too small a variance, and its mean errs away from that tail. That moves the estimate away
    from 0 where ``toward_zero * (M3_0 + M3_1) * (n0 - n1)`` is not negative.
    """
    if len(terms) != 2:
        # Arms that share clusters make one sample.
        return np.zeros(len(toward_zero))
    treated, control = (term.sums for term in terms)
    n1 = treated.count
    n0 = control.count
    sum_of_squares = treated.cleaned_sum_of_squares() + control.cleaned_sum_of_squares()
    sum_of_cubes = sum_of_cubes_of(treated) + sum_of_cubes_of(control)
    pooled_variance = sum_of_squares / (n0 + n1 - 2) * (1 / n0 + 1 / n1)
    can_look_tame = toward_zero * sum_of_cubes * (n0 - n1) >= 0
    # Joining statistics fills in a missing second sample with one of no weight.
    has_control = terms[1].weight != 0
    return np.where(can_look_tame & has_control, np.sqrt(pooled_variance), 0.0)


@dataclass(frozen=True)
class RandomizedLift(Pivot):
    """The pivot of a relative lift that excludes 0 exactly when the difference's does.

    Its end nearer 0 is then the difference's end divided by an upper bound on the control's mean,
    or its own padded end if that is tighter. The first stays finite where the control has no
    events. The interval comes from the fields below; those of ``Pivot`` only describe the fit.

    Attributes
    ----------
    padded : Pivot
        Fieller's pivot for the lift, padded at both ends.
    difference : RandomizedDifference
        The pivot of the difference in means.
    control_means : tuple of Pivot
        One or two pivots that bound the control's mean, the better last: see ``_control_means``.
    positive_up_to : ndarray of shape (K,)
        The critical value up to which the control's mean is known to be positive. It is infinite
        where no value in the data is negative.
    """

    padded: Pivot = field(kw_only=True)
    difference: RandomizedDifference = field(kw_only=True)
    control_means: tuple[Pivot, ...] = field(kw_only=True)
    positive_up_to: Floats = field(kw_only=True)

    @classmethod
    def of_arms(
        cls,
        lift: Statistic,
        difference: Statistic,
        horizon: float | None,
        shortfall: Shortfall | None = None,
    ) -> Self:
        """Return the pivot of a lift, given also the difference between the same two arms."""
        added_variance = None if shortfall is None else shortfall.in_lift(difference)
        padded = padded_pivot(lift, horizon, added_variance)
        difference_pivot = RandomizedDifference.of_arms(difference, horizon, shortfall)

        unknown = np.full((2, len(padded.df)), np.nan)
        treated, control = unknown if lift.compared is None else lift.compared
        control_z = unknown[0] if lift.denominator_z is None else lift.denominator_z
        # For a lift of ratios, that z-score may be the one of a ratio's own denominator.
        relative_variance = unknown[0] if lift.fieller is None else lift.fieller.quadratic
        control_stderr = np.abs(control) * np.sqrt(relative_variance)
        minimum = np.nan if difference.minimum is None else difference.minimum
        never_negative = np.greater_equal(minimum, 0)
        positive_up_to = np.where(never_negative, np.inf, control_z)

        is_infinite = never_negative & (control == 0) & (treated > 0)
        described = replace(
            padded,
            estimate=np.where(is_infinite, np.inf, padded.estimate),
            df=difference_pivot.df,
            denominator_z=positive_up_to,
        )
        growth = planned_growth(lift.count, horizon)
        return cls(
            **vars(described),
            padded=padded,
            difference=difference_pivot,
            control_means=_control_means(
                control, control_stderr, difference_pivot, difference.terms, growth, shortfall
            ),
            positive_up_to=positive_up_to,
        )

    @property
    def uninformed(self) -> Mask:
        """The parameters with no evidence. For values never negative, the difference suffices."""
        never_negative = np.isposinf(self.positive_up_to)
        return self.difference.uninformed | (self.padded.uninformed & ~never_negative)

    def solve(self, critical: Floats, index: Ints, side: str) -> tuple[Floats, Floats]:
        """Return the padded ends of the lift, brought into agreement with the difference."""
        critical = np.maximum(critical, 0)
        lower, upper = self._padded_ends(critical, index)
        difference_lower, difference_upper = self.difference.solve(critical, index, "both")

        # Where the difference excludes 0, its near end bounds the lift. fmax and fmin skip NaN.
        is_gain = difference_lower > 0
        is_loss = difference_upper < 0
        near_difference = np.where(is_gain, difference_lower, difference_upper)
        near_lift = near_difference / self._greatest_control_mean(critical, index)
        no_distance = np.zeros(len(critical))
        rounded_down, rounded_up = around(near_lift, no_distance, no_distance)
        lower = np.where(is_gain, np.fmax(lower, rounded_down), lower)
        upper = np.where(is_loss, np.fmin(upper, rounded_up), upper)

        # Where the difference covers 0, so must the lift.
        covers_zero = (difference_lower <= 0) & (difference_upper >= 0)
        lower = np.where(covers_zero, np.minimum(lower, 0), lower)
        upper = np.where(covers_zero, np.maximum(upper, 0), upper)
        return open_end(lower, upper, side)

    def _padded_ends(self, critical: Floats, index: Ints) -> tuple[Floats, Floats]:
        """Return the padded Fieller ends, or where there are none, the range of the lift."""
        lower, upper = self.padded.solve(critical, index, "both")
        is_known = ~self.padded.uninformed[index]
        # A mean that cannot be negative cannot lose more than all of itself.
        least_lift = np.where(np.isposinf(self.positive_up_to[index]), -1, -np.inf)
        lower = np.fmax(np.where(is_known, lower, -np.inf), least_lift)
        upper = np.where(is_known & ~np.isnan(upper), upper, np.inf)
        return lower, upper

    def _greatest_control_mean(self, critical: Floats, index: Ints) -> Floats:
        """Return an upper bound on the control's mean, or NaN unless that mean is positive."""
        # Each pivot is padded as a difference is, whose lower end is where the control is high.
        # So the upper bound is the mirror image of the lower end.
        bounds = [
            2 * pivot.estimate[index] - pivot.solve(critical, index, "both")[0]
            for pivot in self.control_means
        ]
        bound = np.where(np.isnan(bounds[-1]), bounds[0], bounds[-1])
        is_positive = (critical < self.positive_up_to[index]) & (bound > 0)
        return np.where(is_positive, bound, np.nan)

    def score(self, theta: Floats, index: Ints, side: str) -> Floats:
        """Return the difference's score at a theta of 0, and elsewhere invert ``solve``."""
        score = np.full(len(index), 0.0 if side == "both" else NO_EVIDENCE)

        positive_up_to = self.positive_up_to[index]
        is_null = (theta == 0) & (positive_up_to > 0)
        of_difference = self.difference.score(theta[is_null], index[is_null], side)
        capped = np.minimum(of_difference, positive_up_to[is_null])
        score[is_null] = np.where(of_difference > 0, capped, score[is_null])

        def covers_theta(critical: Floats, which: Ints) -> Mask:
            lower, upper = self.solve(critical, index[which], side)
            return (lower <= theta[which]) & (theta[which] <= upper)

        others = np.flatnonzero(~is_null)
        searched = others[~covers_theta(np.full(len(others), SMALLEST_SCORE), others)]
        covering = np.full(len(searched), _LARGEST_SCORE)
        excluding = np.full(len(searched), SMALLEST_SCORE)
        score[searched] = bisect(covers_theta, covering, excluding, searched)
        return score


def _control_means(
    mean: Floats,
    stderr: Floats,
    difference: Pivot,
    terms: Sequence[Term],
    growth: Floats | float,
    shortfall: Shortfall | None,
) -> tuple[Pivot, ...]:
    """Return the pivots that bound the control's mean, which has this estimate and error.

    The first takes the error and the padding of the whole difference, which bound the control's.
    Where the difference's ``terms`` keep the arms apart, a second takes those of the control alone.
    Both are only ever solved at a given critical value, so they need no degrees of freedom.
    """
    unknown = np.broadcast_to(np.nan, len(mean))
    loose_stderr = np.fmax(difference.stderr, stderr)
    loose = Pivot(mean, loose_stderr, unknown, unknown, padding=difference.padding)
    if len(terms) != 2:
        return (loose,)
    treated, control = terms
    # The treated arm has no weight here, but the control may borrow its extremes.
    padding: Allowance = Padding.of((treated.times(0.0), control), growth)
    own_stderr = np.fmax(np.sqrt(control.variance()), stderr)
    own_stderr = np.where(own_stderr > 0, own_stderr, padding.standard_deviation[0])
    own_stderr[control.weight == 0] = np.nan
    if shortfall is not None:
        padding = Widest(padding, LeastError.of(control.variance(), shortfall.in_sum(0, -1)))
    tight = Pivot(mean, own_stderr, unknown, unknown, padding=padding.in_units_of(own_stderr))
    return loose, tight
