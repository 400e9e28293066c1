"""The bases of every confidence interval, and of those that come from e-values."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from ebyframe._base.batch import Batch
from ebyframe._base.fitting import (
    available_if,
    fit_in_place,
    info_of,
    is_anytime,
    is_fitted,
    record_features,
    shallow_copy,
    takes_batches,
)
from ebyframe._base.keepers import Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.design import are_folds, looks_like_arms
from ebyframe._diagnostics.doubts import ARMS_IGNORED, ARMS_POOLED, FOLDS, WRONG_CONTROL
from ebyframe._input.arms import overlooks_control
from ebyframe._input.labels import as_names, index_positions, one_each_at
from ebyframe._input.numbers import to_floats
from ebyframe._numerics.search import bisect
from ebyframe._parameter_info import Interval, ParameterInfo, Promise, describe, with_doubt
from ebyframe._pickling.names import versioned
from ebyframe._typing import Floats, Ints, Mask

_SMALLEST_LEVEL = 1e-300
# Parameters for one call of a hook, whose work arrays then stay small.
_BLOCK = 2**17
_DEPENDENT_FOLDS = "Folds are not independent, so it does not hold for these rows."
_OMISSION = "Missing values are left out, so whether a value is missing must not depend on it."


@versioned
class CIConstructor(BaseEstimator):
    """Base of the intervals that have marginal coverage at every level.

    A subclass defines ``_fit(X, y)``, which gets a checked float array and sets
    ``estimate_``, and ``_interval(alpha, index)``, which gets two arrays of one shape and
    returns the lower and upper endpoints. The intervals must cover with probability at
    least ``1 - alpha`` and must not grow with ``alpha``. The p-value is found by inversion,
    unless it defines ``_log_pvalue(theta, index)``. Constructor arguments named
    ``tune_alpha``, ``horizon``, ``side`` and ``nan_policy`` are checked here. A ``horizon``
    declares validity at any stopping time, and brings ``partial_fit``.

    Attributes
    ----------
    parameter_space : tuple
        The least and greatest possible value; the real line unless a subclass says otherwise.
    exact : bool
        For a subclass to set: whether coverage holds in finite samples.
    assumption : str or None
        For a subclass to set: the words that follow "assumes" in a report.
    estimate_ : ndarray
        A point estimate of each parameter.
    parameter_space_ : Interval
        The space of each parameter, once bounds and the like are taken into account.
    n_parameters_ : int
        How many parameters there are.
    parameter_names_ : pandas.Index
        Their names; positions where the data have none.
    parameter_info_ : ParameterInfo
        All that the fit says of its parameters.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import CIConstructor
    >>> class Chebyshev(CIConstructor):
    ...     assumption = "independent rows with variance at most 1"
    ...     def _fit(self, X, y):
    ...         self.estimate_, self.n_ = X.mean(axis=0), len(X)
    ...     def _interval(self, alpha, index):
    ...         half = 1 / np.sqrt(self.n_ * alpha)
    ...         return self.estimate_[index] - half, self.estimate_[index] + half
    >>> Chebyshev().fit(np.ones((100, 1))).interval(0.04)
    Interval(lower=array([0.5]), upper=array([1.5]))
    """

    parameter_space: tuple[Any, Any] = (-np.inf, np.inf)
    exact: bool = True
    assumption: str | None = None

    estimate_: Floats
    parameter_names_: pd.Index
    parameter_info_: ParameterInfo
    _kept: Any
    _retuned = False

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to all the data. If they are refused, an earlier fit stays as it was.

        Parameters
        ----------
        X : array-like, frame or summary
            A row for each observation and a column for each candidate.
        y : array-like, optional
            Each row's arm or response, where the estimand uses one.
        """
        return fit_in_place(self, Batch.of(X, y, "fit"))

    @available_if(takes_batches)
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add a batch, with the same result as one ``fit`` on all the rows.

        Present only where the guarantee holds at any stopping time. Columns are matched by
        label, and a batch that is refused changes nothing.
        """
        return fit_in_place(self, Batch.of(X, y, "batch"))

    def interval(self, alpha: Any, index: Any = None) -> Interval:
        """Compute the intervals with coverage ``1 - alpha``.

        Parameters
        ----------
        alpha : float or array-like
            One level in [0, 1], or one for each entry of ``index``. 0 gives the whole space.
        index : array-like, optional
            Positions, labels or a mask; all the parameters by default. No others are computed.

        Returns
        -------
        Interval
            A named tuple ``(lower, upper)`` of arrays in the order of ``index``.
        """
        info = info_of(self)
        index = index_positions(index, info.names)
        alpha = read_levels(alpha, info, index)
        lower, upper = info.space.lower[index], info.space.upper[index]
        active = np.flatnonzero((alpha > 0) & info.informed[index])
        if len(active):
            with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
                found = self._interval(alpha[active], index[active])
            # fmax and fmin turn a NaN into the end of the space.
            lower[active] = np.fmax(to_floats(found[0], "lower"), lower[active])
            upper[active] = np.fmin(to_floats(found[1], "upper"), upper[active])
        empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        lower[empty], upper[empty] = np.inf, -np.inf
        return Interval(lower, upper)

    def pvalue(self, theta: Any) -> Floats:
        """Compute, for each parameter, the least level at which ``theta`` is ruled out.

        ``theta`` is a number, or one for each parameter.
        """
        return np.exp(self.log_pvalue(theta))

    def log_pvalue(self, theta: Any, index: Any = None) -> Floats:
        """Compute the log of ``pvalue``, for the parameters in ``index`` if that is given."""
        return np.minimum(evaluate(self._log_pvalue, info_of(self), theta, index, -np.inf), 0.0)

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too. They take effect at the next ``fit``."""
        if params and is_fitted(super().set_params(**params)):
            self._retuned = True
        return self

    def _fit(self, X: Floats, y: Any) -> None:
        raise NotImplementedError(f"{type(self).__name__} must define _fit(X, y).")

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        raise NotImplementedError(f"{type(self).__name__} must define _interval(alpha, index).")

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        return invert_intervals(self, theta, index)

    def _keeper(self, settings: Settings) -> Keeper:
        """The part that keeps the data, before it has any. Rows go on to ``_fit``."""
        return Rows(settings)

    def _describe(self) -> ParameterInfo:
        """The parameters, as the kept data and ``_fit`` have left them."""
        if np.ndim(getattr(self, "estimate_", 0)) != 1:
            raise TypeError(
                f"{type(self).__name__}._fit must set estimate_ to an array with one entry for "
                "each parameter."
            )
        kept = self._kept
        fields: dict[str, Any] = {"space": self.parameter_space}
        if hasattr(self, "parameter_names_"):
            fields["names"] = as_names(self.parameter_names_, "parameters")
        return describe(kept.columns, self.estimate_, self._promise(), **fields)

    def _promise(self) -> Promise:
        assumption = self.assumption or f"that {type(self).__name__} is valid for these data"
        return Promise(self.exact, assumption, anytime=self._settings.anytime)

    def _merge_batch(self, batch: Batch) -> None:
        if is_fitted(self):
            earlier, kept = [*self.parameter_info_.doubts], self._kept
            data = batch.data.aligned(self.parameter_info_.columns, type(self).__name__)
            batch = replace(batch, data=data)
        else:
            record_features(self, batch.data)
            earlier, kept = [], self._keeper(Settings.of(self, anytime=self._anytime).checked())
        earlier += batch.earlier_doubts
        self._set_fitted(kept.merge_batch(batch))
        doubt = {"unused": ARMS_IGNORED, "pooled": ARMS_POOLED}.get(kept.accepted_input.y)
        if doubt and (doubt in earlier or looks_like_arms(batch.y, whole=batch.step == "fit")):
            self.parameter_info_ = with_doubt(self.parameter_info_, doubt)
        if FOLDS in earlier or are_folds(batch.data):
            info = with_doubt(self.parameter_info_, FOLDS)
            promise = replace(info.promise, exact=False).noting(_DEPENDENT_FOLDS)
            self.parameter_info_ = replace(info, promise=promise)

    def _set_fitted(self, kept: Keeper) -> None:
        """Set the fitted attributes from the data so far."""
        self._kept = kept
        if isinstance(kept, Rows) and kept.X is not None:
            self.__dict__ = shallow_copy(self, "estimate_", "parameter_names_").__dict__
            self._fit(kept.X, kept.y)
            # Only later batches need the rows again.
            self._kept = kept if kept.settings.anytime else replace(kept, X=None, y=None)
        info, settings = self._describe(), kept.settings
        if info.kind == "comparison":
            info = with_doubt(info, WRONG_CONTROL, _takes_wrong_control(self, kept))
        if settings.omits:
            info = replace(info, promise=info.promise.noting(_OMISSION))
        if settings.side != "both":
            info = replace(
                info, side=np.array(1 if settings.side == "lower" else -1), equal_tails=False
            )
        self.parameter_info_ = info
        self.estimate_, self.parameter_space_ = info.estimate.copy(), info.space
        self.parameter_names_, self.n_parameters_ = info.names, len(info)

    @property
    def _settings(self) -> Settings:
        """The shared arguments as they were when the first data came."""
        settings: Settings = self._kept.settings
        return settings

    @property
    def _anytime(self) -> bool:
        return getattr(self, "horizon", None) is not None

    def __sklearn_is_fitted__(self) -> bool:
        return is_fitted(self)

    def __sklearn_tags__(self) -> Tags:
        keeper: Keeper = keeper_of(self)
        return keeper.accepted_input.tagged(super().__sklearn_tags__())


