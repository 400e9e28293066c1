"""A selective inference, run at each look of an experiment."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ebyframe._base.batch import Batch
from ebyframe._base.fitting import advance, info_of, is_anytime, template_of
from ebyframe._diagnostics.doubts import doubt_notices
from ebyframe._input.arms import Arms, read_arms
from ebyframe._input.labels import is_labelled, locate
from ebyframe._input.messages import listing, warn
from ebyframe._input.numbers import check_instance
from ebyframe._input.table import PartitionedTable, Source, Table
from ebyframe._pickling.names import versioned
from ebyframe._report.background import Lazy
from ebyframe._report.report import Report, background_of
from ebyframe._report.wording import footer
from ebyframe._typing import (
    Floats,
    Label,
)
from ebyframe.compose import SelectiveInference
from ebyframe.compose._inference import fresh_parts
from ebyframe.exceptions import DataQualityWarning
from ebyframe.reporters import PostSelectionReporter
from ebyframe.reporters._procedure import Selection, run_rule
from ebyframe.reporters._reporter import stopping_problem
from ebyframe.selection import Selector
from ebyframe.sequential._checks import (
    Fingerprints,
    SampleRatioCheck,
    SplitHistory,
    check_sample_ratio,
)
from ebyframe.sequential._looks import Look
from ebyframe.sequential._record import (
    ROWS_REPEATED,
    SPLIT_DRIFTED,
    Record,
    Tally,
    draw_timeline,
    history_frame,
    problem_frame,
    summary_notices,
    table_for_later,
    tally,
)
from ebyframe.sequential._rule import CONTINUE, DO_NOT_SHIP, Decision, ShippingRule, locate_metrics

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PLOTTED = 8
# The kinds of parameter whose data come in arms.
_KINDS_WITH_ARMS = ("comparison", "arm level")
# The action of a rule that only says when to stop.
_STOP = "stop"


@dataclass(frozen=True, eq=False)
class Progress:
    """The progress of a monitor is its whole state, which each look replaces by a new one.

    So a look that is refused changes nothing. Once the experiment has stopped, the report and the
    decision stay those of the stop.
    """

    selector: Selector
    # It is fitted to all the data so far.
    reporter: PostSelectionReporter
    records: tuple[Record, ...] = ()
    # The ``counts`` of the latest ``Tally``.
    counts: dict[Label, Floats] = field(default_factory=dict)
    # Whether the looks are new rows, as opposed to cumulative summaries.
    takes_rows: bool = False
    report: Lazy[Report] | None = None
    decision: Decision | None = None
    stopping_time: Any = None
    sample_ratio: SampleRatioCheck | None = None
    # What the user is told on stopping.
    cautions: tuple[Warning, ...] = ()
    splits: SplitHistory = SplitHistory()  # noqa: RUF009
    # The fingerprints of some rows of the latest look.
    fingerprints: Fingerprints | None = None


@versioned
class Monitor:
    """Run a selective inference at each look, until a rule says to stop.

    What is promised is the false coverage rate of the one report at the stopping time, whatever
    the rule, under the constructor's assumptions (Xu, Wang and Ramdas, arXiv:2203.12572). It is
    not promised of all the looks together, nor of a look picked in hindsight. With
    :class:`~ebyframe.families.PlannedMixture` it stops at the horizon at the latest.

    Parameters
    ----------
    inference : SelectiveInference
        Its constructor must be valid at any stopping time, which most are given a ``horizon``.
    rule : ShippingRule or callable, optional
        A function gets each report, and returns a :class:`Decision`, or True to stop. Guardrails
        with a margin are added to each selection, since the rule needs their intervals.
    split : dict, optional
        Each arm's planned share. With it every look runs :func:`check_sample_ratio`, on the
        metrics that all the arms have at that look, and a mismatch stops the experiment with
        "do not ship". Its arms count in K from the start. Without it, a split that drifts warns.

    Attributes
    ----------
    decision : Decision or None
        The decision at the stopping time, or else at the latest look.
    stopping_time : object or None
        The time of the first look that did not say "continue".
    sample_ratio : SampleRatioCheck or None
        The latest check of the split.

    Examples
    --------
    >>> from ebyframe import EBY, Moments, SelectiveInference
    >>> from ebyframe.families import NormalMixture
    >>> from ebyframe.sequential import Look, Monitor, ShippingRule
    >>> inference = SelectiveInference(reporter=EBY(NormalMixture(horizon=1000)))
    >>> looks = [Look(day, Moments(200 * day, 0.12, 1.0, names=["gain"])) for day in range(1, 9)]
    >>> monitor = Monitor(inference, ShippingRule({"gain": "up"})).run(looks)
    >>> monitor.stopping_time, monitor.decision.action
    (3, 'ship')
    """

    def __init__(
        self,
        inference: SelectiveInference,
        rule: ShippingRule | Callable[[Report], object] | None = None,
        *,
        split: Any = None,
    ) -> None:
        check_instance(
            "inference", inference, SelectiveInference, "SelectiveInference(reporter=EBY(...))"
        )
        reporter = template_of(inference)
        check_instance("reporter", reporter, PostSelectionReporter, "EBY(...)")
        if not is_anytime(reporter):
            raise ValueError(
                f"{template_of(reporter)!r} is valid only at a fixed sample size, and "
                "looking repeatedly would void it. Use a family with a horizon, such as "
                "EBY(RobustMixture(Difference(), horizon=100_000))."
            )
        problem = stopping_problem(reporter)
        if problem:
            raise ValueError(f"{reporter!r} cannot be monitored: {problem}. Use EBY.")
        if not (rule is None or isinstance(rule, ShippingRule) or callable(rule)):
            raise TypeError(
                f"rule must be a ShippingRule or a function of the report; got {rule!r}."
            )
        self.inference = inference
        self.rule = rule
        self.split = split
        self._adopt(Progress(*fresh_parts(inference)), ())

    def run(self, looks: Iterable[Look], *, past_stop: bool = False) -> Self:
        """Start afresh and take the looks in turn, up to the stopping time.

        With ``past_stop=True`` the history goes on; the decision and report stay those of the stop.
        """
        progress = Progress(*fresh_parts(self.inference))
        for look in looks:
            progress = self._after(progress, look)
            if progress.stopping_time is not None and not past_stop:
                break
        cautions = progress.cautions
        if progress.report and progress.stopping_time is None:
            # An arm that never came is a mistake in the rule, which deciding now will name.
            if isinstance(self.rule, ShippingRule) and not self._has_named_arms(progress):
                self.rule.decide(progress.report())
            cautions = tuple(doubt_notices(info_of(progress.reporter), final=True))
        return self._adopt(progress, [*summary_notices(progress.records), *cautions])

    def update(self, look: Look) -> Self:
        """Take one more look. If it is refused, the monitor stays as it was."""
        progress = self._after(self._progress, look)
        notices = list(summary_notices(progress.records[-1:]))
        # After the stop, the doubts about the report have been raised already.
        if self.stopping_time is None:
            notices += progress.cautions or doubt_notices(info_of(progress.reporter), final=False)
        return self._adopt(progress, notices)

    def report(self) -> Report:
        """Return the report at the stopping time, or else at the latest look."""
        if self._progress.report is None:
            raise ValueError("The monitor has taken no look yet. Call run or update.")
        return self._progress.report()

    @property
    def history(self) -> pd.DataFrame:
        """A row for each look and parameter.

        The selected parameters have the report's intervals, and the others those at ``delta / K``.
        """
        return history_frame(self._progress.records)

    @property
    def problems(self) -> pd.DataFrame:
        """A row for each look and parameter with no evidence, or with a count that fell.

        A look with rows that came before, or after a drift in the split, has a row too.
        """
        return problem_frame(self._progress.records)

    def plot(
        self, ax: "Axes | None" = None, *, parameters: Iterable[Label] | None = None
    ) -> "Axes":
        """Draw the intervals of ``history`` over time, and mark the stop.

        ``parameters`` is a list of names; by default the first eight, the reported ones first.
        """
        report = self.report()
        background = background_of(report)
        histories = dict(iter(self.history.groupby("parameter", sort=False)))
        if parameters is None:
            parameters = list(dict.fromkeys([*report.names, *histories]))[:_MOST_PLOTTED]
        elif isinstance(parameters, str):
            parameters = [parameters]
        locate(parameters, pd.Index(list(histories), tupleize_cols=False), "parameters")
        caption = ["Only the report at the stopping time has a guarantee, which is this:"]
        caption += footer(background.wording)
        return draw_timeline(
            {name: histories[name] for name in parameters},
            stopping_time=self.stopping_time,
            action=self.decision.action if self.decision else "",
            axis_label=background.description or "value",
            caption=caption,
            ax=ax,
        )

    def _adopt(self, progress: Progress, notices: Iterable[Warning]) -> Self:
        """Make this progress the monitor's state."""
        # Warnings come first, since a filter may turn them into errors.
        warn(notices)
        self._progress = progress
        self.decision = progress.decision
        self.stopping_time = progress.stopping_time
        self.sample_ratio = progress.sample_ratio
        return self

    def _after(self, before: Progress, look: Look) -> Progress:
        """Return the progress after one more look, and leave the monitor as it is."""
        # Fit to the new data, and check how the units arrived.
        planned_arms = tuple(self.split.keys()) if is_labelled(self.split) else ()
        batch = _read_look(before, look, planned_arms)
        reporter = advance(before.reporter, batch)
        info = info_of(reporter)
        has_arms = self.split is not None or info.kind in _KINDS_WITH_ARMS
        arms = read_arms(batch.data, look.y) if has_arms and isinstance(batch.data, Table) else None
        units = tally(batch.data, arms, before.counts)
        now = replace(
            before, reporter=reporter, counts=units.counts, takes_rows=batch.step == "batch"
        )
        now, flaws = self._check_arrivals(now, batch.data, arms, units)

        # Select and decide. The report is made only if the rule or the user asks for it.
        selection = self._select(now)
        report = Lazy(partial(reporter.report, selection))
        sample_ratio = self._check_split(units, now.takes_rows)
        cautions: tuple[Warning, ...] = ()
        if sample_ratio and sample_ratio.mismatch:
            reason = f"the arms' sizes {units.sizes} contradict the planned split"
            decision = Decision(DO_NOT_SHIP, (), reason)
            way_out = "Find the cause before you trust any interval."
            cautions = (DataQualityWarning(f"Sample ratio mismatch: {reason}. {way_out}"),)
        else:
            decision = self._decide(now, report)
            if info.at_horizon and decision.action == CONTINUE:
                decision = self._conclude(decision, report())

        # Record the look. Only a look up to the stop can change the report and the decision.
        record = Record(
            time=look.time,
            names=info.names,
            table=table_for_later(reporter, selection),
            selected=selection.mask,
            uninformed=~info.informed,
            action=decision.action,
            fallen_counts=units.fallen_counts,
            flaws=flaws,
        )
        now = replace(
            now, records=(*now.records, record), sample_ratio=sample_ratio or now.sample_ratio
        )
        if before.stopping_time is not None:
            return now
        if decision.action != CONTINUE:
            cautions += tuple(doubt_notices(info, final=True))
            now = replace(now, stopping_time=look.time, cautions=cautions)
        return replace(now, report=report, decision=decision)

    def _check_arrivals(
        self, now: Progress, data: Source, arms: Arms | None, units: Tally
    ) -> tuple[Progress, tuple[str, ...]]:
        """Remember how a look's units arrived, and name what is wrong with that."""
        info = info_of(now.reporter)
        flaws = []
        if isinstance(data, Table):
            fingerprints = Fingerprints.of(data, arms)
            if now.fingerprints and fingerprints.repeats(now.fingerprints):
                flaws.append(ROWS_REPEATED)
            now = replace(now, fingerprints=fingerprints.sample())
        # A planned split has its own test.
        if self.split is None and units.sizes and info.kind in _KINDS_WITH_ARMS:
            now = replace(now, splits=now.splits.after(units.sizes))
            # This is the largest mean size of a cluster, or 1 where there are no clusters.
            rows_per_unit = np.fmax.reduce(info.count / info.n_clusters.clip(min=1), initial=1.0)
            if now.splits.drifts(rows_per_unit):
                flaws.append(SPLIT_DRIFTED)
        return now, tuple(flaws)

    def _select(self, now: Progress) -> Selection:
        """Return the selector's choice, with the guardrails that have a margin added."""
        selection = run_rule(now.selector, now.reporter)
        if isinstance(self.rule, ShippingRule) and self.rule.margins and self._has_named_arms(now):
            guardrails = locate_metrics(self.rule, self.rule.margins, now.reporter.parameter_names_)
            mask = selection.mask.copy()
            mask[guardrails] = True
            selection = Selection(
                mask,
                null=selection.null,
                directional=selection.directional,
                how_picked=f"{selection.how_picked}, or as a guardrail",
                why_holding_null="a guardrail with a margin is always shown",
            )
        return selection

    def _has_named_arms(self, now: Progress) -> bool:
        """Return False while rows arrive and an arm that the rule names has yet to appear."""
        if not (now.takes_rows and isinstance(self.rule, ShippingRule)):
            return True
        info = info_of(now.reporter)
        # Among segments the arms are not listed, but they are a level of the names.
        seen = info.names.unique("arm") if "arm" in info.names.names else info.arms
        return all(arm is None or arm in seen for arm in (self.rule.treatment, self.rule.control))

    def _decide(self, now: Progress, report: Lazy[Report]) -> Decision:
        """Apply the rule. With no rule, the experiment continues."""
        if not self._has_named_arms(now):
            return Decision(CONTINUE, (), "the parameters are not yet named by the rule's arms")
        if isinstance(self.rule, ShippingRule):
            return self.rule.decide(report())
        verdict = self.rule is not None and self.rule(report())
        if isinstance(verdict, Decision):
            return verdict
        if verdict:
            return Decision(_STOP, tuple(report().names), "the rule was met")
        return Decision(CONTINUE, (), "no rule was met")

    def _conclude(self, open_decision: Decision, report: Report) -> Decision:
        """Return the decision at a planned end, where the rule would have gone on."""
        shown = report.names[report.sign != 0]
        finding = f"an effect was shown for {listing(shown)}" if len(shown) else "nothing was shown"
        reason = f"the planned end was reached, and {finding}"
        if isinstance(self.rule, ShippingRule):
            return Decision(DO_NOT_SHIP, open_decision.metrics, f"{reason}; {open_decision.reason}")
        return Decision(_STOP, tuple(shown), reason)

    def _check_split(self, units: Tally, takes_rows: bool) -> SampleRatioCheck | None:
        """Test the planned split, if there is one and this look shows every arm's size."""
        if self.split is None:
            return None
        if not units.counts or None in units.counts:
            raise ValueError(
                "split needs looks with arms: {arm: Moments}, or rows in memory with y."
            )
        # In an export, an arm that is absent is a gap. Among rows, it has had no units.
        if units.sizes is None or (not takes_rows and len(units.sizes) < len(self.split)):
            return None
        return check_sample_ratio(units.sizes, self.split)


def _read_look(before: Progress, look: Look, planned_arms: tuple[Label, ...]) -> Batch:
    """Return a look's data, once it is known to follow the earlier looks and to match them."""
    check_instance("look", look, Look, "Look(time, X)")
    if isinstance(look.time, str) or pd.isna(look.time):
        raise ValueError(f"A look's time must be a number or a date; got {look.time!r}.")
    batch = Batch.of(look.X, look.y, "batch")
    data = batch.data
    takes_rows = isinstance(data, Table | PartitionedTable)
    if before.records:
        last = before.records[-1].time
        if not look.time > last:
            problem = "Duplicate look" if look.time == last else "Look out of order"
            raise ValueError(
                f"{problem}: time {look.time} does not come after {last}. Pass each once, in order."
            )
        data = data.aligned(info_of(before.reporter).columns, "Monitor")
        if takes_rows != before.takes_rows:
            raise ValueError("The looks must be all rows or all cumulative summaries, not a mix.")
    return Batch(data, look.y, "batch" if takes_rows else "look", planned_arms=planned_arms)
