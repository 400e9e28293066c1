"""What a report knows beyond its table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from ebyframe._report.wording import Gist
from ebyframe._typing import Floats, Ints, Mask

Value = TypeVar("Value")


class Lazy(Generic[Value]):
    """Call it for the value. A pickle holds the value, and not the data that it comes from."""

    def __init__(
        self, compute: Callable[[], Value], stand_in: Callable[[], Value] | None = None
    ) -> None:
        """A pickle holds ``stand_in``, if there is one and the value was never needed."""
        self._compute, self._stand_in = compute, stand_in

    def __call__(self) -> Value:
        if (compute := vars(self).get("_compute")) is not None:
            self.__dict__ = {"_value": compute()}
        value: Value = vars(self)["_value"]
        return value

    def then(self, change: Callable[[Value], Value]) -> "Lazy[Value]":
        return Lazy(lambda: change(self()), lambda: change(self.__getstate__()["_value"]))

    def __getstate__(self) -> dict[str, Any]:
        return {"_value": (vars(self).get("_stand_in") or self)()}


# The one extra column that is on the scale of the estimates.
_EXPECTED = "expected"


@dataclass(frozen=True, eq=False)
class Presentation:
    """It changes what a report shows, and none of its numbers."""

    # In place of the headline.
    title: str | None = None
    # In place of the names of all the candidates.
    names: pd.Index | None = None
    # Columns to print before and after the intervals, with an entry for each reported row.
    before: Mapping[str, Any] = field(default_factory=dict)
    after: Mapping[str, Any] = field(default_factory=dict)
    # Whether the estimates, the ends and the columns after them show as signed percentages.
    percent: bool = False
    # A sentence for the footer, or in place of a table that has no rows.
    note: str | None = None

    @property
    def columns(self) -> dict[str, Any]:
        return {**self.before, **self.after}

    def checked(self, n_rows: int, taken: Any) -> Self:
        """A copy that owns its columns."""
        for name, values in [*self.before.items(), *self.after.items()]:
            if name in taken or (name in self.before and name in self.after):
                raise ValueError(f"A report has a column {name!r} already. Use another name.")
            if np.shape(values) != (n_rows,):
                raise ValueError(
                    f"Column {name!r} needs an entry for each of the {n_rows} reported rows; got "
                    f"shape {np.shape(values)}."
                )
        return self._with_columns(lambda _, values: np.array(values))

    def reordered(self, order: Ints) -> Self:
        return self._with_columns(lambda _, values: values[order])

    def transformed(self, move: Callable[[Floats], Floats], words: str) -> Self:
        """The percentages and the note belong to the old scale, and are dropped."""
        moved = self._with_columns(lambda name, x: move(x) if name == _EXPECTED else x)
        return replace(
            moved, title=self.title and f"{self.title}, {words}", percent=False, note=None
        )

    def _with_columns(self, change: Callable[[str, Any], Any]) -> Self:
        before, after = (
            {name: change(name, values) for name, values in part.items()}
            for part in (self.before, self.after)
        )
        return replace(self, before=before, after=after)


NEVER_NEGATIVE = "never negative"


class Survey(NamedTuple):
    """Every candidate, reported or not. An end that the data do not set is infinite."""

    change: Floats
    lower: Floats
    upper: Floats


class Details(NamedTuple):
    size: Floats
    level: Floats
    adjusted_pvalue: Floats


@dataclass(frozen=True)
class Captions:
    # How the rows were picked, and what the unadjusted intervals are.
    manner: str = ""
    unadjusted: str = "unadjusted"
    null_is_named: bool = True
    # How many of the intervals hold the null, what there is to say of that, and whose null it is.
    n_holding: int = 0
    why_holding: str = ""
    rule_has_null: bool = False
    # The guarantee in short, which a report of format 1 or 2 lacks.
    gist: Gist | None = None


@dataclass(frozen=True, eq=False)
class Background:
    """The lazy parts may take an inversion, and only a plot or a shipping rule needs them."""

    candidates: pd.Index
    description: str
    kind: str
    null: tuple[Floats, Floats]
    directional: bool
    # For each reason, the candidates that cannot be read as an effect.
    flags: dict[str, Mask]
    unadjusted: Lazy[tuple[Floats, Floats]]
    # Reports stored in format 1 lack these two.
    survey: Lazy[Survey] | None = None
    details: Lazy[Details] | None = None
    captions: Captions = field(default_factory=Captions)
    is_sorted: bool = False
    is_transformed: bool = False
    # For each reported row, those of n, clusters and level that are known.
    facts: Lazy[dict[str, Floats]] | None = None
    presentation: Presentation = Presentation()
    # For each candidate as it was fitted: the value of no effect, and whether it may be a level.
    no_effect: Any = None
    may_be_level: Lazy[Mask] | None = None

    def __post_init__(self) -> None:
        if self.no_effect is None:
            # Formats 1 and 2 lack it. Their only comparisons that cannot be negative are ratios.
            flags = dict(self.flags)
            is_ratio = flags.pop(NEVER_NEGATIVE, False) if self.kind == "comparison" else False
            vars(self).update(flags=flags, no_effect=np.zeros(len(self.candidates)) + is_ratio)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def reordered(self, order: Ints) -> Self:
        return replace(
            self,
            null=(self.null[0][order], self.null[1][order]),
            unadjusted=self.unadjusted.then(lambda ends: (ends[0][order], ends[1][order])),
            details=self.details
            and self.details.then(lambda all_: Details(*(x[order] for x in all_))),
            facts=self.facts
            and self.facts.then(lambda all_: {name: x[order] for name, x in all_.items()}),
            presentation=self.presentation.reordered(order),
            is_sorted=True,
        )


class Sheet(NamedTuple):
    # How many were selected, and what they are.
    title: str
    description: str
    names: pd.Index
    estimate: Floats
    lower: Floats
    upper: Floats
    # Those of n, clusters, level and sign that there are.
    facts: dict[str, Any]
    gist: Gist
    # Why some intervals hold the null, if they do.
    remark: str
    captions: Captions
    presentation: Presentation
