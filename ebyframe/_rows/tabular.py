"""Whatever holds rows in memory, as a Table."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ebyframe._arguments.containers import as_array, as_frame, has_row_labels, library_of
from ebyframe._arguments.labels import as_names
from ebyframe._arguments.numbers import to_floats
from ebyframe._rows.table import Table


def in_memory(X: Any) -> Table:
    """Check the shape of X and keep its values where they are."""
    is_annotated = hasattr(X, "var_names") and hasattr(X, "X")
    if is_annotated and (hasattr(X, "obs") or hasattr(X, "obs_names")):
        return _annotated(X)
    values = as_frame(X)
    if isinstance(values, pd.Series):
        values = values.to_frame()
    elif isinstance(values, np.ma.MaskedArray):
        values = to_floats(values, "X")
    elif not isinstance(values, pd.DataFrame) and not sparse.issparse(values):
        values = as_array(values, "X")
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
    if not has_row_labels(X):
        table.row_labels = None
    return table


def _annotated(data: Any) -> Table:
    """An AnnData or its ``raw``, which has no ``obs``, known by their attributes."""
    if data.X is None:
        raise ValueError("This AnnData has no X. Pass one of its layers, as data.to_df(layer).")
    values, obs = data.X, getattr(data, "obs", None)
    if library_of(values) == "dask":
        values = values.compute()
    table = in_memory(values.to_memory() if hasattr(values, "to_memory") else values)
    named = table.renamed(as_names(data.var_names, "var_names"))
    return named.replaced(row_labels=data.obs_names if obs is None else obs.index, annotations=obs)
