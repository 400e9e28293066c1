"""Pickles of format 1, the release ec73bfd, brought up to date as they are opened.

An object's parts are opened before it is, so each step finds them up to date. Each step edits the
attributes of one object in place; ``old`` holds those of format 1, under the names that they had.
"""

from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any

import numpy as np

from ebyframe._aggregates.given import Moments, is_given_summary, summary_of
from ebyframe._aggregates.summary import ByArm, Sums
from ebyframe._base.ci import CIConstructor, fitted_to, keeper_of
from ebyframe._base.keepers import BoundedMeans, Keeper, Rows, Totals
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.doubts import NEGATIVE_BASE
from ebyframe._input.labels import Bounds
from ebyframe._parameter_info import Promise
from ebyframe._pickling.renames import former_module
from ebyframe._report.background import Background, Lazy
from ebyframe._report.report import Report
from ebyframe._report.wording import ReportWording, leading_sentences, selection_title
from ebyframe._standard_errors.statistic import Statistic
from ebyframe.calibration._eci import Inner
from ebyframe.classical._running import Looks
from ebyframe.compose import SelectiveInference
from ebyframe.compose._columns import ColumnGroups
from ebyframe.compose._inference import fresh_parts
from ebyframe.estimands._estimand import Contrast
from ebyframe.estimands._estimation import Estimation
from ebyframe.families._chernoff import ChernoffFamily, Ledger
from ebyframe.reporters import PostSelectionReporter
from ebyframe.reporters._procedure import Selection
from ebyframe.sequential import Monitor
from ebyframe.sequential._monitor import Progress


class _Fields:
    """This stands for a named tuple that is gone, and opens as a plain one."""

    def __new__(cls, *fields: object) -> Any:
        return fields


vars(former_module("_base.selector"))["Selection"] = _Fields
vars(former_module("_base.validity"))["Validity"] = _Fields

# What a constructor held that its kept data and its description hold now.
_SUPERSEDED = """
    _is_fitted _columns _side _sequential _complete _tune _horizon _limits _declared _rows _summary
    _low _high _sources _repeats _columnwise _promise _skewed _inner _every _n_rows _looks _inputs
    _order _owner _local _memory _ledger _stake _unit_variance
"""
# The attribute in which a constructor held each of the settings of its fit.
_SETTINGS = {
    "side": "_side",
    "anytime": "_sequential",
    "tune_alpha": "_tune",
    "horizon": "_horizon",
}


@singledispatch
def upgrade(value: object) -> None:
    """Upgrade an object in place. Most classes need nothing but their new arguments."""


@upgrade.register
def _moments(moments: Moments) -> None:
    old = vars(moments)
    old["_sums"] = Sums(old["names"], old["count"], old.pop("_centre"), old.pop("_scatter"))


@upgrade.register
def _report(report: Report) -> None:
    old = vars(report)
    description = old.pop("_description")
    unadjusted = old.pop("_unadjusted")
    candidates = old.pop("_candidates")
    reversed_positions = report.selected[old.pop("_reversed")]
    is_reversed = np.isin(np.arange(len(candidates)), reversed_positions)
    old["_background"] = Background(
        description=description,
        kind=_kind(description),
        wording=ReportWording(
            title=selection_title(len(report), report.n_parameters),
            claim=leading_sentences(report.guarantee),
        ),
        directional=old.pop("_directional"),
        null=old.pop("_null"),
        candidates=candidates,
        no_effect=np.zeros(len(candidates)),
        flags={NEGATIVE_BASE: is_reversed},
        unadjusted=Lazy(lambda: unadjusted),
    )


def _kind(description: str) -> str:
    """Return the kind of the parameters, which format 1 stored only in words."""
    if "against control" in description:
        return "comparison"
    return "arm level" if description == "mean in each arm" else "other"


@upgrade.register
def _constructor(constructor: CIConstructor) -> None:
    """Move a fit's data into a keeper, and describe the fit from that."""
    state = vars(constructor)
    old = {key: state.pop(key) for key in _SUPERSEDED.split() if key in state}
    if not old.get("_is_fitted"):
        return
    blank = keeper_of(constructor)
    if isinstance(constructor, ChernoffFamily):
        blank = constructor._ledger(blank.settings)
    # The arguments may have been set anew since the fit, which holds its own copies.
    as_fitted = {name: old[key] for name, key in _SETTINGS.items() if key in old}
    kept = _filled(blank, replace(blank.settings, **as_fitted), {**state, **old})

    # The keeper gets its rows only afterwards, so that _fit does not run again and the numbers
    # stay those that were stored. A calibrator stays as stored too, with its reporter's K.
    described = vars(fitted_to(constructor, kept))
    if "calibrator_" in state:
        del described["calibrator_"]
    state.update(described)
    if "_rows" in old:
        X, y = old["_rows"][:2]
        state["_kept"] = replace(state["_kept"], X=X, y=y)


