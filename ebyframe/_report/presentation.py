"""How an estimator that answers one question wants its report shown."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._typing import Floats, Ints

# The one extra column that is on the scale of the estimates.
_EXPECTED = "expected"


@dataclass(frozen=True, eq=False)
class Presentation:
    """It changes what a report shows, and none of its numbers."""

    # In place of the headline.
    title: str | None = None
    # In place of the names of all the candidates.
    names: pd.Index | None = None
    # Columns to print before and after the intervals, with an entry for each reported row.
    before: Mapping[str, Any] = field(default_factory=dict)
    after: Mapping[str, Any] = field(default_factory=dict)
    # Whether the estimates, the ends and the columns after them show as signed percentages.
    percent: bool = False
    # A sentence for the footer, or in place of a table that has no rows.
    note: str | None = None

    @property
    def columns(self) -> dict[str, Any]:
        return {**self.before, **self.after}

    def checked(self, n_rows: int, taken: Any) -> Self:
        """A copy that owns its columns."""
        for name, values in [*self.before.items(), *self.after.items()]:
            if name in taken or (name in self.before and name in self.after):
                raise ValueError(f"A report has a column {name!r} already. Use another name.")
            if np.shape(values) != (n_rows,):
                raise ValueError(
                    f"Column {name!r} needs an entry for each of the {n_rows} reported rows; got "
                    f"shape {np.shape(values)}."
                )
        return self._with_columns(lambda _, values: np.array(values))

    def reordered(self, order: Ints) -> Self:
        return self._with_columns(lambda _, values: values[order])

    def transformed(self, move: Callable[[Floats], Floats], words: str) -> Self:
        """The percentages and the note belong to the old scale, and are dropped."""
        moved = self._with_columns(lambda name, x: move(x) if name == _EXPECTED else x)
        return replace(
            moved, title=self.title and f"{self.title}, {words}", percent=False, note=None
        )

    def _with_columns(self, change: Callable[[str, Any], Any]) -> Self:
        before, after = (
            {name: change(name, values) for name, values in part.items()}
            for part in (self.before, self.after)
        )
        return replace(self, before=before, after=after)
