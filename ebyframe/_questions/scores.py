"""A metric, as the estimators that answer one question take it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from sklearn.base import clone

from ebyframe.estimands import Score


def as_score(metric: Any, clusters: Any) -> Score:
    if not isinstance(metric, Score):
        return Score(metric, clusters=clusters)
    if metric.baseline is not None or metric.weights is not None or metric.clusters is not None:
        raise ValueError(
            f"{metric!r} may set only its metric and pos_label here. Give clusters to the "
            "estimator; for a baseline or weights, use CalibratedEBY(RobustCI(Score(...)))."
        )
    score: Score = clone(metric).set_params(clusters=clusters)
    return score


@contextmanager
def in_own_words(argument: str, column: Any = None, copies: Iterable[Any] = ()) -> Iterator[None]:
    """Errors of a Score, with the user's name for a column and a way to give pos_label."""
    try:
        yield
    except ValueError as error:
        text = str(error)
        for name in copies if column is not None else ():
            text = text.replace(f"column {name!r}", f"column {column!r}")
            text = text.replace(f"for {name!r}", f"for {column!r}")
        if " as pos_label" in text:
            text += f" Write {argument}=Score(name, pos_label=...), from ebyframe.estimands."
        error.args = (text,)
        raise
