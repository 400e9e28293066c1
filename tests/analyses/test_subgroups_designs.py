"""Subgroups within strata, with weights, and with missing values."""

import itertools
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics

from ebyframe import Subgroups
from ebyframe._metrics.metrics import METRICS
from ebyframe.classical import RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference, Mean, Score
from ebyframe.exceptions import GuaranteeWarning, NoEvidenceWarning
from ebyframe.families import RobustMixture

# Admitted and applied in departments A to F (Bickel, Hammel and O'Connell, Science 1975).
BERKELEY = {
    "men": [(512, 825), (353, 560), (120, 325), (138, 417), (53, 191), (22, 373)],
    "women": [(89, 108), (17, 25), (202, 593), (131, 375), (94, 393), (24, 341)],
}


@pytest.fixture
def berkeley():
    rows = [
        (sex, department, at < admitted)
        for sex, counts in BERKELEY.items()
        for department, (admitted, applied) in zip("ABCDEF", counts, strict=True)
        for at in range(applied)
    ]
    return pd.DataFrame(rows, columns=["sex", "department", "admitted"])


@pytest.fixture
def cases(rng):
    n = 900
    risk = rng.integers(3, size=n)
    site = np.where(rng.random(n) < 0.15 + 0.2 * risk, "a", rng.choice(["b", "c"], n))
    ill = (rng.random(n) < 0.3 + 0.1 * risk + 0.1 * (site == "a")).astype(int)
    chance = stats.norm.cdf(rng.normal(size=n) + (ill - 0.5) * (3 - risk) / 2)
    columns = {"site": site, "risk": risk, "ill": ill, "chance": chance, "said": 1 * (chance > 0.5)}
    return pd.DataFrame(columns).assign(
        sex=rng.choice([*"fm"], n),
        wait=rng.exponential(1 + risk),
        ward=rng.integers(60, size=n),
        w=rng.uniform(0.5, 3, n),
    )


def gaps_of(audit, X, y=None):
    return audit.fit(X, y).report("all").to_frame()


def first_gap(X, **design):
    """The first subgroup's gap and standard error, read off Student's intervals."""
    fitted = Segmented(StudentCI(Mean(**design)), "group", against="rest", strata="stratum").fit(X)
    member = fitted._members.fitted[0]
    return member.estimate_[0], member.stderr_[0]


def test_berkeleys_gap_vanishes_within_departments(berkeley):
    plain = Subgroups("sex", "admitted").fit(berkeley).report().to_frame()
    np.testing.assert_allclose(plain.loc["sex=women", "estimate"], -0.141645, atol=1e-6)
    audit = Subgroups("sex", "admitted", strata="department").fit(berkeley)
    # With the men's own mix, department A counts for more, and it favoured women.
    assert list(pickle.loads(pickle.dumps(audit)).report().names) == [("sex=men", "admitted")]
    women = audit.report("all").to_frame().loc["sex=women"].iloc[0]
    np.testing.assert_allclose(
        women[["value", "size", "estimate"]].astype(float), [557 / 1835, 1835, 0.001088], atol=1e-6
    )
    X = pd.DataFrame({"group": berkeley["sex"] == "men", "stratum": berkeley["department"]})
    np.testing.assert_allclose(
        first_gap(X.assign(x=berkeley["admitted"])), [0.001088, 0.015904], atol=1e-6
    )


