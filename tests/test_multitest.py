import itertools
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ebyframe.calibration import BYCalibrator, PowerCalibrator
from ebyframe.multitest import bh, directional_ebh, ebh, is_self_consistent, p_to_e


def is_consistent(evalues, members):
    """In exact arithmetic, at delta = 1/10."""
    return all(evalues[at] >= Fraction(10 * len(evalues), len(members)) for at in members)


def test_ebh_is_the_largest_self_consistent_set(rng):
    # For K = 6 the thresholds are 60 / size, so these values tie with them and with each other.
    for evalues in rng.choice([0, 9.99, 10, 12, 15, 20, 30, 59.99, 60, np.inf], (300, 6)).tolist():
        subsets = [list(s) for size in range(7) for s in itertools.combinations(range(6), size)]
        expected = [members for members in subsets if is_consistent(evalues, members)][-1]
        with np.errstate(divide="ignore"):
            for found in (ebh(evalues), ebh(np.log(evalues), log=True)):
                assert np.flatnonzero(found).tolist() == expected
        members = subsets[rng.integers(len(subsets))]
        assert is_self_consistent(evalues, members) == is_consistent(evalues, members)


def test_weights_and_hidden_hypotheses():
    evalues = pd.Series([np.inf, 12.0, 12.0], list("abc"))
    assert ebh(evalues, weights={"c": 0.4, "b": 2.6, "a": 0}).tolist() == [False, True, False]
    assert ebh(evalues, n_parameters=4).tolist() == [True, False, False]
    assert ebh([1e4, -1e4], log=True).tolist() == [True, False] and ebh([]).shape == (0,)
    with pytest.raises(ValueError, match="more than K"):
        ebh(evalues, weights=[2, 2, 2])


def test_directional_ebh_holds_only_with_the_halving(rng):
    halved, unhalved = [], []
    for _ in range(3000):
        # The sharpest pair of one-sided e-values at a true value of 0.
        u = rng.random(1)
        up, down = 10.0 * (u < 0.1), 10.0 * (u > 0.9)
        unhalved.append(ebh(np.maximum(up, down))[0])
        halved.append(directional_ebh(20.0 * (u < 0.05), 20.0 * (u > 0.95))[0])
        assert not directional_ebh(up, down).any()
    assert set(halved) == {-1, 0, 1}
    assert np.mean(np.abs(halved)) < 0.1 + 3 * stats.sem(np.abs(halved)) < np.mean(unhalved)


@pytest.mark.parametrize(("dependence", "method"), [("independent", "bh"), ("arbitrary", "by")])
def test_bh_agrees_with_scipy(rng, dependence, method):
    pvalues = rng.beta(0.1, 1, 300).round(3)
    expected = stats.false_discovery_control(pvalues, method=method) <= 0.05
    assert (bh(pvalues, 0.05, dependence=dependence) == expected).all()
    assert bh([0.03], 0.05).tolist() == [True] and bh([0.03], 0.05, n_parameters=2).tolist() == [
        False
    ]


def test_p_to_e(rng):
    assert p_to_e([-2000.0], PowerCalibrator(0.25), log=True) == pytest.approx(1500 + np.log(0.25))
    assert p_to_e([0.0, 1.0]).tolist() == pytest.approx([np.inf, 0.5])
    pvalues = rng.beta(0.1, 1, 300)
    assert (ebh(p_to_e(pvalues, BYCalibrator())) == bh(pvalues, dependence="arbitrary")).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda: ebh([1, np.nan]),
        lambda: ebh([-1]),
        lambda: ebh([[1]]),
        lambda: ebh([1], 0),
        lambda: bh([2]),
        lambda: p_to_e([0.5], log=True),
        lambda: directional_ebh([1, 2], [1, 2, 3]),
    ],
)
def test_bad_input(call):
    with pytest.raises(ValueError, match="values|delta|negative"):
        call()
