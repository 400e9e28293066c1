"""Adjustment of the arms' means by covariates that were measured before assignment (CUPED).

An arm's adjusted mean is ``mean(y) - b' (mean(x) - pooled mean(x))``, where the slope b of the
outcome y on the covariates x is fitted within the arms and is common to them (Deng, Xu, Kohavi and
Walker, WSDM 2013). Two paths give that estimate, and differ in the standard error:

- For plain rows, each arm's joint moments are enough. They do not grow with the rows.
- With clusters or weights, the error is the jackknife's. Leaving a cluster out changes the slope,
  so this path needs the rows. It also serves ratios, whose two columns are both adjusted.

A covariate of categories or text is an indicator for each level (``_input.levels``). Columns that
are constant or redundant, as some always are then, cost no degrees of freedom.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.joint import GroupMoments, JointMoments, with_missing_indicators
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.levels import read_with_indicators, refuse_numbers_too
from ebyframe._aggregates.summary import ByArm
from ebyframe._input.arms import Arms
from ebyframe._input.columns import Clusters
from ebyframe._input.labels import to_mask, to_positions
from ebyframe._input.messages import listing
from ebyframe._input.table import Table
from ebyframe._numerics.rounding import is_jackknife_constant
from ebyframe._standard_errors.design import Design
from ebyframe._standard_errors.influence import without_stand_in_clusters
from ebyframe._standard_errors.jackknife import Jackknife, satterthwaite
from ebyframe._standard_errors.least_squares import RANK_TOLERANCE, LeaveOneOutFit, centred
from ebyframe._standard_errors.statistic import (
    Statistic,
    as_statistic,
    difference,
    lift,
    lift_of,
    lift_weights,
    ratio_of,
)
from ebyframe._typing import Floats, Ints, Labels, Mask

# The means of indicators lie between 0 and 1, so a smaller difference in them is rounding.
_INDICATOR_TOLERANCE = 1e-6


def covariate_groups(covariates: Labels, names: pd.Index) -> list[Ints]:
    """Return a group for each column that is no covariate: its place, then its covariates' places.

    ``covariates`` lists those of every metric, or maps a metric to its own.
    """
    if isinstance(covariates, Mapping):
        masks = [to_mask(entry, names, "covariates") for entry in covariates.values()]
        is_covariate = np.any([np.zeros(len(names), dtype=bool), *masks], axis=0)
        adjusted = to_positions(list(covariates), names, "covariates")
        is_both = is_covariate[adjusted]
        if is_both.any():
            raise ValueError(
                f"covariates names {listing(names[adjusted[is_both]])} both as a metric "
                "and as a covariate. A covariate must be measured before assignment."
            )
        mask_of = dict(zip(adjusted, masks, strict=True))
    else:
        is_covariate = to_mask(covariates, names, "covariates")
        mask_of = dict.fromkeys(np.flatnonzero(~is_covariate), is_covariate)
    metrics = np.flatnonzero(~is_covariate)
    if not len(metrics):
        raise ValueError("covariates names every column of X. Leave at least one metric.")
    return [np.append(metric, np.flatnonzero(mask_of.get(metric, False))) for metric in metrics]


def is_confounded(indicators: Floats, imbalance: Floats) -> bool:
    """Whether the levels tell the arms apart, as when each site has one arm only.

    ``indicators`` are centred within the arms, with shape (any number, L), and ``imbalance`` is the
    difference of the arms' means of them. The effect is identified only if that is in their span.
    """
    if not imbalance.size:
        return False
    products = indicators.T @ indicators
    in_span = products @ np.linalg.lstsq(products, imbalance, rcond=RANK_TOLERANCE)[0]
    return bool(np.abs(imbalance - in_span).max() > _INDICATOR_TOLERANCE)


# The first path: from joint moments


def compare_adjusted_moments(
    treated: GroupMoments, control: GroupMoments, *, relative: bool
) -> Statistic:
    """Return each group's adjusted difference in means, or if ``relative`` its adjusted lift."""
    statistics = []
    for first, second in zip(treated.groups, control.groups, strict=True):
        adjusted = _AdjustedMoments.of(first, second)
        if adjusted is None:
            statistics.append(Statistic.unknown(1, count=first.count + second.count))
        else:
            statistics.append(adjusted.lift() if relative else adjusted.difference())
    return Statistic.join(statistics)


