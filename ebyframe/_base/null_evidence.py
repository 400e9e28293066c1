"""P-values of a null value or a null region."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ebyframe._base.ci import CIConstructor
from ebyframe._input.per_parameter import Null
from ebyframe._numerics.search import bisect
from ebyframe._typing import Floats, Ints, Mask

# In log p, more than the slack by which an interval errs outward.
_MARGIN = 1e-6
_LEAST_LOG_LEVEL = -690.0


def weakest(
    constructor: CIConstructor, null: Null, evidence: Callable[[Floats, Ints], Floats]
) -> Floats:
    """The least evidence at the ends of the null and at its point nearest the estimate."""
    every = np.arange(constructor.n_parameters_)
    if null.is_point:
        return evidence(null.low, every)
    space = constructor.parameter_space_
    low, high = np.maximum(null.low, space.lower), np.minimum(null.high, space.upper)
    nearest = np.clip(np.nan_to_num(constructor.estimate_), low, high)
    least = np.min([evidence(theta, every) for theta in (low, nearest, high)], axis=0)
    return np.where(low <= high, least, np.inf)


def probed_log_pvalues(constructor: CIConstructor, null: Null) -> Floats:
    """Exact for a point. For a region they can be too small, and the caller must check them."""
    return -weakest(constructor, null, lambda theta, index: -constructor.log_pvalue(theta, index))


def meets_null(constructor: CIConstructor, null: Null, alpha: Floats, index: Ints) -> Mask:
    lower, upper = constructor.interval(alpha, index)
    return (lower <= null.high[index]) & (upper >= null.low[index]) & (lower <= upper)


def log_pvalues(constructor: CIConstructor, null: Null) -> Floats:
    """The log of the least level at which the whole null is ruled out."""
    log_p = probed_log_pvalues(constructor, null)
    if null.is_point:
        return log_p
    meets = partial(meets_null, constructor, null)
    doubtful = np.flatnonzero(log_p < 0)
    alpha = np.exp(np.clip(log_p[doubtful] + _MARGIN, _LEAST_LOG_LEVEL, 0))
    is_met = meets(alpha, doubtful)
    doubtful = doubtful[is_met]
    log_p[doubtful] = np.log(bisect(meets, alpha[is_met], np.ones(len(doubtful)), doubtful))
    return log_p
