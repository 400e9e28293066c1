"""The evidence against a null hypothesis, which is one value or an interval of values.

An interval is ruled out only when all its values are, so its p-value is the largest of theirs and
its e-value the smallest. Every result here has an entry for each parameter, unless it is indexed.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ebyframe._base.ci import CIConstructor
from ebyframe._input.labels import Null
from ebyframe._numerics.search import bisect
from ebyframe._typing import Floats, Ints, Mask

# A p-value is checked at a level this much higher, in logs, which is more than the slack by which
# an interval errs outward.
_MARGIN = 1e-6
# This is about log(1e-300), so that the level does not underflow to 0.
_LEAST_LOG_LEVEL = -690.0


def weakest(
    constructor: CIConstructor, null: Null, evidence: Callable[[Floats, Ints], Floats]
) -> Floats:
    """Return the least ``evidence(theta, index)`` among three values of theta in the null.

    These are the null's two ends and its point nearest the estimate, within the parameter space.
    The evidence is infinite where the null lies wholly outside that space.
    """
    every = np.arange(constructor.n_parameters_)
    if null.is_point:
        return evidence(null.low, every)
    space = constructor.parameter_space_
    low = np.maximum(null.low, space.lower)
    high = np.minimum(null.high, space.upper)
    nearest = np.clip(np.nan_to_num(constructor.estimate_), low, high)
    least = np.min([evidence(theta, every) for theta in (low, nearest, high)], axis=0)
    return np.where(low <= high, least, np.inf)


def probed_log_pvalues(constructor: CIConstructor, null: Null) -> Floats:
    """Return the largest log p-value among the three values that ``weakest`` tries.

    It is exact for a point. For an interval it is too small if the p-value peaks elsewhere in the
    null, so the caller must check it with ``meets_null``.
    """
    return -weakest(constructor, null, lambda theta, index: -constructor.log_pvalue(theta, index))


def meets_null(constructor: CIConstructor, null: Null, alpha: Floats, index: Ints) -> Mask:
    """Return whether each indexed interval, at its level in alpha, shares a value with the null."""
    lower, upper = constructor.interval(alpha, index)
    return (lower <= null.high[index]) & (upper >= null.low[index]) & (lower <= upper)


def log_pvalues(constructor: CIConstructor, null: Null) -> Floats:
    """Return the log of the least level at which the interval leaves out the whole null."""
    log_p = probed_log_pvalues(constructor, null)
    if null.is_point:
        return log_p
    # A probed p-value is right if, just above that level, the interval misses the null.
    meets = partial(meets_null, constructor, null)
    below_one = np.flatnonzero(log_p < 0)
    alpha = np.exp(np.clip(log_p[below_one] + _MARGIN, _LEAST_LOG_LEVEL, 0))
    still_meets = meets(alpha, below_one)
    # For the others, search between that level and 1.
    too_small = below_one[still_meets]
    least_level = bisect(meets, alpha[still_meets], np.ones(len(too_small)), too_small)
    log_p[too_small] = np.log(least_level)
    return log_p
