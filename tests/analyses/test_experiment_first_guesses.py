"""Tables and arguments as a new user of Experiment brings them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ebyframe import Experiment
from ebyframe.exceptions import DataQualityWarning, GuaranteeWarning, NoEvidenceWarning

N_ROWS = 600


@pytest.fixture
def users(rng):
    table = pd.DataFrame({"arm": rng.choice(["control", "new"], N_ROWS)})
    table["app"] = rng.choice(["ios", "web"], N_ROWS)
    table["before"] = rng.normal(10, 2, N_ROWS).round(2)
    table["spend"] = table["before"] + rng.normal(size=N_ROWS)
    return table


def ends(table, arm="arm", metrics="spend", **options):
    report = Experiment(arm, metrics, **options).fit(table).report("all")
    return report.to_frame()[["lower", "upper"]].to_numpy()


@pytest.mark.parametrize("dtype", [object, pd.ArrowDtype(pa.decimal128(6, 2))])
def test_decimals_from_a_database_are_amounts_and_not_levels(users, dtype):
    decimals = pd.Series([Decimal(f"{value:.2f}") for value in users["before"]], dtype=dtype)
    expected = ends(users, covariates="before")
    assert ends(users.assign(before=decimals), covariates="before") == pytest.approx(expected)


@pytest.mark.parametrize("covariates", [["app", "before"], {"spend": ["app", "before"]}])
def test_a_covariate_may_also_be_the_strata(users, covariates):
    expected = ends(users, covariates="before", strata="app")
    assert ends(users, covariates=covariates, strata="app") == pytest.approx(expected)


def test_sets_and_lists_of_one_name_columns(users):
    users["user"] = np.arange(N_ROWS)
    expected = ends(users, segments="app", primary="spend", clusters="user")
    found = ends(users, ["arm"], {"spend"}, segments={"app"}, primary={"spend"}, clusters=["user"])
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": [("spend", "before")]}, r"metrics={'rate': \('spend', 'before'\)}"),
        ({"metrics": "spend/before"}, r"metrics={'rate': \('spend', 'before'\)}"),
        ({"clusters": ["app", "before"]}, "clusters takes the name of one column"),
        ({"primary": {"spend": 1}}, "primary names .* not among the metrics"),
        ({"segments": ["app", "app"]}, "'app' is given twice as segments"),
        ({"segments": pd.Series([1, 2]), "covariates": "app"}, "segments takes the name"),
    ],
)
def test_a_wrong_guess_is_told_the_right_form(users, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ends(users, **options)


def test_text_ids_are_no_arms(users):
    users["arm"] = (np.arange(N_ROWS) // 3).astype(str)
    with pytest.raises(ValueError, match="'arm', given as arm, holds 200 different values"):
        ends(users)


def test_a_blank_arm_is_omitted_as_a_missing_one_is(users):
    expected = ends(users[10:])
    users.loc[:9, "arm"] = " "
    assert ends(users, nan_policy="omit") == pytest.approx(expected)
    with pytest.raises(ValueError, match="Every row of X lacks a value in 'arm'"):
        ends(users.assign(arm=None), nan_policy="omit")


def test_clusters_in_the_index_are_noticed_and_can_be_named(users):
    users["user"] = np.arange(N_ROWS) // 4
    users["arm"] = users["user"] % 2
    with pytest.warns(GuaranteeWarning, match="pass clusters='user'"):
        ends(users.set_index("user"))
    expected = ends(users, clusters="user")
    assert ends(users.set_index("user"), clusters="user") == pytest.approx(expected)


def test_strata_are_not_advised_where_each_level_has_one_arm(users):
    users["site"] = np.arange(N_ROWS) % 6
    users["arm"] = users["site"] % 2
    with pytest.warns(GuaranteeWarning, match="'site' is related.*give it as clusters="):
        ends(users)


@pytest.mark.parametrize("name", ["site_id", "Hospital", "signup_date", "RandomisationDate"])
def test_a_ramp_shows_in_a_design_column_of_another_spelling(users, rng, name):
    users[name] = np.arange(N_ROWS) // 300
    users["arm"] = rng.random(N_ROWS) < 0.1 + 0.4 * users[name]
    with pytest.warns(GuaranteeWarning, match=f"pass strata='{name}'"):
        ends(users)


def test_a_difference_of_ratios_is_not_told_to_be_a_difference(users):
    users["change"] = users["before"] - users["before"].mean()
    with pytest.warns(NoEvidenceWarning, match="two columns as metrics of their own"):
        ends(users, metrics={"ratio": ("spend", "change")}, measure="difference")


def test_levels_that_turn_to_floats_in_a_later_batch_are_not_new(users):
    users["tier"] = np.arange(N_ROWS) % 3
    test = Experiment("arm", "spend", segments="tier", horizon=N_ROWS).partial_fit(users[:300])
    test.partial_fit(users[300:].astype({"tier": float}))
    expected = ends(users, segments="tier", horizon=N_ROWS)
    assert test.report("all").lower == pytest.approx(expected[:, 0])


def test_a_horizon_in_days_is_pointed_out(users):
    report = Experiment("arm", "spend", horizon=14).fit(users).report()
    assert "counts rows, not days" in " ".join(str(report).split())


def test_a_tiled_table_is_quiet_and_copies_of_a_sample_are_not(rng):
    tiled = pd.DataFrame({"arm": np.repeat([0, 1], 200), "spend": np.tile(np.arange(50), 8)})
    lower, upper = ends(tiled)[0]
    assert lower < 0 < upper
    sample = tiled.assign(spend=rng.poisson(30, 400))
    with pytest.warns(DataQualityWarning, match="5 times over"):
        ends(pd.concat([sample] * 5, ignore_index=True))
