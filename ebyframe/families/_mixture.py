"""Likelihood ratios averaged over a normal prior on the effect."""

from typing import Any

import numpy as np
from scipy import special

from ebyframe._base.studentized import StudentizedConstructor
from ebyframe._numerics.search import edge
from ebyframe._numerics.tails import student_log_tail
from ebyframe._typing import Floats, Ints
from ebyframe.estimands import Mean
from ebyframe.estimands._estimand import Estimand
from ebyframe.families._tuning import TunedFamily


def _normal_log_evalue(z: Floats, rho: Floats, *, halved: bool) -> Floats:
    shrunk = z * np.sqrt(rho / (1 + rho))
    gain = shrunk**2 / 2
    if halved:
        # erfcx keeps the product accurate on the side where its factors cancel.
        unfavourable = np.log(special.erfcx(-shrunk / np.sqrt(2)))
        gain = np.where(z > 0, gain + np.log(2) + special.log_ndtr(shrunk), unfavourable)
    return gain - np.log1p(rho) / 2


def _student_log_evalue(z: Floats, rho: Floats, df: Floats, *, halved: bool) -> Floats:
    # Written in df / z**2, which stays finite as z grows without bound.
    closeness = df * (1 + rho) / z**2
    value = (df + 1) / 2 * np.log1p(rho / (1 + closeness)) - np.log1p(rho) / 2
    if halved:
        skew = np.sign(z) * np.sqrt(rho * (df + 1) / (1 + closeness))
        value += np.log(2) + student_log_tail(-skew, df + 1)
    return np.asarray(value)


class _Mixture(StudentizedConstructor, TunedFamily):
    def _settings(self, index: Ints) -> tuple[Floats, Floats]:
        rho = self._rho(self._pivot.count[index], halved=self._side != "both")
        return rho, self._pivot.df[index] if self._uses_df else np.broadcast_to(np.inf, len(index))

    def _of_score(self, z: Floats, index: Ints) -> Floats:
        (rho, df), halved = self._settings(index), self._side != "both"
        value = _normal_log_evalue(z, rho, halved=halved)
        finite = np.isfinite(df)
        value[finite] = _student_log_evalue(z[finite], rho[finite], df[finite], halved=halved)
        return value

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        return self._of_score(self._score(theta, index), index)

    def _critical(self, alpha: Floats, index: Ints) -> Floats:
        threshold = -np.log(alpha) * (1 + 1e-14)
        if self._side != "both":

            def excess(z: Floats, which: Ints) -> Floats:
                return self._of_score(z, index[which]) - threshold[which] - 1e-13

            size = len(index)
            return edge(excess, np.zeros(size), np.full(size, np.inf), np.arange(size))
        rho, df = self._settings(index)
        needed = 2 * threshold + np.log1p(rho)
        room = -np.expm1(needed / (df + 1) - np.log1p(rho))
        student = np.where(room > 0, df * np.expm1(needed / (df + 1)) / room, np.inf)
        return np.sqrt(np.where(np.isinf(df), needed * (1 + rho) / rho, student))


class NormalMixture(_Mixture):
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
        sigma: Any = None,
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

    def _exact_model(self) -> str | None:
        # Only for a mean is the information proportional to the rows, as rho is.
        is_martingale = not self._sequential or isinstance(self._estimand, Mean)
        return (
            self._estimand._subgaussian_model if self.sigma is not None and is_martingale else None
        )


class StudentMixture(_Mixture):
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

    _uses_df = True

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
