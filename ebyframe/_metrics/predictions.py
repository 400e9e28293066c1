"""Predictions and their truth, checked against what a metric wants and turned into numbers."""

from typing import Any

import numpy as np
import pandas as pd

from ebyframe._input.arms import refuse_twins
from ebyframe._input.columns import read_response, side_column
from ebyframe._input.containers import as_vector
from ebyframe._input.labels import suggestion
from ebyframe._input.messages import listing, plain, refuse, warn
from ebyframe._input.numbers import to_floats
from ebyframe._input.table import Table
from ebyframe._metrics.metrics import Classes, Metric
from ebyframe._typing import Floats
from ebyframe.exceptions import DataQualityWarning

_BLOCK_CELLS = 2**17
_PROBABILITIES = "Pass each model's predict_proba(X)[:, 1]"


def read_predictions(
    table: Table, y: Any, metric: Metric, given: Any, pos_label: Any, omit: bool
) -> tuple[Floats, Any, Classes | None]:
    """X and y as floats, in which a class is its place among the labels."""
    y = read_response(table, y, omit, "the true value of each row")
    if metric.wants == "anything":
        return _losses(table, y, given, omit), None, None
    if metric.wants == "numbers":
        try:
            y = to_floats(y, "y")
        except ValueError as error:
            raise ValueError(
                f"{metric.name} wants numbers, and y holds labels. For classes use a metric such "
                "as 'accuracy', 'roc_auc' or 'brier_score'."
            ) from error
        return table.to_array(allow_nan=omit), y, None
    truth, labels = _coded(y, {})
    if _has_fractions(labels):
        raise ValueError(
            f"{metric.name} wants class labels in y, which holds numbers such as "
            f"{listing([x for x in labels if _has_fractions([x])][:2])}. For a regression use 'r2' "
            "or 'mean_squared_error'; predictions go in X."
        )
    true = list(labels)
    if metric.wants == "labels":
        X = _predicted_labels(table, labels, metric, omit)
    else:
        X = _predicted_chances(table, true, metric, omit)
    refuse_twins(labels, "class labels")
    positive = _positive(true, labels, metric, pos_label, table.is_part) if metric.is_binary else -1
    return X, truth, Classes(list(labels), np.arange(len(true)), positive)


def _coded(values: Any, labels: dict[Any, int]) -> tuple[Floats, dict[Any, int]]:
    """Each value's place among the labels, to which new ones are added."""
    codes, found = pd.factorize(values)
    places = [labels.setdefault(plain(label), len(labels)) for label in found.tolist()]
    return np.array([*places, np.nan])[codes], labels


def _has_fractions(labels: Any) -> bool:
    return any(isinstance(label, float) and label % 1 != 0 for label in labels)


