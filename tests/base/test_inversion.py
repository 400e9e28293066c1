import numpy as np
import pytest
from catalog import KnownVariance
from scipy import stats

from ebyframe import EBY, CIConstructor, ECIConstructor, EValueFamily
from ebyframe.selection import BH, EBH, ExcludesNull, PValueBelow

ONE_ROW = [[0.0]]


def family(log_evalue, estimate=0.0, **attributes):
    class Custom(EValueFamily):
        def _fit(self, X, y):
            self.estimate_ = np.full(X.shape[1], estimate)

        def _log_evalue(self, theta, index):
            assert theta.shape == index.shape
            return log_evalue(theta)

    return type("Custom", (Custom,), attributes)()


def test_known_variance_matches_its_closed_form(rng):
    X = rng.normal(size=(400, 5))
    alpha = np.array([1e-12, 1e-3, 0.05, 0.5, 1.0])
    half = np.arccosh(np.exp(2) / alpha) / 40
    lower, upper = KnownVariance().fit(X).interval(alpha)
    np.testing.assert_allclose([X.mean(0) - lower, upper - X.mean(0)], [half, half], rtol=1e-10)


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1.0, 1e9, 1e200])
@pytest.mark.parametrize("offset", [0.0, -3.0, 1e6])
@pytest.mark.parametrize("power", [1, 2, 8])
def test_any_scale_and_errs_outward(scale, offset, power):
    centre = offset * scale
    fitted = family(lambda theta: np.abs((theta - centre) / scale) ** power, centre).fit(ONE_ROW)
    half = np.log(20) ** (1 / power) * scale
    (lower,), (upper,) = fitted.interval(0.05)
    assert lower <= centre - half and centre + half <= upper
    assert upper - lower == pytest.approx(2 * half, rel=1e-8)


@pytest.mark.parametrize(
    ("log_evalue", "expected"),
    [
        (lambda t: -t, (-1, np.inf)),
        (lambda t: t + 100, (-np.inf, -99)),
        (lambda t: 0.5 * np.tanh(t**2), (-np.inf, np.inf)),
        (lambda t: t**2 + 2, (np.inf, -np.inf)),
        (lambda t: np.where(np.abs(t - 3.3) < 1e-3, 0, np.inf), (-np.inf, np.inf)),
        (lambda t: np.full(t.shape, np.inf), (-np.inf, np.inf)),
        (lambda t: np.full(t.shape, np.nan), (-np.inf, np.inf)),
        (lambda t: np.where(np.abs(t) < 2, -np.inf, np.inf), (-2, 2)),
        (lambda t: (1000 * (t - 777)) ** 2, (776.999, 777.001)),
        (lambda t: np.log1p(t**2) * 9 - np.log1p(t**2 / 1.01) * 9, (-np.inf, np.inf)),
    ],
    ids=["lower", "upper", "bounded", "empty", "unseen", "inf", "nan", "step", "far", "overflow"],
)
def test_shapes_of_sets(log_evalue, expected):
    np.testing.assert_allclose(
        np.ravel(family(log_evalue).fit(ONE_ROW).interval(np.exp(-1))), expected, rtol=1e-9
    )


def test_stays_within_the_parameter_space():
    def log_evalue(theta):
        assert ((theta >= 0) & (theta <= 1)).all()
        return 10 * theta

    fitted = family(log_evalue, estimate=-1.0, parameter_space=(0, 1)).fit(ONE_ROW)
    np.testing.assert_allclose(np.ravel(fitted.interval(np.exp(-2))), [0, 0.2])
    assert np.ravel(fitted.interval(0)).tolist() == [0, 1]
    assert fitted.log_evalue(2) == np.inf and fitted.pvalue(-1) == 0


def test_only_the_indexed_parameters_are_computed(rng):
    asked = set()

    class Watched(KnownVariance):
        def _log_evalue(self, theta, index):
            asked.update(index.tolist())
            return super()._log_evalue(theta, index)

    EBY(Watched()).fit(rng.normal(size=(50, 100))).report([7, 42])
    assert asked == {7, 42}


def two_valleys(theta):
    return np.minimum((theta - 3) ** 2, (50 * (theta + 40)) ** 2)


def test_hull_of_two_valleys():
    fitted = family(two_valleys, 3.0, unimodal=False).fit(ONE_ROW)
    np.testing.assert_allclose(np.ravel(fitted.interval(np.exp(-1))), [-40.02, 4])
    assert family(two_valleys, 3.0).fit(ONE_ROW).interval(np.exp(-1)).lower > 0
    reporter = EBY(fitted).fit(ONE_ROW)
    assert "hull" in reporter.report([0]).guarantee
    assert fitted.pvalue(0) < 0.01 and not ExcludesNull().select(reporter).any()


def test_finite_space_gives_hull_and_members():
    finite = family(lambda t: np.where(t % 2 == 0, 0.0, 5.0), parameter_values=range(1, 6))
    assert np.ravel(finite.fit(ONE_ROW).interval(0.1)).tolist() == [2, 4]
    assert finite.confidence_set(0.1)[0].tolist() == [2, 4]
    assert finite.confidence_set(0)[0].tolist() == [1, 2, 3, 4, 5]
    report = EBY(finite).fit(ONE_ROW).report([0])
    assert report.sets[0].tolist() == [2, 4]
    assert [report.false_coverage_proportion(theta) for theta in (2, 3)] == [0, 1]
    with pytest.raises(ValueError, match="Use interval"):
        KnownVariance().fit(ONE_ROW).confidence_set(0.1)


@pytest.mark.parametrize("base", [CIConstructor, ECIConstructor])
def test_pvalue_is_read_off_a_closed_form(base):
    class Normal(base):
        def _fit(self, X, y):
            self.estimate_ = X[0]

        def _interval(self, alpha, index):
            half = stats.norm.isf(alpha / 2)
            return self.estimate_[index] - half, self.estimate_[index] + half

    z = np.array([0.0, 0.5, -2, 20])
    np.testing.assert_allclose(Normal().fit([z]).pvalue(0), 2 * stats.norm.sf(np.abs(z)), rtol=1e-9)


def test_a_subclass_with_a_horizon_gets_partial_fit(rng):
    class Sequential(KnownVariance):
        def __init__(self, bet=0.1, horizon=100):
            self.bet, self.horizon = bet, horizon

    X = rng.normal(size=(30, 2))
    batches = Sequential().partial_fit(X[:7]).partial_fit(X[7:])
    np.testing.assert_allclose(batches.interval(0.1), Sequential().fit(X).interval(0.1))
    assert not hasattr(KnownVariance(), "partial_fit")


@pytest.mark.parametrize("selector", [EBH, BH, PValueBelow, ExcludesNull])
def test_a_null_region_whose_weakest_point_is_not_the_estimate(selector):
    """log E is 25 at the estimate and at both ends of the region, and 0 at its middle."""
    reporter = EBY(family(lambda theta: theta**2, estimate=5.0)).fit(ONE_ROW)
    assert not selector(null=(-5, 5)).select(reporter).any()
    assert selector(null=(2, 5)).select(reporter).all()
