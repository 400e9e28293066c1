"""An estimand at work: the reducer of the constructors that rest on a standard error."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ebyframe._arguments.messages import listing
from ebyframe._arguments.scalars import check_instance
from ebyframe._diagnostics.approximation import few_rows, has_weak_base, thin_samples
from ebyframe._diagnostics.skewness import (
    Shapes,
    is_plainly_not_gaussian,
    too_skewed_for_padding,
    too_skewed_for_t,
)
from ebyframe._info.doubts import NEGATIVE_BASE, RARE, SKEWED, TOO_SKEWED, WEAK_BASE
from ebyframe._info.parameters import ParameterInfo, Promise
from ebyframe._keeping.keeper import UseOfY
from ebyframe._keeping.settings import Settings
from ebyframe._keeping.totals import Totals
from ebyframe._pivots.pivot import Pivot
from ebyframe._rows.source import Source
from ebyframe._rows.table import Table
from ebyframe._summaries.by_arm import ByArm
from ebyframe._summaries.column_sums import Depth, group_sums
from ebyframe._summaries.summary import Events, StandardErrors, Sums
from ebyframe._typing import Ints, Mask
from ebyframe.estimands._estimand import Contrast, Estimand, Traits, describe_contrast
from ebyframe.estimands._lift import Lift
from ebyframe.estimands._mean import Mean


@dataclass(frozen=True)
class Estimation:
    """What to estimate, and what the method makes of the standard error."""

    given: Any
    # Whether the method allows for the error in the standard error.
    uses_df: bool
    sigma: Any = None
    # Whether it allows for a value that has not been seen yet.
    pads: bool = False

    @property
    def estimand(self) -> Estimand:
        return self.given if isinstance(self.given, Estimand) else Mean()

    @property
    def traits(self) -> Traits:
        return self.estimand._traits

    @property
    def use_of_y(self) -> UseOfY:
        is_named = isinstance(self.given, Mean) and self.traits.use_of_y == "unused"
        return "pooled" if is_named else self.traits.use_of_y

    @property
    def needs_rows(self) -> bool:
        return self.traits.needs_rows

    @property
    def depth(self) -> Depth:
        return "shape" if self.pads else "skew" if self.sigma is None else "spread"

    def _check(self) -> None:
        if self.given is not None:
            check_instance("estimand", self.given, Estimand, "Mean() or Difference()")
        if self.sigma is not None and not self.traits.subgaussian_model:
            raise ValueError(
                f"sigma does not fix the standard error of {self.estimand!r}. Leave sigma out."
            )

    def summarize(self, table: Table, y: Any, settings: Settings) -> Any:
        self._check()
        if self.pads and not self.traits.has_terms:
            raise ValueError(
                f"{settings.owner} does not take {self.estimand!r}. Use StudentCI or "
                "StudentMixture, with Coefficients(errors='robust') for uneven noise."
            )
        return self.estimand._summarize(table, y, settings.omits, self.depth)

    def group_sums(self, table: Table, groups: Ints, size: int, settings: Settings) -> list[Sums]:
        self._check()
        return group_sums(table, groups, size, omit=settings.omits, depth=self.depth)

    def accept(self, summary: Source, settings: Settings) -> Any:
        self._check()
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
            pivot = Pivot(summary.estimate, summary.stderr, summary.df, count)
            return Contrast(pivot, summary.names, summary.description, "other")
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return self.estimand._contrast(summary, self.sigma, complete=complete)

    def promise(self, summary: Any, found: Contrast, *, anytime: bool) -> Promise:
        traits = self.traits
        if isinstance(summary, StandardErrors):
            law = "Student's t or the normal law" if self.uses_df else "the normal law"
            return Promise(False, f"that each estimate's standardised error follows {law}")
        # Only for a mean is the information proportional to the rows, as a mixture's rho is.
        is_martingale = not anytime or isinstance(self.estimand, Mean)
        if self.sigma is not None and traits.subgaussian_model and is_martingale:
            return Promise(True, traits.subgaussian_model, anytime=anytime)
        model = traits.large_sample_model
        is_t_exact = self.uses_df and not (anytime or self.pads or found.denies_model)
        if traits.gaussian_model and is_t_exact:
            caveat = f"Without Gaussian data it is asymptotic, and still assumes {model}."
            return Promise(True, traits.gaussian_model, caveat)
        if self.pads:
            assumption = f"a finite variance and {model}"
        elif model == Traits.large_sample_model:
            assumption = f"{model}, enough of them for the estimates to be nearly normal"
        else:
            assumption = f"{model}, and enough data for the estimates to be nearly normal"
        if anytime and found.kind == "comparison":
            assumption += ", and an effect and a split that stay the same over time"
        elif anytime:
            assumption += ", and parameters and a design that stay the same over time"
        caveat = "It allows for one value more extreme than any seen." if self.pads else ""
        return Promise(False, assumption, caveat, anytime)


def studentize(kept: Totals[Estimation], *, has_slack: bool) -> tuple[Pivot, ParameterInfo]:
    """The pivot from the data so far, with the degrees of freedom that the method uses."""
    method, summary = kept.reducer, kept.summary
    found = method.contrast(summary, complete=kept.complete)
    with np.errstate(all="ignore"):
        pivot = found.pivot.padded(kept.settings.horizon) if method.pads else found.pivot
        informed = ~pivot.uninformed
        found = _checked(method, found, informed, has_slack=has_slack)
    info = describe_contrast(
        found,
        summary,
        method.promise(summary, found, anytime=kept.settings.anytime),
        informed=informed,
        complete=kept.complete,
        columnwise=isinstance(summary, StandardErrors) or method.traits.columnwise,
    )
    df = pivot.df if method.uses_df else np.broadcast_to(np.inf, len(info))
    return replace(pivot, df=df, terms=()), info


def _checked(method: Estimation, found: Contrast, informed: Mask, *, has_slack: bool) -> Contrast:
    """The contrast, with what the diagnostics make of it."""
    pivot, doubts, denies_model = found.pivot, dict(found.doubts), found.denies_model
    if not method.uses_df and method.sigma is None:
        doubts |= few_rows(pivot.df, has_slack=has_slack)
    if pivot.terms:
        shapes = Shapes.of(pivot.terms, informed)
        if method.pads:
            doubts[TOO_SKEWED] = too_skewed_for_padding(shapes)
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
