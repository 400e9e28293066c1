"""Calls that both a release and today's code can make, and what is observed of each result.

A case is a pair: a function that makes an object, and optionally one that takes it further.
"""

import copy
from functools import partial

import catalog
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.feature_selection import SelectKBest
from test_sklearn_compatibility import ESTIMATORS, REPORTERS

import ebyframe as eb
from ebyframe import calibration, compose
from ebyframe import classical as c
from ebyframe import estimands as e
from ebyframe import families as f
from ebyframe import selection as s
from ebyframe import sequential as q
from ebyframe.reporters import Comparison, compare_reporters, plan_widths

NAMES = ["a", "b", "c"]
ROWS, ARMS = catalog.binary_rows(400)
X = pd.DataFrame(ROWS, columns=NAMES)
THREE_ARMS = np.array(["old", "new", "newer"])[np.arange(400) % 3]
SPEND = X.mul(np.random.default_rng(1).lognormal(size=400), axis=0).add(ARMS + 1.0, axis=0)


class TwoPoints(catalog.KnownVariance):
    parameter_values = (0.2, 0.5, 0.7)


class Sequential(catalog.KnownVariance):
    def __init__(self, bet=0.1, horizon=100):
        self.bet, self.horizon = bet, horizon


def observe(value):
    """Everything public that an object gives, as arrays, text and dicts of those."""
    if isinstance(value, eb.Report):
        sets = value.sets and [members if members is None else [*members] for members in value.sets]
        return {
            "table": observe(value.to_frame()),
            "facts": (value.delta, value.n_parameters, [*value.selected], [*value.sign], sets),
        }
    if isinstance(value, pd.DataFrame):
        numbers = value.select_dtypes(["number", "bool"])
        return {
            "labels": repr([list(value.index), list(value.columns)]),
            "numbers": numbers.to_numpy(float),
            "rest": repr(value.drop(columns=numbers.columns).to_numpy().tolist()),
        }
    if isinstance(value, dict | list):
        return {
            key: observe(part)
            for key, part in (value.items() if isinstance(value, dict) else enumerate(value))
        }
    if isinstance(value, q.Look):
        return {"time": str(value.time), "X": observe(value.X)}
    if isinstance(value, q.Monitor):
        return _observe_monitor(value)
    if isinstance(value, Comparison):
        return observe(value.to_frame())
    if isinstance(value, BaseEstimator):
        return {"repr": catalog.label(clone(value)), **_observe_estimator(value)}
    return value if isinstance(value, np.ndarray) else repr(value)


def _observe_monitor(monitor):
    if monitor.decision is None:
        return repr(monitor.rule)
    return {
        "stop": (monitor.stopping_time, monitor.decision[:2]),
        "ratio": np.array(monitor.sample_ratio or [], dtype=float),
        "frames": observe([monitor.report(), monitor.history, monitor.problems]),
    }


def _observe_estimator(fitted):
    if isinstance(fitted, eb.SelectiveInference | compose.InferencePipeline):
        last = fitted[-1] if hasattr(fitted, "steps") else fitted
        if not hasattr(last, "reporter_"):
            return {}
        return {"report": observe(fitted.report()), "support": last.get_support()}
    if not hasattr(fitted, "parameter_names_"):
        return {}
    if hasattr(fitted, "direction"):
        return observe(fitted.report(s.TopK(fitted.n_selected, by="estimate")))
    if isinstance(fitted, eb.PostSelectionReporter):
        rules = [s.TopK(2, by="estimate"), s.ExcludesNull(0.3), s.BH(null=(0.1, 0.3))]
        return observe([copy.deepcopy(fitted).report(rule) for rule in rules])
    return {
        "names": repr(list(fitted.parameter_names_)),
        "numbers": np.array([fitted.estimate_, *fitted.parameter_space_, fitted.pvalue(0.3)]),
        "intervals": np.array([fitted.interval(alpha) for alpha in (1e-4, 0.05)]),
        "log_evalue": fitted.log_evalue(0.3) if hasattr(fitted, "log_evalue") else None,
        "stderr": getattr(fitted, "stderr_", None),
    }


def fit(estimator, *data):
    return clone(estimator).fit(*data)


def in_halves(estimator, X, y):
    return (
        lambda: clone(estimator).partial_fit(X[:150], y[:150]),
        lambda started: started.partial_fit(X[150:], y[150:]),
    )


