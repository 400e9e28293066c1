"""How well models predict. The metrics themselves are in ``_metrics``."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._input.columns import baseline_place
from ebyframe._input.messages import plain
from ebyframe._input.table import Table
from ebyframe._metrics.metrics import find_metric
from ebyframe._metrics.predictions import read_predictions
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._typing import ColumnLike, Ints, Label, PerParameter
from ebyframe.estimands._estimand import (
    Contrast,
    Estimand,
    Traits,
    design_of,
)

# A block of models or of pairs holds about this many influence values.
_BLOCK_CELLS = 2**20
# A baseline is scored again with every block, so a block has at least this many models.
_FEWEST_MODELS = 4


class Score(Estimand):
    """A metric of each model, whose predictions on held-out rows are a column of X.

    ``y`` holds the truth. Estimates equal scikit-learn's, and intervals stay within the metric's
    range. Under any constructor they allow for one row that is worse, or better, than any seen, so
    a perfect classifier gets a real interval. Assumes independent rows that no model was fitted or
    tuned on; the folds of a cross-validation are not. On plain rows the intervals for accuracy,
    precision, recall, F1 and the rates are exact (Clopper and Pearson, Biometrika 1934). The others
    are asymptotic; the AUC's rests on the placements of DeLong, DeLong and Clarke-Pearson
    (Biometrics 1988). Rows that lack a class which the metric needs give no evidence.

    Parameters
    ----------
    metric : str or callable
        Of labels: "accuracy", "balanced_accuracy", "precision", "recall", "f1", "f1_macro",
        "f1_weighted", "true_positive_rate", "false_positive_rate", "false_negative_rate",
        "true_negative_rate" or "specificity", and "selection_rate", the share predicted positive.
        Of any score for the positive class: "roc_auc" or "average_precision". Of its probability:
        "log_loss" or "brier_score". Of numbers: "mean_squared_error", "root_mean_squared_error",
        "mean_absolute_error" or "r2". A loss may have ``neg_`` before it, and a function of
        scikit-learn's or fairlearn's stands for its name. Any other function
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
        metric: str | Callable[..., ArrayLike],
        *,
        baseline: Label = None,
        pos_label: Label = None,
        clusters: Label = None,
        weights: Label = None,
    ) -> None:
        super().__init__(clusters=clusters, weights=weights)
        self.metric = metric
        self.baseline = baseline
        self.pos_label = pos_label

    @property
    def _traits(self) -> Traits:
        units = "rows" if self.clusters is None else "clusters"
        model = f"independent {units} that no model was fitted or tuned on"
        return replace(Traits.of_rows("required"), has_limits=True, large_sample_model=model)

    def _summarize(self, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> KeptRows:
        design = design_of(self)
        metric = find_metric(self.metric)
        models = design.metric_columns(table)
        # The design is read first: a misnamed column of clusters would be taken for a model.
        rows = design.rows(table, np.empty((table.n_rows, 0)))
        X, truth, classes = read_predictions(models, y, metric, self.metric, self.pos_label, omit)
        if truth is not None and not metric.needs_truth:
            # A row counts for this metric even if its truth is missing.
            truth = np.nan_to_num(truth)
        return replace(rows, X=X, y=truth, context=classes)

    def _contrast(
        self, summary: KeptRows, sigma: PerParameter | None, *, complete: bool
    ) -> Contrast:
        design = design_of(self)
        metric = find_metric(self.metric)
        rows = summary.usable()
        places = design.metrics(summary.names)
        models = np.arange(len(places))
        description = metric.name
        if metric.is_binary:
            positive_label = rows.context.labels[rows.context.positive]
            if positive_label != 1:
                description += f" for class {positive_label!r}"

        if self.baseline is None:
            return Contrast(
                _in_blocks(rows, models, lambda block: metric.statistic(rows, block)),
                summary.names[places],
                description,
                "level",
                sources=places[:, None],
                space=metric.space,
                is_exact=metric.is_proportion and design.is_plain,
            )
        baseline = baseline_place(self.baseline, summary.names[places])
        models = np.delete(models, baseline)
        width = metric.space[1] - metric.space[0]
        return Contrast(
            _in_blocks(rows, models, lambda block: metric.statistic_against(rows, block, baseline)),
            summary.names[places[models]],
            f"{description}, less that of {plain(self.baseline)!r}",
            "other",
            sources=places[np.column_stack(np.broadcast_arrays(models, baseline))],
            space=(-width, width),
        )


def _in_blocks(rows: KeptRows, models: Ints, score: Callable[[Ints], Statistic]) -> Statistic:
    """Score a few models at a time, so that the influence values of all are never held at once."""
    if not len(rows):
        return Statistic.unknown(len(models), count=0)
    step = max(_BLOCK_CELLS // len(rows), _FEWEST_MODELS)
    blocks = np.split(models, range(step, len(models), step))
    return Statistic.join([score(block) for block in blocks])
