"""Estimates, standard errors, degrees of freedom and names from the results of statsmodels.

statsmodels is not imported, and its results share no class. So a result is typed ``Any``, and its
kind is told from its attributes. ``owner`` names a fit in messages, and warnings are gathered in
``notices`` to be given once all is read.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ebyframe._input.messages import listing, plain, warn
from ebyframe._typing import Floats, Label, Mask
from ebyframe.exceptions import ApproximationWarning, NoEvidenceWarning

# With fewer clusters than this, the normal law is too narrow for clustered standard errors.
_FEW_CLUSTERS = 30
# A singular value below this share of the largest is 0, for columns of unit length.
_RANK_TOLERANCE = 1e-12
# A column with more than this part in the null space of the design is not determined.
_NULL_SPACE_TOLERANCE = 1e-7

_Names: TypeAlias = pd.Index | Sequence[Label] | None


class _ModelColumns(NamedTuple):
    """These are the arguments of ``Estimates``. A df of None means the normal law."""

    estimate: Floats
    stderr: Floats
    df: Floats | float | None
    names: _Names


def statsmodels_columns(result: Any) -> _ModelColumns:
    """Carry out ``Estimates.from_statsmodels``."""
    notices: list[Warning] = []
    if isinstance(result, Mapping | pd.Series):
        columns = _stacked(result, notices)
    else:
        columns = _one_result(result, "the fit", notices)
    warn(notices)
    return columns


def _stacked(results: Mapping[Label, object] | pd.Series, notices: list[Warning]) -> _ModelColumns:
    """Several results one after another, under the names (model, term)."""
    if not len(results):
        raise ValueError("result is empty. Map a name to each fitted model.")
    parts = []
    names = []
    for key, result in results.items():
        estimate, stderr, df, terms = _one_result(result, f"the fit {plain(key)!r}", notices)
        parts.append(np.broadcast_arrays(estimate, stderr, np.inf if df is None else df))
        if terms is None:
            terms = range(len(estimate))
        names += [(key, term) for term in terms]
    estimate, stderr, df = np.concatenate(parts, axis=1)
    index = pd.MultiIndex.from_tuples(names, names=["model", "term"])
    return _ModelColumns(estimate, stderr, df, index)


def _one_result(result: Any, owner: str, notices: list[Warning]) -> _ModelColumns:
    """Read the result of ``t_test``, of ``get_margeff`` or of ``fit``."""
    if getattr(result, "effect", None) is not None and hasattr(result, "sd"):
        df = result.df_denom if result.distribution == "t" else None
        names = getattr(result, "c_names", None)
        return _ModelColumns(np.ravel(result.effect), np.ravel(result.sd), df, names)
    if hasattr(result, "margeff_options"):
        fit = result.results
        estimate, stderr, names = _marginal_effects(result)
    elif hasattr(result, "params") and hasattr(result, "bse"):
        fit = result
        estimate, stderr, names = _coefficients(result)
    else:
        raise TypeError(
            "result must have params and bse, as model.fit() returns, come from t_test or "
            f"get_margeff, or be a dict of those; got {type(result)}."
        )

    is_free_column = _undetermined_columns(fit)
    if is_free_column.any():
        terms = pd.RangeIndex(len(estimate)) if names is None else pd.Index(names)
        if fit is result:
            is_free = _among_parameters(is_free_column, fit)
        else:
            # Marginal effects leave some columns out, so they are matched by name.
            free_names = np.array(fit.model.exog_names[: len(is_free_column)])[is_free_column]
            is_free = terms.get_level_values(-1).isin(free_names)
        estimate[is_free] = np.nan
        stderr[is_free] = np.nan
        notices.append(
            NoEvidenceWarning(
                f"The design of {owner} is singular, so the data do not determine "
                f"{listing(terms[is_free])}. Each gets the whole line and still counts in K. Drop "
                "the columns that others add up to, and fit again."
            )
        )
    return _ModelColumns(estimate, stderr, _degrees_of_freedom(fit, owner, notices), names)


def _degrees_of_freedom(fit: Any, owner: str, notices: list[Warning]) -> float | None:
    """The fit's own df, or None for the normal law; but with few clusters, one less than those."""
    df: float | None = None
    if getattr(fit, "use_t", False):
        # Clustered errors have fewer degrees of freedom than the residuals.
        df = getattr(fit, "df_resid_inference", None) or fit.df_resid

    covariance = getattr(fit, "cov_type", None)
    if covariance in ("cluster", "hac-panel"):
        cluster_counts = getattr(fit, "n_groups", None)
        way_out = "Fit with use_t=True to get the same from statsmodels."
    elif covariance in ("robust", "bias_reduced"):
        # These are the sandwich estimates of GEE.
        cluster_counts = getattr(fit.model, "num_group", None)
        way_out = "To choose the law yourself, pass params, bse and df to Estimates."
    else:
        return df
    if cluster_counts is None:
        return df
    # Errors that are clustered two ways have a count for each.
    count = int(np.min(cluster_counts))
    if count >= _FEW_CLUSTERS:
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


