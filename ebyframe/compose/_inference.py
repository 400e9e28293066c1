"""Selection and reporting in one estimator."""

from collections.abc import Iterator
from typing import Any, Self

import pandas as pd
from sklearn.base import clone
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags

from ebyframe._base.fitting import AtomicEstimator
from ebyframe._base.wrapping import inherit_input_tags
from ebyframe._input.arguments import check_instance
from ebyframe._input.read import read
from ebyframe._input.source import Source
from ebyframe._input.table import Table
from ebyframe._report.report import Report
from ebyframe._typing import Mask, Step
from ebyframe.reporters import CalibratedEBY, PostSelectionReporter
from ebyframe.selection import ExcludesNull
from ebyframe.selection._adapters import as_selector


class SelectiveInference(SelectorMixin, AtomicEstimator):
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
        self._require_fit()
        return self.reporter_._report(self._selection, delta)

    @property
    def _template(self) -> Any:
        return CalibratedEBY() if self.reporter is None else self.reporter

    @property
    def _anytime(self) -> bool:
        return bool(getattr(self._template, "_anytime", False))

    def _absorb(self, data: Source, y: Any, step: Step) -> None:
        self._run(data, y, step, None)

    def _run(self, data: Source, y: Any, step: Step, all_columns: pd.Index | None) -> None:
        if not self._is_fitted:
            check_instance("reporter", self._template, PostSelectionReporter, "EBY()")
            rule = ExcludesNull() if self.selector is None else as_selector(self.selector)
            self._rule = rule.fit()
            self.reporter_: PostSelectionReporter = clone(self._template)
            self.reporter_._all_columns = all_columns
            self._record_features(data)
        self.reporter_ = self.reporter_._fitted(data, y, step)
        if step != "fit":
            # One batch is not the data, and a rule must not mistake it for them.
            X = y = None
        elif isinstance(data, Table):
            X, y = data.values, data.align_rows(y)
        else:
            X = getattr(data, "values", data)
        self._selection = self._rule._selection(self.reporter_, X, y)

    def _fit_behind(self, X: Any, y: Any, columns: pd.Index, all_columns: pd.Index | None) -> Self:
        """Fit at the end of a pipeline, which knows the columns' names and what was dropped."""
        data, fitted = read(X), self._copy()
        fitted._is_fitted = fitted._retuned = False
        fitted._run(data._renamed(columns), y, "fit", all_columns)
        fitted._record_features(data)
        fitted._is_fitted = True
        return self._adopt(fitted, "fit")

    def _notices(self, step: Step) -> Iterator[Warning]:
        return self.reporter_._notices(step)

    def _get_support_mask(self) -> Mask:
        self._require_fit()
        return self.reporter_.constructor_._support(self._selection.mask)

    def __sklearn_tags__(self) -> Tags:
        tags = inherit_input_tags(super().__sklearn_tags__(), self._template)
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
