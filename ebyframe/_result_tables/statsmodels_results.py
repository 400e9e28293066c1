"""Estimates, standard errors, degrees of freedom and names from the results of statsmodels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._input.messages import listing, plain, warn
from ebyframe._typing import Floats, Mask
from ebyframe.exceptions import ApproximationWarning, NoEvidenceWarning

_FEW_CLUSTERS = 30

_Columns = tuple[Floats, Floats, Any, Any]


def statsmodels_columns(result: Any) -> _Columns:
    notices: list[Warning] = []
    if isinstance(result, Mapping | pd.Series):
        columns = _stacked(result, notices)
    else:
        columns = _one_result(result, "the fit", notices)
    warn(notices)
    return columns


def _stacked(results: Any, notices: list[Warning]) -> _Columns:
    if not len(results):
        raise ValueError("result is empty. Map a name to each fitted model.")
    parts, names = [], []
    for key, result in results.items():
        estimate, stderr, df, terms = _one_result(result, f"the fit {plain(key)!r}", notices)
        parts.append(np.broadcast_arrays(estimate, stderr, np.inf if df is None else df))
        names += [(key, term) for term in (range(len(estimate)) if terms is None else terms)]
    estimate, stderr, df = np.concatenate(parts, axis=1)
    return estimate, stderr, df, pd.MultiIndex.from_tuples(names, names=["model", "term"])


def _one_result(result: Any, owner: str, notices: list[Warning]) -> _Columns:
    if getattr(result, "effect", None) is not None and hasattr(result, "sd"):
        df = result.df_denom if result.distribution == "t" else None
        return np.ravel(result.effect), np.ravel(result.sd), df, getattr(result, "c_names", None)
    if hasattr(result, "margeff_options"):
        fit, (estimate, stderr, names) = result.results, _marginal_effects(result)
    elif hasattr(result, "params") and hasattr(result, "bse"):
        fit, (estimate, stderr, names) = result, _coefficients(result)
    else:
        raise TypeError(
            "result must have params and bse, as model.fit() returns, come from t_test or "
            f"get_margeff, or be a dict of those; got {type(result)}."
        )
    if (is_free := _undetermined(fit)).any():
        terms = pd.RangeIndex(len(estimate)) if names is None else pd.Index(names)
        if fit is not result:
            free = np.array(fit.model.exog_names[: len(is_free)])[is_free]
            is_free = terms.get_level_values(-1).isin(free)
        else:
            is_free = _among_coefficients(is_free, fit)
        estimate[is_free] = stderr[is_free] = np.nan
        notices.append(
            NoEvidenceWarning(
                f"The design of {owner} is singular, so the data do not determine "
                f"{listing(terms[is_free])}. Each gets the whole line and still counts in K. Drop "
                "the columns that others add up to, and fit again."
            )
        )
    return estimate, stderr, _degrees_of_freedom(fit, owner, notices), names


def _degrees_of_freedom(fit: Any, owner: str, notices: list[Warning]) -> Any:
    uses_t, kind = getattr(fit, "use_t", False), getattr(fit, "cov_type", None)
    # Clustered errors have fewer degrees of freedom than the residuals.
    df = (getattr(fit, "df_resid_inference", None) or fit.df_resid) if uses_t else None
    clusters = getattr(fit, "n_groups", None) if kind in ("cluster", "hac-panel") else None
    way_out = "Fit with use_t=True to get the same from statsmodels."
    if kind in ("robust", "bias_reduced"):
        clusters = getattr(fit.model, "num_group", None)
        way_out = "To choose the law yourself, pass params, bse and df to Estimates."
    if clusters is None or (count := int(np.min(clusters))) >= _FEW_CLUSTERS:
        return df
    if df is None or df >= count:
        notices.append(
            ApproximationWarning(
                f"The standard errors of {owner} rest on only {count} clusters, too few for the "
                f"normal law, so Student's t with {count - 1} df was taken. {way_out} With unequal "
                "clusters even that is too narrow; for means, RobustCI takes clusters=."
            )
        )
    return count - 1 if count > 1 else np.nan


def _undetermined(fit: Any) -> Mask:
    """The columns of the design whose coefficients can move without moving the fit."""
    model = getattr(fit, "model", None)
    design: Any = getattr(model, "wexog", getattr(model, "exog", None))
    if np.ndim(design) != 2 or getattr(fit, "constraints", None) is not None:
        return np.zeros(0, dtype=bool)
    triangle = np.linalg.qr(np.asarray(design, dtype=float), mode="r")
    lengths = np.linalg.norm(triangle, axis=0)
    _, singular, directions = np.linalg.svd(triangle / np.where(lengths > 0, lengths, 1))
    rank = np.sum(singular > singular[0] * 1e-12)
    return np.asarray(np.linalg.norm(directions[rank:], axis=0) > 1e-7)


def _among_coefficients(is_free: Mask, fit: Any) -> Mask:
    """A mask over the design's columns, as one over all the parameters."""
    shape, model = np.shape(fit.params), fit.model
    extra, start = shape[0] - len(is_free), getattr(model, "k_inflate", 0)
    if extra and not (start or hasattr(fit, "fe_params") or getattr(model, "k_extra", 0) == extra):
        # Where the design's columns stand among the parameters is not known.
        return np.ones(np.prod(shape), dtype=bool)
    return np.tile(np.pad(is_free, (start, extra - start)), np.prod(shape[1:], dtype=int))


def _marginal_effects(result: Any) -> tuple[Floats, Floats, Any]:
    if result.margeff_options["at"] == "all":
        raise ValueError("Marginal effects at='all' have no standard errors. Use at='overall'.")
    table = result.summary_frame()
    return np.array(table.iloc[:, 0], float), np.array(table.iloc[:, 1], float), table.index


def _coefficients(result: Any) -> tuple[Floats, Floats, Any]:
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
    return estimate.T.ravel(), stderr.T.ravel(), names


def _equations(result: Any) -> Any:
    size = np.shape(result.params)[1]
    if getattr(result.model, "J", None) != size + 1:
        return getattr(result.params, "columns", range(size))
    # A multinomial model's columns are numbered from 0, and stand for the outcomes after the first.
    index = getattr(result.conf_int(), "index", None)
    return index.unique(0) if isinstance(index, pd.MultiIndex) else range(1, size + 1)
