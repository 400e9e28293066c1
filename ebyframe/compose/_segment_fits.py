"""The keepers of ``Segmented``: a constructor fitted to each segment, in one grouping or several.

A grouping is a set of segment columns, crossed. Where the constructor works from a summary, a fit
has two steps. The rows are first reduced to a summary for each segment, which alone reads the data;
then the constructor is fitted to those summaries. The fit against the rest needs only the second.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from ebyframe._aggregates.column_sums import group_sums
from ebyframe._aggregates.summary import ByArm, Events, Mergeable, Sums, all_but_each
from ebyframe._base.batch import Batch
from ebyframe._base.ci import CIConstructor, fitted_to, forget_summary, keeper_of, kept_by
from ebyframe._base.fitting import advance, info_of, is_fitted
from ebyframe._base.keepers import NO_DATA, AcceptedInput, Keeper, Totals, require_rows
from ebyframe._base.settings import Settings
from ebyframe._input.arms import Arms, split_control
from ebyframe._input.columns import other_places, place_of, side_column
from ebyframe._input.messages import Message
from ebyframe._input.numbers import check_choice, check_count, check_instance
from ebyframe._input.table import PartitionedTable, Source, Table
from ebyframe._typing import ColumnLike, Ints, Label, Step
from ebyframe.compose._segment_work import (
    WITHIN_STRATA,
    Costs,
    check_groupings,
    check_summaries,
    check_work,
)
from ebyframe.compose._segments import (
    Key,
    SegmentedRows,
    Segments,
    by_labels,
    check_strata,
    number_strata,
    refuse_continuous,
    refuse_segments_within_strata,
    require_whole_table,
    rows_in_strata,
    strata_labels,
)
from ebyframe.estimands import ArmMeans, ArmPairs, OneVsRest
from ebyframe.estimands._estimand import Estimand, design_of
from ebyframe.estimands._estimation import Estimation, Gap
from ebyframe.families._planned import siblings_after

# The key of the one fit that holds every segment, with their columns side by side.
TOGETHER = "together"

# The segment columns that are crossed. The empty grouping has all the rows as its one segment.
Grouping = tuple[Label, ...]
# Reduces a table in memory, and its y, to a summary that adds up over tables.
Summarizer = Callable[[Table, ColumnLike], object]


@dataclass(frozen=True, eq=False)
class SegmentFits:
    """This keeper holds a constructor fitted to each segment of one grouping.

    Attributes
    ----------
    template
        The constructor, unfitted.
    by, against, strata
        The arguments of ``Segmented``.
    columns
        The columns of X, with the segment columns.
    segments
        The segments so far, with their summaries if the constructor works from those.
    fitted
        The fit to each segment by its key, or one fit to them all under the key ``TOGETHER``.
    largest_fit
        A fit to the largest segment alone, which shows what the parameters of each segment are.
    complete
        False while more data may come.
    """

    settings: Settings
    template: CIConstructor
    by: Label | list[Label]
    columns: pd.Index = NO_DATA
    segments: Segments = NO_DATA
    fitted: dict[Label, CIConstructor] = NO_DATA
    largest_fit: CIConstructor = NO_DATA
    complete: bool = False
    against: str | None = None
    strata: Label | list[Label] = None

    @property
    def accepted_input(self) -> AcceptedInput:
        return _accepted_input_of(self.template)

    def merge_batch(self, batch: Batch) -> Self:
        check_instance("constructor", self.template, CIConstructor, "RobustCI(Difference())")
        if batch.is_empty:
            return self
        updated = replace(self, columns=batch.data.names, complete=batch.step == "fit")
        if batch.summary is not None:
            return updated._fit_to_summaries(batch.summary)

        data = _require_table(batch.data, self.by)
        _refuse_second_role(self.template, by_labels(self.by), data.names)
        totals = self.empty_totals()
        if totals is None:
            return updated._fit_to_rows(batch)
        if self.strata is not None:
            require_whole_table(data, batch.step)
        if totals.reducer.needs_rows:
            require_rows(data, totals.settings.owner)
        summarize = partial(self.summarize, totals)
        return updated._fit_to_summaries(data.reduce(summarize, totals.used(batch.y)))

    def empty_totals(self) -> Totals[Any, Any] | None:
        """Check the arguments, and return the constructor's totals with no data in them.

        Return None if each segment's fit must be given the segment's rows, and not a summary.
        """
        check_instance("constructor", self.template, CIConstructor, "RobustCI(Difference())")
        keeper = keeper_of(self.template)
        keeper.settings.checked()
        totals = keeper if isinstance(keeper, Totals) else None
        has_estimand = totals is not None and isinstance(totals.reducer, Estimation)
        if self.against is not None:
            check_choice("against", self.against, ("rest",))
            if not has_estimand:
                message = Message.of(
                    "no standard error",
                    f"against='rest' needs a standard error, and {self.template!r} has none.",
                    "Use a constructor that takes an estimand, such as RobustCI() or "
                    "RobustMixture().",
                )
                raise ValueError(message)
        if self.strata is not None:
            check_strata(strata_labels(self.strata), by_labels(self.by), self.against, totals)
        if totals is None or not totals.reducer.needs_rows:
            return totals
        # Such a summary holds the rows. It is worth making only where the segments must be added
        # up into the rest, or where the estimand must read the table as a whole.
        if has_estimand and (self.against or totals.reducer.traits.is_whole):
            return totals
        return None

    def summarize(self, totals: Totals[Any, Any], table: Table, y: ColumnLike) -> Segments:
        """Split a table in memory into its segments, and summarise each as ``totals`` would."""
        self._check_work(table, y)
        y_holds_arms = self._holds_arms(y)
        rows = SegmentedRows.of(by_labels(self.by), table, y, y_holds_arms=y_holds_arms)
        keys = rows.segments.sizes
        reducer = totals.reducer
        settings = totals.settings
        parts: dict[Key, Mergeable]
        if self.strata is not None:
            metrics = rows.metrics.take(other_places(rows.metrics.names, *self.strata_only()))
            strata = number_strata(table, strata_labels(self.strata))
            whole = rows_in_strata(totals, metrics, y, strata)
            parts = dict(zip(keys, whole.split(rows.groups, len(keys)), strict=True))
        elif not isinstance(reducer, Estimation):
            # The exact methods check the rows as they summarise them, and can then work from sums.
            totals.summarize(rows.metrics, rows.arms)
            sums = rows.sums_by_segment(partial(group_sums, omit=settings.omits))
            parts = {key: reducer.accept(part, settings) for key, part in sums.items()}
        elif reducer.traits.is_whole:
            # Only the whole table shows what the labels in y mean, and if they are of a fit kind.
            whole = totals.summarize(rows.metrics, y)
            parts = dict(zip(keys, whole.split(rows.groups, len(keys)), strict=True))
        elif reducer.traits.takes and y_holds_arms == (reducer.traits.takes is ByArm):
            # The estimand works from plain sums, which one pass gives for all the segments.
            parts = rows.sums_by_segment(partial(reducer.group_sums, settings=settings))
        else:
            pieces = rows.each_segment(None if y_holds_arms else table.align_rows(y))
            parts = {
                key: totals.summarize(own_rows.replaced(is_part=True), own_y)
                for key, own_rows, own_y in pieces
            }
        return replace(rows.segments, parts=parts)

    def strata_only(self) -> list[Label]:
        """Return the columns of the strata that the estimand does not read as clusters too."""
        clusters = getattr(getattr(self.template, "estimand", None), "clusters", None)
        return [label for label in strata_labels(self.strata) if label != clusters]

    def _check_work(self, table: Table, y: ColumnLike) -> None:
        costs = _costs_of(self.template, y, self.against, self.strata)
        check_work(table, by_labels(self.by), None, [costs])

    def _holds_arms(self, y: ColumnLike) -> bool:
        return y is not None and _takes_arms(self.template)

    def _with_earlier(self, new: Segments) -> Segments:
        """Return a batch's segments added to those of the earlier batches."""
        segments = new if self.segments is None else self.segments + new
        if self.complete:
            segments.check_complete(by_labels(self.by))
        return segments

    def _fit_to_summaries(self, new: Segments) -> Self:
        """Add a batch's summaries to the earlier ones, and fit every segment afresh."""
        totals = self.empty_totals()
        if totals is None or not new.parts:
            statement = f"{self.template!r} needs each segment's rows, and not a summary."
            raise TypeError(Message.of("segments of a summary", statement))
        segments = self._with_earlier(new)
        if self.complete:
            costs = Costs.of(self.template, has_arms=bool(new.arms), against=bool(self.against))
            check_summaries(by_labels(self.by), len(new.sizes), sum(new.sizes.values()), costs)
        template: CIConstructor = clone(self.template)

        def fit(kept: Totals[Any, Any], summary: Mergeable | Gap) -> CIConstructor:
            return fitted_to(template, replace(kept, summary=summary))

        arms = segments.all_arms()
        parts = {key: _with_arms(part, arms) for key, part in segments.parts.items()}
        largest = parts[segments.largest()]
        is_plain = _is_plain(largest)

        # A complete fit refuses a missing arm, and also too few clusters or rows. The second kind
        # of refusal would blame the table for one segment, so then the arms alone are checked.
        is_checked = self.complete and (is_plain or len(parts) == 1)
        # Rows in strata have no estimate but a gap.
        example = largest if self.strata is None else Gap(largest, largest.emptied())
        largest_fit = fit(replace(totals, complete=is_checked), example)
        if self.complete and arms and not is_plain:
            _check_control(arms, template)

        keys = segments.candidates(len(info_of(largest_fit)))
        fitted: dict[Label, CIConstructor]
        if is_plain and _treats_columns_alike(template):
            empty = largest.emptied()
            summaries = [parts.get(key, empty) for key in keys]
            own = _side_by_side(summaries)
            totals = _among_segments(totals, [own], len(keys))
            joint = Gap(own, _side_by_side(list(all_but_each(summaries)))) if self.against else own
            fitted = {TOGETHER: fit(totals, joint)}
        else:
            totals = _among_segments(totals, list(parts.values()))
            fitted = self._separate_fits(partial(fit, totals), keys, parts, largest)
        return replace(self, segments=segments, fitted=fitted, largest_fit=largest_fit)

    def _separate_fits(
        self,
        fit: Callable[[Mergeable | Gap], CIConstructor],
        keys: list[Key],
        parts: dict[Key, Mergeable],
        largest: Mergeable,
    ) -> dict[Label, CIConstructor]:
        """Return a fit for each key. The segments that have no rows share one."""
        empty = largest.emptied()
        empty_fit = fit(Gap(empty, largest) if self.against else empty)
        fitted: dict[Label, CIConstructor] = dict.fromkeys(keys, empty_fit)
        if not self.against:
            fitted.update((key, fit(own)) for key, own in parts.items())
            return fitted
        rests = all_but_each(list(parts.values()))
        for (key, own), rest in zip(parts.items(), rests, strict=True):
            # A summary may be as large as the rows, so only one segment's rest is held at a time.
            fitted[key] = forget_summary(fit(Gap(own, rest)))
        return fitted

    def _fit_to_rows(self, batch: Batch) -> Self:
        """Give each segment's rows to the segment's own fit, as a further batch."""
        table = batch.data
        if not isinstance(table, Table):
            message = Message.of(
                "needs rows",
                "This fit to each level of {role}={columns} needs the rows in memory. Pass "
                "X.compute().",
                "Or put Segmented directly around a constructor that works from moments, such as "
                "RobustCI.",
                columns=by_labels(self.by),
                role="by",
            )
            raise TypeError(message)
        self._check_work(table, batch.y)
        y_holds_arms = self._holds_arms(batch.y)
        rows = SegmentedRows.of(by_labels(self.by), table, batch.y, y_holds_arms=y_holds_arms)
        segments = self._with_earlier(rows.segments)
        arms = segments.all_arms()
        largest = segments.largest()

        fitted = dict(self.fitted or {})
        if self.segments is not None and arms != self.segments.all_arms():
            # The segments that this batch lacks must gain the new arm's parameters too.
            announcement = Batch.announcing(arms, info_of(self.largest_fit).columns)
            fitted = {key: advance(member, announcement) for key, member in fitted.items()}

        response = None if y_holds_arms else table.align_rows(batch.y)
        batches = {}
        for key, own_rows, own_y in rows.each_segment(response):
            if isinstance(own_y, Arms):
                own_y = pd.Categorical.from_codes(own_y.codes, own_y.labels).set_categories(arms)
            # Only the largest segment must pass the checks of a complete table.
            step: Step = "fit" if self.complete and key == largest else "batch"
            own_rows = own_rows.replaced(is_part=own_rows.is_part or step == "batch")
            batches[key] = Batch(own_rows, own_y, step, all_arms=arms)

        siblings = siblings_after(self.template, fitted, batches)
        for key, own_batch in batches.items():
            member = fitted.get(key) or clone(self.template)
            fitted[key] = advance(member, replace(own_batch, siblings=siblings))
        return replace(self, segments=segments, fitted=fitted, largest_fit=fitted[largest])


