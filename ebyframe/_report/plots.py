"""The plots of reports and ranks. matplotlib is imported only when one is asked for.

The drawing steps that all the package's plots share come first. A ``span`` is the pair of limits of
the horizontal axis, and ``table`` is a report's ``to_frame()``.
"""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ebyframe._input.messages import import_extra
from ebyframe._input.numbers import check_choice
from ebyframe._report.background import Background
from ebyframe._report.formatting import distinct_labels, interval_digits, label_heading, printable
from ebyframe._report.wording import PAGE, caution_paragraphs, footer
from ebyframe._typing import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Users' text is never read as a formula.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
EACH_ROW_LABEL = "distance from the null, in half-widths of each row's interval"
# More rows than this are drawn as a band.
MOST_BARS = 200
# On one axis, an interval below this share of its length would look like a point.
_LEAST_VISIBLE = 0.004
# The share of the data's range that is left free at each side.
_MARGIN = 0.08
# An interval of more than so many median widths is very long.
_VERY_LONG = 3

# In points.
_POINTS_PER_INCH = 72
_USUAL_FONT_SIZE = 10
_SMALLEST_FONT_SIZE = 4

# In inches.
_FIGURE_WIDTH = 8
_BAND_HEIGHT = 5.4
_ROW_HEIGHT = 0.24
_HEIGHT_BESIDE_ROWS = 2.3
_WIDTH_BESIDE_LABELS = 5.5
_CHARACTER_WIDTH = 0.08
_LINE_HEIGHT = 0.17
_LEGEND_DROP = 0.5


def axes_or_new(ax: "Axes | None", width: float, height: float) -> "Axes":
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    new: Axes = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    return new


def axes_for_rows(ax: "Axes | None", names: pd.Index, row_height: float = _ROW_HEIGHT) -> "Axes":
    """The given axes, or new ones with room for every row and its label."""
    longest_label = max(map(len, distinct_labels(names[:MOST_BARS])), default=0)
    width = max(_FIGURE_WIDTH, _WIDTH_BESIDE_LABELS + _CHARACTER_WIDTH * longest_label)
    height = _HEIGHT_BESIDE_ROWS + min(row_height * len(names), _ROW_HEIGHT * MOST_BARS)
    return axes_or_new(ax, width, height)


def finite_span(*values: ArrayLike) -> tuple[float, float]:
    """Axis limits that hold every finite value, with a margin."""
    pooled = np.concatenate([np.ravel(value) for value in values])
    pooled = pooled[np.isfinite(pooled)]
    low = float(pooled.min()) if len(pooled) else 0.0
    high = float(pooled.max()) if len(pooled) else 0.0
    # A single value still needs an axis of some length.
    margin = _MARGIN * (high - low) or 0.1 * abs(low) or 1.0
    return low - margin, high + margin


def span_of_effects(estimate: Floats, lower: Floats, upper: Floats) -> tuple[float, float]:
    """Axis limits that no very long interval can stretch far.

    They hold 0, the intervals of a usual length, and the estimate of each that excludes 0.
    """
    with np.errstate(invalid="ignore"):
        width = upper - lower
    is_bounded = np.isfinite(width)
    if not is_bounded.any():
        return finite_span(0, estimate, lower, upper)
    is_usual = width <= _VERY_LONG * np.median(width[is_bounded])
    nearest_to_zero = np.clip(0, lower, upper)
    is_needed = is_usual | (nearest_to_zero != 0)
    needed = [[0], nearest_to_zero, estimate[is_needed], lower[is_usual], upper[is_usual]]
    # An end that lies only a little further out is not worth an arrow.
    low, high = finite_span(*needed)
    ends = np.concatenate([lower, upper])
    is_near = np.abs(ends - np.clip(ends, low, high)) <= (high - low) / 4
    return finite_span(*needed, ends[is_near])


def wrapped(text: str, width: int = 50) -> str:
    """A title or an axis label, in lines short enough to stay on the figure."""
    return textwrap.fill(printable(text), width, max_lines=4, placeholder="...")


def label_rows(ax: "Axes", names: pd.Index) -> Ints:
    """Name the rows from the top down, as many as can be read, and return which."""
    n_rows = max(len(names), 1)
    points_per_row = ax.bbox.height * _POINTS_PER_INCH / ax.figure.dpi / n_rows
    step = max(math.ceil(_SMALLEST_FONT_SIZE / points_per_row), math.ceil(n_rows / MOST_BARS))
    style = dict(AS_TEXT)
    if points_per_row * step < _USUAL_FONT_SIZE:
        style["fontsize"] = points_per_row * step
    labelled = np.arange(0, len(names), step)
    ax.set_yticks(labelled, distinct_labels(names[labelled]), **style)
    ax.set_ylim(n_rows - 0.4, -0.6)
    return labelled


