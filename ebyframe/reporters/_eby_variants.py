"""The randomized, online and improved forms of e-BY, and the one with primary parameters."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from ebyframe._base.ci import CIConstructor, has_evalues, log_evalue_range
from ebyframe._base.fitting import info_of, is_fitted
from ebyframe._input.labels import is_labelled
from ebyframe._input.messages import warn
from ebyframe._input.numbers import is_number, to_floats
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.calibration import BYCalibrator, CalibratedECI
from ebyframe.calibration._calibrators import harmonic
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.reporters._procedure import Candidates, Levels, Procedure, Selection
from ebyframe.reporters._reporter import (
    ANY_SELECTION,
    PostSelectionReporter,
    SizedReporter,
    fcr_guarantee,
)

# By how much the shares of delta may exceed 1 in their sum, through rounding.
_SUM_TOLERANCE = 1e-12


class RandomizedEBY(SizedReporter):
    """Report e-CIs at the level ``delta |S| / (K U)``, at most 1, with U uniform.

    The intervals are never wider than those of :class:`EBY`, and the false coverage rate is at
    most ``delta`` under any dependence, provided that U is drawn once and the selection does
    not see it (Xu and Ramdas, arXiv:2305.11126). So selectors work with the levels of plain
    e-BY, and since a report reveals U, a second report with another selection warns. The other
    arguments are those of :class:`PostSelectionReporter`.

    Parameters
    ----------
    random_state : int, RandomState or Generator, optional
        The source of U, which is drawn at ``fit``. Leave it out: a seed used out of habit gives
        the same U in every study, which voids the guarantee. To be able to repeat an analysis,
        draw a fresh seed for it and record that.

    Examples
    --------
    >>> from ebyframe import Estimates, RandomizedEBY
    >>> reporter = RandomizedEBY().fit(Estimates([1.0, 2.0], 1.0))
    >>> bool(reporter.report([1]).alpha[0] > 0.1 * 1 / 2)
    True
    """

    requires_evalues = True
    # U, in (0, 1].
    _uniform = np.nan

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.random_state = random_state

    def _configure(self) -> None:
        # Further batches keep the first draw.
        if is_fitted(self):
            return
        if isinstance(self.random_state, np.random.Generator):
            uniform = 1 - self.random_state.random()
        else:
            uniform = 1 - check_random_state(self.random_state).random()
        # The same seed repeats a draw that earlier reports have revealed.
        if uniform != self._uniform:
            self._uniform = uniform
            # The selections that have been reported with this draw.
            self._revealed: set[bytes] = set()

    def _procedure(self) -> Procedure:
        return replace(super()._procedure(), assign=self._assign)

    def _assign(self, selection: Selection, selected: Ints, delta: float) -> Levels:
        """A report's levels, ``delta |S| / (K U)``. A rule sees those of ``_levels``, without U."""
        self._revealed.add(selected.tobytes())
        if len(self._revealed) > 1:
            message = (
                "An earlier report revealed this reporter's random draw, so a selection made "
                "since may depend on it, which voids the guarantee. Use EBY to explore."
            )
            warn([GuaranteeWarning(message)])
        return self._levels(selected, delta) / self._uniform

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        return fcr_guarantee(
            "Randomized e-BY",
            delta,
            condition="under any dependence and any selection that has not seen its random draw",
            short_condition="if picked blind to a fresh random draw",
            remark=(
                "The draw must be fresh for this study; a seed used out of habit voids the bound."
            ),
        )

    def _stopping_problem(self) -> str:
        return "its reports reveal the random draw to the stopping rule"


