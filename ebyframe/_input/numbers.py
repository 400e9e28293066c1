"""Checks of scalar arguments, and conversion of a column to floats without guessing."""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import TypeGuard

import numpy as np
import pandas as pd

from ebyframe._input.messages import Message, plain, refuse
from ebyframe._typing import Array, ColumnLike, Floats, Label

MOST_PARAMETERS = 100_000_000
# numpy's codes for booleans, signed and unsigned integers, and floats.
NUMERIC_KINDS = "biuf"
# The problem of a message about text where numbers are needed.
HOLDS_TEXT = "text"
# A count that was computed in floating point may be off by this share of itself.
_COUNT_ROUNDING = 1e-12
_ANSWERS = {"yes": 1, "true": 1, "no": 0, "false": 0}


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_fraction(name: str, value: object) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise ValueError(
            f"{name} must be a number strictly between 0 and 1, such as 0.1; got {value!r}."
        )
    return float(value)


def check_positive(name: str, value: object) -> float:
    if not is_number(value) or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive, finite number; got {value!r}.")
    return float(value)


def check_count(name: str, value: object, minimum: int = 1) -> int:
    if not is_number(value) or not minimum <= value < np.inf or value != int(value):
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    return int(value)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_instance(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be an instance of {kind.__name__}, such as {example}; got {value!r}."
        )


def check_size(count: int, what: str, way_out: str) -> None:
    """Refuse more parameters than a fit takes, before anything is allocated for them."""
    if count > MOST_PARAMETERS:
        statement = f"{what} makes {count:,} parameters, and a fit takes at most "
        statement += f"{MOST_PARAMETERS:,}."
        raise ValueError(Message.of("too many parameters", statement, way_out))


def as_answer(label: object) -> int | None:
    """Return 1 for yes or true and 0 for no or false, as text in any case or as a number."""
    if isinstance(label, str):
        return _ANSWERS.get(label.strip().casefold())
    if isinstance(label, Real | np.bool_) and label in (0, 1):
        return int(label == 1)
    return None


def to_floats(values: ColumnLike, argument: str) -> Floats:
    """Return the values of an argument as float64, with NaN where one is missing."""
    return _as_floats(values, argument, ())


def column_to_floats(values: ColumnLike, name: Label) -> Floats:
    """Return the values of a table's column as float64, with NaN where one is missing."""
    return _as_floats(values, "Column {columns}{given_as}", [name])


def _as_floats(values: ColumnLike, subject: str, columns: Sequence[Label]) -> Floats:
    """Convert the values. ``subject`` begins the sentence of an error about them."""
    if isinstance(values, np.ma.MaskedArray):
        unmasked = _as_floats(values.data, subject, columns)
        return np.where(np.ma.getmaskarray(values), np.nan, unmasked)
    if isinstance(values, pd.Series) and values.dtype.kind in NUMERIC_KINDS:
        return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))
    array = np.asarray(values)
    if array.dtype.kind in NUMERIC_KINDS:
        return array.astype(float, copy=False)
    if array.dtype.kind == "c":
        statement = f"Complex data not supported: {subject} is complex."
        raise ValueError(Message.of("complex", statement, "Take its real part.", columns=columns))
    if array.dtype.kind in "mM":
        raise _not_a_number(pd.NaT, subject, columns)
    entries = array.astype(object).ravel()
    present = ~pd.isna(entries)
    for entry in entries[present]:
        if isinstance(entry, str):
            raise _not_a_number(_unreadable_text(entries[present]), subject, columns)
        if not isinstance(entry, Real | Decimal | np.bool_):
            raise _not_a_number(entry, subject, columns)
    floats = np.full(len(entries), np.nan)
    floats[present] = entries[present]
    return floats.reshape(array.shape)


def _unreadable_text(entries: Array) -> str:
    """Find the cell to show in an error. One bad cell makes a file's whole column text."""
    texts = pd.Series([entry for entry in entries if isinstance(entry, str)], dtype=object)
    is_unreadable = pd.to_numeric(texts, errors="coerce").isna()
    return str(texts[is_unreadable.argmax()])


def separator_hint(header: Label, *, is_alone: bool = False) -> str:
    """Return a sentence for a column whose name is a whole line of a file, or else nothing."""
    for separator in (";", "\t", "|"):
        if separator in str(header).replace("\\t", "\t"):
            return f" The file seems to be split by {separator!r}: read it with sep={separator!r}."
    # These are common in ordinary headers, and tell only where there is no other column.
    if is_alone and "," in str(header):
        return " The file seems to be split by commas: read it with sep=','."
    if is_alone and len(str(header).split()) > 1:
        return r" The file seems to be split by spaces: read it with sep=r'\s+'."
    return ""


def _not_a_number(entry: object, subject: str, columns: Sequence[Label]) -> Exception:
    if isinstance(entry, str | bytes):
        hint = separator_hint(columns[0] if columns else subject)
        statement = f"{subject} holds text, such as {plain(entry)!r}.{hint}"
        way_out = (
            "Text is never read as numbers, since separators and units are ambiguous: convert it "
            "(pandas.to_numeric, or the decimal and thousands options of read_csv) or leave it "
            "out. If it names the arms, pass it as y."
        )
        return ValueError(Message.of(HOLDS_TEXT, statement, way_out, columns=columns))
    if hasattr(entry, "isoformat") or hasattr(entry, "total_seconds"):
        statement = f"{subject} holds dates or durations."
        way_out = "Convert them to a number of days or seconds, or leave them out."
        return ValueError(Message.of("dates", statement, way_out, columns=columns))
    # scikit-learn's checks look for these words.
    statement = (
        f"{subject} holds a {type(entry).__name__}: the argument must be free of strings and other "
        "objects, and hold numbers only."
    )
    return TypeError(Message.of("objects", statement, columns=columns))


def whole_numbers(counts: Floats, names: pd.Index, field: str) -> Floats:
    """Return counts without the rounding of the arithmetic that made them. NaN stays as it is."""
    refuse(counts < 0, names, f"{field} is negative", "Check the export.")
    whole = np.rint(counts)
    with np.errstate(invalid="ignore"):
        is_fractional = np.abs(counts - whole) > _COUNT_ROUNDING * np.maximum(whole, 1)
    way_out = "Pass the count itself, not a rate or a sum of weights, and NaN where it is unknown."
    refuse(np.isinf(counts) | is_fractional, names, f"{field} is not a whole number", way_out)
    whole.flags.writeable = False
    return whole
