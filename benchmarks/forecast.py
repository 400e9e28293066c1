"""How much of a winner's bias the forecast removes, and where it loses.

The winner is picked on a random half of the rows, and its estimate and its forecast are compared
with the other half. The real data need EBYFRAME_DATA.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Run

from ebyframe import Estimates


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
    run.finish()


if __name__ == "__main__":
    main()
