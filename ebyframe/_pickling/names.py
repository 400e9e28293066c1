"""How our objects are pickled: by the bare name of their class, with the version of the format."""

import copyreg
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeVar

# Pickles know our classes by their bare names, so that a module can move without touching them.
#
# The one path that a pickle holds is this module's.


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


FORMAT = 4
_KEY = "_ebyframe_format"

# Each takes an object that was just opened, and its format. ``migration`` supplies them.
UPGRADES: list[Callable[[object, int], None]] = []

Class = TypeVar("Class", bound=type[Any])


def versioned(cls: Class) -> Class:
    """Make a class stamp its pickles, and upgrade those of an earlier format as they open."""
    plain: Any = cls
    get_state, set_state = plain.__getstate__, getattr(cls, "__setstate__", None)

    def __getstate__(self: Any) -> dict[str, Any]:
        return {**(get_state(self) or {}), _KEY: FORMAT}

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        state = dict(state)
        found = state.pop(_KEY, 1)
        if found > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {found}, and this version of "
                f"ebyframe reads up to {FORMAT}. Upgrade ebyframe."
            )
        set_state(self, state) if set_state else vars(self).update(state)
        for upgrade in UPGRADES if found < FORMAT else ():
            upgrade(self, found)

    plain.__getstate__, plain.__setstate__ = __getstate__, __setstate__
    return cls
