"""Closed-form e-CIs for a bounded mean that gain from a small variance."""

from typing import Any

import numpy as np

from ebyframe._arguments.bounds import BOUNDED_ROWS
from ebyframe._keeping.settings import Settings
from ebyframe._storage.names import StoredFunction
from ebyframe._typing import Floats
from ebyframe.families._chernoff import ChernoffFamily, Ledger, Round, bounded_totals

_LARGEST_BET = 0.75


class Bernstein(ChernoffFamily):
    """The e-CI for a bounded mean whose variance has a known upper bound.

    Exact for independent rows with a common mean, within ``bounds`` and with variance at most
    ``variance``. It uses Bennett's bound on the moment generating function (JASA 1962), which
    implies Bernstein's inequality and is tighter. The other arguments are those of
    :class:`Hoeffding`.

    Parameters
    ----------
    variance : float or array-like
        An upper bound on the variance of a row, known beforehand: one, or one a column.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import Bernstein
    >>> family = Bernstein(variance=0.01).fit(np.full((200, 1), 0.5))
    >>> np.round(family.interval(0.01), 3).ravel()
    array([0.469, 0.531])
    """

    assumption = f"{BOUNDED_ROWS} and with at most the stated variance"

    def __init__(
        self,
        bounds: Any = (0, 1),
        *,
        variance: Any,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        super().__init__(
            bounds, tune_alpha=tune_alpha, horizon=horizon, side=side, nan_policy=nan_policy
        )
        self.variance = variance

    def _ledger(self, settings: Settings) -> Ledger:
        # None would mean no bound, and is refused as NaN is.
        variance = np.nan if self.variance is None else self.variance
        return Ledger(bounded_totals(settings, self.bounds), bennett_wager, variance)


@StoredFunction
def bennett_wager(at: Round) -> tuple[Floats, Floats]:
    share = at.target / (at.planned * at.variance)
    # The best bet for the deviation that Bernstein's inequality allows.
    bet = np.log1p(np.sqrt(2 * share) + share / 3)
    return bet, at.variance * (np.expm1(bet) - bet)


class EmpiricalBernstein(ChernoffFamily):
    """The closed-form e-CI for a bounded mean that learns the variance from earlier rows.

    Exact for independent rows with a common mean within ``bounds`` (Waudby-Smith and Ramdas,
    JRSS B 2024). It is a little wider than :class:`Betting`, but keeps only a few numbers for
    each column. Takes the arguments of :class:`Hoeffding`. Without a horizon the rows are met
    in a fixed scrambled order, with the same allowance for sorted columns.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import EmpiricalBernstein
    >>> family = EmpiricalBernstein().fit(np.full((200, 1), 0.5))
    >>> np.round(family.interval(0.01), 3).ravel()
    array([0.465, 0.535])
    """

    def _ledger(self, settings: Settings) -> Ledger:
        return Ledger(bounded_totals(settings, self.bounds, learns=True), learned_wager)


@StoredFunction
def learned_wager(at: Round) -> tuple[Floats, Floats]:
    # A bet b costs (x - forecast)^2 (-log(1 - b) - b).
    bet = np.minimum(np.sqrt(2 * at.target / (at.planned * at.past.variance)), _LARGEST_BET)
    return bet, at.past.error**2 * (-np.log1p(-bet) - bet)
