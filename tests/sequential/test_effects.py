"""The shipping rule acts on comparisons alone, and reads each against its own no effect."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from catalog import FAMILIES, ORDINARY, label
from sklearn.base import clone

import ebyframe as eb
from ebyframe import classical as c
from ebyframe import estimands as e
from ebyframe import families as f
from ebyframe.compose import Segmented
from ebyframe.exceptions import EbyframeWarning, GuaranteeWarning
from ebyframe.selection import ExcludesNull
from ebyframe.sequential import Look, Monitor, SeparatedArms, ShippingRule

RNG = np.random.default_rng(0)
ARM = RNG.choice(["control", "treatment"], 600)
TREATED = ARM == "treatment"
X = pd.DataFrame(
    {
        "kept": RNG.random(600) < np.where(TREATED, 0.25, 0.6),
        "clicks": RNG.random(600) < np.where(TREATED, 0.7, 0.3),
    },
    dtype=float,
)
ROLES = [({"kept": "up"}, None), ({"clicks": "up"}, {"kept": "up"})]
ARGUMENTS = {"Ratio": (["kept", "clicks"], "one"), "Paired": ("clicks",), "Score": ("accuracy",)}
COMPARING = [
    *(c.TwoProportionCI(measure) for measure in ("difference", "ratio", "odds_ratio")),
    *(kind(e.Difference()) for kind in (c.RobustCI, f.NormalMixture, f.Stitched)),
    c.RunningIntersection(f.NormalMixture(e.Lift(), horizon=600), every=300),
    f.PlannedMixture(e.Difference(), horizon=600),
    f.BettingDifference(),
    f.QuantileDifference(),
]


def decisions(report, **arms):
    """What the rule says of each way to name the harmed metric, where it says anything."""
    for goals, guards in ROLES:
        for suffix in ("", "/one"):
            named = [{key + suffix: "up" for key in part or {}} for part in (goals, guards)]
            try:
                yield ShippingRule(*named, **arms).decide(report).action
            except ValueError:
                continue


def every_estimand():
    for name in e.__all__:
        if name != "Estimand":
            yield c.StudentCI(getattr(e, name)(*ARGUMENTS.get(name, ())))


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.EbyframeWarning")
@pytest.mark.parametrize(
    "constructor", [*FAMILIES, *ORDINARY, *COMPARING, *every_estimand()], ids=label
)
def test_nothing_ships_a_plain_harm(constructor):
    rows = X.assign(one=1.0) if "Ratio" in repr(constructor) else X
    y = TREATED * 1 if re.search("Coefficients|Score", repr(constructor)) else ARM
    report = eb.BY(constructor).fit(rows, y).report()
    for arms in ({}, {"treatment": "treatment"}, {"treatment": "treatment", "control": "control"}):
        assert "ship" not in decisions(report.sort(), **arms)


@pytest.mark.parametrize(
    "constructor",
    [c.RobustCI(), c.StudentCI(), c.ClopperPearsonCI(), f.Catoni(0.25), f.Quantile(0.9)],
    ids=label,
)
def test_levels_by_arm_or_of_one_arm_do_not_ship_in_silence(constructor):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EbyframeWarning)
        by_arm = eb.BY(Segmented(constructor, "arm")).fit(X.assign(arm=ARM)).report()
        alone = eb.BY(constructor).fit(X[TREATED]).report()
    assert {*decisions(by_arm, treatment="treatment")} <= {"continue"}
    for goals, guards in ROLES:
        with pytest.raises((ValueError, GuaranteeWarning), match="level"):
            ShippingRule(goals, guards).decide(pickle.loads(pickle.dumps(alone)))


@pytest.mark.parametrize("constructor", [c.StudentCI(), c.RobustCI(), f.Catoni(1.0, horizon=600)])
def test_a_stream_of_gains_ships(constructor, rng):
    rule, gains = ShippingRule({0: "up"}), rng.normal(0.4, 1, (600, 1))
    assert rule.decide(eb.BY(constructor).fit(gains).report()).action == "ship"
    said = eb.BY(constructor).fit(gains + 9).report(ExcludesNull(null=0))
    assert rule.decide(said).action == "ship"


@pytest.mark.parametrize("measure", ["ratio", "odds_ratio"])
def test_a_ratio_is_read_against_one(measure):
    report = eb.BY(c.TwoProportionCI(measure)).fit(X, ARM).report()
    assert [*decisions(report)] == ["do not ship"] * 2
    assert ShippingRule({"clicks": "up"}, {"kept": "down"}).decide(report).action == "ship"
    lax = ShippingRule({"clicks": "up"}, {"kept": "up"}, margins={"kept": 1.01 - report.lower[0]})
    assert lax.decide(report).action == "ship"


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.NoEvidenceWarning")
@pytest.mark.parametrize("segmented", [False, True])
@pytest.mark.parametrize("constructor", COMPARING[2:], ids=label)
def test_a_default_control_that_is_plainly_wrong(constructor, segmented):
    y, rows = np.where(TREATED, "Treatment", "control"), X
    if segmented:
        constructor, rows = Segmented(constructor, "half"), X.assign(half=np.arange(600) % 2)
    with pytest.warns(GuaranteeWarning, match="against control 'Treatment'") as caught:
        report = eb.BY(constructor).fit(rows, y).report()
    assert sum("control=" in str(notice.message) for notice in caught) == 1
    assert ShippingRule({report.names[0]: "up"}).decide(report).action != "ship"
    (key,) = [key for key in constructor.get_params() if key.endswith("control")]
    for control in ("Treatment", "control"):
        named = clone(constructor).set_params(**{key: control}).fit(rows, y)
    np.testing.assert_allclose(named.estimate_, clone(constructor).fit(rows, ARM).estimate_)


@pytest.mark.parametrize(
    ("arms", "warns"),
    [
        *((["new", other], True) for other in ("old", "placebo", "the_Baseline", "sham", "none")),
        (["Mens E-Mail", "No E-Mail", "Womens E-Mail"], True),
        (["drug", "holdOut"], True),
        (["No discount", "control"], True),
        (["control", "holdout", "old"], False),
        (["bold", "gold"], False),
        (["maybe", "no", "yes"], False),
        (["A", "B"], False),
        ([0, 1], False),
    ],
)
def test_which_names_are_a_controls(arms, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        c.StudentCI(e.Difference()).fit(dict.fromkeys(arms, eb.Moments(500, 0.0, 1.0)))
    assert len(caught) == warns


@pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")
@pytest.mark.parametrize(
    "estimand",
    [
        e.Difference(clusters="side"),
        e.Lift(weights="side"),
        e.Difference(covariates=["side"]),
        e.Ratio("kept", "side"),
    ],
    ids=label,
)
def test_every_design_warns_of_the_control(estimand):
    with pytest.warns(GuaranteeWarning, match="against control 'new'"):
        c.StudentCI(estimand).fit(
            X.assign(side=1 + np.arange(600) % 60), np.where(TREATED, "new", "old")
        )


def test_a_monitor_warns_of_the_control_once():
    y = np.where(TREATED, "new", "old")
    looks = [Look(at, X[at::3], y[at::3]) for at in range(3)]
    inference = eb.SelectiveInference(reporter=eb.EBY(f.RobustMixture(e.Difference(), horizon=600)))
    with pytest.warns(GuaranteeWarning, match="control=") as caught:
        decision = Monitor(inference, ShippingRule({"kept": "up"})).run(looks).decision
    assert len(caught) == 1 and decision.action == "continue" and "control=" in decision.reason
    with pytest.warns(GuaranteeWarning, match="SeparatedArms takes 'new'"):
        eb.BY(c.RobustCI(e.ArmMeans())).fit(X, y).report(SeparatedArms())


def test_a_reason_states_the_harms():
    table = eb.Estimates([5.0, -4.0, 0.1, 3.0], [1.0, 1.0, 10.0, 1.0], names=[*"abcd"])
    rule = ShippingRule({"a": "up", "b": "up"}, {"c": "down", "d": "up"})
    # Bonferroni's intervals reach 2.2414 standard errors.
    assert str(rule.decide(eb.Bonferroni().fit(table).report(ExcludesNull()))) == (
        "ship: 'a' improved; the goal 'b' is worse by 1.75 to 6.25; the guardrail 'c' may be "
        "worse by up to 22.6; the guardrail 'd' is no worse"
    )
