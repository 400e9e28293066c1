"""What a report repeats of the warnings that its fit gave."""

from collections.abc import Iterable
from itertools import islice

from ebyframe._input.messages import Message, listing, message_of
from ebyframe.exceptions import NoEvidenceWarning

_MOST_NAMED = 2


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
