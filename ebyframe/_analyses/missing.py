"""Missing values: refused all at once, or left out, counted and checked."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ebyframe._analyses.checks import shares_differ
from ebyframe._input.arms import is_blank, order_labels
from ebyframe._input.columns import number_combinations
from ebyframe._input.messages import Message, listing, plain, warn
from ebyframe._input.numbers import check_choice
from ebyframe._typing import Floats, Ints, Label, Mask, TableLike
from ebyframe.exceptions import GuaranteeWarning

_MISSING_LEVEL = "(missing)"
_MOST_COLUMNS_NAMED = 20
_ROLES_OF_LABELS = ("arm", "by", "candidate", "clusters", "item", "segments", "strata")


def omits(nan_policy: object) -> bool:
    return check_choice("nan_policy", nan_policy, ("raise", "omit")) == "omit"


def count_missing(frame: TableLike, names: list[Label]) -> dict[Label, int]:
    """Count the missing values of each of these columns that has any, in pandas or in Dask."""
    if isinstance(frame, pd.DataFrame):
        counts = {name: frame[name].isna().sum() for name in names}
    else:
        counts = frame[names].isna().sum().compute().to_dict()
    return {name: int(count) for name, count in counts.items() if count}


def refuse_incomplete(counts: Mapping[Label, int], roles: Mapping[Label, str], n_rows: int) -> None:
    """Refuse all the columns that have missing values, with the count of each, if there are any."""
    if not counts:
        return
    each = []
    for name, count in list(counts.items())[:_MOST_COLUMNS_NAMED]:
        given_as = f", given as {roles[name]}," if name in roles else ""
        each.append(f"column {plain(name)!r}{given_as} is missing (NaN) in {count:,}")
    if len(counts) > _MOST_COLUMNS_NAMED:
        each.append(f"{len(counts) - _MOST_COLUMNS_NAMED:,} more columns in some")
    statement = "; ".join(each)
    are_labels = [roles.get(name) in _ROLES_OF_LABELS for name in counts]
    ways_out = []
    if not all(are_labels):
        ways_out.append("Where that stands for 0, write 0, and for a failure, a failure's value.")
    if any(are_labels):
        ways_out.append("A missing label may be filled in, as with 'unknown'.")
    raise ValueError(
        f"C{statement[1:]} of {n_rows:,} rows. {' '.join(ways_out)} Where the gaps are unrelated "
        "to the results, pass nan_policy='omit'."
    ) from None


def with_a_missing_level(column: pd.Series) -> pd.Series:
    """Return a column of labels in which the missing and blank ones are a last level."""
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    if is_declared:
        codes = column.cat.codes.to_numpy()
        labels = list(column.cat.categories)
    else:
        codes, uniques = pd.factorize(column)
        labels = list(uniques)
    present = [plain(label) for label in labels if not is_blank(label)]
    if len(present) == len(labels) and codes.min(initial=0) >= 0:
        return column
    if not is_declared:
        # A column of whole numbers was made floats by its missing values.
        if all(isinstance(label, float) and label.is_integer() for label in present):
            present = [int(label) for label in present]
        present = order_labels(present, (), f"labels in column {column.name!r}")
    levels = list(dict.fromkeys([*present, _MISSING_LEVEL]))
    place = {label: at for at, label in enumerate(levels)}
    missing_code = place[_MISSING_LEVEL]
    new_codes = np.array([*(place.get(label, missing_code) for label in labels), missing_code])
    categories = pd.Index(levels, dtype=object, tupleize_cols=False)
    relabelled = pd.Categorical.from_codes(new_codes[codes], categories)
    return pd.Series(relabelled, column.index, name=column.name)


def check_missing_shares(name: Label, n_missing: pd.Series, n_rows: pd.Series, groups: str) -> None:
    """Warn where the share of a column that is missing differs between some groups of rows.

    Both series count independent units, by group. ``groups`` says what those are, such as "arms".
    """
    n_missing = n_missing.reindex(n_rows.index, fill_value=0)
    if not shares_differ(np.column_stack([n_missing, n_rows - n_missing])):
        return
    shares = (n_missing / n_rows).dropna()
    message = Message.of(
        "missing unevenly",
        f"Column {{columns}} is missing in {shares.max():.1%} of {plain(shares.idxmax())!r} and in "
        f"{shares.min():.1%} of {plain(shares.idxmin())!r}. The {groups} lose different rows, so "
        "those that are left need not compare.",
        "Find out why. Where missing stands for 0 or for a failure, write that value.",
        columns=[name],
    )
    warn([GuaranteeWarning(message)])


def omission_reading(counts: Mapping[Label, int]) -> str:
    """Return a sentence that counts what was left out, or nothing."""
    if not counts:
        return ""
    if len(counts) > 3:
        return f" Left out {sum(counts.values()):,} missing values in {len(counts):,} columns."
    each = ", ".join(f"{count:,} of {plain(name)!r}" for name, count in counts.items())
    return f" Left out as missing: {each}."


# The gaps in a leaderboard's table.


def rows_to_keep(
    frame: pd.DataFrame, results: list[Label], roles: dict[Label, str], *, omit: bool
) -> tuple[Mask, str]:
    """Return the rows that can be placed, and a sentence that counts what is missing.

    ``results`` are the columns of scores or predictions. The other columns in ``roles`` say whose
    a row is and how it counts, so a row that lacks one of those is of no use to any candidate.
    """
    labels = [name for name in roles if name not in results]
    used = frame[[*results, *labels]]
    counts = count_missing(used, list(used.columns[used.isna().any().to_numpy()]))
    keep = np.ones(len(frame), dtype=bool)
    if not omit:
        refuse_incomplete(counts, roles, len(frame))
        return keep, ""
    for name in labels:
        lacks = _is_missing(frame[name])
        keep &= ~lacks
        if lacks.any():
            counts[name] = int(lacks.sum())
    if not keep.any():
        raise ValueError(
            f"Every row lacks a value in column {listing([x for x in labels if x in counts])}, so "
            "nan_policy='omit' leaves none. Fill it in, or do not name it."
        )
    return keep, omission_reading(counts)


def _is_missing(column: pd.Series) -> Mask:
    is_missing: Mask = column.isna().to_numpy()
    if column.dtype.kind not in "OU":
        return is_missing
    blanks = [label for label in column.dropna().unique() if is_blank(label)]
    return np.asarray(is_missing | column.isin(blanks).to_numpy())


def check_gaps(is_missing: Mask, candidates: Ints, clusters: Ints | None, names: pd.Index) -> None:
    """Refuse a candidate that has no result, and warn where the share missing differs.

    The first three arguments have an entry for each result that there could have been.
    """
    n_results = np.bincount(candidates, minlength=len(names))
    n_missing = np.bincount(candidates, is_missing, len(names))
    if (n_missing == n_results).any():
        raise ValueError(
            f"Every result of {listing(names[n_missing == n_results])} is missing, so "
            "nan_policy='omit' leaves nothing to rank. Drop it, or write a failure's score."
        )
    shares = n_missing / n_results
    counts = np.column_stack([n_missing, n_results - n_missing])
    if clusters is not None:
        counts = np.rint(counts / _design_effect(is_missing, candidates, clusters, shares))
    if not shares_differ(counts):
        return
    message = Message.of(
        "missing unevenly",
        f"Of the results of {{columns}}, {shares.max():.1%} are missing, and of those of "
        f"{plain(names[shares.argmin()])!r}, {shares.min():.1%}. The candidates lose different "
        "rows, so their scores need not compare.",
        "Find out why. Where missing stands for a failure, write its score.",
        columns=names[[shares.argmax()]],
    )
    warn([GuaranteeWarning(message)])


def _design_effect(is_missing: Mask, candidates: Ints, clusters: Ints, shares: Floats) -> float:
    """Return the factor by which clusters that go missing together inflate a count's variance.

    It is the sum of the squared residuals of each candidate's clusters over that of single rows.
    """
    residuals = is_missing - shares[candidates]
    cells = number_combinations([candidates, clusters])
    of_clusters = np.sum(np.bincount(cells, residuals) ** 2)
    return max(float(of_clusters / np.sum(residuals**2)), 1.0) if residuals.any() else 1.0


def check_gaps_in_columns(is_missing: Mask, clusters: pd.Series | None, names: pd.Index) -> str:
    """Check a table with a column for each candidate. Return how any gaps are treated, in words."""
    if not is_missing.any():
        return ""
    candidates = np.tile(np.arange(len(names)), len(is_missing))
    codes = None if clusters is None else pd.factorize(clusters)[0].repeat(len(names))
    check_gaps(is_missing.ravel(), candidates, codes, names)
    return " Each candidate keeps the results that it has, and a pair those that both have."
