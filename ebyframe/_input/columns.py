"""Columns of X that describe each row and are no parameters, such as clusters and weights."""

from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

import numpy as np
import pandas as pd

from ebyframe._input.arms import MISSING_LABEL, is_blank, read_vector
from ebyframe._input.containers import as_vector
from ebyframe._input.labels import suggestion
from ebyframe._input.messages import Message, listing, warn
from ebyframe._input.numbers import column_to_floats, separator_hint
from ebyframe._input.table import Table
from ebyframe._typing import Array, ColumnLike, Floats, Indexer, Ints, Label
from ebyframe.exceptions import DataQualityWarning

# Codes that no row has are carried along, so there must be far fewer codes than rows.
_ROWS_PER_CODE = 1000


def place_of(label: object, names: pd.Index) -> int | None:
    """Return a column's position, or None. Where the columns have no names, those are positions."""
    if pd.api.types.is_hashable(label) and label in names:
        return int(names.get_loc(label))
    return None


def find_column(
    label: object, names: pd.Index, argument: str, *, table: str = "X", advice: str = ""
) -> int:
    """Return the position of the column that an argument names, or say why there is none.

    ``table`` is what the user calls the table, and ``advice`` ends the error.
    """
    if not pd.api.types.is_hashable(label):
        statement = f"{{role}} must name a column of {table}; got a {type(label).__name__}."
        way_out = f"Add it to {table}, as with assign({{role}}=...), and pass that name."
        raise TypeError(Message.of("values for a name", statement, way_out, role=argument))
    if label not in names:
        statement = f"{{role}}={{columns}} is not a column of {table}.{suggestion(label, names)}"
        hint = separator_hint(names[0], is_alone=len(names) == 1) if len(names) else ""
        way_out = f"Its columns are {listing(names)}.{hint} {advice}"
        raise ValueError(
            Message.of("no column", statement, way_out, columns=[label], role=argument)
        )
    place = names.get_loc(label)
    if not isinstance(place, int | np.integer):
        statement = f"{{role}}={{columns}} names several columns of {table}."
        way_out = "Give each a name of its own."
        raise ValueError(
            Message.of("same name", statement, way_out, columns=[label], role=argument)
        )
    return int(place)


def other_places(names: pd.Index, *labels: Label) -> Ints:
    """Return the positions of the columns that are none of these."""
    places = [place_of(label, names) for label in labels if label is not None]
    rest = np.delete(np.arange(len(names)), [place for place in places if place is not None])
    if not len(rest):
        raise ValueError(f"X has no column but {listing(names)}. Add the metrics to estimate.")
    return rest


def baseline_place(baseline: Label, names: pd.Index) -> int:
    """Return the position of the column that the others are compared with."""
    advice = "A long table needs pivoting to a column for each."
    place = find_column(baseline, names, "baseline", advice=advice)
    if len(names) < 2:
        raise ValueError(
            f"X has only the baseline (n_features=1): {listing(names)}. Add its rivals."
        )
    return place


def side_column(table: Table, label: Label, argument: str) -> pd.Series:
    """Return the column that an argument names, from the table or from its annotations."""
    annotations = table.annotations
    is_annotation = annotations is not None and place_of(label, annotations.columns) is not None
    if annotations is not None and is_annotation and label not in table.names:
        return as_vector(annotations[label])
    place = find_column(label, table.names, argument)
    values = table.take(np.array([place])).values
    if isinstance(values, pd.DataFrame):
        return as_vector(values.iloc[:, 0])
    if table.is_sparse:
        values = values.toarray()
    return pd.Series(values[:, 0])


def read_labels(table: Table, label: Label, argument: str) -> tuple[Ints, pd.Index]:
    """Return each row's position among a column's labels, and those labels.

    The labels are a ``CategoricalIndex`` where the column declared them.
    """
    codes, labels = number_labels(side_column(table, label, argument), label, argument)
    _warn_of_rounded_ids(np.asarray(labels), label, argument)
    blank = _blank_places(labels)
    is_missing = np.isin(codes, [-1, *blank]) if blank else codes < 0
    if is_missing.any():
        rows = listing(np.flatnonzero(is_missing))
        statement = f"Column {{columns}}{{given_as}} is missing or blank at row {rows}."
        way_out = "Give those rows a label, such as 'unknown', or drop them."
        raise ValueError(
            Message.of(MISSING_LABEL, statement, way_out, columns=[label], role=argument)
        )
    return codes, labels


