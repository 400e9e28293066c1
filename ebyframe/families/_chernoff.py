"""E-values of the form exp(sum of bet * (x - theta) - cost), which invert in closed form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from ebyframe._aggregates.summary import Sums
from ebyframe._base.batch import Batch
from ebyframe._base.family import EValueFamily
from ebyframe._base.keepers import AcceptedInput, Keeper, Totals, require_rows
from ebyframe._base.reducers import BoundedMeans
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.design import is_sorted
from ebyframe._diagnostics.doubts import SORTED
from ebyframe._input.labels import positive_each
from ebyframe._input.numbers import to_floats
from ebyframe._input.per_parameter import BOUNDED_ROWS, Bounds
from ebyframe._numerics.rounding import oriented, symmetric
from ebyframe._parameter_info import ParameterInfo, with_doubt
from ebyframe._pickling.names import StoredFunction
from ebyframe._typing import Floats, Ints
from ebyframe.families._order_free import OrderFree
from ebyframe.families._wealth import chunks, forecast, fresh_memory, scrambled


class Round(NamedTuple):
    """What a bet may depend on, for values rescaled to [0, 1]; a row of each array a column."""

    target: float
    planned: Floats
    # The user's bound on the variance, and what the earlier rows predict, where those are used.
    variance: Any
    past: Any
    present: Any = None


@dataclass(frozen=True, eq=False)
class Ledger:
    """Each column's mean, and the totals of its stakes, gains and costs."""

    totals: Totals[BoundedMeans, Sums]
    # The bet on each row, and its cost.
    wager: Callable[[Round], tuple[Floats, Floats]]
    variance: Any = None
    # What the rows so far predict, and the three totals.
    memory: Any = None
    account: Any = None
    order_free: OrderFree | None = None
    out_of_order: Any = False

    @property
    def settings(self) -> Settings:
        return self.totals.settings

    @property
    def accepted_input(self) -> AcceptedInput:
        return self.totals.accepted_input

    def _scales(self, totals: Totals[BoundedMeans, Sums]) -> tuple[Floats, Floats, Floats]:
        names = totals.summary.names
        bounds, given = (
            totals.reducer.bounds.for_columns(names),
            1.0 if self.variance is None else self.variance,
        )
        span = (bounds.high - bounds.low)[:, None]
        return bounds.low[:, None], span, positive_each(given, names, "variance")[:, None] / span**2

    def of_totals(self, totals: Totals[BoundedMeans, Sums]) -> Self:
        """Where every row gets the same bet, the means are enough."""
        sums, (low, span, variance) = totals.summary, self._scales(totals)
        planned = np.maximum(sums.count, 1)[:, None]
        bet, cost = self.wager(Round(self.settings.target, planned, variance, None))
        account = sums.count * np.hstack([bet, bet * (sums.estimate[:, None] - low) / span, cost]).T
        return replace(self, totals=totals, account=account)

    def merge_batch(self, batch: Batch) -> Self:
        if batch.is_empty:
            return self
        totals, tuning = self.totals.merge_batch(batch), self.settings
        bounds, count = totals.reducer.bounds.for_columns(batch.data.names), totals.summary.count
        low, span, variance = self._scales(totals)
        X = require_rows(batch.data, self.settings.owner).to_array(allow_nan=True)
        if self.memory is not None and batch.step == "batch":
            memory, account = self.memory.copy(), self.account.copy()
        else:
            memory, account = fresh_memory(len(low)), np.zeros((3, len(low)))
        order = slice(None) if self.settings.anytime else scrambled(len(X))
        for part in chunks(len(low), len(X)):
            values = (X.T[part][:, order] - low[part]) / span[part]
            past, present = forecast(values, memory[part]), ~np.isnan(values)
            planned = tuning.planned_rows(past.time, count[part, None])
            bet, cost = self.wager(Round(tuning.target, planned, variance[part], past, present))
            terms = bet * present, bet * np.nan_to_num(values), cost * present
            account[:, part] += [term.sum(axis=1) for term in terms]
            memory[part] = past.memory
        ledger = replace(self, totals=totals, memory=memory, account=account)
        if self.settings.anytime:
            return replace(ledger, out_of_order=totals.complete and is_sorted(X, strictly=True))
        order_free = OrderFree.of(is_sorted(X), [X], bounds.low, bounds.high, self.settings)
        return replace(ledger, order_free=order_free)


def bounded_totals(settings: Settings, bounds: Any, *, learns: bool = False) -> Any:
    # Bets that learn, or that fade past a horizon, differ from row to row.
    return Totals(settings, BoundedMeans(Bounds(bounds), learns or settings.anytime))


class ChernoffFamily(EValueFamily):
    """A subclass gives an empty ledger of its own bets."""

    assumption = BOUNDED_ROWS

    def __init__(
        self,
        bounds: Any = (0, 1),
        *,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.bounds = bounds
        self.tune_alpha = tune_alpha
        self.horizon = horizon
        self.side = side
        self.nan_policy = nan_policy

    def _ledger(self, settings: Settings) -> Ledger:
        raise NotImplementedError

    def _keeper(self, settings: Settings) -> Keeper:
        ledger = self._ledger(settings)
        return ledger if ledger.totals.reducer.needs_rows else ledger.totals

    def _describe(self) -> ParameterInfo:
        kept = self._kept
        ledger = kept if isinstance(kept, Ledger) else self._ledger(kept.settings).of_totals(kept)
        self._order_free = ledger.order_free
        info = ledger.totals.reducer.describe(ledger.totals.summary, self._promise())
        (low, high), (stake, gain, self._cost) = info.space, ledger.account
        self._centre = low + (high - low) * gain / np.where(stake > 0, stake, np.nan)
        self._rate = stake / (high - low)
        return with_doubt(info, SORTED, ledger.out_of_order)

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        gain = self._rate[index] * oriented(self._centre[index] - theta, self._settings.side)
        value: Floats = gain - self._cost[index] - np.log(self._settings.tails)
        return self._order_free.lessen(value, theta, index) if self._order_free else value

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        needed = np.log(self._settings.tails) - np.log(alpha) + self._cost[index]
        ends = symmetric(self._centre[index], needed / self._rate[index], self._settings.side)
        return self._order_free.widen(ends, alpha, index) if self._order_free else ends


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
