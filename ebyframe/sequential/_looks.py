"""From a table to the looks of an experiment."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._aggregates.given import Counts, Moments, with_first_as_control
from ebyframe._input.arms import label_arms, order_arms
from ebyframe._input.messages import listing, plain
from ebyframe._typing import ColumnLike, Floats, Ints, Label, TableLike
from ebyframe.sequential._export import Export
from ebyframe.sequential._times import period_labels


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
