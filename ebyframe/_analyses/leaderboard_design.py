"""Reads whatever holds a leaderboard's results into its entries, and checks its shape."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ebyframe._aggregates.estimates import Estimates
from ebyframe._aggregates.given import Counts, Moments
from ebyframe._analyses.analysis import as_score, positive_class_reading
from ebyframe._analyses.checks import check_for_repeated_rows, check_for_totals
from ebyframe._analyses.columns import (
    find_roles,
    read_truth,
    with_columns,
    with_numeric_outcomes,
    with_plain_headers,
)
from ebyframe._analyses.entries import (
    Entries,
    OwnRows,
    Predictions,
    SharedRows,
    Summaries,
    are_shares,
)
from ebyframe._analyses.leaderboard_checks import (
    check_for_a_second_factor,
    check_for_a_summary_row,
    check_for_a_total_column,
    check_for_a_total_entry,
    check_for_copied_repeats,
    check_for_id_columns,
    check_for_other_scales,
    check_for_shared_levels,
    check_for_the_truth,
)
from ebyframe._analyses.missing import check_gaps, check_gaps_in_columns, rows_to_keep
from ebyframe._input.arms import order_labels
from ebyframe._input.columns import (
    number_combinations,
    read_clusters,
    read_labels,
    read_row_weights,
)
from ebyframe._input.containers import as_frame, library_of
from ebyframe._input.labels import as_names
from ebyframe._input.messages import Message, listing, plain, warn
from ebyframe._input.numbers import separator_hint
from ebyframe._input.pairing import pair_rows
from ebyframe._input.table import Table, in_memory
from ebyframe._typing import ColumnLike, Floats, Ints, Label, Labels, Mask, TableLike
from ebyframe.exceptions import GuaranteeWarning

_HELD_OUT = (
    "Pass each model's predictions on held-out rows, as in Leaderboard(metric='accuracy').fit("
    "{name: model.predict(X_test) for name, model in models.items()}, y_test)."
)
_LONG = "For a long table, name its columns: candidate=, value=, and item= for shared tasks."
TEXT_IN_A_WIDE_TABLE = (
    "Each column should hold one candidate's scores: numbers, or yes and no. Convert other scores, "
    f"as with read_csv's decimal=. {_LONG} For predictions name a metric=, and for a column of "
    "ids, item= or clusters=."
)
_SEARCH_RESULTS = {"mean_fit_time", "mean_test_score", "split0_test_score"}
# A long table with gaps is laid out in up to this many cells, or that many for each of its rows.
_MOST_CELLS = 10**7
_MOST_CELLS_A_ROW = 10


@dataclass(frozen=True)
class LeaderboardColumns:
    """The columns that the arguments of a ``Leaderboard`` name."""

    candidate: Label
    items: list[Label]
    value: Label
    clusters: Label
    weights: Label

    def roles_in(self, frame: pd.DataFrame, **others: Labels) -> dict[Label, str]:
        """Return the argument that names each column. One of the items may be the clusters too."""
        clusters = None if self.clusters in self.items else self.clusters
        named = {"candidate": self.candidate, "value": self.value}
        named |= {"clusters": clusters, "weights": self.weights}
        single = {argument: [name] for argument, name in named.items() if name is not None}
        return find_roles(frame, item=self.items, **single, **others)

    @property
    def of_design(self) -> list[Label]:
        return [name for name in (self.clusters, self.weights) if name is not None]


@dataclass(frozen=True, eq=False)
class LeaderboardDesign:
    """The results as they were read, the columns of X, and what to tell the user."""

    entries: Entries
    columns: pd.Index
    reading: tuple[str, ...]


def read_leaderboard(
    X: TableLike, y: ColumnLike, columns: LeaderboardColumns, metric: object, *, omit: bool
) -> LeaderboardDesign:
    """Read a summary, predictions, a wide table or a long one. ``omit`` allows gaps in a table."""
    _refuse_models_and_folds(X)
    if isinstance(X, Counts | Moments | Estimates):
        if metric is not None or columns != LeaderboardColumns(None, [], None, None, None):
            raise ValueError(
                f"{type(X).__name__} has no columns to name. Leave out candidate, item, value, "
                "metric, clusters and weights, or pass the rows."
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
        return _read_predictions(frame, X, y, columns, metric, omit=omit)
    if y is not None:
        message = "y is not used, and means are ranked. For predictions, name a metric=."
        warn([GuaranteeWarning(message)])
    if not is_long:
        return _read_wide(frame, columns, omit=omit)
    if columns.candidate is None or columns.value is None:
        raise ValueError(
            f"A long table needs both candidate=, the column of names, and value=, the column of "
            f"scores. The columns of X are {listing(frame.columns)}."
        )
    return _read_long(frame, columns, omit=omit)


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


def _candidate_columns(frame: pd.DataFrame, roles: dict[Label, str]) -> list[Label]:
    names = [name for name in frame.columns if name not in roles]
    if not names:
        given_as = " or ".join(dict.fromkeys(roles.values()))
        raise ValueError(f"X has no column for a candidate: all are given as {given_as}. {_LONG}")
    return names


def _without_items(frame: pd.DataFrame, columns: LeaderboardColumns) -> pd.DataFrame:
    """Return a table that has a column for each candidate, without its columns of items."""
    if columns.items and frame.duplicated(columns.items).any():
        raise ValueError(
            f"Column {listing(columns.items)}, given as item, repeats, and repeats are not "
            "independent. Give it as clusters= instead, or list all the columns that name an item. "
            + _LONG
        )
    return frame.drop(columns=[name for name in columns.items if name != columns.clusters])


def _with_weights(frame: pd.DataFrame, columns: LeaderboardColumns) -> pd.DataFrame:
    """Return the frame with its weights checked, and as floats."""
    if columns.weights is None:
        return frame
    weights = read_row_weights(Table(frame), columns.weights)
    if not weights.any():
        raise ValueError(
            f"Column {columns.weights!r}, given as weights, is 0 in every row. Name the column "
            "that says how many units each row stands for, or leave out weights."
        )
    return with_columns(frame, {columns.weights: weights})


def _column_or_none(frame: pd.DataFrame, name: Label) -> pd.Series | None:
    return None if name is None else frame[name]


def _read_wide(
    frame: pd.DataFrame, columns: LeaderboardColumns, *, omit: bool
) -> LeaderboardDesign:
    roles = columns.roles_in(frame)
    names = _candidate_columns(frame, roles)
    numeric = with_numeric_outcomes(frame, names)
    keep, omitted = rows_to_keep(numeric, names, roles, omit=omit)
    wide = _with_weights(_without_items(_kept(numeric, keep), columns), columns)
    scores = wide.drop(columns=columns.of_design)
    values = Table(scores).to_array(allow_nan=omit)
    check_for_id_columns(scores)
    is_missing = np.isnan(values)
    clusters = _column_or_none(wide, columns.clusters)
    gaps = check_gaps_in_columns(is_missing, clusters, scores.columns)
    check_for_totals(wide, names)
    check_for_a_summary_row(numeric, names, columns.items)
    check_for_a_total_column(values, names)
    check_for_other_scales(values, names)
    if not columns.items:
        has_a_result = ~np.asarray(is_missing.all(axis=1))
        check_for_repeated_rows(_kept(wide, has_a_result), in_clusters=clusters is not None)
    entries = SharedRows(wide, columns.clusters, are_shares(values), columns.weights, bool(gaps))
    reading = f"Read each of {len(names):,} columns as a candidate, on the same {len(wide):,} rows"
    reading += _of_design(wide, columns.clusters, columns.weights)
    return LeaderboardDesign(entries, frame.columns, _lines(reading, omitted + gaps))


def _read_predictions(
    frame: pd.DataFrame,
    X: TableLike,
    y: ColumnLike,
    columns: LeaderboardColumns,
    metric: object,
    *,
    omit: bool,
) -> LeaderboardDesign:
    truth_name = y.name if isinstance(y, pd.Series) else None
    if isinstance(y, str):
        roles = columns.roles_in(frame, y=y)
        truth = np.array(frame[y])
        labelled = frame
    else:
        truth = np.array(pair_rows(read_truth(frame, X, y, "Leaderboard"), len(frame), frame.index))
        # For the count of what is missing, the truth is a column too.
        y = "y" if "y" not in frame.columns else "the truth"
        roles = columns.roles_in(frame) | {y: "y"}
        labelled = with_columns(frame, {y: truth.reshape(len(frame), -1)[:, 0]})
    names = _candidate_columns(labelled, roles)
    keep, omitted = rows_to_keep(labelled, names, roles, omit=omit)
    labelled = _with_weights(_without_items(_kept(labelled, keep), columns), columns)
    truth = truth[keep]
    wide = labelled.drop(columns=[y])
    models = wide.drop(columns=columns.of_design)
    check_for_id_columns(models)
    check_for_the_truth(models, truth, truth_name)
    check_for_totals(wide, names)
    clusters = _column_or_none(wide, columns.clusters)
    is_missing = models.isna().to_numpy()
    gaps = check_gaps_in_columns(is_missing, clusters, models.columns)
    if not columns.items:
        # Two rows with the same predictions and another truth are no copies.
        rows = _kept(labelled, ~is_missing.all(axis=1))
        check_for_repeated_rows(rows[[y, *wide.columns]], in_clusters=clusters is not None)
    score = as_score(metric, columns.clusters).set_params(weights=columns.weights)
    shared = SharedRows(wide, columns.clusters, weights=columns.weights, has_gaps=bool(gaps))
    reading = f"Read the predictions of {len(names):,} models on {len(wide):,} rows"
    reading += _of_design(wide, columns.clusters, columns.weights)
    reading += positive_class_reading([score], truth)
    entries = Predictions(shared, truth, score)
    return LeaderboardDesign(entries, frame.columns, _lines(reading, omitted + gaps))


def _kept(frame: pd.DataFrame, keep: Mask) -> pd.DataFrame:
    return frame if keep.all() else frame[keep]


def _lines(reading: str, omitted: str) -> tuple[str, ...]:
    return (reading, omitted.strip()) if omitted else (reading,)


def _of_design(frame: pd.DataFrame, clusters: Label, weights: Label) -> str:
    """End a sentence about rows or items with their weights and what makes them independent."""
    weighted = "" if weights is None else f", weighted by {weights!r}"
    if clusters is None:
        return f"{weighted}, taken as independent."
    return f"{weighted}, in {frame[clusters].nunique():,} clusters by {clusters!r}."


def _read_long(
    frame: pd.DataFrame, columns: LeaderboardColumns, *, omit: bool
) -> LeaderboardDesign:
    roles = columns.roles_in(frame)
    frame = with_numeric_outcomes(frame, [columns.value])
    keep, omitted = rows_to_keep(frame, [columns.value], roles, omit=omit)
    frame = _with_weights(_kept(frame, keep), columns)
    codes, labels = read_labels(Table(frame), columns.candidate, "candidate")
    present = labels[np.bincount(codes, minlength=len(labels)) > 0].tolist()
    ordered = order_labels(present, (), "candidates")
    names = pd.Index(ordered, tupleize_cols=False, name=columns.candidate)
    codes = names.get_indexer(labels)[codes]
    has_value = frame[columns.value].notna().to_numpy()
    check_for_totals(_kept(frame, has_value), [columns.value], codes[has_value])
    check_for_a_summary_row(frame, [columns.value], columns.items)
    if columns.items:
        entries, reading, gaps = _read_shared_items(frame, columns, roles, codes, names, omit=omit)
        return LeaderboardDesign(entries, frame.columns, _lines(reading, omitted + gaps))

    if len(names) > 0.9 * len(frame):
        raise ValueError(
            f"Column {columns.candidate!r}, given as candidate, has about one row for each, which "
            "shows nothing of their errors. Pass the rows behind each score, or else "
            "Estimates(score, stderr) or Counts(successes, trials)."
        )
    clusters = columns.clusters
    if not has_value.all():
        cluster_codes = None if clusters is None else pd.factorize(frame[clusters])[0]
        check_gaps(~has_value, codes, cluster_codes, names)
    if clusters is None:
        # The rows that lack a value still show the plan of the table.
        check_for_shared_levels(frame, roles, codes, columns.value)
    frame = _kept(frame, has_value)
    codes = codes[has_value]
    check_for_repeated_rows(frame, in_clusters=clusters is not None)
    X = frame[[columns.value, *columns.of_design]].copy()
    candidates = pd.Categorical.from_codes(codes, names)
    own_rows = OwnRows(X, candidates, clusters, columns.candidate, columns.weights)
    reading = (
        f"Read {len(names):,} candidates with {_range(np.bincount(codes))} rows of their own each"
    )
    reading += _of_design(frame, clusters, columns.weights)
    return LeaderboardDesign(own_rows, frame.columns, _lines(reading, omitted))


def _range(counts: Ints) -> str:
    if counts.min() == counts.max():
        return f"{counts.min():,}"
    return f"{counts.min():,} to {counts.max():,}"


def _number_items(frame: pd.DataFrame, names: list[Label]) -> tuple[Ints, pd.Index]:
    """Return each row's item, numbered from 0, and the items' labels."""
    table = Table(frame)
    columns = [read_clusters(table, name, "item") for name in names]
    if len(columns) == 1:
        return columns[0].without_empty()
    items = number_combinations([column.codes for column in columns])
    return items, pd.RangeIndex(items.max(initial=-1) + 1)


def _read_shared_items(
    frame: pd.DataFrame,
    columns: LeaderboardColumns,
    roles: dict[Label, str],
    candidates: Ints,
    names: pd.Index,
    *,
    omit: bool,
) -> tuple[SharedRows, str, str]:
    """Pivot a long table to a row for each item, in which a candidate's repeats are averaged.

    Return that with a sentence on how it was read, and any on the items that candidates lack.
    """
    items, ids = _number_items(frame, columns.items)
    shape = len(ids), len(names)
    _check_items_are_shared(items, candidates, names, columns, omit=omit)
    # Items are independent unless clusters join them, so one column may be named as both.
    clusters = None if [columns.clusters] == columns.items else columns.clusters
    design = _of_design(frame, clusters, columns.weights)
    of_items: dict[Label, ColumnLike] = {}
    if clusters is not None:
        clusters = (clusters, "clusters") if clusters in names else clusters
        of_items[clusters] = _cluster_of_each_item(frame, columns, items)
    weights = columns.weights
    if weights is not None:
        weights = (weights, "weights") if weights in names else weights
        of_items[weights] = _weight_of_each_item(frame, columns, items)

    values = Table(frame[[columns.value]]).to_array(allow_nan=omit)[:, 0]
    has_value = ~np.isnan(values)
    frame = _kept(frame, has_value)
    values = values[has_value]
    items = items[has_value]
    candidates = candidates[has_value]
    cells = items * len(names) + candidates
    repeats = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)
    totals = np.bincount(cells, values, math.prod(shape)).reshape(shape)
    means = totals / np.where(repeats > 0, repeats, np.nan)
    wide = with_columns(pd.DataFrame(means, ids, names), of_items)
    gaps = check_gaps_in_columns(repeats == 0, _column_or_none(wide, clusters), names)
    if gaps:
        lacking = _range(np.sum(repeats == 0, axis=0))
        gaps = f" The candidates lack {lacking} of the items each.{gaps}"

    check_for_a_total_column(means, list(names))
    reading = f"Read {len(names):,} candidates on the same {len(ids):,} items"
    repeats = repeats[repeats > 0]
    if repeats.max() > 1:
        check_for_a_second_factor(frame, roles, candidates, items, values)
        reading += f" ({_range(repeats)} repeats of each, averaged)"
    if repeats.max() > repeats.min() > 1:
        check_for_copied_repeats(frame, cells)
    entries = SharedRows(wide, clusters, are_shares(values), weights, has_gaps=bool(gaps))
    return entries, reading + design, gaps


def _check_items_are_shared(
    items: Ints, candidates: Ints, names: pd.Index, columns: LeaderboardColumns, *, omit: bool
) -> None:
    """Refuse candidates that lack items; or with ``omit``, items that are hardly shared at all."""
    n_items = items.max() + 1
    n_cells = n_items * len(names)
    # There may be too many cells to lay out, so only those with rows are counted.
    filled = pd.unique(items * len(names) + candidates)
    if len(filled) == n_cells:
        return
    if not omit:
        lacks_some = np.bincount(filled % len(names), minlength=len(names)) < n_items
        raise ValueError(
            f"{listing(names[lacks_some])} in column {columns.candidate!r} lack some of the "
            f"{n_items:,} items in column {listing(columns.items)}, and means over different items "
            "do not compare. Keep the items that all have, or add the missing rows with a "
            "failure's score. Where the gaps are unrelated to the results, pass "
            "nan_policy='omit'; if the candidates do not share their items, leave out item."
        )
    if len(filled) == n_items or n_cells > max(_MOST_CELLS, _MOST_CELLS_A_ROW * len(items)):
        raise ValueError(
            f"The candidates hardly share the {n_items:,} items in column {listing(columns.items)}"
            f": an item has {len(filled) / n_items:.1f} of the {len(names):,} on average. Leave "
            "out item, and if an item has several rows, give its column as clusters=."
        )


def _weight_of_each_item(frame: pd.DataFrame, columns: LeaderboardColumns, items: Ints) -> Floats:
    weights = frame[columns.weights].to_numpy()
    of_item = np.zeros(items.max() + 1)
    of_item[items] = weights
    differs = ~np.isclose(of_item[items], weights, atol=0)
    if differs.any():
        item = [plain(frame[name].iloc[differs.argmax()]) for name in columns.items]
        raise ValueError(
            f"Item {listing(item)} has several weights in column {columns.weights!r}. With item, "
            "weights say how much each item counts, so give all its rows the same one."
        )
    return of_item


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
