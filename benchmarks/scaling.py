"""How time and memory grow with ten times the rows, and ten times the columns, for each family."""

import numpy as np
import pandas as pd
from harness import Run, best_time, peak_memory

from ebyframe import EBY
from ebyframe import families as f

FAMILIES = {
    "Hoeffding": f.Hoeffding(),
    "Hoeffding, horizon": f.Hoeffding(horizon=1000),
    "Bernstein": f.Bernstein(variance=0.25),
    "EmpiricalBernstein": f.EmpiricalBernstein(),
    "Betting": f.Betting(),
    "BettingDifference": f.BettingDifference(),
    "Catoni": f.Catoni(0.25),
    "NormalMixture": f.NormalMixture(),
    "StudentMixture": f.StudentMixture(),
    "Stitched": f.Stitched(),
    "BetaBinomial": f.BetaBinomial(),
    "GammaPoisson": f.GammaPoisson(),
    "Quantile": f.Quantile(),
    "StoppedBrownian": f.StoppedBrownian(),
    "UniversalInference": f.UniversalInference(),
    "UniversalInference, sequential": f.UniversalInference(method="sequential"),
}


def cost(family, X, y):
    def work():
        return EBY(family).fit(X, y).report(np.arange(X.shape[1]) % 10 == 0)

    return np.array([best_time(work, 3), peak_memory(work)])


def main():
    run, rng = Run(__doc__), np.random.default_rng(0)
    n, width = run.size((20_000, 200), (200, 10))
    shapes = (n, width), (10 * n, width), (n, 10 * width)
    data = [
        ((rng.random(shape) < 0.3).astype(float), rng.integers(2, size=shape[0]))
        for shape in shapes
    ]
    rows = {}
    for name, family in FAMILIES.items():
        base, taller, wider = (cost(family, X, y) for X, y in data)
        rows[name] = 1e3 * base[0], *(taller / base), *(wider / base)
    columns = [
        "ms",
        "10x rows: time",
        "10x rows: memory",
        "10x columns: time",
        "10x columns: memory",
    ]
    run.table("scaling", pd.DataFrame(rows, columns).T.rename_axis("family"), "{:.1f}")
    run.finish()


if __name__ == "__main__":
    main()
