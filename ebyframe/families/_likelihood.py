"""Likelihoods for universal inference."""

from typing import Any

import numpy as np
from scipy import optimize, special
from sklearn.base import BaseEstimator

from ebyframe._typing import Floats, Ints

# Added to a numerical maximum, which always stops a little short.
_SHORTFALL = 1e-6


class LikelihoodModel(BaseEstimator):
    """Base of the models for :class:`UniversalInference`; each column follows one on its own.

    A subclass defines ``log_density`` and ``estimate``. Nuisance parameters are profiled out
    numerically, over all real values, so write a scale by its logarithm. The guarantee needs
    the global maximum (Wasserman, Ramdas and Balakrishnan, PNAS 2020), and the report says
    that a numerical one may be only local. Define ``profile`` where you know it.

    Attributes
    ----------
    parameter_space : tuple
        The range of theta; the real line by default.
    unimodal : bool
        Set True where the profile likelihood is log-concave in some monotone transform of
        theta. By default the space is searched on a grid, at some 1,000 profiles a parameter.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import LikelihoodModel, UniversalInference
    >>> class Laplace(LikelihoodModel):
    ...     unimodal = True
    ...     def log_density(self, x, theta, nuisance):
    ...         return -np.abs(x - theta) - np.log(2)
    ...     def estimate(self, x):
    ...         return np.median(x), ()
    >>> X = np.random.default_rng(0).laplace(3, size=(400, 1))
    >>> lower, upper = UniversalInference(Laplace()).fit(X).interval(0.05)
    >>> bool(2.5 < lower[0] < 3 < upper[0] < 3.5)
    True
    """

    parameter_space: tuple[float, float] = (-np.inf, np.inf)
    unimodal: bool = False

    def log_density(self, x: Floats, theta: float, nuisance: Floats) -> Floats:
        """The log density of each of the values ``x``."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density.")

    def estimate(self, x: Floats) -> tuple[float, Any]:
        """Any estimate ``(theta, nuisance)``; a better one gives tighter intervals.

        ``nuisance`` is a sequence, which may be empty. Return a NaN to place no bet.
        """
        raise NotImplementedError(f"{type(self).__name__} must define estimate.")

    def profile(self, x: Floats, theta: float) -> float:
        """The greatest log likelihood of ``x`` at ``theta``, or any number above it."""
        start = np.asarray(self.estimate(x)[1], dtype=float).ravel()
        if not len(start):
            return float(np.sum(self.log_density(x, theta, start)))
        if not np.isfinite(start).all():
            return np.inf

        def loss(nuisance: Floats) -> float:
            value = -float(np.sum(self.log_density(x, theta, nuisance)))
            return np.inf if np.isnan(value) else value

        options = {"xatol": 1e-6, "fatol": _SHORTFALL / 100, "maxfev": 2000 * len(start)}
        simplex = start + np.vstack([np.zeros(len(start)), np.eye(len(start))])
        found = optimize.minimize(
            loss, start, method="Nelder-Mead", options={**options, "initial_simplex": simplex}
        )
        # A search that did not settle proves nothing, so it gives no evidence.
        return _SHORTFALL - float(found.fun) if found.success else np.inf

    def _is_numerical(self, nuisance_size: int) -> bool:
        return nuisance_size > 0 and type(self).profile is LikelihoodModel.profile

    def _problem(self, x: Floats) -> str:
        """What is wrong with these values under the model, if anything."""
        return ""

    def _reduce(self, samples: list[Floats]) -> Any:
        """All that the profile needs of each column's sample."""
        return samples

    def _profiles(self, reduced: Any, theta: Floats, index: Ints) -> Floats:
        pairs = zip(index, theta, strict=True)
        return np.array(
            [self.profile(reduced[at], value) if len(reduced[at]) else 0.0 for at, value in pairs]
        )


class _ClosedFormModel(LikelihoodModel):
    """A model whose profile needs only a sample's size, mean and one further statistic."""

    unimodal = True

    def _statistic(self, x: Floats) -> float:
        return 0.0

    def _profile(self, size: Floats, mean: Floats, statistic: Floats, theta: Floats) -> Floats:
        raise NotImplementedError

    def profile(self, x: Floats, theta: float) -> float:
        """The greatest log likelihood of ``x`` at ``theta``, in closed form."""
        return float(self._profiles(self._reduce([x]), np.array([theta]), np.array([0]))[0])

    def _reduce(self, samples: list[Floats]) -> Floats:
        return np.array(
            [(len(x), x.mean(), self._statistic(x)) if len(x) else (0, 1, 0) for x in samples]
        )

    def _profiles(self, reduced: Any, theta: Floats, index: Ints) -> Floats:
        size, mean, statistic = reduced[index].T
        return np.where(size > 0, self._profile(size, mean, statistic, theta), 0.0)


