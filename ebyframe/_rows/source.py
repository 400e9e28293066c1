"""What every kind of input has in common: named columns that can be reordered."""

from abc import ABC, abstractmethod
from typing import Any, Self

import pandas as pd

from ebyframe._arguments.labels import locate
from ebyframe._typing import Ints


class Source(ABC):
    """Rows or summaries for some named columns. None is changed once it is made."""

    names: pd.Index
    has_labels: bool = True

    @abstractmethod
    def take(self, positions: Ints) -> Self:
        """The same input for some of its columns."""

    def replaced(self, **changes: Any) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed

    def renamed(self, names: pd.Index) -> Self:
        return self.replaced(names=names, has_labels=True)

    def aligned(self, names: pd.Index, owner: str) -> Self:
        """The same input in the order of the names: by label if it has any, else by position."""
        if len(self.names) != len(names):
            raise ValueError(
                f"X has {len(self.names)} features, but {owner} is expecting {len(names)} "
                "features as input. Every part must have the same columns; mark those with no "
                "new data as missing."
            )
        if self.has_labels and self.names is not names and not self.names.equals(names):
            order = locate(self.names, names, f"The input to {owner}").argsort()
            return self.take(order).renamed(names)
        return self.renamed(names)


class NoRows(Source):
    """Stands for the data in a batch that only brings news of the arms."""

    def __init__(self, names: pd.Index) -> None:
        self.names = names

    def take(self, positions: Ints) -> Self:
        return self.renamed(self.names[positions])
