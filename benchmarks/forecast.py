"""How much of a winner's bias the forecast removes, and where it loses.

The winner is picked on a random half of the rows, and its estimate and its forecast are compared
with the other half. The real data need EBYFRAME_DATA. A second table checks the column
``expected`` of each kind of report against the truth, on the rows that are reported.
"""

import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Run

from ebyframe import Counts, Estimates, Experiment, Leaderboard, Subgroups


def hillstrom(rows, metric):
    """Each e-mail's effect in each segment, against no e-mail."""
    segment = rows.groupby(["zip_code", "channel"]).ngroup().to_numpy()
    arm = pd.Categorical(rows["segment"], ["No E-Mail", "Mens E-Mail", "Womens E-Mail"]).codes
    cells, values = 3 * segment + arm, rows[metric].to_numpy(float)

    def effects(half):
        count, total, squares = (
            np.bincount(cells[half], values[half] ** power).reshape(-1, 3) for power in range(3)
        )
        mean = total / count
        variance = (squares / count - mean**2) / (count - 1)
        stderr = np.sqrt(variance[:, 1:] + variance[:, :1])
        return Estimates((mean[:, 1:] - mean[:, :1]).ravel(), stderr.ravel())

    return halves(effects, len(rows))


def swe_bench(rows):
    """Each model's lead over the average one, in points. A hard task is hard for them all."""
    solved = rows.pivot(index="instance_id", columns="model", values="resolved").to_numpy(float)
    lead = 100 * (solved - solved.mean(axis=1, keepdims=True))

    def leads(half):
        part = lead[half]
        return Estimates(part.mean(axis=0), part.std(axis=0, ddof=1) / np.sqrt(len(part)))

    return halves(leads, len(lead))


def halves(estimate, n_rows):
    def draw(rng):
        first, second = map(estimate, np.array_split(rng.permutation(n_rows), 2))
        # Each half serves once to pick, which cancels much of the noise of the split.
        return [(first, second.estimate), (second, first.estimate)]

    return draw


def simulated(truth):
    return lambda rng: [(Estimates(rng.normal(truth), 1), truth)]


def errors(draw, repeats):
    rng, found = np.random.default_rng(0), []
    for _ in range(repeats):
        for seen, target in draw(rng):
            forecast = seen.forecast()
            winner = np.argmax(np.where(forecast.notna(), seen.estimate, -np.inf))
            found.append(np.array([seen.estimate[winner], forecast[winner]]) - target[winner])
    bias, rmse = np.mean(found, axis=0), np.sqrt(np.mean(np.square(found), axis=0))
    return {
        "bias, raw": bias[0],
        "bias, forecast": bias[1],
        "RMSE, raw": rmse[0],
        "RMSE, forecast": rmse[1],
    }


def beside_a_wild_one(rng):
    truth = np.r_[100:200:10, np.exp(9.5)]
    scores = np.c_[rng.normal(truth[:10], 5, (500, 10)), rng.lognormal(9, 1, 500)]
    report = Leaderboard(higher_is_better=False).fit(scores).report()
    # The wild one's own error would hide those of the ten.
    return report, np.r_[truth[:10], np.nan]


def rare_rates(rng):
    trials = np.geomspace(50, 5000, 60).astype(int)
    truth = rng.gamma(2, 0.0025, 60)
    return Leaderboard().fit(Counts(rng.binomial(trials, truth), trials)).report(), truth


def skewed_means(rng):
    truth = rng.lognormal(0, 0.3, 20)
    return Leaderboard(5).fit(truth * rng.lognormal(-0.72, 1.2, (100, 20))).report(), truth


