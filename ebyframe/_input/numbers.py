"""Checks of scalar arguments, and conversion of a column to floats without guessing."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._input.messages import plain, refuse
from ebyframe._typing import Floats

MOST_PARAMETERS = 100_000_000


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_fraction(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise ValueError(
            f"{name} must be a number strictly between 0 and 1, such as 0.1; got {value!r}."
        )
    return float(value)


def check_positive(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive, finite number; got {value!r}.")
    return float(value)


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if not is_number(value) or not minimum <= value < np.inf or value != int(value):
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be an instance of {kind.__name__}, such as {example}; got {value!r}."
        )


def check_size(count: int, what: str, way_out: str) -> None:
    """Refuse more parameters than a fit takes, before anything is allocated for them."""
    if count > MOST_PARAMETERS:
        raise ValueError(
            f"{what} makes {count:,} parameters, and a fit takes at most {MOST_PARAMETERS:,}. "
            f"{way_out}"
        )


NUMERIC_KINDS = "biuf"


def to_floats(values: Any, what: str) -> Floats:
    """The values as float64, with NaN where one is missing."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, to_floats(values.data, what))
    if isinstance(values, pd.Series) and values.dtype.kind in NUMERIC_KINDS:
        return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))
    array = np.asarray(values)
    if array.dtype.kind in NUMERIC_KINDS:
        return array.astype(float, copy=False)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} is complex. Take its real part.")
    if array.dtype.kind in "mM":
        raise _refusal(pd.NaT, what)
    entries = array.astype(object).ravel()
    present = ~pd.isna(entries)
    for entry in entries[present]:
        if not isinstance(entry, Real | Decimal | np.bool_):
            raise _refusal(_culprit(entries[present]) if isinstance(entry, str) else entry, what)
    floats = np.full(len(entries), np.nan)
    floats[present] = entries[present]
    return floats.reshape(array.shape)


def _culprit(entries: Any) -> str:
    """One bad cell makes a file's whole column text, and that is the one to show."""
    texts = pd.Series([entry for entry in entries if isinstance(entry, str)], dtype=object)
    return str(texts[pd.to_numeric(texts, errors="coerce").isna().argmax()])


def separator_hint(header: Any, *, is_alone: bool = False) -> str:
    """A sentence for a column whose name is a whole line of a file, or nothing."""
    for separator in (";", "\t", "|"):
        if separator in str(header).replace("\\t", "\t"):
            return f" The file seems to be split by {separator!r}: read it with sep={separator!r}."
    # These are common in ordinary headers, and tell only where there is no other column.
    if is_alone and "," in str(header):
        return " The file seems to be split by commas: read it with sep=','."
    if is_alone and len(str(header).split()) > 1:
        return r" The file seems to be split by spaces: read it with sep=r'\s+'."
    return ""


def _refusal(entry: Any, what: str) -> Exception:
    if isinstance(entry, str | bytes):
        return ValueError(
            f"{what} holds text, such as {plain(entry)!r}. Text is never read as numbers, since "
            "separators and units are ambiguous: convert it (pandas.to_numeric, or the decimal "
            "and thousands options of read_csv) or leave it out. If it names the arms, pass it as "
            f"y.{separator_hint(what)}"
        )
    if hasattr(entry, "isoformat") or hasattr(entry, "total_seconds"):
        return ValueError(
            f"{what} holds dates or durations. Convert them to a number of days or seconds, "
            "or leave them out."
        )
    return TypeError(
        f"{what} holds a {type(entry).__name__}: the argument must be free of strings and other "
        "objects, and hold numbers only."
    )


def whole_numbers(counts: Floats, names: pd.Index, field: str) -> Floats:
    """Counts without the rounding of the arithmetic that made them; NaN stays as it is."""
    refuse(counts < 0, names, f"{field} is negative", "Check the export.")
    whole = np.rint(counts)
    with np.errstate(invalid="ignore"):
        bad = np.isinf(counts) | (np.abs(counts - whole) > 1e-12 * np.maximum(whole, 1))
    way_out = "Pass the count itself, not a rate or a sum of weights, and NaN where it is unknown."
    refuse(bad, names, f"{field} is not a whole number", way_out)
    whole.flags.writeable = False
    return whole
