"""The segments that the rows of a table fall into."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise, product
from math import prod
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from ebyframe._aggregates.by_arm import ByArm
from ebyframe._aggregates.groups import sorting_order
from ebyframe._aggregates.summary import Sums
from ebyframe._input.arms import Arms, merge_orders, order_arms, order_labels, read_arms
from ebyframe._input.columns import other_places, read_labels
from ebyframe._input.messages import listing, plain, warn
from ebyframe._input.numbers import check_size
from ebyframe._input.table import Table
from ebyframe._typing import Ints
from ebyframe.exceptions import DataQualityWarning

Key = tuple[Any, ...]
_MOST_NUMBERS = 25


def by_labels(by: Any) -> list[Any]:
    labels = list(by) if isinstance(by, list) else [by]
    if (
        by is None
        or not labels
        or (all(map(pd.api.types.is_hashable, labels)) and len(set(labels)) < len(labels))
    ):
        raise ValueError(f"by must name a column of X, or be a list of different ones; got {by!r}.")
    return labels


@dataclass(frozen=True, eq=False)
class Segments:
    """Something for each segment that has rows, with the levels that categoricals declare."""

    parts: dict[Key, Any]
    sizes: dict[Key, int]
    declared: list[tuple[Any, ...]]
    # The arms that were seen, and their declared order.
    arms: frozenset[Any]
    arm_order: tuple[Any, ...]

    def __add__(self, other: Self) -> Self:
        return type(self)(
            _added(self.parts, other.parts),
            _added(self.sizes, other.sizes),
            list(map(merge_orders, self.declared, other.declared)),
            self.arms | other.arms,
            merge_orders(self.arm_order, other.arm_order),
        )

    def all_arms(self) -> tuple[Any, ...]:
        return tuple(order_arms(self.arms, self.arm_order))

    def warn_of_continuous(self, by: list[Any]) -> None:
        for label, levels, known in zip(
            by, zip(*self.sizes, strict=True), self.declared, strict=True
        ):
            numbers = {level for level in levels if isinstance(level, float) and level % 1}
            if not known and len(numbers) > _MOST_NUMBERS:
                warn([DataQualityWarning(_in_need_of_bins(label, len(set(levels))))])

    def keys(self, n_each: int) -> list[Key]:
        """Every segment: each declared level, within each combination seen of the other columns."""
        free = {
            tuple(None if known else x for x, known in zip(key, self.declared, strict=True))
            for key in self.sizes
        }
        _check_count(len(free) * prod(len(known) or 1 for known in self.declared), n_each)
        every = set(self.sizes)
        for key in free:
            every.update(
                product(*(known or [x] for x, known in zip(key, self.declared, strict=True)))
            )
        ranks = [
            {
                level: at
                for at, level in enumerate(
                    order_labels(set(levels), known, "labels of the segments")
                )
            }
            for levels, known in zip(zip(*every, strict=True), self.declared, strict=True)
        ]
        return sorted(every, key=lambda key: list(map(dict.__getitem__, ranks, key)))


def _added(first: dict[Key, Any], second: dict[Key, Any]) -> dict[Key, Any]:
    return first | {
        key: first[key] + part if key in first else part for key, part in second.items()
    }


def _check_count(n_segments: int, n_each: int) -> None:
    check_size(
        n_segments * n_each,
        f"Crossing the columns in by gives {n_segments:,} segments, which",
        "Take each column alone with depth=1, merge rare levels, or drop the categories that "
        "cannot occur.",
    )


def _in_need_of_bins(label: Any, n_levels: int, argument: str = "by") -> str:
    return (
        f"Column {label!r}, given as {argument}, holds {n_levels:,} different numbers, and each "
        "would be a segment. Bin it first, with pandas.cut or pandas.qcut; if the numbers are "
        "labels, say so with astype('category')."
    )


def refuse_continuous(column: pd.Series, label: Any, argument: str = "by") -> None:
    if column.dtype.kind in "iuf" and (n_levels := column.nunique()) > _MOST_NUMBERS:
        raise ValueError(_in_need_of_bins(label, n_levels, argument))


def refuse_a_level_a_row(by: list[Any], n_segments: int, n_rows: int) -> None:
    if n_segments > max(0.9 * n_rows, 1):
        raise ValueError(
            f"by={listing(by)} makes {n_segments:,} segments of {n_rows:,} rows, about one for "
            "each. Name a column with a few levels, or cut a numeric one into bands with "
            "pandas.cut; a column that names each row's cluster goes in clusters=."
        )


@dataclass(frozen=True, eq=False)
class Division:
    """A table's metrics, with each row's segment, and its arm if y holds arms."""

    metrics: Table
    groups: Ints
    arms: Arms | None
    # With nothing in its parts.
    segments: Segments

    @classmethod
    def of(cls, by: list[Any], table: Table, y: Any, *, as_arms: bool) -> Self:
        codes, levels = zip(*(read_labels(table, label, "by") for label in by), strict=True)
        _check_count(prod(len(x) for x in levels if isinstance(x, pd.CategoricalIndex)), 1)
        groups = np.zeros(table.n_rows, dtype=np.intp)
        for more, labels in zip(codes, levels, strict=True):
            groups = pd.factorize(groups * len(labels) + more)[0]
        sizes = np.bincount(groups)
        # A short part of the data may well have a segment for each row, but not a long one.
        if not table.is_part or table.n_rows > 10_000:
            refuse_a_level_a_row(by, len(sizes), table.n_rows)
        examples = np.empty(len(sizes), dtype=np.intp)
        examples[groups] = np.arange(table.n_rows)
        columns = (
            map(plain, labels[at[examples]]) for at, labels in zip(codes, levels, strict=True)
        )
        arms = read_arms(table, y) if as_arms else None
        segments = Segments(
            {},
            dict(zip(zip(*columns, strict=True), sizes.tolist(), strict=True)),
            [tuple(map(plain, x)) if isinstance(x, pd.CategoricalIndex) else () for x in levels],
            frozenset(arms.labels if arms else ()),
            arms.declared if arms else (),
        )
        return cls(table.take(other_places(table.names, *by)), groups, arms, segments)

    def each(self, y: Any) -> Iterator[tuple[Key, Table, Any]]:
        """Each segment's rows in their order, and its part of the arms or else of y."""
        order = sorting_order(self.groups)
        metrics, y = self.metrics.reordered(order), self.arms.codes if self.arms else y
        y, edges = (
            None if y is None else getattr(y, "iloc", y)[order],
            [0, *accumulate(self.segments.sizes.values())],
        )
        for key, (start, stop) in zip(self.segments.sizes, pairwise(edges), strict=True):
            own = None if y is None else getattr(y, "iloc", y)[start:stop]
            own = Arms(cast(Ints, own), *self.arms[1:]) if self.arms else own
            yield key, metrics.rows(start, stop), own

    def all_at_once(self, sums_of: Callable[[Table, Ints, int], list[Sums]]) -> dict[Key, Any]:
        """Each segment's sums, from one pass with a group for each segment and arm."""
        keys = self.segments.sizes
        if not self.arms:
            return dict(zip(keys, sums_of(self.metrics, self.groups, len(keys)), strict=True))
        codes, labels, declared = self.arms
        cells = iter(
            sums_of(self.metrics, self.groups * len(labels) + codes, len(keys) * len(labels))
        )
        return {key: ByArm({arm: next(cells) for arm in labels}, declared) for key in keys}
