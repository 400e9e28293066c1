"""The mean of each column, overall or in each arm."""

from dataclasses import replace
from typing import Any

from ebyframe._rows.arms import read_arms
from ebyframe._rows.table import Table
from ebyframe._summaries.by_arm import ByArm
from ebyframe._summaries.column_sums import Depth
from ebyframe._summaries.summary import Events, Sums
from ebyframe.estimands._estimand import Contrast, Estimand, Traits, for_each_arm
from ebyframe.estimands._sampling import Sampling, one_mean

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
    weights : label, optional
        The column of X that holds sampling weights. Their scale does not matter, so they are not
        counts of repeated rows. Neither column is a parameter, and both need the rows.

    Examples
    --------
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import Mean
    >>> StudentCI(Mean()).fit([[1.0], [2.0], [6.0]]).estimate_
    array([3.])
    """

    def __init__(self, *, clusters: Any = None, weights: Any = None) -> None:
        self.clusters = clusters
        self.weights = weights

    @property
    def _sampling(self) -> Sampling:
        return Sampling(self.clusters, self.weights)

    @property
    def _traits(self) -> Traits:
        return self._sampling.traits(_OF_A_MEAN)

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        return self._sampling.summarize(table, None, omit, depth)

    def _contrast(self, summary: Any, sigma: Any, *, complete: bool) -> Contrast:
        names, sources = self._sampling.labelled(summary, complete=complete)
        return Contrast(one_mean(summary, sigma), names, "mean", "level", sources)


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

    @property
    def _traits(self) -> Traits:
        return self._sampling.traits(replace(_OF_A_MEAN, use_of_y="required", takes=ByArm))

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        return self._sampling.summarize(table, read_arms(table, y), omit, depth)

    def _contrast(self, summary: Any, sigma: Any, *, complete: bool) -> Contrast:
        names, sources = self._sampling.labelled(summary, complete=complete)
        pivots = [one_mean(summary.parts[arm], sigma) for arm in summary.arms]
        one_arm = Contrast(pivots[0], names, "mean in each arm", "arm level", sources)
        return for_each_arm(summary.arms, pivots, one_arm)
