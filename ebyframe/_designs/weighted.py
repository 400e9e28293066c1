"""Weighted means of independent rows, as the ratio of the means of weight * value and weight."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._designs.joint import Joint
from ebyframe._rows.table import Table
from ebyframe._summaries.column_sums import Depth
from ebyframe._summaries.summary import Sums
from ebyframe._typing import Floats

_POWERS = np.arange(1, 6)


@dataclass(frozen=True, eq=False)
class WeightedTotals:
    """For each metric, those two columns' moments and the sums of the weights' first powers."""

    names: pd.Index
    joints: list[Joint]
    powers: Floats

    @classmethod
    def of(
        cls, names: pd.Index, metrics: Table, rows: Any, weights: Floats, omit: bool, depth: Depth
    ) -> Self:
        w, joints, powers = weights[rows], [], []
        table = w[:, None] ** _POWERS
        for at in range(len(metrics.names)):
            x = metrics.take(np.array([at])).to_array(allow_nan=omit)[rows, 0]
            joints.append(Joint.of_rows(np.column_stack([w * x, w]), depth))
            powers.append(~np.isnan(x) @ table)
        return cls(names, joints, np.transpose(powers))

    def blank(self) -> Self:
        return type(self)(
            self.names, [Joint.of_rows(np.empty((0, 2)))] * len(self.joints), 0 * self.powers
        )

    def __add__(self, other: Self) -> Self:
        joints = list(map(Joint.__add__, self.joints, other.joints))
        return type(self)(self.names, joints, self.powers + other.powers)

    def as_sums(self) -> Sums:
        """Rows whose plain mean has the estimate and the variance of the weighted one."""
        # With shares p and s_k = sum(p^k), the sandwich sum(p^2 r^2) of rows with variance 1 has
        # the mean below, and half the variance below.
        _, s2, s3, s4, s5 = self.powers / self.powers[0] ** _POWERS[:, None]
        expected = s2 - 2 * s3 + s2**2
        variance = s4 * (1 + 4 * s2) - 4 * s5 + s2**4 + 2 * s3**2 - 4 * s2**2 * s3
        parts = list(map(_linearised, self.joints, s2 / expected))
        return Sums.join(parts).replaced(df=expected**2 / variance)


def _linearised(joint: Joint, correction: float) -> Sums:
    if joint.count < 2 or not joint.mean[1] > 0:
        known = np.array([joint.mean[0] / joint.mean[1]])
        return Sums.empty(pd.RangeIndex(1)).replaced(
            count=np.ones(1) * (joint.mean[1] > 0), centre=np.nan_to_num(known)
        )
    mean = joint.mean[0] / joint.mean[1]
    scale = np.sqrt(correction * (joint.count - 1) / joint.count) / joint.mean[1]
    return joint.term(1.0, np.array([scale, -scale * mean])).sums.shifted(mean)
