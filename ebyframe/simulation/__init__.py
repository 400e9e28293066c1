"""Data generators, and studies of the false coverage rate."""

from ebyframe.simulation._generators import (
    BanditSampled,
    Bounded,
    Copula,
    Gaussian,
    HeavyTailed,
    Sample,
    TwoStageBrownian,
)
from ebyframe.simulation._study import WorstSelection, simulate_fcr

__all__ = [
    "BanditSampled",
    "Bounded",
    "Copula",
    "Gaussian",
    "HeavyTailed",
    "Sample",
    "TwoStageBrownian",
    "WorstSelection",
    "simulate_fcr",
]
