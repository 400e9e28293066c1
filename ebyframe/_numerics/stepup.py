"""The largest self-consistent set, for any procedure whose level grows with its size."""

from collections.abc import Callable

import numpy as np

from ebyframe._typing import Floats, Ints, Mask


def step_up(scores: Floats, cutoff: Callable[[Ints], Floats]) -> Mask:
    """The largest set whose scores are all at most ``cutoff(size)``, in O(K log K)."""
    ranked = np.sort(scores[scores <= cutoff(np.array([len(scores)]))[0]])
    passing = np.flatnonzero(ranked <= cutoff(np.arange(1, len(ranked) + 1)))
    return scores <= ranked[passing[-1]] if len(passing) else np.zeros(len(scores), dtype=bool)
