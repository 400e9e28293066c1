"""A covariate of categories or text is an indicator for each level."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ebyframe.classical import RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import ArmPairs, Difference, Lift, Ratio
from ebyframe.families import RobustMixture

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.ApproximationWarning")
DESIGNS = [{}, {"clusters": "user"}, {"weights": "weight"}]


def sites(n=600, design=()):
    """Site 2 has more treated rows and a mean higher by 2. The treatment does nothing."""
    rng = np.random.default_rng(0)
    site = rng.integers(1, 4, n)
    arms = (rng.random(n) < np.where(site == 2, 0.7, 0.3)).astype(int)
    before = rng.normal(size=n)
    spend = 5 + 2 * (site == 2) + before + rng.normal(size=n)
    frame = pd.DataFrame({"spend": spend, "before": before, "site": pd.Categorical(site)})
    columns = {"user": rng.integers(60, size=n), "weight": rng.uniform(1, 2, n)}
    return frame.assign(**{name: columns[name] for name in dict(design).values()}), arms


def adjusted(design, kind=Difference):
    return kind(covariates=["before", "site"], **design)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_estimate_is_the_arms_coefficient_in_statsmodels(design):
    formulas = pytest.importorskip("statsmodels.formula.api")
    frame, arms = sites(design=design)
    data = frame.assign(arm=arms)
    model = formulas.wls("spend ~ arm + before + C(site)", data, weights=frame.get("weight", 1.0))
    cluster = {"cov_type": "cluster", "cov_kwds": {"groups": frame.get("user")}}
    expected = model.fit(**(cluster if "clusters" in design else {"cov_type": "HC3"}))
    ci = StudentCI(adjusted(design)).fit(frame, arms)
    assert_allclose(ci.estimate_, expected.params["arm"])
    assert_allclose(ci.stderr_, expected.bse["arm"], rtol=0.03)
    as_number = StudentCI(adjusted(design)).fit(frame.astype({"site": int}), arms)
    assert abs(ci.estimate_[0]) < 0.3 < 0.5 < as_number.estimate_[0]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", [Difference, Lift, ArmPairs])
def test_levels_and_a_missing_one_are_indicators_made_by_hand(kind, design):
    frame, arms = sites(design=design)
    frame.loc[::9, "site"] = np.nan
    by_hand = pd.get_dummies(frame, columns=["site"], dtype=float)
    covariates = ["before", "site_1", "site_2", "site_3"]
    expected = StudentCI(kind(covariates=covariates, **design)).fit(by_hand, arms)
    ci = StudentCI(adjusted(design, kind), nan_policy="omit").fit(frame, arms)
    assert_allclose(ci.interval(0.1), expected.interval(0.1))
    with pytest.raises(ValueError, match=r"missing values.*'site'"):
        StudentCI(adjusted(design, kind)).fit(frame, arms)


def test_a_ratio_takes_levels():
    frame, arms = sites()
    frame["views"] = 9 + frame.pop("before")
    by_hand = pd.get_dummies(frame, columns=["site"], drop_first=True)
    expected = RobustCI(Ratio("spend", "views", covariates=["site_2", "site_3"])).fit(by_hand, arms)
    ci = RobustCI(Ratio("spend", "views", covariates=["site"])).fit(frame, arms)
    assert_allclose(ci.interval(0.1), expected.interval(0.1))


def test_the_padding_reads_the_residuals_skewness_and_range():
    frame, arms = sites()
    frame = frame.assign(spend=np.exp(frame.spend - frame.pop("before") - 5))
    ci = RobustCI(Difference(covariates=["site"])).fit(frame, arms)
    by_hand = pd.get_dummies(frame, columns=["site"], drop_first=True)
    expected = RobustCI(Difference(covariates=["site_2", "site_3"])).fit(by_hand, arms)
    assert_allclose(ci.interval(0.1), expected.interval(0.1))


def test_every_container_of_text_gives_the_same_levels():
    pa = pytest.importorskip("pyarrow")
    pl = pytest.importorskip("polars")
    frame, arms = sites()
    text = frame.assign(site=frame.site.map({1: "true", 2: "false", 3: "maybe"}).astype(object))
    dictionary = pd.arrays.ArrowExtensionArray(pa.array(frame.site))
    expected = StudentCI(adjusted({})).fit(frame, arms).interval(0.1)
    for X in (
        *(text.astype({"site": kind}) for kind in (object, "string", pd.ArrowDtype(pa.string()))),
        frame.assign(site=dictionary),
        pa.table(text),
        pa.table(frame),
        pl.from_pandas(text),
    ):
        assert_allclose(StudentCI(adjusted({})).fit(X, arms).interval(0.1), expected)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_level_may_first_come_in_a_later_batch_or_partition(design):
    dd = pytest.importorskip("dask.dataframe")
    frame, arms = sites(design=design)
    frame = frame.assign(arm=arms).sort_values("site", ignore_index=True).astype({"site": str})
    frame.loc[550:, ["site", "before"]] = np.nan
    arms = frame.pop("arm")

    def family():
        return RobustMixture(adjusted(design, Lift), horizon=600, nan_policy="omit")

    expected = family().fit(frame, arms).interval(0.1)
    running = family()
    for rows in np.split(np.arange(600), [40, 100, 300, 550]):
        running.partial_fit(frame.iloc[rows], arms.iloc[rows])
        running = pickle.loads(pickle.dumps(running))
    assert_allclose(running.interval(0.1), expected)
    parts = dd.from_pandas(frame.assign(arm=arms), npartitions=4)
    assert_allclose(family().fit(parts[list(frame)], parts.arm).interval(0.1), expected)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("dtype", ["category", float])
def test_a_covariate_that_is_constant_in_a_segment_costs_nothing(design, dtype):
    frame, arms = sites(90, design)
    frame = frame.assign(part=frame.site, site=frame.site.astype(dtype))
    ci = Segmented(StudentCI(adjusted(design)), "part").fit(frame, arms)
    without = Segmented(StudentCI(Difference(covariates=["before"], **design)), "part")
    assert_allclose(ci.interval(0.1), without.fit(frame.drop(columns="site"), arms).interval(0.1))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("design", DESIGNS)
def test_levels_that_tell_the_arms_apart_leave_no_evidence(design):
    frame, _ = sites(design=design)
    ci = StudentCI(adjusted(design)).fit(frame, frame.site == 2)
    assert np.isinf(ci.interval(0.1)).all()


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("n", "n_levels"), [(50, 48), (600, 200)])
def test_an_id_is_refused(design, n, n_levels):
    frame, arms = sites(n, design)
    frame["site"] = [f"u{row % n_levels}" for row in range(n)]
    with pytest.raises(ValueError, match=r"'site', given as covariates.*clusters="):
        StudentCI(adjusted(design)).fit(frame, arms)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_batch_of_numbers_does_not_join_one_of_levels(design):
    frame, arms = sites(design=design)
    family = RobustMixture(adjusted(design), horizon=600).partial_fit(frame, arms)
    before = family.interval(0.1)
    with pytest.raises(ValueError, match=r"'site'.*numbers in some batches"):
        family.partial_fit(frame.astype({"site": int}), arms)
    assert_allclose(family.interval(0.1), before)
