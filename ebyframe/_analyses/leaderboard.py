"""Which is best, and which are tied with it.

First comes the order of the candidates, with the parts that keep the guarantee for that order.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ebyframe._aggregates.estimates import Estimates
from ebyframe._aggregates.given import Counts
from ebyframe._analyses.analysis import WAYS_OUT, Analysis, Vocabulary, pos_label_advice, worded_in
from ebyframe._analyses.columns import as_list
from ebyframe._analyses.entries import Entries, FirstPair, Overlap, Predictions, quietly
from ebyframe._analyses.expected import expected_column, forecast_scores
from ebyframe._analyses.leaderboard_checks import check_clusters_near_a_bound
from ebyframe._analyses.leaderboard_design import (
    TEXT_IN_A_WIDE_TABLE,
    LeaderboardColumns,
    read_leaderboard,
)
from ebyframe._analyses.missing import omits
from ebyframe._base.ci import CIConstructor
from ebyframe._diagnostics import doubts
from ebyframe._input.labels import locate
from ebyframe._input.messages import Message, warn
from ebyframe._input.numbers import HOLDS_TEXT, check_choice, check_count, check_fraction
from ebyframe._metrics.metrics import find_metric
from ebyframe._numerics.ranks import ranks_from_intervals, ranks_from_pairs
from ebyframe._parameter_info import ParameterInfo
from ebyframe._report.background import Presentation
from ebyframe._report.plots import draw_ranks
from ebyframe._report.report import Report, in_order, presented
from ebyframe._report.wording import cautions_in, percentage
from ebyframe._typing import ColumnLike, Floats, Ints, Label, Labels, TableLike
from ebyframe.compose import SelectiveInference
from ebyframe.compose._segments import SEGMENT_FOR_EACH_ROW, TOO_MANY_SEGMENTS
from ebyframe.exceptions import DataQualityWarning
from ebyframe.reporters import Bonferroni, CalibratedEBY, PostSelectionReporter, Winners
from ebyframe.selection import TopK

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The work of testing every pair, counted in rows read. The most is some seconds' work.
_MOST_WORK = 1e9
_WORK_OF_A_PAIR = 300
# A comparison of two looks at their rivals too: for a fraction of a second, or at this many.
_MOST_WORK_OF_A_COMPARISON = 3e7
_FEWEST_RIVALS = 4
_WAYS_TO_RANK = ("auto", "estimate", "cautious", "expected")
# These doubts arise only from a summary that does not give the shape of the data.
_OF_MOMENTS = [doubts.FEW_ROWS, doubts.RARE, doubts.SKEWED]
_FEWER_CANDIDATES = (
    "Check that it names the candidates, and not the items. To rank so many, summarise each and "
    "pass Estimates or Counts."
)
_VOCABULARY = Vocabulary(
    WAYS_OUT
    | pos_label_advice("metric")
    | dict.fromkeys([SEGMENT_FOR_EACH_ROW, TOO_MANY_SEGMENTS], _FEWER_CANDIDATES)
    | dict.fromkeys(_OF_MOMENTS, "Pass the rows, or Counts for outcomes of 0 or 1."),
    arguments={"by": "candidate"},
)


@dataclass(frozen=True)
class CautiousEnd:
    """A score to rank by: the worse end of each interval at delta / K, where all cover at once."""

    # 1 where higher is better, and -1 where lower is.
    sign: int

    def __call__(self, reporter: PostSelectionReporter) -> Floats:
        info = reporter.parameter_info_
        lower, upper = reporter.constructor_.interval(reporter.delta / len(info))
        return np.where(info.informed, lower if self.sign > 0 else -upper, np.nan)


@dataclass(frozen=True, eq=False)
class ForecastOrder:
    """A score to rank by: minus each candidate's place among the forecasts, made beforehand."""

    places: Ints

    @classmethod
    def of(cls, entries: Entries, sign: int) -> "ForecastOrder":
        """Forecast every candidate. Ties go to the better estimate, and no forecast goes last."""
        fitted = quietly(*entries.each())
        expected = forecast_scores(fitted, entries.own_errors)
        if expected is None or np.isnan(expected).all():
            n_informed = fitted.parameter_info_.informed.sum()
            raise ValueError(
                "rank_by='expected' needs a forecast, which takes ten or more candidates with "
                f"standard errors; X has {n_informed}. Leave rank_by out."
            )
        return cls(np.argsort(np.lexsort([-sign * fitted.estimate_, -sign * expected])))

    def __call__(self, reporter: PostSelectionReporter) -> Floats:
        return -self.places.astype(float)


