"""Numbers and names as text."""

import math
import sys
from collections import Counter
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from itertools import takewhile
from typing import Any

_CONTEXT = Context(prec=700)


def interval_digits(
    estimate: float, lower: float, upper: float, *, percent: bool = False
) -> tuple[str, ...]:
    """Estimate and endpoints to three digits of the width, with the endpoints rounded outward."""
    if percent:
        return tuple(
            map(_signed_percent, interval_digits(*map(_hundredfold, (estimate, lower, upper))))
        )
    values = float(estimate), float(lower), float(upper)
    size = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    estimate, lower, upper = values
    gaps = upper - lower, abs(estimate - lower), abs(upper - estimate), size, 1.0
    width = next(gap for gap in gaps if 0 < gap < math.inf)
    place = math.floor(math.log10(width)) - 2
    is_extreme = size >= 1e12 or (place < -8 and size < 1e-4)
    modes = ROUND_HALF_EVEN, ROUND_FLOOR, ROUND_CEILING
    texts = [
        _rounded(value, place, mode, is_extreme) for value, mode in zip(values, modes, strict=True)
    ]
    if lower >= 0 or upper <= 0:
        # A small rate, or an end just clear of 0, keeps two digits of its own.
        for at, (value, mode) in enumerate(zip(values, modes, strict=True)):
            if 0 < abs(value) < 10.0**place:
                own = math.floor(math.log10(abs(value))) - 1
                texts[at] = _rounded(value, own, mode, is_extreme or own < -8)
    return (texts[0], "empty", "empty") if lower > upper else (texts[0], texts[1], texts[2])


def _rounded(value: float, place: int, mode: str, is_extreme: bool) -> str:
    if not math.isfinite(value):
        return str(value)
    unit = Decimal(1).scaleb(place if is_extreme else min(place, 0))
    # The shortest decimal that reads back as this float, so that a bound of 0.1 prints as 0.1.
    rounded = Decimal(repr(value)).quantize(unit, mode, _CONTEXT)
    if not rounded:
        return "0" if is_extreme else f"{rounded.copy_abs():f}"
    return f"{rounded:e}" if is_extreme else f"{rounded:f}"


def value_digits(value: float, *, percent: bool, is_whole: bool) -> str:
    """A number that has no interval: in full if its column is whole, else to three digits."""
    if percent:
        return _signed_percent(value_digits(_hundredfold(value), percent=False, is_whole=False))
    if not math.isfinite(value) or is_whole or 100 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:#.3g}".rstrip(".")


def level_digits(alpha: float) -> str:
    """The confidence of an interval at this level, rounded down."""
    if alpha < 1e-6:
        return ">99.9999%" if alpha else "100%"
    unit = Decimal(1).scaleb(min(math.floor(math.log10(alpha)) + 1, -1))
    level = (100 - Decimal(f"{alpha:.12g}").scaleb(2)).quantize(unit, ROUND_FLOOR)
    return f"{level.normalize():f}%"


def _hundredfold(value: float) -> float:
    # In decimal, so that 0.07 is 7 and not a little more.
    return float(Decimal(repr(float(value))).scaleb(2))


def _signed_percent(text: str) -> str:
    if text in ("empty", "nan"):
        return text
    return f"{'+' * (float(text) > 0)}{text}{'%' * math.isfinite(float(text))}"


LONGEST_LABEL = 64
_SHORTEST_PART = 12


def printable(text: str) -> str:
    """The text with control characters spelled out, so that none acts on a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def label_text(label: Any, limit: int = LONGEST_LABEL) -> str:
    """Each part of a tuple stays, and the longest ones give way."""
    parts = [printable(str(part)) for part in (label if isinstance(label, tuple) else [label])]
    room, each = limit - 2 * (len(parts) - 1), min(limit, max(map(len, parts), default=0))
    while each > _SHORTEST_PART and sum(min(len(part), each) for part in parts) > room:
        each -= 1
    return ", ".join(_shortened(part, each) for part in parts)


def _shortened(text: str, limit: int) -> str:
    if len(text) <= limit:
        return text
    value = text.partition("=")[2]
    # Of "column=value" the value matters most. Other long names often differ only at one end.
    tail = len(value) + 1 if value and len(value) + 7 <= limit else (limit - 3) // 2
    return f"{text[: limit - 3 - tail]}...{text[-tail:]}"


def distinct_labels(labels: Iterable[Any], limit: int = LONGEST_LABEL) -> list[str]:
    """Shortened labels; those that would look alike show the part where they differ."""
    labels = list(labels)
    whole = [label_text(label, sys.maxsize) for label in labels]
    short = [label_text(label, limit) for label in labels]
    for shared in [text for text, count in Counter(short).items() if count > 1]:
        alike = [at for at, text in enumerate(short) if text == shared]
        by_place = zip(*(whole[at] for at in alike), strict=False)
        start = len([*takewhile(lambda chars: len(set(chars)) == 1, by_place)]) - limit // 4
        for at in alike if len({whole[at] for at in alike}) > 1 else ():
            short[at] = f"{shared[: limit // 4]}...{whole[at][start : start + limit // 2]}..."
    counts, repeats = Counter(short), Counter(whole)
    return [
        f"{text} [{at + 1}]" if counts[text] > repeats[whole[at]] else text
        for at, text in enumerate(short)
    ]
