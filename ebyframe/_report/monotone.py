"""A user's function, checked to be monotone, as a map of intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ebyframe._typing import Floats

_GRID = 2001


def _apply(func: Callable[[Any], Any], values: Floats) -> Floats:
    with np.errstate(all="ignore"):
        try:
            result = func(values.copy())
        except TypeError:
            result = [func(value) for value in values.tolist()]
    if np.shape(result) != values.shape:
        raise ValueError("func must give one number for each, as numpy.exp does.")
    return np.asarray(result, dtype=float)


@dataclass(frozen=True)
class Monotone:
    func: Callable[[Any], Any]
    rises: bool

    @classmethod
    def over(cls, func: Any, lower: Floats, upper: Floats, *points: Floats) -> Self:
        """Check it across some intervals, and at other points where it is defined there."""
        if not callable(func):
            raise TypeError(f"func must be a function, such as numpy.exp; got {func!r}.")
        ends = np.append(lower[lower <= upper], upper[lower <= upper])
        finite = ends[np.isfinite(ends)]
        grid = np.linspace(finite.min(), finite.max(), _GRID) if len(finite) else finite
        if np.isnan(_apply(func, grid)).any():
            raise ValueError(
                f"func is undefined somewhere between {finite.min():g} and {finite.max():g}, which "
                "the intervals span. Pass a function that is defined there."
            )
        values = _apply(func, np.unique(np.concatenate([ends, grid, *points])))
        values = values[~np.isnan(values)]
        rises, falls = (values[1:] > values[:-1]).any(), (values[1:] < values[:-1]).any()
        if rises and falls:
            raise ValueError(
                "func both rises and falls over the intervals and the null, so its values at the "
                "ends do not bound it. Pass a monotone function, such as numpy.exp."
            )
        return cls(func, not falls)

    def __call__(self, values: Floats) -> Floats:
        return _apply(self.func, values)

    def ends(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        low, high = map(self, (lower, upper) if self.rises else (upper, lower))
        is_empty = lower > upper
        return (
            np.where(is_empty, np.inf, np.fmax(low, -np.inf)),
            np.where(is_empty, -np.inf, np.fmin(high, np.inf)),
        )

    @property
    def description(self) -> str:
        name = getattr(self.func, "__name__", "")
        return f"transformed by {name}" if name.isidentifier() else "transformed"
