"""Selection by a score of each parameter."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self, TypeAlias

import numpy as np

from ebyframe._base.fitting import info_of
from ebyframe._base.null_evidence import log_pvalues, weakest
from ebyframe._input.labels import UNNAMED, one_each
from ebyframe._input.numbers import check_count, check_fraction
from ebyframe._typing import ColumnLike, Floats, Indexer, Mask, PerParameter, TableLike
from ebyframe.reporters import PostSelectionReporter
from ebyframe.reporters._procedure import Selection
from ebyframe.reporters._reporter import procedure_of
from ebyframe.selection._selector import (
    Selector,
    evidence_against,
    fixes_size,
    null_of,
    tested_null,
)

# One of the names in _SCORES, or a function of the fitted reporter.
ScoreLike: TypeAlias = str | Callable[[PostSelectionReporter], PerParameter]

_SCORES = {
    "evidence": "the strongest evidence against the null",
    "estimate": "the largest estimate",
    "neg_estimate": "the smallest estimate",
    "abs_estimate": "the estimate farthest from the null",
    "lower": "the largest unadjusted lower end",
    "neg_upper": "the smallest unadjusted upper end",
}


def _check_score(by: object) -> None:
    if not callable(by) and not (isinstance(by, str) and by in _SCORES):
        choices = ", ".join(f"{name!r} for {words}" for name, words in _SCORES.items())
        raise ValueError(f"by must be a function, or {choices}; got {by!r}.")


def _how_picked(by: ScoreLike) -> str:
    return "by the highest score" if callable(by) else f"by {_SCORES[by]}"


def _beyond_null(reporter: PostSelectionReporter, null: PerParameter, index: Indexer) -> Floats:
    """The indexed estimates, each less the nearest value of its null."""
    region = null_of(reporter, null)
    estimate = reporter.parameter_info_.estimate[index]
    return estimate - np.clip(estimate, region.low[index], region.high[index])


def _scores(
    reporter: PostSelectionReporter, by: ScoreLike, null: PerParameter, *, may_warn: bool = True
) -> Floats:
    """Each parameter's score; NaN where there is none."""
    region = null_of(reporter, null)
    constructor = reporter.constructor_
    informed = reporter.parameter_info_.informed
    if callable(by):
        return one_each(by(reporter), reporter.parameter_names_, "The result of by", allow_nan=True)
    if by == "evidence":
        if may_warn:
            region = tested_null(reporter, null)
        # The evidence against a region is that against its most plausible value.
        evidence = weakest(constructor, region, partial(evidence_against, constructor))
        return np.where(informed, evidence, np.nan)
    if by in ("lower", "neg_upper"):
        lower, upper = constructor.interval(procedure_of(reporter).delta)
        ends = lower if by == "lower" else -upper
        return np.where(informed & (lower <= upper), ends, np.nan)
    if by == "abs_estimate":
        return np.abs(_beyond_null(reporter, null, slice(None)))
    return constructor.estimate_ if by == "estimate" else -constructor.estimate_


class TopK(Selector):
    """Select the k parameters with the highest scores.

    Where the evidence is tied or infinite, the distance from the null decides. Ties that remain
    go to the earlier column.

    Like any rule, it leaves the reporter's guarantee whole. Its R_min is k.

    Parameters
    ----------
    k : int
        How many; all of them where there are fewer.
    by : str or callable, default="evidence"
        "evidence" against the null (the log e-value, or minus the log p-value), "estimate",
        "neg_estimate" for the lowest, "abs_estimate" for the distance from the null, "lower"
        for the largest lower end of the unadjusted interval and "neg_upper" for the smallest
        upper end, which keep small noisy groups from winning, or a
        function of the fitted reporter that returns the scores.
    null : float, array-like or (low, high), default=0
        As for :class:`ExcludesNull`.

    Examples
    --------
    >>> from ebyframe import BY, Estimates
    >>> from ebyframe.selection import TopK
    >>> reporter = BY().fit(Estimates([1.0, -2.0, 9.0], [1.0, 0.5, 9.0]))
    >>> TopK(1).select(reporter), TopK(1, by="estimate").select(reporter)
    (array([False,  True, False]), array([False, False,  True]))
    """

    def __init__(self, k: int, by: ScoreLike = "evidence", *, null: PerParameter = UNNAMED) -> None:
        self.k = k
        self.by = by
        self.null = null

    def fit(self, X: TableLike = None, y: ColumnLike = None) -> Self:
        """Check the rule's arguments."""
        check_count("k", self.k, minimum=0)
        _check_score(self.by)
        return self

    @fixes_size
    def select(
        self, reporter: PostSelectionReporter, X: TableLike = None, y: ColumnLike = None
    ) -> Mask:
        """Return the mask of the k best."""
        self.fit()
        n_fitted = len(info_of(reporter))
        k = min(int(self.k), n_fitted)
        # Where none or all are taken, the null decides nothing and needs no warning.
        scores = _scores(reporter, self.by, self.null, may_warn=0 < k < n_fitted)

        # Ascending order puts the best first, and NaN last.
        negated = -scores
        kth = np.partition(negated, k - 1)[k - 1]
        # Only those that tie with the k-th or beat it need sorting. The k-th may be NaN.
        contenders = np.flatnonzero(~(negated > kth))
        if self.by == "evidence":
            difference = _beyond_null(reporter, self.null, contenders)
            side = reporter.parameter_info_.side[contenders]
            # A one-sided interval has no evidence on the side that it leaves open.
            distance = np.where(side == 0, np.abs(difference), side * difference)
            # lexsort sorts by its last key first.
            order = np.lexsort([-distance, negated[contenders]])
        else:
            order = np.argsort(negated[contenders], kind="stable")

        mask = np.zeros(n_fitted, dtype=bool)
        mask[contenders[order[:k]]] = True
        return mask

    def _described(self, selection: Selection) -> Selection:
        return replace(selection, how_picked=_how_picked(self.by))


