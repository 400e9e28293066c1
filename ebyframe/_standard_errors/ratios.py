"""Ratios of two means, R = mean(a) / mean(b), and their comparison between two arms.

To first order R is the mean of the *linearized* values ``R + (a - R b) / mean(b)``, which is the
delta method. Plain rows give the moments of those from the joint moments of a and b. Any other
design keeps the rows. The method fails where mean(b) cannot be told from 0, so a comparison carries
that mean's z-score, from which on its interval is the whole line.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ebyframe._aggregates.joint import GroupMoments, JointMoments
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._standard_errors.covariates import compare_adjusted_ratios
from ebyframe._standard_errors.statistic import (
    Statistic,
    difference,
    lift,
    mean_statistic,
    ratio_of,
)
from ebyframe._standard_errors.strata_jackknife import compare_within_strata
from ebyframe._typing import Floats


def ratio_of_means(joint: JointMoments) -> Statistic:
    """Return R = mean(a) / mean(b) for two columns a and b, ready for Fieller's interval.

    To first order R is the mean of the rows R + (a - R b) / mean(b), which gives its standard
    error. Fieller's interval also needs the variance of mean(b), and its covariance with mean(a).
    """
    numerator, denominator = joint.mean[:, None]
    if joint.count < 2 or denominator[0] == 0:
        return Statistic.unknown(1, joint.count)
    ratio = numerator / denominator
    residuals = joint.term(1.0, np.append(1, -ratio) / denominator).sums
    linear = mean_statistic(residuals.shifted(ratio))
    variance = joint.variance_of_mean(np.array([0.0, 1.0]))
    covariance = joint.factor[:, 0] @ joint.factor[:, 1] / (joint.count * (joint.count - 1))
    return ratio_of(linear, ratio, denominator, variance, covariance)


def compare_ratio_moments(
    treated: GroupMoments, control: GroupMoments, *, relative: bool
) -> Statistic:
    """Return the difference of two arms' ratios, or if ``relative`` the lift, for plain rows."""
    joints = [treated.groups[0], control.groups[0]]
    first, second = map(ratio_of_means, joints)
    if first.denominator_z is None or second.denominator_z is None:
        return Statistic.unknown(1, count=sum(joint.count for joint in joints))
    statistic = lift(first, second) if relative else difference(first, second)
    # Linearized values can be negative where no value in the data is.
    minima = [np.nan if joint.extremes is None else joint.extremes.min() for joint in joints]
    statistic = replace(statistic, minimum=np.min(minima, keepdims=True))
    return _limited_by(statistic, np.array([first.denominator_z, second.denominator_z]))


def compare_ratio_rows(treated: KeptRows, control: KeptRows, *, relative: bool) -> Statistic:
    """Return the same from rows that hold a, b and any covariates, with the jackknife's error."""
    return _limited_by(*compare_adjusted_ratios(treated, control, relative=relative))


def compare_ratios_within_strata(
    treated: KeptRows, control: KeptRows, *, population: Sequence[KeptRows], relative: bool
) -> Statistic:
    """Return the same where each arm's a and b are first averaged over the strata.

    Each arm's rows are linearized about its two averages, and then compared as any metric is. So
    covariates adjust the linearized values by one slope.
    """
    others = [rows for rows in population if rows is not treated and rows is not control]
    arms = [rows.usable(slice(2)) for rows in (treated, control, *others)]
    covariates = np.arange(2, treated.X.shape[1] - len(treated.levels))

    def compare(parts: Sequence[KeptRows], columns: Sequence[int], *, relative: bool) -> Statistic:
        groups = [np.array(columns)]
        return compare_within_strata(*parts[:2], population=parts, relative=relative, groups=groups)

    of_numerators = compare(arms, [0], relative=False)
    # A lift gives the z-score of its base, so each arm is the base in turn.
    of_denominators = compare(arms, [1], relative=True)
    swapped = compare([arms[1], arms[0], *arms[2:]], [1], relative=True)
    numerators = of_numerators.compared
    denominators = of_denominators.compared
    if numerators is None or denominators is None or not np.all(np.abs(denominators) > 0):
        unknown = Statistic.unknown(1, count=of_numerators.count[0])
        return replace(unknown, left_out=of_numerators.left_out)

    linearized = [*map(_linearized, arms[:2], numerators, denominators), *arms[2:]]
    statistic = compare(linearized, [0, *covariates], relative=relative)
    minimum = np.min([rows.X[:, :2].min() for rows in arms[:2]], keepdims=True)
    z_scores = np.array([swapped.denominator_z, of_denominators.denominator_z], dtype=float)
    return _limited_by(replace(statistic, minimum=minimum), z_scores)


def _linearized(rows: KeptRows, numerator: Floats, denominator: Floats) -> KeptRows:
    """Return the rows with the values that are linearized about these two means in place of a."""
    ratio = numerator / denominator
    X = rows.X.copy(order="F")
    X[:, 0] = ratio + (X[:, 0] - ratio * X[:, 1]) / denominator
    return replace(rows, X=X)


def _limited_by(statistic: Statistic, z_scores: Floats) -> Statistic:
    """Return a comparison that also heeds the z-scores of the two arms' mean(b), of shape (2, 1).

    A lift has a z-score already, that of the control's ratio, and keeps its sign.
    """
    weakest = np.min(np.abs(z_scores), axis=0)
    own = np.inf if statistic.denominator_z is None else statistic.denominator_z
    return replace(statistic, denominator_z=np.clip(own, -weakest, weakest))
