"""Summaries kept for each arm."""

from collections.abc import Callable
from typing import Any, Self

import pandas as pd

from ebyframe._aggregates.summary import Sums
from ebyframe._input.arms import Arms, merge_orders, order_arms
from ebyframe._input.table import Source
from ebyframe._typing import Ints


class OrderedArms(dict[Any, Any]):
    """A dict of arms whose order counts as a categorical's does: the first is the control."""


class ByArm(Source):
    """One summary of the same columns for each arm."""

    # The arms that were declared or planned, and have yet to appear.
    awaited: frozenset[Any] = frozenset()

    def __init__(self, parts: dict[Any, Any], declared: tuple[Any, ...] = ()) -> None:
        self.parts, self.declared = parts, declared
        self.names = next(iter(parts.values())).names

    @classmethod
    def of(cls, arms: Arms, parts: list[Any]) -> Self:
        return cls(dict(zip(arms.labels, parts, strict=True)), arms.declared)

    @property
    def arms(self) -> list[Any]:
        return order_arms(self.parts, self.declared)

    def following(self, earlier: Self | None, planned: tuple[Any, ...]) -> Self:
        """These totals, with an arm that has dropped out of them left in place with no data."""
        gone = {} if earlier is None else earlier.parts.keys() - self.parts.keys()
        parts = self.parts | {arm: Sums.empty(self.names) for arm in gone}
        declared = self.declared or (earlier.declared if earlier else ())
        awaited = {*declared, *planned, *(earlier.awaited if earlier else ())} - parts.keys()
        return self.replaced(parts=parts, declared=declared, awaited=frozenset(awaited))

    def having(self, arms: tuple[Any, ...]) -> Self:
        """These totals with all of those arms, in that order."""
        some = next(iter(self.parts.values()))
        parts = {arm: self.parts[arm] if arm in self.parts else some.blank() for arm in arms}
        return self.replaced(parts=parts, declared=arms, awaited=frozenset())

    def blank(self) -> Self:
        return self.mapped(lambda part: part.blank())

    def mapped(self, change: Callable[[Any], Any]) -> Self:
        return self.replaced(parts={arm: change(part) for arm, part in self.parts.items()})

    def take(self, positions: Ints) -> Self:
        parts = {arm: part.take(positions) for arm, part in self.parts.items()}
        return type(self)(parts, self.declared)

    def renamed(self, names: pd.Index) -> Self:
        parts = {arm: part.renamed(names) for arm, part in self.parts.items()}
        return type(self)(parts, self.declared)

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, ByArm):
            return NotImplemented
        parts = dict(self.parts)
        for arm, part in other.parts.items():
            parts[arm] = parts[arm] + part if arm in parts else part
        return type(self)(parts, merge_orders(self.declared, other.declared))


def is_over_exposure(summary: Any) -> bool:
    """Whether a summary, or that of each arm, holds events over an exposure."""
    parts = summary.parts.values() if isinstance(summary, ByArm) else [summary]
    given = [part for part in parts if not isinstance(part, Sums) or part.count.any()]
    said = {getattr(part, "is_exposure", False) for part in given}
    if len(said) > 1:
        raise ValueError("Only some arms' Counts have exposure=True. Give it to all or to none.")
    return True in said
