"""Selection of the parameters that differ from a null, with the false discovery rate in hand."""

from dataclasses import replace

import numpy as np

from ebyframe._base.ci import has_evalues
from ebyframe._base.null_evidence import log_pvalues, meets_null, probed_log_pvalues
from ebyframe._input.labels import UNNAMED
from ebyframe._typing import ColumnLike, Mask, PerParameter, TableLike
from ebyframe.multitest import bh, ebh
from ebyframe.reporters import PostSelectionReporter
from ebyframe.reporters._procedure import Selection
from ebyframe.reporters._reporter import procedure_of
from ebyframe.selection._selector import Selector, fixes_size, tested_null

# Within this of the cutoff, in log p, the interval itself decides.
_CLOSE_CALL = 1e-7
# It stands for the logarithm of a p-value of 0, which must not pass at a level of 0.
_LEAST_LOG_P = -1e300


class ExcludesNull(Selector):
    """Select the largest set whose own reported intervals all exclude the null.

    A false discovery is then a missed parameter, so the reporter's bound holds for the false
    discovery rate too. It is e-BH under ``EBY``, and BH under ``BY(dependence="independent")``
    (Xu, Wang and Ramdas, arXiv:2203.12572). Under ``RandomizedEBY`` it uses the levels of
    ``EBY``, so as not to see the random draw. It takes O(K log K) time.

    Parameters
    ----------
    null : float, array-like or (low, high), default=0
        One value, or one for each parameter. A tuple is a region of no practical interest,
        whose ends may be infinite or differ between parameters. A dict may go by metric, for
        every segment and arm. 0 stands for no effect, which is 1 for a ratio. Left at its default,
        it warns of levels that all lie on one side of 0; ``null=0`` says that 0 is meant.

    Examples
    --------
    >>> from ebyframe import BY, Estimates
    >>> from ebyframe.selection import ExcludesNull
    >>> reporter = BY().fit(Estimates([0.5, 3.0, -9.0], 1.0))
    >>> ExcludesNull().select(reporter), ExcludesNull((-2, 2)).select(reporter)
    (array([False,  True,  True]), array([False, False,  True]))
    """

    def __init__(self, null: PerParameter = UNNAMED) -> None:
        self.null = null

    @fixes_size
    def select(
        self, reporter: PostSelectionReporter, X: TableLike = None, y: ColumnLike = None
    ) -> Mask:
        """Return the mask of the largest such set."""
        procedure = procedure_of(reporter)
        null = tested_null(reporter, self.null)
        # The p-values propose a set, and get the benefit of the doubt. Its intervals then decide.
        log_p = probed_log_pvalues(procedure.constructor, null)
        log_p = np.where(log_p < 0, np.maximum(log_p, _LEAST_LOG_P) - _CLOSE_CALL, np.inf)
        pvalues_match_intervals = null.is_point and not reporter.parameter_info_.has_gaps
        while True:
            mask = procedure.largest_consistent(log_p)
            if not mask.any():
                return mask
            to_check = np.flatnonzero(mask)
            alpha = procedure.levels(to_check)
            if pvalues_match_intervals:
                is_close = log_p[to_check] > np.log(alpha) - 2 * _CLOSE_CALL
                to_check = to_check[is_close]
                alpha = alpha[is_close]
            holds_null = meets_null(procedure.constructor, null, alpha, to_check)
            if not holds_null.any():
                return mask
            # What fails at this size fails at every smaller one.
            log_p[to_check[holds_null]] = np.inf

    def _described(self, selection: Selection) -> Selection:
        return replace(selection, how_picked="by intervals that exclude the null", tests_null=True)


