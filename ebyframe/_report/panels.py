"""The plot of an analysis's effects: a panel for each metric, and a row for each segment.

Throughout, ``effects`` is a frame with a row for each effect, and these columns:

- ``metric`` and ``arm``, as text; the arm is empty where there is only one comparison;
- ``column`` and ``level``, which name the segment; the column is empty for all the rows;
- ``estimate``, ``lower``, ``upper``, and ``found``, which tells whether it is a finding;
- optionally ``value`` and ``overall``: the metric in the segment and in all the rows. They are not
  on the effects' scale, so they get axes of their own beside each panel.
"""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ebyframe._input.messages import import_extra
from ebyframe._report.formatting import distinct_labels, printable, value_digits
from ebyframe._report.plots import (
    AS_TEXT,
    draw_bars,
    finite_span,
    span_of_effects,
    use_percent_axis,
    wrapped,
)
from ebyframe._report.wording import CAUTION
from ebyframe._typing import Floats, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SEGMENTS = 60
_MOST_PANELS = 12
# As many as there are colours.
_MOST_ARMS = 10
_LONGEST_LABEL = 40
# The opacity of an effect that was not found.
_PALE = 0.4
# The share of a row's height over which its arms are spread.
_ARMS_SPREAD = 0.75

# In inches.
_PANEL_WIDTH = 3.2
_VALUES_WIDTH = 1.9
_LEAST_WIDTH = 7.5
# Of the panels that lie side by side, without their labels.
_MOST_WIDTH = 10.5
_CHARACTER_WIDTH = 0.085
_SMALL_CHARACTER_WIDTH = 0.07
_ROW_HEIGHT = 0.24
_ARM_HEIGHT = 0.14
_HEIGHT_BESIDE_ROWS = 1.0
_TITLE_HEIGHT = 0.5
_LINE_HEIGHT = 0.16
_LEGEND_LINE_HEIGHT = 0.25


def fits_on_a_figure(effects: pd.DataFrame) -> Mask:
    """Return which effects there is room for. The overall ones and the findings come first."""
    is_drawn = np.full(len(effects), True)
    limits = [("metric", _MOST_PANELS), ("arm", _MOST_ARMS), (["column", "level"], _MOST_SEGMENTS)]
    for keys, most in limits:
        member = effects.groupby(keys, sort=False).ngroup().to_numpy()
        n_found = np.bincount(member, effects["found"].to_numpy() & is_drawn)
        has_overall = np.bincount(member, effects["column"] == "") > 0
        kept = np.lexsort([-n_found, ~has_overall])[:most]
        is_drawn &= np.isin(member, kept)
    return is_drawn


def draw_panels(
    effects: pd.DataFrame, *, title: str, axis_label: str, unit: str, caption: Sequence[str]
) -> "Figure":
    """Draw the effects on a new figure. ``unit`` is that of ``interval_digits``."""
    metrics = list(effects["metric"].unique())
    arms = list(effects["arm"].unique())
    row_of_effect, labels, is_heading = _rows(effects)
    effects = effects.assign(row=row_of_effect)

    has_values = "value" in effects
    widths = [_PANEL_WIDTH, _VALUES_WIDTH] if has_values else [_PANEL_WIDTH]
    n_across = min(len(metrics), int(_MOST_WIDTH / sum(widths)))
    n_down = math.ceil(len(metrics) / n_across)
    width = max(sum(widths) * n_across + _CHARACTER_WIDTH * max(map(len, labels)), _LEAST_WIDTH)
    rows_height = len(labels) * max(_ROW_HEIGHT, _ARM_HEIGHT * len(arms))
    height = _TITLE_HEIGHT + n_down * (rows_height + _HEIGHT_BESIDE_ROWS)
    pyplot = import_extra("matplotlib.pyplot", "plot")
    figure: Figure = pyplot.figure(figsize=(width, height), layout="constrained")
    figure.suptitle(wrapped(title, int(width / _CHARACTER_WIDTH * 0.85)), **AS_TEXT)

    grid = figure.add_gridspec(n_down, n_across * len(widths), width_ratios=widths * n_across)
    for at, metric in enumerate(metrics):
        of_metric = effects[effects["metric"] == metric]
        ax = figure.add_subplot(grid[at * len(widths)])
        _draw_panel(ax, of_metric, arms)
        _name_rows(ax, labels, is_heading, is_labelled=at % n_across == 0)
        ax.set_title(wrapped(metric, 30), fontsize="medium", fontweight="bold", **AS_TEXT)
        ax.set_xlabel(wrapped(axis_label, 36), **AS_TEXT)
        ax.locator_params(axis="x", nbins=5)
        if unit:
            use_percent_axis(ax, unit)
        if has_values:
            beside = figure.add_subplot(grid[at * len(widths) + 1])
            _name_rows(beside, labels, is_heading, is_labelled=False)
            _draw_values(beside, of_metric, np.ptp(ax.get_xlim()) * _VALUES_WIDTH / _PANEL_WIDTH)
    _add_key_and_caption(figure, arms, caption, effects)
    return figure


