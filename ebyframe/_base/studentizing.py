"""From the totals so far to a pivot and its description, with what the checks make of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ebyframe._base.estimation import Estimation, Gap
from ebyframe._designs.clusters import ClusterSums
from ebyframe._designs.contrast import Contrast, describe_contrast
from ebyframe._diagnostics.approximation import few_rows, has_weak_base, thin_samples
from ebyframe._diagnostics.skewness import (
    Shapes,
    is_plainly_not_gaussian,
    shows_unseen_tail,
    too_skewed_for_padding,
    too_skewed_for_t,
)
from ebyframe._info.doubts import (
    CONSTANT,
    NEAR_BOUND,
    NEGATIVE_BASE,
    RARE,
    SKEWED,
    TOO_SKEWED,
    UNSEEN_TAIL,
    WEAK_BASE,
    ZERO_BASE,
)
from ebyframe._info.parameters import ParameterInfo
from ebyframe._keeping.totals import Totals
from ebyframe._pivots.padding import is_at_bounds
from ebyframe._pivots.pivot import Pivot
from ebyframe._summaries.summary import StandardErrors
from ebyframe._typing import Mask
from ebyframe.estimands import Lift, Mean

_FEWEST_EVENTS = 9.5


def studentize(kept: Totals[Estimation], *, has_slack: bool) -> tuple[Pivot, ParameterInfo]:
    """The pivot from the data so far, with the degrees of freedom that the method uses."""
    method, summary = kept.reducer, kept.summary
    found = method.contrast(summary, complete=kept.complete)
    with np.errstate(all="ignore"):
        pivot = method.padded(found.pivot, summary, kept.settings.horizon)
        informed = ~pivot.uninformed
        shown = replace(found.pivot, estimate=pivot.estimate, denominator_z=pivot.denominator_z)
        found = _checked(method, replace(found, pivot=shown), informed, has_slack=has_slack)
        found = replace(
            found, doubts={**found.doubts, **_ways_out(method, summary, found, informed)}
        )
    info = describe_contrast(
        found,
        summary,
        method.promise(summary, found, anytime=kept.settings.anytime),
        informed=informed,
        complete=kept.complete,
        columnwise=isinstance(summary, StandardErrors) or method.traits.columnwise,
    )
    df = pivot.df if method.uses_df else np.broadcast_to(np.inf, len(info))
    df = pivot.df if method.traits.has_limits else df
    return replace(pivot.finished(), df=df, compared=None, least=None), info


def _checked(method: Estimation, found: Contrast, informed: Mask, *, has_slack: bool) -> Contrast:
    """The contrast, with what the diagnostics make of it."""
    pivot, doubts, denies_model = found.pivot, dict(found.doubts), found.denies_model
    pads = method.pads or method.traits.has_limits
    if not (method.uses_df or method.traits.has_limits) and method.sigma is None:
        doubts |= few_rows(pivot.df, has_slack=has_slack)
    elif method.traits.is_whole and not pads:
        # The influence values of a few rows are themselves far off.
        doubts |= few_rows(pivot.count - 1, has_slack=False)
    is_limited = method.traits.has_limits or any(is_at_bounds(term).any() for term in pivot.terms)
    if pivot.terms and not (pads and is_limited):
        shapes = Shapes.of(pivot.terms, informed)
        if pads:
            doubts[TOO_SKEWED] = too_skewed_for_padding(shapes)
            doubts[UNSEEN_TAIL] = shows_unseen_tail(shapes) & ~doubts[TOO_SKEWED]
        else:
            doubts |= thin_samples(pivot.terms)
            doubts[SKEWED] = too_skewed_for_t(shapes) & ~doubts[RARE]
            denies_model = denies_model or (
                found.kind != "comparison" and is_plainly_not_gaussian(shapes)
            )
    if pivot.denominator_z is not None:
        doubts[WEAK_BASE] = has_weak_base(pivot.denominator_z, pivot.df)
        if isinstance(method.estimand, Lift):
            doubts[NEGATIVE_BASE] = pivot.denominator_z < 0
    doubts = {doubt: mask & informed for doubt, mask in doubts.items()}
    return replace(found, doubts=doubts, denies_model=denies_model)


def _ways_out(method: Estimation, summary: Any, found: Contrast, informed: Mask) -> dict[str, Mask]:
    """Where the evidence may be clear, and another method would show it."""
    pivot, estimand = found.pivot, method.estimand
    if isinstance(estimand, Lift) and pivot.compared is not None and not isinstance(summary, Gap):
        return {ZERO_BASE: ~informed & (pivot.compared[1] == 0) & (pivot.compared[0] > 0)}
    if type(estimand) is not Mean or method.traits.has_limits or found.kind != "level":
        return {}
    ways = {CONSTANT: ~informed & (pivot.stderr == 0) & (pivot.count > 1)}
    if isinstance(summary, ClusterSums) and estimand.weights is None:
        is_rare = np.minimum(pivot.estimate, 1 - pivot.estimate) * pivot.count < _FEWEST_EVENTS
        totals, sizes = (
            summary.total[is_rare],
            np.broadcast_to(summary.weight, summary.total.shape)[is_rare],
        )
        is_rare[is_rare] = ((totals % 1 == 0) & (totals >= 0) & (totals <= sizes)).all(axis=1)
        ways[NEAR_BOUND] = informed & is_rare
    return ways
