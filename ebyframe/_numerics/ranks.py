"""The ranks that each of K candidates could have, where the largest has rank 1.

A candidate's rank lies between one more than the number that are shown to beat it, and K less the
number that it is shown to beat.
"""

from typing import NamedTuple

import numpy as np

from ebyframe._typing import Floats, Ints, Mask


class RankBounds(NamedTuple):
    """These are the best and worst rank of each candidate, and whether it could be the best."""

    rank_lower: Ints
    rank_upper: Ints
    could_be_best: Mask


def ranks_from_pairs(size: int, gap: Floats, pvalue: Floats, delta: float) -> RankBounds:
    """Rank bounds that all hold with probability 1 - delta, by Holm's method on the ordered pairs.

    ``gap`` is each candidate's estimate minus each later one's, in the order of
    ``numpy.triu_indices(size, 1)``, and ``pvalue`` is the two-sided p-value of that gap.
    """
    first, second = np.triu_indices(size, 1)
    winner = np.where(gap > 0, first, second)
    loser = np.where(gap > 0, second, first)
    one_sided = np.where((pvalue < 1) & (np.abs(gap) > 0), pvalue / 2, 1.0)

    # Each pair stands for two claims, of which the data can favour one.
    n_claims = 2 * len(one_sided)
    order = np.argsort(one_sided)
    passes = one_sided[order] <= delta / (n_claims - np.arange(len(order)))
    shown = order[np.logical_and.accumulate(passes)]
    n_above = np.bincount(loser[shown], minlength=size)
    n_below = np.bincount(winner[shown], minlength=size)

    # Only the true best's own K - 1 tests can remove it, so Bonferroni's bound over those will do.
    is_beaten = np.isin(np.arange(size), loser[one_sided <= delta / max(size - 1, 1)])
    return RankBounds(1 + n_above, size - n_below, ~is_beaten)


def ranks_from_intervals(lower: Floats, upper: Floats) -> RankBounds:
    """Rank bounds from intervals that all cover at once. One beats another if they do not meet."""
    size = len(lower)
    n_above = size - np.searchsorted(np.sort(lower), upper, "right")
    n_below = np.searchsorted(np.sort(upper), lower, "left")
    return RankBounds(1 + n_above, size - n_below, n_above == 0)
