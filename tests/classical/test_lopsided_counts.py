"""Exact intervals for two proportions where one arm is far larger than the other."""

import numpy as np
import pytest
from scipy import stats

from ebyframe import Counts
from ebyframe.classical import TwoProportionCI

SMALL, LARGE = (5, 9), (3_000_000, 10_000_000)


@pytest.mark.parametrize(("control", "treated"), [(SMALL, LARGE), (LARGE, SMALL)])
@pytest.mark.parametrize(("side", "alternative"), [("lower", "greater"), ("upper", "less")])
def test_the_pvalue_of_equal_odds_is_fishers(control, treated, side, alternative):
    table = np.array([[count, total - count] for count, total in (treated, control)])
    expected = stats.fisher_exact(table, alternative=alternative).pvalue
    arms = {"control": Counts(*control), "treated": Counts(*treated)}
    fitted = TwoProportionCI("odds_ratio", side=side).fit(arms)
    assert fitted.pvalue(1) == pytest.approx([expected], rel=1e-5)
