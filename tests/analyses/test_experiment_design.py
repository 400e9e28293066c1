"""Tables that contradict the design which Experiment assumes."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ebyframe import Experiment
from ebyframe.exceptions import DataQualityWarning, GuaranteeWarning


@pytest.fixture
def users(rng):
    table = pd.DataFrame({"arm": rng.choice(["control", "new"], 4000)})
    table["site"] = rng.choice(["a", "b"], 4000)
    table["bought"] = (rng.random(4000) < 0.3 + 0.1 * (table["arm"] == "new")).astype(int)
    table["spend"] = rng.exponential(size=4000)
    return table


@pytest.fixture
def ramp(rng):
    """The sites differ in their share treated and in their base rate. The effect is 0.03."""
    site = rng.choice(["a", "b"], 20_000)
    is_treated = rng.random(20_000) < np.where(site == "a", 0.2, 0.6)
    bought = rng.random(20_000) < np.where(site == "a", 0.5, 0.1) + 0.03 * is_treated
    arm = np.where(is_treated, "new", "control")
    return pd.DataFrame({"arm": arm, "site": site, "bought": bought, "user": np.arange(20_000)})


def in_dask(table):
    return dd.from_pandas(table, npartitions=3)


@pytest.mark.parametrize("container", [pd.DataFrame, in_dask])
@pytest.mark.parametrize("options", [{}, {"clusters": "user"}])
def test_shares_that_depend_on_a_segment_are_named(ramp, container, options):
    test = Experiment("arm", "bought", segments="site", **options)
    with pytest.warns(GuaranteeWarning, match="Column 'site', given as segments.*strata='site'"):
        test.fit(container(ramp))


def test_so_are_shares_that_depend_on_a_covariate_or_an_unused_design_column(ramp, rng):
    with pytest.warns(GuaranteeWarning, match="'site' is related .* from 40% to 8.%"):
        Experiment("arm", "bought").fit(ramp)
    aged = ramp.assign(age=rng.normal(40, 5, len(ramp)) + 3 * (ramp.pop("site") == "a"))
    with pytest.warns(GuaranteeWarning, match="Column 'age', given as covariates"):
        Experiment("arm", "bought", covariates="age").fit(aged)


def test_whole_clusters_in_one_arm_are_no_imbalance(rng):
    """Counted by rows, 40 large schools in two regions would fail the test nearly always."""
    school = np.repeat(np.arange(40), 200)
    table = pd.DataFrame({"school": school, "score": rng.normal(5, 1, 8000)})
    table["arm"] = rng.choice(["control", "new"], 40)[school]
    table["region"] = rng.choice([*"abcd"], 40)[school]
    report = Experiment("arm", "score", clusters="school").fit(table).report()
    assert "40 clusters by 'school'" in str(report)
    with pytest.warns(GuaranteeWarning, match="pass clusters='school'"):
        Experiment("arm", "score").fit(table)


@pytest.mark.parametrize(
    ("control", "treated"), [("standard", "experimental"), ("waitlist", "therapy"), ("Obs", "Lev")]
)
def test_a_guessed_control_is_warned_of(users, control, treated):
    users["arm"] = users["arm"].map({"control": control, "new": treated})
    with pytest.warns(GuaranteeWarning, match=f"{treated!r} only because.*'arm'.*control="):
        Experiment("arm", "bought").fit(users)
    assert Experiment("arm", "bought", control=control).fit(users).report().estimate[0] > 0


@pytest.mark.parametrize("container", [pd.DataFrame, in_dask])
def test_a_declared_order_names_the_control(users, container):
    means = users.groupby("arm")["bought"].mean()
    labels = users["arm"].map({"control": "v9", "new": "v10"})
    users["arm"] = pd.Categorical(labels, ["v9", "v10"], ordered=True)
    report = Experiment("arm", "bought").fit(container(users)).report()
    assert report.estimate[0] == pytest.approx(means["new"] / means["control"] - 1)


@pytest.mark.parametrize("container", [pd.DataFrame, in_dask])
def test_a_row_of_totals_is_refused(users, container):
    users.loc[len(users)] = ["Total", "a", users["bought"].sum(), users["spend"].sum()]
    with pytest.raises(ValueError, match="row of totals"):
        Experiment("arm", ["bought", "spend"]).fit(container(users))


def test_the_report_says_how_the_table_was_read(users):
    report = Experiment("arm", "bought", covariates="spend").fit(users).report()
    sizes = users["arm"].value_counts()
    for text in (" ".join(str(report).split()), report._repr_html_().replace("&#x27;", "'")):
        assert f"{sizes['control']:,} in the control 'control', {sizes['new']:,} in 'new'" in text
        assert "same chances of treatment for every row; adjusted for 'spend'" in text


@pytest.mark.parametrize("container", [pd.DataFrame, in_dask])
def test_a_few_users_in_both_arms_are_warned_of_and_a_crossover_is_not(users, container):
    visits = users.iloc[:1000].rename_axis("user").reset_index().iloc[np.arange(4000) % 1000]
    visits = visits.assign(spend=users["spend"].to_numpy()).reset_index(drop=True)
    visits.loc[:29, "arm"] = visits["arm"].map({"control": "new", "new": "control"})
    test = Experiment("arm", "spend", clusters="user")
    with pytest.warns(DataQualityWarning, match="30 of the 1,000 clusters in column 'user'"):
        test.fit(container(visits))
    visits["arm"] = np.repeat(["control", "new"], 2000)
    assert "1,000 in several arms" in " ".join(str(test.fit(container(visits)).report()).split())


def test_the_planned_split_is_tested(users):
    Experiment("arm", "bought", split={"control": 1, "new": 1}).fit(users)
    with pytest.warns(DataQualityWarning, match="'arm'.*planned split of 60% : 40%"):
        Experiment("arm", "bought", split={"control": 0.6, "new": 0.4}).fit(users)
    with pytest.raises(ValueError, match="split has no share for 'new'"):
        Experiment("arm", "bought", split={"control": 1, "New": 1}).fit(users)
    with pytest.raises(TypeError, match="by name"):
        Experiment("arm", "bought", split=0.5).fit(users)


@pytest.mark.parametrize("container", [pd.DataFrame, in_dask])
@pytest.mark.parametrize("words", [["no", "Yes", "NO", "yes "], ["false", "TRUE", "False", "true"]])
def test_yes_and_no_are_one_and_zero(users, words, container):
    spelled = users.assign(bought=np.array(words)[users["bought"] + 2 * (users.index % 2)])
    test = Experiment("arm", "bought")
    expected = test.fit(users).report().to_frame()
    pd.testing.assert_frame_equal(test.fit(container(spelled)).report().to_frame(), expected)


def test_a_segment_may_be_a_covariate_too(users):
    users["site"] = (users["site"] == "a").astype(int)
    both = Experiment("arm", "bought", segments="site", covariates="site").fit(users)
    alone = Experiment("arm", "bought", covariates="site").fit(users)
    assert both.report("all").estimate[0] == pytest.approx(alone.report("all").estimate[0])


@pytest.mark.parametrize("container", [pd.DataFrame, pa.Table.from_pandas, in_dask])
def test_the_numbers_of_a_categorical_covariate_are_levels(users, rng, container):
    users["site"] = rng.integers(1, 4, len(users))
    users["spend"] += 2 * (users["site"] == 2)
    design = np.column_stack([users["arm"] == "new", pd.get_dummies(users["site"])]).astype(float)
    coefficient = np.linalg.lstsq(design, users["spend"], rcond=None)[0][0]
    test = Experiment("arm", "spend", covariates="site", measure="difference")
    report = test.fit(container(users.astype({"site": "category"}))).report("all")
    assert report.estimate[0] == pytest.approx(coefficient)


def test_a_missing_arm_in_dask_names_its_column(users):
    users.loc[7, "arm"] = None
    with pytest.raises(ValueError, match="Column 'arm', given as arm, is missing"):
        Experiment("arm", "bought").fit(in_dask(users))


def test_real_experiments_raise_no_alarm(hillstrom, cookie_cats):
    segments = ["zip_code", "channel", "newbie", "mens", "womens", "history_segment", "recency"]
    even = dict.fromkeys(hillstrom["segment"].unique(), 1)
    test = Experiment("segment", "visit", segments=segments, covariates="history", split=even)
    assert "'No E-Mail'" in str(test.fit(hillstrom).report())
    gates = Experiment("version", "retention_7", control="gate_30").fit(cookie_cats)
    assert "44,700 in the control 'gate_30'" in str(gates.report())
