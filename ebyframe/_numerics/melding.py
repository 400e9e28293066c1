"""P(A <= h(B)) for independent beta variables, in log space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ebyframe._numerics.tails import log_beta_tail
from ebyframe._typing import Floats, Ints

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_ZOOM = np.linspace(0, 1, 9)
_NEGLIGIBLE, _WIDEST_LOGIT = 25.0, 700.0
# More than the error of the quadrature, so that a probability is never understated.
_SLACK = 1e-6


class Beta(NamedTuple):
    """The first may be 0 for a point mass at 0, or the second for one at 1."""

    a: Floats
    b: Floats

    def log_cdf(self, x: Any) -> Floats:
        x = np.clip(x, 0, 1)
        return log_beta_tail(self.a, self.b, x, special.betainc(self.a, self.b, x))

    def at(self, which: Ints) -> "Beta":
        return Beta(self.a[which, None], self.b[which, None])

    def spread(self) -> Floats:
        total = self.a + self.b
        return np.asarray(np.sqrt(self.a * self.b / (total + 1)) / total)


def _swapped(first: Beta, second: Beta, where: Any) -> tuple[Beta, Beta]:
    """1 - B and 1 - A, so that the integral is over the narrower variable."""
    return Beta(*np.where(where, second[::-1], first)), Beta(*np.where(where, first[::-1], second))


def log_below_line(
    shapes_a: tuple[Floats, Floats], shapes_b: tuple[Floats, Floats], offset: Floats, slope: Floats
) -> Floats:
    """log P(A <= offset + slope B), for a positive slope."""
    first = Beta(*shapes_a)
    second = Beta(*shapes_b)
    swap = (first.a > 0) & ((second.b == 0) | (first.spread() < slope * second.spread()))
    first, second = _swapped(first, second, swap)
    offset, slope = np.where(swap, [1 + (offset - 1) / slope, 1 / slope], [offset, slope])
    start, stop = np.clip([-offset / slope, (1 - offset) / slope], 0, 1)
    stop = np.where(first.a == 0, start, stop)

    def integrand(w: Floats, which: Ints) -> Floats:
        a, b = second.at(which)
        density = special.xlogy(a - 1, w) + special.xlog1py(b - 1, -w) - special.betaln(a, b)
        return np.asarray(
            density + first.at(which).log_cdf(offset[which, None] + slope[which, None] * w)
        )

    # Past stop, the line is above every value of A.
    rest = np.where(second.b == 0, 0.0, Beta(second.b, second.a).log_cdf(1 - stop))
    return np.minimum(np.logaddexp(_log_integral(integrand, start, stop), rest) + _SLACK, 0)


def log_below_odds(
    shapes_a: tuple[Floats, Floats], shapes_b: tuple[Floats, Floats], log_ratio: Floats
) -> Floats:
    """log P(logit A <= log_ratio + logit B)."""
    first = Beta(*shapes_a)
    second = Beta(*shapes_b)
    is_sure = (first.a == 0) | (second.b == 0)
    first, second = _swapped(first, second, 1 / first.a + 1 / first.b < 1 / second.a + 1 / second.b)

    def integrand(u: Floats, which: Ints) -> Floats:
        a, b = second.at(which)
        density = a * special.log_expit(u) + b * special.log_expit(-u) - special.betaln(a, b)
        return np.asarray(
            density + first.at(which).log_cdf(special.expit(u + log_ratio[which, None]))
        )

    reach = np.where(is_sure, 0.0, _WIDEST_LOGIT)
    return np.where(is_sure, 0.0, np.minimum(_log_integral(integrand, -reach, reach) + _SLACK, 0))


def _log_integral(log_f: Callable[[Floats, Ints], Floats], start: Floats, stop: Floats) -> Floats:
    """The integral of log-concave functions: find each peak, then walk out in doubling panels."""
    low, high = start.copy(), stop.copy()
    peak, step, total = start.copy(), np.zeros(len(start)), np.full(len(start), -np.inf)
    active = every = np.flatnonzero(start < stop)
    for _ in range(25):
        if not len(active):
            break
        points = low[active, None] + (high - low)[active, None] * _ZOOM
        values, rows = log_f(points, active), np.arange(len(active))
        best = np.nan_to_num(values, nan=-np.inf, neginf=-np.inf).argmax(axis=1)
        sides = np.clip([best - 1, best + 1], 0, len(_ZOOM) - 1)
        peak[active], step[active] = points[rows, best], (high - low)[active] / (len(_ZOOM) - 1)
        low[active], high[active] = points[rows, sides]
        active = active[~(values[rows, best] - values[rows, sides].min(axis=0) < 1)]
    for way, limit in ((-1, start), (1, stop)):
        active, near, width = every[peak[every] != limit[every]], peak.copy(), step.copy()
        while len(active):
            far = np.clip(near[active] + way * width[active], start[active], stop[active])
            half = (far - near[active])[:, None] / 2
            values = log_f(near[active, None] + half * (1 + _NODES), active)
            panel = special.logsumexp(values + np.log(np.abs(half) * _WEIGHTS), axis=1)
            total[active] = np.logaddexp(total[active], panel)
            near[active], width = far, 2 * width
            active = active[
                (far != limit[active])
                & (values[:, -1] + np.log(width[active]) > total[active] - _NEGLIGIBLE)
            ]
    return total
