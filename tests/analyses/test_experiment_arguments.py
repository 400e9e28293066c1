"""Missing values, weights, strata, ratios and primary metrics, against hand computations."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ebyframe import Experiment
from ebyframe.exceptions import GuaranteeWarning


@pytest.fixture
def users(rng):
    table = pd.DataFrame({"arm": rng.choice(["control", "new"], 3000)})
    table["app"] = rng.choice(["ios", "web"], 3000)
    table["views"] = 1 + rng.poisson(4, 3000)
    table["clicks"] = rng.binomial(table["views"], np.where(table["arm"] == "new", 0.3, 0.25))
    table["spend"] = rng.gamma(2, 5, 3000)
    table["weight"] = rng.uniform(0.5, 3, 3000)
    return table


def in_dask(table):
    return dd.from_pandas(table, npartitions=3)


def text_of(report):
    return " ".join(str(report).split())


@pytest.fixture
def gaps(users):
    rows = users.index
    return users.assign(
        clicks=users["clicks"].mask(rows % 10 == 0),
        spend=users["spend"].mask(rows % 15 == 1),
        app=users["app"].mask(rows % 5 == 2),
        arm=users["arm"].mask(rows == 3),
    )


@pytest.mark.parametrize("container", [pd.DataFrame, in_dask])
def test_every_incomplete_column_is_named_at_once(gaps, container):
    with pytest.raises(ValueError, match="'arm'.*1;.*'clicks'.*300;.*'spend'.*200;.*'app'.*600 of"):
        Experiment("arm", ["clicks", "spend"], segments="app").fit(container(gaps))
    with pytest.raises(ValueError, match="'spend'.*nan_policy='omit'"):
        Experiment("arm", "spend", covariates="views").fit(container(gaps.dropna(subset="arm")))


@pytest.mark.parametrize("container", [pd.DataFrame, in_dask])
def test_each_metric_keeps_its_own_rows_and_a_missing_segment_is_a_level(gaps, container):
    test = Experiment("arm", ["clicks", "spend"], segments="app", nan_policy="omit")
    report = test.fit(container(gaps)).report("all")
    frame = report.to_frame()
    for segment, rows in (("all", gaps), ("app=(missing)", gaps[gaps["app"].isna()])):
        means = rows.groupby("arm")[["clicks", "spend"]].mean()
        lifts = means.loc["new"] / means.loc["control"] - 1
        np.testing.assert_allclose(frame.loc[segment, "estimate"], lifts)
    assert "Dropped 1 that lack 'arm'" in text_of(report)
    assert "300 of 'clicks', 200 of 'spend'" in text_of(report)


@pytest.mark.parametrize("options", [{}, {"clusters": "user"}])
def test_arms_that_lose_different_shares_are_warned_of(users, options):
    is_lost = (users["arm"] == "new") & (users.index % 8 == 0)
    table = users.assign(spend=users["spend"].mask(is_lost), user=users.index)
    with pytest.warns(GuaranteeWarning, match=r"'spend' is missing in 1\d\.\d% of 'new' and in 0"):
        Experiment("arm", "spend", nan_policy="omit", **options).fit(table)


def test_weights_give_the_weighted_means(users):
    report = Experiment("arm", "spend", weights="weight", segments="app").fit(users).report("all")
    row = report.to_frame().loc[("all", "spend")]
    means = [np.average(x["spend"], weights=x["weight"]) for _, x in users.groupby("arm")]
    np.testing.assert_allclose(row[["control", "treatment"]].astype(float), means)
    assert "weighted by 'weight'" in text_of(report)


def test_weights_that_undo_uneven_sampling_are_no_imbalance(users):
    is_thinned = (users["arm"] == "control") & (users["app"] == "web")
    sample = users.assign(weight=np.where(is_thinned, 4, 1))[~is_thinned | (users.index % 4 == 0)]
    Experiment("arm", "spend", segments="app", weights="weight").fit(sample)
    with pytest.warns(GuaranteeWarning, match="'app', given as segments, is related"):
        Experiment("arm", "spend", segments="app").fit(sample)


def test_an_unknown_primary_metric_is_refused(users):
    with pytest.raises(ValueError, match="primary names 'click'.*'clicks'"):
        Experiment("arm", ["clicks", "spend"], primary="click").fit(users)


def test_strata_undo_a_ramp_as_the_warning_advises(rng):
    site = rng.choice(["a", "b"], 20_000)
    is_treated = rng.random(20_000) < np.where(site == "a", 0.2, 0.6)
    table = pd.DataFrame({"arm": np.where(is_treated, "new", "control"), "site": site})
    table["bought"] = rng.random(20_000) < np.where(site == "a", 0.5, 0.1) + 0.03 * is_treated
    # This is balanced within each site, though not in all the rows.
    table["app"] = np.where(rng.random(20_000) < np.where(site == "a", 0.9, 0.3), "ios", "web")
    test = Experiment(
        "arm", "bought", segments=["site", "app"], strata="site", measure="difference"
    )
    row = test.fit(table).report("all").to_frame().loc[("all", "bought")]
    means = table.groupby(["site", "arm"])["bought"].mean().unstack()
    shares = table["site"].value_counts(normalize=True)
    assert row["estimate"] == pytest.approx(shares @ (means["new"] - means["control"]))
    assert row["lower"] < 0.03 < row["upper"]
    assert len(test.heterogeneity()) == 0
    with pytest.warns(GuaranteeWarning, match=r"'site'.*strata=\['app', 'site'\]"):
        test.set_params(strata="app").fit(table)


def test_strata_that_lack_an_arm_are_counted(users):
    users["block"] = np.where((users["arm"] == "new") & (users.index < 40), "late", users["app"])
    n_late = (users["block"] == "late").sum()
    report = Experiment("arm", "spend", strata="block").fit(users).report()
    assert f"Left out 1 strata that lack an arm ({n_late} rows)" in text_of(report)


def test_a_ratio_metric_is_the_ratio_of_sums(users):
    metrics = {"clicks per view": ("clicks", "views"), "revenue": "spend"}
    frame = Experiment("arm", metrics).fit(users).report("all").to_frame()
    sums = users.groupby("arm")[["clicks", "views"]].sum()
    control, treated = sums["clicks"] / sums["views"]
    row = frame.loc["clicks per view", ["control", "treatment", "estimate"]].astype(float)
    np.testing.assert_allclose(row, [control, treated, treated / control - 1])
    plain = Experiment("arm", ["clicks", "spend"]).fit(users).report("all").to_frame()
    assert frame.loc["revenue", "lower"] == pytest.approx(plain.loc["spend", "lower"])
    with pytest.raises(ValueError, match=r"metrics\['x'\] must be a column, or a pair"):
        Experiment("arm", {"x": ("clicks", "views", "spend")}).fit(users)


CHOICES = {
    "metrics": [["clicks", "spend"], {"clicks": ("clicks", "views"), "spend": "spend"}],
    "primary": [None, "clicks"],
    "segments": [None, "app"],
    "measure": ["lift", "difference"],
    "covariates": [None, "before", "app", {"spend": ["before", "site"]}],
    "clusters": [None, "user"],
    "strata": [None, None, "block", "app"],
    "weights": [None, "weight"],
    "horizon": [None, None, 2000, 5000],
    "nan_policy": ["raise", "omit"],
}


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(x, marks=pytest.mark.slow) for x in range(6, 90))]
)
def test_every_combination_of_arguments_works_or_gives_its_reason(users, seed):
    rng = np.random.default_rng(seed)
    arguments = {name: choices[rng.integers(len(choices))] for name, choices in CHOICES.items()}
    users["before"] = users["spend"] / 2 + rng.normal(size=3000)
    users["site"] = rng.choice([*"xyz"], 3000)
    users["block"] = rng.integers(4, size=3000)
    users["user"] = users.index // 2
    if arguments["nan_policy"] == "omit":
        users["spend"] = users["spend"].mask(rng.random(3000) < 0.1)
    test = Experiment("arm", **arguments)
    if arguments["horizon"] and arguments["strata"]:
        with pytest.raises(ValueError, match="strata cannot go with a horizon"):
            test.fit(users)
        return
    report = test.fit(users).report("all")
    frame = report.to_frame()
    overall = frame.loc["all"] if arguments["segments"] else frame
    # Clicks rise from 0.25 to 0.3 of 5 views, and spend stays. The margin is for chance misses.
    difference = 0.05 if isinstance(arguments["metrics"], dict) else 0.25
    truth = [0.2 if arguments["measure"] == "lift" else difference, 0]
    widths = overall["upper"] - overall["lower"]
    assert np.isfinite(widths).all()
    assert (np.abs(overall["estimate"] - truth) < widths).all()
    assert overall.loc["clicks", "found"]
    assert str(pickle.loads(pickle.dumps(test)).report("all")) == str(report)
    if arguments["segments"]:
        assert test.heterogeneity().n_parameters == 4
