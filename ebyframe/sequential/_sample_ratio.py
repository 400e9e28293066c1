"""A check of the planned split that may be repeated at every look."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._arguments.labels import as_series, is_labelled, locate, positive_each
from ebyframe._arguments.scalars import check_fraction, check_positive
from ebyframe._summaries.counts import Counts
from ebyframe.families._conjugate import log_rising


class SampleRatioCheck(NamedTuple):
    """The result of :func:`check_sample_ratio`: ``log_evalue``, and ``mismatch`` if it is large."""

    log_evalue: float
    mismatch: bool


def check_sample_ratio(
    counts: Any, split: Any, *, alpha: float = 0.001, concentration: float = 1000.0
) -> SampleRatioCheck:
    """Test the arms' sizes against the planned split, as often as you like.

    Assumes that units are assigned independently. The e-value is a Dirichlet mixture of
    multinomial likelihood ratios (Lindon and Malek, NeurIPS 2022), so if the split is right, the
    chance of ever reporting a mismatch is at most ``alpha``.

    Parameters
    ----------
    counts : dict, Series or array-like
        The number of units in each arm so far. A NaN gives no evidence.
    split : dict, Series or array-like
        Each arm's planned share, in any unit.
    alpha : float, default=0.001
        The chance of a false alarm, over all the looks.
    concentration : float, default=1000
        The test is keenest for shares that are off by about ``0.5 / sqrt(concentration)``.

    Returns
    -------
    SampleRatioCheck

    Examples
    --------
    >>> from ebyframe.sequential import check_sample_ratio
    >>> check_sample_ratio({"a": 50_900, "b": 49_100}, {"a": 1, "b": 1}).mismatch
    True
    """
    arms = as_series(split, "split").index if is_labelled(split) else pd.RangeIndex(np.size(split))
    if is_labelled(counts):
        locate(
            as_series(counts, "counts").index, arms, "counts, whose arms must be those of split,"
        )
        counts = as_series(counts, "counts").reindex(arms, fill_value=0)
    seen, shares = Counts(counts, 1, names=arms).count, positive_each(split, arms, "split")
    prior = check_positive("concentration", concentration)
    if np.isnan(seen).any():
        return SampleRatioCheck(0.0, False)
    with np.errstate(divide="ignore", invalid="ignore"):
        each, together = (
            log_rising(prior * shares / shares.sum(), seen),
            log_rising(prior, seen.sum()),
        )
    log_evalue = float(np.sum(each[0] - each[1]) - together[0] - together[1])
    return SampleRatioCheck(log_evalue, bool(log_evalue >= -np.log(check_fraction("alpha", alpha))))
