"""The plot of intervals over time."""

from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Bands whose last widths differ by more than this factor cannot be read on one axis.
_SCALE_RANGE = 20


def draw_timeline(
    series: dict[Any, pd.DataFrame],
    stop: Any,
    action: str,
    label: str,
    caption: list[str],
    ax: "Axes | None",
) -> "Axes":
    ax = axes_or_new(ax, 8, 5.2)
    units = np.array([_last_half_width(frame) for frame in series.values()])
    known = units[np.isfinite(units)]
    rescale = len(known) > 0 and known.max() > _SCALE_RANGE * known.min()
    units = np.nan_to_num(units, nan=1.0) if rescale else np.ones(len(units))
    paths = [
        frame[["estimate", "lower", "upper"]].to_numpy().T / unit
        for frame, unit in zip(series.values(), units, strict=True)
    ]
    # The first looks are so wide that they would flatten the rest.
    span = finite_span(0, *(path[:, path.shape[1] // 4 :] for path in paths))
    names = distinct_labels(series)
    for at, (name, frame, (estimate, lower, upper)) in enumerate(
        zip(names, series.values(), paths, strict=True)
    ):
        time, color, chosen = _plottable(frame["time"]), f"C{at}", frame["selected"].to_numpy()
        ends = np.clip([lower, upper], *span)
        ax.fill_between(
            time, ends[0], ends[1], where=lower <= upper, color=color, alpha=0.15, linewidth=0
        )
        # A leading space keeps a name that starts with an underscore in the legend.
        ax.plot(time, estimate, color=color, linewidth=1.2, label=f" {name}")
        ax.vlines(
            time[chosen], ends[0, chosen], ends[1, chosen], color=color, linewidth=1, alpha=0.6
        )
    ax.axhline(0, color="0.3", linestyle="--", linewidth=1)
    if stop is not None:
        ax.axvline(_plottable(pd.Series([stop]))[0], color="0.1", linestyle=":", label=action)
    if (times := next(iter(series.values()))["time"]).dtype.kind == "M":
        dates = import_extra("matplotlib.dates", "plot")
        ax.xaxis.set_major_locator(ticks := dates.AutoDateLocator(times.dt.tz))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, times.dt.tz))
    ax.set_ylim(*span)
    ax.set_xlabel("time (bars mark the looks at which a parameter was selected)")
    ax.set_ylabel(
        wrapped("value, in half-widths of each one's last interval" if rescale else label, 36),
        **AS_TEXT,
    )
    legend_below(ax, min(4, 90 // (max(map(len, names)) + 6) or 1))
    caption_below(ax, caption)
    return ax


def _plottable(time: pd.Series) -> Any:
    return (time / pd.Timedelta(days=1) if time.dtype.kind == "m" else time).to_numpy()


def _last_half_width(frame: pd.DataFrame) -> float:
    half = (frame["upper"] - frame["lower"]).to_numpy() / 2
    half = half[np.isfinite(half) & (half > 0)]
    return float(half[-1]) if len(half) else np.nan
