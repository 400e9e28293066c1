"""10^8 rows on a local Dask cluster whose workers together have less memory than the data."""

import resource

import dask.array as da
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from harness import Run, best_time

from ebyframe import CalibratedEBY, SelectiveInference
from ebyframe.classical import StudentCI
from ebyframe.estimands import Difference

WORKERS, WORKER_BYTES, COLUMNS = 2, 10**9, 10


def peak_bytes():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def experiment(n, seed):
    rng = da.random.default_rng(seed)
    y = rng.integers(2, size=n, chunks=500_000)
    effects = np.where(np.arange(COLUMNS) < 3, 0.01, 0.0)
    return rng.random((n, COLUMNS), chunks=(500_000, COLUMNS)) + y[:, None] * effects, y


def main():
    run = Run(__doc__)
    n = run.size(10**8, 10**6)
    # The sum gets data of its own, since the scheduler warns of two graphs that share keys.
    (X, y), (twin, _) = experiment(n, 0), experiment(n, 1)
    inference = SelectiveInference(reporter=CalibratedEBY(StudentCI(Difference())))
    cluster = LocalCluster(
        n_workers=WORKERS,
        threads_per_worker=1,
        memory_limit=WORKER_BYTES,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    )
    with cluster, Client(cluster) as client:
        ours = best_time(lambda: inference.fit(X, y).report(), 2)
        read = best_time(lambda: twin.sum(axis=0).compute(), 2)
        peak = max(client.run(peak_bytes).values())
    row = {
        "data, GB": X.nbytes / 1e9,
        "limit of a worker, GB": WORKER_BYTES / 1e9,
        "peak of a worker, GB": peak / 1e9,
        "fit and report, s": ours,
        "X.sum(axis=0), s": read,
        "ratio": ours / read,
    }
    run.table("beyond_memory", pd.DataFrame(row, pd.Index([f"{n:,}"], name="rows")), "{:.2f}")
    run.require(np.isin([0, 1, 2], inference.report().selected), "the three true effects are found")
    run.finish()


if __name__ == "__main__":
    main()
