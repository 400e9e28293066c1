import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ebyframe as eb
from ebyframe.classical import RunningIntersection, StudentCI
from ebyframe.estimands import ArmMeans, Difference, Lift
from ebyframe.exceptions import DataQualityWarning, NoEvidenceWarning
from ebyframe.families import BettingDifference, NormalMixture
from ebyframe.selection import PValueBelow
from ebyframe.sequential import (
    Look,
    Monitor,
    SeparatedArms,
    ShippingRule,
    check_sample_ratio,
    looks_from_rows,
    looks_from_wide,
)
from ebyframe.simulation import Gaussian

NAMES = ["orders", "errors", "speed"]
ORDERS = ShippingRule({"orders": "up"})


def inference(horizon=4000):
    return eb.SelectiveInference(reporter=eb.EBY(NormalMixture(Difference(), horizon=horizon)))


def steady(effects, days=10, ratio=1):
    return [
        Look(
            day,
            {
                "a": eb.Moments(200 * day, 0, 1, NAMES),
                "b": eb.Moments(200 * ratio * day, effects, 1, NAMES),
            },
        )
        for day in range(1, days + 1)
    ]


def test_stops_at_the_first_look_that_ships(pyplot):
    looks = steady([0.15, 0, 0])
    expected = next(look for look in looks if len(inference().fit(look.X).report()))
    monitor = Monitor(inference(), ORDERS).run(looks)
    assert (monitor.stopping_time, monitor.decision[:2]) == (expected.time, ("ship", ("orders",)))
    assert str(monitor.report()) == str(inference().fit(expected.X).report())
    stepwise = Monitor(inference(), ORDERS)
    for look in looks:
        stepwise.update(look)
    history = Monitor(inference(), ORDERS).run(looks, past_stop=True).history
    pd.testing.assert_frame_equal(stepwise.history, history)
    assert (
        str(stepwise.report()) == str(monitor.report())
        and len(monitor.history) == 3 * expected.time
    )
    row = history.set_index(["time", "parameter"]).loc[expected.time, "orders"]
    assert (row["lower"], row["selected"], row["decision"]) == (
        monitor.report().lower[0],
        True,
        "ship",
    )
    assert [text.get_text().strip() for text in stepwise.plot().get_legend().get_texts()] == [
        *NAMES,
        "ship",
    ]


