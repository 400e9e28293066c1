"""Private classes of formats 2 and 3 (290d010, 3776d68) that open as what has replaced them."""

from dataclasses import fields
from typing import Any

import numpy as np

from ebyframe._intervals.pivot import Pivot
from ebyframe._report.background import NEVER_NEGATIVE, Background, Lazy
from ebyframe._report.report import Report, background_of
from ebyframe._report.wording import ReportWording, leading_sentences, selection_title
from ebyframe._standard_errors.jackknife import ClusterSums
from ebyframe._standard_errors.statistic import FiellerTerms
from ebyframe.reporters._procedure import Selection

# Pivots.


def _open_pivot(pivot: Pivot, state: dict[str, Any]) -> None:
    """Up to format 3 a pivot also had a ``Statistic``'s fields, and Fieller's terms one by one."""
    names = {entry.name for entry in fields(pivot)}
    vars(pivot).update({name: value for name, value in state.items() if name in names})
    if state.get("tilt") is not None:
        vars(pivot)["fieller"] = FiellerTerms(state["tilt"], state["curvature"])


Pivot.__setstate__ = _open_pivot  # type: ignore[attr-defined]


# Reports, reporters and selectors. Format 2 stored these much as format 3 did.


class Survey:
    """Opens as a plain tuple of every candidate's change, lower end and upper end."""

    def __new__(cls, *values: object) -> Any:
        return values


class Details:
    """Opens as the columns that it held."""

    def __new__(cls, *values: object) -> Any:
        return dict(zip(("count", "level", "adjusted_pvalue"), values, strict=True))


class Gist:
    """Opens as the fields of a ``ReportWording`` that it held."""

    def __new__(cls, *values: object) -> Any:
        return dict(zip(("claim", "conditions", "short_conditions"), values, strict=True))


class Captions:
    """Holds a report's words until ``upgrade_report`` has read them."""


class Manner:
    """Holds a rule's words until the selection that has them is opened."""


def _open_selection(selection: Selection, state: dict[str, Any]) -> None:
    vars(selection).update(state)
    if "manner" in state:
        words = vars(vars(selection).pop("manner"))
        vars(selection).update(
            how_picked=words["words"],
            tests_null=words["tests_null"],
            why_holding_null=words["reason"],
            is_hostile=words.get("is_hostile", False),
        )


Selection.__setstate__ = _open_selection  # type: ignore[attr-defined]


def upgrade_report(report: Report) -> None:
    """Rebuild the background of a report of format 2 or 3."""
    state = dict(vars(background_of(report)))
    state["wording"] = _wording(report, vars(state.pop("captions")))

    survey = state.pop("survey")
    if survey is not None:
        state["change"] = Lazy(lambda: survey()[0])
        state["bonferroni_ends"] = Lazy(lambda: survey()[1:])

    if state.get("no_effect") is None:
        # Format 2 lacks it. Its only comparisons that cannot be negative are ratios.
        state["no_effect"] = np.zeros(len(state["candidates"]))
        if state["kind"] == "comparison":
            state["flags"] = dict(state["flags"])
            state["no_effect"] += state["flags"].pop(NEVER_NEGATIVE, False)

    known = {name: value for name, value in state.items() if value is not None}
    vars(report)["_background"] = Background(**known)


def _wording(report: Report, captions: dict[str, Any]) -> ReportWording:
    guarantee = captions.get("gist") or {"claim": leading_sentences(report.guarantee)}
    wording = ReportWording(
        title=selection_title(len(report), report.n_parameters),
        how_picked=captions["manner"],
        unadjusted_label=captions["unadjusted"],
        null_is_named=captions["null_is_named"],
        rule_has_null=captions.get("rule_has_null", False),
        n_holding_null=captions.get("n_holding", 0),
        why_holding_null=captions.get("why_holding", ""),
        **guarantee,
    )
    return wording.of_every_candidate() if len(report) == report.n_parameters > 1 else wording


# The clusters' totals of format 2.


class ClusterTotals:
    """This opens as ``ClusterSums``. Its ``totals`` had shape (3, n_clusters, n_columns)."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        weight, squares, total = np.swapaxes(state.pop("totals"), 1, 2)
        vars(self).update(state, weight=weight, squared_weight=squares, total=total)
        self.__class__ = ClusterSums  # type: ignore[assignment]
