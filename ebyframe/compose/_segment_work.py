"""How much work a fit to segments would be, counted before any of it is done.

A mistaken argument, such as a column of ids or a depth of 3 on many columns, asks for minutes or
hours of work and seldom for too many parameters. So the work itself is counted, over all the
groupings. Its unit is a second of one core, as measured once for each kind of step. No clock is
read, so the same request gets the same answer on every machine.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb, prod
from typing import Self

import numpy as np
import pandas as pd

from ebyframe._base.ci import CIConstructor, keeper_of
from ebyframe._base.keepers import Totals
from ebyframe._input.columns import number_combinations, number_labels, side_column
from ebyframe._input.messages import Message
from ebyframe._input.table import Table
from ebyframe._metrics.metrics import find_metric
from ebyframe._typing import Floats, Ints, Label
from ebyframe.compose._segments import TOO_MANY_SEGMENTS, check_number_of_segments
from ebyframe.estimands import Score
from ebyframe.estimands._estimand import design_of
from ebyframe.estimands._estimation import Estimation

_MOST_SECONDS = 40
# A long table may take longer, since the work that any request needs grows with its rows.
_MOST_SECONDS_PER_ROW = 1e-5
# Each grouping is a fit of its own, and each segment needs a name, even if it has no rows.
_SECONDS_PER_GROUPING = 0.015
_SECONDS_PER_NAME = 2e-5
# The segments are counted in so many rows, and then in eight times as many until it is settled.
_FIRST_SAMPLE = 4096


@dataclass(frozen=True)
class Costs:
    """The seconds that one constructor takes in a grouping.

    Attributes
    ----------
    per_segment, per_row
        For each segment that has rows, and for each row of the table.
    per_unit_of_rest
        For each row or cluster in the rest of each segment, where the rest is no plain sum.
    clusters
        The column that names those clusters, or None if the units are rows.
    """

    per_segment: float
    per_row: float = 1e-7
    per_unit_of_rest: float = 0.0
    clusters: Label = None

    @classmethod
    def of_sums(cls, *, has_arms: bool, against: bool) -> Self:
        """Return the costs where one pass sums all the segments, and one fit takes them all."""
        per_segment = 4.8e-4 if against else 2e-5
        return cls(per_segment * (2 if has_arms else 1), per_row=5e-8)

    @classmethod
    def of_separate_fits(cls, *, has_arms: bool, against: bool) -> Self:
        """Return the costs where an estimand is worked out for one segment at a time."""
        per_segment = 4e-3 if against else 2e-3
        return cls(per_segment * (3 if has_arms else 1))

    @classmethod
    def of(cls, constructor: CIConstructor, *, has_arms: bool, against: bool) -> Self:
        """Return the costs of a constructor. One of unknown workings gets the least."""
        keeper = keeper_of(constructor)
        if not isinstance(keeper, Totals):
            return cls(per_segment=5e-4)
        reducer = keeper.reducer
        if not isinstance(reducer, Estimation):
            if reducer.needs_rows:
                return cls(per_segment=5e-4)
            return cls.of_sums(has_arms=has_arms, against=against)
        if reducer.traits.takes and not reducer.needs_rows:
            return cls.of_sums(has_arms=has_arms, against=against)

        per_segment = cls.of_separate_fits(has_arms=has_arms, against=against).per_segment
        if not against:
            return cls(per_segment)
        estimand = reducer.estimand
        if reducer.needs_rows:
            sorts = isinstance(estimand, Score) and find_metric(estimand.metric).wants == "scores"
            return cls(per_segment, per_unit_of_rest=1.8e-7 if sorts else 5e-8)
        clusters = design_of(estimand).clusters
        if clusters is None:
            return cls(per_segment)
        return cls(per_segment, per_unit_of_rest=4e-7, clusters=clusters)

    def seconds(self, n_segments: Floats, n_rows: int, n_units: Floats | int) -> Floats:
        """Return the work of one grouping, but for its fixed part and its names."""
        for_each_segment = self.per_segment + self.per_unit_of_rest * n_units
        return self.per_row * n_rows + for_each_segment * n_segments


# Within strata, the rest of each segment is weighted anew from its rows, whatever the estimand.
WITHIN_STRATA = Costs(per_segment=4e-3, per_unit_of_rest=1e-7)


def check_groupings(by: list[Label], depth: int, n_fits: int = 1) -> None:
    """Refuse more groupings than could be fitted, whatever the rows. This reads no data."""
    n_groupings = sum(comb(len(by), size) for size in range(1, min(depth, len(by)) + 1))
    seconds = n_fits * n_groupings * _SECONDS_PER_GROUPING
    if seconds > _MOST_SECONDS:
        raise _too_much_work(by, f"{n_groupings:,} groupings of the rows", n_fits, seconds)


def check_work(table: Table, by: list[Label], depth: int | None, fits: Sequence[Costs]) -> None:
    """Refuse a request that would take too long. Each of ``fits`` is made in every grouping.

    The segments that a sample of the rows shows are a lower bound, and only that bound refuses.
    A further row brings a new segment with a chance of about (segments seen once) / (rows seen),
    which falls as rows are added. That gives a generous estimate, and a request passes once this
    is within the limit. So a few thousand rows settle most requests, however long the table is.
    """
    groupings = [tuple(by)]
    if depth is not None:
        check_groupings(by, depth, len(fits))
        sizes = range(1, min(depth, len(by)) + 1)
        groupings = [grouping for size in sizes for grouping in combinations(by, size)]
    columns = {label: side_column(table, label, "by") for label in by}
    declared = [prod(_n_declared(columns[label]) for label in each) for each in groupings]
    check_number_of_segments(sum(declared), 1)
    for costs in fits:
        if costs.clusters is not None and costs.clusters not in columns:
            columns[costs.clusters] = side_column(table, costs.clusters, "clusters")

    n_rows = table.n_rows
    limit = _most_seconds(n_rows)
    n_sampled = _FIRST_SAMPLE
    while True:
        rows = _sample(n_rows, n_sampled)
        codes = {
            label: number_labels(column.iloc[rows], label, "by" if label in by else "clusters")[0]
            for label, column in columns.items()
        }
        # Each count, and so each time, is a pair: the lower bound and the generous estimate.
        units = [
            n_rows if costs.clusters is None else _count([codes[costs.clusters]], n_rows)
            for costs in fits
        ]
        n_segments = np.zeros(2)
        seconds = np.full(2, len(fits) * len(groupings) * _SECONDS_PER_GROUPING)
        for grouping, n_declared in zip(groupings, declared, strict=True):
            n_with_rows = _count([codes[label] for label in grouping], n_rows)
            n_names = np.maximum(n_with_rows, n_declared)
            n_segments += n_names
            for costs, n_units in zip(fits, units, strict=True):
                seconds += costs.seconds(n_with_rows, n_rows, n_units) + _SECONDS_PER_NAME * n_names
        if seconds[0] > limit:
            what = f"at least {n_segments[0]:,.0f} segments of {n_rows:,} rows"
            if len(groupings) > 1:
                what += f", in {len(groupings):,} groupings"
            raise _too_much_work(by, what, len(fits), seconds[0])
        if seconds[1] <= limit:
            return
        n_sampled *= 8


def check_work_of_effects(table: Table, by: list[Label], *, is_plain: bool) -> None:
    """Refuse too much work for the effects in each column's segments, and for their gaps."""
    costs_of = Costs.of_sums if is_plain else Costs.of_separate_fits
    check_work(table, by, 1, [costs_of(has_arms=True, against=True)])