def _filled(blank: Any, settings: Settings, old: dict[str, Any]) -> Keeper:
    """Return a keeper like ``blank``, which has no data, with the data of an old fit in it."""
    columns = old["_columns"]
    complete = old.get("_complete", True)
    bounds = Bounds(old["_limits"]).for_columns(columns) if "_limits" in old else None
    if isinstance(blank, Ledger):
        return _ledger(blank, _filled(blank.totals, settings, old), old)
    blank = replace(blank, settings=settings)
    if isinstance(blank, Totals):
        reducer = blank.reducer
        if bounds is not None:
            reducer = BoundedMeans(bounds, needs_rows="_ledger" in old)
        elif "_pivot" in old and old.get("_retuned"):
            reducer = _AsFitted(reducer.given, reducer.uses_df, reducer.sigma, stored=old)
        return Totals(settings, reducer, _summary(old["_summary"]), complete)
    if isinstance(blank, Rows):
        declared = old.get("_declared", ())
        return replace(blank, bounds=bounds, columns=columns, complete=complete, declared=declared)
    if isinstance(blank, Inner):
        return replace(blank, fitted=old["_inner"])
    if isinstance(blank, Looks):
        return replace(
            blank,
            every=old["_every"],
            latest=old["_inner"],
            earlier=old["_looks"],
            n_rows=old["_n_rows"],
        )
    if isinstance(blank, ColumnGroups):
        members = old["named_constructors_"]
        return replace(blank, columns=columns, fitted=members, inputs=tuple(old["_inputs"]))
    unchanged: Keeper = blank
    return unchanged


@dataclass(frozen=True)
class _AsFitted(Estimation):
    """This reducer repeats a fit's stored results, where the estimand that made them is gone.

    That is so if ``set_params`` was called after the fit. ``stored`` holds the old attributes.
    """

    stored: Any = None

    def contrast(self, summary: Any, *, complete: bool) -> Contrast:
        old = self.stored
        pivot = old["_pivot"]
        description = old["_description"]
        sources = old["_sources"]
        if sources is not None:
            sources = sources.reshape(len(pivot.estimate), -1)
        arms = tuple(old["_repeats"] or ())
        statistic = Statistic(
            pivot.estimate, pivot.stderr, pivot.df, pivot.count, pivot.fieller, pivot.denominator_z
        )
        return Contrast(
            statistic, old["parameter_names_"], description, _kind(description), sources, arms
        )

    def promise(self, summary: Any, contrast: Contrast, *, anytime: bool) -> Promise:
        return replace(Promise(*self.stored["_promise"]), anytime=anytime)


def _summary(stored: Any) -> Any:
    """Return a stored summary, with our own in place of each ``Moments`` or ``Counts``."""
    if isinstance(stored, ByArm):
        return ByArm({arm: _summary(part) for arm, part in stored.parts.items()}, stored.declared)
    return summary_of(stored) if is_given_summary(stored) else stored


def _ledger(blank: Ledger, totals: Any, old: dict[str, Any]) -> Ledger:
    """Rebuild the totals of a Chernoff family's stakes, gains and costs, of shape (3, K)."""
    low, high = old["_limits"]
    # The gain is the stake times the stake-weighted mean, on the scale from 0 to 1.
    gain = old["_stake"] * (old["_weighted_mean"] - low) / (high - low)
    account = old.get("_ledger", np.array([old["_stake"], gain, old["_cost"]]))
    return replace(blank, totals=totals, memory=old.get("_memory"), account=account)


@upgrade.register
def _reporter(reporter: PostSelectionReporter) -> None:
    if vars(reporter).pop("_is_fitted", False):
        vars(reporter).setdefault("_all_columns", None)
        reporter.parameter_info_ = reporter.constructor_.parameter_info_


@upgrade.register
def _inference(inference: SelectiveInference) -> None:
    old = vars(inference)
    if old.pop("_is_fitted", False):
        old["_selection"] = Selection(*old["_selection"])
        inference.parameter_info_ = inference.reporter_.parameter_info_


@upgrade.register
def _monitor(monitor: Monitor) -> None:
    old = vars(monitor)
    current = old.pop("_current")
    report = old.pop("_report")
    selector, reporter = fresh_parts(current)
    records = tuple(look._replace(table=Lazy(look.table.copy)) for look in old.pop("_records"))
    del old["_cautions"]
    old["_progress"] = Progress(
        selector,
        getattr(current, "reporter_", reporter),
        records,
        old.pop("_counts"),
        old.pop("_takes_rows"),
        None if report is None else Lazy(lambda: report),
        monitor.decision,
        monitor.stopping_time,
        monitor.sample_ratio,
    )
