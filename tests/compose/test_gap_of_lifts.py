"""A segment's lift minus the rest's, against the score test that defines its interval."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from ebyframe.classical import NormalCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Lift

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")


def fieller_variance(rows, shift):
    """The variance of (treated - ratio * control) / control, at the estimated ratio + shift."""
    control, treated = (rows.loc[rows["arm"] == arm, "x"] for arm in (0, 1))
    ratio = treated.mean() / control.mean() + shift
    return (treated.sem() ** 2 + ratio**2 * control.sem() ** 2) / control.mean() ** 2


def lift(rows):
    control, treated = rows.groupby("arm")["x"].mean()
    return treated / control - 1


def score_interval(own, rest, alpha):
    """A departure from the estimate falls on each lift by its share of the variance."""
    variances = fieller_variance(own, 0), fieller_variance(rest, 0)
    share = variances[0] / sum(variances)

    def excess(shift):
        variance = fieller_variance(own, share * shift)
        variance += fieller_variance(rest, -(1 - share) * shift)
        return shift**2 / variance - stats.chi2.isf(alpha, 1)

    shifts = np.array([optimize.brentq(excess, 0, bound) for bound in (-20, 20)])
    return lift(own) - lift(rest) + shifts


def test_the_ends_are_where_the_score_test_rejects(rng):
    rows = pd.DataFrame({"site": np.repeat([*"abc"], [80, 120, 200]), "arm": np.arange(400) % 2})
    rows["x"] = rng.normal(2 + rows["arm"] * np.repeat([2, 0, 0.5], [80, 120, 200]), 2)
    gaps = Segmented(NormalCI(Lift()), "site", against="rest")
    gaps.fit(rows[["site", "x"]], rows["arm"])

    members = [rows["site"] == site for site in "abc"]
    expected = np.transpose([score_interval(rows[own], rows[~own], 0.05) for own in members])
    np.testing.assert_allclose(gaps.interval(0.05), expected)
    for end in expected:
        np.testing.assert_allclose(gaps.pvalue(end), 0.05)
