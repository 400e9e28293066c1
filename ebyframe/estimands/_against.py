"""What the estimands that set each arm against a control have in common."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ebyframe._designs.covariates import Adjustment, adjusted_pivots, covariate_groups
from ebyframe._designs.joint import joint_moments
from ebyframe._pivots.pivot import Pivot
from ebyframe._rows.arms import read_arms
from ebyframe._rows.table import Table
from ebyframe._summaries.by_arm import ByArm
from ebyframe._summaries.column_sums import Depth
from ebyframe.estimands._estimand import Contrast, Estimand, Traits, against_control
from ebyframe.estimands._sampling import Sampling


class AgainstControl(Estimand):
    """A subclass names its quantity, and gives its pivot with and without covariates."""

    def __init__(
        self,
        control: Any = None,
        *,
        covariates: Any = None,
        clusters: Any = None,
        weights: Any = None,
    ) -> None:
        self.control = control
        self.covariates = covariates
        self.clusters = clusters
        self.weights = weights

    @property
    def _sampling(self) -> Sampling:
        return Sampling(self.clusters, self.weights)

    def _traits_from(self, plain: Traits) -> Traits:
        return self._sampling.traits(
            plain if self.covariates is None else Traits("required", columnwise=False)
        )

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        if self.covariates is None:
            return self._sampling.summarize(table, read_arms(table, y), omit, depth)
        if not self._sampling.is_plain:
            raise ValueError(
                "covariates cannot be combined with clusters or weights. Leave covariates out, "
                "or subtract from each metric a prediction that was fixed before the experiment."
            )
        groups = covariate_groups(self.covariates, table.names)
        return joint_moments(table, groups, y, omit, depth, by_arm=True, optional=1)

    def _compared(
        self,
        summary: ByArm,
        quantity: str,
        plain: Callable[[Any, Any], Pivot],
        adjusted: Callable[[Adjustment], Pivot],
        *,
        complete: bool,
    ) -> Contrast:
        names, sources = self._sampling.labelled(summary, complete=complete)
        if self.covariates is not None:
            groups = covariate_groups(self.covariates, names)
            plain, quantity = (
                partial(adjusted_pivots, adjusted, groups),
                f"covariate-adjusted {quantity}",
            )
            sources = np.array([group[:1] for group in groups])
            names = names[sources[:, 0]]
        return against_control(
            summary, self.control, plain, names, quantity, complete=complete, sources=sources
        )
