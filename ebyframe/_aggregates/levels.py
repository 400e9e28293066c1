"""Covariates that are categories or text, read as an indicator for each level.

Such a covariate keeps its own place among the columns, where it is 0, or NaN if it is missing. Its
indicators follow all the other columns. Every level has one, since a batch or a segment may lack
the level that would be the reference. The fit counts only the columns that are not redundant.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ebyframe._input.containers import is_arrow_dictionary
from ebyframe._input.messages import Message, plain
from ebyframe._input.table import Table, refuse_non_finite
from ebyframe._typing import Floats, Ints, Label

# The triple products of p columns take p^3 numbers, for each metric, arm and segment.
MOST_LEVELS = 100
# A column with more levels than this share of its rows is an id.
_ID_SHARE = 0.8
# These first rows expose most ids, without a pass over the whole column.
_PROBE_ROWS = 10_000


class Level(NamedTuple):
    """A level names one indicator: its covariate's place and name, and the value that it marks."""

    place: int
    column: Label
    value: Label


Levels = tuple[Level, ...]


def read_with_indicators(
    table: Table, covariates: Iterable[int], *, allow_nan: bool
) -> tuple[Floats, Levels]:
    """Return the columns as floats followed by L indicators, and the L levels that those mark.

    Only the columns at the places ``covariates`` may hold categories or text.
    """
    columns = {int(place): _as_categories(table, place) for place in covariates}
    categorical = {place: column for place, column in columns.items() if column is not None}
    if not categorical:
        return table.to_array(allow_nan=allow_nan), ()

    width = len(table.names)
    levels: list[Level] = []
    codes_by_place = {}
    for place, column in categorical.items():
        name = plain(table.names[place])
        codes, values = _numbered(column, name, is_whole=not table.is_part)
        codes_by_place[place] = np.where(codes < 0, -1, codes + width + len(levels))
        levels += [Level(place, name, plain(value)) for value in values]
    _refuse_too_many(levels)

    X = np.zeros((table.n_rows, width + len(levels)), order="F")
    numeric = np.setdiff1d(np.arange(width), list(categorical))
    X[:, numeric] = table.take(numeric).to_array(allow_nan=allow_nan)
    for place, codes in codes_by_place.items():
        is_present = codes >= 0
        X[is_present, codes[is_present]] = 1
        X[~is_present, place] = np.nan
    refuse_non_finite(X[:, :width], table.names, allow_nan=allow_nan)
    return X, tuple(levels)


def united(first: Levels, second: Levels) -> Levels:
    """Return the levels of two batches, each once."""
    levels = tuple(dict.fromkeys(first + second))
    _refuse_too_many(levels)
    return levels


def places_among(own: Levels, levels: Levels, n_own: int, n_columns: int) -> Ints:
    """Return where ``n_own`` columns that end in ``own`` lie in more that end in ``levels``."""
    place_of = {level: at for at, level in enumerate(levels, n_columns - len(levels))}
    return np.array([*range(n_own - len(own)), *(place_of[level] for level in own)], dtype=np.intp)


def refuse_numbers_too(levels: Levels, values: Floats) -> None:
    """Refuse a covariate that has levels, and also a number other than 0 in some row of values."""
    if not levels:
        return
    has_numbers = np.asarray(np.nan_to_num(values).any(axis=0))
    mixed = list(dict.fromkeys(level.column for level in levels if has_numbers[level.place]))
    if mixed:
        message = Message.of(
            "numbers and levels",
            "Column {columns}{given_as} holds numbers in some batches or partitions, and "
            "categories or text in others.",
            "Give it one type in all of them, as with astype('category').",
            columns=mixed,
            role="covariates",
        )
        raise ValueError(message)


def _as_categories(table: Table, place: int) -> pd.Series | None:
    """Return a column if it is categorical or holds any text, and otherwise None."""
    if isinstance(table.values, pd.DataFrame):
        column = table.values.iloc[:, place]
    elif table.values.dtype.kind in "OUS":
        column = pd.Series(table.values[:, place], dtype=object)
    else:
        return None
    if column.dtype == object:
        has_text = any(isinstance(entry, str | bytes) for entry in column.to_numpy())
        return column if has_text else None
    is_categorical = is_arrow_dictionary(column) or isinstance(column.dtype, pd.CategoricalDtype)
    return column if is_categorical or column.dtype.type in (str, bytes) else None


def _numbered(column: pd.Series, name: Label, *, is_whole: bool) -> tuple[Ints, list[Label]]:
    """Return each row's position among the values that occur, or -1 if missing, and the values."""
    for rows in (column.iloc[:_PROBE_ROWS], column):
        if isinstance(rows.dtype, pd.ArrowDtype):
            # An Arrow dictionary would list the values that do not occur too.
            rows = rows.astype(object)
        codes, values = pd.factorize(rows)
        if len(values) > MOST_LEVELS:
            raise _too_many_levels([name], f"has over {MOST_LEVELS} levels, too many to fit")
    if is_whole and len(values) > _ID_SHARE * len(column):
        raise _too_many_levels([name], f"has {len(values)} levels in {len(column)} rows")
    return codes, list(values)


def _refuse_too_many(levels: Iterable[Level]) -> None:
    counts = Counter(level.column for level in levels)
    if counts.total() > MOST_LEVELS:
        names = [name for name, _ in counts.most_common()]
        raise _too_many_levels(names, f"has over {MOST_LEVELS} levels in all, too many to fit")


def _too_many_levels(names: list[Label], finding: str) -> ValueError:
    message = Message.of(
        "too many levels",
        f"Column {{columns}}{{given_as}} {finding}.",
        "If it is an id, such as a user's or a store's, give it as clusters= instead. Otherwise "
        "merge its rare levels, or if it holds amounts, convert it with pandas.to_numeric.",
        columns=names,
        role="covariates",
    )
    return ValueError(message)
