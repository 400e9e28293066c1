"""A column of times, read without guessing, and cut into periods."""

import re
from datetime import date, datetime, timedelta, timezone
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ebyframe._arguments.messages import listing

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
