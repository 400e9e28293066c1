"""The arguments that constructors share, and how they tune a family's bets."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from ebyframe._input.numbers import check_choice, check_fraction, check_positive
from ebyframe._typing import Floats

_SHARED_ARGUMENTS = ("side", "nan_policy", "tune_alpha", "horizon")


@dataclass(frozen=True)
class Settings:
    """The settings are a constructor's shared arguments, as they were when the first data came.

    Bets are tuned by these alone, and never by the level that is later asked for, since an e-value
    must be one function for every level.

    Attributes
    ----------
    owner
        The name of the constructor's class, for messages.
    anytime
        Whether the guarantee holds at any stopping time.
    side, nan_policy, tune_alpha, horizon
        The arguments of these names, or their defaults where the constructor has none.
    """

    owner: str
    anytime: bool
    side: str = "both"
    nan_policy: str = "raise"
    tune_alpha: float = 0.01
    horizon: float | None = None

    @classmethod
    def of(cls, constructor: object, *, anytime: bool) -> Self:
        """Read whichever of the shared arguments a constructor has, without checking them."""
        names = [name for name in _SHARED_ARGUMENTS if hasattr(constructor, name)]
        given = {name: getattr(constructor, name) for name in names}
        return cls(type(constructor).__name__, anytime, **given)

    def checked(self) -> Self:
        """Refuse any argument that is out of its range, and return these settings."""
        check_choice("side", self.side, ("both", "lower", "upper"))
        check_choice("nan_policy", self.nan_policy, ("raise", "omit"))
        check_fraction("tune_alpha", self.tune_alpha)
        if self.horizon is not None:
            check_positive("horizon", self.horizon)
        return self

    @property
    def omits(self) -> bool:
        """Whether missing values are left out, and not refused."""
        return self.nan_policy == "omit"

    @property
    def tails(self) -> int:
        """The number of an interval's ends that the data set: 2, or 1 if it is one-sided."""
        return 2 if self.side == "both" else 1

    @property
    def target(self) -> float:
        """The log wealth that the bets on one side aim at, ``log(tails / tune_alpha)``.

        A two-sided e-value averages two sides, so one of them alone must reach ``2 / tune_alpha``.
        """
        return float(np.log(self.tails / self.tune_alpha))

    def planned_rows(self, time: ArrayLike, total: ArrayLike) -> Floats:
        """Return the sample size to tune the bet on row number ``time`` for.

        Without a horizon it is ``total``, the number of rows, and at least 1. With one it is
        ``max(time, horizon)``, so that the bets fade once the horizon is past.
        """
        if self.horizon is None:
            return np.asarray(np.maximum(total, 1))
        return np.asarray(np.maximum(time, self.horizon))

    def rho(self, count: Floats) -> Floats:
        """Return the precision of ``count`` rows divided by the precision of a mixture's prior.

        The prior is chosen so that the ratio is ``best_precision_ratio(tune_alpha)`` at the
        horizon, or at the present sample size if there is none. The result has count's shape.
        """
        alpha = self.tune_alpha
        if self.tails == 1:
            # Half a prior gives up to twice the e-value, as if the level were doubled. The second
            # term keeps that level below 1.
            alpha = min(2 * alpha, (1 + alpha) / 2)
        ratio = best_precision_ratio(float(alpha))
        if self.horizon is None:
            return np.full(count.shape, ratio)
        return ratio * count / self.horizon


@lru_cache(maxsize=64)
def best_precision_ratio(alpha: float) -> float:
    """Return the ratio r of the data's precision to the prior's at which a mixture is tightest.

    The interval of a normal mixture at level alpha reaches
    ``sqrt((1 + 1 / r) * (log(1 + r) + 2 log(1 / alpha)))`` standard errors to each side. That is
    least at the root of ``r - log(1 + r) = 2 log(1 / alpha)``.
    """
    target = -2 * np.log(alpha)
    # From 3 on, log(1 + r) is below r / 2, so the root is below this.
    upper = 2 * target + 3
    return float(optimize.brentq(lambda r: r - np.log1p(r) - target, 0, upper, xtol=1e-15))
