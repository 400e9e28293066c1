"""Two results of the paper: where the Hoeffding e-CI beats BY, and the bound for a late delta."""

import numpy as np
import pandas as pd
from harness import Run
from scipy import optimize, stats

from ebyframe import BY, EBY, Moments
from ebyframe.classical import HoeffdingCI
from ebyframe.families import BetaBinomial, Betting, Hoeffding, NormalMixture
from ebyframe.simulation import Bounded

DELTA = 0.1


def crossover(total):
    """The least selection size at which e-BY is no wider, as measured and as the paper derives."""
    moments = Moments(10**6, np.full(total, 0.5), 0.25)
    eby, by = EBY(Hoeffding(tune_alpha=DELTA)).fit(moments), BY(HoeffdingCI()).fit(moments)

    def advantage(size):
        mask = np.arange(total) < np.ceil(size)
        return by.report(mask).upper[0] - eby.report(mask).upper[0]

    measured = (
        1 if advantage(1) >= 0 else round(optimize.bisect(advantage, 1, total, xtol=0.01)) + 1
    )
    harmonic = np.sum(1 / np.arange(1, total + 1))
    return measured, total / np.exp(2 * np.sqrt(np.log(2 / DELTA) * np.log(harmonic)))


def supremum(reporter, theta):
    """sup of FCP(delta) / delta over delta and the selection, read off real reports."""
    evalues = reporter.constructor_.evalue(theta)
    order, total, best = np.argsort(-evalues), len(evalues), 0.0
    # Selecting all K needs the least delta for any number of misses, and gives the same ratio.
    for evalue in evalues[order][evalues[order] > 1 + 1e-6]:
        delta = (1 + 1e-7) / evalue
        best = max(
            best,
            reporter.report(np.ones(total, bool), delta=delta).false_coverage_proportion(theta)
            / delta,
        )
    return best


def main():
    run = Run(__doc__)
    sizes = run.size([10, 100, 1000, 10_000, 100_000], [100, 1000])
    table = pd.DataFrame(
        [crossover(total) for total in sizes],
        pd.Index(sizes, name="K"),
        ["measured", "paper's threshold"],
    )
    run.table("crossover", table, "{:.2f}")
    run.require(
        table["measured"] == np.ceil(table["paper's threshold"]), "the crossover is the paper's"
    )

    rng, generator = (
        np.random.default_rng(0),
        Bounded(np.full(10, 0.5), 200, dependence="equicorrelated"),
    )
    families = {
        "Betting": Betting(tune_alpha=0.5),
        "BetaBinomial": BetaBinomial(tune_alpha=0.5),
        "NormalMixture": NormalMixture(sigma=0.5, tune_alpha=0.5),
    }
    found = {name: [] for name in [*families, "1 / p in place of an e-value"]}
    for _ in range(run.size(4000, 100)):
        X = generator(rng).X
        for name, family in families.items():
            found[name].append(supremum(EBY(family).fit(X), 0.5))
        pvalues = np.sort(stats.ttest_1samp(X, 0.5).pvalue)
        found["1 / p in place of an e-value"].append(np.max(np.arange(1, 11) / 10 / pvalues))
    table = pd.DataFrame(found).agg(["mean", "sem"]).T.rename_axis("family")
    run.table("supremum", table)
    run.require(
        table["mean"].iloc[:-1] <= 1 + 3 * table["sem"].iloc[:-1], "E[sup FCP / delta] <= 1"
    )
    run.require(table["mean"].iloc[-1] > 1, "p-values break that bound")
    run.finish()


if __name__ == "__main__":
    main()
