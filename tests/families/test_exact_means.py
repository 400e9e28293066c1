"""The mean of each e-value at the truth, by enumeration or quadrature."""

import itertools

import numpy as np
import pytest
from catalog import label, with_sides
from scipy import integrate, stats
from sklearn.base import clone

from ebyframe import Counts, Moments
from ebyframe import families as f

pytestmark = pytest.mark.filterwarnings("ignore::ebyframe.exceptions.EbyframeWarning")

# A large tune_alpha makes small bets, under which a flaw shows even in a few rows.
BOUNDED = [
    family.set_params(tune_alpha=tune, horizon=horizon)
    for tune in (0.01, 0.7)
    for horizon in (None, 4)
    for family in (
        f.Hoeffding(),
        f.Bernstein(variance=0.25),
        f.EmpiricalBernstein(),
        f.Betting(),
        f.Catoni(0.25),
        f.NormalMixture(sigma=0.5),
    )
]


def every_sequence(values, chances, n):
    """Each possible sample as a column, and its probability."""
    picks = np.array(list(itertools.product(range(len(values)), repeat=n))).T
    return np.array(values, dtype=float)[picks], np.array(chances)[picks].prod(axis=0)


@pytest.mark.parametrize("family", with_sides(BOUNDED), ids=label)
@pytest.mark.parametrize("chances", [(0.9, 0.05, 0.05), (0.5, 0.0, 0.5), (0.02, 0.18, 0.8)])
def test_bounded_means(family, chances):
    values = (0, 0.3, 1)
    X, weights = every_sequence(values, chances, 7)
    assert weights @ clone(family).fit(X).evalue(np.dot(values, chances)) <= 1 + 1e-12


@pytest.mark.parametrize("horizon", [None, 3])
def test_one_sided_betting_is_a_fair_game(horizon):
    X, weights = every_sequence((0, 0.3, 1), (0.6, 0.3, 0.1), 7)
    fitted = f.Betting(side="lower", horizon=horizon).fit(X)
    assert weights @ fitted.evalue(0.19) == pytest.approx(1, abs=1e-12)
    assert weights @ fitted.evalue(0.18) > 1.01


def stopped_mean(family, theta):
    """The largest mean of the e-value over all stopping rules, by backward induction."""
    value = None
    for n in range(9, 0, -1):
        X, _ = every_sequence((0, 1), (1 - theta, theta), n)
        now = clone(family).fit(X).evalue(theta)
        value = now if value is None else np.maximum(now, value.reshape(-1, 2) @ [1 - theta, theta])
    return value @ [1 - theta, theta]


@pytest.mark.parametrize(
    "family", with_sides([*(b for b in BOUNDED if b.horizon), f.BetaBinomial(horizon=4)]), ids=label
)
def test_best_stopping_rule_gains_nothing(family):
    assert stopped_mean(family, 0.3) <= 1 + 1e-12


def test_refitting_a_fixed_sample_family_does_gain():
    assert stopped_mean(f.BetaBinomial(), 0.3) > 1 + 1e-6


@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize("propensity", [0.5, 0.2])
def test_betting_difference_is_a_fair_game(side, propensity):
    n, rates, total = 5, np.array([0.3, 0.8]), 0.0
    X, _ = every_sequence((0, 1), (1, 1), n)
    family = f.BettingDifference(propensity=propensity, control=0, horizon=4, side=side)
    for arms in itertools.product((0, 1), repeat=n):
        chance = rates[list(arms), None]
        weights = (
            np.where(X, chance, 1 - chance).prod(axis=0)
            * np.where(arms, propensity, 1 - propensity).prod()
        )
        fitted = clone(family).partial_fit(X, list(arms))
        # With one arm the family declines to use its wealth; the sum needs the wealth itself.
        total += weights @ np.exp(
            fitted._log_evalue(np.full(X.shape[1], 0.5), np.arange(X.shape[1]))
        )
    assert total == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    "family", with_sides([f.BetaBinomial(), f.BetaBinomial(horizon=500)]), ids=label
)
@pytest.mark.parametrize("theta", [1e-4, 0.3, 0.97])
def test_beta_binomial(family, theta):
    ones = np.arange(41)
    log_evalues = clone(family).fit(Counts(ones, 40)).log_evalue(theta)
    assert np.exp(stats.binom.logpmf(ones, 40, theta) + log_evalues).sum() == pytest.approx(
        1, abs=1e-9
    )


