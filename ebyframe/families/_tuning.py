"""How ``tune_alpha`` and ``horizon`` set a family's bets, once and before any level is asked."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize

from ebyframe._base.family import EValueFamily
from ebyframe._typing import Floats


@lru_cache(maxsize=64)
def best_precision_ratio(alpha: float) -> float:
    """The root of r - log(1 + r) = 2 log(1 / alpha), where a normal mixture is tightest."""
    target = -2 * np.log(alpha)
    return float(optimize.brentq(lambda r: r - np.log1p(r) - target, 0, 2 * target + 3, xtol=1e-15))


class TunedFamily(EValueFamily):
    tune_alpha: float
    horizon: float | None

    def _prepare(self) -> None:
        super()._prepare()
        self._tune, self._horizon = float(self.tune_alpha), self.horizon

    @property
    def _target(self) -> float:
        """The log wealth that the bets of one side aim at."""
        return float(np.log(self._tails / self._tune))

    def _planned(self, time: Any, total: Any) -> Any:
        """The number of rows to bet for at each time. Past a horizon the bets fade."""
        return np.maximum(total, 1) if self._horizon is None else np.maximum(time, self._horizon)

    def _rho(self, count: Floats, *, halved: bool) -> Floats:
        """The precision of the data over that of a mixture's prior."""
        # Half a prior gives twice the e-value, as if the level were doubled.
        tune = min(2 * self._tune, (1 + self._tune) / 2) if halved else self._tune
        ratio = best_precision_ratio(tune)
        return (
            np.full(count.shape, ratio) if self._horizon is None else ratio * count / self._horizon
        )
