"""Reads whatever holds a leaderboard's results into its entries, and checks its shape."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ebyframe._aggregates.estimates import Estimates
from ebyframe._aggregates.given import Counts, Moments
from ebyframe._analyses.analysis import as_score, positive_class_reading
from ebyframe._analyses.checks import check_for_repeated_rows, check_for_totals
from ebyframe._analyses.columns import (
    as_list,
    find_roles,
    read_truth,
    refuse_missing,
    with_numeric_outcomes,
    with_plain_headers,
)
from ebyframe._analyses.entries import Entries, OwnRows, Predictions, SharedRows, Summaries
from ebyframe._analyses.leaderboard_checks import (
    check_for_a_second_factor,
    check_for_a_total_column,
    check_for_a_total_entry,
    check_for_copied_repeats,
    check_for_id_columns,
    check_for_other_scales,
    check_for_shared_levels,
)
from ebyframe._input.arms import order_labels
from ebyframe._input.columns import read_clusters, read_labels
from ebyframe._input.containers import as_frame, library_of
from ebyframe._input.labels import as_names
from ebyframe._input.messages import Message, listing, plain, warn
from ebyframe._input.numbers import separator_hint
from ebyframe._input.pairing import pair_rows
from ebyframe._input.table import Table, in_memory
from ebyframe._typing import ColumnLike, Floats, Ints, Label, TableLike
from ebyframe.exceptions import GuaranteeWarning

_HELD_OUT = (
    "Pass each model's predictions on held-out rows, as in Leaderboard(metric='accuracy').fit("
    "{name: model.predict(X_test) for name, model in models.items()}, y_test)."
)
_LONG = "For a long table, name its columns: candidate=, value=, and item= for shared tasks."
TEXT_IN_A_WIDE_TABLE = (
    f"Each column should hold one candidate's scores. {_LONG} For predictions name a metric=, and "
    "for a column of ids, item= or clusters=."
)
_SEARCH_RESULTS = {"mean_fit_time", "mean_test_score", "split0_test_score"}


@dataclass(frozen=True)
class LeaderboardColumns:
    """The columns that the arguments of a ``Leaderboard`` name."""

    candidate: Label
    items: list[Label]
    value: Label
    clusters: Label


@dataclass(frozen=True, eq=False)
class LeaderboardDesign:
    """The results as they were read, the columns of X, and what to tell the user."""

    entries: Entries
    columns: pd.Index
    reading: tuple[str, ...]


def read_leaderboard(
    X: TableLike, y: ColumnLike, columns: LeaderboardColumns, metric: object
) -> LeaderboardDesign:
    """Read a summary, predictions, a wide table or a long one."""
    _refuse_models_and_folds(X)
    if isinstance(X, Counts | Moments | Estimates):
        if metric is not None or columns != LeaderboardColumns(None, [], None, None):
            raise ValueError(
                f"{type(X).__name__} has no columns to name. Leave out candidate, item, value, "
                "metric and clusters, or pass the rows."
            )
        check_for_a_total_entry(X)
        reading = f"Read the {type(X).__name__} of {len(X.names):,} candidates."
        return LeaderboardDesign(Summaries(X), X.names, (reading,))
    is_long = columns.candidate is not None or columns.value is not None
    frame = _as_table(X, y)
    if metric is not None:
        if is_long:
            raise ValueError(
                "With metric, X has a column of predictions for each model. Pivot a long table to "
                "that; where it holds scores already, leave out metric and keep value."
            )
        return _read_predictions(frame, X, y, columns, metric)
    if y is not None:
        message = "y is not used, and means are ranked. For predictions, name a metric=."
        warn([GuaranteeWarning(message)])
    if not is_long:
        return _read_wide(frame, columns)
    if columns.candidate is None or columns.value is None:
        raise ValueError(
            f"A long table needs both candidate=, the column of names, and value=, the column of "
            f"scores. The columns of X are {listing(frame.columns)}."
        )
    return _read_long(frame, columns)


def _refuse_models_and_folds(X: TableLike) -> None:
    has_columns = isinstance(X, Mapping | pd.DataFrame) and not hasattr(X, "nnz")
    keys = set(X.keys()) if has_columns else set()
    has_test_scores = any(str(key).startswith("test_") for key in keys)
    is_from_cross_validate = {"fit_time", "score_time"} <= keys and has_test_scores
    is_search = hasattr(X, "fit") and hasattr(X, "cv")
    if keys & _SEARCH_RESULTS or is_from_cross_validate or is_search:
        raise TypeError(
            "The scores of a cross-validation cannot give intervals: folds share their training "
            f"rows, so they are not independent. {_HELD_OUT}"
        )
    members = X if isinstance(X, list) else [X]
    if isinstance(X, dict):
        members = list(X.values())
    if any(hasattr(member, "predict") and hasattr(member, "fit") for member in members):
        raise TypeError(f"X holds models, and not their results. {_HELD_OUT}")


def _as_table(X: TableLike, y: ColumnLike) -> pd.DataFrame:
    if library_of(X) == "dask":
        raise TypeError(
            "Leaderboard needs the rows in memory. Pass X.compute(), or Moments.from_data(X)."
        )
    frame = _from_dict(X, y) if isinstance(X, dict) and not hasattr(X, "nnz") else as_frame(X)
    if not isinstance(frame, pd.DataFrame):
        table = in_memory(X)
        values = table.values.toarray() if table.is_sparse else table.values
        frame = pd.DataFrame(values, columns=table.names)
    as_names(frame.columns)
    if frame.empty:
        raise ValueError(f"X has no rows or no columns (shape={frame.shape}). Check its filter.")
    if len(frame.columns) == 1 and (hint := separator_hint(frame.columns[0])):
        raise ValueError(
            f"X has only the column {frame.columns[0]!r}.{hint} Add decimal=',' if its numbers "
            "have decimal commas."
        )
    return with_plain_headers(frame)


def _from_dict(X: dict[Label, ColumnLike], y: ColumnLike) -> pd.DataFrame:
    """Pair the entries row by row: by label where all are Series, and otherwise by position."""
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
    indexes = {name: x.index for name, x in X.items() if isinstance(x, pd.Series)}
    if not indexes:
        return pd.DataFrame(X)
    first_name, first = next(iter(indexes.items()))
    differing = [name for name, index in indexes.items() if not index.equals(first)]
    if not differing:
        return pd.DataFrame(X)
    all_have_labels = len(indexes) == len(X) and (y is None or isinstance(y, str | pd.Series))
    same_labels = all(index.is_unique and index.isin(first).all() for index in indexes.values())
    if not (all_have_labels and same_labels):
        raise ValueError(
            f"The Series {listing(differing)} and {first_name!r} carry different row labels, so it "
            "is unclear which rows belong together. If they are all in one order, pass each one's "
            "to_numpy(); otherwise give every entry, and y, the same labels."
        )
    if any(index.equals(pd.RangeIndex(len(index))) for index in indexes.values()):
        message = Message.of(
            "paired by label",
            f"The Series {{columns}} and {first_name!r} were paired by their row labels, which is "
            "wrong if the labels 0, 1, 2, ... of one were made anew.",
            "If they are in the same order, pass each one's to_numpy().",
            columns=differing,
        )
        warn([GuaranteeWarning(message)])
    return pd.DataFrame(X)


def _candidates_and_clusters(frame: pd.DataFrame, columns: LeaderboardColumns) -> pd.DataFrame:
    """Return a table that has a column for each candidate, without its columns of items."""
    clusters = None if columns.clusters in columns.items else columns.clusters
    find_roles(frame, item=columns.items, clusters=clusters)
    for name in columns.items:
        refuse_missing(frame[name], "item")
    if columns.items and frame.duplicated(columns.items).any():
        raise ValueError(
            f"Column {listing(columns.items)}, given as item, repeats, and repeats are not "
            "independent. Give it as clusters= instead, or list all the columns that name an item. "
            + _LONG
        )
    wide = frame.drop(columns=[name for name in columns.items if name != columns.clusters])
    for name in wide.columns[wide.isna().any().to_numpy()]:
        refuse_missing(wide[name], "clusters" if name == columns.clusters else "X")
    return wide


def _without(frame: pd.DataFrame, name: Label) -> pd.DataFrame:
    return frame if name is None else frame.drop(columns=[name])


def _read_wide(frame: pd.DataFrame, columns: LeaderboardColumns) -> LeaderboardDesign:
    wide = _candidates_and_clusters(frame, columns)
    names = [name for name in wide.columns if name != columns.clusters]
    wide = with_numeric_outcomes(wide, names)
    values = Table(_without(wide, columns.clusters)).to_array(allow_nan=False)
    check_for_id_columns(_without(wide, columns.clusters))
    check_for_totals(wide, names)
    check_for_a_total_column(values, names)
    check_for_other_scales(values, names)
    if not columns.items:
        check_for_repeated_rows(wide, in_clusters=columns.clusters is not None)
    entries = SharedRows(wide, columns.clusters, _is_binary(values))
    reading = f"Read each of {len(names):,} columns as a candidate, on the same {len(wide):,} rows"
    return LeaderboardDesign(entries, frame.columns, (reading + _of_clusters(wide, columns),))


def _read_predictions(
    frame: pd.DataFrame, X: TableLike, y: ColumnLike, columns: LeaderboardColumns, metric: object
) -> LeaderboardDesign:
    truth = np.array(pair_rows(read_truth(frame, X, y, "Leaderboard"), len(frame), frame.index))
    wide = _candidates_and_clusters(frame.drop(columns=y) if isinstance(y, str) else frame, columns)
    models = _without(wide, columns.clusters)
    check_for_id_columns(models)
    check_for_totals(wide, list(models.columns))
    if not columns.items:
        rows = wide.copy(deep=False)
        # Two rows with the same predictions and another truth are no copies.
        rows.insert(0, "y", truth.reshape(len(rows), -1)[:, 0], allow_duplicates=True)
        check_for_repeated_rows(rows, in_clusters=columns.clusters is not None)
    score = as_score(metric, columns.clusters)
    entries = Predictions(SharedRows(wide, columns.clusters), truth, score)
    reading = f"Read the predictions of {len(models.columns):,} models on {len(wide):,} rows"
    reading += _of_clusters(wide, columns) + positive_class_reading([score], truth)
    return LeaderboardDesign(entries, frame.columns, (reading,))


def _of_clusters(frame: pd.DataFrame, columns: LeaderboardColumns) -> str:
    """End a sentence about some rows or items with what makes them independent."""
    if columns.clusters is None:
        return ", taken as independent."
    return f", in {frame[columns.clusters].nunique():,} clusters by {columns.clusters!r}."


def _is_binary(values: Floats) -> bool:
    return bool(np.isin(values, (0, 1)).all())


def _read_long(frame: pd.DataFrame, columns: LeaderboardColumns) -> LeaderboardDesign:
    clusters = None if columns.clusters in columns.items else columns.clusters
    roles = find_roles(
        frame,
        candidate=[columns.candidate],
        value=[columns.value],
        item=columns.items,
        clusters=clusters,
    )
    frame = with_numeric_outcomes(frame, [columns.value])
    refuse_missing(frame[columns.value], "value")
    codes, labels = read_labels(Table(frame), columns.candidate, "candidate")
    check_for_totals(frame, [columns.value], codes)
    present = labels[np.bincount(codes, minlength=len(labels)) > 0].tolist()
    ordered = order_labels(present, (), "candidates")
    names = pd.Index(ordered, tupleize_cols=False, name=columns.candidate)
    codes = names.get_indexer(labels)[codes]
    if columns.items:
        return _read_shared_items(frame, columns, roles, codes, names)
    if len(names) > 0.9 * len(frame):
        raise ValueError(
            f"Column {columns.candidate!r}, given as candidate, has about one row for each, which "
            "shows nothing of their errors. Pass the rows behind each score, or else "
            "Estimates(score, stderr) or Counts(successes, trials)."
        )
    if clusters is None:
        check_for_shared_levels(frame, roles, codes, columns.value)
    check_for_repeated_rows(frame, in_clusters=clusters is not None)
    X = frame[[columns.value, *as_list(clusters)]].copy()
    entries = OwnRows(X, pd.Categorical.from_codes(codes, names), clusters, columns.candidate)
    reading = (
        f"Read {len(names):,} candidates with {_range(np.bincount(codes))} rows of their own each"
    )
    return LeaderboardDesign(entries, frame.columns, (reading + _of_clusters(frame, columns),))


def _range(counts: Ints) -> str:
    if counts.min() == counts.max():
        return f"{counts.min():,}"
    return f"{counts.min():,} to {counts.max():,}"


def _number_items(frame: pd.DataFrame, names: list[Label]) -> tuple[Ints, pd.Index]:
    """Return each row's item, numbered from 0, and the items' labels."""
    table = Table(frame)
    items, ids = read_clusters(table, names[0], "item")
    for name in names[1:]:
        more, more_ids = read_clusters(table, name, "item")
        items, combinations = pd.factorize(items * len(more_ids) + more)
        ids = pd.RangeIndex(len(combinations))
    # A categorical may declare items that have no rows.
    is_present = np.bincount(items, minlength=len(ids)) > 0
    return (np.cumsum(is_present) - 1)[items], ids[is_present]


def _read_shared_items(
    frame: pd.DataFrame,
    columns: LeaderboardColumns,
    roles: dict[Label, str],
    candidates: Ints,
    names: pd.Index,
) -> LeaderboardDesign:
    """Pivot a long table to a row for each item, in which a candidate's repeats are averaged."""
    items, ids = _number_items(frame, columns.items)
    shape = len(ids), len(names)
    cells = items * len(names) + candidates
    if len(cells) >= len(ids) * len(names):
        repeats = np.bincount(cells, minlength=len(ids) * len(names)).reshape(shape)
        n_items = np.count_nonzero(repeats, axis=0)
    else:
        # Some cells are empty, and there may be too many cells to lay out.
        n_items = np.bincount(np.unique(cells) % len(names), minlength=len(names))
    if (n_items < len(ids)).any():
        raise ValueError(
            f"{listing(names[n_items < len(ids)])} in column {columns.candidate!r} lack some of "
            f"the {len(ids):,} items in column {listing(columns.items)}, and means over different "
            "items do not compare. Keep the items that all have, or add the missing rows with a "
            "failure's score; if the candidates do not share their items, leave out item."
        )
    values = Table(frame[[columns.value]]).to_array(allow_nan=False)[:, 0]
    means = np.bincount(cells, values).reshape(shape) / repeats
    check_for_a_total_column(means, list(names))
    reading = f"Read {len(names):,} candidates on the same {len(ids):,} items"
    if repeats.max() > 1:
        check_for_a_second_factor(frame, roles, candidates, items, values)
        reading += f" ({_range(repeats)} repeats of each, averaged)"
    if repeats.max() > repeats.min() > 1:
        check_for_copied_repeats(frame, cells)
    wide = pd.DataFrame(means, ids, names)
    # Items are independent unless clusters join them, so one column may be named as both.
    clusters = None if [columns.clusters] == columns.items else columns.clusters
    reading += ", taken as independent." if clusters is None else _of_clusters(frame, columns)
    if clusters is not None:
        clusters = (clusters, "clusters") if clusters in names else clusters
        wide[clusters] = _cluster_of_each_item(frame, columns, items)
    entries = SharedRows(wide, clusters, _is_binary(values))
    return LeaderboardDesign(entries, frame.columns, (reading,))


def _cluster_of_each_item(
    frame: pd.DataFrame, columns: LeaderboardColumns, items: Ints
) -> pd.Index:
    clusters, keys = read_clusters(Table(frame), columns.clusters)
    of_item = np.zeros(items.max() + 1, dtype=int)
    of_item[items] = clusters
    is_split = of_item[items] != clusters
    if is_split.any():
        item = [plain(frame[name].iloc[is_split.argmax()]) for name in columns.items]
        raise ValueError(
            f"Item {listing(item)} lies in several clusters of column {columns.clusters!r}. Name a "
            "column that groups whole items. If the clusters are runs that each meet every item, "
            f"or if the ids restart in each, pass item={[columns.clusters, *columns.items]!r}."
        )
    return keys[of_item]
