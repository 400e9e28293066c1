"""What floating-point rounding does to variances and to the ends of intervals.

A variance that is truly 0 seldom comes out as 0. Taken at face value, what is left would give an
interval of almost no width, and so a false discovery. The first half of this module tells when a
variance is only rounding. No single threshold can do that, because what is left depends on the
order of the arithmetic:

* Where values are subtracted first and then squared, what is left of a *standard deviation* is a
  few epsilons of the values. Such tests allow from under one epsilon to 1e-10 of the values: the
  more steps of arithmetic lie behind the number, the more they allow.
* Where values are squared first and then subtracted, what is left of a *variance* is a few epsilons
  of the squares. That test allows 1e-12 of the squares, which is 1e-6 of the values.

The thresholds are generous margins and not error bounds. Each function works entry by entry.
"""

from typing import TypeAlias

import numpy as np

from ebyframe._typing import Floats, Mask

EPSILON = float(np.finfo(float).eps)

_Numbers: TypeAlias = Floats | np.floating | float

# About 450 epsilons, for numbers that come from a weighted sum over the rows.
_AFTER_SUMS = 1e-13
# About 4500 epsilons, for the residuals of a least squares fit.
_AFTER_LEAST_SQUARES = 1e-12
# On the scale of variances, so 1e-10 of a standard deviation. The weights of a combination are
# themselves estimated, and bring their own rounding.
_AFTER_COMBINING = 1e-20
# A difference that is this share of its terms has about four digits left.
_AFTER_CANCELLATION = 1e-12


def rounding_error_of_mean(mean: Floats, count: Floats, foreign_epsilon: float) -> Floats:
    """How far rounding may have moved a mean of ``count`` values.

    Our own means are allowed 4 epsilons of themselves. ``foreign_epsilon`` is the machine epsilon
    of another tool that computed the mean, or 0 if we did. Its running sum of n values errs by up
    to ``n * foreign_epsilon / 4`` of itself. Few tools do as badly, so that allowance is capped at
    ``0.03 * sqrt(foreign_epsilon)``: 4e-10 in double precision, and 1e-5 in single.
    """
    running_sum_error = (count / 4 + 4) * foreign_epsilon
    foreign_error = np.minimum(running_sum_error, 0.03 * np.sqrt(foreign_epsilon))
    return np.asarray((foreign_error + 4 * EPSILON) * np.abs(mean))


def is_constant_column(sum_of_squares: Floats, count: Floats, error_of_mean: Floats) -> Mask:
    """Whether a sum of squares is no more than an error in the mean would give a constant.

    If every value is c and the computed mean is c + e, the sum of squares is ``count * e**2``.
    """
    return sum_of_squares <= count * error_of_mean**2


def is_constant_combination(sum_of_squares: _Numbers, sum_over_columns: _Numbers) -> Mask:
    """Whether a weighted sum of columns is constant, though the columns themselves vary.

    ``sum_over_columns`` is the sum of squares that it would have if they were uncorrelated.
    """
    return np.asarray(sum_of_squares <= _AFTER_COMBINING * sum_over_columns)


def is_perfect_fit(residual_norm: _Numbers, response_norm: _Numbers) -> Mask:
    """Whether least squares has left only rounding, which says nothing about the noise."""
    return np.asarray(residual_norm <= _AFTER_LEAST_SQUARES * response_norm)


def is_jackknife_constant(variance: Floats, estimate: Floats) -> Mask:
    """Whether leave-one-out estimates, with this jackknife variance, differ only by rounding."""
    return variance <= (_AFTER_SUMS * estimate) ** 2


def are_equal_estimates(first: Floats, second: Floats) -> Mask:
    """Whether two estimates differ only by rounding."""
    return np.abs(first - second) <= _AFTER_SUMS * np.abs(second)


def cancellation_floor(terms: Floats) -> Floats:
    """The size below which a difference between terms of this size is only rounding.

    It is for a moment that comes from subtracting sums of powers, as in
    ``sum(x**2) - n * mean**2`` or ``var(a) + var(b) - 2 cov(a, b)``.
    """
    return _AFTER_CANCELLATION * terms


def stderr_floor(estimate: Floats) -> Floats:
    """The size below which a standard error is only the rounding of its estimate.

    This last check meets standard errors from every source, the user's own among them. So it allows
    the least: at most a quarter of the gap between the estimate and the next float.
    """
    return EPSILON / 8 * np.abs(estimate)


def around(estimate: Floats, below: Floats, above: Floats) -> tuple[Floats, Floats]:
    """``estimate - below`` and ``estimate + above``, moved outward past their rounding error.

    The estimate is allowed 2 epsilons of itself. The distances, which come from quantile functions
    and square roots, are allowed 64.
    """
    slack = 2 * EPSILON * np.abs(estimate)
    lower = estimate - (below + 64 * EPSILON * np.abs(below) + slack)
    upper = estimate + (above + 64 * EPSILON * np.abs(above) + slack)
    return lower, upper


def oriented(gap: Floats, side: str) -> Floats:
    """The gap ``estimate - theta``, signed so that large values rule theta out on this side."""
    if side == "both":
        return np.abs(gap)
    return gap if side == "lower" else -gap


def open_end(lower: Floats, upper: Floats, side: str) -> tuple[Floats, Floats]:
    """The ends of an interval, with the one that ``side`` does not ask for moved to infinity."""
    return np.where(side == "upper", -np.inf, lower), np.where(side == "lower", np.inf, upper)


def symmetric(estimate: Floats, half_width: Floats, side: str) -> tuple[Floats, Floats]:
    """The interval ``estimate +- half_width``, rounded outward, or the one end of it asked for."""
    lower, upper = around(estimate, half_width, half_width)
    return open_end(lower, upper, side)
