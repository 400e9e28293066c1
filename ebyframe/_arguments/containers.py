"""Other libraries' tables and columns as pandas or numpy, with their labels, order and masks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


def library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0].removesuffix("_expr")


def as_frame(table: Any) -> Any:
    """A table with named columns as a pandas frame; anything else as it is."""
    library = library_of(table)
    if library == "polars" and hasattr(table, "collect"):
        raise TypeError("A Polars LazyFrame holds no rows yet. Call its collect() first.")
    if library == "xarray":
        return _from_xarray(table)
    if library == "polars":
        columns = table.get_columns() if hasattr(table, "get_columns") else [table]
        named = [(column.name, _from_polars(column)) for column in columns]
    elif library == "pyarrow" and hasattr(table, "column_names"):
        # Its own conversion restores the index of a frame that it was made from.
        frame = table.to_pandas()
        for name, column in zip(table.column_names, table.columns, strict=True):
            if name in frame.columns and hasattr(column.type, "ordered"):
                frame[name] = _from_arrow(column).array
        return frame
    elif library == "pyarrow":
        return _from_arrow(table)
    elif isinstance(table, np.ndarray) and table.dtype.names and table.ndim == 1:
        named = [(name, _unmasked(table[name])) for name in table.dtype.names]
    else:
        return table
    return pd.DataFrame(dict(named), copy=False)


def has_row_labels(table: Any) -> bool:
    """Whether the index of ``as_frame(table)`` is the table's own, and not made up."""
    if library_of(table) == "xarray":
        return next(iter(table.dims), None) in table.indexes
    return isinstance(table, pd.Series | pd.DataFrame)


def as_vector(values: Any, argument: str = "y") -> Any:
    """One value a row, from any container. Only a pandas object keeps its row labels."""
    if isinstance(values, pd.Series) and hasattr(_arrow_type(values), "ordered"):
        return _from_arrow(values.array.__arrow_array__()).set_axis(values.index)
    if values is None or isinstance(values, pd.Series | pd.DataFrame):
        return values
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return as_vector(pd.Series(values)).array
    found = as_frame(values)
    if isinstance(found, pd.DataFrame) and found.shape[1] == 1:
        found = found.iloc[:, 0]
    if isinstance(found, pd.Series):
        return found if has_row_labels(values) else found.array
    if isinstance(found, pd.DataFrame):
        return found if has_row_labels(values) else found.to_numpy()
    return _unmasked(found) if np.ma.isMaskedArray(found) else as_array(found, argument)


def as_array(values: Any, argument: str) -> Any:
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
        raise ValueError(
            f"The rows of {argument} differ in length. Pad the short ones with NaN and use "
            "nan_policy='omit'."
        ) from error
    # One piece of text in a list would turn its numbers, and its NaNs, into text.
    is_mixed = array.dtype.kind in "US" and isinstance(values, list | tuple)
    return np.array(values, dtype=object) if is_mixed else array


def as_entries(values: Any) -> Any:
    """A mask or a list of labels from Arrow or Polars as an array; anything else as it is."""
    return np.asarray(as_vector(values)) if library_of(values) in ("pyarrow", "polars") else values


def _unmasked(array: Any) -> Any:
    if not np.ma.is_masked(array):
        return np.ma.getdata(array)
    return np.where(
        array.mask, np.nan, array.data.astype(float if array.dtype.kind == "f" else object)
    )


def _arrow_type(column: pd.Series) -> Any:
    return getattr(column.dtype, "pyarrow_dtype", None)


def _from_arrow(column: Any) -> pd.Series:
    # An unordered dictionary lists its values as they first came, which declares no order.
    if getattr(column.type, "ordered", None) is False:
        column = column.cast(column.type.value_type)
    return column.to_pandas()


def _from_polars(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if kind == "Datetime" and column.dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(column.dtype.time_zone)
    if kind == "Boolean" and column.null_count():
        return pd.array(column.to_list(), dtype="boolean")
    return column.to_numpy()


def _from_xarray(data: Any) -> Any:
    if hasattr(data, "data_vars"):
        return data.to_pandas()
    is_labelled = data.ndim == 1 or (data.ndim == 2 and data.dims[1] in data.indexes)
    return data.to_pandas() if is_labelled else np.asarray(data)
