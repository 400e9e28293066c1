"""
An A/B test with segments
=========================

Where did an e-mail change visits or spend? The 60,000 customers are simulated, and 3% of them
buy. All the rows, each region and each device are candidates, whether or not they are reported.
The true effect is on phones only, alike in every region. So a laptop row is a false finding, and so
is a region that differs, as a tenth of the findings may be on average.
"""

import numpy as np
import pandas as pd

from ebyframe import Experiment

rng, n = np.random.default_rng(0), 60_000
users = pd.DataFrame({"region": rng.choice(["north", "south", "west"], n)})
users["device"], users["group"] = (
    rng.choice(["phone", "laptop"], n),
    rng.choice(["none", "e-mail"], n),
)
boost = np.where((users["group"] == "e-mail") & (users["device"] == "phone"), 1.8, 1.0)
users["visit"] = rng.random(n) < 0.1 * boost
users["spend"] = (rng.random(n) < 0.03 * boost) * rng.lognormal(1, 0.8, n)

test = Experiment(
    "group", ["visit", "spend"], control="none", primary="spend", segments=["region", "device"]
)
report = test.fit(users).report()
print(report)
figure = test.plot()

# %%
# An effect that is found in one segment and not in another does not show that they differ. This
# does:

print(test.heterogeneity())

# %%
# For a paper:
#
#     Of 12 effects, overall and in five segments, we report those whose intervals exclude 0,
#     with the false coverage rate and the false discovery rate held at 10% under any dependence
#     (weighted, calibrated e-BY; Xu, Wang and Ramdas, 2024). Half of that went to the overall
#     effect on spend, the primary metric.
