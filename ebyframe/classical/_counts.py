"""The exact intervals for a proportion and for a rate."""

from dataclasses import replace

import numpy as np
from scipy import special

from ebyframe._aggregates.summary import Events
from ebyframe._base.ci import CIConstructor
from ebyframe._base.keepers import Keeper, Totals
from ebyframe._base.reducers import EXPOSURES, TRIALS
from ebyframe._base.settings import Settings
from ebyframe._numerics.rounding import open_end
from ebyframe._numerics.search import bisect
from ebyframe._numerics.tails import log_beta_tail
from ebyframe._parameter_info import ParameterInfo
from ebyframe._typing import Floats, Ints, Mask


class ClopperPearsonCI(CIConstructor):
    """The exact interval for a proportion, at a number of trials fixed in advance.

    Assumes independent trials with one success probability (Clopper and Pearson, Biometrika
    1934). Takes 0/1 rows, :class:`~ebyframe.Counts` or :class:`~ebyframe.Moments`.

    Parameters
    ----------
    side : {"both", "lower", "upper"}, default="both"
        The ends that the data set.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import Counts
    >>> from ebyframe.classical import ClopperPearsonCI
    >>> np.round(ClopperPearsonCI().fit(Counts([7], 50)).interval(0.05), 3).ravel()
    array([0.058, 0.267])
    """

    parameter_space = (0.0, 1.0)
    assumption = "independent trials with one success probability"

    def __init__(self, *, side: str = "both", nan_policy: str = "raise") -> None:
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, TRIALS)

    def _describe(self) -> ParameterInfo:
        return replace(TRIALS.describe(self._kept.summary, self._promise()), equal_tails=True)

    def _tail(self, theta: Floats, index: Ints, side: str) -> Floats:
        """The chance under theta of a count as high (lower) or as low (upper) as the one seen."""
        ones = self._kept.summary.count[index]
        zeros = self._kept.summary.total[index] - ones
        if side == "lower":
            return np.where(ones > 0, special.betainc(ones, zeros + 1, theta), 1.0)
        return np.where(zeros > 0, special.betaincc(ones + 1, zeros, theta), 1.0)

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        ones = self._kept.summary.count[index]
        zeros, logs = self._kept.summary.total[index] - ones, []
        if self._settings.side != "upper":
            logs.append(log_beta_tail(ones, zeros + 1, theta, self._tail(theta, index, "lower")))
        if self._settings.side != "lower":
            logs.append(
                log_beta_tail(zeros, ones + 1, 1 - theta, self._tail(theta, index, "upper"))
            )
        return np.asarray(np.log(self._settings.tails) + np.min(logs, axis=0))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        ones = self._kept.summary.count[index]
        zeros, tail = (
            self._kept.summary.total[index] - ones,
            alpha / self._settings.tails * (1 - 1e-12),
        )
        lower = np.where(ones > 0, special.betaincinv(ones, zeros + 1, tail), 0.0)
        upper = np.where(zeros > 0, special.betainccinv(ones + 1, zeros, tail), 1.0)
        allowed = alpha / self._settings.tails
        return open_end(
            self._confirmed(lower, allowed, index, "lower"),
            self._confirmed(upper, allowed, index, "upper"),
            self._settings.side,
        )

    def _confirmed(self, end: Floats, tail: Floats, index: Ints, side: str) -> Floats:
        """SciPy's quantile where the tail bears it out, and a search where it falls short."""

        def is_kept(theta: Floats, which: Ints) -> Mask:
            return ~(self._tail(theta, index[which], side) <= tail[which])

        limit = 0.0 if side == "lower" else 1.0
        short = np.flatnonzero(is_kept(end, np.arange(len(end))) & (end != limit))
        start = np.where(np.isnan(end[short]), 1 - limit, end[short])
        end[short] = bisect(is_kept, start, np.full(len(short), limit), short)
        return end


class PoissonCI(CIConstructor):
    """The exact interval for a rate, over an exposure fixed in advance.

    Assumes Poisson counts (Garwood, Biometrika 1936), and does not hold for counts that vary
    more; for those, pass the rows to :class:`RobustCI`. Takes rows of counts, each one unit of
    exposure, or :class:`~ebyframe.Counts` with the exposure as ``total``. The arguments are those
    of :class:`ClopperPearsonCI`.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import Counts
    >>> from ebyframe.classical import PoissonCI
    >>> np.round(PoissonCI().fit(Counts([10], 2.0)).interval(0.05), 3).ravel()
    array([2.398, 9.195])
    """

    parameter_space = (0.0, np.inf)
    assumption = "independent Poisson counts with one rate"

    def __init__(self, *, side: str = "both", nan_policy: str = "raise") -> None:
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, EXPOSURES)

    def _describe(self) -> ParameterInfo:
        return replace(EXPOSURES.describe(self._kept.summary, self._promise()), equal_tails=True)

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        events: Events = self._kept.summary
        count, expected = events.count[index], theta * events.total[index]
        # Past underflow, a tail is at most its first term over one minus the ratio of its terms.
        first = special.xlogy(count, expected) - expected - special.gammaln(count + 1)
        tails = {
            "lower": (
                np.where(count > 0, special.gammainc(count, expected), 1),
                expected / (count + 1),
            ),
            "upper": (special.gammaincc(count + 1, expected), count / expected),
        }
        logs = [
            np.where(tail > 1e-290, np.log(tail), first - np.log1p(-ratio))
            for side, (tail, ratio) in tails.items()
            if self._settings.side in (side, "both")
        ]
        return np.asarray(np.log(self._settings.tails) + np.min(logs, axis=0))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        events: Events = self._kept.summary
        count, tail = events.count[index], alpha / self._settings.tails
        lower = np.where(count > 0, special.gammaincinv(count, tail), 0.0) * (1 - 1e-10)
        upper = special.gammainccinv(count + 1, tail) * (1 + 1e-10)
        return open_end(
            lower / events.total[index], upper / events.total[index], self._settings.side
        )
