"""The paper's stopped Brownian setting, in which the FCR of e-BY climbs to delta."""

import numpy as np
import pandas as pd
from harness import Run, panels
from scipy import stats

from ebyframe import BY, EBY
from ebyframe.families import StoppedBrownian
from ebyframe.simulation import TwoStageBrownian, simulate_fcr

DELTA, GAMMA = 0.05, 2.0
FAMILY = StoppedBrownian(step=None)
REPORTERS = {"e-BY": EBY(FAMILY, delta=DELTA), "BY": BY(FAMILY, delta=DELTA)}


def hitting_chance(start, ceiling, drift):
    """The chance that a Brownian motion meets the ceiling before 0."""
    with np.errstate(over="ignore"):
        return np.expm1(-2 * drift * start) / np.expm1(-2 * drift * ceiling)


def exact_lower_bound(total, drift):
    sizes = np.arange(1, total + 1)
    chances = stats.binom.pmf(sizes, total, hitting_chance(1, GAMMA, drift))
    return chances @ hitting_chance(GAMMA, total / (DELTA * sizes), drift)


def study(run, total, drift, reporters, n_runs, **scheme):
    generator = TwoStageBrownian(total, drift, delta=DELTA, gamma=GAMMA, **scheme)
    found = simulate_fcr(reporters, generator, n_runs=n_runs, n_jobs=run.n_jobs)
    return found[["fcr", "fcr_stderr", "mean_lower"]].assign(
        exact_bound=exact_lower_bound(total, drift)
    )


def main():
    run = Run(__doc__)
    drifts, runs = (
        [-0.1, -0.01, -0.001],
        run.size({10: 1000, 30: 400, 100: 200, 300: 75, 1000: 50}, {100: 10}),
    )
    table = pd.concat(
        {
            (drift, total): study(run, total, drift, REPORTERS, n_runs)
            for drift in drifts
            for total, n_runs in runs.items()
        },
        names=["drift", "K"],
    )
    eby, by = table.xs("e-BY", level="inference"), table.xs("BY", level="inference")
    run.table("brownian", eby.assign(by_fcr=by["fcr"], by_mean_lower=by["mean_lower"]), "{:.4f}")
    schemes = run.size([(4, 1e-4), (4, 1e-5), (6, 1e-6)], [])
    refined = {
        (resolution, f"{step:g}"): study(
            run, 100, -0.001, [REPORTERS["e-BY"]], 600, resolution=resolution, min_step=step
        ).iloc[0]
        for resolution, step in schemes
    }
    if refined:
        refined = pd.DataFrame(refined).T.rename_axis(["resolution", "min_step"])
        run.table("brownian_refined", refined, "{:.4f}")
        gaps = (refined["fcr"] - refined["fcr"].iloc[-1]).abs()
        run.require(
            gaps <= 3 * np.hypot(refined["fcr_stderr"], refined["fcr_stderr"].iloc[-1]),
            "refining the steps does not move the FCR",
        )

    figure, axes = panels(
        "FCR: e-BY, exact bound (dotted), BY (dashed)", "mean lower bound: e-BY, BY (dashed)"
    )
    for at, drift in enumerate(drifts):
        own, color = eby.loc[drift], f"C{at}"
        axes[0].errorbar(
            own.index,
            own["fcr"],
            2 * own["fcr_stderr"],
            color=color,
            marker="o",
            label=f"drift {drift}",
        )
        axes[0].plot(own["exact_bound"], ":", color=color)
        axes[0].plot(by.loc[drift, "fcr"], "--", color=color)
        axes[1].plot(own["mean_lower"], "o-", color=color, label=f"drift {drift}")
        axes[1].plot(by.loc[drift, "mean_lower"], "--", color=color)
    axes[0].axhline(DELTA, color="0.3", linewidth=1)
    axes[1].legend()
    for ax in axes:
        ax.set(xscale="log", xlabel="K")
    run.figure("brownian", figure)

    bounds = [exact_lower_bound(100, drift) for drift in drifts]
    run.require(
        np.abs(np.array(bounds) - [0.0001, 0.0328, 0.0481]) < 5e-5,
        "the exact bounds at K = 100 are 0.0001, 0.0328 and 0.0481",
    )
    # Where a run saw no miss its standard error is 0, so the bound supplies one.
    error = np.maximum(
        eby["fcr_stderr"],
        np.sqrt(eby["exact_bound"] / np.array([k * runs[k] / 2 for _, k in eby.index])),
    )
    run.require(
        eby["fcr"].between(eby["exact_bound"] - 3 * error, DELTA + 3 * error),
        "the FCR lies between the exact bound and delta",
    )
    run.finish()


if __name__ == "__main__":
    main()
