"""Other libraries' tables and columns as pandas or numpy, with their labels, order and masks."""

from collections.abc import Mapping, Sequence
from importlib import import_module

import numpy as np
import pandas as pd
from scipy import sparse

from ebyframe._input.messages import Message, listing
from ebyframe._typing import Array, ColumnLike, Label, TableLike


def library_of(value: object) -> str:
    return type(value).__module__.partition(".")[0].removesuffix("_expr")


def is_stream(value: object) -> bool:
    """Whether it is an Arrow stream or a query, whose rows may come only once."""
    return hasattr(type(value), "__arrow_c_stream__") and not hasattr(type(value), "__array__")


def for_scikit_learn(table: TableLike) -> TableLike:
    """Convert a table that scikit-learn cannot read, or whose labelled rows it would misalign."""
    has_series = isinstance(table, list | tuple) and pd.Series in map(type, table)
    return as_frame(table) if has_series or is_stream(table) else table


def as_frame(table: TableLike) -> TableLike:
    """Return a table with named columns as a pandas frame, and anything else as it is."""
    if is_stream(table):
        table = drained(table)
    if isinstance(table, Sequence) and not isinstance(table, str | bytes):
        return _from_labelled_rows(table)
    library = library_of(table)
    if library == "polars" and hasattr(table, "collect"):
        raise TypeError("A Polars LazyFrame holds no rows yet. Call its collect() first.")
    if library == "xarray":
        return _from_xarray(table)
    if library == "polars":
        columns = table.get_columns() if hasattr(table, "get_columns") else [table]
        named = [(column.name, _from_polars(column)) for column in columns]
    elif library == "pyarrow" and hasattr(table, "column_names"):
        return _from_arrow_table(table)
    elif library == "pyarrow":
        return _from_arrow(table)
    elif isinstance(table, np.ndarray) and table.dtype.names and table.ndim == 1:
        named = [(name, _unmasked(table[name])) for name in table.dtype.names]
    else:
        return table
    return pd.DataFrame(dict(named), copy=False)


def by_position(values: TableLike) -> TableLike:
    """Return what indexes the values by position, be they pandas' or numpy's."""
    return values.iloc if isinstance(values, pd.Series | pd.DataFrame) else values


def has_row_labels(table: TableLike) -> bool:
    """Whether the index of ``as_frame(table)`` is the table's own, and not made up."""
    if library_of(table) == "xarray":
        return next(iter(table.dims), None) in table.indexes
    return isinstance(table, pd.Series | pd.DataFrame)


def as_vector(values: ColumnLike, argument: str = "y") -> ColumnLike:
    """Read one value a row, from any container. Only a pandas object keeps its row labels."""
    if isinstance(values, pd.Series) and _is_encoded(_arrow_type(values)):
        return _from_arrow(values.array.__arrow_array__()).set_axis(values.index)
    if values is None or isinstance(values, pd.Series | pd.DataFrame):
        return values
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return as_vector(pd.Series(values)).array
    if is_stream(values):
        raise TypeError(
            f"{argument} is a query or a stream, whose rows need not come in the order of X's. "
            "Fetch one table that holds both, and pass its columns."
        )
    converted = as_frame(values)
    if isinstance(converted, pd.DataFrame) and converted.shape[1] == 1:
        converted = converted.iloc[:, 0]
    if isinstance(converted, pd.Series):
        return converted if has_row_labels(values) else converted.array
    if isinstance(converted, pd.DataFrame):
        return converted if has_row_labels(values) else converted.to_numpy()
    return _unmasked(converted) if np.ma.isMaskedArray(converted) else as_array(converted, argument)


def as_array(values: TableLike, argument: str) -> Array:
    interfaces = "__array__", "__array_interface__", "__array_struct__"
    is_known = isinstance(values, Sequence) or any(hasattr(values, name) for name in interfaces)
    if not (is_known or values is None or np.isscalar(values) or sparse.issparse(values)):
        # numpy would walk it entry by entry, which can take minutes.
        raise TypeError(
            f"{argument} is a {type(values).__name__}, which cannot be read as a table. Pass an "
            "array, a list or a data frame."
        )
    try:
        array = np.asarray(values)
    except ValueError as error:
        statement = f"The rows of {argument} differ in length."
        way_out = "Pad the short ones with NaN and use nan_policy='omit'."
        raise ValueError(Message.of("ragged rows", statement, way_out)) from error
    # One piece of text in a list would turn its numbers, and its NaNs, into text.
    is_mixed = array.dtype.kind in "US" and isinstance(values, list | tuple)
    return np.array(values, dtype=object) if is_mixed else array


def as_entries(values: ColumnLike) -> ColumnLike:
    """Return a mask or labels from Arrow or Polars as an array, and anything else as it is."""
    return np.asarray(as_vector(values)) if library_of(values) in ("pyarrow", "polars") else values


def drained(stream: TableLike) -> TableLike:
    """Read the rows of a stream into an Arrow table."""
    table = import_module("pyarrow").table(stream)
    if not table.num_rows:
        raise ValueError(
            "The Arrow stream gave no rows. A stream can be read only once: to use it again, keep "
            "the table that its read_all() returns."
        )
    return table


def _labels_of(row: ColumnLike) -> tuple[Label, ...] | None:
    """Return the names that a row gives its entries, or None if it gives none."""
    if isinstance(row, pd.Series):
        return tuple(row.index)
    if isinstance(row, np.void):
        return row.dtype.names
    if library_of(row) == "xarray":
        return tuple(row.to_pandas().index) if row.ndim == 1 and has_row_labels(row) else None
    # Dicts, named tuples, and the rows of database drivers.
    return tuple(row.keys()) if hasattr(row, "keys") else getattr(row, "_fields", None)


