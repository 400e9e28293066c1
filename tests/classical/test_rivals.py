import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ebyframe._intervals.rivals import greatest_among_meeting
from ebyframe.classical import RobustCI
from ebyframe.estimands import ArmPairs, Difference, Mean, Paired, Score

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")


def flaky(rng, shape=(50, 6)):
    """The first column has met none of the zeros, and the second has met four."""
    X = rng.normal(0.85, 0.02, shape)
    X[:4, 1] = 0
    return X


@pytest.mark.parametrize("size", [1, 2, 7, 64, 100])
def test_the_greatest_among_those_that_meet_is_that_of_a_full_search(rng, size):
    for longest in (1, 4, 60):
        lower = rng.integers(40, size=size).astype(float)
        upper = lower + rng.integers(longest, size=size)
        values = rng.random(size)
        meet = (lower[:, None] <= upper) & (lower <= upper[:, None])
        found = greatest_among_meeting(lower, upper, values)
        np.testing.assert_array_equal(found, (meet * values).max(axis=1))


def test_the_lower_end_is_a_dirichlet_quantile_with_the_rivals_failure_added(rng):
    X = flaky(rng)
    lower, upper = RobustCI(rivals=True).fit(X).interval(0.05, [0])
    rows = np.append(X[:, 0], X[:, 0].mean() - X[1:, 1].mean())
    means = rng.dirichlet(np.ones(51), 40_000) @ rows
    tail = stats.norm.sf(stats.t.isf(0.025, 49))
    assert lower[0] == pytest.approx(np.quantile(means, tail), abs=0.002)
    assert upper == RobustCI().fit(X).interval(0.05, [0]).upper


@pytest.mark.parametrize("design", [{}, {"clusters": "unit"}, {"weights": "unit"}])
@pytest.mark.parametrize("kind", ["mean", "paired", "baseline", "arms", "score"])
def test_it_only_widens_and_its_p_values_invert_it(rng, kind, design):
    X = pd.DataFrame(flaky(rng) + rng.standard_t(2, (50, 6)) / 50)
    y = np.ones(50) if kind == "score" else None
    unit = np.arange(50) // 2 + 20
    if kind == "arms":
        X, y, unit = X.melt()[["value"]], X.melt()["variable"], np.tile(unit, 6)
    estimand = {
        "mean": Mean(**design),
        "paired": Paired(**design),
        "baseline": Paired(0, **design),
        "arms": ArmPairs(**design),
        "score": Score("neg_mean_absolute_error", **design),
    }[kind]
    X = X.assign(unit=unit) if design else X
    alone = RobustCI(estimand).fit(X, y)
    among = RobustCI(estimand, rivals=True).fit(X, y)
    for alpha in (0.2, 1e-3):
        gain = np.subtract(among.interval(alpha), alone.interval(alpha)) * [[-1], [1]]
        assert gain.min() >= -1e-12 and gain.max() > 1e-3
        np.testing.assert_allclose(among.pvalue(among.interval(alpha).lower), alpha, rtol=1e-6)


def test_a_small_candidate_beside_a_huge_one_is_not_widened(rng):
    X = np.column_stack([rng.normal(100, 5, (500, 4)), rng.lognormal(9, 1, 500)])
    for estimand in (Mean(), Paired()):
        alone = RobustCI(estimand).fit(X).interval(0.01, [0, 1, 2])
        among = RobustCI(estimand, rivals=True).fit(X).interval(0.01, [0, 1, 2])
        np.testing.assert_allclose(among, alone)


def test_gaussian_rivals_lend_next_to_nothing_however_they_spread(rng):
    X = rng.normal(0, np.geomspace(1, 10, 40), (10, 30, 40))
    widths = [
        [np.ptp(RobustCI(rivals=rivals).fit(x).interval(0.01), axis=0).mean() for x in X]
        for rivals in (True, False)
    ]
    assert np.mean(np.divide(*widths)) < 1.03


def test_it_is_refused_where_the_parameters_are_no_candidates():
    X, y = np.arange(8.0)[:, None], [0, 1] * 4
    for interval in (
        RobustCI(Difference(), rivals=True),
        RobustCI(ArmPairs(), rivals=True, randomized=True),
    ):
        with pytest.raises(ValueError, match="Leave rivals out"):
            interval.fit(X, y)
    with pytest.raises(ValueError, match="rivals must be True or False"):
        RobustCI(rivals="yes").fit(X)
