"""The bases of the constructors: any interval, an e-CI, and a family of e-values to invert."""

from collections.abc import Callable, Sequence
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
from ebyframe._base.keepers import NO_DATA, Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.design import are_folds, looks_like_arms
from ebyframe._diagnostics.doubts import ARMS_IGNORED, ARMS_POOLED, FOLDS, WRONG_CONTROL
from ebyframe._input.arms import overlooks_control
from ebyframe._input.labels import as_names, index_positions, one_each_at
from ebyframe._input.numbers import to_floats
from ebyframe._numerics.search import LARGEST, bisect, sublevel_hull
from ebyframe._parameter_info import Interval, ParameterInfo, Promise, describe, with_doubt
from ebyframe._pickling.names import versioned
from ebyframe._typing import (
    ColumnLike,
    Floats,
    Indexer,
    Ints,
    Labels,
    Mask,
    PerParameter,
    TableLike,
    UseOfY,
)

# The search for a p-value starts at this level, which is near the least that a float holds.
_SMALLEST_LEVEL = 1e-300
# The most parameters in one call of a hook, whose work arrays then stay small.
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
    # The data so far, in the kind of keeper that the subclass's _keeper returns.
    _kept: Any
    # Whether set_params was called after the fit, which rules out a further batch.
    _retuned = False

    def fit(self, X: TableLike, y: ColumnLike = None) -> Self:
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
    def partial_fit(self, X: TableLike, y: ColumnLike = None) -> Self:
        """Add a batch, with the same result as one ``fit`` on all the rows.

        Present only where the guarantee holds at any stopping time. Columns are matched by
        label, and a batch that is refused changes nothing.
        """
        return fit_in_place(self, Batch.of(X, y, "batch"))

    def interval(self, alpha: PerParameter, index: Labels | Indexer = None) -> Interval:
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
        positions = index_positions(index, info.names)
        levels = read_levels(alpha, info, positions)
        # An interval is the whole space, unless the level is above 0 and the data give evidence.
        lower = info.space.lower[positions]
        upper = info.space.upper[positions]
        active = np.flatnonzero((levels > 0) & info.informed[positions])
        if len(active):
            with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
                ends = self._interval(levels[active], positions[active])
            # fmax and fmin turn a NaN into the end of the space.
            lower[active] = np.fmax(to_floats(ends[0], "lower"), lower[active])
            upper[active] = np.fmin(to_floats(ends[1], "upper"), upper[active])
        is_empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        lower[is_empty] = np.inf
        upper[is_empty] = -np.inf
        return Interval(lower, upper)

    def pvalue(self, theta: PerParameter) -> Floats:
        """Compute, for each parameter, the least level at which ``theta`` is ruled out.

        ``theta`` is a number, or one for each parameter.
        """
        return np.exp(self.log_pvalue(theta))

    def log_pvalue(self, theta: PerParameter, index: Labels | Indexer = None) -> Floats:
        """Compute the log of ``pvalue``, for the parameters in ``index`` if that is given."""
        log_p = _evaluate(self._log_pvalue, info_of(self), theta, index, if_impossible=-np.inf)
        return np.minimum(log_p, 0.0)

    def set_params(self, **params: object) -> Self:
        """Set parameters, nested ones too. They take effect at the next ``fit``."""
        super().set_params(**params)
        if params and is_fitted(self):
            self._retuned = True
        return self

    # The hooks that a subclass defines.

    def _fit(self, X: Floats, y: ColumnLike) -> None:
        raise NotImplementedError(f"{type(self).__name__} must define _fit(X, y).")

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        raise NotImplementedError(f"{type(self).__name__} must define _interval(alpha, index).")

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        return _invert_intervals(self, theta, index)

    def _keeper(self, settings: Settings) -> Keeper:
        """Return the keeper of the data, with none in it. If it keeps rows, ``_fit`` gets them."""
        return Rows(settings)

    def _describe(self) -> ParameterInfo:
        """Describe the parameters, from the kept data and from what ``_fit`` has set."""
        if np.ndim(getattr(self, "estimate_", 0)) != 1:
            raise TypeError(
                f"{type(self).__name__}._fit must set estimate_ to an array with one entry for "
                "each parameter."
            )
        fields: dict[str, object] = {"space": self.parameter_space}
        if hasattr(self, "parameter_names_"):
            fields["names"] = as_names(self.parameter_names_, "parameters")
        return describe(self._kept.columns, self.estimate_, self._promise(), **fields)

    def _promise(self) -> Promise:
        assumption = self.assumption or f"that {type(self).__name__} is valid for these data"
        return Promise(self.exact, assumption, anytime=self._settings.anytime)

    # The steps of a fit, which every subclass shares.

    def _merge_batch(self, batch: Batch) -> None:
        """Give a batch to the keeper, and set the fitted attributes from the result."""
        earlier_doubts = set(batch.earlier_doubts)
        if is_fitted(self):
            keeper = self._kept
            earlier_doubts.update(self.parameter_info_.doubts)
            aligned = batch.data.aligned(self.parameter_info_.columns, type(self).__name__)
            batch = replace(batch, data=aligned)
        else:
            record_features(self, batch.data)
            keeper = self._keeper(Settings.of(self, anytime=self._anytime).checked())
        self._set_fitted(keeper.merge_batch(batch))
        self.parameter_info_ = _with_doubts_of_input(
            self.parameter_info_, batch, keeper.accepted_input.y, earlier_doubts
        )

    def _set_fitted(self, kept: Keeper) -> None:
        """Set the fitted attributes from the data so far."""
        self._kept = kept
        settings = kept.settings
        if isinstance(kept, Rows) and kept.X is not None:
            # _describe must see only what this call of _fit sets.
            self.__dict__ = shallow_copy(self, "estimate_", "parameter_names_").__dict__
            self._fit(kept.X, kept.y)
            if not settings.anytime:
                # Only later batches would need the rows again.
                self._kept = replace(kept, X=NO_DATA, y=NO_DATA)

        info = self._describe()
        if info.kind == "comparison":
            info = with_doubt(info, WRONG_CONTROL, _takes_wrong_control(self, kept))
        if settings.omits:
            info = replace(info, promise=info.promise.noting(_OMISSION))
        if settings.side != "both":
            side = 1 if settings.side == "lower" else -1
            info = replace(info, side=np.array(side), equal_tails=False)

        self.parameter_info_ = info
        self.estimate_ = info.estimate.copy()
        self.parameter_space_ = info.space
        self.parameter_names_ = info.names
        self.n_parameters_ = len(info)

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
        return keeper_of(self).accepted_input.tagged(super().__sklearn_tags__())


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

    def log_evalue(self, theta: PerParameter, index: Labels | Indexer = None) -> Floats:
        """Compute the log e-value of ``theta``, a number or one for each parameter.

        It is 0 where the data give no evidence, and infinite outside the parameter space.
        ``index`` limits it to some parameters, as for ``interval``.
        """
        return _evaluate(self._log_evalue, info_of(self), theta, index, if_impossible=np.inf)

    def evalue(self, theta: PerParameter) -> Floats:
        """Compute the e-value of ``theta``. It may overflow to infinity; its log does not."""
        with np.errstate(over="ignore"):
            return np.exp(self.log_evalue(theta))

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        """Return ``log(1 / p)``, since theta leaves the interval at the level ``p = 1 / E``."""
        log_pvalue = _invert_intervals(self, theta, index)
        # A theta that no level rules out has some e-value below 1, and only 0 is sure to be safe.
        return np.where(log_pvalue < 0, -log_pvalue, -np.inf)

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        """Return ``log(1 / E)``: by Markov's inequality, 1 / E is a p-value."""
        return -np.asarray(self._log_evalue(theta, index), dtype=float)


