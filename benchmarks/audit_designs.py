"""The part of the audit that runs end to end: contrasts, segments, clusters, winners, late arms."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import Run
from scipy import stats
from sklearn.utils.parallel import Parallel, delayed

import ebyframe as eb
from ebyframe.classical import ClopperPearsonCI, RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import (
    ArmPairs,
    Coefficients,
    Correlation,
    Difference,
    Estimand,
    Lift,
    Mean,
    OneVsRest,
    Paired,
    Ratio,
)
from ebyframe.families import NormalMixture, RobustMixture
from ebyframe.selection import TopK
from ebyframe.sequential import Look, Monitor
from ebyframe.simulation import Gaussian, WorstSelection

DELTA, TOTAL = 0.1, 20
CLUSTER_SIZES = [231, 75, 44, 34, 32, 22, 22, 19, 10, 8, 2, 1]


def worst(constructor, X, y=None, truth=0.0):
    reporter = eb.CalibratedEBY(constructor).fit(X, y)
    return reporter.report(WorstSelection(truth)).false_coverage_proportion(truth)


def segments(rng):
    X = pd.DataFrame(rng.exponential(size=(900, 2))).assign(
        place=rng.choice(6, 900, p=np.arange(1, 7) / 21)
    )
    return worst(Segmented(RobustCI(Difference()), "place"), X, rng.random(900) < 0.3)


def clusters(rng, estimand, spans=True):
    cluster = np.repeat(np.arange(12), CLUSTER_SIZES)
    X = pd.DataFrame(rng.normal(size=(500, 8)) + 0.5 * rng.normal(size=(12, 8))[cluster])
    y = rng.random(500) < 0.5 if spans else cluster % 2
    return worst(StudentCI(estimand), X.assign(cluster=cluster), y)


def weights(rng):
    X = pd.DataFrame(rng.normal(size=(200, 10))).assign(weight=rng.lognormal(size=200))
    return worst(StudentCI(Mean(weights="weight")), X)


def paired(rng):
    return worst(RobustCI(Paired()), rng.normal(size=(100, 6)) + rng.lognormal(size=(100, 1)))


def one_vs_rest(rng):
    return worst(
        RobustCI(OneVsRest()), rng.poisson(0.5, (400, 5)), np.repeat([0, 1, 2], [40, 120, 240])
    )


def adjusted_lift(rng):
    y, X = rng.random(400) < 0.5, rng.normal(5, size=(400, 10)) + rng.normal(size=(400, 1))
    X[y, 1:] *= 1.1
    return worst(StudentCI(Lift(covariates=[0])), X, y, 0.1)


def trial(rng, spans):
    """Twelve unequal clusters, with a covariate that partly lies between them."""
    cluster = np.repeat(np.arange(12), CLUSTER_SIZES)
    before, shared = (rng.normal(size=500) + rng.normal(size=12)[cluster]), rng.normal(size=(12, 5))
    X = pd.DataFrame(8 + rng.normal(size=(500, 5)) + 0.5 * shared[cluster] + before[:, None])
    X = X.add_prefix("m").assign(before=before, cluster=cluster, weight=rng.lognormal(0, 0.7, 500))
    return X, rng.integers(2, size=500) if spans else cluster % 2


def combined(rng, estimand, spans=False):
    X, y = trial(rng, spans)
    if estimand.clusters is None:
        # The rows are independent once their clusters are shuffled column by column.
        X = X.apply(lambda column: rng.permutation(column.to_numpy()))
    roles = {"before": "covariates", "cluster": "clusters", "weight": "weights"}
    unused = [name for name, role in roles.items() if getattr(estimand, role, None) is None]
    return worst(StudentCI(estimand), X.drop(columns=unused), y)


def one_ratio(rng):
    X = trial(rng, False)[0]
    return worst(StudentCI(Ratio(["m0", "m1", "m2", "m3"], "m4", clusters="cluster")), X, None, 1.0)


def coefficients(rng):
    cluster = np.repeat(np.arange(12), CLUSTER_SIZES)
    X = pd.DataFrame(
        rng.normal(size=(500, 5)) * [0.1, 0.3, 1, 1, 3] + rng.normal(size=(12, 5))[cluster]
    )
    return worst(StudentCI(Coefficients(clusters="c")), X[[1, 2, 3]].assign(c=cluster), X[0])


def correlation(rng, law):
    X = {
        "exponential": lambda: rng.exponential(size=(100, 7)) + rng.exponential(size=(100, 1)),
        "rare": lambda: 1.0 * (rng.random((200, 7)) < 0.1),
        "shared scale": lambda: rng.normal(size=(50, 7)) * rng.exponential(size=(50, 1)),
    }[law]()
    return worst(RobustCI(Correlation()), X, truth=0.5 * (law == "exponential"))


class Variance(Estimand):
    parameter_space = (0, np.inf)

    def _estimate(self, X, y, share):
        squares = (X - share @ X) ** 2
        return share @ squares, squares - share @ squares


def own_estimand(rng):
    cluster = np.arange(400) // 8
    X = pd.DataFrame(rng.normal(size=(400, 10)) + 0.5 * rng.normal(size=(50, 10))[cluster])
    X = X.assign(cluster=cluster, weight=rng.uniform(1, 3, 400))
    return worst(RobustCI(Variance(clusters="cluster", weights="weight")), X, truth=1.25)


def arm_pairs(rng):
    y = np.repeat(range(4), [30, 60, 120, 190])
    return worst(RobustCI(ArmPairs()), rng.exponential(size=(400, 3)), y)


def results(rng, in_clusters):
    """Ten models' outcomes of 0 or 1 on shared tasks, of which the first five are tied."""
    truth = np.array([0.7] * 5 + [0.65, 0.6, 0.6, 0.5, 0.3])
    cluster = np.repeat(np.arange(12), CLUSTER_SIZES)
    noise = rng.normal(size=(500, 10)) + rng.normal(size=(500, 1))
    noise += 0.5 * in_clusters * (rng.normal(size=(12, 10)) + rng.normal(size=(12, 1)))[cluster]
    X = pd.DataFrame(noise < stats.norm.ppf(truth) * np.sqrt(2 + 0.5 * in_clusters))
    board = eb.Leaderboard(3, clusters="cluster" if in_clusters else None)
    return board.fit(X.assign(cluster=cluster) if in_clusters else X), truth


