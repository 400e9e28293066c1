"""Where the asymptotic guarantees break, under the worst selection, and whether fit warns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from harness import Run

from ebyframe import EBY, CalibratedEBY, SelectiveInference
from ebyframe.classical import StudentCI
from ebyframe.estimands import Difference, Mean
from ebyframe.families import NormalMixture, StudentMixture
from ebyframe.simulation import Sample, WorstSelection, simulate_fcr

# Each law's sampler and mean.
LAWS = {
    "Gaussian": (lambda rng, shape: rng.standard_normal(shape), 0.0),
    "Student t(3)": (lambda rng, shape: rng.standard_t(3, shape), 0.0),
    "exponential": (lambda rng, shape: rng.standard_exponential(shape), 1.0),
    "lognormal": (lambda rng, shape: np.exp(rng.standard_normal(shape)), np.exp(0.5)),
    "0/1 at 2%": (lambda rng, shape: rng.random(shape) < 0.02, 0.02),
}


@dataclass
class Design:
    law: str
    n: int
    total: int
    treated_share: float | None

    def __call__(self, rng):
        draw, mean = LAWS[self.law]
        X = draw(rng, (self.n, self.total))
        if self.treated_share is None:
            return Sample(X, None, mean)
        return Sample(X, np.arange(self.n) < self.treated_share * self.n, 0.0)


def cell(run, design):
    estimand = Mean() if design.treated_share is None else Difference()
    reporters = {
        "CalibratedEBY(StudentCI)": CalibratedEBY(StudentCI(estimand)),
        "EBY(StudentMixture)": EBY(StudentMixture(estimand)),
        "EBY(NormalMixture)": EBY(NormalMixture(estimand)),
    }
    inferences = {
        name: SelectiveInference(WorstSelection(), reporter) for name, reporter in reporters.items()
    }
    n_runs = run.size(200 if design.n * design.total > 10**6 else 600, 5)
    study = simulate_fcr(inferences, design, n_runs=n_runs, n_jobs=run.n_jobs)
    return study["fcr"].map("{:.2f}".format) + np.where(study["warned"] > 0.5, " w", "")


def main():
    run = Run(__doc__)
    sizes, totals = run.size([10, 30, 100, 300, 1000, 3000], [30]), run.size([10, 1000], [10])
    settings = [
        *((law, None) for law in LAWS),
        *((law, share) for law in list(LAWS)[3:] for share in (0.5, 0.1)),
    ]
    cells = {}
    for law, share in settings:
        name = law if share is None else f"{law}, arms {100 - 100 * share:.0f}:{100 * share:.0f}"
        for total in totals:
            cells[name, total] = pd.DataFrame(
                {f"n = {n}": cell(run, Design(law, n, total, share)) for n in sizes}
            )
    run.table("limits", pd.concat(cells, names=["data", "K", "method"]))
    run.finish()


if __name__ == "__main__":
    main()
