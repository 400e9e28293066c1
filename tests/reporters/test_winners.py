import itertools

import numpy as np
import pytest
from catalog import assert_fails, assert_holds
from scipy import stats
from sklearn.feature_selection import SelectKBest
from sklearn.pipeline import make_pipeline

from ebyframe import BY, CalibratedEBY, Counts, Estimates, SelectiveInference, Unadjusted, Winners
from ebyframe.calibration import BentkusCalibrator
from ebyframe.classical import ClopperPearsonCI
from ebyframe.compose import InferencePipeline
from ebyframe.families import NormalMixture
from ebyframe.reporters import plan_widths
from ebyframe.selection import TopK
from ebyframe.simulation import Gaussian, WorstSelection, simulate_fcr

z = stats.norm.isf


@pytest.mark.parametrize(("k", "most"), [(1, 5.7), (10, 5.1)])
@pytest.mark.parametrize(("direction", "sign"), [("largest", 1), ("smallest", -1)])
def test_only_the_near_end_pays(k, most, direction, sign):
    estimate = sign * np.linspace(3, 0, 1000)
    report = (
        Winners(n_selected=k, direction=direction).fit(Estimates(estimate, 1.0)).report(range(k))
    )
    reaches = np.array([estimate[:k] - report.lower, report.upper - estimate[:k]])[::sign]
    np.testing.assert_allclose(reaches.T, [[z(0.05 * k / 1000), z(0.04)]] * k)
    assert reaches.sum(axis=0).max() <= most
    assert f"{'lower' if sign > 0 else 'upper'} end is corrected" in report.guarantee


def test_a_noisy_loser_raises_the_far_end_up_to_a_limit():
    def upper(stderr):
        return Winners(n_selected=1).fit(Estimates([1.0, 0.0], [1.0, stderr])).report([0]).upper[0]

    assert upper(1.8) == pytest.approx(1.8 * z(0.04))
    assert upper(100) == pytest.approx(1 + z(0.01 / 2))


def test_absolute_winners():
    report = Winners(n_selected=2, direction="absolute").fit(Estimates([-9.0, 8.0, 0.0, 0.0], 1.0))
    report = report.report([0, 1])
    np.testing.assert_allclose(report.lower, [-9 - z(0.02), 8 - z(0.015)])
    np.testing.assert_allclose(report.upper, [-9 + z(0.015), 8 + z(0.02)])


def test_an_e_ci_is_not_assumed_to_have_equal_tails():
    table = Estimates(np.linspace(3, 0, 50), 1.0)
    report, family = (
        Winners(NormalMixture(), n_selected=1).fit(table).report([0]),
        NormalMixture().fit(table),
    )
    assert report.lower[0] == pytest.approx(family.interval(0.6 * 0.1 / 50).lower[0])
    assert report.upper[0] == pytest.approx(family.interval(0.04).upper[0])


@pytest.mark.filterwarnings("ignore:Winners has direction")
@pytest.mark.parametrize("direction", ["largest", "smallest", "absolute"])
@pytest.mark.parametrize("truth", [(0.5, 0.5, 0.5), (0.2, 0.5, 0.8)])
def test_no_selection_beats_the_bound_by_enumeration(direction, truth):
    truth, n, delta, worst, naive = np.array(truth), 4, 0.4, 0.0, 0.0
    for counts in itertools.product(range(n + 1), repeat=3):
        data, chance = Counts(counts, n), stats.binom.pmf(counts, n, truth).prod()
        reporter = Winners(ClopperPearsonCI(), n_selected=1, direction=direction, delta=delta).fit(
            data
        )
        worst += chance * max(
            reporter.report([i]).false_coverage_proportion(truth) for i in range(3)
        )
        lower, upper = reporter.constructor_.interval(2 * delta)
        naive += chance * ((truth < lower) | (truth > upper)).any()
    assert worst <= delta < naive