def leaderboard(rng, in_clusters=False):
    board, truth = results(rng, in_clusters)
    return board.report().false_coverage_proportion(truth)


def ranks(rng, in_clusters=False):
    """Whether any claim is wrong; a tie denies every claim that one beats the other."""
    board, truth = results(rng, in_clusters)
    found = board.ranks().sort_index()
    best, last = stats.rankdata(-truth, "min"), stats.rankdata(-truth, "max")
    return (found["rank_lower"] > best).any() or (found["rank_upper"] < last).any()


def best_is_kept(rng):
    return not results(rng, False)[0].ranks()["could_be_best"][0]


def hospitals(rng):
    sizes, truth = np.geomspace(2, 400, TOTAL).astype(int), np.linspace(0.1, 0.2, TOTAL)
    rows = pd.DataFrame({"at": np.repeat(range(TOTAL), sizes)})
    rows["died"] = rng.random(len(rows)) < truth[rows["at"]]
    board = eb.Leaderboard(3, candidate="at", value="died").fit(rows)
    return board.report().false_coverage_proportion(truth)


def experiment(rng, gaps=False, in_clusters=False):
    user = np.arange(3000) // (3 if in_clusters else 1)
    arm, place = rng.random(3000) < 0.3, rng.choice(3, 3000, p=[0.6, 0.3, 0.1])
    X = pd.DataFrame({"user": user, "arm": arm[user], "place": place[user]})
    size = rng.lognormal(0, 0.5, 3000)[user] * rng.lognormal(0, 0.7, 3000)
    X["spend"] = (rng.random(3000) < 0.15 * (1 + 0.3 * X["arm"])) * size
    X["visit"] = rng.random(3000) < 0.2
    test = eb.Experiment(
        "arm", ["spend", "visit"], segments="place", clusters="user" if in_clusters else None
    )
    if gaps:
        return len(test.fit(X).heterogeneity()) > 0
    truth = np.tile([0.3, 0], 4)
    return (
        test.fit(X)
        .inference_.reporter_.report(WorstSelection(truth))
        .false_coverage_proportion(truth)
    )


