"""
Quick start
===========

Twenty simulated models each solve 70% of tasks. The best three seem better than that, by luck, and
their intervals allow for it.
"""

import numpy as np

from ebyframe import Leaderboard

rng = np.random.default_rng(0)
solved = {f"model {i}": rng.random(200) < 0.7 for i in range(20)}  # all truly solve 70%
report = Leaderboard(3).fit(solved).report()
print(report)
