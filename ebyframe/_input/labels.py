"""Matching of labelled arguments and selections to columns and parameters."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from itertools import islice

import numpy as np
import pandas as pd

from ebyframe._input.containers import as_entries
from ebyframe._input.messages import listing, plain
from ebyframe._input.numbers import to_floats
from ebyframe._typing import ColumnLike, Floats, Ints, Label, Mask

_MOST_NAMES_TO_SUGGEST_FROM = 50_000


def as_names(names: ColumnLike, what: str = "column names") -> pd.Index:
    """Return the labels as an index, and refuse any that repeat."""
    if not isinstance(names, pd.Index):
        names = pd.Index([names] if isinstance(names, str) else list(as_entries(names)))
    if not names.is_unique:
        repeated = names[names.duplicated()].unique()
        raise ValueError(f"Duplicate {what}: {listing(repeated)}. Give each a name of its own.")
    return names


def _flat(labels: ColumnLike) -> pd.Index:
    if isinstance(labels, pd.Index):
        return labels.to_flat_index()
    return pd.Index(list(labels), tupleize_cols=False)


def suggestion(label: object, names: Iterable[Label]) -> str:
    """Return a sentence that offers the nearest name, or else nothing."""
    pool = {
        str(plain(name)).casefold(): plain(name)
        for name in islice(names, _MOST_NAMES_TO_SUGGEST_FROM)
    }
    nearest = get_close_matches(str(plain(label)).casefold(), list(pool), n=1)
    return f" Did you mean {pool[nearest[0]]!r}?" if nearest else ""


def locate(labels: ColumnLike, names: pd.Index, argument: str) -> Ints:
    """Return the position of each label among the names."""
    wanted = _flat(labels)
    positions: Ints = _flat(names).get_indexer(wanted)
    if (positions < 0).any():
        unknown = wanted[positions < 0]
        raise ValueError(
            f"{argument} has unknown labels: {listing(unknown)}.{suggestion(unknown[0], names)} "
            f"The known labels are {listing(names)}."
        )
    return positions


def is_labelled(value: object) -> bool:
    return isinstance(value, pd.Series | Mapping)


def as_series(value: ColumnLike, argument: str) -> pd.Series:
    if isinstance(value, Mapping):
        value = pd.Series(list(value.values()), index=_flat(value.keys()))
    as_names(value.index, f"labels in {argument}")
    return value


def by_label(value: ColumnLike, names: pd.Index, argument: str) -> pd.Series:
    """Put the entries of a Series or dict in the order of the names, which it must all have."""
    series = as_series(value, argument)
    positions = _flat(series.index).get_indexer(_flat(names))
    if (positions < 0).any():
        raise ValueError(
            f"{argument} is matched by label and has no entry for {listing(names[positions < 0])}; "
            f"its labels are {listing(series.index)}. Add them, or pass an array in column order."
        )
    return series.iloc[positions]


def one_each(
    value: ColumnLike, names: pd.Index, argument: str, *, allow_nan: bool = False
) -> Floats:
    """Read one number for each name, from a scalar, a sequence, or a Series or dict by label."""
    if is_labelled(value):
        value = by_label(value, names, argument)
    values = to_floats(value, argument)
    if values.ndim and values.shape != (len(names),):
        raise ValueError(
            f"{argument} must be one number, or one for each of the {len(names)} labels "
            f"({listing(names)}); got shape {values.shape}."
        )
    if not allow_nan and np.isnan(values).any():
        missing = names[np.isnan(values)] if values.ndim else names
        raise ValueError(f"{argument} is NaN for {listing(missing)}; give a number.")
    return np.broadcast_to(values, len(names))


def positive_each(value: ColumnLike, names: pd.Index, argument: str) -> Floats:
    values = one_each(value, names, argument)
    bad = (values <= 0) | np.isinf(values)
    if bad.any():
        raise ValueError(
            f"{argument} must be positive and finite, and is not for {listing(names[bad])}."
        )
    return values


def check_positions(entries: Ints, size: int, argument: str) -> Ints:
    outside = (entries < 0) | (entries >= size)
    if outside.any():
        raise ValueError(
            f"{argument} has unknown positions: {listing(entries[outside])}. "
            f"Positions run from 0 to {size - 1}."
        )
    return entries.astype(np.intp, copy=False)


def to_positions(entries: ColumnLike, names: pd.Index, argument: str) -> Ints:
    """Read positions from a mask, labels or positions, in the order given."""
    entries = as_entries(entries)
    if isinstance(entries, pd.Index):
        return locate(entries, names, argument)
    if isinstance(entries, pd.DataFrame) or getattr(entries, "ndim", 1) > 1:
        raise ValueError(f"{argument} must be one-dimensional: a mask, labels or positions.")
    if is_labelled(entries):
        series = as_series(entries, argument) if isinstance(entries, Mapping) else entries
        if pd.api.types.infer_dtype(series, skipna=True) == "boolean":
            return _mask_positions(series, names, argument)
        entries = series.to_numpy()
    if isinstance(entries, np.ndarray):
        entries = np.atleast_1d(entries)
    else:
        is_label = isinstance(entries, tuple) and entries in _flat(names)
        is_single = is_label or isinstance(entries, str) or not isinstance(entries, Iterable)
        entries = _flat([entries] if is_single else entries).to_numpy()
    if len(entries) == 0 and entries.dtype != bool:
        return np.empty(0, dtype=np.intp)
    kind = pd.api.types.infer_dtype(entries, skipna=False)
    if kind == "boolean":
        if len(entries) != len(names):
            raise ValueError(
                f"{argument} is a mask of length {len(entries)}; it needs one entry for each of "
                f"the {len(names)} labels."
            )
        return np.flatnonzero(entries)
    if kind != "integer":
        return locate(entries, names, argument)
    if _has_misleading_integers(names):
        raise ValueError(
            f"{argument} holds integers, which are ambiguous: the labels ({listing(names)}) are "
            "integers that differ from their positions. Pass a pandas.Index for labels, or a "
            "boolean mask."
        )
    return check_positions(entries.astype(np.intp), len(names), argument)


def _mask_positions(mask: pd.Series, names: pd.Index, argument: str) -> Ints:
    if mask.isna().any():
        raise ValueError(
            f"{argument} is missing for {listing(mask.index[mask.isna()])}; use True or False."
        )
    by_label(mask, names, argument)
    return np.sort(locate(mask.index[mask.to_numpy(bool)], names, argument))


def _has_misleading_integers(names: pd.Index) -> bool:
    """Whether some name is an integer other than its own position."""
    if isinstance(names, pd.CategoricalIndex):
        names = pd.Index(names.to_numpy())
    if names.inferred_type == "integer":
        return not names.equals(pd.RangeIndex(len(names)))
    return names.inferred_type.startswith("mixed-integer") and any(
        isinstance(name, int | np.integer) and name != at for at, name in enumerate(names)
    )


def to_mask(selected: ColumnLike, names: pd.Index, argument: str = "selected") -> Mask:
    """Read a selection as a mask. A repeated entry would inflate its size and is refused."""
    times = np.bincount(to_positions(selected, names, argument), minlength=len(names))
    if (times > 1).any():
        raise ValueError(
            f"{argument} has repeated entries: {listing(names[times > 1])}. Name each once; "
            "a mask must hold True and False, not 1 and 0."
        )
    return times > 0


def index_positions(index: ColumnLike, names: pd.Index) -> Ints:
    """Read a constructor's ``index``, in which bare integers are always positions."""
    if index is None:
        return np.arange(len(names))
    if isinstance(index, pd.Index | pd.Series | tuple) or not _is_integers(index):
        return to_positions(index, names, "index")
    if isinstance(index, np.ndarray) and index.ndim == 1:
        return check_positions(index, len(names), "index")
    return to_positions(index, pd.RangeIndex(len(names)), "index")


def _is_integers(entries: ColumnLike) -> bool:
    has_tuples = isinstance(entries, list) and any(isinstance(entry, tuple) for entry in entries)
    return not has_tuples and np.asarray(entries).dtype.kind in "iu"


def one_each_at(value: ColumnLike, names: pd.Index, index: Ints, argument: str) -> Floats:
    """Read one number for each indexed name. The names are looked up only if they are needed."""
    if not is_labelled(value):
        values = to_floats(value, argument)
        if values.shape in ((), index.shape) and not np.isnan(values).any():
            return np.broadcast_to(values, len(index))
    return one_each(value, names[index], argument)
