"""One summary for each arm of an experiment."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, cast

import pandas as pd

from ebyframe._aggregates.summary import Mergeable, Sums
from ebyframe._input.arms import Arms, merge_orders, order_arms
from ebyframe._input.table import Source
from ebyframe._typing import Ints, Label

if TYPE_CHECKING:
    import typing_extensions

    # The default lets a bare ``ByArm`` stand for arms with any kind of summary.
    Part = typing_extensions.TypeVar("Part", bound=Mergeable, default=Any)
else:
    Part = TypeVar("Part")
OtherPart = TypeVar("OtherPart", bound=Mergeable)


class OrderedArms(dict[Any, Any]):
    """A dict of arms whose order counts, as a categorical's does: the first is the control."""


class ByArm(Source, Generic[Part]):
    """This holds one summary of the same columns for each arm.

    Attributes
    ----------
    parts : dict
        The summary of each arm, by the arm's label.
    declared : tuple
        The order of the arms, if the data declare one, as a categorical does.
    awaited : frozenset
        The arms that were declared or planned, and have yet to appear.
    """

    awaited: frozenset[Label] = frozenset()

    def __init__(self, parts: dict[Label, Part], declared: tuple[Label, ...] = ()) -> None:
        self.parts = parts
        self.declared = declared
        self.names = next(iter(parts.values())).names

    @classmethod
    def of(cls, arms: Arms, parts: Iterable[Part]) -> Self:
        """Pair the summaries with the labels of the arms, in order."""
        return cls(dict(zip(arms.labels, parts, strict=True)), arms.declared)

    @property
    def arms(self) -> list[Any]:
        """The labels of the arms, in the order in which they are compared."""
        return order_arms(self.parts, self.declared)

    def keeping_arms_of(self, earlier: Self | None, planned: tuple[Label, ...]) -> Self:
        """These totals, with an empty summary for each earlier arm that has dropped out of them."""
        parts: dict[Label, Mergeable] = dict(self.parts)
        declared = self.declared
        expected = set(planned)
        if earlier is not None:
            for arm in earlier.parts.keys() - self.parts.keys():
                parts[arm] = Sums.empty(self.names)
            declared = declared or earlier.declared
            expected |= earlier.awaited
        awaited = frozenset(expected.union(declared) - parts.keys())
        return self.replaced(parts=parts, declared=declared, awaited=awaited)

    def with_arms(self, arms: tuple[Label, ...]) -> Self:
        """These totals for just those arms, in that order. An arm with no rows is empty."""
        template = next(iter(self.parts.values()))
        parts = {arm: self.parts[arm] if arm in self.parts else template.emptied() for arm in arms}
        return self.replaced(parts=parts, declared=arms, awaited=frozenset())

    def emptied(self) -> Self:
        return self.replaced(parts={arm: part.emptied() for arm, part in self.parts.items()})

    def mapped(self, change: Callable[[Part], OtherPart]) -> "ByArm[OtherPart]":
        """The same arms, with a function applied to the summary of each."""
        parts = {arm: change(part) for arm, part in self.parts.items()}
        return cast("ByArm[OtherPart]", self.replaced(parts=parts))

    def take(self, positions: Ints) -> Self:
        return self._with_columns(lambda part: part.take(positions))

    def renamed(self, names: pd.Index) -> Self:
        return self._with_columns(lambda part: part.renamed(names))

    def _with_columns(self, change: Callable[[Any], Part]) -> Self:
        # Only parts with an entry for each column, such as Sums, can have their columns changed.
        return type(self)({arm: change(part) for arm, part in self.parts.items()}, self.declared)

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, ByArm):
            return NotImplemented
        parts = dict(self.parts)
        for arm, part in other.parts.items():
            parts[arm] = parts[arm] + part if arm in parts else part
        return type(self)(parts, merge_orders(self.declared, other.declared))


def is_over_exposure(summary: object) -> bool:
    """Whether a summary, or that of each arm, holds events over an exposure."""
    parts = summary.parts.values() if isinstance(summary, ByArm) else [summary]
    # An arm that has dropped out is held by empty Sums, which have no say.
    given = [part for part in parts if not isinstance(part, Sums) or part.count.any()]
    answers = {getattr(part, "is_exposure", False) for part in given}
    if len(answers) > 1:
        raise ValueError("Only some arms' Counts have exposure=True. Give it to all or to none.")
    return True in answers
