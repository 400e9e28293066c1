"""Bentkus's e-value: the squared excess of a normal score z over a threshold c.

With I(c) = E (Z - c)_+^2 for a standard normal Z, the one-sided e-value is (z - c)_+^2 / I(c). The
two-sided one takes |z|, and is halved. Either has mean 1.
"""

from functools import lru_cache

import numpy as np
from scipy import optimize, special

from ebyframe._typing import Floats

# Beyond this many standard deviations, asymptotic forms of I take over from the exact one.
_FAR = 50.0


def log_excess(x: Floats | float) -> Floats:
    """log I(x), where I(x) = E (Z - x)_+^2 = (1 + x^2) Phi(-x) - x phi(x)."""
    x = np.asarray(x, dtype=float)
    with np.errstate(all="ignore"):
        log_density = -(x**2 + np.log(2 * np.pi)) / 2
        # Above 0 the density is factored out, since it underflows.
        mills_ratio = np.sqrt(np.pi / 2) * special.erfcx(x / np.sqrt(2))
        exact = (1 + x**2) * mills_ratio - x
        # Its two terms cancel far out, where a series that ends below the truth takes over.
        series = 2 / x**3 * (1 - 6 / x**2 + 45 / x**4 - 420 / x**6)
        above_zero = log_density + np.log(np.where(x < _FAR, exact, series))
        below_zero = np.log((1 + x**2) * special.ndtr(-x) - x * np.exp(log_density))
        # Far below 0, I(x) is 1 + x^2.
        far_below = 2 * np.log(np.hypot(1, x))
        return np.select([x > 0, x > -_FAR], [above_zero, below_zero], far_below)


def critical_score(threshold: float, alpha: Floats | float, tails: int) -> Floats:
    """The score at which the e-value reaches 1 / alpha: c + sqrt(tails I(c) / alpha)."""
    return np.asarray(threshold + np.exp((log_excess(threshold) + np.log(tails / alpha)) / 2))


@lru_cache(maxsize=64)
def best_threshold(alpha: float, tails: int) -> float:
    """The threshold with the least critical score at this level, and so the shortest interval."""
    # The normal tail beyond 40 is below any float, so no level needs more.
    solution = optimize.minimize_scalar(
        lambda x: critical_score(x, alpha, tails), bounds=(0, 40), options={"xatol": 1e-10}
    )
    return float(solution.x)


def log_expected_evalue(mean: Floats, sd: Floats | float, threshold: float, tails: int) -> Floats:
    """The log of the e-value's expectation, for a normal score with this mean and sd.

    For a mean m and an sd s it is s^2 I((c - m) / s) / I(c). With two tails it is the average of
    that at m and at -m. With s = 0 it is the e-value at the score m itself.
    """
    log_parts = []
    with np.errstate(all="ignore"):
        for signed_mean in (mean, -mean)[:tails]:
            if_random = 2 * np.log(sd) + log_excess((threshold - signed_mean) / sd)
            if_certain = 2 * np.log(np.maximum(signed_mean - threshold, 0))
            log_parts.append(np.where(sd > 0, if_random, if_certain))
        return np.asarray(np.logaddexp.reduce(log_parts) - np.log(tails) - log_excess(threshold))
