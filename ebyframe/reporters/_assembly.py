"""From a fitted reporter and a selection to a report."""

from dataclasses import replace
from functools import partial

import numpy as np

from ebyframe._aggregates.summary import Sums
from ebyframe._base.ci import CIConstructor, has_evalues, inverts_for_pvalues, kept_by
from ebyframe._base.composite import all_leaves, finite_sets, leaves
from ebyframe._base.keepers import Rows
from ebyframe._base.null_evidence import log_pvalues
from ebyframe._diagnostics.doubts import (
    ARMS_IGNORED,
    ARMS_POOLED,
    NEGATIVE_BASE,
    WRONG_CONTROL,
    doubt_notices,
)
from ebyframe._input.labels import Null, is_named, read_null
from ebyframe._parameter_info import Interval, Promise, doubted
from ebyframe._report.background import NEVER_NEGATIVE, Background, Lazy
from ebyframe._report.report import Report
from ebyframe._report.wording import ReportWording, cautions_in, selection_title, with_cautions
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.calibration import BYCalibrator, CalibratedECI
from ebyframe.calibration._calibrators import ordinary_levels
from ebyframe.reporters._procedure import Procedure, Selection, checked_levels

_NO_LAG = "Each unit must enter all the columns at once, unless the columns are independent."
_ALL_TOGETHER = "It is for all the rows together, and a row quoted from them has no guarantee."
# The relative error that is allowed to a sum of cubes.
_ROUNDING = 1e-6
# How far, relatively, the variance of 0/1 values may be from p (1 - p) when it was rounded.
_SHARE_TOLERANCE = 0.01


def assemble(
    procedure: Procedure, selection: Selection, delta: float, guarantee: str, claim: str
) -> Report:
    """The report of a selection, given the reporter's guarantee in full and in a line."""
    info = procedure.info
    delta = float(delta)
    # The rows follow the order of the candidates, which a pipeline may have changed.
    selected = np.flatnonzero(selection.mask)
    selected = selected[np.argsort(procedure.candidates.positions(selected), kind="stable")]

    levels = procedure.assign(selection, selected, delta) if len(selected) else np.zeros(0)
    alpha = checked_levels(levels, len(selected))
    if procedure.ends:
        ends = procedure.ends(alpha, selected)
        sets = None
    else:
        ends = procedure.constructor.interval(alpha, selected)
        sets = finite_sets(procedure.constructor, alpha, selected)

    promise = _promise(procedure)
    null = read_null(0.0 if selection.null is None else selection.null, info.names, info.no_effect)
    wording = _wording(procedure, selection, selected, null, ends, delta, claim)
    guarantee = f"{guarantee} {promise}"
    if wording.call_for_a_few:
        guarantee += f" {_ALL_TOGETHER}"
    return Report(
        selected=procedure.candidates.positions(selected),
        names=info.names[selected],
        estimate=info.estimate[selected],
        lower=ends.lower,
        upper=ends.upper,
        alpha=alpha,
        delta=delta,
        n_parameters=procedure.n_parameters,
        guarantee=with_cautions(guarantee, wording.cautions),
        sets=sets,
        _background=_background(
            procedure, selection, selected, null, alpha, delta, wording.with_conditions(promise)
        ),
    )


def _promise(procedure: Procedure) -> Promise:
    """What the constructor promises, as far as it holds under this reporter."""
    promise = procedure.info.promise
    if not procedure.survives_stopping:
        return replace(promise, anytime=False)
    if promise.anytime and len(procedure.info) > 1:
        return promise.noting(_NO_LAG)
    return promise


def _uncalibrated(procedure: Procedure) -> CIConstructor:
    """The constructor that the user gave, whose intervals are the unadjusted ones."""
    return procedure.ordinary[0] if procedure.ordinary else procedure.constructor


