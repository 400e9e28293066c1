"""The sentences around a report's table, above all its guarantee in a few plain lines."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import islice
from typing import Self

from ebyframe._input.messages import Message, listing, message_of
from ebyframe._parameter_info import Promise
from ebyframe._report.formatting import printable
from ebyframe.exceptions import NoEvidenceWarning

# The width of a printed sentence, in characters.
PAGE = 79
NO_GUARANTEE = "No guarantee"
# The words by which a claim is known to bound an average, and two of its conditions.
ON_AVERAGE = "On average at most"
ANY_PICK = "however they were picked"
PRESET_NUMBER = "if their number was preset"
CAUTION = "Caution: "
_MOST_FOOTER_LINES = 3
_MOST_CAUTIONS = 3
_OPPOSITES = {
    "lower end": "upper end",
    "upper end": "lower end",
    "too high": "too low",
    "too low": "too high",
    "largest": "smallest",
    "smallest": "largest",
}

_MOST_NAMED = 2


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
    # In a report of every candidate: which call gives a guarantee for rows that are picked from it.
    call_for_a_few: str = ""
    # What the fit found wrong with its assumptions, in a sentence or two each.
    cautions: tuple[str, ...] = ()

    def of_every_candidate(self) -> Self:
        """The wording where no row was left out, so that the reader is the one who picks.

        An average over all the rows says nothing of the one that catches the eye. A claim that all
        of them cover at once does, and stays as it is.
        """
        if ON_AVERAGE not in self.claim:
            return self
        call = "reporter.report(rows) gives one"
        if PRESET_NUMBER in self.claim:
            call = "a smaller n_selected gives one"
        claim = re.sub(f"{ANY_PICK}|{PRESET_NUMBER}", "taken all together", self.claim)
        return replace(self, claim=claim, call_for_a_few=call)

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
    # Cautions speak of the data, which are on the scale that they were.
    promise, mark, cautions = text.partition(CAUTION)
    return re.sub(pattern, lambda match: _OPPOSITES[match[0]], promise) + mark + cautions


def with_cautions(guarantee: str, cautions: Sequence[str]) -> str:
    """The whole statement of a guarantee, followed by all that puts it in doubt."""
    return " ".join([guarantee, *(CAUTION + text for text in cautions)])


def caution_paragraphs(cautions: Sequence[str]) -> list[str]:
    """The first few cautions, each as a paragraph."""
    paragraphs = [printable(CAUTION + text) for text in cautions[:_MOST_CAUTIONS]]
    if len(cautions) > _MOST_CAUTIONS:
        paragraphs[-1] += f" A report's .guarantee has {len(cautions) - _MOST_CAUTIONS} more."
    return paragraphs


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
    """The paragraphs under a table or a plot: the guarantee, and then what limits it."""
    return _promise(wording, note, remark) + limits(wording)


def limits(wording: ReportWording) -> list[str]:
    """The paragraphs that say what a guarantee does not cover, and what puts it in doubt."""
    paragraphs = []
    if wording.call_for_a_few:
        paragraphs.append(f"A row quoted from them has no guarantee; {wording.call_for_a_few}.")
    return paragraphs + caution_paragraphs(wording.cautions)


def _promise(wording: ReportWording, note: str | None, remark: str) -> list[str]:
    """The note, the remark and the guarantee, in the fullest form that fits three lines.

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


# What a report repeats of the warnings that its fit gave.


def cautions_in(warned: Iterable[Warning]) -> tuple[str, ...]:
    """Return what each warning says is wrong, without its advice on how to call the fit.

    A lack of evidence is left out, since it breaks no assumption and its intervals show it.
    """
    doubts = (notice for notice in warned if not isinstance(notice, NoEvidenceWarning))
    return tuple(dict.fromkeys(map(_briefly, doubts)))


def _briefly(notice: Warning) -> str:
    message = message_of(notice)
    if message is None:
        return str(notice)
    named = listing(list(islice(message.columns, _MOST_NAMED)))
    if len(message.columns) > _MOST_NAMED:
        named += f" and {len(message.columns) - _MOST_NAMED:,} more"
    statement = message.statement.replace("{columns}", named)
    return str(Message.of(message.problem, statement, role=message.role))
