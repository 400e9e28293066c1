"""Selections that come from elsewhere: a list, a function, or scikit-learn."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ebyframe._aggregates.given import is_given_summary
from ebyframe._base.fitting import info_of
from ebyframe._input.labels import to_mask
from ebyframe._typing import ColumnLike, Labels, Mask, TableLike
from ebyframe.reporters import PostSelectionReporter
from ebyframe.reporters._procedure import Selection
from ebyframe.selection._lineage import fresh_copy, kept_positions
from ebyframe.selection._selector import Selector


class Manual(Selector):
    """Select the given parameters.

    The list may have been made by looking at the data, so it states no R_min; the guarantees
    that hold under any selection hold.

    Parameters
    ----------
    selected : mask, labels or positions
        As for :meth:`~ebyframe.PostSelectionReporter.report`.

    Examples
    --------
    >>> from ebyframe import BY, Estimates
    >>> from ebyframe.selection import Manual
    >>> Manual(["b"]).select(BY().fit(Estimates([1.0, 2.0], 1.0, names=["a", "b"])))
    array([False,  True])
    """

    def __init__(self, selected: Labels) -> None:
        self.selected = selected

    def select(
        self, reporter: PostSelectionReporter, X: TableLike = None, y: ColumnLike = None
    ) -> Mask:
        """Return the given parameters as a mask."""
        return to_mask(self.selected, info_of(reporter).names)

    def _described(self, selection: Selection) -> Selection:
        return replace(selection, how_picked="from a list")


class FunctionSelector(Selector):
    """Select what a function returns: a mask, labels or positions.

    The function may do anything; the guarantees that hold under any selection hold.

    Parameters
    ----------
    func : callable
        Called, by the number of arguments that it requires, as ``func(reporter)``,
        ``func(X, y)`` or ``func(reporter, X, y)``.

    Examples
    --------
    >>> from ebyframe import BY, Estimates
    >>> from ebyframe.selection import FunctionSelector
    >>> positive = FunctionSelector(lambda reporter: reporter.constructor_.estimate_ > 0)
    >>> positive.select(BY().fit(Estimates([-1.0, 2.0], 1.0)))
    array([False,  True])
    """

    def __init__(self, func: Callable[..., Labels]) -> None:
        self.func = func

    def select(
        self, reporter: PostSelectionReporter, X: TableLike = None, y: ColumnLike = None
    ) -> Mask:
        """Call the function, and return its result as a mask."""
        names = info_of(reporter).names
        if not callable(self.func):
            raise TypeError(f"func must be a function; got {self.func!r}. For a list, use Manual.")
        parameters = inspect.signature(self.func).parameters
        arguments = list(parameters)
        n_required = sum(map(_is_required, parameters.values()))
        # Arguments named X and y get the data even where they have defaults.
        if n_required == 3 or arguments[1:3] == ["X", "y"]:
            selected = self.func(reporter, X, y)
        elif n_required == 2 or arguments[:2] == ["X", "y"]:
            _require_rows(X, "A function of (X, y)")
            selected = self.func(X, y)
        else:
            selected = self.func(reporter)
        return to_mask(selected, names, "The result of func")

    def _described(self, selection: Selection) -> Selection:
        return replace(selection, how_picked="by a function")


def _is_required(parameter: inspect.Parameter) -> bool:
    is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    return parameter.default is parameter.empty and not is_variadic


class SklearnSelector(Selector):
    """Select the columns that a scikit-learn feature selector keeps.

    All the columns stay in K, so the guarantees that hold under any selection hold. With
    several arms, a column is selected in each of them. It needs the rows, so it runs inside
    :class:`~ebyframe.SelectiveInference`.

    Parameters
    ----------
    estimator : feature selector or Pipeline
        Anything with ``get_support``, or a pipeline of such steps and of steps that keep the
        columns, such as scalers. A clone is fitted, and only decides what is selected.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.feature_selection import SelectFromModel
    >>> from sklearn.linear_model import Lasso
    >>> from ebyframe import CalibratedEBY, SelectiveInference
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import Coefficients
    >>> from ebyframe.selection import SklearnSelector
    >>> lasso = SklearnSelector(SelectFromModel(Lasso(alpha=1.0)))
    >>> inference = SelectiveInference(lasso, CalibratedEBY(StudentCI(Coefficients())))
    >>> list(inference.fit(*load_diabetes(return_X_y=True, as_frame=True)).report().names)
    ['bmi', 'bp', 's5']
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def select(
        self, reporter: PostSelectionReporter, X: TableLike = None, y: ColumnLike = None
    ) -> Mask:
        """Fit a clone to the rows, and return the parameters of the columns that it keeps."""
        info = info_of(reporter)
        _require_rows(X, "SklearnSelector")
        fitted = fresh_copy(self.estimator).fit(X, y)
        if info.sources is None:
            raise ValueError(
                f"The parameters of {reporter.constructor_!r} are not its columns, so a feature "
                "selector cannot pick them. Use FunctionSelector."
            )
        # A parameter of several columns, such as a ratio, goes with its first.
        return np.isin(info.sources[:, 0], kept_positions(fitted, len(info.columns)))

    def _described(self, selection: Selection) -> Selection:
        return replace(selection, how_picked="by a feature selector")


def _require_rows(X: object, subject: str) -> None:
    # A sparse matrix may be a dict too, but it has a shape.
    is_summary = is_given_summary(X) or (isinstance(X, Mapping) and not hasattr(X, "shape"))
    if X is None or is_summary:
        raise ValueError(
            f"{subject} needs all the rows. Use it in SelectiveInference.fit, not with a summary, "
            "partial_fit or a reporter's report."
        )


def as_selector(selector: object) -> Selector:
    """A selector from what SelectiveInference accepts in place of one."""
    if isinstance(selector, Selector):
        return selector
    # A class has a fit and can be called, but it is an instance that was meant.
    if not isinstance(selector, type):
        if hasattr(selector, "fit"):
            return SklearnSelector(selector)
        if callable(selector):
            return FunctionSelector(selector)
    raise TypeError(
        "selector must be a Selector, such as TopK(5), a scikit-learn feature selector or a "
        f"function; got {selector!r}. For a list of names, use Manual."
    )
