import numpy as np
import pandas as pd
import pytest
from catalog import assert_same_intervals

import ebyframe as eb
from ebyframe.calibration import CalibratedECI
from ebyframe.classical import StudentCI
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.families import StudentMixture
from ebyframe.reporters import compare_reporters, plan_widths
from ebyframe.selection import BH, ExcludesNull, Manual, PValueBelow, Threshold, TopK


@pytest.mark.parametrize(
    ("reporter", "expected"),
    [
        (eb.EBY(), 0.05),
        (eb.EBY(n_parameters=1000), 0.0002),
        (eb.CalibratedEBY(), 0.05),
        (eb.BY(), 0.05 / (1 + 1 / 2 + 1 / 3 + 1 / 4)),
        (eb.BY(dependence="independent", r_min=1), 0.025),
        (eb.BY(dependence="independent", r_min="selected"), 0.05),
        (eb.BY(dependence="independent", r_min=[2, 1, 1, 1]), [0.05, 0.025]),
        (eb.Bonferroni(), 0.025),
        (eb.Unadjusted(), 0.1),
        (eb.WeightedEBY(weights={"d": 0, "c": 3, "cost": 0, "clicks": 0.5}), [0.025, 0.15]),
        (eb.WeightedEBY(weights=[0, 9, 50, 0], weight_type="evalue"), [0, 1]),
        (eb.OnlineEBY(gamma=[0.4, 0.3, 0.2, 0.1]), [0.04, 0.04]),
        (eb.OnlineEBY(gamma=lambda t: 2.0**-t), [0.05, 0.025]),
        (eb.ImprovedEBY(), 0.05),
    ],
)
def test_levels(frame, reporter, expected):
    report = reporter.fit(frame).report(["c", "clicks"])
    np.testing.assert_allclose(report.alpha, np.broadcast_to(expected, 2))
    if not isinstance(reporter, eb.CalibratedEBY):
        np.testing.assert_array_equal(
            [report.lower, report.upper], reporter.constructor_.interval(report.alpha, [0, 2])
        )
    empty = reporter.report([])
    assert (len(empty), empty.false_coverage_proportion(0), empty.to_frame().shape) == (
        0,
        0,
        (0, 4),
    )


@pytest.mark.parametrize(
    "selected",
    [
        ["c", "clicks"],
        {"c", "clicks"},
        (2, 0),
        np.array([0, 2], dtype=np.uint8),
        [True, False, True, False],
        pd.Index(["c", "clicks"]),
        pd.Series(["c", "clicks"]),
        pd.Series([False, True, False, True], index=["d", "c", "cost", "clicks"]),
        pd.Series([False, True, False, True], index=["d", "c", "cost", "clicks"], dtype="boolean"),
        Manual([0, 2]),
    ],
)
def test_forms_of_a_selection(frame, selected):
    assert eb.EBY().fit(frame).report(selected).selected.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("selected", "message"),
    [
        (["cost", "cost"], "repeated entries: 'cost'"),
        ([1, 0, 1, 0], "True and False, not 1 and 0"),
        (["Click"], "unknown labels: 'Click'. Did you mean 'clicks'"),
        ([4], "unknown positions: 4"),
        ([-1], "unknown positions"),
        ([0.5], "unknown labels"),
        ([True, False], "mask of length 2"),
        (np.ones((2, 2), bool), "one-dimensional"),
        (pd.Series([True] * 4), "matched by label"),
        (
            pd.Series([True, None, False, False], ["clicks", "cost", "c", "d"], "boolean"),
            "missing for 'cost'",
        ),
    ],
)
def test_bad_selections(frame, selected, message):
    with pytest.raises(ValueError, match=message):
        eb.EBY().fit(frame).report(selected)


def test_integer_labels_are_ambiguous(frame):
    reporter = eb.EBY().fit(frame.set_axis([1, 2, 3, 0], axis=1))
    with pytest.raises(ValueError, match="ambiguous.*pandas.Index"):
        reporter.report([1])
    assert reporter.report(pd.Index([1])).selected.tolist() == [0]


