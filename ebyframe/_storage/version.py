"""The version of the stored format, which every pickle of a versioned class carries."""

from collections.abc import Callable
from typing import Any, TypeVar

FORMAT = 3
_KEY = "_ebyframe_format"

# Each takes an object that was just opened, and its format. ``_migration`` supplies them.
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
