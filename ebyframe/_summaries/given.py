"""The common part of the summaries that users pass in place of rows."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ebyframe._arguments.labels import as_names, as_series, is_labelled, one_each
from ebyframe._arguments.numbers import to_floats
from ebyframe._storage.version import versioned
from ebyframe._summaries.summary import Summary
from ebyframe._typing import Floats


@versioned
class GivenSummary:
    """Checks what the user gave, and hands it on as a ``Summary``."""

    _shown: ClassVar[tuple[str, ...]]

    def _read_fields(self, names: Any, **fields: Any) -> list[Floats]:
        self.names, given, arrays = read_fields(type(self).__name__, names, **fields)
        self._has_labels = given is not None
        return arrays

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        frame = pd.DataFrame({field: getattr(self, field) for field in self._shown}, self.names)
        return f"{type(self).__name__}\n{frame!r}"


def summary_of(given: GivenSummary) -> Any:
    return given._summary().replaced(has_labels=given._has_labels)


def read_fields(owner: str, names: Any, **fields: Any) -> tuple[pd.Index, Any, list[Floats]]:
    """The names, the same or None if they are only positions, and a copy of each field."""
    labelled = [as_series(value, key) for key, value in fields.items() if is_labelled(value)]
    has_labels = names is not None or bool(labelled)
    if has_labels:
        labels = as_names(labelled[0].index if names is None else names, "names")
    else:
        labels = pd.RangeIndex(max(to_floats(v, key).size for key, v in fields.items()))
    if len(labels) == 0:
        raise ValueError(f"{owner} needs at least one column.")
    if names is None and any(len(series) > len(labels) for series in labelled):
        raise ValueError(
            f"The arguments of {owner} carry different labels. Take them from "
            "one table, so that no candidate is lost."
        )
    arrays = [
        np.array(one_each(value, labels, key, allow_nan=True)) for key, value in fields.items()
    ]
    for array in arrays:
        array.flags.writeable = False
    return labels, labels if has_labels else None, arrays
