"""Evidence against a null value or a null region."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ebyframe._base.ci import CIConstructor
from ebyframe._input.null import Null, read_null
from ebyframe._typing import Floats, Ints
from ebyframe.reporters import PostSelectionReporter


def null_of(reporter: PostSelectionReporter, null: Any) -> Null:
    reporter._require_fit()
    return read_null(null, reporter.parameter_names_)


def weakest(
    constructor: CIConstructor, null: Null, evidence: Callable[[Floats, Ints], Floats]
) -> Floats:
    """The least evidence against any value in the null."""
    every = np.arange(constructor.n_parameters_)
    if null.is_point:
        return evidence(null.low, every)
    # The least is at an end, or inside the region where the estimate is.
    low, high = np.maximum(null.low, constructor._low), np.minimum(null.high, constructor._high)
    nearest = np.clip(np.nan_to_num(constructor.estimate_), low, high)
    least = np.min([evidence(theta, every) for theta in (low, nearest, high)], axis=0)
    return np.where(low <= high, least, np.inf)


def log_pvalues(constructor: CIConstructor, null: Null) -> Floats:
    return -weakest(constructor, null, lambda theta, index: -constructor._log_pvalues(theta, index))
