"""P-values so small that the usual routes to them underflow or overflow."""

import numpy as np
import pytest
from scipy import integrate, stats

from ebyframe import Estimates
from ebyframe.classical import StudentCI


@pytest.mark.parametrize(("t", "df"), [(1e31, 10), (245.0, 260)])
def test_a_t_tail_below_1e_300_is_bounded_closely_from_above(t, df):
    def relative_density(multiple):
        return np.exp(stats.t.logpdf(multiple * t, df) - stats.t.logpdf(t, df))

    log_tail = stats.t.logpdf(t, df) + np.log(t * integrate.quad(relative_density, 1, np.inf)[0])
    assert -720 < log_tail < -690
    pvalue = StudentCI(side="lower").fit(Estimates([0.0], [1.0], df=df)).pvalue(-t)
    assert -1e-6 < np.log(pvalue[0]) - log_tail < 1e-3


def test_a_tail_where_the_square_of_t_nears_overflow():
    # With two degrees of freedom the tail is 1 / (2 t^2), to first order.
    pvalue = StudentCI(side="lower").fit(Estimates([0.0], [1.0], df=2)).pvalue(-1e152)
    assert pvalue == pytest.approx([0.5e-304], rel=1e-6, abs=0)
