"""The part of the limits that concerns randomized arms: what the near end finds, and its errors."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Run, worst_shares
from scipy import stats
from sklearn.utils.parallel import Parallel, delayed

from ebyframe import CalibratedEBY, Moments, SelectiveInference
from ebyframe.classical import RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference, Lift
from ebyframe.exceptions import EbyframeWarning
from ebyframe.families import PlannedMixture, RobustMixture

DELTA, ROWS, SHARES, TOTALS = 0.1, 3000, (0.5, 0.3, 0.1), (10, 1000)
LOOKS = [40, 60, 100, 150, 200, 300, 450, 700, 1000, 1500, 2000, 2500, 3000]
BROKEN = "Gaussian against lognormal"


def hillstrom():
    folder = os.environ.get("EBYFRAME_DATA")
    return folder and pd.read_csv(Path(folder) / "hillstrom.csv")


def buyers(rate, amounts):
    """Draws with `more` times as many buyers."""

    def draw(rng, shape, more=1.0):
        values, buys = np.zeros(shape), rng.random(shape, np.float32) < rate * more
        values[buys] = amounts(rng, np.count_nonzero(buys))
        return values

    return draw


def laws():
    """Each law's sampler and mean, and whether it has buyers."""
    found = {
        "Gaussian": (lambda rng, shape: 5 + rng.standard_normal(shape), 5.0, False),
        "Student t(3)": (lambda rng, shape: 5 + rng.standard_t(3, shape), 5.0, False),
        "exponential": (lambda rng, shape: rng.standard_exponential(shape), 1.0, False),
        "lognormal": (lambda rng, shape: rng.lognormal(size=shape), np.exp(0.5), False),
        "negative binomial": (
            lambda rng, shape: rng.negative_binomial(0.5, 0.2, shape),
            2.0,
            False,
        ),
        "0/1 at 2%": (buyers(0.02, lambda rng, size: 1.0), 0.02, True),
        "sparse revenue": (
            buyers(0.1, lambda rng, size: rng.lognormal(size=size)),
            0.1 * np.exp(0.5),
            True,
        ),
    }
    if isinstance(table := hillstrom(), pd.DataFrame):
        spend = table["spend"].to_numpy()
        paid = spend[spend > 0]
        draw = buyers(len(paid) / len(spend), lambda rng, size: rng.choice(paid, size))
        found["Hillstrom's spend"] = draw, spend.mean(), True
    return found


