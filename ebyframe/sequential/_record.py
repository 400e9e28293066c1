"""What a monitor keeps of each look."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from ebyframe._aggregates.by_arm import ByArm
from ebyframe._aggregates.summary import Events, Sums
from ebyframe._base.ci import fitted_to, kept_by
from ebyframe._base.fitting import shallow_copy, template_of
from ebyframe._base.keepers import Rows
from ebyframe._input.arms import Arms
from ebyframe._input.messages import listing
from ebyframe._input.table import Source
from ebyframe._report.background import Lazy
from ebyframe._typing import Floats, Mask
from ebyframe.exceptions import DataQualityWarning, NoEvidenceWarning
from ebyframe.reporters import PostSelectionReporter
from ebyframe.reporters._procedure import Selection
from ebyframe.reporters._reporter import refitted

ROWS_REPEATED, SPLIT_DRIFTED = "rows came again", "split drifted"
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


class Record(NamedTuple):
    time: Any
    names: pd.Index
    # The estimate, lower end, upper end and level of every parameter.
    table: Lazy[Floats]
    selected: Mask
    uninformed: Mask
    action: str
    falls: list[tuple[Any, Any]]
    flaws: tuple[str, ...] = ()


def table_for_later(reporter: PostSelectionReporter, selection: Selection) -> Lazy[Floats]:
    """No interval is computed for the history until that is asked for."""
    kept = kept_by(reporter.constructor_)
    if not isinstance(kept, Rows):
        return Lazy(partial(_tabulate, reporter, selection))
    # The looks share their rows, but each fit may hold as much again, so it is made anew.
    bare = shallow_copy(reporter, "constructor_", "calibrated_")
    return Lazy(
        lambda: _tabulate(refitted(bare, fitted_to(clone(template_of(bare)), kept)), selection)
    )


def _tabulate(reporter: PostSelectionReporter, selection: Selection) -> Floats:
    """The report's intervals, and for the other parameters those at Bonferroni's level."""
    report, constructor, chosen = reporter.report(selection), reporter.constructor_, selection.mask
    table = np.full((4, len(chosen)), report.delta / report.n_parameters)
    table[0], table[1:, chosen] = constructor.estimate_, [report.lower, report.upper, report.alpha]
    table[1:3, ~chosen] = constructor.interval(table[3, ~chosen], np.flatnonzero(~chosen))
    return table


class Tally(NamedTuple):
    """Each arm's latest count of units in each column."""

    counts: dict[Any, Floats]
    # Where a cumulative count has fallen, and each arm's size if this look shows them all.
    falls: list[tuple[Any, Any]]
    sizes: dict[Any, int] | None


def tally(data: Source, arms: Arms | None, earlier: dict[Any, Floats]) -> Tally:
    counts, falls = dict(earlier), []
    if arms is not None:
        for arm, size in zip(arms.labels, np.bincount(arms.codes), strict=True):
            counts[arm] = counts.get(arm, np.zeros(1)) + size
        return Tally(counts, [], {arm: int(count[0]) for arm, count in counts.items()})
    parts: dict[Any, Any] = data.parts if isinstance(data, ByArm) else {None: data}
    is_current = np.full(len(data.names), earlier.keys() <= parts.keys())
    for arm, part in parts.items():
        if isinstance(part, Sums | Events):
            now = np.nan_to_num(part.total) if isinstance(part, Events) else part.count
            before = earlier.get(arm, now)
            # A count of 0 is a gap in the record, which is reported as giving no evidence.
            falls += [(arm, name) for name in data.names[(now > 0) & (now < before)]]
            counts[arm] = np.where(now > 0, now, before)
            is_current &= (now > 0) & (now >= before)
    if not is_current.any():
        return Tally(counts, falls, None)
    return Tally(
        counts, falls, {arm: int(count[is_current].max()) for arm, count in counts.items()}
    )


def history_frame(records: Sequence[Record]) -> pd.DataFrame:
    sizes = [len(record.names) for record in records]
    names = [name for record in records for name in record.names]
    estimate, lower, upper, alpha = np.hstack(
        [np.empty((4, 0)), *(record.table() for record in records)]
    )
    return pd.DataFrame(
        {
            "time": pd.Index([record.time for record in records]).repeat(sizes),
            "parameter": pd.Index(names, tupleize_cols=False),
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
            "alpha": alpha,
            "selected": np.concatenate(
                [np.empty(0, bool), *(record.selected for record in records)]
            ),
            "decision": pd.Index([record.action for record in records]).repeat(sizes),
        }
    )


def problem_frame(records: Sequence[Record]) -> pd.DataFrame:
    rows = [(r.time, name, None, "no evidence") for r in records for name in r.names[r.uninformed]]
    rows += [(r.time, name, arm, "count fell") for r in records for arm, name in r.falls]
    rows += [(r.time, None, None, flaw) for r in records for flaw in r.flaws]
    frame = pd.DataFrame(rows, columns=["time", "parameter", "arm", "problem"])
    return frame.sort_values("time", kind="stable", ignore_index=True)


def summary_notices(records: Sequence[Record]) -> Iterator[Warning]:
    if blank := [record for record in records if record.uninformed.any()]:
        names = dict.fromkeys(name for record in blank for name in record.names[record.uninformed])
        yield NoEvidenceWarning(
            f"No usable count or variance for {listing(names)} at {len(blank)} of {len(records)} "
            f"looks (time {listing([str(record.time) for record in blank])}). They give no "
            "evidence there, and still count in K. Monitor.problems lists them."
        )
    if falls := [(str(record.time), *fall) for record in records for fall in record.falls]:
        yield DataQualityWarning(
            f"A cumulative count fell, at (time, arm, metric) {listing(falls)}. The looks were "
            "used as given, but the guarantee assumes that units are only ever added."
        )
    for flaw, text in _FLAWS.items():
        if times := [record.time for record in records if flaw in record.flaws]:
            yield DataQualityWarning(text.format(times[0]))
