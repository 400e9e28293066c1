"""The gaps in a leaderboard's table: refused, or left out, counted and checked."""

import numpy as np
import pandas as pd

from ebyframe._analyses.checks import shares_differ
from ebyframe._analyses.missing import count_missing, omission_reading, refuse_incomplete
from ebyframe._input.arms import is_blank
from ebyframe._input.messages import Message, listing, plain, warn
from ebyframe._typing import Floats, Ints, Label, Mask
from ebyframe.exceptions import GuaranteeWarning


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
    cells = pd.factorize(candidates * (clusters.max() + 1) + clusters)[0]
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
