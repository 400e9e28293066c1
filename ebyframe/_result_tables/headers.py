"""Which column of a table plays which role, which rows are candidates, and what they are called."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ebyframe._input.columns import find_column
from ebyframe._input.labels import as_names
from ebyframe._typing import Label

# Each tool's headers, as role=header,header. The headers of all the tools are pooled, an earlier
# one is preferred, and case and punctuation do not count. The roles are:
#   name                      what the row is called
#   estimate                  an estimate that may or may not be a ratio
#   linear, log2              an estimate that is no ratio, and one that is a log2 fold change
#   odds, hazard, ratio       an estimate that is a ratio
#   stderr, logse             a standard error, and one that is surely that of a logarithm
#   statistic, t, z, square   a test statistic: of any law, of t, of the normal law, or squared
#   p, pt, pz, log10p         a p-value: of any test, of a t test, of a z test, or its logarithm
#   lower, upper, df, null    the limits, the degrees of freedom, and the value that was tested
#   adjusted                  an adjusted p-value, which is never used
#   test                      which term of the model a row is about
#   student, shrunken         any column that shows the tests to be t, or the estimates shrunken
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
# For a message. The last entry is no tool.
TOOLS = ", ".join(list(_TOOLS)[:-1])
# What PLINK and REGENIE call the test of the variant itself, under each genetic model.
_VARIANT_TESTS = "ADD", "DOM", "REC", "HOM", "HET"

# With one of these words, a header is not that of a p-value as the test gave it.
_NO_PLAIN_PVALUE = frozenset(["adj", "adjusted", "corrected", "fdr", "bonferroni", "log", "ln"])

# For each argument of from_table, the columns that could serve, with their roles; the best first.
Candidates = dict[str, list[tuple[str, pd.Series]]]


def _normalised(header: Label) -> str:
    return re.sub(r"[^a-z0-9]", "", str(header).lower())


def _roles_by_header() -> dict[str, str]:
    roles = {}
    for entries in _TOOLS.values():
        for entry in entries.split():
            role, headers = entry.split("=")
            for header in headers.split(","):
                roles[_normalised(header)] = role
    return roles


_ROLES = _roles_by_header()


def column_named(frame: pd.DataFrame, header: Label, argument: str) -> pd.Series:
    return frame.iloc[:, find_column(header, frame.columns, argument, table="the table")]


def role_of(column: pd.Series) -> str:
    """The role that a column's header suggests, or "" if the header is not known."""
    return _ROLES.get(_normalised(column.name), "")


def with_role(frame: pd.DataFrame, *roles: str, or_empty: bool = False) -> list[pd.Series]:
    """The columns that have one of the roles and are not empty, the preferred one first.

    With ``or_empty``, empty columns are returned if there are no others.
    """
    headers = [_normalised(header) for header in frame.columns]
    wanted = [header for header, role in _ROLES.items() if role in roles]
    places = [place for known in wanted for place, header in enumerate(headers) if header == known]
    columns = [frame.iloc[:, place] for place in places]
    filled = [column for column in columns if _has_values(column)]
    if filled or not or_empty:
        return filled
    return columns


def assign_roles(frame: pd.DataFrame, named: Mapping[str, Label]) -> Candidates:
    """Find the candidates for each argument. ``named`` has a header, None or False for each."""
    # A table in which every fit failed is still read, and gives no evidence.
    has_failed = not with_role(frame, *_ARGUMENTS["estimate"]) and named["estimate"] is None
    taken = [header for header in named.values() if header is not None and header is not False]
    own = _own_columns(frame, taken)
    has_other_set = _has_other_set(frame, named["estimate"], own)
    candidates: Candidates = {}
    for argument, roles in _ARGUMENTS.items():
        header = named.get(argument)
        if header is None and argument in own:
            candidates[argument] = own[argument]
            continue
        if header is None and has_other_set and argument != "df":
            columns = []
        elif header is None:
            known = with_role(frame, *roles, or_empty=has_failed)
            known = [column for column in known if column.name not in taken]
            # One tool's header for a number is another's for a label.
            columns = [column for column in known if _has_numbers(column)] or known[:1]
        elif header is False:
            columns = []
        else:
            columns = [column_named(frame, header, argument)]
        candidates[argument] = []
        for column in columns:
            role = role_of(column)
            candidates[argument].append((role if role in roles else roles[0], column))
    return candidates


