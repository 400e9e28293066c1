"""The arguments that constructors share, fixed before the first data are read."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy import optimize

from ebyframe._input.numbers import check_choice, check_fraction, check_positive
from ebyframe._typing import Floats


@lru_cache(maxsize=64)
def best_precision_ratio(alpha: float) -> float:
    """The root of r - log(1 + r) = 2 log(1 / alpha), where a normal mixture is tightest."""
    target = -2 * np.log(alpha)
    return float(optimize.brentq(lambda r: r - np.log1p(r) - target, 0, 2 * target + 3, xtol=1e-15))


@dataclass(frozen=True)
class Settings:
    owner: str
    anytime: bool
    side: str = "both"
    nan_policy: str = "raise"
    tune_alpha: float = 0.01
    horizon: float | None = None

    @classmethod
    def of(cls, constructor: object, *, anytime: bool) -> Self:
        """Whichever of the arguments a constructor has, unchecked."""
        names = "side", "nan_policy", "tune_alpha", "horizon"
        given = {name: getattr(constructor, name) for name in names if hasattr(constructor, name)}
        return cls(type(constructor).__name__, anytime, **given)

    def checked(self) -> Self:
        check_choice("side", self.side, ("both", "lower", "upper"))
        check_choice("nan_policy", self.nan_policy, ("raise", "omit"))
        check_fraction("tune_alpha", self.tune_alpha)
        if self.horizon is not None:
            check_positive("horizon", self.horizon)
        return self

    @property
    def omits(self) -> bool:
        return self.nan_policy == "omit"

    @property
    def tails(self) -> int:
        return 2 if self.side == "both" else 1

    @property
    def target(self) -> float:
        """The log wealth that the bets of one side aim at."""
        return float(np.log(self.tails / self.tune_alpha))

    def planned_rows(self, time: Any, total: Any) -> Any:
        """The number of rows to bet for at each time. Past a horizon the bets fade."""
        return np.maximum(total, 1) if self.horizon is None else np.maximum(time, self.horizon)

    def rho(self, count: Floats) -> Floats:
        """The precision of the data over that of a mixture's prior."""
        # Half a prior gives twice the e-value, as if the level were doubled.
        alpha = (
            self.tune_alpha
            if self.tails == 2
            else min(2 * self.tune_alpha, (1 + self.tune_alpha) / 2)
        )
        ratio = best_precision_ratio(float(alpha))
        return np.full(count.shape, ratio) if self.horizon is None else ratio * count / self.horizon
