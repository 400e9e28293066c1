"""Numbers and labels as text. An interval is rounded outward, so that it never looks narrower."""

import math
import sys
from collections import Counter
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from ebyframe._typing import Label

# Enough digits to round any float at any place: floats span about 630 powers of ten.
_CONTEXT = Context(prec=700)
# For an estimate, a lower end and an upper end.
_ROUNDING_MODES = (ROUND_HALF_EVEN, ROUND_FLOOR, ROUND_CEILING)
# Scientific notation takes over from _HUGE upward, and below _TINY where the last digit would
# lie beyond _FINEST_PLACE. A place is a power of ten, so that -2 is the hundredths.
_HUGE = 1e12
_TINY = 1e-4
_FINEST_PLACE = -8

# In characters.
LONGEST_LABEL = 64
_SHORTEST_PART = 12
_DOTS = "..."
_SHORTEST_COLUMN_NAME = 3


def interval_digits(
    estimate: float, lower: float, upper: float, *, unit: str = ""
) -> tuple[str, ...]:
    """Estimate and endpoints to three digits of the width, with the endpoints rounded outward.

    With a ``unit``, which is "%" or "pp", they are in hundredths and have signs.
    """
    if unit:
        hundredfold = [_hundredfold(value) for value in (estimate, lower, upper)]
        return tuple(_signed(text, unit) for text in interval_digits(*hundredfold))

    values = [float(estimate), float(lower), float(upper)]
    magnitude = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    place = _leading_place(_width_or_substitute(values, magnitude)) - 2
    is_scientific = magnitude >= _HUGE or (place < _FINEST_PLACE and magnitude < _TINY)
    has_one_sign = lower >= 0 or upper <= 0

    texts = []
    for value, mode in zip(values, _ROUNDING_MODES, strict=True):
        if has_one_sign and 0 < abs(value) < 10.0**place:
            # A small rate, or an end just clear of 0, keeps two digits of its own.
            own_place = _leading_place(abs(value)) - 1
            text = _rounded(value, own_place, mode, is_scientific or own_place < _FINEST_PLACE)
        else:
            text = _rounded(value, place, mode, is_scientific)
        texts.append(text)
    return (texts[0], "empty", "empty") if lower > upper else tuple(texts)


def _width_or_substitute(values: list[float], magnitude: float) -> float:
    """The interval's width, or where that is 0 or infinite, the next best measure of its scale."""
    estimate, lower, upper = values
    lengths = (upper - lower, abs(estimate - lower), abs(upper - estimate), magnitude, 1.0)
    return next(length for length in lengths if 0 < length < math.inf)


def _leading_place(positive: float) -> int:
    return math.floor(math.log10(positive))


def _rounded(value: float, place: int, mode: str, is_scientific: bool) -> str:
    if not math.isfinite(value):
        return str(value)
    # In plain notation all the digits before the point are kept.
    unit = Decimal(1).scaleb(place if is_scientific else min(place, 0))
    # The shortest decimal that reads back as this float, so that a bound of 0.1 prints as 0.1.
    rounded = Decimal(repr(value)).quantize(unit, mode, _CONTEXT)
    if rounded == 0:
        return "0" if is_scientific else f"{rounded.copy_abs():f}"
    return f"{rounded:e}" if is_scientific else f"{rounded:f}"


def value_digits(value: float, *, unit: str, is_whole: bool) -> str:
    """A number that has no interval: in full if its column is whole, else to three digits."""
    if unit:
        return _signed(value_digits(_hundredfold(value), unit="", is_whole=False), unit)
    if not math.isfinite(value) or is_whole or 100 <= abs(value) < _HUGE:
        return f"{value:,.0f}"
    return f"{value:#.3g}".rstrip(".")


def level_digits(alpha: float) -> str:
    """The confidence ``1 - alpha`` in percent, rounded down at the second digit of ``alpha``."""
    if alpha == 0:
        return "100%"
    if alpha < 1e-6:
        return ">99.9999%"
    place = min(_leading_place(alpha) + 1, -1)
    confidence = 100 - Decimal(f"{alpha:.12g}").scaleb(2)
    rounded = confidence.quantize(Decimal(1).scaleb(place), ROUND_FLOOR)
    return f"{rounded.normalize():f}%"


def _hundredfold(value: float) -> float:
    # In decimal, so that 0.07 is 7 and not a little more.
    return float(Decimal(repr(float(value))).scaleb(2))


def _signed(text: str, unit: str) -> str:
    if text in ("empty", "nan"):
        return text
    value = float(text.replace(",", ""))
    sign = "+" if value > 0 else ""
    return f"{sign}{text}{unit if math.isfinite(value) else ''}"


def printable(text: str) -> str:
    """The text with control characters spelled out, so that none acts on a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def label_text(label: Label, limit: int = LONGEST_LABEL) -> str:
    """A label in about ``limit`` characters. Each part of a tuple stays; the longest are cut."""
    parts = label if isinstance(label, tuple) else (label,)
    texts = [printable(str(part)) for part in parts]
    room = limit - len(", ") * (len(texts) - 1)
    part_limit = min(limit, max(map(len, texts), default=0))
    while part_limit > _SHORTEST_PART and sum(min(len(text), part_limit) for text in texts) > room:
        part_limit -= 1
    return ", ".join(_shortened(text, part_limit) for text in texts)


def label_heading(levels: Iterable[Label], limit: int = LONGEST_LABEL) -> str:
    """What the parts of a label are, such as "segment, arm"; empty unless each has a name."""
    levels = tuple(levels)
    return "" if any(level is None for level in levels) else label_text(levels, limit)


def _shortened(text: str, limit: int) -> str:
    """The text with its middle cut out, since long names often differ only at one end."""
    if len(text) <= limit:
        return text
    room = limit - len(_DOTS)
    n_tail = room // 2
    # Of "column=value" the value matters most, so it is kept whole where it fits.
    value = text.partition("=")[2]
    if value and _SHORTEST_COLUMN_NAME + len(f"={value}") <= room:
        n_tail = len(f"={value}")
    return f"{text[: room - n_tail]}{_DOTS}{text[-n_tail:]}"


def distinct_labels(labels: Iterable[Label], limit: int = LONGEST_LABEL) -> list[str]:
    """Shortened labels; those that would look alike show the part where they differ."""
    labels = list(labels)
    whole = [label_text(label, sys.maxsize) for label in labels]
    short = [label_text(label, limit) for label in labels]

    shared_texts = [text for text, count in Counter(short).items() if count > 1]
    for shared in shared_texts:
        rows = [row for row, text in enumerate(short) if text == shared]
        originals = [whole[row] for row in rows]
        if len(set(originals)) == 1:
            continue
        # Show the beginning, and then a stretch around the first difference.
        start = _common_length(originals) - limit // 4
        for row in rows:
            stretch = whole[row][start : start + limit // 2]
            short[row] = f"{shared[: limit // 4]}{_DOTS}{stretch}{_DOTS}"

    # Labels that differ, and still look alike, get the number of their row.
    n_alike = Counter(short)
    n_equal = Counter(whole)
    return [
        f"{text} [{row + 1}]" if n_alike[text] > n_equal[whole[row]] else text
        for row, text in enumerate(short)
    ]


def _common_length(texts: list[str]) -> int:
    """The length of the beginning that all the texts share."""
    for position, characters in enumerate(zip(*texts, strict=False)):
        if len(set(characters)) > 1:
            return position
    return min(map(len, texts))
