"""Recognition of whatever a user passes as X."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, cast

import pandas as pd

from ebyframe._aggregates.by_arm import ByArm, OrderedArms
from ebyframe._aggregates.given import Counts, Moments, is_given_summary, summary_of
from ebyframe._input.containers import drained, is_stream, library_of
from ebyframe._input.partitioned import PartitionedTable
from ebyframe._input.table import Source, in_memory
from ebyframe._typing import Ints, Step


class NoRows(Source):
    """Stands for the data in a batch that only brings news of the arms."""

    def __init__(self, names: pd.Index) -> None:
        self.names = names

    def take(self, positions: Ints) -> Self:
        return self.renamed(self.names[positions])


@dataclass(frozen=True)
class Batch:
    """Data on their way into an estimator. Inner estimators get them without reading again."""

    data: Source
    y: Any
    step: Step
    # X as the user gave it.
    given: Any = None
    # At the end of a pipeline: the columns' first names, and all the candidates if some are gone.
    lineage: tuple[pd.Index, pd.Index | None] | None = None
    # Arms that are known to come, whether or not these data hold them.
    planned_arms: tuple[Any, ...] = ()
    # For one segment: every arm of the whole table, in order.
    all_arms: tuple[Any, ...] = ()

    @classmethod
    def of(cls, X: Any, y: Any, step: Step) -> Self:
        if is_stream(X):
            # A selector may want the rows again.
            X = drained(X)
        data = read(X)
        return cls(data if step == "fit" else data.replaced(is_part=True), y, step, X)

    @classmethod
    def announcing(cls, all_arms: tuple[Any, ...], columns: pd.Index) -> Self:
        """Make a batch with no rows, which tells a segment's fit of arms seen in other segments."""
        return cls(NoRows(columns), None, "batch", all_arms=all_arms)

    @property
    def is_empty(self) -> bool:
        """Whether the batch has no data, and only announces arms."""
        return isinstance(self.data, NoRows)


def read(X: Any) -> Source:
    """X as one of the library's inputs."""
    if is_given_summary(X):
        return cast(Source, summary_of(X))
    # SciPy's DOK matrices are dicts too.
    if isinstance(X, Mapping) and not hasattr(X, "shape"):
        return _read_arms(X)
    if library_of(X) == "dask":
        return PartitionedTable(X)
    return in_memory(X)


def _read_arms(arms: Mapping[Any, Any]) -> ByArm:
    if not arms or not all(isinstance(part, Moments | Counts) for part in arms.values()):
        raise TypeError(
            "A dict passed as X must map each arm to its Moments or Counts. For columns of raw "
            "rows, "
            "pass pandas.DataFrame(X)."
        )
    if any(pd.isna(arm) is True for arm in arms):
        raise ValueError("An arm's label in X is missing. Label that arm or leave it out.")
    parts = {arm: summary_of(part) for arm, part in arms.items()}
    labelled = [part for part in parts.values() if part.has_labels]
    names = (labelled or list(parts.values()))[0].names
    parts = {arm: part.aligned(names, "the first arm") for arm, part in parts.items()}
    declared = tuple(arms) if isinstance(arms, OrderedArms) else ()
    return ByArm(parts, declared).replaced(has_labels=bool(labelled))