Constructor = TypeVar("Constructor", bound=CIConstructor)


def _takes_wrong_control(constructor: CIConstructor, kept: Any) -> bool:
    if getattr(getattr(constructor, "estimand", constructor), "control", False) is not None:
        return False
    if isinstance(kept, Rows):
        # A pickle of format 1 is described without its rows.
        return kept.y is not None and overlooks_control(kept.arms())
    summary = getattr(getattr(kept, "totals", kept), "summary", None)
    return overlooks_control(getattr(summary, "arms", []))


def keeper_of(constructor: CIConstructor) -> Any:
    """The part that a constructor would keep its data in, with none in it."""
    return constructor._keeper(Settings.of(constructor, anytime=is_anytime(constructor)))


def kept_by(constructor: CIConstructor) -> Any:
    return constructor._kept


def fitted_to(constructor: Constructor, kept: Keeper) -> Constructor:
    """A copy of a constructor, fitted to data that are kept already."""
    fitted = shallow_copy(constructor)
    fitted._set_fitted(kept)
    return fitted


def forget_summary(constructor: Constructor) -> Constructor:
    """For a fit that will get no more data, and whose summary is large."""
    constructor._kept = replace(constructor._kept, summary=None)
    return constructor


def read_levels(alpha: Any, info: ParameterInfo, index: Ints) -> Floats:
    levels = one_each_at(alpha, info.names, index, "alpha")
    if ((levels < 0) | (levels > 1)).any():
        raise ValueError("alpha must lie between 0 and 1; 0.05 gives 95% intervals.")
    return levels


