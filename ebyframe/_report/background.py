"""What a report knows beyond its table."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ebyframe._report.later import Later
from ebyframe._report.presentation import Presentation
from ebyframe._report.wording import Gist
from ebyframe._typing import Floats, Ints, Mask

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
    unadjusted: Later[tuple[Floats, Floats]]
    # Reports stored in format 1 lack these two.
    survey: Later[Survey] | None = None
    details: Later[Details] | None = None
    captions: Captions = field(default_factory=Captions)
    is_sorted: bool = False
    is_transformed: bool = False
    # For each reported row, those of n, clusters and level that are known.
    facts: Later[dict[str, Floats]] | None = None
    presentation: Presentation = Presentation()  # noqa: RUF009
    # For each candidate as it was fitted: the value of no effect, and whether it may be a level.
    no_effect: Any = None
    may_be_level: Later[Mask] | None = None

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
