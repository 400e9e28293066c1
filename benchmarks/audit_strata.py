"""False coverage of comparisons within strata, beside analyses that ignore them or adjust for them.

A run has 10 columns under BY's levels and the worst selection. A table holds several runs, which
share its design, so the Monte Carlo error is taken over the tables.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import Run, worst_shares
from scipy import stats

from ebyframe.classical import RobustCI, StudentCI
from ebyframe.estimands import Difference, Lift
from ebyframe.exceptions import EbyframeWarning
from ebyframe.families import NormalMixture, PlannedMixture

DELTA = 0.1
TOTAL = 10
RAMP = [0.05, 0.2, 0.5]
METHODS = {
    "t": StudentCI,
    "robust": RobustCI,
    "randomized": partial(RobustCI, randomized=True),
}


# A design returns each row's stratum, its arm, and its stratum's level, which is 1 on average.


def days(rng, chances, n_rows):
    day = rng.integers(len(chances), size=n_rows)
    return day, rng.random(n_rows) < np.take(chances, day), np.linspace(0.4, 1.6, len(chances))[day]


def small_strata(rng, n_rows=400, chance=0.3):
    stratum = rng.integers(80, size=n_rows)
    return stratum, rng.random(n_rows) < chance, rng.uniform(0.4, 1.6, 80)[stratum]


def blocks(rng, n_blocks, size=2):
    """Blocks with one treated row each, so that a size of 2 gives matched pairs."""
    block, place = np.divmod(np.arange(n_blocks * size), size)
    return block, place == 0, rng.uniform(0.4, 1.6, n_blocks)[block]


def pairs_and_a_large_stratum(rng):
    pair, is_treated, _ = blocks(rng, 60)
    stratum = np.minimum(pair, 15)
    return stratum, is_treated, rng.uniform(0.4, 1.6, 16)[stratum]


# A law returns outcomes with the given means, of shape (n_rows, width).


def gaussian(rng, mean):
    return mean + rng.normal(size=mean.shape)


def rare(rng, mean):
    return 100.0 * (rng.random(mean.shape) < mean / 100)


def lognormal(rng, mean):
    return mean * rng.lognormal(-0.5, 1, mean.shape)


def spend(rng, mean):
    return 10 * (rng.random(mean.shape) < mean / 10) * rng.lognormal(-0.5, 1, mean.shape)


def plain_rows(rng, width, design, law, lift=0.0, kind=Difference):
    """The treatment multiplies each stratum's mean, so its effect differs between them."""
    stratum, is_treated, level = design(rng)
    mean = np.tile((level * (1 + lift * is_treated))[:, None], width)
    X = pd.DataFrame(law(rng, mean)).assign(stratum=stratum)
    return X, is_treated, partial(kind, strata="stratum"), lift


