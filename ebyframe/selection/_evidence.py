"""Evidence against a null value or a null region."""

from typing import Any

import numpy as np

from ebyframe._arguments.messages import warn
from ebyframe._arguments.null import Null, is_named, read_null
from ebyframe._base.ci import CIConstructor
from ebyframe._base.composite import Composite, leaves
from ebyframe._base.eci import ECIConstructor
from ebyframe._base.fitting import info_of
from ebyframe._info.doubts import ARMS_IGNORED
from ebyframe._typing import Floats, Ints
from ebyframe.calibration import CalibratedECI
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.reporters import PostSelectionReporter
from ebyframe.reporters._signs import may_be_levels

_PLAIN_EVIDENCE = 0.01


def null_of(reporter: PostSelectionReporter, null: Any) -> Null:
    info = info_of(reporter)
    return read_null(null, info.names, info.no_effect)


def tested_null(reporter: PostSelectionReporter, null: Any) -> Null:
    """The null, for a rule whose result rests on the evidence against it."""
    region = null_of(reporter, null)
    if not is_named(null) and _is_beside_the_point(reporter, region):
        message = (
            "No null was named, so these are judged by the evidence that they are not 0. But they "
            "look like levels, all on one side of 0, so that says little of which are high or "
            "low. Rank with TopK(k, by='estimate') or by='neg_estimate', name the value to test "
            "as in ExcludesNull(null=0.5), or estimate a comparison. If 0 is meant, pass null=0."
        )
        warn([GuaranteeWarning(message)])
    return region


def _is_beside_the_point(reporter: PostSelectionReporter, null: Null) -> bool:
    info = info_of(reporter)
    # Arms that were ignored have a warning of their own, which names the cause.
    if info.kind == "comparison" or info.informed.sum() < 2 or ARMS_IGNORED in info.doubts:
        return False
    if info.kind == "other":
        if not may_be_levels(reporter.constructor_).all():
            return False
    elif (info.space.lower >= null.low).all() or (info.space.upper <= null.low).all():
        return True
    gaps = (info.estimate - null.low)[info.informed]
    if (gaps > 0).any() and (gaps < 0).any():
        return False
    # A few gains may all have one sign by chance, but not with such evidence.
    log_p = reporter.constructor_.log_pvalue(null.low)[info.informed]
    return bool(np.median(np.exp(log_p)) < _PLAIN_EVIDENCE)


def evidence_against(constructor: CIConstructor, theta: Floats, index: Ints) -> Floats:
    """A score that ranks the parameters: the log e-value, or minus the log p-value."""
    if isinstance(constructor, CalibratedECI):
        # A step calibrator ties p-values that differ.
        return evidence_against(constructor.constructor_, theta, index)
    if not isinstance(constructor, Composite):
        if isinstance(constructor, ECIConstructor):
            return constructor.log_evalue(theta, index)
        return -constructor.log_pvalue(theta, index)
    scores = np.empty(len(index))
    for leaf, own, local in leaves(constructor, index):
        scores[own] = evidence_against(leaf, theta[own], local)
    return scores