# Levels, p-values and e-values.


def read_levels(alpha: PerParameter, info: ParameterInfo, index: Ints) -> Floats:
    """Return a user's alpha as one checked level for each entry of ``index``."""
    levels = one_each_at(alpha, info.names, index, "alpha")
    if ((levels < 0) | (levels > 1)).any():
        raise ValueError("alpha must lie between 0 and 1; 0.05 gives 95% intervals.")
    return levels


def _evaluate(
    hook: Callable[[Floats, Ints], Floats],
    info: ParameterInfo,
    theta: PerParameter,
    index: Labels | Indexer,
    *,
    if_impossible: float,
) -> Floats:
    """Return a log p-value or a log e-value for each indexed parameter, from ``hook``.

    It is ``if_impossible`` where theta is outside the parameter space. It is 0, which is no
    evidence, where the data give none or the hook returns NaN.
    """
    positions = index_positions(index, info.names)
    thetas = one_each_at(theta, info.names, positions, "theta")
    is_possible = (info.space.lower[positions] <= thetas) & (thetas <= info.space.upper[positions])
    is_active = is_possible & info.informed[positions]
    logs = np.where(is_possible, 0.0, if_impossible)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore", under="ignore"):
        for start in range(0, len(positions), _BLOCK):
            block = slice(start, start + _BLOCK)
            if not is_active[block].any():
                continue
            # A slice spares the copies that positions would make.
            chosen = block if is_active[block].all() else start + np.flatnonzero(is_active[block])
            logs[chosen] = hook(thetas[chosen], positions[chosen])
    logs[np.isnan(logs)] = 0.0
    return logs


