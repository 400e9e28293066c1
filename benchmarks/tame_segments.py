"""Segments whose rare, large values fell in the other segments.

Each column of a table is one run. An FCR is that of the worst selection among a run's segments.
"Alone" fits each segment without the others, and is the wrong method.
"""

import os
import warnings
from collections import namedtuple
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Run, worst_shares

from ebyframe import Experiment
from ebyframe.classical import RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference, Lift, Mean, Score
from ebyframe.families import PlannedMixture, RobustMixture

DELTA = 0.1
Law = namedtuple("Law", ["draw", "mean"])


def purchases(rate, amount, sigma=0.0):
    """This share of the rows pay an amount, which is lognormal with that mean if sigma is given."""

    def draw(rng, shape):
        values = np.zeros(shape)
        buys = rng.random(shape, np.float32) < rate
        values[buys] = amount * rng.lognormal(-(sigma**2) / 2, sigma, buys.sum())
        return values

    return Law(draw, rate * amount)


GAUSSIAN = Law(lambda rng, shape: 5 + rng.standard_normal(shape), 5.0)
OFTEN = purchases(0.06, 10)
SELDOM = purchases(0.01, 72)


@dataclass
class Case:
    control: Law = OFTEN
    treated: Law = SELDOM
    n_rows: int = 10_000
    n_segments: int = 20
    arm_shares: tuple = (0.5, 0.5)
    # The segments' scales span this many powers of ten.
    decades: float = 0
    design: dict = field(default_factory=dict)
    constructor: object = RobustCI

    @property
    def scales(self):
        return np.logspace(0, self.decades, self.n_segments)

    def draw(self, rng, n_runs):
        """Return a table with a column for each run, and the arms. The control is arm 0."""
        row = np.arange(self.n_rows)
        # A user has two rows, and a site has rows of both arms.
        user = row // 2
        unit = user if self.design.get("clusters") == "user" else row
        arms = rng.choice(len(self.arm_shares), self.n_rows, p=self.arm_shares)[unit]
        segment = user % self.n_segments
        values = np.empty((self.n_rows, n_runs))
        for law, rows in ((self.control, arms == 0), (self.treated, arms > 0)):
            values[rows] = law.draw(rng, (rows.sum(), n_runs))
        side = {
            "user": user,
            "site": rng.integers(50, size=self.n_rows),
            "week": row * 4 // self.n_rows,
            "weight": rng.uniform(0.5, 1.5, self.n_rows),
            "before": rng.normal(size=self.n_rows),
        }
        used = {name: side[name] for name in np.ravel(list(self.design.values()))}
        table = pd.DataFrame(values * self.scales[segment, None]).add_prefix("run")
        return table.assign(segment=segment, **used), arms

    def effects(self, kind):
        if kind is Lift:
            return np.full(self.n_segments, self.treated.mean / self.control.mean - 1)
        return (self.treated.mean - self.control.mean) * self.scales


RARE = {
    "1.5% pay 40": Case(treated=purchases(0.015, 40)),
    "1% pay 72": Case(),
    "a tenth treated": Case(arm_shares=(0.9, 0.1), n_rows=40_000),
    "nine tenths treated": Case(arm_shares=(0.1, 0.9)),
    "5 segments of 500": Case(n_rows=2500, n_segments=5),
    "60 segments": Case(n_segments=60),
    "the control is the noisier": Case(SELDOM, OFTEN),
    "lognormal amounts": Case(purchases(0.06, 10, 1), purchases(0.01, 72, 1)),
    "1.2% pay 10, or 40": Case(purchases(0.012, 10), purchases(0.012, 40)),
    "scales from 1 to 1,000": Case(decades=3),
    "4 segments, scales to a million": Case(n_rows=2000, n_segments=4, decades=6),
    "three arms": Case(arm_shares=(1 / 3,) * 3, n_rows=15_000),
    "a covariate": Case(design={"covariates": "before"}),
    "weights": Case(design={"weights": "weight"}),
    "clusters": Case(design={"clusters": "user"}),
    "clusters in both arms": Case(design={"clusters": "site"}),
    "strata": Case(design={"strata": "week"}),
    "PlannedMixture": Case(constructor=partial(PlannedMixture, horizon=500)),
    "RobustMixture": Case(constructor=partial(RobustMixture, horizon=500)),
}
EQUAL_ARMS = {
    "Gaussian": Case(GAUSSIAN, GAUSSIAN),
    "Gaussian, scales from 1 to 1,000": Case(GAUSSIAN, GAUSSIAN, decades=3),
    "0/1 at 30%": Case(purchases(0.3, 1), purchases(0.3, 1)),
    "0/1 at 2%": Case(purchases(0.02, 1), purchases(0.02, 1)),
    "lognormal amounts, scales from 1 to 1,000": Case(*[purchases(0.06, 10, 1)] * 2, decades=3),
}


