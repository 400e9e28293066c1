"""The ratio of the means of two columns."""

from typing import Any

import numpy as np
import pandas as pd

from ebyframe._aggregates.by_arm import ByArm
from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.joint import GroupMoments, JointMoments, joint_moments
from ebyframe._input.arms import read_arms
from ebyframe._input.labels import as_names, to_positions
from ebyframe._input.messages import listing
from ebyframe._input.table import Table
from ebyframe._standard_errors.covariates import covariate_groups
from ebyframe._standard_errors.least_squares import AdjustedArms
from ebyframe._standard_errors.statistic import Statistic, difference, mean_statistic, ratio_of
from ebyframe._typing import Ints
from ebyframe.estimands._contrast import (
    Contrast,
    Traits,
    against_control,
)
from ebyframe.estimands._estimand import Estimand, design_of


class Ratio(Estimand):
    """The mean of one column over that of another, or with ``y`` its difference between arms.

    For metrics such as clicks per view when the rows are users. The parameters are named
    ``"numerator/denominator"``. One ratio gets Fieller's interval (JRSS B, 1954) and a
    difference the delta method; either is the whole line where a denominator cannot be told
    from 0. Assumes independent rows with finite variances; intervals are asymptotic.

    Parameters
    ----------
    numerator, denominator : label or list
        Columns, paired in order. One denominator may serve several numerators.
    control : label, optional
        The control arm, where ``y`` is given; by default the first.
    covariates : list or dict, optional
        Between arms: columns measured before assignment, such as the same two from an earlier
        period. Both means are adjusted by them. A dict maps a numerator to its own.
    clusters : label, optional
        As for :class:`Mean`. With either of these two, a fit keeps the rows in memory.

    Examples
    --------
    >>> import pandas as pd
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import Ratio
    >>> X = pd.DataFrame({"clicks": [1, 0, 3, 2] * 5, "views": [5, 4, 9, 6] * 5})
    >>> ci = StudentCI(Ratio("clicks", "views")).fit(X)
    >>> ci.parameter_names_[0], ci.estimate_
    ('clicks/views', array([0.25]))
    """

    def __init__(
        self,
        numerator: Any,
        denominator: Any,
        *,
        control: Any = None,
        covariates: Any = None,
        clusters: Any = None,
    ) -> None:
        self.numerator = numerator
        self.denominator = denominator
        self.control = control
        self.covariates = covariates
        self.clusters = clusters

    @property
    def _traits(self) -> Traits:
        return (Traits("optional", columnwise=False)).under(design_of(self))

    def _pairs(self, names: pd.Index) -> Ints:
        top = to_positions(self.numerator, names, "numerator")
        bottom = to_positions(self.denominator, names, "denominator")
        if not len(top) or len(bottom) not in (1, len(top)):
            raise ValueError(
                "Give at least one numerator, and one denominator for all of them or one for each; "
                f"got {len(top)} and {len(bottom)}."
            )
        return np.column_stack(np.broadcast_arrays(top, bottom))

    def _groups(self, names: pd.Index) -> list[Ints]:
        """The two columns of each ratio, followed by those of its covariates."""
        pairs = self._pairs(names)
        if self.covariates is None:
            return list(pairs)
        own = {group[0]: group[1:] for group in covariate_groups(self.covariates, names)}
        if clash := [names[at] for at in np.unique(pairs) if at not in own]:
            raise ValueError(
                f"covariates names {listing(clash)}, which is part of a ratio. A covariate must be "
                "measured before assignment."
            )
        return [np.append(pair, np.union1d(own[pair[0]], own[pair[1]])) for pair in pairs]

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        has_arms = any(given is not None for given in (y, self.control, self.covariates))
        arms, groups = read_arms(table, y) if has_arms else None, self._groups(table.names)
        if self.covariates is None and self.clusters is None:
            return joint_moments(table, groups, arms, omit, depth)
        X = table.take(np.unique(np.concatenate(groups))).to_array(allow_nan=omit)
        return design_of(self).rows(table, X, arms=arms)

    def _contrast(self, summary: Any, sigma: Any, *, complete: bool) -> Contrast:
        pairs, groups = self._pairs(summary.names), self._groups(summary.names)
        labels = [f"{summary.names[top]}/{summary.names[bottom]}" for top, bottom in pairs]
        names, used = as_names(labels, "ratios"), np.unique(np.concatenate(groups))

        def statistic(*arms: Any) -> Statistic:
            if isinstance(arms[0], GroupMoments):
                each = zip(*(arm.groups for arm in arms), strict=True)
                return Statistic.join([_one_or_change(list(map(_from_moments, x))) for x in each])
            return Statistic.join(
                [_from_rows(arms, np.searchsorted(used, group)) for group in groups]
            )

        if not isinstance(summary, ByArm):
            return Contrast(statistic(summary), names, "ratio of means", "level", pairs)
        quantity = (
            "covariate-adjusted " * (self.covariates is not None)
            + "difference in the ratio of means"
        )
        return against_control(
            summary, self.control, statistic, names, quantity, complete=complete, sources=pairs
        )


def _one_or_change(ratios: list[Statistic]) -> Statistic:
    return ratios[0] if len(ratios) == 1 else difference(*ratios)


def _from_moments(joint: JointMoments) -> Statistic:
    top, bottom = joint.mean[:, None]
    if joint.count < 2 or bottom[0] == 0:
        return Statistic.unknown(1, joint.count)
    ratio, denominator = top / bottom, np.array([0.0, 1.0])
    # The residuals are in the parameter's units, and centred on it.
    sums = joint.term(1.0, np.append(1, -ratio) / bottom).sums.shifted(ratio)
    covariance = joint.factor[:, 0] @ joint.factor[:, 1] / (joint.count * (joint.count - 1))
    return ratio_of(
        mean_statistic(sums), ratio, bottom, joint.variance_of_mean(denominator), covariance
    )


def _from_rows(arms: Any, columns: Ints) -> Statistic:
    if (found := AdjustedArms.of(arms, columns, 2)) is None:
        return Statistic.unknown(1, sum(map(len, arms)))
    return found.finish(_one_or_change([found.ratio(arm) for arm in range(len(arms))]))
