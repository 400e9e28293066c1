"""The ratio of the means of two columns."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._arguments.labels import as_names, to_positions
from ebyframe._designs.joint import Joint, Joints, joint_moments, unknown_pivot
from ebyframe._pivots.pivot import Pivot, difference
from ebyframe._rows.table import Table
from ebyframe._summaries.by_arm import ByArm
from ebyframe._summaries.column_sums import Depth
from ebyframe._summaries.terms import Term
from ebyframe._typing import Ints
from ebyframe.estimands._estimand import Contrast, Estimand, Traits, against_control


class Ratio(Estimand):
    """The mean of one column over that of another, or with ``y`` its difference between arms.

    For metrics such as clicks per view when the rows are users. The parameters are named
    ``"numerator/denominator"``. One ratio gets Fieller's interval (JRSS B, 1954) and a
    difference the delta method; either is the whole line where a denominator cannot be told
    from 0. Assumes independent rows with finite variances; intervals are asymptotic.

    Parameters
    ----------
    numerator, denominator : label or list
        Columns, paired in order. One denominator may serve several numerators.
    control : label, optional
        The control arm, where ``y`` is given; by default the first.

    Examples
    --------
    >>> import pandas as pd
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import Ratio
    >>> X = pd.DataFrame({"clicks": [1, 0, 3, 2] * 5, "views": [5, 4, 9, 6] * 5})
    >>> ci = StudentCI(Ratio("clicks", "views")).fit(X)
    >>> ci.parameter_names_[0], ci.estimate_
    ('clicks/views', array([0.25]))
    """

    _traits = Traits("optional", columnwise=False)

    def __init__(self, numerator: Any, denominator: Any, *, control: Any = None) -> None:
        self.numerator = numerator
        self.denominator = denominator
        self.control = control

    def _pairs(self, names: pd.Index) -> Ints:
        top = to_positions(self.numerator, names, "numerator")
        bottom = to_positions(self.denominator, names, "denominator")
        if not len(top) or len(bottom) not in (1, len(top)):
            raise ValueError(
                "Give at least one numerator, and one denominator for all of them or one for each; "
                f"got {len(top)} and {len(bottom)}."
            )
        return np.column_stack(np.broadcast_arrays(top, bottom))

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        by_arm = y is not None or self.control is not None
        return joint_moments(table, list(self._pairs(table.names)), y, omit, depth, by_arm=by_arm)

    def _contrast(self, summary: Any, sigma: Any, *, complete: bool) -> Contrast:
        pairs = self._pairs(summary.names)
        labels = [f"{summary.names[top]}/{summary.names[bottom]}" for top, bottom in pairs]
        names = as_names(labels, "ratios")
        if not isinstance(summary, ByArm):
            return Contrast(_ratios(summary), names, "ratio of means", "level", pairs)
        return against_control(
            summary,
            self.control,
            _change,
            names,
            "difference in the ratio of means",
            complete=complete,
            sources=pairs,
        )


def _ratios(joints: Joints) -> Pivot:
    return Pivot.join([_fieller(joint) for joint in joints.groups])


def _fieller(joint: Joint) -> Pivot:
    top, bottom = joint.mean
    if joint.count < 2 or bottom == 0:
        return unknown_pivot(joint.count, 1, is_ratio=True)
    residual, denominator = np.array([1, -top / bottom]) / bottom, np.array([0, 1 / bottom])
    curvature = joint.variance_of_mean(denominator)
    product = (joint.factor @ residual) @ (joint.factor @ denominator)
    fields = [
        top / bottom,
        np.sqrt(joint.variance_of_mean(residual)),
        joint.count - 1,
        joint.count,
        -product / (joint.count * (joint.count - 1)),
        curvature,
        np.sign(bottom) / np.sqrt(curvature),
    ]
    # The residuals are in the parameter's units, and centred on it.
    weight, sums = joint.term(1.0, residual)
    return replace(
        Pivot(*np.array(fields)[:, None]), terms=(Term(weight, sums.shifted(top / bottom)),)
    )


def _change(treated: Joints, control: Joints) -> Pivot:
    first, second = _ratios(treated), _ratios(control)
    weakest = np.abs(np.array([first.denominator_z, second.denominator_z])).min(axis=0)
    return replace(difference(first, second), denominator_z=weakest)
