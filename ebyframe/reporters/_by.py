"""The reporters for ordinary intervals: Benjamini and Yekutieli's, Bonferroni's, and none."""

from dataclasses import replace

import numpy as np

from ebyframe._base.ci import CIConstructor
from ebyframe._input.labels import one_each
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_choice
from ebyframe._report.wording import NO_GUARANTEE, percentage
from ebyframe._typing import Floats, Ints, PerParameter
from ebyframe.calibration._calibrators import harmonic
from ebyframe.reporters._procedure import Levels, Procedure, Selection
from ebyframe.reporters._reporter import SizedReporter, fcr_guarantee, weighted_fcr_guarantee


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
        r_min: PerParameter | str | None = None,
        weights: PerParameter | None = None,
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
        dependence = check_choice("dependence", self.dependence, ("arbitrary", "independent"))
        self._independent = dependence == "independent"
        self._has_r_min = self.r_min is not None
        if self._has_r_min and not self._independent:
            raise ValueError(
                "r_min has no use under arbitrary dependence. Leave it out, or set "
                "dependence='independent'."
            )

        self._weights = None
        self._weight_type = None
        weight_type = check_choice("weight_type", self.weight_type, ("fixed", "evalue"))
        if self.weights is not None:
            if self._independent:
                raise ValueError(
                    "weights need dependence='arbitrary'. Set that, or leave them out."
                )
            self._set_weights(self.weights, weight_type)
            self._weight_type = weight_type

        if isinstance(self.r_min, str):
            check_choice("r_min", self.r_min, ("selected",))
        elif self.r_min is not None:
            # The level R_min delta / K is that of a weight R_min on delta / K.
            self._weights = self._read_r_min(self.r_min)

    def _read_r_min(self, r_min: PerParameter) -> Floats:
        sizes = one_each(r_min, self.parameter_names_, "r_min")
        if ((sizes < 1) | (sizes > np.floor(sizes))).any():
            raise ValueError("r_min must be a whole number of at least 1; 1 is always safe.")
        return sizes.copy()

    def _level(self, size: int | Ints, delta: float) -> Levels:
        n_parameters = self.n_parameters_
        if not self._independent:
            return delta * size / (n_parameters * harmonic(1, n_parameters))
        if self._weights is None:
            return delta * size / n_parameters
        # The weights hold R_min.
        return delta / n_parameters

    def _procedure(self) -> Procedure:
        return replace(super()._procedure(), assign=self._assign)

    def _assign(self, selection: Selection, selected: Ints, delta: float) -> Levels:
        """A report's levels, which under independence are ``delta R_min / K``."""
        r_min_is_size = self._has_r_min and self._weights is None
        if not self._independent or r_min_is_size:
            return self._levels(selected, delta)
        r_min = self._r_min_of(selection) if self._weights is None else self._weights
        too_large = selected[r_min[selected] > len(selected)]
        if len(too_large):
            raise ValueError(
                f"r_min of {listing(self.parameter_names_[too_large])} exceeds the {len(selected)} "
                "that were selected, so it is not the least size this rule can give. Lower it."
            )
        return delta * r_min[selected] / self.n_parameters_

    def _r_min_of(self, selection: Selection) -> Floats:
        # A selector knows nothing of a filter that ran before it.
        if selection.r_min is None or len(selection.mask) != self.n_parameters_:
            raise ValueError(
                "BY(dependence='independent') needs the R_min of the whole selection rule, which "
                "is not known here. Use a selector that states it (TopK, Threshold, PValueBelow, "
                "BH, ExcludesNull) on all the candidates, pass r_min, or use "
                "dependence='arbitrary'."
            )
        return self._read_r_min(selection.r_min)

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        if self._independent:
            return fcr_guarantee(
                "BY",
                delta,
                condition=(
                    "for independent estimates and a rule fixed beforehand, with the stated R_min"
                ),
                short_condition="for independent estimates and a preset rule",
            )
        if self._weights is None:
            return fcr_guarantee("BY", delta)
        # A fit that an earlier release stored may lack the weights' type.
        return weighted_fcr_guarantee("BY", delta, self._weight_type or self.weight_type)

    def _stopping_problem(self) -> str:
        if self.dependence == "independent":
            return "a shared stopping time makes the estimates dependent"
        return ""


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

    def _level(self, size: int | Ints, delta: float) -> Levels:
        return delta / self.n_parameters_

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        guarantee = (
            "Bonferroni makes all the intervals cover at once with probability at least "
            f"{1 - delta:.12g}, under any selection and any dependence."
        )
        claim = f"The chance that any of these intervals misses is at most {percentage(delta)}."
        return guarantee, claim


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

    def _level(self, size: int | Ints, delta: float) -> Levels:
        return delta

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        guarantee = (
            "Unadjusted intervals carry no guarantee after selection. One that was chosen before "
            f"the data were seen covers with probability {1 - delta:.12g}."
        )
        claim = f"{NO_GUARANTEE}: these intervals do not allow for the selection."
        return guarantee, claim
