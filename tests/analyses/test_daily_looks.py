"""Experiment with a horizon, as a user calls it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from ebyframe import Experiment
from ebyframe.exceptions import DataQualityWarning, GuaranteeWarning

TEST = Experiment("arm", ["visit", "spend"], primary="visit", segments="app", horizon=4000)


@pytest.fixture
def users(rng):
    table = pd.DataFrame({"arm": rng.choice(["control", "new"], 6000)})
    table["app"] = rng.choice(["ios", "web"], 6000)
    table["visit"] = rng.binomial(1, np.where(table["arm"] == "new", 0.42, 0.3))
    table["spend"] = rng.gamma(2, 5, 6000)
    return table


def text_of(report):
    return " ".join(str(report).split())


def test_new_rows_and_the_table_so_far_give_one_report_also_through_a_pickle(users):
    running = clone(TEST)
    for stop in (1500, 3000, 4500, 6000):
        running = pickle.loads(pickle.dumps(running)).partial_fit(users[stop - 1500 : stop])
        whole = clone(TEST).fit(users[:stop])
        assert str(running.report("all")) == str(whole.report("all"))
        assert str(running.heterogeneity()) == str(whole.heterogeneity())
        pd.testing.assert_frame_equal(running.report().to_frame(), whole.report().to_frame())


def test_no_rows_are_kept(users):
    small = len(pickle.dumps(clone(TEST).partial_fit(users[:300])))
    assert len(pickle.dumps(clone(TEST).partial_fit(users[:3900]))) < 1.05 * small


def test_the_report_says_how_far_along_the_test_is_and_keeps_its_findings(users, pyplot):
    halfway = clone(TEST).fit(users[:2000])
    assert "2,000 of the 4,000 planned rows (50%). You may stop it now" in text_of(halfway.report())
    assert "any stopping time" in text_of(halfway.report())
    assert len(halfway.plot().axes) >= 2
    at_the_end = clone(TEST).fit(users[:4000]).report()
    assert len(at_the_end)
    assert set(at_the_end.names) <= set(clone(TEST).fit(users).report().names)


def test_without_a_horizon_the_report_says_that_it_is_for_one_look(users):
    once = clone(TEST).set_params(horizon=None).fit(users)
    assert "for one look. To look again as rows arrive, pass horizon=" in text_of(once.report())
    assert not hasattr(once, "partial_fit")


@pytest.mark.parametrize("column", ["arm", "visit"])
def test_a_sorted_table_is_spoken_of_where_the_order_matters(users, column):
    early = users[:3000]
    # The arm affects the visits, so either order looks like a ramp.
    with pytest.warns(GuaranteeWarning, match="in order of arrival"):
        by_column = clone(TEST).fit(early.sort_values(column, kind="stable"))
    np.testing.assert_allclose(by_column.report().lower, clone(TEST).fit(early).report().lower)
    with pytest.raises(ValueError, match="not in order of arrival"):
        clone(TEST).fit(users.sort_values(column, kind="stable"))


def test_batches_that_are_old_sorted_or_ramped_are_warned_of(users):
    with pytest.warns(DataQualityWarning, match="only the new rows"):
        twice = clone(TEST).partial_fit(users[:1000]).partial_fit(users[:2000])
    assert "same rows as an earlier batch" in text_of(twice.partial_fit(users[2000:2500]).report())
    ranked = users.sort_values("spend")
    with pytest.warns(GuaranteeWarning, match="order by column 'spend'"):
        clone(TEST).partial_fit(ranked[:1000]).partial_fit(ranked[1000:2000])
    ramped = users[1000:3000].query("arm == 'new' or index % 4 == 0")
    with pytest.warns(GuaranteeWarning, match="differ between the later rows and the earlier"):
        clone(TEST).partial_fit(users[:1000]).partial_fit(ramped)


def test_a_refused_batch_or_a_changed_argument_leaves_the_test_as_it_was(users):
    running = clone(TEST).partial_fit(users[:1000])
    before = str(running.report("all"))
    with pytest.raises(ValueError, match="'spend'.*missing"):
        running.partial_fit(users[1000:2000].assign(spend=np.nan))
    with pytest.raises(ValueError, match="Arguments were changed"):
        running.set_params(horizon=1200).partial_fit(users[1000:2000])
    assert str(running.report("all")) == before


def test_a_horizon_does_not_change_the_forecast(rng):
    table = pd.DataFrame({"arm": rng.integers(2, size=6000), "shop": rng.integers(12, size=6000)})
    table["spend"] = rng.normal(table["arm"] * table["shop"] / 20)
    once = Experiment("arm", "spend", segments="shop", measure="difference")
    running = clone(once).set_params(horizon=60_000)
    forecasts = [test.fit(table).report("all").to_frame()["expected"] for test in (once, running)]
    pd.testing.assert_series_equal(*forecasts)


def test_one_table_with_a_ramp_is_warned_of_and_a_drift_alone_is_not(rng):
    time = np.linspace(0, 1, 6000)
    table = pd.DataFrame({"visit": rng.random(6000) < 0.05 + 0.3 * time})
    test = Experiment("arm", "visit", horizon=4000)
    assert "Caution" not in text_of(test.fit(table.assign(arm=rng.random(6000) < 0.3)).report())
    with pytest.warns(GuaranteeWarning, match="confounded with time"):
        test.fit(table.assign(arm=rng.random(6000) < 0.1 + 0.4 * time))
    assert "confounded with time" in text_of(test.report())


def test_the_rows_of_large_clusters_are_not_taken_for_a_ramp(rng):
    table = pd.DataFrame({"shop": np.arange(6000) // 100, "spend": rng.gamma(2, 5, 6000)})
    table["arm"] = rng.integers(2, size=60)[table["shop"]]
    test = Experiment("arm", "spend", clusters="shop", horizon=8000).fit(table)
    assert "Caution" not in text_of(test.report())


@pytest.mark.parametrize("role", ["covariates", "weights"])
def test_a_covariate_or_a_weight_may_rise_with_time_past_the_horizon(users, role):
    users["day"] = 1 + users.index // 500
    test = clone(TEST).set_params(**{role: "day"})
    running = clone(test).partial_fit(users[:4000]).partial_fit(users[4000:])
    pd.testing.assert_frame_equal(test.fit(users).report().to_frame(), running.report().to_frame())


def test_an_effect_that_fades_after_the_horizon_is_warned_of(users, rng):
    later = users.sample(16_000, replace=True, random_state=0)
    later["spend"] = rng.gamma(2, 5, len(later))
    steady = pd.concat([users[:4000], later])
    assert "Caution" not in text_of(clone(TEST).fit(steady).report())
    faded = pd.concat([users[:4000], later.assign(visit=rng.binomial(1, 0.3, len(later)))])
    with pytest.warns(GuaranteeWarning, match="changed since the horizon"):
        test = clone(TEST).fit(faded)
    assert "changed since the horizon" in text_of(test.report())
