"""Speed, each figure as a ratio to a peer in the same run. See peers.py for the outside peers."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import peers
from harness import Run, best_time, in_turns, peak_memory
from scipy import stats

from ebyframe import EBY, CalibratedEBY, Estimates, SelectiveInference
from ebyframe.classical import RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference
from ebyframe.exceptions import EbyframeWarning
from ebyframe.families import Betting, NormalMixture, Quantile, QuantileDifference
from ebyframe.selection import ExcludesNull, TopK


def fit_and_report(method, X, y=None):
    return method.fit(X, y).report()


def wide_table(run, rng):
    X = rng.normal(size=run.size((10_000, 2000), (1000, 200)))
    y, means = rng.integers(2, size=len(X)), SelectiveInference(TopK(100))
    arms = SelectiveInference(TopK(100), CalibratedEBY(StudentCI(Difference())))
    forms = {
        "float64 array": (means, X),
        "DataFrame": (means, pd.DataFrame(X)),
        "float32 array": (means, X.astype(np.float32)),
        "two arms": (arms, X),
        "offset by 1e9": (means, X + 1e9),
        "DataFrame, two arms": (arms, pd.DataFrame(X)),
        "skewed values": (means, np.exp(X / 10)),
        "RobustCI": (SelectiveInference(TopK(100), CalibratedEBY(RobustCI())), X),
        "RobustCI, two arms": (
            SelectiveInference(TopK(100), CalibratedEBY(RobustCI(Difference()))),
            X,
        ),
    }
    works = {
        name: partial(fit_and_report, method, data, y if "arms" in name else None)
        for name, (method, data) in forms.items()
    }
    times = pd.Series(in_turns(works | {"sum": lambda: X.sum(0)}, run.size(30, 1)))
    scipy_time, own = (
        best_time(lambda: stats.ttest_1samp(X, 0).confidence_interval(0.99)),
        times.drop("sum"),
    )
    table = {
        "ms": 1e3 * own,
        "times faster than SciPy": scipy_time / own,
        "time over X.sum(0)": own / times["sum"],
        "time over the array's": own / own.iloc[0],
        "extra memory, % of X": [
            100 * peak_memory(works[name]) / np.asarray(data).nbytes
            for name, (_, data) in forms.items()
        ],
    }
    run.table("speed_wide", pd.DataFrame(table).rename_axis("input"), "{:.2f}")


def tall_table(run, rng):
    X = pd.DataFrame(rng.random((5, run.size(3_000_000, 5000))).T)
    mixed = pd.concat([X[[0, 1, 2]], X[3] < 0.3, (10 * X[4]).astype(int)], axis=1)
    frames = {"floats": X, "mixed": mixed}
    ours = SelectiveInference(TopK(3), CalibratedEBY(RobustCI(Difference())))
    rows = {}
    for kind, n_arms in [
        ("floats", 2),
        ("floats", 3),
        ("floats", 10),
        ("floats", 50),
        ("mixed", 2),
    ]:
        frame, y = frames[kind], rng.integers(n_arms, size=len(X))
        works = {"ours": partial(fit_and_report, ours, frame, y)}
        works["pandas groupby"] = lambda frame=frame, y=y: frame.groupby(y).agg(["mean", "var"])
        rows[kind, n_arms] = 1e3 * pd.Series(in_turns(works, run.size(3, 1))).add_suffix(", ms")
    run.table("speed_tall", pd.DataFrame(rows).T.rename_axis(["columns", "arms"]), "{:.0f}")


def quantiles(run, rng):
    y = rng.integers(2, size=run.size(10**6, 2000))
    noise, rows = rng.exponential(size=len(y)), {}
    for effect in (0, 0.1, 30):
        untied = noise + effect * y
        for values, x in {"continuous": untied, "tied": untied.round(1)}.items():
            works = {
                name: partial(
                    fit_and_report,
                    SelectiveInference(ExcludesNull(), EBY(family)),
                    x[:, None],
                    arms,
                )
                for name, family, arms in [
                    ("median difference", QuantileDifference(), y),
                    ("p95 difference", QuantileDifference(0.95), y),
                    ("median", Quantile(), None),
                ]
            }
            times = pd.Series(in_turns(works | {"sort": partial(np.sort, x)}, run.size(5, 1)))
            sorts = (times.drop("sort") / times["sort"]).add_suffix(", in sorts")
            rows[values, f"{effect:g}"] = {"np.sort, ms": 1e3 * times["sort"], **sorts}
    run.table("speed_quantiles", pd.DataFrame(rows).T.rename_axis(["values", "effect"]), "{:.1f}")


def against_peers(run, rng):
    bounded = rng.beta(2, 5, size=run.size((10_000, 100), (500, 10)))
    every = np.arange(bounded.shape[1])
    betting = best_time(lambda: EBY(Betting()).fit(bounded).report(every), 15) / len(every)

    stream = rng.normal(size=(50, run.size(100_000, 1000)))
    family = NormalMixture(sigma=1, horizon=1000)
    streaming = best_time(lambda: [family.partial_fit(row[None]) for row in stream]) / len(stream)
    watching = best_time(
        lambda: [family.partial_fit(row[None]).log_evalue(0) for row in stream]
    ) / len(stream)
    step = peers.ask("expectation", "time", stream)

    z = rng.normal(size=run.size(10**6, 10**4))
    z[::100] += 5
    stderr = np.ones(len(z))
    table = pd.DataFrame(rng.normal(size=(len(z), 10)))
    table["place"] = rng.integers(run.size(1000, 10), size=len(z))
    segmented = SelectiveInference(reporter=CalibratedEBY(Segmented(StudentCI(), "place")))
    rows = {
        ("Betting, a column", "ville BettingCS"): (
            betting,
            peers.ask("ville", "time", bounded[:, :5]),
        ),
        ("Betting, a column", "confseq betting_ci"): (
            betting,
            peers.ask("confseq", "time", bounded[:, :3]),
        ),
        ("partial_fit, a row", "expectation step"): (streaming, step),
        ("partial_fit and log_evalue, a row", "expectation step"): (watching, step),
        ("Estimates to a frame", "SciPy p-values and BH"): (
            best_time(lambda: SelectiveInference().fit(Estimates(z, stderr)).report().to_frame()),
            best_time(lambda: stats.false_discovery_control(2 * stats.norm.sf(np.abs(z / stderr)))),
        ),
        ("Segmented, fit and report", "pandas groupby, mean and var"): (
            best_time(lambda: segmented.fit(table).report()),
            best_time(lambda: table.groupby("place").agg(["mean", "var"])),
        ),
    }
    table = 1e3 * pd.DataFrame(rows, ["ours, ms", "peer's, ms"]).T.rename_axis(["work", "peer"])
    run.table(
        "speed_peers",
        table.assign(**{"times faster": table["peer's, ms"] / table["ours, ms"]}),
        "{:.2f}",
    )


def main():
    warnings.simplefilter("ignore", EbyframeWarning)
    run, rng = Run(__doc__), np.random.default_rng(0)
    wide_table(run, rng)
    against_peers(run, rng)
    tall_table(run, rng)
    quantiles(run, rng)
    run.finish()


if __name__ == "__main__":
    main()
