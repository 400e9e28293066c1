"""The width of Betting under e-BY against confseq's betting interval under BY."""

import numpy as np
import pandas as pd
import peers
from harness import Run
from scipy import stats

from ebyframe import EBY
from ebyframe.families import Betting, EmpiricalBernstein, Hoeffding

LAWS = {
    "Beta(2, 5)": stats.beta(2, 5),
    "Bernoulli(0.05)": stats.bernoulli(0.05),
    "Bernoulli(0.5)": stats.bernoulli(0.5),
}


def main():
    run, rng, rows = Run(__doc__), np.random.default_rng(0), {}
    for name, law in LAWS.items():
        for n in (100, 1000):
            X = law.rvs((n, run.size(200, 50)), random_state=rng).astype(float)
            row = {"confseq": peers.ask("confseq", "width", X)}
            for family in (Betting(), EmpiricalBernstein(), Hoeffding()):
                reports = [
                    EBY(family, n_parameters=1000).fit(part).report(range(50))
                    for part in np.hsplit(X, X.shape[1] // 50)
                ]
                row[type(family).__name__] = np.mean(
                    [report.upper - report.lower for report in reports]
                )
            rows[name, n] = row
    table = pd.DataFrame(rows).T.rename_axis(["data", "n"])
    table.insert(2, "Betting / confseq", table["Betting"] / table["confseq"])
    run.table("tightness", table, "{:.4f}")
    if table["confseq"].notna().all():
        run.require(table["Betting / confseq"] <= 0.95, "each ratio is at most 0.95")
        run.require(
            table["Betting / confseq"].mean() <= 0.9,
            f"their mean, {table['Betting / confseq'].mean():.3f}, is at most 0.90",
        )
    run.finish()


if __name__ == "__main__":
    main()