def draw_bars(
    ax: "Axes",
    rows: Ints | Floats,
    lower: Floats,
    upper: Floats,
    span: tuple[float, float],
    *,
    color: str,
    label: str,
    linewidth: float | None = None,
) -> None:
    """Horizontal intervals; an end beyond the span runs to the edge and ends in an arrow."""
    is_nonempty = lower <= upper
    left = np.clip(lower[is_nonempty], *span)
    right = np.clip(upper[is_nonempty], *span)
    ax.hlines(rows[is_nonempty], left, right, color=color, label=label, linewidth=linewidth)
    sides = [(lower < span[0], span[0], "<"), (upper > span[1], span[1], ">")]
    for is_beyond, edge, arrow in sides:
        open_rows = rows[is_nonempty & is_beyond]
        if len(open_rows):
            at_edge = np.full(len(open_rows), edge)
            ax.plot(at_edge, open_rows, arrow, color=color, markersize=5, clip_on=False)
    for row in rows[~is_nonempty]:
        ax.text(
            0.5,
            row,
            "empty",
            transform=ax.get_yaxis_transform(),
            color=color,
            ha="center",
            va="center",
            backgroundcolor="white",
        )
    ax.set_xlim(*span)


def mark_null(
    ax: "Axes", low: Floats, high: Floats, span: tuple[float, float], *, is_named: bool
) -> None:
    """Shade a null that is a region, and draw a line at one that is a value."""
    is_in_view = (low <= span[1]) & (span[0] <= high)
    is_named_region = is_named and (low < high).any()
    if not is_in_view.any() and not is_named_region:
        return
    rows = np.arange(len(low))
    low = np.clip(low, *span)
    high = np.clip(high, *span)
    if (low < high).any():
        ax.barh(
            rows, high - low, height=1, left=low, color="0.3", alpha=0.15, linewidth=0, label="null"
        )
    elif (low == low[0]).all():
        ax.axvline(low[0], color="0.3", linestyle="--", linewidth=1, label="null")
    else:
        ax.vlines(low, rows - 0.45, rows + 0.45, color="0.3", linewidth=1, label="null")


def legend_below(ax: "Axes", columns: int) -> None:
    # A fixed distance in inches clears the axis label whatever the figure's height.
    transforms = import_extra("matplotlib.transforms", "plot")
    drop = _LEGEND_DROP + _LINE_HEIGHT * ax.get_xlabel().count("\n")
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
        xy=(0.5, 0),
        xytext=(0, -4),
        xycoords=ax.get_legend() or ax.xaxis.label,
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize="small",
        color="0.3",
        **AS_TEXT,
    )


def use_percent_axis(ax: "Axes", unit: str) -> None:
    def label(value: float, _position: float) -> str:
        # The tick at 0 may be off by a rounding error.
        return f"{100 * value:+g}{unit}" if abs(value) > 1e-12 else f"0{unit}"

    ax.xaxis.set_major_formatter(label)


def use_log_axis(ax: "Axes", span: tuple[float, float]) -> None:
    """A logarithmic axis with plain numbers, and enough of them however short it is."""
    ticker = import_extra("matplotlib.ticker", "plot")
    low, high = span
    ax.set_xscale("log")
    # So short an axis may hold no power of ten.
    if high < 8 * low:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    has_room_between_powers = high < 300 * low

    def minor_label(value: float, _position: float) -> str:
        first_digit = f"{value:.0e}"[0]
        return f"{value:g}" if has_room_between_powers and first_digit in "25" else ""

    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(ticker.FuncFormatter(minor_label))


def row_scales(
    table: pd.DataFrame, null: tuple[Floats, Floats], scale: str
) -> tuple[Floats, Floats] | None:
    """The origin and unit of each row, or None where all share one axis.

    The origin is the middle of the null. The unit is the interval's half-width, or where that is
    0 or infinite, the first of the other lengths below that is neither.
    """
    check_choice("scale", scale, ("auto", "shared", "each"))
    estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    with np.errstate(invalid="ignore"):
        null_middle = (null[0] + null[1]) / 2
        half_width = (upper - lower) / 2
        lengths = [half_width, estimate - lower, upper - estimate, np.abs(estimate)]
    is_usable = [np.isfinite(length) & (length > 0) for length in lengths]
    unit = np.select(is_usable, lengths, default=1.0)

    low, high = finite_span(estimate, lower, upper)
    widths = 2 * half_width[is_usable[0]]
    is_cramped = (widths < _LEAST_VISIBLE * (high - low)).any()
    if scale == "shared" or (scale == "auto" and not is_cramped):
        return None
    return np.where(np.isfinite(null_middle), null_middle, 0.0), unit


