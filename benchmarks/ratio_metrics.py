"""The FCR of effects on ratio metrics, beside a method that takes each view for a trial."""

import warnings

import numpy as np
import pandas as pd
from harness import Run, worst_shares
from scipy import stats

import ebyframe as eb
from ebyframe.classical import RobustCI
from ebyframe.compose import Segmented
from ebyframe.estimands._metric_effects import MetricEffects

DELTA = 0.1
N_ROWS = 2000
N_METRICS = 3
N_CLUSTERS = 40
SEGMENT_SHARES = [0.1, 0.3, 0.6]
# Each design has the estimand's arguments, and its columns say how the rows are drawn.
DESIGNS = {
    "plain rows": {},
    "40 unequal clusters": {"clusters": "cluster"},
    "3 segments": {},
    "covariate and weights": {"covariates": ["activity"], "weights": "weight"},
    "strata of a ramp": {"strata": "day"},
}


def users(rng, design, treated_share, lift):
    """Users with lognormal views and click rates of their own, which the treatment multiplies."""
    arguments = DESIGNS[design]
    frame = pd.DataFrame({"activity": rng.normal(size=N_ROWS)})
    rate = rng.beta(2, 18, (N_ROWS, N_METRICS))
    chance = np.full(N_ROWS, treated_share)
    if "strata" in arguments:
        frame["day"] = day = rng.integers(4, size=N_ROWS)
        chance *= np.array([0.4, 0.8, 1.2, 1.6])[day]
        rate *= 0.7 + 0.1 * day[:, None]
    arms = rng.random(N_ROWS) < chance
    if "clusters" in arguments:
        sizes = rng.lognormal(0, 0.7, N_CLUSTERS)
        frame["cluster"] = cluster = rng.choice(N_CLUSTERS, N_ROWS, p=sizes / sizes.sum())
        rate *= rng.uniform(0.6, 1.4, (N_CLUSTERS, N_METRICS))[cluster]
        arms = cluster < treated_share * N_CLUSTERS
    if "weights" in arguments:
        frame["weight"] = rng.lognormal(0, 0.5, N_ROWS)
    if "segments" in design:
        frame["place"] = rng.choice(len(SEGMENT_SHARES), N_ROWS, p=SEGMENT_SHARES)
    log_views = frame[["activity"]].to_numpy() + rng.normal(1, 1, rate.shape)
    views = rng.poisson(np.exp(log_views))
    clicks = rng.binomial(views, np.minimum(rate * (1 + lift * arms[:, None]), 1))
    frame = frame.join(pd.DataFrame(clicks).add_prefix("clicks"))
    return frame.join(pd.DataFrame(views).add_prefix("views")), arms, clicks, views


def pvalues_of_views(clicks, views, arms, difference):
    """The wrong method: two proportions, as if the views were independent."""
    n = np.array([views[arms].sum(axis=0), views[~arms].sum(axis=0)])
    rate = np.array([clicks[arms].sum(axis=0), clicks[~arms].sum(axis=0)]) / n
    stderr = np.sqrt(np.sum(rate * (1 - rate) / n, axis=0))
    return 2 * stats.norm.sf(np.abs(rate[0] - rate[1] - difference) / stderr)


def one_run(rng, design, treated_share, lift):
    """The worst selection's share of misses for the difference, the lift, and the wrong method."""
    X, arms, clicks, views = users(rng, design, treated_share, lift)
    difference = lift * (0.085 if "strata" in DESIGNS[design] else 0.1)
    metrics = {at: (f"clicks{at}", f"views{at}") for at in range(N_METRICS)}
    pvalues = []
    for relative, truth in ((False, difference), (True, lift)):
        ci = RobustCI(MetricEffects(metrics, relative=relative, **DESIGNS[design]), randomized=True)
        if "place" in X:
            ci = Segmented(ci, "place")
        pvalues.append(ci.fit(X, arms).pvalue(truth))
    pvalues.append(pvalues_of_views(clicks, views, arms, difference))
    return [worst_shares(own, len(own), delta=DELTA)[0] for own in pvalues]


def main(run):
    warnings.simplefilter("ignore", eb.exceptions.EbyframeWarning)
    rng = np.random.default_rng(0)
    rows = {}
    for design in DESIGNS:
        for split, treated_share in (("50:50", 0.5), ("90:10", 0.1)):
            # Half of the runs have no effect, which is where the randomized end is put to use.
            lifts = np.resize([0.0, 0.3], run.size(100, 2))
            shares = np.array([one_run(rng, design, treated_share, lift) for lift in lifts])
            rows[design, split] = [*shares.mean(axis=0), stats.sem(shares[:, :2]).max()]
    columns = ["difference", "lift", "views as trials", "stderr"]
    table = pd.DataFrame(rows, columns).T.rename_axis(["design", "split"])
    run.table("ratio_metrics", table)
    if not run.quick:
        worst = table[["difference", "lift"]].max(axis=1)
        run.require(worst <= DELTA + 2 * table["stderr"], "each design holds")
        run.require(table["views as trials"] > DELTA, "taking views for trials fails")
    run.finish()


if __name__ == "__main__":
    main(Run(__doc__))
