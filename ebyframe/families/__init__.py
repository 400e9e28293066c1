"""Families of e-values. Each gives an e-CI, which ``EBY`` can report."""

from ebyframe.families._betting import Betting, BettingDifference
from ebyframe.families._brownian import StoppedBrownian
from ebyframe.families._catoni import Catoni
from ebyframe.families._chernoff import Bernstein, EmpiricalBernstein, Hoeffding
from ebyframe.families._conjugate import BetaBinomial, GammaPoisson
from ebyframe.families._mixture import NormalMixture, RobustMixture, Stitched, StudentMixture
from ebyframe.families._planned import PlannedMixture
from ebyframe.families._quantile import Quantile, QuantileDifference
from ebyframe.families._universal import (
    ExponentialModel,
    GaussianModel,
    LikelihoodModel,
    PoissonModel,
    UniversalInference,
)

__all__ = [
    "Bernstein",
    "BetaBinomial",
    "Betting",
    "BettingDifference",
    "Catoni",
    "EmpiricalBernstein",
    "ExponentialModel",
    "GammaPoisson",
    "GaussianModel",
    "Hoeffding",
    "LikelihoodModel",
    "NormalMixture",
    "PlannedMixture",
    "PoissonModel",
    "Quantile",
    "QuantileDifference",
    "RobustMixture",
    "Stitched",
    "StoppedBrownian",
    "StudentMixture",
    "UniversalInference",
]
