"""
An audit of subgroups
=====================

Whom does a classifier serve worse? This one reads handwritten digits, and the held-out images are
grouped by their digit and by how much ink they have. Every subgroup is a candidate, and a small one
that looks bad by luck is not reported.
"""

import pandas as pd
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.naive_bayes import GaussianNB

from ebyframe import Subgroups

X, y = load_digits(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=0.6, random_state=0)
cases = pd.DataFrame({"digit": y_test, "read": GaussianNB().fit(X_train, y_train).predict(X_test)})
cases["ink"] = pd.qcut(X_test.sum(axis=1), 3, ["light", "medium", "heavy"])

audit = Subgroups(["digit", "ink"], prediction="read").fit(cases, y_test)
print(audit.report())
figure = audit.plot()

# %%
# For a paper:
#
#     Of 13 subgroups, we report those whose accuracy differs from that of the other images, with
#     the false coverage rate and the false discovery rate held at 10% under any dependence.