def _rows(effects: pd.DataFrame) -> tuple[list[int], list[str], list[bool]]:
    """Return each effect's row, and each row's label and whether that is a heading."""
    segments = list(zip(effects["column"], effects["level"], strict=True))
    levels_of: dict[str, list[str]] = {}
    for column, level in dict.fromkeys(segments):
        levels_of.setdefault(column, []).append(level)

    row_of_segment = {}
    labels: list[str] = []
    is_heading = []
    for column, levels in levels_of.items():
        if column:
            labels += distinct_labels([column], _LONGEST_LABEL)
            is_heading.append(True)
        for level, label in zip(levels, distinct_labels(levels, _LONGEST_LABEL), strict=True):
            row_of_segment[column, level] = len(labels)
            labels.append(label)
            is_heading.append(False)
    return [row_of_segment[segment] for segment in segments], labels, is_heading


def _name_rows(ax: "Axes", labels: list[str], is_heading: list[bool], *, is_labelled: bool) -> None:
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.set_yticks(range(len(labels)), labels, **AS_TEXT)
    for row in np.flatnonzero(is_heading):
        ax.get_yticklabels()[row].set_fontweight("bold")
        ax.axhspan(row - 0.5, row + 0.5, color="0.94", linewidth=0, zorder=0)
    ax.tick_params(axis="y", length=0, labelleft=is_labelled)


def _has_overall_line(effects: pd.DataFrame) -> bool:
    """Return whether there are both overall effects and segments to set against them."""
    return bool((effects["column"] == "").nunique() == 2)


