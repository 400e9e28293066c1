"""Selection and reporting in one estimator, alone or at the end of a pipeline."""

from dataclasses import replace
from typing import Any, Self

import pandas as pd
from sklearn.base import clone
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
from ebyframe._typing import Mask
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

    def __init__(self, selector: Any = None, reporter: PostSelectionReporter | None = None) -> None:
        self.selector = selector
        self.reporter = reporter

    def report(self, *, delta: float | None = None) -> Report:
        """Report the intervals for the selection.

        ``delta`` picks the level after the fact, where the reporter allows that. The selection
        stays as it is.
        """
        info_of(self)
        return self.reporter_.report(self._selection, delta=delta)

    def transform(self, X: Any) -> Any:
        """Keep the columns behind the selected parameters."""
        return super().transform(for_scikit_learn(X))

    @property
    def _template(self) -> Any:
        return CalibratedEBY() if self.reporter is None else self.reporter

    def _merge_batch(self, batch: Batch) -> None:
        if not is_fitted(self):
            self._rule, self.reporter_ = fresh_parts(self)
            record_features(self, batch.data)
        self.reporter_ = advance(self.reporter_, batch)
        X, y = batch.given, batch.y
        if batch.step != "fit":
            # One batch is not the data, and a rule must not mistake it for them.
            X = y = None
        elif isinstance(batch.data, Table):
            X, y = batch.data.values, batch.data.align_rows(y)
        self._selection = run_rule(self._rule, self.reporter_, X, y)
        self.parameter_info_ = self.reporter_.parameter_info_

    def _get_support_mask(self) -> Mask:
        return columns_behind(info_of(self), self._selection.mask)

    def __sklearn_tags__(self) -> Tags:
        tags: Tags = super().__sklearn_tags__()
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def fresh_parts(inference: SelectiveInference) -> tuple[Selector, PostSelectionReporter]:
    """The checked rule, and an unfitted copy of the reporter."""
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

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Fit the steps in turn. ``params`` are named ``step__parameter``."""
        if self._inference_at() is None:
            # A slice of the pipeline may hold no inference.
            super().fit(X, y, **params)
        else:
            self._fit_steps(X, y, params, "fit")
        return self

    @available_if(lambda self: hasattr(self, "transform"))
    def fit_transform(self, X: Any, y: Any = None, **params: Any) -> Any:
        """Fit the steps in turn, and return what the last one gives."""
        if self._inference_at() is None:
            return super().fit_transform(X, y, **params)
        return self._fit_steps(X, y, params, "fit_transform")

    @available_if(lambda self: hasattr(self.steps[-1][1], "fit_predict"))
    def fit_predict(self, X: Any, y: Any = None, **params: Any) -> Any:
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
        found = [
            at for at, (_, step) in enumerate(self.steps) if isinstance(step, SelectiveInference)
        ]
        return found[-1] if found else None

    def _fit_steps(self, X: Any, y: Any, params: dict[str, Any], method: str) -> Any:
        if unnamed := [key for key in params if "__" not in key]:
            raise ValueError(
                f"InferencePipeline does not route metadata such as {unnamed[0]!r}. Pass it as "
                "step__parameter, with metadata routing off."
            )
        at = self._inference_at() or 0
        steps = [
            (name, step if is_skipped(step) else fresh_copy(step)) for name, step in self.steps
        ]
        as_names([name for name, _ in steps], "step names")
        # A pipeline caches every step but its last.
        end = [(steps[at][0], "passthrough")]
        head, tail = (
            Pipeline(part, memory=self.memory, verbose=self.verbose)
            for part in (steps[:at] + end, steps[at + 1 :] or end)
        )
        early = {
            key: value for key, value in params.items() if key.split("__")[0] in dict(steps[:at])
        }
        late = {key: value for key, value in params.items() if key not in early}
        if (rows := for_scikit_learn(X)) is not X:
            # Its index is made up, so y goes by position.
            X, y = rows, y.reset_index(drop=True) if isinstance(y, pd.Series | pd.DataFrame) else y
        frame, inference = as_frame(X), steps[at][1]
        if isinstance(frame, pd.DataFrame) and has_row_labels(X):
            y = pair_rows(y, len(frame), frame.index)
        reduced = head.fit_transform(X, y, **early)
        if at == 0:
            inference.fit(X, y)
        else:
            batch = Batch.of(reduced, _relabelled(y, X, reduced), "fit")
            fit_in_place(inference, replace(batch, lineage=trace_columns(head, X)))
        is_last = at == len(steps) - 1
        kept = None if is_last and method == "fit" else inference.transform(reduced)
        result = getattr(tail, method)(kept, y, **late) if late or not is_last else kept
        self.steps = [*head.steps[:at], steps[at], *([] if is_last else tail.steps)]
        return result


def _relabelled(y: Any, X: Any, reduced: Any) -> Any:
    """y under the row labels that the steps gave. They keep the order where they make new ones."""
    if not (has_row_labels(reduced) and isinstance(y, pd.Series | pd.DataFrame)):
        return y
    labels = as_frame(reduced).index
    y = y.reset_index(drop=True) if is_fresh(labels) or not has_row_labels(X) else y
    is_reordered = labels.is_unique and y.index.is_unique and labels.isin(y.index).all()
    return y.loc[labels] if is_reordered and len(labels) == len(y) else y
