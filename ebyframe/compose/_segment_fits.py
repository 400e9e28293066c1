"""One constructor, fitted to each segment of the rows."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from ebyframe._aggregates.by_arm import ByArm
from ebyframe._aggregates.column_sums import group_sums
from ebyframe._aggregates.summary import Events, Sums, all_but_each
from ebyframe._base.batch import Batch
from ebyframe._base.ci import CIConstructor, fitted_to, forget_summary, keeper_of
from ebyframe._base.estimation import Estimation, Gap
from ebyframe._base.fitting import advance, info_of
from ebyframe._base.keepers import AcceptedInput, Totals, require_rows
from ebyframe._base.settings import Settings
from ebyframe._input.arms import Arms, split_control
from ebyframe._input.columns import other_places, place_of, side_column
from ebyframe._input.numbers import check_choice, check_count, check_instance
from ebyframe._input.partitioned import PartitionedTable
from ebyframe._input.table import Source, Table
from ebyframe._typing import Ints, Step
from ebyframe.compose._segments import (
    Division,
    Segments,
    by_labels,
    refuse_a_level_a_row,
    refuse_continuous,
)
from ebyframe.estimands._arms import ArmPairs, OneVsRest
from ebyframe.estimands._mean import ArmMeans

# The key of the one member that holds every segment, side by side.
TOGETHER = "together"


@dataclass(frozen=True, eq=False)
class SegmentFits:
    settings: Settings
    template: Any
    by: Any
    columns: pd.Index = None
    # Each segment's summary, where the constructor works from one.
    segments: Any = None
    fitted: Any = None
    # A fit to the largest segment, which shows what the parameters of each one are.
    sample: Any = None
    complete: bool = False
    against: Any = None

    @property
    def accepted_input(self) -> AcceptedInput:
        return accepted_input_of(self.template)

    def merge_batch(self, batch: Batch) -> Self:
        check_instance("constructor", self.template, CIConstructor, "RobustCI(Difference())")
        if batch.is_empty:
            return self
        data, kept = require_table(batch.data, self.by), keeper_of(self.template)
        kept.settings.checked()
        state = replace(self, columns=data.names, complete=batch.step == "fit")
        has_estimand = isinstance(kept, Totals) and isinstance(kept.reducer, Estimation)
        if self.against is not None:
            check_choice("against", self.against, ("rest",))
            if not has_estimand:
                raise ValueError(
                    f"against='rest' needs a standard error, and {self.template!r} has none. Use a "
                    "constructor that takes an estimand, such as RobustCI() or RobustMixture()."
                )
        if (
            has_estimand
            and kept.reducer.needs_rows
            and (self.against or kept.reducer.traits.is_whole)
        ):
            require_rows(data, kept.settings.owner)
        elif not isinstance(kept, Totals) or kept.reducer.needs_rows:
            return state._from_rows(batch)
        return state._from_summaries(kept, data, kept.used(batch.y))

    def _has_arms(self, y: Any) -> bool:
        return y is not None and takes_arms(self.template)

    def _merged(self, new: Segments) -> Segments:
        segments: Segments = new if self.segments is None else self.segments + new
        if self.complete:
            refuse_a_level_a_row(
                by_labels(self.by), len(segments.sizes), sum(segments.sizes.values())
            )
            segments.warn_of_continuous(by_labels(self.by))
        return segments

    def _from_summaries(
        self, kept: Totals[Any, Any], data: Table | PartitionedTable, y: Any
    ) -> Self:
        summarize = partial(_summarize, kept, by_labels(self.by), self._has_arms(y))
        segments = self._merged(data.reduce(summarize, y))
        arms, template = segments.all_arms(), clone(self.template)
        parts = {
            key: part.with_arms(arms) if arms else part for key, part in segments.parts.items()
        }
        largest = parts[max(segments.sizes, key=segments.sizes.__getitem__)]

        def fit(summary: Any, *, complete: bool = False) -> CIConstructor:
            return cast(
                CIConstructor,
                fitted_to(template, replace(kept, summary=summary, complete=complete)),
            )

        # With one segment's clusters or rows, a refusal would speak of the wrong thing.
        sample = fit(largest, complete=self.complete and (_is_plain(largest) or len(parts) == 1))
        if self.complete and arms and not _is_plain(largest):
            _check_arms(arms, template)
        blank, keys = largest.emptied(), segments.keys(len(info_of(sample)))
        own = [parts.get(key, blank) for key in keys]
        if _is_plain(largest) and _treats_columns_alike(template):
            summary = _side_by_side(own)
            summary = Gap(summary, _side_by_side([*all_but_each(own)])) if self.against else summary
            fitted: dict[Any, Any] = {TOGETHER: fit(summary)}
        else:
            filled = [*parts.values()]
            if self.against:
                # The rest of one segment is held at a time.
                fits = (forget_summary(fit(x)) for x in map(Gap, filled, all_but_each(filled)))
                nothing = fit(Gap(blank, largest))
            else:
                fits, nothing = (fit(part) for part in filled), fit(blank)
            fitted = dict.fromkeys(keys, nothing) | dict(zip(parts, fits, strict=True))
        return replace(self, segments=segments, fitted=fitted, sample=sample)

    def _from_rows(self, batch: Batch) -> Self:
        if not isinstance(batch.data, Table):
            raise TypeError(
                f"Segmented({self.template!r}) needs the rows in memory. Pass X.compute(), or put "
                "Segmented directly around a constructor that works from moments, such as RobustCI."
            )
        division = Division.of(
            by_labels(self.by), batch.data, batch.y, as_arms=self._has_arms(batch.y)
        )
        segments = self._merged(division.segments)
        arms, fitted = segments.all_arms(), dict(self.fitted or {})
        if self.segments is not None and arms != self.segments.all_arms():
            news = Batch.announcing(arms, info_of(self.sample).columns)
            fitted = {key: advance(member, news) for key, member in fitted.items()}
        largest = max(segments.sizes, key=segments.sizes.__getitem__)
        for key, rows, y in division.each(
            None if division.arms else batch.data.align_rows(batch.y)
        ):
            if isinstance(y, Arms):
                y = pd.Categorical.from_codes(y.codes, y.labels).set_categories(arms)
            # Only the largest segment is held to all that a complete table must be.
            step: Step = "fit" if self.complete and key == largest else "batch"
            rows = rows.replaced(is_part=rows.is_part or step == "batch")
            fitted[key] = advance(
                fitted.get(key) or clone(self.template), Batch(rows, y, step, all_arms=arms)
            )
        return replace(self, segments=segments, fitted=fitted, sample=fitted[largest])


def accepted_input_of(template: Any) -> AcceptedInput:
    if isinstance(template, CIConstructor):
        return cast(AcceptedInput, keeper_of(template).accepted_input)
    return AcceptedInput.of()


def require_table(data: Source, by: Any) -> Table | PartitionedTable:
    if not isinstance(data, Table | PartitionedTable):
        raise TypeError(
            f"Segmented needs rows with the column {by!r}, and X is a summary. Name the "
            "summary's entries by segment and metric, and use the constructor itself."
        )
    return data


def _summarize(
    kept: Totals[Any, Any], by: list[Any], as_arms: bool, table: Table, y: Any
) -> Segments:
    division, method = Division.of(by, table, y, as_arms=as_arms), kept.reducer
    if not isinstance(method, Estimation):
        # These reducers check the rows, and can then do with their sums.
        kept.summarize(division.metrics, division.arms)
        sums = division.all_at_once(partial(group_sums, omit=kept.settings.omits))
        parts = {key: method.accept(part, kept.settings) for key, part in sums.items()}
    elif method.traits.is_whole:
        # What the labels mean, and whether they are of the right kind, shows in the whole table.
        keys, rows = division.segments.sizes, kept.summarize(division.metrics, y)
        parts = dict(zip(keys, rows.split(division.groups, len(keys)), strict=True))
    elif method.traits.takes and as_arms == (method.traits.takes is ByArm):
        parts = division.all_at_once(partial(method.group_sums, settings=kept.settings))
    else:
        each = division.each(None if as_arms else table.align_rows(y))
        parts = {key: kept.summarize(rows, own) for key, rows, own in each}
    return replace(division.segments, parts=parts)


def _parts_of(constructor: CIConstructor) -> list[Any]:
    parts = [constructor, *constructor.get_params().values()]
    return [part for part in parts if isinstance(part, BaseEstimator)]


def takes_arms(constructor: CIConstructor) -> bool:
    return any(
        isinstance(p, ArmMeans | ArmPairs | OneVsRest) or hasattr(p, "control")
        for p in _parts_of(constructor)
    )


def _check_arms(arms: tuple[Any, ...], constructor: CIConstructor) -> None:
    for part in _parts_of(constructor):
        if hasattr(part, "control"):
            split_control(list(arms), part.control, complete=True)


def _treats_columns_alike(constructor: CIConstructor) -> bool:
    """False where an argument has a value for each column."""
    values = [
        v
        for value in constructor.get_params().values()
        for v in (value if isinstance(value, tuple) else [value])
    ]
    return all(
        value is None or np.isscalar(value) or isinstance(value, BaseEstimator) for value in values
    )


def _is_plain(summary: Any) -> bool:
    parts = summary.parts.values() if isinstance(summary, ByArm) else [summary]
    return all(isinstance(part, Sums | Events) for part in parts)


def _side_by_side(summaries: list[Any]) -> Any:
    first = summaries[0]
    if not isinstance(first, ByArm):
        return first.join(summaries)
    return ByArm(
        {arm: _side_by_side([s.parts[arm] for s in summaries]) for arm in first.parts},
        first.declared,
    )


@dataclass(frozen=True, eq=False)
class Groupings:
    """A fit for each set of up to ``depth`` columns, and the positions of the columns it gets."""

    settings: Settings
    # A Segmented with all the columns, and no depth.
    template: Any
    depth: Any
    columns: Any = None
    fitted: Any = None
    inputs: tuple[Ints, ...] = ()

    @property
    def accepted_input(self) -> AcceptedInput:
        return accepted_input_of(self.template.constructor)

    def merge_batch(self, batch: Batch) -> Self:
        if batch.is_empty:
            return self
        data, by = require_table(batch.data, self.template.by), by_labels(self.template.by)
        members = self.fitted
        if members is None:
            if isinstance(data, Table):
                for label in by:
                    refuse_continuous(side_column(data, label, "by"), label)
            sizes = range(self.template.against is not None, check_count("depth", self.depth) + 1)
            members = {
                own: clone(self.template).set_params(by=list(own))
                if own
                else clone(self.template.constructor)
                for size in sizes[: len(by) + 1]
                for own in combinations(by, size)
            }
        metrics, places = other_places(data.names, *by), {x: place_of(x, data.names) for x in by}
        inputs = tuple(
            np.array([*metrics, *(places[x] for x in own if places[x] is not None)])
            for own in members
        )
        fitted = {
            own: advance(member, replace(batch, data=data.take(at)))
            for (own, member), at in zip(members.items(), inputs, strict=True)
        }
        return replace(self, columns=data.names, fitted=fitted, inputs=inputs)