def _ends(effects: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
    estimate, lower, upper = effects[["estimate", "lower", "upper"]].to_numpy(float).T
    return estimate, lower, upper


def _draw_panel(ax: "Axes", effects: pd.DataFrame, arms: list[str]) -> None:
    """Draw one metric's effects: the findings thick and filled, the others pale and hollow."""
    colors = import_extra("matplotlib.colors", "plot")
    span = span_of_effects(*_ends(effects))
    ax.axvline(0, color="black", linewidth=0.8)
    for at, arm in enumerate(arms):
        of_arm = effects[effects["arm"] == arm]
        color = f"C{at}"
        offset = _ARMS_SPREAD * (at - (len(arms) - 1) / 2) / len(arms)
        if _has_overall_line(effects):
            for overall in of_arm.loc[of_arm["column"] == "", "estimate"]:
                ax.axvline(overall, color=color, linestyle="--", linewidth=0.9)

        pale = colors.to_hex(colors.to_rgba(color, _PALE), keep_alpha=True)
        for is_found, edge, face, thickness in [(False, pale, "white", 1), (True, color, color, 2)]:
            drawn = of_arm[of_arm["found"] == is_found]
            rows = drawn["row"].to_numpy() + offset
            estimate, lower, upper = _ends(drawn)
            label = "found" if is_found else "not found"
            draw_bars(ax, rows, lower, upper, span, color=edge, label=label, linewidth=thickness)
            ax.plot(estimate, rows, "o", color=edge, markerfacecolor=face, markersize=4.5)


def _draw_values(ax: "Axes", effects: pd.DataFrame, least_span: float) -> None:
    """Draw each segment's own value of one metric, and the overall value as a line.

    The axis is at least ``least_span`` long, so that noise looks no larger here than in the gaps.
    """
    values = effects["value"].to_numpy(float)
    rows = effects["row"].to_numpy()
    overall = effects["overall"].iloc[0]
    ax.axvline(overall, color="0.3", linestyle="--", linewidth=0.9, label="overall")
    ax.plot(values, rows, "D", color="0.3", markersize=3.5, clip_on=False)
    low, high = finite_span(overall, values)
    margin = max(least_span - (high - low), 0) / 2
    ax.set_xlim(low - margin, high + margin)
    ax.locator_params(axis="x", nbins=3)
    heading = f"overall: {value_digits(overall, unit='', is_whole=False)}"
    ax.set_title(heading, fontsize="medium", color="0.3")
    ax.set_xlabel("subgroup's own value")

    texts = [value_digits(value, unit="", is_whole=False) for value in values]
    numbers = ax.secondary_yaxis("right")
    numbers.set_yticks(rows, texts, fontsize="small", color="0.3")
    numbers.tick_params(length=0)


def _add_key_and_caption(
    figure: "Figure", arms: list[str], caption: Sequence[str], effects: pd.DataFrame
) -> None:
    """Lengthen the figure, and put the legend and the small print into the new strip."""
    line = import_extra("matplotlib.lines", "plot").Line2D
    ink = "0.2" if len(arms) > 1 else "C0"
    key = [
        (line([], [], color=ink, marker="o", linewidth=2), "found"),
        (line([], [], color=ink, marker="o", mfc="white", linewidth=1, alpha=_PALE), "not found"),
    ]
    if _has_overall_line(effects):
        key.append((line([], [], color=ink, linestyle="--", linewidth=0.9), "overall effect"))
    if "value" in effects:
        key.append((line([], [], color="black", linewidth=0.8), "same as the rest"))
        key.append((line([], [], color="0.3", linestyle="--", linewidth=0.9), "overall value"))
    if len(arms) > 1:
        names = distinct_labels(arms, _LONGEST_LABEL)
        swatches = [line([], [], color=f"C{at}", linewidth=6) for at in range(len(arms))]
        key = [*zip(swatches, names, strict=True), *key]

    width, height = figure.get_size_inches()
    n_characters = int(width / _CHARACTER_WIDTH)
    # A key's sample takes about as much room as eight characters.
    n_across = max(n_characters // (8 + max(len(name) for _, name in key)), 1)
    n_small = int(width / _SMALL_CHARACTER_WIDTH)
    lines = [
        (part, "darkred" if text.startswith(CAUTION) else "0.2")
        for text in caption
        for part in textwrap.wrap(printable(text), n_small)
    ]
    caption_height = _LINE_HEIGHT * (len(lines) + 1)
    strip = caption_height + _LEGEND_LINE_HEIGHT * (math.ceil(len(key) / n_across) + 0.5)
    height += strip
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained", rect=(0, strip / height, 1, 1 - strip / height))

    legend = figure.legend(
        *zip(*key, strict=True),
        loc="lower center",
        bbox_to_anchor=(0.5, caption_height / height),
        ncols=n_across,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set(**AS_TEXT)
    for at, (part, color) in enumerate(lines):
        baseline = (caption_height - _LINE_HEIGHT * (at + 1)) / height
        figure.text(0.02, baseline, part, size="small", color=color, **AS_TEXT)