def adjusted(rng, width, roles, law=gaussian, lift=1.0, chances=RAMP, n_users=None, spans=False):
    """Rows with a covariate and weights. Users are assigned whole unless they span the strata."""
    n_rows = 1200
    if n_users is None or spans:
        stratum, is_treated, level = days(rng, chances, n_rows)
        user = rng.integers(n_users or n_rows, size=n_rows)
    else:
        user = rng.choice(n_users, n_rows, p=rng.dirichlet(np.full(n_users, 3)))
        of_users = blocks(rng, n_users // 2) if chances is None else days(rng, chances, n_users)
        stratum, is_treated, level = (each[user] for each in of_users)
    before = rng.gamma(4, 1 / 4, n_rows)
    mean = np.tile((level * before * (1 + lift * is_treated))[:, None], width)
    if n_users:
        # Each user has a level of their own in each arm.
        mean *= rng.gamma(8, 1 / 8, (2, n_users, width))[is_treated.astype(int), user]
    columns = {"clusters": user, "covariates": before, "weights": rng.lognormal(0, 0.6, n_rows)}
    X = pd.DataFrame(law(rng, mean)).assign(stratum=stratum, **{x: columns[x] for x in roles})
    named = {role: [role] if role == "covariates" else role for role in roles}
    return X, is_treated, partial(Difference, strata="stratum", **named), lift


ramp = partial(days, chances=RAMP, n_rows=1500)
long_ramp = partial(days, chances=RAMP, n_rows=6000)
opposite = partial(days, chances=[0.1, 0.9], n_rows=2000)
ninety_ten = partial(days, chances=[0.1] * 5, n_rows=2000)
PLAIN = {
    "ramp, effects that differ": (ramp, gaussian, 2.0),
    "the same, lift": (ramp, gaussian, 2.0, Lift),
    "ramp, 1% events, no effect": (long_ramp, rare),
    "ramp, 1% events, lift": (long_ramp, rare, 0.5, Lift),
    "ramp, lognormal, no effect": (ramp, lognormal),
    "ramp, sparse spend": (long_ramp, spend, 0.5),
    "90:10, sparse spend, no effect": (ninety_ten, spend),
    "90:10, lognormal": (ninety_ten, lognormal, -0.3),
    "10:90 and 90:10, sparse spend, no effect": (opposite, spend),
    "80 small strata": (small_strata, gaussian, 1.0),
    "80 small strata, lognormal, no effect": (small_strata, lognormal),
    "80 strata, 90:10, 1% events, no effect": (
        partial(small_strata, n_rows=3000, chance=0.1),
        rare,
    ),
    "12 pairs": (partial(blocks, n_blocks=12), gaussian, 1.0),
    "200 pairs, lognormal, lift": (partial(blocks, n_blocks=200), lognormal, 0.5, Lift),
    "500 pairs, sparse spend, no effect": (partial(blocks, n_blocks=500), spend),
    "100 blocks of 9:1, lognormal, no effect": (partial(blocks, n_blocks=100, size=10), lognormal),
    "15 pairs and a large stratum": (pairs_and_a_large_stratum, gaussian),
}
ADJUSTED = {
    "ramp, a covariate": {"roles": ["covariates"]},
    "the same, lognormal, no effect": {"roles": ["covariates"], "law": lognormal, "lift": 0.0},
    "ramp, weights": {"roles": ["weights"]},
    "40 clusters in 3 strata": {"roles": ["clusters"], "n_users": 40, "chances": [0.3, 0.5, 0.7]},
    "10 pairs of clusters": {"roles": ["clusters"], "n_users": 20, "chances": None},
    "ramp, 30 clusters that span it, weights, a covariate": {
        "roles": ["clusters", "weights", "covariates"],
        "n_users": 30,
        "spans": True,
    },
}


def false_coverage(draw, methods, n_tables, seed):
    """Return each method's rate, with its Monte Carlo error."""
    rng = np.random.default_rng(seed)
    shares = {name: [] for name in methods}
    for _ in range(n_tables):
        X, is_treated, estimand, truth = draw(rng)
        for name, method in methods.items():
            fit = method(estimand()).fit(X, is_treated)
            shares[name].append(worst_shares(fit.pvalue(truth), TOTAL).mean())
    return {name: (np.mean(each), stats.sem(each)) for name, each in shares.items()}


def wrong_analysis(rng, adjusts):
    X, is_treated, _, truth = plain_rows(rng, TOTAL, ramp, gaussian, 2.0)
    if not adjusts:
        return X.drop(columns="stratum"), is_treated, Difference, truth
    X = X.astype({"stratum": "category"})
    return X, is_treated, partial(Difference, covariates=["stratum"]), truth


def ever_missed(rng, chances, width):
    """Return the share of columns whose 90% interval misses on any day. Each day is a stratum."""
    n_rows = 500
    horizon = n_rows * len(chances)
    estimand = Difference(strata="day")
    families = [kind(estimand, horizon=horizon) for kind in (NormalMixture, PlannedMixture)]
    missed = np.zeros((2, width), dtype=bool)
    for day, chance in enumerate(chances):
        X = pd.DataFrame(day + rng.normal(size=(n_rows, width))).assign(day=day)
        is_treated = rng.random(n_rows) < chance
        for own, family in zip(missed, families, strict=True):
            own |= family.partial_fit(X, is_treated).pvalue(0.0) <= DELTA
    return missed.mean(axis=1)


def main():
    run = Run(__doc__)
    warnings.simplefilter("ignore", EbyframeWarning)
    rates = {}
    for seed, (name, cell) in enumerate(PLAIN.items()):
        width = TOTAL * run.size(20, 2)
        rates[name] = false_coverage(
            lambda rng, cell=cell, width=width: plain_rows(rng, width, *cell),
            METHODS,
            run.size(50, 2),
            seed,
        )
    for seed, (name, cell) in enumerate(ADJUSTED.items(), len(PLAIN)):
        methods = {key: METHODS[key] for key in ("t", "randomized")}
        draw = partial(adjusted, width=TOTAL, **cell)
        rates[name] = false_coverage(draw, methods, run.size(200, 2), seed)
    ours = np.array([own[key] for own in rates.values() for key in own if key != "t"])

    wrong = {"wrong: the first ramp, no strata": False, "wrong: the day as a covariate": True}
    for name, adjusts in wrong.items():
        draw = partial(wrong_analysis, adjusts=adjusts)
        rates[name] = false_coverage(draw, {"t": StudentCI}, run.size(50, 4), seed=0)
    table = pd.DataFrame.from_dict(rates, "index").reindex(rates).rename_axis("design")
    run.table("audit_strata", table.map("{0[0]:.3f} ± {0[1]:.3f}".format, na_action="ignore"))

    splits = {
        "50% throughout": [0.5] * 10,
        "5% rising to 50%": np.geomspace(0.05, 0.5, 10),
        "50% rising to 95%": 1 - np.geomspace(0.5, 0.05, 10),
    }
    rng = np.random.default_rng(0)
    looks = {name: ever_missed(rng, own, run.size(4000, 200)) for name, own in splits.items()}
    looks = pd.DataFrame.from_dict(looks, "index", columns=["NormalMixture", "PlannedMixture"])
    run.table("audit_strata_looks", looks.rename_axis("treated"))

    if not run.quick:
        run.require(ours[:, 0] <= DELTA + 3 * ours[:, 1], "each design holds under RobustCI")
    run.require([rates[name]["t"][0] > 2 * DELTA for name in wrong], "the wrong analyses fail")
    run.finish()


if __name__ == "__main__":
    main()
