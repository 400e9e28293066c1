"""The sentences around a report's table, above all its guarantee in a few plain lines."""

import re
import textwrap
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Self

from ebyframe._parameter_info import Promise
from ebyframe._report.formatting import printable

# The width of a printed sentence, in characters.
PAGE = 79
NO_GUARANTEE = "No guarantee"
_MOST_FOOTER_LINES = 3
_OPPOSITES = {
    "lower end": "upper end",
    "upper end": "lower end",
    "too high": "too low",
    "too low": "too high",
    "largest": "smallest",
    "smallest": "largest",
}


@dataclass(frozen=True, kw_only=True)
class ReportWording:
    """What a report says in words. The text, the HTML and the plot all take their words here."""

    # How many rows were selected, and by what rule, such as "by the largest estimate".
    title: str
    how_picked: str = ""
    # What is promised, in one sentence.
    claim: str
    # Under what conditions: in a line, and in a few words for a footer that lacks the room.
    conditions: str = "The conditions are in .guarantee."
    short_conditions: str = "Conditions: .guarantee."
    # The entry for the unadjusted intervals in a plot's legend.
    unadjusted_label: str = "unadjusted"
    # Whether anybody asked about the null, so that a plot must keep it in view.
    null_is_named: bool = True
    # Whether the null is the selection rule's own, and not just the value of no effect.
    rule_has_null: bool = False
    # How many of the intervals hold the null, and what there is to say of that in half a line.
    n_holding_null: int = 0
    why_holding_null: str = ""

    def with_conditions(self, promise: Promise) -> Self:
        """Say whether the claim is exact, and at what times it holds."""
        # An interval that carries no guarantee is not to be called exact.
        if self.claim.startswith(NO_GUARANTEE):
            return self
        kind = "Exact" if promise.exact else "Approximate"
        when = "at any stopping time" if promise.anytime else "for a fixed sample size"
        return replace(
            self,
            conditions=f"{kind}, {when}, under the conditions in .guarantee.",
            short_conditions=f"{kind}, given the conditions in .guarantee.",
        )

    def mirrored(self) -> Self:
        """The wording for a scale that runs the other way."""
        return replace(self, how_picked=mirrored(self.how_picked), claim=mirrored(self.claim))


def mirrored(text: str) -> str:
    """The text for a scale that runs the other way, on which a lower end is an upper end."""
    pattern = rf"\b({'|'.join(_OPPOSITES)})\b"
    return re.sub(pattern, lambda match: _OPPOSITES[match[0]], text)


def percentage(share: float) -> str:
    """A share in percent, with no digits that come from binary rounding."""
    return f"{Decimal(f'{share:.12g}').scaleb(2):f}%"


def selection_title(n_selected: int, n_parameters: int) -> str:
    return f"{n_selected:,} of {n_parameters:,} parameters selected"


def leading_sentences(guarantee: str) -> str:
    """As much of a guarantee as leaves the footer a line for the conditions.

    Only whole sentences are kept, since half a sentence may have lost its condition.
    """
    sentence_ends = re.finditer(r"[.!](?= [A-Z])|$", guarantee)
    beginnings = [guarantee[: match.end()] for match in sentence_ends]
    fitting = [text for text in beginnings if _count_lines([text]) < _MOST_FOOTER_LINES]
    return fitting[-1] if fitting else "What is promised of these intervals is in .guarantee."


def footer(wording: ReportWording, note: str | None = None, remark: str = "") -> list[str]:
    """The paragraphs under a table or a plot, in the fullest form that fits three lines.

    The remark gives way first, and then the conditions shorten. The note and the claim always
    stay, so a long note may take more lines.
    """
    notes = [note] if note else []
    short_remark = re.sub(";.*", ".", remark)
    forms = [
        [*notes, remark, wording.claim, wording.conditions],
        [*notes, short_remark, wording.claim, wording.conditions],
        [*notes, wording.claim, wording.conditions],
    ]
    for paragraphs in forms:
        if _count_lines(paragraphs) <= _MOST_FOOTER_LINES:
            return [printable(text) for text in paragraphs if text]
    return [printable(" ".join([*notes, wording.claim, wording.short_conditions]))]


def _count_lines(paragraphs: list[str]) -> int:
    return sum(len(textwrap.wrap(printable(text), PAGE)) for text in paragraphs)
