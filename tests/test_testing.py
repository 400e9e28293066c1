import numpy as np
import pytest
from catalog import KnownVariance

from ebyframe.families import NormalMixture
from ebyframe.testing import check_evalue_family


def sampler(rng):
    return rng.normal(size=(100, 4))


@pytest.mark.parametrize("family", [KnownVariance(), NormalMixture(sigma=1)])
@pytest.mark.slow
def test_valid_families_pass(family):
    found = check_evalue_family(family, sampler, 0, n_runs=1000)
    assert 0.5 < found.mean_evalue < 1.5 and found.coverage[0.05] > 0.95


class Doubled(KnownVariance):
    def _log_evalue(self, theta, index):
        return super()._log_evalue(theta, index) + np.log(2)


class DoubledMixture(NormalMixture):
    def _log_evalue(self, theta, index):
        return super()._log_evalue(theta, index) + np.log(2)

    def _interval(self, alpha, index):
        return super()._interval(2 * alpha, index)


class TunesItsInterval(KnownVariance):
    def _interval(self, alpha, index):
        half = np.sqrt(2 * np.log(2 / alpha) / self.n_)
        return self.estimate_[index] - half, self.estimate_[index] + half


class TunesItsBet(KnownVariance):
    def _interval(self, alpha, index):
        self.bet = np.sqrt(2 * np.log(2 / alpha[0]) / self.n_)
        return super()._interval(alpha, index)


class Overconfident(KnownVariance):
    def _log_evalue(self, theta, index):
        return 3 * super()._log_evalue(theta, index)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (Doubled(), "mean above 1"),
        (DoubledMixture(sigma=1), "mean above 1"),
        (TunesItsInterval(), "tunes on alpha"),
        (TunesItsBet(), "tunes on alpha"),
        (Overconfident(), "mean above 1"),
    ],
)
@pytest.mark.slow
def test_wrong_families_are_caught(family, message):
    with pytest.raises(AssertionError, match=message):
        check_evalue_family(family, sampler, 0, n_runs=1500)
