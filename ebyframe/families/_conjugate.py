"""The e-CIs for a proportion and for a rate, which are mixtures over a conjugate prior.

Under theta, the likelihood of any other value over that of theta is a martingale with mean at
most 1. So is its average over a prior that does not depend on the data, and a conjugate prior
gives that average in closed form.
"""

import numpy as np
from scipy import special

from ebyframe._aggregates.summary import Events
from ebyframe._base.ci import EValueFamily
from ebyframe._base.keepers import Keeper, event_totals
from ebyframe._base.settings import Settings
from ebyframe._numerics.rounding import EPSILON
from ebyframe._parameter_info import ParameterInfo
from ebyframe._typing import Floats, Ints

# A prior's shape parameter is kept this far above 0, where its density is undefined.
_SMALLEST_SHAPE = 1e-300
# A gamma prior's is also kept below this, so that the terms of the e-value stay finite.
_LARGEST_SHAPE = 1e100
_LARGEST_BELOW_ONE = 1 - 2**-53


def log_rising(base: Floats | float, steps: Floats | Ints | float) -> tuple[Floats, Floats]:
    """Return the log of a rising factorial over its leading power, and a bound on its rounding.

    That ratio is ``(1 + 1 / base) (1 + 2 / base) ... (1 + (steps - 1) / base)``. With
    ``m = steps - 1`` it equals ``Gamma(m) / (B(base + 1, m) base^m)``. The arguments broadcast.
    """
    n_factors = np.maximum(steps - 1, 0)
    # betaln avoids the difference of two large gamma functions where one argument is small.
    log_gamma = special.gammaln(n_factors)
    log_beta = special.betaln(base + 1, n_factors)
    log_power = n_factors * np.log(base)
    log_ratio = log_gamma - log_beta - log_power
    rounding = 8 * EPSILON * (np.abs(log_gamma) + np.abs(log_beta) + np.abs(log_power))
    has_factors = n_factors > 0
    return np.where(has_factors, log_ratio, 0.0), np.where(has_factors & (base > 0), rounding, 0.0)


class ConjugateFamily(EValueFamily):
    """The base of the mixtures for counts of events, whose prior has the mean theta.

    The prior is worth ``total / rho`` trials or units of exposure, as the normal mixture's is.
    """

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
        info: ParameterInfo = kept.reducer.describe(kept.summary, self._promise())
        return info

    def _counts(self, index: Ints) -> tuple[Floats, Floats, Floats]:
        """Return the events, the trials or exposure, and the prior's worth in that same unit."""
        events: Events = self._kept.summary
        total = events.total[index]
        prior_size = total / self._settings.rho(total)
        return events.count[index], total, prior_size


def binomial_log_evalue(
    successes: Floats | Ints,
    trials: Floats | float,
    theta: Floats,
    prior_size: Floats | float,
    side: str,
) -> Floats:
    """Return the log of the binomial likelihood ratio, averaged over a beta prior.

    With s successes, f failures, ``a = theta prior_size`` and ``b = (1 - theta) prior_size``::

        E = B(a + s, b + f) / (B(a, b) theta^s (1 - theta)^f)

    For ``side="lower"`` the prior is restricted to values above theta, and for "upper" to those
    below. That multiplies E by the posterior's mass there over the prior's, and makes it an
    e-value for every value on the other side of theta too. The arguments broadcast.
    """
    a = np.maximum(theta * prior_size, _SMALLEST_SHAPE)
    b = np.maximum((1 - theta) * prior_size, _SMALLEST_SHAPE)
    failures = trials - successes
    with np.errstate(divide="ignore", invalid="ignore"):
        # The powers of theta cancel against the leading powers of three rising factorials.
        log_successes, successes_rounding = log_rising(a, successes)
        log_failures, failures_rounding = log_rising(b, failures)
        log_trials, trials_rounding = log_rising(prior_size, trials)
        rounding = successes_rounding + failures_rounding + trials_rounding
        log_evalue = log_successes + log_failures - log_trials - rounding
        if side != "both":
            mass = special.betaincc if side == "lower" else special.betainc
            cut = np.clip(theta, _SMALLEST_SHAPE / prior_size, _LARGEST_BELOW_ONE)
            b = (1 - cut) * prior_size
            posterior_mass = mass(a + successes, b + failures, cut)
            prior_mass = mass(a, b, cut)
            log_evalue += np.log(posterior_mass) - np.log(prior_mass)
    return np.asarray(log_evalue)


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
        successes, trials, prior_size = self._counts(index)
        return binomial_log_evalue(successes, trials, theta, prior_size, self._settings.side)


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
        """Return the log of the Poisson likelihood ratio, averaged over a gamma prior.

        With k events, the shape ``a = theta prior_size`` and ``rho = exposure / prior_size``::

            E = Gamma(a + k) / (Gamma(a) a^k) * exp(a rho) / (1 + rho)^(a + k)

        One side restricts the prior as in :func:`binomial_log_evalue`.
        """
        events, exposure, prior_size = self._counts(index)
        shape = np.clip(theta * prior_size, _SMALLEST_SHAPE, _LARGEST_SHAPE)
        rho = exposure / prior_size
        log_ratio, rounding = log_rising(shape, events)
        shape_term = shape * (rho - np.log1p(rho))
        events_term = events * np.log1p(rho)
        log_evalue = log_ratio + shape_term - events_term - rounding
        log_evalue -= 8 * EPSILON * (shape_term + events_term)
        if self._settings.side != "both":
            mass = special.gammaincc if self._settings.side == "lower" else special.gammainc
            posterior_mass = mass(shape + events, shape * (1 + rho))
            prior_mass = mass(shape, shape)
            log_evalue += np.log(posterior_mass) - np.log(prior_mass)
        return np.asarray(log_evalue)
