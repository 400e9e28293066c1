"""Which rows of a table are candidates, and what they are called."""

from typing import Any

import numpy as np
import pandas as pd

from ebyframe._arguments.labels import as_names
from ebyframe._published.headers import column_named, role_of, with_role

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