def subgroups(rng, metric, in_clusters=False):
    patient = np.arange(600) // (3 if in_clusters else 1)
    y, hard = rng.random(600) < 0.4, rng.normal(size=600)[patient]
    score = stats.norm.cdf(2.5 * (y - 0.5) + (hard + rng.normal(size=600)) / np.sqrt(2))
    X = pd.DataFrame({"group": np.searchsorted([12, 24, 60, 200], rng.permutation(600), "right")})
    X = X.assign(said=score if metric == "roc_auc" else score > 0.5, patient=patient)
    audit = eb.Subgroups(
        "group", prediction="said", metrics=metric, clusters="patient" if in_clusters else None
    )
    return (
        audit.fit(X, y).inference_.reporter_.report(WorstSelection(0)).false_coverage_proportion(0)
    )


def published(rng, read):
    stderr = np.sqrt(rng.chisquare(4, TOTAL) / 4)
    estimate = rng.normal(size=TOTAL)
    t = estimate / stderr
    p = 2 * stats.t.sf(np.abs(t), 4)
    tables = {
        "table": lambda: eb.Estimates.from_table(
            pd.DataFrame({"logFC": estimate, "t": t, "P.Value": p})
        ),
        "pvalues": lambda: eb.Estimates.from_pvalues(estimate, p, df=4),
        "interval": lambda: eb.Estimates.from_interval(*stats.norm.interval(0.95, estimate)),
    }
    return worst(StudentCI(), tables[read]())


def late_arms(rng):
    """Two of four declared arms join at the third look, and the adversary stops at any miss."""
    arms = [pd.Categorical(rng.integers(size, size=200), range(4)) for size in (2, 2, 4, 4, 4)]
    looks = [Look(at, rng.normal(size=(200, 3)), y) for at, y in enumerate(arms)]
    inference = eb.SelectiveInference(
        WorstSelection(0), eb.EBY(RobustMixture(Difference(0), horizon=400))
    )
    report = Monitor(inference, lambda report: report.sign.any()).run(looks).report()
    return report.false_coverage_proportion(0)


def winners(rng, k=1, direction="largest", dependence="independent", data="equal"):
    """The worst of several selections; for one winner, of all of them."""
    truth, constructor = np.zeros(TOTAL), NormalMixture(sigma=1) if data == "e-CI" else None
    if data == "spread":
        truth = np.linspace(0, 1, TOTAL)
    X = Gaussian(truth, 30, dependence=dependence)(rng).X
    if data == "unequal":
        X = X * np.geomspace(0.1, 10, TOTAL)
    if data == "discrete":
        X, truth, constructor = X > 0.5, truth + stats.norm.sf(0.5), ClopperPearsonCI()
    reporter = eb.Winners(constructor, n_selected=k, direction=direction).fit(X)
    rules = [TopK(k, by=by) for by in ("estimate", "neg_estimate", "abs_estimate")]
    rules = [[at] for at in range(TOTAL)] if k == 1 else [*rules, WorstSelection(truth), range(k)]
    return max(reporter.report(rule).false_coverage_proportion(truth) for rule in rules)