def _wording(
    procedure: Procedure,
    selection: Selection,
    selected: Ints,
    null: Null,
    ends: Interval,
    delta: float,
    claim: str,
) -> ReportWording:
    constructor = _uncalibrated(procedure)
    info = constructor.parameter_info_
    is_default_null = null.is_point and (null.low == info.no_effect).all()
    null_is_named = selection.tests_null or not is_default_null

    holds_null = (ends.lower <= null.high[selected]) & (null.low[selected] <= ends.upper)
    if not null_is_named:
        # Nobody asks whether a share or a rate is 0, unless they say so.
        holds_null &= null.low[selected] > info.space.lower[selected]

    unadjusted_label = "unadjusted"
    if has_evalues(constructor):
        unadjusted_label = f"e-CI at delta = {delta:g}, unadjusted"
    wording = ReportWording(
        title=selection_title(len(selected), procedure.n_parameters),
        how_picked=selection.how_picked,
        claim=claim,
        unadjusted_label=unadjusted_label,
        null_is_named=bool(null_is_named),
        rule_has_null=selection.null is not None,
        n_holding_null=int(holds_null.sum()),
        why_holding_null=selection.why_holding_null or "ExcludesNull() leaves such rows out",
        cautions=cautions_in(doubt_notices(procedure.info, final=True)),
    )
    is_every_candidate = len(selected) == procedure.n_parameters > 1
    return wording.of_every_candidate() if is_every_candidate else wording


def _background(
    procedure: Procedure,
    selection: Selection,
    selected: Ints,
    null: Null,
    alpha: Floats,
    delta: float,
    wording: ReportWording,
) -> Background:
    info = procedure.info
    candidates = procedure.candidates
    constructor = _uncalibrated(procedure)

    details = partial(_details, procedure, alpha, selected)
    # Storing a report must not run a user's function thousands of times.
    stored_details = partial(details, null=None) if _has_slow_pvalues(constructor) else None

    may_be_level = None
    # Whoever names a null knows what the parameters are.
    if not is_named(selection.null) and info.kind not in ("comparison", "arm level"):
        may_be_level = Lazy(lambda: candidates.padded(may_be_levels(constructor), False))

    return Background(
        description=info.description,
        kind=info.kind,
        wording=wording,
        directional=selection.directional,
        null=(null.low[selected], null.high[selected]),
        unadjusted=Lazy(partial(constructor.interval, delta, selected)),
        facts=Lazy(partial(_facts, procedure, alpha, selected)),
        details=Lazy(partial(details, null), stand_in=stored_details),
        candidates=candidates.names,
        no_effect=candidates.padded(info.no_effect, 0.0),
        flags=_flags(procedure),
        may_be_level=may_be_level,
        change=Lazy(lambda: candidates.padded(np.asarray(info.change), np.nan)),
        bonferroni_ends=Lazy(partial(_bonferroni_ends, procedure, delta)),
    )


def _flags(procedure: Procedure) -> dict[str, Mask]:
    """For each reason that applies, the candidates that cannot be read as an effect."""
    info = procedure.info
    flags = {
        ARMS_POOLED: doubted(info, ARMS_IGNORED, ARMS_POOLED),
        NEGATIVE_BASE: doubted(info, NEGATIVE_BASE),
        WRONG_CONTROL: doubted(info, WRONG_CONTROL),
        NEVER_NEGATIVE: info.space.lower >= info.no_effect,
    }
    padded = procedure.candidates.padded
    return {reason: padded(mask, False) for reason, mask in flags.items() if mask.any()}


def _bonferroni_ends(procedure: Procedure, delta: float) -> tuple[Floats, Floats]:
    """Every candidate's interval at ``delta / K``; an end at the edge of the space is infinite."""
    space = procedure.info.space
    lower, upper = _uncalibrated(procedure).interval(delta / procedure.n_parameters)
    lower[lower <= space.lower] = -np.inf
    upper[upper >= space.upper] = np.inf
    return procedure.candidates.padded(lower, -np.inf), procedure.candidates.padded(upper, np.inf)


def _facts(procedure: Procedure, alpha: Floats, selected: Ints) -> dict[str, Floats]:
    facts = {"n": procedure.info.count[selected], "clusters": procedure.info.n_clusters[selected]}
    # Ends that the reporter sets itself have no one level.
    if not procedure.ends:
        facts["level"] = _levels_taken(procedure.constructor, alpha, selected)
    return {name: values for name, values in facts.items() if not np.isnan(values).all()}


def _details(
    procedure: Procedure, alpha: Floats, selected: Ints, null: Null | None
) -> dict[str, Floats]:
    """Without a null, the adjusted p-values are left unknown."""
    details = {
        "count": procedure.info.count[selected],
        "level": _levels_taken(procedure.constructor, alpha, selected),
    }
    if null is not None:
        details["adjusted_pvalue"] = _adjusted_pvalues(procedure, null)[selected]
    return details