def _undetermined_columns(fit: Any) -> Mask:
    """Mark the columns of the design whose coefficients can move without moving the fit.

    They are those with a part in the design's null space. statsmodels gives them numbers all the
    same, from a pseudo-inverse. A fit with constraints or with no design gives an empty mask.
    """
    model = getattr(fit, "model", None)
    design = getattr(model, "wexog", getattr(model, "exog", None))
    if design is None or np.ndim(design) != 2 or getattr(fit, "constraints", None) is not None:
        return np.zeros(0, dtype=bool)
    factor = np.linalg.qr(np.asarray(design, dtype=float), mode="r")
    lengths = np.linalg.norm(factor, axis=0)
    _, singular_values, directions = np.linalg.svd(factor / np.where(lengths > 0, lengths, 1))
    rank = np.sum(singular_values > singular_values[0] * _RANK_TOLERANCE)
    return np.asarray(np.linalg.norm(directions[rank:], axis=0) > _NULL_SPACE_TOLERANCE)


def _among_parameters(is_free_column: Mask, fit: Any) -> Mask:
    """Turn a mask over the design's columns into one over all the parameters of all equations."""
    shape = np.shape(fit.params)
    n_extra = shape[0] - len(is_free_column)
    # Those of zero inflation come before the design's, and variances and dispersions come after.
    n_before = getattr(fit.model, "k_inflate", 0)
    are_after = hasattr(fit, "fe_params") or getattr(fit.model, "k_extra", 0) == n_extra
    if n_extra and not (n_before or are_after):
        # Where the design's columns stand among the parameters is not known.
        return np.ones(np.prod(shape), dtype=bool)
    in_one_equation = np.pad(is_free_column, (n_before, n_extra - n_before))
    return np.tile(in_one_equation, np.prod(shape[1:], dtype=int))


def _marginal_effects(result: Any) -> tuple[Floats, Floats, _Names]:
    if result.margeff_options["at"] == "all":
        raise ValueError("Marginal effects at='all' have no standard errors. Use at='overall'.")
    table = result.summary_frame()
    return np.array(table.iloc[:, 0], float), np.array(table.iloc[:, 1], float), table.index


def _coefficients(result: Any) -> tuple[Floats, Floats, _Names]:
    """A fit's estimates, standard errors and names, one equation after another."""
    estimate = np.array(result.params, dtype=float)
    stderr = np.array(result.bse, dtype=float)
    if hasattr(result, "fe_params"):
        # A mixed model holds its variances divided by the scale. Their errors are far from normal.
        variances = slice(len(result.fe_params), None)
        estimate[variances] *= result.scale
        stderr[variances] = np.nan
    names = getattr(getattr(result, "model", None), "exog_names", None)
    if isinstance(result.params, pd.Series | pd.DataFrame):
        names = result.params.index
    elif names is not None and len(names) != len(estimate):
        names = None
    if estimate.ndim == 2:
        terms = range(len(estimate)) if names is None else names
        names = pd.MultiIndex.from_product([_equations(result), terms], names=["equation", "term"])
    return estimate.T.ravel(), stderr.T.ravel(), names


def _equations(result: Any) -> pd.Index | range:
    """The names of the equations of a fit that has a column of parameters for each."""
    n_equations = np.shape(result.params)[1]
    is_multinomial = getattr(result.model, "J", None) == n_equations + 1
    if not is_multinomial:
        return getattr(result.params, "columns", range(n_equations))
    # A multinomial model's columns are numbered from 0, and stand for the outcomes after the first.
    index = getattr(result.conf_int(), "index", None)
    return index.unique(0) if isinstance(index, pd.MultiIndex) else range(1, n_equations + 1)
