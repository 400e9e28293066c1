"""The times of a table's rows, and the periods into which they fall."""

import re
from datetime import date, datetime, timedelta, timezone
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ebyframe._input.messages import listing
from ebyframe._typing import Ints

# Dates as text: 2026-03-01, 1 March 2026 and 01/03/2026, each with an optional time of day.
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
_NUMERIC_TYPES = "integer", "floating", "mixed-integer-float", "decimal"


class Times(NamedTuple):
    """The times of an export's rows are ``instants``, and perhaps also local times."""

    instants: pd.Series
    # What the clock on the wall showed, where that is not in the instants' own time zone.
    wall: pd.Series | None = None

    def reordered(self, order: Ints) -> "Times":
        """Return the times in this order, indexed by the positions that they had."""
        instants = self.instants.iloc[order].set_axis(order)
        wall = None if self.wall is None else self.wall.iloc[order].set_axis(order)
        return Times(instants, wall)


def read_times(column: pd.Series) -> Times:
    """Return numbers, durations or instants, from a column with no missing value."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype)
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "iuf":
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return Times(column.dt.start_time)
    if column.dtype.kind in "iufmM":
        return Times(column)
    if pd.api.types.infer_dtype(column) in _NUMERIC_TYPES:
        return Times(column.astype(float))
    return _read_dates(column)


def _read_dates(column: pd.Series) -> Times:
    """Return the times in a column of text or date objects. Each distinct entry is parsed once."""
    codes, entries = pd.factorize(column.astype(object))
    texts = _year_first([entry.strip() if isinstance(entry, str) else entry for entry in entries])
    bad = [at for at, entry in enumerate(texts) if not _has_one_reading(entry)]
    if bad:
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
    wall_by_row = None if wall is None else pd.Series(wall[codes], column.index)
    return Times(pd.Series(instants[codes], column.index), wall_by_row)


def _year_first(entries: list[object]) -> list[object]:
    """Put the year first in dates that end in it, if a day above 12 shows which part is the day."""
    matches = [_YEAR_LAST.fullmatch(entry) if isinstance(entry, str) else None for entry in entries]
    # The pattern's groups 1 and 3 are the day and the month, in either order.
    first_may_be_month = all(int(match[1]) <= 12 for match in matches if match)
    second_may_be_month = all(int(match[3]) <= 12 for match in matches if match)
    if first_may_be_month == second_may_be_month:
        return entries
    month, day = (1, 3) if first_may_be_month else (3, 1)
    return [
        f"{match[4]}/{match[month]}/{match[day]}{match[5]}" if match else entry
        for entry, match in zip(entries, matches, strict=True)
    ]


def _has_one_reading(entry: object) -> bool:
    if isinstance(entry, str):
        return bool(_YEAR_FIRST.fullmatch(entry) or _NAMED_MONTH.fullmatch(entry))
    return isinstance(entry, date | np.datetime64 | pd.Period)


def _timestamp(entry: object) -> pd.Timestamp:
    if isinstance(entry, str):
        entry = _NAMED_OFFSET.sub(lambda at: f" {at[1]}{at[2]:0>2}:{at[3] or '00'}", entry)
        entry = _NAMED_UTC.sub(" +00:00", entry)
    elif isinstance(entry, datetime) and type(entry.tzinfo).__module__.startswith("dateutil"):
        # pandas cannot read every zone of dateutil's, but the offset is all that is needed.
        entry = entry.replace(tzinfo=timezone(entry.utcoffset() or timedelta()))
    return entry.start_time if isinstance(entry, pd.Period) else pd.Timestamp(entry)


def _parse(entries: list[object]) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex | None]:
    """Return the instants, and the local times if the entries have just two offsets from UTC."""
    stamps = [_timestamp(entry) for entry in entries]
    zones = {stamp.tz and str(stamp.tz) for stamp in stamps}
    if len(zones) == 1:
        return pd.DatetimeIndex(stamps), None
    if None in zones:
        raise ValueError("Some of the times have a time zone, and some have none.")
    # Two offsets are one place's summer and winter. More are many places, which share only UTC.
    wall = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
    return pd.to_datetime(stamps, utc=True), wall if len(zones) == 2 else None


def period_labels(times: Times, freq: str) -> pd.Series:
    """Return the label of each time's period on the local clock. The times must be in order."""
    instants = times.instants
    try:
        offset = to_offset(freq)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"freq={freq!r} is no pandas frequency. Use one such as 'h', 'D', 'W' or 'MS'."
        ) from error
    if instants.dtype.kind == "m":
        return instants.dt.floor(_fixed_length(offset, freq))

    zone = instants.dt.tz
    wall = times.wall
    if wall is None:
        wall = instants.dt.tz_localize(None) if zone else instants
    if isinstance(offset, pd.offsets.Tick | pd.offsets.Day):
        labels = wall.dt.floor(offset)
        if zone and offset.nanos <= pd.Timedelta(hours=1).value:
            # An hour that the clock repeats is two hours.
            return instants - (wall - labels)
    else:
        # Weeks and months cannot be floored, so the rows in each are counted.
        sizes = pd.Series(0, pd.DatetimeIndex(wall.cummax())).resample(offset).size()
        labels = pd.Series(sizes.index.repeat(sizes), wall.index)
    # A clock that is put back must not reopen an earlier period.
    labels = labels.cummax()

    if times.wall is not None:
        return (instants - (wall - labels)).groupby(labels).transform("first")
    if zone:
        return labels.dt.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return labels


def _fixed_length(offset: pd.DateOffset, freq: str) -> pd.Timedelta | pd.DateOffset:
    """Return the length of a period for times that are durations, and so have no calendar."""
    if isinstance(offset, pd.offsets.Week):
        return pd.Timedelta(weeks=offset.n)
    if not isinstance(offset, pd.offsets.Tick | pd.offsets.Day):
        raise ValueError(
            f"freq={freq!r} has no fixed length, and the times are durations. Use one such as "
            "'W' or '30D'."
        )
    return offset
