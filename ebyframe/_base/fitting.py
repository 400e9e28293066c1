"""Fitting that either succeeds whole or leaves the estimator as it was.

A batch is merged into a shallow copy of the estimator, and only when that has worked does the
estimator take over the copy's attributes.
"""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags, metaestimators

from ebyframe._base.batch import Batch
from ebyframe._base.keepers import AcceptedInput
from ebyframe._diagnostics.doubts import notices
from ebyframe._input.messages import Message, warn
from ebyframe._input.table import Source
from ebyframe._parameter_info import ParameterInfo
from ebyframe._pickling.names import versioned
from ebyframe._typing import ColumnLike, TableLike


class _Fittable(Protocol):
    """This is what the functions here need of a constructor, a reporter or an inference."""

    _retuned: bool

    def _merge_batch(self, batch: Batch) -> None:
        """Set ``parameter_info_`` and the other fitted attributes, with the batch seen too."""


Method = TypeVar("Method")
Copied = TypeVar("Copied")
Estimator = TypeVar("Estimator", bound=_Fittable)


def available_if(check: Callable[[Any], bool]) -> Callable[[Method], Method]:
    """Return scikit-learn's decorator, typed so that the method keeps its signature."""
    decorator: Callable[[Method], Method] = metaestimators.available_if(check)
    return decorator


def is_anytime(estimator: object) -> bool:
    """Return whether the guarantee holds at any stopping time."""
    return bool(getattr(estimator, "_anytime", False))


def takes_batches(estimator: object) -> bool:
    """Return True, or say why there is no ``partial_fit``. This is a check for available_if."""
    if not is_anytime(estimator):
        raise AttributeError(
            "partial_fit needs a constructor that is valid at any stopping time. Give a family "
            "a horizon, as in StudentMixture(horizon=10_000)."
        )
    return True


def is_fitted(estimator: object) -> bool:
    return hasattr(estimator, "parameter_info_")


def info_of(estimator: Any) -> ParameterInfo:
    """Return what a fit says of its parameters, or raise NotFittedError."""
    if not is_fitted(estimator):
        raise NotFittedError(f"This {type(estimator).__name__} is not fitted yet. Call fit first.")
    info: ParameterInfo = estimator.parameter_info_
    return info


def shallow_copy(estimator: Copied, *without: str) -> Copied:
    """Return an estimator that shares all of this one's attributes, but for those named."""
    copy = object.__new__(type(estimator))
    copy.__dict__ = {key: value for key, value in vars(estimator).items() if key not in without}
    return copy


def advance(estimator: Estimator, batch: Batch) -> Estimator:
    """Return a new estimator that has seen the batch too, or only the batch if its step is "fit".

    The copy shares the fitted state, so ``_merge_batch`` must replace that and never edit it.
    """
    forgotten = ("parameter_info_", "_retuned") if batch.step == "fit" else ()
    fitted = shallow_copy(estimator, *forgotten)
    if fitted._retuned:
        raise ValueError(
            "Parameters were changed after data had been seen, which voids the guarantee of "
            "partial_fit. Call fit, or start from a clone."
        )
    fitted._merge_batch(batch)
    return fitted


def fit_in_place(estimator: Estimator, batch: Batch) -> Estimator:
    """Let an estimator see a batch, and warn of its doubts. If that raises, nothing has changed."""
    try:
        fitted = advance(estimator, batch)
    except MemoryError as error:
        message = Message.of(
            "no memory",
            f"There is not enough memory to fit {len(batch.data.names):,} columns in this way.",
            "Fit a block of columns or segments at a time, and give each reporter the whole count "
            "as n_parameters; for many rows, use Dask or Moments.",
        )
        raise MemoryError(message) from error
    # Warnings come first, since a filter may turn them into errors.
    warn(notices(info_of(fitted), final=batch.step == "fit"))
    estimator.__dict__ = fitted.__dict__
    return estimator


def record_features(estimator: BaseEstimator, data: Source) -> None:
    """Set scikit-learn's ``n_features_in_``, and ``feature_names_in_`` if the names are text."""
    attributes = vars(estimator)
    attributes["n_features_in_"] = len(data.names)
    attributes.pop("feature_names_in_", None)
    if data.names.inferred_type == "string":
        attributes["feature_names_in_"] = data.names.to_numpy(dtype=object)


@versioned
class MetaEstimator(BaseEstimator):
    """This base is for an estimator that fits a clone of another, and takes the same data."""

    parameter_info_: ParameterInfo
    # Whether set_params was called after the fit, which rules out a further batch.
    _retuned = False

    def fit(self, X: TableLike, y: ColumnLike = None) -> Self:
        """Fit to all the data, given as for :meth:`ebyframe.CIConstructor.fit`."""
        return fit_in_place(self, Batch.of(X, y, "fit"))

    @available_if(takes_batches)
    def partial_fit(self, X: TableLike, y: ColumnLike = None) -> Self:
        """Add a batch. Present where the constructor is valid at any stopping time."""
        return fit_in_place(self, Batch.of(X, y, "batch"))

    def set_params(self, **params: object) -> Self:
        """Set parameters, nested ones too. They take effect at the next ``fit``."""
        super().set_params(**params)
        if params and is_fitted(self):
            self._retuned = True
        return self

    def _merge_batch(self, batch: Batch) -> None:
        raise NotImplementedError

    @property
    def _template(self) -> Any:
        """The inner estimator as it was given, or its default."""
        raise NotImplementedError

    @property
    def _anytime(self) -> bool:
        return is_anytime(self._template)

    def __sklearn_is_fitted__(self) -> bool:
        return is_fitted(self)

    def __sklearn_tags__(self) -> Tags:
        return AcceptedInput.of(self._template).tagged(super().__sklearn_tags__())


def template_of(estimator: MetaEstimator) -> Any:
    """Return the inner estimator as the user gave it, unchecked, or its default."""
    return estimator._template
