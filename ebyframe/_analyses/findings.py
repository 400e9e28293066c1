"""How the results of Experiment and Subgroups are presented."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ebyframe._analyses.columns import as_list
from ebyframe._analyses.expected import errors_of, expected_column
from ebyframe._diagnostics.doubts import WEAK_BASE
from ebyframe._input.numbers import check_choice
from ebyframe._parameter_info import doubted
from ebyframe._report.background import Presentation
from ebyframe._report.formatting import interval_digits
from ebyframe._report.report import Report, in_order, presented
from ebyframe._typing import Floats, Label
from ebyframe.compose import Segmented, SelectiveInference

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_IN_A_NOTE = 6


@dataclass(frozen=True, kw_only=True)
class ExperimentFacts:
    """What an Experiment knows beyond its fitted parts."""

    control: Label
    measure: str
    # How the table was read, and what the fit's warnings said of its assumptions.
    reading: tuple[str, ...]
    cautions: tuple[str, ...]
    # A sentence to close every report and plot with, such as how far along the test is.
    closing_note: str = ""


@dataclass(frozen=True, kw_only=True)
class SubgroupsFacts:
    """What a Subgroups knows beyond its fitted parts."""

    # For each metric, 1 where its highest values come first and -1 where its lowest do.
    worst: dict[Label, int]
    reading: tuple[str, ...]
    cautions: tuple[str, ...]


def report_effects(
    inference: SelectiveInference, facts: ExperimentFacts, rows: str | None
) -> Report:
    """Report the effects that were found, or with "all", every effect."""
    report = _report_of(inference, rows)
    info = inference.parameter_info_
    count = "All" if rows == "all" else f"Found {len(report):,} of"
    treatment_mean, control_mean = info.compared[:, report.selected]
    notes = [] if len(report) else [_still_possible(inference, facts)]
    presentation = Presentation(
        f"{count} {len(info):,} effects of a randomized test: {facts.measure} against "
        f"{facts.control!r}",
        _with_metric(info.names),
        before={"control": control_mean, "treatment": treatment_mean},
        after=_expected(inference, report),
        percent=facts.measure == "lift",
        note=" ".join([*notes, facts.closing_note]).strip() or None,
        reading=facts.reading,
    )
    return presented(report, presentation)


def report_heterogeneity(gaps: SelectiveInference, facts: ExperimentFacts) -> Report:
    """Report the segments that differ, from parts that set each against the rest."""
    report = gaps.report()
    info = gaps.parameter_info_
    notes = [] if len(report) else ["No segment is shown to differ, though some may."]
    if n_weak := doubted(info, WEAK_BASE).sum():
        notes += [f"{n_weak:,} had too small a control mean to tell; measure='difference' can."]
    in_segment, in_rest = info.compared[:, report.selected]
    presentation = Presentation(
        f"{len(report):,} of {len(info):,} segment effects differ from the rest's: the "
        f"{facts.measure} against {facts.control!r} in the segment, minus that in the rest",
        _with_metric(info.names),
        after={"effect": in_segment, "rest": in_rest, **_expected(gaps, report)},
        percent=facts.measure == "lift",
        note=" ".join([*notes, facts.closing_note]).strip() or None,
        reading=facts.reading,
    )
    return presented(report, presentation)


def report_gaps(inference: SelectiveInference, facts: SubgroupsFacts, rows: str | None) -> Report:
    """Report the subgroups that differ, or with "all", every one."""
    report = _report_of(inference, rows)
    info = inference.parameter_info_
    metrics = pd.Index(list(facts.worst), tupleize_cols=False)
    metric = metrics.get_indexer(info.names.get_level_values(-1))
    badness = np.array(list(facts.worst.values()))[metric] * info.estimate
    report = in_order(report, np.lexsort([-badness[report.selected], metric[report.selected]]))
    errors = partial(errors_of, inference.reporter_.constructor_)
    count = "All" if rows == "all" else f"Found {len(report):,} of"
    nothing_found = "No subgroup is shown to differ. report('all') says how far each could."
    presentation = Presentation(
        f"{count} {len(info):,} gaps: each subgroup's value, and the estimate of that minus "
        "the rest's",
        info.names.set_names(["segment", "metric"]),
        before={
            "value": info.compared[0, report.selected],
            "size": info.count[report.selected].astype(int),
        },
        after=expected_column(report, info.estimate, errors, metric),
        note=None if len(report) else nothing_found,
        reading=facts.reading,
    )
    return presented(report, presentation)


def plot_effects(inference: SelectiveInference, facts: ExperimentFacts) -> "Figure":
    """Draw every effect."""
    return report_effects(inference, facts, "all").plot().figure  # type: ignore[return-value]


def plot_gaps(inference: SelectiveInference, facts: SubgroupsFacts) -> "Figure":
    """Draw every gap."""
    return report_gaps(inference, facts, "all").plot().figure  # type: ignore[return-value]


def _report_of(inference: SelectiveInference, rows: str | None) -> Report:
    """Return the parts' report: of the findings, or with "all" of everything."""
    if rows is not None and check_choice("rows", rows, ("found", "all")) == "all":
        return inference.reporter_.report(np.full(len(inference.parameter_info_), True))
    return inference.report()


def _still_possible(inference: SelectiveInference, facts: ExperimentFacts) -> str:
    """Word the note of an empty report, with the intervals of the first few overall effects."""
    names = inference.parameter_info_.names
    has_segments = isinstance(inference.reporter_.constructor_, Segmented)
    is_overall = np.full(len(names), True)
    if has_segments:
        is_overall = names.get_level_values(0) == "all"
    is_shown = is_overall & (np.cumsum(is_overall) <= _MOST_IN_A_NOTE)
    overall = inference.reporter_.report(is_shown)
    labels = overall.names.droplevel(0) if has_segments else overall.names
    is_percent = facts.measure == "lift"
    ranges = []
    for label, *row in zip(labels, overall.estimate, overall.lower, overall.upper, strict=True):
        _, lower, upper = interval_digits(*row, percent=is_percent)
        ranges.append(f"{', '.join(map(str, as_list(label)))} from {lower} to {upper}")
    return (
        f"No effect was found, which does not show that there is none. Still possible in all "
        f"the rows: {'; '.join(ranges)}. report('all') has every interval."
    )


def _with_metric(names: pd.Index) -> pd.Index:
    return names.set_names([*names.names[:-1], "metric"])


def _expected(inference: SelectiveInference, report: Report) -> dict[str, Floats]:
    info = inference.parameter_info_
    errors = partial(errors_of, inference.reporter_.constructor_)
    metric_of_effect = info.names.get_level_values(-1).factorize()[0]
    return expected_column(report, info.estimate, errors, metric_of_effect)
