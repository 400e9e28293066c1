"""The difference between the scores of two models on the same rows."""

from typing import Any

import numpy as np

from ebyframe._designs.influence import Stratum, present_mean
from ebyframe._scoring.metrics import Scored
from ebyframe._typing import Floats

# As for one model's squared errors, in mean absolute differences.
_REACH = 8.0


def less_the_last(found: Scored, share: Floats) -> Scored:
    """Each model's score minus that of the last."""
    others: list[Any] = found.relabelled or [None] * len(found.strata)
    strata = [_paired(*pair, share) for pair in zip(found.strata, others, strict=True)]
    return Scored(found.estimate[:-1] - found.estimate[-1], strata)


def _paired(stratum: Stratum, relabelled: Floats | None, share: Floats) -> Stratum:
    share, values = share[stratum.rows], stratum.values
    centre, present = present_mean(values, share), ~np.isnan(values)
    # Where only some rows count for a model, each of those weighs more.
    gain = stratum.weight * np.where(present.all(axis=0), 1.0, share.sum() / (share @ present))
    level = stratum.weight * centre - gain * centre
    own = gain * np.where(present, values, centre) + level
    gaps = own[:, :-1] - own[:, -1:]
    if stratum.limits is None:
        return Stratum(stratum.rows, gaps, is_paired=True)
    floor, ceiling = (gain * limit + level for limit in stratum.limits[:2])
    reach = np.broadcast_to(stratum.limits[2], len(centre))[:-1]
    if relabelled is not None:
        # The predictions show how far the models can disagree on a row of either class.
        apart = np.abs(relabelled[:, :-1] - relabelled[:, -1:]).max(axis=0, initial=0)
        reach = np.minimum(reach, apart)
    elif not np.isinf(reach).all():
        reach = _REACH * present_mean(np.abs(gaps - present_mean(gaps, share)), share)
    limits = floor[:-1] - ceiling[-1], ceiling[:-1] - floor[-1], reach
    return Stratum(stratum.rows, gaps, 1.0, limits, is_paired=True)
