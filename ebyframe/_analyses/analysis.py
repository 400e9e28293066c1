"""What Leaderboard, Experiment and Subgroups share."""

from collections.abc import Iterable

import pandas as pd
from sklearn.base import BaseEstimator, clone

from ebyframe._base.ci import CIConstructor
from ebyframe._diagnostics import doubts
from ebyframe._input.numbers import HOLDS_TEXT
from ebyframe._input.table import HOLDS_NAN
from ebyframe._metrics.metrics import find_metric
from ebyframe._metrics.predictions import NEEDS_POS_LABEL, positive_class
from ebyframe._pickling.names import versioned
from ebyframe._typing import ColumnLike, Label
from ebyframe.compose import SelectiveInference
from ebyframe.compose._segments import TOO_MANY_SEGMENTS
from ebyframe.estimands import Score
from ebyframe.reporters import CalibratedEBY
from ebyframe.selection import ExcludesNull

_MORE_OR_CAPPED = "Collect more rows, or cap the values at a limit that is fixed beforehand."
_FEWER_COLUMNS = "Pass fewer columns or levels, chosen before you look at the results."
FEWER_SEGMENTS = (
    "Name fewer columns, or merge rare levels and bin numbers with pandas.qcut. A column of ids "
    "goes in clusters=."
)
# The parts advise other parts. This is advice that the user of any of the three can follow.
WAYS_OUT = {
    HOLDS_TEXT: (
        "Only yes and no, or true and false, are read as 1 and 0. For two other words, write "
        "X[name] == word. Convert numbers with pandas.to_numeric, or the decimal and thousands "
        "options of read_csv."
    ),
    HOLDS_NAN: "Where that stands for 0, write 0; otherwise drop those rows.",
    "missing response": "Drop the rows whose truth is unknown.",
    "objects": "Convert its cells to numbers, or leave it out.",
    "needs rows": "",
    "ragged rows": "Give every row an entry for each column.",
    "no memory": _FEWER_COLUMNS,
    "too many parameters": _FEWER_COLUMNS,
    "one arm": "Include the other arm's rows.",
    doubts.FEW_ROWS: "Collect more rows.",
    doubts.LOPSIDED: "Collect more rows.",
    doubts.RARE: "Collect more rows.",
    doubts.SKEWED: _MORE_OR_CAPPED,
    doubts.WEAK_BASE: "Collect more rows.",
    TOO_MANY_SEGMENTS: FEWER_SEGMENTS,
    doubts.TOO_SKEWED: _MORE_OR_CAPPED,
    doubts.UNSEEN_TAIL: _MORE_OR_CAPPED,
    doubts.CONSTANT: "If that is no mistake, collect more rows.",
    doubts.NEAR_BOUND: "Collect more rows.",
    doubts.FOLDS: "Predict held-out rows with each model, and pass those predictions.",
}


@versioned
class Analysis(BaseEstimator):
    """The base of the estimators that answer one question about a table.

    A ``fit`` has three steps. It reads the table into a design and checks it, arranges and fits
    the parts, and adopts the result. The statistics are all in the parts.
    """

    inference_: SelectiveInference
    # How the table was read, in a line or two. A pickle of format 3 does not say.
    _reading: tuple[str, ...] = ()
    # What the fit's warnings said of its assumptions, for the reports to repeat.
    _cautions: tuple[str, ...] = ()

    def _adopt(self, columns: pd.Index, **fitted: object) -> None:
        """Take on a whole fit at once, so that a refusal leaves the earlier one as it was."""
        vars(self).pop("feature_names_in_", None)
        vars(self).update(fitted, n_features_in_=len(columns))
        if columns.inferred_type == "string":
            self.feature_names_in_ = columns.to_numpy(dtype=object)


def findings(constructor: CIConstructor, delta: float) -> SelectiveInference:
    """Arrange the parts that report the largest set of intervals which all exclude 0."""
    return SelectiveInference(ExcludesNull(0), CalibratedEBY(constructor, delta=delta))


def as_score(metric: object, clusters: Label) -> Score:
    """Return the estimand for a metric, which is a name, a function or a ``Score``."""
    if not isinstance(metric, Score):
        return Score(metric, clusters=clusters)  # type: ignore[arg-type]
    if metric.baseline is not None or metric.weights is not None or metric.clusters is not None:
        raise ValueError(
            f"{metric!r} may set only its metric and pos_label here. Give clusters= and "
            "weights= beside it."
        )
    score: Score = clone(metric).set_params(clusters=clusters)
    return score


def pos_label_advice(argument: str) -> dict[str, str]:
    """Return the way out, for a vocabulary, where a metric needs to know the positive class."""
    advice = f"Write {argument}=Score(name, pos_label=...), from ebyframe.estimands."
    return {NEEDS_POS_LABEL: advice}


def positive_class_reading(scores: Iterable[Score], truth: ColumnLike) -> str:
    """Return a sentence that names the positive class, or nothing if no metric has one."""
    by_class: dict[Label, list[str]] = {}
    for score in scores:
        metric = find_metric(score.metric)
        if metric.is_binary:
            label = positive_class(truth, metric, score.pos_label)
            by_class.setdefault(label, []).append(metric.name)
    if len(by_class) == 1:
        return f" The positive class is {next(iter(by_class))!r}."
    each = [f"{label!r} for {', '.join(names)}" for label, names in by_class.items()]
    return f" The positive class is {', and '.join(each)}." if each else ""
