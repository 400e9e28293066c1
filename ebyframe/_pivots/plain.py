"""Pivots from the sums of independent rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from ebyframe._arguments.labels import positive_each
from ebyframe._pivots.pivot import Pivot, difference, welch
from ebyframe._summaries.summary import Sums
from ebyframe._summaries.terms import Term
from ebyframe._typing import Floats


def mean_pivot(moments: Sums, sigma: Any = None) -> Pivot:
    count = moments.count
    if sigma is not None:
        stderr = positive_each(sigma, moments.names, "sigma") / np.sqrt(count)
        return Pivot(moments.mean, stderr, np.broadcast_to(np.inf, len(count)), count)
    stderr, term = (
        moments.real_scatter() / ((count - 1) * count),
        Term(np.ones(len(count)), moments),
    )
    return Pivot(
        moments.mean,
        np.sqrt(stderr, out=stderr),
        moments.degrees_of_freedom(),
        count,
        terms=(term,),
    )


def mean_change(treated: Sums, control: Sums) -> Floats:
    """The difference in means, or 0 where it is within their rounding."""
    gap = treated.mean - control.mean
    return np.where(np.abs(gap) <= treated.noise() + control.noise(), 0.0, gap)


def mean_difference(treated: Sums, control: Sums, sigma: Any) -> Pivot:
    pivot = difference(mean_pivot(treated, sigma), mean_pivot(control, sigma))
    return replace(pivot, change=mean_change(treated, control))


def mean_lift(treated_moments: Sums, control_moments: Sums) -> Pivot:
    treated, control = mean_pivot(treated_moments), mean_pivot(control_moments)
    base = np.where(control.estimate == 0, np.nan, control.estimate)
    ratio, curvature = treated.estimate / base, (control.stderr / base) ** 2
    first, second = (treated.stderr / base) ** 2, ratio**2 * curvature
    return Pivot(
        (treated.estimate - base) / base,
        np.where(treated.uninformed | control.uninformed, 0.0, np.sqrt(first + second)),
        welch(first, treated.df, second, control.df),
        treated.count + control.count,
        ratio * curvature,
        curvature,
        base / control.stderr,
        mean_change(treated_moments, control_moments),
        (Term(1 / base, treated_moments), Term(-ratio / base, control_moments)),
    )
