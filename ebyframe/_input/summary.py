"""The common part of the summaries that users pass in place of rows."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ebyframe._input.labels import as_names, as_series, is_labelled, one_each
from ebyframe._input.numbers import to_floats
from ebyframe._input.source import Source
from ebyframe._messages import listing
from ebyframe._typing import Floats, Ints, Mask


class Summary(Source):
    """A few numbers for each named column."""

    # The attributes that hold one entry a column, and those that are printed.
    _stored: ClassVar[tuple[str, ...]]
    _shown: ClassVar[tuple[str, ...]]

    def _read_fields(self, names: Any, **fields: Any) -> list[Floats]:
        """Set the names, and return a private copy of each field in their order."""
        labelled = [as_series(value, key) for key, value in fields.items() if is_labelled(value)]
        self._has_labels = names is not None or bool(labelled)
        if self._has_labels:
            self.names = as_names(labelled[0].index if names is None else names, "names")
        else:
            self.names = pd.RangeIndex(max(to_floats(v, key).size for key, v in fields.items()))
        if len(self.names) == 0:
            raise ValueError(f"{type(self).__name__} needs at least one column.")
        if names is None and any(len(series) > len(self.names) for series in labelled):
            raise ValueError(
                f"The arguments of {type(self).__name__} carry different labels. Take them from "
                "one table, so that no candidate is lost."
            )
        arrays = [
            np.array(one_each(value, self.names, key, allow_nan=True))
            for key, value in fields.items()
        ]
        for array in arrays:
            array.flags.writeable = False
        return arrays

    def _refuse(self, bad: Mask, problem: str, way_out: str) -> None:
        if bad.any():
            raise ValueError(f"{problem} for {listing(self.names[bad])}. {way_out}")

    def _check_counts(self, counts: Floats, field: str) -> None:
        self._refuse(counts < 0, f"{field} is negative", "Check the export.")
        whole = np.isfinite(counts) & (counts == np.floor(counts))
        self._refuse(~whole, f"{field} is not a whole number", "Use 0 where nothing was seen.")

    @classmethod
    def _trusted(cls, names: pd.Index, *fields: Floats) -> Self:
        summary = object.__new__(cls)
        vars(summary).update(zip(cls._stored, fields, strict=True), names=names, _has_labels=True)
        return summary

    def _take(self, positions: Ints) -> Self:
        fields = (getattr(self, field)[positions] for field in self._stored)
        return self._trusted(self.names[positions], *fields)

    def _paired(self, other: Self) -> tuple[Self, Self]:
        """Both summaries in one column order, named by whichever has labels."""
        if other._has_labels and not self._has_labels:
            return self._aligned(other.names, "the other summary"), other
        return self, other._aligned(self.names, "the other summary")

    def __repr__(self) -> str:
        frame = pd.DataFrame({field: getattr(self, field) for field in self._shown}, self.names)
        return f"{type(self).__name__}\n{frame!r}"
