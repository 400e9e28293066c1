"""Selection and reporting in one estimator, alone or at the end of a pipeline."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags

from ebyframe._base.batch import Batch
from ebyframe._base.fitting import (
    MetaEstimator,
    advance,
    available_if,
    fit_in_place,
    info_of,
    is_fitted,
    record_features,
    template_of,
)
from ebyframe._input.containers import as_frame, for_scikit_learn, has_row_labels
from ebyframe._input.labels import as_names
from ebyframe._input.numbers import check_instance
from ebyframe._input.pairing import is_fresh, pair_rows
from ebyframe._input.table import Table
from ebyframe._parameter_info import columns_behind
from ebyframe._report.report import Report
from ebyframe._typing import ColumnLike, Mask, TableLike
from ebyframe.reporters import CalibratedEBY, PostSelectionReporter
from ebyframe.reporters._procedure import run_rule
from ebyframe.selection import ExcludesNull
from ebyframe.selection._adapters import as_selector
from ebyframe.selection._lineage import fresh_copy, is_skipped, trace_columns
from ebyframe.selection._selector import Selector


class SelectiveInference(SelectorMixin, MetaEstimator):
    """Fit a reporter, run a selection rule, and report intervals that allow for the selection.

    The guarantee is the reporter's; by default, a false coverage rate of at most 0.1 under any
    selection and any dependence (Xu, Wang and Ramdas, arXiv:2203.12572). It is also a feature
    selector, which keeps the columns behind the selected parameters. It counts only the
    columns that reach it: behind other feature selectors, use
    :class:`~ebyframe.compose.InferencePipeline`.

    Parameters
    ----------
    selector : Selector, feature selector or callable, optional
        ``ExcludesNull()`` by default.
    reporter : PostSelectionReporter, optional
        ``CalibratedEBY()`` by default.

    Attributes
    ----------
    reporter_ : PostSelectionReporter
        The fitted clone of ``reporter``.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import SelectiveInference
    >>> X = np.random.default_rng(0).normal([0, 0, 1, 0], size=(50, 4))
    >>> inference = SelectiveInference().fit(X)
    >>> inference.report().selected, inference.transform(X).shape
    (array([2]), (50, 1))
    """

    def __init__(
        self,
        selector: BaseEstimator | Callable[..., object] | None = None,
        reporter: PostSelectionReporter | None = None,
    ) -> None:
        self.selector = selector
        self.reporter = reporter

    def report(self, *, delta: float | None = None) -> Report:
        """Report the intervals for the selection.

        ``delta`` picks the level after the fact, where the reporter allows that. The selection
        stays as it is.
        """
        info_of(self)  # Raises unless there is a fit.
        return self.reporter_.report(self._selection, delta=delta)

    def transform(self, X: TableLike) -> TableLike:
        """Keep the columns behind the selected parameters."""
        return super().transform(for_scikit_learn(X))

    @property
    def _template(self) -> PostSelectionReporter:
        return CalibratedEBY() if self.reporter is None else self.reporter

    def _merge_batch(self, batch: Batch) -> None:
        if not is_fitted(self):
            self._rule, self.reporter_ = fresh_parts(self)
            record_features(self, batch.data)
        self.reporter_ = advance(self.reporter_, batch)
        X, y = _data_for_rule(batch)
        self._selection = run_rule(self._rule, self.reporter_, X, y)
        self.parameter_info_ = self.reporter_.parameter_info_

    def _get_support_mask(self) -> Mask:
        return columns_behind(info_of(self), self._selection.mask)

    def __sklearn_tags__(self) -> Tags:
        tags: Tags = super().__sklearn_tags__()
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _data_for_rule(batch: Batch) -> tuple[TableLike, ColumnLike]:
    """Return the X and y that a selection rule is shown."""
    if batch.step != "fit":
        # One batch is not the data, and a rule must not mistake it for them.
        return None, None
    if isinstance(batch.data, Table):
        return batch.data.values, batch.data.align_rows(batch.y)
    return batch.given, batch.y


def fresh_parts(inference: SelectiveInference) -> tuple[Selector, PostSelectionReporter]:
    """Return the checked selection rule, and an unfitted copy of the reporter."""
    check_instance("reporter", template_of(inference), PostSelectionReporter, "EBY()")
    rule = ExcludesNull() if inference.selector is None else as_selector(inference.selector)
    return rule.fit(), clone(template_of(inference))


class InferencePipeline(Pipeline):
    """A ``Pipeline`` that holds a :class:`~ebyframe.SelectiveInference`, with its ``report()``.

    Columns that earlier steps drop still count in K, as the guarantee of e-BY requires (Xu,
    Wang and Ramdas, arXiv:2203.12572), and the report gives the original names and positions.
    It refuses where dropping columns changes the estimand, as for ``Coefficients``, and warns
    where an earlier step is fitted to the data and changes the values, as ``StandardScaler``
    does. A step that drops columns must name or label those it keeps. The arguments are those
    of :class:`sklearn.pipeline.Pipeline`. ``steps`` holds fitted clones after ``fit``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.feature_selection import SelectKBest
    >>> from ebyframe import SelectiveInference
    >>> from ebyframe.compose import InferencePipeline
    >>> X = np.random.default_rng(0).normal(size=(40, 1000))
    >>> top = SelectKBest(lambda X, y: np.abs(X.mean(axis=0)), k=10)
    >>> pipeline = InferencePipeline([("top", top), ("infer", SelectiveInference())])
    >>> pipeline.fit(X, np.zeros(40)).report().n_parameters
    1000
    """

    steps: list[tuple[str, Any]]

    def fit(self, X: TableLike, y: ColumnLike = None, **params: object) -> Self:
        """Fit the steps in turn. ``params`` are named ``step__parameter``."""
        if self._inference_at() is None:
            # A slice of the pipeline may hold no inference.
            super().fit(X, y, **params)
        else:
            self._fit_steps(X, y, params, "fit")
        return self

    @available_if(lambda self: hasattr(self, "transform"))
    def fit_transform(self, X: TableLike, y: ColumnLike = None, **params: object) -> TableLike:
        """Fit the steps in turn, and return what the last one gives."""
        if self._inference_at() is None:
            return super().fit_transform(X, y, **params)
        return self._fit_steps(X, y, params, "fit_transform")

    @available_if(lambda self: hasattr(self.steps[-1][1], "fit_predict"))
    def fit_predict(self, X: TableLike, y: ColumnLike = None, **params: object) -> TableLike:
        """Fit the steps in turn, and return the last one's predictions."""
        if self._inference_at() is None:
            return super().fit_predict(X, y, **params)
        return self._fit_steps(X, y, params, "fit_predict")

    def report(self, *, delta: float | None = None) -> Report:
        """Report the intervals of the last ``SelectiveInference`` among the steps."""
        at = self._inference_at()
        if at is None:
            raise ValueError("This pipeline has nothing to report. Add a SelectiveInference step.")
        inference: SelectiveInference = self.steps[at][1]
        return inference.report(delta=delta)

    def _inference_at(self) -> int | None:
        """Return the position of the last ``SelectiveInference``, if there is one."""
        for at in reversed(range(len(self.steps))):
            if isinstance(self.steps[at][1], SelectiveInference):
                return at
        return None

    def _fit_steps(
        self, X: TableLike, y: ColumnLike, params: dict[str, object], method: str
    ) -> TableLike:
        """Fit copies of the steps before the inference, of the inference, and of those after it.

        ``method`` is called on those after it, and its result is returned.
        """
        _refuse_metadata(params)
        at = self._inference_at() or 0
        steps = [
            (name, step if is_skipped(step) else fresh_copy(step)) for name, step in self.steps
        ]
        as_names([name for name, _ in steps], "step names")
        name, inference = steps[at]
        steps_before = steps[:at]
        steps_after = steps[at + 1 :]

        # A pipeline caches every step but its last, so the head ends in one that does nothing.
        placeholder = [(name, "passthrough")]
        head = Pipeline(steps_before + placeholder, memory=self.memory, verbose=self.verbose)
        tail = Pipeline(steps_after or placeholder, memory=self.memory, verbose=self.verbose)
        head_names = {name for name, _ in steps_before}
        head_params = {key: params[key] for key in params if key.split("__")[0] in head_names}
        tail_params = {key: params[key] for key in params if key not in head_params}

        X, y = _paired_for_scikit_learn(X, y)
        transformed = head.fit_transform(X, y, **head_params)
        if steps_before:
            batch = Batch.of(transformed, _relabelled(y, X, transformed), "fit")
            # The lineage lets the reporter count the columns that the head has dropped.
            fit_in_place(inference, replace(batch, lineage=trace_columns(head, X)))
        else:
            inference.fit(X, y)

        result = None
        if steps_after or method != "fit":
            result = inference.transform(transformed)
        # Where there is no later step, the tail still refuses the parameters that no step took.
        if steps_after or tail_params:
            result = getattr(tail, method)(result, y, **tail_params)
        self.steps = [*head.steps[:at], steps[at], *(tail.steps if steps_after else [])]
        return result


