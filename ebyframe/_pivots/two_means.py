"""The difference and the ratio of two estimates, which may be correlated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebyframe._pivots.pivot import Pivot
from ebyframe._summaries.terms import Term
from ebyframe._typing import Floats


@dataclass(frozen=True, eq=False)
class TwoMeans:
    treated: Floats
    control: Floats
    treated_variance: Floats
    control_variance: Floats
    covariance: Floats
    df: Floats
    count: Floats
    # The samples behind a weighted sum of the two.
    terms: Callable[[Floats, Floats], tuple[Term, ...]]

    def _stderr(self, ratio: Any) -> Floats:
        """Of treated - ratio * control. A constant arm says nothing of its mean, and gives 0."""
        first, second = self.treated_variance, self.control_variance
        apart = first + ratio**2 * second
        variance = apart - 2 * ratio * self.covariance
        return np.asarray(
            np.sqrt(variance * ((first > 0) & (second > 0) & (variance > 1e-12 * apart)))
        )

    def _change(self) -> Floats:
        gap = self.treated - self.control
        return np.where(np.abs(gap) <= 1e-13 * np.abs(self.control), 0.0, gap)

    def difference(self) -> Pivot:
        ones = np.ones(len(self.df))
        estimate, terms = self.treated - self.control, self.terms(ones, -ones)
        return Pivot(
            estimate, self._stderr(1.0), self.df, self.count, change=self._change(), terms=terms
        )

    def lift(self) -> Pivot:
        base = np.where(self.control == 0, np.nan, self.control)
        ratio, curvature = self.treated / base, self.control_variance / base**2
        return Pivot(
            (self.treated - base) / base,
            self._stderr(ratio) / np.abs(base),
            self.df,
            self.count,
            ratio * curvature - self.covariance / base**2,
            curvature,
            base / np.sqrt(self.control_variance),
            self._change(),
            self.terms(1 / base, -ratio / base),
        )
