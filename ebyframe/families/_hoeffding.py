"""The e-CI from Hoeffding's lemma."""

from functools import partial
from typing import Any

import numpy as np

from ebyframe._arguments.numbers import to_floats
from ebyframe._keeping.settings import Settings
from ebyframe._storage.names import StoredFunction
from ebyframe._typing import Floats
from ebyframe.families._chernoff import ChernoffFamily, Ledger, Round, bounded_totals


class Hoeffding(ChernoffFamily):
    """The e-CI for a bounded mean from Hoeffding's lemma.

    Exact for independent rows with a common mean within ``bounds``. Without a horizon the
    half-width is ``(high - low) (L + L') / (2 sqrt(2 n L'))``, with ``L = log(2 / alpha)``
    and ``L' = log(2 / tune_alpha)`` (Xu, Wang and Ramdas, arXiv:2203.12572), and
    :class:`~ebyframe.Moments` will do in place of rows. It ignores the variance;
    :class:`Betting` does not, and is tighter.

    Parameters
    ----------
    bounds : pair, default=(0, 1)
        The least and greatest possible value, each one number or one a column.
    bets : float, array-like or callable, optional
        Your own bets b, in place of the tuned ones, for the e-value ``exp(sum(b (x - theta) -
        b**2 / 8))`` on values rescaled to [0, 1]. Give one, one for each row, or a function
        ``bets(t, mean, variance)`` of arrays with an entry a column: the row's number, from 1,
        and the moments of the earlier rows. They must be chosen without seeing the data. Without
        a horizon the rows are met in a fixed scrambled order.
    tune_alpha : float, default=0.01
        The level at which the interval is tightest.
    horizon : float, optional
        The number of rows to tune for. With it the rows must be in order of arrival, and the
        guarantee holds at any stopping time; without it, for a sample size fixed in advance.
    side : {"both", "lower", "upper"}, default="both"
        The ends that the data set; the other is the bound.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import Hoeffding
    >>> np.round(Hoeffding().fit(np.full((200, 1), 0.5)).interval(0.01), 3).ravel()
    array([0.385, 0.615])
    """

    def __init__(
        self,
        bounds: Any = (0, 1),
        *,
        bets: Any = None,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        super().__init__(
            bounds, tune_alpha=tune_alpha, horizon=horizon, side=side, nan_policy=nan_policy
        )
        self.bets = bets

    def _ledger(self, settings: Settings) -> Ledger:
        if self.bets is None:
            return Ledger(bounded_totals(settings, self.bounds), hoeffding_wager)
        totals = bounded_totals(settings, self.bounds, learns=True)
        return Ledger(totals, partial(_own_wager, self.bets))


@StoredFunction
def hoeffding_wager(at: Round) -> tuple[Floats, Floats]:
    # A bet b costs b^2 / 8.
    return np.sqrt(8 * at.target / at.planned), at.target / at.planned


@StoredFunction
def _own_wager(given: Any, at: Round) -> tuple[Floats, Floats]:
    time = np.broadcast_to(at.past.time, at.present.shape).astype(int)
    if callable(given):
        # Row by row, so that no bet can see a later row by way of these arrays.
        past = zip(time.T, at.past.mean.T, at.past.variance.T, strict=True)
        bets = np.column_stack([np.broadcast_to(given(*known), len(time)) for known in past])
    else:
        bets = to_floats(given, "bets")
        if bets.ndim > 1 or (bets.ndim and len(bets) < time[at.present].max(initial=1)):
            raise ValueError(
                "bets must be a number, a function, or a list with a bet for each row."
            )
        bets = bets.take(time - 1, mode="clip") if bets.ndim else np.full(time.shape, bets)
    bets = to_floats(bets, "bets")
    if not ((bets >= 0) & (bets < np.inf)).all():
        raise ValueError("bets must be finite and not negative; both sides are played for you.")
    return bets, bets**2 / 8
