"""The wording and delivery of errors and warnings.

A part of the library words a message for someone who called that part. ``Leaderboard``,
``Experiment`` and ``Subgroups`` call the parts on the user's behalf, and their arguments have
other names. So a message carries its problem, its columns and their role as data, and those three
word it anew in a ``Vocabulary`` (``_analyses/analysis.py``).
"""

import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from itertools import islice
from types import ModuleType
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._typing import Label, Mask

_MOST_LISTED = 5


def plain(label: Any) -> Any:
    """Return the label as Python prints it, without numpy's scalar wrappers."""
    if isinstance(label, tuple):
        return tuple(plain(part) for part in label)
    if isinstance(label, np.number | np.bool_ | np.str_):
        return label.item()
    return label


def listing(labels: Collection[object]) -> str:
    """Name the first few labels, and say how many more there are."""
    shown = ", ".join(repr(plain(label)) for label in islice(labels, _MOST_LISTED))
    if len(labels) <= _MOST_LISTED:
        return shown
    return f"{shown} and {len(labels) - _MOST_LISTED:,} more"


class Message(str):
    """The text of an error or a warning, which also knows what it is about.

    It is given to an ordinary exception, as in ``ValueError(Message.of(...))``.

    Attributes
    ----------
    problem : str
        A short fixed name for what is wrong, by which a vocabulary finds its own way out.
    statement, way_out : str
        What is wrong, and what to do. In both, ``{columns}`` stands for the columns, ``{role}``
        for the argument that named them, and ``{given_as}`` for ", given as <role>,".
    columns : collection of labels
        The columns or parameters concerned.
    role : str
        The argument that named them; empty if none did.
    """

    problem: str
    statement: str
    way_out: str
    columns: Collection[Label]
    role: str

    @classmethod
    def of(
        cls,
        problem: str,
        statement: str,
        way_out: str = "",
        *,
        columns: Collection[Label] = (),
        role: str = "",
    ) -> Self:
        text = f"{statement} {way_out}".strip()
        text = text.replace("{given_as}", f", given as {role}," if role else "")
        text = text.replace("{role}", role)
        message = cls(text.replace("{columns}", listing(columns)))
        message.problem = problem
        message.statement = statement
        message.way_out = way_out
        message.columns = columns
        message.role = role
        return message


def message_of(raised: BaseException) -> Message | None:
    """Return the message of an error or a warning, or None if it is plain text."""
    if raised.args and isinstance(raised.args[0], Message):
        return raised.args[0]
    return None


# Where warnings go instead of to the user, while ``held_warnings`` is in force in this thread.
_HELD: ContextVar[list[Warning] | None] = ContextVar("held warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Collect our warnings in a list instead of giving them."""
    held: list[Warning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def refuse(bad: Mask | np.bool_, names: pd.Index, statement: str, way_out: str) -> None:
    """Raise an error that names the columns with a problem, if there are any."""
    if bad.any():
        message = Message.of(statement, statement + " for {columns}.", way_out, columns=names[bad])
        raise ValueError(message)


def warn(notices: Iterable[Warning]) -> None:
    """Give one warning of each class, pointing at the caller outside the package."""
    held = _HELD.get()
    if held is not None:
        held.extend(notices)
        return
    texts: dict[type[Warning], list[str]] = {}
    for notice in notices:
        texts.setdefault(type(notice), []).append(str(notice))
    for category, parts in texts.items():
        warnings.warn(" ".join(dict.fromkeys(parts)), category, stacklevel=_callers_level())


def _callers_level() -> int:
    """Count the frames from ``warn`` up to the first one that is the user's."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("ebyframe", "contextlib"):
            break
        frame = frame.f_back
        level += 1
    return level


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is optional. Install the {extra!r} "
            f'extra: run pip install ".[{extra}]" in a clone of ebyframe.'
        ) from error
