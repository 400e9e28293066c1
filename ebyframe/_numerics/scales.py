"""Scales on which an estimate is nearer to normal, and its interval cannot leave its range."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from ebyframe._typing import Floats


class Scale(Protocol):
    """An increasing function h of the parameter, applied entry by entry.

    By the delta method, the interval is ``h^-1(h(estimate) +- h'(estimate) * half_width)``.
    """

    def transform(self, theta: Floats) -> Floats:
        """Return h(theta)."""

    def derivative(self, theta: Floats) -> Floats:
        """Return h'(theta)."""

    def inverse(self, value: Floats) -> Floats:
        """Return the theta at which h has this value."""


@dataclass(frozen=True)
class Unbounded:
    """The scale ``log(theta - low) - log(high - theta)``, which maps a range onto the whole line.

    One of the two ends may be infinite, and its term is then left out. On (0, inf) this is the
    logarithm, on (0, 1) the logit, and on (-1, 1) twice Fisher's z.
    """

    low: float
    high: float

    def transform(self, theta: Floats) -> Floats:
        from_low = np.log(theta - self.low) if self.low > -np.inf else 0.0
        from_high = np.log(self.high - theta) if self.high < np.inf else 0.0
        return np.asarray(from_low - from_high)

    def derivative(self, theta: Floats) -> Floats:
        return 1 / (theta - self.low) + 1 / (self.high - theta)

    def inverse(self, value: Floats) -> Floats:
        if self.high == np.inf:
            return self.low + np.exp(value)
        if self.low == -np.inf:
            return self.high - np.exp(-value)
        return np.asarray(self.low + (self.high - self.low) * special.expit(value))


@dataclass(frozen=True)
class Jaccard:
    """The scale ``J = F1 / (2 - F1)``, which is the proportion ``TP / (TP + FP + FN)``."""

    def transform(self, theta: Floats) -> Floats:
        return theta / (2 - theta)

    def derivative(self, theta: Floats) -> Floats:
        return 2 / (2 - theta) ** 2

    def inverse(self, value: Floats) -> Floats:
        proportion = np.clip(value, 0, 1)
        return 2 * proportion / (1 + proportion)


@dataclass(frozen=True)
class SignedSquare:
    """The scale ``theta |theta|``, on which a root mean square, or its negative, is a mean."""

    def transform(self, theta: Floats) -> Floats:
        return np.asarray(theta * np.abs(theta))

    def derivative(self, theta: Floats) -> Floats:
        return np.asarray(2 * np.abs(theta))

    def inverse(self, value: Floats) -> Floats:
        return np.asarray(np.sign(value) * np.sqrt(np.abs(value)))
