"""
A blocked experiment
====================

Did tutoring raise test scores? The pupils are simulated. Each of three schools drew its own lots,
and the weakest school had the most places. Tutoring adds 4 points in reading, and nothing in maths.
"""

import numpy as np
import pandas as pd

from ebyframe import Experiment

rng = np.random.default_rng(0)
school = rng.integers(3, size=1800)
is_tutored = rng.random(1800) < np.array([0.7, 0.4, 0.15])[school]
level = np.array([50, 60, 70])[school]
pupils = pd.DataFrame(
    {
        "school": np.array(["Hill", "Lake", "Park"])[school],
        "group": np.where(is_tutored, "tutored", "control"),
        "reading": rng.normal(level + 4 * is_tutored, 10),
        "maths": rng.normal(level, 10),
    }
)
print(pupils.groupby("group")[["reading", "maths"]].mean().round(1))

# %%
# The tutored pupils score lower, because they come from weaker schools. With ``strata`` they are
# compared with their own schoolmates, and the three differences are averaged by the schools' sizes.

test = Experiment(
    "group", ["reading", "maths"], primary="reading", strata="school", measure="difference"
)
report = test.fit(pupils).report("all")
print(report)
ax = report.plot()

# %%
# The sign is now right. The interval for reading just misses the true 4, as a tenth of them may on
# average. The days of a ramp and matched pairs are strata too. For a paper:
#
#     We compared the arms within each school, and averaged the differences by the schools' shares
#     of the pupils. The false coverage rate of both intervals is held at 10% (weighted, calibrated
#     e-BY; Xu, Wang and Ramdas, 2024).
