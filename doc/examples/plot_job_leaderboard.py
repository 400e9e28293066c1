"""
A leaderboard
=============

Which five of 30 models are best, how good are they really, and which ranks could each have? The
results are simulated: a row for each model and each of 1,200 tasks, which come from 60 sources.
Tasks from one source are alike, so the sources are clusters. The number five is fixed before
looking.
"""

import numpy as np
import pandas as pd

from ebyframe import Leaderboard

rng = np.random.default_rng(0)
source = rng.integers(60, size=1200)
chance = np.linspace(0.55, 0.72, 30) + rng.uniform(-0.1, 0.1, 60)[source, None]
wide = pd.DataFrame(rng.random(chance.shape) < chance).add_prefix("model ")
tasks = wide.assign(task=range(1200), source=source)
results = tasks.melt(["task", "source"], var_name="model", value_name="solved")

board = Leaderboard(5, candidate="model", item="task", value="solved", clusters="source")
report = board.fit(results).report()
print(report)
ax = report.plot()

# %%
# The order among the first few is mostly luck:

ax = board.plot_ranks()

# %%
# For a paper:
#
#     We report the five most accurate of 30 models, a number fixed in advance, with intervals
#     that allow for this selection and for the clustering of tasks by source, at a false
#     coverage rate of 10%.
