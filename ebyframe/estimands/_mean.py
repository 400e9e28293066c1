"""The mean of each column, overall or in each arm."""

from dataclasses import replace
from typing import Any

import numpy as np

from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.summary import ByArm, Events, Sums
from ebyframe._input.arms import read_arms
from ebyframe._input.labels import Bounds
from ebyframe._input.table import Table
from ebyframe._standard_errors.design import mean_of
from ebyframe._standard_errors.influence import InfluenceSample, influence_statistic, present_mean
from ebyframe._standard_errors.statistic import Statistic, as_statistic
from ebyframe._typing import ColumnLike, Label, PerParameter
from ebyframe.estimands._estimand import Contrast, Estimand, Traits, design_of, for_each_arm

_TRAITS_OF_A_MEAN = Traits(
    "unused",
    takes=(Sums, Events),
    gaussian_model="independent Gaussian rows",
    subgaussian_model="independent rows that are sub-Gaussian with the given sigma",
)
_TRAITS_OF_A_BOUNDED_MEAN = replace(Traits.of_rows("unused"), has_limits=True)


class Mean(Estimand):
    """The mean of each column. ``y`` is ignored; naming this estimand says that you know.

    Assumes independent rows. Student's intervals are exact for Gaussian rows and asymptotic
    for others with a finite variance. Takes rows, :class:`~ebyframe.Counts` or
    :class:`~ebyframe.Moments`.

    Parameters
    ----------
    clusters : label, optional
        The column of X that names each row's cluster, such as a user, a school or a repository.
        The clusters must be independent, and the rows within one need not be. The error is the
        jackknife's, with the degrees of freedom of Bell and McCaffrey (Survey Methodology 2002),
        so few or unequal clusters give wide intervals. A fit keeps totals for each cluster.
        The mean is still that over the rows, so a large cluster counts for more.
    weights : label, optional
        The column of X that holds sampling weights. Their scale does not matter, so they are not
        counts of repeated rows. Neither column is a parameter, and both need the rows.
    bounds : pair, optional
        The least and greatest possible value, each one number or one a column. The interval then
        stays between them, and allows for a row at each, so a column of nothing but ones gets a
        real one. It needs the rows in memory, and a sample size fixed in advance.

    Examples
    --------
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import Mean
    >>> StudentCI(Mean()).fit([[1.0], [2.0], [6.0]]).estimate_
    array([3.])
    """

    def __init__(
        self,
        *,
        clusters: Label = None,
        weights: Label = None,
        bounds: tuple[PerParameter, PerParameter] | None = None,
    ) -> None:
        super().__init__(clusters=clusters, weights=weights)
        self.bounds = bounds

    @property
    def _traits(self) -> Traits:
        plain = _TRAITS_OF_A_MEAN if self.bounds is None else _TRAITS_OF_A_BOUNDED_MEAN
        return plain.under(design_of(self))

    def _summarize(self, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> object:
        design = design_of(self)
        if self.bounds is None:
            return design.overall_totals(table, omit, depth)
        # Bounds take the route of influence values, which allows for a row at a known limit.
        metrics = design.metric_columns(table)
        bounds = Bounds(self.bounds).for_columns(metrics.names)
        X = metrics.to_array(allow_nan=omit)
        bounds.check(np.fmin.reduce(X), np.fmax.reduce(X))
        return replace(design.rows(table, X), context=np.array([bounds.low, bounds.high]))

    def _contrast(self, summary: Any, sigma: PerParameter | None, *, complete: bool) -> Contrast:
        names, sources = design_of(self).labelled(summary.names)
        if self.bounds is None:
            return Contrast(as_statistic(mean_of(summary, sigma)), names, "mean", "level", sources)
        low, high = summary.context
        return Contrast(_bounded_mean(summary), names, "mean", "level", sources, space=(low, high))


def _bounded_mean(rows: KeptRows) -> Statistic:
    """Return the means of rows whose ``context`` holds the bounds, with shape (2, K)."""
    low, high = rows.context
    # No column is required of a row, since each mean skips its own missing values.
    rows = rows.usable(slice(0))
    sample = InfluenceSample(slice(None), rows.X, limits=(low, high, np.inf))
    statistic = influence_statistic(rows, present_mean(rows.X, rows.share), [sample])
    count = np.sum(~np.isnan(rows.X), axis=0).astype(float)
    return replace(statistic, count=count, bounds=rows.context)


class ArmMeans(Mean):
    """The mean of each column in each arm, every one a parameter of its own.

    This is the formulation of the A/B study of Xu, Wang and Ramdas (arXiv:2203.12572). ``y``
    holds the arms, and the parameters are named ``(arm, column)``. The assumptions are those
    of :class:`Mean`, and a ``horizon`` counts the rows of one arm. Takes rows or
    ``{arm: Moments}``. To compare arms, :class:`Difference` is tighter.

    Examples
    --------
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import ArmMeans
    >>> StudentCI(ArmMeans()).fit([[1.0], [2.0], [6.0], [8.0]], list("aabb")).estimate_
    array([1.5, 7. ])
    """

    def __init__(self, *, clusters: Label = None, weights: Label = None) -> None:
        super().__init__(clusters=clusters, weights=weights)

    @property
    def _traits(self) -> Traits:
        plain = replace(_TRAITS_OF_A_MEAN, use_of_y="required", takes=ByArm)
        return plain.under(design_of(self))

    def _summarize(self, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> ByArm:
        return design_of(self).totals_by_arm(table, read_arms(table, y), omit, depth)

    def _contrast(self, summary: ByArm, sigma: PerParameter | None, *, complete: bool) -> Contrast:
        names, sources = design_of(self).labelled(summary.names)
        arms = summary.arms
        statistics = [as_statistic(mean_of(summary.parts[arm], sigma)) for arm in arms]
        return for_each_arm(arms, statistics, names, "mean in each arm", "arm level", sources)
