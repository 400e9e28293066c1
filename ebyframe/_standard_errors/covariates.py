"""Adjustment by covariates that were measured before assignment (CUPED)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._aggregates.joint import JointMoments
from ebyframe._input.labels import to_mask, to_positions
from ebyframe._input.messages import listing
from ebyframe._standard_errors.jackknife import satterthwaite
from ebyframe._standard_errors.statistic import Statistic, lift_of, lift_weights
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

    treated: JointMoments
    control: JointMoments
    weights: Floats
    # The factors on the standard error and the degrees of freedom, for having fitted the slope.
    inflation: float
    df_share: float

    def _blends(self) -> Floats:
        """The weights that each arm's adjusted mean puts on the treated arm and on the control.

        That mean is moved to where the covariates' pooled mean lies.
        """
        own = np.eye(len(self.weights))[0]
        slope, share = (
            own - self.weights,
            self.treated.count / (self.treated.count + self.control.count),
        )
        first = own - (1 - share) * slope, (1 - share) * slope
        return np.array([first, (share * slope, own - share * slope)])

    def _means(self) -> Any:
        return np.einsum("ijk,jk->i", self._blends(), [self.treated.mean, self.control.mean])[
            :, None
        ]

    def _covariance(self, left: Floats, right: Floats) -> Any:
        parts = zip((self.treated, self.control), left, right, strict=True)
        terms = ((a.factor @ u) @ (a.factor @ v) / (a.count * (a.count - 1)) for a, u, v in parts)
        return sum(terms) * self.inflation**2

    def difference(self) -> Statistic:
        arms = self.treated, self.control
        variances = [arm.variance_of_mean(self.weights) for arm in arms]
        # A constant arm says nothing of its mean.
        is_spread = all(arm.factor[:, 0].any() for arm in arms) and min(variances) > 0
        fields = [
            (self.treated.mean - self.control.mean) @ self.weights,
            is_spread * np.sqrt(sum(variances)) * self.inflation,
            satterthwaite(variances, [arm.count - 1 for arm in arms]) * self.df_share,
            arms[0].count + arms[1].count,
        ]
        return replace(
            Statistic(*np.array(fields)[:, None]),
            compared=self._means(),
            minimum=np.min([[arm.minimum()] for arm in arms], axis=0),
            terms=(self.treated.term(1.0, self.weights), self.control.term(-1.0, self.weights)),
        )

    def lift(self) -> Statistic:
        plain, (first, second), means = self.difference(), self._blends(), self._means()
        # A control of nothing but zeros has no base, wherever the slope would move it.
        means[1] *= self.control.factor[:, 0].any() or self.control.mean[0] != 0
        up, down = lift_weights(*means)
        blend = up * first + down * second
        linear = replace(
            plain,
            stderr=np.sqrt(self._covariance(blend, blend)) * (plain.stderr > 0),
            terms=(plain.terms[0].times(up), plain.terms[1].times(-down)),
        )
        moments = self._covariance(second, second), self._covariance(first, second)
        return lift_of(linear, means[0], means[1], *moments)


def adjust(treated: JointMoments, control: JointMoments, size: int) -> Adjustment | None:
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
