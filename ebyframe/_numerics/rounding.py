"""Outward rounding of closed-form endpoints."""

import numpy as np

from ebyframe._typing import Floats

EPSILON = float(np.finfo(float).eps)


def around(centre: Floats, below: Floats, above: Floats) -> tuple[Floats, Floats]:
    """``centre - below`` and ``centre + above``, moved outward past their rounding error."""
    slack = 2 * EPSILON * np.abs(centre)
    return (
        centre - (below + 64 * EPSILON * np.abs(below) + slack),
        centre + (above + 64 * EPSILON * np.abs(above) + slack),
    )
