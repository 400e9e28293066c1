"""Universal inference: e-CIs from any likelihood.

The e-value is the density of some test rows under a model fitted to other rows, over their
greatest likelihood at theta. At the true theta that denominator is at least the true density, and
any density over the true one has mean at most 1 (Wasserman, Ramdas and Balakrishnan, PNAS 2020).
"""

import math
import zlib
from dataclasses import replace
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special
from sklearn.base import BaseEstimator, clone

from ebyframe._aggregates.summary import Events
from ebyframe._base.ci import EValueFamily, found_on_a_grid
from ebyframe._base.keepers import Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.approximation import is_overdispersed
from ebyframe._diagnostics.design import is_sorted
from ebyframe._diagnostics.doubts import OVERDISPERSED, SORTED
from ebyframe._input.messages import plain
from ebyframe._input.numbers import check_choice, check_fraction, check_instance
from ebyframe._parameter_info import Interval, ParameterInfo, with_doubt
from ebyframe._typing import Array, Floats, Ints, Mask
from ebyframe.families._wealth import scrambled

# What a model keeps of each column's test rows: the rows, or an array (columns, 3) of statistics.
_Reduced: TypeAlias = list[Floats] | Floats
# One e-value to be averaged: each column's log numerator, and its test rows, reduced.
_Fold: TypeAlias = tuple[Floats, _Reduced]

# This is added to a numerical maximum, which always stops a little short.
_SHORTFALL = 1e-6
# The sequential method makes its first estimate from this many rows, which it does not test.
_WARM_UP_ROWS = 5
# Estimates are renewed each time the rows have grown by this factor, which keeps the work linear.
_RENEWAL_FACTOR = 1.2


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

    def estimate(self, x: Floats) -> tuple[float, ArrayLike]:
        """Any estimate ``(theta, nuisance)``; a better one gives tighter intervals.

        ``nuisance`` is a sequence, which may be empty. Return a NaN to place no bet.
        """
        raise NotImplementedError(f"{type(self).__name__} must define estimate.")

    def profile(self, x: Floats, theta: float) -> float:
        """The greatest log likelihood of ``x`` at ``theta``, or any number above it."""
        _, estimated_nuisance = self.estimate(x)
        start = np.asarray(estimated_nuisance, dtype=float).ravel()
        if not len(start):
            return float(np.sum(self.log_density(x, theta, start)))
        if not np.isfinite(start).all():
            return np.inf

        def loss(nuisance: Floats) -> float:
            value = -float(np.sum(self.log_density(x, theta, nuisance)))
            return np.inf if np.isnan(value) else value

        options = {
            "xatol": 1e-6,
            "fatol": _SHORTFALL / 100,
            "maxfev": 2000 * len(start),
            # The first steps have length 1; SciPy's own are tiny for a start near 0.
            "initial_simplex": start + np.vstack([np.zeros(len(start)), np.eye(len(start))]),
        }
        search = optimize.minimize(loss, start, method="Nelder-Mead", options=options)
        # A search that did not settle proves nothing, so it gives no evidence.
        return _SHORTFALL - float(search.fun) if search.success else np.inf

    def _is_numerical(self, nuisance_size: int) -> bool:
        """Say whether the profile comes from the numerical search, whose maximum may be local."""
        return nuisance_size > 0 and type(self).profile is LikelihoodModel.profile

    def _unmet_requirement(self, x: Floats) -> str:
        """Return the words that end "needs values that are", or "" if these values will do."""
        return ""

    def _reduce(self, samples: list[Floats]) -> _Reduced:
        """Return all that the profile needs of each column's sample; by default, the sample."""
        return samples

    def _profiles(self, reduced: _Reduced, theta: Floats, index: Ints) -> Floats:
        """Return each indexed column's profile log likelihood at its theta, or 0 without rows."""
        profiles = np.zeros(len(index))
        for position, column in enumerate(index):
            if len(reduced[column]):
                profiles[position] = self.profile(reduced[column], theta[position])
        return profiles


