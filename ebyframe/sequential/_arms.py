"""Selection where each arm's mean is a parameter of its own."""

from typing import Any

import numpy as np

from ebyframe._base.fitting import info_of
from ebyframe._input.arms import overlooks_control, split_control
from ebyframe._input.messages import listing, warn
from ebyframe._typing import Mask
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.reporters import PostSelectionReporter
from ebyframe.reporters._reporter import procedure_of
from ebyframe.selection._selector import Selector


class SeparatedArms(Selector):
    """Select the largest set of arm means whose reported intervals lie clear of the control's.

    For the estimand :class:`~ebyframe.estimands.ArmMeans`, as in the A/B study of Xu, Wang and
    Ramdas (arXiv:2203.12572). The control's mean is selected along with each arm that differs
    from it. Like any rule, it leaves the reporter's guarantee whole.

    Parameters
    ----------
    control : label, optional
        The control arm; the first by default.

    Examples
    --------
    >>> from ebyframe import EBY, Moments
    >>> from ebyframe.estimands import ArmMeans
    >>> from ebyframe.families import NormalMixture
    >>> from ebyframe.sequential import SeparatedArms
    >>> arms = {"a": Moments(400, [1.0, 1.0], 1.0), "b": Moments(400, [1.0, 2.0], 1.0)}
    >>> list(EBY(NormalMixture(ArmMeans())).fit(arms).report(SeparatedArms()).names)
    [('a', 1), ('b', 1)]
    """

    def __init__(self, control: Any = None) -> None:
        self.control = control

    def select(self, reporter: PostSelectionReporter, X: Any = None, y: Any = None) -> Mask:
        """Return the mask of the separated arms and their controls."""
        info, procedure = info_of(reporter), procedure_of(reporter)
        arms, constructor = list(info.arms), procedure.constructor
        if not arms or info.kind != "arm level":
            raise ValueError(
                "SeparatedArms needs the estimand ArmMeans(). Otherwise use ExcludesNull."
            )
        if self.control is None and overlooks_control(arms):
            message = (
                f"SeparatedArms takes {arms[0]!r} for the control only because it comes first, and "
                f"another of {listing(arms)} is named like one. Name it with control=."
            )
            warn([GuaranteeWarning(message)])
        control, _ = split_control(arms, self.control, complete=info.complete)
        mask = np.full((len(arms), constructor.n_parameters_ // len(arms)), control in arms)
        # Dropping a parameter only widens the others, so shrinking ends at the largest set.
        while mask.any():
            selected, at = np.flatnonzero(mask), arms.index(control)
            lower, upper = np.full(mask.shape, -np.inf), np.full(mask.shape, np.inf)
            lower[mask], upper[mask] = constructor.interval(procedure.levels(selected), selected)
            clear = mask & ((lower > upper[at]) | (upper < lower[at]))
            clear[at] = np.delete(clear, at, axis=0).any(axis=0)
            if (clear == mask).all():
                break
            mask = clear
        return mask.ravel()
