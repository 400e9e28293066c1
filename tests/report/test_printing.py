"""What a printed or plotted report says, and that it says no more than its guarantee."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from catalog import AtEBYLevels
from scipy import stats

import ebyframe as eb
from ebyframe.classical import StudentCI, TwoProportionCI
from ebyframe.selection import BH, TopK

TABLE = eb.Estimates([0.5, 4.0, -3.0, 2.6, 0.1, -2.2], 1.0, names=list("abcdef"))


def footer(report):
    lines = str(report).splitlines()
    header = next(at for at, line in enumerate(lines) if line.split()[:2] == ["estimate", "lower"])
    return lines[header + 1 + len(report) :]


@pytest.mark.parametrize(
    ("reporter", "words"),
    [
        (eb.EBY(), "at most 10% of these intervals miss, however they were picked"),
        (eb.BY(delta=0.025), "at most 2.5% of these intervals miss, however"),
        (eb.BY(dependence="independent"), "independent estimates and a preset rule"),
        (eb.BY(weights=1), "weights were preset"),
        (eb.WeightedEBY(weight_type="evalue"), "weights are independent e-values"),
        (eb.CalibratedEBY(n_selected=5), "number was preset"),
        (eb.Winners(n_selected=5, direction="absolute"), "number was preset"),
        (eb.OnlineEBY(), "order was preset"),
        (eb.RandomizedEBY(random_state=0), "fresh random draw"),
        (eb.Bonferroni(), "any of these intervals misses is at most 10%"),
        (eb.Unadjusted(), "No guarantee"),
        (AtEBYLevels(), "Nothing is promised."),
    ],
)
def test_the_footer_is_three_lines_and_keeps_the_condition(reporter, words):
    lines = footer(reporter.fit(TABLE).report(TopK(5)))
    text = " ".join(lines)
    assert len(lines) <= 3 and max(map(len, lines)) < 80
    assert words in text and ".guarantee" in text and "of these intervals hold" in text
    assert ("however" in text) == ("however" in words)


def test_a_late_delta_is_not_printed_as_a_preset_one():
    lines = footer(eb.EBY().fit(TABLE).report(BH(), delta=0.05))
    assert len(lines) <= 3 and "If delta was preset: On average at most 5%" in " ".join(lines)


@pytest.mark.parametrize("filler", ["", " on Tuesdays" * 20])
def test_a_subclass_prints_its_own_words_or_none(filler):
    class Hedged(eb.EBY):
        def _guarantee(self, delta):
            return f"{super()._guarantee(delta)[:-1]}{filler}, if you are lucky."

    report = Hedged().fit(TABLE).report()
    text = " ".join(footer(report))
    assert len(footer(report)) <= 3 and "if you are lucky" in report.guarantee
    assert ("if you are lucky" in text) == ("false coverage rate" in text) == (not filler)


def test_the_rows_the_clusters_and_the_real_level_are_shown(rng):
    class Grouped(StudentCI):
        def _describe(self):
            return replace(super()._describe(), n_clusters=12)

    X = rng.normal(size=(1200, 4))
    report = eb.CalibratedEBY(Grouped()).fit(X).report([1, 2]).sort(ascending=True)
    header, row = (line.split() for line in str(report).splitlines()[1:3])
    shown = dict(zip(header, row[1:], strict=True))
    assert (shown["n"], shown["clusters"]) == ("1,200", "12") and "alpha" not in shown
    ends = stats.ttest_1samp(X[:, int(row[0])], 0).confidence_interval(
        float(shown["level"][:-1]) / 100
    )
    np.testing.assert_allclose([report.lower[0], report.upper[0]], ends, atol=1e-4)
    assert list(report.to_frame()) == ["estimate", "lower", "upper", "alpha"]
    assert report.to_frame(details=True)["n_clusters"].tolist() == [12, 12]
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


def test_no_effect_is_printed_on_the_reports_own_scale():
    arms = {0: eb.Counts([50], 200), 1: eb.Counts([52], 200)}
    ratio = eb.BY(TwoProportionCI("ratio")).fit(arms).report([0])
    plain = eb.BY().fit(TABLE).report(["a"])
    assert "holds 0;" in str(plain) and "holds 0;" in str(plain.transform(np.negative))
    assert "holds 1;" in str(ratio.sort()) and "holds 1;" in str(plain.transform(np.exp).sort())


def test_a_falling_transform_turns_the_words_round():
    report = eb.Winners(n_selected=2).fit(TABLE).report(TopK(2, by="estimate"))
    turned = report.transform(np.negative)
    assert "upper end is corrected" in turned.guarantee and "too low" in turned.guarantee
    assert "smallest estimate" in " ".join(str(turned).split())
    assert turned.transform(np.negative).guarantee == report.guarantee


def test_labels_keep_their_meaning(pyplot):
    names = [
        ("history_segment=7) $1,000 +", "Womens E-Mail", "conversion"),
        ("the_segment_of_past_spending_by_the_customer=2) $100 - $200", "Mens E-Mail", "visit"),
    ]
    report = eb.BY().fit(eb.Estimates([1.0, 2.0], 1.0, names=pd.Index(names))).report([0, 1])
    first, second = (label.get_text() for label in report.plot().get_yticklabels())
    assert first == ", ".join(names[0]) and first in str(report) and second in str(report)
    assert second.startswith("the_segment") and second.endswith(
        "=2) $100 - $200, Mens E-Mail, visit"
    )


@pytest.mark.parametrize("has_axes", [False, True])
def test_a_plot_labels_every_row_and_states_its_guarantee(pyplot, has_axes):
    report = eb.BY().fit(eb.Estimates(np.arange(42.0), 1.0)).report(range(42))
    ax = report.plot(pyplot.subplots()[1] if has_axes else None)
    assert [label.get_text() for label in ax.get_yticklabels()] == [*map(str, range(42))]
    assert "at most 10% of these intervals miss" in ax.texts[-1].get_text()