def worst_fcr(fits, truths, n_runs):
    """The FCR and its standard error, from fits whose parameters run through the runs fastest."""
    pvalues = [
        fit.pvalue(np.repeat(truth, len(fit.estimate_) // np.size(truth)))
        for fit, truth in zip(fits, truths, strict=True)
    ]
    by_run = np.concatenate(pvalues).reshape(-1, n_runs).T
    shares = worst_shares(by_run, by_run.shape[1], delta=DELTA)
    return shares.mean(), shares.std() / np.sqrt(n_runs)


def widths(fits):
    return np.concatenate([np.diff(fit.interval(0.01), axis=0)[0] for fit in fits])


def study(case, kind, n_runs):
    """The FCRs of the effects and of their gaps from the rest, and the growth of the widths."""
    X, arms = case.draw(np.random.default_rng(0), n_runs)
    estimand = kind(**case.design)
    method = case.constructor(estimand, randomized=True)
    effects = case.effects(kind)
    together = [Segmented(method, "segment").fit(X, arms)]
    alone = [
        case.constructor(estimand, randomized=True).fit(
            rows.drop(columns="segment"), arms[rows.index]
        )
        for _, rows in X.groupby("segment")
    ]
    true_gaps = effects - (effects.sum() - effects) / (case.n_segments - 1)
    with np.errstate(invalid="ignore"):
        growth = widths(together) / widths(alone)
    growth = growth[np.isfinite(growth)]
    fcr, error = worst_fcr(together, [effects], n_runs)
    gaps_fcr = gaps_error = np.nan
    # PlannedMixture takes no gaps.
    if not isinstance(method, PlannedMixture):
        gaps = Segmented(method, "segment", against="rest").fit(X, arms)
        gaps_fcr, gaps_error = worst_fcr([gaps], [true_gaps], n_runs)
    return {
        "alone": worst_fcr(alone, effects, n_runs)[0],
        "FCR": fcr,
        "error": error,
        "width": growth.mean() if len(growth) else np.nan,
        "gaps": gaps_fcr,
        "gaps' error": gaps_error,
    }


def is_held(table, fcr="FCR", error="error"):
    return table[fcr] <= DELTA + 2 * table[error]


def experiments(run):
    results = {}
    for name, case in (RARE | EQUAL_ARMS).items():
        if run.quick and name not in ("1% pay 72", "Gaussian"):
            continue
        # With a covariate or weights, each run and segment has joint moments of its own.
        is_slow = "covariates" in case.design or "weights" in case.design
        n_runs = run.size(15 if is_slow else 100, 40)
        # PlannedMixture searches for each end of a lift, which takes minutes here.
        for kind in (Difference,) if name == "PlannedMixture" else (Difference, Lift):
            results[name, kind.__name__] = study(case, kind, n_runs)
    table = pd.DataFrame(results).T.rename_axis(["case", "estimand"])
    run.download("tame_segments_cells", table)
    # Of the two estimands, each column shows the worse.
    worse = table.groupby("case", sort=False).max()
    run.table("tame_segments", worse[["alone", "FCR", "error", "gaps", "width"]])
    run.require(is_held(table), "the segments' effects hold the FCR")
    run.require(
        is_held(table.dropna(subset="gaps"), "gaps", "gaps' error"),
        "so do their gaps from the rest",
    )
    run.require(table.loc["1% pay 72", "alone"] > 0.4, "a segment alone does not")
    is_equal = worse.index.isin(list(EQUAL_ARMS))
    run.require(
        worse.loc[is_equal, "width"] <= 1.03, "with equal arms the widths grow by 3% at most"
    )


def harm(run):
    """How often Experiment reports a segment as harmed, where every lift is +20%."""
    n_runs = run.size(30, 3)
    X, arms = Case().draw(np.random.default_rng(1), n_runs)
    visits = np.random.default_rng(2).integers(1, 4, len(X))
    side = X[["segment"]].assign(arm=arms, visits=visits)
    calls = {
        "one look": {"metrics": "spend"},
        "at the horizon": {"metrics": "spend", "horizon": len(X)},
        "a ratio": {"metrics": {"spend a visit": ("spend", "visits")}},
    }
    shares = {}
    for name, arguments in calls.items():
        test = Experiment("arm", control=0, segments="segment", **arguments)
        reports = [test.fit(side.assign(spend=X[each])).report() for each in X.columns[:n_runs]]
        shares[name] = np.mean([(report.upper < 0).any() for report in reports])
    print(f"\nThe share of {n_runs} runs in which Experiment reports harm\n{pd.Series(shares)}")
    run.require(max(shares.values()) <= DELTA, "it seldom reports harm")


def subgroups(run):
    """The gaps of many small subgroups that do not differ, as Subgroups makes them."""
    rng = np.random.default_rng(2)
    n_runs = run.size(90, 15)
    flaky = Law(lambda rng, shape: rng.beta(34, 6, shape) * (rng.random(shape) > 0.05), None)
    laws = {
        "1% pay 72": SELDOM,
        "6% pay a lognormal amount": purchases(0.06, 10, 1),
        "lognormal, sigma 1.5": purchases(1, 1, 1.5),
        "Beta(34, 6), a twentieth of them 0": flaky,
    }
    results = {}
    for size in run.size((20, 100), (50,)):
        row = np.arange(40 * size)
        side = {"group": row // size, "user": row // 2, "site": rng.integers(30, size=len(row))}
        for name, law in laws.items():
            values = pd.DataFrame(law.draw(rng, (len(row), n_runs))).add_prefix("run")
            for clusters in run.size((None, "user", "site"), (None,)):
                X = values.assign(**{key: side[key] for key in ("group", clusters) if key})
                results[name, size, clusters or "none"] = gap_fcrs(
                    Mean(clusters=clusters), X, None, n_runs
                )
        truth = rng.random(len(row)) < 0.3
        for metric, predictions in predictions_of(truth, rng, n_runs // 3).items():
            X = pd.DataFrame(predictions).add_prefix("run").assign(group=side["group"])
            results[metric, size, "none"] = gap_fcrs(Score(metric), X, truth * 1, n_runs // 3)
    table = pd.DataFrame(results).T.rename_axis(["values", "rows", "clusters"])
    run.table("tame_subgroups", table)
    run.require(is_held(table), "the gaps of small subgroups hold the FCR")


def predictions_of(truth, rng, n_runs):
    """For each metric, the predictions of a model that is now and then confidently wrong."""
    shape = (len(truth), n_runs)
    is_wrong = rng.random(shape) < 0.03
    labels = truth[:, None] ^ is_wrong
    doubt = np.where(is_wrong, 1e-4, rng.beta(2, 20, shape))
    probabilities = np.where(labels, 1 - doubt, doubt)
    blunders = truth[:, None] + rng.normal(size=shape) * np.where(is_wrong, 20, 1)
    return {
        "recall": labels * 1,
        "roc_auc": probabilities,
        "log_loss": probabilities,
        "mean_squared_error": blunders,
    }


def gap_fcrs(estimand, X, y, n_runs):
    fcr, error = worst_fcr(
        [Segmented(RobustCI(estimand), "group", against="rest").fit(X, y)], [0], n_runs
    )
    result = {"StudentCI": np.nan, "FCR": fcr, "error": error}
    # A score is padded under either constructor.
    if isinstance(estimand, Mean):
        plain = Segmented(StudentCI(estimand), "group", against="rest").fit(X, y)
        result["StudentCI"] = worst_fcr([plain], [0], n_runs)[0]
    return result


def hillstrom(run):
    folder = os.environ.get("EBYFRAME_DATA")
    if not folder:
        print("\nEBYFRAME_DATA is not set, so Hillstrom's experiment is left out")
        return
    segments = ["zip_code", "channel", "newbie", "history_segment"]
    test = Experiment(
        "segment", ["visit", "conversion", "spend"], control="No E-Mail", segments=segments
    )
    report = test.fit(pd.read_csv(Path(folder) / "hillstrom.csv")).report()
    print(f"\nHillstrom: {len(report)} findings of {report.n_parameters}")
    run.require(len(report) >= 64, "Hillstrom keeps at least 64 findings")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run = Run(__doc__)
    for part in (experiments, harm, hillstrom, subgroups):
        part(run)
    run.finish()
