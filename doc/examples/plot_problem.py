"""
The problem in one picture
==========================

All 200 columns are noise with mean 0. The ten that look best are reported twice: with
ordinary 90% intervals, and with intervals that allow for the selection.
"""

import numpy as np

from ebyframe import SelectiveInference
from ebyframe.selection import TopK

X = np.random.default_rng(0).normal(size=(50, 200))
report = SelectiveInference(TopK(10)).fit(X).report()
print(f"Share of the adjusted intervals that miss: {report.false_coverage_proportion(0):.0%}")
ax = report.plot()
