"""The columns of a warehouse export, its times among them, checked and converted."""

import re
from datetime import date, datetime, timedelta, timezone
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ebyframe._input.arms import is_blank, refuse_twins, spelling
from ebyframe._input.columns import find_column
from ebyframe._input.containers import as_frame
from ebyframe._input.labels import as_names
from ebyframe._input.messages import listing
from ebyframe._input.numbers import column_to_floats
from ebyframe._numerics.rounding import cancellation_floor
from ebyframe._typing import Floats, Ints

_CLOCK = r"(?:[ T,]+\d\d?:\d\d.*)?"
_YEAR_FIRST = re.compile(r"\d{4}-\d\d-\d\d.*|\d{4}([-/.])\d\d?\1\d\d?" + _CLOCK)
_NAMED_MONTH = re.compile(
    r"(?=.*[A-Za-z]{3})(?=.*(?<![\d:+])\d{4}\b)(?=.*(?<![\d:])\d\d?(?![\d:])).+"
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(" + _CLOCK + ")")
# As browsers and logs mean it, GMT+0100 is east of Greenwich; pandas reads it as west.
_NAMED_OFFSET = re.compile(r"\s*(?:GMT|UTC)\s*([+-])(\d\d?):?(\d\d)?(?:\s*\(.*\))?$", re.I)
_NAMED_UTC = re.compile(r"(?<=\d)\s*(?:GMT|UTC)\b(?!\s*[+-])", re.I)
_WAY_OUT = "Use numbers or ISO dates, or parse it with pandas.to_datetime and its format."


class Times(NamedTuple):
    instants: pd.Series
    # What the clock on the wall showed, where that is not in the instants' own time zone.
    wall: pd.Series | None = None


def read_times(column: pd.Series) -> Times:
    """Numbers, durations or instants, from a column with no missing value."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype)
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "iuf":
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return Times(column.dt.start_time)
    if column.dtype.kind in "iufmM":
        return Times(column)
    if pd.api.types.infer_dtype(column) in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
    ):
        return Times(column.astype(float))
    codes, entries = pd.factorize(column.astype(object))
    texts = _year_first([entry.strip() if isinstance(entry, str) else entry for entry in entries])
    if bad := [at for at, entry in enumerate(texts) if not _has_one_reading(entry)]:
        kind = "text that is no ISO date" if isinstance(texts[bad[0]], str) else "no date"
        raise ValueError(
            f"Column {column.name!r} is {kind} at row "
            f"{listing(column.index[np.isin(codes, bad)])}: "
            f"{entries[bad[0]]!r} has no single reading. {_WAY_OUT}"
        )
    try:
        instants, wall = _parse(texts)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Column {column.name!r} cannot be read as times. {_WAY_OUT}") from error
    return Times(
        *(None if t is None else pd.Series(t[codes], column.index) for t in (instants, wall))
    )


def _year_first(entries: list[Any]) -> list[Any]:
    """Dates that end in the year, turned round if some day above 12 shows which part is which."""
    found = [_YEAR_LAST.fullmatch(entry) if isinstance(entry, str) else None for entry in entries]
    months = [at for at in (1, 3) if all(int(match[at]) <= 12 for match in found if match)]
    if len(months) != 1:
        return entries
    return [
        f"{match[4]}/{match[months[0]]}/{match[4 - months[0]]}{match[5]}" if match else entry
        for entry, match in zip(entries, found, strict=True)
    ]


def _has_one_reading(entry: Any) -> bool:
    if isinstance(entry, str):
        return bool(_YEAR_FIRST.fullmatch(entry) or _NAMED_MONTH.fullmatch(entry))
    return isinstance(entry, date | np.datetime64 | pd.Period)


def _stamp(entry: Any) -> pd.Timestamp:
    if isinstance(entry, str):
        entry = _NAMED_OFFSET.sub(lambda at: f" {at[1]}{at[2]:0>2}:{at[3] or '00'}", entry)
        entry = _NAMED_UTC.sub(" +00:00", entry)
    elif isinstance(entry, datetime) and type(entry.tzinfo).__module__.startswith("dateutil"):
        # pandas cannot read every zone of dateutil's, but the offset is all that is needed.
        entry = entry.replace(tzinfo=timezone(entry.utcoffset() or timedelta()))
    return entry.start_time if isinstance(entry, pd.Period) else pd.Timestamp(entry)


def _parse(entries: list[Any]) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex | None]:
    stamps = list(map(_stamp, entries))
    zones = {stamp.tz and str(stamp.tz) for stamp in stamps}
    if len(zones) == 1:
        return pd.DatetimeIndex(stamps), None
    if None in zones:
        raise ValueError("Some of the times have a time zone, and some have none.")
    # Two offsets are one place's summer and winter. More are many places, which share only UTC.
    wall = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
    return pd.to_datetime(stamps, utc=True), wall if len(zones) == 2 else None


def period_labels(times: Times, freq: str) -> pd.Series:
    """The label of each time's period on the local clock. The times must be in order."""
    instants = times.instants
    try:
        offset = to_offset(freq)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"freq={freq!r} is no pandas frequency. Use one such as 'h', 'D', 'W' or 'MS'."
        ) from error
    if instants.dtype.kind == "m":
        return instants.dt.floor(_length(offset, freq))
    zone = instants.dt.tz
    wall = (
        times.wall
        if times.wall is not None
        else instants.dt.tz_localize(None)
        if zone
        else instants
    )
    if isinstance(offset, pd.offsets.Tick | pd.offsets.Day):
        labels = wall.dt.floor(offset)
        if zone and offset.nanos <= pd.Timedelta(hours=1).value:
            # An hour that the clock repeats is two hours.
            return instants - (wall - labels)
    else:
        sizes = pd.Series(0, pd.DatetimeIndex(wall.cummax())).resample(offset).size()
        labels = pd.Series(sizes.index.repeat(sizes), wall.index)
    labels = labels.cummax()
    if times.wall is not None:
        return (instants - (wall - labels)).groupby(labels).transform("first")
    return (
        labels.dt.tz_localize(zone, ambiguous=True, nonexistent="shift_forward") if zone else labels
    )


def _length(offset: Any, freq: str) -> Any:
    """A period for durations, which have no calendar."""
    if isinstance(offset, pd.offsets.Week):
        return pd.Timedelta(weeks=offset.n)
    if not isinstance(offset, pd.offsets.Tick | pd.offsets.Day):
        raise ValueError(
            f"freq={freq!r} has no fixed length, and the times are durations. Use one such as "
            "'W' or '30D'."
        )
    return offset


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
        name = alike[0] if len(alike) == 1 else label
        place = find_column(name, header, argument, table="the table")
        return self.frame.iloc[:, place].rename(label)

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
        values = column_to_floats(self.column(label, argument), label)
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
                is_lost = second**1.5 < cancellation_floor(np.abs(raw))
                third = np.where(is_lost, np.nan, raw - 3 * mean * second - mean**3)
                found["third_moment"] = np.where(second == 0, 0.0, third)
        return found

    def _variance(self, squares: Floats, label: Any, count: Floats, mean: Floats) -> Floats:
        scatter = squares - count * mean**2
        self.refuse(
            scatter < -1e-6 * squares, label, "implies a negative variance", "Check the export."
        )
        # What is left after this much cancellation is rounding, not variance.
        is_lost = (scatter != 0) & (scatter < cancellation_floor(squares))
        return np.where(is_lost | (count < 2), np.nan, scatter / (count - 1))
