"""Where a treatment worked."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Self

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ebyframe._analyses.analysis import WAYS_OUT, Analysis, Vocabulary, worded_in
from ebyframe._analyses.columns import (
    as_list,
    as_one_name,
    read_frame,
    with_index_as_columns,
    with_numeric_outcomes,
)
from ebyframe._analyses.experiment_design import (
    Covariates,
    ExperimentPlan,
    Metrics,
    RowsSoFar,
    copy_of,
    read_experiment,
    reading_of,
)
from ebyframe._analyses.experiment_parts import experiment_parts
from ebyframe._analyses.findings import (
    ExperimentFacts,
    has_segments_in,
    plot_effects,
    report_effects,
    report_heterogeneity,
)
from ebyframe._analyses.missing import count_missing, omits, refuse_incomplete
from ebyframe._base.fitting import available_if, shallow_copy
from ebyframe._diagnostics.doubts import K_GREW, NEGATIVE_BASE, WEAK_BASE, ZERO_BASE, notices
from ebyframe._input.arms import MISSING_LABEL
from ebyframe._input.messages import message_of, warn
from ebyframe._input.numbers import check_choice, check_count
from ebyframe._input.table import HOLDS_NAN
from ebyframe._report.report import Report
from ebyframe._report.wording import cautions_in
from ebyframe._typing import ColumnLike, Label, Labels, TableLike
from ebyframe.compose import SelectiveInference
from ebyframe.compose._segmented import against_the_rest
from ebyframe.estimands import Estimand
from ebyframe.estimands._metric_effects import effects_estimand
from ebyframe.families._planned_eci import how_far

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BASE_WAYS_OUT = {
    "lift": "Pass measure='difference', which does not divide by the control's mean.",
    # A difference has a denominator only where its metric is a ratio.
    "difference": "Name the ratio's two columns as metrics of their own.",
}
_WAYS_OUT_WITH_A_HORIZON = {
    K_GREW: "Declare every arm and segment from the start, as the categories of a categorical.",
    "imbalance": (
        "If the shares were set by it, leave out horizon, name it as strata=, and look once. If "
        "the treatment can change it, leave it out of X."
    ),
}
# These problems are of rows that a later batch does not show again, so their warnings are kept.
_LASTING = ("guessed control", "order of arrival", "overlooked clusters", "repeated rows")
_FAR_PAST_THE_HORIZON = 20


def _ways_out(measure: str, *, has_a_horizon: bool) -> dict[str, str]:
    of_bases = dict.fromkeys([NEGATIVE_BASE, WEAK_BASE, ZERO_BASE], _BASE_WAYS_OUT[measure])
    return WAYS_OUT | of_bases | (_WAYS_OUT_WITH_A_HORIZON if has_a_horizon else {})


def _has_a_horizon(experiment: "Experiment") -> bool:
    if experiment.horizon is None:
        raise AttributeError("partial_fit needs horizon=, the planned number of rows.")
    return True


class Setting(NamedTuple):
    """What a report must say of the fit, whatever the arguments have been set to since."""

    control: Label
    measure: str


class Experiment(Analysis):
    """Find where a randomized test had an effect: overall, and in each segment.

    Every metric of every arm is set against the control, in all the rows and in each level of each
    segment column. On average at most ``delta`` of the reported intervals miss, however they were
    picked and however they depend on each other (Xu, Wang and Ramdas, arXiv:2203.12572), so at
    most that share of the findings are false. This is asymptotic. It assumes arms assigned at
    random, with the same chances for every row of a stratum; independent rows or clusters; and
    segments that the treatment cannot change. ``fit`` warns where the table contradicts that.

    Without ``horizon`` the guarantee is for one look, at a size fixed in advance. With it you may
    look as often as you like, and stop at any look.

    Parameters
    ----------
    arm : label
        The column that holds each row's arm.
    metrics : label, list or dict
        The outcomes: numbers, or yes and no. Name all that you would have looked at. A dict gives
        each metric a name, and a column or a pair ``(numerator, denominator)``, as in
        ``{"clicks per view": ("clicks", "views"), "spend": "spend"}``.
    control : label, optional
        The control arm. By default the one that is named like one, or else, with a warning, the
        first.
    primary : label or list, optional
        The metrics that the test was run for, named before you see the results. Their overall
        effects get half of ``delta``, so that naming more segments costs them nothing.
    segments : label or list, optional
        Columns with a few levels each, known before assignment.
    measure : {"lift", "difference"}, default="lift"
        The change relative to the control's mean, printed in percent, or in the metric's units.
    covariates : list or dict, optional
        Columns measured before assignment, as for :class:`~ebyframe.estimands.Difference`. A
        segment column may be one too.
    clusters : label, optional
        The column that names the unit that was randomized, where that has several rows.
    strata : label or list, optional
        The blocks, pairs or periods within which the arms were assigned. The arms are compared
        within each, so their shares may differ between them. A segment column may be one too.
    weights : label, optional
        The column of sampling weights.
    split : dict, optional
        Each arm's planned share, in any unit. A warning says if the arms' sizes contradict it.
    horizon : int, optional
        The planned number of rows, fixed before the first look. The intervals then rest on
        e-values, hold at any stopping time, and are tightest at that size.
    nan_policy : {"raise", "omit"}, default="raise"
        With "omit" each metric keeps the rows that it has, and a missing segment is a level.
    delta : float, default=0.1
        The bound on the false coverage rate.

    Attributes
    ----------
    inference_ : SelectiveInference
        The fitted parts: ``ExcludesNull`` and ``CalibratedEBY`` around ``RobustCI`` with
        ``randomized=True``, or with a horizon e-BY around e-values. They are in a ``Segmented`` of
        depth 1 if there are segments.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from ebyframe import Experiment
    >>> users = pd.DataFrame({"group": ["old", "new"] * 2000})
    >>> users["app"] = np.repeat(["ios", "web"], 2000)
    >>> one_in = np.where((users["group"] == "new") & (users["app"] == "ios"), 3, 5)
    >>> users["bought"] = np.arange(4000) // 2 % one_in == 0
    >>> test = Experiment("group", "bought", control="old", segments="app").fit(users)
    >>> test.report().to_frame()[["estimate", "lower", "upper"]].round(2)
                    estimate  lower  upper
    segment metric
    all     bought      0.34   0.18   0.51
    app=ios bought      0.67   0.41   0.98
    """

    _setting: Setting
    # With a horizon: what the checks keep of the rows, the arguments that they were read under, and
    # the warnings that a later batch could not give again.
    _so_far: RowsSoFar | None = None
    _arguments = ""
    _lasting_cautions: tuple[str, ...] = ()

    def __init__(
        self,
        arm: Label,
        metrics: Metrics,
        *,
        control: Label = None,
        primary: Labels = None,
        segments: Labels = None,
        measure: str = "lift",
        covariates: Covariates = None,
        clusters: Label = None,
        strata: Labels = None,
        weights: Label = None,
        split: ColumnLike = None,
        horizon: int | None = None,
        nan_policy: str = "raise",
        delta: float = 0.1,
    ) -> None:
        self.arm = arm
        self.metrics = metrics
        self.control = control
        self.primary = primary
        self.segments = segments
        self.measure = measure
        self.covariates = covariates
        self.clusters = clusters
        self.strata = strata
        self.weights = weights
        self.split = split
        self.horizon = horizon
        self.nan_policy = nan_policy
        self.delta = delta

    def fit(self, X: TableLike, y: ColumnLike = None) -> Self:
        """Fit to a frame with a row for each unit. The arms are a column of it, so y is unused.

        With a horizon, X is the table so far, in order of arrival.
        """
        return self._fit(X, None)

    @available_if(_has_a_horizon)
    def partial_fit(self, X: TableLike, y: ColumnLike = None) -> Self:
        """Add the new rows, with the same report as ``fit`` on all the rows. It needs a horizon."""
        if hasattr(self, "inference_") and self._arguments != repr(self.get_params()):
            raise ValueError(
                "Arguments were changed after rows had been seen, which voids the guarantee of "
                "partial_fit. Start from a clone."
            )
        return self._fit(X, self._so_far)

    def _fit(self, X: TableLike, earlier: RowsSoFar | None) -> Self:
        plan = self._plan()
        given = read_frame(X, "Experiment")
        frame = with_index_as_columns(given)
        roles = plan.roles_in(frame)
        copies: dict[Label, Label] = {copy_of(name): name for name in plan.segments}
        ways_out = _ways_out(self.measure, has_a_horizon=plan.horizon is not None)
        vocabulary = Vocabulary(ways_out, roles, {"by": "segments"}, copies)
        # A row that lacks a covariate stays. For that the parts must be told to omit.
        keeps_incomplete_rows = bool(plan.all_covariates) and isinstance(frame, pd.DataFrame)
        with worded_in(vocabulary) as warned, _naming_incomplete_columns(frame, plan, roles):
            design = read_experiment(frame, plan, earlier)
            if keeps_incomplete_rows and not plan.omits and count_missing(design.X, plan.outcomes):
                _refuse_incomplete(frame, roles)
            if earlier is None:
                inference = self._parts(plan, design.so_far.control, keeps_incomplete_rows)
                inference.fit(design.X, design.arms)
            else:
                inference = shallow_copy(self.inference_).partial_fit(design.X, design.arms)
        kept = () if earlier is None else self._lasting_cautions
        lasting = [x for x in warned if (message := message_of(x)) and message.problem in _LASTING]
        self._adopt(
            given.columns,
            inference_=inference,
            _setting=Setting(design.so_far.control, self.measure),
            _reading=reading_of(design.so_far, plan, inference.reporter_.constructor_),
            _cautions=tuple(dict.fromkeys(kept + cautions_in(warned))),
            _lasting_cautions=tuple(dict.fromkeys(kept + cautions_in(lasting))),
            _so_far=None if self.horizon is None else design.so_far,
            _arguments="" if self.horizon is None else repr(self.get_params()),
        )
        return self

    def _plan(self) -> ExperimentPlan:
        check_choice("measure", self.measure, ("lift", "difference"))
        return ExperimentPlan(
            arm=as_one_name(self.arm, "arm"),
            metrics=self.metrics,
            control=self.control,
            segments=as_list(self.segments),
            covariates=self.covariates,
            clusters=as_one_name(self.clusters, "clusters"),
            strata=as_list(self.strata),
            weights=as_one_name(self.weights, "weights"),
            split=self.split,
            omits=omits(self.nan_policy),
            horizon=None if self.horizon is None else check_count("horizon", self.horizon),
        )

    def _parts(
        self, plan: ExperimentPlan, control: Label, keeps_incomplete_rows: bool
    ) -> SelectiveInference:
        return experiment_parts(
            self._estimand(plan, control),
            plan.segments,
            nan_policy="omit" if plan.omits or keeps_incomplete_rows else "raise",
            delta=self.delta,
            primary=as_list(self.primary),
            horizon=plan.horizon,
        )

    def _estimand(self, plan: ExperimentPlan, control: Label) -> Estimand:
        def as_labels(names: Labels) -> pd.Index:
            # An index says that integers are labels, and not positions.
            return pd.Index(plan.for_the_estimand(plan.without_strata(names)))

        covariates = as_labels(plan.all_covariates) if plan.all_covariates else None
        if isinstance(plan.covariates, Mapping):
            covariates = {metric: as_labels(names) for metric, names in plan.covariates.items()}
        return effects_estimand(
            plan.metrics,
            relative=self.measure == "lift",
            control=control,
            covariates=covariates,
            clusters=plan.clusters,
            weights=plan.weights,
            strata=plan.for_the_estimand(plan.strata) or None,
        )

    def report(self, rows: str | None = None) -> Report:
        """Report the effects that were found, or with "all", every effect.

        ``to_frame()`` adds the ``control`` and ``treatment`` means, and holds lifts as fractions.
        Where a metric has ten effects or more it adds ``expected``, a forecast for new data with
        no guarantee.
        """
        check_is_fitted(self)
        return report_effects(self.inference_, self._facts(), rows)

    def plot(self) -> "Figure":
        """Draw every effect, with a panel for each metric, so that the findings stand out.

        The intervals are taken at the findings' level, so just the findings exclude no effect.
        """
        check_is_fitted(self)
        return plot_effects(self.inference_, self._facts())

    def _facts(self) -> ExperimentFacts:
        return ExperimentFacts(
            control=self._setting.control,
            measure=self._setting.measure,
            reading=self._reading,
            cautions=self._cautions,
            closing_note=self._about_looks(),
        )

    def _about_looks(self) -> str:
        """Say whether the user may look again, and how far along a running test is."""
        progress = how_far(self.inference_.reporter_.constructor_)
        if progress is None:
            return "This is for one look. To look again as rows arrive, pass horizon=."
        n_rows, horizon = progress
        percent = n_rows * 100 // horizon
        note = (
            f"The test has {n_rows:,} of the {horizon:,} planned rows ({percent}%). "
            "You may stop it now, or go on and look again."
        )
        if n_rows > _FAR_PAST_THE_HORIZON * horizon:
            note += " The horizon counts rows, not days, and intervals so far past it are wide."
        return note

    def heterogeneity(self) -> Report:
        """Report the segments whose effect differs from that in all the other rows.

        The estimate is the segment's effect minus the rest's. An effect that is found in one
        segment and not in another does not show that they differ; this does. It is a report of its
        own, with its own ``delta``.
        """
        check_is_fitted(self)
        if not has_segments_in(self.inference_):
            raise ValueError("There are no segments to compare. Name their columns as segments=.")
        ways_out = _ways_out(self._setting.measure, has_a_horizon=self._so_far is not None)
        with worded_in(Vocabulary(ways_out, arguments={"by": "segments"})):
            gaps = against_the_rest(self.inference_)
            info = gaps.parameter_info_
            # A weak control mean is common in small segments, and goes in the report's note.
            doubts = {doubt: mask for doubt, mask in info.doubts.items() if doubt != WEAK_BASE}
            warn(notices(replace(info, doubts=doubts), final=True))
        return report_heterogeneity(gaps, self._facts())


@contextmanager
def _naming_incomplete_columns(
    frame: TableLike, plan: ExperimentPlan, roles: dict[Label, str]
) -> Iterator[None]:
    """Turn the refusal of one missing value into that of every incomplete column.

    A fit finds a missing value at no cost, and only then are they all counted.
    """
    try:
        yield
    except ValueError as error:
        message = message_of(error)
        is_of_a_gap = message is not None and message.problem in (HOLDS_NAN, MISSING_LABEL)
        if is_of_a_gap and not plan.omits:
            _refuse_incomplete(frame, roles)
        raise


def _refuse_incomplete(frame: TableLike, roles: dict[Label, str]) -> None:
    is_in_memory = isinstance(frame, pd.DataFrame)
    names = [name for name, role in roles.items() if role != "covariates" or not is_in_memory]
    outcomes = [name for name, role in roles.items() if role == "metrics"]
    counts = count_missing(with_numeric_outcomes(frame, outcomes), names)
    refuse_incomplete(counts, roles, len(frame))
