"""Confidence intervals that stay honest after you pick the interesting results."""

from ebyframe._base.ci import CIConstructor
from ebyframe._base.eci import ECIConstructor
from ebyframe._base.family import EValueFamily
from ebyframe._info.parameters import ParameterInfo
from ebyframe._questions.experiment import Experiment
from ebyframe._questions.leaderboard import Leaderboard
from ebyframe._questions.subgroups import Subgroups
from ebyframe._report.report import Report
from ebyframe._summaries.counts import Counts
from ebyframe._summaries.estimates import Estimates
from ebyframe._summaries.moments import Moments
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
from ebyframe import _migration  # noqa: F401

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