@pytest.mark.parametrize(
    ("reporter", "message"),
    [
        *((eb.EBY(delta=delta), "delta must be") for delta in (0, 1, -0.1, 5, np.nan, "0.1", None)),
        (eb.EBY(n_parameters=3), "n_parameters must be a whole number of at least 4"),
        (eb.WeightedEBY(weights=[2, 1, 1, 0.1]), "sum to 4.1, which is more than K = 4. Scale"),
        (eb.WeightedEBY(weights=2, n_parameters=8), "more than K"),
        (eb.WeightedEBY(weights=[1, -1, 1, 1]), "not negative; check 'cost'"),
        (eb.WeightedEBY(weights=[1, np.nan, 1, 1]), "weights is NaN for 'cost'"),
        (eb.WeightedEBY(weights={"clicks": 4}), "no entry for 'cost'"),
        (eb.WeightedEBY(weight_type="other"), "weight_type"),
        (eb.BY(dependence="prds"), "dependence"),
        (eb.BY(r_min=2), "r_min has no use"),
        (eb.BY(dependence="independent", r_min=0), "r_min must be"),
        (eb.OnlineEBY(gamma=[0.5] * 4), "sum to at most 1"),
        (eb.OnlineEBY(gamma=[0.5]), "at least 4"),
        (eb.OnlineEBY(n_parameters=9), "order of arrival"),
        (eb.ImprovedEBY(w=0.5), "w must be"),
    ],
)
def test_bad_arguments_leave_the_fit_as_it_was(frame, reporter, message):
    fitted = type(reporter)().fit(frame)
    before = str(fitted.report([0]))
    with pytest.raises(ValueError, match=message):
        fitted.set_params(**reporter.get_params(deep=False)).fit(frame + 1)
    assert str(fitted.report([0])) == before


@pytest.mark.parametrize(
    "kind", [eb.EBY, eb.WeightedEBY, eb.RandomizedEBY, eb.OnlineEBY, eb.ImprovedEBY]
)
def test_ordinary_intervals_are_refused(frame, kind):
    with pytest.raises(TypeError, match="CalibratedEBY"):
        kind(StudentCI()).fit(frame)


def test_calibration_leaves_an_eci_alone(frame):
    first, second = (
        kind(StudentMixture()).fit(frame).report([0]) for kind in (eb.CalibratedEBY, eb.EBY)
    )
    assert str(first) == str(second)


@pytest.mark.parametrize("kind", [eb.EBY, eb.WeightedEBY, eb.OnlineEBY, eb.ImprovedEBY])
def test_delta_after_the_fact(frame, kind):
    later, planned = (
        kind().fit(frame).report([0, 1], delta=0.02),
        kind(delta=0.02).fit(frame).report([0, 1]),
    )
    pd.testing.assert_frame_equal(later.to_frame(), planned.to_frame())
    assert later.delta == 0.02 and "picked after" in later.guarantee


def test_delta_after_the_fact_keeps_the_calibrator(frame):
    fitted = eb.CalibratedEBY(delta=0.1).fit(frame)
    assert fitted.report([0], delta=0.2).upper == fitted.report([0, 1]).upper[0]
    assert fitted.report([0], delta=0.05).upper == np.inf


@pytest.mark.parametrize("kind", [eb.BY, eb.Bonferroni, eb.Unadjusted, eb.RandomizedEBY])
def test_delta_after_the_fact_is_refused(frame, kind):
    with pytest.raises(ValueError, match="fixed before the data"):
        kind().fit(frame).report([0], delta=0.2)


def test_independent_by_needs_r_min(frame):
    class Odd(TopK):
        def select(self, reporter, X=None, y=None):
            return reporter.constructor_.estimate_ > 0

    class Stating(Odd):
        def r_min(self, selected):
            return 1

    fitted = eb.BY(dependence="independent").fit(frame)
    for rule in (
        TopK(2),
        Threshold(0.5, "abs_estimate"),
        PValueBelow(1e-4),
        BH(1e-3),
        ExcludesNull((-0.3, 0.3)),
    ):
        assert fitted.report(rule).alpha.tolist() == [0.05, 0.05]
    assert set(fitted.report(Stating(1)).alpha) == {0.025}
    for unknown in ([0], Manual([0]), TopK(2) & BH(), Odd(1), Threshold(0, lambda r: [1] * 4)):
        with pytest.raises(ValueError, match="needs the R_min"):
            fitted.report(unknown)
    with pytest.raises(ValueError, match="needs the R_min"):
        eb.BY(dependence="independent", n_parameters=9).fit(frame).report(TopK(1))
    with pytest.raises(ValueError, match="exceeds the 1"):
        eb.BY(dependence="independent", r_min=3).fit(frame).report([0])


