"""Tables from numpy, scipy, pandas, Polars and PyArrow, and plain lists."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ebyframe._input.numbers import NUMERIC_KINDS, to_floats
from ebyframe._input.table import Table


def library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def as_frame(table: Any) -> Any:
    """A Polars or PyArrow table as a pandas frame; anything else as it is."""
    if library_of(table) == "pyarrow":
        return table.to_pandas()
    if library_of(table) != "polars":
        return table
    if hasattr(table, "collect"):
        raise TypeError("A Polars LazyFrame holds no rows yet. Call its collect() first.")
    columns = table.get_columns() if hasattr(table, "get_columns") else [table]
    return pd.DataFrame({column.name: column.to_numpy() for column in columns}, copy=False)


def in_memory(X: Any) -> Table:
    """Check the shape of X and keep its values where they are."""
    values = as_frame(X)
    if isinstance(values, pd.Series):
        values = values.to_frame()
    elif isinstance(values, np.ma.MaskedArray):
        values = to_floats(values, "X")
    elif not isinstance(values, pd.DataFrame) and not sparse.issparse(values):
        values = _as_array(values)
    if values.ndim != 2:
        raise ValueError(
            f"X must have rows and columns, and has shape {values.shape}. Reshape your data: "
            "x.reshape(-1, 1) for one column, x.reshape(1, -1) for one row."
        )
    if values.shape[1] == 0:
        raise ValueError(
            f"X has no columns: 0 feature(s) (shape={values.shape}) while a minimum of 1 is "
            "required."
        )
    if values.shape[0] == 0:
        raise ValueError(f"X has no rows (shape={values.shape}). Check the filter that made it.")
    if sparse.issparse(values):
        to_floats(np.empty(0, values.dtype), "X")
        values = values if values.format in ("csr", "csc") else values.tocsr()
    table = Table(values)
    if library_of(X) in ("polars", "pyarrow"):
        table.row_labels = None
    return table


def _as_array(X: Any) -> Any:
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "The rows of X differ in length. Pad the short ones with NaN and use nan_policy='omit'."
        ) from error
    # One piece of text in a list would turn every column into text.
    keep_objects = array.dtype.kind not in NUMERIC_KINDS and isinstance(X, list | tuple)
    return np.array(X, dtype=object) if keep_objects else array
