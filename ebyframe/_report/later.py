"""A value that is worked out when it is first needed."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Later(Generic[Value]):
    """Call it for the value. A pickle holds the value, and not the data that it comes from."""

    def __init__(
        self, compute: Callable[[], Value], stand_in: Callable[[], Value] | None = None
    ) -> None:
        """A pickle holds ``stand_in``, if there is one and the value was never needed."""
        self._compute, self._stand_in = compute, stand_in

    def __call__(self) -> Value:
        if (compute := vars(self).get("_compute")) is not None:
            self.__dict__ = {"_value": compute()}
        value: Value = vars(self)["_value"]
        return value

    def then(self, change: Callable[[Value], Value]) -> "Later[Value]":
        return Later(lambda: change(self()), lambda: change(self.__getstate__()["_value"]))

    def __getstate__(self) -> dict[str, Any]:
        return {"_value": (vars(self).get("_stand_in") or self)()}