def _predicted_labels(table: Table, labels: dict[Any, int], metric: Metric, omit: bool) -> Floats:
    true, X = list(labels), np.empty((len(table.names), table.n_rows))
    values = table.values.toarray() if table.is_sparse else table.values
    is_frame = isinstance(values, pd.DataFrame)
    step = 1 if is_frame else max(_BLOCK_CELLS // table.n_rows, 1)
    for at in range(0, len(X), step):
        block = as_vector(values.iloc[:, at]) if is_frame else values[:, at : at + step].T.ravel()
        X[at : at + step] = _coded(block, labels)[0].reshape(-1, table.n_rows)
        if _has_fractions(labels):
            first = next(place for label, place in labels.items() if _has_fractions([label]))
            name = table.names[at + (X[at : at + step] == first).any(axis=1).argmax()]
            raise ValueError(
                f"{metric.name} wants predicted labels, and column {plain(name)!r} holds "
                "probabilities or scores. Pass each model's predict(X), or use a metric that wants "
                "those, such as 'roc_auc' or 'log_loss'."
            )
    way_out = "Fill in a label that counts as wrong, or drop those rows for every model."
    refuse(np.isnan(X).any(axis=1) & (not omit), table.names, "Predictions are missing", way_out)
    is_foreign = ~(len(true) > X).any(axis=1) & (len(true) > 1 and not table.is_part)
    problem = f"The labels in y are {listing(true)}, and none of them is predicted"
    refuse(is_foreign, table.names, problem, "Spell both one way; X holds predictions only.")
    return X.T


def _predicted_chances(table: Table, true: list[Any], metric: Metric, omit: bool) -> Floats:
    wanted = "probabilities" if metric.wants == "probabilities" else "probabilities or scores"
    way_out = f"{_PROBABILITIES}, or use a metric that wants labels, such as 'accuracy'."
    if isinstance(table.values, pd.DataFrame):
        kinds = [dtype.kind for dtype in table.values.dtypes]
    else:
        kinds = [table.values.dtype.kind] * len(table.names)
    try:
        X = table.to_array(allow_nan=omit)
    except ValueError as error:
        if "holds text" not in str(error):
            raise
        column = str(error).partition(" holds text")[0].replace("Column", "column")
        raise ValueError(
            f"{metric.name} wants {wanted}, and {column} holds labels. {way_out}"
        ) from None
    known = [0, 1, *(label for label in true if not isinstance(label, str))]
    is_hard: Any = np.isin(np.nan_to_num(X[:64]), known).all(axis=0)
    is_hard[is_hard] = np.isin(np.nan_to_num(X[:, is_hard]), known).all(axis=0)
    if is_hard.any() and not table.is_part:
        problem = (
            f"{metric.name} wants {wanted}, and column {listing(table.names[is_hard])} holds "
            f"labels. {way_out}"
        )
        # Among other models, a fully grown tree does give nothing but 0.0 and 1.0.
        if is_hard.all() or (is_hard & (np.array(kinds) != "f")).any():
            raise ValueError(problem)
        warn([DataQualityWarning(f"{problem} If these are its probabilities, all is well.")])
    outside = ((X < 0) | (X > 1)).any(axis=0) if metric.wants == "probabilities" else is_hard[:0]
    if outside.any():
        raise ValueError(
            f"{metric.name} wants probabilities, and column {listing(table.names[outside])} has "
            f"values outside [0, 1]. {_PROBABILITIES}; 'roc_auc' takes any score."
        )
    return X


def _positive(
    true: list[Any], labels: dict[Any, int], metric: Metric, given: Any, is_part: bool
) -> int:
    """The place of the positive class, which these rows may lack; by default scikit-learn's."""
    if given is None:
        if len(true) > 2:
            raise ValueError(
                f"{metric.name} sets one class against the rest, and y has {len(true)} classes: "
                f"{listing(true)}. Name one as pos_label, or use 'accuracy', 'balanced_accuracy' "
                "or 'f1_macro'."
            )
        if set(labels) <= {-1, 0, 1} or (metric.wants == "labels" and 1 in labels):
            given = 1
        elif metric.wants != "labels" and len(true) == 2:
            given = max(true, key=lambda label: (isinstance(label, str), label))
        else:
            raise ValueError(
                f"{metric.name} needs to know the positive class. Name one of {listing(labels)} "
                "as pos_label."
            )
    elif given not in labels and len(true) > 1 and not is_part:
        raise ValueError(
            f"pos_label={given!r} is not a class.{suggestion(given, labels)} The labels in y are "
            f"{listing(true)}."
        )
    return labels.setdefault(plain(given), len(labels))


def _losses(table: Table, y: Any, loss: Any, omit: bool) -> Floats:
    X = np.full((table.n_rows, len(table.names)), np.nan, order="F")
    for at, name in enumerate(table.names):
        column = side_column(table, name, "X").to_numpy()
        present = ~(pd.isna(column) | pd.isna(y))
        found = to_floats(loss(y[present], column[present]), "The result of metric")
        if found.shape != (present.sum(),):
            raise ValueError(
                f"metric must return a loss for each row, and returned shape {found.shape}. For a "
                "metric of scikit-learn, give its name, such as 'accuracy'."
            )
        X[present, at] = found
    return Table(X).renamed(table.names).to_array(allow_nan=omit)
