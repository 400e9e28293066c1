"""Selection where each arm's mean is a parameter of its own."""

import numpy as np

from ebyframe._base.fitting import info_of
from ebyframe._input.arms import overlooks_control, split_control
from ebyframe._input.messages import listing, warn
from ebyframe._typing import (
    ColumnLike,
    Label,
    Mask,
    TableLike,
)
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

    def __init__(self, control: Label = None) -> None:
        self.control = control

    def select(
        self, reporter: PostSelectionReporter, X: TableLike = None, y: ColumnLike = None
    ) -> Mask:
        """Return the mask of the separated arms and their controls."""
        info = info_of(reporter)
        procedure = procedure_of(reporter)
        constructor = procedure.constructor
        arms = list(info.arms)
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

        # The mask has shape (n_arms, n_metrics). It starts full, unless the control is yet to come.
        # Dropping a parameter only widens the others, so shrinking ends at the largest set.
        mask = np.full((len(arms), constructor.n_parameters_ // len(arms)), control in arms)
        while mask.any():
            control_row = arms.index(control)
            selected = np.flatnonzero(mask)
            lower = np.full(mask.shape, -np.inf)
            upper = np.full(mask.shape, np.inf)
            lower[mask], upper[mask] = constructor.interval(procedure.levels(selected), selected)
            separated = mask & ((lower > upper[control_row]) | (upper < lower[control_row]))
            # The control stays for each metric in which some other arm is separated from it.
            separated[control_row] = np.delete(separated, control_row, axis=0).any(axis=0)
            if (separated == mask).all():
                break
            mask = separated
        return mask.ravel()
