"""Universal inference: e-CIs from any likelihood."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import optimize, special
from sklearn.base import BaseEstimator, clone

from ebyframe._aggregates.summary import Events
from ebyframe._base.family import EValueFamily, found_on_a_grid
from ebyframe._base.keepers import Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.approximation import is_overdispersed
from ebyframe._diagnostics.design import is_sorted
from ebyframe._diagnostics.doubts import OVERDISPERSED, SORTED
from ebyframe._input.messages import plain
from ebyframe._input.numbers import check_choice, check_fraction, check_instance
from ebyframe._parameter_info import Interval, ParameterInfo, with_doubt
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.families._wealth import scrambled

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


_WARM_UP = 5
# Estimates are renewed each time the rows have grown by this factor, which keeps the work linear.
_RENEWAL = 1.2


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

    _is_sorted: Any = False
    _second_folds: Any = None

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

    def _fit(self, X: Floats, y: Any) -> None:
        check_choice("method", self.method, ("crossfit", "split", "sequential"))
        if check_fraction("train_size", self.train_size) != 0.5 and self._settings.anytime:
            raise ValueError("train_size has no use with method='sequential'. Leave it out.")
        model = GaussianModel() if self.model is None else self.model
        check_instance("model", model, LikelihoodModel, "GaussianModel()")
        self._model: LikelihoodModel = clone(model)
        samples = [column[~np.isnan(column)] for column in X.T]
        for name, x in zip(self._kept.columns, samples, strict=True):
            if allowed := self._model._problem(x):
                raise ValueError(
                    f"{self._model!r} needs values that are {allowed}, and column {plain(name)!r} "
                    "has others. Choose a model that fits."
                )
        self._is_overdispersed = isinstance(model, PoissonModel) and _is_overdispersed(X)
        with np.errstate(all="ignore"):
            fits = [self._model.estimate(x) if len(x) else (np.nan, ()) for x in samples]
        self._is_sorted = is_sorted(X, strictly=self._settings.anytime)
        self.estimate_ = np.array([theta for theta, _ in fits], dtype=float)
        self._numerical = self._model._is_numerical(max(np.size(rest) for _, rest in fits))
        self._folds, self._uninformed = self._split(samples, [0] * len(samples))
        self._second_folds = None
        if self._is_sorted.any() and not self._settings.anytime:
            # One fixed order splits all sorted samples alike, so they get one of their own too.
            seeds = [zlib.crc32(x.tobytes()) for x in samples] * self._is_sorted
            self._second_folds = self._split(samples, seeds)[0]

    def _split(self, samples: list[Floats], seeds: Any) -> tuple[list[tuple[Floats, Any]], Mask]:
        """Each fold's scores and rows, and the columns that have none."""
        with np.errstate(all="ignore"):
            folds = list(zip(*map(self._folds_of, samples, seeds), strict=True))
        reduced = [
            (np.array([score for score, _ in fold]), self._model._reduce([x for _, x in fold]))
            for fold in folds
        ]
        return reduced, np.all([[not len(x) for _, x in fold] for fold in folds], axis=0)

    def _folds_of(self, x: Floats, seed: int) -> Iterator[tuple[float, Floats]]:
        """For each e-value to be averaged, its log numerator and the rows that it scores."""
        if self._settings.anytime:
            parts, start = [(0.0, x[:0])], _WARM_UP
            while start < len(x):
                stop = int(start * _RENEWAL) + 1
                parts.append(self._predict(x[:start], x[start:stop]))
                start = stop
            yield sum(score for score, _ in parts), np.concatenate([rows for _, rows in parts])
            return
        first, second = np.split(
            x[scrambled(len(x), int(seed))], [math.ceil(round(self.train_size * len(x), 9))]
        )
        yield self._predict(first, second)
        if self.method == "crossfit":
            yield self._predict(second, first)

    def _predict(self, known: Floats, new: Floats) -> tuple[float, Floats]:
        if len(known):
            theta, nuisance = self._model.estimate(known)
            nuisance = np.asarray(nuisance, dtype=float).ravel()
            if np.isfinite(theta) and np.isfinite(nuisance).all():
                return float(np.sum(self._model.log_density(new, theta, nuisance))), new
        # Whether to pass depends on the known rows alone, so passing is a fair bet.
        return 0.0, new[:0]

    def _average(self, folds: Any, theta: Floats, index: Ints) -> Any:
        ratios = [
            # Both terms are long sums, so allow for their rounding.
            score[index] - 1e-14 * np.abs(score[index]) - self._model._profiles(rows, theta, index)
            for score, rows in folds
        ]
        return np.logaddexp.reduce(ratios, axis=0) - np.log(len(ratios))

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        value = self._average(self._folds, theta, index)
        if self._second_folds:
            value = np.minimum(value, self._average(self._second_folds, theta, index))
        if self._settings.side == "both":
            return np.asarray(value)
        is_open = (theta >= self.estimate_[index]) == (self._settings.side == "lower")
        return np.where(is_open, -np.inf, value)

    def _describe(self) -> ParameterInfo:
        info = replace(super()._describe(), space=cast(Interval, self._model.parameter_space))
        info = info if self._model.unimodal else found_on_a_grid(info)
        caveat = info.promise.caveat + self._numerical * (
            " The likelihood is maximised numerically; where that maximum is only local, the "
            "guarantee does not hold."
        )
        caveat += bool(self._second_folds) * (
            " Some columns are sorted, so their split is only pseudo-random. Shuffle them at "
            "random for an exact guarantee."
        )
        assumption = f"independent rows that follow {self._model!r}"
        promise = replace(info.promise, assumption=assumption, caveat=caveat.strip())
        info = with_doubt(info, OVERDISPERSED, getattr(self, "_is_overdispersed", False))
        info = with_doubt(info, SORTED, self._is_sorted & promise.anytime)
        return replace(info, promise=promise, informed=~self._uninformed)


def _is_overdispersed(X: Floats) -> Mask:
    count, total = np.nansum(X, axis=0), np.sum(~np.isnan(X), axis=0)
    names = pd.RangeIndex(len(count))
    return is_overdispersed(Events(names, count, total, squares=np.nansum(X**2, axis=0)))
