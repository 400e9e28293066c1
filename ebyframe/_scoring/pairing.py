"""The difference between the scores of two models on the same rows."""

from typing import Any

import numpy as np

from ebyframe._designs.influence import Stratum, present_mean
from ebyframe._scoring.metrics import Scored
from ebyframe._typing import Floats, Ints

# As for one model's squared errors, in mean absolute differences.
_REACH = 8.0


def paired(found: Scored, share: Floats, first: Ints, second: Ints) -> Scored:
    """The score of each of the first models minus that of the second."""
    others: list[Any] = found.relabelled or [None] * len(found.strata)
    strata = [
        _difference(stratum, relabelled, share[stratum.rows], first, second)
        for stratum, relabelled in zip(found.strata, others, strict=True)
    ]
    return Scored(found.estimate[first] - found.estimate[second], strata)


def _straightened(stratum: Stratum, share: Floats, models: Ints) -> tuple[Any, ...]:
    """Some models' values on every row in the score's own units, with their floor and ceiling."""

    def own(values: Any) -> Any:
        return np.broadcast_to(values, stratum.values.shape[1])[models]

    values, weight = stratum.values.T[models].T, own(stratum.weight)
    centre, present = present_mean(values, share), ~np.isnan(values)
    # Where only some rows count for a model, each of those weighs more.
    gain = weight * np.where(present.all(axis=0), 1.0, share.sum() / (share @ present))
    limits = [] if stratum.limits is None else map(own, stratum.limits[:2])
    parts = np.where(present, values, centre), *limits
    return tuple(gain * part + (weight - gain) * centre for part in parts)


def _difference(
    stratum: Stratum, relabelled: Floats | None, share: Floats, first: Ints, second: Ints
) -> Stratum:
    # A baseline is worked out once.
    second = second[:1] if np.ptp(second) == 0 else second
    (own, *ends), (other, *other_ends) = (_straightened(stratum, share, x) for x in (first, second))
    gaps = own - other
    if stratum.limits is None:
        return Stratum(stratum.rows, gaps, is_paired=True)
    reach = np.broadcast_to(stratum.limits[2], stratum.values.shape[1])[first]
    if relabelled is not None:
        # The predictions show how far the models can disagree on a row of either class.
        apart = np.abs(relabelled.T[first] - relabelled.T[second]).max(axis=1, initial=0)
        reach = np.minimum(reach, apart)
    elif not np.isinf(reach).all():
        reach = _REACH * present_mean(np.abs(gaps - present_mean(gaps, share)), share)
    limits = ends[0] - other_ends[1], ends[1] - other_ends[0], reach
    bias = None if stratum.bias is None else stratum.bias[first] - stratum.bias[second]
    return Stratum(stratum.rows, gaps, 1.0, limits, True, bias)
