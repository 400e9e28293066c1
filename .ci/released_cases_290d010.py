"""The cases of the first release, and those for what 290d010 added."""

from functools import partial

import numpy as np
import pandas as pd
import released_cases as first
from released_cases import ARMS, NAMES, SPEND, THREE_ARMS, X, by_arm, fit, monitored

import ebyframe as eb
from ebyframe import calibration, compose
from ebyframe import classical as c
from ebyframe import estimands as e
from ebyframe import families as f
from ebyframe import selection as s
from ebyframe import sequential as q

RNG = np.random.default_rng(2)
SIDE = {"site": RNG.geometric(0.1, 400), "weight": RNG.lognormal(size=400)}
PLACE = RNG.choice(["north", "south", "west"], 400)
GAPS = SPEND.mask(RNG.random(SPEND.shape) < 0.05)
DETAILS = ["count", "level", "unadjusted_lower", "unadjusted_upper", "adjusted_pvalue"]


def observe(value):
    if not isinstance(value, eb.Report):
        return first.observe(value)
    return {**first.observe(value), "details": first.observe(value.to_frame(details=True)[DETAILS])}


def designs():
    """Each estimand under each sampling design, with the columns that it needs."""
    for options in (
        {},
        {"clusters": "site"},
        {"weights": "weight"},
        {"clusters": "site", "weights": "weight"},
    ):
        side = {name: SIDE[name] for name in options.values()}
        for kind in (e.Mean, e.ArmMeans, e.Difference, e.Lift, e.Paired, partial(e.Paired, "b")):
            yield kind(**options), side
    for estimand in (
        *(e.OneVsRest(), e.Ratio("a", "b")),
        *(e.Difference(covariates=["c"]), e.Lift(covariates={"a": ["c"]})),
    ):
        yield estimand, {}


def estimators():
    for estimand, side in designs():
        rows, gaps = SPEND.assign(**side), GAPS.assign(**side)
        watched = f.RobustMixture(estimand, horizon=300, nan_policy="omit")
        yield c.StudentCI(estimand), rows, THREE_ARMS
        # Here each cluster is in one arm, and elsewhere it spans them.
        yield c.RobustCI(estimand), rows, SIDE["site"] % 2
        yield watched, gaps, ARMS
        yield compose.Segmented(watched, "place"), gaps.assign(place=PLACE), ARMS
    placed = X.assign(place=PLACE, kind=pd.Categorical(SIDE["site"] % 2, range(3)))
    singles = [
        *(c.TwoProportionCI(measure) for measure in ("difference", "ratio", "odds_ratio")),
        *(f.QuantileDifference(horizon=horizon) for horizon in (None, 300)),
        f.PlannedMixture(e.Difference(), horizon=300),
        f.Betting((0, np.inf), side="lower"),
        eb.CalibratedEBY(calibrator=calibration.BentkusCalibrator()),
        eb.BY(weights={"a": 2, "b": 0.5, "c": 0.5}),
        *(eb.Winners(n_selected=2, direction=way) for way in ("smallest", "absolute")),
        eb.SelectiveInference(s.TopK(1, by="lower"), eb.Winners(c.RobustCI(), n_selected=1)),
        eb.SelectiveInference(reporter=eb.CalibratedEBY(c.TwoProportionCI("ratio"))),
    ]
    yield from ((estimator, X, ARMS) for estimator in singles)
    for inner in (c.ClopperPearsonCI(), f.Betting(horizon=99), c.RobustCI(e.Lift())):
        segmented = compose.Segmented(inner, ["place", "kind"])
        yield eb.SelectiveInference(reporter=eb.CalibratedEBY(segmented)), placed, ARMS
    robust = f.StudentMixture(e.Coefficients("robust"), horizon=99)
    yield compose.Segmented(robust, "place"), SPEND.assign(place=PLACE), ARMS


def tables():
    z, stderr = np.array([4.0, 0.5, -3.0]), np.array([0.1, 0.2, 0.3])
    limma = pd.DataFrame({"logFC": [2.0], "t": [4.0], "P.Value": [0.01613009]}, ["TP53"])
    broom = pd.DataFrame({"term": NAMES, "estimate": z * stderr, "std.error": stderr})
    odds = pd.DataFrame({"OR": np.exp(z * stderr), "SE": stderr}, NAMES)
    made = {
        "from_interval": partial(eb.Estimates.from_interval, [0.5, 2.0], [1.5, 9.0], log=True),
        "from_pvalues": partial(eb.Estimates.from_pvalues, z, [1e-3, 0.6, 0.01], df=9),
        "limma": partial(eb.Estimates.from_table, limma),
        "broom": partial(eb.Estimates.from_table, broom.assign(statistic=z)),
        "odds ratios": partial(eb.Estimates.from_table, odds),
    }
    return {name: (make, partial(fit, eb.SelectiveInference())) for name, make in made.items()}


def others():
    def report():
        return fit(eb.CalibratedEBY(c.RobustCI(e.Lift())), SPEND, ARMS).report(NAMES)

    table = SPEND.assign(day=np.arange(400) // 50, arm=ARMS)
    looks = q.looks_from_rows(table, time="day", arm="arm", metrics=NAMES)
    planned = eb.EBY(f.PlannedMixture(e.Difference(), horizon=330))
    counts = {0: eb.Counts([0, 30], 900), 1: eb.Counts([25, 60], 1000)}
    return {
        "a report, sorted": (report, lambda old: old.sort("lower")),
        "a report, transformed": (lambda: report().transform(np.exp), lambda old: old.sort()),
        "Moments with a shape": (partial(by_arm, SPEND, ARMS), partial(fit, c.RobustCI(e.Lift()))),
        "Counts by arm": (counts.copy, partial(fit, c.RobustCI(e.Difference()))),
        "Monitor with a planned end": monitored(looks, planned, split={0: 1, 1: 1}),
    }


def cases():
    return {**first.cases(), **first.cases_for(estimators()), **tables(), **others()}
