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

# The e-value is an average over this many stakes, which are evenly spaced in their logarithm.
_N_STAKES = 12
# psi is infinite at a bet of 1.
_LARGEST_BET = 0.9
# The stakes start at this share of Hoeffding's, which suits the greatest possible variance.
_SMALLEST_STAKE_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class OrderFree:
    """The e-value that ignores the order, as a cap on a family's own e-value for sorted columns.

    It is the average over some stakes of ``exp(stake (estimate - theta) - cost)``, where a stake
    is the sum of the equal bets on an arm's rows. The lesser of two statistics is an e-value if
    either of them is, so the capped value is valid whether or not the rows came in random order.

    Attributes
    ----------
    is_sorted, estimate : shape (parameters,)
        The columns to cap, and each mean or difference in means.
    stakes, costs : shape (parameters, stakes)
        The stakes, per unit of theta, and the sum of ``psi(bet) (x - c)^2`` for each.
    """

    is_sorted: Mask
    estimate: Floats
    stakes: Floats
    costs: Floats
    settings: Settings

    @classmethod
    def of(
        cls, is_sorted: Mask, arms: list[Floats], low: Floats, high: Floats, settings: Settings
    ) -> Self | None:
        """Build it for one arm's mean, or the first's minus the second's; None if none is sorted.

        Each arm has the shape (rows, parameters), and lies between ``low`` and ``high``.
        """
        if not is_sorted.any():
            return None
        span = high - low
        count, mean, sum_of_squares = np.zeros((3, len(arms), len(low)))
        with np.errstate(all="ignore"):
            for arm, rows in enumerate(arms):
                values = (rows - low) / span
                count[arm] = np.maximum(np.sum(~np.isnan(values), axis=0), 1)
                mean[arm] = np.nansum(values, axis=0) / count[arm]
                sum_of_squares[arm] = np.nansum((values - mean[arm]) ** 2, axis=0)

        # Over all the orders, row i > 1 has the mean squared error s^2 (1 + 1 / (i - 1)). The
        # first row is forecast by 1/2.
        harmonic = special.digamma(count) + np.euler_gamma
        inflation = 1 + harmonic / np.maximum(count - 1, 1) + 1 / count
        squared_errors = sum_of_squares * inflation + (mean - 0.5) ** 2

        largest_stake = _LARGEST_BET * count.min(axis=0)
        hoeffding_stake = np.sqrt(8 * settings.target / (1 / count).sum(axis=0))
        smallest_stake = _SMALLEST_STAKE_SHARE * np.minimum(hoeffding_stake, largest_stake)
        stakes = np.geomspace(smallest_stake, largest_stake, _N_STAKES, axis=1)
        bets = stakes / count[..., None]
        psi = -np.log1p(-bets) - bets
        costs = np.sum(psi * squared_errors[..., None], axis=0)
        estimate = span * (mean[0] - mean[1]) if len(arms) == 2 else low + span * mean[0]
        return cls(is_sorted, estimate, stakes / span[:, None], costs, settings)

    def _log_evalue(self, distance: Floats, index: Ints) -> Floats:
        """Return the log e-value of a theta at this distance from the estimate."""
        by_stake = self.stakes[index] * distance[:, None] - self.costs[index]
        n_averaged = _N_STAKES * self.settings.tails
        return np.asarray(special.logsumexp(by_stake, axis=1) - np.log(n_averaged))

    def lessen(self, log_evalue: Floats, theta: Floats, index: Ints) -> Floats:
        """Cap a family's log e-values by this one, for the columns that are sorted."""
        distance = oriented(self.estimate[index] - theta, self.settings.side)
        cap = self._log_evalue(distance, index)
        return np.where(self.is_sorted[index], np.minimum(log_evalue, cap), log_evalue)

    def widen(
        self, ends: tuple[Floats, Floats], alpha: Floats, index: Ints
    ) -> tuple[Floats, Floats]:
        """Extend a family's intervals to hold this e-value's, for the columns that are sorted."""

        def excess(distance: Floats, which: Ints) -> Floats:
            # The small margin makes rounding widen the interval.
            log_evalue = self._log_evalue(distance, index[which])
            return np.asarray(log_evalue + np.log(alpha[which]) - 1e-12)

        size = len(index)
        half_width = edge(excess, np.zeros(size), np.full(size, np.inf), np.arange(size))
        own_lower, own_upper = symmetric(self.estimate[index], half_width, self.settings.side)
        lower, upper = ends
        is_sorted = self.is_sorted[index]
        return (
            np.where(is_sorted, np.minimum(lower, own_lower), lower),
            np.where(is_sorted, np.maximum(upper, own_upper), upper),
        )
