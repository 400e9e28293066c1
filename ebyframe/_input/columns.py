"""Columns of X that describe each row and are no parameters: clusters, weights and segments."""

from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._input.arms import is_blank, read_vector
from ebyframe._input.containers import as_vector
from ebyframe._input.labels import suggestion
from ebyframe._input.messages import listing, warn
from ebyframe._input.numbers import to_floats
from ebyframe._input.table import Table
from ebyframe._typing import Floats, Ints
from ebyframe.exceptions import DataQualityWarning


def place_of(label: Any, names: pd.Index) -> int | None:
    """A column's position, by its name; where the columns have no names, those are positions."""
    return int(names.get_loc(label)) if pd.api.types.is_hashable(label) and label in names else None


def other_places(names: pd.Index, *labels: Any) -> Ints:
    """The positions of the columns that are none of these."""
    places = [place_of(label, names) for label in labels if label is not None]
    rest = np.delete(np.arange(len(names)), [place for place in places if place is not None])
    if not len(rest):
        raise ValueError(f"X has no column but {listing(names)}. Add the metrics to estimate.")
    return rest


def side_column(table: Table, label: Any, argument: str) -> pd.Series:
    if not pd.api.types.is_hashable(label):
        raise TypeError(
            f"{argument} must name a column of X; got a {type(label).__name__}. Add it to X, as in "
            f"X.assign({argument}=...), and pass that name."
        )
    if (place := place_of(label, table.names)) is not None:
        values = table.take(np.array([place])).values
        values = values.toarray() if table.is_sparse else values
        column = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else pd.Series(values[:, 0])
    elif table.annotations is not None and label in table.annotations:
        column = table.annotations[label]
    else:
        raise ValueError(
            f"{argument}={label!r} is not a column of X.{suggestion(label, table.names)} Keep that "
            f"column in X; its columns are {listing(table.names)}."
        )
    return as_vector(column)


def read_labels(table: Table, label: Any, argument: str) -> tuple[Ints, pd.Index]:
    """Each row's position among the labels. A categorical index says that they were declared."""
    column = side_column(table, label, argument)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy().astype(np.intp)
        labels = pd.CategoricalIndex(column.cat.categories, dtype=column.dtype)
    else:
        codes, labels = pd.factorize(column)
    _warn_of_rounded_ids(np.asarray(labels), label, argument)
    blank = _blank_places(labels)
    if len(missing := np.flatnonzero(np.isin(codes, [-1, *blank]) if blank else codes < 0)):
        raise ValueError(
            f"Column {label!r}, given as {argument}, is missing or blank at row "
            f"{listing(missing)}. "
            "Give those rows a label, such as 'unknown', or drop them."
        )
    return codes, labels


def _blank_places(labels: pd.Index) -> list[int]:
    if labels.dtype.kind in "biuf":
        return [*np.flatnonzero(~np.isfinite(np.asarray(labels, dtype=float)))]
    return [at for at, each in enumerate(labels.tolist()) if is_blank(each)]


def _warn_of_rounded_ids(labels: Any, label: Any, argument: str) -> None:
    if labels.dtype.kind != "f":
        return
    largest = np.abs(labels[np.isfinite(labels)]).max(initial=0)
    if largest >= 2.0 ** (np.finfo(labels.dtype).nmant + 1):
        message = (
            f"Column {label!r}, given as {argument}, holds floats as large as {largest:.3g}, which "
            "have lost their last digits, so different ids may have merged. Read it as text or as "
            "integers, as with read_csv(dtype=str), and pass X as a frame."
        )
        warn([DataQualityWarning(message)])


def read_row_weights(table: Table, label: Any) -> Floats:
    weights = to_floats(side_column(table, label, "weights"), f"Column {label!r}")
    if len(bad := np.flatnonzero(~((weights >= 0) & (weights < np.inf)))):
        raise ValueError(
            f"Column {label!r}, given as weights, is negative, missing or infinite at row "
            f"{listing(bad)}. Correct those rows, or give them a weight of 0."
        )
    return weights


def read_response(table: Table, y: Any, omit: bool, role: str = "the response") -> Any:
    """y as an array of its own, whatever it holds."""
    y = np.array(read_vector(table, y, role))
    if (not omit and pd.isna(y).any()) or (y.dtype.kind == "f" and np.isinf(y).any()):
        raise ValueError(
            "y holds an infinity or a missing value (NaN). Drop those rows; "
            "nan_policy='omit' drops the missing ones."
        )
    return y


def baseline_place(baseline: Any, names: pd.Index) -> int:
    if (place := place_of(baseline, names)) is None:
        raise ValueError(
            f"baseline={baseline!r} is not a column of X.{suggestion(baseline, names)} "
            f"Name one of {listing(names)}; a long table needs pivoting to a column for each."
        )
    if len(names) < 2:
        raise ValueError(
            f"X has only the baseline (n_features=1): {listing(names)}. Add its rivals."
        )
    return place


class Clusters(NamedTuple):
    """Each row's position among the ids."""

    codes: Ints
    keys: pd.Index


def read_clusters(table: Table, label: Any, argument: str = "clusters") -> Clusters:
    codes, labels = read_labels(table, label, argument)
    places, keys = _without_twins(pd.Index(np.asarray(labels), tupleize_cols=False))
    if keys.inferred_type == "string":
        folded = pd.Index([key.casefold() for key in keys.tolist()], dtype=object)
        if not folded.is_unique:
            message = (
                f"Column {label!r}, given as {argument}, has ids that differ only in case: "
                f"{listing(keys[folded.duplicated(keep=False)])}. If they are one cluster, spell "
                "them one way; if not, number the clusters with pandas.factorize."
            )
            warn([DataQualityWarning(message)])
    return Clusters(codes if places is None else places[codes], keys)


def _as_number(label: Any) -> Any:
    try:
        number = Decimal(label) if isinstance(label, str) else label
    except InvalidOperation:
        return label.strip()
    return label if isinstance(number, Decimal) and not number.is_finite() else number


def _without_twins(keys: pd.Index) -> tuple[Ints | None, pd.Index]:
    """Each id's place once 7, "7" and " 7" are one. Merging clusters never costs validity."""
    if keys.dtype.kind != "O":
        return None, keys
    if keys.inferred_type == "string":
        spelled = [key.strip() for key in keys.tolist()]
    else:
        spelled = list(map(_as_number, keys.tolist()))
    places, unique = pd.factorize(pd.Index(spelled, dtype=object, tupleize_cols=False))
    if len(unique) == len(keys):
        return None, keys
    return places, keys[np.unique(places, return_index=True)[1]]


def unite(many: Sequence[pd.Index]) -> tuple[pd.Index, list[Any]]:
    """All the ids of several lists, and where each list's ids lie among them."""
    if all(keys is many[0] for keys in many):
        return many[0], [np.arange(len(many[0]))] * len(many)
    filled = [keys for keys in many if len(keys)] or [many[0]]
    if len({keys.dtype for keys in filled}) > 1:
        # As floats, long integers would lose their last digits.
        filled = [keys.astype(object) for keys in filled]
    codes, keys = filled[0].append(filled[1:]).factorize()
    places, keys = _without_twins(keys)
    codes = codes if places is None else places[codes]
    return keys, np.split(codes, np.cumsum([len(own) for own in many[:-1]]))


def spread_over(values: Floats, places: Ints, size: int) -> Floats:
    """Totals with a column a cluster, moved to those places among more clusters."""
    totals = np.zeros((len(values), size))
    if np.bincount(places, minlength=1).max() > 1:
        np.add.at(totals.T, places, values.T)
    else:
        totals[:, places] = values
    return totals