def monitored(looks, reporter, rule=None, selector=None, **options):
    def finish(monitor):
        for look in looks[len(looks) // 2 :]:
            monitor.update(look)
        return monitor

    inference = eb.SelectiveInference(selector, reporter)
    return (
        lambda: q.Monitor(inference, rule, **options).run(looks[: len(looks) // 2], past_stop=True),
        finish,
    )


def by_arm(X, y):
    return {arm: eb.Moments.from_data(X[y == arm]) for arm in np.unique(y).tolist()}


def estimators():
    """The released catalog, and the combinations that it leaves out, each with its data."""
    mixed = compose.ColumnConstructor(
        [("t", c.StudentCI(), ["b"]), ("two", TwoPoints(), ["c"])], remainder=f.Betting()
    )
    watched = compose.ColumnConstructor(
        [("sums", f.Hoeffding(horizon=99), ["b"])], remainder=f.Betting(horizon=99)
    )
    running = [
        c.RunningIntersection(family, every=40)
        for family in (f.Betting(horizon=99), f.Hoeffding(horizon=99), Sequential())
    ]
    singles = [
        *catalog.with_sides([*catalog.FAMILIES, *catalog.ORDINARY]),
        *(estimator for estimator in ESTIMATORS if not isinstance(estimator, eb.RandomizedEBY)),
        *(kind(f.Betting(horizon=99)) for kind in REPORTERS if kind is not eb.RandomizedEBY),
        *(mixed, eb.CalibratedEBY(mixed), watched, eb.EBY(watched), *running, *map(eb.BY, running)),
        *(TwoPoints(), eb.EBY(TwoPoints()), Sequential(), catalog.AtEBYLevels()),
        calibration.CalibratedECI(running[0]),
        eb.RandomizedEBY(f.StudentMixture(horizon=99), random_state=3),
        eb.WeightedEBY(weights={"a": 2, "b": 0.5, "c": 0.5}),
        eb.BY(dependence="independent", r_min=1),
        eb.CalibratedEBY(n_selected=(1, 2), n_parameters=7),
        eb.SelectiveInference(s.EBH(directional=True) & ~s.TopK(1) | s.Manual(["a"]), eb.EBY()),
        compose.InferencePipeline([("top", SelectKBest(k=2)), ("infer", eb.SelectiveInference())]),
    ]
    yield from ((estimator, X, ARMS) for estimator in singles)
    for estimand in (
        *(e.Difference(), e.Difference(covariates=["c"]), e.Lift(), e.ArmMeans()),
        *(e.Ratio("a", "b"), e.Coefficients(), e.Coefficients("robust")),
    ):
        for y in (ARMS, np.arange(400) % 3):
            yield c.StudentCI(estimand), SPEND, y
            yield eb.EBY(f.StudentMixture(estimand, horizon=300, nan_policy="omit")), SPEND, y


def summaries():
    moments, counts = eb.Moments.from_data(X), eb.Counts([3, 40, 0], 100, NAMES)
    estimates = eb.Estimates([0.5, 4.0, np.nan], 1.0, df=9, names=NAMES)
    return {
        "Moments": (partial(copy.deepcopy, moments), lambda old: old + moments),
        "given Moments": (lambda: eb.Moments(9, [1.0, 2.0, 3.0], 4.0), lambda old: moments + old),
        "Counts": (partial(copy.deepcopy, counts), lambda old: fit(eb.BY(f.BetaBinomial()), old)),
        "Estimates": (partial(copy.deepcopy, estimates), partial(fit, eb.SelectiveInference())),
        "arms": (partial(by_arm, SPEND, ARMS), partial(fit, c.StudentCI(e.Lift()))),
        "fit to Moments": (partial(fit, eb.EBY(f.Hoeffding()), moments), None),
        "fit to Counts": (partial(fit, eb.BY(c.ClopperPearsonCI()), counts), None),
        "fit to Estimates": (partial(fit, eb.CalibratedEBY(), estimates), None),
        "Comparison": (partial(compare_reporters, [eb.BY(), eb.EBY()], ["b"], estimates), None),
        "Plan": (lambda: plan_widths(100, 5, 900).widths.loc[["Bonferroni", "EBY"]], None),
    }


def monitors():
    table = SPEND.assign(day=np.arange(400) // 50, arm=ARMS, three=THREE_ARMS)
    rows, three = (
        q.looks_from_rows(table, time="day", arm=arm, metrics=NAMES) for arm in ("arm", "three")
    )
    binary = q.looks_from_rows(
        X.assign(day=table["day"], arm=ARMS), time="day", arm="arm", metrics=NAMES
    )
    totals = [q.Look(n, by_arm(SPEND[:n], ARMS[:n])) for n in range(50, 401, 50)]
    export = pd.DataFrame({"day": [1, 1, 2, 2], "arm": [*"abab"], "n": [50, 60, 90, 99], "m": 1.5})
    rule = q.ShippingRule({"a": "up"}, {"b": "up"}, margins={"b": 0.1})
    family = f.NormalMixture(e.Difference(), horizon=400)
    levels = eb.EBY(f.NormalMixture(e.ArmMeans(), horizon=200))
    arm_rule = q.ShippingRule({"a": "up"}, treatment=1, control=0)
    return {
        "Monitor on rows": monitored(rows, eb.EBY(family), rule, split={0: 1, 1: 1}),
        "Monitor on totals": monitored(totals, eb.EBY(family), rule, split={0: 1, 1: 1}),
        "Monitor of three arms": monitored(three, eb.EBY(family)),
        "Monitor of bets": monitored(binary, eb.EBY(f.BettingDifference(horizon=400)), rule),
        "Monitor of an intersection": monitored(totals, eb.BY(c.RunningIntersection(family)), rule),
        "Monitor of arm means": monitored(totals, levels, arm_rule, q.SeparatedArms()),
        "Monitor, not started": (
            lambda: q.Monitor(eb.SelectiveInference(reporter=eb.EBY(family)), rule),
            lambda monitor: monitor.run(totals),
        ),
        "a report, decided on": (
            lambda: fit(eb.EBY(family), SPEND, ARMS).report(["a", "b"]),
            lambda report: rule.decide(report)[:2],
        ),
        "looks": (
            lambda: q.looks_from_long(export, time="day", arm="arm", count="n", mean="m", std="m"),
            lambda looks: q.Monitor(eb.SelectiveInference(reporter=eb.EBY(family))).run(looks),
        ),
    }


def set_anew():
    """Estimators whose arguments changed after their fit, which must not notice."""
    changes = [
        (f.StudentMixture(e.Difference()), {"estimand": e.Mean(), "tune_alpha": 0.3}),
        (f.Betting(), {"bounds": (0, 9), "side": "upper", "horizon": 5}),
        (f.Bernstein(variance=0.25), {"variance": 0.1, "horizon": 5}),
        (calibration.CalibratedECI(), {"calibrator": calibration.PowerCalibrator()}),
    ]
    return {
        f"{old!r}, set anew": (lambda o=old, n=new: fit(o, X, ARMS).set_params(**n), None)
        for old, new in changes
    }


def corrections():
    """Calls that the release got wrong."""
    noise = {arm: eb.Moments(700, 0.99 + 1e-14 * arm, 1e-28) for arm in (0, 1)}
    gaps = SPEND.assign(c=SPEND["c"].where(X["b"] > 0))
    adjusted = c.StudentCI(e.Difference(covariates=["c"]), nan_policy="omit")
    crashes = {arm: eb.Moments(5000, [0.1 + arm / 25, arm / 20], [0.1, arm / 20]) for arm in (0, 1)}
    family = f.NormalMixture(e.Difference(), horizon=10_000)
    ranked = eb.SelectiveInference(s.TopK(1), eb.BY(c.ClopperPearsonCI()))
    calls = {
        "tied evidence": partial(fit, ranked, eb.Counts([1, 95], 100)),
        "rounding noise": partial(fit, c.StudentCI(e.Difference()), noise),
        "missing covariate": partial(fit, adjusted, gaps, ARMS),
        "sorted column": partial(fit, f.Betting(), np.sort(ROWS, axis=0)),
        "sorted arms": partial(fit, f.BettingDifference(), ROWS, np.sort(ARMS)),
        "calibrator's K": partial(fit, eb.EBY(calibration.CalibratedECI(), n_parameters=9), X),
        "awaited arm": lambda: eb.EBY(family).partial_fit(X, pd.Categorical(ARMS, [0, 1, 2])),
        "midpoint": partial(fit, c.FunctionCI(on_a_log_scale), X),
        "constant guardrail": lambda: q.Monitor(
            eb.SelectiveInference(reporter=eb.EBY(family)), q.ShippingRule({0: "up"}, {1: "down"})
        ).run([q.Look(1, crashes)]),
    }
    return {name: (call, None) for name, call in calls.items()}


def on_a_log_scale(x, alpha):
    return x.mean() * alpha, x.mean() / alpha


def cases():
    return {**summaries(), **monitors(), **set_anew(), **corrections(), **cases_for(estimators())}


def cases_for(estimators):
    found = {}
    for estimator, rows, y in estimators:
        name = f"{catalog.label(estimator)} on {len(set(y))} arms"
        found[f"{name}, unfitted"] = partial(clone, estimator), lambda old, d=(rows, y): old.fit(*d)
        found[name] = partial(fit, estimator, rows, y), None
        if hasattr(estimator, "partial_fit"):
            found[f"{name}, halfway"] = in_halves(estimator, rows, y)
        if isinstance(estimator, eb.SelectiveInference | compose.InferencePipeline):
            found[f"{name}, its report"] = lambda d=(estimator, rows, y): fit(*d).report(), None
    return found
