"""Adjustment by covariates that were measured before assignment (CUPED)."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._arguments.labels import to_mask, to_positions
from ebyframe._arguments.messages import listing
from ebyframe._designs.joint import Joint, Joints, unknown_pivot
from ebyframe._pivots.pivot import Pivot, joint_stderr, welch
from ebyframe._pivots.two_means import TwoMeans
from ebyframe._summaries.terms import Term
from ebyframe._typing import Floats, Ints


def covariate_groups(covariates: Any, names: pd.Index) -> list[Ints]:
    """Each metric's position, followed by those of its covariates."""
    is_mapped = isinstance(covariates, Mapping)
    wanted = covariates.values() if is_mapped else [covariates]
    masks = [to_mask(entry, names, "covariates") for entry in wanted]
    is_covariate = np.any([np.zeros(len(names), dtype=bool), *masks], axis=0)
    metrics = np.flatnonzero(~is_covariate)
    if is_mapped:
        keys = to_positions(list(covariates), names, "covariates")
        if is_covariate[keys].any():
            raise ValueError(
                f"covariates names {listing(names[keys[is_covariate[keys]]])} both as a metric "
                "and as a covariate. A covariate must be measured before assignment."
            )
        own = dict(zip(keys, masks, strict=True))
    else:
        own = dict.fromkeys(metrics, is_covariate)
    if not len(metrics):
        raise ValueError("covariates names every column of X. Leave at least one metric.")
    return [np.append(at, np.flatnonzero(own.get(at, False))) for at in metrics]


class Adjustment(NamedTuple):
    """A metric less its regression on the covariates, with a slope pooled within the arms."""

    treated: Joint
    control: Joint
    weights: Floats
    # The factors on the standard error and the degrees of freedom, for having fitted the slope.
    inflation: float
    df_share: float

    def difference(self) -> Pivot:
        arms = self.treated, self.control
        first, second = (arm.variance_of_mean(self.weights) for arm in arms)
        is_spread = all(arm.factor[:, 0].any() for arm in arms)
        fields = [
            (self.treated.mean - self.control.mean) @ self.weights,
            is_spread * joint_stderr(first, second) * self.inflation,
            welch(first, arms[0].count - 1, second, arms[1].count - 1) * self.df_share,
            arms[0].count + arms[1].count,
        ]
        terms = self.treated.term(1.0, self.weights), self.control.term(-1.0, self.weights)
        return replace(Pivot(*np.array(fields)[:, None]), terms=terms)

    def lift(self) -> Pivot:
        """The ratio of the arms' means, each moved to where the covariates' pooled mean lies."""
        arms, plain = (self.treated, self.control), self.difference()
        own, share = np.eye(len(self.weights))[0], self.treated.count / plain.count[0]
        slope = own - self.weights
        # The weights that each adjusted mean puts on the treated arm and on the control.
        first = own - (1 - share) * slope, (1 - share) * slope
        second = share * slope, own - share * slope

        def mean(weights: Any) -> Floats:
            return np.array([sum(arm.mean @ w for arm, w in zip(arms, weights, strict=True))])

        def covariance(left: Any, right: Any) -> Floats:
            parts = zip(arms, left, right, strict=True)
            total = sum(
                (a.factor @ u) @ (a.factor @ v) / (a.count * (a.count - 1)) for a, u, v in parts
            )
            return np.array([total * self.inflation**2])

        def terms(*weights: Floats) -> tuple[Term, ...]:
            return tuple(Term(w, term.sums) for w, term in zip(weights, plain.terms, strict=True))

        variances = covariance(first, first), covariance(second, second), covariance(first, second)
        pivot = TwoMeans(mean(first), mean(second), *variances, plain.df, plain.count, terms).lift()
        return replace(pivot, stderr=pivot.stderr * (plain.stderr > 0))


def adjust(treated: Joint, control: Joint, size: int) -> Adjustment | None:
    """The adjustment of the first of ``size`` columns by the rest; None with too few rows."""
    count, width = treated.count + control.count, max(len(treated.mean), len(control.mean))
    treated, control = treated.widened(width), control.widened(width)
    pooled = np.vstack([treated.factor, control.factor])
    # Past the metric and its covariates are the flags for missing ones, of which few may vary.
    flags = pooled[:, size:]
    spare = count - 1 - size - (np.linalg.matrix_rank(flags, 1e-6) if flags.size else 0)
    if min(treated.count, control.count) < 2 or spare < 1:
        return None
    scale = np.linalg.norm(pooled[:, 1:], axis=0)
    scale[scale == 0] = 1
    solver = np.linalg.pinv(pooled[:, 1:] / scale, 1e-10) / scale[:, None]
    # The slope is estimated too: it costs degrees of freedom and adds its own variance.
    gap = treated.mean[1:] - control.mean[1:]
    leverage = np.sum((gap @ solver) ** 2) * treated.count * control.count / count
    inflation = np.sqrt((count - 2) / spare * (1 + leverage))
    weights = np.append(1, -solver @ pooled[:, 0])
    return Adjustment(treated, control, weights, inflation, spare / (count - 2))


def adjusted_pivots(
    compare: Callable[[Adjustment], Pivot], groups: list[Ints], treated: Joints, control: Joints
) -> Pivot:
    def one(first: Joint, second: Joint, group: Ints) -> Pivot:
        found = adjust(first, second, len(group))
        is_ratio = compare is Adjustment.lift
        return (
            compare(found)
            if found
            else unknown_pivot(first.count + second.count, 2, is_ratio=is_ratio)
        )

    return Pivot.join(list(map(one, treated.groups, control.groups, groups)))
