"""The cases of the earlier releases, and those for what 3776d68 added.

Numbers, labels and selections are observed. Wording is not, and nor are columns that came later.
"""

import copy
import re
from functools import partial

import catalog
import dask.dataframe as dd
import numpy as np
import pandas as pd
import released_cases as first
import released_cases_290d010 as second
from matplotlib.figure import Figure
from released_cases import ARMS, NAMES, SPEND, THREE_ARMS, X, by_arm, fit, in_halves, monitored
from released_cases_290d010 import GAPS, PLACE, SIDE
from scipy import stats
from sklearn.base import clone
from sklearn.feature_selection import SelectKBest
from sklearn.metrics import roc_auc_score

import ebyframe as eb
from ebyframe import classical as c
from ebyframe import compose, simulation, testing
from ebyframe import estimands as e
from ebyframe import families as f
from ebyframe import selection as s
from ebyframe import sequential as q
from ebyframe.reporters import plan_widths

REPORT_COLUMNS = {
    *("estimate", "lower", "upper", "alpha", "sign", "n_clusters", *second.DETAILS),
    *("control", "treatment", "effect", "rest", "value", "size", "expected"),
}
RANK_COLUMNS = ["rank_lower", "rank_upper", "could_be_best"]
INFO_ARRAYS = ["estimate", "count", "n_clusters", "informed", "compared", "no_effect", "side"]
SUMMARY_FIELDS = {
    eb.Estimates: ["estimate", "stderr", "df"],
    eb.Counts: ["count", "total", "exposure"],
    eb.Moments: ["count", "mean", "variance", "third_moment", "minimum", "maximum"],
}
LABEL_METRICS = [
    *("accuracy", "balanced_accuracy", "precision", "recall"),
    *("f1", "f1_macro", "false_positive_rate"),
]
PROBABILITY_METRICS = ["roc_auc", "log_loss", "brier_score", "neg_log_loss"]
NUMBER_METRICS = ["mean_squared_error", "mean_absolute_error", "r2", "neg_mean_squared_error"]
DESIGNS = [{"clusters": "site"}, {"weights": "weight"}, {"clusters": "site", "weights": "weight"}]

RNG = np.random.default_rng(3)
MODELS = [f"m{at}" for at in range(10)]
TRUTH = RNG.integers(2, size=400)
NOISE = RNG.normal(size=(400, 10))
NUMBERS = pd.DataFrame(TRUTH[:, None] + NOISE * np.linspace(0.3, 1.5, 10), columns=MODELS)
CHANCES = 1 / (1 + np.exp(2 - 4 * NUMBERS))
LABELS = (NUMBERS > 0.5).astype(int)
SCORES = pd.DataFrame(NOISE + np.linspace(0, 0.8, 10) + TRUTH[:, None], columns=MODELS)
PASSES = (SCORES > 0.8).astype(int)


class Variation(e.Estimand):
    """A user's estimand, with a parameter for each column."""

    parameter_space = (0, np.inf)

    def _estimate(self, X, y, share):
        mean = share @ X
        squares = (X - mean) ** 2
        variance = share @ squares
        value = np.sqrt(variance) / mean
        return value, value * ((squares - variance) / (2 * variance) - (X - mean) / mean)


class Products(e.Estimand):
    """A user's estimand with an argument and names of its own, which uses y and yields blocks."""

    def __init__(self, power=1, *, clusters=None, weights=None):
        self.power = power
        self.clusters = clusters
        self.weights = weights

    def _estimate(self, X, y, share):
        for column in X.T:
            products = column**self.power * y
            yield share @ products, products - share @ products

    def _names(self, columns):
        return [f"{name} by y" for name in columns]


class Gaussian(f.LikelihoodModel):
    """A user's model, whose nuisance is profiled out numerically."""

    unimodal = True

    def log_density(self, x, theta, nuisance):
        return -(((x - theta) / np.exp(nuisance[0])) ** 2) / 2 - nuisance[0]

    def estimate(self, x):
        return x.mean(), [np.log(x.std())]


class Unobserved:
    """Holds a value that is pickled, and is observed only by what is then done with it."""

    def __init__(self, value):
        self.value = value


def overshoot(y, prediction):
    return np.maximum(prediction - y, 0)


def falling_bets(time, mean, variance):
    return 1 / np.sqrt(time)


