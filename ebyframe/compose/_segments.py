"""The segments and the strata that the rows of a table fall into, and a summary of each segment."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise, product
from math import prod
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.groups import sorting_order
from ebyframe._aggregates.summary import ByArm, Mergeable, Sums
from ebyframe._base.keepers import Totals
from ebyframe._input.arms import Arms, merge_orders, order_arms, order_labels, read_arms
from ebyframe._input.columns import crossed, number_combinations, other_places, read_labels
from ebyframe._input.messages import Message, plain, warn
from ebyframe._input.numbers import MOST_PARAMETERS
from ebyframe._input.table import Source, Table
from ebyframe._standard_errors.standardization import RowsInStrata
from ebyframe._typing import ColumnLike, Indexer, Ints, Label, Step
from ebyframe.estimands._estimation import Estimation
from ebyframe.estimands._like_cases import as_kept_rows, check_takes_strata
from ebyframe.exceptions import DataQualityWarning

# The name of a segment: its level in each of the segment columns.
Key = tuple[Label, ...]


# The problems of the messages here, by which a vocabulary finds its own way out.
SEGMENT_FOR_EACH_ROW = "a segment for each row"
TOO_MANY_SEGMENTS = "too many segments"

# A numeric column with more different values than this is taken for a measurement.
_MOST_NUMERIC_LEVELS = 25
# With more segments to a row than this, the column names the rows and does not group them.
_MOST_SEGMENTS_PER_ROW = 0.9
# A batch or partition of up to this many rows may have a segment for each row by chance.
_LONGEST_SHORT_PART = 10_000

# A column with more different fractions than this is taken for a measurement.
_MOST_FRACTIONS = 25


def by_labels(by: Label | list[Label]) -> list[Label]:
    """Return the argument ``by`` as a checked list of column labels."""
    labels = list(by) if isinstance(by, list) else [by]
    are_hashable = all(map(pd.api.types.is_hashable, labels))
    has_repeats = are_hashable and len(set(labels)) < len(labels)
    if by is None or not labels or has_repeats:
        statement = f"{{role}} must name a column of X, or be a list of different ones; got {by!r}."
        raise ValueError(Message.of("no segment columns", statement, role="by"))
    return labels


@dataclass(frozen=True, eq=False)
class Segments:
    """The segments that have rows, with a summary of each. Those of two batches add up.

    Attributes
    ----------
    parts
        Each segment's summary. It is empty where the constructor is given the rows themselves.
    sizes
        Each segment's number of rows, in the order in which the segments first appeared.
    declared
        For each segment column, the categories that it declares; none if it is no categorical.
    arms
        The arms that were seen in any segment.
    arm_order
        The arms that a categorical y declares, in their order.
    """

    parts: dict[Key, Mergeable]
    sizes: dict[Key, int]
    declared: list[tuple[Label, ...]]
    arms: frozenset[Label]
    arm_order: tuple[Label, ...]

    def __add__(self, other: Self) -> Self:
        return type(self)(
            parts=_add_by_key(self.parts, other.parts),
            sizes=_add_by_key(self.sizes, other.sizes),
            declared=list(map(merge_orders, self.declared, other.declared)),
            arms=self.arms | other.arms,
            arm_order=merge_orders(self.arm_order, other.arm_order),
        )

    def all_arms(self) -> tuple[Label, ...]:
        """Return the arms that were seen, in order. Every segment is fitted with all of them."""
        return tuple(order_arms(self.arms, self.arm_order))

    def largest(self) -> Key:
        """Return the segment with the most rows."""
        return max(self.sizes, key=self.sizes.__getitem__)

    def check_complete(self, by: list[Label]) -> None:
        """Once all the rows are in, refuse a column of ids and warn of a column of measurements."""
        _refuse_a_segment_for_each_row(by, len(self.sizes), sum(self.sizes.values()))
        levels_by_column = zip(*self.sizes, strict=True)
        for label, levels, declared in zip(by, levels_by_column, self.declared, strict=True):
            fractions = {level for level in levels if isinstance(level, float) and level % 1}
            if not declared and len(fractions) > _MOST_NUMERIC_LEVELS:
                warn([DataQualityWarning(_advice_to_bin(label, len(set(levels))))])

    def candidates(self, n_parameters_each: int) -> list[Key]:
        """Return every segment that counts in K, in order, whether or not it has rows.

        These are the declared categories of the categorical columns, crossed with each other and
        with each combination of the other columns' levels that was seen.
        """
        combinations_seen = {self._undeclared_levels(key) for key in self.sizes}
        n_declared = prod(len(declared) or 1 for declared in self.declared)
        check_number_of_segments(len(combinations_seen) * n_declared, n_parameters_each)

        keys = set(self.sizes)
        for seen in combinations_seen:
            pairs = zip(seen, self.declared, strict=True)
            keys.update(product(*(declared or [level] for level, declared in pairs)))

        ranks = []
        for levels, declared in zip(zip(*keys, strict=True), self.declared, strict=True):
            ordered = order_labels(set(levels), declared, "labels of the segments")
            ranks.append({level: rank for rank, level in enumerate(ordered)})
        return sorted(keys, key=lambda key: list(map(dict.__getitem__, ranks, key)))

    def _undeclared_levels(self, key: Key) -> Key:
        """Return a key with None in place of the level of each categorical column."""
        pairs = zip(key, self.declared, strict=True)
        return tuple(None if declared else level for level, declared in pairs)


def _add_by_key(first: dict[Key, Any], second: dict[Key, Any]) -> dict[Key, Any]:
    total = dict(first)
    for key, value in second.items():
        total[key] = first[key] + value if key in first else value
    return total


@dataclass(frozen=True, eq=False)
class SegmentedRows:
    """The rows of one table in memory, each with the number of its segment.

    Attributes
    ----------
    metrics
        The table without its segment columns.
    groups
        Each row's position among the keys of ``segments.sizes``, of shape (n_rows,).
    arms
        Each row's arm, where y holds arms.
    segments
        The segments and their sizes, as yet with no summaries.
    """

    metrics: Table
    groups: Ints
    arms: Arms | None
    segments: Segments

    @classmethod
    def of(cls, by: list[Label], table: Table, y: ColumnLike, *, y_holds_arms: bool) -> Self:
        """Split a table by the columns in ``by``, crossed."""
        columns = [read_labels(table, label, "by") for label in by]
        declared = [_declared_levels(levels) for _, levels in columns]

        # Starting from one group of all the rows gives no number to a level that has no rows.
        whole = np.zeros(table.n_rows, dtype=np.intp)
        groups, one_row_each = crossed([whole, *(codes for codes, _ in columns)])
        sizes = np.bincount(groups)
        if not table.is_part or table.n_rows > _LONGEST_SHORT_PART:
            _refuse_a_segment_for_each_row(by, len(sizes), table.n_rows)

        # Any one row of a segment shows the segment's levels.
        levels_by_column = (map(plain, levels[codes[one_row_each]]) for codes, levels in columns)
        keys = zip(*levels_by_column, strict=True)

        arms = read_arms(table, y) if y_holds_arms else None
        segments = Segments(
            parts={},
            sizes=dict(zip(keys, sizes.tolist(), strict=True)),
            declared=declared,
            arms=frozenset(arms.labels if arms else ()),
            arm_order=arms.declared if arms else (),
        )
        return cls(table.take(other_places(table.names, *by)), groups, arms, segments)

    def each_segment(self, y: ColumnLike) -> Iterator[tuple[Key, Table, ColumnLike]]:
        """Yield each segment's key, its rows in their order, and its part of y.

        Where y holds arms, that part is an ``Arms`` and the argument is not read.
        """
        order = sorting_order(self.groups)
        metrics = self.metrics.reordered(order)
        y = _take_rows(self.arms.codes if self.arms else y, order)
        sizes = self.segments.sizes
        edges = [0, *accumulate(sizes.values())]
        for key, (start, stop) in zip(sizes, pairwise(edges), strict=True):
            own_y = _take_rows(y, slice(start, stop))
            if self.arms:
                own_y = self.arms._replace(codes=own_y)
            yield key, metrics.rows(start, stop), own_y

    def sums_by_segment(
        self, group_sums: Callable[[Table, Ints, int], list[Sums]]
    ) -> dict[Key, Mergeable]:
        """Return each segment's sums, by arm if there are arms, without sorting the rows.

        ``group_sums(table, groups, n_groups)`` is called once, with a group for each segment and
        arm.
        """
        keys = self.segments.sizes
        if not self.arms:
            return dict(zip(keys, group_sums(self.metrics, self.groups, len(keys)), strict=True))
        labels = self.arms.labels
        cells = self.groups * len(labels) + self.arms.codes
        sums = iter(group_sums(self.metrics, cells, len(keys) * len(labels)))
        by_arm = [ByArm.of(self.arms, [next(sums) for _ in labels]) for _ in keys]
        return dict(zip(keys, by_arm, strict=True))


def _declared_levels(levels: pd.Index) -> tuple[Label, ...]:
    return tuple(map(plain, levels)) if isinstance(levels, pd.CategoricalIndex) else ()


def _take_rows(y: ColumnLike, rows: Indexer) -> ColumnLike:
    if isinstance(y, pd.Series | pd.DataFrame):
        return y.iloc[rows]
    return None if y is None else y[rows]


def refuse_continuous(column: pd.Series, label: Label, argument: str = "by") -> None:
    """Refuse a numeric column that has too many different values to name segments."""
    if column.dtype.kind not in "iuf":
        return
    n_levels = column.nunique()
    if n_levels > _MOST_NUMERIC_LEVELS:
        raise ValueError(_advice_to_bin(label, n_levels, argument))


def _advice_to_bin(label: Label, n_levels: int, argument: str = "by") -> Message:
    return Message.of(
        "continuous segments",
        f"Column {{columns}}{{given_as}} holds {n_levels:,} different numbers, and each would be "
        "a segment.",
        "Bin it first, with pandas.cut or pandas.qcut; if the numbers are labels, say so with "
        "astype('category').",
        columns=[label],
        role=argument,
    )


def _refuse_a_segment_for_each_row(by: list[Label], n_segments: int, n_rows: int) -> None:
    if n_segments > max(_MOST_SEGMENTS_PER_ROW * n_rows, 1):
        message = Message.of(
            SEGMENT_FOR_EACH_ROW,
            f"{{role}}={{columns}} makes {n_segments:,} segments of {n_rows:,} rows, about one for "
            "each.",
            "Name a column with a few levels, or cut a numeric one into bands with pandas.cut; a "
            "column that names each row's cluster goes in clusters=.",
            columns=by,
            role="by",
        )
        raise ValueError(message)


def check_number_of_segments(n_segments: int, n_parameters_each: int) -> None:
    """Refuse more parameters than a fit takes, before anything is allocated for them."""
    n_parameters = n_segments * n_parameters_each
    if n_parameters > MOST_PARAMETERS:
        message = Message.of(
            TOO_MANY_SEGMENTS,
            f"The columns in {{role}} give {n_segments:,} segments, which makes {n_parameters:,} "
            f"parameters, and a fit takes at most {MOST_PARAMETERS:,}.",
            "Take each column alone with depth=1, merge rare levels, or drop the categories that "
            "cannot occur.",
            role="by",
        )
        raise ValueError(message)


# The ``strata`` of ``Segmented``: what they go with, and how they are read.


def strata_labels(strata: Label | list[Label]) -> list[Label]:
    """Return the argument ``strata`` as a list of column labels, which is empty for None."""
    if isinstance(strata, list):
        return strata
    return [] if strata is None else [strata]


def check_strata(
    strata: list[Label], by: list[Label], against: str | None, totals: Totals[Any, Any] | None
) -> None:
    """Refuse strata with arguments that they do not go with. ``totals`` are the constructor's."""
    if against is None or totals is None:
        raise ValueError(
            "The strata of Segmented are for a gap from the rest. Pass against='rest'; to compare "
            "arms within strata, give strata to Difference or Lift."
        )
    estimation: Estimation = totals.reducer
    check_takes_strata(estimation.estimand)
    if totals.settings.anytime or estimation.sigma is not None:
        raise ValueError(
            "A gap within strata is for a sample size fixed in advance, and estimates its own "
            "variance. Use RobustCI, with neither horizon nor sigma."
        )
    refuse_segments_within_strata(by, strata, depth=len(by))


