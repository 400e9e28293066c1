"""The estimands that compare the means of arms."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._aggregates.by_arm import ByArm
from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.joint import joint_moments
from ebyframe._aggregates.summary import Sums, all_but_each
from ebyframe._input.arms import order_arms, read_arms, split_control
from ebyframe._input.table import Table
from ebyframe._standard_errors.covariates import adjust, covariate_groups
from ebyframe._standard_errors.design import Design, mean_of, without_rounding
from ebyframe._standard_errors.least_squares import AdjustedArms
from ebyframe._standard_errors.statistic import Statistic, difference, lift
from ebyframe._typing import Ints
from ebyframe.estimands._contrast import (
    Contrast,
    Traits,
    against_control,
    check_arms,
    for_each_arm,
)
from ebyframe.estimands._estimand import Estimand, design_of


class ArmComparison(Estimand):
    def __init__(
        self,
        control: Any = None,
        *,
        covariates: Any = None,
        clusters: Any = None,
        weights: Any = None,
    ) -> None:
        super().__init__(clusters=clusters, weights=weights)
        self.control = control
        self.covariates = covariates

    @property
    def _traits(self) -> Traits:
        plain = Traits("required", ByArm)
        adjusted = Traits("required", columnwise=False)
        return (plain if self.covariates is None else adjusted).under(design_of(self))

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        design, arms = design_of(self), read_arms(table, y)
        if self.covariates is None:
            return design.means(table, arms, omit, depth)
        metrics = table.take(design.metrics(table.names))
        groups = covariate_groups(self.covariates, metrics.names)
        if design.is_plain:
            return joint_moments(table, groups, arms, omit, depth, optional=1)
        return design.rows(table, metrics.to_array(allow_nan=omit), arms=arms)

    def _comparer(
        self, columns: pd.Index, *, relative: bool, sigma: Any = None
    ) -> tuple[Callable[[Any, Any], Statistic], pd.Index, Ints | None, str]:
        """The statistic of two arms' summaries; its names and columns; and a word for adjusting."""
        design = design_of(self)
        names, sources = design.labelled(columns)
        if self.covariates is None:
            return partial(_plain, relative, sigma), names, sources, ""
        groups = covariate_groups(self.covariates, names)
        places = design.metrics(columns)[[group[0] for group in groups]]
        compare = partial(_from_moments if design.is_plain else _from_rows, relative, groups)
        return compare, columns[places], places[:, None], "covariate-adjusted "


def _plain(relative: bool, sigma: Any, treated: Any, control: Any) -> Statistic:
    statistic = (lift if relative else difference)(mean_of(treated, sigma), mean_of(control, sigma))
    return without_rounding(statistic, treated, control)


def _from_moments(relative: bool, groups: list[Ints], treated: Any, control: Any) -> Statistic:
    def one(first: Any, second: Any, group: Ints) -> Statistic:
        if (found := adjust(first, second, len(group))) is None:
            return Statistic.unknown(1, count=first.count + second.count)
        return found.lift() if relative else found.difference()

    return Statistic.join(list(map(one, treated.groups, control.groups, groups)))


def _from_rows(relative: bool, groups: list[Ints], treated: Any, control: Any) -> Statistic:
    def one(group: Ints) -> Statistic:
        if (found := AdjustedArms.of([treated, control], np.asarray(group), 1)) is None:
            return Statistic.unknown(1, count=len(treated) + len(control))
        first = found.mean(0)
        return found.finish(
            lift(first, found.base(1)) if relative else difference(first, found.mean(1))
        )

    return Statistic.join(list(map(one, groups)))


class Difference(ArmComparison):
    """Each other arm's mean minus the control's, with Welch's standard error.

    ``y`` holds the arms. With two arms the parameters carry the column names, and with more,
    ``(arm, column)``. Assumes independent rows with a finite variance; intervals are
    asymptotic (Welch, Biometrika 1947). Takes rows, ``{arm: Moments}`` or ``{arm: Counts}``. For
    columns measured on the same rows, as on a leaderboard, use :class:`Paired`.

    Parameters
    ----------
    control : label, optional
        The control arm; by default the first category, or the first label in sorted order.
    covariates : list or dict, optional
        Columns measured before assignment, to reduce the variance (CUPED; Deng, Xu, Kohavi and
        Walker, WSDM 2013). A list adjusts every other column by all of them; a dict maps a
        column to its own. They are not parameters, and they need the rows. With
        ``nan_policy="omit"`` a row that lacks a covariate stays, and is adjusted by a flag for
        that. This is also one adjusted regression for each outcome: the arm's coefficient in least
        squares on the arm and the covariates.
    clusters, weights : label, optional
        As for :class:`Mean`. A cluster may hold rows of several arms. Together with covariates
        they keep the rows in memory.

    Examples
    --------
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import Difference
    >>> X, y = [[1.0], [2.0], [6.0], [8.0]], ["old", "old", "new", "new"]
    >>> StudentCI(Difference(control="old")).fit(X, y).estimate_
    array([5.5])
    """

    @property
    def _traits(self) -> Traits:
        traits = super()._traits
        model = "independent rows that are sub-Gaussian with the given sigma in each arm"
        return replace(traits, subgaussian_model=model) if traits.takes else traits

    def _contrast(self, summary: ByArm, sigma: Any, *, complete: bool) -> Contrast:
        compare, names, sources, adjusted = self._comparer(
            summary.names, relative=False, sigma=sigma
        )
        quantity = f"{adjusted}difference in means"
        return against_control(
            summary, self.control, compare, names, quantity, complete=complete, sources=sources
        )