@dataclass(frozen=True, eq=False)
class Groupings:
    """This keeper holds a fit for each set of up to ``depth`` segment columns.

    Attributes
    ----------
    template
        An unfitted ``Segmented`` with all the segment columns and no depth. That class imports
        this one, so it is not named as the type.
    columns
        The columns of X, with the segment columns.
    fitted
        A fitted ``Segmented`` for each grouping. The empty one has the bare constructor.
    inputs
        For each grouping in turn, the positions in X of the metrics and of its segment columns.
    """

    settings: Settings
    template: Any
    depth: int
    columns: pd.Index = NO_DATA
    fitted: dict[Grouping, CIConstructor] = NO_DATA
    inputs: tuple[Ints, ...] = ()

    @property
    def accepted_input(self) -> AcceptedInput:
        return _accepted_input_of(self.template.constructor)

    def merge_batch(self, batch: Batch) -> Self:
        if batch.is_empty:
            return self
        data = batch.data
        if batch.summary is None:
            _require_table(data, self.template.by)
        if self.template.strata is not None:
            require_whole_table(data, batch.step)
        by = by_labels(self.template.by)
        _refuse_second_role(self.template.constructor, by, data.names)
        members = self._unfitted_members(batch, by) if self.fitted is None else self.fitted
        strata = strata_labels(self.template.strata)
        inputs = {
            grouping: _input_positions(data.names, by, grouping, strata) for grouping in members
        }

        # A member that gets no summary reads the rows itself, which is cheap only in memory.
        summaries = batch.summary or {}
        if isinstance(data, PartitionedTable):
            summaries = _summarize_in_one_pass(members, inputs, data, batch.y)

        fitted = {}
        for grouping, member in members.items():
            own = replace(batch, data=data.take(inputs[grouping]), summary=summaries.get(grouping))
            fitted[grouping] = advance(member, own)
        return replace(self, columns=data.names, fitted=fitted, inputs=tuple(inputs.values()))

    def segment_summaries(self) -> dict[Grouping, Segments]:
        """Return the segments' summaries in each grouping but that of all the rows."""
        return {
            grouping: kept_by(member).segments
            for grouping, member in self.fitted.items()
            if grouping
        }

    def _unfitted_members(self, batch: Batch, by: list[Label]) -> dict[Grouping, CIConstructor]:
        data = batch.data
        depth = check_count("depth", self.depth)
        check_groupings(by, depth)
        if isinstance(data, Table):
            template = self.template
            costs = _costs_of(template.constructor, batch.y, template.against, template.strata)
            check_work(data, by, depth, [costs])
            for label in by:
                refuse_continuous(side_column(data, label, "by"), label)
        strata = strata_labels(self.template.strata)
        refuse_segments_within_strata(by, strata, depth)
        members: dict[Grouping, CIConstructor] = {}
        # All the rows together have no rest to be set against.
        if self.template.against is None and not strata:
            members[()] = clone(self.template.constructor)
        for size in range(1, min(depth, len(by)) + 1):
            for grouping in combinations(by, size):
                # A segment that is made of whole strata has no like cases in the rest.
                if not all(label in strata for label in grouping):
                    members[grouping] = clone(self.template).set_params(by=list(grouping))
        return members


