"""A user's own interval, given as a function."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ebyframe._base.ci import CIConstructor
from ebyframe._base.keepers import Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._parameter_info import ParameterInfo
from ebyframe._typing import Array, Floats, Ints

# The default estimate compares the intervals at these two levels.
_WIDE_ALPHA = 0.5
_NARROW_ALPHA = 1 - 1e-9


class FunctionCI(CIConstructor):
    """Any interval that a function computes for one column at a given level.

    The function must cover with probability at least ``1 - alpha`` at every level, however
    small, and its intervals must not grow with ``alpha``; fix the seed of a bootstrap.
    :class:`~ebyframe.CalibratedEBY` then controls the false coverage rate (Xu, Wang and
    Ramdas, arXiv:2203.12572). A p-value costs about 60 calls.

    Parameters
    ----------
    func : callable
        ``func(x, alpha)`` returns ``(lower, upper)`` for the values ``x`` of one column.
    uses_y : bool, default=False
        Call ``func(x, y, alpha)`` instead.
    exact : bool, default=False
        Whether the report may call the guarantee exact rather than asymptotic.
    assumption : str, optional
        The words that follow "assumes" in the report.
    nan_policy : {"raise", "omit"}, default="raise"
        With "omit", the function gets the rows that are present.
    estimate : callable, optional
        ``estimate(x)``, or ``estimate(x, y)``, returns the point estimate. By default it is the
        midpoint that the intervals share or close in on, and NaN where they have none.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.classical import FunctionCI
    >>> def uniform_limit(x, alpha):
    ...     return x.max(), x.max() / alpha ** (1 / len(x))
    >>> ci = FunctionCI(uniform_limit, exact=True).fit([[1.0], [3.0]])
    >>> ci.interval(0.25)
    Interval(lower=array([3.]), upper=array([6.]))
    """

    def __init__(
        self,
        func: Callable[..., ArrayLike],
        *,
        uses_y: bool = False,
        exact: bool = False,
        assumption: str | None = None,
        nan_policy: str = "raise",
        estimate: Callable[..., float] | None = None,
    ) -> None:
        self.func = func
        self.uses_y = uses_y
        self.exact = exact
        self.assumption = assumption
        self.nan_policy = nan_policy
        self.estimate = estimate

    def _keeper(self, settings: Settings) -> Keeper:
        return Rows(settings, "optional" if self.uses_y else "unused")

    def _describe(self) -> ParameterInfo:
        count = np.sum(~np.isnan(self._X), axis=0)
        return replace(super()._describe(), count=count, informed=count > 0)

    def _fit(self, X: Floats, y: Array | None) -> None:
        if not callable(self.func):
            raise TypeError(f"func must be a function of (x, alpha); got {self.func!r}.")
        if self.uses_y and y is None:
            raise ValueError("uses_y=True needs y. Pass it to fit.")
        self._call = self.func
        self._X = X
        self._y = y if self.uses_y else None
        observed = np.flatnonzero(~np.isnan(X).all(axis=0))
        self.estimate_ = np.full(X.shape[1], np.nan)
        with np.errstate(invalid="ignore", divide="ignore"):
            if self.estimate is None:
                self.estimate_[observed] = self._default_estimate(observed)
            else:
                self.estimate_[observed] = [
                    self.estimate(*self._sample(column)) for column in observed
                ]

    def _default_estimate(self, index: Ints) -> Floats:
        """Return the midpoint that a wide and a narrow interval share or close in on, or NaN."""
        wide = np.array(self._interval(np.full(len(index), _WIDE_ALPHA), index))
        narrow = np.array(self._interval(np.full(len(index), _NARROW_ALPHA), index))
        wide_midpoint = wide.mean(axis=0)
        narrow_midpoint = narrow.mean(axis=0)
        width = wide[1] - wide[0]
        # The midpoints agree but for rounding, or else the width has shrunk to a tenth.
        is_shared = np.abs(narrow_midpoint - wide_midpoint) <= 1e-9 * width
        closes_in = np.abs(narrow[1] - narrow[0]) <= 0.1 * width
        midpoint = np.select([is_shared, closes_in], [wide_midpoint, narrow_midpoint], np.nan)
        return np.where(np.isfinite(midpoint), midpoint, np.nan)

    def _sample(self, column: int | np.intp) -> tuple[Array, ...]:
        """Return the data that the user's functions get for one column: ``(x,)`` or ``(x, y)``."""
        present = ~np.isnan(self._X[:, column])
        x = self._X[present, column]
        if self._y is None:
            return (x,)
        return x, self._y[present]

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        ends = np.empty((len(index), 2))
        for row, (level, column) in enumerate(zip(alpha, index, strict=True)):
            returned = self._call(*self._sample(column), float(level))
            if np.shape(returned) != (2,):
                raise ValueError(f"func must return two numbers (lower, upper); got {returned!r}.")
            ends[row] = returned
        return ends[:, 0], ends[:, 1]
