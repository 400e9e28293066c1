"""Edgeworth's term in the randomized end, where the estimate is skewed toward no effect."""

import numpy as np
import pytest
from by_hand import central_sum
from scipy import optimize, stats

from ebyframe.classical import RobustCI
from ebyframe.estimands import Difference

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("alpha", [0.1, 0.01])
def test_the_near_end_solves_its_equation(sign, alpha):
    control = np.tile(np.arange(25.0), 4)
    treated = np.r_[np.zeros(85), np.arange(4, 61, 4)]
    welch = stats.ttest_ind(treated, control, equal_var=False)
    q = stats.t.isf(alpha / 2, welch.df)
    variance = stats.sem(control) ** 2 + stats.sem(treated) ** 2
    # The treated mean is the lower one, and its long tail points toward the control's.
    third = (central_sum(treated, 3) - central_sum(control, 3)) / 100**3
    distance = optimize.brentq(
        lambda r: r**2 - q**2 * (variance + r * (2 / 3) * third / variance), 0, 100
    )
    assert distance > 1.05 * q * np.sqrt(variance)
    expected = sign * (treated.mean() - control.mean() + distance)

    X = sign * np.r_[control, treated][:, None]
    fitted = RobustCI(Difference(), randomized=True).fit(X, np.repeat([0, 1], 100))
    lower, upper = fitted.interval(alpha)
    assert (upper if sign > 0 else lower) == pytest.approx([expected])
    assert fitted.pvalue(expected) == pytest.approx([alpha])
