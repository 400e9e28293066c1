"""Data that deny an assumption, ids that are spelled twice, and evidence that was called none."""

import numpy as np
import pandas as pd
import pytest
from catalog import assert_same_intervals
from scipy import stats

from ebyframe import CalibratedEBY, Counts, Moments
from ebyframe.classical import ClopperPearsonCI, PoissonCI, RobustCI, StudentCI, TwoProportionCI
from ebyframe.compose import Segmented
from ebyframe.estimands import Difference, Lift, Mean, OneVsRest
from ebyframe.exceptions import (
    ApproximationWarning,
    DataQualityWarning,
    GuaranteeWarning,
    NoEvidenceWarning,
)
from ebyframe.families import (
    Betting,
    GammaPoisson,
    PoissonModel,
    StudentMixture,
    UniversalInference,
)


def rates(first, second, exposures=(100, 100)):
    pairs = zip("ab", (first, second), exposures, strict=True)
    return {arm: Counts(count, total, exposure=True) for arm, count, total in pairs}


@pytest.mark.parametrize(
    ("first", "second", "exposures"), [(60, 75, (100, 100)), (0, 7, (0.3, 2e4)), (900, 0, (5, 7))]
)
def test_two_rates_are_compared_by_the_conditional_binomial(first, second, exposures):
    share = np.array(stats.binomtest(second, first + second).proportion_ci(0.9))
    with np.errstate(divide="ignore"):
        expected = share / (1 - share) * exposures[0] / exposures[1]
    fitted = TwoProportionCI("ratio").fit(rates(first, second, exposures))
    np.testing.assert_allclose(np.ravel(fitted.interval(0.1)), expected, rtol=1e-5)
    assert fitted.parameter_info_.description.startswith("ratio of rates")


def test_a_lift_of_rates_covers_where_the_reading_as_trials_does_not(rng):
    np.testing.assert_allclose(
        np.ravel(RobustCI(Lift()).fit(rates(60, 75)).interval(0.1)), [-0.06, 0.66], atol=0.06
    )
    counts = rng.poisson([[60], [75]], (2, 4000)).clip(max=99)
    trials = RobustCI(Lift()).fit({at: Counts(x, 100) for at, x in enumerate(counts)})
    assert "trials" in trials.parameter_info_.description
    assert np.mean(trials.pvalue(0.25) < 0.1) > 0.2
    assert np.mean(RobustCI(Lift()).fit(rates(*counts)).pvalue(0.25) < 0.1) <= 0.1


def test_an_exposure_is_kept_by_sums_and_refused_as_trials():
    both = Counts([3, 0], 0.5, exposure=True) + Counts([4, 0], 2.0, exposure=True)
    np.testing.assert_allclose(
        RobustCI().fit(both).interval(0.05).upper,
        PoissonCI().fit(both).interval(0.05).upper,
        rtol=0.02,
    )
    assert RobustCI(OneVsRest()).fit(rates(60, 75)).estimate_ == pytest.approx([-0.15, 0.15])
    with pytest.raises(ValueError, match="exposure=True. For a rate use PoissonCI"):
        ClopperPearsonCI().fit(both)
    with pytest.raises(ValueError, match="to all or to none"):
        RobustCI(Lift()).fit({"a": Counts(3, 9), "b": Counts(3, 9, exposure=True)})
    with pytest.raises(ValueError, match="say so: Counts"):
        RobustCI(Lift()).fit({"a": Counts(3, 9.5), "b": Counts(3, 9.5)})


@pytest.mark.parametrize(
    "method",
    [PoissonCI(), GammaPoisson(), UniversalInference(PoissonModel()), Segmented(PoissonCI(), 0)],
    ids=repr,
)
def test_counts_that_vary_too_much_are_warned_of(rng, method):
    X = rng.negative_binomial(0.5, 0.2, (200, 5))
    X[:, 0] = 1
    with pytest.warns(ApproximationWarning, match="more than Poisson.*RobustCI"):
        method.fit(X)


def test_so_are_their_moments_and_batches_but_not_poisson_counts(rng):
    X = rng.negative_binomial(0.5, 0.2, (200, 5))
    with pytest.warns(ApproximationWarning, match="more than Poisson"):
        PoissonCI().fit(Moments.from_data(X))
    with pytest.warns(ApproximationWarning, match="more than Poisson"):
        GammaPoisson(horizon=200).partial_fit(X[:1]).partial_fit(X[1:])
    for n, mean in [(3, 0.5), (30, 0.05), (2000, 0.002), (200, 40)] * 10:
        assert not PoissonCI().fit(rng.poisson(mean, (n, 50))).parameter_info_.doubts


