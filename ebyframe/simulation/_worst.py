"""The selection that an adversary who knew the truth would make."""

from typing import Any

import numpy as np

from ebyframe._typing import Mask
from ebyframe.reporters import PostSelectionReporter
from ebyframe.reporters._procedure import Manner
from ebyframe.reporters._reporter import procedure_of
from ebyframe.selection._selector import Selector

# A calibrated e-value sits exactly on its threshold, but for rounding.
_TIE = 1e-9


class WorstSelection(Selector):
    """Select so as to make the share of missed parameters as large as it can be. For studies.

    It ranks the parameters by their evidence against the truth, and takes the leading set in
    which the largest share is missed: the misses, padded up to the size at which they occur.
    That is the worst case wherever levels depend on the selection only through its size, and a
    hard case otherwise. e-BY holds against it (Xu, Wang and Ramdas, arXiv:2203.12572).

    Parameters
    ----------
    theta : float or array-like, optional
        The true parameters. :func:`simulate_fcr` fills them in.

    Examples
    --------
    >>> from ebyframe import Estimates, Unadjusted
    >>> from ebyframe.simulation import WorstSelection
    >>> reporter = Unadjusted().fit(Estimates([0.1, 2.0, -0.3], 1.0))
    >>> reporter.report(WorstSelection(theta=0)).false_coverage_proportion(0)
    1.0
    """

    def __init__(self, theta: Any = None) -> None:
        self.theta = theta

    def _manner(self) -> Manner:
        return Manner("to make the most intervals miss", is_hostile=True)

    def select(self, reporter: PostSelectionReporter, X: Any = None, y: Any = None) -> Mask:
        """Return the mask of the worst selection."""
        procedure = procedure_of(reporter)
        if self.theta is None:
            raise ValueError("WorstSelection needs the truth. Pass theta, or use simulate_fcr.")
        constructor = procedure.constructor
        sizes = np.arange(1, constructor.n_parameters_ + 1)
        log_p = constructor.log_pvalue(self.theta)
        log_p = np.where(log_p < 0, log_p - _TIE, np.inf)
        if rule := procedure.by_size:
            scores = rule.scores(log_p)
            order = np.argsort(scores, kind="stable")
            missed = np.minimum(np.searchsorted(scores[order], rule.cutoffs(sizes), "right"), sizes)
        else:
            order, missed = np.argsort(log_p, kind="stable"), np.zeros(len(sizes))
            for size in sizes:
                chosen = np.sort(order[:size])
                missed[size - 1] = np.sum(np.exp(log_p[chosen]) <= procedure.levels(chosen))
        mask = np.zeros(len(sizes), dtype=bool)
        mask[order[: procedure.size or np.argmax(missed / sizes) + 1]] = True
        return mask