def above_a_third(reporter, X=None, y=None):
    return reporter.parameter_info_.estimate > 1 / 3


def observe(value):
    """Everything that 3776d68 gave of an object, as arrays, labels and dicts of those."""
    if isinstance(value, Unobserved):
        return None
    if isinstance(value, dict):
        return {key: observe(part) for key, part in value.items()}
    if isinstance(value, eb.Report):
        return _observe_report(value)
    if isinstance(value, eb.Experiment | eb.Leaderboard | eb.Subgroups):
        return _observe_question(value)
    if isinstance(value, eb.ParameterInfo):
        return _observe_info(value)
    if type(value) in SUMMARY_FIELDS:
        return _observe_summary(value)
    if isinstance(value, eb.CIConstructor) and hasattr(value, "parameter_info_"):
        return {**first.observe(value), "info": _observe_info(value.parameter_info_)}
    return first.observe(value)


def _observe_report(report):
    frame = report.to_frame(details=True)
    printed = repr(report)
    sets = report.sets and [members if members is None else [*members] for members in report.sets]
    return {
        "columns": {name: frame[name].to_numpy(float) for name in frame if name in REPORT_COLUMNS},
        "plain columns": [name for name in report.to_frame() if name in REPORT_COLUMNS],
        "labels": repr([list(frame.index), list(frame.index.names)]),
        "facts": (report.delta, report.n_parameters, [*report.selected], [*report.sign], sets),
        "prints": (bool(printed), bool(report._repr_html_()), bool(report.guarantee)),
        "in percent": len(report) > 0 and bool(re.search(r"[+-][\d.]+%", printed)),
    }


def _observe_info(info):
    return {
        **{name: np.array(getattr(info, name), dtype=float) for name in INFO_ARRAYS},
        "space": np.array(info.space),
        "labels": repr([list(info.names), list(info.columns), info.arms]),
        "facts": (info.kind, info.promise.exact, info.promise.anytime, info.complete),
    }


def _observe_summary(summary):
    fields = {name: getattr(summary, name) for name in SUMMARY_FIELDS[type(summary)]}
    return {
        **{name: np.array(field, dtype=float) for name, field in fields.items()},
        "names": repr(list(summary.names)),
        "prints": (bool(repr(summary)), bool(getattr(summary, "reading", ""))),
    }


def _observe_question(question):
    found = {"repr": catalog.label(clone(question))}
    if not hasattr(question, "inference_"):
        return found
    found["columns"] = (question.n_features_in_, [*getattr(question, "feature_names_in_", [])])
    found["info"] = _observe_info(question.inference_.parameter_info_)
    found |= observe(reports_of(question))
    if isinstance(question, eb.Leaderboard):
        found["ranks"] = first.observe(question.ranks()[RANK_COLUMNS])
    return found


def reports_of(question):
    """Every report that a fitted Experiment, Leaderboard or Subgroups gives."""
    reports = {"report": question.report()}
    if isinstance(question, eb.Leaderboard):
        names = question.ranks().index
        return reports | {"compare": question.compare(names[-1], names[0])}
    reports["all"] = question.report("all")
    if getattr(question, "segments", None):
        reports["heterogeneity"] = question.heterogeneity()
    return reports


def rearranged(reports):
    return {
        key: {"sorted": report.sort("lower"), "falling": report.transform(np.negative)}
        for key, report in reports.items()
    }


def plotted(value):
    """Draw some reports or a leaderboard's ranks, and return whether each plot holds anything."""
    if isinstance(value, eb.Leaderboard):
        return value.plot_ranks(Figure().subplots()).has_data()
    return {key: report.plot(Figure().subplots()).has_data() for key, report in value.items()}


def users():
    """A randomized test whose effect is in the north, with a metric that the control lacks."""
    rng = np.random.default_rng(4)
    is_helped = (PLACE == "north") & (ARMS == 1)
    before = rng.lognormal(size=400)
    return pd.DataFrame(
        {
            "arm": np.where(ARMS == 1, "new", "old"),
            "three": THREE_ARMS,
            "site": np.arange(400) // 2 % 40 * 2 + ARMS,
            "place": PLACE,
            "plan": pd.Categorical(rng.choice(["free", "paid"], 400), ["free", "paid", "staff"]),
            "age": rng.integers(5, size=400),
            "before": before,
            "patchy": np.where(rng.random(400) < 0.1, np.nan, before),
            "spend": 2 + before + rng.exponential(size=400) + 4 * is_helped,
            "bought": rng.random(400) < 0.3 + 0.5 * is_helped,
            "rare": (rng.random(400) < 0.01 + 0.1 * ARMS) * before,
            "truth": TRUTH,
            "answer": np.where(TRUTH == 1, "yes", "no"),
            "label": np.where(PLACE == "west", LABELS["m9"], LABELS["m0"]),
            "word": np.where(LABELS["m3"] == 1, "yes", "no"),
            "chance": np.where(PLACE == "west", CHANCES["m9"], CHANCES["m0"]),
        }
    )