class _Qualified(NamedTuple):
    """A column whose header is a known one with a prefix or a suffix, as "lc_standard_error" is."""

    column: pd.Series
    role: str
    qualifier: tuple[str, ...]
    is_prefix: bool

    def goes_with(self, header: Label) -> bool:
        """Whether a header has this qualifier at the same end, or words with those initials."""
        words = _words(header)
        qualifier = "".join(self.qualifier)
        for size in range(1, len(words) + 1):
            end = words[:size] if self.is_prefix else words[-size:]
            initials = "".join(word[0] for word in end)
            if qualifier == "".join(end) or (size > 1 and qualifier == initials):
                return True
        return False


def _words(header: Label) -> tuple[str, ...]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(header))
    return tuple(re.findall(r"[a-z]+|[0-9]+", spaced.lower()))


def _qualified(frame: pd.DataFrame, argument: str) -> list[_Qualified]:
    """The numeric columns that could serve for an argument under a prefix or a suffix."""
    found = []
    for header, column in frame.items():
        words = _words(header)
        if role_of(column):
            continue
        # The longest known header comes first, so that "lc_p_value" is not "lc_p" and "value".
        splits = [
            _Qualified(column, _ROLES["".join(known)], qualifier, is_prefix)
            for size in range(1, len(words))
            for qualifier, known, is_prefix in [
                (words[:size], words[size:], True),
                (words[-size:], words[:-size], False),
            ]
            if "".join(known) in _ROLES
        ]
        shortest = [each for each in splits if len(each.qualifier) == len(splits[0].qualifier)]
        for each in shortest:
            is_altered = argument == "pvalue" and not _NO_PLAIN_PVALUE.isdisjoint(each.qualifier)
            if each.role in _ARGUMENTS[argument] and not is_altered and _has_numbers(column):
                found.append(each)
    return found


def _own_columns(frame: pd.DataFrame, named_headers: list[Label]) -> Candidates:
    """The columns that share a prefix or a suffix with a named one; of several, the longest."""
    own: Candidates = {}
    if not named_headers:
        return own
    others = {_words(header) for header in frame.columns if header not in named_headers}
    for argument in _ARGUMENTS:
        matches = [
            each
            for each in _qualified(frame, argument)
            # "rate_se" is the error of a column "rate", if there is one, and not of "rate_new".
            if each.column.name not in named_headers
            and each.qualifier not in others
            and any(map(each.goes_with, named_headers))
        ]
        if matches:
            longest = max(len(each.qualifier) for each in matches)
            own[argument] = [(x.role, x.column) for x in matches if len(x.qualifier) == longest]
    return own


def _plain_twin(frame: pd.DataFrame, estimate: Label) -> Label:
    """The header that is the estimate's without a prefix or a suffix, or None."""
    words = _words(estimate)
    cuts = range(1, len(words))
    shorter = {"".join(part) for cut in cuts for part in (words[:cut], words[cut:])}
    twins = (name for name in frame.columns if _normalised(name) in shorter)
    return next((name for name in twins if _has_numbers(frame[name])), None)


def _has_other_set(frame: pd.DataFrame, estimate: Label, own: Candidates) -> bool:
    """Whether the plain headers describe another estimate than the named one, which has its own."""
    if estimate is None or _normalised(estimate) in _ROLES or not own.keys() - {"df"}:
        return False
    has_twins = any(with_role(frame, *_ARGUMENTS[argument]) for argument in own)
    return has_twins or _plain_twin(frame, estimate) is not None


def doubtful_pairing(
    frame: pd.DataFrame, estimate: Label, argument: str, candidates: Candidates
) -> str:
    """A warning if the headers leave open which column goes with a named estimate, or else ""."""
    taken, *equals = (column for _, column in candidates[argument])
    opening = f"Column {taken.name!r} was taken as the {argument} of {estimate!r}, but"
    way_out = f"Name the right one as {argument}."
    if not role_of(taken):
        if not equals:
            return ""
        return f"{opening} {equals[0].name!r} fits as well. {way_out}"
    if _normalised(estimate) in _ROLES:
        return ""
    for each in _qualified(frame, argument):
        others = [name for name in frame.columns if name not in (each.column.name, estimate)]
        if each.column.name != estimate and not any(map(each.goes_with, others)):
            return f"{opening} it may be {each.column.name!r}. {way_out}"
    twin = _plain_twin(frame, estimate)
    if twin is None:
        return ""
    return f"{opening} it may be that of {twin!r}. {way_out}"