def _refuse_metadata(params: dict[str, object]) -> None:
    for key in params:
        if "__" not in key:
            raise ValueError(
                f"InferencePipeline does not route metadata such as {key!r}. Pass it as "
                "step__parameter, with metadata routing off."
            )


def _paired_for_scikit_learn(X: TableLike, y: ColumnLike) -> tuple[TableLike, ColumnLike]:
    """Return X in a form that scikit-learn takes, and y in the order of its rows."""
    converted = for_scikit_learn(X)
    if converted is not X and isinstance(y, pd.Series | pd.DataFrame):
        # The converted frame's index is made up, so y goes by position.
        y = y.reset_index(drop=True)
    frame = as_frame(converted)
    if isinstance(frame, pd.DataFrame) and has_row_labels(converted):
        y = pair_rows(y, len(frame), frame.index)
    return converted, y


def _relabelled(y: ColumnLike, X: TableLike, transformed: TableLike) -> ColumnLike:
    """Return y under the row labels that the earlier steps gave to X.

    A step that keeps the labels may have reordered the rows. One that numbers them afresh is taken
    to have kept their order.
    """
    if not (has_row_labels(transformed) and isinstance(y, pd.Series | pd.DataFrame)):
        return y
    labels = as_frame(transformed).index
    if is_fresh(labels) or not has_row_labels(X):
        y = y.reset_index(drop=True)
    are_unique = labels.is_unique and y.index.is_unique
    has_same_labels = are_unique and len(labels) == len(y) and labels.isin(y.index).all()
    return y.loc[labels] if has_same_labels else y
