"""How the results of Experiment and Subgroups are presented."""

import re
import sys
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ebyframe._analyses.columns import as_list
from ebyframe._analyses.expected import expected_column, forecast_effects
from ebyframe._diagnostics.doubts import WEAK_BASE
from ebyframe._input.numbers import check_choice
from ebyframe._parameter_info import Interval, ParameterInfo, doubted
from ebyframe._report.background import Presentation
from ebyframe._report.formatting import interval_digits, label_text
from ebyframe._report.panels import draw_panels, fits_on_a_figure
from ebyframe._report.report import Report, background_of, in_order, presented
from ebyframe._report.wording import limits
from ebyframe._typing import Floats, Ints, Label, Mask
from ebyframe.compose import ColumnConstructor, Segmented, SelectiveInference
from ebyframe.compose._segmented import overall_estimates
from ebyframe.families._planned_eci import one_look
from ebyframe.reporters._reporter import procedure_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_IN_A_NOTE = 6
_CALL_FOR_ANY_ROWS = "inference_.reporter_.report(rows) gives one"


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


def has_segments_in(inference: SelectiveInference) -> bool:
    return isinstance(one_look(inference.reporter_.constructor_), Segmented)


def report_effects(
    inference: SelectiveInference, facts: ExperimentFacts, rows: str | None
) -> Report:
    """Report the effects that were found, or with "all", every effect."""
    report, is_found = _report_of(inference, rows)
    info = inference.parameter_info_
    names = _with_metric(info.names)
    count = "All" if rows == "all" else f"Found {len(report):,} of"
    treatment_mean, control_mean = info.compared[:, report.selected]
    presentation = Presentation(
        f"{count} {len(info):,} effects of a randomized test: {facts.measure} against "
        f"{facts.control!r}",
        names,
        before={"control": control_mean, "treatment": treatment_mean},
        after=_expected(inference, report, are_lifts=facts.measure == "lift"),
        percent=facts.measure == "lift",
        note=None if len(report) else _still_possible(inference, facts),
        reading=facts.reading,
        grouped_by=_metric_and_arm(names),
        closing_note=facts.closing_note,
        call_for_a_few=_CALL_FOR_ANY_ROWS,
        cautions=facts.cautions,
    )
    if rows == "all":
        presentation = _marking_findings(presentation, report, is_found)
    return presented(report, presentation)


def report_heterogeneity(gaps: SelectiveInference, facts: ExperimentFacts) -> Report:
    """Report the segments that differ, from parts that set each against the rest."""
    report = gaps.report()
    info = gaps.parameter_info_
    names = _with_metric(info.names)
    notes = [] if len(report) else ["No segment is shown to differ, though some may."]
    if n_weak := doubted(info, WEAK_BASE).sum():
        notes += [f"{n_weak:,} had too small a control mean to tell; measure='difference' can."]
    is_lift = facts.measure == "lift"
    title = (
        f"{len(report):,} of {len(info):,} segment effects differ from the rest's: the "
        f"{facts.measure} against {facts.control!r} in the segment, minus that in the rest"
    )
    in_segment, in_rest = info.compared[:, report.selected]
    presentation = Presentation(
        f"{title}, in percentage points (pp)" if is_lift else title,
        names,
        after={"effect": in_segment, "rest": in_rest, **_expected(gaps, report)},
        percent=is_lift,
        in_points=True,
        note=" ".join(notes) or None,
        reading=facts.reading,
        grouped_by=_metric_and_arm(names),
        closing_note=facts.closing_note,
        call_for_a_few="quote them all",
        cautions=facts.cautions,
    )
    return presented(report, presentation)


def report_gaps(inference: SelectiveInference, facts: SubgroupsFacts, rows: str | None) -> Report:
    """Report the subgroups that differ, or with "all", every one."""
    report, is_found = _report_of(inference, rows)
    info = inference.parameter_info_
    metric = _metric_of_gaps(info, facts)
    badness = np.array(list(facts.worst.values()))[metric] * info.estimate
    report = in_order(report, np.lexsort([-badness[report.selected], metric[report.selected]]))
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
        after=_expected(inference, report),
        note=None if len(report) else nothing_found,
        reading=facts.reading,
        grouped_by=("metric",),
        call_for_a_few=_CALL_FOR_ANY_ROWS,
        cautions=facts.cautions,
    )
    if rows == "all":
        presentation = _marking_findings(presentation, report, is_found)
    return presented(report, presentation)


