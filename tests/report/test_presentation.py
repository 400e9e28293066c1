import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import ebyframe as eb
from ebyframe import BY, EBY, CalibratedEBY, Counts, Estimates
from ebyframe.calibration import BentkusCalibrator
from ebyframe.classical import ClopperPearsonCI, FunctionCI
from ebyframe.selection import BH, ExcludesNull, Threshold, TopK
from ebyframe.sequential import ShippingRule

TABLE = Estimates([0.5, 4.0, -3.0, 2.6, 0.1, -2.2], 1.0, names=list("abcdef"))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def words(report):
    return " ".join(str(report).split())


def test_sorting_moves_every_column_together():
    report = CalibratedEBY().fit(TABLE).report(TopK(4, null=np.arange(6) / 10))
    for by in ("estimate", "adjusted_pvalue"):
        ordered = report.sort(by, ascending=True)
        expected = report.to_frame(details=True).sort_values(by, kind="stable")
        assert pickle.loads(pickle.dumps(ordered)).to_frame(details=True).equals(expected)
        assert ordered.false_coverage_proportion(TABLE.estimate) == 0
    assert [label.get_text() for label in report.sort().plot().get_yticklabels()] == list("bdfc")
    with pytest.raises(ValueError, match="by"):
        report.sort("size")


@pytest.mark.parametrize(("func", "way"), [(np.exp, 1), (lambda x: -100 * x, -1)])
def test_a_transform_moves_the_ends_and_the_null(func, way):
    report = BY().fit(TABLE).report(TopK(4))
    moved = pickle.loads(pickle.dumps(report.transform(func)))
    np.testing.assert_array_equal(
        [moved.lower, moved.upper][::way], func(np.array([report.lower, report.upper]))
    )
    np.testing.assert_array_equal(moved.sign, way * report.sign)
    same = ["alpha", "level", "adjusted_pvalue"]
    assert moved.to_frame(details=True)[same].equals(report.to_frame(details=True)[same])
    with pytest.raises(ValueError, match="transformed"):
        ShippingRule({"b": "up"}).decide(moved)


@pytest.mark.parametrize(
    ("func", "problem"),
    [(np.square, "rises and falls"), (np.reciprocal, "rises and falls"), (np.log, "undefined")],
)
def test_other_transforms_are_refused(func, problem):
    with pytest.raises(ValueError, match=problem):
        BY().fit(TABLE).report(["a"]).transform(func)


def test_details_agree_with_scipy():
    X = np.random.default_rng(0).normal(np.linspace(0, 0.6, 12), size=(50, 12))
    frame = CalibratedEBY().fit(X).report(range(12)).to_frame(details=True)
    test = stats.ttest_1samp(X, 0)
    np.testing.assert_allclose(
        frame[["lower", "upper"]].T, test.confidence_interval(1 - frame["level"][0])
    )
    np.testing.assert_allclose(
        frame[["unadjusted_lower", "unadjusted_upper"]].T, test.confidence_interval(0.9)
    )
    np.testing.assert_allclose(
        frame["adjusted_pvalue"], stats.false_discovery_control(test.pvalue, method="by")
    )
    assert (frame["count"] == 50).all()


