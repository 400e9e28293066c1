"""What a monitor keeps of each look, and the plot of those intervals over time."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from ebyframe._aggregates.summary import ByArm, Events, Sums
from ebyframe._base.ci import fitted_to, kept_by
from ebyframe._base.fitting import shallow_copy, template_of
from ebyframe._base.keepers import Rows
from ebyframe._input.arms import Arms
from ebyframe._input.messages import import_extra, listing
from ebyframe._input.table import Source
from ebyframe._report.background import Lazy
from ebyframe._report.formatting import distinct_labels
from ebyframe._report.plots import (
    AS_TEXT,
    axes_or_new,
    caption_below,
    finite_span,
    legend_below,
    wrapped,
)
from ebyframe._typing import Array, Floats, Label, Mask
from ebyframe.exceptions import DataQualityWarning, NoEvidenceWarning
from ebyframe.reporters import PostSelectionReporter
from ebyframe.reporters._procedure import Selection
from ebyframe.reporters._reporter import refitted

# The flaws in how units arrive, as ``Monitor.problems`` names them, and the warning for each.
ROWS_REPEATED = "rows came again"
SPLIT_DRIFTED = "split drifted"
_FLAWS = {
    ROWS_REPEATED: (
        "The look at time {} holds rows of the look before, which are then counted twice, so the "
        "intervals are too narrow. Give each look only the rows that are new, as looks_from_rows "
        "does, or the Moments of all the rows so far."
    ),
    SPLIT_DRIFTED: (
        "By time {} the arms' shares had changed, so a change in the metrics over time is mistaken "
        "for an effect. Keep only the units that came while the split was steady, as after a ramp."
    ),
}

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Bands whose last widths differ by more than this factor cannot be read on one axis.
_SCALE_RANGE = 20
# The layout of the text. Lengths are in characters, and a legend's key is the mark before a name.
_AXIS_LABEL_WIDTH = 36
_LEGEND_WIDTH = 90
_LEGEND_KEY_WIDTH = 6
_MOST_LEGEND_COLUMNS = 4


class Record(NamedTuple):
    """A record is what the monitor's history and its list of problems need of one look."""

    # The look's own number or date.
    time: Any
    names: pd.Index
    # The estimate, lower end, upper end and level of every parameter, of shape (4, K).
    table: Lazy[Floats]
    selected: Mask
    # The parameters on which the look gave no evidence.
    uninformed: Mask
    action: str
    # Each (arm, metric) whose cumulative count fell.
    fallen_counts: list[tuple[Label, Label]]
    flaws: tuple[str, ...] = ()


def table_for_later(reporter: PostSelectionReporter, selection: Selection) -> Lazy[Floats]:
    """Return a record's table, whose intervals are computed only when the history is asked for."""
    kept = kept_by(reporter.constructor_)
    if not isinstance(kept, Rows):
        return Lazy(partial(_tabulate, reporter, selection))
    # The looks share their rows, but each fit may hold as much again, so it is made anew.
    unfitted = shallow_copy(reporter, "constructor_", "calibrated_")

    def refit_and_tabulate() -> Floats:
        constructor = fitted_to(clone(template_of(unfitted)), kept)
        return _tabulate(refitted(unfitted, constructor), selection)

    return Lazy(refit_and_tabulate)


def _tabulate(reporter: PostSelectionReporter, selection: Selection) -> Floats:
    """Return the report's intervals, and for the other parameters those at level delta / K."""
    report = reporter.report(selection)
    constructor = reporter.constructor_
    selected = selection.mask
    table = np.full((4, len(selected)), report.delta / report.n_parameters)
    # These four are views of the table.
    estimate, lower, upper, alpha = table
    estimate[:] = constructor.estimate_
    lower[selected] = report.lower
    upper[selected] = report.upper
    alpha[selected] = report.alpha
    others = np.flatnonzero(~selected)
    lower[others], upper[others] = constructor.interval(alpha[others], others)
    return table