def plot_effects(inference: SelectiveInference, facts: ExperimentFacts) -> "Figure":
    """Draw every effect at the findings' level."""
    report = report_effects(inference, facts, None)
    effects, caption = _effects_to_draw(inference, report)
    if (effects["column"] != "").any():
        caption.append(
            "An effect that is found in one segment and not in another need not differ between "
            "them; heterogeneity() tests that."
        )
    return draw_panels(
        effects,
        title=f"Found {len(report):,} of {report.n_parameters:,} effects of a randomized test",
        axis_label=f"{facts.measure} against {facts.control!r}",
        unit=background_of(report).presentation.unit,
        caption=[*caption, facts.closing_note],
    )


def plot_gaps(inference: SelectiveInference, facts: SubgroupsFacts) -> "Figure":
    """Draw every gap at the findings' level, beside the subgroup's value and the overall one."""
    report = report_gaps(inference, facts, None)
    effects, caption = _effects_to_draw(inference, report)
    info = inference.parameter_info_
    effects["value"] = info.compared[0, effects.index]
    effects["overall"] = _overall_values(inference)[_metric_of_gaps(info, facts)[effects.index]]
    has_strata = not np.isnan(info.n_left_out).all()
    rest = "like cases in the rest" if has_strata else "all the other rows"
    caption.append(f"A gap is measured from {rest}, and not from the overall value.")
    return draw_panels(
        effects,
        title=f"Found {len(report):,} of {report.n_parameters:,} gaps from the rest",
        axis_label=f"subgroup minus {rest}",
        unit="",
        caption=caption,
    )


def _metric_of_gaps(info: ParameterInfo, facts: SubgroupsFacts) -> Ints:
    """Return the position of each gap's metric among the metrics."""
    metrics = pd.Index(list(facts.worst), tupleize_cols=False)
    return np.asarray(metrics.get_indexer(info.names.get_level_values(-1)))


def _overall_values(inference: SelectiveInference) -> Floats:
    """Return the value of each metric in all the rows."""
    gaps = inference.reporter_.constructor_
    members = gaps.named_constructors_.values() if isinstance(gaps, ColumnConstructor) else [gaps]
    return np.concatenate([overall_estimates(member) for member in members])


def _effects_to_draw(
    inference: SelectiveInference, findings: Report
) -> tuple[pd.DataFrame, list[str]]:
    """Return the frame that ``draw_panels`` takes, indexed by position, and its caption."""
    info = inference.parameter_info_
    names = background_of(findings).candidates
    effects = pd.DataFrame({"metric": _as_text(names, "metric"), "arm": _as_text(names, "arm")})
    # A name that begins another is tried after it.
    prefixes = sorted((f"{label_text(name, sys.maxsize)}=" for name in info.columns), key=len)[::-1]
    segments = [_column_and_level(text, prefixes) for text in _as_text(names, "segment")]
    effects[["column", "level"]] = segments
    effects["estimate"] = info.estimate
    effects["found"] = np.isin(np.arange(len(info)), findings.selected)
    effects = effects[fits_on_a_figure(effects)]
    ends = _at_the_findings_level(inference, findings.selected, effects.index.to_numpy())

    wording = background_of(findings).wording
    caption = [f"The bold intervals are the findings. {wording.claim}"]
    if not len(findings):
        caption = ["Nothing was found, so no interval is bold."]
    if not effects["found"].all():
        caption.append(
            "The pale ones, at the findings' level, hold 0. That does not show that the truth is "
            "0, and they have no guarantee."
        )
    caption.append(wording.conditions.replace(".guarantee", "report().guarantee"))
    if len(effects) < len(info):
        caption.append(
            f"There is room for {len(effects):,} of the {len(info):,}, with "
            f"{effects['found'].sum():,} of the findings; report('all').to_frame() has them all."
        )
    caption += limits(wording)
    return effects.assign(lower=ends.lower, upper=ends.upper), caption