CELLS = {
    "Segmented, skewed rows and unequal arms": segments,
    "Mean, 12 unequal clusters": partial(clusters, estimand=Mean(clusters="cluster")),
    "Difference, clusters that span arms": partial(
        clusters, estimand=Difference(clusters="cluster")
    ),
    "Difference, clusters within arms": partial(
        clusters, estimand=Difference(clusters="cluster"), spans=False
    ),
    "Mean, lognormal weights": weights,
    "Paired, every pair": paired,
    "OneVsRest, counts": one_vs_rest,
    "Lift with a covariate": adjusted_lift,
    **{
        f"{kind.__name__}, covariate and {name}": partial(
            combined, estimand=kind(covariates=["before"], **roles), spans=spans
        )
        for kind in (Difference, Lift)
        for name, roles, spans in [
            ("12 clusters", {"clusters": "cluster"}, False),
            ("weights", {"weights": "weight"}, True),
            (
                "weights, clusters that span arms",
                {"clusters": "cluster", "weights": "weight"},
                True,
            ),
        ]
    },
    "Ratio, 12 clusters": one_ratio,
    **{
        f"Ratio between arms, {' and '.join(roles)}": partial(
            combined, estimand=Ratio(["m0", "m1", "m2", "m3"], "m4", **roles)
        )
        for roles in (
            {"clusters": "cluster"},
            {"covariates": ["before"]},
            {"covariates": ["before"], "clusters": "cluster"},
        )
    },
    "Coefficients, 12 clusters": coefficients,
    **{
        f"Correlation, {law}": partial(correlation, law=law)
        for law in ("exponential", "rare", "shared scale")
    },
    "a user's variance, clusters and weights": own_estimand,
    "ArmPairs, skewed rows and unequal arms": arm_pairs,
    "Leaderboard, ties": leaderboard,
    "Leaderboard, ties and 12 clusters": partial(leaderboard, in_clusters=True),
    "Leaderboard, groups of 2 to 400": hospitals,
    "ranks, any wrong, ties": ranks,
    "ranks, any wrong, ties and 12 clusters": partial(ranks, in_clusters=True),
    "ranks, a true best removed": best_is_kept,
    "Experiment, sparse spend at 70:30": experiment,
    "Experiment, clusters": partial(experiment, in_clusters=True),
    "Experiment, any false heterogeneity": partial(experiment, gaps=True),
    **{
        f"Subgroups from 12 rows, {name}": partial(subgroups, metric=name)
        for name in ("recall", "f1", "roc_auc")
    },
    "Subgroups, accuracy, shared clusters": partial(subgroups, metric="accuracy", in_clusters=True),
    **{
        f"Estimates.from_{read}": partial(published, read=read)
        for read in ("table", "pvalues", "interval")
    },
    "Monitor, K grows with late arms": late_arms,
    "Winners, 1 of 20 ties": winners,
    "Winners, 1 of 20 spread out": partial(winners, data="spread"),
    **{
        f"Winners, 3, {data}": partial(winners, k=3, data=data)
        for data in ("unequal", "discrete", "e-CI")
    },
    **{
        f"Winners, 3, {kind}": partial(winners, k=3, dependence=kind)
        for kind in ("equicorrelated", "negative", "factor")
    },
    **{
        f"Winners, 3, {way}": partial(winners, k=3, direction=way, data="spread")
        for way in ("smallest", "absolute")
    },
}


def rate(cell, n_runs, seed):
    warnings.simplefilter("ignore", eb.exceptions.EbyframeWarning)
    rng = np.random.default_rng(seed)
    shares = [cell(rng) for _ in range(n_runs)]
    return np.mean(shares), stats.sem(shares)


def check_designs(run):
    rates = Parallel(run.n_jobs)(
        delayed(rate)(cell, run.size(1000, 6), seed) for seed, cell in enumerate(CELLS.values())
    )
    table = pd.DataFrame(rates, pd.Index(CELLS, name="design"), ["fcr", "stderr"])
    run.table("audit_designs", table)
    run.require(table["fcr"] <= DELTA + 3 * table["stderr"], "each design holds")


if __name__ == "__main__":
    check_designs(Run(__doc__))