def _among_segments(
    totals: Totals[Any, Any], summaries: list[Mergeable], n_side_by_side: int = 1
) -> Totals[Any, Any]:
    """Return the totals, whose estimation has learnt what the segments show together."""
    if not isinstance(totals.reducer, Estimation):
        return totals
    return replace(totals, reducer=totals.reducer.among_segments(summaries, n_side_by_side))


def _costs_of(
    constructor: CIConstructor, y: ColumnLike, against: str | None, strata: Label | list[Label]
) -> Costs:
    check_instance("constructor", constructor, CIConstructor, "RobustCI(Difference())")
    if strata is not None:
        return WITHIN_STRATA
    has_arms = y is not None and _takes_arms(constructor)
    return Costs.of(constructor, has_arms=has_arms, against=against is not None)


def _input_positions(
    columns: pd.Index, by: list[Label], grouping: Grouping, strata: list[Label]
) -> Ints:
    """Return the positions of the metrics and strata, then of one grouping's segment columns."""
    places = [place_of(label, columns) for label in grouping]
    dropped = [label for label in by if label in grouping or label not in strata]
    # A segment column that has no place may be among an AnnData's annotations.
    return np.array([*other_places(columns, *dropped), *(at for at in places if at is not None)])


@dataclass(frozen=True, eq=False)
class _GroupingSummaries:
    """The summaries of one partition in every grouping. Those of two partitions add up."""

    each: dict[Grouping, Any]

    def __add__(self, other: Self) -> Self:
        return type(self)({key: own + other.each[key] for key, own in self.each.items()})


