"""Estimates, standard errors, degrees of freedom and names from the results of statsmodels."""

from typing import Any

import numpy as np
import pandas as pd


def statsmodels_columns(result: Any) -> tuple[Any, Any, Any, Any]:
    if getattr(result, "effect", None) is not None and hasattr(result, "sd"):
        df = result.df_denom if result.distribution == "t" else None
        return np.ravel(result.effect), np.ravel(result.sd), df, getattr(result, "c_names", None)
    if not (hasattr(result, "params") and hasattr(result, "bse")):
        raise TypeError(
            "result must have params and bse, as model.fit() returns, or come from t_test; got "
            f"{type(result)}."
        )
    df = None
    if getattr(result, "use_t", False):
        # Clustered errors have fewer degrees of freedom than the residuals.
        df = getattr(result, "df_resid_inference", None) or result.df_resid
    estimate, stderr = np.array(result.params, dtype=float), np.array(result.bse, dtype=float)
    if hasattr(result, "fe_params"):
        # A mixed model holds its variances divided by the scale.
        variances = slice(len(result.fe_params), None)
        estimate[variances], stderr[variances] = estimate[variances] * result.scale, np.nan
    names = getattr(getattr(result, "model", None), "exog_names", None)
    if isinstance(result.params, pd.Series | pd.DataFrame):
        names = result.params.index
    elif names is not None and len(names) != len(estimate):
        names = None
    if estimate.ndim == 2:
        terms = range(len(estimate)) if names is None else names
        names = pd.MultiIndex.from_product([_equations(result), terms], names=["equation", "term"])
    return estimate.T.ravel(), stderr.T.ravel(), df, names


def _equations(result: Any) -> Any:
    size = np.shape(result.params)[1]
    if getattr(result.model, "J", None) != size + 1:
        return getattr(result.params, "columns", range(size))
    # A multinomial model's columns are numbered from 0, and stand for the outcomes after the first.
    index = getattr(result.conf_int(), "index", None)
    return index.unique(0) if isinstance(index, pd.MultiIndex) else range(1, size + 1)