def number_labels(column: pd.Series, label: Label, argument: str) -> tuple[Ints, pd.Index]:
    """Return what ``read_labels`` does, unchecked. A missing label has the position -1."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy().astype(np.intp)
        return codes, pd.CategoricalIndex(column.cat.categories, dtype=column.dtype)
    try:
        codes, labels = pd.factorize(column)
    except (TypeError, NotImplementedError):
        message = Message.of(
            "nested labels",
            "Column {columns}{given_as} holds lists or dicts.",
            "Name a column that has one label in each row.",
            columns=[label],
            role=argument,
        )
        raise TypeError(message) from None
    return codes, labels


def _blank_places(labels: pd.Index) -> list[int]:
    if labels.dtype.kind in "biuf":
        return [*np.flatnonzero(~np.isfinite(np.asarray(labels, dtype=float)))]
    return [at for at, each in enumerate(labels.tolist()) if is_blank(each)]


def _warn_of_rounded_ids(labels: Array, label: Label, argument: str) -> None:
    if labels.dtype.kind != "f":
        return
    largest = np.abs(labels[np.isfinite(labels)]).max(initial=0)
    first_inexact_integer = 2.0 ** (np.finfo(labels.dtype).nmant + 1)
    if largest >= first_inexact_integer:
        message = Message.of(
            "rounded ids",
            f"Column {{columns}}{{given_as}} holds floats as large as {largest:.3g}, which have "
            "lost their last digits, so different ids may have merged.",
            "Read it as text or as integers, as with read_csv(dtype=str), and pass X as a frame.",
            columns=[label],
            role=argument,
        )
        warn([DataQualityWarning(message)])


def read_row_weights(table: Table, label: Label) -> Floats:
    weights = column_to_floats(side_column(table, label, "weights"), label)
    is_valid = (weights >= 0) & (weights < np.inf)
    if not is_valid.all():
        statement = (
            "Column {columns}, given as weights, is negative, missing or infinite at row "
            f"{listing(np.flatnonzero(~is_valid))}."
        )
        way_out = "Correct those rows, or give them a weight of 0."
        raise ValueError(Message.of(MISSING_LABEL, statement, way_out, columns=[label]))
    return weights


def read_response(table: Table, y: ColumnLike, omit: bool, role: str = "the response") -> Array:
    """Return y as an array of its own, whatever it holds."""
    response = np.array(read_vector(table, y, role))
    has_infinity = response.dtype.kind == "f" and np.isinf(response).any()
    if has_infinity or (not omit and pd.isna(response).any()):
        message = Message.of(
            "missing response",
            "y holds an infinity or a missing value (NaN).",
            "Drop those rows; nan_policy='omit' drops the missing ones.",
        )
        raise ValueError(message)
    return response


class Clusters(NamedTuple):
    """The clusters or strata of some rows: each row's position among the ids, and those ids."""

    codes: Ints
    keys: pd.Index

    def take(self, rows: Indexer) -> "Clusters":
        return Clusters(self.codes[rows], self.keys)

    def without_empty(self) -> "Clusters":
        """Return these without the ids that have no rows, which a categorical may declare."""
        is_present = np.bincount(self.codes, minlength=len(self.keys)) > 0
        if is_present.all():
            return self
        return Clusters((np.cumsum(is_present) - 1)[self.codes], self.keys[is_present])

    def some_keys(self) -> pd.Index:
        """Return the ids of two different clusters that have rows, or of as many as there are."""
        if not len(self.codes):
            return self.keys[:0]
        return self.keys[np.unique([self.codes.min(), self.codes.max()])]


def stacked(parts: Sequence[Clusters]) -> Clusters:
    """Return the clusters of several sets of rows, one set after another."""
    keys, places = unite([part.keys for part in parts])
    codes = [own[part.codes] for part, own in zip(parts, places, strict=True)]
    return Clusters(np.concatenate(codes), keys)


def number_combinations(columns: Sequence[Ints]) -> Ints:
    """Number from 0 the combinations of columns of codes. A single column is returned as it is."""
    combined = columns[0]
    for codes in columns[1:]:
        # Numbering afresh after each column keeps the product from overflowing.
        combined, _ = pd.factorize(combined * (codes.max(initial=0) + 1) + codes)
    return combined


