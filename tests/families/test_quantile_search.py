"""The searches of the quantile families, against a try of every count."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from ebyframe.families import Quantile, QuantileDifference, _quantile


def log_evalues(size, chance, horizon, tails):
    """The one-sided beta-binomial mixture at every count, from its definition."""
    ratio = optimize.brentq(lambda r: r - np.log1p(r) + 2 * np.log(0.02 / tails), 1, 99)
    weight, ones = (horizon or size) / ratio, np.arange(size + 1)
    a, b = chance * weight, (1 - chance) * weight
    mixed = special.betaln(a + ones, b + size - ones) - special.betaln(a, b)
    side = stats.beta.logsf(chance, a + ones, b + size - ones) - stats.beta.logsf(chance, a, b)
    return mixed + side - ones * np.log(chance) - (size - ones) * np.log1p(-chance)


def every_pair(first, second, q, horizon, tails):
    """The log e-value and the difference, for each pair of gaps that the quantiles may lie in."""
    above, below = (
        np.logaddexp(np.log(0.95) + log_evalues(len(x), chance, horizon, tails), np.log(0.05))
        for x, chance in [(first, 1 - q), (second, q)]
    )
    low, high = np.append(-np.inf, np.unique(first)), np.append(np.unique(second), np.inf)
    logs = above[(first > low[:, None]).sum(1), None] + below[(second < high[:, None]).sum(1)]
    return logs - np.log(tails), low[:, None] - high


@pytest.mark.parametrize("sizes", [(1, 2), (9, 700), (400, 400), (600, 150)])
@pytest.mark.parametrize("digits", [0, 1, 9])
@pytest.mark.parametrize(
    ("q", "side", "horizon"), [(0.5, "both", None), (0.9, "lower", 300), (0.2, "upper", None)]
)
def test_a_difference_agrees_with_every_pair(sizes, digits, q, side, horizon, rng):
    y = np.repeat([1, 0], sizes)
    x = (rng.exponential(size=len(y)) + 0.4 * y).round(digits)
    fitted = QuantileDifference(q, side=side, horizon=horizon, nan_policy="omit")
    fitted.fit(np.append(x, [np.nan, np.nan])[:, None], np.append(y, [0, 1]))
    thetas, alphas = np.array([-3.03, -0.03, 0.43, 0.83, 5.03]), np.array([0.9, 0.05, 1e-9])
    logs, ends = np.full(5, -np.inf), {1: np.full(3, -np.inf), -1: np.full(3, np.inf)}
    ways = {"both": [1, -1], "lower": [1], "upper": [-1]}[side]
    for way in ways:
        samples = [x[y == 1], x[y == 0]][::way]
        table, gaps = every_pair(*samples, q, horizon and horizon / 2, len(ways))
        logs = np.maximum(logs, [table[gaps <= way * theta].min() for theta in thetas])
        ends[way] = way * np.array([gaps[table < -np.log(alpha)].min() for alpha in alphas])
    np.testing.assert_allclose(fitted.log_evalue(thetas, [0] * 5), logs, atol=1e-7)
    lower, upper = fitted.interval(alphas, [0] * 3)
    np.testing.assert_allclose([lower, upper], [ends[1], ends[-1]], atol=1e-12)
    assert (lower <= ends[1]).all()
    assert (upper >= ends[-1]).all()


def test_a_tail_that_all_but_underflows_is_capped_by_the_later_counts():
    n, ones = 10_000, np.arange(3005, 3020)
    X = np.vstack([np.arange(n)[:, None] < ones, np.zeros(len(ones))])
    fitted = QuantileDifference(side="lower").fit(X, np.repeat([1, 0], [n, 1]))
    above, below = (0.05 + 0.95 * np.exp(log_evalues(x, 0.5, None, 1)[:4000]) for x in (n, 1))
    expected = [np.log(above[count:].min() * below[0]) for count in ones]
    alone = [fitted.log_evalue(0.5, [at])[0] for at in range(len(ones))]
    np.testing.assert_allclose(alone, expected, atol=1e-7)


@pytest.mark.parametrize("effect", [0, 0.1, 30])
def test_few_counts_are_tried(effect, rng, monkeypatch):
    tried, compute = [], _quantile.binomial_log_evalue

    def counting(counts, *rest):
        tried.extend(counts if rest[-1] == "lower" else [])
        return compute(counts, *rest)

    monkeypatch.setattr(_quantile, "binomial_log_evalue", counting)
    y = rng.integers(2, size=200_000)
    fitted = QuantileDifference().fit(rng.normal(effect * y)[:, None], y)
    fitted.log_evalue(0), fitted.interval(0.01)
    assert 0 < len(tried) < len(y) / 20


def test_columns_that_share_entries_keep_their_own_ends(rng):
    X = rng.normal(size=(80, 6))
    X[:30, 2:4], X[:1, 5] = np.nan, np.nan
    alphas = [0.1, 0.001, 0.1, 0.1, 0.1, 0.02]
    found = Quantile(0.7, side="lower", nan_policy="omit").fit(X).interval(alphas).lower
    for column, alpha, end in zip(X.T, alphas, found, strict=True):
        x = column[~np.isnan(column)]
        logs = log_evalues(len(x), 0.3, None, 1)[(x > x[:, None]).sum(1)]
        assert end == x[logs < -np.log(alpha)].min()