class Threshold(Selector):
    """Select the parameters whose score is above a threshold.

    Like any rule, it leaves the reporter's guarantee whole. With a named score its R_min is
    the size of the selection.

    Parameters
    ----------
    threshold : float or array-like
        One, or one for each parameter.
    by : str or callable, default="estimate"
        The score, as for :class:`TopK`.
    null : float, array-like or (low, high), default=0
        As for :class:`TopK`.

    Examples
    --------
    >>> from ebyframe import BY, Estimates
    >>> from ebyframe.selection import Threshold
    >>> Threshold(1.5, by="abs_estimate").select(BY().fit(Estimates([1.0, -2.0, 9.0], 1.0)))
    array([False,  True,  True])
    """

    def __init__(
        self, threshold: PerParameter, by: ScoreLike = "estimate", *, null: PerParameter = UNNAMED
    ) -> None:
        self.threshold = threshold
        self.by = by
        self.null = null

    def fit(self, X: TableLike = None, y: ColumnLike = None) -> Self:
        """Check the rule's arguments."""
        _check_score(self.by)
        return self

    @fixes_size
    def select(
        self, reporter: PostSelectionReporter, X: TableLike = None, y: ColumnLike = None
    ) -> Mask:
        """Return the mask of those above the threshold."""
        self.fit()
        scores = _scores(reporter, self.by, self.null)
        return scores > one_each(self.threshold, reporter.parameter_names_, "threshold")

    def r_min(self, selected: Mask) -> PerParameter | None:
        """R_min is the size of the selection, unless a function may couple the scores."""
        return None if callable(self.by) else super().r_min(selected)

    def _described(self, selection: Selection) -> Selection:
        return replace(selection, how_picked=f"{_how_picked(self.by)}, past a threshold")


class PValueBelow(Selector):
    """Select the parameters whose unadjusted p-value is below a level.

    Like any rule, it leaves the reporter's guarantee whole. Its R_min is the size of the
    selection.

    Parameters
    ----------
    alpha : float, default=0.05
        The level.
    null : float, array-like or (low, high), default=0
        As for :class:`TopK`.

    Examples
    --------
    >>> from ebyframe import BY, Estimates
    >>> from ebyframe.selection import PValueBelow
    >>> PValueBelow(0.05).select(BY().fit(Estimates([1.9, -2.0], 1.0)))
    array([False,  True])
    """

    def __init__(self, alpha: float = 0.05, *, null: PerParameter = UNNAMED) -> None:
        self.alpha = alpha
        self.null = null

    def fit(self, X: TableLike = None, y: ColumnLike = None) -> Self:
        """Check the rule's arguments."""
        check_fraction("alpha", self.alpha)
        return self

    @fixes_size
    def select(
        self, reporter: PostSelectionReporter, X: TableLike = None, y: ColumnLike = None
    ) -> Mask:
        """Return the mask of those below the level."""
        self.fit()
        null = tested_null(reporter, self.null)
        return np.asarray(log_pvalues(reporter.constructor_, null) < np.log(self.alpha))

    def _described(self, selection: Selection) -> Selection:
        how_picked = f"by an unadjusted p-value below {self.alpha:g}"
        return replace(selection, how_picked=how_picked, tests_null=True)
