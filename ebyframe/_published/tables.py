"""The tables of results that other tools write, known by the names of their columns."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._arguments.containers import as_frame
from ebyframe._arguments.messages import listing
from ebyframe._arguments.numbers import separator_hint, to_floats
from ebyframe._published.errors import interval_errors, pvalue_errors, recovered_df
from ebyframe._typing import Floats

# Each role's usual names, in lower case and without punctuation.
_ROLES = {
    "name": "term snp rsid rsids markername locus variantid snpid id geneid gene unnamed0 rownames",
    "log2FoldChange": "log2foldchange",
    "lfcSE": "lfcse",
    "logFC": "logfc",
    "estimate": "estimate",
    "beta": "beta b effect effectsize logor",
    "OR": "or oddsratio",
    "SE": "stderror se stderr standarderror sebeta logorse",
    "L95": "l95 or95cil cilower orl95 or95l",
    "U95": "u95 or95ciu ciupper oru95 or95u",
    "statistic": "statistic t stat tstat",
    "p": "pvalue p pval",
    "df": "df",
}
_LOOKED_FOR = (
    "log2FoldChange and lfcSE (DESeq2); logFC, t and P.Value (limma); estimate and std.error "
    "(broom); beta or OR, with SE, L95 and U95, or p (association studies)"
)


class _Results:
    def __init__(self, frame: pd.DataFrame) -> None:
        spelled = {
            re.sub(r"[^a-z0-9]", "", str(name).lower()): at for at, name in enumerate(frame.columns)
        }
        self.columns = {
            role: frame.iloc[:, found[0]]
            for role, names in _ROLES.items()
            if (found := [spelled[name] for name in names.split() if name in spelled])
        }
        labels = self.columns.get("name")
        is_named = labels is not None and labels.is_unique and labels.notna().all()
        self.names = pd.Index(labels.to_numpy()) if labels is not None and is_named else frame.index
        if labels is not None and not is_named:
            # A name that repeats is told apart by its row.
            self.names = pd.MultiIndex.from_arrays(
                [labels.astype(str), np.arange(len(frame))], names=[labels.name, "row"]
            )

    def has(self, *roles: str) -> bool:
        return all(role in self.columns for role in roles)

    def __getitem__(self, role: str) -> Floats:
        return to_floats(self.columns[role], f"Column {self.columns[role].name!r}")

    def df(self, statistic: Floats) -> Any:
        if self.has("df"):
            return self["df"]
        return recovered_df(statistic, self["p"], self.names) if self.has("p") else None


def _agree(first: Floats, second: Floats) -> bool:
    """Whether two versions of the statistics are the same but for rounding, in most rows."""
    ratio = np.abs(first / second)
    ratio = ratio[np.isfinite(ratio) & (np.abs(second) > 0.5)]
    return not len(ratio) or bool(np.median(np.abs(ratio - 1)) < 0.05)


def read_results(table: Any) -> tuple[Floats, Floats, Any, pd.Index, str]:
    """Estimates, standard errors, degrees of freedom, names, and what the estimates are."""
    frame = as_frame(table)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"table must be a data frame, as pandas.read_csv gives; got {type(table).__name__}."
        )
    found = _Results(frame)
    with np.errstate(divide="ignore", invalid="ignore"):
        for reader in (_deseq2, _limma, _broom, _association):
            if (read := reader(found)) is not None:
                estimate, stderr, df, description = read
                return (
                    np.where(np.isinf(estimate), np.nan, estimate),
                    stderr,
                    df,
                    found.names,
                    description,
                )
    hint = separator_hint(frame.columns[0]) if frame.shape[1] == 1 else ""
    raise ValueError(
        f"The columns {listing(frame.columns)} are not those of a known table.{hint} It looked for "
        f"{_LOOKED_FOR}. Pass your columns to Estimates, from_interval or from_pvalues."
    )


def _deseq2(found: _Results) -> Any:
    if not found.has("log2FoldChange", "lfcSE"):
        return None
    estimate, stderr = found["log2FoldChange"], found["lfcSE"]
    if found.has("p"):
        if not found.has("statistic") and not _agree(
            estimate / stderr, special.ndtri(found["p"] / 2)
        ):
            raise ValueError(
                "log2FoldChange / lfcSE does not give pvalue, so these estimates seem to be "
                "shrunken, and intervals around them would not cover. Pass the table of results(), "
                "from before lfcShrink."
            )
        # DESeq2 withholds the p-value of a gene with an outlying count.
        stderr = np.where(np.isnan(found["p"]), np.nan, stderr)
    return estimate, stderr, None, "log2 fold change"


def _limma(found: _Results) -> Any:
    if not found.has("logFC", "statistic", "p"):
        return None
    estimate, statistic = found["logFC"], found["statistic"]
    return estimate, np.abs(estimate / statistic), found.df(statistic), "log2 fold change"


def _broom(found: _Results) -> Any:
    if not found.has("estimate", "SE"):
        return None
    estimate, stderr, description = found["estimate"], found["SE"], ""
    statistic = found["statistic"] if found.has("statistic") else estimate / stderr
    if not _agree(estimate / stderr, statistic):
        # With exponentiate = TRUE, broom leaves the standard errors on the log scale.
        estimate, description = np.log(estimate), "logarithm of the estimate"
        if not (found["estimate"] > 0).any() or not _agree(estimate / stderr, statistic):
            raise ValueError(
                "statistic is not estimate / std.error, so the columns may be on different "
                "scales. If they are on one, pass them to Estimates."
            )
    return estimate, stderr, found.df(statistic), description


def _association(found: _Results) -> Any:
    is_ratio = not found.has("beta")
    if is_ratio and not found.has("OR"):
        return None
    estimate, description = (
        (np.log(found["OR"]), "log odds ratio") if is_ratio else (found["beta"], "")
    )
    if found.has("SE"):
        stderr = found["SE"]
        if (
            is_ratio
            and found.has("p")
            and not _agree(estimate / stderr, special.ndtri(found["p"] / 2))
        ):
            raise ValueError(
                "log(OR) / SE does not give p, so SE may not be that of the logarithm. Use "
                "Estimates.from_pvalues(numpy.log(OR), p)."
            )
    elif found.has("L95", "U95"):
        stderr = interval_errors(
            found["L95"], found["U95"], found.names, level=0.95, log=is_ratio or found.has("OR")
        )[1]
    elif found.has("p"):
        stderr = pvalue_errors(estimate, found["p"], np.full(len(estimate), np.inf), found.names)
    else:
        return None
    return estimate, stderr, None, description
