"""The effects on named metrics, each the mean of a column or the ratio of two columns' means."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.joint import GroupMoments, joint_moments
from ebyframe._aggregates.summary import ByArm
from ebyframe._input.arms import Arms, read_arms
from ebyframe._input.columns import find_column, place_of, unite
from ebyframe._input.labels import suggestion
from ebyframe._input.messages import Message, listing
from ebyframe._input.table import Table
from ebyframe._standard_errors.covariates import rows_with_covariates
from ebyframe._standard_errors.ratios import (
    compare_ratio_moments,
    compare_ratio_rows,
    compare_ratios_within_strata,
)
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._typing import ColumnLike, Ints, Label, Labels, PerParameter
from ebyframe.estimands._arms import ArmComparison, Difference, Lift, comparison_of
from ebyframe.estimands._estimand import Contrast, Traits, design_arguments, design_of, summary_for


@dataclass(frozen=True, eq=False)
class MetricTotals:
    """These are one arm's summaries, one for each metric, of whatever kind that metric needs.

    ``names`` holds all the columns of the table.
    """

    names: pd.Index
    parts: tuple[Any, ...]

    def emptied(self) -> Self:
        return type(self)(self.names, tuple(part.emptied() for part in self.parts))

    def __add__(self, other: Self) -> Self:
        pairs = zip(self.parts, other.parts, strict=True)
        return type(self)(self.names, tuple(first + second for first, second in pairs))

    def some_keys(self) -> pd.Index:
        """Return the ids of some clusters: at least two, if there are so many."""
        return unite([part.some_keys() for part in self.parts])[0]


class MetricEffects(ArmComparison):
    """Each other arm's effect on named metrics, which are means or ratios of two means.

    A mean gets what :class:`Lift` or :class:`Difference` gives it. A ratio is compared by the delta
    method, and its interval is the whole line where the mean of its denominator cannot be told from
    0. Assumes finite variances; intervals are asymptotic. Columns that nothing names are ignored.

    Parameters
    ----------
    metrics : dict
        For each metric's name, the label of a column, or a pair (numerator, denominator). With
        ``nan_policy="omit"`` a ratio keeps the rows that have both.
    relative : bool
        Whether an effect is the lift, and not the difference.
    covariates : list or dict, optional
        The labels of every metric's covariates, or for a metric's name, those of its own.
    control, clusters, weights, strata : optional
        As for :class:`Difference`. With covariates or any of the last three, a ratio keeps its
        rows in memory.

    Examples
    --------
    >>> from ebyframe.classical import StudentCI
    >>> X = pd.DataFrame({"clicks": [1, 2, 2, 4] * 9, "views": [5, 5, 4, 6] * 9})
    >>> metrics = {"clicks per view": ("clicks", "views"), "clicks": "clicks"}
    >>> StudentCI(MetricEffects(metrics, relative=False)).fit(X, [0, 0, 1, 1] * 9).estimate_
    array([0.3, 1.5])
    """

    def __init__(
        self,
        metrics: Mapping[Label, Label | tuple[Label, Label]],
        control: Label = None,
        *,
        relative: bool,
        covariates: Labels = None,
        clusters: Label = None,
        weights: Label = None,
        strata: Label | list[Label] = None,
    ) -> None:
        super().__init__(
            control, covariates=covariates, clusters=clusters, weights=weights, strata=strata
        )
        self.metrics = metrics
        self.relative = relative

    @property
    def _traits(self) -> Traits:
        return Traits("required", columnwise=False).under(design_of(self))

    def _places(self, columns: pd.Index) -> list[tuple[Ints, Ints]]:
        """Return the places of each metric's one or two columns, and those of its covariates."""
        outcomes = metric_places(self.metrics, columns)
        covariates = _covariate_places(self.covariates, list(self.metrics), columns)
        design = np.setdiff1d(np.arange(len(columns)), design_of(self).metrics(columns))
        all_covariates = np.concatenate(covariates)
        twice = np.union1d(
            np.intersect1d(np.concatenate(outcomes), np.append(all_covariates, design)),
            np.intersect1d(all_covariates, design),
        )
        if len(twice):
            message = Message.of(
                "two roles",
                "Column {columns} has more than one role, among the metrics, the covariates, and "
                "the clusters, weights or strata.",
                "Name it in one of them. A covariate must be measured before assignment.",
                columns=columns[twice],
            )
            raise ValueError(message)
        return list(zip(outcomes, covariates, strict=True))

    def _of_mean(self, covariates: pd.Index) -> Difference:
        """Return the estimand of one plain metric. A lift works from the same summary."""
        own = None if self.covariates is None else covariates
        return Difference(covariates=own, **design_arguments(self))

    def _summarize(self, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> ByArm:
        arms = read_arms(table, y)
        by_metric = [
            self._summarize_metric(table, outcomes, covariates, arms, omit, depth)
            for outcomes, covariates in self._places(table.names)
        ]
        by_arm = [tuple(summary.parts[arm] for summary in by_metric) for arm in arms.labels]
        return ByArm.of(arms, [MetricTotals(table.names, parts) for parts in by_arm])

    def _summarize_metric(
        self, table: Table, outcomes: Ints, covariates: Ints, arms: Arms, omit: bool, depth: Depth
    ) -> ByArm:
        design = design_of(self)
        used = np.append(outcomes, covariates)
        summary: Any
        if len(outcomes) == 1:
            of_design = np.setdiff1d(np.arange(len(table.names)), design.metrics(table.names))
            own_table = table.take(np.append(used, of_design))
            estimand = self._of_mean(table.names[covariates])
            summary = summary_for(estimand, own_table, arms, omit, depth)
        elif design.is_plain and not len(covariates):
            summary = joint_moments(table, [outcomes], arms, omit, depth)
        else:
            places = np.arange(2, len(used))
            summary = rows_with_covariates(table, table.take(used), places, arms, design, omit)
        assert isinstance(summary, ByArm)
        return summary

    def _comparison(
        self, summary: ByArm, *, relative: bool, sigma: PerParameter | None = None
    ) -> tuple[Callable[..., Statistic], pd.Index, Ints | None]:
        places = self._places(summary.names)
        functions = []
        for at, (outcomes, covariates) in enumerate(places):
            own = ByArm({arm: totals.parts[at] for arm, totals in summary.parts.items()})
            if len(outcomes) == 1:
                estimand = self._of_mean(summary.names[covariates])
                functions.append(comparison_of(estimand, own, relative=relative))
            else:
                functions.append(self._comparison_of_ratios(own, relative=relative))

        def compare(treated: MetricTotals, control: MetricTotals) -> Statistic:
            each = zip(functions, treated.parts, control.parts, strict=True)
            return Statistic.join([_joinable(function(*pair)) for function, *pair in each])

        names = pd.Index(list(self.metrics), tupleize_cols=False)
        return compare, names, np.array([outcomes[[0, -1]] for outcomes, _ in places])

    def _comparison_of_ratios(self, summary: ByArm, *, relative: bool) -> Callable[..., Statistic]:
        arms = list(summary.parts.values())
        if isinstance(arms[0], GroupMoments):
            return partial(compare_ratio_moments, relative=relative)
        if design_of(self).strata:
            return partial(compare_ratios_within_strata, population=arms, relative=relative)
        return partial(compare_ratio_rows, relative=relative)

    def _contrast(self, summary: ByArm, sigma: PerParameter | None, *, complete: bool) -> Contrast:
        quantity = "relative change" if self.relative else "difference"
        return self._against_control(summary, quantity, relative=self.relative, complete=complete)


def effects_estimand(metrics: object, *, relative: bool, **arguments: Any) -> ArmComparison:
    """Return the estimand of the effects on a dict of named metrics, or else on every column.

    ``arguments`` are those of ``Difference``.
    """
    if isinstance(metrics, Mapping):
        return MetricEffects(dict(metrics), relative=relative, **arguments)
    return Lift(**arguments) if relative else Difference(**arguments)


def metric_places(metrics: Mapping[Label, object], columns: pd.Index) -> list[Ints]:
    """Return the place of each metric's column, or those of its numerator and its denominator."""
    if not metrics:
        raise ValueError("metrics must name at least one column of X.")
    places = []
    for name, given in metrics.items():
        # A tuple may be the label of one column.
        is_ratio = isinstance(given, tuple | list) and place_of(given, columns) is None
        labels = given if is_ratio and isinstance(given, tuple | list) else [given]
        own = [find_column(label, columns, "metrics") for label in labels]
        if is_ratio and not len(own) == len(set(own)) == 2:
            message = Message.of(
                "not a ratio",
                f"metrics gives {given!r} for {name!r}.",
                "Give one column, or for a ratio two different ones: (numerator, denominator).",
            )
            raise ValueError(message)
        places.append(np.array(own))
    return places


def _covariate_places(covariates: Labels, metrics: list[Label], columns: pd.Index) -> list[Ints]:
    """Return the places of each metric's covariates, in the order of the columns."""
    by_metric = (
        covariates if isinstance(covariates, Mapping) else dict.fromkeys(metrics, covariates)
    )
    unknown = [name for name in by_metric if name not in metrics]
    if unknown:
        message = Message.of(
            "covariates of no metric",
            f"covariates has an entry for {listing(unknown)}, which is no metric's name."
            f"{suggestion(unknown[0], metrics)}",
            f"The metrics are {listing(metrics)}.",
        )
        raise ValueError(message)
    places: list[Ints] = []
    for name in metrics:
        labels: ColumnLike = by_metric.get(name)
        if labels is None:
            labels = []
        elif not pd.api.types.is_list_like(labels) or place_of(labels, columns) is not None:
            labels = [labels]
        own = [find_column(label, columns, "covariates") for label in labels]
        places.append(np.unique(np.array(own, dtype=np.intp)))
    return places


def _joinable(statistic: Statistic) -> Statistic:
    """Spell out what a mean's statistic leaves unsaid, which beside a ratio's would be unknown."""
    if statistic.change is None:
        statistic = replace(statistic, change=statistic.estimate)
    if statistic.denominator_z is None:
        statistic = replace(statistic, denominator_z=np.array([np.inf]))
    return statistic