def test_the_random_draw_is_made_once_and_hidden(frame):
    fitted = eb.RandomizedEBY(
        StudentMixture(horizon=60), random_state=np.random.RandomState(3)
    ).partial_fit(frame[:30])
    alpha = fitted.report([0]).alpha
    assert alpha == pytest.approx(0.025 / (1 - np.random.RandomState(3).random()))
    assert fitted.partial_fit(frame[30:]).report([0]).alpha == alpha
    with pytest.warns(GuaranteeWarning, match="revealed"):
        fitted.report([1])
    table = eb.Estimates(np.linspace(0, 5, 40), 1.0)
    chosen = {
        tuple(ExcludesNull().select(eb.RandomizedEBY(random_state=seed).fit(table)))
        for seed in range(20)
    }
    assert chosen == {tuple(ExcludesNull().select(eb.EBY().fit(table)))}


def test_appending_parameters_changes_no_online_interval(rng):
    X = rng.normal(rng.choice([0, 1], 40), size=(50, 40))
    whole = eb.OnlineEBY().fit(X).report(ExcludesNull()).to_frame()
    for size in (1, 10, 25):
        part = eb.OnlineEBY().fit(X[:, :size]).report(ExcludesNull()).to_frame()
        np.testing.assert_allclose(part, whole[whole.index < size], rtol=1e-12)
    assert len(whole) > 10


class Tabulated(eb.EValueFamily):
    """Row t of X holds the e-values of theta = t."""

    parameter_values = (0, 1)

    def _fit(self, X, y):
        self.table_, self.estimate_ = X, X.argmin(axis=0)

    def _log_evalue(self, theta, index):
        return np.log(self.table_[theta.astype(int), index])


@pytest.mark.parametrize(("w", "factor"), [(2, 2), (2.49, 2.49), (2.51, 1)])
def test_improved_eby_follows_the_appendix(w, factor):
    # gamma = 8 and lambda = 12, so v = 2.5.
    X = [[8, 12, 0.9], [0.5, 30, 5]]
    assert eb.ImprovedEBY(Tabulated(), w=w).fit(X).report([0]).alpha == pytest.approx(
        factor * 0.1 / 3
    )


def test_improved_eby_on_a_continuous_space():
    class Bowl(eb.EValueFamily):
        parameter_space = (-1, 1)

        def _fit(self, X, y):
            self.estimate_, self.floor_ = np.full(2, 0.5), np.log(X[0])

        def _log_evalue(self, theta, index):
            return self.floor_[index] + theta**2

    levels = [
        eb.ImprovedEBY(Bowl()).fit([[1, floor]]).report([0]).alpha[0] for floor in (2.71, 2.72)
    ]
    assert levels == [0.05, 0.1]


def test_comparison_and_plan_agree_with_reports(frame, pyplot):
    frame = (frame - frame.mean()) / frame.std() * 2
    plan = plan_widths(4, 2, 60, sigma=2)
    reporters = {
        "EBY": eb.EBY(),
        "Bonferroni": eb.Bonferroni(),
        "CalibratedEBY": eb.CalibratedEBY(),
    }
    comparison = compare_reporters(reporters, TopK(2), frame)
    widths = comparison.to_frame().groupby("reporter")["width"].mean()
    np.testing.assert_allclose(widths, plan.widths.loc[widths.index, "width"])
    assert plan.tune_alpha == 0.05
    assert [text.get_text() for text in comparison.plot().get_legend().get_texts()] == [
        *reporters,
        "null",
    ]
    with pytest.raises(ValueError, match="different parameters"):
        compare_reporters([eb.EBY().fit(frame), eb.BY().fit(frame[["c"]])], ["c"])


def test_partial_fit_reaches_the_meta_estimator(frame):
    inference = eb.SelectiveInference(reporter=eb.CalibratedEBY(StudentMixture(horizon=60)))
    inference.partial_fit(frame[:20]).partial_fit(frame.iloc[20:, ::-1])
    batches, names = inference.reporter_.constructor_, list(inference.get_feature_names_out())
    assert_same_intervals(batches, inference.fit(frame).reporter_.constructor_)
    assert names == ["clicks", "cost"] and not hasattr(eb.SelectiveInference(), "partial_fit")


def test_refitting_with_the_same_seed_does_not_hide_the_draw_again(frame):
    reporter = eb.RandomizedEBY(random_state=0)
    reporter.fit(frame).report([0])
    with pytest.warns(GuaranteeWarning, match="revealed"):
        reporter.fit(frame).report([1])


def test_online_refuses_intervals_that_change_with_the_number_of_columns(frame):
    with pytest.raises(ValueError, match="MixtureCalibrator"):
        eb.OnlineEBY(CalibratedECI()).fit(frame)
