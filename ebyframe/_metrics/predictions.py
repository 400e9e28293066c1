"""Predictions and their truth, checked against what a metric wants and turned into numbers."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._input.arms import refuse_twins
from ebyframe._input.columns import read_response, side_column
from ebyframe._input.containers import as_vector
from ebyframe._input.labels import suggestion
from ebyframe._input.messages import Message, listing, message_of, plain, refuse, warn
from ebyframe._input.numbers import HOLDS_TEXT, as_answer, to_floats
from ebyframe._input.table import Table
from ebyframe._metrics.functions import Classes
from ebyframe._metrics.metrics import Metric
from ebyframe._typing import Array, ColumnLike, Floats, Label, Mask
from ebyframe.exceptions import DataQualityWarning

# The problem of a message that asks for pos_label.
NEEDS_POS_LABEL = "needs pos_label"
_BLOCK_CELLS = 2**17
# A column is searched in full for hard labels only if so many first rows hold nothing else.
_PROBE_ROWS = 64
# The chance that useless models are said to score the wrong class, and the rows that tell.
_FALSE_ALARM = 1e-3
_MOST_ROWS_FOR_DIRECTION = 50_000
_PASS_PROBABILITIES = "Pass each model's predict_proba(X)[:, 1]"


def read_predictions(
    table: Table, y: ColumnLike, metric: Metric, given: object, pos_label: Label, omit: bool
) -> tuple[Floats, Floats | None, Classes | None]:
    """Return the predictions (rows, models), the truth (rows,) and the classes, if there are any.

    A class is coded as its position among the labels. ``given`` is the metric as the user gave it.
    For a user's own loss, the losses take the place of the predictions.
    """
    truth = read_response(table, y, omit, "the true value of each row")
    if metric.wants == "anything" and callable(given):
        return _losses(table, truth, given, omit), None, None
    if metric.wants == "numbers":
        try:
            true_numbers = to_floats(truth, "y")
        except ValueError as error:
            raise ValueError(
                f"{metric.name} wants numbers, and y holds labels. For classes use a metric such "
                "as 'accuracy', 'roc_auc' or 'brier_score'."
            ) from error
        return table.to_array(allow_nan=omit), true_numbers, None
    codes: dict[Label, int] = {}
    true_codes = _encode(truth, codes)
    true_labels = list(codes)
    if fractions := _fractions(true_labels):
        raise ValueError(
            f"{metric.name} wants class labels in y, which holds numbers such as "
            f"{listing(fractions[:2])}. For a regression use 'r2' or 'mean_squared_error'; "
            "predictions go in X."
        )
    if metric.wants == "labels":
        X = _predicted_labels(table, codes, metric, omit)
    else:
        X = _predicted_scores(table, true_labels, metric, omit)
    refuse_twins(codes, "class labels")
    positive = -1
    if metric.is_binary:
        positive = _positive_code(table, codes, true_labels, metric, pos_label)
    if metric.wants == "labels":
        _check_foreign_labels(table, X, list(codes), len(true_labels), metric)
    elif pos_label is None:
        _check_direction(table, X, true_codes, list(codes), positive)
    return X, true_codes, Classes(list(codes), np.arange(len(true_labels)), positive)


def positive_class(y: ColumnLike, metric: Metric, pos_label: Label) -> Label:
    """Return the label that a binary metric takes as positive, as the truth spells it."""
    codes: dict[Label, int] = {}
    _encode(pd.unique(y if isinstance(y, pd.Series) else np.ravel(y)), codes)
    if pos_label is None:
        pos_label = _usual_positive(list(codes), list(codes), metric)
    return _known_spelling(1 if pos_label is None else plain(pos_label), codes)


def _known_spelling(label: Label, codes: dict[Label, int]) -> Label:
    """Return the known label that gives the same answer, as "Yes", "true" and 1 all do."""
    answer = as_answer(label)
    if answer is None or label in codes:
        return label
    return next((known for known in codes if as_answer(known) == answer), label)


def _encode(values: ColumnLike, codes: dict[Label, int]) -> Floats:
    """Return each value's code, or NaN if it is missing. New labels are added to ``codes``."""
    positions, labels = pd.factorize(values)
    own_codes = [
        codes.setdefault(_known_spelling(plain(label), codes), len(codes))
        for label in labels.tolist()
    ]
    return np.asarray(np.array([*own_codes, np.nan])[positions])


def _fractions(labels: Iterable[Label]) -> list[float]:
    return [label for label in labels if isinstance(label, float) and label % 1 != 0]