def randomized(rng, lifts, measure="lift", gaps=False):
    """A base rate of 2%, and 4,000 rows an arm in each of 15 segments."""
    lifts = lifts(rng)
    rows = pd.DataFrame({"arm": np.arange(120_000) % 2, "place": np.arange(120_000) // 8000})
    rows["bought"] = rng.random(len(rows)) < 0.02 * (1 + rows["arm"] * lifts[rows["place"]])
    test = Experiment("arm", "bought", control=0, segments="place", measure=measure).fit(rows)
    effects = lifts if measure == "lift" else 0.02 * lifts
    if gaps:
        return test.heterogeneity(), from_the_rest(effects)
    return test.report(), np.r_[effects.mean(), effects]


def subgroups(rng, means):
    """Fifteen subgroups, each with a standard error of 0.1."""
    means = means(rng)
    rows = pd.DataFrame({"place": np.arange(1500) // 100})
    rows["wait"] = rng.normal(means[rows["place"]])
    return Subgroups("place", "wait").fit(rows).report(), from_the_rest(means)


def spending(rng):
    """Fifteen subgroups of 500 to 8,000 customers, of whom about 2% buy."""
    sizes = np.geomspace(500, 8000, 15).astype(int)
    means = rng.lognormal(0, 0.4, 15)
    place = np.repeat(np.arange(15), sizes)
    buys = rng.random(len(place)) < 0.02 * means[place]
    rows = pd.DataFrame({"place": place, "spend": buys * rng.exponential(50, len(place))})
    rest = (sizes @ means - sizes * means) / (sizes.sum() - sizes)
    return Subgroups("place", "spend").fit(rows).report(), means - rest


def from_the_rest(values):
    return values - (values.sum() - values) / (len(values) - 1)


def alike(rng):
    return np.full(15, 0.5)


def spread(rng):
    return rng.uniform(0, 1.5, 15)


def lone_one(rng):
    return np.r_[1.0, np.zeros(14)]


REPORTS = {
    "Leaderboard: ten systems beside a wild one": beside_a_wild_one,
    "Leaderboard: rare rates, unequal trials": rare_rates,
    "Leaderboard: best 5 of 20 skewed means": skewed_means,
    "Experiment: lifts all +50%": partial(randomized, lifts=alike),
    "Experiment: lifts from 0 to +150%": partial(randomized, lifts=spread),
    "Experiment: one lift of +100%": partial(randomized, lifts=lone_one),
    "Experiment: differences all alike": partial(randomized, lifts=alike, measure="difference"),
    "Experiment: differences that vary": partial(randomized, lifts=spread, measure="difference"),
    "heterogeneity: lifts that vary": partial(randomized, lifts=spread, gaps=True),
    "heterogeneity: differences that vary": partial(
        randomized, lifts=spread, measure="difference", gaps=True
    ),
    "Subgroups: means that vary": partial(subgroups, means=lambda rng: rng.normal(0, 0.15, 15)),
    "Subgroups: rare purchases, unequal sizes": spending,
    "Subgroups: one stands apart": partial(subgroups, means=lambda rng: 0.35 * lone_one(rng)),
}


def reported_errors(draw, repeats):
    """The errors of the reported rows, in units of the estimates' root mean squared error."""
    rng = np.random.default_rng(0)
    frames = []
    for _ in range(repeats):
        with warnings.catch_warnings(action="ignore"):
            report, truth = draw(rng)
        frames.append(report.to_frame().assign(truth=truth[report.selected]))
    rows = pd.concat(frames).dropna(subset="truth")
    raw = rows["estimate"] - rows["truth"]
    forecast = rows["expected"] - rows["truth"]
    unit = np.sqrt(np.mean(raw**2))
    return {
        "rows": len(rows),
        "bias, raw": raw.mean() / unit,
        "bias, expected": forecast.mean() / unit,
        "RMSE, expected": np.sqrt(np.mean(forecast**2)) / unit,
    }


def main():
    run, real = Run(__doc__), {}
    if folder := os.environ.get("EBYFRAME_DATA"):
        customers = pd.read_csv(Path(folder, "hillstrom.csv"))
        tasks = pd.read_csv(Path(folder, "swe_bench_verified.csv"))
        real = {
            "Hillstrom, best of 18: spend in dollars": hillstrom(customers, "spend"),
            "Hillstrom, best of 18: visits in points": hillstrom(
                customers.assign(visit=100 * customers["visit"]), "visit"
            ),
            "SWE-bench, best of 25: lead in points": swe_bench(tasks),
        }
    else:
        print("EBYFRAME_DATA is not set, so the real data are left out.")
    lone = "one effect of 4 among 100 nulls"
    cases = real | {"100 nulls": simulated(np.zeros(100)), lone: simulated(np.r_[4, np.zeros(100)])}
    table = pd.DataFrame({name: errors(draw, run.size(1000, 40)) for name, draw in cases.items()}).T
    run.table("forecast", table.rename_axis("winner"), "{:.2f}")
    run.require(
        table.loc[lone, "RMSE, forecast"] > table.loc[lone, "RMSE, raw"],
        "the forecast loses on a lone effect",
    )
    if real and not run.quick:
        left = table.loc[list(real), "bias, forecast"] / table.loc[list(real), "bias, raw"]
        run.require(left.abs() <= 1 / 3, "on real data it removes at least two thirds of the bias")

    kinds = {name: reported_errors(draw, run.size(60, 2)) for name, draw in REPORTS.items()}
    table = pd.DataFrame.from_dict(kinds, orient="index")
    run.table("expected", table.rename_axis("report"), "{:.2f}")
    run.finish()


if __name__ == "__main__":
    main()