def experiments():
    rows = users()
    test = partial(eb.Experiment, "arm", ["spend", "bought"], control="old")
    made = {
        "plain": test(),
        "difference": test(measure="difference", delta=0.05),
        "segments": test(segments=["place", "plan", "age"]),
        "segments, difference": test(segments="place", measure="difference"),
        "covariates": test(segments="place", covariates=["before"]),
        "covariates by metric": test(covariates={"spend": ["patchy"]}, measure="difference"),
        "clusters": test(segments="place", clusters="site"),
        "clusters and covariates": test(segments="place", clusters="site", covariates="before"),
        "three arms, nothing found": eb.Experiment("three", "before", segments="plan"),
        "weak control": eb.Experiment("arm", "rare", control="old", segments="place"),
    }
    found = {name: (estimator, rows) for name, estimator in made.items()}
    parts = dd.from_pandas(rows[["arm", "place", "spend"]], npartitions=2)
    found["Dask"] = eb.Experiment("arm", "spend", control="old"), parts
    found["Dask, segments"] = eb.Experiment("arm", "spend", segments="place"), parts
    return found


def leaderboards():
    def long(wide):
        rows = wide.assign(task=np.arange(400), site=SIDE["site"])
        return rows.melt(["task", "site"], var_name="model", value_name="score")

    def clustered(wide):
        return wide.assign(site=SIDE["site"])

    few = MODELS[::4]
    scores = long(SCORES[few])
    passes = long(PASSES[few])
    repeats = passes.assign(task=passes["task"] // 2, site=passes["task"] // 10)
    board = eb.Leaderboard
    own = partial(board, candidate="model", value="score")
    shared = partial(own, item="task")
    words = LABELS[few].map(["no", "yes"].__getitem__)
    successes = PASSES.sum()
    flaky = 0.8 + SCORES[few] / 1000
    flaky.iloc[:3, 0] = 0
    one_half = PASSES[few].astype(float).assign(perfect=1.0)
    one_half.iloc[0, 0] = 0.5
    many = np.column_stack([np.ones(400), np.zeros(400), *[PASSES.iloc[:, 0]] * 99])
    return {
        "wide": (board(2), SCORES),
        "wide, all, lowest": (board(higher_is_better=False, delta=0.05), SCORES[few]),
        "wide, binary": (board(3), PASSES),
        "wide, array": (board(1), SCORES[few].to_numpy()),
        "wide, clusters": (board(2, clusters="site"), clustered(SCORES)),
        "wide, binary, clusters": (board(1, clusters="site"), clustered(PASSES[few])),
        "rare failures": (board(1), flaky),
        "perfect, beside one half": (board(1), one_half),
        "101 candidates": (board(1), many),
        "long": (shared(1), scores),
        "long, clusters": (shared(clusters="site"), scores),
        "long, repeats": (shared(2), repeats),
        "long, repeats, clusters": (shared(1, clusters="site"), repeats),
        "own rows": (own(1), scores),
        "own rows, uneven": (own(2), long(SCORES)[250:]),
        "own rows, binary": (own(1), passes[250:]),
        "own rows, clusters": (own(1, clusters="site"), scores[250:]),
        "own rows, binary, clusters": (own(clusters="site"), passes),
        "accuracy": (board(2, metric="accuracy"), LABELS, TRUTH),
        "precision": (board(1, metric="precision"), LABELS[few], TRUTH),
        "f1, dict": (board(metric="f1"), LABELS[few].to_dict("list"), TRUTH),
        "roc_auc": (board(1, metric=roc_auc_score), CHANCES[few].assign(y=TRUTH), "y"),
        "log_loss": (board(1, metric="log_loss", clusters="site"), clustered(CHANCES[few]), TRUTH),
        "r2": (board(1, metric="r2"), NUMBERS[few], TRUTH),
        "own loss": (board(1, metric=overshoot), NUMBERS[few], TRUTH),
        "Score": (board(metric=e.Score("recall", pos_label="no")), words, users()["answer"]),
        "Counts": (board(2), eb.Counts(successes, 400)),
        "Counts, uneven": (board(2), eb.Counts(successes, np.arange(400, 900, 50))),
        "Counts, exposure": (board(2), eb.Counts(successes, 12.5, exposure=True)),
        "Estimates": (board(2), eb.Estimates(SCORES.mean(), 0.05)),
        "Estimates, uneven": (board(), eb.Estimates(SCORES.mean(), NUMBERS.sem(), df=30)),
        "Moments": (board(1), eb.Moments.from_data(SCORES[few])),
        "Moments, given": (board(1), eb.Moments(400, SCORES[few].mean(), 1.3)),
    }


def subgroups():
    rows = users()
    audit = partial(eb.Subgroups, "place")
    labels = ["accuracy", "f1", "false_positive_rate"]
    return {
        "values": (eb.Subgroups(["place", "plan", "age"], ["spend", "bought"]), rows),
        "depth 2": (eb.Subgroups(["place", "plan"], "spend", depth=2), rows),
        "clusters": (audit("spend", clusters="site", delta=0.05), rows),
        "nothing found": (eb.Subgroups("three", "before"), rows),
        "accuracy": (audit(prediction="label"), rows, TRUTH),
        "labels": (audit(prediction="label", metrics=labels), rows, "truth"),
        "chances": (
            audit(prediction="chance", metrics=["roc_auc", "log_loss"], clusters="site"),
            rows,
            "truth",
        ),
        "numbers": (audit(prediction="chance", metrics=["r2", overshoot]), rows, "truth"),
        "Score": (
            audit(prediction="word", metrics=e.Score("recall", pos_label="no")),
            rows,
            "answer",
        ),
    }


def questions():
    found = {}
    every = experiments(), leaderboards(), subgroups()
    for form, (estimator, *data) in (pair for forms in every for pair in forms.items()):
        name = f"{type(estimator).__name__}: {form}"
        fitted = partial(fit, estimator, *data)
        found[name] = fitted, None
        found[f"{name}, its reports"] = lambda make=fitted: reports_of(make()), None
        if form in ("segments", "wide", "Score", "values"):
            found |= _further(name, estimator, data)
        if "nothing found" in form or form == "own rows, clusters":
            found[f"{name}, its reports, plotted"] = found[f"{name}, its reports"][0], plotted
    return found


def _further(name, estimator, data):
    """What is worth doing with a few of the questions only."""
    fitted = partial(fit, estimator, *data)

    def reports():
        return reports_of(fitted())

    found = {
        f"{name}, unfitted": (partial(clone, estimator), lambda old: old.fit(*data)),
        f"{name}, set anew": (lambda: fitted().set_params(delta=0.3), lambda old: old.fit(*data)),
        f"{name}, its reports, then rearranged": (reports, rearranged),
        f"{name}, its reports, rearranged": (lambda: rearranged(reports()), None),
        f"{name}, its reports, plotted": (reports, plotted),
    }
    if isinstance(estimator, eb.Leaderboard):
        found[f"{name}, its ranks, plotted"] = fitted, plotted
    return found


def with_design(rows, design):
    return rows.assign(**{name: SIDE[name] for name in design.values()})


def scores():
    few = MODELS[:6:2]
    for metrics, predictions in (
        (LABEL_METRICS, LABELS[few]),
        (PROBABILITY_METRICS, CHANCES[few]),
        ([*NUMBER_METRICS, overshoot], NUMBERS[few]),
    ):
        for metric in metrics:
            yield c.RobustCI(e.Score(metric)), predictions, TRUTH
            design = DESIGNS[2]
            paired = e.Score(metric, baseline="m0", **design)
            yield c.RobustCI(paired), with_design(predictions, design), TRUTH
        for design in DESIGNS[:2]:
            yield (
                c.StudentCI(e.Score(metrics[0], **design)),
                with_design(predictions, design),
                TRUTH,
            )
        yield f.RobustMixture(e.Score(metrics[1])), predictions, TRUTH
    yield c.RobustCI(e.Score("recall", pos_label=0)), LABELS[few], TRUTH
    yield c.RobustCI(e.Score("f1_macro")), LABELS[few] + X[["a"]].to_numpy(int), TRUTH + ARMS


def estimands():
    for design in [{}, *DESIGNS]:
        rows = with_design(SPEND, design)
        for kind in (e.Correlation, Variation, partial(Products, 2)):
            yield c.RobustCI(kind(**design)), rows, ARMS
        yield c.RobustCI(e.Mean(bounds=(0, 1), **design)), with_design(X, design), ARMS
        yield c.RobustCI(e.ArmPairs(**design)), rows, THREE_ARMS
        for kind in (e.Difference, e.Lift, e.ArmPairs):
            yield c.RobustCI(kind(**design), randomized=True), rows, THREE_ARMS
            adjusted = kind(covariates=["c"], **design)
            yield c.RobustCI(adjusted, randomized=True), rows, SIDE["site"] % 2
            if design:
                yield c.StudentCI(adjusted, nan_policy="omit"), with_design(GAPS, design), ARMS
    sites = with_design(SPEND, DESIGNS[0])
    yield c.StudentCI(e.Correlation(), nan_policy="omit"), GAPS, ARMS
    yield f.StudentMixture(Variation()), SPEND, ARMS
    yield c.StudentCI(e.Mean(bounds=(0, [1, 2, 3]))), X, ARMS
    yield c.StudentCI(e.Coefficients(clusters="site")), sites, NOISE[:, 0].round()
    yield c.RobustCI(e.Ratio("a", "b", clusters="site")), sites, ARMS
    yield c.RobustCI(e.Ratio("a", "b", covariates=["c"])), SPEND, ARMS
    yield c.StudentCI(e.Ratio("a", "b", covariates={"a": ["c"]}, clusters="site")), sites, ARMS


def randomized_mixtures():
    for estimand in (e.Difference(), e.Lift(), e.Lift(covariates=["c"]), e.Lift(clusters="site")):
        rows = SPEND if estimand.clusters is None else with_design(SPEND, DESIGNS[0])
        yield f.RobustMixture(estimand, randomized=True), rows, ARMS
        yield f.RobustMixture(estimand, horizon=300, randomized=True), rows, ARMS
    yield f.PlannedMixture(e.Difference(), horizon=300, randomized=True), SPEND, ARMS
    yield f.RobustMixture(e.ArmPairs(), horizon=300, randomized=True), SPEND, THREE_ARMS


def segmented():
    rows = X.assign(place=PLACE, kind=pd.Categorical(SIDE["site"] % 2, range(3)))
    watched = f.RobustMixture(e.Lift(), horizon=300, randomized=True)
    for options in (
        *({"depth": 1}, {"depth": 2}, {"against": "rest"}),
        {"depth": 1, "against": "rest"},
    ):
        for inner in (c.RobustCI(e.Mean()), watched):
            yield compose.Segmented(inner, ["place", "kind"], **options), rows, ARMS
    yield compose.Segmented(f.Betting(horizon=99), ["place", "kind"], depth=1), rows, ARMS
    rows = with_design(SPEND, DESIGNS[2]).assign(place=PLACE)
    for kind in (e.Correlation, Variation, e.Difference, partial(e.Lift, covariates=["c"])):
        yield compose.Segmented(c.RobustCI(kind(**DESIGNS[2])), "place", against="rest"), rows, ARMS


def estimators():
    found = {}
    for source in (scores, estimands, randomized_mixtures, segmented):
        for at, (estimator, rows, y) in enumerate(source()):
            cases = first.cases_for([(estimator, rows, y)])
            # An unfitted estimator holds its arguments alone, so a few of each kind are enough.
            found |= {
                name: case
                for name, case in cases.items()
                if at % 5 == 0 or not name.endswith("unfitted")
            }
    return found


def summaries():
    estimate = np.array([0.4, 0.1, -0.9])
    stderr = np.array([0.1, 0.2, 0.3])
    z = estimate / stderr
    terms = pd.DataFrame({"term": NAMES, "estimate": estimate, "std.error": stderr})
    ratios = terms.assign(estimate=np.exp(estimate))
    limits = {"low": estimate - 1.6448536 * stderr, "high": estimate + 1.6448536 * stderr}
    own = pd.DataFrame({"gene": NAMES, "tissue": "liver", "b": estimate, "s": stderr, **limits})
    read = eb.Estimates.from_table
    made = {
        "a ratio": partial(read, ratios.assign(statistic=z)),
        "a ratio's own error": partial(
            read,
            ratios.assign(**{"std.error": np.exp(estimate) * stderr}),
            scale="ratio",
            stderr_scale="ratio",
        ),
        "implied degrees": partial(read, terms.assign(**{"p.value": 2 * stats.t.sf(abs(z), 7)})),
        "given degrees": partial(read, terms, df=12),
        "named columns": partial(read, own, estimate="b", stderr="s", names=["gene", "tissue"]),
        "limits": partial(
            read,
            own,
            estimate="b",
            stderr=False,
            lower="low",
            upper="high",
            level=0.9,
            names="gene",
        ),
        "Student's limits": partial(eb.Estimates.from_interval, *limits.values(), df=5),
    }
    found = {
        f"Estimates from {name}": (make, partial(fit, eb.SelectiveInference()))
        for name, make in made.items()
    }
    exposed = partial(eb.Counts, [3, 40, 0], [2.5, 10.0, 1.0], NAMES, exposure=True)
    return found | {
        "Estimates, forecast": (
            partial(eb.Estimates, SCORES.mean(), 0.2),
            lambda old: old.forecast().to_frame(),
        ),
        "Counts with exposure": (exposed, partial(fit, c.PoissonCI())),
        "fit to Counts with exposure": (lambda: fit(eb.EBY(f.GammaPoisson()), exposed()), None),
        "Moments by arm, randomized": (
            partial(by_arm, SPEND, ARMS),
            partial(fit, c.RobustCI(e.Lift(), randomized=True)),
        ),
    }


def monitors():
    table = with_design(SPEND, DESIGNS[0]).assign(day=np.arange(400) // 50, arm=ARMS, place=PLACE)

    def looks(*side):
        return q.looks_from_rows(table, time="day", arm="arm", metrics=[*NAMES, *side])

    totals = [q.Look(n, by_arm(SPEND[:n], ARMS[:n])) for n in range(50, 401, 50)]
    lift = f.RobustMixture(e.Lift(), horizon=400, randomized=True)
    planned = f.PlannedMixture(e.Difference(), horizon=330, randomized=True)
    clustered = clone(lift).set_params(estimand=e.Lift(clusters="site"))
    rule = q.ShippingRule({"a": "up"}, {"b": "up"}, margins={"b": 0.1})
    split = {0: 1, 1: 1}
    return {
        "Monitor, randomized": monitored(looks(), eb.EBY(lift), rule, split=split),
        "Monitor, randomized, on totals": monitored(totals, eb.EBY(lift), rule, split=split),
        "Monitor, randomized, planned": monitored(looks(), eb.EBY(planned), rule),
        "Monitor with a broken split": monitored(looks(), eb.EBY(lift), split={0: 1, 1: 4}),
        "Monitor of clusters": monitored(looks("site"), eb.EBY(clustered), rule, split=split),
        "Monitor of segments": monitored(
            looks("place"), eb.EBY(compose.Segmented(lift, "place", depth=1))
        ),
    }


def others():
    def lifts():
        return fit(eb.CalibratedEBY(c.RobustCI(e.Lift(), randomized=True)), SPEND, ARMS)

    # Its intervals are slow, so it has this one case.
    planned = f.PlannedMixture(e.Lift(), horizon=300, randomized=True)
    begin, go_on = in_halves(planned, SPEND[["a"]], ARMS)
    own = eb.BY(c.FunctionCI(first.on_a_log_scale))
    return {
        "a planned lift, halfway": held(begin, lambda old: np.array(go_on(old).interval(0.05))),
        # Until its details are asked for, it is stored without its adjusted p-values.
        "a report of a user's function": (lambda: fit(own, X).report(["a"]), None),
        "a report of all": (lambda: lifts().report(), None),
        "a ParameterInfo": (lambda: lifts().parameter_info_, None),
    }


def held(make, use):
    return lambda: Unobserved(make()), lambda old: use(old.value)


def rare_states():
    """Fits whose stored parts take a form that no other case gives them."""
    rates = {arm: eb.Counts([5 + 20 * arm, 0], 40.0, exposure=True) for arm in (0, 1)}
    trials = {arm: eb.Counts([5 + 20 * arm, 9], 400) for arm in (0, 1)}
    ordered = np.sort(X, axis=0)
    declared = pd.Categorical(ARMS, [0, 1, 2])
    placed = X.assign(place=PLACE)
    rare = X.assign(a=(np.arange(400) < 3) * 1.0, b=1.0, site=SIDE["site"])
    odds = pd.DataFrame({"OR": [1.5, 0.4], "SE": [0.1, 0.3]})
    folds = SCORES[:5].set_axis([f"fold{at}" for at in range(5)])
    planned = f.PlannedMixture(e.Difference(), horizon=100)
    calls = {
        "a ratio of rates": (c.TwoProportionCI("ratio"), rates),
        "a lift of rates": (c.RobustCI(e.Lift()), rates),
        "totals read as trials": (c.RobustCI(e.Lift(), randomized=True), trials),
        "unnamed Estimates": (eb.BY(), eb.Estimates([0.5, 4.0], 1.0)),
        "unnamed rows": (c.RobustCI(e.Lift(), randomized=True), SPEND.to_numpy(), ARMS),
        "sorted rows": (f.EmpiricalBernstein(), ordered),
        "sorted rows, with a horizon": (f.Betting(horizon=99), ordered),
        "sorted rows, in folds": (f.UniversalInference(), np.sort(SPEND[["a"]], axis=0)),
        "past the horizon": (planned, by_arm(SPEND, ARMS)),
        "a negative control": (eb.BY(c.RobustCI(e.Lift())), -SPEND, ARMS),
        "a control of zeros": (c.StudentCI(e.Lift()), X.mul(ARMS, axis=0), ARMS),
        "the same, randomized": (c.RobustCI(e.Lift(), randomized=True), X.mul(ARMS, axis=0), ARMS),
        "lopsided arms": (c.StudentCI(e.Difference()), SPEND, np.arange(400) < 3),
        "constant and rare columns": (c.RobustCI(e.Mean(clusters="site")), rare),
        "overdispersed counts": (c.PoissonCI(), (SPEND**2).round()),
        "folds as rows": (c.StudentCI(), folds),
        "a table of ratios": (eb.BY(), eb.Estimates.from_table(odds)),
        "rows with gaps": (f.Betting(nan_policy="omit"), X.mask(GAPS.isna())),
    }
    found = {name: (partial(fit, *call), None) for name, call in calls.items()}
    halves = {
        "a user's bets": (f.Hoeffding(bets=falling_bets, horizon=99), X, ARMS),
        "a declared arm": (
            compose.Segmented(f.BettingDifference(horizon=99), "place"),
            placed,
            declared,
        ),
        "a late arm": (
            eb.EBY(f.StudentMixture(e.Difference(), horizon=99)),
            SPEND,
            np.where(np.arange(400) < 150, ARMS, np.arange(400) % 3),
        ),
    }
    for name, call in halves.items():
        start, finish = in_halves(*call)
        found[f"{name}, halfway"] = start, finish
        found[name] = lambda start=start, finish=finish: finish(start()), None
    found["a negative control, its report"] = (
        lambda: fit(*calls["a negative control"]).report(),
        None,
    )
    found["a user's likelihood"] = held(
        partial(fit, f.UniversalInference(Gaussian(), method="split"), NOISE[:40, :1]),
        lambda old: old.log_evalue(0.3),
    )
    return found


def selections():
    """Each stores how it picked, and so does its report."""
    selectors = [
        *(s.EBH(null=0.3), s.BH(null=(0.1, 0.3)), s.PValueBelow(null=0.3), s.Threshold(0.3)),
        *(s.FunctionSelector(above_a_third), s.SklearnSelector(SelectKBest(k=2))),
        simulation.WorstSelection([0.2, 0.5, 0.7]),
    ]
    inferences = [eb.SelectiveInference(selector, eb.EBY()) for selector in selectors]
    inferences.append(eb.SelectiveInference(s.TopK(2), eb.EBY(first.TwoPoints())))
    for reporter in (eb.EBY(), eb.WeightedEBY(weights={"a": 2, "b": 0.5, "c": 0.5})):
        steps = [("top", SelectKBest(k=2)), ("infer", eb.SelectiveInference(s.TopK(1), reporter))]
        inferences.append(compose.InferencePipeline(steps))
    return first.cases_for((inference, X, ARMS) for inference in inferences)


def flawed_monitors():
    family = eb.EBY(f.StudentMixture(e.Difference(), horizon=400))
    repeated = [q.Look(n, SPEND[:n], ARMS[:n]) for n in (100, 200, 300, 400)]

    def totals(*sizes):
        return [
            q.Look(
                time,
                {arm: eb.Moments(size, [1.0, 2.0], [1.0, 0.0]) for arm, size in enumerate(pair)},
            )
            for time, pair in enumerate(sizes)
        ]

    falling = totals((90, 90), (80, 99), (200, 200), (300, 300))
    drifting = totals((9000, 1000), (12_000, 9000), (15_000, 12_000), (18_000, 15_000))
    return {
        "Monitor of rows that came again": monitored(repeated, family),
        "Monitor of a count that fell": monitored(falling, family, selector=s.EBH()),
        "Monitor of a split that drifted": monitored(drifting, family),
        "a Look at rows": held(lambda: repeated[0], lambda old: fit(family, old.X, old.y)),
    }


def paired_columns():
    """Summaries whose figures were taken from the wrong row or the wrong column."""
    stores = pd.DataFrame({"store": [2, 0, 1], "sales": [90, 10, 50], "visits": 100})
    rates = pd.DataFrame({"lc_rate": [0.5, 0.4], "se": [0.01, 0.02], "lc_se": [0.03, 0.04]})
    by_store = stores.set_index("store")
    made = {
        "names from a column": lambda: eb.Counts(stores.sales, stores.visits, stores.store),
        "names that pick labels": lambda: eb.Counts(by_store.sales, 100, pd.Series([1, 2])),
        "prefixed estimate": lambda: eb.Estimates.from_table(
            rates, estimate="lc_rate", scale="linear"
        ),
    }
    return {
        name: held(lambda: None, lambda _, make=make: repr(make())) for name, make in made.items()
    }


def records():
    """The public values that are neither estimators nor reports."""

    def numbers(values):
        return np.hstack([np.ravel(value) for value in values]).astype(float)

    def check():
        return testing.check_evalue_family(
            catalog.KnownVariance(), lambda rng: rng.normal(size=(9, 1)), 0, n_runs=30
        )

    def decision():
        report = fit(eb.EBY(f.StudentMixture(e.Difference())), SPEND, ARMS).report(["a"])
        return q.ShippingRule({"a": "up"}).decide(report)

    means = [0.2, 0.6]
    generators = [
        *(simulation.Gaussian(means, 9), simulation.HeavyTailed(means, 9)),
        *(simulation.Bounded(means, 9), simulation.Copula(means, 9, law=stats.poisson)),
        *(simulation.BanditSampled(means, 20), simulation.TwoStageBrownian(2, 0.5)),
    ]
    found = {
        f"a generator, {type(generator).__name__}": held(
            partial(copy.deepcopy, generator),
            lambda old: numbers([old(0).X, old(0).theta]),
        )
        for generator in generators
    }
    return found | {
        "a Sample": held(partial(generators[0], 0), lambda old: numbers([old.X, old.theta])),
        "a whole Plan": held(
            partial(plan_widths, 100, 5, 900),
            lambda old: {"widths": old.widths.loc[["EBY"]], "level": np.array(old.tune_alpha)},
        ),
        "a FamilyCheck": held(check, lambda old: np.array(old.coverage[0.05])),
        "a Decision": held(decision, lambda old: (old.action, old.metrics, bool(str(old)))),
        "a SampleRatioCheck": held(
            partial(q.check_sample_ratio, {0: 9000, 1: 1000}, {0: 1, 1: 1}),
            lambda old: numbers([old.log_evalue, old.mismatch]),
        ),
    }


def covariates():
    """Covariates that the release misread."""
    rng = np.random.default_rng(4)
    site = rng.integers(1, 4, size=400)
    arms = rng.random(400) < np.where(site == 2, 0.7, 0.3)
    frame = pd.DataFrame({"spend": 2.0 * (site == 2) + rng.normal(size=400)})
    columns = {"categorical covariate": pd.Categorical(site), "constant covariate": 1.0}
    ci = c.StudentCI(e.Difference(covariates=["site"]))
    return {
        name: (partial(fit, ci, frame.assign(site=column), arms), None)
        for name, column in columns.items()
    }


def cases():
    found = second.cases() | covariates()
    for source in (
        *(questions, estimators, summaries, monitors, flawed_monitors),
        *(rare_states, selections, records, paired_columns, others),
    ):
        found |= source()
    return found
