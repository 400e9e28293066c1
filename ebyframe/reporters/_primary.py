"""Weighted e-BY in which a few primary parameters get half of delta.

Each parameter belongs to a family F, primary or not, which has K_F members and the share delta_F
of delta. A selected parameter gets the e-CI at the level ``delta_F min(|S|, K_F) / K_F``, where
``|S|`` counts the selected parameters of both families. The false coverage proportion is then at
most the sum over all the parameters of ``delta_F E_i / K_F``, whose mean is at most delta (Xu, Wang
and Ramdas, arXiv:2203.12572). The minimum is not needed for that bound. It keeps many other
findings from making a primary interval so narrow that it is likely to miss.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ebyframe._base.ci import CIConstructor, has_evalues
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.calibration._calibrators import harmonic
from ebyframe.reporters._procedure import Levels, Procedure
from ebyframe.reporters._reporter import PostSelectionReporter, fcr_guarantee


class PrimaryEBY(PostSelectionReporter):
    """Report by e-BY, with half of ``delta`` for the primary parameters and half for the others.

    Ordinary intervals are calibrated by each family's own BY calibrator, which divides the
    family's levels by the harmonic number ``H(K_F)``. Where all the parameters are primary, or none
    is, the intervals are those of ``CalibratedEBY``.

    Parameters
    ----------
    constructor : CIConstructor
        Makes the intervals.
    primary : callable
        From the parameters' names to a mask of the primary ones. It is fixed before the data.
    delta : float, default=0.1
        The bound on the false coverage rate.
    """

    def __init__(
        self, constructor: CIConstructor, primary: Callable[[pd.Index], Mask], *, delta: float = 0.1
    ) -> None:
        super().__init__(constructor, delta=delta)
        self.primary = primary

    def _configure(self) -> None:
        self._is_primary = self.primary(self.parameter_names_)
        # An arm that is declared and yet to come will have the same share of primary parameters.
        n_primary = round(self._is_primary.mean() * self.n_parameters_)
        self._family_sizes = {True: n_primary, False: self.n_parameters_ - n_primary}

    @property
    def _has_two_families(self) -> bool:
        return all(self._family_sizes.values())

    def _family_level(self, is_primary: bool, size: int | Ints, delta: float) -> Floats:
        """The level of a family's members, for one size of the selection or for each of many."""
        n_members = max(self._family_sizes[is_primary], 1)
        budget = delta / 2 if self._has_two_families else delta
        if not has_evalues(self.constructor_):
            budget /= harmonic(1, n_members)
        return np.asarray(budget * np.minimum(size, n_members) / n_members)

    def _levels(self, selected: Ints, delta: float) -> Levels:
        return np.where(
            self._is_primary[selected],
            self._family_level(True, len(selected), delta),
            self._family_level(False, len(selected), delta),
        )

    def _procedure(self) -> Procedure:
        return replace(super()._procedure(), least_factors=self._least_factors)

    def _least_factors(self, log_p: Floats) -> Floats:
        """The least multiple of the levels at which each parameter joins the consistent set.

        Let t(k) be the least multiple at which some consistent set has k members or more. For a
        parameter whose level at the size k is l(k), the answer is the minimum over k of
        ``max(t(k), p / l(k))``. The first term rises with k and the second falls, so the minimum
        is where they cross.
        """
        # A p-value of 1 is no evidence at any level.
        pvalues = np.where(log_p < 0, np.exp(log_p), np.inf)
        sizes = np.arange(1, len(pvalues) + 1)
        families = [self._is_primary, ~self._is_primary]
        levels = [self._family_level(flag, sizes, self._delta) for flag in (True, False)]
        for_size = _least_factor_for_size([pvalues[members] for members in families], levels)

        factors = np.empty(len(pvalues))
        for members, level in zip(families, levels, strict=True):
            own = pvalues[members]
            crossing = np.searchsorted(for_size * level, own)
            at_crossing = np.append(for_size, np.inf)[crossing]
            just_before = np.where(crossing > 0, own / level[crossing - 1], np.inf)
            factors[members] = np.minimum(at_crossing, just_before)
        return factors

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        is_calibrated = not has_evalues(self.constructor_)
        if not self._has_two_families:
            return fcr_guarantee("Calibrated e-BY" if is_calibrated else "e-BY", delta)
        return fcr_guarantee(
            "Weighted e-BY",
            delta,
            remark=(
                f"Half of that goes to the primary effects ({self._family_sizes[True]:,} of "
                f"{self.n_parameters_:,}), which must have been named before the data were seen."
            ),
        )


def _least_factor_for_size(pvalues: list[Floats], levels: list[Floats]) -> Floats:
    """Return t(k) for k = 1, ..., K, from each family's p-values and its level at each size.

    The best set of size k takes the j least primary p-values and the k - j least of the others,
    for some j.
    """
    # Entry j is the greatest of a family's j least p-values.
    primary, others = (np.append(0.0, np.sort(family)) for family in pvalues)
    primary_level, other_level = levels
    factors = np.full(len(primary_level) + 1, np.inf)
    for n_primary, greatest in enumerate(primary):
        sizes = n_primary + np.arange(len(others))
        needed = np.maximum(greatest / primary_level[sizes - 1], others / other_level[sizes - 1])
        factors[sizes] = np.minimum(factors[sizes], needed)
    # The entry for the empty set is dropped.
    return np.minimum.accumulate(factors[:0:-1])[::-1]
