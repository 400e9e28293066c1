"""The tails of Student's t, the normal law and the beta law, in log space.

Where a tail underflows, an upper bound takes its place, so that evidence is never overstated.
"""

import numpy as np
from scipy import special

from ebyframe._typing import Floats

# Below these, a tail is too near to underflow to be accurate.
_LEAST_LOG_TAIL = -690
_LEAST_TAIL = 1e-290


def student_log_tail(z: Floats, df: Floats) -> Floats:
    """log P(T > z), for arrays of one shape. An infinite df means the normal law."""
    is_normal = np.isinf(df)
    if is_normal.all():
        return np.asarray(special.log_ndtr(-z))
    log_tail: Floats = np.log(special.stdtr(np.where(is_normal, 1.0, df), -z))
    log_tail[is_normal] = special.log_ndtr(-z[is_normal])
    is_far = (log_tail < _LEAST_LOG_TAIL) & ~is_normal & np.isfinite(z)
    log_tail[is_far] = _log_mills_bound(z[is_far], df[is_far])
    return log_tail


def _log_mills_bound(z: Floats, df: Floats) -> Floats:
    """The log of density(z) (1 + z^2 / df) / z, a bound on the tail that is close far out."""
    log_constant = -special.betaln(df / 2, 0.5) - np.log(df) / 2
    return np.asarray(log_constant - (df - 1) / 2 * log1p_square(z / np.sqrt(df)) - np.log(z))


def student_critical(tail: Floats, df: Floats) -> Floats:
    """The z with P(T > z) = tail, or a little more, for vectors of one length."""
    if len(tail) > 1 and (tail == tail[0]).all() and (df == df[0]).all():
        return np.broadcast_to(student_critical(tail[:1], df[:1]), len(tail))
    z: Floats = -special.ndtri(tail)
    pending = np.flatnonzero(np.isfinite(df) & (tail < 1))
    z[pending] = -special.stdtrit(df[pending], tail[pending])
    # SciPy's quantile loses digits in some versions and in the far tail. So each z is raised, by
    # growing shares of itself, until its tail is no more than was asked for, up to rounding.
    step = 1e-14
    while len(pending):
        log_excess = student_log_tail(z[pending], df[pending]) - np.log(tail[pending])
        pending = pending[~(log_excess <= 1e-13) & (z[pending] < np.inf)]
        if step < 1:
            z[pending] += step * np.maximum(np.abs(z[pending]), 1)
        else:
            z[pending] += np.inf
        step *= 4
    return np.where(np.isnan(z), np.inf, z)


def log1p_square(x: Floats) -> Floats:
    """log(1 + x**2) without overflow."""
    size = np.abs(x)
    return np.where(size < 1e150, np.log1p(size**2), 2 * np.log(size))


def log_beta_tail(a: Floats, b: Floats, x: Floats, tail: Floats) -> Floats:
    """The log of ``tail``, which is P(Beta(a, b) < x) as the caller computed it.

    The tail is x^a (1 - x)^b / (a B(a, b)) times a series that starts from 1, and whose terms fall
    by a ratio of at most r = x max(a + b, a + 1) / (a + 1). Where ``tail`` has underflowed, the
    series is bounded by 1 / (1 - r).
    """
    ratio = x * np.maximum(a + b, a + 1) / (a + 1)
    log_leading = special.xlogy(a, x) + special.xlog1py(b, -x) - np.log(a) - special.betaln(a, b)
    return np.where(tail > _LEAST_TAIL, np.log(tail), log_leading - np.log1p(-ratio))
