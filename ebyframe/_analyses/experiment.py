"""Where a treatment worked."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Self

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ebyframe._analyses.analysis import WAYS_OUT, Analysis, findings
from ebyframe._analyses.columns import as_list, read_frame, refuse_missing
from ebyframe._analyses.experiment_design import (
    Covariates,
    ExperimentColumns,
    ExperimentDesign,
    covariate_copy,
    read_experiment,
)
from ebyframe._analyses.findings import (
    ExperimentFacts,
    plot_effects,
    report_effects,
    report_heterogeneity,
)
from ebyframe._diagnostics.doubts import NEGATIVE_BASE, WEAK_BASE, ZERO_BASE, notices
from ebyframe._input.messages import Vocabulary, message_of, warn, worded_in
from ebyframe._input.numbers import check_choice
from ebyframe._input.table import HOLDS_NAN
from ebyframe._report.cautions import cautions_in
from ebyframe._report.report import Report
from ebyframe._typing import ColumnLike, Label, Labels, TableLike
from ebyframe.classical import RobustCI
from ebyframe.compose import Segmented, SelectiveInference
from ebyframe.compose._segmented import against_the_rest
from ebyframe.estimands import Difference, Lift

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WAYS_OUT = WAYS_OUT | dict.fromkeys(
    [NEGATIVE_BASE, WEAK_BASE, ZERO_BASE], "Pass measure='difference', which has no denominator."
)


class Setting(NamedTuple):
    """What a report must say of the fit, whatever the arguments have been set to since."""

    control: Label
    measure: str


class Experiment(Analysis):
    """Find where a randomized test had an effect: overall, and in each segment.

    Every metric of every arm is set against the control, in all the rows and in each level of each
    segment column. On average at most ``delta`` of the reported intervals miss, whichever are
    reported and however they depend on each other (Xu, Wang and Ramdas, arXiv:2203.12572), so at
    most that share of the findings are false. This is asymptotic. It assumes arms assigned at
    random, with the same chances for every row, independent rows or clusters, segments that the
    treatment cannot change, and one look, at a size fixed in advance; for a running test use
    :class:`~ebyframe.sequential.Monitor`. ``fit`` warns where the table contradicts that.

    Parameters
    ----------
    arm : label
        The column that holds each row's arm.
    metrics : label or list
        The outcomes: numbers, or yes and no. Name all that you would have looked at.
    control : label, optional
        The control arm. By default the one that is named like one, or else, with a warning, the
        first.
    segments : label or list, optional
        Columns with a few levels each, known before assignment.
    measure : {"lift", "difference"}, default="lift"
        The change relative to the control's mean, printed in percent, or in the metric's units.
    covariates : list or dict, optional
        Columns measured before assignment, as for :class:`~ebyframe.estimands.Difference`. A
        segment column may be one too.
    clusters : label, optional
        The column that names the unit that was randomized, where that has several rows.
    split : dict, optional
        Each arm's planned share, in any unit. A warning says if the arms' sizes contradict it.
    delta : float, default=0.1
        The bound on the false coverage rate.

    Attributes
    ----------
    inference_ : SelectiveInference
        The fitted parts: ``ExcludesNull`` and ``CalibratedEBY`` around ``RobustCI`` with
        ``randomized=True``, in a ``Segmented`` of depth 1 if there are segments.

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

    def __init__(
        self,
        arm: Label,
        metrics: Labels,
        *,
        control: Label = None,
        segments: Labels = None,
        measure: str = "lift",
        covariates: Covariates = None,
        clusters: Label = None,
        split: ColumnLike = None,
        delta: float = 0.1,
    ) -> None:
        self.arm = arm
        self.metrics = metrics
        self.control = control
        self.segments = segments
        self.measure = measure
        self.covariates = covariates
        self.clusters = clusters
        self.split = split
        self.delta = delta

    def fit(self, X: TableLike, y: ColumnLike = None) -> Self:
        """Fit to a frame with a row for each unit. The arms are a column of it, so y is unused."""
        check_choice("measure", self.measure, ("lift", "difference"))
        frame = read_frame(X, "Experiment")
        columns = ExperimentColumns(
            self.arm, as_list(self.metrics), as_list(self.segments), self.covariates, self.clusters
        )
        vocabulary = Vocabulary(
            _WAYS_OUT,
            roles=columns.roles_in(frame),
            arguments={"by": "segments"},
            columns={covariate_copy(name): name for name in columns.segments},
        )
        with worded_in(vocabulary) as warned:
            design = read_experiment(frame, columns, self.control, self.split)
            inference = self._fit_parts(design, columns)
        self._adopt(
            frame.columns,
            inference_=inference,
            _setting=Setting(design.control, self.measure),
            _reading=design.reading,
            _cautions=cautions_in(warned),
        )
        return self

    def _fit_parts(
        self, design: ExperimentDesign, columns: ExperimentColumns
    ) -> SelectiveInference:
        kind = Lift if self.measure == "lift" else Difference
        estimand = kind(design.control, covariates=design.covariates, clusters=self.clusters)
        # A row that lacks a covariate can stay, once the metrics are known to be whole.
        omits = design.covariates is not None and isinstance(design.X, pd.DataFrame)
        if omits:
            _refuse_missing_metrics(design, columns)
        interval = RobustCI(estimand, randomized=True, nan_policy="omit" if omits else "raise")
        method = Segmented(interval, columns.segments, depth=1) if columns.segments else interval
        try:
            return findings(method, self.delta).fit(design.X, design.arms)
        except ValueError as error:
            # The fit finds a missing value at no cost, and only then are they counted.
            message = message_of(error)
            if message is not None and message.problem == HOLDS_NAN:
                _refuse_missing_metrics(design, columns)
            raise

    @property
    def _has_segments(self) -> bool:
        return isinstance(self.inference_.reporter_.constructor_, Segmented)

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
        )

    def heterogeneity(self) -> Report:
        """Report the segments whose effect differs from that in all the other rows.

        The estimate is the segment's effect minus the rest's. An effect that is found in one
        segment and not in another does not show that they differ; this does. It is a report of its
        own, with its own ``delta``.
        """
        check_is_fitted(self)
        if not self._has_segments:
            raise ValueError("There are no segments to compare. Name their columns as segments=.")
        with worded_in(Vocabulary(_WAYS_OUT, arguments={"by": "segments"})):
            gaps = against_the_rest(self.inference_)
            info = gaps.parameter_info_
            # A weak control mean is common in small segments, and goes in the report's note.
            doubts = {doubt: mask for doubt, mask in info.doubts.items() if doubt != WEAK_BASE}
            warn(notices(replace(info, doubts=doubts), final=True))
        return report_heterogeneity(gaps, self._facts())


def _refuse_missing_metrics(design: ExperimentDesign, columns: ExperimentColumns) -> None:
    if isinstance(design.X, pd.DataFrame):
        for name in columns.metrics:
            refuse_missing(design.X[name], "metrics")
