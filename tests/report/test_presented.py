"""Reports as the one-call estimators show them."""

import pickle

import numpy as np
import pandas as pd
import pytest

import ebyframe as eb
from ebyframe._report.background import Presentation
from ebyframe._report.plots import draw_ranks
from ebyframe._report.report import in_order, presented

HOSTILE = "<b>$x^{$ & \x1b[2J"
STYLE = Presentation(
    title="Lifts",
    names=pd.Index(["w", "x", "y", "z"]),
    before={"control": [0.5, 20.25, 3.0], "size": [10, 3000, 20]},
    after={"expected": [0.05, -0.1, 0.2]},
    percent=True,
    note="Two more were too small to tell.",
)


@pytest.fixture
def plain():
    return eb.Bonferroni().fit(eb.Estimates([0.07, 0.0, -0.2, 0.3], 0.01)).report([0, 2, 3])


def test_what_is_printed(plain):
    report = presented(plain, STYLE)
    # 0.07 -+ 2.2414 * 0.01, rounded outward.
    title, header, first, *_, note, claim, _ = str(report).splitlines()
    assert (title, note) == (STYLE.title, STYLE.note) and "at most 10%" in claim
    assert header.split() == ["control", "size", "estimate", "lower", "upper", "expected"]
    assert first.split() == ["w", "0.500", "10", "+7.00%", "+4.75%", "+9.25%", "+5.00%"]
    assert list(report.to_frame())[4:] == ["control", "size", "expected"]
    np.testing.assert_array_equal(report.to_frame().iloc[:, :4], plain.to_frame())
    assert report.false_coverage_proportion({"z": 0.3, "y": -0.2, "x": 9, "w": 1}) == 1 / 3
    assert str(presented(plain, Presentation())) == str(plain)


def test_extra_columns_follow_their_rows(plain):
    report = presented(plain, STYLE)
    frame = report.to_frame(details=True)
    stored = pickle.loads(pickle.dumps(report.sort("size")))
    assert stored.to_frame(details=True).equals(frame.loc[["y", "z", "w"]])
    assert in_order(report, [2, 0, 1]).to_frame(details=True).equals(frame.loc[["z", "w", "y"]])
    moved = report.transform(lambda x: -100 * x)
    assert moved.to_frame()["expected"].tolist() == [-5, 10, -20] and "+" not in str(moved)
    assert moved.to_frame()["control"].equals(frame["control"])


def test_mistakes_are_refused(plain):
    for style in ({"names": pd.Index([1])}, {"after": {"a": [1]}}, {"before": {"lower": [1] * 3}}):
        with pytest.raises(ValueError, match=r"names|olumn"):
            presented(plain, Presentation(**style))
    with pytest.raises(ValueError, match="each of the report's 3"):
        in_order(plain, [0, 1])


def test_a_note_stands_in_for_an_empty_table_or_shares_the_footer(plain):
    empty = eb.BY().fit(eb.Estimates([0.0], 1.0)).report([])
    assert str(presented(empty, Presentation(note="None."))).splitlines()[1] == "None."
    long = str(presented(plain, Presentation(note="A long note. " * 8))).splitlines()
    assert len(long) == 1 + 4 + 3 and "at most 10%" in " ".join(long)


def test_text_stays_text(plain, pyplot):
    names = pd.Index([HOSTILE, *"xyz"])
    style = Presentation(HOSTILE, names, {HOSTILE: [HOSTILE] * 3}, percent=True, note=HOSTILE)
    report = presented(plain, style)
    assert "\x1b" not in str(report) and "<b>" not in report._repr_html_()
    ax = report.plot()
    ax.figure.canvas.draw()
    assert "+10%" in [label.get_text() for label in ax.get_xticklabels()]


def test_ranks_are_drawn_best_first(pyplot):
    columns = {
        "rank_lower": [1, 1, 3],
        "rank_upper": [2, 2, 3],
        "could_be_best": [True, True, False],
    }
    ax = draw_ranks(pd.DataFrame(columns, [HOSTILE, "b", "c"]), "All hold at once, $x^{$.")
    ax.figure.canvas.draw()
    covered = [
        [rank for rank in (1, 2, 3) if bar.get_x() < rank < bar.get_x() + bar.get_width()]
        for bar in ax.patches
    ]
    assert covered == [[1, 2], [1, 2], [3]] and ax.yaxis_inverted()
    assert ax.patches[0].get_facecolor() != ax.patches[2].get_facecolor()
    assert ax.texts[-1].get_text().startswith("All hold")
