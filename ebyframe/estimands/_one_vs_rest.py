"""Each arm against all the others."""

from itertools import accumulate
from typing import Any

from ebyframe._pivots.plain import mean_difference
from ebyframe._rows.arms import split_control
from ebyframe._rows.table import Table
from ebyframe._summaries.by_arm import ByArm
from ebyframe._summaries.column_sums import Depth
from ebyframe._summaries.summary import Sums
from ebyframe.estimands._estimand import Contrast, Estimand, Traits, for_each_arm, sums_by_arm


class OneVsRest(Estimand):
    """Each arm's mean minus that of all the other rows, with Welch's standard error.

    For marker genes, or whatever sets one group apart. ``y`` holds the groups, and the
    parameters are named ``(arm, column)``. The rest are mixed as they are in the sample. Assumes
    independent rows with a finite variance, and groups that were not found from these same
    columns: cluster labels make differences out of noise. Intervals are asymptotic (Welch,
    Biometrika 1947). Takes rows, ``{arm: Moments}`` or ``{arm: Counts}``.

    Examples
    --------
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import OneVsRest
    >>> StudentCI(OneVsRest()).fit([[0], [2], [3], [5], [9], [11]], list("aabbcc")).estimate_
    array([-6. , -1.5,  7.5])
    """

    _traits = Traits(
        "required",
        ByArm,
        large_sample_model="independent rows, in groups that were not found from these columns",
    )

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> ByArm:
        return sums_by_arm(table, y, omit, depth)

    def _contrast(self, summary: ByArm, sigma: Any, *, complete: bool) -> Contrast:
        arms = summary.arms
        split_control(arms, None, complete=complete)
        parts, nothing = [summary.parts[arm] for arm in arms], Sums.empty(summary.names)
        before = list(accumulate(parts[:-1], initial=nothing))
        after = list(accumulate(parts[:0:-1], initial=nothing))[::-1]
        pivots = [
            mean_difference(own, a + b, None)
            for own, a, b in zip(parts, before, after, strict=True)
        ]
        description = "difference in means, each arm against the rest"
        return for_each_arm(
            arms, pivots, Contrast(pivots[0], summary.names, description, "comparison")
        )
