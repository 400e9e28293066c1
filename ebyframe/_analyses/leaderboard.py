"""Which is best, and which are tied with it."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ebyframe._aggregates.estimates import Estimates
from ebyframe._aggregates.given import Counts
from ebyframe._analyses.analysis import Analysis, expected_column, pos_label_advice
from ebyframe._analyses.entries import Entries, Overlap, Predictions, quietly
from ebyframe._analyses.forms import read_entries
from ebyframe._input.labels import locate
from ebyframe._input.messages import Vocabulary, worded_in
from ebyframe._input.numbers import check_count, check_fraction
from ebyframe._metrics.metrics import find_metric
from ebyframe._numerics.ranks import ranks_from_intervals, ranks_from_pairs
from ebyframe._report.background import Presentation
from ebyframe._report.plots import draw_ranks
from ebyframe._report.report import Report, in_order, presented
from ebyframe._report.wording import percentage
from ebyframe._typing import Floats, Ints
from ebyframe.compose import SelectiveInference
from ebyframe.reporters import Bonferroni, CalibratedEBY, Winners
from ebyframe.selection import TopK

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In rows met by a pair, of which the pair itself counts as this many. It is some seconds' work.
_MOST_WORK, _WORK_OF_A_PAIR = 1e9, 300


@dataclass(frozen=True)
class CautiousEnd:
    """A score: the worse end of each interval, where all of them cover at once."""

    sign: int

    def __call__(self, reporter: Any) -> Floats:
        info = reporter.parameter_info_
        ends = reporter.constructor_.interval(reporter.delta / len(info))[int(self.sign < 0)]
        return np.where(info.informed, self.sign * ends, np.nan)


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

    Where the candidates have equal amounts of data, they are ranked by their estimates. Otherwise
    they are ranked by the cautious end of an interval, so that a tiny sample does not come first.

    Parameters
    ----------
    n_best : int, optional
        How many to report, fixed before you see the results. By default all.
    candidate, value : label, optional
        The columns of a long table that hold each result's candidate and score.
    item : label, optional
        The column of tasks that all the candidates share. Repeats of a task are averaged.
    metric : str or Score, optional
        As :class:`~ebyframe.estimands.Score` names them. Pass a ``Score`` to name its
        ``pos_label``.
    clusters : label, optional
        The column that groups related items or rows. Means are still over the items.
    higher_is_better : bool, optional
        By default True, unless ``metric`` is a loss.
    delta : float, default=0.1
        The bound on the false coverage rate, and on the chance of any wrong rank.

    Attributes
    ----------
    inference_ : SelectiveInference
        The fitted parts: ``TopK``, under ``Winners`` where the design is even and at most half are
        reported, and otherwise under ``CalibratedEBY`` with ``n_selected``.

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
    _sign: int
    _subject: str

    def __init__(
        self,
        n_best: int | None = None,
        *,
        candidate: Any = None,
        item: Any = None,
        value: Any = None,
        metric: Any = None,
        clusters: Any = None,
        higher_is_better: bool | None = None,
        delta: float = 0.1,
    ) -> None:
        self.n_best = n_best
        self.candidate = candidate
        self.item = item
        self.value = value
        self.metric = metric
        self.clusters = clusters
        self.higher_is_better = higher_is_better
        self.delta = delta

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to the results. With ``metric``, ``y`` is the truth, or its column's name.

        A copy of the results is kept, for ``ranks`` and ``compare``.
        """
        if self.higher_is_better not in (None, True, False):
            raise ValueError(
                f"higher_is_better must be True or False; got {self.higher_is_better!r}."
            )
        roles = self.candidate, self.item, self.value, self.metric, self.clusters
        entries, columns = read_entries(X, y, *roles)
        total, delta = len(entries.names), check_fraction("delta", self.delta)
        size = total if self.n_best is None else min(check_count("n_best", self.n_best), total)
        subject, rises = "mean" if self.value is None else f"mean {self.value}", True
        if isinstance(entries, Predictions):
            metric = find_metric(entries.score.metric)
            subject, rises = metric.name, not metric.is_loss
        elif isinstance(X, Estimates | Counts):
            subject = "estimate"
        rises = rises if self.higher_is_better is None else bool(self.higher_is_better)
        constructor, *data = entries.each()
        reporter: Any = CalibratedEBY(constructor, n_selected=size, delta=delta)
        if entries.is_even and size <= total / 2:
            direction = "largest" if rises else "smallest"
            reporter = Winners(constructor, n_selected=size, direction=direction, delta=delta)
        sign = 1 if rises else -1
        by = ("estimate" if rises else "neg_estimate") if entries.is_even else CautiousEnd(sign)
        with worded_in(Vocabulary(pos_label_advice("metric"))):
            inference = SelectiveInference(TopK(size, by), reporter).fit(*data)
        subject = f"{'highest' if rises else 'lowest'} {subject}"
        self._adopt(
            columns,
            inference_=inference,
            _entries=entries,
            _sign=sign,
            _subject=subject,
        )
        return self

    def _best_first(self) -> Ints:
        reporter = self.inference_.reporter_
        scores = self._sign * reporter.parameter_info_.estimate
        if not self._entries.is_even:
            scores = CautiousEnd(self._sign)(reporter)
        return np.argsort(-scores, kind="stable")

    def report(self) -> Report:
        """Report the best, in order.

        With ten candidates or more ``to_frame()`` adds ``expected``, a forecast for new items that
        takes the luck out of the estimate, and has no guarantee.
        """
        report, entries = self._rows(None, "best"), self._entries
        info, fitted = self.inference_.parameter_info_, self.inference_.reporter_.constructor_
        report = in_order(report, np.argsort(np.argsort(self._best_first())[report.selected]))
        count = (
            f"All {len(info):,}"
            if len(report) == len(info)
            else f"The best {len(report):,} of {len(info):,}"
        )
        title = f"{count}, by {self._subject}"
        title += " (over rows, not over clusters)" * bool(np.isfinite(info.n_clusters).any())
        title += "" if entries.is_even else "; sizes differ, so by the cautious end"
        expected = expected_column(report, info.estimate, partial(entries.luck, fitted))
        return presented(report, Presentation(title, entries.names, after=expected))

    def ranks(self) -> pd.DataFrame:
        """Return the ranks that each candidate could have, best first.

        With probability ``1 - delta``, every true rank lies from ``rank_lower`` to ``rank_upper``;
        a tied candidate has some place among its ties there. With that probability too, the true
        best has ``could_be_best``. The ranks come from testing every pair (Holm, Scandinavian
        Journal of Statistics 1979), and for summaries or very many pairs, from the overlap of
        Bonferroni's intervals.
        """
        check_is_fitted(self)
        reporter, names = self.inference_.reporter_, self._entries.names
        if self._affords_pairs() and (fit := self._entries.pairs()):
            pairs = quietly(*fit)
            gap, pvalue = self._sign * pairs.estimate_, pairs.pvalue(0)
            bounds = ranks_from_pairs(len(names), gap, pvalue, reporter.delta)
        else:
            ends = reporter.constructor_.interval(reporter.delta / len(names))
            bounds = ranks_from_intervals(*self._sign * np.array(ends)[:: self._sign])
        return pd.DataFrame(bounds._asdict(), names).iloc[self._best_first()]

    def _affords_pairs(self) -> bool:
        n_pairs = len(self._entries.names) * (len(self._entries.names) - 1) / 2
        return (
            n_pairs > 0
            and n_pairs * (self._entries.cost_of_a_pair() + _WORK_OF_A_PAIR) <= _MOST_WORK
        )

    def plot_ranks(self, ax: "Axes | None" = None) -> "Axes":
        """Draw ``ranks()``, on a new figure by default."""
        ranks, level = self.ranks(), percentage(1 - self.inference_.reporter_.delta)
        return draw_ranks(
            ranks, f"With about {level} confidence, every true rank lies in its bar.", ax
        )

    def compare(self, a: Any, b: Any) -> Report:
        """Report the score of ``a`` minus that of ``b``.

        The intervals of all the pairs cover at once with probability ``1 - delta``, so you may ask
        for whichever pairs you like, after seeing the results.
        """
        check_is_fitted(self)
        reporter, names = self.inference_.reporter_, self._entries.names
        which = np.hstack([locate([a], names, "a"), locate([b], names, "b")])
        if which[0] == which[1]:
            raise ValueError(f"a and b are both {a!r}. Name two different candidates.")
        n_pairs, fit = len(names) * (len(names) - 1) // 2, self._entries.pairs(which)
        if fit is None:
            n_pairs, fit = len(names), (Overlap(reporter.constructor_, which), [[0.0]], None)
        joint = Bonferroni(fit[0], delta=reporter.delta, n_parameters=n_pairs).fit(*fit[1:])
        pair = pd.MultiIndex.from_arrays(
            [names[which[:1]], names[which[1:]]], names=["candidate", "minus"]
        )
        return presented(joint.report(), Presentation(f"{a} minus {b}, among all the pairs", pair))
