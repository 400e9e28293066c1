"""How well models predict."""

from dataclasses import replace
from typing import Any

import numpy as np

from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._input.columns import baseline_place
from ebyframe._input.messages import plain
from ebyframe._input.table import Table
from ebyframe._metrics.metrics import Metric, Scored, find_metric, paired
from ebyframe._metrics.predictions import read_predictions
from ebyframe._standard_errors.influence import influence_statistic
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._typing import Ints
from ebyframe.estimands._contrast import Contrast, Traits, column_pairs, pair_names
from ebyframe.estimands._estimand import Estimand, design_of

_BLOCK_CELLS = 2**20


class Score(Estimand):
    """A metric of each model, whose predictions on held-out rows are a column of X.

    ``y`` holds the truth. Estimates equal scikit-learn's, and intervals stay within the metric's
    range. Under any constructor they allow for one row that is worse, or better, than any seen, so
    a perfect classifier gets a real interval. Assumes independent rows that no model was fitted or
    tuned on; the folds of a cross-validation are not. On plain rows the intervals for accuracy,
    precision, recall, F1 and the false positive rate are exact (Clopper and Pearson, Biometrika
    1934). The others are asymptotic; the AUC's rests on the placements of DeLong, DeLong and
    Clarke-Pearson (Biometrics 1988). Rows that lack a class which the metric needs give no
    evidence.

    Parameters
    ----------
    metric : str or callable
        Of labels: "accuracy", "balanced_accuracy", "precision", "recall", "f1", "f1_macro" or
        "false_positive_rate". Of the positive class's probability: "roc_auc", which takes any
        score, "log_loss" or "brier_score". Of numbers: "mean_squared_error",
        "mean_absolute_error" or "r2". A loss may have ``neg_`` before it. A function
        ``metric(y, prediction)`` returns a loss for each row.
    baseline : label, optional
        The column of a model to subtract, row by row.
    pos_label : label, optional
        The positive class. By default 1, or for probabilities the greater of two labels.
    clusters, weights : label, optional
        As for :class:`Mean`.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.classical import RobustCI
    >>> from ebyframe.estimands import Score
    >>> y = np.repeat(["ill", "well"], [20, 80])
    >>> ci = RobustCI(Score("recall", pos_label="ill")).fit(y[:, None], y)
    >>> np.round(ci.interval(0.05), 3).ravel()
    array([0.832, 1.   ])
    """

    def __init__(
        self,
        metric: Any,
        *,
        baseline: Any = None,
        pos_label: Any = None,
        clusters: Any = None,
        weights: Any = None,
    ) -> None:
        super().__init__(clusters=clusters, weights=weights)
        self.metric = metric
        self.baseline = baseline
        self.pos_label = pos_label

    @property
    def _traits(self) -> Traits:
        model = "independent rows that no model was fitted or tuned on"
        traits = replace(Traits.of_rows("required"), has_limits=True, large_sample_model=model)
        if self.clusters is None:
            return traits
        return replace(traits, large_sample_model=model.replace("rows", "clusters"))

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> KeptRows:
        design, metric = design_of(self), find_metric(self.metric)
        models = table.take(design.metrics(table.names))
        rows: KeptRows = design.rows(table, np.empty((table.n_rows, 0)))
        X, y, classes = read_predictions(models, y, metric, self.metric, self.pos_label, omit)
        return replace(rows, X=X, y=y, context=classes)

    def _contrast(self, summary: KeptRows, sigma: Any, *, complete: bool) -> Contrast:
        design, metric, rows = design_of(self), find_metric(self.metric), summary.usable()
        places = design.metrics(summary.names)
        models, base = np.arange(len(places)), []
        description, kind, space = metric.name, "level", metric.space
        if metric.is_binary and (label := rows.context.labels[rows.context.positive]) != 1:
            description += f" for class {label!r}"
        if self.baseline is not None:
            base = [baseline_place(self.baseline, summary.names[places])]
            models, description = (
                np.delete(models, base),
                f"{description}, less that of {plain(self.baseline)!r}",
            )
            kind, space = "other", (space[0] - space[1], space[1] - space[0])
        statistic, step = (
            Statistic.unknown(len(models), count=0),
            max(_BLOCK_CELLS // (len(rows) or 1), 4),
        )
        if len(rows):
            blocks = np.split(models, range(step, len(models), step))
            statistic = Statistic.join([_statistic(metric, rows, block, base) for block in blocks])
        sources = places[np.column_stack(np.broadcast_arrays(models, *base))]
        is_exact = metric.is_proportion and design.is_plain and not base
        names = summary.names[places[models]]
        return Contrast(
            statistic, names, description, kind, sources, space=space, is_exact=is_exact
        )


class ScorePairs(Score):
    """Each model's score minus that of every later one, for a leaderboard's ranks."""

    def _contrast(self, summary: KeptRows, sigma: Any, *, complete: bool) -> Contrast:
        metric, rows = find_metric(self.metric), summary.usable()
        names = design_of(self).labelled(summary.names)[0]
        pairs, width = column_pairs(names, "A comparison"), np.ptp(metric.space)
        found = metric.compute(rows.X, rows.y, rows.share, rows.context)
        step = max(_BLOCK_CELLS // len(rows), 1)
        blocks = np.split(pairs, range(step, len(pairs), step))
        statistic = Statistic.join(
            [_signed(metric, rows, paired(found, rows.share, *x.T)) for x in blocks]
        )
        sources = design_of(self).metrics(summary.names)[pairs]
        description = f"{metric.name}, the first model's minus the second's"
        return Contrast(
            statistic,
            pair_names(names, pairs),
            description,
            "other",
            sources,
            space=(-width, width),
        )


def _signed(metric: Metric, rows: KeptRows, found: Scored) -> Statistic:
    strata = [stratum._replace(weight=metric.sign * stratum.weight) for stratum in found.strata]
    return influence_statistic(rows, metric.sign * found.estimate, strata)


def _statistic(metric: Metric, rows: KeptRows, models: Ints, base: list[int]) -> Statistic:
    found = metric.compute(rows.X.T[[*models, *base]].T, rows.y, rows.share, rows.context)
    if base:
        own, last = np.arange(len(models)), np.full(len(models), -1)
        return _signed(metric, rows, paired(found, rows.share, own, last))
    statistic, span = _signed(metric, rows, found), np.outer(metric.space, np.ones(len(models)))
    if metric.scale is not None and metric.is_proportion:
        straight = (span - metric.scale.transform(statistic.estimate)) / metric.scale.derivative(
            statistic.estimate
        )
        span = statistic.estimate + straight
    # Macro F1 is no mean of shares, and one row can move it by more than its range.
    is_share = np.isfinite(metric.space).all() and metric.name != "f1_macro"
    return replace(statistic, scale=metric.scale, bounds=span if is_share else None)