@pytest.mark.parametrize("dependence", ["independent", "equicorrelated", "negative"])
@pytest.mark.slow
def test_the_rate_holds_where_unadjusted_intervals_fail(dependence):
    data, methods = Gaussian(np.zeros(40), 30, dependence=dependence), {}
    for name, rule in {"top": TopK(2, by="estimate"), "worst": WorstSelection()}.items():
        methods[name] = SelectiveInference(rule, Winners(n_selected=2))
    methods["wrong"] = SelectiveInference(TopK(2, by="estimate"), Unadjusted())
    study = simulate_fcr(methods, data, n_runs=150)
    assert_holds(study.drop("wrong"))
    assert_fails(study.loc[["wrong"]])


def test_missing_candidates_get_both_ends_corrected():
    table = Estimates([3.0, 1.0], 1.0)
    report = Winners(n_selected=1, n_parameters=100).fit(table).report([0])
    plain = CalibratedEBY(n_selected=1, n_parameters=100).fit(table).report([0])
    np.testing.assert_allclose([report.lower, report.upper], [plain.lower, plain.upper])
    assert "both ends" in report.guarantee


def test_a_filter_cannot_hide_the_losers():
    X = np.random.default_rng(0).normal(size=(200, 20))
    steps = make_pipeline(
        SelectKBest(lambda X, y: X.mean(axis=0), k=3),
        SelectiveInference(TopK(1, by="estimate"), Winners(n_selected=1)),
    ).steps
    report = InferencePipeline(steps).fit(X, X[:, 0]).report()
    reach = (report.upper - report.estimate) / stats.sem(X[:, report.selected])
    assert reach == pytest.approx(stats.t.isf(0.01 / 20, 199))


def test_other_sizes_and_directions_are_refused():
    table = Estimates([3.0, 1.0, 0.0], 1.0)
    with pytest.raises(ValueError, match="TopK.1, by='estimate'"):
        Winners(n_selected=1).fit(table).report([0, 1])
    with pytest.raises(ValueError, match="exceeds the 3"):
        Winners(n_selected=4).fit(table)
    with pytest.raises(ValueError, match="direction"):
        Winners(n_selected=1, direction="best").fit(table)


@pytest.mark.parametrize("tune_alpha", [0.2, 0.001, 1e-9])
def test_bentkus_integrates_to_one_and_inverts(tune_alpha):
    calibrator = BentkusCalibrator(tune_alpha)
    mean = stats.halfnorm.expect(
        lambda x: calibrator(2 * stats.norm.sf(x)), lb=0, ub=12, epsabs=1e-10, limit=200
    )
    assert mean == pytest.approx(1, rel=1e-6)
    np.testing.assert_allclose(calibrator(calibrator.dual([2.0, 1e3])), [2, 1e3], rtol=1e-6)


def test_planned_rows_are_the_fewest_that_suffice():
    sought = plan_widths(100, 5, width=0.5, sigma=2).widths
    for name in ("CalibratedEBY", "Winners", "EBY, planned end"):
        n = int(sought.loc[name, "n"])
        enough, short = (
            plan_widths(100, 5, rows, sigma=2).widths.loc[name, "width"] for rows in (n, n - 1)
        )
        assert enough <= 0.5 < short
    n = plan_widths(100, 5, effect=0.05, power=0.9).widths.loc["Bonferroni", "n"]
    assert n == pytest.approx(((z(0.0005) + z(0.1)) / 0.05) ** 2, rel=0.002)
    with pytest.raises(ValueError, match="one of n, width and effect"):
        plan_widths(100, 5, 1000, width=0.5)


@pytest.mark.parametrize(
    ("direction", "best"), [("largest", [1, 4]), ("smallest", [0, 3]), ("absolute", [1, 3])]
)
def test_with_no_selection_the_winners_are_reported(direction, best):
    table = Estimates([-1.0, 5.0, 0.0, -4.0, 2.0], 1.0)
    assert Winners(n_selected=2, direction=direction).fit(table).report().selected.tolist() == best
    assert BY(dependence="independent").fit(table).report().alpha == pytest.approx([0.1] * 5)
