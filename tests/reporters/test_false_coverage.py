"""Seeded simulations: each guarantee holds, and a wrong method beside it does not."""

import numpy as np
import pytest
from catalog import AtEBYLevels, assert_fails, assert_holds
from scipy import stats

import ebyframe as eb
from ebyframe.classical import NormalCI, StudentCI
from ebyframe.selection import EBH, FunctionSelector, TopK
from ebyframe.simulation import Gaussian, Sample, WorstSelection, simulate_fcr


class TwoPoint(eb.EValueFamily):
    """A Gaussian likelihood ratio that uses much of its budget, so that a flaw would show."""

    def _fit(self, X, y):
        self.estimate_, self.root_n_ = X.mean(axis=0), np.sqrt(len(X))

    def _log_evalue(self, theta, index):
        return 3 * self.root_n_ * np.abs(self.estimate_[index] - theta) - 4.5 - np.log(2)

    def _interval(self, alpha, index):
        half = (np.log(2 / alpha) + 4.5) / (3 * self.root_n_)
        return self.estimate_[index] - half, self.estimate_[index] + half


def worst(*reporters):
    return [eb.SelectiveInference(WorstSelection(), reporter) for reporter in reporters]


@pytest.mark.parametrize("dependence", ["independent", "equicorrelated", "negative"])
@pytest.mark.slow
def test_worst_selection(dependence):
    valid = worst(
        eb.EBY(),
        eb.EBY(TwoPoint()),
        eb.CalibratedEBY(),
        eb.CalibratedEBY(n_selected=(1, 3)),
        eb.Bonferroni(),
        eb.WeightedEBY(TwoPoint(), weights=np.linspace(0, 2, 50)),
        eb.RandomizedEBY(TwoPoint()),
        eb.OnlineEBY(TwoPoint()),
        eb.ImprovedEBY(TwoPoint()),
    )
    wrong = worst(eb.Unadjusted(), AtEBYLevels(StudentCI()))
    study = simulate_fcr(
        valid + wrong, Gaussian(np.zeros(50), 8, dependence=dependence), n_runs=500
    )
    assert_holds(study[: len(valid)])
    assert_fails(study[len(valid) :])


@pytest.mark.slow
def test_weights_that_are_evalues(rng):
    honest, peeking = [], []
    for _ in range(1000):
        z, earlier = rng.normal(size=(2, 1, 50))
        for weights, found in ((earlier, honest), (z, peeking)):
            reporter = eb.WeightedEBY(
                TwoPoint(), weights=np.exp(weights[0] - 0.5), weight_type="evalue"
            )
            found.append(reporter.fit(z).report(WorstSelection(0)).false_coverage_proportion(0))
    assert np.mean(honest) <= 0.1 < np.mean(peeking) - 3 * stats.sem(peeking)


def test_by_never_switches_mode(rng):
    """The paper's switch between the two levels breaks the bound; either level alone keeps it."""
    total, harmonic = 1000, np.sum(1 / np.arange(1, 1001))
    smallest = rng.beta(1, total, 200_000)
    size = np.where(smallest <= 0.1 / total, 1, np.ceil(smallest * total * harmonic / 0.1))
    assert np.mean(1 / size) > 0.11
    fitted = eb.BY(dependence="independent", r_min=1).fit(eb.Estimates(np.zeros(total), 1.0))
    assert {fitted.report(range(size)).alpha[0] for size in (1, 8, 900)} == {0.1 / total}


@pytest.mark.slow
def test_a_declared_size_must_be_fixed_beforehand():
    generator = Gaussian(np.zeros(50), 8, dependence="factor")
    declared = eb.SelectiveInference(TopK(3), eb.CalibratedEBY(n_selected=3))
    independent = eb.SelectiveInference(TopK(3), eb.BY(dependence="independent"))
    assert_holds(simulate_fcr([declared, independent], generator, n_runs=500))
    assert_fails(
        simulate_fcr(
            worst(eb.BY(dependence="independent", r_min="selected")), generator, n_runs=500
        )
    )


@pytest.mark.slow
def test_directional_ebh():
    def generator(rng):
        theta = np.r_[np.zeros(20), np.tile([-0.01, 0.01], 10), -4, 4]
        z = Gaussian(theta, 1, dependence="equicorrelated")(rng).X[0]
        return Sample(eb.Estimates(z, 1.0), None, theta)

    naive = FunctionSelector(lambda reporter: reporter.constructor_.pvalue(0) < 0.1)
    inferences = [
        eb.SelectiveInference(EBH(directional=True), eb.EBY()),
        eb.SelectiveInference(naive, eb.Unadjusted(NormalCI())),
    ]
    study = simulate_fcr(inferences, generator, n_runs=500)
    assert study["sign_errors"].iloc[0] <= 0.1 < study["sign_errors"].iloc[1] / 2
    assert study["mean_selected"].iloc[0] > 1


def test_delta_after_the_fact_is_bounded_run_by_run(rng):
    """FCP / delta is at most the weighted mean of the e-values, whose own mean is at most 1."""
    shares, tight = 1 / (np.arange(1, 6) * np.arange(2, 7)), 0
    for _ in range(100):
        z = rng.normal(scale=2, size=(1, 5))
        for reporter, weights in ((eb.EBY(TwoPoint()), None), (eb.OnlineEBY(TwoPoint()), shares)):
            evalues = reporter.fit(z).constructor_.evalue(0)
            bound = evalues.mean() if weights is None else evalues @ weights
            for delta in (0.01, 0.1, 0.5):
                ratio = reporter.report(TopK(2), delta=delta).false_coverage_proportion(0) / delta
                assert ratio <= bound
                tight = max(tight, ratio / bound)
    assert tight > 0.8