class Tally(NamedTuple):
    """A tally counts the units so far. A stream with no arms counts as the one arm None."""

    # Each arm's latest count in each column; for rows, one count for all the columns.
    counts: dict[Label, Floats]
    # Each (arm, metric) whose cumulative count fell at this look.
    fallen_counts: list[tuple[Label, Label]]
    # Each arm's size, or None if no column is up to date in all the arms.
    sizes: dict[Label, int] | None


def tally(data: Source, arms: Arms | None, earlier: dict[Label, Floats]) -> Tally:
    """Return the tally after a look. New rows add to the counts, and a summary replaces them."""
    counts = dict(earlier)
    if arms is not None:
        for arm, size in zip(arms.labels, np.bincount(arms.codes), strict=True):
            counts[arm] = counts.get(arm, np.zeros(1)) + size
        return Tally(counts, [], {arm: int(count[0]) for arm, count in counts.items()})

    summaries: Mapping[Label, object] = data.parts if isinstance(data, ByArm) else {None: data}
    has_every_arm = earlier.keys() <= summaries.keys()
    is_current = np.full(len(data.names), has_every_arm)
    fallen_counts = []
    for arm, summary in summaries.items():
        if not isinstance(summary, Sums | Events):
            continue
        now = np.nan_to_num(summary.total) if isinstance(summary, Events) else summary.count
        before = earlier.get(arm, now)
        # A count of 0 is a gap in the record, which is reported as giving no evidence.
        is_present = now > 0
        fallen_counts += [(arm, name) for name in data.names[is_present & (now < before)]]
        counts[arm] = np.where(is_present, now, before)
        is_current &= is_present & (now >= before)
    if not is_current.any():
        return Tally(counts, fallen_counts, None)
    sizes = {arm: int(count[is_current].max()) for arm, count in counts.items()}
    return Tally(counts, fallen_counts, sizes)


def history_frame(records: Sequence[Record]) -> pd.DataFrame:
    """Return ``Monitor.history``, with a row for each look and parameter."""
    sizes = [len(record.names) for record in records]
    names = [name for record in records for name in record.names]
    # The empty arrays give the columns their types where there are no looks yet.
    tables = [np.empty((4, 0)), *(record.table() for record in records)]
    masks = [np.empty(0, bool), *(record.selected for record in records)]
    estimate, lower, upper, alpha = np.hstack(tables)
    return pd.DataFrame(
        {
            "time": pd.Index([record.time for record in records]).repeat(sizes),
            "parameter": pd.Index(names, tupleize_cols=False),
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
            "alpha": alpha,
            "selected": np.concatenate(masks),
            "decision": pd.Index([record.action for record in records]).repeat(sizes),
        }
    )


def problem_frame(records: Sequence[Record]) -> pd.DataFrame:
    """Return ``Monitor.problems``, in order of time."""
    rows: list[tuple[object, Label, Label, str]] = []
    for record in records:
        rows += [
            (record.time, name, None, "no evidence") for name in record.names[record.uninformed]
        ]
        rows += [(record.time, name, arm, "count fell") for arm, name in record.fallen_counts]
        rows += [(record.time, None, None, flaw) for flaw in record.flaws]
    return pd.DataFrame(rows, columns=["time", "parameter", "arm", "problem"])


def summary_notices(records: Sequence[Record]) -> Iterator[Warning]:
    """Yield one warning for each kind of problem that any of these looks had."""
    blank = [record for record in records if record.uninformed.any()]
    if blank:
        names = dict.fromkeys(name for record in blank for name in record.names[record.uninformed])
        yield NoEvidenceWarning(
            f"No usable count or variance for {listing(names)} at {len(blank)} of {len(records)} "
            f"looks (time {listing([str(record.time) for record in blank])}). They give no "
            "evidence there, and still count in K. Monitor.problems lists them."
        )
    falls = [(str(record.time), *fall) for record in records for fall in record.fallen_counts]
    if falls:
        yield DataQualityWarning(
            f"A cumulative count fell, at (time, arm, metric) {listing(falls)}. The looks were "
            "used as given, but the guarantee assumes that units are only ever added."
        )
    for flaw, text in _FLAWS.items():
        times = [record.time for record in records if flaw in record.flaws]
        if times:
            yield DataQualityWarning(text.format(times[0]))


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