class OnlineEBY(PostSelectionReporter):
    """Report the t-th parameter at ``delta gamma_t (1 + number selected before t)``.

    K need not be known: fit again with more columns at the end, and no interval that was
    reported changes. The false coverage rate is at most ``delta`` under any selection and any
    dependence, provided the order and ``gamma`` do not depend on the data (Xu and Ramdas,
    AISTATS 2024). The other arguments are those of :class:`PostSelectionReporter`.

    Parameters
    ----------
    gamma : array-like or callable, optional
        Shares of ``delta`` that sum to at most 1: a sequence, or a function of t = 1, 2, ...
        By default ``1 / (t (t + 1))``.

    Examples
    --------
    >>> from ebyframe import Estimates, OnlineEBY
    >>> OnlineEBY().fit(Estimates([4.0, 0.0, 5.0], 1.0)).report([0, 2]).alpha.round(4)
    array([0.05  , 0.0167])
    """

    requires_evalues = True
    _post_hoc = True

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        gamma: ArrayLike | Callable[[int], float] | None = None,
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.gamma = gamma

    def _configure(self) -> None:
        lacks_candidates = self._places is None and self.n_parameters_ > len(self._candidates)
        if info_of(self.constructor_).arms or lacks_candidates:
            raise ValueError(
                "OnlineEBY needs each parameter's place in the order of arrival, which is lost "
                "with several arms or with candidates missing from the data. Pass Estimates in "
                "that order, with NaN for those that were dropped."
            )
        parts = [self._template, *self._template.get_params().values()]
        if any(map(_depends_on_n_parameters, parts)):
            raise ValueError(
                "The BY calibrator changes with the number of columns, and so would the intervals "
                "that OnlineEBY has reported. Give CalibratedECI calibrator=MixtureCalibrator()."
            )
        shares = self._read_gamma(len(self._candidates))
        self._shares = shares if self._places is None else shares[self._places]

    def _read_gamma(self, n_candidates: int) -> Floats:
        """``gamma_t`` for t = 1, 2, ..., with at least one entry for each candidate."""
        times = np.arange(1, n_candidates + 1)
        shares: Floats
        if self.gamma is None:
            shares = 1 / (times * (times + 1.0))
        elif callable(self.gamma):
            shares = to_floats([self.gamma(int(t)) for t in times], "gamma")
        else:
            shares = to_floats(self.gamma, "gamma").copy()
        if is_labelled(self.gamma) or shares.ndim != 1 or len(shares) < n_candidates:
            raise ValueError(
                f"gamma must be a plain sequence in order of arrival, with at least {n_candidates} "
                "entries, or a function of t."
            )
        if not (shares >= 0).all() or math.fsum(shares) > 1 + _SUM_TOLERANCE:
            raise ValueError(
                "gamma must be nonnegative and sum to at most 1. Divide it by its sum."
            )
        return shares

    def _arrival_order(self, parameters: Ints) -> Ints:
        """The permutation that puts some parameters in their order of arrival."""
        return Candidates(self._candidates, self._places).positions(parameters).argsort()

    def _levels(self, selected: Ints, delta: float) -> Levels:
        n_selected_before = self._arrival_order(selected).argsort()
        return delta * self._shares[selected] * (1 + n_selected_before)

    def _procedure(self) -> Procedure:
        return replace(super()._procedure(), search=self._largest_consistent)

    def _largest_consistent(self, log_p: Floats) -> Mask:
        """In order of arrival, take each t with ``p_t <= delta gamma_t (1 + number taken)``."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            size_needed = np.exp(log_p - np.log(self._delta * self._shares))
        within_reach = np.flatnonzero(size_needed <= len(log_p))
        mask = np.zeros(len(log_p), dtype=bool)
        n_taken = 0
        for parameter in within_reach[self._arrival_order(within_reach)]:
            if size_needed[parameter] <= 1 + n_taken:
                mask[parameter] = True
                n_taken += 1
        return mask

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        return fcr_guarantee(
            "Online e-BY",
            delta,
            condition=f"{ANY_SELECTION}, for an order that ignores the data",
            short_condition="if their order was preset",
        )


def _depends_on_n_parameters(part: object) -> bool:
    """Whether a part of a constructor calibrates by a K that it takes from the data."""
    if not isinstance(part, CalibratedECI):
        return False
    calibrator = BYCalibrator() if part.calibrator is None else part.calibrator
    return isinstance(calibrator, BYCalibrator) and calibrator.n_parameters is None


class ImprovedEBY(SizedReporter):
    """Report e-BY at ``w delta`` where the unselected e-values pay for it, else at ``delta``.

    That is where ``1 + lambda / gamma >= w``: gamma sums the greatest e-values of the selected
    parameters, and lambda the least e-values, where above 1, of the others. The guarantee is
    that of :class:`EBY` (Xu, Wang and Ramdas, arXiv:2203.12572, appendix). It takes bounded
    e-values and an unselected set that is empty at some level, so it seldom differs from
    :class:`EBY`. The other arguments are those of :class:`PostSelectionReporter`.

    Parameters
    ----------
    w : float, default=2.0
        The factor, at least 1, fixed before the data are seen.

    Examples
    --------
    >>> from ebyframe import Estimates, ImprovedEBY
    >>> ImprovedEBY(w=2).fit(Estimates([4.0, 0.0], 1.0)).report([0]).alpha
    array([0.05])
    """

    requires_evalues = True
    _post_hoc = True

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        w: float = 2.0,
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.w = w

    def _configure(self) -> None:
        if not is_number(self.w) or not 1 <= self.w < np.inf:
            raise ValueError(f"w must be a finite number of at least 1; got {self.w!r}.")
        self._factor = float(self.w)
        log_least, log_greatest = log_evalue_range(self.constructor_)
        # What each parameter adds to lambda if it is left out, and to gamma if it is selected.
        with np.errstate(over="ignore"):
            self._lambda_terms = np.where(log_least > 0, np.exp(log_least), 0.0)
            self._gamma_terms = np.exp(np.maximum(log_greatest, 0))

    def _is_paid_for(self, selected: Ints) -> bool:
        """Whether ``lambda >= (w - 1) gamma``, with gamma finite."""
        with np.errstate(over="ignore"):
            lambda_ = np.delete(self._lambda_terms, selected).sum()
            gamma = self._gamma_terms[selected].sum()
            return bool(gamma < np.inf and lambda_ >= (self._factor - 1) * gamma)

    def _budget(self, selected: Ints, delta: float) -> float:
        return delta * self._factor if self._is_paid_for(selected) else delta

    def _procedure(self) -> Procedure:
        plain = super()._procedure()

        def search(log_p: Floats) -> Mask:
            return self._enlarged(plain.largest_consistent(log_p), log_p)

        return replace(plain, search=search)

    def _enlarged(self, mask: Mask, log_p: Floats) -> Mask:
        """A larger set than e-BY's that is consistent at ``w delta`` and paid for, if any."""
        if not self._lambda_terms.any():
            return mask
        # To select a parameter takes this much from lambda - (w - 1) gamma.
        with np.errstate(over="ignore", invalid="ignore"):
            cost = (self._factor - 1) * self._gamma_terms + self._lambda_terms
        by_cost = np.argsort(cost, kind="stable")
        # Levels may fall as the set grows, so each size is tried with its cheapest members.
        n_eligible = int(np.sum(log_p < np.inf))
        for size in range(n_eligible, int(mask.sum()), -1):
            cutoff = np.log(self._level(size, self._delta * self._factor))
            members = by_cost[log_p[by_cost] <= cutoff][:size]
            if len(members) == size and self._is_paid_for(members):
                return np.isin(np.arange(len(log_p)), members)
        return mask

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        return fcr_guarantee("Improved e-BY", delta)


class PrimaryEBY(PostSelectionReporter):
    """Report by e-BY, with half of ``delta`` for the primary parameters and half for the others.

    Each parameter belongs to a family F, primary or not, which has K_F members and the share
    delta_F of delta. A selected parameter gets the e-CI at the level ``delta_F min(|S|, K_F) /
    K_F``, where ``|S|`` counts the selected parameters of both families. The false coverage
    proportion is then at most the sum over all the parameters of ``delta_F E_i / K_F``, whose mean
    is at most delta (Xu, Wang and Ramdas, arXiv:2203.12572). The minimum is not needed for that
    bound. It keeps many other findings from making a primary interval so narrow that it is likely
    to miss.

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