class _ClosedFormModel(LikelihoodModel):
    """The base of the models whose profile needs only a size, a mean and one more statistic."""

    unimodal = True

    def _statistic(self, x: Floats) -> float:
        return 0.0

    def _profile(self, size: Floats, mean: Floats, statistic: Floats, theta: Floats) -> Floats:
        """Return the profile log likelihood. All the arrays have the shape (parameters,)."""
        raise NotImplementedError

    def profile(self, x: Floats, theta: float) -> float:
        """The greatest log likelihood of ``x`` at ``theta``, in closed form."""
        return float(self._profiles(self._reduce([x]), np.array([theta]), np.array([0]))[0])

    def _reduce(self, samples: list[Floats]) -> Floats:
        # An empty sample's mean is a placeholder that lies in every model's space.
        empty = (0, 1, 0)
        return np.array(
            [(len(x), x.mean(), self._statistic(x)) if len(x) else empty for x in samples]
        )

    def _profiles(self, reduced: _Reduced, theta: Floats, index: Ints) -> Floats:
        size, mean, statistic = np.asarray(reduced)[index].T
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

    def estimate(self, x: Floats) -> tuple[float, ArrayLike]:
        """The mean, and the log of a standard deviation widened for predicting a new value."""
        # A new value has the variance (n + 1) / (n - 3) times the sample's, under its t law.
        varies = x.min() < x.max()
        variance = x.var() * (len(x) + 1) / max(len(x) - 3, 0.5) if varies else np.nan
        return float(x.mean()), [np.log(variance) / 2]

    def _statistic(self, x: Floats) -> float:
        return float(x.std())

    def _profile(self, size: Floats, mean: Floats, statistic: Floats, theta: Floats) -> Floats:
        """Return ``-n (1 + log(2 pi v)) / 2``, where ``v = sd^2 + (mean - theta)^2``."""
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

    def estimate(self, x: Floats) -> tuple[float, ArrayLike]:
        """The mean, with half an event added so that it is never 0."""
        return float(x.sum() + 0.5) / len(x), ()

    def _unmet_requirement(self, x: Floats) -> str:
        return "whole numbers from 0 up" if ((x < 0) | (x > np.floor(x))).any() else ""

    def _statistic(self, x: Floats) -> float:
        return float(special.gammaln(x + 1).sum())

    def _profile(self, size: Floats, mean: Floats, statistic: Floats, theta: Floats) -> Floats:
        """Return ``n (mean log(theta) - theta) - sum(log x!)``; that sum is the statistic."""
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

    def estimate(self, x: Floats) -> tuple[float, ArrayLike]:
        """The mean."""
        return float(x.mean()) or np.nan, ()

    def _unmet_requirement(self, x: Floats) -> str:
        return "never negative" if (x < 0).any() else ""

    def _profile(self, size: Floats, mean: Floats, statistic: Floats, theta: Floats) -> Floats:
        """Return ``-n (mean / theta + log(theta))``, or its limit at a theta of 0."""
        at_zero = np.where(mean > 0, -np.inf, np.inf)
        return np.where(theta > 0, -size * (mean / theta + np.log(theta)), at_zero)


