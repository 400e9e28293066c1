"""The randomized, online and improved forms of e-BY."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from ebyframe._base.ci import CIConstructor
from ebyframe._base.family import log_evalue_range
from ebyframe._base.fitting import info_of, is_fitted
from ebyframe._input.labels import is_labelled
from ebyframe._input.messages import warn
from ebyframe._input.numbers import is_number, to_floats
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.calibration import BYCalibrator, CalibratedECI
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.reporters._procedure import Candidates, Procedure, Selection
from ebyframe.reporters._reporter import (
    ANY_SELECTION,
    PostSelectionReporter,
    Scope,
    SizedReporter,
    fcr_statement,
)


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
    _uniform = np.nan

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        random_state: Any = None,
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.random_state = random_state

    def _configure(self) -> None:
        if not is_fitted(self):
            source = self.random_state
            source = (
                source if isinstance(source, np.random.Generator) else check_random_state(source)
            )
            # The same seed repeats a draw that earlier reports have revealed.
            if (uniform := 1 - source.random()) != self._uniform:
                self._uniform = uniform
                self._revealed: set[bytes] = set()

    def _procedure(self) -> Procedure:
        return replace(super()._procedure(), assign=self._assign)

    def _assign(self, selection: Selection, selected: Ints, delta: float) -> Any:
        self._revealed.add(selected.tobytes())
        if len(self._revealed) > 1:
            message = (
                "An earlier report revealed this reporter's random draw, so a selection made "
                "since may depend on it, which voids the guarantee. Use EBY to explore."
            )
            warn([GuaranteeWarning(message)])
        return self._levels(selected, delta) / self._uniform

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        scope = Scope(
            "under any dependence and any selection that has not seen its random draw",
            "if picked blind to a fresh random draw",
        )
        habit = "The draw must be fresh for this study; a seed used out of habit voids the bound."
        return fcr_statement("Randomized e-BY", delta, scope, habit)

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
        gamma: Any = None,
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.gamma = gamma

    def _configure(self) -> None:
        if info_of(self.constructor_).arms or (
            self._places is None and self.n_parameters_ > len(self._candidates)
        ):
            raise ValueError(
                "OnlineEBY needs each parameter's place in the order of arrival, which is lost "
                "with several arms or with candidates missing from the data. Pass Estimates in "
                "that order, with NaN for those that were dropped."
            )
        if any(map(_depends_on_width, [self._template, *self._template.get_params().values()])):
            raise ValueError(
                "The BY calibrator changes with the number of columns, and so would the intervals "
                "that OnlineEBY has reported. Give CalibratedECI calibrator=MixtureCalibrator()."
            )
        times = np.arange(1, len(self._candidates) + 1)
        if self.gamma is None:
            shares: Floats = 1 / (times * (times + 1.0))
        else:
            given = [self.gamma(int(t)) for t in times] if callable(self.gamma) else self.gamma
            shares = to_floats(given, "gamma").copy()
        if is_labelled(self.gamma) or shares.ndim != 1 or len(shares) < len(times):
            raise ValueError(
                f"gamma must be a plain sequence in order of arrival, with at least {len(times)} "
                "entries, or a function of t."
            )
        if not (shares >= 0).all() or math.fsum(shares) > 1 + 1e-12:
            raise ValueError(
                "gamma must be nonnegative and sum to at most 1. Divide it by its sum."
            )
        self._shares = shares if self._places is None else shares[self._places]

    def _arrival(self, selected: Ints) -> Ints:
        return Candidates(self._candidates, self._places).positions(selected)

    def _levels(self, selected: Ints, delta: float) -> Any:
        earlier = self._arrival(selected).argsort().argsort()
        return delta * self._shares[selected] * (1 + earlier)

    def _procedure(self) -> Procedure:
        return replace(super()._procedure(), search=self._largest_consistent)

    def _largest_consistent(self, log_p: Floats) -> Mask:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            needed = np.exp(log_p - np.log(self._delta * self._shares))
        mask, size = np.zeros(len(log_p), dtype=bool), 0
        hopeful = np.flatnonzero(needed <= len(log_p))
        for at in hopeful[self._arrival(hopeful).argsort()]:
            if needed[at] <= 1 + size:
                mask[at], size = True, size + 1
        return mask

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        scope = Scope(
            f"{ANY_SELECTION.whole}, for an order that ignores the data",
            "if their order was preset",
        )
        return fcr_statement("Online e-BY", delta, scope)


def _depends_on_width(part: Any) -> bool:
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
        least, greatest = log_evalue_range(self.constructor_)
        with np.errstate(over="ignore"):
            self._credit = np.where(least > 0, np.exp(least), 0.0)
            self._exposure = np.exp(np.maximum(greatest, 0))

    def _is_paid_for(self, selected: Ints) -> bool:
        with np.errstate(over="ignore"):
            credit, exposure = (
                np.delete(self._credit, selected).sum(),
                self._exposure[selected].sum(),
            )
            return bool(exposure < np.inf and credit >= (self._factor - 1) * exposure)

    def _budget(self, selected: Ints, delta: float) -> float:
        return delta * (self._factor if self._is_paid_for(selected) else 1)

    def _procedure(self) -> Procedure:
        plain = super()._procedure()
        return replace(
            plain, search=lambda log_p: self._grow(plain.largest_consistent(log_p), log_p)
        )

    def _grow(self, mask: Mask, log_p: Floats) -> Mask:
        if not self._credit.any():
            return mask
        # Levels may fall as the set grows, so each size is tried with its cheapest members.
        with np.errstate(over="ignore", invalid="ignore"):
            by_cost = np.argsort((self._factor - 1) * self._exposure + self._credit, kind="stable")
        for size in range(int(np.sum(log_p < np.inf)), int(mask.sum()), -1):
            cutoff = np.log(self._level(size, self._delta * self._factor))
            members = by_cost[log_p[by_cost] <= cutoff][:size]
            if len(members) == size and self._is_paid_for(members):
                return np.isin(np.arange(len(log_p)), members)
        return mask

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        return fcr_statement("Improved e-BY", delta)
