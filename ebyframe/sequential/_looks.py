"""From a table to the looks of an experiment."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._aggregates.by_arm import OrderedArms
from ebyframe._aggregates.given import Counts, Moments
from ebyframe._input.arms import label_arms, order_arms
from ebyframe._input.messages import listing, plain
from ebyframe._typing import Floats, Ints
from ebyframe.sequential._export import Export, Times, period_labels

_STATISTICS = """
    count mean sum variance std sum_of_squares successes third_moment sum_of_cubes minimum maximum
""".split()  # noqa: SIM905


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
    X: Any
    y: Any = None


def looks_from_long(
    table: Any,
    *,
    time: Any,
    count: Any,
    arm: Any = None,
    metric: Any = None,
    mean: Any = None,
    sum: Any = None,
    variance: Any = None,
    std: Any = None,
    sum_of_squares: Any = None,
    successes: Any = None,
    third_moment: Any = None,
    sum_of_cubes: Any = None,
    minimum: Any = None,
    maximum: Any = None,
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
    export, spread = Export(table), (variance, std, sum_of_squares)
    named = (count, mean, sum, *spread, successes, third_moment, sum_of_cubes, minimum, maximum)
    moments = export.statistics(dict(zip(_STATISTICS, named, strict=True)))
    metrics = export.metrics(metric, next(x for x in (mean, sum, successes) if x is not None))
    if arm is None:
        looks = _assemble(
            export.times(time).instants, metrics, np.zeros(len(export.frame), int), [0], moments
        )
        return [Look(look.time, look.X[0]) for look in looks]
    codes, labels, declared = label_arms(export.column(arm, "arm"), f"Column {arm!r}")
    arms = order_arms(labels, declared)
    places = np.array([arms.index(label) for label in labels])[codes]
    return _assemble(export.times(time).instants, metrics, places, arms, moments)


def looks_from_wide(
    table: Any,
    *,
    time: Any,
    count: Any,
    arms: Any = ("control", "treatment"),
    metric: Any = None,
    mean: Any = None,
    sum: Any = None,
    variance: Any = None,
    std: Any = None,
    sum_of_squares: Any = None,
    successes: Any = None,
    third_moment: Any = None,
    sum_of_cubes: Any = None,
    minimum: Any = None,
    maximum: Any = None,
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
    export, arms = Export(table), order_arms(arms, tuple(arms))
    spread = variance, std, sum_of_squares
    given = (count, mean, sum, *spread, successes, third_moment, sum_of_cubes, minimum, maximum)
    named = {key: x for key, x in zip(_STATISTICS, given, strict=True) if x is not None}
    for key, labels in named.items():
        if not isinstance(labels, tuple | list) or len(labels) != len(arms):
            raise ValueError(
                f"{key} must name one column for each of the arms {listing(arms)}; got {labels!r}."
            )
    moments = [
        export.statistics({key: labels[at] for key, labels in named.items()})
        for at in range(len(arms))
    ]
    codes, names = export.metrics(metric, "metric")
    return _assemble(
        pd.concat([export.times(time).instants] * len(arms)),
        (np.tile(codes, len(arms)), names),
        np.repeat(np.arange(len(arms)), len(codes)),
        arms,
        {key: np.hstack([part[key] for part in moments]) for key in moments[0]},
    )


def _assemble(
    times: pd.Series,
    metrics: tuple[Ints, pd.Index],
    places: Ints,
    arms: list[Any],
    moments: dict[str, Floats],
) -> list[Look]:
    (when, instants), (codes, names) = pd.factorize(times, sort=True), metrics
    shape = len(instants), len(arms), len(names)
    repeated = np.flatnonzero(
        pd.Index(np.ravel_multi_index((when, places, codes), shape)).duplicated()
    )
    if len(repeated):
        at = repeated[0]
        raise ValueError(
            f"Duplicate look: the table has more than one row for time {instants[when[at]]}, "
            f"metric {plain(names[codes[at]])!r} and arm {arms[places[at]]!r}. Keep one "
            "experiment's rows, or name in metric every column that tells the series apart."
        )
    grids = {key: np.full(shape, 0.0 if key in ("count", "total") else np.nan) for key in moments}
    for key, grid in grids.items():
        grid[when, places, codes] = moments[key]

    def summary(at: int, place: int) -> Any:
        fields: dict[str, Any] = {key: grid[at, place] for key, grid in grids.items()}
        return (Counts if "total" in fields else Moments)(names=names, **fields)

    return [
        Look(
            plain(instant), OrderedArms({arm: summary(at, place) for place, arm in enumerate(arms)})
        )
        for at, instant in enumerate(instants)
    ]


def looks_from_rows(
    table: Any, *, time: Any, metrics: Any, arm: Any = None, freq: str | None = None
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
    times = Times(*(None if t is None else t.iloc[order].set_axis(order) for t in times))
    if freq is not None and times.instants.dtype.kind not in "mM":
        raise ValueError(
            f"freq needs dates, and column {time!r} holds numbers. Round them instead."
        )
    wanted = [metrics] if isinstance(metrics, str) else metrics
    X = pd.concat([export.column(label, "metrics") for label in wanted], axis=1)
    y = None if arm is None else export.column(arm, "arm")
    keys = times.instants if freq is None else period_labels(times, freq)
    return [
        Look(plain(instant), X.iloc[rows.index], None if y is None else y.iloc[rows.index])
        for instant, rows in keys.groupby(keys)
    ]
