"""The variance that a segment of an experiment lacks, and that the other segments show.

Where a treatment makes purchases rarer and larger, some segment's treated arm has met none of them.
Its mean and its variance are then both too low, and neither arm's rows give any hint of that. So
the two arms' variances are taken to stand in one ratio in all the segments, each of which has a
scale of its own. For a segment:

1. ``PooledArms`` holds each arm's variance and skewness within all the segments together.
2. Both of the segment's arms estimate its scale, and so the variance that each should have.
3. An arm with less than that gets the shortfall added, at the end toward which its tail points.

This only ever widens an interval. It is a heuristic, checked by simulation: see "Segments of an
experiment" in doc/methods.rst. The first axis of an array is the arm: treated, then control.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ebyframe._intervals.padding import sum_of_cubes_of
from ebyframe._standard_errors.statistic import Statistic, lift_weights, separate_terms
from ebyframe._typing import Floats

# In the pooling, a segment's variances count as if its scale were at most this many medians.
_LARGEST_SCALE = 4.0
# The scales and the pooled variances depend on each other, and are refitted this many times.
_REFITS = 4
# A count of rare values is taken to fall short by at most this many of its standard deviations.
_LARGEST_SHORTFALL = 4.0
# A scale that rests on k rare values is often too low, so a shortfall allows for this many more.
_VALUES_ADDED = 3.0


@dataclass(frozen=True, eq=False)
class ArmMoments:
    """The number of units in two arms, and the second and third central moments of one unit.

    A unit is a row, or a cluster. Each field has shape (2, K), and is NaN for an arm too small.
    """

    count: Floats
    variance: Floats
    third_moment: Floats

    @classmethod
    def of(cls, difference: Statistic) -> Self:
        """Read the arms off a difference, in which the treated arm's terms have positive weights.

        The mean of n units has the variance ``m2 / n`` and the third cumulant ``m3 / n**2``.
        """
        totals = np.zeros((3, 2, len(difference.estimate)))
        for term in separate_terms(difference):
            n = term.sums.count
            third_cumulant = (np.abs(term.weight) / n) ** 3 * sum_of_cubes_of(term.sums)
            is_in_arm = np.array([term.weight > 0, term.weight < 0])
            own = np.array([n, term.variance(), third_cumulant])
            totals += np.where(is_in_arm, own[:, None], 0.0)
        count, variance, third_cumulant = totals
        count = np.where(count > 1, count, np.nan)
        return cls(count, count * variance, count**2 * third_cumulant)

    @property
    def skewness(self) -> Floats:
        """The skewness of one unit, or 0 in a constant arm."""
        return np.where(self.variance > 0, self.third_moment / self.variance**1.5, 0.0)


@dataclass(frozen=True, eq=False)
class PooledArms:
    """The variance and the skewness of a unit of each arm, within all the segments. Shape (2, K).

    The variances are in no particular units, since only their ratio is used.
    """

    variance: Floats
    skewness: Floats

    @classmethod
    def of(cls, differences: list[Statistic], layout: tuple[int, int, int]) -> Self:
        """Pool the segments, and return the result for the parameters of one of the statistics.

        There is a statistic for each segment, or one for them all. One after another, their
        parameters fill an array of shape ``layout``, whose middle axis is the segment.
        """
        moments = [ArmMoments.of(difference) for difference in differences]
        stacked = np.concatenate(
            [[each.count, each.variance, each.third_moment] for each in moments], axis=-1
        )
        is_usable = np.isfinite(stacked).all(axis=(0, 1))
        segments = ArmMoments(*np.where(is_usable, stacked, 0.0).reshape(3, 2, *layout))

        # The first guess at a segment's scale is the sum of its two variances.
        pooled = cls._within(segments, segments.variance.sum(axis=0))
        for _ in range(_REFITS):
            pooled = cls._within(segments, pooled._parts_of_scale(segments).sum(axis=0))

        n_parameters = len(differences[0].estimate)
        both = np.broadcast_to([pooled.variance, pooled.skewness], (2, 2, *layout))
        variance, skewness = both.reshape(2, 2, -1)[..., :n_parameters].copy()
        return cls(variance, skewness)

    @classmethod
    def _within(cls, segments: ArmMoments, scale: Floats) -> Self:
        """Average the moments over the segments, which have these scales.

        A segment of far larger values is scaled down first, or it would speak for all the others.
        """
        shrinkage = np.fmin(_LARGEST_SCALE * _lower_median(scale) / scale, 1)
        share = segments.count / segments.count.sum(axis=2, keepdims=True)
        variance = np.sum(share * shrinkage * segments.variance, axis=2, keepdims=True)
        third_moment = np.sum(share * shrinkage**1.5 * segments.third_moment, axis=2, keepdims=True)
        return cls(variance, ArmMoments(segments.count, variance, third_moment).skewness)

    def _parts_of_scale(self, arms: ArmMoments) -> Floats:
        """Return each arm's part in a segment's scale, which is the sum of the two.

        The scale is the mean of the arms' variances over the pooled ones, weighted by precision.
        For rare events of one size in each arm, it is the number of events that were seen over the
        number expected, as in a score test.
        """
        varies = self.variance > 0
        precision = varies / _relative_variance(self.skewness, arms.count)
        ratio = np.where(varies, arms.variance / self.variance, 0.0)
        return np.asarray(precision * ratio / precision.sum(axis=0))

    def shortfall(self, difference: Statistic) -> "Shortfall":
        """Return how far the variances of a segment's two means are below what they should be.

        An arm that expects k rare values has a mean with the skewness ``1 / sqrt(k)``, and chance
        can take away only some ``sqrt(k)`` of them. So a shortfall counts up to the share
        ``4 * skewness`` of the variance. In a large segment, or without a tail, a low variance is
        taken to be real. The result is multiplied by ``1 + 3 v``, where v is the relative variance
        of the scale: 1 / k, if the segment's two arms have k events.
        """
        arms = ArmMoments.of(difference)
        parts = self._parts_of_scale(arms)
        scale = parts.sum(axis=0)
        expected = scale * self.variance / arms.count
        lacking = expected - arms.variance / arms.count
        by_chance = _LARGEST_SHORTFALL * expected * self.skewness / np.sqrt(arms.count)
        below = np.minimum(lacking, np.maximum(-by_chance, 0))
        above = np.minimum(lacking, np.maximum(by_chance, 0))

        of_each_part = (parts / scale) ** 2 * _relative_variance(arms.skewness, arms.count)
        factor = 1 + _VALUES_ADDED * of_each_part.sum(axis=0)
        return Shortfall(np.nan_to_num(factor * below), np.nan_to_num(factor * above))


def _lower_median(scale: Floats) -> Floats:
    """Return the median of the positive scales over the segments; of two middle ones, the lower."""
    is_positive = scale > 0
    ordered = np.sort(np.where(is_positive, scale, np.inf), axis=1)
    middle = (is_positive.sum(axis=1, keepdims=True) - 1) // 2
    return np.take_along_axis(ordered, middle, axis=1)


def _relative_variance(skewness: Floats, count: Floats) -> Floats:
    """Return ``(2 + skewness**2) / n``, about the variance of a sample variance over its square.

    The true value has the kurtosis, which no summary keeps. This agrees with it for Gaussian data
    and for rare events of one size.
    """
    return (2 + skewness**2) / count


@dataclass(frozen=True, eq=False)
class Shortfall:
    """The variance to add to each arm's mean, for the end below it and for the end above it.

    It is negative for an arm that varies more than it should. Each field has shape (2, K).
    """

    below: Floats
    above: Floats

    def in_sum(self, treated_weight: Floats | float, control_weight: Floats | float) -> Floats:
        """Return the variance to add at each end of a weighted sum of the two means: (2, K)."""
        added = np.zeros(self.below.shape)
        for arm, weight in enumerate([treated_weight, control_weight]):
            ends = np.array([self.below[arm], self.above[arm]])
            added += np.square(weight) * np.where(np.less(weight, 0), ends[::-1], ends)
        return np.asarray(np.fmax(added, 0))

    def in_lift(self, difference: Statistic) -> Floats:
        """Return the same for the lift of the means in this difference, by the delta method."""
        if difference.compared is None:
            return np.zeros(self.below.shape)
        return self.in_sum(*lift_weights(*difference.compared))