def _at_the_findings_level(inference: SelectiveInference, found: Ints, index: Ints) -> Interval:
    """Return the interval that each effect in ``index`` would have as one of the findings.

    An effect that was not found takes the place of one that was, so that their number stays. Its
    interval then holds 0: otherwise it would exclude 0 beside all the findings too, since levels
    do not fall as a selection grows, and they would not be the largest such set.
    """
    procedure = procedure_of(inference.reporter_)
    found = np.sort(found)
    alpha = np.empty(len(index))
    for at, effect in enumerate(index):
        selected = found if effect in found else np.union1d(found[1:], [effect])
        alpha[at] = procedure.levels(selected)[np.searchsorted(selected, effect)]
    return procedure.constructor.interval(alpha, index)


def _as_text(names: pd.Index, level: str) -> list[str]:
    """Return a level of the names as text, which is empty if they have no such level."""
    if level not in names.names:
        return [""] * len(names)
    return [label_text(label, sys.maxsize) for label in names.get_level_values(level)]


def _column_and_level(segment: str, prefixes: list[str]) -> tuple[str, str]:
    """Split "city=Oslo & plan=free" into "city & plan" and "Oslo & free".

    ``prefixes`` has each column's name and an equals sign, since either part may hold any text.
    """
    any_prefix = "|".join(map(re.escape, prefixes))
    _, *parts = re.split(f"(?:^| & )({any_prefix})", segment)
    if not parts:
        return "", "all"
    return " & ".join(prefix[:-1] for prefix in parts[::2]), " & ".join(parts[1::2])


def _report_of(inference: SelectiveInference, rows: str | None) -> tuple[Report, Mask]:
    """Return the report of the findings, or with "all" of everything, and the findings' mask."""
    if rows is not None:
        check_choice("rows", rows, ("found", "all"))
    findings = inference.report()
    is_found = np.isin(np.arange(len(inference.parameter_info_)), findings.selected)
    if rows == "all":
        return inference.reporter_.report(np.full(len(is_found), True)), is_found
    return findings, is_found


def _marking_findings(presentation: Presentation, report: Report, is_found: Mask) -> Presentation:
    """Add the column ``found`` to a report of everything, and say what it means."""
    found = is_found[report.selected]
    presentation = replace(presentation, after={**presentation.after, "found": found})
    if found.all():
        return presentation
    note = f"{found.sum():,} of the rows {'is a finding' if found.sum() == 1 else 'are findings'}."
    if report.sign[~found].any():
        note += " The others are not, even where they exclude 0."
    return replace(presentation, note=note, call_for_a_few="report() gives one to the findings")


def _metric_and_arm(names: pd.Index) -> tuple[str, ...]:
    return ("metric", "arm") if "arm" in names.names else ("metric",)


def _still_possible(inference: SelectiveInference, facts: ExperimentFacts) -> str:
    """Word the note of an empty report, with the intervals of the first few overall effects."""
    names = inference.parameter_info_.names
    has_segments = has_segments_in(inference)
    is_overall = np.full(len(names), True)
    if has_segments:
        is_overall = names.get_level_values(0) == "all"
    is_shown = is_overall & (np.cumsum(is_overall) <= _MOST_IN_A_NOTE)
    overall = inference.reporter_.report(is_shown)
    labels = overall.names.droplevel(0) if has_segments else overall.names
    unit = "%" if facts.measure == "lift" else ""
    ranges = []
    for label, *row in zip(labels, overall.estimate, overall.lower, overall.upper, strict=True):
        _, lower, upper = interval_digits(*row, unit=unit)
        ranges.append(f"{', '.join(map(str, as_list(label)))} from {lower} to {upper}")
    return (
        f"No effect was found, which does not show that there is none. Still possible in all "
        f"the rows: {'; '.join(ranges)}. report('all') has every interval."
    )


def _with_metric(names: pd.Index) -> pd.Index:
    return names.set_names([*names.names[:-1], "metric"])


def _expected(
    inference: SelectiveInference, report: Report, *, are_lifts: bool = False
) -> dict[str, Floats]:
    metric = inference.parameter_info_.names.get_level_values(-1).factorize()[0]
    # A forecast needs standard errors, which an interval for any stopping time overstates.
    ordinary = one_look(inference.reporter_.constructor_)
    forecast = forecast_effects(ordinary, metric, are_lifts=are_lifts)
    return expected_column(report, forecast)
