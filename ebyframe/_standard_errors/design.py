"""How the rows were sampled, and the route from them to a standard error.

Every route has two steps. An estimand's ``_summarize`` reduces a table to something that adds up
over batches, and its ``_contrast`` turns that into a ``Statistic``. There are several routes
because each keeps as little as its case allows:

================= ==================== ================================ =======================
Case              What a fit keeps     The standard error               Where
================= ==================== ================================ =======================
plain means       ``Sums``             s / sqrt(n)                      ``statistic.py``
with weights      ``WeightedTotals``   the sandwich, of a ratio         ``weights.py``
with clusters     ``ClusterSums``      the jackknife over the clusters  ``jackknife.py``
covariates alone  ``GroupMoments``     that of the residuals' means     ``covariates.py``
covariates, with  ``KeptRows``         the jackknife, by the            ``covariates.py``
either of those                        least-squares update
strata            ``StratumSums``      Welch's in each, averaged        ``strata.py``
strata, with any  totals for clusters, the jackknife in each, averaged  ``strata_jackknife.py``
other design      or ``KeptRows``
any statistic     ``KeptRows``         that of the mean influence       ``influence.py``
================= ==================== ================================ =======================

- Plain sums are a few numbers a column and need no rows, so they serve millions of columns,
  streams, and the summaries that users give.
- A weighted mean is the ratio of the means of w x and w, so it needs their joint moments. Those do
  not grow with the rows either.
- A mean without one cluster follows from each cluster's totals, which grow with the clusters.
- A slope on covariates follows from joint moments. But the slope without one cluster does not, so
  with clusters or weights the rows are kept.
- Strata need each arm's sums, or each cluster's totals, in each stratum. Their shares tie the two
  arms together, so they have comparisons of their own and no case in ``mean_of``. With covariates,
  or with weights and no clusters, the rows are kept.
- Other statistics, such as scores, correlations and a user's own, have no totals at all. They give
  each row's influence, whose mean is then treated as plain or as clustered.

To add a design:

1. Make it a field of ``Design``, heeded by ``is_plain`` and ``metrics``. Give the estimands an
   argument of the same name, which ``design_of`` reads.
2. Write its totals, which must add up, and their standard error in a file of its own here.
3. If each arm's mean has an error of its own, as with weights, choose the totals in
   ``Design.totals`` and add a case to ``mean_of``; differences and lifts then follow. If it ties
   the arms together, as strata do, choose them in ``Design.totals_by_arm``, and give
   ``ArmComparison._comparison`` a function that compares two arms.
4. Give the ``Statistic`` its ``terms``, the samples from which the padding works.
5. For covariates, ratios and influence values it must travel in ``KeptRows``, and be read by
   ``covariates.py``, ``ratios.py`` and ``influence.py``, or else be refused there.
6. State what it assumes in ``Traits.under``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import Depth, group_sums
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.summary import ByArm, Events, Sums
from ebyframe._input.arms import Arms
from ebyframe._input.columns import (
    Clusters,
    other_places,
    read_clusters,
    read_row_weights,
    read_strata,
    unite,
)
from ebyframe._input.table import Table
from ebyframe._standard_errors.jackknife import ClusterSums, Jackknife, jackknife_of_means
from ebyframe._standard_errors.statistic import Statistic, difference, lift, mean_statistic
from ebyframe._standard_errors.strata import StratumClusterSums, StratumSums
from ebyframe._standard_errors.weights import WeightedTotals
from ebyframe._typing import Array, Floats, Ints, Label, Mask, PerParameter

# A count of events below this is few. It lies between whole numbers, so rounding cannot matter.
_FEWEST_EVENTS = 9.5

# What the means of one sample can be computed from. Only a user gives Events.
_MeanTotals: TypeAlias = Sums | WeightedTotals | ClusterSums | Events


@dataclass(frozen=True)
class Design:
    """A design names the columns that hold each row's cluster, weight and stratum, if any.

    All the other columns of a table are called its metrics.
    """

    clusters: Label = None
    weights: Label = None
    # These columns are crossed.
    strata: tuple[Label, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Whether the rows are independent, count equally, and are not in strata."""
        return self.clusters is None and self.weights is None and not self.strata

    def metrics(self, names: pd.Index) -> Ints:
        """Return the places of the metrics among a table's columns."""
        return other_places(names, self.clusters, self.weights, *self.strata)

    def labelled(self, names: pd.Index) -> tuple[pd.Index, Ints | None]:
        """Return the K metrics' names, and their places with shape (K, 1) unless they are all."""
        if self.is_plain:
            return names, None
        places = self.metrics(names)
        return names[places], places[:, None]

    def metric_columns(self, table: Table) -> Table:
        return table.take(self.metrics(table.names))

    def totals(
        self, table: Table, values: Table, arms: Arms | None, omit: bool, depth: Depth
    ) -> Sequence[_MeanTotals]:
        """Return what the means of ``values`` need, for each arm or else for all the rows as one.

        ``table`` has the same rows as ``values``, and holds their clusters and weights.
        """
        clusters, weights = self._read(table)
        codes = None if arms is None else arms.codes
        n_arms = 1 if arms is None else len(arms.labels)
        if clusters is not None:
            return ClusterSums.of(table.names, values, codes, n_arms, clusters, weights, omit)
        if weights is None:
            return group_sums(values, codes, n_arms, omit=omit, depth=depth)
        if codes is None:
            return [WeightedTotals.of(table.names, values, slice(None), weights, omit, depth)]
        return [
            WeightedTotals.of(table.names, values, codes == arm, weights, omit, depth)
            for arm in range(n_arms)
        ]

    def overall_totals(self, table: Table, omit: bool, depth: Depth) -> _MeanTotals:
        """Return what the metrics' means over all the rows need."""
        return self._metric_totals(table, None, omit, depth)[0]

    def totals_by_arm(self, table: Table, arms: Arms, omit: bool, depth: Depth) -> ByArm:
        """Return what the metrics' means in each arm need."""
        if self.strata:
            return self._totals_by_stratum(table, arms, omit)
        return ByArm.of(arms, list(self._metric_totals(table, arms, omit, depth)))

    def rows(self, table: Table, X: Floats, y: Array | None = None) -> KeptRows:
        """Return the rows of X and y, with what the table says of their design."""
        clusters, weights = self._read(table)
        strata = read_strata(table, self.strata) if self.strata else None
        return KeptRows(table.names, X, y, clusters, weights, strata=strata)

    def rows_by_arm(self, table: Table, X: Floats, arms: Arms) -> ByArm:
        return ByArm.of(arms, self.rows(table, X).split(arms.codes, len(arms.labels)))

    def check(self, summary: ByArm | ClusterSums | KeptRows) -> None:
        """Refuse the summary of a complete table that has only one cluster."""
        if self.clusters is None:
            return
        parts = summary.parts.values() if isinstance(summary, ByArm) else [summary]
        keys, _ = unite([part.some_keys() for part in parts])
        if len(keys) < 2:
            raise ValueError(
                f"Column {self.clusters!r}, given as clusters, holds only one cluster, so nothing "
                "shows how clusters vary. Add the rows of other clusters; to speak of this one "
                "alone, drop the column and leave clusters out."
            )

    def _totals_by_stratum(self, table: Table, arms: Arms, omit: bool) -> ByArm:
        metrics = self.metric_columns(table)
        if self.clusters is None and self.weights is not None:
            # A weighted residual's extremes depend on its stratum's mean, which is yet to be known.
            return self.rows_by_arm(table, metrics.to_array(allow_nan=omit), arms)
        clusters, weights = self._read(table)
        strata = read_strata(table, self.strata)
        grouped = (table.names, metrics, arms.codes, len(arms.labels), strata)
        if clusters is None:
            return ByArm.of(arms, StratumSums.of(*grouped, omit))
        return ByArm.of(arms, StratumClusterSums.of(*grouped, clusters, weights, omit))

    def _metric_totals(
        self, table: Table, arms: Arms | None, omit: bool, depth: Depth
    ) -> Sequence[_MeanTotals]:
        # A plain table is all metrics, and is summed where it lies, without a copy.
        metrics = table if self.is_plain else self.metric_columns(table)
        return self.totals(table, metrics, arms, omit, depth)

    def _read(self, table: Table) -> tuple[Clusters | None, Floats | None]:
        clusters = None if self.clusters is None else read_clusters(table, self.clusters)
        weights = None if self.weights is None else read_row_weights(table, self.weights)
        return clusters, weights