@pytest.mark.parametrize(
    ("effects", "options", "expected"),
    [
        ([1, 0, 0], {}, ("ship", ("orders",))),
        ([1, 0, 0], {"require": "all"}, ("continue", ("speed",))),
        ([1, 0, 1], {"require": 2}, ("ship", ("orders", "speed"))),
        ([1, 0, -1], {}, ("ship", ("orders",))),
        ([1, 0, -1], {"require": "all"}, ("do not ship", ("speed",))),
        ([-1, 0, -1], {}, ("do not ship", ("orders", "speed"))),
        ([1, 1, 0], {}, ("do not ship", ("errors",))),
        ([1, -1, 0], {}, ("ship", ("orders",))),
        ([1, 0, 0], {"margins": {"errors": 0.01}}, ("continue", ("errors",))),
        ([1, 0, 0], {"margins": {"errors": 0.5}}, ("ship", ("orders", "errors"))),
        ([1, 1, 0], {"margins": {"errors": 2}}, ("ship", ("orders", "errors"))),
        ([1, 1, 0], {"margins": {"errors": 0.2}}, ("do not ship", ("errors",))),
    ],
)
@pytest.mark.parametrize("each_arm", [False, True])
def test_decisions(effects, options, expected, each_arm):
    method = inference()
    if each_arm:
        options = {**options, "treatment": "b", "control": "a"}
        method.set_params(selector=SeparatedArms(), reporter__constructor__estimand=ArmMeans())
    rule = ShippingRule({"orders": "up", "speed": "up"}, {"errors": "down"}, **options)
    monitor = Monitor(method, rule).run(steady(effects)[-1:])
    assert monitor.decision[:2] == expected
    assert monitor.report().n_parameters == (6 if each_arm else 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Monitor(eb.SelectiveInference()), "valid only at a fixed sample size"),
        (lambda: Monitor(eb.SelectiveInference(reporter=eb.EBY())), "horizon"),
        (
            lambda: Monitor(
                eb.SelectiveInference(reporter=eb.RandomizedEBY(NormalMixture(horizon=9)))
            ),
            "random draw",
        ),
        (
            lambda: Monitor(
                eb.SelectiveInference(
                    reporter=eb.BY(NormalMixture(horizon=9), dependence="independent")
                )
            ),
            "dependent",
        ),
        (lambda: Monitor(inference()).report(), "no look yet"),
        (lambda: Monitor(inference()).run(steady(0)[::-1]), "out of order"),
        (
            lambda: Monitor(inference(), ShippingRule({"order": "up"})).run(steady(0)),
            "Did you mean 'orders'",
        ),
        (
            lambda: Monitor(inference(), split={"a": 1, "c": 1}).run(steady(0)),
            "unknown labels: 'b'",
        ),
        (lambda: ShippingRule({"orders": "more"}), "'up', 'down'"),
        (lambda: ShippingRule({"orders": "up"}, require=2), "cannot be met"),
        (lambda: ShippingRule({"orders": "up"}, margins={"errors": 1}), "no guardrail"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_refused_look_changes_nothing():
    looks = steady(0)
    monitor = Monitor(inference(), ORDERS).run(looks[:3])
    for bad, message in [
        (looks[2], "Duplicate look"),
        (Look(9, pd.DataFrame(np.eye(3), columns=NAMES), list("aab")), "not a mix"),
    ]:
        with pytest.raises(ValueError, match=message):
            monitor.update(bad)
    pd.testing.assert_frame_equal(
        monitor.update(looks[3]).history, Monitor(inference()).run(looks[:4]).history
    )


def test_flaws_in_the_record_are_reported_once():
    looks = steady([1, 0, 0], days=4)
    looks[1].X["b"] = eb.Moments([400, 0, 400], 1, [np.nan, 1, 1], NAMES)
    looks[3].X["a"] = eb.Moments([800, 800, 10], 0, 1, NAMES)
    with pytest.warns(eb.exceptions.EbyframeWarning) as caught:
        monitor = Monitor(inference()).run(looks)
    assert [warning.category for warning in caught][:2] == [NoEvidenceWarning, DataQualityWarning]
    assert monitor.problems[["time", "parameter", "problem"]].to_numpy().tolist() == [
        [2, "orders", "no evidence"],
        [2, "errors", "no evidence"],
        [4, "speed", "count fell"],
    ]
    assert np.isinf(monitor.history.set_index(["time", "parameter"]).loc[(2, "orders"), "lower"])


def test_rows_with_an_exact_family(rng):
    arm = rng.integers(2, size=3000)
    table = pd.DataFrame(
        {
            "day": rng.integers(10, size=3000),
            "arm": arm,
            "orders": rng.random(3000) < 0.3 + 0.15 * arm,
        }
    )
    method = eb.SelectiveInference(reporter=eb.EBY(BettingDifference(horizon=2000)))
    monitor = Monitor(method, ORDERS, split={0: 1, 1: 1}).run(
        looks_from_rows(table, time="day", arm="arm", metrics="orders")
    )
    seen = table[table["day"] <= monitor.stopping_time].sort_values("day", kind="stable")
    assert monitor.decision.action == "ship" and not monitor.sample_ratio.mismatch
    assert str(monitor.report()) == str(method.fit(seen[["orders"]], seen["arm"]).report())


def test_running_intersection_remembers_earlier_looks():
    looks = [steady(0.3)[1], steady(0.2)[2]._replace(time=3)]
    family = NormalMixture(Difference(), horizon=4000)
    monitor = Monitor(eb.SelectiveInference(reporter=eb.BY(RunningIntersection(family)))).run(looks)
    report = monitor.report()
    np.testing.assert_allclose(report.lower, family.fit(looks[0].X).interval(report.alpha).lower)


def test_sample_ratio():
    counts, prior = np.array([30, 12, 58]), 1000 * np.array([0.25, 0.25, 0.5])
    expected = stats.dirichlet_multinomial.logpmf(counts, prior, 100) - stats.multinomial.logpmf(
        counts, 100, prior / 1000
    )
    assert check_sample_ratio(counts, [1, 1, 2]).log_evalue == pytest.approx(expected)
    assert check_sample_ratio({"b": 0}, {"a": 1, "b": 1}) == (0, False)
    with pytest.warns(DataQualityWarning, match="Sample ratio mismatch"):
        monitor = Monitor(inference(), ORDERS, split={"a": 1, "b": 1}).run(steady(1, ratio=2))
    assert monitor.decision.action == "do not ship"
    assert (
        Monitor(inference(), ORDERS, split={"b": 2, "a": 1}).run(steady(1, ratio=2)).decision.action
        == "ship"
    )


def test_sample_ratio_may_be_checked_at_every_look(rng):
    sizes = 500 * np.arange(1, 21)
    treated = rng.binomial(500, 0.5, (200, 20)).cumsum(axis=1)
    alarms = [
        any(
            check_sample_ratio([k, n - k], [1, 1], alpha=0.1).mismatch
            for k, n in zip(run, sizes, strict=True)
        )
        for run in treated
    ]
    peeking = (np.abs(2 * treated - sizes) / np.sqrt(sizes) > stats.norm.isf(0.05)).any(axis=1)
    assert np.mean(alarms) <= 0.1 < 0.3 < peeking.mean()


@pytest.mark.parametrize("effects", [[0, 0, 0], [0.1, 0, 0]], ids=["A/A", "mixed"])
@pytest.mark.slow
def test_stopping_at_the_first_look_that_ships(effects, rng):
    rule = ShippingRule(dict.fromkeys(NAMES, "up"))
    daily = eb.SelectiveInference(PValueBelow(0.1), eb.Unadjusted(StudentCI(Difference())))
    monitored, naive = [], []
    for _ in range(250):
        X = [
            Gaussian(means, 1000, dependence="equicorrelated")(rng).X
            for means in ([0, 0, 0], effects)
        ]
        looks = [
            Look(
                n,
                {
                    arm: eb.Moments(n, x[:n].mean(0), x[:n].var(0, ddof=1), NAMES)
                    for arm, x in enumerate(X)
                },
            )
            for n in range(100, 1001, 100)
        ]
        monitored.append(
            Monitor(inference(2000), rule).run(looks).report().false_coverage_proportion(effects)
        )
        for look in looks:
            report = daily.fit(look.X).report()
            if rule.decide(report).action == "ship":
                break
        naive.append(report.false_coverage_proportion(effects))
    assert np.mean(monitored) <= 0.1 < np.mean(naive) - 3 * stats.sem(naive)


@pytest.mark.slow
def test_every_asos_experiment_runs_uncleaned(asos):
    columns = {name: (f"{name}_c", f"{name}_t") for name in ("count", "mean", "variance")}
    flawed, never = {}, 0
    for name, table in asos.groupby("experiment_id"):
        looks = looks_from_wide(
            table, time="time_since_start", metric=["variant_id", "metric_id"], **columns
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            monitor = Monitor(inference(5_000_000)).run(looks)
        categories = [warning.category for warning in caught]
        assert len(categories) == len(set(categories)) and RuntimeWarning not in categories
        if DataQualityWarning in categories:
            flawed[name] = set(monitor.problems["problem"]) - {"no evidence"}
        assert monitor.report().n_parameters == 4 * table["variant_id"].nunique()
        never += np.isinf(monitor.history.groupby("parameter")["lower"].max()).sum()
    assert never == 15
    # The treated share of new units sinks from 0.89 to 0.88 in the first, and is 1 and 0.56 at one
    # look of the others, which otherwise split evenly.
    assert flawed == {
        **{name: {"split drifted"} for name in ("81761c", "a4386f", "6f8a33")},
        **{name: {"count fell"} for name in ("4db6c7", "b3280a")},
    }


@pytest.mark.parametrize("family", [NormalMixture(Lift()), StudentCI(Lift())])
def test_a_lift_on_a_negative_mean_is_not_read_backward(family):
    """Profit falls from -10 to -12, which is a lift of +20%."""
    names = ["profit", "orders"]
    arms = {"a": eb.Moments(900, [-10, 10], 1, names), "b": eb.Moments(900, [-12, 12], 1, names)}
    with pytest.warns(eb.exceptions.GuaranteeWarning, match="'profit' is negative"):
        report = eb.CalibratedEBY(family).fit(arms).report(names)
    with pytest.raises(ValueError, match="'profit' is negative.*Use Difference"):
        ShippingRule({"profit": "up"}).decide(report)
    assert ORDERS.decide(report).action == "ship"
