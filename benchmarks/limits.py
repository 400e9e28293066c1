"""Where the asymptotic guarantees break, under the worst selection, and whether fit warns.

Constructors are vectorised, so many runs are fitted side by side, and the worst selection of
each run follows from its p-values at the truth. Whether fit warns is seen on separate runs.
"""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Run, worst_shares
from limits_randomized import check_randomized
from scipy import stats
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from ebyframe import EBY, CalibratedEBY, Moments, SelectiveInference
from ebyframe.classical import RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference, Mean
from ebyframe.exceptions import EbyframeWarning
from ebyframe.families import NormalMixture, RobustMixture, StudentMixture
from ebyframe.simulation import WorstSelection

DELTA, SIZES = 0.1, [10, 30, 100, 300, 1000, 3000]
LOOKS = [*range(10, 100, 10), *range(100, 1000, 50), *range(1000, 3001, 250)]
MONITORED = "EBY(RobustMixture), monitored"
ROBUST = ["CalibratedEBY(RobustCI)", "EBY(RobustMixture)", MONITORED]


def sparse_revenue(rng, shape):
    return (rng.random(shape) < 0.1) * rng.lognormal(size=shape)


# Each law's sampler and mean, and the rows from which the robust methods must hold.
LAWS = {
    "Gaussian": (lambda rng, shape: rng.standard_normal(shape), 0.0, 10),
    "Student t(3)": (lambda rng, shape: rng.standard_t(3, shape), 0.0, 300),
    "exponential": (lambda rng, shape: rng.standard_exponential(shape), 1.0, 100),
    "lognormal": (lambda rng, shape: rng.lognormal(size=shape), np.exp(0.5), 300),
    "0/1 at 2%": (lambda rng, shape: 1.0 * (rng.random(shape) < 0.02), 0.02, 10),
    "sparse revenue": (sparse_revenue, 0.1 * np.exp(0.5), 1000),
    "negative binomial": (lambda rng, shape: rng.negative_binomial(0.5, 0.2, shape), 2.0, 300),
}


@dataclass(frozen=True)
class Design:
    law: str
    treated_law: str | None = None
    treated_share: float = 0.0

    def __str__(self):
        split = f"{100 - 100 * self.treated_share:.0f}:{100 * self.treated_share:.0f}"
        laws = " and ".join(dict.fromkeys(filter(None, [self.law, self.treated_law])))
        return f"{laws}, arms {split}" if self.treated_law else laws

    @property
    def truth(self):
        own = LAWS[self.law][1]
        return LAWS[self.treated_law][1] - own if self.treated_law else own

    @property
    def promised_from(self):
        return max(LAWS[law][2] for law in filter(None, [self.law, self.treated_law]))

    def draw(self, rng, n, width):
        treated = round(self.treated_share * n)
        X = LAWS[self.law][0](rng, (n - treated, width))
        if not self.treated_law:
            return X, None
        other = LAWS[self.treated_law][0](rng, (treated, width))
        return np.vstack([X, other]), np.arange(n) >= n - treated

    def reporters(self, n):
        estimand = Difference() if self.treated_law else Mean()
        return {
            "CalibratedEBY(StudentCI)": CalibratedEBY(StudentCI(estimand)),
            "EBY(StudentMixture)": EBY(StudentMixture(estimand)),
            "EBY(NormalMixture)": EBY(NormalMixture(estimand)),
            "CalibratedEBY(RobustCI)": CalibratedEBY(RobustCI(estimand)),
            "EBY(RobustMixture)": EBY(RobustMixture(estimand)),
            MONITORED: EBY(RobustMixture(estimand, horizon=n)),
        }


DESIGNS = [
    *map(Design, LAWS),
    *(Design(law, law, share) for law in list(LAWS)[3:] for share in (0.5, 0.1)),
    Design("Gaussian", "lognormal", 0.5),
    Design("Gaussian", "lognormal", 0.1),
    Design("lognormal", "exponential", 0.1),
]


def worst_share(reporter, data, truth, total):
    """For each run of `total` columns, the largest share of a selection that can be missed."""
    pvalues = reporter.constructor.fit(data).pvalue(truth)
    return worst_shares(pvalues, total, calibrated=not reporter.requires_evalues)


