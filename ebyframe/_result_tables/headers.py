"""Which column of a table plays which role, which rows are candidates, and what they are called."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._input.columns import find_column
from ebyframe._input.labels import as_names

# A tool is its role=header pairs. Headers are pooled, an earlier one is preferred, and case and
# punctuation do not count. The roles that are not plain:
#   estimate, linear, log2, odds, hazard, ratio   the estimate; only the first leaves its scale open
#   logse                   the standard error of a logarithm
#   statistic, t, z, square the statistic; the first leaves its law open
#   pt, pz, log10p          the p-value of a t or a z test, and its logarithm
#   student, shrunken       any column that shows the errors to be t, or the estimates shrunken
_TOOLS = {
    "DESeq2": "log2=log2FoldChange stderr=lfcSE p=pvalue adjusted=padj shrunken=svalue,lfsr",
    "limma": "log2=logFC t=t lower=CI.L upper=CI.R adjusted=adj.P.Val student=AveExpr",
    "edgeR": "square=LR,F adjusted=FDR",
    "broom": "name=term,contrast estimate=estimate stderr=robust.se,std.error df=df "
    "statistic=statistic,stat lower=conf.low upper=conf.high adjusted=adj.p.value",
    "emmeans": "estimate=emmean,lsmean,response,rate odds=odds.ratio ratio=ratio t=t.ratio "
    "z=z.ratio lower=lower.CL,asymp.LCL upper=upper.CL,asymp.UCL null=null,null.value",
    "R's summaries": "t=t.value z=z.value pt=Pr(>|t|) pz=Pr(>|z|) lower=2.5% upper=97.5%",
    "statsmodels": "linear=coef,dy/dx stderr=std.err z=z pt=P>|t| pz=P>|z| "
    "lower=[0.025,Conf.Int.Low upper=0.975],Conf.Int.Upp.,Cont.Int.Hi.",
    "survival, lifelines": "hazard=exp(coef) logse=se(coef) lower=coef.lower.95%,lower.95 "
    "upper=coef.upper.95%,upper.95",
    "PLINK": "name=SNP linear=BETA odds=OR stderr=SE logse=LOG(OR)_SE t=T_STAT z=Z_STAT p=P "
    "lower=L95 upper=U95 test=TEST",
    "GWAS Catalog": "name=rsid,rsids,MarkerName,Locus,variant_id hazard=hazard_ratio,HR "
    "stderr=standard_error log10p=neg_log_10_p_value lower=ci_lower upper=ci_upper",
    "REGENIE, SAIGE": "name=SNPID,ID,MarkerID square=CHISQ log10p=LOG10P,NEG_LOG10_P,mlogp",
    "other studies": "linear=Effect,effect_size,logOR,logHR,b ratio=RR,risk_ratio,rate_ratio,IRR "
    "stderr=sebeta z=zscore p=pval lower=OR_95_CI_l,OR_L95,OR_95L,lower "
    "upper=OR_95_CI_u,OR_U95,OR_95U,upper",
    "scanpy": "name=gene_id,gene,names log2=logfoldchanges statistic=scores p=pvals "
    "adjusted=pvals_adj",
    "Seurat": "log2=avg_log2FC adjusted=p_val_adj",
    "row names": "name=Unnamed:0,rownames,Coefficient,covariate,",
}
# The roles of the columns that each argument of from_table stands for; the first is the default.
_ARGUMENTS = {
    "estimate": ("estimate", "linear", "log2", "odds", "hazard", "ratio"),
    "stderr": ("stderr", "logse"),
    "statistic": ("statistic", "t", "z", "square"),
    "pvalue": ("p", "pt", "pz", "log10p"),
    "lower": ("lower",),
    "upper": ("upper",),
    "df": ("df",),
}
RATIOS = "odds", "hazard", "ratio"
TOOLS = ", ".join(list(_TOOLS)[:-1])


def _spelled(header: Any) -> str:
    return re.sub(r"[^a-z0-9]", "", str(header).lower())


_ROLES = {
    _spelled(header): role
    for line in _TOOLS.values()
    for role, headers in (pair.split("=") for pair in line.split())
    for header in headers.split(",")
}


def column_named(frame: pd.DataFrame, header: Any, argument: str) -> pd.Series:
    return frame.iloc[:, find_column(header, frame.columns, argument, table="the table")]


def role_of(column: pd.Series) -> str:
    return _ROLES.get(_spelled(column.name), "")


def with_role(frame: pd.DataFrame, *roles: str, or_empty: bool = False) -> list[pd.Series]:
    """The columns that have one of the roles and are not empty, the preferred one first."""
    spelled = [_spelled(header) for header in frame.columns]
    columns = [
        frame.iloc[:, at]
        for header, role in _ROLES.items()
        if role in roles
        for at, found in enumerate(spelled)
        if found == header
    ]
    filled = [each for each in columns if each.iloc[:99].notna().any() or each.notna().any()]
    return filled or (columns if or_empty else [])


def assign_roles(
    frame: pd.DataFrame, named: Mapping[str, Any]
) -> dict[str, list[tuple[str, pd.Series]]]:
    """For each argument, the columns that could serve, with their roles."""
    found: dict[str, list[tuple[str, pd.Series]]] = {}
    # A table in which every fit failed is still read, and gives no evidence.
    has_failed = not with_role(frame, *_ARGUMENTS["estimate"]) and named["estimate"] is None
    taken = [header for header in named.values() if header is not None and header is not False]
    for argument, roles in _ARGUMENTS.items():
        if (header := named.get(argument)) is None:
            known = with_role(frame, *roles, or_empty=has_failed)
            known = [each for each in known if each.name not in taken]
            # One tool's header for a number is another's for a label.
            columns = [each for each in known if _has_numbers(each)] or known[:1]
        else:
            columns = [] if header is False else [column_named(frame, header, argument)]
        found[argument] = [(role_of(c) if role_of(c) in roles else roles[0], c) for c in columns]
    return found


def _has_numbers(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return True
    return bool(pd.to_numeric(column.dropna().iloc[:999].astype(object), "coerce").notna().any())


# What PLINK and REGENIE call the test of the variant itself, under each genetic model.
_VARIANT_TESTS = "ADD", "DOM", "REC", "HOM", "HET"


def candidate_rows(frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The table without its rows for covariates, and a sentence if it had any."""
    for column in with_role(frame, "test"):
        kinds = set(column.dropna().unique())
        test = next((kind for kind in _VARIANT_TESTS if kind in kinds), None)
        if test and len(kinds) > 1:
            kept = frame[column.isin([test]).to_numpy()]
            return kept, f" Only the {len(kept):,} rows whose {column.name!r} is {test} are taken."
    return frame, ""


