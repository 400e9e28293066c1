"""The plots of reports and ranks. matplotlib is imported only when one is asked for."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ebyframe._input.messages import import_extra
from ebyframe._input.numbers import check_choice
from ebyframe._report.background import Background
from ebyframe._report.formatting import distinct_labels, interval_digits, printable
from ebyframe._report.wording import PAGE, footer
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


# On one axis, an interval below this share of its length would look like a point.
_LEAST_VISIBLE = 0.004
EACH_ROW_LABEL = "distance from the null, in half-widths of each row's interval"


def row_scales(
    table: pd.DataFrame, null: tuple[Floats, Floats], scale: str
) -> tuple[Floats, Floats] | None:
    """The origin and unit of each row, or None where all share one axis."""
    check_choice("scale", scale, ("auto", "shared", "each"))
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    with np.errstate(invalid="ignore"):
        middle = (null[0] + null[1]) / 2
        reaches = np.array(
            [(upper - lower) / 2, estimate - lower, upper - estimate, np.abs(estimate)]
        )
    usable = np.isfinite(reaches) & (reaches > 0)
    unit = np.where(usable.any(axis=0), reaches[usable.argmax(axis=0), np.arange(len(lower))], 1.0)
    low, high = finite_span(estimate, lower, upper)
    is_cramped = (2 * unit[usable[0]] < _LEAST_VISIBLE * (high - low)).any()
    if scale == "shared" or (scale == "auto" and not is_cramped):
        return None
    return np.where(np.isfinite(middle), middle, 0.0), unit


def draw_forest(
    table: pd.DataFrame, background: Background, scale: str, log: bool, ax: "Axes | None"
) -> "Axes":
    size = len(table.index)
    is_band = size > MOST_BARS
    if log and (
        scale == "each"
        or (
            table["upper"].to_numpy()[table["lower"].to_numpy() <= table["upper"].to_numpy()] <= 0
        ).any()
        or (table["estimate"].to_numpy() < 0).any()
    ):
        raise ValueError(
            "log=True needs positive values on one axis. For values that are natural logarithms, "
            "use report.transform(numpy.exp).plot(log=True)."
        )
    scales = row_scales(
        table, background.null, "shared" if scale == "auto" and (log or is_band) else scale
    )
    origin, unit = scales or (0.0, 1.0)
    drawn = (
        np.array(
            [
                table["estimate"].to_numpy(),
                table["lower"].to_numpy(),
                table["upper"].to_numpy(),
                *background.unadjusted(),
                *background.null,
            ]
        )
        - origin
    ) / unit
    if is_band and not background.is_sorted:
        drawn = drawn[:, np.argsort(-drawn[0], kind="stable")]
    if log:
        drawn[drawn <= 0] = -np.inf
    spanned = (
        np.delete(drawn, [3, 4], axis=0)
        if background.wording.null_is_named or scales
        else drawn[:3]
    )
    with np.errstate(invalid="ignore"):
        low, high = finite_span(np.log(spanned) if log else spanned)
    span = (np.exp(low), np.exp(high)) if log else (low, high)
    ax = axes_or_new(ax, 8, 5.4) if is_band else axes_for_rows(ax, table.index)
    if log:
        use_log_axis(ax, span)
    elif background.presentation.percent and not scales:
        use_percent_axis(ax)
    (_draw_band if is_band else _draw_rows)(ax, drawn, span, background.wording.unadjusted_label)
    mark_null(ax, drawn[5], drawn[6], span, is_named=background.wording.null_is_named)
    if is_band:
        ax.set_ylabel("row" if background.is_sorted else "rank by estimate")
    else:
        shown = label_rows(ax, table.index)
        if scales:
            _print_ends(ax, table, background, shown)
    picked = background.wording.how_picked and "\n" + wrapped(
        f"picked {background.wording.how_picked}"
    )
    ax.set_title(
        wrapped(background.presentation.title or "", 60) or background.wording.title + picked,
        fontsize="medium",
        **AS_TEXT,
    )
    ax.set_xlabel(
        wrapped(EACH_ROW_LABEL if scales else background.description or "value"), **AS_TEXT
    )
    if size:
        legend_below(ax, 3)
    caption_below(ax, footer(background.wording, background.presentation.note))
    return ax


def _draw_rows(ax: "Axes", drawn: Floats, span: tuple[float, float], grey_label: str) -> None:
    estimate, lower, upper, plain_lower, plain_upper = drawn[:5]
    rows, thickness = np.arange(len(lower)), float(np.clip(100 / max(len(lower), 1), 1.4, 2))
    grey = {"color": "0.75", "linewidth": 4 * thickness, "label": grey_label}
    draw_bars(ax, rows, plain_lower, plain_upper, span, **grey)
    draw_bars(ax, rows, lower, upper, span, color="C0", linewidth=thickness, label="adjusted")
    ax.plot(estimate, rows, "o", color="C0", markersize=2.5 * thickness)


def _draw_band(ax: "Axes", drawn: Floats, span: tuple[float, float], grey_label: str) -> None:
    """Neighbouring rows share a step of the band, which holds all their intervals."""
    size = drawn.shape[1]
    starts = np.unique(np.linspace(0, size, MOST_BARS, endpoint=False).astype(int))
    edges = np.append(starts, size)
    styles: list[dict[str, Any]] = [
        {"color": "C0", "alpha": 0.35, "label": "adjusted"},
        {"color": "0.65", "label": grey_label},
    ]
    for (lower, upper), style in zip((drawn[1:3], drawn[3:5]), styles, strict=True):
        hull = np.minimum.reduceat(lower, starts), np.maximum.reduceat(upper, starts)
        low, high = (np.clip(np.append(end, end[-1]), *span) for end in hull)
        ax.fill_betweenx(edges, low, high, low <= high, step="post", linewidth=0, **style)
    ax.plot(drawn[0], np.arange(size), color="C0", linewidth=1)
    ax.set(xlim=span, ylim=(size, 0))


def _print_ends(ax: "Axes", table: pd.DataFrame, background: Background, shown: Ints) -> None:
    rows = np.transpose(
        [table["estimate"].to_numpy(), table["lower"].to_numpy(), table["upper"].to_numpy()]
    )[shown]
    digits = [interval_digits(*row, percent=background.presentation.percent) for row in rows]
    texts = [low if low == "empty" else f"[{low}, {high}]" for _, low, high in digits]
    ax.secondary_yaxis("right").set_yticks(shown, texts, fontsize="small")


def mark_null(
    ax: "Axes", low: Floats, high: Floats, span: tuple[float, float], *, is_named: bool
) -> None:
    is_in_view = (low <= span[1]) & (span[0] <= high)
    if not (is_in_view.any() or (is_named and (low < high).any())):
        return
    rows, low, high = np.arange(len(low)), np.clip(low, *span), np.clip(high, *span)
    if (low < high).any():
        ax.barh(
            rows, high - low, height=1, left=low, color="0.3", alpha=0.15, linewidth=0, label="null"
        )
    elif (low == low[0]).all():
        ax.axvline(low[0], color="0.3", linestyle="--", linewidth=1, label="null")
    else:
        ax.vlines(low, rows - 0.45, rows + 0.45, color="0.3", linewidth=1, label="null")


def draw_ranks(frame: pd.DataFrame, statement: str, ax: "Axes | None" = None) -> "Axes":
    """The frame is by candidate, best first, with rank_lower, rank_upper and could_be_best."""
    ax = axes_for_rows(ax, frame.index)
    lower, upper = frame[["rank_lower", "rank_upper"]].to_numpy(float).T
    rows, is_contender = np.arange(len(frame)), frame["could_be_best"].to_numpy(bool)
    for shown, color, label in (
        (is_contender, "C0", "could be best"),
        (~is_contender, "0.65", "is not best"),
    ):
        if shown.any():
            # Each rank is a cell, so that a rank which is certain can be seen too.
            width = upper[shown] - lower[shown] + 0.8
            ax.barh(rows[shown], width, 0.6, lower[shown] - 0.4, color=color, label=label)
    label_rows(ax, frame.index)
    last = upper.max(initial=1)
    ticks = import_extra("matplotlib.ticker", "plot").MaxNLocator(steps=[1, 2, 5, 10], integer=True)
    ax.set_xticks([1, *(at for at in ticks.tick_values(0, last) if 1 < at <= last)])
    ax.set(xlim=(0.4, last + 0.6), xlabel="possible ranks (1 is best)")
    if len(frame):
        legend_below(ax, 2)
    caption_below(ax, [statement])
    return ax
