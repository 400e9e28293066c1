"""The columns of a user's frame, found by name and read in the user's own words."""

from collections.abc import KeysView

import numpy as np
import pandas as pd

from ebyframe._input.arms import is_blank, order_labels
from ebyframe._input.columns import find_column, number_labels, read_clusters
from ebyframe._input.containers import (
    as_frame,
    as_vector,
    has_row_labels,
    is_arrow_dictionary,
    library_of,
)
from ebyframe._input.labels import as_names
from ebyframe._input.messages import plain
from ebyframe._input.numbers import NUMERIC_KINDS, as_answer, column_to_floats
from ebyframe._input.table import Table
from ebyframe._typing import ColumnLike, Label, Labels, TableLike

# An argument with so many more entries than X has columns holds a column's values.
_MOST_SURPLUS_NAMES = 50
# What pandas infers of a column of objects that are numbers, as a database returns them.
_AMOUNTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def read_frame(X: TableLike, owner: str) -> TableLike:
    """Return X as a pandas frame, or a Dask frame as it is."""
    if library_of(X) == "dask" and hasattr(X, "columns"):
        return X
    frame = as_frame(X)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"{owner} takes a data frame with a row for each unit, and X is a {type(X).__name__}. "
            "Pass pandas.DataFrame(X)."
        )
    as_names(frame.columns)
    if not len(frame):
        raise ValueError("X has no rows. Check the filter that made it.")
    return with_plain_headers(frame)


def with_plain_headers(frame: pd.DataFrame) -> pd.DataFrame:
    """Name a column ("task", "") just "task", as after ``pivot_table(...).reset_index()``."""
    if not isinstance(frame.columns, pd.MultiIndex):
        return frame
    names = [name if any(part != "" for part in name[1:]) else name[0] for name in frame.columns]
    if all(isinstance(name, tuple) for name in names):
        return frame
    return frame.set_axis(pd.Index(names, dtype=object, tupleize_cols=False), axis=1)


def with_index_as_columns(frame: TableLike) -> TableLike:
    """Return the frame with a column for each named level of its index, such as a user's id."""
    if not isinstance(frame, pd.DataFrame) or isinstance(frame.columns, pd.MultiIndex):
        return frame
    levels: dict[Label, ColumnLike] = {
        name: frame.index.get_level_values(at)
        for at, name in enumerate(frame.index.names)
        if isinstance(name, str) and name not in frame.columns
    }
    return with_columns(frame, levels)


def as_list(names: object) -> list[Label]:
    if isinstance(names, set | frozenset):
        names = sorted(names, key=str)
    if isinstance(names, list | tuple | pd.Index | np.ndarray | KeysView):
        return [plain(name) for name in names]
    return [] if names is None else [names]


def as_one_name(name: Label | list[Label], argument: str) -> Label:
    """Return the column that an argument names, which may stand alone in a list."""
    if not isinstance(name, list):
        return name
    if len(name) != 1:
        raise TypeError(
            f"{argument} takes the name of one column of X; got a list of {len(name):,}. To cross "
            "several columns, add X.groupby([...]).ngroup() to X, and name that."
        )
    return name[0]


def find_roles(frame: TableLike, **arguments: Labels) -> dict[Label, str]:
    """Return the argument that names each column. Each must be in the frame, and named once."""
    roles: dict[Label, str] = {}
    in_index = frame.index.names if isinstance(frame, pd.DataFrame) else []
    for argument, given in arguments.items():
        names = as_list(given)
        holds_values = any(isinstance(name, pd.Series | pd.DataFrame) for name in names)
        if holds_values or len(names) > len(frame.columns) + _MOST_SURPLUS_NAMES:
            raise TypeError(
                f"{argument} takes the name of a column of X, and not its values. Add them to X, "
                f"as in X.assign({argument}=...), and pass that name."
            )
        for name in names:
            is_in_index = isinstance(name, str) and name in in_index
            advice = "It is in the index, so pass X.reset_index()." if is_in_index else ""
            find_column(name, frame.columns, argument, advice=advice)
            if name in roles:
                both = "twice" if roles[name] == argument else f"as {roles[name]} and"
                raise ValueError(f"Column {name!r} is given {both} as {argument}. Name it once.")
            roles[name] = argument
    return roles


