"""The mean of each column, overall or in each arm."""

from dataclasses import replace
from typing import Any

import numpy as np

from ebyframe._aggregates.by_arm import ByArm
from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.summary import Events, Sums
from ebyframe._input.arms import read_arms
from ebyframe._input.per_parameter import Bounds
from ebyframe._input.table import Table
from ebyframe._standard_errors.design import mean_of
from ebyframe._standard_errors.influence import InfluenceSample, influence_statistic, present_mean
from ebyframe._standard_errors.statistic import as_statistic
from ebyframe.estimands._contrast import (
    Contrast,
    Traits,
    for_each_arm,
)
from ebyframe.estimands._estimand import Estimand, design_of

_OF_A_MEAN = Traits(
    "unused",
    (Sums, Events),
    gaussian_model="independent Gaussian rows",
    subgaussian_model="independent rows that are sub-Gaussian with the given sigma",
)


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

    def __init__(self, *, clusters: Any = None, weights: Any = None, bounds: Any = None) -> None:
        super().__init__(clusters=clusters, weights=weights)
        self.bounds = bounds

    @property
    def _traits(self) -> Traits:
        bounded = replace(Traits.of_rows("unused"), has_limits=True)
        return (_OF_A_MEAN if self.bounds is None else bounded).under(design_of(self))

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        design = design_of(self)
        if self.bounds is None:
            return design.means(table, None, omit, depth)
        metrics = table.take(design.metrics(table.names))
        bounds, X = Bounds(self.bounds).for_columns(metrics.names), metrics.to_array(allow_nan=omit)
        bounds.check(np.fmin.reduce(X), np.fmax.reduce(X))
        return replace(design.rows(table, X), context=np.array([bounds.low, bounds.high]))

    def _contrast(self, summary: Any, sigma: Any, *, complete: bool) -> Contrast:
        names, sources = design_of(self).labelled(summary.names)
        if self.bounds is None:
            return Contrast(as_statistic(mean_of(summary, sigma)), names, "mean", "level", sources)
        rows, span = summary.usable(slice(0)), summary.context
        stratum = InfluenceSample(slice(None), rows.X, 1.0, (span[0], span[1], np.inf))
        statistic = influence_statistic(rows, present_mean(rows.X, rows.share), [stratum])
        statistic = replace(statistic, count=np.sum(~np.isnan(rows.X), axis=0) * 1.0, bounds=span)
        return Contrast(statistic, names, "mean", "level", sources, space=tuple(span))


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

    def __init__(self, *, clusters: Any = None, weights: Any = None) -> None:
        super().__init__(clusters=clusters, weights=weights)

    @property
    def _traits(self) -> Traits:
        return (replace(_OF_A_MEAN, use_of_y="required", takes=ByArm)).under(design_of(self))

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        return design_of(self).means(table, read_arms(table, y), omit, depth)

    def _contrast(self, summary: Any, sigma: Any, *, complete: bool) -> Contrast:
        names, sources = design_of(self).labelled(summary.names)
        statistics = [as_statistic(mean_of(summary.parts[arm], sigma)) for arm in summary.arms]
        one_arm = Contrast(statistics[0], names, "mean in each arm", "arm level", sources)
        return for_each_arm(summary.arms, statistics, one_arm)
