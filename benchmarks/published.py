"""The time of Estimates.from_table and a report on 3 million named rows.

The baseline is the release 290d010, taken from git history, which checked only a few kinds of
table. Each version runs in a process of its own, in turns, and the least processor time counts.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Run
from scipy import special

ROOT, RELEASE = Path(__file__).resolve().parents[1], "290d010"


def tables(n_rows):
    rng = np.random.default_rng(0)
    stderr, z = rng.uniform(0.01, 0.05, n_rows), rng.normal(size=n_rows)
    z[:300] += 8
    names = [f"rs{at}" for at in rng.permutation(n_rows)]
    full = pd.DataFrame({"SNP": names, "BETA": z * stderr, "SE": stderr})
    full["P"] = 2 * special.ndtr(-np.abs(z))
    yield "BETA, SE, P", full
    yield "the same, to 4 decimals", full.round(4)
    ends = {"L95": np.exp((z - 1.96) * stderr), "U95": np.exp((z + 1.96) * stderr)}
    yield "OR, L95, U95, P", full[["SNP", "P"]].assign(OR=np.exp(z * stderr), **ends)


def measure(path):
    """Under one version: the seconds for each table, and what was selected."""
    import ebyframe

    assert Path(ebyframe.__file__).is_relative_to(os.environ["PYTHONPATH"])
    found = {}
    for name, table in pickle.loads(Path(path).read_bytes()).items():
        start = time.process_time()
        report = ebyframe.SelectiveInference().fit(ebyframe.Estimates.from_table(table)).report()
        str(report)
        found[name] = time.process_time() - start, report.to_frame()
    sys.stdout.buffer.write(pickle.dumps(found))


def under(source, path):
    command = [sys.executable, __file__, "measure", path]
    environment = {**os.environ, "PYTHONPATH": str(source)}
    return pickle.loads(subprocess.check_output(command, env=environment))


def main():
    run = Run(__doc__)
    archive = subprocess.run(["git", "archive", RELEASE, "ebyframe"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"The commit {RELEASE} is not in this copy's history, so nothing was compared.")
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        path = Path(folder, "tables.pickle")
        path.write_bytes(pickle.dumps(dict(tables(run.size(3_000_000, 50_000)))))
        turns = [(under(folder, path), under(ROOT, path)) for _ in range(run.size(3, 1))]
    old, new = turns[0]
    seconds = {
        name: np.min([[side[name][0] for side in turn] for turn in turns], 0) for name in old
    }
    table = pd.DataFrame(seconds, [f"seconds at {RELEASE}", "seconds now"]).T
    table["ratio"] = table.iloc[:, 1] / table.iloc[:, 0]
    run.table("published", table.rename_axis("columns"), "{:.2f}")
    same = [np.allclose(old[name][1], new[name][1], rtol=1e-9) for name in old]
    run.require(same, "both versions give the same report")
    if not run.quick:
        run.require(table["ratio"] <= 0.5, "it takes at most half the time")
    run.finish()


if __name__ == "__main__":
    measure(sys.argv[2]) if sys.argv[1:2] == ["measure"] else main()