class Lift(ArmComparison):
    """Each other arm's mean over the control's, minus 1.

    Intervals follow Fieller (JRSS B, 1954), so they are the whole line where the control's
    mean cannot be told from 0 at the level asked for. Assumes independent rows with a finite
    variance; intervals are asymptotic. Takes rows, ``{arm: Moments}`` or ``{arm: Counts}``.

    Parameters
    ----------
    control : label, optional
        The control arm; by default the first category, or the first label in sorted order.
    covariates, clusters, weights : optional
        As for :class:`Difference`.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import Moments
    >>> from ebyframe.classical import NormalCI
    >>> from ebyframe.estimands import Lift
    >>> arms = {"a": Moments(400, 10.0, 4.0), "b": Moments(400, 11.0, 4.0)}
    >>> np.round(NormalCI(Lift()).fit(arms).interval(0.05), 3).ravel()
    array([0.071, 0.13 ])
    """

    def _contrast(self, summary: ByArm, sigma: Any, *, complete: bool) -> Contrast:
        compare, names, sources, adjusted = self._comparer(summary.names, relative=True)
        quantity = f"{adjusted}relative change"
        return against_control(
            summary, self.control, compare, names, quantity, complete=complete, sources=sources
        )


class ArmPairs(ArmComparison):
    """Each arm's mean minus that of every later arm, with Welch's standard error.

    For when no arm is the control, or the one to compare with is picked by its results. ``y``
    holds the arms, and the parameters are named ``(arm, minus, column)``. The assumptions are
    those of :class:`Difference` (Welch, Biometrika 1947). Takes rows, ``{arm: Moments}`` or
    ``{arm: Counts}``.

    Parameters
    ----------
    covariates, clusters, weights : optional
        As for :class:`Difference`.

    Examples
    --------
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import ArmPairs
    >>> ci = StudentCI(ArmPairs()).fit([[0], [2], [3], [5], [9], [11]], list("aabbcc"))
    >>> dict(zip(ci.parameter_names_, ci.estimate_.tolist()))
    {('a', 'b', 0): -3.0, ('a', 'c', 0): -9.0, ('b', 'c', 0): -6.0}
    """

    def __init__(
        self, *, covariates: Any = None, clusters: Any = None, weights: Any = None
    ) -> None:
        self.covariates = covariates
        self.clusters = clusters
        self.weights = weights

    def _contrast(self, summary: ByArm, sigma: Any, *, complete: bool) -> Contrast:
        # The pairs of an arm that is yet to come count from the start.
        arms = order_arms({*summary.parts, *summary.awaited}, summary.declared)
        if len(arms) < 2:
            raise ValueError(
                f"y holds one arm only (1 class: {arms[0]!r}), so there is no pair. Include the "
                "other arms' rows, or declare them as the categories of a categorical."
            )
        compare, names, sources, adjusted = self._comparer(summary.names, relative=False)
        check_arms(len(arms) * (len(arms) - 1) // 2, names)
        parts, pairs = (
            [*summary.with_arms(tuple(arms)).parts.values()],
            np.triu_indices(len(arms), 1),
        )
        pair, column = np.divmod(np.arange(len(pairs[0]) * len(names)), len(names))
        if all(isinstance(part, Sums) for part in parts):
            every = Sums.join(parts)
            statistic = compare(*(every.take(side[pair] * len(names) + column) for side in pairs))
        else:
            statistic = Statistic.join(
                [compare(parts[i], parts[j]) for i, j in zip(*pairs, strict=True)]
            )
        levels = [*[pd.Index(arms, tupleize_cols=False)] * 2, names.to_flat_index()]
        codes = [pairs[0][pair], pairs[1][pair], column]
        return Contrast(
            statistic,
            pd.MultiIndex(levels, codes, names=["arm", "minus", "column"]),
            f"{adjusted}difference in means, the first arm minus the second",
            "other",
            column[:, None] if sources is None else sources[column],
        )


class OneVsRest(Estimand):
    """Each arm's mean minus that of all the other rows, with Welch's standard error.

    For marker genes, or whatever sets one group apart. ``y`` holds the groups, and the
    parameters are named ``(arm, column)``. The rest are mixed as they are in the sample. Assumes
    independent rows with a finite variance, and groups that were not found from these same
    columns: cluster labels make differences out of noise. Intervals are asymptotic (Welch,
    Biometrika 1947). Takes rows, ``{arm: Moments}`` or ``{arm: Counts}``.

    Examples
    --------
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import OneVsRest
    >>> StudentCI(OneVsRest()).fit([[0], [2], [3], [5], [9], [11]], list("aabbcc")).estimate_
    array([-6. , -1.5,  7.5])
    """

    def __init__(self) -> None:
        """It takes no clusters or weights."""

    @property
    def _traits(self) -> Traits:
        model = "independent rows, in groups that were not found from these columns"
        return Traits("required", ByArm, large_sample_model=model)

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        return Design().means(table, read_arms(table, y), omit, depth)

    def _contrast(self, summary: ByArm, sigma: Any, *, complete: bool) -> Contrast:
        arms = summary.arms
        split_control(arms, arms[0], complete=complete)
        parts = [summary.parts[arm] for arm in arms]
        statistics = [
            without_rounding(difference(mean_of(own), mean_of(rest)), own, rest)
            for own, rest in zip(parts, all_but_each(parts), strict=True)
        ]
        description = "difference in means, each arm against the rest"
        return for_each_arm(
            arms, statistics, Contrast(statistics[0], summary.names, description, "comparison")
        )