@dataclass(frozen=True, eq=False)
class _AdjustedMoments:
    """These are two arms' joint moments of one metric and its covariates, with the fitted slope.

    The moments have p columns: the metric, its covariates, and any indicators.
    """

    treated: JointMoments
    control: JointMoments
    # The combination of the columns that is the residual, (1, -b), of shape (p,).
    residual: Floats
    # The factors on the standard error and on the degrees of freedom, for having fitted the slope.
    inflation: float
    df_share: float

    @classmethod
    def of(cls, treated: JointMoments, control: JointMoments) -> Self | None:
        """Fit the slope, or return None if the rows cannot tell it from the effect.

        As in the analysis of covariance, fitting q slopes multiplies the variance by
        (n - 2) / (n - 2 - q) and by 1 + d' S^-1 d n1 n0 / n. Here d is the difference of the arms'
        mean covariates, and S holds their sums of products within the arms, and has rank q.
        """
        count = treated.count + control.count
        if min(treated.count, control.count) < 2:
            return None
        treated, control = treated.aligned_with(control)
        # Least squares on the stacked factors is least squares within the arms.
        within = np.vstack([treated.factor, control.factor])
        refuse_numbers_too(treated.levels, np.vstack([within, treated.mean, control.mean]))
        of_levels = slice(len(treated.mean) - len(treated.levels), None)
        if is_confounded(within[:, of_levels], (treated.mean - control.mean)[of_levels]):
            return None

        norms = np.linalg.norm(within[:, 1:], axis=0)
        norms[norms == 0] = 1
        pseudo_inverse = np.linalg.pinv(within[:, 1:] / norms, RANK_TOLERANCE) / norms[:, None]
        # The trace of a projection is its rank.
        n_slopes = np.rint(np.trace(pseudo_inverse @ within[:, 1:]))
        residual_df = count - 2 - n_slopes
        if residual_df < 1:
            return None

        residual = np.append(1, -pseudo_inverse @ within[:, 0])
        imbalance = treated.mean[1:] - control.mean[1:]
        leverage = np.sum((imbalance @ pseudo_inverse) ** 2) * treated.count * control.count / count
        inflation = np.sqrt((count - 2) / residual_df * (1 + leverage))
        return cls(treated, control, residual, inflation, residual_df / (count - 2))

    def difference(self) -> Statistic:
        """Return the difference of the arms' mean residuals, with Welch's error, inflated."""
        arms = (self.treated, self.control)
        estimate = (self.treated.mean - self.control.mean) @ self.residual
        variances = [arm.variance_of_mean(self.residual) for arm in arms]
        stderr = np.sqrt(sum(variances)) * self.inflation
        if not (all(_metric_varies(arm) for arm in arms) and min(variances) > 0):
            # A constant arm says nothing of its mean. A NaN stays one.
            stderr *= 0
        df = satterthwaite(variances, [arm.count - 1 for arm in arms]) * self.df_share
        return Statistic(
            estimate=np.array([estimate]),
            stderr=np.array([stderr]),
            df=np.array([df]),
            count=np.array([self.treated.count + self.control.count], dtype=float),
            compared=self._adjusted_means(),
            minimum=np.min([[arm.minimum()] for arm in arms], axis=0),
            terms=(self.treated.term(1.0, self.residual), self.control.term(-1.0, self.residual)),
        )

    def lift(self) -> Statistic:
        """Return the lift of the adjusted means, which the pooled covariates make dependent."""
        absolute = self.difference()
        treated_mean, control_mean = self._adjusted_means()
        if not _metric_varies(self.control) and self.control.mean[0] == 0:
            # A control of nothing but zeros has no base, wherever the slope would put its mean.
            control_mean *= 0
        of_treated, of_control = self._mean_weights()
        treated_slope, control_slope = lift_weights(treated_mean, control_mean)
        of_lift = treated_slope * of_treated + control_slope * of_control
        # The control's term already has the weight -1.
        treated_term, control_term = absolute.terms
        linear = replace(
            absolute,
            stderr=np.sqrt(self._covariance(of_lift, of_lift)) * (absolute.stderr > 0),
            terms=(treated_term.times(treated_slope), control_term.times(-control_slope)),
        )
        control_variance = self._covariance(of_control, of_control)
        covariance = self._covariance(of_treated, of_control)
        return lift_of(linear, treated_mean, control_mean, control_variance, covariance)

    def _mean_weights(self) -> Floats:
        """Return the adjusted means as weights on the arms' column means, of shape (2, 2, p).

        The axes are the adjusted mean, the arm that it draws on, and the column. With s for the
        treated arm's share of the rows and d for the difference in the covariates, the treated
        mean loses (1 - s) b' d and the control's gains s b' d.
        """
        metric = np.eye(len(self.residual))[0]
        slope = metric - self.residual
        share = self.treated.count / (self.treated.count + self.control.count)
        of_treated = (metric - (1 - share) * slope, (1 - share) * slope)
        of_control = (share * slope, metric - share * slope)
        return np.array([of_treated, of_control])

    def _adjusted_means(self) -> Floats:
        """Return the treated arm's adjusted mean and the control's, of shape (2, 1)."""
        column_means = [self.treated.mean, self.control.mean]
        means: Floats = np.einsum("ijk,jk->i", self._mean_weights(), column_means)
        return means[:, None]

    def _covariance(self, left: Floats, right: Floats) -> float:
        """Return the covariance of two weighted sums, of shape (2, p), of the arms' means."""
        covariance = 0.0
        for arm, first, second in zip((self.treated, self.control), left, right, strict=True):
            sum_of_products = (arm.factor @ first) @ (arm.factor @ second)
            covariance += sum_of_products / (arm.count * (arm.count - 1))
        return covariance * self.inflation**2


