"""Each arm against all the others."""

from typing import Any

from ebyframe._designs.contrast import Contrast, Traits, for_each_arm
from ebyframe._designs.design import Design, mean_of, without_rounding
from ebyframe._pivots.algebra import difference
from ebyframe._rows.arms import read_arms, split_control
from ebyframe._rows.table import Table
from ebyframe._summaries.by_arm import ByArm
from ebyframe._summaries.column_sums import Depth
from ebyframe._summaries.summary import all_but_each
from ebyframe.estimands._estimand import Estimand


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

    def __init__(self) -> None:
        """It takes no clusters or weights."""

    @property
    def _traits(self) -> Traits:
        model = "independent rows, in groups that were not found from these columns"
        return Traits("required", ByArm, large_sample_model=model)

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        return Design().means(table, read_arms(table, y), omit, depth)

    def _contrast(self, summary: ByArm, sigma: Any, *, complete: bool) -> Contrast:
        arms = summary.arms
        split_control(arms, arms[0], complete=complete)
        parts = [summary.parts[arm] for arm in arms]
        pivots = [
            without_rounding(difference(mean_of(own), mean_of(rest)), own, rest)
            for own, rest in zip(parts, all_but_each(parts), strict=True)
        ]
        description = "difference in means, each arm against the rest"
        return for_each_arm(
            arms, pivots, Contrast(pivots[0], summary.names, description, "comparison")
        )
