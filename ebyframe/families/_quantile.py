"""The e-CI for a quantile."""

from dataclasses import replace
from typing import Any

import numpy as np

from ebyframe._arguments.scalars import check_fraction
from ebyframe._base.family import EValueFamily
from ebyframe._info.parameters import ParameterInfo
from ebyframe._keeping.keeper import Keeper
from ebyframe._keeping.rows import Rows
from ebyframe._keeping.settings import Settings
from ebyframe._typing import Floats, Ints
from ebyframe.families._beta_binomial import binomial_log_evalue


class Quantile(EValueFamily):
    """The e-CI for a quantile of any distribution, ties included.

    Exact for independent rows from one distribution (Howard and Ramdas, Bernoulli 2022). It
    covers any ``theta`` with ``P(X < theta) <= q <= P(X <= theta)``. The e-value is a
    one-sided beta-binomial mixture for the number of rows on each side of ``theta``, so the
    endpoints are values of the data and belong to the interval. It keeps the rows. The other
    arguments are those of :class:`Betting`.

    Parameters
    ----------
    q : float, default=0.5
        Which quantile; the median by default.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import Quantile
    >>> Quantile(0.5).fit(np.arange(101.0)[:, None]).interval(0.01)
    Interval(lower=array([32.]), upper=array([68.]))
    """

    assumption = "independent rows from one distribution"

    def __init__(
        self,
        q: float = 0.5,
        *,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.q = q
        self.tune_alpha = tune_alpha
        self.horizon = horizon
        self.side = side
        self.nan_policy = nan_policy

    def _fit(self, X: Floats, y: Any) -> None:
        self._q = check_fraction("q", self.q)
        self._sorted, self._count = np.sort(X, axis=0), np.sum(~np.isnan(X), axis=0)
        rank = np.maximum(self._count - 1, 0) * self._q
        every = np.arange(X.shape[1])
        below, above = (self._sorted[cut(rank).astype(int), every] for cut in (np.floor, np.ceil))
        self.estimate_ = below + (above - below) * (rank % 1)

    def _keeper(self, settings: Settings) -> Keeper:
        return Rows(settings, "unused")

    def _describe(self) -> ParameterInfo:
        return replace(
            super()._describe(),
            count=self._count,
            informed=self._count > 0,
            description=f"{self._q:g} quantile",
            kind="level",
        )

    def _of_count(self, beyond: Ints, index: Ints, side: str) -> Floats:
        """The log e-value when so many rows lie strictly above (lower) or below (upper) theta."""
        # Columns mostly ask for the same few entries, and each costs an incomplete beta function.
        cases, case_of = np.unique(self._count[index] + 1j * beyond, return_inverse=True)
        total, beyond = cases.real, cases.imag
        chance = np.full(len(cases), 1 - self._q if side == "lower" else self._q)
        weight = total / self._settings.tuning.rho(total)
        value = binomial_log_evalue(beyond, total, chance, weight, "lower")
        return np.asarray(value[case_of] - np.log(self._settings.tails))

    def _first(self, test: Any, index: Ints, stop: Ints) -> Ints:
        """The least whole number below stop that passes a monotone test, or else stop."""
        low, high = np.zeros(len(index), dtype=int), stop.copy()
        while len(active := np.flatnonzero(low < high)):
            middle = (low[active] + high[active]) // 2
            passes = test(middle, active)
            high[active[passes]], low[active[~passes]] = middle[passes], middle[~passes] + 1
        return low

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        def rank(compare: Any) -> Ints:
            return self._first(
                lambda at, rows: compare(self._sorted[at, index[rows]], theta[rows]),
                index,
                self._count[index],
            )

        values = []
        if self._settings.side != "upper":
            values.append(self._of_count(self._count[index] - rank(np.greater), index, "lower"))
        if self._settings.side != "lower":
            values.append(self._of_count(rank(np.greater_equal), index, "upper"))
        return np.asarray(np.max(values, axis=0))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        count, threshold = self._count[index], -np.log(alpha)

        def end(side: str, unbounded: float) -> Floats:
            if self._settings.side not in (side, "both"):
                return np.full(len(index), unbounded)
            enough = self._first(
                lambda beyond, rows: self._of_count(beyond, index[rows], side) >= threshold[rows],
                index,
                count + 1,
            )
            rank = np.clip(count - enough if side == "lower" else enough - 1, 0, count - 1)
            return np.where(enough <= count, self._sorted[rank, index], unbounded)

        return end("lower", -np.inf), end("upper", np.inf)
