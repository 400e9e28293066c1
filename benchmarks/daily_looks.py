"""An experiment with segments that is looked at every day, and one with a primary metric."""

import warnings

import numpy as np
import pandas as pd
from harness import Run, worst_shares
from limits_randomized import buyers, hillstrom
from scipy import optimize, stats

from ebyframe import Estimates
from ebyframe._analyses.experiment_parts import OverallEffects, experiment_parts
from ebyframe.classical import RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference, Lift
from ebyframe.exceptions import EbyframeWarning
from ebyframe.families._planned_eci import PlannedECI, Tuning, one_look
from ebyframe.reporters import CalibratedEBY
from ebyframe.reporters._eby_variants import PrimaryEBY
from ebyframe.selection import ExcludesNull

DELTA = 0.1
DAYS = 14
ROWS_A_DAY = 2000
SEGMENTS = {"app": [0.5, 0.3, 0.15, 0.05], "land": [0.4, 0.2, 0.2, 0.1, 0.1]}


class ManyRuns(PlannedECI):
    """Each column is a test of its own, and is tuned as it would be alone."""

    def _tuned(self, names):
        return {False: Tuning(DELTA, 1 + 5 * len(SEGMENTS))}


def laws():
    """For each law: a draw with `more` times as many buyers, and the mean."""
    found = {"0/1, 3%": (buyers(0.03, lambda rng, size: 1.0), 0.03)}
    if isinstance(table := hillstrom(), pd.DataFrame):
        paid = table["spend"][table["spend"] > 0].to_numpy()
        draw = buyers(len(paid) / len(table), lambda rng, size: rng.choice(paid, size))
        found["Hillstrom's spend"] = draw, table["spend"].mean()
    return found


