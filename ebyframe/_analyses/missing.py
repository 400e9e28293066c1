"""Missing values: refused all at once, or left out, counted and checked."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ebyframe._analyses.checks import shares_differ
from ebyframe._input.arms import is_blank, order_labels
from ebyframe._input.messages import Message, plain, warn
from ebyframe._input.numbers import check_choice
from ebyframe._typing import Label, TableLike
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
