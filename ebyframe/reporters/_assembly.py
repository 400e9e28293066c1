"""From a fitted reporter and a selection to a report."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ebyframe._aggregates.summary import Sums
from ebyframe._base.ci import CIConstructor, has_evalues, inverts_for_pvalues, kept_by
from ebyframe._base.composite import all_leaves, finite_sets, leaves
from ebyframe._base.keepers import Rows
from ebyframe._base.null_evidence import log_pvalues
from ebyframe._diagnostics.doubts import ARMS_IGNORED, ARMS_POOLED, NEGATIVE_BASE, WRONG_CONTROL
from ebyframe._input.per_parameter import Null, is_named, read_null
from ebyframe._parameter_info import Interval, doubted
from ebyframe._report.background import NEVER_NEGATIVE, Background, Lazy
from ebyframe._report.report import Report
from ebyframe._report.wording import ReportWording, selection_title
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.calibration import BYCalibrator, CalibratedECI
from ebyframe.calibration._calibrators import ordinary_levels
from ebyframe.reporters._procedure import Procedure, Selection, checked_levels

_ROUNDING = 1e-6


def may_be_levels(constructor: CIConstructor) -> Mask:
    """The parameters of one set of rows, whose values may all lie on one side of 0."""
    found = np.zeros(constructor.n_parameters_, dtype=bool)
    for leaf, own, local in leaves(constructor, np.arange(len(found))):
        if not (info := leaf.parameter_info_).informed.any():
            continue
        kept = kept_by(leaf)
        if (inner := getattr(kept, "fitted", getattr(kept, "latest", None))) is not None:
            found[own] = may_be_levels(inner)[local]
        # A user's own constructor does not say what it estimates.
        elif info.kind == "level" or (info.kind == "other" and isinstance(kept, Rows)):
            has_both = _has_both_signs(getattr(kept, "totals", kept))
            found[own] = ~has_both[local] if len(has_both) == len(info) else True
    return found


def _has_both_signs(kept: Any) -> Mask:
    """For each column; empty where the kept data do not tell."""
    if isinstance(kept, Rows) and kept.X is not None:
        return np.asarray((kept.X < 0).any(axis=0) & (kept.X > 0).any(axis=0))
    sums = getattr(kept, "summary", None)
    if not isinstance(sums, Sums):
        return np.zeros(0, dtype=bool)
    if sums.minimum is not None and sums.maximum is not None:
        return (sums.minimum < 0) & (sums.maximum > 0)
    with np.errstate(all="ignore"):
        mean, spread = sums.mean, sums.sum_of_squares / sums.count
        if sums.sum_of_cubes is not None:
            # Values of one sign have E[x^3] E[x] >= E[x^2]^2, by Cauchy and Schwarz.
            return np.asarray(
                mean * sums.sum_of_cubes / sums.count
                < (1 - _ROUNDING) * spread * (spread - mean**2)
            )
        # A mean and a variance prove nothing, but a share or a mean above its spread is suspect.
        is_share = np.isclose(spread, mean * (1 - mean), rtol=0.01 + 2 / sums.count, atol=0)
        return np.asarray((mean**2 < spread) & ~is_share)


_NO_LAG = "Each unit must enter all the columns at once, unless the columns are independent."


def assemble(
    procedure: Procedure, selection: Selection, delta: float, guarantee: str, claim: str
) -> Report:
    info, constructor, candidates = procedure.info, procedure.constructor, procedure.candidates
    selected, delta = np.flatnonzero(selection.mask), float(delta)
    selected = selected[np.argsort(candidates.positions(selected), kind="stable")]
    levels = procedure.assign(selection, selected, delta) if len(selected) else []
    alpha = checked_levels(levels, len(selected))
    ends = (procedure.ends or constructor.interval)(alpha, selected)
    promise = replace(info.promise, anytime=info.promise.anytime and procedure.survives_stopping)
    if promise.anytime and len(info) > 1:
        promise = promise.noting(_NO_LAG)
    null = read_null(0.0 if selection.null is None else selection.null, info.names, info.no_effect)
    plain = procedure.ordinary[0] if procedure.ordinary else constructor
    details = partial(_details, procedure, alpha, selected)
    wording = _wording(procedure, selection, plain, null, selected, ends, delta, claim)
    background = Background(
        candidates=candidates.names,
        description=info.description,
        kind=info.kind,
        null=(null.low[selected], null.high[selected]),
        directional=selection.directional,
        flags=_flags(procedure),
        unadjusted=Lazy(partial(plain.interval, delta, selected)),
        change=Lazy(partial(candidates.spread, info.change, np.nan)),
        bonferroni_ends=Lazy(
            partial(_bonferroni_ends, procedure, plain, delta / procedure.n_parameters)
        ),
        # Storing a report must not run a user's function thousands of times.
        details=Lazy(
            partial(details, null), partial(details, None) if _has_slow_pvalues(plain) else None
        ),
        wording=wording.with_conditions(promise),
        no_effect=candidates.spread(info.no_effect, 0.0),
        # Whoever names a null knows what the parameters are.
        may_be_level=None
        if is_named(selection.null) or info.kind in ("comparison", "arm level")
        else Lazy(lambda: candidates.spread(may_be_levels(plain), False)),
        facts=Lazy(partial(_facts, procedure, alpha, selected)),
    )
    return Report(
        selected=candidates.positions(selected),
        names=info.names[selected],
        estimate=info.estimate[selected],
        lower=ends.lower,
        upper=ends.upper,
        alpha=alpha,
        delta=delta,
        n_parameters=procedure.n_parameters,
        guarantee=f"{guarantee} {promise}",
        sets=None if procedure.ends else finite_sets(constructor, alpha, selected),
        _background=background,
    )


def _flags(procedure: Procedure) -> dict[str, Mask]:
    info = procedure.info
    flags = {
        ARMS_POOLED: doubted(info, ARMS_IGNORED, ARMS_POOLED),
        NEGATIVE_BASE: doubted(info, NEGATIVE_BASE),
        WRONG_CONTROL: doubted(info, WRONG_CONTROL),
        NEVER_NEGATIVE: info.space.lower >= info.no_effect,
    }
    spread = procedure.candidates.spread
    return {key: spread(mask, False) for key, mask in flags.items() if mask.any()}


def _bonferroni_ends(
    procedure: Procedure, constructor: CIConstructor, alpha: float
) -> tuple[Floats, Floats]:
    info, spread = procedure.info, procedure.candidates.spread
    lower, upper = constructor.interval(alpha)
    lower[lower <= info.space.lower], upper[upper >= info.space.upper] = -np.inf, np.inf
    return (spread(lower, -np.inf), spread(upper, np.inf))


def _facts(procedure: Procedure, alpha: Floats, selected: Ints) -> dict[str, Floats]:
    facts = {"n": procedure.info.count[selected], "clusters": procedure.info.n_clusters[selected]}
    # Ends that the reporter sets itself have no one level.
    if not procedure.ends:
        facts["level"] = _levels_taken(procedure.constructor, alpha, selected)
    return {name: values for name, values in facts.items() if not np.isnan(values).all()}


def _details(
    procedure: Procedure, alpha: Floats, selected: Ints, null: Null | None
) -> dict[str, Floats]:
    return dict(
        count=procedure.info.count[selected],
        level=_levels_taken(procedure.constructor, alpha, selected),
        adjusted_pvalue=alpha * np.nan
        if null is None
        else _adjusted_pvalues(procedure, null)[selected],
    )


def _levels_taken(constructor: CIConstructor, alpha: Floats, index: Ints) -> Floats:
    """The levels of the intervals underneath, once any calibration is undone."""
    levels = alpha.copy()
    for leaf, own, local in leaves(constructor, index):
        if isinstance(leaf, CalibratedECI):
            inner = ordinary_levels(leaf.calibrator_, alpha[own])
            levels[own] = _levels_taken(leaf.constructor_, inner, local)
    return levels


def _adjusted_pvalues(procedure: Procedure, null: Null) -> Floats:
    """The least delta at which each parameter excludes the null; NaN where that is unknown."""
    constructor, rule = procedure.ordinary or (procedure.constructor, None)
    if rule is None:
        constructor, rule = procedure.constructor, procedure.by_size
        # Such a calibrator was made for one delta, and the levels are not proportional to it.
        follows_delta = any(
            isinstance(leaf, CalibratedECI) and isinstance(leaf.calibrator_, BYCalibrator)
            for leaf in all_leaves(constructor)
        )
        if rule is None or follows_delta or procedure.search != rule.largest_consistent:
            return np.full(constructor.n_parameters_, np.nan)
    return (procedure.delta * rule.least_factors(log_pvalues(constructor, null))).clip(max=1.0)


def _has_slow_pvalues(constructor: CIConstructor) -> bool:
    return any(
        _has_slow_pvalues(leaf.constructor_)
        if isinstance(leaf, CalibratedECI)
        else inverts_for_pvalues(leaf)
        for leaf in all_leaves(constructor)
    )


def _wording(
    procedure: Procedure,
    selection: Selection,
    constructor: CIConstructor,
    null: Null,
    selected: Ints,
    ends: Interval,
    delta: float,
    claim: str,
) -> ReportWording:
    info, low, high = constructor.parameter_info_, null.low[selected], null.high[selected]
    is_default = null.is_point and (null.low == info.no_effect).all()
    is_asked = selection.tests_null or not is_default
    # Nobody asks whether a share or a rate is 0, unless they say so.
    holds = (
        (ends.lower <= high) & (low <= ends.upper) & (is_asked | (low > info.space.lower[selected]))
    )
    unadjusted = f"e-CI at delta = {delta:g}, unadjusted"
    return ReportWording(
        title=selection_title(len(selected), procedure.n_parameters),
        claim=claim,
        how_picked=selection.how_picked,
        unadjusted_label=unadjusted if has_evalues(constructor) else "unadjusted",
        null_is_named=bool(is_asked),
        rule_has_null=selection.null is not None,
        n_holding_null=int(holds.sum()),
        why_holding_null=selection.why_holding_null or "ExcludesNull() leaves such rows out",
    )
