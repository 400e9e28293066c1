"""The type aliases that the package shares."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
# An array whose dtype is the user's: numbers, text or dates.
Array: TypeAlias = NDArray[Any]
# Picks some entries along one axis of an array.
Indexer: TypeAlias = slice | Ints | Mask

# The name of a column, an arm, a segment or a parameter.
Label: TypeAlias = Hashable
# One label, or several.
Labels: TypeAlias = Label | Iterable[Label]
# One number for all the parameters, or one for each: in their order, or by label.
PerParameter: TypeAlias = ArrayLike | Mapping[Any, float]

# Users' tables and columns come from libraries that share no type and that we do not import.
# A table is an array, a sparse matrix or any library's data frame; X may also be a summary.
TableLike: TypeAlias = Any
# A column is a list, an array or any library's series.
ColumnLike: TypeAlias = Any

# How data reach an estimator: all at once, as further rows, or as the totals so far.
Step: TypeAlias = Literal["fit", "batch", "look"]
# What an estimator does with y. "pooled" is "unused" at the user's own request.
UseOfY: TypeAlias = Literal["unused", "pooled", "optional", "required"]
