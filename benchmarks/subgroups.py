"""Subgroups within strata, with weights and with missing values: false coverage at its worst.

There are five subgroups, and each is three times as likely as the others in the strata of its own
kind. An outcome's level differs by stratum. The true gap is that of a great many rows from the same
strata. The wrong method leaves out the argument that the design needs.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from harness import Run, worst_shares
from scipy import special, stats
from sklearn import metrics
from sklearn.utils.parallel import Parallel, delayed

from ebyframe import Subgroups
from ebyframe.exceptions import EbyframeWarning

N_GROUPS = 5
THEIRS = {
    "recall": metrics.recall_score,
    "roc_auc": metrics.roc_auc_score,
    "average_precision": metrics.average_precision_score,
}


@dataclass(frozen=True)
class Design:
    n_rows: int
    n_strata: int
    # "normal", "skewed", "rare", or the name of a model's metric.
    outcome: str = "normal"
    # Whether the first subgroup's gap differs by stratum. The others' gaps are then not 0 either.
    varies: bool = False
    rows_in_cluster: int = 1
    is_weighted: bool = False
    share_missing: float = 0.0

    def draw(self, rng, n):
        """Draw rows. A cluster keeps its subgroup, and its rows fall in any strata."""
        cluster = np.arange(n) // self.rows_in_cluster
        group = rng.integers(N_GROUPS, size=n)[cluster]
        kind = np.arange(self.n_strata) % N_GROUPS
        stratum = np.empty(n, dtype=int)
        for own in range(N_GROUPS):
            odds = np.where(kind == own, 3.0, 1.0)
            stratum[group == own] = rng.choice(
                self.n_strata, np.sum(group == own), p=odds / odds.sum()
            )
        level = kind[stratum] / 2 - 1 + self.varies * (group == 0) * (stratum % 2 * 2.0)
        if self.rows_in_cluster > 1:
            level = level + rng.normal(0, 0.7, n)[cluster]
        # Rows that are sampled less often have greater values, by a step that grows with the group.
        is_scarce = self.is_weighted & (rng.random(n) < 0.2)
        level = level + is_scarce * group / 2
        rows = pd.DataFrame({"group": group, "stratum": stratum, "cluster": cluster})
        rows["weight"] = np.where(is_scarce, 4.0, 1.0)
        rows["truth"] = 1 * (rng.random(n) < special.expit(level - 1))
        noise = rng.standard_normal(n)
        score = noise + rows["truth"] * (1.5 + level / 2)
        values = {
            "normal": level + noise,
            "skewed": np.exp(level / 2 + noise),
            "rare": 1.0 * (rng.random(n) < special.expit(level - 3)),
            "recall": 1 * (score > 0.5),
        }
        rows["x"] = values.get(self.outcome, score)
        return rows

    def truth(self, n):
        """Each subgroup's gap from the reweighted rest, on a great many rows."""
        rows = self.draw(np.random.default_rng(0), n)
        cells = rows["stratum"] * 2 + rows["truth"] * (self.outcome in THEIRS)
        gaps = []
        for group in range(N_GROUPS):
            is_own = rows["group"] == group
            own, rest = (np.bincount(cells, rows["weight"] * side) for side in (is_own, ~is_own))
            weight = rows["weight"] * np.where(is_own, 1, own[cells] / rest[cells])
            gaps.append(
                self.value(rows[is_own], weight[is_own])
                - self.value(rows[~is_own], weight[~is_own])
            )
        return np.array(gaps)

    def value(self, rows, weight):
        if self.outcome in THEIRS:
            return THEIRS[self.outcome](rows["truth"], rows["x"], sample_weight=weight)
        return np.average(rows["x"], weights=weight)

    def audit(self):
        outcome = (
            {"prediction": "x", "metrics": self.outcome}
            if self.outcome in THEIRS
            else {"values": "x"}
        )
        return Subgroups(
            "group",
            **outcome,
            strata="stratum" if self.n_strata > 1 else None,
            clusters="cluster" if self.rows_in_cluster > 1 else None,
            weights="weight" if self.is_weighted else None,
            nan_policy="omit" if self.share_missing else "raise",
        )


# Each design, and the argument that the wrong method leaves out.
DESIGNS = {
    "5 strata, gaps that differ by stratum": (Design(1000, 5, varies=True), "strata"),
    "80 small strata, some lacking a side": (Design(400, 80), "strata"),
    "300 strata of about two rows": (Design(600, 300), "strata"),
    "80 small strata, skewed values": (Design(400, 80, "skewed"), "strata"),
    "5 strata, rare events": (Design(600, 5, "rare"), "strata"),
    "5 strata, 60 clusters": (Design(900, 5, rows_in_cluster=15), "clusters"),
    "80 small strata, 100 clusters": (Design(500, 80, rows_in_cluster=5), "clusters"),
    "5 strata, weights": (Design(2000, 5, is_weighted=True), "weights"),
    "weights alone": (Design(2000, 1, is_weighted=True), "weights"),
    "5 strata, a fifth missing at random": (Design(1000, 5, share_missing=0.2), "strata"),
    "recall, 80 small strata": (Design(1500, 80, "recall"), "strata"),
    "AUC, 5 strata": (Design(1500, 5, "roc_auc"), "strata"),
    "average precision, 80 small strata": (Design(1500, 80, "average_precision"), "strata"),
}


def cell(design, omitted, n_runs, n_truth, seed):
    warnings.simplefilter("ignore", EbyframeWarning)
    rng = np.random.default_rng(seed)
    truth = design.truth(n_truth)
    ours, wrong, widths, estimates = [], [], [], []
    for run in range(n_runs):
        rows = design.draw(rng, design.n_rows)
        rows["x"] = rows["x"].mask(rng.random(len(rows)) < design.share_missing)
        gaps = design.audit().fit(rows, "truth").inference_.reporter_.constructor_
        ours.append(worst_shares(gaps.pvalue(truth), N_GROUPS)[0])
        widths.append(np.diff(gaps.interval(0.05), axis=0)[0])
        estimates.append(gaps.estimate_)
        # A wrong method is plain from fewer runs.
        if run % 4 == 0:
            audit = design.audit().set_params(**{omitted: None}).fit(rows, "truth")
            pvalues = audit.inference_.reporter_.constructor_.pvalue(truth)
            wrong.append(worst_shares(pvalues, N_GROUPS)[0])
    ideal_width = 2 * special.ndtri(0.975) * np.std(estimates, axis=0)
    width = np.mean(np.median(widths, axis=0) / ideal_width)
    return np.mean(ours), stats.sem(ours), width, omitted, np.mean(wrong)


def main():
    run = Run(__doc__)
    results = Parallel(run.n_jobs)(
        delayed(cell)(*DESIGNS[name], run.size(150, 2), run.size(1_500_000, 20_000), seed)
        for seed, name in enumerate(DESIGNS)
    )
    columns = ["FCR", "its error", "width over the ideal", "left out", "FCR without it"]
    table = pd.DataFrame(results, pd.Index(DESIGNS, name="design"), columns)
    run.table("subgroups", table)
    if not run.quick:
        run.require(table["FCR"] <= 0.1 + 2 * table["its error"], "each design holds")
        caught = table.groupby("left out")["FCR without it"].max()
        run.require(caught > 0.2, "leaving out the strata, clusters or weights is caught")
    run.finish()


if __name__ == "__main__":
    main()