def crossed(columns: Sequence[Ints]) -> tuple[Ints, Ints]:
    """Number the combinations of two or more columns of codes, and return a row of each as well."""
    combined = number_combinations(columns)
    one_row_each = np.empty(combined.max(initial=-1) + 1, dtype=np.intp)
    one_row_each[combined] = np.arange(len(combined))
    return combined, one_row_each


def _read_stratum_column(table: Table, label: Label) -> Clusters:
    column = side_column(table, label, "strata")
    if column.dtype == np.intp:
        # Small whole numbers are their own codes, which saves hashing them. Without its sign a
        # negative one is huge.
        numbers = column.to_numpy()
        largest = int(numbers.view(np.uintp).max())
        if largest < len(numbers) // _ROWS_PER_CODE:
            return Clusters(numbers, pd.RangeIndex(largest + 1))
    return read_clusters(table, label, "strata")


def read_strata(table: Table, labels: Sequence[Label]) -> Clusters:
    """Return each row's stratum. With several columns, its id is the tuple of their values."""
    columns = [_read_stratum_column(table, label) for label in labels]
    if len(columns) == 1:
        return columns[0]
    codes, rows = crossed([column.codes for column in columns])
    values = [column.keys[column.codes[rows]].tolist() for column in columns]
    keys = pd.Index(list(zip(*values, strict=True)), dtype=object, tupleize_cols=False)
    return Clusters(codes, keys)


def read_clusters(table: Table, label: Label, argument: str = "clusters") -> Clusters:
    """Read a column of ids, of which joined exports may spell one in two ways."""
    codes, labels = read_labels(table, label, argument)
    places, keys = _merge_spellings(pd.Index(np.asarray(labels), tupleize_cols=False))
    if keys.inferred_type == "string":
        folded = pd.Index([key.casefold() for key in keys.tolist()], dtype=object)
        if not folded.is_unique:
            message = Message.of(
                "ids differ in case",
                "Column {columns}{given_as} has ids that differ only in case: "
                f"{listing(keys[folded.duplicated(keep=False)])}.",
                "If they mean the same, spell them one way; if not, number them with "
                "pandas.factorize.",
                columns=[label],
                role=argument,
            )
            warn([DataQualityWarning(message)])
    return Clusters(codes if places is None else places[codes], keys)


def _canonical_id(label: Label) -> Label:
    """Return text that spells a finite number as that number, and other text without its spaces."""
    if not isinstance(label, str):
        return label
    try:
        number = Decimal(label)
    except InvalidOperation:
        return label.strip()
    return number if number.is_finite() else label


def _merge_spellings(keys: pd.Index) -> tuple[Ints | None, pd.Index]:
    """Take 7, "7" and " 7" for one id. Merging clusters never costs validity.

    Returns each id's position among the merged ids, or None if none merged, and the merged ids.
    """
    if keys.dtype.kind != "O":
        return None, keys
    if keys.inferred_type == "string":
        spelled = [key.strip() for key in keys.tolist()]
    else:
        spelled = [_canonical_id(key) for key in keys.tolist()]
    places, unique = pd.factorize(pd.Index(spelled, dtype=object, tupleize_cols=False))
    if len(unique) == len(keys):
        return None, keys
    first_spellings = np.unique(places, return_index=True)[1]
    return places, keys[first_spellings]


def unite(many: Sequence[pd.Index]) -> tuple[pd.Index, list[Ints]]:
    """Return the union of several lists of ids, and where each list's ids lie in it."""
    if all(keys is many[0] for keys in many):
        return many[0], [np.arange(len(many[0]))] * len(many)
    filled = [keys for keys in many if len(keys)] or [many[0]]
    if len({keys.dtype for keys in filled}) > 1:
        # As floats, long integers would lose their last digits.
        filled = [keys.astype(object) for keys in filled]
    codes, union = filled[0].append(filled[1:]).factorize()
    places, union = _merge_spellings(union)
    if places is not None:
        codes = places[codes]
    return union, np.split(codes, np.cumsum([len(keys) for keys in many[:-1]]))


def spread_over(values: Floats, places: Ints, size: int) -> Floats:
    """Move totals of shape (rows, clusters) to those places among ``size`` clusters."""
    totals = np.zeros((len(values), size))
    has_merged_clusters = np.bincount(places, minlength=1).max() > 1
    if has_merged_clusters:
        np.add.at(totals.T, places, values.T)
    else:
        totals[:, places] = values
    return totals