class EBH(Selector):
    """Select the discoveries of e-BH on the reporter's e-values.

    The false discovery rate is at most ``delta`` under any dependence (Wang and Ramdas, JRSS B
    2022). The reporter must have e-CIs, or calibrate its own.

    Parameters
    ----------
    delta : float, optional
        The bound on the false discovery rate; the reporter's ``delta`` by default.
    null : float, array-like or (low, high), default=0
        As for :class:`ExcludesNull`.
    directional : bool, default=False
        Show each discovery's sign in the report. The signs are read off the intervals, so the
        directional false discovery rate is within the reporter's bound (Xu, Wang and Ramdas,
        arXiv:2203.12572). Under ``EBY`` at the same ``delta``, every discovery gets one.

    Examples
    --------
    >>> from ebyframe import EBY, Estimates
    >>> from ebyframe.selection import EBH
    >>> reporter = EBY().fit(Estimates([0.5, 4.0, -9.0], 1.0))
    >>> reporter.report(EBH(directional=True)).to_frame()["sign"].to_dict()
    {1: 1, 2: -1}
    """

    def __init__(
        self, delta: float | None = None, null: PerParameter = UNNAMED, *, directional: bool = False
    ) -> None:
        self.delta = delta
        self.null = null
        self.directional = directional

    @fixes_size
    def select(
        self, reporter: PostSelectionReporter, X: TableLike = None, y: ColumnLike = None
    ) -> Mask:
        """Return the mask of the discoveries."""
        procedure = procedure_of(reporter)
        constructor = procedure.constructor
        null = tested_null(reporter, self.null)
        if not has_evalues(constructor):
            raise TypeError(
                f"EBH needs e-values, and {constructor!r} has none. Use BH, or a reporter that has "
                "e-CIs, such as EBY or CalibratedEBY."
            )
        # The p-value of an e-CI is 1 / e.
        log_evalues = -log_pvalues(constructor, null)
        delta = procedure.delta if self.delta is None else self.delta
        return ebh(log_evalues, delta, log=True, n_parameters=reporter.n_parameters_)

    def _selection(self, reporter: PostSelectionReporter, X: TableLike, y: ColumnLike) -> Selection:
        return replace(super()._selection(reporter, X, y), directional=bool(self.directional))

    def _described(self, selection: Selection) -> Selection:
        return replace(
            selection,
            how_picked="by e-BH",
            tests_null=True,
            why_holding_null="EBY would agree with e-BH",
        )


class BH(Selector):
    """Select the discoveries of the Benjamini-Hochberg procedure on the unadjusted p-values.

    The false discovery rate is at most ``delta`` for independent or positively dependent
    p-values, and with ``dependence="arbitrary"`` for any (Benjamini and Yekutieli, Annals of
    Statistics 2001). The reporter's own guarantee holds either way.

    Parameters
    ----------
    delta : float, optional
        The bound on the false discovery rate; the reporter's ``delta`` by default.
    null : float, array-like or (low, high), default=0
        As for :class:`ExcludesNull`.
    dependence : {"independent", "arbitrary"}, default="independent"
        What may be assumed of the p-values.

    Examples
    --------
    >>> from ebyframe import BY, Estimates
    >>> from ebyframe.selection import BH
    >>> BH().select(BY().fit(Estimates([0.5, 1.9, -9.0], 1.0)))
    array([False,  True,  True])
    """

    def __init__(
        self,
        delta: float | None = None,
        null: PerParameter = UNNAMED,
        *,
        dependence: str = "independent",
    ) -> None:
        self.delta = delta
        self.null = null
        self.dependence = dependence

    @fixes_size
    def select(
        self, reporter: PostSelectionReporter, X: TableLike = None, y: ColumnLike = None
    ) -> Mask:
        """Return the mask of the discoveries."""
        null = tested_null(reporter, self.null)
        pvalues = np.exp(log_pvalues(reporter.constructor_, null))
        delta = procedure_of(reporter).delta if self.delta is None else self.delta
        return bh(pvalues, delta, dependence=self.dependence, n_parameters=reporter.n_parameters_)

    def _described(self, selection: Selection) -> Selection:
        reporter = "BY(dependence='independent')" if self.dependence == "independent" else "BY"
        return replace(
            selection,
            how_picked="by Benjamini-Hochberg",
            tests_null=True,
            why_holding_null=f"BH goes with {reporter}",
        )
