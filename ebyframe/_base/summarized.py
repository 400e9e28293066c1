"""The base of the constructors that keep a summary and not the rows."""

from typing import Any

from sklearn.utils import Tags

from ebyframe._base.ci import CIConstructor
from ebyframe._input.partitioned import PartitionedTable
from ebyframe._input.source import Source
from ebyframe._input.table import Table
from ebyframe._typing import Step


class SummaryConstructor(CIConstructor):
    """Reduces rows to a summary that adds up over batches and partitions."""

    _summary: Any

    def _summarize(self, table: Table, y: Any) -> Any:
        raise NotImplementedError

    def _accept(self, summary: Source) -> Any:
        """Check a summary that the user passed in place of rows."""
        raise NotImplementedError

    def _fit_summary(self, summary: Any) -> None:
        raise NotImplementedError

    @property
    def _needs_rows(self) -> bool:
        return False

    @property
    def _uses_y(self) -> bool:
        return False

    def _learn(self, data: Source, y: Any, step: Step) -> None:
        if self._needs_rows:
            self._require_rows(data)
        y = y if self._uses_y else None
        if isinstance(data, Table):
            summary = self._summarize(data, y)
        elif isinstance(data, PartitionedTable):
            summary = data.reduce(self._summarize, y)
        else:
            summary = self._accept(data)
        self._summary = self._summary + summary if self._is_fitted and step == "batch" else summary
        self._fit_summary(self._summary)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = not self._needs_rows
        return tags
