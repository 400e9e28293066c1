"""The parts of an experiment that is looked at as it runs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from ebyframe._analyses.experiment_parts import experiment_parts
from ebyframe.compose._segmented import against_the_rest
from ebyframe.estimands import Difference, Lift
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.families._planned_eci import Tuning, how_far, one_look
from ebyframe.sequential import Look, Monitor, ShippingRule

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.NoEvidenceWarning")


def users(n_rows=3000, n_arms=3):
    rng = np.random.default_rng(0)
    arm = pd.Series(rng.integers(n_arms, size=n_rows))
    X = pd.DataFrame({"app": rng.choice(["ios", "web"], n_rows)})
    X["spend"] = rng.exponential(1 + (arm == 1) * (X["app"] == "ios"))
    X["visit"] = rng.random(n_rows) < 0.3
    return X, arm


def parts(estimand=None, segments=("app",), horizon=2000, **arguments):
    arguments = {"nan_policy": "raise", "delta": 0.1, **arguments}
    return experiment_parts(estimand or Lift(0), segments, horizon=horizon, **arguments)


def every_interval(inference):
    return inference.reporter_.report().to_frame()[["estimate", "lower", "upper", "alpha"]]


@pytest.mark.parametrize("tuning", [Tuning(0.1, 1), Tuning(0.05, 60)])
def test_the_evalue_is_a_martingale_of_brownian_motion_with_mean_at_most_1(tuning):
    def expected(log_evalue, start, before, after):
        def weighted(motion):
            log_density = stats.norm.logpdf(motion, start, np.sqrt(after - before))
            return np.exp(log_evalue(np.abs(motion) / np.sqrt(after), after) + log_density)

        grid = np.linspace(-80, 80, 40_001)
        return integrate.trapezoid(weighted(grid), grid)

    total = expected(tuning.log_running, 0, 0, 1) + expected(tuning.log_late, 0, 0, 3)
    assert total == pytest.approx(1, rel=1e-4)
    for log_evalue in (tuning.log_running, tuning.log_late):
        now = np.exp(log_evalue(np.array(1.2 / np.sqrt(0.3)), 0.3))
        assert expected(log_evalue, 1.2, 0.3, 0.8) == pytest.approx(now, rel=1e-4)


@pytest.mark.parametrize(
    "design",
    [
        "primary",
        "clusters",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("plain", "omitted", "covariates")),
    ],
)
def test_fit_and_partial_fit_agree_at_every_look_with_a_pickle_between(design):
    X, arm = users()
    arguments = {
        "primary": {"primary": ["spend"]},
        "omitted": {"nan_policy": "omit"},
        "clusters": {"estimand": Difference(0, clusters="user")},
        "covariates": {"estimand": Difference(0, covariates=["before"])},
    }.get(design, {})
    if design == "omitted":
        X.loc[::7, "spend"] = np.nan
    if design == "clusters":
        X["user"] = X.index // 3
        arm = arm[X["user"]].reset_index(drop=True)
    if design == "covariates":
        X["before"] = np.random.default_rng(1).normal(size=len(X))
    running = parts(**arguments)
    for stop in (1000, 2300, 3000):
        start = how_far(running.reporter_.constructor_).n_rows if stop > 1000 else 0
        running = pickle.loads(pickle.dumps(running.partial_fit(X[start:stop], arm[start:stop])))
        whole = parts(**arguments).fit(X[:stop], arm[:stop])
        pd.testing.assert_frame_equal(every_interval(running), every_interval(whole))
        assert running.report().names.equals(whole.report().names)
    gaps = against_the_rest(running)
    pd.testing.assert_frame_equal(every_interval(gaps), every_interval(against_the_rest(whole)))
    assert "at any stopping time" in gaps.report().guarantee


def test_the_gaps_are_those_of_a_fit_against_the_rest():
    X, arm = users()
    direct = parts().set_params(reporter__constructor__constructor__against="rest").fit(X, arm)
    gaps = against_the_rest(parts().fit(X, arm))
    pd.testing.assert_frame_equal(every_interval(gaps), every_interval(direct))
    assert len(gaps.report())


def test_findings_are_kept_past_the_horizon_and_later_rows_still_count():
    X, arm = users(22_000)
    X.loc[2000:, "visit"] |= (arm == 2) & (X.index % 4 == 0)
    at_horizon = parts().fit(X[:2000], arm[:2000])
    assert at_horizon.parameter_info_.at_horizon
    found = set(at_horizon.report().names)
    assert found
    assert ("all", 2, "visit") not in found
    with pytest.warns(GuaranteeWarning, match="changed since the horizon"):
        assert set(parts().fit(X, arm).report().names) >= found | {("all", 2, "visit")}
    X.loc[2000:, "spend"] = 1.0
    with pytest.warns(GuaranteeWarning, match="changed since the horizon"):
        assert set(parts().fit(X, arm).report().names) >= found


@pytest.mark.parametrize("n_rows", [700, 2000, 20_000])
def test_the_ends_are_where_the_evalue_is_1_over_alpha(n_rows):
    eci = parts(Difference(0)).fit(*users(n_rows)).reporter_.constructor_
    _, upper = eci.interval(0.01)
    inside = eci.evalue(upper - 1e-7)
    outside = eci.evalue(upper + 1e-7)
    assert (inside <= 100).all()
    assert (outside >= 100).all()
    assert (upper > one_look(eci).interval(0.01).upper).all()


def test_no_rows_are_kept():
    sizes = [len(pickle.dumps(parts().partial_fit(*users(n)))) for n in (3000, 30_000)]
    assert sizes[1] < 1.1 * sizes[0]


@pytest.mark.parametrize(("column", "name"), [("arm", "the arm"), ("spend", "'spend'")])
def test_a_sorted_table_is_refused_once_it_runs_past_the_horizon(column, name):
    X, arm = users()
    order = X.assign(arm=arm).sort_values(column).index
    with pytest.raises(ValueError, match=f"sorted or grouped by {name}"):
        parts().fit(X.loc[order], arm[order])


def test_before_the_horizon_the_order_of_outcomes_plays_no_part():
    X, arm = users(1500)
    order = X.sort_values("visit").index
    intervals = every_interval(parts().fit(X.loc[order], arm[order]))
    pd.testing.assert_frame_equal(intervals, every_interval(parts().fit(X, arm)))


def test_a_common_segment_that_joins_late_is_warned_of_and_a_rare_one_is_not():
    X, arm = users(1500)
    X.loc[1400:1402, "app"] = "tv"
    parts().fit(X, arm)
    X.loc[1400:, "app"] = "tv"
    with pytest.warns(GuaranteeWarning, match="none of 'app=tv'"):
        parts().fit(X, arm)


def test_a_cluster_that_comes_back_is_refused_and_changes_nothing():
    X, _ = users(1200)
    X["user"] = X.index // 3 % 300
    arm = X["user"] % 2
    running = parts(Difference(0, clusters="user")).partial_fit(X[:900], arm[:900])
    with pytest.raises(ValueError, match="get more rows"):
        running.partial_fit(X[900:], arm[900:])
    with pytest.raises(ValueError, match="get more rows"):
        running.fit(X, arm)
    assert how_far(running.reporter_.constructor_) == (900, 2000)


def test_strata_are_refused():
    X, arm = users(100)
    with pytest.raises(ValueError, match="strata cannot go with a horizon"):
        parts(Lift(0, strata="app"), segments=()).fit(X, arm)


@pytest.mark.slow
def test_a_dask_frame_is_taken_unless_the_horizon_falls_within_it():
    dd = pytest.importorskip("dask.dataframe")
    X, arm = users(1500)
    frame = dd.from_pandas(X.assign(arm=arm), npartitions=2)
    fitted = parts().fit(frame[list(X)], frame["arm"])
    np.testing.assert_allclose(every_interval(fitted), every_interval(parts().fit(X, arm)))
    with pytest.raises(ValueError, match="rows in memory"):
        parts(horizon=1000).fit(frame[list(X)], frame["arm"])


@pytest.mark.parametrize(
    ("n_arms", "goal", "treatment", "action"),
    [(2, "spend", None, "ship"), (3, "spend", 1, "ship"), (3, "visit", 2, "do not ship")],
)
def test_a_monitor_decides_on_the_overall_effects(n_arms, goal, treatment, action):
    X, arm = users(n_arms=n_arms)
    looks = [Look(at, X[at : at + 600], arm[at : at + 600]) for at in range(0, 3000, 600)]
    rule = ShippingRule({goal: "up"}, treatment=treatment)
    monitor = Monitor(parts(primary=["spend"]), rule).run(looks)
    assert monitor.decision.action == action
    assert "not yet named" not in monitor.decision.reason
    assert (monitor.stopping_time == 1800) == (action == "do not ship")