def evaluate(
    hook: Callable[[Floats, Ints], Floats], info: ParameterInfo, theta: Any, index: Any, sure: float
) -> Floats:
    """A log p-value or log e-value: 0 without evidence, and ``sure`` outside the space."""
    index = index_positions(index, info.names)
    theta = one_each_at(theta, info.names, index, "theta")
    possible = (info.space.lower[index] <= theta) & (theta <= info.space.upper[index])
    active = possible & info.informed[index]
    values = np.where(possible, 0.0, sure)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore", under="ignore"):
        for start in range(0, len(index), _BLOCK):
            block = slice(start, start + _BLOCK)
            chosen = block if active[block].all() else start + np.flatnonzero(active[block])
            if active[block].any():
                values[chosen] = hook(theta[chosen], index[chosen])
    values[np.isnan(values)] = 0.0
    return values


def invert_intervals(constructor: CIConstructor, theta: Floats, index: Ints) -> Floats:
    """The log of the least level at which the interval leaves theta out."""

    def covers(alpha: Floats, which: Ints) -> Mask:
        lower, upper = constructor.interval(alpha, index[which])
        return (lower <= theta[which]) & (theta[which] <= upper)

    size = len(index)
    return np.log(bisect(covers, np.full(size, _SMALLEST_LEVEL), np.ones(size), np.arange(size)))


class ECIConstructor(CIConstructor):
    """Base of the e-confidence intervals that are known in closed form.

    An e-CI is ``{theta: E(theta) < 1 / alpha}``, where ``E(theta)`` has mean at most 1 when
    ``theta`` is true and is one function for every ``alpha`` (Xu, Wang and Ramdas,
    arXiv:2203.12572). Only such intervals may be given to :class:`EBY`.

    A subclass defines ``_fit(X, y)`` and ``_interval(alpha, index)``, as for
    :class:`CIConstructor`. It may define ``_log_evalue(theta, index)`` too; otherwise the
    e-value is read off the intervals. An interval that is tuned to ``alpha`` is no e-CI.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import ECIConstructor
    >>> class Markov(ECIConstructor):
    ...     # E(theta) = mean / theta, for data that are never negative.
    ...     parameter_space = (0, np.inf)
    ...     def _fit(self, X, y):
    ...         self.estimate_ = X.mean(axis=0)
    ...     def _interval(self, alpha, index):
    ...         return alpha * self.estimate_[index], np.inf
    >>> Markov().fit([[4.0], [6.0]]).evalue(0.25).round(6)
    array([20.])
    """

    def log_evalue(self, theta: Any, index: Any = None) -> Floats:
        """Compute the log e-value of ``theta``, a number or one for each parameter.

        It is 0 where the data give no evidence, and infinite outside the parameter space.
        ``index`` limits it to some parameters, as for ``interval``.
        """
        return evaluate(self._log_evalue, info_of(self), theta, index, np.inf)

    def evalue(self, theta: Any) -> Floats:
        """Compute the e-value of ``theta``. It may overflow to infinity; its log does not."""
        with np.errstate(over="ignore"):
            return np.exp(self.log_evalue(theta))

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        log_pvalue = invert_intervals(self, theta, index)
        # Intervals only show that an e-value is below 1, so 0 is the one safe reading there.
        return np.where(log_pvalue < 0, -log_pvalue, -np.inf)

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        return -np.asarray(self._log_evalue(theta, index), dtype=float)


def has_evalues(constructor: object) -> bool:
    # A constructor that is made of others has the method only where they all do.
    return isinstance(constructor, ECIConstructor) and hasattr(constructor, "log_evalue")


def inverts_for_pvalues(constructor: CIConstructor) -> bool:
    """Whether each p-value takes a search over the intervals, at levels far out in the tails."""
    kind: Any = type(constructor)
    return kind._log_pvalue is CIConstructor._log_pvalue or (
        kind._log_pvalue is ECIConstructor._log_pvalue
        and kind._log_evalue is ECIConstructor._log_evalue
    )
