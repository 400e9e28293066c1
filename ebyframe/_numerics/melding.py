"""P(A <= h(B)) for independent beta variables A and B, in log space.

A melded interval for two proportions takes its ends from such probabilities. Each is an integral,
over B, of B's density times A's distribution function at h(B). The functions solve m problems at
once: every argument has shape (m,), and a beta law is given by its two shape parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ebyframe._numerics.tails import log_beta_tail
from ebyframe._typing import Floats, Ints, Mask

# It takes points of shape (len(which), n_points), and ``which`` problems their rows belong to.
_LogIntegrand = Callable[[Floats, Ints], Floats]

# The Gauss-Legendre rule of one panel.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
# Each zoom on a peak tries these points, and keeps a quarter of the range.
_ZOOM = np.linspace(0, 1, 9)
_MOST_ZOOMS = 25
# What is left of an integral is dropped once its log is this far below the total's.
_NEGLIGIBLE = 25.0
# The exponential of a larger number is near to overflow.
_WIDEST_LOGIT = 700.0
# More than the error of the quadrature, so that a probability is never understated.
_SLACK = 1e-6


class Beta(NamedTuple):
    """These are beta laws. With a = 0 one is a point mass at 0, and with b = 0, at 1."""

    a: Floats
    b: Floats

    def log_cdf(self, x: Floats) -> Floats:
        x = np.clip(x, 0, 1)
        return log_beta_tail(self.a, self.b, x, special.betainc(self.a, self.b, x))

    def rows(self, which: Ints) -> "Beta":
        """Some of the laws, with shape (len(which), 1), to meet a row of points each."""
        return Beta(self.a[which, None], self.b[which, None])

    def reflected(self) -> "Beta":
        """The laws of 1 - X."""
        return Beta(self.b, self.a)

    def sd(self) -> Floats:
        total = self.a + self.b
        return np.asarray(np.sqrt(self.a * self.b / (total + 1)) / total)

    def logit_variance(self) -> Floats:
        """The variance of logit X, to first order."""
        return 1 / self.a + 1 / self.b


def _exchanged(first: Beta, second: Beta, where: Mask) -> tuple[Beta, Beta]:
    """Put 1 - B for A and 1 - A for B in some problems, to integrate over the narrower variable."""
    new_first = Beta(*np.where(where, second.reflected(), first))
    new_second = Beta(*np.where(where, first.reflected(), second))
    return new_first, new_second


def log_below_line(
    shapes_a: tuple[Floats, Floats], shapes_b: tuple[Floats, Floats], offset: Floats, slope: Floats
) -> Floats:
    """log P(A <= offset + slope B), or a little more, for a positive slope."""
    first = Beta(*shapes_a)
    second = Beta(*shapes_b)
    exchange = (first.a > 0) & ((second.b == 0) | (first.sd() < slope * second.sd()))
    first, second = _exchanged(first, second, exchange)
    # The same event is 1 - B <= 1 + (offset - 1) / slope + (1 - A) / slope.
    offset = np.where(exchange, 1 + (offset - 1) / slope, offset)
    slope = np.where(exchange, 1 / slope, slope)

    # Before start the line is below every value of A, and past stop it is above every value.
    start = np.clip(-offset / slope, 0, 1)
    stop = np.where(first.a == 0, start, np.clip((1 - offset) / slope, 0, 1))

    def log_integrand(x: Floats, which: Ints) -> Floats:
        a, b = second.rows(which)
        log_density = special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)
        line = offset[which, None] + slope[which, None] * x
        return np.asarray(log_density + first.rows(which).log_cdf(line))

    log_past_stop = np.where(second.b == 0, 0.0, second.reflected().log_cdf(1 - stop))
    log_probability = np.logaddexp(_log_integral(log_integrand, start, stop), log_past_stop)
    return np.minimum(log_probability + _SLACK, 0)


def log_below_odds(
    shapes_a: tuple[Floats, Floats], shapes_b: tuple[Floats, Floats], log_ratio: Floats
) -> Floats:
    """log P(logit A <= log_ratio + logit B), or a little more."""
    first = Beta(*shapes_a)
    second = Beta(*shapes_b)
    is_sure = (first.a == 0) | (second.b == 0)
    first, second = _exchanged(first, second, first.logit_variance() < second.logit_variance())

    def log_integrand(logit: Floats, which: Ints) -> Floats:
        a, b = second.rows(which)
        log_kernel = a * special.log_expit(logit) + b * special.log_expit(-logit)
        log_density = log_kernel - special.betaln(a, b)
        bound = special.expit(logit + log_ratio[which, None])
        return np.asarray(log_density + first.rows(which).log_cdf(bound))

    limit = np.where(is_sure, 0.0, _WIDEST_LOGIT)
    log_probability = _log_integral(log_integrand, -limit, limit)
    return np.where(is_sure, 0.0, np.minimum(log_probability + _SLACK, 0))


def _log_integral(log_integrand: _LogIntegrand, start: Floats, stop: Floats) -> Floats:
    """The log of the integrals of log-concave functions, each from its start to its stop.

    From each peak it walks out both ways, in Gauss-Legendre panels that double in width.
    """
    nonempty = np.flatnonzero(start < stop)
    peak, peak_width = _find_peaks(log_integrand, start, stop, nonempty)
    log_total = np.full(len(start), -np.inf)
    for direction, limit in ((-1, start), (1, stop)):
        active = nonempty[peak[nonempty] != limit[nonempty]]
        near = peak.copy()
        width = peak_width
        while len(active):
            far = np.clip(near[active] + direction * width[active], start[active], stop[active])
            half_width = (far - near[active])[:, None] / 2
            values = log_integrand(near[active, None] + half_width * (1 + _NODES), active)
            log_panel = special.logsumexp(values + np.log(np.abs(half_width) * _WEIGHTS), axis=1)
            log_total[active] = np.logaddexp(log_total[active], log_panel)
            near[active] = far
            width = 2 * width
            # The integrand falls from here on, so its last value bounds the next panel.
            log_next_panel = values[:, -1] + np.log(width[active])
            still_counts = log_next_panel > log_total[active] - _NEGLIGIBLE
            active = active[(far != limit[active]) & still_counts]
    return log_total


def _find_peaks(
    log_integrand: _LogIntegrand, start: Floats, stop: Floats, active: Ints
) -> tuple[Floats, Floats]:
    """Each function's peak, and a distance from it within which its log falls by less than 1."""
    low = start.copy()
    high = stop.copy()
    peak = start.copy()
    spacing = np.zeros(len(start))
    for _ in range(_MOST_ZOOMS):
        if not len(active):
            break
        span = (high - low)[active]
        points = low[active, None] + span[:, None] * _ZOOM
        values = log_integrand(points, active)
        rows = np.arange(len(active))
        best = np.nan_to_num(values, nan=-np.inf, neginf=-np.inf).argmax(axis=1)
        neighbours = np.clip([best - 1, best + 1], 0, len(_ZOOM) - 1)
        peak[active] = points[rows, best]
        spacing[active] = span / (len(_ZOOM) - 1)
        low[active], high[active] = points[rows, neighbours]
        fall = values[rows, best] - values[rows, neighbours].min(axis=0)
        active = active[~(fall < 1)]
    return peak, spacing
