"""A user's own interval, given as a function."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ebyframe._base.ci import CIConstructor
from ebyframe._base.keepers import Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._parameter_info import ParameterInfo
from ebyframe._typing import Floats, Ints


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
        centre that the intervals share or close in on, and NaN where they have none.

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
        func: Callable[..., Any],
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

    def _fit(self, X: Floats, y: Any) -> None:
        if not callable(self.func):
            raise TypeError(f"func must be a function of (x, alpha); got {self.func!r}.")
        if self.uses_y and y is None:
            raise ValueError("uses_y=True needs y. Pass it to fit.")
        self._call, self._X, self._y = self.func, X, y if self.uses_y else None
        seen = np.flatnonzero(~np.isnan(X).all(axis=0))
        self.estimate_ = np.full(X.shape[1], np.nan)
        with np.errstate(invalid="ignore", divide="ignore"):
            if self.estimate is None:
                self.estimate_[seen] = self._centre(seen)
            else:
                self.estimate_[seen] = [self.estimate(*self._sample(column)) for column in seen]

    def _centre(self, index: Ints) -> Floats:
        wide, narrow = (
            np.array(self._interval(np.full(len(index), a), index)) for a in (0.5, 1 - 1e-9)
        )
        first, last, width = wide.mean(axis=0), narrow.mean(axis=0), wide[1] - wide[0]
        closes_in = np.abs(narrow[1] - narrow[0]) <= 0.1 * width
        centre = np.where(
            np.abs(last - first) <= 1e-9 * width, first, np.where(closes_in, last, np.nan)
        )
        return np.where(np.isfinite(centre), centre, np.nan)

    def _sample(self, column: Any) -> tuple[Any, ...]:
        present = ~np.isnan(self._X[:, column])
        return self._X[present, column], *(() if self._y is None else (self._y[present],))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        ends = np.empty((len(index), 2))
        for row, (level, column) in enumerate(zip(alpha, index, strict=True)):
            found = self._call(*self._sample(column), float(level))
            if np.shape(found) != (2,):
                raise ValueError(f"func must return two numbers (lower, upper); got {found!r}.")
            ends[row] = found
        return ends[:, 0], ends[:, 1]