def candidate_rows(frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The table without its rows for covariates, and a sentence that says so if it had any."""
    for column in with_role(frame, "test"):
        kinds = set(column.dropna().unique())
        test = next((kind for kind in _VARIANT_TESTS if kind in kinds), None)
        if test and len(kinds) > 1:
            kept = frame[column.isin([test]).to_numpy()]
            return kept, f" Only the {len(kept):,} rows whose {column.name!r} is {test} are taken."
    return frame, ""


def row_names(
    frame: pd.DataFrame, named: Label | list[Label], figure_headers: list[Label]
) -> pd.Index:
    """Unique names for the rows, from the first of these that there is.

    1. The columns that the user named.
    2. A column whose header is known to name rows, with other labels if its values repeat.
    3. An index that repeats, with other labels.
    4. The labels that lead the table, if the index only numbers the rows.
    5. The index.
    """
    if named is not None:
        headers = named if isinstance(named, list) else [named]
        return as_names(_joined([column_named(frame, each, "names") for each in headers]), "names")

    known = with_role(frame, "name")
    for preference, column in enumerate(known):
        if (preference == 0 or _is_text(column)) and _are_distinct(column):
            return _joined([column])
    if not known and frame.index.is_unique:
        has_text = any(_is_text(column) for _, column in frame.items())
        if not has_text:
            return frame.index

    first_figure = min(at for at, header in enumerate(frame.columns) if header in figure_headers)
    labels = [
        column
        for place, (header, column) in enumerate(frame.items())
        if header not in figure_headers and _is_label(column, is_leading=place < first_figure)
    ]
    if known:
        return _told_apart(known[0], labels)
    if not frame.index.is_unique:
        return _told_apart(pd.Series(frame.index.to_flat_index(), frame.index), labels)
    leading = [column for column in labels if column.name in frame.columns[:first_figure]]
    if frame.index.dtype.kind in "iu" and any(map(_is_text, leading)):
        for stop in range(1, len(leading) + 1):
            names = _joined(leading[:stop])
            if names.inferred_type != "integer" and names.is_unique:
                return names
    return frame.index


def _is_label(column: pd.Series, *, is_leading: bool) -> bool:
    """Whether a column has no role, and is text, or whole numbers that lead the table or repeat."""
    if role_of(column):
        return False
    return _is_text(column) or (_is_whole(column) and (is_leading or _repeats(column)))


def _told_apart(names: pd.Series, labels: list[pd.Series]) -> pd.Index:
    """Make names that repeat unique: by labels that tell each row's model, or else by the row."""
    if names.notna().all():
        is_repeated = names.duplicated(keep=False).to_numpy()
        singles = [[column] for column in labels]
        leading_runs = [labels[:stop] for stop in range(2, len(labels) + 1)]
        for group in singles + leading_runs:
            columns = [*group, names]
            if _joined([column[is_repeated] for column in columns]).is_unique:
                return _joined(columns)
    rows = np.arange(len(names))
    return pd.MultiIndex.from_arrays([names.astype(str), rows], names=[names.name, "row"])


def _joined(columns: list[pd.Series]) -> pd.Index:
    """An index with a level for each column."""
    if len(columns) > 1:
        return pd.MultiIndex.from_arrays(columns)
    return pd.Index(np.array(columns[0]))


def _has_values(column: pd.Series) -> bool:
    # The first rows mostly settle it, and spare a scan of a long column.
    return bool(column.iloc[:99].notna().any() or column.notna().any())


def _has_numbers(column: pd.Series) -> bool:
    """Whether a column is numeric, or some of its first values read as numbers."""
    if pd.api.types.is_numeric_dtype(column):
        return True
    first_values = column.dropna().iloc[:999].astype(object)
    return bool(pd.to_numeric(first_values, errors="coerce").notna().any())


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OU"


def _is_whole(column: pd.Series) -> bool:
    kind = column.dtype.kind
    return kind in "biu" or (kind == "f" and bool((column % 1 == 0).all()))


def _repeats(column: pd.Series) -> bool:
    """Whether each value comes twice or more on average."""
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
