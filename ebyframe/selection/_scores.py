"""Selection by a score of each parameter."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from ebyframe._base.fitting import info_of
from ebyframe._base.null_evidence import log_pvalues, weakest
from ebyframe._input.labels import one_each
from ebyframe._input.numbers import check_count, check_fraction
from ebyframe._input.per_parameter import UNNAMED
from ebyframe._typing import Floats, Mask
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

_SCORES = {
    "evidence": "the strongest evidence against the null",
    "estimate": "the largest estimate",
    "neg_estimate": "the smallest estimate",
    "abs_estimate": "the estimate farthest from the null",
    "lower": "the largest unadjusted lower end",
    "neg_upper": "the smallest unadjusted upper end",
}


def _check_score(by: Any) -> None:
    if not callable(by) and not (isinstance(by, str) and by in _SCORES):
        choices = ", ".join(f"{name!r} for {words}" for name, words in _SCORES.items())
        raise ValueError(f"by must be a function, or {choices}; got {by!r}.")


def _ranked(by: Any) -> str:
    return "by the highest score" if callable(by) else f"by {_SCORES[by]}"


def _distance(
    reporter: PostSelectionReporter, null: Any, *, sided: bool, index: Any = slice(None)
) -> Floats:
    """From the null to the estimate; if sided, negative on a side that is left open."""
    region, info = null_of(reporter, null), reporter.parameter_info_
    estimate, side = info.estimate[index], info.side[index]
    gap = estimate - np.clip(estimate, region.low[index], region.high[index])
    return np.asarray(np.where(sided & (side != 0), side * gap, np.abs(gap)))


def _score(reporter: PostSelectionReporter, by: Any, null: Any, *, decides: bool = True) -> Floats:
    """Each parameter's score; NaN where there is none."""
    region, constructor = null_of(reporter, null), reporter.constructor_
    estimate = constructor.estimate_
    if callable(by):
        return one_each(by(reporter), reporter.parameter_names_, "The result of by", allow_nan=True)
    if by == "evidence":
        region = tested_null(reporter, null) if decides else region
        evidence = weakest(constructor, region, partial(evidence_against, constructor))
        return np.where(reporter.parameter_info_.informed, evidence, np.nan)
    if by in ("lower", "neg_upper"):
        lower, upper = constructor.interval(procedure_of(reporter).delta)
        is_known = reporter.parameter_info_.informed & (lower <= upper)
        return np.where(is_known, lower if by == "lower" else -upper, np.nan)
    if by == "abs_estimate":
        return _distance(reporter, null, sided=False)
    return estimate if by == "estimate" else -estimate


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

    def __init__(self, k: int, by: Any = "evidence", *, null: Any = UNNAMED) -> None:
        self.k = k
        self.by = by
        self.null = null

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Check the rule's arguments."""
        check_count("k", self.k, minimum=0)
        _check_score(self.by)
        return self

    @fixes_size
    def select(self, reporter: PostSelectionReporter, X: Any = None, y: Any = None) -> Mask:
        """Return the mask of the k best."""
        scores = _score(
            reporter, self.fit().by, self.null, decides=0 < self.k < len(info_of(reporter))
        )
        mask = np.zeros(len(scores), dtype=bool)
        # Only those that tie with the k-th or beat it need sorting.
        k, losses = min(int(self.k), len(scores)), -scores
        rivals = np.flatnonzero(~(losses > np.partition(losses, k - 1)[k - 1]))
        keys = [losses[rivals]]
        if not callable(self.by) and self.by == "evidence":
            keys.insert(0, -_distance(reporter, self.null, sided=True, index=rivals))
        mask[rivals[np.lexsort(keys)[:k]]] = True
        return mask

    def _described(self, selection: Selection) -> Selection:
        return replace(selection, how_picked=_ranked(self.by))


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

    def __init__(self, threshold: Any, by: Any = "estimate", *, null: Any = UNNAMED) -> None:
        self.threshold = threshold
        self.by = by
        self.null = null

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Check the rule's arguments."""
        _check_score(self.by)
        return self

    @fixes_size
    def select(self, reporter: PostSelectionReporter, X: Any = None, y: Any = None) -> Mask:
        """Return the mask of those above the threshold."""
        scores = _score(reporter, self.fit().by, self.null)
        return scores > one_each(self.threshold, reporter.parameter_names_, "threshold")

    def _described(self, selection: Selection) -> Selection:
        return replace(selection, how_picked=f"{_ranked(self.by)}, past a threshold")

    def r_min(self, selected: Mask) -> Any:
        """R_min is the size of the selection, unless a function may couple the scores."""
        return None if callable(self.by) else super().r_min(selected)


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

    def __init__(self, alpha: float = 0.05, *, null: Any = UNNAMED) -> None:
        self.alpha = alpha
        self.null = null

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Check the rule's arguments."""
        check_fraction("alpha", self.alpha)
        return self

    @fixes_size
    def select(self, reporter: PostSelectionReporter, X: Any = None, y: Any = None) -> Mask:
        """Return the mask of those below the level."""
        null = tested_null(reporter, self.null)
        return np.asarray(log_pvalues(reporter.constructor_, null) < np.log(self.fit().alpha))

    def _described(self, selection: Selection) -> Selection:
        return replace(
            selection, how_picked=f"by an unadjusted p-value below {self.alpha:g}", tests_null=True
        )
