"""Confidence intervals that stay honest after you pick the interesting results."""

from ebyframe._aggregates.estimates import Estimates
from ebyframe._aggregates.given import Counts, Moments
from ebyframe._analyses.experiment import Experiment
from ebyframe._analyses.leaderboard import Leaderboard
from ebyframe._analyses.subgroups import Subgroups
from ebyframe._base.ci import CIConstructor, ECIConstructor, EValueFamily
from ebyframe._parameter_info import ParameterInfo
from ebyframe._report.report import Report
from ebyframe.compose import SelectiveInference
from ebyframe.reporters import (
    BY,
    EBY,
    Bonferroni,
    CalibratedEBY,
    ImprovedEBY,
    OnlineEBY,
    PostSelectionReporter,
    RandomizedEBY,
    Unadjusted,
    WeightedEBY,
    Winners,
)
from ebyframe.selection._selector import Selector

# isort: split
from ebyframe._pickling import migration as _migration  # noqa: F401

__version__ = "0.1.0"

__all__ = [
    "BY",
    "EBY",
    "Bonferroni",
    "CIConstructor",
    "CalibratedEBY",
    "Counts",
    "ECIConstructor",
    "EValueFamily",
    "Estimates",
    "Experiment",
    "ImprovedEBY",
    "Leaderboard",
    "Moments",
    "OnlineEBY",
    "ParameterInfo",
    "PostSelectionReporter",
    "RandomizedEBY",
    "Report",
    "SelectiveInference",
    "Selector",
    "Subgroups",
    "Unadjusted",
    "WeightedEBY",
    "Winners",
]
