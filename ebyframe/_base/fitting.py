"""Fitting that either succeeds whole or leaves the estimator as it was."""

from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import metaestimators

from ebyframe._input.read import read
from ebyframe._input.source import Source
from ebyframe._messages import warn
from ebyframe._typing import Step

Method = TypeVar("Method")


def available_if(check: Callable[[Any], bool]) -> Callable[[Method], Method]:
    """scikit-learn's decorator, typed so that the method keeps its signature."""
    decorator: Callable[[Method], Method] = metaestimators.available_if(check)
    return decorator


def _takes_batches(estimator: "AtomicEstimator") -> bool:
    if not estimator._anytime:
        raise AttributeError(
            "partial_fit needs a constructor that is valid at any stopping time. Give a family "
            "a horizon, as in StudentMixture(horizon=10_000)."
        )
    return True


class AtomicEstimator(BaseEstimator):
    """Fits a shallow copy and adopts its state, so fitted state is replaced and never edited."""

    _is_fitted = False
    _retuned = False

    @property
    def _anytime(self) -> bool:
        """Whether the guarantee holds at any stopping time."""
        raise NotImplementedError

    def _absorb(self, data: Source, y: Any, step: Step) -> None:
        """Set the fitted state; ``_is_fitted`` says whether there is an earlier one to extend."""
        raise NotImplementedError

    def _notices(self, step: Step) -> Iterator[Warning]:
        """What the user should know about the fitted state."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to all the data. If they are refused, an earlier fit stays as it was.

        Parameters
        ----------
        X : array-like, frame or summary
            A row for each observation and a column for each candidate.
        y : array-like, optional
            Each row's arm or response, where the estimand uses one.
        """
        return self._adopt(self._fitted(read(X), y, "fit"), "fit")

    @available_if(_takes_batches)
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add a batch, with the same result as one ``fit`` on all the rows.

        Present only where the guarantee holds at any stopping time. Columns are matched by
        label, and a batch that is refused changes nothing.
        """
        return self._adopt(self._fitted(read(X), y, "batch"), "batch")

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too. They take effect at the next ``fit``."""
        super().set_params(**params)
        if params and self._is_fitted:
            self._retuned = True
        return self

    def _copy(self) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy

    def _fitted(self, data: Source, y: Any, step: Step) -> Self:
        """A new estimator that has seen the data; this one is untouched."""
        fitted = self._copy()
        if step == "fit":
            fitted._is_fitted = fitted._retuned = False
        elif self._retuned:
            raise ValueError(
                "Parameters were changed after data had been seen, which voids the guarantee of "
                "partial_fit. Call fit, or start from a clone."
            )
        fitted._absorb(data, y, step)
        fitted._is_fitted = True
        return fitted

    def _adopt(self, fitted: Self, step: Step) -> Self:
        # Warnings come first, since a filter may turn them into errors.
        warn(fitted._notices(step))
        self.__dict__ = vars(fitted)
        return self

    def _require_fit(self) -> None:
        if not self._is_fitted:
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")

    def _record_features(self, data: Source) -> None:
        self.n_features_in_ = len(data.names)
        vars(self).pop("feature_names_in_", None)
        if data.names.inferred_type == "string":
            self.feature_names_in_ = data.names.to_numpy(dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return self._is_fitted
