"""What the reports and plots of the three analyses say, and that they cannot be misread."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

import ebyframe as eb
from ebyframe._analyses import findings
from ebyframe._numerics.forecast import posterior_rates
from ebyframe._report.plots import draw_ranks, span_of_effects
from ebyframe.classical import StudentCI
from ebyframe.exceptions import ApproximationWarning, DataQualityWarning
from ebyframe.reporters._eby_variants import PrimaryEBY
from ebyframe.selection import ExcludesNull

HOSTILE = "<b>$x^{$=&"
METRICS = ["visit", "time"]


def words(report):
    return " ".join(str(report).split())


def plot_words(figure):
    figure.canvas.draw()
    texts = [*figure.texts, *(text for ax in figure.axes for text in ax.texts)]
    return " ".join(" ".join(text.get_text() for text in texts).split())


@pytest.fixture(scope="module")
def users():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"arm": rng.choice(["control", "a", HOSTILE], 6000)})
    rows["place"] = rng.choice([f"town {at}" for at in range(9)], 6000)
    rows[HOSTILE] = rng.choice(["R & D", HOSTILE], 6000)
    helped = (rows["arm"] == "a") * (1 + 3 * (rows[HOSTILE] == "R & D"))
    rows["visit"] = rng.random(6000) < 0.3 + 0.05 * helped
    rows["time"] = rng.normal(10 + 0.1 * helped)
    return rows


@pytest.fixture(scope="module")
def test(users):
    return eb.Experiment("arm", METRICS, segments=["place", HOSTILE]).fit(users)


@pytest.mark.parametrize(
    "reporter", [eb.EBY(), eb.BY(), eb.CalibratedEBY(), eb.CalibratedEBY(n_selected=3)], ids=repr
)
def test_a_report_of_everything_promises_nothing_of_one_row(reporter):
    report = reporter.fit(eb.Estimates([1.0, 2.0, 3.0], 1.0)).report()
    for text in (words(report), report.sort().transform(np.negative)._repr_html_()):
        assert "however" not in text and "A row quoted from them has no guarantee" in text
    assert "no guarantee" in report.guarantee


def test_intervals_that_cover_at_once_may_be_quoted():
    assert "quoted" not in words(eb.Bonferroni().fit(eb.Estimates([1.0, 2.0], 1.0)).report())


def test_all_marks_the_findings_and_names_the_call(test, users):
    for fit in (test, eb.Subgroups(["place", HOSTILE], METRICS).fit(users)):
        every = fit.report("all")
        frame = every.to_frame()
        assert 0 < len(fit.report()) < len(frame)
        assert set(frame.index[frame["found"]]) == set(fit.report().names)
        assert len(re.findall(r" yes\b", str(every))) == len(fit.report())
        assert "report() gives one" in words(every) and "however" not in words(every)
        assert "found" not in fit.report().to_frame()


def test_a_doubt_of_the_parts_travels_with_the_report(rng, pyplot):
    with pytest.warns(ApproximationWarning):
        report = eb.BY(StudentCI()).fit(1.0 * (np.arange(300)[:, None] < [3, 100])).report([0])
    stored = pickle.loads(pickle.dumps(report.sort().transform(np.negative)))
    shown = [words(stored), stored._repr_html_(), stored.guarantee]
    for text in (*shown, plot_words(stored.plot().figure)):
        assert "Caution: The 0/1 values behind 0 have fewer than 10" in text
        assert "RobustCI" not in text


def test_a_warning_of_an_analysis_travels_with_all_that_it_shows(users, test, rng, pyplot):
    split = {"control": 2, "a": 1, HOSTILE: 1}
    with pytest.warns(DataQualityWarning):
        broken = eb.Experiment("arm", "time", segments=HOSTILE, split=split).fit(users)
    broken = pickle.loads(pickle.dumps(broken))
    reports = [broken.report().transform(np.exp), broken.report("all"), broken.heterogeneity()]
    for text in (*map(words, reports), reports[0].guarantee, plot_words(broken.plot())):
        assert text.count("contradict the planned split") == 1
    assert "Caution" not in words(test.report())

    folds = pd.DataFrame(rng.normal(size=(10, 3)), [f"fold{at}" for at in range(10)], [*"abc"])
    with pytest.warns(eb.exceptions.GuaranteeWarning):
        board = eb.Leaderboard(1).fit(folds)
        shown = [words(board.report()), words(board.compare("a", "b"))]
    for text in (*shown, plot_words(board.plot_ranks().figure)):
        assert text.count("Folds share their training rows") == 1


def test_a_closing_note_outlasts_a_transform(test, pyplot):
    facts = replace(test._facts(), closing_note="Halfway there.")
    report = findings.report_effects(test.inference_, facts, "all").transform(np.exp)
    assert str(report).endswith("Halfway there.") and "Halfway there." in report._repr_html_()
    assert "Halfway there." in plot_words(findings.plot_effects(test.inference_, facts))


def test_a_long_report_is_grouped_whole_and_narrow(test):
    report = test.report("all")
    lines = str(report).splitlines()
    headings = [at for at, line in enumerate(lines) if line.startswith("metric: ")]
    arms = report.names.unique("arm")
    expected = [f"metric: {metric}; arm: {arm}" for metric in METRICS for arm in arms]
    assert [lines[at] for at in headings] == expected
    assert {(lines[at + 1].split()[0], lines[at + 2].split()[0]) for at in headings} == {
        ("segment", "all")
    }
    # Each row keeps its own numbers.
    row = lines[headings[-1] + 3].split()
    lift = report.to_frame().loc[("place=town 0", arms[-1], "time"), "estimate"]
    assert float(row[4].rstrip("%")) == pytest.approx(100 * lift, abs=0.01)
    page = report._repr_html_()
    assert page.count("<tr>") == len(report) + 2 * 4 and "<b>" not in page
    assert "segment, arm, metric" in str(report.sort()) and "not shown" not in str(report.sort())


@pytest.mark.parametrize("stem", ["x" * 90, "\u5e97" * 60])
def test_long_labels_do_not_widen_a_line(users, stem):
    rows = users.assign(place=stem + users["place"], arm=users["arm"].replace("a", stem))
    report = eb.Experiment("arm", METRICS, segments="place").fit(rows).report("all")
    for each in (report, report.sort()):
        table = [line for line in str(each).splitlines() if line.endswith((" yes", " no"))]
        assert len(table) == len(report)
        assert max(len(line) + line.count("\u5e97") for line in table) <= 100


@pytest.mark.filterwarnings("ignore")
def test_too_many_rows_are_counted_where_they_are_cut(users, pyplot):
    rows = users.assign(place=(np.arange(6000) % 70).astype(str))
    many = eb.Experiment("arm", METRICS, segments="place", measure="difference").fit(rows)
    text = str(many.report("all"))
    n_hidden = sum(map(int, re.findall(r"(\d+) rows are not shown", text)))
    assert n_hidden + len(re.findall(r"(?m)^(all|place=)", text)) == 284
    assert "room for 240 of the 284" in plot_words(many.plot())


def test_a_gap_between_lifts_is_in_points(test):
    row = next(line for line in str(test.heterogeneity()).splitlines() if "R & D, a, visit" in line)
    assert re.findall(r"\d(pp|%)", row) == ["pp"] * 3 + ["%"] * 2 + ["pp"]


def bars(figure, label):
    drawn = [each for ax in figure.axes for each in ax.collections if each.get_label() == label]
    return np.array([segment[:, 0] for each in drawn for segment in each.get_segments()])


def test_just_the_findings_exclude_no_effect_in_the_plot(test, users, pyplot):
    for fit in (test, eb.Subgroups(["place", HOSTILE], METRICS, depth=2).fit(users)):
        figure = fit.plot()
        report = fit.report()
        assert len(bars(figure, "found")) == len(report)
        assert len(bars(figure, "not found")) == report.n_parameters - len(report)
        assert (bars(figure, "found").prod(axis=1) > 0).all()
        assert (bars(figure, "not found").prod(axis=1) <= 0).all()
        assert "at most 10%" in plot_words(figure)
        assert [ax.get_title() for ax in figure.axes if ax.collections] == METRICS
        labels = [label.get_text() for label in figure.axes[0].get_yticklabels()]
        assert labels[labels.index(HOSTILE) :][:3] == [HOSTILE, HOSTILE, "R & D"]


def overall_lines(figure):
    lines = [line for ax in figure.axes for line in ax.lines if line.get_label() == "overall"]
    # The line is on the scale of the values, and never among the gaps.
    assert not any(line.axes.collections for line in lines)
    return [line.get_xdata()[0] for line in lines]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("strata", [None, "arm"])
def test_the_plot_of_gaps_has_each_overall_value_as_a_line(users, strata, pyplot):
    rows = users[:600].assign(weight=1 + np.arange(600) % 7)
    rows["time"] = rows["time"].where(rows.index % 11 > 0)
    design = {"strata": strata, "weights": "weight", "nan_policy": "omit"}
    timed = rows.dropna()
    figure = eb.Subgroups(HOSTILE, ["time", "visit"], **design).fit(rows).plot()
    time = np.average(timed["time"], weights=timed["weight"])
    visit = np.average(rows["visit"], weights=rows["weight"])
    np.testing.assert_allclose(overall_lines(figure), [time, visit])
    assert ("like cases" in figure.axes[0].get_xlabel()) == (strata is not None)

    # An AUC is no average of the subgroups' own.
    audit = eb.Subgroups(HOSTILE, prediction="time", metrics="roc_auc", **design).fit(rows, "visit")
    auc = roc_auc_score(timed["visit"], timed["time"], sample_weight=timed["weight"])
    np.testing.assert_allclose(overall_lines(audit.plot()), [auc])


def test_a_plot_with_no_findings_and_no_segments(users, pyplot):
    figure = eb.Experiment("arm", "time").fit(users[users["arm"] != "a"]).plot()
    assert "Nothing was found" in plot_words(figure) and len(bars(figure, "not found")) == 1


@pytest.mark.parametrize("estimates", [[5.0, 4.0, 1.0, 0.5], [0.1, 0.2, 1.0, 0.5]])
def test_the_findings_level_is_the_reporters_own(estimates):
    reporter = PrimaryEBY(StudentCI(), lambda names: names == 3)
    inference = eb.SelectiveInference(ExcludesNull(0), reporter).fit(eb.Estimates(estimates, 1.0))
    found = inference.report().selected
    ends = findings._at_the_findings_level(inference, found, np.arange(4))
    # Half of delta goes to the last, and half to three whose harmonic number is 11 / 6.
    alpha = np.r_[[0.05 * max(len(found), 1) / 3 / (11 / 6)] * 3, 0.05]
    np.testing.assert_allclose(ends.upper - estimates, stats.norm.isf(alpha / 2))


def test_a_very_long_interval_does_not_stretch_the_axis():
    lower = np.array([-1, 0.5, 1, -1, -np.inf])
    low, high = span_of_effects(np.ones(5), lower, np.array([2, 2, 3, 500, np.inf]))
    assert -2 < low < -1 and 3 < high < 4


def test_a_bar_that_is_not_best_does_not_cover_rank_one(pyplot):
    ranks = {"rank_lower": [1, 1], "rank_upper": [2, 2], "could_be_best": [True, False]}
    best, other, hollow = draw_ranks(pd.DataFrame(ranks), "").patches
    assert best.get_x() < 1 < other.get_x() < 2 and not hollow.get_fill()


@pytest.mark.filterwarnings("ignore")
def test_one_wild_candidate_does_not_move_the_others_forecasts(rng):
    scores = np.c_[rng.normal(np.arange(100, 200, 10), 5, (500, 10)), rng.lognormal(9, 1, 500)]
    frame = eb.Leaderboard().fit(scores).report().to_frame().loc[range(10)]
    np.testing.assert_allclose(frame["expected"], frame["estimate"], atol=0.05)


def test_rare_rates_are_forecast_without_bias_and_within_their_intervals(rng):
    trials = np.geomspace(50, 5000, 400).astype(int)
    truth = rng.gamma(2, 0.0025, 400)
    events = rng.binomial(trials, truth)
    frame = eb.Leaderboard().fit(eb.Counts(events, trials)).report().to_frame().sort_index()
    assert frame["expected"].between(frame["lower"], frame["upper"]).all()
    # The posterior mean under the true gamma prior. Normal likelihoods come out a fifth too low.
    ideal = (events + 2) / (trials + 400)
    assert frame["expected"].mean() == pytest.approx(ideal.mean(), rel=0.08)
    assert np.abs(frame["expected"] - ideal).mean() < np.abs(frame["estimate"] - ideal).mean() / 3


@pytest.mark.parametrize("is_binomial", [True, False])
def test_rates_at_their_bounds_and_of_any_size_have_forecasts(is_binomial):
    rate = np.array([0, 0, 1, 1, 0.5, 0.3, np.nan])
    found = posterior_rates(rate, np.array([1, 1e9, 2, 50, 4, 1e12, 0]), is_binomial=is_binomial)
    np.testing.assert_allclose(found[[1, 5, 6]], [0, 0.3, np.nan], atol=1e-6)
    assert 0 < found[0] < found[2] <= 1
    assert (posterior_rates(np.zeros(3), np.ones(3), is_binomial=is_binomial) == 0).all()


def test_a_forecast_stays_in_its_interval_where_the_prior_disagrees():
    # Forty candidates at 0 say that the one at 2.2 is there too, and its interval says not.
    estimates = eb.Estimates(np.r_[stats.norm.ppf(np.linspace(0.1, 0.9, 40)), 2.2], 1.0)
    top = eb.Leaderboard().fit(estimates).report().to_frame().iloc[0]
    assert estimates.forecast().max() < top["lower"] == top["expected"]


def test_equal_lifts_are_not_forecast_too_low(rng):
    rows = pd.DataFrame({"arm": np.arange(30_000) % 2, "place": np.arange(30_000) // 2000})
    metrics = [f"m{at}" for at in range(20)]
    rows[metrics] = rng.random((30_000, 20)) < 0.02 * (1 + 0.5 * rows[["arm"]].to_numpy())
    frame = eb.Experiment("arm", metrics, control=0, segments="place").fit(rows).report("all")
    frame = frame.to_frame()
    overall = frame.loc["all", "estimate"].mean()
    assert frame["expected"].mean() == pytest.approx(overall, abs=0.04)