@pytest.mark.parametrize(
    "reporter",
    [
        EBY(),
        BY(dependence="independent"),
        BY(weights=[2, 1, 1, 1, 0.5, 0.5]),
        CalibratedEBY(n_parameters=9),
        CalibratedEBY(n_selected=(2, 4)),
        CalibratedEBY(calibrator=BentkusCalibrator()),
        eb.Bonferroni(),
        eb.WeightedEBY(weights=[2, 1, 1, 1, 1, 0]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("null", [0.3, (-0.2, 0.2)])
def test_the_adjusted_pvalue_is_the_least_delta_that_picks_a_row(reporter, null):
    adjusted = (
        clone(reporter)
        .fit(TABLE)
        .report(TopK(6, null=null))
        .to_frame(details=True)["adjusted_pvalue"]
    )
    assert adjusted.notna().all() and adjusted.min() < 0.9
    for at in np.flatnonzero(adjusted < 0.9):
        for factor in (0.999, 1.001):
            fitted = clone(reporter).set_params(delta=adjusted.iloc[at] * factor).fit(TABLE)
            assert ExcludesNull(null).select(fitted)[at] == (factor > 1)


@pytest.mark.parametrize("reporter", [eb.OnlineEBY(), eb.Winners(n_selected=2)], ids=repr)
def test_other_reporters_have_no_adjusted_pvalue(reporter):
    assert reporter.fit(TABLE).report([1, 3]).to_frame(details=True)["adjusted_pvalue"].isna().all()


def test_the_report_explains_picked_rows_that_hold_the_null():
    text = words(CalibratedEBY(delta=0.05).fit(TABLE).report(BH()))
    assert "1 of these intervals holds the null" in text and "BY(dependence='independent')" in text
    assert "of these intervals" not in words(
        BY(dependence="independent", delta=0.05).fit(TABLE).report(BH())
    )


def test_ranking_by_a_bound_passes_over_a_group_of_one():
    reporter = BY(ClopperPearsonCI()).fit(Counts([0, 10, 1, 900], [1, 1000, 1, 1000]))
    for naive, by, expected in [("estimate", "lower", 3), ("neg_estimate", "neg_upper", 1)]:
        assert reporter.report(TopK(1, by=naive)).selected != expected
        assert reporter.report(TopK(1, by=by)).selected == expected
    report = reporter.report(Threshold(0.5, by="lower"))
    assert report.selected == 3 and "picked by the largest unadjusted lower end" in words(report)


def test_a_small_lower_end_keeps_its_digits():
    report = eb.Bonferroni(ClopperPearsonCI(), n_parameters=100).fit(Counts([1], 5000)).report([0])
    assert float(str(report).splitlines()[2].split()[2]) == pytest.approx(report.lower[0], rel=0.1)


def test_plots_stretch_only_to_a_named_null():
    reporter = BY().fit(Estimates([0.7, 0.72], 0.01))
    assert reporter.report(TopK(2)).plot().get_xlim()[0] > 0.6
    assert reporter.report(TopK(2)).plot(null=0).get_xlim()[0] < 0
    assert reporter.report(ExcludesNull()).plot().get_xlim()[0] < 0


def test_a_log_axis():
    report = BY().fit(TABLE).report(ExcludesNull())
    ax = report.transform(np.exp).plot(log=True)
    assert ax.get_xscale() == "log" and 0 < ax.get_xlim()[0] < np.exp(report.lower.min())
    with pytest.raises(ValueError, match="transform"):
        report.plot(log=True)


def test_shortened_labels_stay_distinct():
    names = [
        f"a very long name of a model, version {i}, with a long tail of settings too"
        for i in range(3)
    ]
    report = BY().fit(Estimates([1.0, 2.0, 3.0], 1.0, names=names)).report(range(3))
    shown = [label.get_text() for label in report.plot().get_yticklabels()]
    assert all(f"version {i}" in shown[i] and f"version {i}" in str(report) for i in range(3))


def test_many_rows_become_a_ranked_band():
    estimate = np.random.default_rng(0).normal(size=3000)
    ax = EBY().fit(Estimates(estimate, 1.0)).report(range(3000)).plot()
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), np.sort(estimate)[::-1])
    assert any("e-CI at delta" in text.get_text() for text in ax.get_legend().get_texts())


def test_storing_a_report_does_not_invert_a_users_function():
    levels = []

    def interval(x, alpha):
        levels.append(alpha)
        return stats.norm.interval(1 - alpha, x.mean())

    report = BY(FunctionCI(interval)).fit([[3.0, 0.0]] * 2).report([0]).sort()
    assert np.isnan(pickle.loads(pickle.dumps(report)).to_frame(details=True)["adjusted_pvalue"][0])
    assert min(levels) > 0.01
    assert report.to_frame(details=True)["adjusted_pvalue"][0] == pytest.approx(
        6 * stats.norm.sf(3)
    )


def test_a_subclass_is_not_described_as_its_parent():
    class Last(TopK):
        def select(self, reporter, X=None, y=None):
            return np.arange(6) == 5

    assert "picked by Last" in words(BY().fit(TABLE).report(Last(1)))
