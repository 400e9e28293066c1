"""Hoeffding's interval."""

from typing import Any

import numpy as np

from ebyframe._base.bounded import BoundedMoments
from ebyframe._numerics.sides import oriented, symmetric
from ebyframe._typing import Floats, Ints


class HoeffdingCI(BoundedMoments):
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

    def __init__(
        self, bounds: Any = (0, 1), *, side: str = "both", nan_policy: str = "raise"
    ) -> None:
        self.bounds = bounds
        self.side = side
        self.nan_policy = nan_policy

    def _unit(self, index: Ints) -> Floats:
        return np.asarray((self._high[index] - self._low[index]) / np.sqrt(2 * self._count[index]))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        half_width = self._unit(index) * np.sqrt(np.log(self._tails) - np.log(alpha))
        return symmetric(self.estimate_[index], half_width, self._side)

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        gap = np.maximum(oriented(self.estimate_[index] - theta, self._side), 0)
        return np.asarray(np.log(self._tails) - (gap / self._unit(index)) ** 2)
