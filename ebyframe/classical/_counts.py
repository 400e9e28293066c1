"""The exact intervals for a proportion and for a rate."""

from dataclasses import replace

import numpy as np
from scipy import special

from ebyframe._aggregates.summary import Events
from ebyframe._base.ci import CIConstructor
from ebyframe._base.keepers import EXPOSURES, TRIALS, Keeper, Totals
from ebyframe._base.settings import Settings
from ebyframe._numerics.rounding import open_end
from ebyframe._numerics.search import bisect
from ebyframe._numerics.tails import log_beta_tail
from ebyframe._parameter_info import ParameterInfo
from ebyframe._typing import Floats, Ints, Mask

# A tail below this is about to underflow, and is bounded by a series instead.
_SMALLEST_TAIL = 1e-290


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

    def _outcomes(self, index: Ints) -> tuple[Floats, Floats]:
        """Return the numbers of successes and of failures."""
        events: Events = self._kept.summary
        successes = events.count[index]
        return successes, events.total[index] - successes

    def _tail(self, theta: Floats, index: Ints, side: str) -> Floats:
        """Return the chance under theta of a count as high ("lower") or as low as the one seen.

        With s successes and f failures these binomial tails are ``I(theta; s, f + 1)`` and
        ``1 - I(theta; s + 1, f)``, where I is the beta distribution function.
        """
        successes, failures = self._outcomes(index)
        if side == "lower":
            return np.where(successes > 0, special.betainc(successes, failures + 1, theta), 1.0)
        return np.where(failures > 0, special.betaincc(successes + 1, failures, theta), 1.0)

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        """Return the log of ``tails`` times the lesser binomial tail."""
        successes, failures = self._outcomes(index)
        log_tails = []
        if self._settings.side != "upper":
            tail = self._tail(theta, index, "lower")
            log_tails.append(log_beta_tail(successes, failures + 1, theta, tail))
        if self._settings.side != "lower":
            tail = self._tail(theta, index, "upper")
            log_tails.append(log_beta_tail(failures, successes + 1, 1 - theta, tail))
        return np.asarray(np.log(self._settings.tails) + np.min(log_tails, axis=0))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        """Return the beta quantiles at which each binomial tail is ``alpha / tails``."""
        successes, failures = self._outcomes(index)
        allowed = alpha / self._settings.tails
        # A slightly smaller tail lets most quantiles be confirmed in spite of their rounding.
        tail = allowed * (1 - 1e-12)
        lower = np.where(successes > 0, special.betaincinv(successes, failures + 1, tail), 0.0)
        upper = np.where(failures > 0, special.betainccinv(successes + 1, failures, tail), 1.0)
        lower = self._confirmed(lower, allowed, index, "lower")
        upper = self._confirmed(upper, allowed, index, "upper")
        return open_end(lower, upper, self._settings.side)

    def _confirmed(self, end: Floats, allowed: Floats, index: Ints, side: str) -> Floats:
        """Keep each end whose tail is at most ``allowed``, and move the others outward in place."""

        def is_inside(theta: Floats, which: Ints) -> Mask:
            return ~(self._tail(theta, index[which], side) <= allowed[which])

        limit = 0.0 if side == "lower" else 1.0
        too_narrow = np.flatnonzero(is_inside(end, np.arange(len(end))) & (end != limit))
        # Where SciPy gave NaN, the search starts from the opposite limit.
        start = np.where(np.isnan(end[too_narrow]), 1 - limit, end[too_narrow])
        end[too_narrow] = bisect(is_inside, start, np.full(len(too_narrow), limit), too_narrow)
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
        """Return the log of ``tails`` times the lesser Poisson tail.

        For k events and the expected count m, ``P(X >= k) = G(m; k)`` and
        ``P(X <= k) = 1 - G(m; k + 1)``, where G is the gamma distribution function.
        """
        events: Events = self._kept.summary
        count = events.count[index]
        expected = theta * events.total[index]
        log_first_term = special.xlogy(count, expected) - expected - special.gammaln(count + 1)

        def log_tail(tail: Floats, ratio: Floats) -> Floats:
            # The terms of a tail fall by at least this ratio, so a geometric series bounds it.
            log_bound = log_first_term - np.log1p(-ratio)
            return np.where(tail > _SMALLEST_TAIL, np.log(tail), log_bound)

        log_tails = []
        if self._settings.side != "upper":
            at_least = np.where(count > 0, special.gammainc(count, expected), 1)
            log_tails.append(log_tail(at_least, expected / (count + 1)))
        if self._settings.side != "lower":
            at_most = special.gammaincc(count + 1, expected)
            log_tails.append(log_tail(at_most, count / expected))
        return np.asarray(np.log(self._settings.tails) + np.min(log_tails, axis=0))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        """Return the gamma quantiles at which each tail is ``alpha / tails``, over the exposure."""
        events: Events = self._kept.summary
        count = events.count[index]
        exposure = events.total[index]
        tail = alpha / self._settings.tails
        # The small factors move each quantile outward, to allow for its numerical error.
        lower = np.where(count > 0, special.gammaincinv(count, tail), 0.0) * (1 - 1e-10)
        upper = special.gammainccinv(count + 1, tail) * (1 + 1e-10)
        return open_end(lower / exposure, upper / exposure, self._settings.side)
