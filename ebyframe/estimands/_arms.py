"""The estimands that compare the means of arms.

``ArmComparison`` chooses the route from the rows to a standard error. The module
``_standard_errors.design`` lists all the routes, and says why each exists.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.joint import joint_moments
from ebyframe._aggregates.summary import ByArm, Sums, all_but_each
from ebyframe._input.arms import order_arms, read_arms, split_control
from ebyframe._input.messages import Message, listing
from ebyframe._input.table import Table
from ebyframe._standard_errors.covariates import (
    compare_adjusted_moments,
    compare_adjusted_rows,
    covariate_groups,
    rows_with_covariates,
)
from ebyframe._standard_errors.design import Design, compare_means
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._standard_errors.strata_jackknife import compare_within_strata, refuse_if_all_left_out
from ebyframe._typing import ColumnLike, Ints, Label, Labels, PerParameter
from ebyframe.estimands._estimand import (
    Contrast,
    Estimand,
    Traits,
    against_control,
    check_arms,
    design_of,
    for_each_arm,
)


class ArmComparison(Estimand):
    """This is the base of the estimands that compare two arms at a time, under any design.

    ``_summarize`` keeps what the route needs for each arm, and ``_comparison`` gives the function
    that compares two such summaries. Both tell three cases apart: no covariates, covariates on
    plain rows, and covariates under a design. With strata, ``compare_within_strata`` takes the
    place of the first function and of the last.
    """

    # ArmPairs has no strata, and neither have the pickles of earlier releases.
    strata: Label | list[Label] = None

    def __init__(
        self,
        control: Label = None,
        *,
        covariates: Labels = None,
        clusters: Label = None,
        weights: Label = None,
        strata: Label | list[Label] = None,
    ) -> None:
        super().__init__(clusters=clusters, weights=weights)
        self.strata = strata
        self.control = control
        self.covariates = covariates

    @property
    def _traits(self) -> Traits:
        if self.covariates is None:
            return Traits("required", takes=ByArm).under(design_of(self))
        return Traits("required", columnwise=False).under(design_of(self))

    def _summarize(self, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> ByArm:
        design = design_of(self)
        arms = read_arms(table, y)
        if self.covariates is None:
            # Means need only totals: plain, weighted, or for each cluster, as the design chooses.
            return design.totals_by_arm(table, arms, omit, depth)
        metrics = design.metric_columns(table)
        _refuse_strata_as_covariates(self.covariates, design)
        groups = covariate_groups(self.covariates, metrics.names)
        if design.is_plain:
            # The slope needs only joint moments. A row stays if it lacks only a covariate.
            return cast(ByArm, joint_moments(table, groups, arms, omit, depth, optional=1))
        # The jackknife needs the slope without each cluster, and so the rows.
        covariates = np.unique(np.concatenate([group[1:] for group in groups]))
        return rows_with_covariates(table, metrics, covariates, arms, design, omit)

    def _comparison(
        self, summary: ByArm, *, relative: bool, sigma: PerParameter | None = None
    ) -> tuple[Callable[..., Statistic], pd.Index, Ints | None]:
        """Return the function of two arms' summaries, and its parameters' names and sources."""
        design = design_of(self)
        columns = summary.names
        names, sources = design.labelled(columns)
        arms = list(summary.parts.values())
        if self.covariates is None and design.strata:
            return (
                partial(compare_within_strata, population=arms, relative=relative),
                names,
                sources,
            )
        if self.covariates is None:
            return partial(compare_means, relative=relative, sigma=sigma), names, sources
        groups = covariate_groups(self.covariates, names)
        compare: Callable[..., Statistic]
        if design.is_plain:
            compare = partial(compare_adjusted_moments, relative=relative)
        elif design.strata:
            compare = partial(
                compare_within_strata, population=arms, relative=relative, groups=groups
            )
        else:
            compare = partial(compare_adjusted_rows, groups=groups, relative=relative)
        # The covariates are no parameters. A group's first column is its metric.
        places = design.metrics(columns)[[group[0] for group in groups]]
        return compare, columns[places], places[:, None]

    def _against_control(
        self,
        summary: ByArm,
        quantity: str,
        *,
        relative: bool,
        complete: bool,
        sigma: PerParameter | None = None,
    ) -> Contrast:
        compare, names, sources = self._comparison(summary, relative=relative, sigma=sigma)
        quantity = self._described(quantity)
        contrast = against_control(
            summary, self.control, compare, names, quantity, complete=complete, sources=sources
        )
        if complete:
            refuse_if_all_left_out(contrast.statistic, design_of(self).strata)
        return contrast

    def _described(self, quantity: str) -> str:
        strata = design_of(self).strata
        if strata:
            quantity = f"{quantity} within strata of {listing(strata)}"
        return quantity if self.covariates is None else f"covariate-adjusted {quantity}"


def comparison_of(
    estimand: ArmComparison, summary: ByArm, *, relative: bool
) -> Callable[..., Statistic]:
    """Return the function by which an estimand compares two of the arms in a summary."""
    return estimand._comparison(summary, relative=relative)[0]


def _refuse_strata_as_covariates(covariates: Labels, design: Design) -> None:
    entries = covariates.values() if isinstance(covariates, Mapping) else [covariates]
    named = [label for entry in entries for label in np.ravel(np.array(entry, dtype=object))]
    # An integer among the covariates may be a position among the other columns.
    both = [label for label in design.strata if isinstance(label, str) and label in named]
    if both:
        statement = "Column {columns} is given both as strata and as a covariate."
        way_out = "It is constant within the strata, so leave it out of covariates."
        raise ValueError(Message.of("stratum as covariate", statement, way_out, columns=both))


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
        column to its own. They are not parameters, and they need the rows. A categorical or text
        column counts as an indicator for each level, up to 100 in all. With ``nan_policy="omit"``
        a row that lacks a covariate stays, and is adjusted by a flag for that. This is also one
        adjusted regression for each outcome: the arm's coefficient in least squares on the arm and
        the covariates.
    clusters, weights : label, optional
        As for :class:`Mean`. A cluster may hold rows of several arms. Together with covariates
        they keep the rows in memory.
    strata : label or list, optional
        Columns fixed before assignment, such as blocks, matched pairs, or the days of a ramp; a
        list is crossed. The arms are compared within each stratum, and the results averaged by the
        strata's shares of all the rows. So the chance of treatment may differ between strata. A
        stratum that lacks either arm is left out. With covariates, or with weights and no
        clusters, a fit keeps the rows in memory.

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
        if self.covariates is not None or not design_of(self).is_plain:
            return traits
        model = "independent rows that are sub-Gaussian with the given sigma in each arm"
        return replace(traits, subgaussian_model=model)

    def _contrast(self, summary: ByArm, sigma: PerParameter | None, *, complete: bool) -> Contrast:
        return self._against_control(
            summary, "difference in means", relative=False, complete=complete, sigma=sigma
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
    covariates, clusters, weights, strata : optional
        As for :class:`Difference`. With strata it is the lift of the two averaged means.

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

    def _contrast(self, summary: ByArm, sigma: PerParameter | None, *, complete: bool) -> Contrast:
        return self._against_control(summary, "relative change", relative=True, complete=complete)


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
        self, *, covariates: Labels = None, clusters: Label = None, weights: Label = None
    ) -> None:
        self.covariates = covariates
        self.clusters = clusters
        self.weights = weights

    def _contrast(self, summary: ByArm, sigma: PerParameter | None, *, complete: bool) -> Contrast:
        # The pairs of an arm that is yet to come count from the start.
        arms = order_arms({*summary.parts, *summary.awaited}, summary.declared)
        if len(arms) < 2:
            raise ValueError(
                f"y holds one arm only (1 class: {arms[0]!r}), so there is no pair. Include the "
                "other arms' rows, or declare them as the categories of a categorical."
            )
        compare, names, sources = self._comparison(summary, relative=False)
        n_pairs = len(arms) * (len(arms) - 1) // 2
        check_arms(n_pairs, names)

        # The parameters run through the columns within each pair of arms.
        first, second = np.triu_indices(len(arms), 1)
        pair, column = np.divmod(np.arange(n_pairs * len(names)), len(names))
        parts = list(summary.with_arms(tuple(arms)).parts.values())
        if all(isinstance(part, Sums) for part in parts):
            # Plain sums can be lined up, so that one call compares all the pairs.
            side_by_side = Sums.join(parts)
            statistic = compare(
                side_by_side.take(first[pair] * len(names) + column),
                side_by_side.take(second[pair] * len(names) + column),
            )
        else:
            each_pair = [compare(parts[i], parts[j]) for i, j in zip(first, second, strict=True)]
            statistic = Statistic.join(each_pair)

        arm_level = pd.Index(arms, tupleize_cols=False)
        parameter_names = pd.MultiIndex(
            levels=[arm_level, arm_level, names.to_flat_index()],
            codes=[first[pair], second[pair], column],
            names=["arm", "minus", "column"],
        )
        description = self._described("difference in means, the first arm minus the second")
        sources = column[:, None] if sources is None else sources[column]
        return Contrast(statistic, parameter_names, description, "other", sources)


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
        return Traits("required", takes=ByArm, large_sample_model=model)

    def _summarize(self, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> ByArm:
        return Design().totals_by_arm(table, read_arms(table, y), omit, depth)

    def _contrast(self, summary: ByArm, sigma: PerParameter | None, *, complete: bool) -> Contrast:
        arms = summary.arms
        # There is no control, but this refuses a complete table that has only one arm.
        split_control(arms, arms[0], complete=complete)
        parts = [summary.parts[arm] for arm in arms]
        statistics = [
            compare_means(own, rest) for own, rest in zip(parts, all_but_each(parts), strict=True)
        ]
        description = "difference in means, each arm against the rest"
        return for_each_arm(arms, statistics, summary.names, description, "comparison")