def row_names(frame: pd.DataFrame, named: Any, numbers: list[Any]) -> pd.Index:
    """Unique names, from the columns that the user named or else from those that are no numbers."""
    if named is not None:
        headers = named if isinstance(named, list) else [named]
        return as_names(_joined([column_named(frame, each, "names") for each in headers]), "names")
    known = with_role(frame, "name")
    if known and _are_distinct(known[0]):
        return _joined(known[:1])
    for column in known[1:]:
        if _is_text(column) and _are_distinct(column):
            return _joined([column])
    if not known and frame.index.is_unique and not any(_is_text(c) for _, c in frame.items()):
        return frame.index
    # Labels are text, or whole numbers that lead the table or repeat.
    start = min(at for at, header in enumerate(frame.columns) if header in numbers)
    others = [
        column
        for at, (header, column) in enumerate(frame.items())
        if header not in numbers
        and not role_of(column)
        and (_is_text(column) or (_is_whole(column) and (at < start or _repeats(column))))
    ]
    if known:
        return _told_apart(known[0], others)
    if not frame.index.is_unique:
        return _told_apart(pd.Series(frame.index.to_flat_index(), frame.index), others)
    leading = [each for each in others if each.name in frame.columns[:start]]
    if frame.index.dtype.kind in "iu" and any(map(_is_text, leading)):
        for stop in range(1, len(leading) + 1):
            names = _joined(leading[:stop])
            if names.inferred_type != "integer" and names.is_unique:
                return names
    return frame.index


def _told_apart(labels: pd.Series, others: list[pd.Series]) -> pd.Index:
    """Names that repeat, with the columns that say which model each is from, or else the row."""
    if labels.notna().all():
        repeats = labels.duplicated(keep=False).to_numpy()
        groups = [[each] for each in others] + [others[:stop] for stop in range(2, len(others) + 1)]
        for group in groups:
            if _joined([each[repeats] for each in (*group, labels)]).is_unique:
                return _joined([*group, labels])
    rows = np.arange(len(labels))
    return pd.MultiIndex.from_arrays([labels.astype(str), rows], names=[labels.name, "row"])


def _joined(columns: list[pd.Series]) -> pd.Index:
    if len(columns) > 1:
        return pd.MultiIndex.from_arrays(columns)
    return pd.Index(np.array(columns[0]))


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OU"


def _is_whole(column: pd.Series) -> bool:
    kind = column.dtype.kind
    return kind in "biu" or (kind == "f" and bool((column % 1 == 0).all()))


def _repeats(column: pd.Series) -> bool:
    return bool(2 * column.nunique() <= len(column))


def _are_distinct(column: pd.Series) -> bool:
    values = np.asarray(column)
    if values.dtype == object and pd.api.types.infer_dtype(values, skipna=False) == "string":
        # Sorting their hashes is several times faster than a hash table of millions of strings.
        hashes = np.fromiter(map(hash, values), np.int64, len(values))
        hashes.sort()
        if (hashes[1:] != hashes[:-1]).all():
            return True
    return bool(column.notna().all() and column.is_unique)