def _from_labelled_rows(rows: Sequence[ColumnLike]) -> TableLike:
    """Match by name the rows that name their entries. Any other sequence is left as it is."""
    one_of_each = dict(zip(map(type, rows), rows, strict=True)).values()
    has_tables = any(np.ndim(row) > 1 for row in one_of_each if hasattr(row, "ndim"))
    if has_tables or all(_labels_of(row) is None for row in one_of_each):
        return rows
    labels = [_labels_of(row) for row in rows]
    orders = [order for order in dict.fromkeys(labels) if order is not None]
    values = [list(row.values()) if isinstance(row, Mapping) else row for row in rows]
    names = list(dict.fromkeys(name for order in orders for name in order))
    is_numbered = all(isinstance(name, int | np.integer) for name in names)
    are_positions = names == list(range(len(names)))
    if len(orders) == 1 and (are_positions or len(names) < len(orders[0])):
        return values
    are_dicts = all(isinstance(row, Mapping) for row in one_of_each)
    if len(orders) > 1 and not are_dicts:
        if is_numbered and None not in labels and len(names) == sum(len(x or ()) for x in labels):
            # Slices of one column: their labels are those of its rows, and name no parameters.
            return values
        for at, order in enumerate(labels):
            if order is None or len(order) != len(names) or set(order) != set(names):
                raise ValueError(
                    f"The rows name their entries, and row {at} does not have each of "
                    f"{listing(names)} once. Give every row the same labels, with NaN for what is "
                    "missing, or pass plain lists if they are all in one order."
                )
    if any(len(row) != len(order or names) for row, order in zip(values, labels, strict=True)):
        return values
    entries = [list(row.to_numpy() if hasattr(row, "to_numpy") else row) for row in values]
    if len(orders) > 1:
        records = (
            dict(zip(order or (), row, strict=True))
            for order, row in zip(labels, entries, strict=True)
        )
        entries = [[record.get(name, np.nan) for name in names] for record in records]
    return pd.DataFrame(entries, columns=pd.Index(names))


def _unmasked(array: ColumnLike) -> ColumnLike:
    if not np.ma.is_masked(array):
        return np.ma.getdata(array)
    dtype = float if array.dtype.kind == "f" else object
    return np.where(array.mask, np.nan, array.data.astype(dtype))


def _arrow_type(column: pd.Series) -> object:
    return getattr(column.dtype, "pyarrow_dtype", None)


def is_arrow_dictionary(column: pd.Series) -> bool:
    """Whether the column is Arrow's kind of categorical."""
    return hasattr(_arrow_type(column), "ordered")


def _is_encoded(arrow_type: object) -> bool:
    """Whether it is a dictionary, or an extension such as pandas' intervals and periods."""
    return hasattr(arrow_type, "ordered") or hasattr(arrow_type, "extension_name")


def _from_arrow_table(table: TableLike) -> pd.DataFrame:
    types = import_module("pyarrow").types
    dictionaries = {}
    for at, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if not types.is_dictionary(column.type):
            continue
        values = column.type.value_type
        # A dictionary of numbers stays one, since as a covariate its numbers are levels.
        if types.is_integer(values) or types.is_floating(values):
            dictionaries[name] = pd.arrays.ArrowExtensionArray(column)
        else:
            dictionaries[name] = _from_arrow(column).array
        # Arrow cannot make categories of these, such as the intervals of pandas.qcut.
        if _is_encoded(values) or types.is_nested(values):
            table = table.set_column(at, name, _decoded(column))
    # Its own conversion restores the index of a frame that it was made from, but lacks unions.
    frame = table.to_pandas(types_mapper=lambda x: pd.ArrowDtype(x) if types.is_union(x) else None)
    for name, column in dictionaries.items():
        if name in frame.columns:
            frame[name] = column
    return frame


def _from_arrow(column: ColumnLike) -> pd.Series:
    arrow = import_module("pyarrow")
    if not arrow.types.is_dictionary(column.type):
        return column.to_pandas()
    values = column.type.value_type
    # An unordered dictionary lists its values as they first came, which declares no order.
    if not column.type.ordered or arrow.types.is_nested(values):
        return _decoded(column).to_pandas()
    if not _is_encoded(values):
        return column.to_pandas()
    declared = arrow.chunked_array([chunk.dictionary for chunk in _chunks(column)], values)
    dtype = pd.CategoricalDtype(declared.to_pandas().unique(), ordered=True)
    return _decoded(column).to_pandas().astype(dtype)


def _chunks(column: ColumnLike) -> list[ColumnLike]:
    return list(getattr(column, "chunks", [column]))


def _decoded(column: ColumnLike) -> ColumnLike:
    """Return the values that an Arrow dictionary stands for."""
    chunks = [chunk.dictionary.take(chunk.indices) for chunk in _chunks(column)]
    return import_module("pyarrow").chunked_array(chunks, column.type.value_type)


def _from_polars(column: ColumnLike) -> ColumnLike:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if kind == "Datetime" and column.dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(column.dtype.time_zone)
    if kind == "Boolean" and column.null_count():
        return pd.array(column.to_list(), dtype="boolean")
    values = column.to_numpy()
    # The fields of a struct or an array would become columns of their own.
    is_nested = values.ndim > 1 or values.dtype.names
    return pd.Series(column.to_list(), dtype=object).to_numpy() if is_nested else values


def _from_xarray(data: TableLike) -> TableLike:
    if hasattr(data, "data_vars"):
        return data.to_pandas()
    is_labelled = data.ndim == 1 or (data.ndim == 2 and data.dims[1] in data.indexes)
    return data.to_pandas() if is_labelled else np.asarray(data)
