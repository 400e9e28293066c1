"""Pickles know our classes by their bare names, so that a module can move without touching them.

The one path that a pickle holds is this module's.
"""

import copyreg
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

KNOWN: dict[str, Any] = {}


def find(name: str) -> Any:
    if name not in KNOWN:
        raise ValueError(f"This pickle holds a {name}, from a later version. Upgrade ebyframe.")
    return KNOWN[name]


def restore(name: str, *fields: Any) -> Any:
    cls = find(name)
    return cls.__new__(cls, *fields)


def _reduce(value: object) -> Any:
    usual: Any = value.__reduce_ex__(2)
    _, (cls, *fields), *state = usual
    return restore, (cls.__name__, *fields), *state


def register(modules: Iterable[ModuleType]) -> None:
    """Store the modules' own classes by name. A user's subclass is pickled as usual."""
    for module in modules:
        for name, cls in vars(module).items():
            is_own = isinstance(cls, type) and cls.__module__ == module.__name__
            if is_own and name == cls.__name__ and cls.__reduce__ is object.__reduce__:
                if KNOWN.setdefault(name, cls).__module__ != cls.__module__:
                    raise TypeError(f"Two classes are named {name}, and pickles would mix them up.")
                copyreg.pickle(cls, _reduce)


class StoredFunction:
    """A function that fitted state may hold."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, KNOWN[function.__name__] = function, self

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return find, (self._function.__name__,)
