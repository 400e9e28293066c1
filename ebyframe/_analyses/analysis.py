"""What Leaderboard, Experiment and Subgroups share."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import pandas as pd
from sklearn.base import BaseEstimator, clone

from ebyframe._base.ci import CIConstructor
from ebyframe._diagnostics import doubts
from ebyframe._input.messages import Message, held_warnings, message_of, warn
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


@dataclass(frozen=True)
class Vocabulary:
    """The words of an estimator that calls the parts on the user's behalf.

    Attributes
    ----------
    ways_out : dict
        For a problem, the advice that this estimator's user can follow.
    roles : dict
        For a column of the user's table, the argument of this estimator that named it.
    arguments : dict
        For an argument of a part, the argument of this estimator that supplies it.
    columns : dict
        For a column that the estimator made, the user's column that it was made from.
    """

    ways_out: Mapping[str, str] = field(default_factory=dict)
    roles: Mapping[Label, str] = field(default_factory=dict)
    arguments: Mapping[str, str] = field(default_factory=dict)
    columns: Mapping[Label, Label] = field(default_factory=dict)

    def reword(self, raised: BaseException) -> None:
        """Put the message of an error or a warning into these words, in place."""
        message = message_of(raised)
        if message is None:
            return
        columns = message.columns
        if self.columns:
            columns = list(dict.fromkeys(self.columns.get(name, name) for name in columns))
        role = self.arguments.get(message.role, message.role)
        if not role and len(columns):
            role = self.roles.get(next(iter(columns)), "")
        way_out = self.ways_out.get(message.problem, message.way_out)
        reworded = Message.of(
            message.problem, message.statement, way_out, columns=columns, role=role
        )
        raised.args = (reworded,)


@contextmanager
def worded_in(vocabulary: Vocabulary) -> Iterator[list[Warning]]:
    """Put the errors and warnings of a block into a vocabulary.

    The warnings are given when the block ends, and stay in the list that this yields.
    """
    try:
        with held_warnings() as held:
            yield held
    except (ValueError, TypeError, MemoryError) as error:
        vocabulary.reword(error)
        raise
    for notice in held:
        vocabulary.reword(notice)
    warn(held)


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
