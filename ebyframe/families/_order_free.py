"""An e-value for bounded means that ignores the order of the rows, for tables that are sorted.

Bets that learn meet the rows in a fixed scrambled order, which is no random order once the rows
are sorted. For values in [0, 1], exp(a (x - mean) - psi(a) (x - c)^2) has expectation at most 1
for any c known beforehand, where psi(a) = -log(1 - a) - a, as in the empirical Bernstein e-value.
Take c as the mean of the earlier rows, and average the log of the product over all the orders: by
Jensen's inequality that is still an e-value, and the sum of squares becomes a function of the
moments.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from ebyframe._base.settings import Settings
from ebyframe._numerics.rounding import oriented, symmetric
from ebyframe._numerics.search import edge
from ebyframe._typing import Floats, Ints, Mask

_STAKES, _LARGEST_BET = 12, 0.9


@dataclass(frozen=True, eq=False)
class OrderFree:
    """Takes the lesser of this e-value and another, which is valid whichever of the two is."""

    is_sorted: Mask
    estimate: Floats
    # For each column, a grid of stakes on the estimate's distance from theta, and their costs.
    stakes: Floats
    costs: Floats
    settings: Settings

    @classmethod
    def of(
        cls, is_sorted: Mask, arms: list[Floats], low: Floats, high: Floats, settings: Settings
    ) -> Self | None:
        """For the mean of one set of rows, or the first's mean minus the second's."""
        if not is_sorted.any():
            return None
        count, mean, scatter = np.zeros((3, len(arms), len(low)))
        with np.errstate(all="ignore"):
            for at, rows in enumerate(arms):
                values = (rows - low) / (high - low)
                count[at] = np.maximum(np.sum(~np.isnan(values), axis=0), 1)
                mean[at] = np.nansum(values, axis=0) / count[at]
                scatter[at] = np.nansum((values - mean[at]) ** 2, axis=0)
        # Row i > 1 adds s^2 (1 + 1 / (i - 1)) on average, and the first is forecast by 1/2.
        harmonic = special.digamma(count) + np.euler_gamma
        squares = (
            scatter * (1 + harmonic / np.maximum(count - 1, 1) + 1 / count) + (mean - 0.5) ** 2
        )
        most = _LARGEST_BET * count.min(axis=0)
        least = 0.7 * np.minimum(np.sqrt(8 * settings.target / (1 / count).sum(axis=0)), most)
        stakes = np.geomspace(least, most, _STAKES, axis=1)
        bets = stakes / count[..., None]
        costs = np.sum((-np.log1p(-bets) - bets) * squares[..., None], axis=0)
        span = high - low
        estimate = span * (mean[0] - mean[1]) if len(arms) == 2 else low + span * mean[0]
        return cls(is_sorted, estimate, stakes / span[:, None], costs, settings)

    def _of_gap(self, gap: Floats, index: Ints) -> Floats:
        terms = self.stakes[index] * gap[:, None] - self.costs[index]
        return np.asarray(special.logsumexp(terms, axis=1) - np.log(_STAKES * self.settings.tails))

    def lessen(self, log_evalue: Floats, theta: Floats, index: Ints) -> Floats:
        own = self._of_gap(oriented(self.estimate[index] - theta, self.settings.side), index)
        return np.where(self.is_sorted[index], np.minimum(log_evalue, own), log_evalue)

    def widen(
        self, ends: tuple[Floats, Floats], alpha: Floats, index: Ints
    ) -> tuple[Floats, Floats]:
        def excess(gap: Floats, which: Ints) -> Floats:
            return np.asarray(self._of_gap(gap, index[which]) + np.log(alpha[which]) - 1e-12)

        size = len(index)
        half = edge(excess, np.zeros(size), np.full(size, np.inf), np.arange(size))
        lower, upper = symmetric(self.estimate[index], half, self.settings.side)
        is_sorted = self.is_sorted[index]
        return (
            np.where(is_sorted, np.minimum(ends[0], lower), ends[0]),
            np.where(is_sorted, np.maximum(ends[1], upper), ends[1]),
        )
