import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import accuracy_score, recall_score

from ebyframe import Subgroups
from ebyframe.estimands import Score
from ebyframe.exceptions import DataQualityWarning, NoEvidenceWarning


@pytest.fixture
def cases(rng):
    X = pd.DataFrame({"site": rng.choice([*"ABCDEFGH"], 4000), "sex": rng.choice([*"fm"], 4000)})
    ill = rng.random(4000) < 0.4
    wrong = rng.random(4000) < np.where((X["site"] == "C") & ill, 0.5, 0.1)
    return X.assign(ill=ill, said=ill ^ wrong, wait=rng.exponential(1 + (X["site"] == "E")))


def test_the_worst_subgroup_comes_first_with_its_value_and_size(cases):
    audit = Subgroups(["site", "sex"], prediction="said", metrics=["accuracy", "recall"])
    frame = audit.fit(cases, cases["ill"]).report("all").to_frame()
    assert list(frame.index[[0, 10]]) == [("site=C", "accuracy"), ("site=C", "recall")]
    for at, metric in [(0, accuracy_score), (10, recall_score)]:
        own, rest = (
            metric(x["ill"], x["said"])
            for x in (cases.query(f"site {op} 'C'") for op in ("==", "!="))
        )
        expected = [own, sum((cases["site"] == "C") & (cases["ill"] | (at == 0))), own - rest]
        np.testing.assert_allclose(frame[["value", "size", "estimate"]].iloc[at], expected)
    assert frame["expected"].notna().all()
    found = pickle.loads(pickle.dumps(audit.fit(cases, "ill"))).report()
    assert found.names[0] == ("site=C", "accuracy") and (found.sign != 0).all()


def test_values_and_a_loss_come_highest_first(cases):
    assert Subgroups("site", "wait").fit(cases).report().names[0] == ("site=E", "wait")
    loss = Subgroups("site", prediction="wait", metrics="mean_absolute_error")
    assert loss.fit(cases, np.zeros(4000)).report().names[0][0] == "site=E"


@pytest.mark.slow
def test_small_subgroups_make_no_findings_where_their_own_t_tests_do(rng):
    found = []
    for _ in range(15):
        X = pd.DataFrame(
            {"group": np.minimum(np.arange(1000) // 12, 30), "right": rng.random(1000) < 0.9}
        )
        X["group"] = X["group"].astype("category")
        own = X.groupby("group", observed=True)["right"].agg(["mean", "sem"])
        audit = Subgroups("group", prediction="right").fit(X, np.ones(1000, dtype=bool))
        found.append([len(audit.report()) > 0, (abs(own["mean"] - 0.9) > 4 * own["sem"]).any()])
    ours, naive = np.mean(found, axis=0)
    assert ours <= 0.1 < naive
    assert "No subgroup is shown to differ" in str(audit.report())


def test_pairs_clusters_and_a_group_with_no_positives(cases):
    cases = cases.assign(ill=cases["ill"] & (cases["site"] != "A"), patient=np.arange(4000) // 4)
    audit = Subgroups(
        ["site", "sex"], prediction="said", metrics="recall", depth=2, clusters="patient"
    )
    with pytest.warns(NoEvidenceWarning, match="site=A"):
        report = audit.fit(cases, "ill").report()
    assert report.n_parameters == 8 + 2 + 16
    assert {"site=C & sex=f", "site=C"} <= set(report.names.get_level_values(0))


def test_text_labels_are_told_how_to_name_the_positive_one(cases):
    words = cases.assign(**{x: np.where(cases[x], "sick", "well") for x in ("ill", "said")})
    with pytest.raises(ValueError, match=r"metrics=Score\(name, pos_label="):
        Subgroups("site", prediction="said", metrics="recall").fit(words, "ill")
    named = Subgroups("site", prediction="said", metrics=Score("recall", pos_label="sick"))
    ours = named.fit(words, "ill").report()
    plain = Subgroups("site", prediction="said", metrics="recall").fit(cases, "ill").report()
    pd.testing.assert_frame_equal(ours.to_frame(), plain.to_frame())
    assert "positive class is 'sick'" in str(ours)


@pytest.mark.parametrize(
    ("audit", "y", "message"),
    [
        (Subgroups("site"), None, "either values=.*or prediction="),
        (Subgroups("site", metrics="recall"), "ill", "either values=.*or prediction="),
        (Subgroups("sit", "wait"), None, "by='sit' is not a column of X. Did you mean 'site'"),
        (Subgroups("wait", "ill"), None, "'wait', given as by.*pandas.cut"),
        (Subgroups("site", prediction="said"), None, "Pass that as y"),
        (Subgroups("site", prediction="wait"), "ill", "column 'wait' holds probabilities"),
        (
            Subgroups("site", prediction="said", metrics="roc_auc"),
            "ill",
            "column 'said' holds labels",
        ),
    ],
)
def test_a_wrong_first_guess_is_told_the_way(cases, audit, y, message):
    with pytest.raises(ValueError, match=message):
        audit.fit(cases, y)


def test_subtotals_under_their_subgroups_own_labels_are_named(cases):
    subtotals = cases.groupby("site", as_index=False)["wait"].sum()
    table = pd.concat([cases[["site", "wait"]], subtotals]).sort_values("site", kind="stable")
    with pytest.warns(DataQualityWarning, match="sum of other rows in column 'wait'"):
        Subgroups("site", "wait").fit(table.reset_index(drop=True))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prediction": "wait", "metrics": "selection_rate"}, "'wait', given as prediction"),
        ({"prediction": "said", "metrics": ["f1", Score("f1", pos_label=0)]}, "another fit"),
        ({"values": "wait", "depth": None}, "all the columns, pass 2"),
    ],
)
def test_a_wrong_first_guess_gets_a_way_out(cases, arguments, message):
    with pytest.raises(ValueError, match=message):
        Subgroups(["site", "sex"], **arguments).fit(cases)


def test_a_total_of_one_column_is_refused_where_the_other_may_be_missing(cases):
    table = pd.concat([cases, pd.DataFrame({"wait": [cases["wait"].sum()]})], ignore_index=True)
    with pytest.raises(ValueError, match="Row 4000 is the sum"):
        Subgroups("site", ["ill", "wait"], nan_policy="omit").fit(table)
