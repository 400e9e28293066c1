"""Scores of models: false coverage under the worst selection, width, and speed.

Each model's score is Gaussian in each class, and its probability calibrated. The baseline is a
weaker model that shares half of its noise with the others.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from harness import Run, worst_shares
from scipy import special, stats
from sklearn import metrics
from sklearn.utils.parallel import Parallel, delayed

from ebyframe.classical import RobustCI
from ebyframe.estimands import Score
from ebyframe.exceptions import EbyframeWarning

# Each metric by an independent computation. A metric's place here fixes its seeds.
METRICS = {
    "accuracy": metrics.accuracy_score,
    "balanced_accuracy": metrics.balanced_accuracy_score,
    "precision": metrics.precision_score,
    "recall": metrics.recall_score,
    "f1": metrics.f1_score,
    "f1_macro": lambda y, x: metrics.f1_score(y, x, average="macro"),
    "false_positive_rate": lambda y, x: x[y == 0].mean(),
    "roc_auc": metrics.roc_auc_score,
    "log_loss": metrics.log_loss,
    "brier_score": metrics.brier_score_loss,
    "mean_squared_error": metrics.mean_squared_error,
    "mean_absolute_error": metrics.mean_absolute_error,
    "r2": metrics.r2_score,
    "root_mean_squared_error": metrics.root_mean_squared_error,
    "average_precision": metrics.average_precision_score,
    "f1_weighted": lambda y, x: metrics.f1_score(y, x, average="weighted"),
    "false_negative_rate": lambda y, x: 1 - x[y == 1].mean(),
    "true_negative_rate": lambda y, x: 1 - x[y == 0].mean(),
    "selection_rate": lambda y, x: x.mean(),
}
OF_CHANCES = {"roc_auc", "average_precision", "log_loss", "brier_score"}
OF_NUMBERS = {"mean_squared_error", "root_mean_squared_error", "mean_absolute_error", "r2"}
OF_LABELS = set(METRICS) - OF_CHANCES - OF_NUMBERS
# These two depend on how rare the positives are, so they also get the rarest.
AT_30_POSITIVES = ("average_precision", "f1_weighted")
SIZES = {
    "12 rows": (12, 0.5),
    "10 positives": (100, 0.1),
    "30 positives": (600, 0.05),
    "200 positives": (800, 0.25),
}
AUCS, WIDTH = (0.6, 0.9, 0.98), 100


@dataclass(frozen=True)
class Models:
    metric: str
    auc: float
    prevalence: float

    def draw(self, rng, n, width):
        """The predictions, of which the last column is the baseline's, and the truth."""
        noise = (rng.standard_normal((n, 1)) + rng.standard_normal((n, width + 1))) / np.sqrt(2)
        lead = np.sqrt(2) * special.ndtri(self.auc) * np.append(np.ones(width), 0.8)
        if self.metric in OF_NUMBERS:
            # The error's share of the variance is 2 (1 - auc), and more for the baseline.
            y, error = rng.standard_normal(n), np.sqrt(2 * (1 - self.auc)) * lead[0] / lead
            return y[:, None] + error * noise, y
        y = (rng.random(n) < self.prevalence).astype(int)
        log_ratio = lead * (noise + lead * y[:, None]) - lead**2 / 2
        if self.metric in OF_LABELS:
            return (log_ratio > 0).astype(int), y
        return special.expit(log_ratio + special.logit(self.prevalence)), y

    def truth(self, n):
        """A model's score and the baseline's, by scikit-learn on a great many rows."""
        X, y = self.draw(np.random.default_rng(0), n, 1)
        return [METRICS[self.metric](y, column) for column in X.T]


def delong(X, y, alpha):
    """The usual intervals for the AUC, and for its difference from the last column's."""
    ranks = stats.rankdata(X, axis=0)
    parts = [
        (ranks[y == label] - stats.rankdata(X[y == label], axis=0)) / np.sum(y != label)
        for label in (1, 0)
    ]
    variances = [
        sum(view(part).var(axis=0, ddof=1) / len(part) for part in parts)
        for view in (lambda part: part[:, :-1], lambda part: part[:, :-1] - part[:, -1:])
    ]
    return parts[0].mean(axis=0)[:-1], -special.ndtri(alpha / 2) * np.sqrt(variances)