@pytest.mark.parametrize("pattern", ["split{}_test_score", "fold {}"])
def test_folds_are_not_called_exact(rng, pattern):
    X = pd.DataFrame(rng.normal(size=(5, 3)), map(pattern.format, range(5)))
    with pytest.warns(GuaranteeWarning, match="folds.*Score"):
        assert "This is exact" not in CalibratedEBY().fit(X).report([0]).guarantee
    assert "This is exact" in CalibratedEBY().fit(X.set_axis([*"vwxyz"])).report([0]).guarantee


def test_a_tail_that_other_columns_show_is_warned_of_and_a_cap_holds(rng):
    X = (rng.random((3000, 20)) < 0.1) * rng.lognormal(size=(3000, 20))
    RobustCI().fit(X)
    X *= np.where(rng.random(X.shape) < 0.02, 50, 1)
    with pytest.warns(ApproximationWarning, match="cap the values"):
        RobustCI().fit(X)
    capped = sum(
        p * stats.lognorm(1, scale=s).expect(lambda x: min(x, 10))
        for p, s in [(0.098, 1), (0.002, 50)]
    )
    assert (Betting((0, 10)).fit(X.clip(max=10)).pvalue(capped) > 0.1 / 20).all()


def test_a_clustered_mean_says_what_it_is_over(rng):
    X = pd.DataFrame({"x": rng.normal(size=60), "c": np.arange(60) % 12})
    info = StudentCI(Mean(clusters="c")).fit(X).parameter_info_
    assert (info.description, info.n_clusters) == ("mean (over rows, not over clusters)", 12)


@pytest.mark.parametrize("spell", [str, " {}".format, "{:03}".format, "{}.0".format, float])
def test_an_id_that_is_spelled_twice_is_one_cluster(rng, spell):
    ids = np.arange(80) % 10
    X = pd.DataFrame({"x": rng.normal(size=10)[ids] + rng.normal(size=80), "c": ids})
    exports = X[:40], X[40:].assign(c=[*map(spell, ids[40:].tolist())])
    family = StudentMixture(Mean(clusters="c"), horizon=80)
    expected = CalibratedEBY(family).fit(X).constructor_
    assert_same_intervals(CalibratedEBY(family).fit(pd.concat(exports)).constructor_, expected)
    assert_same_intervals(family.partial_fit(exports[0]).partial_fit(exports[1]), expected)


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (2.0**60 + 4096 * np.arange(4), "lost their last digits"),
        (np.float32([1, 2, 3, 2**25]), "lost their last digits"),
        (["Ann", "ann", "Bo", "Cy"], "differ only in case"),
    ],
)
def test_ids_that_may_have_merged_or_split_are_warned_of(rng, ids, message):
    X = pd.DataFrame({"x": rng.normal(size=40), "c": np.tile(ids, 10)})
    with pytest.warns(DataQualityWarning, match=message):
        StudentCI(Mean(clusters="c")).fit(X)


def test_a_lift_from_nothing_names_the_methods_with_a_bound():
    with pytest.warns(NoEvidenceWarning, match="no upper end.*TwoProportionCI.*randomized=True"):
        RobustCI(Lift()).fit({"a": Counts(0, 1000), "b": Counts(25, 1000)})


@pytest.mark.parametrize(
    ("solved", "category"), [(300, NoEvidenceWarning), (299, ApproximationWarning)]
)
def test_a_nearly_perfect_model_in_clusters_is_led_to_a_bound(solved, category):
    X = pd.DataFrame({"solved": 1.0 * (np.arange(300) < solved), "c": np.arange(300) // 5})
    with pytest.warns(category, match=r"bounds=\(0, 1\)"):
        RobustCI(Mean(clusters="c")).fit(X)
    (lower,), (upper,) = RobustCI(Mean(clusters="c", bounds=(0, 1))).fit(X).interval(0.1)
    # Between the bounds for 60 all-or-nothing clusters and for 300 independent tasks.
    assert 0.05 ** (1 / 60) - 0.01 < lower < 0.05 ** (1 / 300)
    assert solved / 300 <= upper <= 1


def test_bounds_on_zeros_and_ones_give_the_exact_interval(rng):
    X = 1.0 * (rng.random((25, 6)) < np.linspace(0, 1, 6))
    assert_same_intervals(RobustCI(Mean(bounds=(0, 1))).fit(X), ClopperPearsonCI().fit(X))
    with pytest.raises(ValueError, match="outside bounds"):
        RobustCI(Mean(bounds=(0, 1))).fit(2 * X)


def test_a_constant_arm_in_shared_clusters_gets_a_bound():
    y, site = np.arange(2000) % 2, np.arange(2000) // 20
    X = pd.DataFrame({"crash": 1.0 * (np.arange(2000) % 14 == 1), "site": site})
    (lower,), (upper,) = RobustCI(Difference(clusters="site")).fit(X, y).interval(0.05)
    assert 0.1 < lower < 1 / 7 < upper < 0.2
