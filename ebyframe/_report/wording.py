"""A report's guarantee in a few plain lines."""

import re
import textwrap
from decimal import Decimal
from typing import NamedTuple

from ebyframe._parameter_info import Promise
from ebyframe._report.formatting import printable

PAGE = 79
NO_GUARANTEE = "No guarantee"
_MOST_LINES = 3
_OPPOSITES = {"lower end": "upper end", "too high": "too low", "largest": "smallest"}
_OPPOSITES |= {second: first for first, second in _OPPOSITES.items()}


class Statement(str):
    """A reporter's guarantee, with its gist. Text that a subclass builds on it loses the gist."""

    gist: str

    def __new__(cls, text: str, gist: str = "") -> "Statement":
        statement = super().__new__(cls, text)
        statement.gist = gist
        return statement


class Gist(NamedTuple):
    """What is promised, and under what conditions: in a line, and in a few words."""

    claim: str
    conditions: str = "The conditions are in .guarantee."
    pointer: str = "Conditions: .guarantee."


def percentage(share: float) -> str:
    return f"{Decimal(f'{share:.12g}').scaleb(2):f}%"


def with_chosen_delta(statement: str) -> str:
    """The guarantee where delta was given to ``report``, and may have been picked late."""
    text = (
        f"{statement} If delta was picked after seeing the data, the promise is instead that the "
        "share of misses over delta has mean at most 1."
    )
    return Statement(text, f"If delta was preset: {gist_of(statement).claim}")


def gist_of(statement: str, promise: Promise | None = None) -> Gist:
    """The reporter's own gist, or else as many of its whole sentences as two lines hold."""
    claim = statement.gist if isinstance(statement, Statement) else ""
    if not claim:
        # Half a sentence may have lost its condition.
        starts = [statement[: end.end()] for end in re.finditer(r"[.!](?= [A-Z])|$", statement)]
        fitting = [text for text in starts if len(_lines(text)) < _MOST_LINES]
        claim = fitting[-1] if fitting else "What is promised of these intervals is in .guarantee."
    # An interval that carries no guarantee is not to be called exact.
    if promise is None or claim.startswith(NO_GUARANTEE):
        return Gist(claim)
    kind = "Exact" if promise.exact else "Approximate"
    when = "at any stopping time" if promise.anytime else "for a fixed sample size"
    return Gist(
        claim,
        f"{kind}, {when}, under the conditions in .guarantee.",
        f"{kind}, given the conditions in .guarantee.",
    )


def footer(gist: Gist, note: str | None = None, remark: str = "") -> list[str]:
    """Paragraphs that fill three lines at most, unless the note alone is too long for that."""
    notes = [note] if note else []
    choices = [
        [*notes, remark, gist.claim, gist.conditions],
        [*notes, re.sub(";.*", ".", remark), gist.claim, gist.conditions],
        [*notes, gist.claim, gist.conditions],
        [" ".join([*notes, gist.claim, gist.pointer])],
    ]
    found = next((texts for texts in choices if len(_lines(*texts)) <= _MOST_LINES), choices[-1])
    return [printable(text) for text in found if text]


def _lines(*paragraphs: str) -> list[str]:
    return [line for text in paragraphs for line in textwrap.wrap(printable(text), PAGE)]


def mirrored(text: str) -> str:
    """The same words, of a scale that runs the other way."""
    return re.sub(rf"\b({'|'.join(_OPPOSITES)})\b", lambda found: _OPPOSITES[found[0]], text)
