"""Scales on which an estimate is nearer to normal, and its interval cannot leave its range."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from ebyframe._typing import Floats


class Scale(Protocol):
    """A rising map from the parameter, its derivative, and its inverse."""

    def transform(self, theta: Floats) -> Any: ...

    def derivative(self, theta: Floats) -> Any: ...

    def inverse(self, value: Floats) -> Any: ...


@dataclass(frozen=True)
class Unbounded:
    """The logarithm of the distance from each finite end: on (-1, 1), twice Fisher's z."""

    low: float
    high: float

    def transform(self, theta: Floats) -> Any:
        above = np.log(theta - self.low) if self.low > -np.inf else 0.0
        return above - (np.log(self.high - theta) if self.high < np.inf else 0.0)

    def derivative(self, theta: Floats) -> Any:
        return 1 / (theta - self.low) + 1 / (self.high - theta)

    def inverse(self, value: Floats) -> Any:
        if self.high == np.inf:
            return self.low + np.exp(value)
        if self.low == -np.inf:
            return self.high - np.exp(-value)
        return self.low + (self.high - self.low) * special.expit(value)


@dataclass(frozen=True)
class Jaccard:
    """From F1 to TP / (TP + FP + FN), which is a proportion."""

    def transform(self, theta: Floats) -> Any:
        return theta / (2 - theta)

    def derivative(self, theta: Floats) -> Any:
        return 2 / (2 - theta) ** 2

    def inverse(self, value: Floats) -> Any:
        value = np.clip(value, 0, 1)
        return 2 * value / (1 + value)