def _summarize_in_one_pass(
    members: dict[Grouping, CIConstructor],
    inputs: dict[Grouping, Ints],
    data: PartitionedTable,
    y: ColumnLike,
) -> dict[Grouping, object]:
    """Return the summary that each member would make of its columns, reading each partition once.

    Return none if the members need the rows, so that they refuse the data in their own words.
    """
    summarizers: dict[Grouping, Summarizer] = {}
    for grouping, member in members.items():
        check_instance("constructor", member, CIConstructor, "RobustCI(Difference())")
        keeper: Keeper = kept_by(member) if is_fitted(member) else keeper_of(member)
        keeper.settings.checked()
        totals = keeper.empty_totals() if isinstance(keeper, SegmentFits) else keeper
        if not isinstance(totals, Totals) or totals.reducer.needs_rows:
            return {}
        if isinstance(keeper, SegmentFits):
            summarizers[grouping] = partial(keeper.summarize, totals)
        else:
            summarizers[grouping] = totals.summarize
        # Every member has the same constructor, and so makes the same use of y.
        y = totals.used(y)
    total: _GroupingSummaries = data.reduce(partial(_summarize_partition, summarizers, inputs), y)
    return total.each


def _summarize_partition(
    summarizers: dict[Grouping, Summarizer],
    inputs: dict[Grouping, Ints],
    table: Table,
    y: ColumnLike,
) -> _GroupingSummaries:
    return _GroupingSummaries(
        {key: summarize(table.take(inputs[key]), y) for key, summarize in summarizers.items()}
    )


