"""The column ``expected`` of a report: a forecast of each row on new data."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ebyframe._base.ci import CIConstructor
from ebyframe._numerics.forecast import posterior_means, posterior_rates
from ebyframe._parameter_info import Interval
from ebyframe._report.background import EXPECTED
from ebyframe._report.report import Report
from ebyframe._typing import Floats, Ints
from ebyframe.classical import ClopperPearsonCI, PoissonCI

# With fewer candidates, the prior that a forecast rests on cannot be estimated.
_FEWEST_FOR_A_FORECAST = 10
# With fewer events, or fewer trials without one, a rate is far from normal.
_FEWEST_EVENTS = 10


def expected_column(report: Report, forecast: Floats | None) -> dict[str, Floats]:
    """Return the column for the reported rows, from every candidate's forecast if there is one.

    The interval has a guarantee and the forecast has none, so where they disagree the forecast
    moves to the nearer end. That brings it closer to the truth whenever the interval covers.
    """
    if forecast is None:
        return {}
    within = np.clip(forecast[report.selected], report.lower, report.upper)
    return {EXPECTED: np.where(report.lower <= report.upper, within, np.nan)}


def errors_of(constructor: CIConstructor) -> Floats:
    """Return half the width of each 68% interval: a standard error, even for a perfect score."""
    lower, upper = _one_error_interval(constructor)
    return (upper - lower) / 2


def forecast_scores(
    constructor: CIConstructor, own_errors: Callable[[CIConstructor], Floats]
) -> Floats | None:
    """Forecast every candidate of a leaderboard; None if there are too few.

    ``own_errors`` gives the part of each one's error that it does not share with the others.
    """
    info = constructor.parameter_info_
    if len(info) < _FEWEST_FOR_A_FORECAST:
        return None
    whole = errors_of(constructor)
    # Taking out what is shared spreads a very noisy candidate's error over all the others.
    own = np.minimum(own_errors(constructor), whole)

    is_binomial = isinstance(constructor, ClopperPearsonCI)
    if is_binomial or isinstance(constructor, PoissonCI):
        rarer = np.minimum(info.estimate, 1 - info.estimate) if is_binomial else info.estimate
        if (rarer * info.count < _FEWEST_EVENTS).any() and (own > 0).any():
            # Luck that is shared moves no candidate past another, as if there were more trials.
            size = info.count / np.median(own[own > 0] / whole[own > 0]) ** 2
            return posterior_rates(info.estimate, size, is_binomial=is_binomial)
    return posterior_means(info.estimate, own)


def forecast_effects(
    constructor: CIConstructor, metric: Ints, *, are_lifts: bool = False
) -> Floats | None:
    """Forecast each effect from those with the same number in ``metric``; None if all are few."""
    groups = [metric == number for number in np.unique(metric)]
    groups = [members for members in groups if members.sum() >= _FEWEST_FOR_A_FORECAST]
    if not groups:
        return None
    estimate = constructor.parameter_info_.estimate
    lower, upper = _one_error_interval(constructor)
    forecast = np.full(len(estimate), np.nan)
    for members in groups:
        method = _forecast_lifts if are_lifts else _forecast_differences
        forecast[members] = method(estimate[members], lower[members], upper[members])
    return forecast


def _forecast_differences(estimate: Floats, lower: Floats, upper: Floats) -> Floats:
    return posterior_means(estimate, (upper - lower) / 2)


def _forecast_lifts(estimate: Floats, lower: Floats, upper: Floats) -> Floats:
    """Shrink log(1 + lift), whose error is nearly normal and does not grow with the estimate.

    A lift with no logarithm is shrunk as it is, and so are all where a mean may be negative.
    """
    plain = _forecast_differences(estimate, lower, upper)
    if (estimate < -1).any():
        return plain
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithms = _forecast_differences(np.log1p(estimate), np.log1p(lower), np.log1p(upper))
    return np.where(np.isnan(logarithms), plain, np.expm1(logarithms))


def _one_error_interval(constructor: CIConstructor) -> Interval:
    """Return the 68% intervals, with NaN where the data give no evidence."""
    ends = constructor.interval(2 * special.ndtr(-1))
    return Interval(*np.where(constructor.parameter_info_.informed, ends, np.nan))
