"""Wrong methods, which must fail, each beside the right one; and the estimands, end to end."""

import numpy as np
import pandas as pd
from harness import Run
from sklearn.feature_selection import SelectKBest
from sklearn.pipeline import Pipeline

import ebyframe as eb
from ebyframe.classical import NormalCI, RunningIntersection, StudentCI
from ebyframe.compose import ColumnConstructor, InferencePipeline
from ebyframe.estimands import Coefficients, Difference, Lift, Ratio
from ebyframe.families import Betting, StudentMixture
from ebyframe.selection import TopK
from ebyframe.simulation import BanditSampled, Gaussian, Sample, WorstSelection, simulate_fcr

DELTA = 0.1


class AtEBYLevels(eb.PostSelectionReporter):
    """e-BY's levels for intervals that need not be e-CIs."""

    def _levels(self, selected, delta):
        return delta * len(selected) / self.n_parameters_

    def _guarantee(self, delta):
        return "Nothing is promised."


class Forgetful(Pipeline):
    def report(self):
        return self[-1].report()


class LikelihoodRatio(eb.ECIConstructor):
    """A two-sided Gaussian likelihood ratio: a martingale that leaves little of its budget."""

    def __init__(self, horizon=1000):
        self.horizon = horizon

    def _fit(self, X, y):
        self.estimate_, self.n_ = X.mean(axis=0), len(X)

    def _log_evalue(self, theta, index):
        return (
            0.15 * self.n_ * np.abs(self.estimate_[index] - theta)
            - self.n_ * 0.15**2 / 2
            - np.log(2)
        )

    def _interval(self, alpha, index):
        half = np.log(2 / alpha) / (0.15 * self.n_) + 0.15 / 2
        return self.estimate_[index] - half, self.estimate_[index] + half


def worst(reporter):
    return eb.SelectiveInference(WorstSelection(), reporter)


def z_scores(rng):
    return Sample(eb.Estimates(rng.normal(size=100), 1.0), None, 0.0)


def thousand_nulls(rng):
    return Sample(rng.normal(size=(30, 1000)), np.zeros(30), 0.0)


def size_of_mean(X, y):
    return np.abs(X.mean(axis=0))


def experiment(rng):
    """Twenty correlated metrics with mean 10 in both arms."""
    return Sample(
        Gaussian(np.full(20, 10.0), 200, dependence="factor")(rng).X, rng.integers(2, size=200), 0.0
    )


def regression(rng):
    X, theta = experiment(rng).X, np.linspace(0, 1, 20)
    return Sample(X, X @ theta + rng.normal(size=200), theta)


def uneven_regression(rng):
    X, _, theta, _ = regression(rng)
    return Sample(X, X @ theta + (X[:, 0] - 10) * rng.normal(size=200), theta)


def main():
    run = Run(__doc__)
    running = RunningIntersection(LikelihoodRatio(), every=20)
    filtered = [
        ("top", SelectKBest(size_of_mean, k=10)),
        ("infer", eb.SelectiveInference(TopK(10))),
    ]
    controls = {
        "unadjusted intervals": (
            z_scores,
            worst(eb.Unadjusted(NormalCI())),
            worst(eb.CalibratedEBY(NormalCI())),
        ),
        "z-intervals at e-BY's levels": (z_scores, worst(AtEBYLevels(NormalCI())), worst(eb.EBY())),
        "running intersection at e-BY's levels": (
            Gaussian(np.zeros(100), 1000),
            worst(AtEBYLevels(running)),
            worst(eb.CalibratedEBY(running)),
        ),
        "forgotten upstream filter": (
            thousand_nulls,
            Forgetful(filtered),
            InferencePipeline(filtered),
        ),
        "fixed-sample intervals under bandit sampling": (
            BanditSampled(np.full(20, 0.5), 100),
            worst(eb.CalibratedEBY(NormalCI(nan_policy="omit"))),
            worst(eb.EBY(Betting(horizon=50, nan_policy="omit"))),
        ),
    }
    rows = {}
    for name, (generator, wrong, right) in controls.items():
        n_runs = run.size(1000 if "running" in name else 4000, 150)
        study = simulate_fcr(
            {"wrong": wrong, "right": right}, generator, n_runs=n_runs, n_jobs=run.n_jobs
        )
        rows[name] = study[["fcr", "fcr_stderr"]].to_numpy().ravel()
    table = pd.DataFrame(
        rows, ["wrong method", "stderr", "right method", "its stderr"]
    ).T.rename_axis("control")
    run.table("controls", table)
    run.require(
        table["wrong method"] > DELTA + run.size(3, 0) * table["stderr"], "every wrong method fails"
    )
    run.require(
        table["right method"] <= DELTA + 3 * table["its stderr"], "every right method holds"
    )

    designs = {
        "Difference": (experiment, Difference()),
        "Difference, covariates": (experiment, Difference(covariates=[0, 5])),
        "Lift": (experiment, Lift()),
        "Ratio, between arms": (experiment, Ratio(list(range(1, 20)), 0)),
        "Coefficients": (regression, Coefficients()),
        "Coefficients, robust": (uneven_regression, Coefficients("robust")),
    }
    rows = {}
    for name, (generator, estimand) in designs.items():
        inferences = {
            "CalibratedEBY(StudentCI)": worst(eb.CalibratedEBY(StudentCI(estimand))),
            "EBY(StudentMixture)": worst(eb.EBY(StudentMixture(estimand))),
        }
        rows[name] = simulate_fcr(
            inferences, generator, n_runs=run.size(3000, 25), n_jobs=run.n_jobs
        )
    mixed = ColumnConstructor(
        [("t", StudentCI(Difference()), slice(10))], remainder=StudentMixture(Difference())
    )
    inferences = {"CalibratedEBY(both)": worst(eb.CalibratedEBY(mixed))}
    rows["ColumnConstructor"] = simulate_fcr(
        inferences, experiment, n_runs=run.size(3000, 25), n_jobs=run.n_jobs
    )
    table = pd.concat(rows, names=["estimand"])[["fcr", "fcr_stderr"]]
    run.table("estimands", table)
    run.require(table["fcr"] <= DELTA + 3 * table["fcr_stderr"], "every estimand holds")
    run.finish()


if __name__ == "__main__":
    main()