def _accepted_input_of(template: object) -> AcceptedInput:
    # scikit-learn asks for the tags before the arguments are checked.
    if isinstance(template, CIConstructor):
        return keeper_of(template).accepted_input
    return AcceptedInput.of()


def _require_table(data: Source, by: Label | list[Label]) -> Table | PartitionedTable:
    if not isinstance(data, Table | PartitionedTable):
        message = Message.of(
            "segments of a summary",
            "{role}={columns} needs rows with that column, and X is a summary.",
            "Name the summary's entries by segment and metric, and use the constructor itself.",
            columns=by_labels(by),
            role="by",
        )
        raise TypeError(message)
    return data


def _nested_estimators(constructor: CIConstructor) -> list[BaseEstimator]:
    """Return the constructor and every estimator among its arguments, such as its estimand."""
    values = [constructor, *constructor.get_params().values()]
    return [value for value in values if isinstance(value, BaseEstimator)]


def _refuse_second_role(constructor: object, by: list[Label], columns: pd.Index) -> None:
    """Refuse a segment column that the estimand names too, since it does not get that column."""
    if not isinstance(constructor, CIConstructor):
        return
    for part in _nested_estimators(constructor):
        if not isinstance(part, Estimand):
            continue
        design = design_of(part)
        roles = {
            "clusters": [design.clusters],
            "weights": [design.weights],
            "strata": design.strata,
        }
        for role, labels in roles.items():
            both = [own for own in labels if place_of(own, columns) is not None and own in by]
            if both:
                statement = f"Column {{columns}} is given both as by and as {role}."
                way_out = f"Add a copy of it to X under another name, and give the copy as {role}."
                raise ValueError(Message.of("two roles", statement, way_out, columns=both))


