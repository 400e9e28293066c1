"""Selection and reporting in one estimator."""

from typing import Any

from sklearn.base import clone
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags

from ebyframe._arguments.containers import for_scikit_learn
from ebyframe._arguments.scalars import check_instance
from ebyframe._base.fitting import (
    MetaEstimator,
    advance,
    info_of,
    is_fitted,
    record_features,
    template_of,
)
from ebyframe._info.parameters import columns_behind
from ebyframe._keeping.batch import Batch
from ebyframe._report.report import Report
from ebyframe._rows.table import Table
from ebyframe._typing import Mask
from ebyframe.reporters import CalibratedEBY, PostSelectionReporter
from ebyframe.reporters._procedure import run_rule
from ebyframe.selection import ExcludesNull
from ebyframe.selection._adapters import as_selector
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
