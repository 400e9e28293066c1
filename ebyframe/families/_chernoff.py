"""E-values of the form exp(sum of bet * (x - theta) - cost), which invert in closed form."""

from typing import Any

import numpy as np

from ebyframe._base.bounded import BoundedMoments
from ebyframe._input.moments import Moments
from ebyframe._input.source import Source
from ebyframe._numerics.sides import oriented, symmetric
from ebyframe._typing import Floats, Ints, Step
from ebyframe.families._rows import Forecast, chunks, forecast, fresh_memory, scrambled
from ebyframe.families._tuning import TunedFamily


class ChernoffFamily(BoundedMoments, TunedFamily):
    """A subclass gives the bets and their costs for values rescaled to [0, 1]."""

    # What the earlier rows predict, and their total stake, gain and cost.
    _memory: Floats
    _ledger: Floats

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

    def _wager(
        self, planned: Floats, columns: slice, past: Forecast | None
    ) -> tuple[Floats, Floats]:
        """The bet on each row and its cost, with a row of the arrays for each column."""
        raise NotImplementedError

    @property
    def _needs_rows(self) -> bool:
        return self._anytime

    def _fit_summary(self, summary: Moments) -> None:
        super()._fit_summary(summary)
        if not self._needs_rows:
            bet, cost = self._wager(np.maximum(summary.count, 1)[:, None], slice(None), None)
            self._stake, self._cost = summary.count * bet[:, 0], summary.count * cost[:, 0]
            self._centre = summary.mean

    def _learn(self, data: Source, y: Any, step: Step) -> None:
        super()._learn(data, y, step)
        if not self._needs_rows:
            return
        X = self._require_rows(data).to_array(allow_nan=True)
        low, high = self._limits
        if self._is_fitted and step == "batch":
            self._memory, self._ledger = self._memory.copy(), self._ledger.copy()
        else:
            self._memory, self._ledger = fresh_memory(len(low)), np.zeros((3, len(low)))
        order = slice(None) if self._sequential else scrambled(len(X))
        for part in chunks(len(low), len(X)):
            values = (X.T[part][:, order] - low[part, None]) / (high - low)[part, None]
            past = forecast(values, self._memory[part])
            bet, cost = self._wager(self._planned(past.time, self._count[part, None]), part, past)
            present = ~np.isnan(values)
            terms = bet * present, bet * np.nan_to_num(values), cost * present
            self._ledger[:, part] += [term.sum(axis=1) for term in terms]
            self._memory[part] = past.memory
        self._stake, gain, self._cost = self._ledger
        self._centre = low + (high - low) * gain / np.where(self._stake > 0, self._stake, np.nan)

    def _rate(self, index: Ints) -> Floats:
        return np.asarray(self._stake[index] / (self._high[index] - self._low[index]))

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        gain = self._rate(index) * oriented(self._centre[index] - theta, self._side)
        return np.asarray(gain - self._cost[index] - np.log(self._tails))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        needed = np.log(self._tails) - np.log(alpha) + self._cost[index]
        return symmetric(self._centre[index], needed / self._rate(index), self._side)
