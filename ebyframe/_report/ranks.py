"""The plot of the ranks that each candidate could have."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ebyframe._arguments.messages import import_extra
from ebyframe._report.canvas import axes_for_rows, caption_below, label_rows, legend_below

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
