"""The ranks that each candidate could have, where the largest has rank 1."""

from typing import NamedTuple

import numpy as np

from ebyframe._typing import Floats, Ints, Mask


class RankBounds(NamedTuple):
    rank_lower: Ints
    rank_upper: Ints
    could_be_best: Mask


def ranks_from_pairs(size: int, gap: Floats, pvalue: Floats, delta: float) -> RankBounds:
    """From the two-sided p-value of each candidate against every later one, by Holm's method."""
    first, second = np.triu_indices(size, 1)
    winner, loser = np.where(gap > 0, [first, second], [second, first])
    one_sided = np.where((pvalue < 1) & (np.abs(gap) > 0), pvalue / 2, 1.0)
    order = np.argsort(one_sided)
    # Each pair stands for two claims, of which the data can favour one.
    passes = one_sided[order] <= delta / (2 * len(order) - np.arange(len(order)))
    claims = order[np.logical_and.accumulate(passes)]
    # Only the true best's own tests can remove it.
    is_beaten = np.isin(np.arange(size), loser[one_sided <= delta / max(size - 1, 1)])
    above, below = (np.bincount(side[claims], minlength=size) for side in (loser, winner))
    return RankBounds(1 + above, size - below, ~is_beaten)


def ranks_from_intervals(lower: Floats, upper: Floats) -> RankBounds:
    """From intervals that all cover at once."""
    above = len(lower) - np.searchsorted(np.sort(lower), upper, "right")
    below = np.searchsorted(np.sort(upper), lower, "left")
    return RankBounds(1 + above, len(lower) - below, above == 0)
