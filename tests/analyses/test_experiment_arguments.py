"""Missing values, weights, strata, ratios and primary metrics, against hand computations."""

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
    with pytest.warns(GuaranteeWarning, match="depend on column 'app'"):
        Experiment("arm", "spend", segments="app").fit(sample)


def test_an_unknown_primary_metric_is_refused(users):
    with pytest.raises(ValueError, match="primary names 'click'.*'clicks'"):
        Experiment("arm", ["clicks", "spend"], primary="click").fit(users)
