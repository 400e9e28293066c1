"""Signs that data are past the reach of a normal approximation.

``benchmarks/limits.py`` measures the false coverage on both sides of these thresholds.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ebyframe._diagnostics.skewness import is_binary
from ebyframe._info.doubts import FEW_ROWS, LOPSIDED, RARE
from ebyframe._numerics.tails import student_log_tail
from ebyframe._summaries.summary import Events
from ebyframe._summaries.terms import Term
from ebyframe._typing import Floats, Mask

_FEWEST_DF = 29
_FEWEST_EVENTS = 10
_HANDFUL, _IMBALANCE = 10, 4
_MOST_LOG_INFLATION = 0.5
_FALSE_ALARM, _MOST_DISPERSION = 1e-4, 1.15


def few_rows(df: Floats, *, has_slack: bool) -> dict[str, Mask]:
    """For a method that takes the standard error as known. A mixture has slack to spare."""
    # Student's tail beyond z is about exp(z^4 / (4 df)) times the normal one.
    needed = 0 if has_slack else special.ndtri(0.05 / len(df)) ** 4 / (4 * _MOST_LOG_INFLATION)
    return {FEW_ROWS: df < max(_FEWEST_DF, needed)}


def thin_samples(terms: Sequence[Term]) -> dict[str, Mask]:
    """0/1 samples with few ones or zeros, and a handful of rows beside many."""
    arms = [term.sums for term in terms]
    counts = np.array([arm.count for arm in arms])
    rarer = np.array([np.minimum(arm.centre, 1 - arm.centre) for arm in arms])
    few = (rarer * counts < _FEWEST_EVENTS - 1e-6).any(axis=0)
    least = counts.min(axis=0)
    return {
        RARE: np.all([is_binary(arm) for arm in arms], axis=0) & few,
        LOPSIDED: (least <= _HANDFUL) & (counts.max(axis=0) >= _IMBALANCE * least),
    }


def has_weak_base(z: Floats, df: Floats) -> Mask:
    """The denominators that a test at a level near the reported ones cannot tell from 0."""
    weak, near = np.zeros(len(z), dtype=bool), np.flatnonzero(np.abs(z) < 1e3)
    weak[near] = student_log_tail(np.abs(z[near]), df[near]) > np.log(0.005 / len(z))
    return weak


def is_overdispersed(events: Events) -> Mask:
    """Rows of counts that vary plainly more than a Poisson law allows."""
    if events.squares is None:
        return np.zeros(len(events.names), dtype=bool)
    n, total, level = events.total, events.count, _FALSE_ALARM / len(events.names)
    with np.errstate(all="ignore"):
        statistic = events.squares * n / total - total
        # With few events the chi-square is poor, and the pairs that share a row are Poisson.
        pairs, expected = np.rint((events.squares - total) / 2), total * (total - 1) / (2 * n)
        is_real = (
            np.maximum(special.chdtrc(n - 1, statistic), special.gammainc(pairs, expected)) < level
        )
        return np.asarray(is_real & (statistic > _MOST_DISPERSION * (n - 1)))