def cell(metric, size, auc, n_runs, n_truth, seed):
    warnings.simplefilter("ignore", EbyframeWarning)
    (n, prevalence), rng, found = SIZES[size], np.random.default_rng(seed), []
    models = Models(metric, auc, prevalence)
    own, base = models.truth(n_truth)
    for _ in range(n_runs):
        X, y = models.draw(rng, n, WIDTH)
        single, paired = (RobustCI(Score(metric, baseline=b)).fit(X, y) for b in (None, WIDTH))
        pvalues = single.pvalue(own)[:-1], paired.pvalue(own - base)
        found.append([worst_shares(p, total).mean() for p in pvalues for total in (10, WIDTH)])
    kinds = [(kind, total) for kind in ("score", "difference") for total in (10, WIDTH)]
    rates = zip(kinds, np.mean(found, axis=0), stats.sem(found), strict=True)
    return [(metric, size, auc, *kind, rate, error) for kind, rate, error in rates]


def all_tasks():
    sizes = [size for size in SIZES if size != "30 positives"]
    tasks = [(metric, size, auc) for metric in METRICS for size in sizes for auc in AUCS]
    return tasks + [(metric, "30 positives", auc) for metric in AT_30_POSITIVES for auc in AUCS]


def validity(run):
    tasks = all_tasks()
    tasks = tasks[2::9] if run.quick else tasks
    runs = {size: run.size(100 if n > 100 else 200, 3) for size, (n, _) in SIZES.items()}
    results = Parallel(run.n_jobs)(
        delayed(cell)(*task, runs[task[1]], run.size(2_000_000, 50_000), seed)
        for seed, task in enumerate(tasks)
    )
    columns = ["metric", "size", "auc", "kind", "K", "fcr", "stderr"]
    cells = pd.DataFrame([row for rows in results for row in rows], columns=columns)
    print(cells.nlargest(8, "fcr").to_string(index=False))
    table = cells.pivot_table("fcr", "metric", ["kind", "size"], "max", sort=False)
    run.table("scores", table.set_axis(map(", ".join, table.columns), axis=1), "{:.2f}")
    if not run.quick:
        run.require(cells["fcr"] <= 0.1 + 2 * cells["stderr"], "each metric and difference holds")


def widths(run):
    rng, rows = np.random.default_rng(0), {}
    for positives, auc in [(count, auc) for count in (30, 200) for auc in AUCS]:
        models, found = Models("roc_auc", auc, 0.25), []
        for _ in range(run.size(100, 3)):
            X, y = models.draw(rng, 4 * positives, WIDTH)
            fits = [RobustCI(Score("roc_auc", baseline=b)).fit(X, y) for b in (None, WIDTH)]
            ratios = []
            for alpha in (0.05, 0.002):
                ours = [np.diff(fit.interval(alpha, np.arange(WIDTH)), axis=0)[0] for fit in fits]
                ratios += [*(np.mean(ours, axis=1) / (2 * delong(X, y, alpha)[1].mean(axis=1)))]
            estimate, (unit, _) = delong(X, y, 2 * special.ndtr(-1))
            with np.errstate(divide="ignore"):
                pvalues = 2 * special.ndtr(-np.abs(estimate - auc) / unit)
            found.append([*ratios, worst_shares(pvalues, 10).mean()])
        rows[positives, auc] = np.mean(found, axis=0)
    columns = [f"{kind} at {alpha}" for alpha in (0.05, 0.002) for kind in ("AUC", "difference")]
    table = pd.DataFrame(rows, [*columns, "DeLong's FCR"]).T.rename_axis(["positives", "AUC"])
    run.table("scores_widths", table, "{:.2f}")
    ratios = table.loc[200].loc[:0.9, ["AUC at 0.05", "AUC at 0.002"]]
    run.require(ratios <= 1.15, "with 200 positives the width is near DeLong's")
    if not run.quick:
        run.require(table.loc[(30, 0.98), "DeLong's FCR"] > 0.2, "DeLong's interval is caught")


def main():
    run = Run(__doc__)
    widths(run)
    validity(run)
    run.finish()


if __name__ == "__main__":
    main()
