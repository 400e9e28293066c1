"""The command line and the outputs that the benchmarks share."""

import argparse
import os
import time
import tracemalloc
from pathlib import Path

import numpy as np

os.environ.setdefault("MPLBACKEND", "Agg")
RESULTS = Path(__file__).parents[1] / "doc" / "results"


class Run:
    """One run of a benchmark script."""

    def __init__(self, description):
        parser = argparse.ArgumentParser(description=description)
        mode = parser.add_mutually_exclusive_group()
        mode.add_argument("--quick", action="store_true", help="a small run, to see that it works")
        mode.add_argument("--save", action="store_true", help="replace the manual's figures")
        options = parser.parse_args()
        self.quick, self.save = options.quick, options.save
        self.n_jobs, self.started = 1 if self.quick else -1, time.perf_counter()

    def size(self, full, quick):
        return quick if self.quick else full

    def table(self, name, frame, digits="{:.3f}"):
        print(f"\n{name}\n{frame.to_string(float_format=digits.format, na_rep='')}", flush=True)
        self.download(name, frame, digits)

    def download(self, name, frame, digits="{:.3f}"):
        if self.save:
            frame.to_csv(RESULTS / f"{name}.csv", float_format=digits.format)

    def figure(self, name, figure):
        figure.canvas.draw()
        if self.save:
            figure.savefig(RESULTS / f"{name}.png", dpi=90, metadata={"Software": None})

    def require(self, condition, claim):
        if not np.all(condition):
            raise SystemExit(f"FAILED: {claim}")
        print(f"holds: {claim}")

    def finish(self):
        print(f"took {time.perf_counter() - self.started:.0f} s")


def best_time(work, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turns(works, rounds):
    """Best times. Taking turns keeps a slow spell of the machine from falling on one alone."""
    times = [[best_time(work, 1) for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, np.min(times, axis=0), strict=True))


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def worst_shares(pvalues, total, calibrated=True, delta=0.1):
    """For each run of `total` p-values at the truth, the largest share that a report can miss."""
    sizes = np.arange(1, total + 1)
    levels = delta * sizes / total / (np.sum(1 / sizes) if calibrated else 1)
    runs = np.sort(np.reshape(pvalues, (-1, total)))
    return np.array(
        [np.minimum(np.searchsorted(p, levels, "right") / sizes, 1).max() for p in runs]
    )


def panels(*titles):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        1, len(titles), figsize=(3.7 * len(titles), 3.3), layout="constrained"
    )
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, fontsize="medium")
    return figure, axes