@pytest.mark.parametrize(
    "family", with_sides([f.GammaPoisson(), f.GammaPoisson(horizon=50)]), ids=label
)
@pytest.mark.parametrize("theta", [0.01, 3.0])
def test_gamma_poisson(family, theta):
    events = np.arange(1500)
    log_evalues = clone(family).fit(Counts(events, 7.5)).log_evalue(theta)
    assert np.exp(stats.poisson.logpmf(events, 7.5 * theta) + log_evalues).sum() == pytest.approx(
        1, abs=1e-9
    )


@pytest.mark.parametrize(
    "family", with_sides([f.Quantile(0.3), f.Quantile(0.3, horizon=3)]), ids=label
)
@pytest.mark.parametrize(
    "chances", [(0.3, 0.0, 0.7), (0.1, 0.2, 0.7), (0.3, 0.5, 0.2), (0.2, 0.5, 0.3)]
)
def test_quantile_with_ties(family, chances):
    X, weights = every_sequence((0, 1, 2), chances, 7)
    assert weights @ clone(family).fit(X).evalue(1) <= 1 + 1e-12


def mean_over_t(family, law, n):
    angle = np.linspace(-np.pi / 2, np.pi / 2, 40_001)[1:-1]
    z = 3 * np.tan(angle)
    log_evalues = clone(family).fit(Moments(n, z / np.sqrt(n), 1.0)).log_evalue(0)
    near = np.abs(z) < (60 if law.dist.name == "norm" else np.inf)
    density = np.exp(np.minimum(law.logpdf(z) + log_evalues, 500)) * near
    return integrate.simpson(density * 3 / np.cos(angle) ** 2, x=angle)


@pytest.mark.parametrize("side", ["both", "lower", "upper"])
@pytest.mark.parametrize("horizon", [None, 100])
def test_mixtures(side, horizon):
    normal, student = (
        kind(side=side, horizon=horizon) for kind in (f.NormalMixture, f.StudentMixture)
    )
    assert mean_over_t(normal, stats.norm(), 6) == pytest.approx(1, abs=1e-6)
    assert mean_over_t(student, stats.t(5), 6) == pytest.approx(1, abs=1e-6)
    assert mean_over_t(normal, stats.t(5), 6) > 2


def test_stitched_at_a_fixed_size():
    assert mean_over_t(f.Stitched(), stats.norm(), 100) < 1


@pytest.mark.parametrize("method", ["split", "crossfit", "sequential"])
def test_universal_inference_with_a_users_model(method):
    class Coin(f.LikelihoodModel):
        parameter_space = (0, 1)

        def log_density(self, x, theta, nuisance):
            return np.log(np.where(x == 1, theta, 1 - theta))

        def estimate(self, x):
            return (x.sum() + 1) / (len(x) + 2), ()

    X, weights = every_sequence((0, 1), (0.7, 0.3), 9)
    assert weights @ f.UniversalInference(Coin(), method=method).fit(X).evalue(
        0.3
    ) == pytest.approx(1)


def test_stopped_brownian_is_exact_on_a_coarse_grid():
    nodes = np.linspace(-7, 7, 561)
    weights = np.outer(*[stats.norm.pdf(nodes) * (nodes[1] - nodes[0])] * 2).ravel()
    steps = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1) * np.sqrt(2) - 0.2 * 2
    assert weights @ f.StoppedBrownian(step=2.0).fit(steps).evalue(-0.2) == pytest.approx(
        1, abs=1e-3
    )
    # Killing the path only where it is seen, as the paper's formula would, is too generous.
    wealth = 1 + np.cumsum(steps + 0.4, axis=0)
    assert weights @ (wealth[-1] * (wealth > 0).all(axis=0)) > 1.2
