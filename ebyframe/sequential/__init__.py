"""Monitoring of running experiments."""

from ebyframe.sequential._arms import SeparatedArms
from ebyframe.sequential._checks import SampleRatioCheck, check_sample_ratio
from ebyframe.sequential._looks import Look, looks_from_long, looks_from_rows, looks_from_wide
from ebyframe.sequential._monitor import Monitor
from ebyframe.sequential._rule import Decision, ShippingRule

__all__ = [
    "Decision",
    "Look",
    "Monitor",
    "SampleRatioCheck",
    "SeparatedArms",
    "ShippingRule",
    "check_sample_ratio",
    "looks_from_long",
    "looks_from_rows",
    "looks_from_wide",
]
