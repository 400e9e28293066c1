import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone

from ebyframe import CalibratedEBY, Experiment, SelectiveInference
from ebyframe.classical import RobustCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference, Lift

TEST = Experiment("group", ["visit", "spend"], segments=["app", "plan"])


@pytest.fixture
def users(rng):
    group, app = rng.choice(["Treatment", "control"], 6000), rng.choice(["ios", "web", "tv"], 6000)
    before, works = rng.normal(size=6000), (group == "Treatment") & (app == "ios")
    columns = {
        "visit": rng.random(6000) < 0.2 + 0.15 * works,
        "spend": 9 + before + rng.normal(size=6000),
    }
    side = {
        "plan": rng.integers(2, size=6000),
        "before": before,
        "note": "text",
        "id": np.arange(6000) // 2,
    }
    return pd.DataFrame({"group": group, "app": app, **columns, **side})


@pytest.mark.parametrize(("measure", "kind"), [("lift", Lift), ("difference", Difference)])
@pytest.mark.parametrize("design", [{}, {"covariates": ["before"], "clusters": "id"}])
def test_it_is_the_parts(users, measure, kind, design):
    report = clone(TEST).set_params(measure=measure, **design).fit(users).report()
    method = Segmented(
        RobustCI(kind("control", **design), randomized=True), ["app", "plan"], depth=1
    )
    X = users[["visit", "spend", "app", "plan", *(["before", "id"] if design else [])]]
    parts = SelectiveInference(reporter=CalibratedEBY(method)).fit(X, users["group"]).report()
    np.testing.assert_allclose(report.to_frame().iloc[:, :4], parts.to_frame())
    assert list(report.names[:2]) == [("all", "visit"), ("app=ios", "visit")]


def test_each_row_has_both_arms_means(users):
    report = clone(TEST).fit(users).report("all")
    frame, means = report.to_frame(), users.groupby(["app", "group"])["visit"].mean()
    assert len(frame) == 12
    found = frame.loc[("app=ios", "visit"), ["control", "treatment", "estimate"]]
    control, treatment = means["ios"][["control", "Treatment"]]
    np.testing.assert_allclose(found, [control, treatment, treatment / control - 1])
    assert "%" in next(x for x in str(report).splitlines() if "app=ios" in x)
    assert "expected" not in frame


def test_heterogeneity_is_the_segments_effect_less_the_rests(users):
    frame = clone(TEST).set_params(measure="difference").fit(users).heterogeneity().to_frame()
    means = users.groupby([users["app"] == "ios", "group"])["visit"].mean().unstack()
    rest, own = means["Treatment"] - means["control"]
    np.testing.assert_allclose(
        frame.loc[("app=ios", "visit"), ["effect", "rest", "estimate"]], [own, rest, own - rest]
    )
    assert not frame.index.get_level_values(0).str.startswith("plan").any()
    with pytest.raises(ValueError, match="segments="):
        Experiment("group", "visit").fit(users).heterogeneity()


def test_with_no_finding_it_says_what_is_still_possible(users):
    test = Experiment("group", "spend", measure="difference").fit(users)
    lower, upper = test.report("all").to_frame().iloc[0][["lower", "upper"]]
    words = str(test.report()).split()
    assert "No effect was found," in " ".join(words)
    shown = float(words[words.index("from") + 1]), float(words[words.index("to") + 1].rstrip("."))
    np.testing.assert_allclose(shown, [lower, upper], atol=1e-3)


def test_other_frames_a_missing_covariate_and_pickles(users):
    expected = clone(TEST).fit(users).report().to_frame()
    for X in (pl.from_pandas(users), dd.from_pandas(users, npartitions=2)):
        fitted = pickle.loads(pickle.dumps(clone(TEST).fit(X)))
        np.testing.assert_allclose(fitted.report().to_frame(), expected)
    gaps = users.assign(before=users["before"].where(users["id"] > 9))
    report = Experiment("group", "spend", covariates="before").fit(gaps).report("all")
    assert report.to_frame(details=True)["count"].item() == 6000


@pytest.mark.parametrize(
    ("options", "spoil", "message"),
    [
        ({"arm": "Group"}, {}, "arm='Group' is not a column of X. Did you mean 'group'"),
        (
            {"metrics": ["visits"]},
            {},
            "metrics='visits' is not a column of X. Did you mean 'visit'",
        ),
        (
            {"control": "Control"},
            {},
            "control='Control' is not in column 'group'. Did you mean 'control'",
        ),
        ({}, {"spend": np.nan}, "'spend', given as metrics, is missing .* write 0"),
        ({}, {"app": None}, "'app', given as segments, is missing .* 'unknown'"),
        ({}, {"group": None}, "'group', given as arm, is missing"),
        ({}, {"group": "a"}, "'group', given as arm, holds 'a' only"),
        ({"arm": "id"}, {}, "'id', given as arm, holds 3,000 different"),
        ({"segments": "before"}, {}, "'before', given as segments.*pandas.cut"),
        ({"segments": "visit"}, {}, "'visit' is given as metrics and as segments"),
        ({"metrics": "note"}, {}, "Column 'note', given as metrics, holds text"),
        ({"measure": "ratio"}, {}, "measure must be one of"),
    ],
)
def test_a_wrong_first_guess_is_told_the_way(users, options, spoil, message):
    with pytest.raises(ValueError, match=message):
        clone(TEST).set_params(**options).fit(users.assign(**spoil))


def test_hillstrom(hillstrom):
    by = ["zip_code", "channel", "newbie", "history_segment"]
    test = Experiment("segment", ["visit", "conversion", "spend"], segments=by).fit(hillstrom)
    frame = test.report().to_frame()
    assert len(frame) >= 64
    assert frame["expected"].max() < 0.5 * frame["estimate"].max()
    assert ("newbie=1", "Mens E-Mail", "visit") in test.heterogeneity().names
