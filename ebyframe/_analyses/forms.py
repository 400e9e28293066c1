"""From whatever holds a leaderboard's results to its entries."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._aggregates.given import is_given_summary
from ebyframe._analyses.analysis import as_score
from ebyframe._analyses.columns import named_columns, refuse_missing, truth_for
from ebyframe._analyses.entries import Entries, OwnRows, Predictions, SharedRows, Summaries
from ebyframe._input.arms import order_labels
from ebyframe._input.columns import read_clusters, read_labels
from ebyframe._input.containers import as_frame, library_of
from ebyframe._input.labels import as_names
from ebyframe._input.messages import Vocabulary, listing, plain, warn, worded_in
from ebyframe._input.numbers import HOLDS_TEXT, column_to_floats
from ebyframe._input.pairing import pair_rows
from ebyframe._input.table import Table, in_memory
from ebyframe.exceptions import GuaranteeWarning

_HELD_OUT = (
    "Pass each model's predictions on held-out rows, as in Leaderboard(metric='accuracy').fit("
    "{name: model.predict(X_test) for name, model in models.items()}, y_test)."
)
_LONG = "For a long table, name its columns: candidate=, value=, and item= for shared tasks."
_FEWEST_ITEMS = 10


def read_entries(
    X: Any, y: Any, candidate: Any, item: Any, value: Any, metric: Any, clusters: Any
) -> tuple[Entries, pd.Index]:
    """The entries, and the columns of X."""
    _refuse_models_and_folds(X)
    if is_given_summary(X):
        if any(given is not None for given in (candidate, item, value, metric, clusters)):
            raise ValueError(
                f"{type(X).__name__} has no columns to name. Leave out candidate, item, value, "
                "metric and clusters, or pass the rows."
            )
        return Summaries(X), X.names
    frame = _as_table(X)
    if metric is not None:
        if candidate is not None or value is not None:
            raise ValueError(
                "With metric, X has a column of predictions for each model. Pivot a long table to "
                "that; where it holds scores already, leave out metric and keep value."
            )
        models, y = truth_for(frame, X, y, "Leaderboard")
        y = pair_rows(y, len(models), models.index)
        rows = SharedRows(_wide(models, item, clusters), clusters)
        return Predictions(rows, np.array(y), as_score(metric, clusters)), frame.columns
    if y is not None:
        message = "y is not used, and means are ranked. For predictions, name a metric=."
        warn([GuaranteeWarning(message)])
    if candidate is None and value is None:
        wide = _wide(frame, item, clusters)
        values = _numbers(wide.drop(columns=[] if clusters is None else [clusters]))
        return SharedRows(wide, clusters, bool(np.isin(values, (0, 1)).all())), frame.columns
    if candidate is None or value is None:
        raise ValueError(
            f"A long table needs both candidate=, the column of names, and value=, the column of "
            f"scores. The columns of X are {listing(frame.columns)}."
        )
    return _long(frame, candidate, item, value, clusters), frame.columns


def _refuse_models_and_folds(X: Any) -> None:
    keys = X.keys() if isinstance(X, Mapping | pd.DataFrame) and not hasattr(X, "nnz") else ()
    is_results = any(
        key in keys for key in ("mean_fit_time", "mean_test_score", "split0_test_score", "fit_time")
    )
    if is_results or (hasattr(X, "fit") and hasattr(X, "cv")):
        raise TypeError(
            "The scores of a cross-validation cannot give intervals: folds share their training "
            f"rows, so they are not independent. {_HELD_OUT}"
        )
    members = X.values() if isinstance(X, dict) else X if isinstance(X, list) else [X]
    if any(hasattr(member, "predict") and hasattr(member, "fit") for member in members):
        raise TypeError(f"X holds models, and not their results. {_HELD_OUT}")


def _as_table(X: Any) -> pd.DataFrame:
    if library_of(X) == "dask":
        raise TypeError(
            "Leaderboard needs the rows in memory. Pass X.compute(), or Moments.from_data(X)."
        )
    if isinstance(X, dict) and not hasattr(X, "nnz"):
        for name, column in X.items():
            if np.ndim(column) != 1:
                raise ValueError(
                    f"{name!r} needs one entry for each row, and has shape {np.shape(column)}. "
                    "Of predict_proba, pass the positive class's column: [:, 1]."
                )
        if len({len(column) for column in X.values()}) > 1:
            raise ValueError(
                f"The entries of X differ in length, so they do not share their rows. {_LONG}"
            )
        return pd.DataFrame(X)
    if isinstance(frame := as_frame(X), pd.DataFrame):
        as_names(frame.columns)
        return frame
    table = in_memory(X)
    return pd.DataFrame(
        table.values.toarray() if table.is_sparse else table.values, columns=table.names
    )


def _wide(frame: pd.DataFrame, item: Any, clusters: Any) -> pd.DataFrame:
    named_columns(frame, item=item, clusters=clusters)
    if item is not None and not frame[item].is_unique:
        raise ValueError(
            f"Column {item!r}, given as item, repeats, and repeats are not independent. Give it as "
            f"clusters= instead. {_LONG}"
        )
    wide = frame.drop(columns=[] if item is None else [item])
    for name in wide.columns[wide.isna().any().to_numpy()]:
        refuse_missing(wide[name], "clusters" if name == clusters else "X")
    return wide


def _numbers(frame: pd.DataFrame) -> Any:
    way_out = (
        f"Each column should hold one candidate's scores. {_LONG} For predictions name a metric=, "
        "and for a column of ids, item= or clusters=."
    )
    with worded_in(Vocabulary({HOLDS_TEXT: way_out})):
        return Table(frame).to_array(allow_nan=False)


def _long(frame: pd.DataFrame, candidate: Any, item: Any, value: Any, clusters: Any) -> Entries:
    # Items are independent unless clusters join them, so one column may be named as both.
    clusters = None if clusters == item else clusters
    named_columns(frame, candidate=[candidate], value=[value], item=item, clusters=clusters)
    table, values = Table(frame), column_to_floats(frame[value], value)
    codes, labels = read_labels(table, candidate, "candidate")
    seen = labels[np.unique(codes)].tolist()
    names = pd.Index(order_labels(seen, (), "candidates"), tupleize_cols=False, name=candidate)
    codes = names.get_indexer(labels)[codes]
    if item is None:
        if len(names) > 0.9 * len(frame):
            raise ValueError(
                f"Column {candidate!r}, given as candidate, has about one row for each, which "
                "shows nothing of their errors. Pass the rows behind each score, or else "
                "Estimates(score, stderr) or Counts(successes, trials)."
            )
        _warn_of_items(
            frame.drop(columns=[candidate, value, *[clusters] * (clusters is not None)]), codes
        )
        X = frame[[value, *[clusters] * (clusters is not None)]].copy()
        return OwnRows(X, pd.Categorical.from_codes(codes, names), clusters, candidate)
    items, ids = read_clusters(table, item, "item")
    cells, shape = items * len(names) + codes, (len(ids), len(names))
    used = np.bincount(items, minlength=len(ids)) > 0
    n_items = np.bincount(np.unique(cells) % len(names), minlength=len(names))
    if (lacking := n_items < used.sum()).any():
        raise ValueError(
            f"{listing(names[lacking])} in column {candidate!r} lack some of the {used.sum():,} "
            f"items in column {item!r}, and means over different items do not compare. Keep the "
            "items that all have, or add the missing rows with a failure's score; if the "
            "candidates do not share their items, leave out item."
        )
    totals, repeats = (
        np.bincount(cells, x, np.prod(shape)).reshape(shape)[used] for x in (values, None)
    )
    wide = pd.DataFrame(totals / repeats, ids[used], names)
    if clusters is not None:
        own, keys = read_clusters(table, clusters)
        of_item = np.zeros(len(ids), dtype=int)
        of_item[items] = own
        if (split := of_item[items] != own).any():
            raise ValueError(
                f"Item {plain(ids[items[split.argmax()]])!r} lies in several clusters of column "
                f"{clusters!r}. Name a column that groups whole items."
            )
        clusters = clusters if clusters not in names else (clusters, "clusters")
        wide[clusters] = keys[of_item[used]]
    return SharedRows(wide, clusters, bool(np.isin(values, (0, 1)).all()))


def _warn_of_items(others: pd.DataFrame, codes: Any) -> None:
    """Of a column whose every level comes equally often with every candidate."""
    for name, column in others.items():
        if column.dtype.kind == "f" or not pd.api.types.is_hashable(column.iloc[0]):
            continue
        items, levels = pd.factorize(column, use_na_sentinel=False)
        size = len(levels) * (codes.max() + 1)
        if len(levels) < _FEWEST_ITEMS or size > len(codes) or len(levels) == len(codes):
            continue
        if np.ptp(np.bincount(codes * len(levels) + items, minlength=size)) == 0:
            message = (
                f"Every candidate has the same levels of column {name!r}, and its rows are taken "
                f"as independent. If those are shared tasks, pass item={name!r}."
            )
            warn([GuaranteeWarning(message)])
            return
