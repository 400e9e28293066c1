"""The exact intervals for the mean of bounded values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ebyframe._aggregates.summary import Sums
from ebyframe._base.ci import CIConstructor
from ebyframe._base.keepers import BoundedMeans, Keeper, Rows, Totals
from ebyframe._base.settings import Settings
from ebyframe._input.labels import BOUNDED_ROWS, Bounds
from ebyframe._numerics.dirichlet import dirichlet_mean_log_cdf, dirichlet_mean_quantile
from ebyframe._numerics.rounding import EPSILON, oriented, symmetric
from ebyframe._parameter_info import Interval, ParameterInfo
from ebyframe._typing import Array, Floats, Ints, PerParameter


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
        self,
        bounds: Sequence[PerParameter] = (0, 1),
        *,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.bounds = bounds
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, BoundedMeans(Bounds(self.bounds)))

    def _describe(self) -> ParameterInfo:
        kept: Totals[BoundedMeans, Sums] = self._kept
        return replace(kept.reducer.describe(kept.summary, self._promise()), equal_tails=True)

    def _scale(self, index: Ints) -> Floats:
        """Return ``s = (high - low) / sqrt(2 n)``.

        By Hoeffding's inequality the sample mean exceeds the true one by d with probability at
        most ``exp(-(d / s)^2)``, and falls short of it likewise.
        """
        low, high = self.parameter_space_
        count = self.parameter_info_.count
        return np.asarray((high[index] - low[index]) / np.sqrt(2 * count[index]))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        half_width = self._scale(index) * np.sqrt(np.log(self._settings.tails) - np.log(alpha))
        return symmetric(self.estimate_[index], half_width, self._settings.side)

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        distance = np.maximum(oriented(self.estimate_[index] - theta, self._settings.side), 0)
        return np.asarray(np.log(self._settings.tails) - (distance / self._scale(index)) ** 2)


class GaffkeCI(CIConstructor):
    """The narrowest exact interval here for a bounded mean, at a sample size fixed in advance.

    The lower end is a quantile of the mean of the rows and the lower bound under flat Dirichlet
    weights, and the upper end is its mirror image (Learned-Miller and Thomas, arXiv:1905.06208).
    It ignores the order of the rows, and on 0/1 data it is :class:`ClopperPearsonCI`. It is exact
    for independent rows with a common mean, by the theorem of a preprint (Vlassis and Thomas,
    arXiv:2607.08415). It is no e-CI, and it keeps the rows.

    Parameters
    ----------
    bounds : pair, default=(0, 1)
        The least and greatest possible value, each one number or one a column. For one side,
        the other bound may be infinite.
    side : {"both", "lower", "upper"}, default="both"
        The ends that the data set.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.classical import GaffkeCI
    >>> stars = np.repeat([[1.0], [4.0], [5.0]], [10, 30, 60], axis=0)
    >>> np.round(GaffkeCI(bounds=(1, 5)).fit(stars).interval(0.05), 2).ravel()
    array([4.01, 4.51])
    """

    assumption = BOUNDED_ROWS

    def __init__(
        self,
        bounds: Sequence[PerParameter] = (0, 1),
        *,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.bounds = bounds
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Rows(settings, "unused", Bounds(self.bounds, needed=settings.side))

    def _fit(self, X: Floats, y: Array | None) -> None:
        self._columns = [np.sort(column[~np.isnan(column)]) for column in X.T]
        self.estimate_ = np.array([x.mean() if len(x) else np.nan for x in self._columns])

    def _describe(self) -> ParameterInfo:
        info = super()._describe()
        bounds = self._kept.bounds
        count = np.array([len(column) for column in self._columns])
        return replace(
            info,
            promise=info.promise.noting("The proof is in a preprint, arXiv:2607.08415."),
            space=Interval(bounds.low, bounds.high),
            count=count,
            informed=count > 0,
            description="mean",
            kind="level",
            equal_tails=True,
        )

    def _sides(self, column: int) -> list[tuple[int, float, Floats]]:
        """List a sign, the bound and the rows' distances from it, for each end that is asked for.

        The sign points inward from the bound: it is 1 for the lower end and -1 for the upper.
        """
        low, high = self.parameter_space_
        values = self._columns[column]
        sides = []
        if self._settings.side != "upper":
            sides.append((1, low[column], values - low[column]))
        if self._settings.side != "lower":
            sides.append((-1, high[column], high[column] - values))
        return sides

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        """Move each bound inward by the ``alpha / tails`` quantile of the Dirichlet mean."""
        lower, upper = np.array([end[index] for end in self.parameter_space_])
        for position, column in enumerate(index):
            # The level stays short of 1, and a lower one only widens the interval.
            level = min(alpha[position] / self._settings.tails, 1 - 1e-6)
            for sign, bound, distances in self._sides(column):
                quantile = dirichlet_mean_quantile(distances, level)
                rounding = 4 * EPSILON * abs(bound)
                ends = lower if sign > 0 else upper
                ends[position] = bound + sign * (quantile - rounding)
        return lower, upper

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        """Return the log of ``tails`` times the lesser chance of a Dirichlet mean beyond theta."""
        log_tails = np.empty(len(index))
        for position, column in enumerate(index):
            log_tails[position] = min(
                dirichlet_mean_log_cdf(distances, sign * (theta[position] - bound))
                for sign, bound, distances in self._sides(column)
            )
        return np.asarray(np.log(self._settings.tails) + log_tails)