def _levels_taken(constructor: CIConstructor, alpha: Floats, index: Ints) -> Floats:
    """The levels of the intervals underneath, once any calibration is undone."""
    levels = alpha.copy()
    for leaf, rows, leaf_index in leaves(constructor, index):
        if isinstance(leaf, CalibratedECI):
            inner_alpha = ordinary_levels(leaf.calibrator_, alpha[rows])
            levels[rows] = _levels_taken(leaf.constructor_, inner_alpha, leaf_index)
    return levels


def _adjusted_pvalues(procedure: Procedure, null: Null) -> Floats:
    """The least delta at which each parameter excludes the null; NaN where that is unknown.

    Where the levels are proportional to delta, it is delta times the least multiple of the levels
    at which the parameter joins the consistent set.
    """
    if procedure.least_factors:
        factors = procedure.least_factors(log_pvalues(procedure.constructor, null))
        return (procedure.delta * factors).clip(max=1.0)
    constructor, rule = procedure.ordinary or (procedure.constructor, None)
    if rule is None:
        constructor = procedure.constructor
        rule = procedure.by_size
        # A reporter with a search of its own has levels that the size does not settle.
        if (
            rule is None
            or procedure.search != rule.largest_consistent
            or _is_calibrated_for_one_delta(constructor)
        ):
            return np.full(constructor.n_parameters_, np.nan)
    factors = rule.least_factors(log_pvalues(constructor, null))
    return (procedure.delta * factors).clip(max=1.0)


def _is_calibrated_for_one_delta(constructor: CIConstructor) -> bool:
    return any(
        isinstance(leaf, CalibratedECI) and isinstance(leaf.calibrator_, BYCalibrator)
        for leaf in all_leaves(constructor)
    )


def _has_slow_pvalues(constructor: CIConstructor) -> bool:
    """Whether some p-values can be had only by a search over the levels of an interval."""
    return any(
        _has_slow_pvalues(leaf.constructor_)
        if isinstance(leaf, CalibratedECI)
        else inverts_for_pvalues(leaf)
        for leaf in all_leaves(constructor)
    )


def may_be_levels(constructor: CIConstructor) -> Mask:
    """The parameters that describe one set of rows, whose values may all lie on one side of 0.

    That such a parameter differs from 0 is no finding, as it would be for a comparison.
    """
    is_level = np.zeros(constructor.n_parameters_, dtype=bool)
    for leaf, rows, leaf_index in leaves(constructor, np.arange(len(is_level))):
        info = leaf.parameter_info_
        if not info.informed.any():
            continue
        kept = kept_by(leaf)
        # A wrapper keeps the fit that it wraps, and a running intersection its latest look.
        inner = getattr(kept, "fitted", getattr(kept, "latest", None))
        if inner is not None:
            is_level[rows] = may_be_levels(inner)[leaf_index]
        # A user's own constructor does not say what it estimates.
        elif info.kind == "level" or (info.kind == "other" and isinstance(kept, Rows)):
            has_both = _has_both_signs(getattr(kept, "totals", kept))
            is_known = len(has_both) == len(info)
            is_level[rows] = ~has_both[leaf_index] if is_known else True
    return is_level


def _has_both_signs(kept: object) -> Mask:
    """Whether each column has values on both sides of 0; empty where the kept data do not tell."""
    if isinstance(kept, Rows) and kept.X is not None:
        return np.asarray((kept.X < 0).any(axis=0) & (kept.X > 0).any(axis=0))
    sums = getattr(kept, "summary", None)
    if not isinstance(sums, Sums):
        return np.zeros(0, dtype=bool)
    if sums.minimum is not None and sums.maximum is not None:
        return (sums.minimum < 0) & (sums.maximum > 0)
    with np.errstate(all="ignore"):
        mean = sums.mean
        variance = sums.sum_of_squares / sums.count
        if sums.sum_of_cubes is not None:
            # Values of one sign have E[x^3] E[x] >= E[x^2]^2, by Cauchy and Schwarz. In central
            # moments that is mean m_3 >= variance (variance - mean^2).
            bound = (1 - _ROUNDING) * variance * (variance - mean**2)
            return np.asarray(mean * sums.sum_of_cubes / sums.count < bound)
        # A mean and a variance prove nothing, but a share is suspect, and so is a mean that is
        # larger than the standard deviation. The term in 1 / count allows for n - 1 in place of n.
        tolerance = _SHARE_TOLERANCE + 2 / sums.count
        is_share = np.isclose(variance, mean * (1 - mean), rtol=tolerance, atol=0)
        return np.asarray((mean**2 < variance) & ~is_share)
