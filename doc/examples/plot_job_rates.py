"""
Rates in many places
====================

Which of 400 districts have the highest rates of a disease? The counts are simulated. The highest
raw rates belong to the smallest districts, by luck, so rank by the lower end instead.
"""

import numpy as np

from ebyframe import CalibratedEBY, Counts
from ebyframe.classical import PoissonCI
from ebyframe.selection import TopK

rng = np.random.default_rng(0)
person_years = rng.lognormal(10, 1.5, 400)
cases = rng.poisson(person_years * rng.gamma(8, 5, 400) / 100_000)
counts = Counts(cases, person_years, [f"district {at}" for at in range(400)], exposure=True)

report = CalibratedEBY(PoissonCI(), n_selected=10).fit(counts).report(TopK(10, by="lower"))
report = report.transform(lambda rate: 100_000 * rate).sort("lower")
print(report)
ax = report.plot()
ax.set_xlabel("cases in 100,000 person-years")

# %%
# For a paper:
#
#     We list the ten of 400 districts with the highest lower confidence limits, a number fixed
#     in advance. Their exact Poisson intervals allow for this selection, at a false coverage
#     rate of 10%.