def refuse_segments_within_strata(by: list[Label], strata: list[Label], depth: int) -> None:
    """Refuse a column of both ``by`` and ``strata``, unless it is crossed with another one."""
    in_both = [label for label in by if label in strata]
    if in_both and (depth == 1 or len(in_both) == len(by)):
        message = Message.of(
            "segments within strata",
            "Column {columns} is given as by and as strata, so its levels have no like cases "
            "among the other rows.",
            "Leave it out of one of the two. For the gaps within each of its levels, give another "
            "column in by as well, with depth=2.",
            columns=in_both,
        )
        raise ValueError(message)


def require_whole_table(data: Source, step: Step) -> None:
    if step != "fit" or not isinstance(data, Table):
        raise TypeError(
            "With strata=, the gaps need all the rows at once, in memory. Call fit on the whole "
            "table, and for Dask pass X.compute()."
        )


def number_strata(table: Table, strata: list[Label]) -> Ints:
    """Number from 0 the combinations of levels that the rows have in these columns."""
    numbers: Ints = np.zeros(table.n_rows, dtype=np.intp)
    for label in strata:
        codes, levels = read_labels(table, label, "strata")
        refuse_measurement(levels, label)
        numbers = number_combinations([numbers, codes])
    return numbers


def refuse_measurement(levels: pd.Index, label: Label) -> None:
    """Refuse strata of many fractions. Many whole numbers may well name matched sets."""
    if levels.dtype.kind == "f" and np.count_nonzero(levels.to_numpy(float) % 1) > _MOST_FRACTIONS:
        message = Message.of(
            "continuous strata",
            f"Column {{columns}}{{given_as}} holds {len(levels):,} different numbers, and each "
            "would be a stratum.",
            "Bin it first, with pandas.cut or pandas.qcut; if the numbers are labels, say so with "
            "astype('category').",
            columns=[label],
            role="strata",
        )
        raise ValueError(message)


def rows_in_strata(
    totals: Totals[Any, Any], metrics: Table, y: ColumnLike, strata: Ints
) -> RowsInStrata:
    """Return a table's rows with their strata, once the constructor has read and checked them."""
    summary = totals.summarize(metrics, y)
    rows = as_kept_rows(totals.reducer.estimand, summary, metrics, totals.settings.omits)
    return RowsInStrata(rows, strata)
