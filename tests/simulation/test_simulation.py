import itertools

import numpy as np
import pandas as pd
import pytest
from catalog import AtEBYLevels, KnownVariance, assert_fails, assert_holds, label
from scipy import stats

import ebyframe as eb
from ebyframe.classical import RunningIntersection
from ebyframe.families import Betting, StoppedBrownian
from ebyframe.selection import TopK
from ebyframe.simulation import (
    BanditSampled,
    Bounded,
    Copula,
    Gaussian,
    HeavyTailed,
    Sample,
    TwoStageBrownian,
    WorstSelection,
    simulate_fcr,
)


@pytest.mark.parametrize(
    ("dependence", "expected"),
    [
        ("independent", [0, 0, 0]),
        ("equicorrelated", [0.6] * 3),
        ("negative", [-0.6, 0, 0]),
        ("factor", [0, -0.6, 0]),
    ],
)
def test_dependence(dependence, expected):
    X = Gaussian(np.arange(4), 50_000, dependence=dependence, correlation=0.6)(0).X
    np.testing.assert_allclose(np.cov(X.T)[0], [1, *expected], atol=0.02)


@pytest.mark.parametrize(
    ("generator", "law"),
    [
        (Gaussian([2, 2], 5000, dependence="factor"), stats.norm(2)),
        (HeavyTailed([2, 2], 5000, df=4), stats.t(4, 2, np.sqrt(0.5))),
        (Bounded([0, 0], 5000, concentration=8, bounds=(-1, 3)), stats.beta(2, 6, -1, 4)),
        (Bounded([0.25] * 2, 5000, concentration=8, dependence="negative"), stats.beta(2, 6)),
        (Copula([2, 2], 5000, law=lambda means: stats.expon(scale=means)), stats.expon(scale=2)),
    ],
)
def test_marginals_and_seeds(generator, law):
    sample = generator(0)
    assert stats.kstest(sample.X[:, 1], law.cdf).pvalue > 0.001
    assert sample.theta[1] == pytest.approx(law.mean()) and (generator(0).X == sample.X).all()


@pytest.mark.parametrize(
    "reporter",
    [
        eb.EBY(),
        eb.BY(),
        eb.CalibratedEBY(),
        eb.WeightedEBY(weights=[0, 3, 1, 1, 0.5, 0.5]),
        AtEBYLevels(),
    ],
    ids=label,
)
def test_worst_selection_is_the_worst(rng, reporter):
    subsets = [list(s) for size in range(1, 7) for s in itertools.combinations(range(6), size)]
    for _ in range(15):
        fitted = reporter.fit(eb.Estimates(rng.normal(0, 2, 6), 1.0))
        expected = max(fitted.report(members).false_coverage_proportion(0) for members in subsets)
        assert fitted.report(WorstSelection(0)).false_coverage_proportion(0) == expected


def test_study_matches_a_closed_form(capsys):
    def generator(rng):
        return Sample(eb.Estimates(rng.normal(size=5), 1.0), None, np.zeros(5))

    row = simulate_fcr(
        eb.SelectiveInference(TopK(1), eb.Unadjusted()), generator, progress=True
    ).iloc[0]
    assert abs(row["fcr"] - (1 - 0.9**5)) < 3 * row["fcr_stderr"]
    assert row["fcr_stderr"] == pytest.approx(np.sqrt(row["fcr"] * (1 - row["fcr"]) / 999))
    assert (row["mean_selected"], row["sign_errors"], row["warned"]) == (1, row["fcr"], 0)
    assert row["mean_width"] == pytest.approx(2 * stats.norm.isf(0.05))
    assert capsys.readouterr().err.endswith("1000 of 1000 runs\n")


@pytest.mark.slow
def test_any_n_jobs_gives_the_same_result():
    inference = eb.SelectiveInference(WorstSelection(), eb.RandomizedEBY())
    one, two = (
        simulate_fcr(inference, Gaussian(np.zeros(9), 20), n_runs=60, n_jobs=n) for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)


@pytest.mark.slow
def test_bandit_sampling():
    exact = eb.EBY(Betting(horizon=60, nan_policy="omit"))
    naive = AtEBYLevels(eb.classical.NormalCI(nan_policy="omit"))
    inferences = [eb.SelectiveInference(WorstSelection(), reporter) for reporter in (exact, naive)]
    study = simulate_fcr(inferences, BanditSampled(np.full(20, 0.5), 100), n_runs=300)
    assert_holds(study[:1])
    assert_fails(study[1:])


@pytest.mark.slow
def test_running_intersection_fails_at_eby_levels(rng):
    class Sequential(KnownVariance):
        def __init__(self, bet=0.2, horizon=500):
            self.bet, self.horizon = bet, horizon

    # One fit serves 150 runs of 100 parameters; z-scores carry its p-values to the reporters.
    running = RunningIntersection(Sequential(), every=5).fit(rng.normal(size=(500, 15_000)))
    runs = iter(stats.norm.isf(running.pvalue(0) / 2).reshape(150, 100))
    inferences = [
        eb.SelectiveInference(WorstSelection(), r) for r in (eb.CalibratedEBY(), AtEBYLevels())
    ]
    study = simulate_fcr(
        inferences, lambda rng: Sample(eb.Estimates(next(runs), 1.0), None, 0.0), n_runs=150
    )
    assert_holds(study[:1])
    assert_fails(study[1:])


@pytest.mark.slow
def test_brownian_design_nears_the_bound():
    reporter = eb.EBY(StoppedBrownian(step=None), delta=0.2)
    generator = TwoStageBrownian(100, -0.001, delta=0.2)
    row = simulate_fcr(reporter, generator, n_runs=100).iloc[0]
    assert abs(row["fcr"] - 0.2) < 3 * row["fcr_stderr"] < 0.03
    assert row["mean_selected"] == pytest.approx(50, abs=2)
