"""Weighted means, each the ratio of the means of w x and w, with the sandwich's standard error."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.joint import JointMoments
from ebyframe._aggregates.summary import Sums
from ebyframe._input.table import Table
from ebyframe._typing import Floats, Indexer

# The powers of the weights whose sums give the degrees of freedom of a weighted mean.
_POWERS = np.arange(1, 6)


@dataclass(frozen=True, eq=False)
class WeightedTotals:
    """These are the sums behind the weighted mean ``sum(w x) / sum(w)`` of each of K metrics.

    Attributes
    ----------
    names
        All the columns of the table.
    joints
        For each metric, the joint moments of the two columns w x and w.
    powers
        The sums of w, w^2, ..., w^5 over the rows that have each metric, of shape (5, K).
    """

    names: pd.Index
    joints: list[JointMoments]
    powers: Floats

    @classmethod
    def of(
        cls,
        names: pd.Index,
        metrics: Table,
        rows: Indexer,
        weights: Floats,
        omit: bool,
        depth: Depth,
    ) -> Self:
        """The totals of some rows. ``weights`` has an entry for every row of ``metrics``."""
        w = weights[rows]
        weight_powers = w[:, None] ** _POWERS
        joints = []
        powers = []
        for column in range(len(metrics.names)):
            x = metrics.take(np.array([column])).to_array(allow_nan=omit)[rows, 0]
            joints.append(JointMoments.of_rows(np.column_stack([w * x, w]), depth))
            powers.append(~np.isnan(x) @ weight_powers)
        return cls(names, joints, np.transpose(powers))

    def emptied(self) -> Self:
        empty = JointMoments.of_rows(np.empty((0, 2)))
        return type(self)(self.names, [empty] * len(self.joints), 0 * self.powers)

    def __add__(self, other: Self) -> Self:
        joints = [first + second for first, second in zip(self.joints, other.joints, strict=True)]
        return type(self)(self.names, joints, self.powers + other.powers)

    def as_sums(self) -> Sums:
        """The sums of rows whose plain mean has the estimate and the variance of the weighted one.

        Let p be the rows' shares of the weight, r their residuals, and s_k = sum(p^k). The sandwich
        estimate of the variance is sum(p^2 r^2). For normal rows with variance 1 its target is s_2,
        so it is multiplied by s_2 over its expectation. Its degrees of freedom are Satterthwaite's:
        the square of its expectation over half its variance.
        """
        _, s2, s3, s4, s5 = self.powers / self.powers[0] ** _POWERS[:, None]
        expectation = s2 - 2 * s3 + s2**2
        half_variance = s4 * (1 + 4 * s2) - 4 * s5 + s2**4 + 2 * s3**2 - 4 * s2**2 * s3
        parts = list(map(_linearized, self.joints, s2 / expectation))
        return Sums.join(parts).replaced(df=expectation**2 / half_variance)


def _linearized(joint: JointMoments, correction: float) -> Sums:
    """The sums of a weighted mean m plus its influence values, w (x - m) / mean(w).

    Those are scaled so that their plain s^2 / n is ``correction`` times the sandwich.
    """
    mean_product, mean_weight = joint.mean
    mean = mean_product / mean_weight
    has_weight = mean_weight > 0
    if joint.count < 2 or not has_weight:
        count = np.array([1.0 if has_weight else 0.0])
        return Sums.empty(pd.RangeIndex(1)).replaced(count=count, mean=np.nan_to_num([mean]))
    scale = np.sqrt(correction * (joint.count - 1) / joint.count) / mean_weight
    return joint.term(1.0, np.array([scale, -scale * mean])).sums.shifted(mean)
