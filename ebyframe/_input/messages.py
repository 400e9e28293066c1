"""Wording and delivery of errors and warnings."""

import inspect
import warnings
from collections.abc import Iterable
from importlib import import_module
from itertools import islice
from types import ModuleType
from typing import Any

import numpy as np

_LISTED = 5


def plain(label: Any) -> Any:
    """The label as Python prints it, without numpy's scalar wrappers."""
    if isinstance(label, tuple):
        return tuple(plain(part) for part in label)
    return label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label


def listing(labels: Any) -> str:
    """The first few labels, and how many more there are."""
    shown = ", ".join(repr(plain(label)) for label in islice(labels, _LISTED))
    return shown if len(labels) <= _LISTED else f"{shown} and {len(labels) - _LISTED:,} more"


def refuse(bad: Any, names: Any, problem: str, way_out: str) -> None:
    """Raise an error that names the columns with a problem, if there are any."""
    if bad.any():
        raise ValueError(f"{problem} for {listing(names[bad])}. {way_out}")


def warn(notices: Iterable[Warning]) -> None:
    """Give one warning of each class, pointing at the caller outside the package."""
    texts: dict[type[Warning], list[str]] = {}
    for notice in notices:
        texts.setdefault(type(notice), []).append(str(notice))
    if not texts:
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "ebyframe":
        frame, level = frame.f_back, level + 1
    for category, parts in texts.items():
        warnings.warn(" ".join(dict.fromkeys(parts)), category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is optional. Install the {extra!r} "
            f'extra: run pip install ".[{extra}]" in a clone of ebyframe.'
        ) from error
