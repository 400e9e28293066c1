"""The families whose e-value is a function of the score ``z = (estimate - theta) / stderr``.

The mixtures divide the density of z under a normal prior on the effect by its density at theta. A
ratio of densities has mean 1 under its denominator, so they are exact where z is normal, or
follows Student's law, and asymptotic elsewhere. ``rho`` is the prior's variance over the
estimate's.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from ebyframe._base.ci import EValueFamily
from ebyframe._base.keepers import Keeper, Totals
from ebyframe._base.settings import Settings
from ebyframe._intervals.pivot import Pivot
from ebyframe._numerics.search import edge
from ebyframe._numerics.tails import student_log_tail
from ebyframe._parameter_info import ParameterInfo
from ebyframe._typing import Floats, Ints, PerParameter
from ebyframe.estimands._estimand import Estimand
from ebyframe.estimands._estimation import Estimation, robust_estimation, studentize


class Boundary(Protocol):
    """An e-value that rises with the score. Every array has an entry for each of ``index``."""

    def log_evalue(self, z: Floats, index: Ints) -> Floats:
        """Return the log e-value at the score z."""

    def critical(self, alpha: Floats, index: Ints) -> Floats:
        """Return the score at which the e-value reaches ``1 / alpha``."""


class ScoreFamily(EValueFamily):
    """The base of the families that apply a boundary to the score of an estimand.

    A subclass keeps the totals of an ``Estimation``, and defines ``_boundary``. The pivot turns
    theta into a score for the e-value, and a critical score into the ends of the interval.
    """

    def _boundary(self) -> Boundary:
        raise NotImplementedError

    def _describe(self) -> ParameterInfo:
        self._pivot, info = studentize(self._kept, has_slack=True)
        self.stderr_ = self._pivot.stderr
        return info

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        score = self._pivot.score(theta, index, self._settings.side)
        return self._boundary().log_evalue(score, index)

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        critical = self._boundary().critical(alpha, index)
        return self._pivot.solve(critical, index, self._settings.side)


def normal_log_evalue(z: Floats, rho: Floats, *, one_sided: bool) -> Floats:
    """Return the log of the N(0, 1 + rho) density over the N(0, 1) density, at z.

    With ``w = z sqrt(rho / (1 + rho))`` the ratio is ``exp(w^2 / 2) / sqrt(1 + rho)``. One side
    uses only the positive half of the prior, which multiplies the ratio by ``2 Phi(w)``.
    """
    w = z * np.sqrt(rho / (1 + rho))
    exponent = w**2 / 2
    if one_sided:
        where_positive = exponent + np.log(2) + special.log_ndtr(w)
        # erfcx is the same product, and stays accurate on the side where its factors cancel.
        where_negative = np.log(special.erfcx(-w / np.sqrt(2)))
        exponent = np.where(z > 0, where_positive, where_negative)
    return exponent - np.log1p(rho) / 2


def _student_log_evalue(z: Floats, rho: Floats, df: Floats, *, one_sided: bool) -> Floats:
    """Return the log of the density of ``sqrt(1 + rho) T`` over that of Student's T, at z.

    With ``k = df (1 + rho) / z^2``, which stays finite as z grows without bound, the ratio is
    ``(1 + rho / (1 + k))^((df + 1) / 2) / sqrt(1 + rho)``. One side multiplies it by twice the
    posterior probability of a positive effect, which is a t probability on df + 1 degrees of
    freedom.
    """
    k = df * (1 + rho) / z**2
    log_evalue = (df + 1) / 2 * np.log1p(rho / (1 + k)) - np.log1p(rho) / 2
    if one_sided:
        posterior_score = np.sign(z) * np.sqrt(rho * (df + 1) / (1 + k))
        log_evalue += np.log(2) + student_log_tail(-posterior_score, df + 1)
    return np.asarray(log_evalue)


@dataclass(frozen=True)
class MixtureBoundary:
    """The boundary of the t mixture, or of the normal mixture where ``df`` is infinite.

    The pivot gives each parameter's count and degrees of freedom, and the settings give rho.
    """

    pivot: Pivot
    settings: Settings

    def log_evalue(self, z: Floats, index: Ints) -> Floats:
        rho = self.settings.rho(self.pivot.count[index])
        df = self.pivot.df[index]
        one_sided = self.settings.tails == 1
        log_evalue = normal_log_evalue(z, rho, one_sided=one_sided)
        is_t = np.isfinite(df)
        log_evalue[is_t] = _student_log_evalue(z[is_t], rho[is_t], df[is_t], one_sided=one_sided)
        return log_evalue

    def critical(self, alpha: Floats, index: Ints) -> Floats:
        """Solve ``E(z) = 1 / alpha``, which for two sides has a closed form.

        Put ``L = log((1 + rho) / alpha^2)``. The normal mixture has ``z^2 = L (1 + rho) / rho``.
        With ``u = exp(L / (df + 1))`` the t mixture has ``z^2 = df (u - 1) / (1 - u / (1 + rho))``;
        it is bounded, and never reaches ``1 / alpha`` unless that denominator is positive.
        """
        if self.settings.tails == 1:
            return self._search_critical(alpha, index)
        rho = self.settings.rho(self.pivot.count[index])
        df = self.pivot.df[index]
        # The small factor makes rounding widen the interval.
        log_level = -2 * np.log(alpha) * (1 + 1e-14) + np.log1p(rho)
        normal_square = log_level * (1 + rho) / rho
        log_u = log_level / (df + 1)
        denominator = -np.expm1(log_u - np.log1p(rho))
        student_square = np.where(denominator > 0, df * np.expm1(log_u) / denominator, np.inf)
        return np.sqrt(np.where(np.isinf(df), normal_square, student_square))

    def _search_critical(self, alpha: Floats, index: Ints) -> Floats:
        # The small margins make rounding widen the interval.
        threshold = -np.log(alpha) * (1 + 1e-14) + 1e-13

        def excess(z: Floats, which: Ints) -> Floats:
            return self.log_evalue(z, index[which]) - threshold[which]

        size = len(index)
        return edge(excess, np.zeros(size), np.full(size, np.inf), np.arange(size))


class NormalMixture(ScoreFamily):
    """The normal mixture of Robbins (Annals of Mathematical Statistics, 1970).

    With ``z = (estimate - theta) / stderr``, ``log E = z**2 rho / (2 (1 + rho)) -
    log(1 + rho) / 2``. It is exact for independent sub-Gaussian rows with a given ``sigma``,
    and asymptotic with an estimated standard error. With a ``horizon`` and arms it is
    asymptotic, and assumes that the split stays the same.

    Parameters
    ----------
    estimand : estimand, optional
        What to estimate; ``Mean()`` by default.
    sigma : float or array-like, optional
        A known standard deviation, or sub-Gaussian scale, of a row: one, or one a column.
    tune_alpha : float, default=0.01
        The level at which the interval is tightest.
    horizon : float, optional
        The number of rows to tune for, over both arms. With it the guarantee holds at any
        stopping time; without it, for a sample size fixed in advance.
    side : {"both", "lower", "upper"}, default="both"
        The finite ends.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import NormalMixture
    >>> np.round(NormalMixture(sigma=1).fit(np.zeros((100, 1))).interval(0.01), 3).ravel()
    array([-0.357,  0.357])
    """

    def __init__(
        self,
        estimand: Estimand | None = None,
        *,
        sigma: PerParameter | None = None,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.estimand = estimand
        self.sigma = sigma
        self.tune_alpha = tune_alpha
        self.horizon = horizon
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, Estimation(self.estimand, uses_df=False, sigma=self.sigma))

    def _boundary(self) -> Boundary:
        return MixtureBoundary(self._pivot, self._settings)


class StudentMixture(ScoreFamily):
    """The normal mixture with the variance unknown: the Bayes factor of a t statistic.

    Exact at a fixed sample size for a Gaussian mean or coefficient (Gönen, Johnson, Lu and
    Westfall, The American Statistician 2005). Asymptotic with Welch's degrees of freedom, for
    other data, and with a ``horizon``, since it is a martingale only for stopping rules that
    ignore the scale. The e-value is bounded, so a small sample gives an infinite interval.
    Takes the arguments of :class:`NormalMixture` except ``sigma``.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import Moments
    >>> from ebyframe.families import StudentMixture
    >>> family = StudentMixture().fit(Moments(count=[100, 3], mean=0.0, variance=1.0))
    >>> family.interval(0.01).upper.round(3)
    array([0.368,   inf])
    """

    def __init__(
        self,
        estimand: Estimand | None = None,
        *,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.estimand = estimand
        self.tune_alpha = tune_alpha
        self.horizon = horizon
        self.side = side
        self.nan_policy = nan_policy

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, Estimation(self.estimand, uses_df=True))

    def _boundary(self) -> Boundary:
        return MixtureBoundary(self._pivot, self._settings)


class RobustMixture(ScoreFamily):
    """:class:`StudentMixture`, widened for one value more extreme than any seen.

    The first choice for monitoring revenue, conversions and counts. It makes the allowance of
    :class:`~ebyframe.classical.RobustCI`, whose assumptions and inputs it shares, and its e-value
    is that of the mixture (Gönen, Johnson, Lu and Westfall, 2005) at the score that is left.
    It is asymptotic. Takes the arguments of :class:`StudentMixture`, and ``randomized`` as
    ``RobustCI`` does.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import RobustMixture
    >>> rng = np.random.default_rng(0)
    >>> spend = (rng.random((5000, 1)) < 0.02) * rng.exponential(50, (5000, 1))
    >>> lower, upper = RobustMixture(horizon=10_000).partial_fit(spend).interval(0.01)
    >>> bool(lower[0] < 1 < upper[0])
    True
    """

    def __init__(
        self,
        estimand: Estimand | None = None,
        *,
        tune_alpha: float = 0.01,
        horizon: float | None = None,
        side: str = "both",
        nan_policy: str = "raise",
        randomized: bool = False,
    ) -> None:
        self.estimand = estimand
        self.tune_alpha = tune_alpha
        self.horizon = horizon
        self.side = side
        self.nan_policy = nan_policy
        self.randomized = randomized

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, robust_estimation(self))

    def _boundary(self) -> Boundary:
        return MixtureBoundary(self._pivot, self._settings)


@dataclass(frozen=True)
class StitchedBoundary:
    """The boundary ``z = 1.7 sqrt(log log 2n + 0.72 log(5.2 / alpha))``, with n in ``count``.

    The constants are those of Xu, Wang and Ramdas (arXiv:2203.12572). The "e-value" is the
    ``1 / alpha`` at which z meets the boundary. They give no proof that its mean is at most 1.
    """

    count: Floats

    def _offset(self, index: Ints) -> Floats:
        """Return the part under the square root that does not depend on alpha."""
        return np.asarray(np.log(np.log(2 * self.count[index])) + 0.72 * np.log(5.2))

    def log_evalue(self, z: Floats, index: Ints) -> Floats:
        return ((np.maximum(z, 0) / 1.7) ** 2 - self._offset(index)) / 0.72

    def critical(self, alpha: Floats, index: Ints) -> Floats:
        return 1.7 * np.sqrt(self._offset(index) - 0.72 * np.log(alpha))


class Stitched(ScoreFamily):
    """The boundary ``1.7 stderr sqrt(log log 2n + 0.72 log(5.2 / alpha))``.

    The A/B study of Xu, Wang and Ramdas (arXiv:2203.12572) uses it as an e-CI at any stopping
    time but gives no e-process for it, so its guarantee is asymptotic and taken on trust.
    It assumes many independent rows, and needs no horizon. Prefer :class:`NormalMixture`.

    Parameters
    ----------
    estimand : estimand, optional
        What to estimate; ``Mean()`` by default.
    side : {"both", "lower", "upper"}, default="both"
        The finite ends. One end lies where it does with both.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.

    Examples
    --------
    >>> from ebyframe import Moments
    >>> from ebyframe.families import Stitched
    >>> Stitched().fit(Moments(10_000, 0.0, 1.0)).interval(0.05).upper.round(4)
    array([0.0404])
    """

    def __init__(
        self, estimand: Estimand | None = None, *, side: str = "both", nan_policy: str = "raise"
    ) -> None:
        self.estimand = estimand
        self.side = side
        self.nan_policy = nan_policy

    @property
    def _anytime(self) -> bool:
        return True

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, Estimation(self.estimand, uses_df=False))

    def _boundary(self) -> Boundary:
        return StitchedBoundary(self._pivot.count)

    def _describe(self) -> ParameterInfo:
        info = super()._describe()
        caveat = "The stitched boundary has no proven e-process."
        return replace(info, promise=info.promise.noting(caveat))