def test_a_small_table_follows_the_formula_and_says_what_it_left_out():
    cells = {("own", "a"): [4, 8], ("rest", "a"): [1, 2, 3, 6], ("own", "c"): [90, 70, 75]}
    cells |= {("own", "b"): [11, 13, 17, 19], ("rest", "b"): [10, 12], ("rest", "d"): [-50]}
    rows = [(*cell, x) for cell, values in cells.items() for x in values]
    X = pd.DataFrame(rows, columns=["group", "stratum", "x"])
    share, gaps = np.array([2, 4]) / 6, np.array([3, 4])
    within = np.array([8 / 2 + 14 / 3 / 4, 40 / 3 / 4 + 2 / 2])
    variance = share**2 @ within + share @ (gaps - share @ gaps) ** 2 / 6
    with pytest.warns(GuaranteeWarning, match="lack one side"):
        np.testing.assert_allclose(first_gap(X), [share @ gaps, np.sqrt(variance)])
    with pytest.warns(GuaranteeWarning, match="coarser columns as strata"):
        text = " ".join(str(Subgroups("group", "x", strata="stratum").fit(X).report()).split())
    assert "in 2 of 2 gaps: at worst 3 of the 9 in group=own" in text


def test_matched_pairs_get_the_paired_error(rng):
    pairs = rng.normal(size=(30, 2)) + rng.normal(0, 9, size=(30, 1))
    X = pd.DataFrame({"group": [*"ab"] * 30, "stratum": np.arange(60) // 2, "x": pairs.ravel()})
    differences = pairs[:, 0] - pairs[:, 1]
    np.testing.assert_allclose(first_gap(X), [differences.mean(), stats.sem(differences)])
    for clusters in (None, "stratum"):
        found = gaps_of(Subgroups("group", "x", strata="stratum", clusters=clusters), X).iloc[0]
        assert 2 < (found["upper"] - found["estimate"]) / stats.sem(differences) < 4


@pytest.mark.parametrize(
    "design", [{"weights": "w"}, {"clusters": "ward"}, {"clusters": "ward", "weights": "w"}]
)
def test_the_error_of_a_design_is_near_that_of_leaving_out_each_unit(cases, design):
    X = cases[:400].rename(columns={"site": "group", "risk": "stratum"})
    X = X[["wait", "group", "stratum", *design.values()]]
    is_own, stratum, x = (
        (X["group"] == "a").to_numpy(),
        X["stratum"].to_numpy(),
        X["wait"].to_numpy(),
    )
    weight = X["w"].to_numpy() if "weights" in design else np.ones(400)
    unit = X["ward"].to_numpy() if "clusters" in design else np.arange(400)

    def gap(w):
        expected = np.bincount(stratum, w * ~is_own * x) / np.bincount(stratum, w * ~is_own)
        return np.average(x - expected[stratum], weights=w * is_own)

    without = [gap(weight * (unit != one)) for one in np.unique(unit)]
    estimate, stderr = first_gap(X, **design)
    np.testing.assert_allclose(estimate, gap(weight))
    np.testing.assert_allclose(stderr, np.sqrt((len(without) - 1) * np.var(without)), rtol=0.03)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_rate_is_compared_among_the_rows_behind_it(cases, weights):
    audit = Subgroups(
        "site", prediction="said", metrics=["recall", "precision"], strata="risk", weights=weights
    )
    found = gaps_of(audit, cases, "ill").loc["site=a"]
    for name, behind in [("recall", "ill"), ("precision", "said")]:
        rows = cases[cases[behind] == 1].assign(w=lambda x: x["w"] if weights else 1.0)
        rows = rows.assign(hits=rows["w"] * (rows["ill"] == rows["said"]))
        own, rest = (
            part.groupby("risk")[["hits", "w"]].sum()
            for part in (rows.query("site == 'a'"), rows.query("site != 'a'"))
        )
        gap = np.average(own["hits"] / own["w"] - rest["hits"] / rest["w"], weights=own["w"])
        np.testing.assert_allclose(found.loc[name, "estimate"], gap)
        assert found.loc[name, "size"] == sum(rows["site"] == "a")


def test_an_auc_is_set_against_the_rest_with_the_same_strata_and_classes(cases):
    is_own = cases["site"] == "a"
    odds = is_own.groupby([cases["risk"], cases["ill"]]).transform(
        lambda x: x.mean() / (1 - x.mean())
    )
    own, rest = cases[is_own], cases[~is_own]
    expected = metrics.roc_auc_score(rest["ill"], rest["chance"], sample_weight=odds[~is_own])
    found = gaps_of(
        Subgroups("site", prediction="chance", metrics="roc_auc", strata="risk"), cases, "ill"
    )
    gap = metrics.roc_auc_score(own["ill"], own["chance"]) - expected
    np.testing.assert_allclose(found.loc["site=a", "estimate"], gap)


@pytest.mark.parametrize("wants", ["labels", "chances"])
def test_every_metric_has_no_gap_where_only_the_mix_of_strata_differs(cases, wants):
    # Both sides have the same rows in each stratum, and one side has a stratum's rows twice.
    own = pd.concat([cases[:150], cases[:150].query("risk == 2")]).assign(site="a")
    X = pd.concat([own, cases[:150].assign(site="b")], ignore_index=True)
    X["ward"] = np.arange(len(X))
    names = [name for name, x in METRICS.items() if (x.wants == "labels") == (wants == "labels")]
    audit = Subgroups("site", prediction="said" if wants == "labels" else "chance", metrics=names)
    assert (gaps_of(audit, X, "ill")["estimate"].abs() > 1e-4).all()
    found = gaps_of(audit.set_params(strata="risk"), X, "ill")
    np.testing.assert_allclose(found["estimate"], 0, atol=1e-12)
    assert audit.inference_.parameter_info_.informed.all()


@pytest.mark.filterwarnings("ignore:Over a tenth of the rows")
def test_small_strata_hold_where_ignoring_them_or_their_means_error_does_not(rng):
    stratum = np.arange(400) // 5
    is_own = rng.random(400) < np.where(stratum % 2, 0.75, 0.25)
    values = pd.DataFrame(rng.normal(size=(400, 150)) + stratum[:, None] % 2)
    X = values.assign(group=~is_own, stratum=stratum)
    ours = Segmented(RobustCI(), "group", against="rest", strata="stratum").fit(X)
    pooled = Segmented(RobustCI(), "group", against="rest").fit(X.drop(columns="stratum"))
    less_expected = (
        values[is_own]
        - values[~is_own].groupby(stratum[~is_own]).mean().reindex(stratum[is_own]).to_numpy()
    )
    as_if_known = stats.ttest_1samp(less_expected.dropna(), 0).pvalue
    assert np.mean(ours.pvalue(0)[:150] < 0.1) <= 0.1
    assert np.mean(as_if_known < 0.1) > 0.2
    assert np.mean(pooled.pvalue(0)[:150] < 0.1) > 0.9


def test_a_column_of_by_may_be_the_strata_where_it_is_crossed(berkeley):
    audit = Subgroups(["sex", "department"], "admitted", strata="department")
    with pytest.raises(ValueError, match=r"'department' is given as by and as strata.*depth=2"):
        audit.fit(berkeley)
    found = gaps_of(audit.set_params(depth=2), berkeley)
    assert len(found) == 2 + 12
    np.testing.assert_allclose(
        found.loc["sex=women & department=A", "estimate"], 89 / 108 - 512 / 825
    )
    np.testing.assert_allclose(found.loc["sex=women", "estimate"], 0.001088, atol=1e-6)


def test_subgroups_with_no_like_cases_stay_in_k(cases):
    audit = Subgroups("site", "wait", strata="town")
    with pytest.warns(NoEvidenceWarning, match="site=a"):
        found = gaps_of(audit, cases.assign(town=cases["site"] == "a"))
    assert found.loc["site=a", ["size", "upper"]].to_numpy().tolist() == [[0, np.inf]]


def test_weights_give_weighted_means_and_scores(cases):
    own, rest = cases.query("site == 'a'"), cases.query("site != 'a'")
    means = [np.average(x["wait"], weights=x["w"]) for x in (own, rest)]
    scores = [metrics.f1_score(x["ill"], x["said"], sample_weight=x["w"]) for x in (own, rest)]
    of_values = Subgroups("site", "wait", weights="w")
    of_model = Subgroups("site", prediction="said", metrics="f1", weights="w")
    for audit, (value, other) in [(of_values, means), (of_model, scores)]:
        found = gaps_of(audit, cases, "ill").loc["site=a"]
        np.testing.assert_allclose(found[["value", "estimate"]], [[value, value - other]])


@pytest.fixture
def incomplete(cases):
    row = np.arange(len(cases))
    return cases.assign(
        wait=cases["wait"].mask(row % 10 == 0),
        said=cases["said"].mask(row % 9 == 1),
        ill=cases["ill"].mask(row % 12 == 2),
        site=cases["site"].mask(row % 7 == 3),
    )


def test_the_refusal_names_every_incomplete_column(incomplete):
    with pytest.raises(
        ValueError, match=r"'wait', given as values.* 90;.*'site'.* 129 .*nan_policy='omit'"
    ):
        Subgroups("site", ["wait", "chance"]).fit(incomplete)
    for y, name in [("ill", "'ill', given as y"), (incomplete["ill"].to_numpy(), "'y'")]:
        with pytest.raises(ValueError, match=f"'said', given as prediction.*{name}.*'site'"):
            Subgroups("site", prediction="said").fit(incomplete, y)


@pytest.mark.parametrize("strata", [None, "risk"])
def test_each_metric_keeps_the_rows_that_it_has(incomplete, strata):
    labelled = incomplete.fillna({"site": "(missing)"})
    columns = ["value", "size", "estimate"]

    def check(audit, alone, name, needed):
        found = gaps_of(audit, incomplete, "ill").xs(name, level=1).sort_index()
        rows = labelled.dropna(subset=needed).fillna(0)
        expected = gaps_of(alone, rows, "ill").droplevel(1).sort_index()
        pd.testing.assert_frame_equal(found[columns], expected[columns])

    audit = Subgroups("site", ["wait", "chance"], strata=strata, nan_policy="omit")
    for name in audit.values:
        check(audit, Subgroups("site", name, strata=strata), name, [name])
    assert "90 of 'wait'" in str(audit.report()) and "129 of 'site'" in " ".join(
        str(audit.report()).split()
    )
    audit.set_params(values=None, prediction="said", metrics=["recall", "selection_rate"])
    for name, needed in [("recall", ["said", "ill"]), ("selection_rate", ["said"])]:
        check(
            audit, Subgroups("site", prediction="said", metrics=name, strata=strata), name, needed
        )


def test_a_selection_rate_needs_no_truth(cases):
    found = gaps_of(Subgroups("site", prediction="said", metrics="selection_rate"), cases)
    np.testing.assert_allclose(found["value"].sort_index(), cases.groupby("site")["said"].mean())


def test_subgroups_that_lose_different_shares_are_warned_of(cases):
    X = cases.assign(wait=cases["wait"].mask((cases["site"] == "b") & (cases["chance"] > 0.5)))
    with pytest.warns(GuaranteeWarning, match="'wait' is missing in .* of 'site=b'"):
        Subgroups("site", "wait", nan_policy="omit").fit(X)


def test_clusters_that_go_missing_whole_are_not_counted_as_rows(rng):
    ward = np.arange(3000) // 100
    X = pd.DataFrame({"ward": ward, "site": ward % 2, "x": rng.normal(size=3000)})
    X["x"] = X["x"].mask(np.isin(ward, [0, 2, 4, 5]))
    Subgroups("site", "x", clusters="ward", nan_policy="omit").fit(X)
    with pytest.warns(GuaranteeWarning, match="lose different rows"):
        Subgroups("site", "x", nan_policy="omit").fit(X.drop(columns="ward"))


CHOICES = {
    "outcome": [
        {"values": ["wait", "said"]},
        {"prediction": "said", "metrics": ["false_negative_rate", "f1_weighted"]},
        {"prediction": "chance", "metrics": ["average_precision", "root_mean_squared_error"]},
    ],
    "by": ["site", ["sex", "risk"]],
    "depth": [1, 2],
    "strata": [None, "risk", ["sex", "risk"], "ward"],
    "clusters": [None, "ward"],
    "weights": [None, "w"],
    "nan_policy": ["raise", "omit"],
    "is_complete": [True, False],
}
EVERY = list(itertools.product(*CHOICES.values()))
SHUFFLED = [EVERY[at] for at in np.random.default_rng(0).permutation(len(EVERY))]


@pytest.mark.parametrize(
    "combinations",
    [SHUFFLED[:14], pytest.param(SHUFFLED[14:200], marks=pytest.mark.slow)],
    ids=["some", "more"],
)
def test_every_combination_works_or_is_refused_with_the_reason(cases, incomplete, combinations):
    for combination in combinations:
        given = dict(zip(CHOICES, combination, strict=True))
        is_complete = given.pop("is_complete")
        audit = Subgroups(**given.pop("outcome"), **given)
        by, strata = set(np.atleast_1d(audit.by)), set(np.atleast_1d(audit.strata))
        reason = None
        if not is_complete and audit.nan_policy == "raise":
            reason = "nan_policy='omit'"
        elif by & strata and (audit.depth == 1 or by <= strata):
            reason = "given as by and as strata"
        X = cases if is_complete else incomplete
        if reason:
            with pytest.raises(ValueError, match=reason):
                audit.fit(X, "ill")
            continue
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            found = gaps_of(audit, X, "ill")
        assert not any(re.search("Robust|Segmented|Mean|estimand", str(x.message)) for x in warned)
        assert all(x.category.__module__.startswith("ebyframe") for x in warned), audit
        assert audit.inference_.parameter_info_.informed.all(), audit
        assert (np.diff(found[["lower", "estimate", "upper"]]) > 0).all(), audit


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strata": "rsk"}, "strata='rsk' is not a column of X. Did you mean 'risk'"),
        ({"strata": "chance"}, "'chance', given as strata.*pandas.cut"),
        ({"strata": "chance", "nan_policy": "omit"}, "'chance', given as strata.*pandas.cut"),
        ({"by": "chance", "nan_policy": "omit"}, "'chance', given as by.*pandas.cut"),
        ({"strata": "wait"}, "given as strata and as values"),
        ({"weights": "sex"}, "'sex', given as weights"),
        ({"weights": ["w"]}, "weights must name a column"),
        ({"nan_policy": "drop"}, "nan_policy.*'omit'"),
    ],
)
def test_a_wrong_design_is_told_the_way(cases, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Subgroups("site", "wait").set_params(**arguments).fit(cases)


@pytest.mark.parametrize(
    ("constructor", "against", "message"),
    [
        (RobustCI(), None, "against='rest'"),
        (RobustCI(Difference()), "rest", "give strata to Difference"),
        (RobustCI(Score("recall", baseline="said")), "rest", "without a baseline"),
        (RobustMixture(horizon=900), "rest", "fixed in advance"),
    ],
)
def test_the_parts_refuse_strata_where_they_mean_nothing(cases, constructor, against, message):
    gaps = Segmented(constructor, "site", against=against, strata="risk")
    with pytest.raises(ValueError, match=message):
        gaps.fit(cases[["said", "site", "risk"]], cases["ill"])


@pytest.mark.parametrize("design", [{}, {"weights": "weight"}, {"clusters": "home"}])
def test_values_that_the_strata_fix_give_no_finding_from_rounding(design):
    rng = np.random.default_rng(0)
    cases = pd.DataFrame({"group": rng.choice([*"abc"], 900), "risk": rng.integers(0, 10, 900)})
    cases = cases.assign(flagged=cases["risk"] >= 4, weight=rng.random(900), home=cases.index // 3)
    with pytest.warns(NoEvidenceWarning):
        audit = Subgroups("group", "flagged", strata="risk", **design).fit(cases)
    assert not audit.inference_.parameter_info_.informed.any()
