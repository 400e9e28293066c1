"""The e-values ``exp(sum(bet (x - theta) - cost))``, whose intervals have a closed form.

The values x are rescaled to [0, 1], and each bet is fixed before its row. A *wager* gives the bet
together with a cost large enough that, at the true theta, ``exp(bet (x - theta) - cost)`` has
conditional mean at most 1. The product over the rows is then a nonnegative supermartingale. The
families here differ only in the inequality that sets the cost.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ebyframe._aggregates.summary import Sums
from ebyframe._base.batch import Batch
from ebyframe._base.ci import EValueFamily
from ebyframe._base.keepers import AcceptedInput, BoundedMeans, Keeper, Totals, require_rows
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.design import is_sorted
from ebyframe._diagnostics.doubts import SORTED
from ebyframe._input.labels import BOUNDED_ROWS, Bounds, positive_each
from ebyframe._input.numbers import to_floats
from ebyframe._numerics.rounding import oriented, symmetric
from ebyframe._parameter_info import ParameterInfo, with_doubt
from ebyframe._pickling.names import StoredFunction
from ebyframe._typing import Floats, Ints, Mask, PerParameter
from ebyframe.families._order_free import OrderFree
from ebyframe.families._wealth import Forecast, chunks, forecast, fresh_memory, scrambled

# A user's bets: one for all the rows, one for each, or a function of (t, mean, variance).
OwnBets: TypeAlias = ArrayLike | Callable[[Ints, Floats, Floats], ArrayLike]

# The cost of an empirical Bernstein bet is infinite at 1.
_LARGEST_BET = 0.75
# The forecast of no rows, for the bets that do not learn.
_NO_PAST = forecast(np.empty((1, 0)), fresh_memory(1))


class Round(NamedTuple):
    """The information from which a wager sets its bets and costs, for values in [0, 1].

    Attributes
    ----------
    target : float
        The log wealth to aim at, ``log(tails / tune_alpha)``.
    planned_rows : broadcasts to (parameters, rows)
        The number of rows over which to reach it.
    variance : shape (parameters, 1)
        The user's bound on the variance, rescaled. Only :class:`Bernstein` has one.
    past : Forecast
        The forecast of each row from the earlier ones.
    """

    target: float
    planned_rows: Floats
    variance: Floats
    past: Forecast = _NO_PAST


@dataclass(frozen=True, eq=False)
class Ledger:
    """The keeper that bets on each batch as it comes, and then needs its rows no more.

    Attributes
    ----------
    totals : Totals
        The count and the mean of each column.
    wager : callable
        Gives the bet on each row, and its cost.
    variance : optional
        The user's bound on the variance, as it was given.
    memory : shape (parameters, 3), optional
        The state of the :class:`Forecast`, once there are rows.
    account : shape (3, parameters)
        The sums of ``bet``, of ``bet * x`` and of ``cost``, which determine the e-value.
    order_free : OrderFree, optional
        Without a horizon, the cap on the e-values of sorted columns.
    out_of_order : bool, or shape (parameters,)
        With a horizon, the columns that look sorted and so not in order of arrival.
    """

    totals: Totals[BoundedMeans, Sums]
    wager: Callable[[Round], tuple[Floats, Floats]]
    variance: PerParameter | None = None
    memory: Floats | None = None
    account: Floats = field(default_factory=lambda: np.zeros((3, 0)))
    order_free: OrderFree | None = None
    out_of_order: Mask | bool = False

    @property
    def settings(self) -> Settings:
        return self.totals.settings

    @property
    def accepted_input(self) -> AcceptedInput:
        return self.totals.accepted_input

    def _scales(self, totals: Totals[BoundedMeans, Sums]) -> tuple[Floats, Floats, Floats]:
        """Return the lower bound, the range and the rescaled variance, each (parameters, 1)."""
        names = totals.summary.names
        bounds = totals.reducer.bounds.for_columns(names)
        span = (bounds.high - bounds.low)[:, None]
        given = 1.0 if self.variance is None else self.variance
        variance = positive_each(given, names, "variance")[:, None] / span**2
        return bounds.low[:, None], span, variance

    def of_totals(self, totals: Totals[BoundedMeans, Sums]) -> Self:
        """Fill in the account from the means alone, which do if every row gets the same bet."""
        sums = totals.summary
        low, span, variance = self._scales(totals)
        planned_rows = np.maximum(sums.count, 1)[:, None]
        bet, cost = self.wager(Round(self.settings.target, planned_rows, variance))
        per_row = np.hstack([bet, bet * (sums.estimate[:, None] - low) / span, cost])
        return replace(self, totals=totals, account=sums.count * per_row.T)

    def merge_batch(self, batch: Batch) -> Self:
        """Bet on the rows of a batch, and add the outcome to the account."""
        if batch.is_empty:
            return self
        settings = self.settings
        totals = self.totals.merge_batch(batch)
        low, span, variance = self._scales(totals)
        table = require_rows(batch.data, settings.owner)
        X = table.to_array(allow_nan=True)
        if self.memory is not None and batch.step == "batch":
            memory = self.memory.copy()
            account = self.account.copy()
        else:
            memory = fresh_memory(len(low))
            account = np.zeros((3, len(low)))

        count = totals.summary.count
        order = slice(None) if settings.anytime else scrambled(len(X))
        for chunk in chunks(len(low), len(X)):
            values = (X.T[chunk][:, order] - low[chunk]) / span[chunk]
            present = ~np.isnan(values)
            past = forecast(values, memory[chunk])
            planned_rows = settings.planned_rows(past.time, count[chunk, None])
            bet, cost = self.wager(Round(settings.target, planned_rows, variance[chunk], past))
            account[0, chunk] += (bet * present).sum(axis=1)
            account[1, chunk] += (bet * np.nan_to_num(values)).sum(axis=1)
            account[2, chunk] += (cost * present).sum(axis=1)
            memory[chunk] = past.memory

        ledger = replace(self, totals=totals, memory=memory, account=account)
        if settings.anytime:
            return replace(ledger, out_of_order=totals.complete and is_sorted(X, strictly=True))
        bounds = totals.reducer.bounds.for_columns(table.names)
        order_free = OrderFree.of(is_sorted(X), [X], bounds.low, bounds.high, settings)
        return replace(ledger, order_free=order_free)


def bounded_totals(
    settings: Settings, bounds: Sequence[PerParameter], *, learns: bool = False
) -> Totals[BoundedMeans, Sums]:
    """Return empty totals of bounded columns, which insist on rows if the bets need them."""
    # Bets that learn, or that fade past a horizon, differ from row to row.
    needs_rows = learns or settings.anytime
    return Totals(settings, BoundedMeans(Bounds(bounds), needs_rows))


class ChernoffFamily(EValueFamily):
    """The base of the families of this module. A subclass gives an empty ledger with its wager.

    In the user's units, the log e-value of one side is ``rate (weighted mean - theta) - cost``.
    The mean is weighted by the bets, and the rate is the sum of the bets over the range.
    """

    assumption = BOUNDED_ROWS

    def __init__(
        self,
        bounds: Sequence[PerParameter] = (0, 1),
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
        info = ledger.totals.reducer.describe(ledger.totals.summary, self._promise())
        low, high = info.space
        total_bet, weighted_sum, total_cost = ledger.account
        divisor = np.where(total_bet > 0, total_bet, np.nan)
        self._weighted_mean = low + (high - low) * weighted_sum / divisor
        self._rate = total_bet / (high - low)
        self._cost = total_cost
        self._order_free = ledger.order_free
        return with_doubt(info, SORTED, ledger.out_of_order)

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        """Return one side's log e-value, or for both, that of half the larger of the two."""
        distance = oriented(self._weighted_mean[index] - theta, self._settings.side)
        log_wealth = self._rate[index] * distance - self._cost[index]
        log_evalue: Floats = log_wealth - np.log(self._settings.tails)
        if self._order_free:
            return self._order_free.lessen(log_evalue, theta, index)
        return log_evalue

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        """Return the weighted mean plus or minus ``(log(tails / alpha) + cost) / rate``."""
        needed_gain = np.log(self._settings.tails) - np.log(alpha) + self._cost[index]
        half_width = needed_gain / self._rate[index]
        ends = symmetric(self._weighted_mean[index], half_width, self._settings.side)
        if self._order_free:
            return self._order_free.widen(ends, alpha, index)
        return ends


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
        bounds: Sequence[PerParameter] = (0, 1),
        *,
        bets: OwnBets | None = None,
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
def hoeffding_wager(known: Round) -> tuple[Floats, Floats]:
    """Return the bet ``b = sqrt(8 target / n)`` and its cost ``b^2 / 8``.

    By Hoeffding's lemma ``exp(b (x - mean))`` has mean at most ``exp(b^2 / 8)``. This bet
    minimises the half-width ``(target + n b^2 / 8) / (n b)``.
    """
    bet = np.sqrt(8 * known.target / known.planned_rows)
    cost = known.target / known.planned_rows
    return bet, cost