def draw_forest(
    table: pd.DataFrame, background: Background, scale: str, log: bool, ax: "Axes | None"
) -> "Axes":
    """Draw a report, as ``Report.plot`` describes."""
    wording = background.wording
    is_band = len(table) > MOST_BARS
    if log:
        _check_log_axis(table, scale)
    if scale == "auto" and (log or is_band):
        scale = "shared"
    scales = row_scales(table, background.null, scale)

    drawn = _coordinates(table, background, scales)
    if is_band and not background.is_sorted:
        drawn = drawn.iloc[np.argsort(-drawn["estimate"].to_numpy(), kind="stable")]
    if log:
        # A value that the axis lacks is drawn as an open end.
        drawn = drawn.mask(drawn <= 0, -np.inf)
    span = _forest_span(drawn, with_null=wording.null_is_named or scales is not None, log=log)
    # A lift on a weak base may be far longer than all the others.
    is_lift = background.presentation.percent and not np.any(background.null)
    if is_lift and scales is None and not log:
        span = span_of_effects(drawn["estimate"].to_numpy(), *_pair(drawn))

    ax = axes_or_new(ax, _FIGURE_WIDTH, _BAND_HEIGHT) if is_band else axes_for_rows(ax, table.index)
    if log:
        use_log_axis(ax, span)
    elif background.presentation.percent and scales is None:
        use_percent_axis(ax, background.presentation.unit)

    if is_band:
        _draw_band(ax, drawn, span, wording.unadjusted_label)
    else:
        _draw_rows(ax, drawn, span, wording.unadjusted_label)
    null_low, null_high = _pair(drawn, "null_")
    mark_null(ax, null_low, null_high, span, is_named=wording.null_is_named)

    if is_band:
        ax.set_ylabel("row" if background.is_sorted else "rank by estimate")
    else:
        labelled = label_rows(ax, table.index)
        if table.index.nlevels > 1:
            ax.set_ylabel(label_heading(table.index.names), **AS_TEXT)
        if scales is not None:
            _print_ends(ax, table, labelled, background.presentation.unit)
    axis_label = EACH_ROW_LABEL if scales else background.description
    ax.set_xlabel(wrapped(axis_label or "value"), **AS_TEXT)
    ax.set_title(_forest_title(background), fontsize="medium", **AS_TEXT)
    if len(table):
        legend_below(ax, columns=3)
    style = background.presentation
    caption_below(ax, [*footer(wording, style.note), *filter(None, [style.closing_note])])
    return ax


def _check_log_axis(table: pd.DataFrame, scale: str) -> None:
    is_nonempty = table["lower"] <= table["upper"]
    has_no_positive_part = (is_nonempty & (table["upper"] <= 0)).any()
    if scale == "each" or has_no_positive_part or (table["estimate"] < 0).any():
        raise ValueError(
            "log=True needs positive values on one axis. For values that are natural logarithms, "
            "use report.transform(numpy.exp).plot(log=True)."
        )


def _coordinates(
    table: pd.DataFrame, background: Background, scales: tuple[Floats, Floats] | None
) -> pd.DataFrame:
    """Where on the axis each row's estimate, intervals and null lie."""
    origin, unit = scales or (0.0, 1.0)
    values = {name: table[name].to_numpy() for name in ("estimate", "lower", "upper")}
    values["unadjusted_lower"], values["unadjusted_upper"] = background.unadjusted()
    values["null_lower"], values["null_upper"] = background.null
    return pd.DataFrame({name: (column - origin) / unit for name, column in values.items()})


def _pair(drawn: pd.DataFrame, prefix: str = "") -> tuple[Floats, Floats]:
    return drawn[f"{prefix}lower"].to_numpy(), drawn[f"{prefix}upper"].to_numpy()


def _forest_span(drawn: pd.DataFrame, *, with_null: bool, log: bool) -> tuple[float, float]:
    in_view = [drawn["estimate"].to_numpy(), *_pair(drawn)]
    if with_null:
        in_view.extend(_pair(drawn, "null_"))
    if not log:
        return finite_span(*in_view)
    with np.errstate(invalid="ignore"):
        log_low, log_high = finite_span(np.log(in_view))
    return np.exp(log_low), np.exp(log_high)


def _forest_title(background: Background) -> str:
    own_title = wrapped(background.presentation.title or "", width=60)
    if own_title:
        return own_title
    wording = background.wording
    if not wording.how_picked:
        return wording.title
    return wording.title + "\n" + wrapped(f"picked {wording.how_picked}")


