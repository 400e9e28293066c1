"""Hoeffding's interval."""

from dataclasses import replace
from typing import Any

import numpy as np

from ebyframe._arguments.bounds import BOUNDED_ROWS, Bounds
from ebyframe._base.ci import CIConstructor
from ebyframe._info.parameters import ParameterInfo
from ebyframe._keeping.bounded import BoundedMeans
from ebyframe._keeping.keeper import Keeper
from ebyframe._keeping.settings import Settings
from ebyframe._keeping.totals import Totals
from ebyframe._numerics.sides import oriented, symmetric
from ebyframe._typing import Floats, Ints


class HoeffdingCI(CIConstructor):
    """Hoeffding's interval for a bounded mean, at a sample size fixed in advance.

    Exact for independent rows within ``bounds`` (Hoeffding, JASA 1963). It is tuned anew at
    each level, so it is no e-CI; :class:`~ebyframe.families.Hoeffding` is.

    Parameters
    ----------
    bounds : pair, default=(0, 1)
        The least and greatest possible value, each one number or one a column.
    side : {"both", "lower", "upper"}, default="both"
        The ends that the data set.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.classical import HoeffdingCI
    >>> np.round(HoeffdingCI().fit(np.full((200, 1), 0.5)).interval(0.05), 3).ravel()
    array([0.404, 0.596])
    """

    assumption = BOUNDED_ROWS

    def __init__(
        self, bounds: Any = (0, 1), *, side: str = "both", nan_policy: str = "raise"
    ) -> None:
        self.bounds = bounds
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, BoundedMeans(Bounds(self.bounds)))

    def _describe(self) -> ParameterInfo:
        kept: Totals[BoundedMeans] = self._kept
        return replace(kept.reducer.describe(kept.summary, self._promise()), equal_tails=True)

    def _unit(self, index: Ints) -> Floats:
        (low, high), count = self.parameter_space_, self.parameter_info_.count
        return np.asarray((high[index] - low[index]) / np.sqrt(2 * count[index]))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        half_width = self._unit(index) * np.sqrt(np.log(self._settings.tails) - np.log(alpha))
        return symmetric(self.estimate_[index], half_width, self._settings.side)

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        gap = np.maximum(oriented(self.estimate_[index] - theta, self._settings.side), 0)
        return np.asarray(np.log(self._settings.tails) - (gap / self._unit(index)) ** 2)
