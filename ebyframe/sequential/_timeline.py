"""The plot of intervals over time."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ebyframe._input.messages import import_extra
from ebyframe._report.formatting import distinct_labels
from ebyframe._report.plots import (
    AS_TEXT,
    axes_or_new,
    caption_below,
    finite_span,
    legend_below,
    wrapped,
)
from ebyframe._typing import (
    Array,
    Floats,
    Label,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Bands whose last widths differ by more than this factor cannot be read on one axis.
_SCALE_RANGE = 20
# The layout of the text. Lengths are in characters, and a legend's key is the mark before a name.
_AXIS_LABEL_WIDTH = 36
_LEGEND_WIDTH = 90
_LEGEND_KEY_WIDTH = 6
_MOST_LEGEND_COLUMNS = 4


def draw_timeline(
    histories: dict[Label, pd.DataFrame],
    *,
    stopping_time: object,
    action: str,
    axis_label: str,
    caption: list[str],
    ax: "Axes | None",
) -> "Axes":
    """Draw a band for each parameter, from its rows of ``Monitor.history``."""
    ax = axes_or_new(ax, 8, 5.2)
    frames = list(histories.values())
    half_widths = np.array([_last_half_width(frame) for frame in frames])
    known = half_widths[np.isfinite(half_widths)]
    units = np.ones(len(frames))
    if len(known) and known.max() > _SCALE_RANGE * known.min():
        units = np.nan_to_num(half_widths, nan=1.0)
        axis_label = "value, in half-widths of each one's last interval"
    paths = [
        frame[["estimate", "lower", "upper"]].to_numpy().T / unit
        for frame, unit in zip(frames, units, strict=True)
    ]
    # The first quarter of the looks are so wide that they would flatten the rest.
    span = finite_span(0, *(path[:, path.shape[1] // 4 :] for path in paths))

    names = distinct_labels(histories)
    for number, (name, frame, path) in enumerate(zip(names, frames, paths, strict=True)):
        _draw_band(ax, frame, path, span, name=name, color=f"C{number}")
    ax.axhline(0, color="0.3", linestyle="--", linewidth=1)
    if stopping_time is not None:
        stop = _plottable(pd.Series([stopping_time]))[0]
        ax.axvline(stop, color="0.1", linestyle=":", label=action)

    times = frames[0]["time"]
    if times.dtype.kind == "M":
        dates = import_extra("matplotlib.dates", "plot")
        ticks = dates.AutoDateLocator(times.dt.tz)
        ax.xaxis.set_major_locator(ticks)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, times.dt.tz))
    ax.set_ylim(*span)
    ax.set_xlabel("time (bars mark the looks at which a parameter was selected)")
    ax.set_ylabel(wrapped(axis_label, _AXIS_LABEL_WIDTH), **AS_TEXT)
    entry_width = max(map(len, names)) + _LEGEND_KEY_WIDTH
    n_columns = max(_LEGEND_WIDTH // entry_width, 1)
    legend_below(ax, min(n_columns, _MOST_LEGEND_COLUMNS))
    caption_below(ax, caption)
    return ax


def _draw_band(
    ax: "Axes",
    history: pd.DataFrame,
    path: Floats,
    span: tuple[float, float],
    *,
    name: str,
    color: str,
) -> None:
    """Draw one parameter, whose ``path`` has its estimate and two ends, of shape (3, n_looks)."""
    time = _plottable(history["time"])
    selected = history["selected"].to_numpy()
    estimate, lower, upper = path
    bottom, top = np.clip([lower, upper], *span)
    ax.fill_between(time, bottom, top, where=lower <= upper, color=color, alpha=0.15, linewidth=0)
    # A leading space keeps a name that starts with an underscore in the legend.
    ax.plot(time, estimate, color=color, linewidth=1.2, label=f" {name}")
    ax.vlines(time[selected], bottom[selected], top[selected], color=color, linewidth=1, alpha=0.6)


def _plottable(time: pd.Series) -> Array:
    """Return the times as an array, with durations in days."""
    if time.dtype.kind == "m":
        time = time / pd.Timedelta(days=1)
    return np.asarray(time.to_numpy())


def _last_half_width(frame: pd.DataFrame) -> float:
    """Return half the width of the last interval that is finite and not a point, or NaN."""
    half = (frame["upper"] - frame["lower"]).to_numpy() / 2
    half = half[np.isfinite(half) & (half > 0)]
    return float(half[-1]) if len(half) else np.nan
