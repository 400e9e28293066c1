"""The paper's bounded setting: FCR, width and selection size against K."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from harness import Run, panels
from scipy import stats

from ebyframe import BY, EBY, Moments, SelectiveInference
from ebyframe.classical import HoeffdingCI
from ebyframe.families import Hoeffding
from ebyframe.selection import Threshold
from ebyframe.simulation import Sample, simulate_fcr

DELTA, ROWS, BOUNDS = 0.1, 1000, (-1, 1)


@dataclass
class TwoPoint:
    """Rows of -1 and 1, for which Hoeffding's bound is sharpest, drawn as their moments."""

    means: np.ndarray

    def __call__(self, rng):
        mean = 2 * stats.binom.rvs(ROWS, (1 + self.means) / 2, random_state=rng) / ROWS - 1
        return Sample(Moments(ROWS, mean, (1 - mean**2) * ROWS / (ROWS - 1)), None, self.means)


def main():
    run = Run(__doc__)
    # The same selection as the p-value 2 exp(-n mean^2 / 2) below delta, for every reporter.
    rule = Threshold(np.sqrt(2 * np.log(2 / DELTA) / ROWS), by="abs_estimate")
    reporters = {
        "e-BY": EBY(Hoeffding(BOUNDS, tune_alpha=DELTA / 2)),
        "BY with assumptions": BY(HoeffdingCI(BOUNDS), dependence="independent"),
        "BY without": BY(HoeffdingCI(BOUNDS)),
    }
    inferences = {name: SelectiveInference(rule, reporter) for name, reporter in reporters.items()}
    studies = {}
    for total in run.size([10, 30, 100, 300, 1000, 3000, 10_000], [10, 100]):
        means = np.where(np.arange(total) < total // 5, 0.1, 0.0)
        studies[total] = simulate_fcr(
            inferences, TwoPoint(means), n_runs=run.size(4000, 50), n_jobs=run.n_jobs
        )
    table = pd.concat(studies, names=["K"])[["fcr", "fcr_stderr", "mean_width", "mean_selected"]]
    run.table("bounded", table, "{:.4f}")
    figure, axes = panels("false coverage rate (delta = 0.1)", "mean width", "mean number selected")
    for ax, column in zip(axes, ["fcr", "mean_width", "mean_selected"], strict=True):
        table[column].unstack()[list(reporters)].plot(
            ax=ax, logx=True, marker="o", legend=column == "fcr"
        )
    axes[0].set_ylim(0, 0.02)
    axes[0].legend(title=None)
    axes[2].set_yscale("log")
    run.figure("bounded", figure)
    widths = table["mean_width"].unstack()
    run.require(table["fcr"] <= DELTA, "FCR <= delta")
    run.require(
        widths["e-BY"] < widths["BY without"], "e-BY is narrower than BY without assumptions"
    )
    run.finish()


if __name__ == "__main__":
    main()