def _metric_varies(arm: JointMoments) -> bool:
    return bool(arm.factor[:, 0].any())


# The second path: from the rows


def rows_with_covariates(
    table: Table, columns: Table, covariates: Ints, arms: Arms, design: Design, omit: bool
) -> ByArm:
    """Return each arm's rows of some of a table's ``columns``, with covariates at those places."""
    X, levels = read_with_indicators(columns, covariates, allow_nan=omit)
    return design.rows_by_arm(table, X, arms).mapped(lambda rows: replace(rows, levels=levels))


def compare_adjusted_rows(
    treated: KeptRows, control: KeptRows, *, groups: list[Ints], relative: bool
) -> Statistic:
    """Return each group's adjusted difference in means, or if ``relative`` its adjusted lift."""
    statistics = []
    for group in groups:
        adjusted = _AdjustedRows.of([treated, control], group, n_outcomes=1)
        if adjusted is None:
            statistics.append(Statistic.unknown(1, count=len(treated) + len(control)))
        elif relative:
            base = adjusted.as_base(1, adjusted.mean(1))
            statistics.append(adjusted.finish(lift(adjusted.mean(0), base)))
        else:
            statistics.append(adjusted.finish(difference(adjusted.mean(0), adjusted.mean(1))))
    return Statistic.join(statistics)


def adjusted_ratio(arms: Sequence[KeptRows], columns: Ints) -> Statistic:
    """Return one arm's ratio of adjusted means, or the first arm's ratio minus the second's.

    ``columns`` holds the places of the numerator, the denominator, and any covariates.
    """
    adjusted = _AdjustedRows.of(arms, columns, n_outcomes=2)
    if adjusted is None:
        return Statistic.unknown(1, count=sum(len(arm) for arm in arms))
    if len(arms) == 1:
        return adjusted.finish(adjusted.ratio(0))
    return adjusted.finish(difference(adjusted.ratio(0), adjusted.ratio(1)))


def compare_adjusted_ratios(
    treated: KeptRows, control: KeptRows, *, relative: bool
) -> tuple[Statistic, Floats]:
    """Return the difference or the lift of two arms' ratios, and their denominators' z-scores.

    The rows hold the numerator, the denominator, and any covariates. The scores have shape (2, 1).
    """
    columns = np.arange(treated.X.shape[1] - len(treated.levels))
    adjusted = _AdjustedRows.of([treated, control], columns, n_outcomes=2)
    if adjusted is None:
        count = sum(len(arm.usable(slice(2))) for arm in (treated, control))
        return Statistic.unknown(1, count), np.full((2, 1), np.nan)
    first = adjusted.jackknife_of_ratio(0)
    second = adjusted.jackknife_of_ratio(1)
    statistic = lift(first, adjusted.as_base(1, second)) if relative else difference(first, second)
    # Numerators of nothing but zeros are a constant arm, however their denominators vary.
    statistic = replace(statistic, stderr=statistic.stderr * ~adjusted.is_zero.any())
    shifts = [adjusted.mean(arm, 1).leave_one_out(slice(None)) for arm in (0, 1)]
    return adjusted.finish(statistic), adjusted.means[:, 1:] / np.linalg.norm(shifts, axis=2)


