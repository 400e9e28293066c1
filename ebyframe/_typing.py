"""Array types shared by the package."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

# How data reach an estimator: all at once, as further rows, or as the totals so far.
Step: TypeAlias = Literal["fit", "batch", "look"]
