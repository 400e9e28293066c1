"""Time and memory of the corners that large inputs reach, each beside its baseline in one run.

The peers fairlearn and tea-tasting are used if they are installed here.
"""

import importlib.util
import warnings

import numpy as np
import pandas as pd
from harness import Run, in_turns, peak_memory
from sklearn import metrics

from ebyframe import CalibratedEBY, Experiment, SelectiveInference, Subgroups
from ebyframe.classical import RobustCI, StudentCI
from ebyframe.estimands import Difference, Paired, Score
from ebyframe.exceptions import EbyframeWarning
from ebyframe.selection import TopK


def has(peer):
    if not (found := importlib.util.find_spec(peer)):
        print(f"skipped: {peer} is not installed")
    return found


def top_ten(constructor, *data):
    return lambda: SelectiveInference(TopK(10), CalibratedEBY(constructor)).fit(*data).report()


def clusters(rng, n_rows, width):
    user = rng.integers(n_rows // 3, size=n_rows)
    X = pd.DataFrame({f"m{at}": rng.standard_exponential(n_rows) for at in range(width)})
    X["user"] = user
    return top_ten(RobustCI(Difference(clusters="user")), X, user % 2), X


def measures(run):
    """Each work's name, its baseline's, and the two functions."""
    rng, n_rows = np.random.default_rng(0), run.size(3_000_000, 30_000)
    for width in (5, 30):
        ours, X = clusters(rng, n_rows, width)
        name = f"Difference(clusters=), {n_rows:,} rows, {width} metrics"
        yield name, "pandas' groupby sum", ours, lambda X=X: X.groupby("user").sum()
    wide = rng.normal(size=(200, run.size(2000, 100)))

    def every_gap():
        for at in range(wide.shape[1] - 1):
            (wide[:, at, None] - wide[:, at + 1 :]).var(axis=0)

    for kind in (StudentCI, RobustCI):
        name = f"{kind.__name__}(Paired()), 200 x {wide.shape[1]:,}"
        yield name, "numpy's variance of each pair", top_ten(kind(Paired()), wide), every_gap
    y = rng.random(run.size(100_000, 2000)) < 0.3
    scores = pd.DataFrame(rng.normal(size=(len(y), 100)) + y[:, None])
    yield (
        f"AUC intervals of 100 models, {len(y):,} rows",
        "roc_auc_score for each",
        lambda: RobustCI(Score("roc_auc")).fit(scores, y).interval(0.01),
        lambda: [metrics.roc_auc_score(y, scores[name]) for name in scores],
    )
    if has("tea_tasting"):
        users = pd.DataFrame({f"m{at}": rng.standard_exponential(n_rows) for at in range(5)})
        users["variant"] = rng.integers(2, size=n_rows)
        yield f"Experiment, {n_rows:,} rows, 5 metrics", "tea-tasting", *experiment(users)
        baseline = "tea-tasting, with no strata"
        for n_strata in (10, 100, 1000, 10_000):
            block = rng.integers(n_strata, size=n_rows)
            yield f"the same in {n_strata:,} strata", baseline, *experiment(users, block)
        yield "mixed types, in 30 days in order", baseline, *experiment(*a_month(rng, n_rows))
    if has("fairlearn"):
        n_cases, n_boot = run.size((20_000, 200), (1000, 5))
        baseline = f"fairlearn's MetricFrame, {n_boot} bootstraps"
        yield f"Subgroups, {n_cases:,} rows, 3 metrics", baseline, *audit(rng, n_cases, n_boot)


def a_month(rng, n_rows):
    """A table as it is logged: in order of time, with flags, counts and amounts that drift."""
    day = np.sort(rng.integers(30, size=n_rows))
    level = rng.lognormal(0, 0.5, 30)[day]
    bought = rng.random(n_rows) < 0.05 * level
    users = {
        "bought": bought,
        "spend": bought * rng.lognormal(3, 1, n_rows),
        "clicks": rng.poisson(3 * level),
        "minutes": rng.gamma(2, level),
        "score": rng.normal(20 * level, 5),
        "variant": rng.integers(2, size=n_rows),
    }
    return pd.DataFrame(users), day


def experiment(users, block=None):
    import tea_tasting

    names = list(users.columns.drop("variant"))
    theirs = tea_tasting.Experiment({name: tea_tasting.Mean(name) for name in names})
    ours = Experiment("variant", names)
    blocked = users
    if block is not None:
        ours.set_params(strata="block")
        blocked = users.assign(block=block)
    return lambda: ours.fit(blocked).report("all"), lambda: theirs.analyze(users)


def audit(rng, n_rows, n_boot):
    from fairlearn.metrics import MetricFrame

    y = rng.integers(2, size=n_rows)
    cases = pd.DataFrame(
        {"group": rng.choice([*"abcdefghij"], n_rows), "said": y ^ (rng.random(n_rows) < 0.2)}
    )
    scores = {
        name: getattr(metrics, f"{name}_score") for name in ("accuracy", "recall", "precision")
    }
    options = {"sensitive_features": cases["group"], "n_boot": n_boot, "ci_quantiles": [0.05, 0.95]}
    return (
        lambda: (
            Subgroups("group", prediction="said", metrics=list(scores)).fit(cases, y).report("all")
        ),
        lambda: MetricFrame(metrics=scores, y_true=y, y_pred=cases["said"], **options).by_group_ci,
    )


def main():
    run, rows = Run(__doc__), {}
    warnings.simplefilter("ignore", EbyframeWarning)
    for name, baseline, ours, theirs in measures(run):
        rounds = 1 if "fairlearn" in baseline else run.size(9, 1)
        seconds, other = in_turns({"ours": ours, "theirs": theirs}, rounds).values()
        memory = peak_memory(ours)
        ratio = memory / peak_memory(theirs) if "pandas" in baseline else np.nan
        rows[name] = baseline, seconds, seconds / other, memory / 1e6, ratio
    columns = ["baseline", "seconds", "time over baseline", "MB", "memory over baseline"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("work")
    run.table("corners", table, "{:.3g}")
    run.finish()


if __name__ == "__main__":
    main()