@dataclass(frozen=True, eq=False)
class _AdjustedRows:
    """These are the adjusted means of m outcomes in A arms, and their jackknife over G clusters.

    Without clusters, each row is one.
    """

    # The usable rows of all the arms, and the clusters' ids.
    rows: KeptRows
    keys: pd.Index
    # The adjusted means, of shape (A, m).
    means: Floats
    # Each of those less what it is without each cluster: (A, m, G).
    changes: Floats
    # A cluster's share of an arm's weight, and the variance of its mean in that arm, were its rows
    # independent with variance 1: (A, G).
    cluster_share: Floats
    unit_variance: Floats
    # Each arm's number of rows and least outcome, and whether any of its outcomes varies: (A,).
    count: Floats
    minimum: Floats
    varies: Mask
    # Whether an arm's first outcome is 0 in every row: (A,).
    is_zero: Mask
    # The share of the degrees of freedom that is left after fitting the slope.
    df_share: float
    has_covariates: bool

    @classmethod
    def of(cls, arms: Sequence[KeptRows], columns: Ints, n_outcomes: int) -> Self | None:
        """Adjust the first ``n_outcomes`` columns by the rest, if the arms can be compared."""
        arms = [arm.with_columns(columns).usable(slice(n_outcomes)) for arm in arms]
        counts = [len(arm) for arm in arms]
        if not all(counts):
            return None
        rows = reduce(add, arms)
        share = rows.share
        units = rows.units
        n_arms = len(arms)
        arm_of_row = np.repeat(np.arange(n_arms), counts)

        # Regress the outcomes on the arms and the covariates, all centred within the arms.
        refuse_numbers_too(rows.levels, rows.X[:, : len(columns)])
        values = with_missing_indicators(rows.X, n_outcomes, len(rows.levels))
        deviations, column_means = _centred_by_arm(values, share, arm_of_row, n_arms)
        outcomes, covariates = np.hsplit(np.vstack(deviations), [n_outcomes])
        of_levels = slice(values.shape[1] - len(rows.levels), None)
        indicators = np.vstack([of_arm[:, of_levels] for of_arm in deviations])
        if is_confounded(indicators, (column_means[0] - column_means[-1])[of_levels]):
            return None
        regressors = np.hstack([np.eye(n_arms)[arm_of_row], covariates])
        fit = LeaveOneOutFit.of(regressors, outcomes, share, units)

        weight = _sum_by_arm_and_cluster(share, arm_of_row, n_arms, units)
        squared_weight = _sum_by_arm_and_cluster(share**2, arm_of_row, n_arms, units)
        arm_weight = weight.sum(axis=1, keepdims=True)

        # An adjusted mean is the arm's prediction at the pooled mean of the covariates.
        to_pooled_mean = (arm_weight.T @ column_means - column_means)[:, n_outcomes:]
        predictions = np.hstack([np.eye(n_arms), to_pooled_mean])
        changes = fit.leave_one_out(predictions)

        # Leaving a cluster out changes that pooled mean too.
        slopes = fit.estimate(np.eye(regressors.shape[1])[n_arms:])
        explained = (covariates - to_pooled_mean[arm_of_row]) @ slopes
        other_clusters_weight = 1 - weight.sum(axis=0)
        for outcome in range(n_outcomes):
            totals = np.bincount(units.codes, share * explained[:, outcome], len(units.keys))
            changes[:, outcome] += totals / other_clusters_weight

        # There is no standard error where the estimate cannot do without some one cluster.
        has_one_cluster = np.count_nonzero(weight, axis=1) < 2
        first_minus_second = predictions[:1] - predictions[1:].sum(axis=0)
        changes[has_one_cluster | fit.rests_on_one_cluster(first_minus_second)] = np.nan
        return cls(
            rows=rows,
            keys=units.keys,
            means=column_means[:, :n_outcomes] + fit.estimate(predictions),
            changes=changes,
            cluster_share=weight / arm_weight,
            unit_variance=np.where(weight > 0, squared_weight / weight**2, 0.0),
            count=np.array(counts, dtype=float),
            minimum=np.array([arm.X[:, :n_outcomes].min() for arm in arms]),
            varies=np.array([of_arm[:, :n_outcomes].any() for of_arm in deviations]),
            is_zero=np.array([not arm.X[:, 0].any() for arm in arms]),
            df_share=_share_of_df_left(fit.basis, share, units, weight),
            has_covariates=bool(covariates.any()),
        )

    def mean(self, arm: int, outcome: int = 0) -> Jackknife:
        return self._jackknife(arm, self.means[arm, outcome, None], self.changes[arm, outcome])

    def as_base(self, arm: int, value: Jackknife) -> Jackknife:
        """Return an arm's mean or ratio as the base of a lift: 0 if it has nothing but zeros."""
        return replace(value, estimate=value.estimate * 0) if self.is_zero[arm] else value

    def jackknife_of_ratio(self, arm: int) -> Jackknife:
        """Return the ratio R = a / b of an arm's two adjusted means.

        If leaving a cluster out lowers a by da and b by db, it lowers R by (da - R db) / (b - db).
        """
        numerator, denominator = self.means[arm, :, None]
        numerator_changes, denominator_changes = self.changes[arm]
        ratio = numerator / np.where(denominator == 0, np.nan, denominator)
        changes = numerator_changes - ratio * denominator_changes
        changes /= denominator - denominator_changes
        return self._jackknife(arm, ratio, changes)

    def ratio(self, arm: int) -> Statistic:
        """Return an arm's ratio, ready for Fieller's interval."""
        jackknife = self.jackknife_of_ratio(arm)
        denominator = self.means[arm, 1:]
        # These are scaled so that their sums of products are the jackknife's covariances.
        top = self.mean(arm, 0).leave_one_out(slice(None))[0]
        bottom = self.mean(arm, 1).leave_one_out(slice(None))[0]
        linear = as_statistic(jackknife)
        return ratio_of(linear, jackknife.estimate, denominator, bottom @ bottom, top @ bottom)

    def finish(self, statistic: Statistic) -> Statistic:
        """Charge a statistic of these means for the slope, and for any arm that is constant."""
        # A constant arm's mean varies with the slope, and still says nothing of its own error.
        stderr = statistic.stderr * self.varies.all()
        statistic = replace(statistic, stderr=stderr, df=statistic.df * self.df_share)
        return without_stand_in_clusters(statistic, self.rows)

    def _jackknife(self, arm: int, estimate: Floats, changes: Floats) -> Jackknife:
        """Return the jackknife of one estimate in an arm, from its changes of shape (G,)."""
        n_clusters = np.count_nonzero(self.cluster_share[arm])
        scaled = changes[None] * np.sqrt((n_clusters - 1) / n_clusters)
        scaled[is_jackknife_constant(np.sum(scaled**2, axis=1), estimate)] = 0
        this_arm = slice(arm, arm + 1)
        return Jackknife(
            estimate=estimate,
            count=self.count[this_arm],
            keys=self.keys,
            share=self.cluster_share[this_arm],
            unit_variance=self.unit_variance[this_arm],
            leave_one_out=scaled.__getitem__,
            minimum=self.minimum[this_arm],
            is_local=not self.has_covariates,
        )


