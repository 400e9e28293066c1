"""One selection under several reporters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ebyframe._arguments.scalars import check_instance
from ebyframe._base.fitting import info_of
from ebyframe._report.canvas import (
    axes_for_rows,
    caption_below,
    draw_bars,
    finite_span,
    label_rows,
    legend_below,
)
from ebyframe._report.forest import EACH_ROW_LABEL, mark_null, row_scales
from ebyframe._report.labels import label_text
from ebyframe._report.report import Report, background_of, sheet_of
from ebyframe.reporters._reporter import PostSelectionReporter, to_selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of :func:`compare_reporters`; ``reports`` maps each name to its report."""

    reports: Mapping[str, Report]

    def to_frame(self) -> pd.DataFrame:
        """Return the reports' tables, one under another, with each interval's ``width``."""
        frames = {name: report.to_frame() for name, report in self.reports.items()}
        frame = pd.concat(frames, names=["reporter"])
        return frame.assign(width=(frame["upper"] - frame["lower"]).clip(lower=0))

    def plot(self, ax: "Axes | None" = None, *, scale: str = "auto") -> "Axes":
        """Draw each parameter's intervals side by side; see :meth:`ebyframe.Report.plot`."""
        first, count = next(iter(self.reports.values())), len(self.reports)
        scales = row_scales(sheet_of(first), background_of(first).null, scale)
        origin, unit = scales or (0.0, 1.0)
        ends = (np.array([[r.lower, r.upper] for r in self.reports.values()]) - origin) / unit
        null = (np.array(background_of(first).null) - origin) / unit
        ax = axes_for_rows(ax, first.names, 0.1 * (count + 1))
        is_named = scales or background_of(first).captions.null_is_named
        span = finite_span(ends, null) if is_named else finite_span(ends)
        for at, name in enumerate(self.reports):
            rows = np.arange(len(first)) + 0.7 * ((at + 0.5) / count - 0.5)
            draw_bars(
                ax, rows, ends[at, 0], ends[at, 1], span, color=f"C{at}", label=label_text(name)
            )
        mark_null(ax, null[0], null[1], span, is_named=bool(is_named))
        label_rows(ax, first.names)
        ax.set_xlabel(EACH_ROW_LABEL if scales else "value")
        legend_below(ax, 3)
        caption_below(ax, ["Each reporter's report has its own guarantee; the narrowest has none."])
        return ax

    def __repr__(self) -> str:
        return repr(self.to_frame())

    def _repr_html_(self) -> str:
        return str(self.to_frame()._repr_html_())


def by_name(estimators: Any, argument: str) -> dict[str, Any]:
    """A dict as it is, or a list keyed by how each member prints."""
    if isinstance(estimators, Mapping):
        named = dict(estimators)
    else:
        members = estimators if isinstance(estimators, Sequence) else [estimators]
        named = {" ".join(repr(member).split()): member for member in members}
        if len(named) < len(members):
            raise ValueError(f"Two members of {argument} print alike. Pass a dict to name them.")
    if not named:
        raise ValueError(f"{argument} is empty. Pass at least one.")
    return named


def compare_reporters(reporters: Any, selected: Any, X: Any = None, y: Any = None) -> Comparison:
    """Report one selection under several reporters.

    Each report carries its own guarantee, but the narrowest of them carries none: choose the
    method before you look at widths on the real data, with :func:`plan_widths` or older data.

    Parameters
    ----------
    reporters : dict or list
        Reporters, by name if in a dict.
    selected : mask, labels, positions or Selector
        A selector is run once, with the first reporter.
    X, y : optional
        Data to fit clones to. Without them the reporters must be fitted already.

    Returns
    -------
    Comparison
        With ``reports``, ``to_frame()`` and ``plot()``.

    Examples
    --------
    >>> from ebyframe import BY, EBY, Estimates
    >>> from ebyframe.reporters import compare_reporters
    >>> table = Estimates([0.0] * 30, 1.0)
    >>> both = compare_reporters({"BY": BY(), "e-BY": EBY()}, range(5), table)
    >>> both.to_frame().groupby("reporter")["upper"].max().round(2).to_dict()
    {'BY': 2.86, 'e-BY': 3.41}
    """
    named = by_name(reporters, "reporters")
    for name, reporter in named.items():
        check_instance(f"reporters[{name!r}]", reporter, PostSelectionReporter, "EBY()")
        named[name] = reporter if X is None else clone(reporter).fit(X, y)
        info_of(named[name])
    first = next(iter(named.values()))
    if not all(other.parameter_names_.equals(first.parameter_names_) for other in named.values()):
        raise ValueError("The reporters have different parameters. Fit them to the same columns.")
    selection = to_selection(selected, first, X, y)
    return Comparison({name: reporter.report(selection) for name, reporter in named.items()})
