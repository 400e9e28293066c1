"""The reporters for ordinary intervals: Benjamini and Yekutieli's, Bonferroni's, and none."""

from dataclasses import replace
from typing import Any

import numpy as np

from ebyframe._base.ci import CIConstructor
from ebyframe._input.labels import one_each
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_choice
from ebyframe._report.wording import NO_GUARANTEE, percentage
from ebyframe._typing import Floats, Ints
from ebyframe.calibration._calibrators import harmonic
from ebyframe.reporters._procedure import Procedure, Selection
from ebyframe.reporters._reporter import (
    ANY_SELECTION,
    Scope,
    SizedReporter,
    fcr_statement,
    weighted_scope,
)


class BY(SizedReporter):
    """Report any intervals at the levels of Benjamini and Yekutieli (JASA 2005).

    The false coverage rate is at most ``delta``. The mode is chosen before the data and never
    switched: picking the better of the two afterwards breaks the bound. The other arguments
    are those of :class:`PostSelectionReporter`.

    Parameters
    ----------
    dependence : {"arbitrary", "independent"}, default="arbitrary"
        "arbitrary" uses ``delta |S| / (K H(K))``, with H the harmonic number, and holds for any
        selection and dependence. "independent" uses ``delta R_min / K``, and needs independent
        estimates and a rule that was fixed beforehand.
    r_min : int, array-like or "selected", optional
        R_min for "independent" (see :meth:`Selector.r_min`): one, one for each parameter, or
        "selected" for the size of the selection. By default the selector must state it.
    weights : array-like, Series or dict, optional
        For "arbitrary": each level is multiplied by its parameter's weight.
    weight_type : {"fixed", "evalue"}, default="fixed"
        What the weights must satisfy, as for :class:`WeightedEBY`.

    Examples
    --------
    >>> from ebyframe import BY, Estimates
    >>> from ebyframe.selection import TopK
    >>> table = Estimates([1.0, 2.0, 3.0, 4.0], 1.0)
    >>> BY().fit(table).report(TopK(1)).alpha
    array([0.012])
    >>> BY(dependence="independent").fit(table).report(TopK(1)).alpha
    array([0.025])
    """

    # The weights' type, where there are weights.
    _weight_type: str | None = None

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        dependence: str = "arbitrary",
        r_min: Any = None,
        weights: Any = None,
        weight_type: str = "fixed",
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.dependence = dependence
        self.r_min = r_min
        self.weights = weights
        self.weight_type = weight_type

    def _configure(self) -> None:
        mode = check_choice("dependence", self.dependence, ("arbitrary", "independent"))
        self._independent, self._stated = mode == "independent", self.r_min is not None
        if self._stated and not self._independent:
            raise ValueError(
                "r_min has no use under arbitrary dependence. Leave it out, or set "
                "dependence='independent'."
            )
        self._weights = self._weight_type = None
        weight_type = check_choice("weight_type", self.weight_type, ("fixed", "evalue"))
        if self.weights is not None:
            if self._independent:
                raise ValueError(
                    "weights need dependence='arbitrary'. Set that, or leave them out."
                )
            self._weigh(self.weights, weight_type)
            self._weight_type = weight_type
        if isinstance(self.r_min, str):
            check_choice("r_min", self.r_min, ("selected",))
        elif self._stated:
            self._weights = self._read_r_min(self.r_min)

    def _read_r_min(self, r_min: Any) -> Floats:
        sizes = one_each(r_min, self.parameter_names_, "r_min")
        if ((sizes < 1) | (sizes > np.floor(sizes))).any():
            raise ValueError("r_min must be a whole number of at least 1; 1 is always safe.")
        return sizes.copy()

    def _level(self, size: Any, delta: float) -> Any:
        total = self.n_parameters_
        if not self._independent:
            return delta * size / (total * harmonic(1, total))
        return delta * (size if self._weights is None else 1) / total

    def _procedure(self) -> Procedure:
        return replace(super()._procedure(), assign=self._assign)

    def _assign(self, selection: Selection, selected: Ints, delta: float) -> Any:
        if not self._independent or (self._stated and self._weights is None):
            return self._levels(selected, delta)
        # A selector knows nothing of a filter that ran before it.
        is_known = selection.r_min is not None and len(selection.mask) == self.n_parameters_
        if not self._stated and not is_known:
            raise ValueError(
                "BY(dependence='independent') needs the R_min of the whole selection rule, which "
                "is not known here. Use a selector that states it (TopK, Threshold, PValueBelow, "
                "BH, ExcludesNull) on all the candidates, pass r_min, or use "
                "dependence='arbitrary'."
            )
        sizes = self._read_r_min(selection.r_min) if self._weights is None else self._weights
        too_large = selected[sizes[selected] > len(selected)]
        if len(too_large):
            raise ValueError(
                f"r_min of {listing(self.parameter_names_[too_large])} exceeds the {len(selected)} "
                "that were selected, so it is not the least size this rule can give. Lower it."
            )
        return delta * sizes[selected] / self.n_parameters_

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        if self._independent:
            scope = Scope(
                "for independent estimates and a rule fixed beforehand, with the stated R_min",
                "for independent estimates and a preset rule",
            )
        elif self._weights is None:
            scope = ANY_SELECTION
        else:
            scope = weighted_scope(self._weight_type or self.weight_type)
        return fcr_statement("BY", delta, scope)

    def _stopping_problem(self) -> str:
        return (
            "a shared stopping time makes the estimates dependent"
            if self.dependence == "independent"
            else ""
        )


class Bonferroni(SizedReporter):
    """Report any intervals at the level ``delta / K``.

    All K intervals then cover at once with probability at least ``1 - delta``, under any
    dependence, by the union bound (Dunn, JASA 1961). The arguments are those of
    :class:`PostSelectionReporter`.

    Examples
    --------
    >>> from ebyframe import Bonferroni, Estimates
    >>> Bonferroni().fit(Estimates([1.0, 2.0, 3.0, 4.0], 1.0)).report([2, 3]).alpha
    array([0.025, 0.025])
    """

    def _level(self, size: Any, delta: float) -> Any:
        return delta / self.n_parameters_

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        return (
            f"Bonferroni makes all the intervals cover at once with probability at least "
            f"{1 - delta:.12g}, under any selection and any dependence.",
            f"The chance that any of these intervals misses is at most {percentage(delta)}.",
        )


class Unadjusted(SizedReporter):
    """Report any intervals at the level ``delta``, as if nothing had been selected.

    It gives no guarantee after selection (Benjamini and Yekutieli, JASA 2005), and is here to
    be compared with. The arguments are those of :class:`PostSelectionReporter`.

    Examples
    --------
    >>> from ebyframe import Estimates, Unadjusted
    >>> Unadjusted().fit(Estimates([1.0, 2.0, 3.0, 4.0], 1.0)).report([3]).alpha
    array([0.1])
    """

    def _level(self, size: Any, delta: float) -> Any:
        return delta

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        return (
            "Unadjusted intervals carry no guarantee after selection. One that was chosen before "
            f"the data were seen covers with probability {1 - delta:.12g}.",
            f"{NO_GUARANTEE}: these intervals do not allow for the selection.",
        )
