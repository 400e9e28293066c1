"""How often the three estimators' checks of a table speak, and what they cost on a large one."""

import time
import warnings
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pandas as pd
from harness import Run
from sklearn.base import clone

from ebyframe import Experiment, Leaderboard, Subgroups
from ebyframe._analyses import census, experiment_design, leaderboard_design, subgroups_design
from ebyframe.exceptions import DataQualityWarning, GuaranteeWarning

LONG = {"candidate": "model", "value": "score"}


def users(rng, n_rows, treated=0.5):
    """An export with an id, a date, text, prices, and columns that no argument names."""
    table = pd.DataFrame({"user_id": rng.permutation(n_rows)})
    table["day"] = np.sort(rng.integers(14, size=n_rows))
    table["arm"] = np.where(rng.random(n_rows) < treated, "new", "control")
    table["region"] = rng.choice([*"ABCDEF"], n_rows, p=[0.5, 0.2, 0.15, 0.1, 0.04, 0.01])
    table["app"] = rng.choice(["ios", "web"], n_rows)
    table["before"] = (rng.lognormal(3, 1, n_rows) * (rng.random(n_rows) < 0.6)).round(2)
    table["bought"] = rng.binomial(1, 0.1, n_rows)
    table["spend"] = (table["bought"] * rng.lognormal(3, 1, n_rows)).round(2)
    table["said"] = table["bought"] ^ rng.binomial(1, 0.1, n_rows)
    return table


def anonymous(rng, n_rows):
    return users(rng, n_rows, treated=0.1).drop(columns="user_id")


def visits(rng, n_rows):
    people = users(rng, n_rows // 3).iloc[rng.integers(n_rows // 3, size=n_rows)]
    return people.assign(bought=rng.binomial(1, 0.1, n_rows)).reset_index(drop=True)


def ramp(rng, n_rows):
    table = users(rng, n_rows)
    is_treated = rng.random(n_rows) < np.where(table["day"] < 7, 0.1, 0.5)
    return table.assign(arm=np.where(is_treated, "new", "control"))


def trials(rng, n_rows):
    levels = {"model": [*"abcde"], "task": range(n_rows // 15), "trial": range(3)}
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    table["score"] = rng.binomial(1, rng.beta(2, 2, n_rows // 15)[table["task"]])
    table["status"] = np.where(table["score"] == 1, "passed", "failed")
    return table


def own_rows(rng, n_rows):
    return users(rng, n_rows).rename(columns={"region": "model", "bought": "score"})


def wide(rng, n_rows):
    return pd.DataFrame(rng.binomial(1, rng.beta(2, 2, (n_rows, 1)), (n_rows, 6)))


def chances(rng, n_rows):
    table = pd.DataFrame({"bought": rng.binomial(1, 0.3, n_rows)})
    for name, strength in (("useless", 0), ("weak", 0.5), ("strong", 2)):
        table[name] = rng.normal(strength * table["bought"]).round(2)
    return table


SEGMENTED = Experiment("arm", ["bought", "spend"], segments=["region", "app"])
HALVES = {"control": 1, "new": 1}
CLEAN = {
    "Experiment": (Experiment("arm", ["bought", "spend"], split=HALVES), users),
    "with segments, at 90:10": (SEGMENTED, anonymous),
    "with a covariate": (Experiment("arm", "spend", covariates="before"), users),
    "with clusters": (Experiment("arm", "bought", segments="app", clusters="user_id"), visits),
    "Leaderboard, wide": (Leaderboard(), wide),
    "long, with repeats": (Leaderboard(item="task", **LONG), trials),
    "long, with rows of their own": (Leaderboard(**LONG), own_rows),
    "scores of a class": (Leaderboard(metric="roc_auc"), chances),
    "Subgroups, values": (Subgroups(["region", "app"], "spend"), anonymous),
    "predictions": (Subgroups("region", prediction="said"), users),
}


def fit(estimator, table):
    has_truth = getattr(estimator, "metric", None) or getattr(estimator, "prediction", None)
    return clone(estimator).fit(table, "bought" if has_truth else None)


def speaks(estimator, table):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit(estimator, table)
    return any(issubclass(x.category, DataQualityWarning | GuaranteeWarning) for x in seen)


def share_of_checks(estimator, table):
    """The processor time of the checks, over that of the rest of the same fit."""
    spent = []

    def timed(function):
        def wrapper(*arguments, **options):
            start = time.process_time()
            result = function(*arguments, **options)
            spent.append(time.process_time() - start)
            return result

        return wrapper

    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stack.enter_context(mock.patch.object(census.Census, "of", timed(census.Census.of)))
        for module in (experiment_design, leaderboard_design, subgroups_design):
            for name in [name for name in vars(module) if name.startswith("check_")]:
                stack.enter_context(mock.patch.object(module, name, timed(vars(module)[name])))
        start = time.process_time()
        fit(estimator, table)
        whole = time.process_time() - start
    return sum(spent) / (whole - sum(spent))


def main():
    run = Run(__doc__)
    rng = np.random.default_rng(0)
    n_runs = run.size(200, 3)
    n_large = run.size(3_000_000, 3000)
    rows = {}
    for name, (estimator, make) in CLEAN.items():
        alarms = [speaks(estimator, make(rng, 1500)) for _ in range(n_runs)]
        large = make(rng, n_large)
        cost = min(share_of_checks(estimator, large) for _ in range(2))
        rows[name] = 100 * np.mean(alarms), 100 * cost
    columns = [f"false alarms in {n_runs} runs, %", f"time added on {n_large:,} rows, %"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("clean table")
    run.table("checks", table, "{:.1f}")
    caught = [speaks(SEGMENTED, ramp(rng, 1500)) for _ in range(run.size(64, 3))]
    run.require(caught, "every ramp from 10% to 50% treated is caught")
    run.require(table.iloc[:, 0] <= 1, "at most 1% of clean runs get a warning")
    run.finish()


if __name__ == "__main__":
    main()