def only(frame: TableLike, names: list[Label]) -> TableLike:
    """Return those columns, without a copy where they are neighbours."""
    if not isinstance(frame, pd.DataFrame):
        return frame[names]
    return Table(frame).take(frame.columns.get_indexer(names)).values


def with_columns(frame: TableLike, columns: dict[Label, ColumnLike]) -> TableLike:
    """Return a frame with some columns replaced or added. The user's frame stays as it is."""
    if not columns:
        return frame
    changed = frame.copy(deep=False)
    for name, column in columns.items():
        changed[name] = column
    return changed


def with_numeric_outcomes(frame: TableLike, names: list[Label]) -> TableLike:
    """Return the frame with these columns as numbers. Yes or true is 1, and no or false is 0."""
    dtypes = frame.dtypes
    converted = {}
    for name, dtype in zip(names, dtypes.iloc[frame.columns.get_indexer(names)], strict=True):
        if dtype.kind in NUMERIC_KINDS:
            continue
        if isinstance(frame, pd.DataFrame):
            converted[name] = _as_outcome(frame[name])
        else:
            converted[name] = frame[name].map_partitions(_as_outcome, meta=(name, float))
    return with_columns(frame, converted)


def _as_outcome(column: pd.Series) -> pd.Series:
    try:
        codes, labels = pd.factorize(column)
    except TypeError:
        # Cells that cannot be hashed are no answers, and are refused below.
        codes = labels = None
    if labels is not None and all(is_blank(x) or as_answer(x) is not None for x in labels):
        answers = [np.nan if is_blank(label) else as_answer(label) for label in labels]
        values = np.array([*answers, np.nan], dtype=float)[codes]
    else:
        values = column_to_floats(column, column.name)
    return pd.Series(values, column.index, name=column.name)


def as_levels(column: pd.Series, argument: str) -> pd.Series:
    """Return a column of text as a categorical, which checks and fits need not number again."""
    is_dictionary = is_arrow_dictionary(column)
    column = as_vector(column).rename(column.name)
    may_be_amounts = argument == "covariates" and column.dtype.kind == "O" and not is_dictionary
    if may_be_amounts and pd.api.types.infer_dtype(column) in _AMOUNTS:
        return pd.Series(column_to_floats(column, column.name), column.index, name=column.name)
    # The numbers of an Arrow dictionary are levels, and a covariate must not take them as amounts.
    has_levels = column.dtype.kind in "OU" or (is_dictionary and argument == "covariates")
    if not has_levels or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    codes, labels = number_labels(column, column.name, argument)
    ordered = order_labels(labels.tolist(), (), f"labels in column {column.name!r}")
    categories = pd.Index(ordered, dtype=object, tupleize_cols=False)
    new_codes = np.append(categories.get_indexer(labels), -1)[codes]
    return pd.Series(
        pd.Categorical.from_codes(new_codes, categories), column.index, name=column.name
    )


def numbered_clusters(frame: pd.DataFrame, name: Label) -> pd.Categorical:
    """Return each row's cluster as a number from 0, which the fit takes without searching again."""
    codes, keys = read_clusters(Table(frame), name).without_empty()
    return pd.Categorical.from_codes(codes, pd.RangeIndex(len(keys)))


def _refuse_missing_truth(column: pd.Series) -> None:
    is_missing = column.isna()
    if not is_missing.any():
        return
    raise ValueError(
        f"Column {plain(column.name)!r}, given as y, is missing (NaN) in {is_missing.sum():,} of "
        f"{len(column):,} rows. Drop the rows whose truth is unknown."
    ) from None


def read_truth(frame: TableLike, X: TableLike, y: ColumnLike, owner: str) -> ColumnLike:
    """Return the truth, which y may hold or name. ``frame`` is what X was read as."""
    if y is None:
        raise ValueError(
            f"A metric compares predictions with the truth. Pass that as y, or the name of its "
            f"column: {owner}(...).fit(X, y)."
        )
    if isinstance(y, str):
        find_column(y, frame.columns, "y")
        _refuse_missing_truth(frame[y])
        return frame[y]
    has_series = isinstance(X, dict) and any(isinstance(x, pd.Series) for x in X.values())
    if isinstance(y, pd.Series | pd.DataFrame) and not (has_row_labels(X) or has_series):
        # The frame's row labels are made up, so they say nothing of which row is which.
        return y.to_numpy()
    return y
