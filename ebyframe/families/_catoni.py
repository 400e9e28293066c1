"""The e-CI for a mean with heavy tails."""

from dataclasses import dataclass

import numpy as np

from ebyframe._base.keepers import Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._input.labels import positive_each
from ebyframe._typing import Array, Floats, Indexer, Ints, PerParameter
from ebyframe.families._wealth import Carry, Game, WealthFamily

# A gain is capped here so that its square does not overflow.
_LARGEST_GAIN = 1e150


@dataclass
class _CatoniGame(Game):
    """The game whose log wealth is the sum of ``phi(bet (x - u))`` over the rows, less a cost.

    Catoni's influence function is ``phi(g) = sign(g) log(1 + |g| + g^2 / 2)``, and it satisfies
    ``exp(phi(g)) <= 1 + g + g^2 / 2``. If x has mean u and variance at most 1, the right side has
    mean at most ``1 + bet^2 / 2``. ``cost``, of shape (parameters,), is the sum of the logs of
    these bounds, so the wealth has mean at most 1.
    """

    cost: Floats

    def log_wealth(self, u: Floats, which: Indexer) -> Floats:
        gain = self.bets[which] * (self.values[which] - u[:, None])
        size = np.minimum(np.abs(gain), _LARGEST_GAIN)
        influence = np.copysign(np.log1p(size * (1 + size / 2)), gain)
        return np.asarray(influence.sum(axis=1) - self.cost[which])


class Catoni(WealthFamily):
    """The e-CI for a mean that needs only a bound on the variance, however heavy the tails.

    Exact for independent rows with a common mean and variance at most ``variance`` (Catoni,
    Annales de l'IHP 2012; Wang and Ramdas, Stochastic Processes and their Applications 2023).
    It keeps the rows. The other arguments are those of :class:`Betting`.

    Parameters
    ----------
    variance : float or array-like
        An upper bound on the variance of a row, known beforehand: one, or one a column.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import Catoni
    >>> X = np.random.default_rng(0).standard_t(3, size=(1000, 1))
    >>> lower, upper = Catoni(variance=3).fit(X).interval(0.01)
    >>> (upper - lower).round(2)
    array([0.36])
    """

    assumption = "independent rows with a common mean and at most the stated variance"

    def __init__(
        self,
        variance: PerParameter,
        *,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.variance = variance
        self.tune_alpha = tune_alpha
        self.horizon = horizon
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Rows(settings, "unused")

    def _fit(self, X: Floats, y: Array | None) -> None:
        self._sigma = np.sqrt(positive_each(self.variance, self._kept.columns, "variance"))
        super()._fit(X, y)

    def _games(self, index: Ints, carry: Carry) -> tuple[Game, Game]:
        """Bet ``sqrt(2 target / (n + 2 target))`` on each row, in units of the stated deviation.

        n is the planned number of rows. The origin cancels in ``x - u``, so it may depend on the
        data; the sample mean keeps the numbers small.
        """
        origin = self.estimate_[index]
        unit = self._sigma[index]
        values = (self._X.T[index, carry.start :] - origin[:, None]) / unit[:, None]
        present = ~np.isnan(values)
        values[~present] = 0
        time = carry.sum_before("count", present, 0.0) + present
        planned_rows = self._settings.planned_rows(time, time[:, -1:])
        bets = present * np.sqrt(
            2 * self._settings.target / (planned_rows + 2 * self._settings.target)
        )
        cost = np.log1p(bets**2 / 2).sum(axis=1)
        return (
            _CatoniGame(values, bets, origin, unit, cost),
            _CatoniGame(-values, bets, origin, -unit, cost),
        )
