"""What floating-point rounding does to endpoints and to variances."""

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


def oriented(gap: Floats, side: str) -> Floats:
    """Estimate minus theta, signed so that large values rule theta out."""
    return np.abs(gap) if side == "both" else gap if side == "lower" else -gap


def open_end(lower: Floats, upper: Floats, side: str) -> tuple[Floats, Floats]:
    """The endpoints, with the one that is not asked for moved to infinity."""
    return np.where(side == "upper", -np.inf, lower), np.where(side == "lower", np.inf, upper)


def symmetric(centre: Floats, half_width: Floats, side: str) -> tuple[Floats, Floats]:
    return open_end(*around(centre, half_width, half_width), side)
