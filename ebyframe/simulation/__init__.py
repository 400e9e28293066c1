"""Data generators, and studies of the false coverage rate."""

from ebyframe.simulation._adaptive import BanditSampled, TwoStageBrownian
from ebyframe.simulation._generators import Bounded, Copula, Gaussian, HeavyTailed, Sample
from ebyframe.simulation._study import simulate_fcr
from ebyframe.simulation._worst import WorstSelection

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
