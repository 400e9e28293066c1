"""The reader that checks and converts the columns of a warehouse export."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ebyframe._input.arms import is_blank, refuse_twins, spelling
from ebyframe._input.columns import find_column
from ebyframe._input.containers import as_frame
from ebyframe._input.labels import as_names
from ebyframe._input.messages import listing
from ebyframe._input.numbers import column_to_floats
from ebyframe._numerics.rounding import cancellation_floor
from ebyframe._typing import Floats, Ints, Label, Mask, TableLike
from ebyframe.sequential._times import Times, read_times

# The forms in which an export may give each of the first three moments.
_FIRST_MOMENT = {"mean", "sum"}
_SECOND_MOMENT = {"variance", "std", "sum_of_squares"}
_THIRD_MOMENT = {"third_moment", "sum_of_cubes"}
_MAY_BE_NEGATIVE = _FIRST_MOMENT | _THIRD_MOMENT | {"minimum", "maximum"}
# The relative errors that are put down to rounding, in a count and in a raw sum of squares.
_COUNT_TOLERANCE = 1e-12
_SQUARES_TOLERANCE = 1e-6


class Export:
    """An export is the user's table, whose columns are checked as they are asked for."""

    def __init__(self, table: TableLike) -> None:
        frame = as_frame(table)
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(f"table must be a data frame; got {type(table).__name__}.")
        # This is called only for its checks of the header.
        as_names(frame.columns)
        self.frame = _without_empty_rows(frame)
        if not len(self.frame):
            raise ValueError("table has no rows. Check the filter that made it.")

    def column(self, label: Label, argument: str) -> pd.Series:
        """Return the column of that name, or the only one that differs in case or spaces alone."""
        header = self.frame.columns
        alike = [name for name in header if spelling(name) == spelling(label)]
        name = alike[0] if len(alike) == 1 else label
        place = find_column(name, header, argument, table="the table")
        return self.frame.iloc[:, place].rename(label)

    def refuse(self, bad: Mask | pd.Series, label: Label, problem: str, way_out: str) -> None:
        """Raise an error that names the column and the bad rows, if there are any."""
        if np.any(bad):
            rows = listing(self.frame.index[np.asarray(bad)])
            raise ValueError(f"Column {label!r} {problem} at row {rows}. {way_out}")

    def times(self, label: Label) -> Times:
        column = self.column(label, "time")
        self.refuse(column.isna(), label, "has no time", "Fill it in or drop the row.")
        return read_times(column)

    def metrics(self, labels: Label | list[Label], default: Label) -> tuple[Ints, pd.Index]:
        """Return each row's position among the sorted names of the metrics, and those names."""
        if labels is None:
            return np.zeros(len(self.frame), dtype=int), pd.Index([default])
        if not isinstance(labels, list):
            labels = [labels]
        columns = [self.column(label, "metric") for label in labels]
        for column in columns:
            blank = column.isin([value for value in column.unique() if is_blank(value)])
            self.refuse(
                column.isna() | blank, column.name, "names no metric", "Fill it in or drop the row."
            )
            refuse_twins(column.unique(), f"labels in column {column.name!r}")
        if len(columns) > 1:
            keys = pd.MultiIndex.from_arrays(columns)
        else:
            keys = pd.Index(columns[0].to_numpy())
        codes, names = keys.factorize(sort=True)
        return codes, names

    def _numbers(self, label: Label, statistic: str) -> Floats:
        values = column_to_floats(self.column(label, statistic), label)
        self.refuse(np.isinf(values), label, "is infinite", "Leave it empty where it is unknown.")
        if statistic not in _MAY_BE_NEGATIVE:
            self.refuse(values < 0, label, "is negative", "Check the export.")
        return values

    def statistics(self, columns: Mapping[str, Label]) -> dict[str, Floats]:
        """Return the arguments of ``Moments`` or of ``Counts``, with an entry for each row.

        ``columns`` maps each statistic to the column that holds it, or to None.
        """
        columns = {key: label for key, label in columns.items() if label is not None}
        _check_combination(columns.keys() - {"count"})
        values = {key: self._numbers(label, key) for key, label in columns.items()}
        count = np.nan_to_num(values["count"])
        is_whole = np.abs(count - np.rint(count)) <= _COUNT_TOLERANCE * count
        self.refuse(
            ~is_whole, columns["count"], "is not a whole number", "Check that it holds counts."
        )
        if "successes" in values:
            too_many = values["successes"] > values["count"] * (1 + _COUNT_TOLERANCE)
            self.refuse(too_many, columns["successes"], "exceeds the count", "Check their order.")
            return {"count": np.where(count > 0, values["successes"], 0), "total": count}

        with np.errstate(divide="ignore", invalid="ignore"):
            mean = values["mean"] if "mean" in values else values["sum"] / count
            mean = np.where(count > 0, mean, np.nan)
            if "variance" in values:
                variance = values["variance"]
            elif "std" in values:
                variance = values["std"] ** 2
            else:
                variance = self._variance(
                    values["sum_of_squares"], columns["sum_of_squares"], count, mean
                )
            moments = {"count": count, "mean": mean, "variance": variance}
            for key in ("third_moment", "minimum", "maximum"):
                if key in values:
                    moments[key] = values[key]
            if "sum_of_cubes" in values:
                moments["third_moment"] = _third_moment(
                    values["sum_of_cubes"], count, mean, variance
                )
        return moments

    def _variance(self, raw_squares: Floats, label: Label, count: Floats, mean: Floats) -> Floats:
        """Return the sample variance, (sum x^2 - n mean^2) / (n - 1), or NaN if it is unknown."""
        sum_of_squares = raw_squares - count * mean**2
        is_negative = sum_of_squares < -_SQUARES_TOLERANCE * raw_squares
        self.refuse(is_negative, label, "implies a negative variance", "Check the export.")
        # What is left after this much cancellation is rounding, not variance.
        is_lost = (sum_of_squares != 0) & (sum_of_squares < cancellation_floor(raw_squares))
        return np.where(is_lost | (count < 2), np.nan, sum_of_squares / (count - 1))


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows with nothing in them, which spreadsheets leave."""
    empty = np.arange(len(frame))
    for _, column in frame.items():
        cells = column.iloc[empty]
        is_empty = cells.isna().to_numpy()
        if column.dtype.kind not in "biufmM":
            is_empty = is_empty | cells.astype(str).str.strip().eq("").to_numpy()
        empty = empty[is_empty]
    if not len(empty):
        return frame
    return frame.iloc[np.delete(np.arange(len(frame)), empty)]


def _check_combination(given: set[str]) -> None:
    """Raise unless these statistics, with the count, make either ``Counts`` or ``Moments``."""
    are_moments = (
        "successes" not in given
        and len(given & _FIRST_MOMENT) == 1
        and len(given & _SECOND_MOMENT) == 1
        and len(given & _THIRD_MOMENT) <= 1
    )
    if not are_moments and given != {"successes"}:
        raise ValueError(
            "Name one column as mean or sum, and one as variance, std or sum_of_squares; or "
            "for x of n, name only count and successes. third_moment or sum_of_cubes may be "
            "added."
        )


def _third_moment(raw_cubes: Floats, count: Floats, mean: Floats, variance: Floats) -> Floats:
    """Return E (x - m)^3 = E x^3 - 3 m E (x - m)^2 - m^3, or NaN where rounding swamps it."""
    raw_third = raw_cubes / count
    second = variance * (count - 1) / count
    is_lost = second**1.5 < cancellation_floor(np.abs(raw_third))
    third = np.where(is_lost, np.nan, raw_third - 3 * mean * second - mean**3)
    return np.where(second == 0, 0.0, third)