def fit_parts(
    entries: Entries, rank_by: str, n_best: int, sign: int, delta: float
) -> SelectiveInference:
    """Fit the rule that picks the best, and the reporter that is narrowest for it.

    Both reporters hold for any rule that picks a preset number. ``Winners`` is the narrower only
    where it gets the best estimates, and those have like errors.
    """
    if rank_by == "estimate":
        selector = TopK(n_best, "estimate" if sign > 0 else "neg_estimate")
    elif rank_by == "cautious":
        selector = TopK(n_best, CautiousEnd(sign))
    else:
        selector = TopK(n_best, ForecastOrder.of(entries, sign))
    constructor, X, y = entries.each()
    reporter: PostSelectionReporter = CalibratedEBY(constructor, n_selected=n_best, delta=delta)
    if rank_by == "estimate" and entries.is_even and n_best <= len(entries.names) / 2:
        direction = "largest" if sign > 0 else "smallest"
        reporter = Winners(constructor, n_selected=n_best, direction=direction, delta=delta)
    return SelectiveInference(selector, reporter).fit(X, y)


def score_of(inference: SelectiveInference) -> object:
    """Return what a leaderboard's parts rank by: a ``CautiousEnd``, a ``ForecastOrder`` or text."""
    selector = inference.selector
    assert isinstance(selector, TopK)
    return selector.by


def best_first(inference: SelectiveInference, sign: int) -> Ints:
    """Return all the candidates, in the order in which the fitted rule would pick them."""
    by = score_of(inference)
    reporter = inference.reporter_
    scores = by(reporter) if callable(by) else sign * reporter.parameter_info_.estimate
    return np.argsort(-scores, kind="stable")


