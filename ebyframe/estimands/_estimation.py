"""From an estimand and the data so far to a pivot, for the methods that use a standard error.

A fit such as ``RobustCI(Lift(), randomized=True).fit(X, y)`` takes these steps:

1. ``Estimation.summarize`` reduces each batch of rows to a summary, here the sums of each arm.
   ``Totals`` merges the batches, and ``studentize`` leads through the other steps.
2. ``Estimation.contrast`` asks the estimand for its ``Statistic``: estimates and standard errors.
3. ``Estimation.pivot`` makes a ``Pivot`` of that. It is plain, or *padded*: widened for one value
   that has not been seen. Here it is a ``RandomizedLift``, from ``_intervals/randomized.py``.
4. The diagnostics add their *doubts*, which become warnings, and ``Estimation.promise`` says what
   the intervals assume.

The constructor keeps the pivot, and for an interval calls its ``solve`` with a critical value.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import Depth, group_sums
from ebyframe._aggregates.summary import (
    ByArm,
    Events,
    Mergeable,
    StandardErrors,
    Sums,
    is_over_exposure,
)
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
    STRATA_LEFT_OUT,
    WEAK_BASE,
    ZERO_BASE,
)
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_instance
from ebyframe._input.table import Source, Table
from ebyframe._intervals.padding import is_at_bounds
from ebyframe._intervals.pivot import Pivot, padded_pivot
from ebyframe._intervals.randomized import randomized_pivot
from ebyframe._intervals.rivals import allowance_from_rivals
from ebyframe._intervals.siblings import PooledArms
from ebyframe._parameter_info import ParameterInfo, Promise
from ebyframe._standard_errors.design import rare_proportions
from ebyframe._standard_errors.standardization import RowsInStrata
from ebyframe._standard_errors.statistic import Statistic, gap_from_rest
from ebyframe._typing import ColumnLike, Floats, Ints, Mask, PerParameter, UseOfY
from ebyframe.estimands import ArmPairs, Difference, Lift, Mean, Paired, Score
from ebyframe.estimands._arms import ArmComparison
from ebyframe.estimands._estimand import (
    Contrast,
    Estimand,
    Traits,
    contrast_of,
    describe_contrast,
    design_arguments,
    design_of,
    summary_for,
    traits_of,
)
from ebyframe.estimands._like_cases import gap_among_like_cases
from ebyframe.estimands._metric_effects import MetricEffects

# Strata that lack an arm are worth a warning if they hold more than this share of the rows.
_MOST_LEFT_OUT = 0.1
# The estimands whose parameters can be rivals.
_OF_CANDIDATES = (Mean, Score, Paired, ArmPairs)


@dataclass(frozen=True, eq=False)
class Gap:
    """A gap holds the summary of a segment and that of all the other rows, to compare the two."""

    own: Mergeable
    rest: Mergeable

    @property
    def names(self) -> pd.Index:
        return self.own.names


# What an estimation works from. Only the estimand that made a ``Mergeable`` looks inside it:
#
#   Sums          the moments of each column, from plain rows or the user's Moments or Counts
#   Events        counts of events over an exposure, as the user gave them
#   other totals  what clusters, weights, strata or covariates need: see _standard_errors/design.py
#   KeptRows      the rows themselves, for influence values and leave-one-out fits
#   Differences   the summary of the differences between pairs of columns
#   MetricTotals  one of the above for each named metric
#   ByArm         one of the above for each arm
#
# ``Coefficients`` has totals of its own. ``StandardErrors`` are the user's ``Estimates``, which
# need no estimand.
DataSummary: TypeAlias = Mergeable | StandardErrors | Gap


@dataclass(frozen=True)
class Estimation:
    """An estimation says what a constructor estimates, and what it makes of the standard error.

    Attributes
    ----------
    given : Estimand or None
        The constructor's ``estimand`` argument, which is checked when data come.
    uses_df : bool
        Whether the method allows for the error in the standard error, as Student's t does.
    sigma : float, one for each column, or None
        The standard deviation of a row, if it is known.
    pads : bool
        Whether the method allows for a value that has not been seen yet.
    randomized : bool
        Whether the arms were assigned at random, so that the end nearer 0 needs no padding.
    siblings : PooledArms or None
        In a segment of a randomized experiment, how the arms vary in all the segments.
    rivals : bool
        Whether the parameters belong to like candidates, which show each other their rare values.
    """

    given: Estimand | None
    uses_df: bool
    sigma: PerParameter | None = None
    pads: bool = False
    randomized: bool = False
    siblings: PooledArms | None = None
    rivals: bool = False

    @property
    def estimand(self) -> Estimand:
        return self.given if isinstance(self.given, Estimand) else Mean()

    @property
    def traits(self) -> Traits:
        return traits_of(self.estimand)

    @property
    def is_lift(self) -> bool:
        estimand = self.estimand
        return (
            estimand.relative if isinstance(estimand, MetricEffects) else isinstance(estimand, Lift)
        )

    @property
    def use_of_y(self) -> UseOfY:
        """What becomes of y. A user who names ``Mean()`` has asked for the arms to be pooled."""
        if isinstance(self.given, Mean) and self.traits.use_of_y == "unused":
            return "pooled"
        return self.traits.use_of_y

    @property
    def needs_rows(self) -> bool:
        return self.traits.needs_rows

    @property
    def depth(self) -> Depth:
        """How much the sums must hold. Without padding, the skewness is for the diagnostics."""
        if self.pads:
            return "extremes"
        return "skewness" if self.sigma is None else "variance"

    @property
    def is_padded(self) -> bool:
        """Whether the intervals are padded. An estimand that knows its limits always pads."""
        return self.pads or self.traits.has_limits

    @property
    def keeps_df(self) -> bool:
        """Whether the pivot keeps its degrees of freedom, or takes the standard error as known."""
        return self.uses_df or self.traits.has_limits

    # Step 1: from the input to a summary.

    def _check(self, settings: Settings) -> None:
        """Refuse arguments that do not go together."""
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
        if self.rivals not in (True, False):
            raise ValueError(f"rivals must be True or False; got {self.rivals!r}.")
        if self.rivals and (self.randomized or not isinstance(self.estimand, _OF_CANDIDATES)):
            raise ValueError(
                "rivals=True is for the scores of like candidates or their pairs: Mean, ArmMeans, "
                "Score, Paired or ArmPairs, without randomized. Leave rivals out."
            )
        if self.randomized and not self.pads:
            raise ValueError("randomized=True narrows the robust interval. Leave out robust=False.")
        if self.randomized and not isinstance(self.estimand, ArmComparison):
            raise ValueError(
                "randomized=True rests on two arms following one law where the treatment does "
                f"nothing, and {self.estimand!r} does not compare two arms' means. Use "
                "Difference() or Lift() with the arms in y, or leave randomized out."
            )

    def summarize(self, table: Table, y: ColumnLike, settings: Settings) -> Mergeable:
        """Return the estimand's summary of some rows."""
        self._check(settings)
        if self.pads and not self.traits.has_terms:
            raise ValueError(
                f"{settings.owner} does not take {self.estimand!r}. Use StudentCI or "
                "StudentMixture, with Coefficients(errors='robust') for uneven noise."
            )
        summary: Mergeable = summary_for(self.estimand, table, y, settings.omits, self.depth)
        return summary

    def group_sums(self, table: Table, groups: Ints, size: int, settings: Settings) -> list[Sums]:
        """Return the sums of each of ``size`` groups of plain rows, in one pass."""
        self._check(settings)
        return group_sums(table, groups, size, omit=settings.omits, depth=self.depth)

    def accept(self, summary: Source, settings: Settings) -> DataSummary:
        """Check a summary that the user gave in place of rows. Counts of trials become sums."""
        self._check(settings)
        if isinstance(summary, StandardErrors):
            if settings.anytime or self.sigma is not None or self.pads:
                raise ValueError(
                    f"Estimates carry no sample size or shape, which this {settings.owner} needs. "
                    "Pass rows or Moments, or for a fixed sample size use StudentCI or "
                    "StudentMixture with no horizon."
                )
            return summary
        is_taken = isinstance(summary, self.traits.takes)
        if not (is_taken and isinstance(summary, Sums | Events | ByArm)):
            raise TypeError(
                f"{self.estimand!r} cannot work from this summary. Mean takes Moments or Counts; "
                "Difference, Lift, OneVsRest and ArmMeans take {arm: Moments} or {arm: Counts}; "
                "covariates, clusters, weights and strata need the rows."
            )
        if is_over_exposure(summary):
            return summary
        if not isinstance(summary, ByArm):
            return self._as_sums(summary, settings.owner)
        by_arm: ByArm[Sums] = summary.mapped(lambda sample: self._as_sums(sample, settings.owner))
        return by_arm

    def _as_sums(self, sample: Sums | Events, owner: str) -> Sums:
        """Return the sums of one sample, which must hold all that the padding needs."""
        sums = sample.as_sums() if isinstance(sample, Events) else sample
        if not sums.count.any():
            return Sums.empty(sums.names)
        missing = sums.missing_shape()
        if self.pads and missing:
            raise ValueError(
                f"{owner} needs the shape of the data, and these Moments lack {listing(missing)}. "
                "Give those to Moments or to the reader of the export, or pass the rows; for 0/1 "
                "data, pass Counts."
            )
        return sums

    # Step 2: from the summary to estimates with their standard errors.

    def contrast(self, summary: DataSummary, *, complete: bool) -> Contrast:
        """Return the parameters with their statistic. Unless ``complete``, more data may come."""
        if isinstance(summary, StandardErrors):
            count = np.broadcast_to(np.nan, len(summary.names))
            statistic = Statistic(summary.estimate, summary.stderr, summary.df, count)
            return Contrast(statistic, summary.names, summary.description, "other")
        if isinstance(summary, Gap):
            return self._contrast_of_gap(summary)
        contrast = contrast_of(self.estimand, summary, self.sigma, complete=complete)
        note = _note_on_reading(self.estimand, summary)
        if not note:
            return contrast
        return replace(contrast, description=contrast.description + note, notes=(note,))

    def _contrast_of_gap(self, gap: Gap) -> Contrast:
        """Return the segment's parameters minus those of the rest. Either may lack an arm."""
        if isinstance(gap.own, RowsInStrata) and isinstance(gap.rest, RowsInStrata):
            own = gap_among_like_cases(self.estimand, gap.own, gap.rest)
            statistic = own.statistic
        else:
            own = self.contrast(gap.own, complete=False)
            rest = self.contrast(gap.rest, complete=False)
            with np.errstate(all="ignore"):
                statistic = gap_from_rest(own.statistic, rest.statistic)
        width = np.subtract(own.space[1], own.space[0])
        return replace(
            own, statistic=statistic, kind="other", doubts={}, space=(-width, width), is_exact=False
        )

    # Step 3: from the statistic to a pivot.

    def _uses_randomization(self, summary: DataSummary) -> bool:
        """Whether two random arms are compared. A segment and the rest are not assigned so."""
        return self.randomized and not isinstance(summary, Gap)

    def pivot(self, statistic: Statistic, summary: DataSummary, horizon: float | None) -> Pivot:
        """Return the statistic's pivot, with whatever allowance this method makes."""
        if not (self.is_padded and statistic.terms):
            return Pivot.of(statistic)
        if not self.randomized:
            return padded_pivot(statistic, horizon)
        if isinstance(summary, Gap):
            return padded_pivot(statistic, horizon, self._added_to_gap(summary))
        if not self.is_lift:
            return randomized_pivot(statistic, None, horizon, self.siblings)
        # A lift takes its near end from the difference, which needs the very same summary.
        return randomized_pivot(self._difference(summary), statistic, horizon, self.siblings)

    def _difference(self, summary: DataSummary) -> Statistic:
        """Return the differences between the arms, also where the estimand is their lift."""
        estimand = self.estimand
        if isinstance(estimand, MetricEffects):
            estimand = copy(estimand).set_params(relative=False)
        elif isinstance(estimand, Lift):
            design = design_arguments(estimand)
            estimand = Difference(estimand.control, covariates=estimand.covariates, **design)
        return contrast_of(estimand, summary, None, complete=False).statistic

    # What the segments of an experiment learn from each other.

    def among_segments(self, summaries: list[Mergeable], n_side_by_side: int = 1) -> Self:
        """Return the estimation for any one of these summaries, which knows what they all show.

        There is a summary for each segment, or one with the columns of several side by side.
        """
        n_segments = len(summaries) * n_side_by_side
        if not self.randomized or n_segments < 2:
            return self
        with np.errstate(all="ignore"):
            differences = [self._difference(summary) for summary in summaries]
            layout = (1, n_segments, len(differences[0].estimate))
            if n_side_by_side > 1:
                # The parameters then run by arm, then by segment, then by column.
                n_columns = len(summaries[0].names)
                layout = (layout[2] // n_columns, n_segments, n_columns // n_segments)
            return replace(self, siblings=PooledArms.of(differences, layout))

    def _added_to_gap(self, gap: Gap) -> Floats | None:
        """Return the variance that a segment's effect minus the rest's lacks at each end."""
        if self.siblings is None:
            return None
        # The rest enter with a minus sign, which swaps their ends.
        return self._added_to_effect(gap.own) + self._added_to_effect(gap.rest)[::-1]

    def _added_to_effect(self, summary: Mergeable) -> Floats:
        """Return the variance that the effect in some rows lacks at each end. Shape (2, K)."""
        assert self.siblings is not None
        difference = self._difference(summary)
        shortfall = self.siblings.shortfall(difference)
        if self.is_lift:
            return shortfall.in_lift(difference)
        return shortfall.in_sum(1, -1)

    def pivot_among_rivals(self, contrast: Contrast) -> Pivot:
        """Return the padded pivot, which also allows for the rare values that rivals show."""
        statistic = contrast.statistic
        if not statistic.terms:
            return Pivot.of(statistic)
        of_arms = isinstance(self.estimand, ArmPairs)
        pairs = None
        if of_arms:
            # An arm is a different candidate in each column.
            first, second, column = np.array(contrast.names.codes, dtype=np.intp)
            pairs = np.column_stack([first, second]) * (column.max() + 1) + column[:, None]
        elif contrast.sources is not None and contrast.sources.shape[1] == 2:
            pairs = contrast.sources
        borrowed = allowance_from_rivals(statistic, pairs, of_arms=of_arms)
        return padded_pivot(statistic, None, borrowed=borrowed)

    # Step 4: what the intervals promise.

    def promise(self, summary: DataSummary, contrast: Contrast, *, anytime: bool) -> Promise:
        """Return the guarantee: an exact one if any applies, and otherwise an asymptotic one."""
        if isinstance(summary, StandardErrors):
            law = "Student's t or the normal law" if self.uses_df else "the normal law"
            return Promise(False, f"that each estimate's standardised error follows {law}")
        exact = self._exact_promise(summary, contrast, anytime=anytime)
        return exact or self._asymptotic_promise(summary, contrast, anytime=anytime)

    def _exact_promise(
        self, summary: DataSummary, contrast: Contrast, *, anytime: bool
    ) -> Promise | None:
        """Return the promise of a proportion, of a known sigma or of Student's t, if one holds."""
        traits = self.traits
        if contrast.is_exact:
            return Promise(True, traits.large_sample_model)

        # Only for a mean is the information proportional to the rows, as a mixture's rho is.
        sigma_suffices = not anytime or isinstance(self.estimand, Mean)
        if self.sigma is not None and traits.subgaussian_model and sigma_suffices:
            return Promise(True, traits.subgaussian_model, anytime=anytime)

        is_t_interval = self.uses_df and not anytime and not self.is_padded
        may_be_gaussian = not contrast.denies_model and not is_over_exposure(summary)
        # A gap has Welch's degrees of freedom, which are approximate.
        has_exact_df = not isinstance(summary, Gap)
        if traits.gaussian_model and is_t_interval and may_be_gaussian and has_exact_df:
            sampling = traits.large_sample_model
            caveat = f"Without Gaussian data it is asymptotic, and still assumes {sampling}."
            return Promise(True, traits.gaussian_model, caveat)
        return None

    def _asymptotic_promise(
        self, summary: DataSummary, contrast: Contrast, *, anytime: bool
    ) -> Promise:
        """Return the promise of the central limit theorem, with all that it assumes here."""
        sampling = self.traits.large_sample_model
        if is_over_exposure(summary):
            sampling = "independent Poisson counts"

        caveat = ""
        if self.is_padded:
            assumption = f"a finite variance and {sampling}"
            caveat = "It allows for one value more extreme than any seen."
        elif sampling == Traits.large_sample_model:
            assumption = f"{sampling}, enough of them for the estimates to be nearly normal"
        else:
            assumption = f"{sampling}, and enough data for the estimates to be nearly normal"

        if anytime and design_of(self.estimand).strata:
            assumption += ", and a mix of strata, effects and splits that stays the same over time"
        elif anytime and contrast.kind == "comparison":
            assumption += ", and an effect and a split that stay the same over time"
        elif anytime:
            assumption += ", and parameters and a design that stay the same over time"

        if self._uses_randomization(summary):
            assumption = f"arms assigned at random, {assumption}"
            caveat += (
                " With random arms, a treatment that leaves a metric's mean unchanged is taken to "
                "leave the metric unchanged."
            )
        return Promise(False, assumption, caveat.strip(), anytime)


class _HasEstimand(Protocol):
    """A constructor that takes an estimand."""

    @property
    def estimand(self) -> Estimand | None: ...


def robust_estimation(constructor: _HasEstimand) -> Estimation:
    """Return the estimation of ``RobustCI`` and its kin, from the constructor's arguments."""
    # A subclass may have an __init__ of its own, which does not set this.
    randomized = getattr(constructor, "randomized", False)
    return Estimation(constructor.estimand, uses_df=True, pads=True, randomized=randomized)


def _note_on_reading(estimand: Estimand, summary: Mergeable) -> str:
    """Return what the description must add, where the input could be read in two ways."""
    if isinstance(estimand, Mean) and design_of(estimand).clusters is not None:
        return " (over rows, not over clusters)"
    samples = summary.parts.values() if isinstance(summary, ByArm) else [summary]
    if any(isinstance(sample, Sums) and sample.of_trials for sample in samples):
        return " (totals read as trials)"
    return ""


def studentize(kept: Totals[Estimation, Any], *, has_slack: bool) -> tuple[Pivot, ParameterInfo]:
    """Return the pivot from the data so far, and the description of its parameters.

    ``has_slack`` says that the critical values will be a mixture's, which are wide enough to
    forgive a standard error from fewer rows.
    """
    method = kept.reducer
    summary: DataSummary = kept.summary
    contrast = method.contrast(summary, complete=kept.complete)
    with np.errstate(all="ignore"):
        if method.rivals:
            pivot = method.pivot_among_rivals(contrast)
        else:
            pivot = method.pivot(contrast.statistic, summary, kept.settings.horizon)
        informed = ~pivot.uninformed
        # The pivot of a randomized lift may know that the lift is infinite, or its base positive.
        statistic = replace(
            contrast.statistic, estimate=pivot.estimate, denominator_z=pivot.denominator_z
        )
        contrast = replace(contrast, statistic=statistic)
        contrast = _with_doubts(method, contrast, informed, has_slack=has_slack)
        hints = _hints_at_other_methods(method, summary, contrast, informed)
        contrast = replace(contrast, doubts={**contrast.doubts, **hints})
    info = describe_contrast(
        contrast,
        summary,
        method.promise(summary, contrast, anytime=kept.settings.anytime),
        informed=informed,
        complete=kept.complete,
        columnwise=isinstance(summary, StandardErrors) or method.traits.columnwise,
    )
    if not method.keeps_df:
        pivot = replace(pivot, df=np.broadcast_to(np.inf, len(info)))
    return pivot, info


def _with_doubts(
    method: Estimation, contrast: Contrast, informed: Mask, *, has_slack: bool
) -> Contrast:
    """Return the contrast with the diagnostics' doubts about the parameters that have evidence."""
    statistic = contrast.statistic
    terms = statistic.terms
    doubts = dict(contrast.doubts)
    denies_model = contrast.denies_model

    # Are there enough rows?
    if not method.keeps_df and method.sigma is None:
        doubts |= few_rows(statistic.df, has_slack=has_slack)
    elif method.traits.is_whole and not method.is_padded:
        # The influence values of a few rows are themselves far off.
        doubts |= few_rows(statistic.count - 1, has_slack=False)

    # Are they too skewed? Padding up to known limits needs no such check.
    has_limits = method.traits.has_limits or any(is_at_bounds(term).any() for term in terms)
    if terms and not method.is_padded:
        doubts_of_t, is_not_gaussian = doubts_about_t(
            terms, informed, tests_normality=contrast.kind != "comparison"
        )
        doubts |= doubts_of_t
        denies_model = denies_model or is_not_gaussian
    elif terms and not has_limits:
        doubts |= doubts_about_padding(terms, informed)

    # Is a ratio's denominator clear of 0?
    if statistic.denominator_z is not None:
        doubts[WEAK_BASE] = has_weak_base(statistic.denominator_z, statistic.df)
        if method.is_lift:
            doubts[NEGATIVE_BASE] = statistic.denominator_z < 0

    doubts = {doubt: mask & informed for doubt, mask in doubts.items()}
    if statistic.left_out is not None:
        _, rows_left_out, all_rows = statistic.left_out
        doubts[STRATA_LEFT_OUT] = informed & (rows_left_out > _MOST_LEFT_OUT * all_rows)
    return replace(contrast, doubts=doubts, denies_model=denies_model)


def _hints_at_other_methods(
    method: Estimation, summary: DataSummary, contrast: Contrast, informed: Mask
) -> dict[str, Mask]:
    """Return the doubts that point to another method, which would suit these data better."""
    statistic = contrast.statistic
    estimand = method.estimand
    is_lift = method.is_lift and not isinstance(summary, Gap)
    if is_lift and statistic.compared is not None:
        treated, control = statistic.compared
        return {ZERO_BASE: ~informed & (control == 0) & (treated > 0)}
    if type(estimand) is not Mean or method.traits.has_limits or contrast.kind != "level":
        return {}
    hints = {CONSTANT: ~informed & (statistic.stderr == 0) & (statistic.count > 1)}
    is_rare = rare_proportions(summary, statistic) if estimand.weights is None else None
    if is_rare is not None:
        hints[NEAR_BOUND] = informed & is_rare
    return hints
