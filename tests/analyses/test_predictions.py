"""Predictions that could be misread, against scikit-learn's values."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.metrics import log_loss, recall_score, roc_auc_score

from ebyframe import Leaderboard, Subgroups
from ebyframe.estimands import Score
from ebyframe.exceptions import DataQualityWarning, GuaranteeWarning


@pytest.fixture
def cases(rng):
    table = pd.DataFrame(
        {"race": rng.choice(["a", "b"], 2000), "truth": rng.integers(2, size=2000)}
    )
    for name, strength in (("weak", 0.7), ("strong", 2.6)):
        table[name] = special.expit(rng.normal(strength * (table["truth"] - 0.5)))
    return table


def test_a_risk_score_is_not_taken_for_labels(cases):
    cases["decile"] = np.ceil(10 * cases["strong"]).astype(int)
    audit = Subgroups("race", prediction="decile", metrics="false_positive_rate")
    with pytest.raises(ValueError, match="column 'decile' holds 2, 3.*cut it at a threshold"):
        audit.fit(cases, "truth")
    with pytest.warns(DataQualityWarning, match="column 'decile' holds 2,"):
        audit.fit(cases.assign(decile=1 + (cases["decile"] > 5)), "truth")
    failures = np.where(cases.index % 50 == 0, -1, cases["decile"] > 5)
    assert "positive class is 1" in str(audit.fit(cases.assign(decile=failures), "truth").report())


@pytest.mark.parametrize("metric", ["roc_auc", "brier_score", "log_loss"])
def test_probabilities_of_the_other_class_are_not_ranked(cases, metric):
    labels = np.where(cases["truth"], "fraud", "ok")
    models = cases[["weak", "strong"]]
    with pytest.raises(ValueError, match=r"taken to be 'ok'.*'weak', 'strong'.*metric=Score\(name"):
        Leaderboard(metric=metric).fit(models, labels)
    report = Leaderboard(metric=Score(metric, pos_label="fraud")).fit(models, labels).report()
    assert list(report.names) == ["strong", "weak"]
    assert "positive class is 'fraud'" in " ".join(str(report).split())
    with pytest.warns(DataQualityWarning, match="column 'strong' is plainly lower"):
        Leaderboard(metric=metric).fit(models.assign(strong=1 - models["strong"]), cases["truth"])


def test_the_second_column_of_predict_proba_needs_no_label(cases):
    labels = np.where(cases["truth"], "malignant", "benign")
    report = Leaderboard(metric="roc_auc").fit(cases[["strong"]], labels).report()
    assert report.estimate[0] == pytest.approx(roc_auc_score(labels, cases["strong"]))


def test_log_loss_clips_at_the_precision_of_its_input(rng):
    truth = rng.integers(2, size=1000)
    chances = special.expit(rng.normal(15 * (2 * truth - 1), 20)).astype(np.float32)
    assert (chances == 1).any()
    report = Leaderboard(metric="log_loss").fit({"net": chances}, truth).report()
    assert report.estimate[0] == pytest.approx(log_loss(truth, chances), rel=1e-5)


def test_yes_is_the_positive_class_in_any_spelling(cases):
    said = cases["strong"] > 0.5
    words = np.array(["no", "Yes", "NO", "yes"])[cases["truth"] + 2 * (cases.index % 2)]
    models = {"bools": said, "words": said.map({True: "TRUE", False: "false"})}
    report = Leaderboard(metric="recall").fit(models, words).report()
    np.testing.assert_allclose(report.estimate, recall_score(cases["truth"], said))


def test_the_truths_column_may_be_a_grouping(cases):
    cases["said"] = (cases["strong"] > 0.6).astype(int)
    frame = Subgroups("truth", prediction="said").fit(cases, "truth").report("all").to_frame()
    recall = recall_score(cases["truth"], cases["said"])
    assert frame.loc[("truth=1", "accuracy"), "value"] == pytest.approx(recall)


def test_a_patients_visits_are_not_taken_as_independent(cases, rng):
    visits = cases.iloc[:400].rename_axis("patient_id").reset_index().iloc[np.arange(1200) % 400]
    visits = visits.assign(wait=rng.normal(size=1200))
    with pytest.warns(GuaranteeWarning, match="Pass clusters='patient_id'"):
        Subgroups("race", "wait").fit(visits)
    assert "'patient_id'" in str(
        Subgroups("race", "wait", clusters="patient_id").fit(visits).report()
    )
