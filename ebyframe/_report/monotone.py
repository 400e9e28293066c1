"""A user's function, checked to be monotone, as a map of intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ebyframe._typing import Floats

# It takes an array, or else one number at a time.
Transformation: TypeAlias = Callable[[Any], ArrayLike]

# The number of points across the intervals at which a function is checked.
_GRID_SIZE = 2001


def _apply(func: Transformation, values: Floats) -> Floats:
    with np.errstate(all="ignore"):
        try:
            result = np.asarray(func(values.copy()))
        except TypeError:
            # A function such as math.exp takes no array.
            result = np.asarray([func(value) for value in values.tolist()])
    if result.shape != values.shape:
        raise ValueError("func must give one number for each, as numpy.exp does.")
    return np.asarray(result, dtype=float)


@dataclass(frozen=True)
class Monotone:
    """A monotone function f. If [l, u] covers theta, then f(l) and f(u) enclose f(theta)."""

    func: Transformation
    # A constant function counts as rising.
    rises: bool

    @classmethod
    def over(cls, func: Transformation, lower: Floats, upper: Floats, *points: Floats) -> Self:
        """Check it across some intervals, and at other points where it is defined there."""
        if not callable(func):
            raise TypeError(f"func must be a function, such as numpy.exp; got {func!r}.")
        is_nonempty = lower <= upper
        ends = np.append(lower[is_nonempty], upper[is_nonempty])
        finite = ends[np.isfinite(ends)]
        grid = np.linspace(finite.min(), finite.max(), _GRID_SIZE) if len(finite) else finite
        if np.isnan(_apply(func, grid)).any():
            raise ValueError(
                f"func is undefined somewhere between {finite.min():g} and {finite.max():g}, which "
                "the intervals span. Pass a function that is defined there."
            )

        ascending = np.unique(np.concatenate([ends, grid, *points]))
        values = _apply(func, ascending)
        values = values[~np.isnan(values)]
        rises = (values[1:] > values[:-1]).any()
        falls = (values[1:] < values[:-1]).any()
        if rises and falls:
            raise ValueError(
                "func both rises and falls over the intervals and the null, so its values at the "
                "ends do not bound it. Pass a monotone function, such as numpy.exp."
            )
        return cls(func, rises=not falls)

    def __call__(self, values: Floats) -> Floats:
        return _apply(self.func, values)

    def ends(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The images of intervals. An empty one stays empty, and an undefined end is infinite."""
        new_lower = self(lower if self.rises else upper)
        new_upper = self(upper if self.rises else lower)
        is_empty = lower > upper
        return (
            np.where(is_empty, np.inf, np.fmax(new_lower, -np.inf)),
            np.where(is_empty, -np.inf, np.fmin(new_upper, np.inf)),
        )

    @property
    def description(self) -> str:
        name = getattr(self.func, "__name__", "")
        return f"transformed by {name}" if name.isidentifier() else "transformed"