def _centred_by_arm(
    values: Floats, share: Floats, arm_of_row: Ints, n_arms: int
) -> tuple[list[Floats], Floats]:
    """Return each arm's rows less its means, and those means with shape (A, n_columns)."""
    deviations = []
    means = []
    for arm in range(n_arms):
        in_arm = arm_of_row == arm
        arm_deviations, arm_means = centred(values[in_arm], share[in_arm])
        deviations.append(arm_deviations)
        means.append(arm_means)
    return deviations, np.array(means)


def _sum_by_arm_and_cluster(
    values: Floats, arm_of_row: Ints, n_arms: int, units: Clusters
) -> Floats:
    n_clusters = len(units.keys)
    totals = np.bincount(arm_of_row * n_clusters + units.codes, values, n_arms * n_clusters)
    return np.asarray(totals, dtype=float).reshape(n_arms, n_clusters)


def _share_of_df_left(basis: Floats, share: Floats, units: Clusters, weight: Floats) -> float:
    """Return the share of the G - A degrees of freedom between clusters that the slopes leave.

    Only the part of a covariate that lies between clusters costs any. That cost is the trace of
    the hat matrix Q Q' over the clusters' means, less what the arms alone would give. ``weight``
    has shape (A, G), and holds the shares of the rows in each arm and cluster.
    """
    n_arms, n_clusters = weight.shape
    root_share = np.sqrt(share)
    totals = [np.bincount(units.codes, column * root_share, n_clusters) for column in basis.T]
    of_all_regressors = np.sum(np.square(totals), axis=0)
    of_the_arms = np.sum(weight**2 / weight.sum(axis=1, keepdims=True), axis=0)
    cluster_weight = weight.sum(axis=0)
    # A cluster with no rows here gives 0 / 0.
    cost = np.nansum((of_all_regressors - of_the_arms) / cluster_weight)
    available = max(np.count_nonzero(cluster_weight) - n_arms, 1)
    return float(np.clip(1 - cost / available, 0, 1))