def _predicted_labels(table: Table, codes: dict[Label, int], metric: Metric, omit: bool) -> Floats:
    """Code the predicted labels, with the truth's ``codes``, to which new labels are added."""
    true_labels = list(codes)
    X = np.empty((len(table.names), table.n_rows))
    values = table.values.toarray() if table.is_sparse else table.values
    is_frame = isinstance(values, pd.DataFrame)
    step = 1 if is_frame else max(_BLOCK_CELLS // table.n_rows, 1)
    for at in range(0, len(X), step):
        block = as_vector(values.iloc[:, at]) if is_frame else values[:, at : at + step].T.ravel()
        X[at : at + step] = _encode(block, codes).reshape(-1, table.n_rows)
        if fractions := _fractions(codes):
            has_fraction = (X[at : at + step] == codes[fractions[0]]).any(axis=1)
            message = Message.of(
                "scores for labels",
                f"{metric.name} wants predicted labels, and column {{columns}} holds "
                "probabilities or scores.",
                "Pass each model's predict(X), or use a metric that wants those, such as "
                "'roc_auc' or 'log_loss'.",
                columns=[table.names[at + has_fraction.argmax()]],
            )
            raise ValueError(message)
    if not omit:
        way_out = "Fill in a label that counts as wrong, or drop those rows for every model."
        refuse(np.isnan(X).any(axis=1), table.names, "Predictions are missing", way_out)
    if len(true_labels) > 1 and not table.is_part:
        predicts_a_true_label = (len(true_labels) > X).any(axis=1)
        statement = f"The labels in y are {listing(true_labels)}, and none of them is predicted"
        way_out = "Spell both one way; X holds predictions only."
        refuse(~predicts_a_true_label, table.names, statement, way_out)
    return X.T


def _predicted_scores(table: Table, true_labels: list[Label], metric: Metric, omit: bool) -> Floats:
    """Read probabilities or scores, and refuse predicted labels in their place."""
    wanted = "probabilities" if metric.wants == "probabilities" else "probabilities or scores"
    problem = "labels for scores"
    statement = f"{metric.name} wants {wanted}, and column {{columns}} holds labels."
    way_out = f"{_PASS_PROBABILITIES}, or use a metric that wants labels, such as 'accuracy'."
    try:
        X = table.to_array(allow_nan=omit)
    except ValueError as error:
        cause = message_of(error)
        if cause is None or cause.problem != HOLDS_TEXT:
            raise
        raise ValueError(Message.of(problem, statement, way_out, columns=cause.columns)) from None
    is_hard = _holds_labels_only(X, true_labels)
    if is_hard.any() and not table.is_part:
        names = table.names[is_hard]
        # Among other models, a fully grown tree does give nothing but 0.0 and 1.0.
        if is_hard.all() or (is_hard & ~_is_stored_as_floats(table)).any():
            raise ValueError(Message.of(problem, statement, way_out, columns=names))
        way_out += " If these are its probabilities, all is well."
        warn([DataQualityWarning(Message.of(problem, statement, way_out, columns=names))])
    if metric.wants == "probabilities":
        is_outside = ((X < 0) | (X > 1)).any(axis=0)
        if is_outside.any():
            message = Message.of(
                "not probabilities",
                f"{metric.name} wants probabilities, and column {{columns}} has values outside "
                "[0, 1].",
                f"{_PASS_PROBABILITIES}; 'roc_auc' takes any score.",
                columns=table.names[is_outside],
            )
            raise ValueError(message)
    if metric.name.endswith("log_loss"):
        _clip_at_own_precision(X, table)
    return X


def _holds_labels_only(X: Floats, true_labels: list[Label]) -> Mask:
    """Find the columns that hold nothing but 0, 1 and the numeric labels of the truth."""
    labels = np.array([0, 1, *(label for label in true_labels if not isinstance(label, str))])
    is_hard = np.asarray(np.isin(np.nan_to_num(X[:_PROBE_ROWS]), labels).all(axis=0))
    is_hard[is_hard] = np.isin(np.nan_to_num(X[:, is_hard]), labels).all(axis=0)
    return is_hard


def _dtypes(table: Table) -> list[np.dtype[np.generic]]:
    if isinstance(table.values, pd.DataFrame):
        return [getattr(dtype, "numpy_dtype", dtype) for dtype in table.values.dtypes]
    return [table.values.dtype] * len(table.names)


def _is_stored_as_floats(table: Table) -> Mask:
    return np.array([dtype.kind == "f" for dtype in _dtypes(table)])


def _clip_at_own_precision(X: Floats, table: Table) -> None:
    """Keep probabilities one epsilon of their own dtype from 0 and 1, as scikit-learn does."""
    for at, dtype in enumerate(_dtypes(table)):
        if dtype.kind == "f" and dtype.itemsize < X.dtype.itemsize:
            epsilon = float(np.finfo(dtype.name).eps)
            X[:, at] = X[:, at].clip(epsilon, 1 - epsilon)


def _usual_positive(true_labels: list[Label], labels: list[Label], metric: Metric) -> Label:
    """Return the class that scikit-learn takes as positive, or "yes"; None if there is none."""
    if set(labels) <= {-1, 0, 1} or all(as_answer(label) is not None for label in true_labels):
        return 1
    if metric.wants == "labels":
        return 1 if 1 in labels else None
    if len(true_labels) == 2:
        return max(true_labels, key=lambda label: (isinstance(label, str), label))
    return None


def _positive_code(
    table: Table, codes: dict[Label, int], true_labels: list[Label], metric: Metric, given: Label
) -> int:
    """Return the code of the positive class, which these rows may lack, or ask for that class."""
    if given is None and len(true_labels) > 2:
        message = Message.of(
            NEEDS_POS_LABEL,
            f"{metric.name} sets one class against the rest, and y has {len(true_labels)} "
            f"classes: {listing(true_labels)}. Name one as pos_label, or use 'accuracy', "
            "'balanced_accuracy' or 'f1_macro'.",
        )
        raise ValueError(message)
    label = _usual_positive(true_labels, list(codes), metric) if given is None else plain(given)
    if label is None:
        message = Message.of(
            NEEDS_POS_LABEL,
            f"{metric.name} needs to know the positive class. Name one of {listing(codes)} as "
            "pos_label.",
        )
        raise ValueError(message)
    label = _known_spelling(label, codes)
    if given is not None and label not in codes and len(true_labels) > 1 and not table.is_part:
        raise ValueError(
            f"pos_label={given!r} is not a class.{suggestion(given, codes)} The labels in y are "
            f"{listing(true_labels)}."
        )
    return codes.setdefault(label, len(codes))


def _check_foreign_labels(
    table: Table, X: Floats, labels: list[Label], n_true: int, metric: Metric
) -> None:
    """Speak of predictions that are no class of the truth, as a risk score's values are not.

    ``X`` holds codes, of which the first ``n_true`` are the truth's. One marker for a failure, such
    as "none" or -1, is taken as meant, and so are a few classes that the truth happens to lack.
    """
    if table.is_part or len(labels) == n_true:
        return
    # A truth of one class lacks the other, which is then no stranger.
    n_expected = 2 if n_true == 1 else n_true
    for name, column in zip(table.names, X.T, strict=True):
        is_foreign = column >= n_true
        foreign = [labels[int(code)] for code in np.unique(column[is_foreign])]
        grades = sorted(x for x in foreign if isinstance(x, int | float) and x >= 0)
        n_grades = len(grades) - (n_expected - n_true)
        is_all_predicted = np.isin(np.arange(n_true), column).all()
        is_recoded = n_true == 2 and bool(foreign) and not is_all_predicted
        if not (is_recoded or n_grades > 0) or (n_true > 2 and is_foreign.mean() < 0.5):
            continue
        message = Message.of(
            "foreign labels",
            f"{metric.name} wants predicted labels, and column {{columns}} holds "
            f"{listing(grades or foreign)}, which y never does: its labels are "
            f"{listing(labels[:n_true])}.",
            "If it is a score, cut it at a threshold or use 'roc_auc'. If it codes the classes in "
            "another way, recode it. A failure to predict is best marked with -1 or a word.",
            columns=[name],
        )
        if metric.is_binary and n_true <= 2 and n_grades > 1:
            raise ValueError(message)
        warn([DataQualityWarning(message)])
        return


def _check_direction(
    table: Table, X: Floats, truth: Floats, labels: list[Label], positive: int
) -> None:
    """Speak of scores that are plainly lower for the class that was taken as positive.

    The statistic is sqrt(n) times the correlation of a score with that class, which is about
    standard normal for a useless model.
    """
    step = max(len(X) // _MOST_ROWS_FOR_DIRECTION, 1)
    X = X[::step]
    is_positive = (truth[::step] == positive) & ~np.isnan(truth[::step])
    if table.is_part or is_positive.all() or not is_positive.any():
        return
    standard_class = (is_positive - is_positive.mean()) / is_positive.std()
    deviations = np.nan_to_num(X - np.nanmean(X, axis=0))
    with np.errstate(invalid="ignore", divide="ignore"):
        z = standard_class @ deviations / np.linalg.norm(deviations, axis=0)
    is_reversed = z < special.ndtri(_FALSE_ALARM / len(z))
    if not is_reversed.any():
        return
    message = Message.of(
        NEEDS_POS_LABEL,
        f"The positive class was taken to be {labels[positive]!r}, but column {{columns}} is "
        "plainly lower for that class, so it seems to score the other. Name the class that it "
        "scores as pos_label, or pass the other column of predict_proba.",
        columns=table.names[is_reversed],
    )
    is_a_guess = as_answer(labels[positive]) is None
    if is_a_guess and not (z > -special.ndtri(_FALSE_ALARM)).any():
        raise ValueError(message)
    warn([DataQualityWarning(message)])


def _losses(table: Table, truth: Array, loss: Callable[..., ColumnLike], omit: bool) -> Floats:
    """Apply a user's loss to each model's predictions. The result has shape (rows, models)."""
    X = np.full((table.n_rows, len(table.names)), np.nan, order="F")
    for at, name in enumerate(table.names):
        column = side_column(table, name, "X").to_numpy()
        present = ~(pd.isna(column) | pd.isna(truth))
        losses = to_floats(loss(truth[present], column[present]), "The result of metric")
        if losses.shape != (present.sum(),):
            raise ValueError(
                f"metric must return a loss for each row, and returned shape {losses.shape}. For a "
                "metric of scikit-learn, give its name, such as 'accuracy'."
            )
        X[present, at] = losses
    return Table(X).renamed(table.names).to_array(allow_nan=omit)
