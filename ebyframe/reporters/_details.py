"""What a report can tell of its rows beyond their intervals."""

import numpy as np

from ebyframe._arguments.null import Null
from ebyframe._base.ci import CIConstructor
from ebyframe._base.composite import all_leaves, leaves
from ebyframe._base.eci import has_evalues, inverts_for_pvalues
from ebyframe._base.null_evidence import log_pvalues
from ebyframe._info.parameters import Interval
from ebyframe._report.background import Captions
from ebyframe._typing import Floats, Ints
from ebyframe.calibration import BYCalibrator, CalibratedECI
from ebyframe.calibration._calibrator import ordinary_levels
from ebyframe.reporters._procedure import Procedure, Selection

# A list this long was hardly made by eye.
_LONG_LIST = 10


def levels_taken(constructor: CIConstructor, alpha: Floats, index: Ints) -> Floats:
    """The levels of the intervals underneath, once any calibration is undone."""
    levels = alpha.copy()
    for leaf, own, local in leaves(constructor, index):
        if isinstance(leaf, CalibratedECI):
            inner = ordinary_levels(leaf.calibrator_, alpha[own])
            levels[own] = levels_taken(leaf.constructor_, inner, local)
    return levels


def adjusted_pvalues(procedure: Procedure, null: Null) -> Floats:
    """The least delta at which each parameter excludes the null; NaN where that is unknown."""
    rule, constructor = procedure.by_size, procedure.constructor
    # Such a calibrator was made for one delta, and the levels are not proportional to it.
    follows_delta = any(
        isinstance(leaf, CalibratedECI) and isinstance(leaf.calibrator_, BYCalibrator)
        for leaf in all_leaves(constructor)
    )
    if rule is None or follows_delta or procedure.search != rule.largest_consistent:
        return np.full(constructor.n_parameters_, np.nan)
    return (procedure.delta * rule.least_factors(log_pvalues(constructor, null))).clip(max=1.0)


def has_slow_pvalues(constructor: CIConstructor) -> bool:
    return any(
        has_slow_pvalues(leaf.constructor_)
        if isinstance(leaf, CalibratedECI)
        else inverts_for_pvalues(leaf)
        for leaf in all_leaves(constructor)
    )


def captions(
    selection: Selection,
    constructor: CIConstructor,
    null: Null,
    selected: Ints,
    ends: Interval,
    delta: float,
) -> Captions:
    info, low, high = constructor.parameter_info_, null.low[selected], null.high[selected]
    is_default = null.is_point and (null.low == info.no_effect).all()
    is_named = selection.manner.tests_null or not is_default
    # Nobody asks whether a share or a rate is 0, unless they say so.
    holds = (
        (ends.lower <= high) & (low <= ends.upper) & (is_named | (low > info.space.lower[selected]))
    )
    return Captions(
        selection.manner.words,
        _null_remark(selection, int(holds.sum())),
        f"e-CI at delta = {delta:g}, unadjusted" if has_evalues(constructor) else "unadjusted",
        is_named,
    )


def _null_remark(selection: Selection, n_holding: int) -> str:
    """Why some of the rows that were picked have intervals that hold the null."""
    if not n_holding:
        return ""
    manner, null = selection.manner, "0" if selection.null is None else "the null"
    fact = f"{n_holding:,} of these intervals {'holds' if n_holding == 1 else 'hold'} {null}"
    if manner.reason:
        return f"{fact}; {manner.reason}."
    cause = (
        "the rule picks by a laxer test than these intervals, which allow for the selection"
        if manner.tests_null
        else "being picked does not show an effect, and the intervals allow for the picking"
    )
    pairing = f" This rule agrees with {manner.agrees_with}." if manner.agrees_with else ""
    if selection.null is None and selection.mask.sum() >= _LONG_LIST:
        pairing = (
            " Another tool's Benjamini-Hochberg list agrees with BY(dependence='independent', "
            "r_min='selected') at its level and its K, which needs independent estimates."
        )
    return (
        f"{fact}: {cause}. ExcludesNull() picks just the rows whose intervals exclude it.{pairing}"
    )
