"""The difference of two candidates whose dependence is unknown."""

from typing import Any

import numpy as np

from ebyframe._base.ci import CIConstructor
from ebyframe._info.parameters import Promise
from ebyframe._typing import Floats, Ints


class Overlap(CIConstructor):
    """It covers whenever both candidates' own intervals do, and so serves under Bonferroni only."""

    def __init__(self, each: Any, which: Ints) -> None:
        self.each = each
        self.which = which

    def __sklearn_clone__(self) -> "Overlap":
        return Overlap(self.each, self.which)

    def _fit(self, X: Floats, y: Any) -> None:
        self.estimate_ = -np.diff(self.each.estimate_[self.which])

    def _promise(self) -> Promise:
        promise: Promise = self.each.parameter_info_.promise
        return promise

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        first, second = (self.each.interval(alpha, np.full(len(alpha), at)) for at in self.which)
        lower, upper = first.lower - second.upper, first.upper - second.lower
        return np.nextafter(lower, -np.inf), np.nextafter(upper, np.inf)
