"""
An automatic decision
=====================

A simulated test takes 400 users a day, and is planned for three weeks. The new version raises
orders and leaves errors as they were. ``Experiment`` with a horizon can be read on any day. A
monitor runs its parts, and stops when a rule is met or at the planned end.
"""

import numpy as np
import pandas as pd

from ebyframe import Experiment
from ebyframe.sequential import Monitor, ShippingRule, looks_from_rows

rng, day = np.random.default_rng(0), np.repeat(np.arange(1, 22), 400)
users = pd.DataFrame({"day": day, "arm": rng.choice(["old", "new"], len(day))})
users["orders"] = rng.poisson(np.where(users["arm"] == "new", 1.12, 1.0))
users["errors"] = rng.poisson(0.3, len(day))

metrics = ["orders", "errors"]
test = Experiment(
    "arm", metrics, control="old", primary="orders", measure="difference", horizon=21 * 400
)
print(test.fit(users[users["day"] <= 3]).report())

# %%
# Ship when orders are shown to be up, and errors up by no more than 0.06:

looks = looks_from_rows(users, time="day", arm="arm", metrics=metrics)
rule = ShippingRule({"orders": "up"}, {"errors": "down"}, margins={"errors": 0.06})
monitor = Monitor(test.inference_, rule, split={"old": 1, "new": 1})
monitor.run(looks, past_stop=True)
print(f"Day {monitor.stopping_time}, {monitor.decision}")
print(monitor.report())
ax = monitor.plot()

# %%
# For a paper:
#
#     We looked at the experiment daily and stopped by a rule on the data so far. The intervals
#     at the stopping time have a false coverage rate of at most 10%, asymptotically (e-BY; Xu,
#     Wang and Ramdas, 2024).
