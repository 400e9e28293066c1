"""
Exact intervals for bounded data
================================

A pixel of the digits data lies between 0 and 16. That is all that ``Betting`` needs for an
exact guarantee on the mean ink of the brightest pixels in images of a 3.
"""

from sklearn.datasets import load_digits

from ebyframe import EBY
from ebyframe.families import Betting

X, digit = load_digits(return_X_y=True, as_frame=True)
threes = X[digit == 3]
report = EBY(Betting(bounds=(0, 16))).fit(threes).report(threes.mean() > 12)
print(report)
ax = report.plot(null=12)