class Leaderboard(Analysis):
    """Say how good the best candidates are, which ranks each could have, and which are tied.

    The best few owe some of their scores to luck. On average at most ``delta`` of the reported
    intervals miss, all the same (Xu, Wang and Ramdas, arXiv:2203.12572). It assumes independent
    items, rows or clusters, and that every candidate which was tried is in X. It is exact for
    independent outcomes of 0 or 1, and otherwise asymptotic. X takes one of four forms:

    - wide: a column for each candidate, and a row for each item;
    - long: a row for each result, with ``candidate`` and ``value``, and ``item`` if shared;
    - predictions on held-out rows, as a frame or a dict, with ``metric`` and the truth as ``y``;
    - :class:`Estimates`, :class:`Moments` or :class:`Counts`.

    A winner tends to be the one that has not met its rare failure yet, so each interval allows for
    the rare values of the candidates that it cannot be told from.

    Parameters
    ----------
    n_best : int, optional
        How many to report, fixed before you see the results. By default all.
    candidate, value : label, optional
        The columns of a long table that hold each result's candidate and score.
    item : label or list, optional
        The column of tasks that all the candidates share, or the columns that name one together.
        Repeats of a task are averaged.
    metric : str or Score, optional
        As :class:`~ebyframe.estimands.Score` names them. Pass a ``Score`` to name its
        ``pos_label``.
    clusters : label, optional
        The column that groups related items or rows. Means are still over the items.
    weights : label, optional
        The column of sampling weights, whose scale does not matter. With ``item`` they are the
        items' weights, so all the rows of an item have the same one.
    higher_is_better : bool, optional
        By default True, unless ``metric`` is a loss.
    rank_by : {"auto", "estimate", "cautious", "expected"}, default="auto"
        What picks and orders the best; choose it before you see the results. "cautious" is the
        worse end of an interval, which keeps a tiny sample from coming first, and favours large
        ones. "expected" is the forecast, which needs ten candidates. "auto" takes the estimate
        where all have equal amounts of data, and otherwise the cautious end.
    nan_policy : {"raise", "omit"}, default="raise"
        With "omit", each candidate keeps the rows or items that it has, and a pair is compared on
        those that both have. Whether a result is missing must not depend on its value or its item.
    delta : float, default=0.1
        The bound on the false coverage rate, and on the chance of any wrong rank.

    Attributes
    ----------
    inference_ : SelectiveInference
        The fitted parts: ``TopK``, under ``Winners`` where at most half of an even design are
        picked by their estimates, and otherwise under ``CalibratedEBY`` with ``n_selected``. Any
        ``RobustCI`` has ``rivals=True``.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import Leaderboard
    >>> chance = {"small": 0.5, "medium": 0.68, "large": 0.7}
    >>> rng = np.random.default_rng(0)
    >>> board = Leaderboard(1).fit({name: rng.random(400) < p for name, p in chance.items()})
    >>> board.ranks()
            rank_lower  rank_upper  could_be_best
    large            1           2           True
    medium           1           2           True
    small            3           3          False
    """

    _entries: Entries
    # 1 where higher is better, and -1 where lower is.
    _sign: int
    # What is ranked, in words that start with "highest" or "lowest".
    _subject: str
    # Whether the user or the metric said which way is better. A pickle of format 3 does not say.
    _knows_better = False

    def __init__(
        self,
        n_best: int | None = None,
        *,
        candidate: Label = None,
        item: Labels = None,
        value: Label = None,
        metric: object = None,
        clusters: Label = None,
        weights: Label = None,
        higher_is_better: bool | None = None,
        rank_by: str = "auto",
        nan_policy: str = "raise",
        delta: float = 0.1,
    ) -> None:
        self.n_best = n_best
        self.candidate = candidate
        self.item = item
        self.value = value
        self.metric = metric
        self.clusters = clusters
        self.weights = weights
        self.higher_is_better = higher_is_better
        self.rank_by = rank_by
        self.nan_policy = nan_policy
        self.delta = delta

    def fit(self, X: TableLike, y: ColumnLike = None) -> Self:
        """Fit to the results. With ``metric``, ``y`` is the truth, or its column's name.

        A copy of the results is kept, for ``ranks`` and ``compare``.
        """
        if self.higher_is_better not in (None, True, False):
            raise ValueError(
                f"higher_is_better must be True or False; got {self.higher_is_better!r}."
            )
        omit = omits(self.nan_policy)
        columns = LeaderboardColumns(
            self.candidate, as_list(self.item), self.value, self.clusters, self.weights
        )
        vocabulary = _VOCABULARY
        if self.value is None and self.metric is None:
            ways_out = {**vocabulary.ways_out, HOLDS_TEXT: TEXT_IN_A_WIDE_TABLE}
            vocabulary = replace(vocabulary, ways_out=ways_out)
        with worded_in(vocabulary) as warned:
            design = read_leaderboard(X, y, columns, self.metric, omit=omit)
            entries = design.entries
            subject = "mean" if self.value is None else f"mean {self.value}"
            is_loss = False
            if isinstance(entries, Predictions):
                metric = find_metric(entries.score.metric)
                subject = metric.name
                is_loss = metric.is_loss
            elif isinstance(X, Estimates | Counts):
                subject = "estimate"
            is_higher_better = (
                not is_loss if self.higher_is_better is None else self.higher_is_better
            )
            sign = 1 if is_higher_better else -1
            inference = self._fit_parts(entries, sign)
        self._adopt(
            design.columns,
            inference_=inference,
            _entries=entries,
            _sign=sign,
            _knows_better=self.higher_is_better is not None or self.metric is not None,
            _subject=f"{'highest' if is_higher_better else 'lowest'} {subject}",
            _reading=design.reading,
            _cautions=cautions_in(warned),
        )
        return self

    def _fit_parts(self, entries: Entries, sign: int) -> SelectiveInference:
        delta = check_fraction("delta", self.delta)
        n_best = len(entries.names)
        if self.n_best is not None:
            n_best = min(check_count("n_best", self.n_best), n_best)
        rank_by = check_choice("rank_by", self.rank_by, _WAYS_TO_RANK)
        if rank_by == "auto":
            rank_by = "estimate" if entries.is_even else "cautious"
        inference = fit_parts(entries, rank_by, n_best, sign, delta)
        info = inference.parameter_info_
        if rank_by != "estimate":
            _check_unplaced(info, entries.names, sign)
        best = best_first(inference, sign)[:n_best]
        check_clusters_near_a_bound(info, entries.names, entries.effective_clusters(), best, sign)
        return inference

    def _best_first(self) -> Ints:
        return best_first(self.inference_, self._sign)

    def _title(self, n_reported: int) -> str:
        info = self.inference_.parameter_info_
        if n_reported == len(info):
            title = f"All {len(info):,}, by {self._subject}"
        elif self._knows_better:
            title = f"The best {n_reported:,} of {len(info):,}, by {self._subject}"
        else:
            direction, subject = self._subject.split(" ", 1)
            title = f"The {direction} {n_reported:,} of {len(info):,}, by {subject}"
        if np.isfinite(info.n_clusters).any():
            title += " (over rows, not over clusters)"
        by = score_of(self.inference_)
        if isinstance(by, ForecastOrder):
            return f"{title}; in the order of the forecast"
        if isinstance(by, CautiousEnd):
            reason = "" if self._entries.is_even else "sizes differ, so "
            return f"{title}; {reason}by the cautious end"
        return title

    def _note_on_order(self, report: Report) -> str | None:
        """Explain the order of the rows, where the ends that are printed seem to deny it."""
        printed = report.lower if self._sign > 0 else -report.upper
        is_cautious = isinstance(score_of(self.inference_), CautiousEnd)
        if not is_cautious or (printed[1:] <= printed[:-1]).all():
            return None
        return (
            f"The order is that of the {'lower' if self._sign > 0 else 'upper'} ends of wider "
            "intervals, which hold for all the candidates at once, and not of the ends shown."
        )

    def report(self) -> Report:
        """Report the best, in order.

        With ten candidates or more ``to_frame()`` adds ``expected``, a forecast for new items that
        takes the luck out of the estimate, and has no guarantee.
        """
        check_is_fitted(self)
        report = self.inference_.report()
        entries = self._entries
        place = np.argsort(self._best_first())
        report = in_order(report, np.argsort(place[report.selected]))
        title = self._title(len(report))
        forecast = forecast_scores(self.inference_.reporter_.constructor_, entries.own_errors)
        expected = expected_column(report, forecast)
        presentation = Presentation(
            title,
            entries.names,
            after=expected,
            reading=self._reading,
            call_for_a_few="a preset n_best gives one to the best",
            cautions=self._cautions,
            note=self._note_on_order(report),
        )
        return presented(report, presentation)

    def ranks(self) -> pd.DataFrame:
        """Return the ranks that each candidate could have, best first.

        With probability ``1 - delta``, every true rank lies from ``rank_lower`` to ``rank_upper``;
        a tied candidate has some place among its ties there. With that probability too, the true
        best has ``could_be_best``. The ranks come from testing every pair (Holm, Scandinavian
        Journal of Statistics 1979), and for summaries or very many pairs, from the overlap of
        Bonferroni's intervals.
        """
        check_is_fitted(self)
        reporter = self.inference_.reporter_
        names = self._entries.names
        fit = self._entries.pairs() if self._affords_pairs() else None
        if fit is not None:
            pairs = quietly(*fit)
            lead = self._sign * pairs.estimate_
            bounds = ranks_from_pairs(len(names), lead, pairs.pvalue(0), reporter.delta)
        else:
            lower, upper = reporter.constructor_.interval(reporter.delta / len(names))
            ends = (lower, upper) if self._sign > 0 else (-upper, -lower)
            bounds = ranks_from_intervals(*ends)
        return pd.DataFrame(bounds._asdict(), names).iloc[self._best_first()]

    def _affords_pairs(self) -> bool:
        n_pairs = math.comb(len(self._entries.names), 2)
        work = n_pairs * (self._entries.cost_of_a_pair() + _WORK_OF_A_PAIR)
        return n_pairs > 0 and work <= _MOST_WORK

    def plot_ranks(self, ax: "Axes | None" = None) -> "Axes":
        """Draw ``ranks()``, on a new figure by default."""
        ranks = self.ranks()
        level = percentage(1 - self.inference_.reporter_.delta)
        caption = f"With about {level} confidence, every true rank lies in its bar."
        return draw_ranks(ranks, caption, ax, self._cautions)

    def compare(self, a: Label, b: Label) -> Report:
        """Report the score of ``a`` minus that of ``b``.

        The intervals of all the pairs cover at once with probability ``1 - delta``, so you may ask
        for whichever pairs you like, after seeing the results.
        """
        check_is_fitted(self)
        reporter = self.inference_.reporter_
        names = self._entries.names
        which = np.hstack([locate([a], names, "a"), locate([b], names, "b")])
        if which[0] == which[1]:
            raise ValueError(f"a and b are both {a!r}. Name two different candidates.")
        pair = pd.MultiIndex.from_arrays(
            [names[which[:1]], names[which[1:]]], names=["candidate", "minus"]
        )
        fit = self._entries.pairs(self._with_nearest_rivals(which))
        constructor: CIConstructor
        if fit is None:
            # Every difference is covered once the candidates' own intervals all cover.
            constructor = Overlap(reporter.constructor_, which)
            n_intervals = len(names)
        else:
            with worded_in(_VOCABULARY):
                constructor = FirstPair(quietly(*fit), pair)
            n_intervals = math.comb(len(names), 2)
        joint = Bonferroni(constructor, delta=reporter.delta, n_parameters=n_intervals)
        with worded_in(_VOCABULARY):
            joint.fit([[0.0]])
        title = f"{a} minus {b}, among all the pairs"
        presentation = Presentation(title, pair, reading=self._reading, cautions=self._cautions)
        return presented(joint.report(), presentation)

    def _with_nearest_rivals(self, pair: Ints) -> Ints:
        """Return two candidates, and then the others, nearest first, as far as the work allows."""
        estimate = self.inference_.parameter_info_.estimate
        distance = np.abs(estimate[:, None] - estimate[pair]).min(axis=1)
        nearest = np.argsort(distance, kind="stable")
        others = nearest[~np.isin(nearest, pair)]
        n_pairs = _MOST_WORK_OF_A_COMPARISON / (self._entries.cost_of_a_pair() + _WORK_OF_A_PAIR)
        n_others = max(int(math.sqrt(2 * n_pairs)) - len(pair), _FEWEST_RIVALS)
        return np.append(pair, others[:n_others])


def _check_unplaced(info: ParameterInfo, names: pd.Index, sign: int) -> None:
    """Speak of candidates that go last for lack of a standard error, though their scores are good.

    That is right for a tiny sample, and wrong for a perfect score on as much data as the others'.
    """
    if info.informed.all() or not info.informed.any():
        return
    scores = sign * info.estimate
    is_tiny = info.count < np.median(info.count) / 2
    is_misplaced = ~info.informed & ~is_tiny & (scores > scores[info.informed].min())
    if not is_misplaced.any():
        return
    message = Message.of(
        "no standard error",
        "The standard error of {columns} is 0 or missing, so it would be ranked last, below "
        "candidates with worse scores.",
        "For outcomes of 0 or 1, pass the rows or Counts(successes, trials). Otherwise give it a "
        "positive standard error, or leave it out.",
        columns=names[is_misplaced],
    )
    if scores[is_misplaced].max() > scores[info.informed].max():
        raise ValueError(message)
    warn([DataQualityWarning(message)])