def daily_fits(draw, share, lift, n_runs, *, estimand, horizon=DAYS, against=None, late=False):
    """Yield the fit after each day. With `late`, a new level of "land" opens every other day."""
    rng = np.random.default_rng(0)
    interval = RobustCI(estimand, randomized=True)
    segmented = Segmented(interval, list(SEGMENTS), depth=1, against=against)
    fit = ManyRuns(segmented, horizon=horizon * ROWS_A_DAY)
    for day in range(DAYS):
        arm = (rng.random(ROWS_A_DAY) < share).astype(int)
        X = pd.DataFrame(draw(rng, (ROWS_A_DAY, n_runs), 1 + lift * arm[:, None]))
        X.columns = X.columns.astype(str)
        for name, chances in SEGMENTS.items():
            X[name] = rng.choice(len(chances), ROWS_A_DAY, p=chances)
        if late:
            X["land"] = rng.integers(2 + day // 2, size=ROWS_A_DAY)
        yield fit.partial_fit(X, arm)


def worst_share_of_each_run(fit, truth, n_runs, *, calibrated):
    # The parameters go by segment, and then by column.
    pvalues = fit.pvalue(truth).reshape(-1, n_runs).T
    return worst_shares(pvalues, pvalues.shape[1], calibrated, DELTA)


def finds_anything(fit, n_runs, *, calibrated):
    pvalues = np.sort(fit.pvalue(0).reshape(-1, n_runs).T)
    sizes = np.arange(1, pvalues.shape[1] + 1)
    levels = DELTA * sizes / len(sizes) / (np.sum(1 / sizes) if calibrated else 1)
    return (pvalues <= levels).any(axis=1)


def with_error(values):
    return values.mean(), values.std() / np.sqrt(len(values))


def stopped(shares):
    """The shares at the first look that reaches a bar, or else the last, for the worst bar."""
    runs = np.arange(shares.shape[1])
    outcomes = []
    for bar in (0.05, 0.15, 0.2, 0.3, 0.5, 1.0):
        stops = shares >= bar
        stops[-1] = True
        outcomes.append(shares[stops.argmax(axis=0), runs])
    return max(outcomes, key=np.mean)


def cells():
    for law, (draw, mean) in laws().items():
        for share in (0.5, 0.1, 0.9):
            yield f"{law}, {100 * (1 - share):.0f}:{100 * share:.0f}", draw, mean, share, {}
    draw, mean = laws()["0/1, 3%"]
    yield "0/1, horizon on day 4", draw, mean, 0.5, {"horizon": 4}
    yield "0/1, segments that open late", draw, mean, 0.5, {"late": True}
    yield "0/1, gaps from the rest", draw, mean, 0.5, {"against": "rest"}


def validity(run):
    n_runs = run.size(2000, 40)
    rows = {}
    for name, draw, mean, share, design in list(cells())[: run.size(None, 1)]:
        ours = np.zeros(n_runs, bool)
        daily = np.zeros(n_runs, bool)
        for fit in daily_fits(draw, share, 0.0, n_runs, estimand=Difference(0), **design):
            ours |= finds_anything(fit, n_runs, calibrated=False)
            daily |= finds_anything(one_look(fit), n_runs, calibrated=True)
        truth = 0.0 if "against" in design else 0.5 * mean
        shares = [
            (
                worst_share_of_each_run(fit, truth, n_runs, calibrated=False),
                worst_share_of_each_run(one_look(fit), truth, n_runs, calibrated=True),
            )
            for fit in daily_fits(draw, share, 0.5, n_runs, estimand=Difference(0), **design)
        ]
        our_shares, daily_shares = np.moveaxis(shares, 1, 0)
        rows[name] = [
            *with_error(ours),
            daily.mean(),
            *with_error(stopped(our_shares)),
            stopped(daily_shares).mean(),
        ]
    columns = ["A/A finds", "its error", "A/A, no horizon", "FCR", "its error ", "FCR, no horizon"]
    table = pd.DataFrame(rows, columns).T.rename_axis("control:treated")
    run.table("daily_looks", table)
    for rate, error in (columns[:2], columns[3:5]):
        run.require(table[rate] <= DELTA + 2 * table[error], f"'{rate}' is at most {DELTA}")


def lifts(run):
    """The lift has no p-value in closed form at an effect, so it gets one cell with fewer runs."""
    n_runs = run.size(400, 10)
    draw, _ = list(laws().values())[-1]
    fits = daily_fits(draw, 0.1, 0.5, n_runs, estimand=Lift(0))
    shares = [
        worst_share_of_each_run(fit, 0.5, n_runs, calibrated=False)
        for day, fit in enumerate(fits)
        if not run.quick or day == 0
    ]
    rate, error = with_error(stopped(np.array(shares)))
    run.require(rate <= DELTA + 2 * error, f"the FCR of lifts at 90:10 is {rate:.3f} ({error:.3f})")


def hillstrom_findings(run):
    if not isinstance(table := hillstrom(), pd.DataFrame):
        print("skipped: EBYFRAME_DATA does not name a folder with hillstrom.csv")
        return
    by = ["zip_code", "channel", "newbie", "history_segment"]
    X = table[[*by, "visit", "conversion", "spend"]]
    sizes = run.size([8000, 16_000, 32_000, 48_000, 64_000], [32_000, 64_000])
    found = {}
    for name, horizon in {"if that were the only look": None, "horizon=64_000": 64_000}.items():
        parts = experiment_parts(
            Lift("No E-Mail"), by, nan_policy="raise", delta=DELTA, horizon=horizon
        )
        found[name] = [len(parts.fit(X[:n], table["segment"][:n]).report()) for n in sizes]
    counts = pd.DataFrame(found, sizes).T.rename_axis("found of 96, by rows")
    run.table("daily_hillstrom", counts)
    run.require(counts.iloc[1][[32_000, 64_000]] >= [30, 60], "it finds 30 halfway, and then 60")


def cost_for_one_metric():
    tuning = Tuning(DELTA, 1)
    critical = optimize.brentq(lambda z: tuning.log_running(z, 1.0) + np.log(DELTA), 0, 10)
    plain = stats.norm.isf(DELTA / 2)
    more_rows = ((critical + stats.norm.ppf(0.8)) / (plain + stats.norm.ppf(0.8))) ** 2
    print(
        f"\nOne metric at the horizon: {critical:.2f} standard errors in place of {plain:.2f}, "
        f"and {more_rows:.2f} times the rows for a power of 0.8."
    )


def primary_power(run):
    """Three metrics, of which the first has an overall z of 3, alike in 20 segments."""
    rng = np.random.default_rng(0)
    names = pd.MultiIndex.from_product([["all", *map(str, range(20))], list("abc")])
    stderr = np.repeat([1] + [np.sqrt(20)] * 20, 3)
    truth = np.tile([3.0, 0.0, 0.0], 21)
    primary = PrimaryEBY(StudentCI(), OverallEffects(("a",), has_segments=True))
    setups = {
        "no segments": (CalibratedEBY(), 3),
        "20 segments": (CalibratedEBY(), 63),
        "20 segments, with primary": (primary, 63),
    }
    noise = rng.normal(size=(run.size(100_000, 2000), 20, 3)) * np.sqrt(20)
    noise = np.hstack([noise.mean(axis=1), noise.reshape(len(noise), -1)])
    rows = {}
    for name, (reporter, size) in setups.items():
        found = []
        for estimate in truth + noise[: run.size(2000, 50)]:
            reporter.fit(Estimates(estimate[:size], stderr[:size], names=names[:size]))
            found.append(ExcludesNull(0).select(reporter)[0])
        pvalues = 2 * stats.norm.sf(np.abs(noise / stderr))[:, :size]
        rows[name] = [*with_error(np.array(found)), *with_error(worst_of(reporter, pvalues))]
    table = pd.DataFrame(rows, ["power", "its error", "worst FCR", "its error "]).T
    run.table("primary", table.rename_axis("design"))
    run.require(table["power"].iloc[2] >= table["power"].iloc[0], "segments cost no power")
    run.require(table["worst FCR"] <= DELTA + 2 * table["its error "], "the FCR holds")


def worst_of(reporter, pvalues):
    """The largest share that a report can miss, where all but the first have the same level."""
    total = pvalues.shape[1]
    shares = []
    for size in range(1, total + 1):
        first = reporter.report(range(size)).to_frame(details=True)["level"].iloc[0]
        last = reporter.report(range(total - size, total)).to_frame(details=True)["level"].iloc[-1]
        misses = (pvalues <= [first] + [last] * (total - 1)).sum(axis=1)
        shares.append(np.minimum(misses / size, 1))
    return np.max(shares, axis=0)


if __name__ == "__main__":
    run = Run(__doc__)
    warnings.simplefilter("ignore", EbyframeWarning)
    warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
    validity(run)
    lifts(run)
    cost_for_one_metric()
    primary_power(run)
    hillstrom_findings(run)
    run.finish()
