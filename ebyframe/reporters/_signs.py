"""Whether a parameter that compares no arms can be a gain, or may be only a level."""

from typing import Any

import numpy as np

from ebyframe._base.ci import CIConstructor, kept_by
from ebyframe._base.composite import leaves
from ebyframe._keeping.rows import Rows
from ebyframe._summaries.summary import Sums
from ebyframe._typing import Mask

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
    if sums.least is not None and sums.greatest is not None:
        return (sums.least < 0) & (sums.greatest > 0)
    with np.errstate(all="ignore"):
        mean, spread = sums.centre, sums.scatter / sums.count
        if sums.cubes is not None:
            # Values of one sign have E[x^3] E[x] >= E[x^2]^2, by Cauchy and Schwarz.
            return np.asarray(
                mean * sums.cubes / sums.count < (1 - _ROUNDING) * spread * (spread - mean**2)
            )
        # A mean and a variance prove nothing, but a share or a mean above its spread is suspect.
        is_share = np.isclose(spread, mean * (1 - mean), rtol=0.01 + 2 / sums.count, atol=0)
        return np.asarray((mean**2 < spread) & ~is_share)
