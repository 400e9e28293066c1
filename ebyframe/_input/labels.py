"""Arguments and selections that refer to columns or parameters, and their matching by label."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ebyframe._input.containers import as_entries
from ebyframe._input.messages import listing, plain
from ebyframe._input.numbers import is_number, to_floats
from ebyframe._typing import ColumnLike, Floats, Ints, Label, Mask

_MOST_NAMES_TO_SUGGEST_FROM = 50_000

BOUNDED_ROWS = "independent rows with a common mean, within the stated bounds"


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


# Arguments that hold a value for each parameter: bounds, nulls and weights on the levels.


@dataclass(frozen=True, eq=False)
class Bounds:
    """The known least and greatest value of each column.

    It starts as the argument that was ``given``. ``for_columns`` checks that, and fills in the
    arrays ``low`` and ``high``, with an entry for each of the ``columns``.
    """

    given: ColumnLike
    columns: pd.Index = None
    low: Any = None
    high: Any = None
    # "lower" or "upper" where a method can do with that bound alone.
    needed: str = "both"

    def for_columns(self, columns: pd.Index) -> Self:
        if self.columns is not None:
            return self
        if not isinstance(self.given, tuple | list | np.ndarray) or len(self.given) != 2:
            raise ValueError(
                "bounds must be a pair (low, high), each one number or one a column; got "
                f"{self.given!r}."
            )
        low, high = (one_each(end, columns, "bounds") for end in self.given)
        bad = ~(low < high)
        if self.needed != "upper":
            bad |= np.isinf(low)
        if self.needed != "lower":
            bad |= np.isinf(high)
        if bad.any():
            raise ValueError(
                f"bounds must be finite with low < high, and are not for {listing(columns[bad])}. "
                "For unbounded data use RobustCI or RobustMixture, with Difference() for arms. "
                "Betting and GaffkeCI need only the lower bound for side='lower', and the upper "
                "for side='upper'."
            )
        return type(self)(self.given, columns, low, high, self.needed)

    def check(self, least: Floats, greatest: Floats) -> None:
        """Refuse the columns whose least or greatest value lies outside the bounds."""
        outside = (least < self.low) | (greatest > self.high)
        if outside.any():
            at = outside.argmax()
            value = least[at] if least[at] < self.low[at] else greatest[at]
            raise ValueError(
                f"X has values outside bounds in column {listing(self.columns[outside])}: "
                f"{float(value)!r} is not in [{self.low[at]:g}, {self.high[at]:g}]. Set bounds to "
                "what the values can be, without looking at the data. Clipping them instead would "
                "estimate the mean of the clipped values."
            )


class Unnamed(int):
    """The 0 that a selector takes where nobody named a null, told by its type from a given 0."""

    def __call__(self) -> int:
        # scikit-learn's checks take a default of any other type only if it is callable.
        return 0


UNNAMED: Any = Unnamed(0)


def is_named(null: object) -> bool:
    return null is not None and not isinstance(null, Unnamed)


class Null(NamedTuple):
    """Each parameter's null hypothesis: the closed interval from ``low`` to ``high``."""

    low: Floats
    high: Floats
    is_point: bool


def read_null(null: ColumnLike, names: pd.Index, no_effect: Floats | None = None) -> Null:
    """Read a tuple as a closed interval, and anything else as one value or one a parameter.

    Where ``no_effect`` is given, a null of 0 stands for that, as it does for 1 in a ratio.
    """
    if no_effect is not None and is_number(null) and null == 0:
        return Null(no_effect, no_effect, True)
    if isinstance(null, pd.Interval):
        null = null.left, null.right
    if not isinstance(null, tuple):
        point = _for_each(null, names)
        return Null(point, point, True)
    if len(null) != 2:
        raise ValueError(
            "A tuple given as null is an interval (low, high). For one value a parameter, "
            "pass a list, an array or a Series."
        )
    low, high = (_for_each(end, names) for end in null)
    if (low > high).any():
        raise ValueError(f"null=(low, high) has low above high for {listing(names[low > high])}.")
    return Null(low, high, False)


def _for_each(values: ColumnLike, names: pd.Index) -> Floats:
    """Read a value a parameter. Labels may name one level, such as the metric in every segment."""
    if is_labelled(values) and isinstance(names, pd.MultiIndex):
        given = set(as_series(values, "null").index)
        parts = [names.get_level_values(at) for at in range(names.nlevels)]
        parts += [names.droplevel([*range(at)]) for at in range(1, names.nlevels - 1)]
        matching = [part for part in parts if given.issuperset(part)]
        matching = matching or [part for part in parts if not given.isdisjoint(part)]
        if len(matching) == 1:
            labels = matching[0].unique()
            return np.asarray(one_each(values, labels, "null")[labels.get_indexer(matching[0])])
    return one_each(values, names, "null")


def read_weights(
    weights: ColumnLike, weight_type: str, names: pd.Index, n_parameters: int
) -> Floats:
    """Read a weight for each name. Labelled weights may also cover candidates not in the data."""
    values = one_each(weights, names, "weights")
    # The weights of all the candidates, and their labels.
    every = values
    labels = names
    if is_labelled(weights):
        labels = as_series(weights, "weights").index
        if len(labels) > n_parameters:
            locate(labels, names, "weights")
        every = one_each(weights, labels, "weights")
    elif np.ndim(weights) == 0:
        labels = pd.RangeIndex(n_parameters)
        every = np.broadcast_to(values[0], n_parameters)
    bad = (every < 0) | np.isinf(every)
    if bad.any():
        raise ValueError(f"weights must be finite and not negative; check {listing(labels[bad])}.")
    # Weights that were scaled to sum to K may pass it by rounding.
    total = math.fsum(every) if weight_type == "fixed" else 0.0
    if total > n_parameters * (1 + 1e-12):
        raise ValueError(
            f"weights sum to {total:.12g}, which is more than K = {n_parameters}. Scale them by "
            "K / sum, or use weight_type='evalue' if they are e-values from independent data."
        )
    return values.copy()