class GaussianModel(_ClosedFormModel):
    """The mean of Gaussian rows, with the log standard deviation as nuisance.

    With it :class:`UniversalInference` is exact for independent Gaussian rows (Wasserman,
    Ramdas and Balakrishnan, PNAS 2020).

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import GaussianModel
    >>> round(GaussianModel().profile(np.array([-1.0, 1.0]), 0.0), 4)
    -2.8379
    """

    def log_density(self, x: Floats, theta: float, nuisance: Floats) -> Floats:
        """The log density of each of the values ``x``."""
        z = (x - theta) * np.exp(-nuisance[0])
        return np.asarray(-(z**2) / 2 - nuisance[0] - np.log(2 * np.pi) / 2)

    def estimate(self, x: Floats) -> tuple[float, Any]:
        """The mean, and the log of a standard deviation widened for predicting a new value."""
        is_spread = x.min() < x.max()
        variance = x.var() * (len(x) + 1) / max(len(x) - 3, 0.5) if is_spread else np.nan
        return float(x.mean()), [np.log(variance) / 2]

    def _statistic(self, x: Floats) -> float:
        return float(x.std())

    def _profile(self, size: Floats, mean: Floats, statistic: Floats, theta: Floats) -> Floats:
        log_sigma = np.log(np.hypot(statistic, mean - theta))
        return np.asarray(-size * (log_sigma + (1 + np.log(2 * np.pi)) / 2))


class PoissonModel(_ClosedFormModel):
    """The mean of Poisson counts.

    With it :class:`UniversalInference` is exact for independent Poisson rows (Wasserman,
    Ramdas and Balakrishnan, PNAS 2020). :class:`GammaPoisson` is tighter.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import PoissonModel
    >>> PoissonModel().profile(np.array([0.0, 1.0]), 1.0)
    -2.0
    """

    parameter_space = (0.0, np.inf)

    def log_density(self, x: Floats, theta: float, nuisance: Floats) -> Floats:
        """The log probability of each of the counts ``x``."""
        return np.asarray(special.xlogy(x, theta) - theta - special.gammaln(x + 1))

    def estimate(self, x: Floats) -> tuple[float, Any]:
        """The mean, with half an event added so that it is never 0."""
        return float(x.sum() + 0.5) / len(x), ()

    def _problem(self, x: Floats) -> str:
        return "whole numbers from 0 up" if ((x < 0) | (x > np.floor(x))).any() else ""

    def _statistic(self, x: Floats) -> float:
        return float(special.gammaln(x + 1).sum())

    def _profile(self, size: Floats, mean: Floats, statistic: Floats, theta: Floats) -> Floats:
        return np.asarray(size * (special.xlogy(mean, theta) - theta) - statistic)


class ExponentialModel(_ClosedFormModel):
    """The mean of exponential waiting times.

    With it :class:`UniversalInference` is exact for independent exponential rows (Wasserman,
    Ramdas and Balakrishnan, PNAS 2020).

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import ExponentialModel
    >>> ExponentialModel().profile(np.array([1.0, 2.0]), 1.0)
    -3.0
    """

    parameter_space = (0.0, np.inf)

    def log_density(self, x: Floats, theta: float, nuisance: Floats) -> Floats:
        """The log density of each of the values ``x``."""
        return np.asarray(-x / theta - np.log(theta))

    def estimate(self, x: Floats) -> tuple[float, Any]:
        """The mean."""
        return float(x.mean()) or np.nan, ()

    def _problem(self, x: Floats) -> str:
        return "never negative" if (x < 0).any() else ""

    def _profile(self, size: Floats, mean: Floats, statistic: Floats, theta: Floats) -> Floats:
        at_zero = np.where(mean > 0, -np.inf, np.inf)
        return np.where(theta > 0, -size * (mean / theta + np.log(theta)), at_zero)
