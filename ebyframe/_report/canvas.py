"""Drawing that the library's plots share. matplotlib is imported only when one is asked for."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ebyframe._arguments.messages import import_extra
from ebyframe._report.labels import distinct_labels, printable
from ebyframe._report.wording import PAGE
from ebyframe._typing import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BARS = 200
# In points.
_USUAL_TYPE, _SMALLEST_TYPE = 10, 4
# Users' text is never read as a formula.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes_or_new(ax: "Axes | None", width: float, height: float) -> "Axes":
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    new: Axes = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    return new


def axes_for_rows(ax: "Axes | None", names: pd.Index, pitch: float = 0.24) -> "Axes":
    """New axes have room for every label, with so many inches to a row."""
    longest = max(map(len, distinct_labels(names[:MOST_BARS])), default=0)
    height = 2.3 + min(pitch * len(names), 0.24 * MOST_BARS)
    return axes_or_new(ax, max(8, 5.5 + 0.08 * longest), height)


def finite_span(*values: Any) -> tuple[float, float]:
    """Axis limits that hold every finite value, with a margin."""
    pooled = np.concatenate([np.ravel(value) for value in values])
    pooled = pooled[np.isfinite(pooled)]
    low, high = (float(pooled.min()), float(pooled.max())) if len(pooled) else (0.0, 0.0)
    margin = 0.08 * (high - low) or 0.1 * abs(low) or 1.0
    return low - margin, high + margin


def wrapped(text: str, width: int = 50) -> str:
    """A title or an axis label, in lines short enough to stay on the figure."""
    return textwrap.fill(printable(text), width, max_lines=4, placeholder="...")


def label_rows(ax: "Axes", names: pd.Index) -> Ints:
    """Name the rows from the top down, as many as can be read, and return which."""
    pitch = ax.bbox.height * 72 / ax.figure.dpi / max(len(names), 1)
    step = max(int(np.ceil(_SMALLEST_TYPE / pitch)), -(-len(names) // MOST_BARS))
    shown = np.arange(0, len(names), step)
    smaller: dict[str, Any] = {"fontsize": pitch * step} if pitch * step < _USUAL_TYPE else {}
    ax.set_yticks(shown, distinct_labels(names[shown]), **AS_TEXT, **smaller)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    return shown


def draw_bars(
    ax: "Axes", rows: Any, lower: Floats, upper: Floats, span: tuple[float, float], **style: Any
) -> None:
    """Horizontal intervals; an infinite end runs to the edge and ends in an arrow."""
    real = lower <= upper
    ax.hlines(rows[real], np.clip(lower[real], *span), np.clip(upper[real], *span), **style)
    for ends, edge, marker in ((lower, span[0], "<"), (upper, span[1], ">")):
        open_rows = rows[real & np.isinf(ends)]
        if len(open_rows):
            at_edge = np.full(len(open_rows), edge)
            ax.plot(at_edge, open_rows, marker, color=style["color"], markersize=5, clip_on=False)
    placing: dict[str, Any] = {"ha": "center", "va": "center", "backgroundcolor": "white"}
    for row in rows[~real]:
        ax.text(
            0.5, row, "empty", transform=ax.get_yaxis_transform(), color=style["color"], **placing
        )
    ax.set_xlim(*span)


def legend_below(ax: "Axes", columns: int) -> None:
    # A fixed distance in points clears the axis label whatever the figure's height.
    transforms = import_extra("matplotlib.transforms", "plot")
    drop = 0.5 + 0.17 * ax.get_xlabel().count("\n")
    anchor = ax.transAxes + transforms.ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
    legend = ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=anchor,
        ncols=columns,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set(**AS_TEXT)


def caption_below(ax: "Axes", paragraphs: list[str]) -> None:
    """Small print under the legend, or under the axis label where there is none."""
    ax.annotate(
        "\n".join(textwrap.fill(printable(text), PAGE) for text in paragraphs),
        (0.5, 0),
        (0, -4),
        xycoords=ax.get_legend() or ax.xaxis.label,
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize="small",
        color="0.3",
        **AS_TEXT,
    )


def use_percent_axis(ax: "Axes") -> None:
    ax.xaxis.set_major_formatter(lambda x, _: f"{100 * x:+g}%" if abs(x) > 1e-12 else "0%")


def use_log_axis(ax: "Axes", span: tuple[float, float]) -> None:
    ticker = import_extra("matplotlib.ticker", "plot")
    ax.set_xscale("log")
    if span[1] < 8 * span[0]:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        ax.xaxis.set_minor_locator(ticker.NullLocator())

    def minor_label(value: float, _: Any) -> str:
        return f"{value:g}" if span[1] < 300 * span[0] and f"{value:.0e}"[0] in "25" else ""

    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(ticker.FuncFormatter(minor_label))