@StoredFunction
def _own_wager(given: OwnBets, known: Round) -> tuple[Floats, Floats]:
    """Return the user's bets b, checked, and their costs ``b^2 / 8`` by Hoeffding's lemma."""
    past = known.past
    time = np.broadcast_to(past.time, past.mean.shape).astype(int)
    if callable(given):
        # Row by row, so that no bet can see a later row by way of these arrays.
        rows = zip(time.T, past.mean.T, past.variance.T, strict=True)
        bets = np.column_stack([np.broadcast_to(given(*row), len(time)) for row in rows])
    else:
        bets = to_floats(given, "bets")
        n_rows = time.max(where=past.present > 0, initial=1)
        if bets.ndim == 0:
            bets = np.full(time.shape, bets)
        elif bets.ndim == 1 and len(bets) >= n_rows:
            bets = bets.take(time - 1, mode="clip")
        else:
            raise ValueError(
                "bets must be a number, a function, or a list with a bet for each row."
            )
    bets = to_floats(bets, "bets")
    if not ((bets >= 0) & (bets < np.inf)).all():
        raise ValueError("bets must be finite and not negative; both sides are played for you.")
    return bets, bets**2 / 8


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
        bounds: Sequence[PerParameter] = (0, 1),
        *,
        variance: PerParameter,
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
def bennett_wager(known: Round) -> tuple[Floats, Floats]:
    """Return a bet b and its cost ``v (exp(b) - 1 - b)``, for a variance of at most v.

    By Bennett's bound the log of the mean of ``exp(b (x - mean))`` is at most that cost. The best
    bet against a deviation d is ``log(1 + d / v)``. Here d is about the deviation that
    Bernstein's inequality allows: ``d / v = sqrt(2 r) + r / 3``, where ``r = target / (n v)``.
    """
    ratio = known.target / (known.planned_rows * known.variance)
    bet = np.log1p(np.sqrt(2 * ratio) + ratio / 3)
    cost = known.variance * (np.expm1(bet) - bet)
    return bet, cost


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
def learned_wager(known: Round) -> tuple[Floats, Floats]:
    """Return the bet ``b = sqrt(2 target / (n v))`` and its cost ``e^2 (-log(1 - b) - b)``.

    v is the variance of the earlier rows, and e the error of their mean as a forecast of this
    row. Since ``e >= -1``, ``exp(b e - cost) <= 1 + b e``. So ``exp(b (x - mean) - cost)`` has
    mean at most ``(1 + b d) exp(-b d) <= 1``, where d is the mean of e (Waudby-Smith and Ramdas,
    JRSS B 2024).
    """
    past = known.past
    bet = np.minimum(np.sqrt(2 * known.target / (known.planned_rows * past.variance)), _LARGEST_BET)
    cost = past.error**2 * (-np.log1p(-bet) - bet)
    return bet, cost