def _invert_intervals(constructor: CIConstructor, theta: Floats, index: Ints) -> Floats:
    """Return the log of the least level at which each interval leaves its theta out.

    Intervals shrink as the level grows, so bisection finds it. The result errs upward.
    """

    def covers(alpha: Floats, which: Ints) -> Mask:
        lower, upper = constructor.interval(alpha, index[which])
        return (lower <= theta[which]) & (theta[which] <= upper)

    size = len(index)
    return np.log(bisect(covers, np.full(size, _SMALLEST_LEVEL), np.ones(size), np.arange(size)))


def has_evalues(constructor: object) -> bool:
    """Return whether a constructor is an e-CI."""
    # A constructor that is made of others has the method only where they all do.
    return isinstance(constructor, ECIConstructor) and hasattr(constructor, "log_evalue")


def inverts_for_pvalues(constructor: CIConstructor) -> bool:
    """Return whether each p-value takes a search over the intervals, at levels far in the tails."""
    cls = type(constructor)
    if not issubclass(cls, ECIConstructor) or cls._log_pvalue is not ECIConstructor._log_pvalue:
        return cls._log_pvalue is CIConstructor._log_pvalue
    return cls._log_evalue is ECIConstructor._log_evalue


# Doubts about the input that any constructor can raise.


def _with_doubts_of_input(
    info: ParameterInfo, batch: Batch, use_of_y: UseOfY, earlier_doubts: set[str]
) -> ParameterInfo:
    """Add the doubts that y holds arms which are not compared, and that the rows are folds.

    The kept data show neither, so a doubt that an earlier batch raised is carried forward.
    """
    if use_of_y in ("unused", "pooled"):
        doubt = ARMS_IGNORED if use_of_y == "unused" else ARMS_POOLED
        if doubt in earlier_doubts or looks_like_arms(batch.y, whole=batch.step == "fit"):
            info = with_doubt(info, doubt)
    if FOLDS in earlier_doubts or are_folds(batch.data):
        promise = replace(info.promise, exact=False).noting(_DEPENDENT_FOLDS)
        info = replace(with_doubt(info, FOLDS), promise=promise)
    return info


