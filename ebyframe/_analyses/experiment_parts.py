"""Arranges the parts that an ``Experiment`` fits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ebyframe._analyses.analysis import findings
from ebyframe._base.ci import CIConstructor
from ebyframe._input.messages import listing
from ebyframe._typing import Label, Mask
from ebyframe.classical import RobustCI
from ebyframe.compose import Segmented, SelectiveInference
from ebyframe.estimands._estimand import Estimand
from ebyframe.families._planned_eci import PlannedECI
from ebyframe.reporters import EBY
from ebyframe.reporters._eby_variants import PrimaryEBY
from ebyframe.selection import ExcludesNull


@dataclass(frozen=True)
class OverallEffects:
    """This picks out the effects on some metrics in all the rows, of every arm."""

    metrics: tuple[Label, ...]
    has_segments: bool

    def __call__(self, names: pd.Index) -> Mask:
        """Return their mask among names of the form ``([segment,] [arm,] metric)``."""
        metric_of_effect = names.get_level_values(-1)
        known = metric_of_effect.unique().tolist()
        if unknown := [metric for metric in self.metrics if metric not in known]:
            raise ValueError(
                f"primary names {listing(unknown)}, which is not among the metrics. Name some of "
                f"{listing(known)}."
            )
        is_overall = names.get_level_values(0) == "all" if self.has_segments else True
        return np.asarray(metric_of_effect.isin(self.metrics) & is_overall)


def experiment_parts(
    estimand: Estimand,
    segments: Sequence[Label],
    *,
    nan_policy: str,
    delta: float,
    primary: Sequence[Label] = (),
    horizon: float | None = None,
) -> SelectiveInference:
    """Return the unfitted parts that find the effects, overall and in each segment.

    The overall effects on the ``primary`` metrics get half of delta. With a ``horizon``, the
    planned number of rows, the report is valid at any stopping time.
    """
    constructor: CIConstructor = RobustCI(estimand, randomized=True, nan_policy=nan_policy)
    if segments:
        constructor = Segmented(constructor, list(segments), depth=1)
    overall = OverallEffects(tuple(primary), has_segments=bool(segments)) if primary else None
    if horizon is not None:
        constructor = PlannedECI(constructor, horizon=horizon, delta=delta, primary=overall)

    if overall is not None:
        return SelectiveInference(ExcludesNull(0), PrimaryEBY(constructor, overall, delta=delta))
    if horizon is not None:
        return SelectiveInference(ExcludesNull(0), EBY(constructor, delta=delta))
    return findings(constructor, delta)