def mean_of(totals: _MeanTotals, sigma: PerParameter | None = None) -> Statistic | Jackknife:
    """Return one sample's means with their standard errors, by the route that its totals are for.

    Clusters give a ``Jackknife``, which keeps each cluster's part in the error, since two arms may
    share clusters. ``difference``, ``lift`` and ``as_statistic`` take either kind of result.
    ``sigma`` is a known standard deviation of plain rows.
    """
    if isinstance(totals, ClusterSums):
        return jackknife_of_means(totals)
    if isinstance(totals, WeightedTotals):
        minimum = np.array([joint.minimum() for joint in totals.joints])
        return replace(mean_statistic(totals.as_sums()), minimum=minimum)
    if isinstance(totals, Events):
        # A Poisson count's variance is its mean, so no degrees of freedom go to estimating it.
        statistic = mean_statistic(totals.as_instants())
        return replace(statistic, df=np.full(len(totals.names), np.inf), count=totals.total)
    return mean_statistic(totals, sigma)


def compare_means(
    treated: _MeanTotals,
    control: _MeanTotals,
    *,
    relative: bool = False,
    sigma: PerParameter | None = None,
) -> Statistic:
    """Return the difference of two samples' means, or if ``relative`` the lift."""
    compare = lift if relative else difference
    statistic = compare(mean_of(treated, sigma), mean_of(control, sigma))
    if not (isinstance(treated, Sums) and isinstance(control, Sums)):
        return statistic
    # Another tool may have made the sums. A change within its rounding has no sign.
    change = treated.estimate - control.estimate
    is_rounding = np.abs(change) <= treated.rounding_error() + control.rounding_error()
    return replace(statistic, change=np.where(is_rounding, 0, change))


def rare_proportions(summary: object, mean: Statistic) -> Mask | None:
    """Return the metrics whose clusters' totals could count ones, with few ones or few zeros.

    It is None for a summary that does not hold the totals of clusters.
    """
    if not isinstance(summary, ClusterSums):
        return None
    is_rare: Mask = np.minimum(mean.estimate, 1 - mean.estimate) * mean.count < _FEWEST_EVENTS
    totals = summary.total[is_rare]
    sizes = np.broadcast_to(summary.weight, summary.total.shape)[is_rare]
    could_count_ones = (totals % 1 == 0) & (totals >= 0) & (totals <= sizes)
    is_rare[is_rare] = could_count_ones.all(axis=1)
    return is_rare
