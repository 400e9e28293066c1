"""What the estimands that compare the means of arms have in common."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._designs.adjusted_rows import AdjustedArms
from ebyframe._designs.contrast import Traits
from ebyframe._designs.covariates import adjust, covariate_groups
from ebyframe._designs.design import mean_of, without_rounding
from ebyframe._designs.joint import joint_moments
from ebyframe._pivots.algebra import difference, lift
from ebyframe._pivots.pivot import Pivot
from ebyframe._rows.arms import read_arms
from ebyframe._rows.table import Table
from ebyframe._summaries.by_arm import ByArm
from ebyframe._summaries.column_sums import Depth
from ebyframe._typing import Ints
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
        return design_of(self).traits(plain if self.covariates is None else adjusted)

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
    ) -> tuple[Callable[[Any, Any], Pivot], pd.Index, Ints | None, str]:
        """The pivot for two arms' summaries; its names and columns; and a word for adjusting."""
        design = design_of(self)
        names, sources = design.labelled(columns)
        if self.covariates is None:
            return partial(_plain, relative, sigma), names, sources, ""
        groups = covariate_groups(self.covariates, names)
        places = design.metrics(columns)[[group[0] for group in groups]]
        compare = partial(_from_moments if design.is_plain else _from_rows, relative, groups)
        return compare, columns[places], places[:, None], "covariate-adjusted "


def _plain(relative: bool, sigma: Any, treated: Any, control: Any) -> Pivot:
    pivot = (lift if relative else difference)(mean_of(treated, sigma), mean_of(control, sigma))
    return without_rounding(pivot, treated, control)


def _from_moments(relative: bool, groups: list[Ints], treated: Any, control: Any) -> Pivot:
    def one(first: Any, second: Any, group: Ints) -> Pivot:
        if (found := adjust(first, second, len(group))) is None:
            return Pivot.unknown(1, count=first.count + second.count)
        return found.lift() if relative else found.difference()

    return Pivot.join(list(map(one, treated.groups, control.groups, groups)))


def _from_rows(relative: bool, groups: list[Ints], treated: Any, control: Any) -> Pivot:
    def one(group: Ints) -> Pivot:
        if (found := AdjustedArms.of([treated, control], np.asarray(group), 1)) is None:
            return Pivot.unknown(1, count=len(treated) + len(control))
        first = found.mean(0)
        return found.finish(
            lift(first, found.base(1)) if relative else difference(first, found.mean(1))
        )

    return Pivot.join(list(map(one, groups)))
