"""Named metrics, of which some are ratios, against the parts and against the delta method."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ebyframe.classical import RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference, Lift, Ratio
from ebyframe.estimands._metric_effects import MetricEffects
from ebyframe.families import RobustMixture

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.EbyframeWarning")
METRICS = {"per view": ("clicks", "views"), "money": "spend", "clicks": "clicks"}
RATIO = {"per view": ("clicks", "views")}
DESIGNS = [
    {},
    {"clusters": "user"},
    {"weights": "weight"},
    {"covariates": ["before", "site"]},
    {"strata": "day"},
    {"covariates": ["before"], "clusters": "user", "weights": "weight", "strata": "day"},
]
each_design = pytest.mark.parametrize("design", DESIGNS, ids="+".join)
# The longer tests take the other designs only in the slow run.
main_designs = pytest.mark.parametrize(
    "design",
    [
        pytest.param(design, marks=() if list(design) in ([], ["strata"]) else pytest.mark.slow)
        for design in DESIGNS
    ],
    ids="+".join,
)
each_measure = pytest.mark.parametrize("relative", [False, True])


def visits(n=900, n_arms=2):
    rng = np.random.default_rng(0)
    day = rng.integers(3, size=n)
    arms = (rng.random(n) < 0.3 + 0.15 * day) * rng.integers(1, n_arms, n)
    before = rng.normal(size=n)
    views = 1 + rng.poisson(np.exp(1 + 0.5 * before + 0.3 * day))
    frame = pd.DataFrame(
        {
            "clicks": rng.binomial(views, 0.1 + 0.1 * day + 0.1 * arms).astype(float),
            "views": views.astype(float),
            "spend": rng.exponential(1 + arms),
            "before": before,
            "site": rng.choice(["a", "b", "c"], n),
            "user": rng.integers(150, size=n),
            "weight": rng.uniform(1, 2, n),
            "day": day,
            "place": rng.integers(2, size=n),
        }
    )
    return frame, arms


def robust(estimand):
    return RobustCI(estimand, randomized=True, nan_policy="omit")


def columns_of(design):
    return [name for names in design.values() for name in np.atleast_1d(names).tolist()]


@each_measure
@pytest.mark.parametrize("design", [{}, *DESIGNS[1:3], DESIGNS[4]], ids=str)
def test_a_ratio_follows_the_delta_method(design, relative):
    frame, arms = visits(400)
    values = frame[["clicks", "views"]].to_numpy()
    weight = frame.weight.to_numpy() if "weights" in design else np.ones(len(frame))
    strata = frame.day.to_numpy() if "strata" in design else np.zeros(len(frame))

    def ratios(weight):
        """Each arm's ratio of two means, which are averaged by the strata's shares."""
        means = np.zeros((2, 2))
        for stratum, arm in np.ndindex(int(strata.max()) + 1, 2):
            rows = (strata == stratum) & (arms == arm)
            share = weight[strata == stratum].sum() / weight.sum()
            means[arm] += share * np.average(values[rows], axis=0, weights=weight[rows])
        return means[:, 0] / means[:, 1]

    def effect(weight):
        control, treated = ratios(weight)
        return treated / control - 1 if relative else treated - control

    # A unit's influence is the derivative of the effect in that unit's weight.
    units = frame.user.to_numpy() if "clusters" in design else np.arange(len(frame))
    nudged = [effect(weight * (1 + 1e-6 * (units == unit))) for unit in np.unique(units)]
    influence = (np.array(nudged) - effect(weight)) / 1e-6
    ci = StudentCI(MetricEffects(RATIO, relative=relative, **design)).fit(frame, arms)
    assert_allclose(ci.estimate_, effect(weight))
    assert_allclose(ci.parameter_info_.compared[:, 0], ratios(weight)[::-1])
    # The small-sample corrections only add to the error.
    assert 1 <= ci.stderr_[0] / np.linalg.norm(influence) < 1.04


@pytest.mark.parametrize("design", [{}, DESIGNS[1], DESIGNS[3]], ids=str)
def test_a_difference_of_ratios_is_that_of_ratio(design):
    frame, arms = visits()
    ci = RobustCI(MetricEffects(RATIO, relative=False, **design)).fit(frame, arms)
    expected = RobustCI(Ratio("clicks", "views", **design)).fit(frame, arms)
    assert_allclose(ci.interval(0.1), expected.interval(0.1))


@main_designs
@pytest.mark.parametrize(("relative", "against"), [(True, None), (False, "rest")])
def test_a_mean_beside_a_ratio_keeps_its_numbers(design, relative, against):
    frame, arms = visits(n_arms=3)
    frame.loc[::7, "views"] = np.nan
    frame.loc[::11, "spend"] = np.nan

    def fit(estimand, X):
        return Segmented(robust(estimand), "place", depth=1, against=against).fit(X, arms)

    ci = fit(MetricEffects(METRICS, relative=relative, **design), frame)
    plain = frame[["spend", "clicks", "place", *columns_of(design)]]
    expected = fit((Lift if relative else Difference)(**design), plain)
    names = ci.parameter_names_.get_level_values(-1)
    assert list(names[:6]) == [*METRICS, *METRICS]
    is_mean = names != "per view"
    ends = np.array(ci.interval(0.1))
    assert_allclose(ends[:, is_mean], expected.interval(0.1))
    assert np.isfinite(ends).all()
    for field in ("compared", "change", "count"):
        own = getattr(ci.parameter_info_, field)[..., is_mean]
        assert_allclose(own, getattr(expected.parameter_info_, field))


@each_design
def test_a_denominator_of_twos_halves_the_mean(design):
    frame, arms = visits()
    metrics = {"ratio": ("clicks", "two"), "mean": "half"}
    frame = frame.assign(two=2.0, half=frame.clicks / 2)
    ci = robust(MetricEffects(metrics, relative=True, **design)).fit(frame, arms)
    assert_allclose(*ci.estimate_)
    assert_allclose(*np.transpose(ci.interval(0.1)), rtol=0.02)


@main_designs
def test_batches_and_partitions_merge_and_a_ratio_keeps_its_whole_rows(design):
    dd = pytest.importorskip("dask.dataframe")
    frame, arms = visits()
    frame.loc[::7, "views"] = np.nan
    frame.loc[::11, "clicks"] = np.nan

    def family():
        estimand = MetricEffects(METRICS, relative=True, **design)
        return RobustMixture(estimand, horizon=900, randomized=True, nan_policy="omit")

    expected = family().fit(frame, arms).interval(0.1)
    running = family()
    for rows in np.split(np.arange(900), [3, 300]):
        running = pickle.loads(pickle.dumps(running.partial_fit(frame.iloc[rows], arms[rows])))
    assert_allclose(running.interval(0.1), expected)
    parts = dd.from_pandas(frame.assign(arm=arms), npartitions=3)
    assert_allclose(family().fit(parts[list(frame)], parts.arm).interval(0.1), expected)
    whole = frame.dropna()
    assert_allclose(family().fit(whole, arms[whole.index]).estimate_[0], running.estimate_[0])


def test_covariates_go_by_the_metrics_names():
    frame, arms = visits()

    def estimates(covariates):
        estimand = MetricEffects(METRICS, relative=False, covariates=covariates)
        return StudentCI(estimand).fit(frame, arms).estimate_

    own = estimates({"per view": "before", "money": ["site"]})
    assert_allclose(own, [estimates(["before"])[0], estimates(["site"])[1], estimates(None)[2]])


@pytest.mark.parametrize(
    ("design", "relative"), [({}, False), ({}, True), (DESIGNS[1], True), (DESIGNS[4], True)]
)
def test_a_denominator_near_zero_gives_no_evidence(design, relative):
    frame, arms = visits()
    noise = np.random.default_rng(1).normal(size=900)
    kind = Lift if relative else Difference
    alone = robust(kind(**design)).fit(frame[["spend", "clicks", *columns_of(design)]], arms)
    alone = alone.interval(0.001)
    for views in (noise, 0.0):
        X = frame.assign(views=frame.views.where(arms == 0, views))
        ci = robust(MetricEffects(METRICS, relative=relative, **design)).fit(X, arms)
        lower, upper = ci.interval(0.001)
        assert lower[0] <= -1
        assert upper[0] == np.inf
        assert_allclose([lower[1:], upper[1:]], alone)


@each_design
def test_a_control_with_no_clicks_gives_a_lower_end(design):
    frame, arms = visits()
    frame["clicks"] *= arms
    ci = robust(MetricEffects(RATIO, relative=True, **design)).fit(frame, arms)
    lower, upper = ci.interval(0.1)
    assert 0 < lower[0] < upper[0] == np.inf


@pytest.mark.parametrize(
    ("metrics", "arguments", "message"),
    [
        ({}, {}, "at least one"),
        ({"r": ("clicks", "view")}, {}, "Did you mean 'views'"),
        ({"r": ("clicks", "clicks")}, {}, "two different"),
        ({"r": ("clicks", "views", "spend")}, {}, "numerator, denominator"),
        ({"r": ("clicks", "site")}, {}, "'site'.*text"),
        (RATIO, {"covariates": ["views"]}, "'views' has more than one role"),
        (RATIO, {"weights": "views"}, "'views' has more than one role"),
        (RATIO, {"covariates": {"clicks": "before"}}, "no metric's name"),
        (RATIO, {"strata": "before"}, "No stratum"),
    ],
)
def test_refusals(metrics, arguments, message):
    with pytest.raises(ValueError, match=message):
        robust(MetricEffects(metrics, relative=True, **arguments)).fit(*visits())
