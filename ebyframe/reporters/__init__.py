"""Reporters, which assign each selected parameter the level of its interval."""

from ebyframe.reporters._by import BY, Bonferroni, Unadjusted
from ebyframe.reporters._compare import Comparison, Plan, compare_reporters, plan_widths
from ebyframe.reporters._eby import EBY, CalibratedEBY, WeightedEBY
from ebyframe.reporters._eby_variants import ImprovedEBY, OnlineEBY, RandomizedEBY
from ebyframe.reporters._reporter import PostSelectionReporter
from ebyframe.reporters._winners import Winners

__all__ = [
    "BY",
    "EBY",
    "Bonferroni",
    "CalibratedEBY",
    "Comparison",
    "ImprovedEBY",
    "OnlineEBY",
    "Plan",
    "PostSelectionReporter",
    "RandomizedEBY",
    "Unadjusted",
    "WeightedEBY",
    "Winners",
    "compare_reporters",
    "plan_widths",
]
