"""E-values of the form exp(sum of bet * (x - theta) - cost), which invert in closed form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ebyframe._arguments.bounds import BOUNDED_ROWS, Bounds
from ebyframe._arguments.labels import positive_each
from ebyframe._base.family import EValueFamily
from ebyframe._diagnostics.design import is_sorted
from ebyframe._info.doubts import SORTED
from ebyframe._info.parameters import ParameterInfo, with_doubt
from ebyframe._keeping.batch import Batch
from ebyframe._keeping.bounded import BoundedMeans
from ebyframe._keeping.keeper import Intake, Keeper
from ebyframe._keeping.rows import require_rows
from ebyframe._keeping.settings import Settings
from ebyframe._keeping.totals import Totals
from ebyframe._numerics.sides import oriented, symmetric
from ebyframe._rows.source import NoRows
from ebyframe._typing import Floats, Ints
from ebyframe.families._order_free import OrderFree
from ebyframe.families._rows import chunks, forecast, fresh_memory, scrambled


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

    totals: Totals[BoundedMeans]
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
    def intake(self) -> Intake:
        return self.totals.intake

    def _scales(self, totals: Totals[BoundedMeans]) -> tuple[Floats, Floats, Floats]:
        names = totals.summary.names
        bounds, given = (
            totals.reducer.bounds.for_columns(names),
            1.0 if self.variance is None else self.variance,
        )
        span = (bounds.high - bounds.low)[:, None]
        return bounds.low[:, None], span, positive_each(given, names, "variance")[:, None] / span**2

    def of_totals(self, totals: Totals[BoundedMeans]) -> Self:
        """Where every row gets the same bet, the means are enough."""
        sums, (low, span, variance) = totals.summary, self._scales(totals)
        planned = np.maximum(sums.count, 1)[:, None]
        bet, cost = self.wager(Round(self.settings.tuning.target, planned, variance, None))
        account = sums.count * np.hstack([bet, bet * (sums.mean[:, None] - low) / span, cost]).T
        return replace(self, totals=totals, account=account)

    def merge_batch(self, batch: Batch) -> Self:
        if isinstance(batch.data, NoRows):
            return self
        totals, tuning = self.totals.merge_batch(batch), self.settings.tuning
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
