"""The relative change in means between arms."""

from typing import Any

from ebyframe._designs.contrast import Contrast, against_control
from ebyframe._summaries.by_arm import ByArm
from ebyframe.estimands._against import ArmComparison


class Lift(ArmComparison):
    """Each other arm's mean over the control's, minus 1.

    Intervals follow Fieller (JRSS B, 1954), so they are the whole line where the control's
    mean cannot be told from 0 at the level asked for. Assumes independent rows with a finite
    variance; intervals are asymptotic. Takes rows, ``{arm: Moments}`` or ``{arm: Counts}``.

    Parameters
    ----------
    control : label, optional
        The control arm; by default the first category, or the first label in sorted order.
    covariates, clusters, weights : optional
        As for :class:`Difference`.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import Moments
    >>> from ebyframe.classical import NormalCI
    >>> from ebyframe.estimands import Lift
    >>> arms = {"a": Moments(400, 10.0, 4.0), "b": Moments(400, 11.0, 4.0)}
    >>> np.round(NormalCI(Lift()).fit(arms).interval(0.05), 3).ravel()
    array([0.071, 0.13 ])
    """

    def _contrast(self, summary: ByArm, sigma: Any, *, complete: bool) -> Contrast:
        compare, names, sources, adjusted = self._comparer(summary.names, relative=True)
        quantity = f"{adjusted}relative change"
        return against_control(
            summary, self.control, compare, names, quantity, complete=complete, sources=sources
        )
