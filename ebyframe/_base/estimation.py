"""From an estimand and the data so far to a pivot, for the methods that use a standard error."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._aggregates.by_arm import ByArm, is_over_exposure
from ebyframe._aggregates.clusters import ClusterSums
from ebyframe._aggregates.column_sums import Depth, group_sums
from ebyframe._aggregates.summary import Events, StandardErrors, Sums
from ebyframe._base.keepers import Totals
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.approximation import (
    doubts_about_padding,
    doubts_about_t,
    few_rows,
    has_weak_base,
)
from ebyframe._diagnostics.doubts import (
    CONSTANT,
    NEAR_BOUND,
    NEGATIVE_BASE,
    WEAK_BASE,
    ZERO_BASE,
)
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_instance
from ebyframe._input.table import Source, Table
from ebyframe._intervals.padding import is_at_bounds
from ebyframe._intervals.pivot import Pivot, padded_pivot
from ebyframe._intervals.randomized import RandomizedDifference, RandomizedLift
from ebyframe._parameter_info import ParameterInfo, Promise
from ebyframe._standard_errors.statistic import Statistic, gap_from_rest
from ebyframe._typing import Ints, Mask, UseOfY
from ebyframe.estimands import ArmPairs, Difference, Lift, Mean
from ebyframe.estimands._contrast import Contrast, Traits, describe_contrast
from ebyframe.estimands._estimand import Estimand, contrast_of, design_of, summary_for, traits_of

_RANDOMIZED = (
    "With random arms, a treatment that leaves a metric's mean unchanged is taken to leave the "
    "metric unchanged."
)


@dataclass(frozen=True, eq=False)
class Gap:
    """The summaries of a segment and of all the other rows."""

    own: Any
    rest: Any

    @property
    def names(self) -> pd.Index:
        return self.own.names


@dataclass(frozen=True)
class Estimation:
    """What to estimate, and what the method makes of the standard error."""

    given: Any
    # Whether the method allows for the error in the standard error.
    uses_df: bool
    sigma: Any = None
    # Whether it allows for a value that has not been seen yet.
    pads: bool = False
    randomized: bool = False

    @property
    def estimand(self) -> Estimand:
        return self.given if isinstance(self.given, Estimand) else Mean()

    @property
    def traits(self) -> Traits:
        return traits_of(self.estimand)

    @property
    def use_of_y(self) -> UseOfY:
        is_named = isinstance(self.given, Mean) and self.traits.use_of_y == "unused"
        return "pooled" if is_named else self.traits.use_of_y

    @property
    def needs_rows(self) -> bool:
        return self.traits.needs_rows

    @property
    def depth(self) -> Depth:
        return "extremes" if self.pads else "skewness" if self.sigma is None else "variance"

    def _check(self, settings: Settings) -> None:
        if self.given is not None:
            check_instance("estimand", self.given, Estimand, "Mean() or Difference()")
        if self.sigma is not None and not self.traits.subgaussian_model:
            raise ValueError(
                f"sigma does not fix the standard error of {self.estimand!r}. Leave sigma out."
            )
        if self.traits.is_whole and settings.anytime:
            raise ValueError(
                f"{self.estimand!r} is for a sample size fixed in advance, and this "
                f"{settings.owner} is for any stopping time. Leave out horizon, or use RobustCI."
            )
        if self.randomized not in (True, False):
            raise ValueError(f"randomized must be True or False; got {self.randomized!r}.")
        if self.randomized and not self.pads:
            raise ValueError("randomized=True narrows the robust interval. Leave out robust=False.")
        if self.randomized and not isinstance(self.estimand, Difference | Lift | ArmPairs):
            raise ValueError(
                "randomized=True rests on two arms following one law where the treatment does "
                f"nothing, and {self.estimand!r} does not compare two arms' means. Use "
                "Difference() or Lift() with the arms in y, or leave randomized out."
            )

    def summarize(self, table: Table, y: Any, settings: Settings) -> Any:
        self._check(settings)
        if self.pads and not self.traits.has_terms:
            raise ValueError(
                f"{settings.owner} does not take {self.estimand!r}. Use StudentCI or "
                "StudentMixture, with Coefficients(errors='robust') for uneven noise."
            )
        return summary_for(self.estimand, table, y, settings.omits, self.depth)

    def group_sums(self, table: Table, groups: Ints, size: int, settings: Settings) -> list[Sums]:
        self._check(settings)
        return group_sums(table, groups, size, omit=settings.omits, depth=self.depth)

    def accept(self, summary: Source, settings: Settings) -> Any:
        self._check(settings)
        if isinstance(summary, StandardErrors):
            if settings.anytime or self.sigma is not None or self.pads:
                raise ValueError(
                    f"Estimates carry no sample size or shape, which this {settings.owner} needs. "
                    "Pass rows or Moments, or for a fixed sample size use StudentCI or "
                    "StudentMixture with no horizon."
                )
            return summary
        if not isinstance(summary, self.traits.takes):
            raise TypeError(
                f"{self.estimand!r} cannot work from this summary. Mean takes Moments or Counts; "
                "Difference, Lift, OneVsRest and ArmMeans take {arm: Moments} or {arm: Counts}; "
                "covariates, clusters and weights need the rows."
            )
        if is_over_exposure(summary):
            return summary
        read = partial(self._sums, owner=settings.owner)
        return summary.mapped(read) if isinstance(summary, ByArm) else read(summary)

    def _sums(self, part: Any, owner: str) -> Sums:
        sums: Sums = part.as_sums() if isinstance(part, Events) else part
        if not sums.count.any():
            return Sums.empty(sums.names)
        if self.pads and (missing := sums.missing_shape()):
            raise ValueError(
                f"{owner} needs the shape of the data, and these Moments lack {listing(missing)}. "
                "Give those to Moments or to the reader of the export, or pass the rows; for 0/1 "
                "data, pass Counts."
            )
        return sums

    def contrast(self, summary: Any, *, complete: bool) -> Contrast:
        if isinstance(summary, StandardErrors):
            count = np.broadcast_to(np.nan, len(summary.names))
            pivot = Statistic(summary.estimate, summary.stderr, summary.df, count)
            return Contrast(pivot, summary.names, summary.description, "other")
        if not isinstance(summary, Gap):
            found = contrast_of(self.estimand, summary, self.sigma, complete=complete)
            return replace(found, description=found.description + _reading(self.estimand, summary))
        own, rest = (self.contrast(part, complete=False) for part in (summary.own, summary.rest))
        width = np.subtract(own.space[1], own.space[0])
        with np.errstate(all="ignore"):
            pivot = gap_from_rest(own.statistic, rest.statistic)
        return replace(
            own, statistic=pivot, kind="other", doubts={}, space=(-width, width), is_exact=False
        )

    def padded(self, pivot: Statistic, summary: Any, horizon: float | None) -> Pivot:
        """The pivot, with whatever allowance this method makes."""
        if not (self.randomized and pivot.terms) or isinstance(summary, Gap):
            return (
                padded_pivot(pivot, horizon)
                if self.pads or self.traits.has_limits
                else Pivot.of(pivot)
            )
        if not isinstance(lift := self.estimand, Lift):
            return RandomizedDifference.of_arms(pivot, horizon)
        design = {"covariates": lift.covariates, "clusters": lift.clusters, "weights": lift.weights}
        absolute = contrast_of(Difference(lift.control, **design), summary, None, complete=False)
        return RandomizedLift.of_arms(pivot, absolute.statistic, horizon)

    def promise(self, summary: Any, found: Contrast, *, anytime: bool) -> Promise:
        traits = self.traits
        if isinstance(summary, StandardErrors):
            law = "Student's t or the normal law" if self.uses_df else "the normal law"
            return Promise(False, f"that each estimate's standardised error follows {law}")
        if found.is_exact:
            return Promise(True, traits.large_sample_model)
        # Only for a mean is the information proportional to the rows, as a mixture's rho is.
        is_martingale = not anytime or isinstance(self.estimand, Mean)
        if self.sigma is not None and traits.subgaussian_model and is_martingale:
            return Promise(True, traits.subgaussian_model, anytime=anytime)
        model, pads = traits.large_sample_model, self.pads or traits.has_limits
        is_of_events = not isinstance(summary, Gap) and is_over_exposure(summary)
        model = "independent Poisson counts" if is_of_events else model
        is_t_exact = self.uses_df and not (anytime or pads or found.denies_model or is_of_events)
        is_t_exact &= not isinstance(summary, Gap)
        if traits.gaussian_model and is_t_exact:
            caveat = f"Without Gaussian data it is asymptotic, and still assumes {model}."
            return Promise(True, traits.gaussian_model, caveat)
        if pads:
            assumption = f"a finite variance and {model}"
        elif model == Traits.large_sample_model:
            assumption = f"{model}, enough of them for the estimates to be nearly normal"
        else:
            assumption = f"{model}, and enough data for the estimates to be nearly normal"
        if anytime and found.kind == "comparison":
            assumption += ", and an effect and a split that stay the same over time"
        elif anytime:
            assumption += ", and parameters and a design that stay the same over time"
        caveat = "It allows for one value more extreme than any seen." if pads else ""
        promise = Promise(False, assumption, caveat, anytime)
        if self.randomized and not isinstance(summary, Gap):
            return replace(promise, assumption=f"arms assigned at random, {assumption}").noting(
                _RANDOMIZED
            )
        return promise


def robust_estimation(constructor: Any) -> Estimation:
    # A subclass may have an __init__ of its own.
    randomized = getattr(constructor, "randomized", False)
    return Estimation(constructor.estimand, uses_df=True, pads=True, randomized=randomized)


def _reading(estimand: Estimand, summary: Any) -> str:
    """What the description must add, where the input could be read in two ways."""
    if isinstance(estimand, Mean) and design_of(estimand).clusters is not None:
        return " (over rows, not over clusters)"
    parts = summary.parts.values() if isinstance(summary, ByArm) else [summary]
    return " (totals read as trials)" * any(getattr(part, "of_trials", False) for part in parts)


_FEWEST_EVENTS = 9.5


def studentize(kept: Totals[Estimation, Any], *, has_slack: bool) -> tuple[Pivot, ParameterInfo]:
    """The pivot from the data so far, with the degrees of freedom that the method uses."""
    method, summary = kept.reducer, kept.summary
    found = method.contrast(summary, complete=kept.complete)
    with np.errstate(all="ignore"):
        pivot = method.padded(found.statistic, summary, kept.settings.horizon)
        informed = ~pivot.uninformed
        shown = replace(found.statistic, estimate=pivot.estimate, denominator_z=pivot.denominator_z)
        found = _checked(method, replace(found, statistic=shown), informed, has_slack=has_slack)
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
    return replace(pivot, df=df), info


def _checked(method: Estimation, found: Contrast, informed: Mask, *, has_slack: bool) -> Contrast:
    """The contrast, with what the diagnostics make of it."""
    pivot, doubts, denies_model = found.statistic, dict(found.doubts), found.denies_model
    pads = method.pads or method.traits.has_limits
    if not (method.uses_df or method.traits.has_limits) and method.sigma is None:
        doubts |= few_rows(pivot.df, has_slack=has_slack)
    elif method.traits.is_whole and not pads:
        # The influence values of a few rows are themselves far off.
        doubts |= few_rows(pivot.count - 1, has_slack=False)
    is_limited = method.traits.has_limits or any(is_at_bounds(term).any() for term in pivot.terms)
    if pivot.terms and not (pads and is_limited):
        if pads:
            doubts |= doubts_about_padding(pivot.terms, informed)
        else:
            more_doubts, is_not_gaussian = doubts_about_t(
                pivot.terms, informed, tests_normality=found.kind != "comparison"
            )
            doubts |= more_doubts
            denies_model = denies_model or is_not_gaussian
    if pivot.denominator_z is not None:
        doubts[WEAK_BASE] = has_weak_base(pivot.denominator_z, pivot.df)
        if isinstance(method.estimand, Lift):
            doubts[NEGATIVE_BASE] = pivot.denominator_z < 0
    doubts = {doubt: mask & informed for doubt, mask in doubts.items()}
    return replace(found, doubts=doubts, denies_model=denies_model)


def _ways_out(method: Estimation, summary: Any, found: Contrast, informed: Mask) -> dict[str, Mask]:
    """Where the evidence may be clear, and another method would show it."""
    pivot, estimand = found.statistic, method.estimand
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