def moments(draw, rng, n, width, *more):
    parts = [Moments.from_data(draw(rng, (n, 500), *more)) for _ in range(width // 500)]
    keys = "count", "mean", "variance", "third_moment", "minimum", "maximum"
    return as_moments(*(np.hstack([getattr(part, key) for part in parts]) for key in keys))


def as_moments(count, mean, variance, third, least, greatest):
    return Moments(count, mean, variance, third_moment=third, minimum=least, maximum=greatest)


def times(x, factor):
    ends = factor * x.minimum, factor * x.maximum
    return as_moments(
        x.count, factor * x.mean, factor**2 * x.variance, factor**3 * x.third_moment, *ends
    )


def experiments(law, rng, n, share, width):
    """Each effect's arms, with its true lift."""
    n_treated = round(share * n)
    if law == BROKEN:
        control = moments(
            lambda rng, shape: np.exp(0.5) + rng.standard_normal(shape), rng, n - n_treated, width
        )
        return {
            "equal means": (
                {0: control, 1: moments(laws()["lognormal"][0], rng, n_treated, width)},
                0.0,
            )
        }
    draw, _, has_buyers = laws()[law]
    control, treated = (moments(draw, rng, size, width) for size in (n - n_treated, n_treated))
    found = {
        "A/A" if factor == 1 else f"times {factor}": (
            {0: control, 1: times(treated, factor)},
            factor - 1,
        )
        for factor in (1, 0.6, 1.1, 1.5)
    }
    if has_buyers:
        found["more buyers"] = {0: control, 1: moments(draw, rng, n_treated, width, 1.5)}, 0.5
    return found


def small_pvalues(fitted, truth):
    """Only those below delta can matter, and a lift's take a search."""
    lower, upper = fitted.interval(DELTA)
    missed, pvalues = np.flatnonzero((truth < lower) | (truth > upper)), np.ones(len(lower))
    pvalues[missed] = np.exp(fitted.log_pvalue(truth, missed))
    return pvalues


def n_found(pvalues):
    """BY's discoveries among each ten."""
    passes = np.sort(pvalues.reshape(-1, 10)) <= DELTA * np.arange(1, 11) / 10 / np.sum(
        1 / np.arange(1, 11)
    )
    return (passes * np.arange(1, 11)).max(axis=1).mean()


def fixed_cell(law, share, width, seed):
    warnings.simplefilter("ignore", EbyframeWarning)
    mean, rows = np.exp(0.5) if law == BROKEN else laws()[law][1], []
    for effect, (arms, lift) in experiments(
        law, np.random.default_rng(seed), ROWS, share, width
    ).items():
        methods = {
            "t": (StudentCI(Difference()), lift * mean),
            "padded": (RobustCI(Difference()), lift * mean),
            "randomized": (RobustCI(Difference(), randomized=True), lift * mean),
            "padded Lift": (RobustCI(Lift()), lift),
            "randomized Lift": (RobustCI(Lift(), randomized=True), lift),
        }
        for name, (method, truth) in methods.items():
            pvalues = small_pvalues(method.fit(arms), truth)
            found = n_found(method.pvalue(0)) if lift else np.nan
            for total in TOTALS:
                shares = worst_shares(pvalues, total)
                rows.append(
                    (law, effect, share, name, total, shares.mean(), stats.sem(shares), found)
                )
    return rows


def monitored_cell(law, share, width, seed):
    """The adversary stops at the first look at which half of a report can miss."""
    warnings.simplefilter("ignore", EbyframeWarning)
    rng, mean, so_far, fits, stopped = np.random.default_rng(seed), laws()[law][1], {}, {}, {}
    for n in np.diff([0, *LOOKS]):
        new = experiments(law, rng, n, share, width)
        for effect in new.keys() & {"A/A", "times 1.1", "more buyers"}:
            (arms, lift), before = new[effect], so_far.get(effect)
            so_far[effect] = {arm: arms[arm] + before[arm] for arm in arms} if before else arms
            for kind in (RobustMixture, PlannedMixture):
                for randomized in (False, True):
                    key = effect, f"{'randomized' if randomized else 'padded'} {kind.__name__}"
                    family = fits.setdefault(
                        key, kind(Difference(), horizon=ROWS, randomized=randomized)
                    )
                    pvalues = family.partial_fit(arms).pvalue(lift * mean)
                    for total in TOTALS:
                        now, then = (
                            worst_shares(pvalues, total, calibrated=False),
                            stopped.get((*key, total), 0),
                        )
                        stopped[*key, total] = np.where(np.greater_equal(then, 0.5), then, now)
    return [
        (law, effect, share, name, total, x.mean(), stats.sem(x), np.nan)
        for (effect, name, total), x in stopped.items()
    ]


def segment_effects(run):
    if not isinstance(table := hillstrom(), pd.DataFrame):
        print("skipped: EBYFRAME_DATA does not name a folder with hillstrom.csv")
        return
    by, found = ["zip_code", "channel", "newbie", "history_segment"], {}
    X = table[[*by, "visit", "conversion", "spend"]]
    for estimand in (Difference("No E-Mail"), Lift("No E-Mail")):
        methods = StudentCI(estimand), RobustCI(estimand), RobustCI(estimand, randomized=True)
        inferences = (
            SelectiveInference(reporter=CalibratedEBY(Segmented(x, by, depth=1))) for x in methods
        )
        found[type(estimand).__name__] = [
            len(x.fit(X, table["segment"]).report()) for x in inferences
        ]
    counts = pd.DataFrame(found, ["t", "padded", "randomized"]).T.rename_axis("found of 96")
    run.table("randomized_hillstrom", counts)
    run.require(counts["randomized"] >= 64, "it finds at least 64 of Hillstrom's 96 effects")


def check_randomized(run):
    warnings.simplefilter("ignore", EbyframeWarning)
    segment_effects(run)
    names = run.size([*laws()], ["sparse revenue"])
    tasks = [
        (fixed_cell, law, share, run.size(30_000, 2000))
        for law in [*names, BROKEN]
        for share in SHARES
    ]
    tasks += [
        (monitored_cell, law, share, run.size(20_000, 2000))
        for law in names[-4:] + names[3:4]
        for share in SHARES[::2]
    ]
    results = Parallel(run.n_jobs)(
        delayed(cell)(*task, seed)
        for seed, (cell, *task) in enumerate(tasks[::4] if run.quick else tasks)
    )
    columns = ["data", "effect", "treated", "method", "K", "fcr", "stderr", "found"]
    cells = pd.DataFrame([row for rows in results for row in rows], columns=columns).set_index(
        columns[:5]
    )
    run.download("randomized_cells", cells)
    report(run, cells)


def report(run, cells):
    fcr, margin = cells["fcr"].unstack("method"), 2 * cells["stderr"].unstack("method")
    holds, worst = fcr <= DELTA + margin, {}
    is_kept = fcr.index.get_level_values("data") != BROKEN
    for name in fcr.columns[fcr.columns.str.startswith("randomized")]:
        padded = name.replace("randomized", "padded")
        asked = is_kept & (fcr[padded] <= DELTA)
        worst[name] = (
            asked.sum(),
            fcr[padded][asked].max(),
            fcr[name][asked].max(),
            (asked & ~holds[name]).sum(),
        )
    summary = pd.DataFrame(
        worst, ["cells", "worst, padded", "worst, randomized", "cells past 0.1"]
    ).T
    run.table(
        "randomized_validity",
        summary.astype({"cells": int, "cells past 0.1": int}).rename_axis("method"),
    )
    if not run.quick:
        run.table(
            "randomized_broken",
            fcr[~is_kept][["t", "padded", "randomized"]].droplevel([0, 1]),
            "{:.2f}",
        )
    found = (
        cells["found"]
        .xs(10, level="K")
        .unstack("method")[["t", "padded", "randomized", "randomized Lift"]]
        .dropna()
    )
    equal = found.xs(0.5, level="treated")
    equal = equal[equal["t"].between(0.5, 9.9)]
    run.table("randomized_found", equal, "{:.2f}")
    run.require(equal["randomized"] >= 0.95 * equal["t"], "with equal arms it finds what t finds")
    if not run.quick:
        run.require(summary["cells past 0.1"] == 0, "it holds wherever the padded interval does")


if __name__ == "__main__":
    check_randomized(Run(__doc__))