def _takes_wrong_control(constructor: CIConstructor, kept: Keeper) -> bool:
    """Return whether the first arm is the control by default, though another is named like one."""
    # The argument control belongs to the estimand, where the constructor takes one.
    owner = getattr(constructor, "estimand", constructor)
    if not hasattr(owner, "control") or owner.control is not None:
        return False
    if isinstance(kept, Rows):
        # A pickle of format 1 is described without its rows.
        return kept.y is not None and overlooks_control(kept.arms())
    # Some keepers hold their totals in a field.
    totals = getattr(kept, "totals", kept)
    summary = getattr(totals, "summary", None)
    return overlooks_control(getattr(summary, "arms", []))


# What the rest of the library may do with a constructor's keeper.

Constructor = TypeVar("Constructor", bound=CIConstructor)


def keeper_of(constructor: CIConstructor) -> Keeper:
    """Return the keeper that a constructor would start a fit with, which has no data."""
    return constructor._keeper(Settings.of(constructor, anytime=is_anytime(constructor)))


def kept_by(constructor: CIConstructor) -> Any:
    """Return a fitted constructor's keeper, whose class depends on the constructor's."""
    return constructor._kept


def fitted_to(constructor: Constructor, kept: Keeper) -> Constructor:
    """Return a copy of a constructor, fitted to data that are in a keeper already."""
    fitted = shallow_copy(constructor)
    fitted._set_fitted(kept)
    return fitted


def forget_summary(constructor: Constructor) -> Constructor:
    """Drop the summary of a fit that will get no more data, to save memory, and return the fit."""
    constructor._kept = replace(constructor._kept, summary=None)
    return constructor


# Families of e-values, whose intervals come by inversion.


class EValueFamily(ECIConstructor):
    """Base of the families of e-values; the interval comes by numerical inversion.

    A subclass defines ``_fit(X, y)``, which gets a checked float array and sets
    ``estimate_``, and ``_log_evalue(theta, index)``, which gets two one-dimensional arrays
    of one shape. The e-value must have mean at most 1 at the true ``theta``; the interval
    ``{theta: E(theta) < 1 / alpha}`` then covers it with probability at least ``1 - alpha``
    (Xu, Wang and Ramdas, arXiv:2203.12572). Endpoints err outward.
    :func:`ebyframe.testing.check_evalue_family` tests a subclass.

    Attributes
    ----------
    unimodal : bool
        True, the default, declares that the e-value falls and then rises, or is monotone.
        With False the space is searched on a grid, and the hull of what is found is reported.
    parameter_values : sequence of float or None
        Declares a finite parameter space. ``interval`` gives the hull of the set, and
        ``confidence_set`` its members.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import EValueFamily
    >>> class KnownVariance(EValueFamily):
    ...     def __init__(self, bet=0.1):
    ...         self.bet = bet
    ...     def _fit(self, X, y):
    ...         self.estimate_, self.n_ = X.mean(axis=0), len(X)
    ...     def _log_evalue(self, theta, index):
    ...         gain = self.bet * self.n_ * (self.estimate_[index] - theta)
    ...         return np.logaddexp(gain, -gain) - np.log(2) - self.n_ * self.bet**2 / 2
    >>> np.round(KnownVariance().fit(np.zeros((400, 1))).interval(0.05), 4).ravel()
    array([-0.1422,  0.1422])
    """

    unimodal: bool = True
    parameter_values: Sequence[float] | None = None

    def confidence_set(self, alpha: PerParameter, index: Labels | Indexer = None) -> list[Floats]:
        """List, for each indexed parameter, the members of a finite space that are kept."""
        info = info_of(self)
        if self.parameter_values is None:
            raise ValueError(
                f"{type(self).__name__} declares no finite parameter_values. Use interval()."
            )
        positions = index_positions(index, info.names)
        values, is_kept = _finite_sets(self, read_levels(alpha, info, positions), positions)
        return [values[row] for row in is_kept]

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        raise NotImplementedError(f"{type(self).__name__} must define _log_evalue(theta, index).")

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        """Return the least and greatest theta at which ``log E(theta) < log(1 / alpha)``."""
        if self.parameter_values is not None:
            values, is_kept = _finite_sets(self, alpha, index)
            lower = np.where(is_kept, values, np.inf).min(axis=1)
            upper = np.where(is_kept, values, -np.inf).max(axis=1)
            return lower, upper

        def log_evalue(theta: Floats, which: Ints) -> Floats:
            return np.broadcast_to(self._log_evalue(theta, index[which]), theta.shape)

        info = self.parameter_info_
        low, high = (end[index] for end in info.space)
        return sublevel_hull(
            log_evalue, -np.log(alpha), low, high, info.estimate[index], unimodal=not info.has_gaps
        )

    def _describe(self) -> ParameterInfo:
        info = super()._describe()
        values = self.parameter_values
        if values is not None:
            space = Interval(np.asarray(min(values)), np.asarray(max(values)))
            return replace(info, space=space, has_gaps=True)
        return info if self.unimodal else found_on_a_grid(info)


