"""
A custom family from start to finish
====================================

Suppose that the rows are Gaussian, and the parameter is their standard deviation. Then
``q = sum((x - mean)**2) / sigma**2`` is chi-squared with ``n - 1`` degrees of freedom, and
``(1 - 2 t)**((n - 1) / 2) * exp(t q)`` has mean 1 for any ``t < 1/2``. An average of that over
a positive and a negative ``t`` is an e-value that rules out both small and large ``sigma``.
"""

# %%
# Write the e-value. The bet ``t`` depends on ``n`` and ``tune_alpha``, which are known
# beforehand, and never on the level that is reported.

import numpy as np
from sklearn.datasets import load_iris

from ebyframe import EBY, EValueFamily, SelectiveInference
from ebyframe.selection import TopK
from ebyframe.testing import check_evalue_family


class GaussianScale(EValueFamily):
    parameter_space = (0, np.inf)
    assumption = "independent Gaussian rows"

    def __init__(self, tune_alpha=0.01):
        self.tune_alpha = tune_alpha

    def _fit(self, X, y):
        self.estimate_, self.df_ = X.std(axis=0, ddof=1), len(X) - 1
        # Bet on a variance this many times larger, or smaller, than theta squared.
        ratio = np.exp(2 * np.sqrt(np.log(2 / self.tune_alpha) / self.df_))
        self.bets_ = (1 - np.array([[1 / ratio], [ratio]])) / 2

    def _log_evalue(self, theta, index):
        q = self.df_ * (self.estimate_[index] / theta) ** 2
        wealth = self.bets_ * q + self.df_ / 2 * np.log1p(-2 * self.bets_)
        return np.logaddexp(*wealth) - np.log(2)


# %%
# Test it on data whose truth is known. A mistake raises ``AssertionError``.

scales = np.array([0.1, 1.0, 30.0])
print(check_evalue_family(GaussianScale(), lambda rng: rng.normal(5, scales, (50, 3)), scales))

# %%
# Use it: the two most variable measurements of one iris species.

X, species = load_iris(return_X_y=True, as_frame=True)
inference = SelectiveInference(TopK(2, by="estimate"), EBY(GaussianScale()))
report = inference.fit(X[species == 2]).report()
print(report)
ax = report.plot()
