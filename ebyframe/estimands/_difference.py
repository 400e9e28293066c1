"""The difference in means between arms."""

from dataclasses import replace
from typing import Any

from ebyframe._designs.contrast import Contrast, Traits, against_control
from ebyframe._summaries.by_arm import ByArm
from ebyframe.estimands._against import ArmComparison


class Difference(ArmComparison):
    """Each other arm's mean minus the control's, with Welch's standard error.

    ``y`` holds the arms. With two arms the parameters carry the column names, and with more,
    ``(arm, column)``. Assumes independent rows with a finite variance; intervals are
    asymptotic (Welch, Biometrika 1947). Takes rows, ``{arm: Moments}`` or ``{arm: Counts}``. For
    columns measured on the same rows, as on a leaderboard, use :class:`Paired`.

    Parameters
    ----------
    control : label, optional
        The control arm; by default the first category, or the first label in sorted order.
    covariates : list or dict, optional
        Columns measured before assignment, to reduce the variance (CUPED; Deng, Xu, Kohavi and
        Walker, WSDM 2013). A list adjusts every other column by all of them; a dict maps a
        column to its own. They are not parameters, and they need the rows. With
        ``nan_policy="omit"`` a row that lacks a covariate stays, and is adjusted by a flag for
        that. This is also one adjusted regression for each outcome: the arm's coefficient in least
        squares on the arm and the covariates.
    clusters, weights : label, optional
        As for :class:`Mean`. A cluster may hold rows of several arms. Together with covariates
        they keep the rows in memory.

    Examples
    --------
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.estimands import Difference
    >>> X, y = [[1.0], [2.0], [6.0], [8.0]], ["old", "old", "new", "new"]
    >>> StudentCI(Difference(control="old")).fit(X, y).estimate_
    array([5.5])
    """

    @property
    def _traits(self) -> Traits:
        traits = super()._traits
        model = "independent rows that are sub-Gaussian with the given sigma in each arm"
        return replace(traits, subgaussian_model=model) if traits.takes else traits

    def _contrast(self, summary: ByArm, sigma: Any, *, complete: bool) -> Contrast:
        compare, names, sources, adjusted = self._comparer(
            summary.names, relative=False, sigma=sigma
        )
        quantity = f"{adjusted}difference in means"
        return against_control(
            summary, self.control, compare, names, quantity, complete=complete, sources=sources
        )
