"""Evidence against a null value or a null region."""

from typing import Any

import numpy as np

from ebyframe._arguments.null import Null, read_null
from ebyframe._base.ci import CIConstructor
from ebyframe._base.composite import leaves
from ebyframe._base.eci import has_evalues
from ebyframe._base.fitting import info_of
from ebyframe._typing import Floats, Ints
from ebyframe.calibration import CalibratedECI
from ebyframe.reporters import PostSelectionReporter


def null_of(reporter: PostSelectionReporter, null: Any) -> Null:
    info = info_of(reporter)
    return read_null(null, info.names, info.no_effect)


def evidence_against(constructor: CIConstructor, theta: Floats, index: Ints) -> Floats:
    """A score that ranks the parameters: the log e-value, or minus the log p-value."""
    scores = np.empty(len(index))
    for leaf, own, local in leaves(constructor, index):
        if isinstance(leaf, CalibratedECI):
            # A step calibrator ties p-values that differ.
            scores[own] = evidence_against(leaf.constructor_, theta[own], local)
        elif has_evalues(leaf):
            scores[own] = leaf.log_evalue(theta[own], local)
        else:
            scores[own] = -leaf.log_pvalue(theta[own], local)
    return scores
