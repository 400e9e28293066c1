"""The forest plot of a report."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ebyframe._arguments.scalars import check_choice
from ebyframe._report.canvas import (
    AS_TEXT,
    MOST_BARS,
    axes_for_rows,
    axes_or_new,
    caption_below,
    draw_bars,
    finite_span,
    label_rows,
    legend_below,
    use_log_axis,
    use_percent_axis,
    wrapped,
)
from ebyframe._report.digits import interval_digits
from ebyframe._report.sheet import Sheet
from ebyframe._report.wording import footer
from ebyframe._typing import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# On one axis, an interval below this share of its length would look like a point.
_LEAST_VISIBLE = 0.004
EACH_ROW_LABEL = "distance from the null, in half-widths of each row's interval"


class Layers(NamedTuple):
    """What is drawn behind the intervals."""

    unadjusted: tuple[Floats, Floats]
    null: tuple[Floats, Floats]
    null_is_named: bool
    is_sorted: bool


def row_scales(
    sheet: Sheet, null: tuple[Floats, Floats], scale: str
) -> tuple[Floats, Floats] | None:
    """The origin and unit of each row, or None where all share one axis."""
    check_choice("scale", scale, ("auto", "shared", "each"))
    estimate, lower, upper = sheet.estimate, sheet.lower, sheet.upper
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


def draw_forest(sheet: Sheet, layers: Layers, scale: str, log: bool, ax: "Axes | None") -> "Axes":
    size = len(sheet.names)
    is_band = size > MOST_BARS
    if log and (
        scale == "each"
        or (sheet.upper[sheet.lower <= sheet.upper] <= 0).any()
        or (sheet.estimate < 0).any()
    ):
        raise ValueError(
            "log=True needs positive values on one axis. For values that are natural logarithms, "
            "use report.transform(numpy.exp).plot(log=True)."
        )
    scales = row_scales(
        sheet, layers.null, "shared" if scale == "auto" and (log or is_band) else scale
    )
    origin, unit = scales or (0.0, 1.0)
    drawn = (
        np.array([sheet.estimate, sheet.lower, sheet.upper, *layers.unadjusted, *layers.null])
        - origin
    ) / unit
    if is_band and not layers.is_sorted:
        drawn = drawn[:, np.argsort(-drawn[0], kind="stable")]
    if log:
        drawn[drawn <= 0] = -np.inf
    spanned = np.delete(drawn, [3, 4], axis=0) if layers.null_is_named or scales else drawn[:3]
    with np.errstate(invalid="ignore"):
        low, high = finite_span(np.log(spanned) if log else spanned)
    span = (np.exp(low), np.exp(high)) if log else (low, high)
    ax = axes_or_new(ax, 8, 5.4) if is_band else axes_for_rows(ax, sheet.names)
    if log:
        use_log_axis(ax, span)
    elif sheet.presentation.percent and not scales:
        use_percent_axis(ax)
    (_draw_band if is_band else _draw_rows)(ax, drawn, span, sheet.captions.unadjusted)
    mark_null(ax, drawn[5], drawn[6], span, is_named=layers.null_is_named)
    if is_band:
        ax.set_ylabel("row" if layers.is_sorted else "rank by estimate")
    else:
        shown = label_rows(ax, sheet.names)
        if scales:
            _print_ends(ax, sheet, shown)
    manner = sheet.captions.manner and "\n" + wrapped(f"picked {sheet.captions.manner}")
    ax.set_title(
        wrapped(sheet.presentation.title or "", 60) or sheet.title + manner,
        fontsize="medium",
        **AS_TEXT,
    )
    ax.set_xlabel(wrapped(EACH_ROW_LABEL if scales else sheet.description or "value"), **AS_TEXT)
    if size:
        legend_below(ax, 3)
    caption_below(ax, footer(sheet.gist, sheet.presentation.note))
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


def _print_ends(ax: "Axes", sheet: Sheet, shown: Ints) -> None:
    rows = np.transpose([sheet.estimate, sheet.lower, sheet.upper])[shown]
    digits = [interval_digits(*row, percent=sheet.presentation.percent) for row in rows]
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
