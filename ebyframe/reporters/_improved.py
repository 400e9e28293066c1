"""The improvement of e-BY from the paper's appendix."""

from dataclasses import replace

import numpy as np

from ebyframe._arguments.scalars import is_number
from ebyframe._base.ci import CIConstructor
from ebyframe._base.family import log_evalue_range
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.reporters._procedure import Procedure
from ebyframe.reporters._sized import SizedReporter, fcr_statement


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

    def _guarantee(self, delta: float) -> str:
        return fcr_statement("Improved e-BY", delta)
