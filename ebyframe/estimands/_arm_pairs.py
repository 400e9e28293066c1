"""Every pair of arms."""

from typing import Any

import numpy as np
import pandas as pd

from ebyframe._designs.contrast import Contrast, check_arms
from ebyframe._pivots.pivot import Pivot
from ebyframe._rows.arms import order_arms
from ebyframe._summaries.by_arm import ByArm
from ebyframe._summaries.summary import Sums
from ebyframe.estimands._against import ArmComparison


class ArmPairs(ArmComparison):
    """Each arm's mean minus that of every later arm, with Welch's standard error.

    For when no arm is the control, or the one to compare with is picked by its results. ``y``
    holds the arms, and the parameters are named ``(arm, minus, column)``. The assumptions are
    those of :class:`Difference` (Welch, Biometrika 1947). Takes rows, ``{arm: Moments}`` or
    ``{arm: Counts}``.

    Parameters
    ----------
    covariates, clusters, weights : optional
        As for :class:`Difference`.

    Examples
    --------
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import ArmPairs
    >>> ci = StudentCI(ArmPairs()).fit([[0], [2], [3], [5], [9], [11]], list("aabbcc"))
    >>> dict(zip(ci.parameter_names_, ci.estimate_.tolist()))
    {('a', 'b', 0): -3.0, ('a', 'c', 0): -9.0, ('b', 'c', 0): -6.0}
    """

    def __init__(
        self, *, covariates: Any = None, clusters: Any = None, weights: Any = None
    ) -> None:
        self.covariates = covariates
        self.clusters = clusters
        self.weights = weights

    def _contrast(self, summary: ByArm, sigma: Any, *, complete: bool) -> Contrast:
        # The pairs of an arm that is yet to come count from the start.
        arms = order_arms({*summary.parts, *summary.awaited}, summary.declared)
        if len(arms) < 2:
            raise ValueError(
                f"y holds one arm only (1 class: {arms[0]!r}), so there is no pair. Include the "
                "other arms' rows, or declare them as the categories of a categorical."
            )
        compare, names, sources, adjusted = self._comparer(summary.names, relative=False)
        check_arms(len(arms) * (len(arms) - 1) // 2, names)
        parts, pairs = [*summary.having(tuple(arms)).parts.values()], np.triu_indices(len(arms), 1)
        pair, column = np.divmod(np.arange(len(pairs[0]) * len(names)), len(names))
        if all(isinstance(part, Sums) for part in parts):
            every = Sums.join(parts)
            pivot = compare(*(every.take(side[pair] * len(names) + column) for side in pairs))
        else:
            pivot = Pivot.join([compare(parts[i], parts[j]) for i, j in zip(*pairs, strict=True)])
        levels = [*[pd.Index(arms, tupleize_cols=False)] * 2, names.to_flat_index()]
        codes = [pairs[0][pair], pairs[1][pair], column]
        return Contrast(
            pivot,
            pd.MultiIndex(levels, codes, names=["arm", "minus", "column"]),
            f"{adjusted}difference in means, the first arm minus the second",
            "other",
            column[:, None] if sources is None else sources[column],
        )
