"""The e-CIs for a proportion and for a rate, which are mixtures over a conjugate prior."""

from typing import Any

import numpy as np
from scipy import special

from ebyframe._aggregates.summary import Events
from ebyframe._base.family import EValueFamily
from ebyframe._base.keepers import Keeper
from ebyframe._base.reducers import event_totals
from ebyframe._base.settings import Settings
from ebyframe._numerics.rounding import EPSILON
from ebyframe._parameter_info import ParameterInfo
from ebyframe._typing import Floats, Ints


def log_rising(base: Any, steps: Any) -> tuple[Floats, Floats]:
    """log of (1 + 1 / base) (1 + 2 / base) ... (1 + (steps - 1) / base), and its rounding error."""
    later = np.maximum(steps - 1, 0)
    # betaln avoids the difference of two large gamma functions where one argument is small.
    terms = special.gammaln(later), -special.betaln(base + 1, later), -later * np.log(base)
    error = 8 * EPSILON * sum(np.abs(term) for term in terms)
    return np.where(later > 0, sum(terms), 0.0), np.where((later > 0) & (base > 0), error, 0.0)


class ConjugateFamily(EValueFamily):
    """The prior is centred at theta, and is worth as many rows as the normal mixture's."""

    def __init__(
        self,
        *,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.tune_alpha = tune_alpha
        self.horizon = horizon
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return event_totals(settings, most=self.parameter_space[1])

    def _describe(self) -> ParameterInfo:
        kept = self._kept
        return kept.reducer.describe(kept.summary, self._promise())

    def _data(self, index: Ints) -> tuple[Floats, Floats, Floats]:
        """The counts, the totals and the prior's weight."""
        events: Events = self._kept.summary
        total = events.total[index]
        return events.count[index], total, total / self._settings.rho(total)


_EDGE = 1e-300


def binomial_log_evalue(ones: Any, total: Any, theta: Floats, weight: Any, side: str) -> Floats:
    """The likelihood ratio averaged over a beta prior centred at theta, or over one side of it."""
    a, b = np.maximum(theta * weight, _EDGE), np.maximum((1 - theta) * weight, _EDGE)
    zeros = total - ones
    # E = B(a + ones, b + zeros) / (B(a, b) theta^ones (1 - theta)^zeros).
    with np.errstate(divide="ignore", invalid="ignore"):
        first, second, both = log_rising(a, ones), log_rising(b, zeros), log_rising(weight, total)
        value = first[0] + second[0] - both[0] - (first[1] + second[1] + both[1])
        if side != "both":
            mass = special.betaincc if side == "lower" else special.betainc
            cut = np.clip(theta, _EDGE / weight, 1 - 2**-53)
            b = (1 - cut) * weight
            value += np.log(mass(a + ones, b + zeros, cut)) - np.log(mass(a, b, cut))
    return np.asarray(value)


class BetaBinomial(ConjugateFamily):
    """The e-CI for a proportion: a likelihood ratio averaged over a beta prior.

    Exact for independent trials with one success probability (Howard, Ramdas, McAuliffe and
    Sekhon, Annals of Statistics 2021), however rare the successes. Takes 0/1 rows,
    :class:`~ebyframe.Counts` or :class:`~ebyframe.Moments`.

    Parameters
    ----------
    tune_alpha : float, default=0.01
        The level at which the interval is tightest.
    horizon : float, optional
        The number of trials to tune for. With it the guarantee holds at any stopping time;
        without it, for a number of trials fixed in advance.
    side : {"both", "lower", "upper"}, default="both"
        The ends that the data set; the other is 0 or 1.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import Counts
    >>> from ebyframe.families import BetaBinomial
    >>> np.round(BetaBinomial().fit(Counts([100], 1000)).interval(0.01), 2).ravel()
    array([0.07, 0.14])
    """

    parameter_space = (0.0, 1.0)
    assumption = "independent trials with one success probability"

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        ones, total, weight = self._data(index)
        return binomial_log_evalue(ones, total, theta, weight, self._settings.side)


class GammaPoisson(ConjugateFamily):
    """The e-CI for a rate: a likelihood ratio averaged over a gamma prior.

    Exact for Poisson counts (Robbins' method of mixtures, Annals of Mathematical Statistics
    1970), and not for counts that vary more than Poisson's do. Takes rows of counts, each one
    unit of exposure, or :class:`~ebyframe.Counts` with the exposure as ``total``. The
    arguments are those of :class:`BetaBinomial`; a horizon is an exposure.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import Counts
    >>> from ebyframe.families import GammaPoisson
    >>> np.round(GammaPoisson().fit(Counts([400], 100.0)).interval(0.01), 1).ravel()
    array([3.3, 4.8])
    """

    parameter_space = (0.0, np.inf)
    assumption = "independent Poisson counts with one rate"

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        events, exposure, weight = self._data(index)
        shape, rho = np.clip(theta * weight, 1e-300, 1e100), exposure / weight
        # E = (shape)_events / shape^events * exp(shape rho) / (1 + rho)^(shape + events).
        rising, error = log_rising(shape, events)
        drift, cost = shape * (rho - np.log1p(rho)), events * np.log1p(rho)
        value = rising + drift - cost - error - 8 * EPSILON * (drift + cost)
        if self._settings.side != "both":
            mass = special.gammaincc if self._settings.side == "lower" else special.gammainc
            value += np.log(mass(shape + events, shape * (1 + rho))) - np.log(mass(shape, shape))
        return np.asarray(value)
