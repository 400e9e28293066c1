"""How our objects are pickled: by the bare name of their class, with the version of the format.

A pickle names no module but this one, whose ``find`` and ``restore`` look the names up. So a class
can move to another module and its pickles still open, and these two functions must stay here.
"""

import copyreg
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, Generic, ParamSpec, TypeVar

# The format that this version writes. Format 1 wrote no number.
FORMAT = 4
_FORMAT_KEY = "_ebyframe_format"

# Every class and stored function under its name, and under any former name.
KNOWN: dict[str, Any] = {}
# Each takes an object that has just been opened, and its earlier format. ``migration`` adds them,
# since it imports every class and this module must import none.
UPGRADES: list[Callable[[object, int], None]] = []

Class = TypeVar("Class", bound=type)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def find(name: str) -> Any:
    """Return the class or the stored function that a pickle names."""
    if name not in KNOWN:
        raise ValueError(f"This pickle holds a {name}, from a later version. Upgrade ebyframe.")
    return KNOWN[name]


def restore(name: str, *fields: object) -> object:
    """Return a new object of the named class, for pickle to fill. Only a tuple has ``fields``."""
    cls = find(name)
    return cls.__new__(cls, *fields)


def _reduce(value: object) -> tuple[Any, ...]:
    """Return pickle's usual recipe for an object, with the class's name in place of the class."""
    usual: Any = value.__reduce_ex__(2)
    _, (cls, *fields), *state = usual
    return restore, (cls.__name__, *fields), *state


def register(modules: Iterable[ModuleType]) -> None:
    """Store the classes that these modules define by name. A user's subclass pickles as usual."""
    for module in modules:
        for name, cls in vars(module).items():
            is_defined_here = isinstance(cls, type) and cls.__module__ == module.__name__
            # An alias is passed over, and so is a class that pickles in a way of its own.
            if is_defined_here and name == cls.__name__ and cls.__reduce__ is object.__reduce__:
                registered = KNOWN.setdefault(name, cls)
                if registered.__module__ != cls.__module__:
                    raise TypeError(f"Two classes are named {name}, and pickles would mix them up.")
                copyreg.pickle(cls, _reduce)


class StoredFunction(Generic[Arguments, Result]):
    """This decorator makes a function pickle by its bare name, so that fitted state may hold it."""

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        self._function = function
        KNOWN[function.__name__] = self

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return self._function(*arguments, **keywords)

    def __reduce__(self) -> tuple[Callable[[str], object], tuple[str]]:
        return find, (self._function.__name__,)


def versioned(cls: Class) -> Class:
    """Make a class stamp its pickles, and upgrade those of an earlier format as they open."""
    untyped: Any = cls
    get_state = untyped.__getstate__
    set_state = getattr(cls, "__setstate__", None)

    def __getstate__(self: object) -> dict[str, object]:
        return {**(get_state(self) or {}), _FORMAT_KEY: FORMAT}

    def __setstate__(self: object, state: dict[str, Any]) -> None:
        state = dict(state)
        stored_format = state.pop(_FORMAT_KEY, 1)
        if stored_format > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {stored_format}, and this "
                f"version of ebyframe reads up to {FORMAT}. Upgrade ebyframe."
            )
        if set_state is None:
            vars(self).update(state)
        else:
            set_state(self, state)
        if stored_format < FORMAT:
            for upgrade in UPGRADES:
                upgrade(self, stored_format)

    untyped.__getstate__ = __getstate__
    untyped.__setstate__ = __setstate__
    return cls
