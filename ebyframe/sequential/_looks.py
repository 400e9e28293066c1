"""From a table to the looks of an experiment.

First come the readers that check and convert the columns of a warehouse export, and its times.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime, timedelta, timezone
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ebyframe._aggregates.given import Counts, Moments, with_first_as_control
from ebyframe._input.arms import is_blank, label_arms, order_arms, refuse_twins, spelling
from ebyframe._input.columns import find_column
from ebyframe._input.containers import as_frame
from ebyframe._input.labels import as_names
from ebyframe._input.messages import listing, plain
from ebyframe._input.numbers import column_to_floats
from ebyframe._numerics.rounding import cancellation_floor
from ebyframe._typing import ColumnLike, Floats, Ints, Label, Mask, TableLike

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

# The forms in which an export may give each of the first three moments.
_FIRST_MOMENT = {"mean", "sum"}
_SECOND_MOMENT = {"variance", "std", "sum_of_squares"}
_THIRD_MOMENT = {"third_moment", "sum_of_cubes"}
_MAY_BE_NEGATIVE = _FIRST_MOMENT | _THIRD_MOMENT | {"minimum", "maximum"}
# The relative errors that are put down to rounding, in a count and in a raw sum of squares.
_COUNT_TOLERANCE = 1e-12
_SQUARES_TOLERANCE = 1e-6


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


# The looks.


class Look(NamedTuple):
    """The data at one time: a cumulative summary, or the rows that are new since the last look.

    ``X`` is the ``Moments`` or ``Counts`` of everything so far, or a dict of them by arm, or else
    rows, with their arms in ``y``.

    Examples
    --------
    >>> from ebyframe import Moments
    >>> from ebyframe.sequential import Look
    >>> Look(7, {"old": Moments(900, 1.0, 4.0), "new": Moments(880, 1.2, 4.1)}).time
    7
    """

    time: Any
    X: TableLike
    y: ColumnLike = None


def looks_from_long(
    table: TableLike,
    *,
    time: Label,
    count: Label,
    arm: Label = None,
    metric: Label | list[Label] = None,
    mean: Label = None,
    sum: Label = None,
    variance: Label = None,
    std: Label = None,
    sum_of_squares: Label = None,
    successes: Label = None,
    third_moment: Label = None,
    sum_of_cubes: Label = None,
    minimum: Label = None,
    maximum: Label = None,
) -> list[Look]:
    """Read cumulative summaries that have a row for each time, arm and metric, in any order.

    Each row must summarise all the units so far, each counted once. A row that is absent, or
    has no usable count or variance, gives no evidence at that look and stays in K. A repeated
    row is an error.

    Parameters
    ----------
    table : data frame
        The export; the other arguments name its columns.
    time : label
        Numbers, dates, periods, or text that has only one reading as a date.
    count : label
        The number of units so far.
    arm : label, optional
        The arm. Without it there is one stream.
    metric : label or list, optional
        What names the metric. Without it there is one.
    mean, sum : label
        One of the two.
    variance, std, sum_of_squares : label
        One of the three. The first two have ``ddof=1``.
    successes : label
        For "x of n", in place of all the other statistics. The looks then hold ``Counts``.
    third_moment, sum_of_cubes, minimum, maximum : label, optional
        One of the first two, and both of the last, are what ``RobustMixture`` needs besides. The
        third moment is the mean of ``(x - mean) ** 3``.

    Returns
    -------
    list of Look
        In order of time.

    Examples
    --------
    >>> import pandas as pd
    >>> from ebyframe.sequential import looks_from_long
    >>> table = pd.DataFrame({"day": [2, 1], "n": [8, 4], "s": [16, 6], "ss": [39, 14]})
    >>> looks = looks_from_long(table, time="day", count="n", sum="s", sum_of_squares="ss")
    >>> looks[-1].X
    Moments
       count  mean  variance
    s    8.0   2.0       1.0
    """
    export = Export(table)
    columns = {
        "count": count,
        "mean": mean,
        "sum": sum,
        "variance": variance,
        "std": std,
        "sum_of_squares": sum_of_squares,
        "successes": successes,
        "third_moment": third_moment,
        "sum_of_cubes": sum_of_cubes,
        "minimum": minimum,
        "maximum": maximum,
    }
    statistics = export.statistics(columns)
    # A lone metric is named after the column that holds its values.
    default_name = next(label for label in (mean, sum, successes) if label is not None)
    metric_codes, names = export.metrics(metric, default_name)

    if arm is None:
        # One stream is read as a single arm, which is then unwrapped.
        arms: list[Label] = [0]
        arm_codes = np.zeros(len(export.frame), int)
    else:
        codes, labels, declared = label_arms(export.column(arm, "arm"), f"Column {arm!r}")
        arms = order_arms(labels, declared)
        arm_codes = np.array([arms.index(label) for label in labels])[codes]
    times = export.times(time).instants
    looks = _assemble(times, arm_codes, arms, metric_codes, names, statistics)
    if arm is None:
        return [Look(look.time, look.X[0]) for look in looks]
    return looks


def looks_from_wide(
    table: TableLike,
    *,
    time: Label,
    count: Sequence[Label],
    arms: Sequence[Label] = ("control", "treatment"),
    metric: Label | list[Label] = None,
    mean: Sequence[Label] | None = None,
    sum: Sequence[Label] | None = None,
    variance: Sequence[Label] | None = None,
    std: Sequence[Label] | None = None,
    sum_of_squares: Sequence[Label] | None = None,
    successes: Sequence[Label] | None = None,
    third_moment: Sequence[Label] | None = None,
    sum_of_cubes: Sequence[Label] | None = None,
    minimum: Sequence[Label] | None = None,
    maximum: Sequence[Label] | None = None,
) -> list[Look]:
    """Read cumulative summaries that have the arms side by side.

    As :func:`looks_from_long`, but each statistic is named by one column for each of ``arms``,
    the first of which is the control.

    Examples
    --------
    >>> import pandas as pd
    >>> from ebyframe.sequential import looks_from_wide
    >>> columns = ["day", "n0", "n1", "m0", "m1", "s0", "s1"]
    >>> table = pd.DataFrame([[1, 90, 95, 2.0, 2.5, 1.0, 1.1]], columns=columns)
    >>> looks = looks_from_wide(
    ...     table, time="day", count=("n0", "n1"), mean=("m0", "m1"), std=("s0", "s1")
    ... )
    >>> looks[0].X["treatment"].mean
    array([2.5])
    """
    export = Export(table)
    arms = order_arms(arms, tuple(arms))
    arguments = {
        "count": count,
        "mean": mean,
        "sum": sum,
        "variance": variance,
        "std": std,
        "sum_of_squares": sum_of_squares,
        "successes": successes,
        "third_moment": third_moment,
        "sum_of_cubes": sum_of_cubes,
        "minimum": minimum,
        "maximum": maximum,
    }
    columns = {key: labels for key, labels in arguments.items() if labels is not None}
    for key, labels in columns.items():
        if not isinstance(labels, tuple | list) or len(labels) != len(arms):
            raise ValueError(
                f"{key} must name one column for each of the arms {listing(arms)}; got {labels!r}."
            )
    by_arm = [
        export.statistics({key: labels[arm] for key, labels in columns.items()})
        for arm in range(len(arms))
    ]
    metric_codes, names = export.metrics(metric, "metric")

    # Stacking the arms one below another makes the table a long one.
    return _assemble(
        times=pd.concat([export.times(time).instants] * len(arms)),
        arm_codes=np.repeat(np.arange(len(arms)), len(metric_codes)),
        arms=arms,
        metric_codes=np.tile(metric_codes, len(arms)),
        names=names,
        statistics={key: np.hstack([one_arm[key] for one_arm in by_arm]) for key in by_arm[0]},
    )


def _assemble(
    times: pd.Series,
    arm_codes: Ints,
    arms: Sequence[Label],
    metric_codes: Ints,
    names: pd.Index,
    statistics: dict[str, Floats],
) -> list[Look]:
    """Return the looks of a long table, whose codes are positions in ``arms`` and ``names``."""
    time_codes, instants = pd.factorize(times, sort=True)
    shape = (len(instants), len(arms), len(names))
    cells = (time_codes, arm_codes, metric_codes)
    repeated = np.flatnonzero(pd.Index(np.ravel_multi_index(cells, shape)).duplicated())
    if len(repeated):
        row = repeated[0]
        raise ValueError(
            "Duplicate look: the table has more than one row for time "
            f"{instants[time_codes[row]]}, metric {plain(names[metric_codes[row]])!r} "
            f"and arm {arms[arm_codes[row]]!r}. Keep one "
            "experiment's rows, or name in metric every column that tells the series apart."
        )

    # A cell that has no row in the table has no units, and its other statistics are unknown.
    grids = {}
    for key, values in statistics.items():
        grids[key] = np.full(shape, 0.0 if key in ("count", "total") else np.nan)
        grids[key][cells] = values

    summary_type = Counts if "total" in statistics else Moments
    looks = []
    for time_code, instant in enumerate(instants):
        summaries = {}
        for arm_code, arm in enumerate(arms):
            fields: dict[str, Any] = {key: grid[time_code, arm_code] for key, grid in grids.items()}
            summaries[arm] = summary_type(names=names, **fields)
        looks.append(Look(plain(instant), with_first_as_control(summaries)))
    return looks


def looks_from_rows(
    table: TableLike,
    *,
    time: Label,
    metrics: Iterable[Label],
    arm: Label = None,
    freq: str | None = None,
) -> list[Look]:
    """Split rows, one for each unit, into the batches that arrive at each look.

    Each unit's values must be final when it arrives. Within a look the rows are kept in order
    of time, and then in the table's order.

    Parameters
    ----------
    table : data frame
        The rows, in any order.
    time : label
        When each unit arrived: numbers, dates, periods, or text with one reading as a date.
    metrics : list
        The columns that are candidates.
    arm : label, optional
        The column that holds the arms. The categories of a categorical count in K from the first
        look.
    freq : str, optional
        Look once in each such period, such as ``"D"`` or ``"W"``, by the local clock; by default
        at each distinct time.

    Returns
    -------
    list of Look
        In order of time.

    Examples
    --------
    >>> import pandas as pd
    >>> from ebyframe.sequential import looks_from_rows
    >>> seen = ["2026-03-02 09:00", "2026-03-01 17:30", "2026-03-02 11:15"]
    >>> table = pd.DataFrame({"seen": seen, "spend": [3.0, 1.0, 2.0]})
    >>> [len(look.X) for look in looks_from_rows(table, time="seen", metrics=["spend"], freq="D")]
    [1, 2]
    """
    export = Export(table)
    times = export.times(time)
    order = times.instants.argsort(kind="stable").to_numpy()
    times = times.reordered(order)
    if freq is not None and times.instants.dtype.kind not in "mM":
        raise ValueError(
            f"freq needs dates, and column {time!r} holds numbers. Round them instead."
        )
    wanted = [metrics] if isinstance(metrics, str) else metrics
    X = pd.concat([export.column(label, "metrics") for label in wanted], axis=1)
    y = None if arm is None else export.column(arm, "arm")
    look_times = times.instants if freq is None else period_labels(times, freq)
    looks = []
    for instant, rows in look_times.groupby(look_times):
        arms = None if y is None else y.iloc[rows.index]
        looks.append(Look(plain(instant), X.iloc[rows.index], arms))
    return looks