class UniversalInference(EValueFamily):
    """The e-CI from a likelihood, with no regularity conditions.

    The e-value is the likelihood of some rows under a model fitted to other rows, over their
    greatest likelihood at ``theta``. It is exact for independent rows that follow ``model``
    (Wasserman, Ramdas and Balakrishnan, PNAS 2020). It is wider than a family made for the
    model, where there is one. The estimate is the model's, from all the rows.

    Parameters
    ----------
    model : LikelihoodModel, optional
        ``GaussianModel()`` by default.
    method : {"crossfit", "split", "sequential"}, default="crossfit"
        "split" fits on part of the rows, in a fixed scrambled order, and tests on the rest.
        "crossfit" averages that with the parts swapped. Both are for a sample size fixed in
        advance. "sequential" predicts rows from earlier ones, holds at any stopping time, and
        keeps the rows.
    train_size : float, default=0.5
        The share of the rows in the first part, on which "split" fits the model.
    side : {"both", "lower", "upper"}, default="both"
        The ends that the data set. One end lies where it does with both.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.families import ExponentialModel, UniversalInference
    >>> X = np.random.default_rng(0).exponential(2.0, size=(500, 1))
    >>> lower, upper = UniversalInference(ExponentialModel()).fit(X).interval(0.05)
    >>> bool(1.5 < lower[0] < 2 < upper[0] < 3)
    True
    """

    # Pickles of earlier releases may lack these.
    _is_sorted: Mask | bool = False
    _is_overdispersed: Mask | bool = False
    _second_folds: list[_Fold] | None = None

    def __init__(
        self,
        model: LikelihoodModel | None = None,
        *,
        method: str = "crossfit",
        train_size: float = 0.5,
        side: str = "both",
        nan_policy: str = "raise",
    ) -> None:
        self.model = model
        self.method = method
        self.train_size = train_size
        self.side = side
        self.nan_policy = nan_policy

    @property
    def _anytime(self) -> bool:
        return self.method == "sequential"

    def _keeper(self, settings: Settings) -> Keeper:
        return Rows(settings, "unused")

    def _fit(self, X: Floats, y: Array | None) -> None:
        check_choice("method", self.method, ("crossfit", "split", "sequential"))
        if check_fraction("train_size", self.train_size) != 0.5 and self._settings.anytime:
            raise ValueError("train_size has no use with method='sequential'. Leave it out.")
        model = GaussianModel() if self.model is None else self.model
        check_instance("model", model, LikelihoodModel, "GaussianModel()")
        self._model: LikelihoodModel = clone(model)
        samples = [column[~np.isnan(column)] for column in X.T]
        self._check_support(samples)
        self._is_overdispersed = isinstance(model, PoissonModel) and _is_overdispersed(X)
        self._is_sorted = is_sorted(X, strictly=self._settings.anytime)

        with np.errstate(all="ignore"):
            estimates = [self._model.estimate(x) if len(x) else (np.nan, ()) for x in samples]
        self.estimate_ = np.array([theta for theta, _ in estimates], dtype=float)
        nuisance_size = max(np.size(nuisance) for _, nuisance in estimates)
        self._numerical = self._model._is_numerical(nuisance_size)

        self._folds, self._uninformed = self._split(samples, np.zeros(len(samples), dtype=int))
        self._second_folds = None
        if self._is_sorted.any() and not self._settings.anytime:
            # One fixed order splits all sorted samples alike, so they get one of their own too.
            checksums = [zlib.crc32(x.tobytes()) for x in samples]
            self._second_folds, _ = self._split(samples, np.where(self._is_sorted, checksums, 0))

    def _check_support(self, samples: list[Floats]) -> None:
        for name, x in zip(self._kept.columns, samples, strict=True):
            requirement = self._model._unmet_requirement(x)
            if requirement:
                raise ValueError(
                    f"{self._model!r} needs values that are {requirement}, and column "
                    f"{plain(name)!r} has others. Choose a model that fits."
                )

    def _split(self, samples: list[Floats], seeds: Ints) -> tuple[list[_Fold], Mask]:
        """Return the folds, and a mask of the columns that have no test rows in any of them."""
        with np.errstate(all="ignore"):
            by_column = [
                self._folds_of(x, int(seed)) for x, seed in zip(samples, seeds, strict=True)
            ]
        folds = []
        is_untested = np.ones(len(samples), dtype=bool)
        for fold in zip(*by_column, strict=True):
            log_numerators = np.array([log_numerator for log_numerator, _ in fold])
            test_rows = [rows for _, rows in fold]
            folds.append((log_numerators, self._model._reduce(test_rows)))
            is_untested &= [len(rows) == 0 for rows in test_rows]
        return folds, is_untested

    def _folds_of(self, x: Floats, seed: int) -> list[tuple[float, Floats]]:
        """List the log numerator and the test rows of each of one column's folds."""
        if self._settings.anytime:
            return [self._predict_in_sequence(x)]
        # The rounding keeps a whole number, computed a little too high, from going up by one.
        n_train = math.ceil(round(self.train_size * len(x), 9))
        first, second = np.split(x[scrambled(len(x), seed)], [n_train])
        if self.method == "crossfit":
            return [self._predict(first, second), self._predict(second, first)]
        return [self._predict(first, second)]

    def _predict_in_sequence(self, x: Floats) -> tuple[float, Floats]:
        """Predict each block of rows from all the earlier ones.

        The ratio to the true likelihood is then a martingale, and bounds the e-value at all times.
        """
        blocks = [(0.0, x[:0])]
        start = _WARM_UP_ROWS
        while start < len(x):
            stop = int(start * _RENEWAL_FACTOR) + 1
            blocks.append(self._predict(x[:start], x[start:stop]))
            start = stop
        log_numerator = sum(log_density for log_density, _ in blocks)
        return log_numerator, np.concatenate([rows for _, rows in blocks])

    def _predict(self, train: Floats, test: Floats) -> tuple[float, Floats]:
        """Return the log density of ``test`` under the fit to ``train``, and the rows it covers."""
        if len(train):
            theta, estimated_nuisance = self._model.estimate(train)
            nuisance = np.asarray(estimated_nuisance, dtype=float).ravel()
            if np.isfinite(theta) and np.isfinite(nuisance).all():
                return float(np.sum(self._model.log_density(test, theta, nuisance))), test
        # Without a fit no rows are tested. That depends on ``train`` alone, so it is a fair bet.
        return 0.0, test[:0]

    def _log_mean_ratio(self, folds: list[_Fold], theta: Floats, index: Ints) -> Floats:
        """Return the log of the folds' mean likelihood ratio; a mean of e-values is an e-value."""
        log_ratios = []
        for log_numerators, reduced in folds:
            log_numerator = log_numerators[index]
            # Both terms are long sums, so allow for their rounding.
            rounding = 1e-14 * np.abs(log_numerator)
            log_ratios.append(
                log_numerator - rounding - self._model._profiles(reduced, theta, index)
            )
        return np.asarray(np.logaddexp.reduce(log_ratios, axis=0) - np.log(len(log_ratios)))

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        """Return the log e-value. With one side, the e-value is 0 on the open side."""
        log_evalue = self._log_mean_ratio(self._folds, theta, index)
        if self._second_folds:
            second = self._log_mean_ratio(self._second_folds, theta, index)
            log_evalue = np.minimum(log_evalue, second)
        if self._settings.side == "both":
            return log_evalue
        is_above = theta >= self.estimate_[index]
        on_open_side = is_above if self._settings.side == "lower" else ~is_above
        return np.where(on_open_side, -np.inf, log_evalue)

    def _describe(self) -> ParameterInfo:
        info = replace(super()._describe(), space=cast(Interval, self._model.parameter_space))
        if not self._model.unimodal:
            info = found_on_a_grid(info)
        caveats = [info.promise.caveat]
        if self._numerical:
            caveats.append(
                "The likelihood is maximised numerically; where that maximum is only local, the "
                "guarantee does not hold."
            )
        if self._second_folds:
            caveats.append(
                "Some columns are sorted, so their split is only pseudo-random. Shuffle them at "
                "random for an exact guarantee."
            )
        assumption = f"independent rows that follow {self._model!r}"
        promise = replace(info.promise, assumption=assumption, caveat=" ".join(caveats).strip())
        info = with_doubt(info, OVERDISPERSED, self._is_overdispersed)
        info = with_doubt(info, SORTED, self._is_sorted & promise.anytime)
        return replace(info, promise=promise, informed=~self._uninformed)


def _is_overdispersed(X: Floats) -> Mask:
    """Mark the columns of counts that plainly vary more than Poisson counts do."""
    count = np.nansum(X, axis=0)
    total = np.sum(~np.isnan(X), axis=0)
    names = pd.RangeIndex(len(count))
    return is_overdispersed(Events(names, count, total, squares=np.nansum(X**2, axis=0)))