def check_work_of_gaps(
    table: Table,
    by: list[Label],
    depth: int | None,
    constructors: Sequence[CIConstructor],
    *,
    has_strata: bool,
) -> None:
    """Refuse too much work for each segment's gap from the rest, over all the constructors."""
    fits = [Costs.of(each, has_arms=False, against=True) for each in constructors]
    if has_strata:
        fits = [WITHIN_STRATA] * len(fits)
    check_work(table, by, depth, fits)


def check_summaries(by: list[Label], n_segments: int, n_rows: int, costs: Costs) -> None:
    """Refuse too many segments where only the sum over all the partitions has shown them."""
    seconds = (costs.per_segment + _SECONDS_PER_NAME) * n_segments
    if seconds > _most_seconds(n_rows):
        raise _too_much_work(by, f"{n_segments:,} segments of {n_rows:,} rows", 1, seconds)


def _most_seconds(n_rows: int) -> float:
    return max(_MOST_SECONDS, _MOST_SECONDS_PER_ROW * n_rows)


def _n_declared(column: pd.Series) -> int:
    return len(column.dtype.categories) if isinstance(column.dtype, pd.CategoricalDtype) else 1


def _sample(n_rows: int, size: int) -> Ints | slice:
    if 2 * size >= n_rows:
        return slice(None)
    # A fixed stride could fall in step with the order of the rows.
    return np.sort(np.random.default_rng(0).choice(n_rows, size, replace=False, shuffle=False))


def _count(codes: list[Ints], n_rows: int) -> Floats:
    """Return how many combinations of codes a sample shows, and how many all the rows may have."""
    # A missing label has the code -1.
    groups = number_combinations([column + 1 for column in codes])
    sizes = np.bincount(groups)
    n_seen = np.count_nonzero(sizes)
    chance_of_new = np.count_nonzero(sizes == 1) / max(len(groups), 1)
    return np.array([n_seen, n_seen + chance_of_new * (n_rows - len(groups))])


def _too_much_work(by: list[Label], what: str, n_fits: int, seconds: float) -> ValueError:
    repeats = f", for each of {n_fits} metrics" if n_fits > 1 else ""
    message = Message.of(
        TOO_MANY_SEGMENTS,
        f"{{role}}={{columns}} makes {what}{repeats}. That is too much work for one fit: "
        f"roughly {seconds:,.0f} seconds or more.",
        "Name fewer columns, take each alone with depth=1, or merge rare levels and bin numbers "
        "with pandas.qcut. A column of ids goes in clusters=. To fit them all, take a block of "
        "segments at a time, and give each reporter the whole count as n_parameters.",
        columns=by,
        role="by",
    )
    return ValueError(message)