def found_on_a_grid(info: ParameterInfo) -> ParameterInfo:
    """Add to a description that the confidence sets may have gaps, and are searched on a grid."""
    caveat = "Each interval is the hull of a set found on a grid, which can miss a narrow part."
    return replace(info, has_gaps=True, promise=replace(info.promise, caveat=caveat))


def _log_evalue_table(family: EValueFamily, index: Ints) -> tuple[Floats, Floats]:
    """Return the m values of a finite space, and their log e-values, of shape (len(index), m)."""
    values = np.unique(np.asarray(family.parameter_values, dtype=float))
    log_evalues = family.log_evalue(np.tile(values, len(index)), np.repeat(index, len(values)))
    return values, log_evalues.reshape(len(index), len(values))


def _finite_sets(family: EValueFamily, alpha: Floats, index: Ints) -> tuple[Floats, Mask]:
    """Return the m values of a finite space, and which have ``E < 1 / alpha``: (len(index), m)."""
    values, log_evalues = _log_evalue_table(family, index)
    with np.errstate(divide="ignore"):
        threshold = -np.log(alpha)[:, None]
    # The level 0 keeps the whole space, even a value whose e-value is infinite.
    return values, (log_evalues < threshold) | (alpha == 0)[:, None]


def log_evalue_range(family: CIConstructor) -> tuple[Floats, Floats]:
    """Bound each parameter's log e-value over its space, from below and from above.

    The bounds are exact for a finite space, and infinite where the e-value's shape is unknown. An
    e-value that falls and then rises is greatest at an end of the space.
    """
    info = family.parameter_info_
    every = np.arange(len(info))
    least = np.full(len(info), -np.inf)
    if isinstance(family, EValueFamily) and family.parameter_values is not None:
        _, log_evalues = _log_evalue_table(family, every)
        return log_evalues.min(axis=1), log_evalues.max(axis=1)
    if not isinstance(family, EValueFamily) or info.has_gaps:
        return least, np.full(len(info), np.inf)

    with np.errstate(all="ignore"):
        # Call the hook itself, since a NaN must count as large here, and not as no evidence.
        ends = [np.clip(end, -LARGEST, LARGEST) for end in info.space]
        greatest = np.maximum(*(family._log_evalue(end, every) for end in ends))
    greatest = np.where(np.isnan(greatest), np.inf, greatest)

    def is_not_empty(alpha: Floats, which: Ints) -> Mask:
        lower, upper = family.interval(alpha, which)
        return lower <= upper

    # The least e-value can be above 1 only if the one at the estimate is. It is then 1 / alpha,
    # for the least level alpha at which the confidence set is empty.
    at_estimate = family.log_evalue(np.clip(np.nan_to_num(info.estimate), *info.space))
    searched = every[at_estimate > 0]
    empty_from = bisect(is_not_empty, np.zeros(len(searched)), np.ones(len(searched)), searched)
    least[searched] = -np.log(empty_from)
    return least, greatest