def _draw_rows(
    ax: "Axes", drawn: pd.DataFrame, span: tuple[float, float], unadjusted_label: str
) -> None:
    """A thin bar for each interval, over a thick grey one for the unadjusted interval."""
    rows = np.arange(len(drawn))
    thickness = float(np.clip(100 / max(len(drawn), 1), 1.4, 2))
    lower, upper = _pair(drawn, "unadjusted_")
    draw_bars(
        ax, rows, lower, upper, span, color="0.75", label=unadjusted_label, linewidth=4 * thickness
    )
    lower, upper = _pair(drawn)
    draw_bars(ax, rows, lower, upper, span, color="C0", label="adjusted", linewidth=thickness)
    ax.plot(drawn["estimate"].to_numpy(), rows, "o", color="C0", markersize=2.5 * thickness)


def _draw_band(
    ax: "Axes", drawn: pd.DataFrame, span: tuple[float, float], unadjusted_label: str
) -> None:
    """Neighbouring rows share a step of the band, which holds all their intervals."""
    n_rows = len(drawn)
    starts = np.unique(np.linspace(0, n_rows, MOST_BARS, endpoint=False).astype(int))
    edges = np.append(starts, n_rows)

    def fill(lower: Floats, upper: Floats, color: str, label: str, opacity: float | None) -> None:
        left = np.minimum.reduceat(lower, starts)
        right = np.maximum.reduceat(upper, starts)
        # The last step is repeated for its far edge.
        left = np.clip(np.append(left, left[-1]), *span)
        right = np.clip(np.append(right, right[-1]), *span)
        ax.fill_betweenx(
            edges,
            left,
            right,
            left <= right,
            step="post",
            linewidth=0,
            color=color,
            label=label,
            alpha=opacity,
        )

    fill(*_pair(drawn), color="C0", label="adjusted", opacity=0.35)
    fill(*_pair(drawn, "unadjusted_"), color="0.65", label=unadjusted_label, opacity=None)
    ax.plot(drawn["estimate"].to_numpy(), np.arange(n_rows), color="C0", linewidth=1)
    ax.set(xlim=span, ylim=(n_rows, 0))


def _print_ends(ax: "Axes", table: pd.DataFrame, rows: Ints, unit: str) -> None:
    """Write the intervals at the right, for rows that have no common axis to read them from."""
    texts = []
    for values in table[["estimate", "lower", "upper"]].to_numpy()[rows]:
        _, lower, upper = interval_digits(*values, unit=unit)
        texts.append("empty" if lower == "empty" else f"[{lower}, {upper}]")
    ax.secondary_yaxis("right").set_yticks(rows, texts, fontsize="small")


def draw_ranks(
    frame: pd.DataFrame, statement: str, ax: "Axes | None" = None, cautions: Sequence[str] = ()
) -> "Axes":
    """Draw each candidate's possible ranks, with the guarantee and any cautions below.

    The frame has a row for each candidate, the best first, and the columns ``rank_lower``,
    ``rank_upper`` and ``could_be_best``.
    """
    ax = axes_for_rows(ax, frame.index)
    lower, upper = frame[["rank_lower", "rank_upper"]].to_numpy(float).T
    could_be_best = frame["could_be_best"].to_numpy(bool)
    # A test of the first place alone is sharper than that of all the ranks, and may rule it out.
    is_first_ruled_out = ~could_be_best & (lower == 1)
    lower = lower + is_first_ruled_out
    groups = [(could_be_best, "C0", "could be best"), (~could_be_best, "0.65", "is not best")]
    for is_member, color, label in groups:
        rows = np.flatnonzero(is_member)
        if len(rows):
            # Each rank is a cell 0.8 wide, so that a rank which is certain can be seen too.
            width = upper[rows] - lower[rows] + 0.8
            ax.barh(rows, width, height=0.6, left=lower[rows] - 0.4, color=color, label=label)
    if is_first_ruled_out.any():
        ax.barh(
            np.flatnonzero(is_first_ruled_out),
            1.0,
            height=0.6,
            left=0.6,
            fill=False,
            edgecolor="0.65",
            linestyle=":",
            label="rank 1 is ruled out only by a test of its own",
        )
    label_rows(ax, frame.index)

    worst = upper.max(initial=1)
    ticker = import_extra("matplotlib.ticker", "plot")
    ticks = ticker.MaxNLocator(steps=[1, 2, 5, 10], integer=True).tick_values(0, worst)
    ax.set_xticks([1, *(tick for tick in ticks if 1 < tick <= worst)])
    ax.set(xlim=(0.4, worst + 0.6), xlabel="possible ranks (1 is best)")
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)
    if len(frame):
        legend_below(ax, columns=2)
    caption_below(ax, [statement, *caution_paragraphs(cautions)])
    return ax
