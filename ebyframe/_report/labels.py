"""Parameters' names as text that fits, and still says which is which."""

import sys
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile
from typing import Any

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