def summaries(design, rng, width, last):
    """The moments of all the rows so far, at each look."""
    so_far, seen = {}, 0
    for n in LOOKS[: LOOKS.index(last) + 1]:
        X, y = design.draw(rng, n - seen, width)
        for arm, rows in {0: X}.items() if y is None else [(0, X[~y]), (1, X[y])]:
            new = Moments.from_data(rows)
            so_far[arm] = so_far[arm] + new if arm in so_far else new
        seen = n
        yield n, so_far[0] if y is None else dict(so_far)


def shares(design, rng, total, n_runs, sizes):
    """The false coverage proportion of each method, at each size and in each run."""
    found = {(MONITORED, n): np.zeros(n_runs) for n in sizes}
    for seen, data in summaries(design, rng, total * n_runs, sizes[-1]):
        for n in (n for n in sizes if n >= seen):
            for name, reporter in design.reporters(n).items():
                if name == MONITORED:
                    # The adversary stops at the first look at which half of a report can miss.
                    now = worst_share(reporter, data, design.truth, total)
                    found[name, n] = np.where(found[name, n] >= 0.5, found[name, n], now)
                elif n == seen:
                    found[name, n] = worst_share(reporter, data, design.truth, total)
    return found


def warns(reporter, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        reporter.fit(X, y)
    return any(issubclass(warning.category, EbyframeWarning) for warning in caught)


def study(design, total, n_runs, sizes, seed):
    warnings.simplefilter("ignore", EbyframeWarning)
    rng, together = np.random.default_rng(seed), min(n_runs, 20_000 // total)
    parts = [shares(design, rng, total, together, sizes) for _ in range(n_runs // together)]
    rows = []
    for n in sizes:
        samples = [
            design.draw(rng, n, total)
            for _ in range(min(n_runs, 41 if total < 100 and n < 100 else 9))
        ]
        for name, reporter in design.reporters(n).items():
            found = np.concatenate([part[name, n] for part in parts])
            warned = np.mean([warns(reporter, X, y) for X, y in samples])
            promised = name in ROBUST and n >= design.promised_from
            rows.append(
                (str(design), total, name, n, found.mean(), stats.sem(found), warned, promised)
            )
    return rows


def check_shortcut(run):
    X = np.random.default_rng(0).lognormal(size=(30, 20 * 50))
    truth, pairs = np.exp(0.5), []
    for reporter in Design("lognormal").reporters(30).values():
        reports = [reporter.fit(part).report(WorstSelection(truth)) for part in np.hsplit(X, 20)]
        direct = [report.false_coverage_proportion(truth) for report in reports]
        pairs.append(np.isclose(worst_share(reporter, X, truth, 50), direct))
    run.require(pairs, "the shortcut gives the share that the real reports miss")


def widths(run):
    rng, rows = np.random.default_rng(0), {}
    for design in DESIGNS:
        rows[str(design)] = {}
        for n in (100, 1000, 3000):
            X, y = design.draw(rng, n, run.size(2000, 200))
            reporters = design.reporters(n)
            # The level of 10 reported among 1,000.
            robust, plain = (
                np.diff(reporters[name].constructor.fit(X, y).interval(0.001 / 7.485), axis=0)
                for name in ("CalibratedEBY(RobustCI)", "CalibratedEBY(StudentCI)")
            )
            finite = np.isfinite(plain)
            rows[str(design)][f"n = {n}"] = (
                np.median(robust[finite] / plain[finite]) if finite.any() else np.nan
            )
    table = pd.DataFrame(rows).T.rename_axis("data")
    run.table("robust_widths", table, "{:.2f}")
    run.require(table.loc["Gaussian"].iloc[:2] <= [1.15, 1.05], "Gaussian widths are near t's")
    run.require(table.loc["lognormal", "n = 1000"] <= 1.3, "so is the lognormal width at 1,000")


def hillstrom(run):
    """Random 90:10 labels make every finding false. The real labels have a real effect."""
    if not os.environ.get("EBYFRAME_DATA"):
        print("skipped: EBYFRAME_DATA does not name a folder with hillstrom.csv")
        return
    table = pd.read_csv(Path(os.environ["EBYFRAME_DATA"]) / "hillstrom.csv")
    by, rng, rows = ["zip_code", "channel"], np.random.default_rng(0), {}
    X = table[[*by, "spend"]].astype(dict.fromkeys(by, "category"))
    mailed = table[table["segment"] != "Womens E-Mail"]
    for name, reporter in Design("Gaussian", "Gaussian", 0.1).reporters(len(X)).items():
        segmented = clone(reporter).set_params(constructor=Segmented(reporter.constructor, by))

        size = len(X) // (10 if name == MONITORED else 1)

        def finds(y, segmented=segmented, size=size):
            inference = SelectiveInference(reporter=segmented)
            take = getattr(inference, "partial_fit", inference.fit)
            starts = range(0, len(X), size)
            return any(len(take(X[at : at + size], y[at : at + size]).report()) for at in starts)

        found = [finds(rng.random(len(X)) < 0.1) for _ in range(run.size(300, 2))]
        real = reporter.fit(mailed[["spend"]], mailed["segment"] == "Mens E-Mail").report([0])
        rows[name] = np.mean(found), stats.sem(found), real.lower[0], real.upper[0]
    columns = ["runs with a false finding", "stderr", "men's e-mail: lower", "upper"]
    found = pd.DataFrame(rows, columns).T.rename_axis("method")
    run.table("hillstrom", found)
    robust = found.loc[ROBUST].to_numpy().T
    run.require(robust[0] <= DELTA + 2 * robust[1], "the robust methods hold on the A/A test")
    run.require(robust[2] > 0, "they find the effect of the men's e-mail")


def draw(cells):
    """A panel a method, a row a design, and a column for each K and number of rows."""
    import matplotlib.pyplot as plt
    from matplotlib.colors import BoundaryNorm, ListedColormap

    colors = ListedColormap(["#d5e8f3", "#fdf0c2", "#f9b97a", "#e4572e", "#9c1c1c"])
    norm = BoundaryNorm([0, 0.1, 0.15, 0.3, 0.6, 1.001], colors.N)
    figure, axes = plt.subplots(2, 3, figsize=(12, 10), sharey=True, layout="constrained")
    for ax, (name, own) in zip(axes.flat, cells.groupby("method", sort=False), strict=True):
        rates, warned = (
            own.pivot_table(x, "data", ["K", "n"], sort=False) for x in ("fcr", "warned")
        )
        image = ax.imshow(rates, cmap=colors, norm=norm, aspect="auto")
        ax.plot(*np.nonzero(warned.to_numpy() > 0.5)[::-1], "k.", markersize=4)
        ax.axvline(sum(total == 10 for total, _ in rates) - 0.5, color="white", linewidth=4)
        ax.set_xticks(range(rates.shape[1]), [n for _, n in rates], rotation=90)
        ax.set_yticks(range(len(rates)), rates.index)
        ax.set(title=name, xlabel="rows, for K = 10 (left) and 1,000 (right)")
    label = "false coverage rate under the worst selection; a dot is where fit mostly warns"
    figure.colorbar(image, ax=axes, location="top", shrink=0.7, aspect=50, label=label)
    return figure


def main():
    run = Run(__doc__)
    warnings.simplefilter("ignore", EbyframeWarning)
    check_shortcut(run)
    widths(run)
    hillstrom(run)
    check_randomized(run)
    sizes, runs = run.size(SIZES, [30]), run.size({10: 1000, 1000: 100}, {10: 5})
    tasks = [(design, total) for design in DESIGNS for total in runs]
    results = Parallel(run.n_jobs)(
        delayed(study)(design, total, runs[total], sizes, seed)
        for seed, (design, total) in enumerate(tasks)
    )
    columns = ["data", "K", "method", "n", "fcr", "stderr", "warned", "promised"]
    cells = pd.DataFrame([row for rows in results for row in rows], columns=columns)
    cells["text"] = cells["fcr"].map("{:.2f}".format) + np.where(cells["warned"] > 0.5, " w", "")
    table = cells.pivot_table("text", columns[:3], "n", "first", sort=False)
    run.download("limits", table.rename(columns="n = {}".format).rename_axis(columns=None))
    run.figure("limits", draw(cells))
    if not run.quick:
        promised = cells[cells["promised"]]
        print(promised.nlargest(5, "fcr").to_string(index=False))
        run.require(
            promised["fcr"] <= DELTA + 2 * promised["stderr"],
            "the robust methods hold from the stated number of rows",
        )
        run.require(
            cells["warned"][cells["fcr"] > 0.15] > 0.5, "each rate above 0.15 has a warning"
        )
    run.finish()


if __name__ == "__main__":
    main()
