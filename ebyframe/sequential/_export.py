"""The columns of a warehouse export, checked and converted."""

from typing import Any

import numpy as np
import pandas as pd

from ebyframe._arguments.containers import as_frame
from ebyframe._arguments.labels import as_names, locate
from ebyframe._arguments.messages import listing
from ebyframe._arguments.numbers import separator_hint, to_floats
from ebyframe._rows.arms import is_blank, refuse_twins, spelling
from ebyframe._typing import Floats, Ints
from ebyframe.sequential._times import Times, read_times

_FORMS = "mean sum", "variance std sum_of_squares", "third_moment sum_of_cubes"
_SIGNED = "mean", "sum", "third_moment", "sum_of_cubes", "minimum", "maximum"


class Export:
    """A frame whose columns the user has named."""

    def __init__(self, table: Any) -> None:
        self.frame = as_frame(table)
        if not isinstance(self.frame, pd.DataFrame):
            raise TypeError(f"table must be a data frame; got {type(table).__name__}.")
        as_names(self.frame.columns)
        # Spreadsheets leave rows with nothing in them.
        empty = np.arange(len(self.frame))
        for _, column in self.frame.items():
            cells = column.iloc[empty]
            is_text = column.dtype.kind not in "biufmM"
            empty = empty[
                cells.isna() | (is_text and cells.astype(str).str.strip().eq("").to_numpy())
            ]
        if len(empty):
            self.frame = self.frame.iloc[np.delete(np.arange(len(self.frame)), empty)]
        if not len(self.frame):
            raise ValueError("table has no rows. Check the filter that made it.")

    def column(self, label: Any, argument: str) -> pd.Series:
        """The column of that name, or the only one that differs from it in case or spaces."""
        header = self.frame.columns
        alike = [name for name in header if spelling(name) == spelling(label)]
        if not alike and len(header) == 1 and (hint := separator_hint(header[0])):
            raise ValueError(f"table has only the column {header[0]!r}.{hint}")
        found = locate(alike if len(alike) == 1 else [label], header, argument)[0]
        return self.frame.iloc[:, found].rename(label)

    def refuse(self, bad: Any, label: Any, problem: str, way_out: str) -> None:
        if np.any(bad):
            rows = listing(self.frame.index[np.asarray(bad)])
            raise ValueError(f"Column {label!r} {problem} at row {rows}. {way_out}")

    def times(self, label: Any) -> Times:
        column = self.column(label, "time")
        self.refuse(column.isna(), label, "has no time", "Fill it in or drop the row.")
        return read_times(column)

    def metrics(self, labels: Any, default: Any) -> tuple[Ints, pd.Index]:
        """Each row's position among the sorted metric names."""
        if labels is None:
            return np.zeros(len(self.frame), dtype=int), pd.Index([default])
        columns = [
            self.column(label, "metric")
            for label in (labels if isinstance(labels, list) else [labels])
        ]
        for column in columns:
            blank = column.isin([value for value in column.unique() if is_blank(value)])
            self.refuse(
                column.isna() | blank, column.name, "names no metric", "Fill it in or drop the row."
            )
            refuse_twins(column.unique(), f"labels in column {column.name!r}")
        keys = (
            pd.MultiIndex.from_arrays(columns)
            if len(columns) > 1
            else pd.Index(columns[0].to_numpy())
        )
        codes, names = keys.factorize(sort=True)
        return codes, names

    def _numbers(self, label: Any, argument: str, *, signed: bool = False) -> Floats:
        values = to_floats(self.column(label, argument), f"Column {label!r}")
        self.refuse(np.isinf(values), label, "is infinite", "Leave it empty where it is unknown.")
        self.refuse((values < 0) & (not signed), label, "is negative", "Check the export.")
        return values

    def statistics(self, columns: dict[str, Any]) -> dict[str, Floats]:
        """The arguments of Moments, or of Counts, from whichever columns were named."""
        columns = {key: label for key, label in columns.items() if label is not None}
        given = columns.keys() - {"count"}
        sizes = [len(given & set(forms.split())) for forms in _FORMS]
        if given != {"successes"} and ("successes" in given or sizes[:2] != [1, 1] or sizes[2] > 1):
            raise ValueError(
                "Name one column as mean or sum, and one as variance, std or sum_of_squares; or "
                "for x of n, name only count and successes. third_moment or sum_of_cubes may be "
                "added."
            )
        values = {
            key: self._numbers(label, key, signed=key in _SIGNED) for key, label in columns.items()
        }
        count = np.nan_to_num(values["count"])
        is_whole = np.abs(count - np.rint(count)) <= 1e-12 * count
        self.refuse(
            ~is_whole, columns["count"], "is not a whole number", "Check that it holds counts."
        )
        if "successes" in given:
            over = values["successes"] > values["count"] * (1 + 1e-12)
            self.refuse(over, columns["successes"], "exceeds the count", "Check their order.")
            return {"count": np.where(count > 0, values["successes"], 0), "total": count}
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = values["mean"] if "mean" in given else values["sum"] / count
            found = {"count": count, "mean": np.where(count > 0, mean, np.nan)}
            if "sum_of_squares" in given:
                found["variance"] = self._variance(
                    values["sum_of_squares"], columns["sum_of_squares"], **found
                )
            else:
                found["variance"] = (
                    values["variance"] if "variance" in given else values["std"] ** 2
                )
            found |= {
                key: values[key] for key in ("third_moment", "minimum", "maximum") if key in given
            }
            if "sum_of_cubes" in given:
                # E (x - m)^3 = E x^3 - 3 m E (x - m)^2 - m^3.
                raw, second = (
                    values["sum_of_cubes"] / count,
                    found["variance"] * (count - 1) / count,
                )
                is_lost = second**1.5 < 1e-12 * np.abs(raw)
                third = np.where(is_lost, np.nan, raw - 3 * mean * second - mean**3)
                found["third_moment"] = np.where(second == 0, 0.0, third)
        return found

    def _variance(self, squares: Floats, label: Any, count: Floats, mean: Floats) -> Floats:
        scatter = squares - count * mean**2
        self.refuse(
            scatter < -1e-6 * squares, label, "implies a negative variance", "Check the export."
        )
        # What is left after this much cancellation is rounding, not variance.
        is_lost = (scatter != 0) & (scatter < 1e-12 * squares)
        return np.where(is_lost | (count < 2), np.nan, scatter / (count - 1))
