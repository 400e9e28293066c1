"""Columns of X that say something of each row, and are no parameters."""

from typing import Any

import numpy as np
import pandas as pd

from ebyframe._arguments.containers import as_vector
from ebyframe._arguments.labels import suggestion
from ebyframe._arguments.messages import listing
from ebyframe._arguments.numbers import to_floats
from ebyframe._rows.arms import is_blank
from ebyframe._rows.table import Table
from ebyframe._typing import Floats, Ints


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
    blank = (
        [at for at, each in enumerate(labels) if is_blank(each)]
        if labels.dtype.kind not in "biu"
        else []
    )
    if len(missing := np.flatnonzero((codes < 0) | np.isin(codes, blank))):
        raise ValueError(
            f"Column {label!r}, given as {argument}, is missing or blank at row "
            f"{listing(missing)}. "
            "Give those rows a label, such as 'unknown', or drop them."
        )
    return codes, labels


def read_row_weights(table: Table, label: Any) -> Floats:
    weights = to_floats(side_column(table, label, "weights"), f"Column {label!r}")
    if len(bad := np.flatnonzero(~((weights >= 0) & (weights < np.inf)))):
        raise ValueError(
            f"Column {label!r}, given as weights, is negative, missing or infinite at row "
            f"{listing(bad)}. Correct those rows, or give them a weight of 0."
        )
    return weights
