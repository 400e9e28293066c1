"""The ratio of the means of two columns.

Plain rows need only the two columns' joint moments. With clusters or covariates the rows are kept,
and the standard error is the jackknife's.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.joint import GroupMoments, joint_moments
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.summary import ByArm
from ebyframe._input.arms import read_arms
from ebyframe._input.labels import as_names, to_positions
from ebyframe._input.messages import listing
from ebyframe._input.table import Table
from ebyframe._standard_errors.covariates import (
    adjusted_ratio,
    covariate_groups,
    rows_with_covariates,
)
from ebyframe._standard_errors.ratios import ratio_of_means
from ebyframe._standard_errors.statistic import Statistic, difference
from ebyframe._typing import ColumnLike, Ints, Label, Labels, PerParameter
from ebyframe.estimands._estimand import Contrast, Estimand, Traits, against_control, design_of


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
        numerator: Labels,
        denominator: Labels,
        *,
        control: Label = None,
        covariates: Labels = None,
        clusters: Label = None,
    ) -> None:
        self.numerator = numerator
        self.denominator = denominator
        self.control = control
        self.covariates = covariates
        self.clusters = clusters

    @property
    def _traits(self) -> Traits:
        return Traits("optional", columnwise=False).under(design_of(self))

    def _pairs(self, names: pd.Index) -> Ints:
        """Return the places of each ratio's numerator and denominator, of shape (K, 2)."""
        numerators = to_positions(self.numerator, names, "numerator")
        denominators = to_positions(self.denominator, names, "denominator")
        if not len(numerators) or len(denominators) not in (1, len(numerators)):
            raise ValueError(
                "Give at least one numerator, and one denominator for all of them or one for each; "
                f"got {len(numerators)} and {len(denominators)}."
            )
        return np.column_stack(np.broadcast_arrays(numerators, denominators))

    def _groups(self, names: pd.Index) -> list[Ints]:
        """Return the places of each ratio's two columns, followed by those of its covariates."""
        pairs = self._pairs(names)
        if self.covariates is None:
            return list(pairs)
        covariates_of = {group[0]: group[1:] for group in covariate_groups(self.covariates, names)}
        also_covariates = [names[at] for at in np.unique(pairs) if at not in covariates_of]
        if also_covariates:
            raise ValueError(
                f"covariates names {listing(also_covariates)}, which is part of a ratio. A "
                "covariate must be measured before assignment."
            )
        return [
            np.append(pair, np.union1d(covariates_of[pair[0]], covariates_of[pair[1]]))
            for pair in pairs
        ]

    def _summarize(
        self, table: Table, y: ColumnLike, omit: bool, depth: Depth
    ) -> ByArm | GroupMoments | KeptRows:
        # A control or covariates ask for arms, so a missing y is then refused.
        has_arms = any(given is not None for given in (y, self.control, self.covariates))
        arms = read_arms(table, y) if has_arms else None
        groups = self._groups(table.names)
        if self.covariates is None and self.clusters is None:
            return joint_moments(table, groups, arms, omit, depth)
        used = _columns_used(groups)
        design = design_of(self)
        if arms is None:
            return design.rows(table, table.take(used).to_array(allow_nan=omit))
        covariates = np.searchsorted(used, _columns_used([group[2:] for group in groups]))
        return rows_with_covariates(table, table.take(used), covariates, arms, design, omit)

    def _contrast(
        self,
        summary: ByArm | GroupMoments | KeptRows,
        sigma: PerParameter | None,
        *,
        complete: bool,
    ) -> Contrast:
        columns = summary.names
        pairs = self._pairs(columns)
        groups = self._groups(columns)
        names = as_names([f"{columns[top]}/{columns[bottom]}" for top, bottom in pairs], "ratios")
        one_part = next(iter(summary.parts.values())) if isinstance(summary, ByArm) else summary
        # Either function takes the summary of one sample, or those of two arms to subtract.
        ratios: Callable[..., Statistic] = _ratios_from_moments
        if isinstance(one_part, KeptRows):
            ratios = partial(_ratios_from_rows, groups=groups)
        if not isinstance(summary, ByArm):
            return Contrast(ratios(summary), names, "ratio of means", "level", pairs)
        quantity = "difference in the ratio of means"
        if self.covariates is not None:
            quantity = f"covariate-adjusted {quantity}"
        return against_control(
            summary, self.control, ratios, names, quantity, complete=complete, sources=pairs
        )


def _columns_used(groups: list[Ints]) -> Ints:
    """Return the places of the only columns whose rows are kept, in order."""
    return np.unique(np.concatenate(groups))


def _ratios_from_rows(*arms: KeptRows, groups: list[Ints]) -> Statistic:
    kept = _columns_used(groups)
    return Statistic.join([adjusted_ratio(arms, np.searchsorted(kept, group)) for group in groups])


def _ratios_from_moments(first: GroupMoments, second: GroupMoments | None = None) -> Statistic:
    ratios = [ratio_of_means(joint) for joint in first.groups]
    if second is not None:
        ratios = [
            difference(ratio, ratio_of_means(joint))
            for ratio, joint in zip(ratios, second.groups, strict=True)
        ]
    return Statistic.join(ratios)
