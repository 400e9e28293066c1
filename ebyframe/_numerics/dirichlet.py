"""The distribution of a weighted mean under flat Dirichlet weights, without sampling.

The values are at least 0, and one more 0 is added to them. The weights are independent exponentials
E over their sum, so the mean is at most t exactly when S = sum(a E) is at most 0, where
a = value / t - 1. Laplace inversion along the line Re s = c gives

    P(S <= 0) = prod (1 + c a)^-1 / (pi c) * integral_0^inf Re prod (1 + i y b)^-1 dy,

where the b are each a / (1 + c a), and 1 / c. Any c in (0, 1) is right. We take the saddle point,
where the b sum to 0, because the integrand then hardly oscillates and little cancels.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from ebyframe._numerics.search import crossing
from ebyframe._typing import Floats, Ints

# The integral is near 1, and is found to within this.
_ACCURACY = 1e-9
_NEGLIGIBLE = _ACCURACY / 1000
# The trapezoid rule starts with this step, and walks out by so many points at a time.
_FIRST_STEP = 0.25
_POINTS_AT_ONCE = 16
_MOST_HALVINGS = 12
_BLOCK_CELLS = 2**16
# The exponential of this is near the least normal float.
_LEAST_LOG = -690.0
# With this many rows to a distinct value, powers are cheaper than a product over the rows.
_ROWS_PER_TIE = 40


def dirichlet_mean_log_cdf(values: Floats, point: float) -> float:
    """log P(mean <= point), or a little more, for values of shape (n,) and one added 0."""
    scaled, repeats, maximum = _scaled_with_zero(values)
    if point >= maximum:
        return 0.0
    if not point > 0:
        return -np.inf
    return _log_cdf(scaled, repeats, max(point / maximum, np.exp(_LEAST_LOG)))


def dirichlet_mean_quantile(values: Floats, level: float) -> float:
    """The quantile of the mean, or a little less, for values of shape (n,) and one added 0."""
    scaled, repeats, maximum = _scaled_with_zero(values)
    if maximum == 0:
        return 0.0
    size = repeats.sum()
    mean = repeats @ scaled / size
    relative_sd = np.sqrt(repeats @ (scaled - mean) ** 2 / (size * (size + 1))) / mean
    target = special.ndtri(level)

    def excess(log_points: Floats, _: Ints) -> Floats:
        # As a normal score, the level is nearly linear in the log of the point.
        log_levels = [_log_cdf(scaled, repeats, np.exp(x)) for x in log_points]
        return np.asarray(target - special.ndtri_exp(log_levels))

    # The search starts from the quantile of a lognormal approximation.
    guess = np.clip(np.log(mean) + target * relative_sd, _LEAST_LOG, np.log((1 + mean) / 2))
    (log_quantile,) = crossing(
        excess,
        inside=np.array([0.0]),
        outside=np.array([_LEAST_LOG]),
        first=np.array([guess]),
        slope=np.array([-1 / relative_sd]),
        which=np.arange(1),
        tolerance=1e-8,
    )
    if not log_quantile > _LEAST_LOG:
        return 0.0
    # The last factor takes the product down past its own rounding.
    return float(maximum * np.exp(log_quantile) * (1 - 1e-15))


def _scaled_with_zero(values: Floats) -> tuple[Floats, Floats, float]:
    """The values and one more 0 over their maximum, how often each counts, and that maximum."""
    padded = np.append(values, 0.0)
    distinct, repeats = np.unique(padded, return_counts=True)
    if len(distinct) * _ROWS_PER_TIE > len(padded):
        distinct = padded
        repeats = np.ones(len(padded), dtype=int)
    maximum = float(padded.max())
    return distinct / (maximum or 1.0), repeats.astype(float), maximum


def _log_cdf(scaled: Floats, repeats: Floats, t: float) -> float:
    """log P(mean <= t) by the module's formula, for values whose maximum is 1."""
    if t >= 1:
        return 0.0
    a = scaled / t - 1

    def saddle_equation(s: float) -> float:
        return float(s * (repeats @ (a / (1 + s * a))) + 1)

    margin = 0.5 / (repeats.sum() + 1)
    c = optimize.brentq(saddle_equation, margin, 1 - margin, rtol=1e-6)
    b = np.append(a / (1 + c * a), 1 / c)
    powers = np.append(repeats, 1.0)
    # In these units the integrand is close to exp(-y^2 / 2).
    scale = np.sqrt(powers @ b**2)
    integral = _integral(b / scale, powers)
    log_probability = np.log(integral / (np.pi * c * scale)) - repeats @ np.log1p(c * a)
    return min(float(log_probability), 0.0)


def _integral(b: Floats, powers: Floats) -> float:
    """The integral of Re prod (1 + i y b)^-powers over y > 0, with its estimated error added.

    It takes the trapezoid rule in u, where y = sinh(u), so that the tail falls exponentially.
    """

    def integrand(u: Floats) -> NDArray[np.complex128]:
        factors = np.multiply.outer(b, 1j * np.sinh(u))
        factors += 1
        with np.errstate(all="ignore"):
            if powers.max() > 1:
                return np.asarray(np.cosh(u) * np.exp(-(powers @ np.log(factors))))
            # No factor is below 1 in size, so a product that overflows stands for 0.
            product = factors.prod(axis=0)
            return np.where(np.isfinite(product), np.cosh(u) / product, 0)

    # Walk out until the integrand is negligible. At u = 0 it is 1, and has half the weight.
    step = _FIRST_STEP
    n_points = 0
    total = 0.5
    while True:
        block = integrand(step * np.arange(n_points + 1, n_points + _POINTS_AT_ONCE + 1))
        n_points += _POINTS_AT_ONCE
        total += block.real.sum()
        if not abs(block[-1]) > _NEGLIGIBLE:
            break
    # The integrand's size falls all the way, so the points that add nothing can be left out.
    n_points -= max(int(np.sum(np.abs(block) <= _NEGLIGIBLE)) - 1, 0)

    # Halve the step until that no longer changes the answer.
    for _ in range(_MOST_HALVINGS):
        midpoints = step * (np.arange(n_points) + 0.5)
        pieces = np.array_split(midpoints, 1 + n_points * len(b) // _BLOCK_CELLS)
        midpoint_total = sum(integrand(piece).real.sum() for piece in pieces)
        error = abs(midpoint_total - total) * step / 2
        total += midpoint_total
        step /= 2
        n_points *= 2
        if error <= _ACCURACY:
            break
    return float(total * step + error + _ACCURACY / 10)