def _takes_arms(constructor: CIConstructor) -> bool:
    """Return whether the constructor reads y as arms, and not as a response."""
    return any(
        isinstance(part, ArmMeans | ArmPairs | OneVsRest) or hasattr(part, "control")
        for part in _nested_estimators(constructor)
    )


def _check_control(arms: tuple[Label, ...], constructor: CIConstructor) -> None:
    """Refuse a control that is not among the arms, or that has no other arm beside it."""
    for part in _nested_estimators(constructor):
        if hasattr(part, "control"):
            split_control(list(arms), part.control, complete=True)


def _treats_columns_alike(constructor: CIConstructor) -> bool:
    """Return False if an argument, such as an end of ``bounds``, has a value for each column."""
    for argument in constructor.get_params().values():
        for value in argument if isinstance(argument, tuple) else [argument]:
            if not (value is None or np.isscalar(value) or isinstance(value, BaseEstimator)):
                return False
    return True


def _with_arms(summary: Mergeable, arms: tuple[Label, ...]) -> Mergeable:
    """Return a segment's summary with every arm of the whole table, empty where it lacks one."""
    return summary.with_arms(arms) if arms and isinstance(summary, ByArm) else summary


def _is_plain(summary: Mergeable) -> bool:
    """Return whether a summary has one entry a column, so that several can lie side by side."""
    parts = summary.parts.values() if isinstance(summary, ByArm) else [summary]
    return all(isinstance(part, Sums | Events) for part in parts)


def _side_by_side(summaries: list[Any]) -> Any:
    """Join plain summaries into one with all their columns, arm by arm if they have arms."""
    first = summaries[0]
    if not isinstance(first, ByArm):
        return first.join(summaries)
    parts = {arm: _side_by_side([each.parts[arm] for each in summaries]) for arm in first.parts}
    return ByArm(parts, first.declared)
