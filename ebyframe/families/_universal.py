"""E-CIs from any likelihood."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.base import clone

from ebyframe._arguments.messages import plain
from ebyframe._arguments.scalars import check_choice, check_fraction, check_instance
from ebyframe._base.family import EValueFamily, found_on_a_grid
from ebyframe._diagnostics.approximation import is_overdispersed
from ebyframe._diagnostics.design import is_sorted
from ebyframe._info.doubts import OVERDISPERSED, SORTED
from ebyframe._info.parameters import Interval, ParameterInfo, with_doubt
from ebyframe._keeping.keeper import Keeper
from ebyframe._keeping.rows import Rows
from ebyframe._keeping.settings import Settings
from ebyframe._summaries.summary import Events
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.families._likelihood import GaussianModel, LikelihoodModel, PoissonModel
from ebyframe.families._rows import scrambled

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
