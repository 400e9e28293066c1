"""What a report knows beyond its table.

A report has one ``Background``. That holds the further numbers, the ``ReportWording`` around the
table, and the ``Presentation`` by which an analysis may change how the report is shown.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Generic, Self, TypeVar

import numpy as np
import pandas as pd

from ebyframe._report.wording import ReportWording
from ebyframe._typing import Array, Floats, Ints, Mask

Value = TypeVar("Value")

# The flag of a candidate whose parameter space has no value below that of no effect.
NEVER_NEGATIVE = "never negative"
# The one extra column that is on the scale of the estimates.
EXPECTED = "expected"


class Lazy(Generic[Value]):
    """A value that is computed at the first call, after which the data behind it are let go.

    A pickle holds the value, and not those data. Where the value is too costly to compute just
    for a pickle, ``stand_in`` gives what is stored if nobody has asked for the value yet.
    """

    def __init__(
        self, compute: Callable[[], Value], stand_in: Callable[[], Value] | None = None
    ) -> None:
        self._compute = compute
        self._stand_in = stand_in

    def __call__(self) -> Value:
        compute = vars(self).get("_compute")
        if compute is not None:
            # One assignment, so that another thread finds either the function or the value.
            self.__dict__ = {"_value": compute()}
        value: Value = vars(self)["_value"]
        return value

    def then(self, change: Callable[[Value], Value]) -> "Lazy[Value]":
        """The changed value, which is just as lazy."""
        return Lazy(lambda: change(self()), lambda: change(self._value_to_store()))

    def _value_to_store(self) -> Value:
        stand_in: Callable[[], Value] | None = vars(self).get("_stand_in")
        return self() if stand_in is None else stand_in()

    def __getstate__(self) -> dict[str, Value]:
        return {"_value": self._value_to_store()}


@dataclass(frozen=True, eq=False)
class Presentation:
    """How an analysis shows its report. It changes none of the report's numbers."""

    # In place of the headline.
    title: str | None = None
    # In place of the names of all the candidates.
    names: pd.Index | None = None
    # Columns to print before and after the intervals, with an entry for each reported row.
    before: Mapping[str, Array] = field(default_factory=dict)
    after: Mapping[str, Array] = field(default_factory=dict)
    # Whether the estimates, the ends and the columns after them show as signed percentages.
    percent: bool = False
    # A sentence for the footer, or in place of a table that has no rows.
    note: str | None = None
    # How the user's table was read, in a line or two that follow the headline.
    reading: tuple[str, ...] = ()
    # Whether the estimates are differences of percentages, and so in percentage points.
    in_points: bool = False
    # The levels of the names by which a long report is grouped, until it is sorted.
    grouped_by: tuple[str, ...] = ()
    # A last sentence, which unlike the note holds on any scale.
    closing_note: str = ""
    # The analysis's own words for these two fields of ``ReportWording``.
    call_for_a_few: str = ""
    cautions: tuple[str, ...] = ()

    @property
    def unit(self) -> str:
        """What follows an estimate that is shown in hundredths; empty if it is shown as it is."""
        if not self.percent:
            return ""
        return "pp" if self.in_points else "%"

    @property
    def columns(self) -> dict[str, Array]:
        return {**self.before, **self.after}

    def checked(self, n_rows: int, taken: Collection[str]) -> Self:
        """A copy that owns its columns, none of which may have a name that is ``taken``."""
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
        return replace(self._with_columns(lambda _, values: values[order]), grouped_by=())

    def transformed(self, func: Callable[[Floats], Floats], description: str) -> Self:
        """On another scale. The percentages and the note belong to the old one, and are dropped."""
        rescaled = self._with_columns(lambda name, x: func(x) if name == EXPECTED else x)
        title = f"{self.title}, {description}" if self.title else None
        return replace(rescaled, title=title, percent=False, note=None)

    def _with_columns(self, change: Callable[[str, Array], Array]) -> Self:
        before = {name: change(name, values) for name, values in self.before.items()}
        after = {name: change(name, values) for name, values in self.after.items()}
        return replace(self, before=before, after=after)


@dataclass(frozen=True, eq=False, kw_only=True)
class Background:
    """All that a report needs, beyond its public fields, to be shown, plotted and decided on.

    The lazy fields may take a numerical inversion, and most reports never need them. One that is
    None or empty is unknown, as in a report that an early release stored.
    """

    # What is estimated: in words, and as the ``kind`` of ``ParameterInfo``.
    description: str
    kind: str
    wording: ReportWording
    presentation: Presentation = Presentation()
    # Whether the table has the column "sign".
    directional: bool
    is_sorted: bool = False
    is_transformed: bool = False

    # These have an entry for each reported row, and follow the rows' order and scale.
    # The two ends of the null, and those of the interval at delta.
    null: tuple[Floats, Floats]
    unadjusted: Lazy[tuple[Floats, Floats]]
    # Those of the printed columns "n", "clusters" and "level" that are known.
    facts: Lazy[dict[str, Floats]] = field(default_factory=lambda: Lazy(dict))
    # The columns "count", "level" and "adjusted_pvalue" of ``to_frame(details=True)``.
    details: Lazy[dict[str, Floats]] = field(default_factory=lambda: Lazy(dict))

    # These have an entry for each candidate, reported or not, on the scale of the fit.
    candidates: pd.Index
    no_effect: Floats
    # For each reason, the candidates that cannot be read as an effect.
    flags: dict[str, Mask]
    # Those that may be the level of one group, and not a comparison.
    may_be_level: Lazy[Mask] | None = None
    # The ``change`` of ``ParameterInfo``, whose sign tells which way a candidate moved.
    change: Lazy[Floats] | None = None
    # The intervals at delta / K. An end that the data do not set is infinite.
    bonferroni_ends: Lazy[tuple[Floats, Floats]] | None = None

    def reordered(self, order: Ints) -> Self:
        """The background of the same report with its rows in another order."""

        def both_ends(ends: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
            return ends[0][order], ends[1][order]

        def each_column(columns: dict[str, Floats]) -> dict[str, Floats]:
            return {name: values[order] for name, values in columns.items()}

        return replace(
            self,
            null=both_ends(self.null),
            unadjusted=self.unadjusted.then(both_ends),
            facts=self.facts.then(each_column),
            details=self.details.then(each_column),
            presentation=self.presentation.reordered(order),
            is_sorted=True,
        )
