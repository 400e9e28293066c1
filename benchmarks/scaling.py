"""How time and memory grow with ten times the rows, and ten times the columns, for each family."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import Run, best_time, peak_memory

from ebyframe import EBY, CalibratedEBY, Experiment, Leaderboard, SelectiveInference, Subgroups
from ebyframe import estimands as e
from ebyframe import families as f
from ebyframe.classical import RobustCI, StudentCI
from ebyframe.exceptions import EbyframeWarning
from ebyframe.selection import ExcludesNull
from ebyframe.sequential import Look, Monitor

FAMILIES = {
    "Hoeffding": f.Hoeffding(),
    "Hoeffding, horizon": f.Hoeffding(horizon=1000),
    "Bernstein": f.Bernstein(variance=0.25),
    "EmpiricalBernstein": f.EmpiricalBernstein(),
    "Betting": f.Betting(),
    "BettingDifference": f.BettingDifference(),
    "Catoni": f.Catoni(0.25),
    "NormalMixture": f.NormalMixture(),
    "StudentMixture": f.StudentMixture(),
    "RobustMixture": f.RobustMixture(),
    "RobustCI": RobustCI(),
    "Stitched": f.Stitched(),
    "BetaBinomial": f.BetaBinomial(),
    "GammaPoisson": f.GammaPoisson(),
    "Quantile": f.Quantile(),
    "StoppedBrownian": f.StoppedBrownian(),
    "UniversalInference": f.UniversalInference(),
    "UniversalInference, sequential": f.UniversalInference(method="sequential"),
}


def cost(family, X, y):
    def work():
        return CalibratedEBY(family).fit(X, y).report(np.arange(X.shape[1]) % 10 == 0)

    return np.array([best_time(work, 3), peak_memory(work)])


def table(rng, n, width, n_clusters, n_segments):
    X = pd.DataFrame(rng.random((width, n)).T).add_prefix("m")
    cluster = rng.integers(n_clusters, size=n)
    side = {"c": cluster, "s": pd.Categorical(rng.integers(n_segments, size=n)), "b": rng.random(n)}
    return X, pd.DataFrame(side).assign(
        arm=cluster % 2, three=cluster % 3, y=rng.integers(2, size=n)
    )


def questions(X, side):
    """The new estimands and the three estimators, each with what it can grow in."""
    names = list(X)

    def parts(constructor, columns="", y=None):
        data = X.join(side[list(columns)]), None if y is None else side[y]
        return lambda: CalibratedEBY(constructor).fit(*data).report([0])

    whole, said = X.join(side), side.assign(said=X["m0"] > 0.3)
    return {
        "Paired (pairs)": (parts(RobustCI(e.Paired())), ""),
        "Correlation (pairs)": (parts(RobustCI(e.Correlation())), ""),
        "ArmPairs": (parts(RobustCI(e.ArmPairs()), y="three"), ""),
        "Score, AUC": (parts(RobustCI(e.Score("roc_auc", clusters="c")), "c", "y"), "c"),
        "Difference, clusters": (parts(RobustCI(e.Difference(clusters="c")), "c", "arm"), "c"),
        "Lift, covariate and clusters": (
            parts(RobustCI(e.Lift(covariates=["b"], clusters="c")), "bc", "arm"),
            "c",
        ),
        "Ratio, clusters": (parts(RobustCI(e.Ratio(names, "b", clusters="c")), "bc", "arm"), "c"),
        "Coefficients, clusters (pairs)": (
            parts(StudentCI(e.Coefficients(clusters="c")), "c", "b"),
            "c",
        ),
        "Leaderboard": (
            lambda: Leaderboard(2, clusters="c").fit(whole[[*names, "c"]]).report(),
            "c",
        ),
        "Experiment": (lambda: Experiment("arm", names, segments="s").fit(whole).report(), "s"),
        "Experiment, clusters": (
            lambda: Experiment("arm", names, segments="s", clusters="c").fit(whole).report(),
            "cs",
        ),
        "Subgroups, values": (lambda: Subgroups("s", names).fit(whole).report(), "s"),
        "Subgroups, a model": (
            lambda: Subgroups("s", prediction="said").fit(said, "y").report(),
            "s",
        ),
    }


def estimands(run, rng):
    base, rows = np.array(run.size((20_000, 8, 200, 5), (400, 2, 6, 2))), {}
    grown = {
        "": base,
        **{
            name: base * (1 + 9 * (np.arange(4) == at))
            for at, name in enumerate(["rows", "columns", "clusters", "segments"])
        },
    }
    for what, shape in grown.items():
        for name, (work, uses) in questions(*table(rng, *shape)).items():
            if what in ("", "rows", "columns") or what[0] in uses:
                rows[name, what] = np.array([best_time(work, run.size(3, 1)), peak_memory(work)])
    found = {}
    for (name, what), costs in rows.items():
        time, memory = costs / rows[name, ""]
        text = f"{time:.1f} / {memory:.1f}" if what else f"{1e3 * costs[0]:.0f}"
        found.setdefault(name, {})[f"10x {what}" if what else "ms"] = text
    run.table("scaling_estimands", pd.DataFrame(found).T.rename_axis("time / memory"))


def monitoring(run, rng):
    """The time of 50 and of 500 looks, each of 100 rows and 10 columns, with no effect to find."""
    X, y, rows = rng.random((50_000, 10)), rng.integers(2, size=50_000), {}
    looks = [Look(at, X[at : at + 100], y[at : at + 100]) for at in range(0, len(X), 100)]
    for kind, null in [(f.Betting, 0.5), (f.BettingDifference, 0), (f.RobustMixture, 0.5)]:
        inference = SelectiveInference(ExcludesNull(null), EBY(kind(horizon=len(X))))
        monitor = Monitor(inference, lambda report: False)
        few, many = (
            best_time(partial(monitor.run, looks[:size]), 3) for size in run.size((50, 500), (2, 4))
        )
        rows[kind.__name__] = {"50 looks, ms": 1e3 * few, "500 looks: times as long": many / few}
    run.table("scaling_looks", pd.DataFrame(rows).T.rename_axis("family"), "{:.1f}")


def main():
    warnings.simplefilter("ignore", EbyframeWarning)
    run, rng = Run(__doc__), np.random.default_rng(0)
    n, width = run.size((20_000, 200), (200, 10))
    shapes = (n, width), (10 * n, width), (n, 10 * width)
    data = [
        ((rng.random(shape) < 0.3).astype(float), rng.integers(2, size=shape[0]))
        for shape in shapes
    ]
    rows = {}
    for name, family in FAMILIES.items():
        base, taller, wider = (cost(family, X, y) for X, y in data)
        rows[name] = 1e3 * base[0], *(taller / base), *(wider / base)
    columns = [
        "ms",
        "10x rows: time",
        "10x rows: memory",
        "10x columns: time",
        "10x columns: memory",
    ]
    run.table("scaling", pd.DataFrame(rows, columns).T.rename_axis("family"), "{:.1f}")
    estimands(run, rng)
    monitoring(run, rng)
    run.finish()


if __name__ == "__main__":
    main()
