"""Weights on the levels of the parameters."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._arguments.labels import as_series, is_labelled, locate, one_each
from ebyframe._arguments.messages import listing
from ebyframe._typing import Floats


def read_weights(weights: Any, weight_type: str, names: pd.Index, n_parameters: int) -> Floats:
    """One weight for each name. Labelled weights may also cover candidates not in the data."""
    values = every = one_each(weights, names, "weights")
    labels = names
    if is_labelled(weights):
        labels = as_series(weights, "weights").index
        if len(labels) > n_parameters:
            locate(labels, names, "weights")
        every = one_each(weights, labels, "weights")
    elif np.ndim(weights) == 0:
        labels = pd.RangeIndex(n_parameters)
        every = np.broadcast_to(values[0], n_parameters)
    bad = (every < 0) | np.isinf(every)
    if bad.any():
        raise ValueError(f"weights must be finite and not negative; check {listing(labels[bad])}.")
    # Weights that were scaled to sum to K may pass it by rounding.
    if weight_type == "fixed" and (total := math.fsum(every)) > n_parameters * (1 + 1e-12):
        raise ValueError(
            f"weights sum to {total:.12g}, which is more than K = {n_parameters}. Scale them by "
            "K / sum, or use weight_type='evalue' if they are e-values from independent data."
        )
    return values.copy()
