"""Where a treatment worked."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ebyframe._analyses.analysis import Analysis, errors_of, expected_column, findings
from ebyframe._analyses.columns import as_list, named_columns, only, read_frame, refuse_missing
from ebyframe._diagnostics.doubts import WEAK_BASE, notices
from ebyframe._input.arms import label_arms, likeliest_control, most_arms, order_arms
from ebyframe._input.labels import suggestion
from ebyframe._input.messages import listing, plain, warn
from ebyframe._input.numbers import check_choice
from ebyframe._parameter_info import doubted
from ebyframe._report.background import Presentation
from ebyframe._report.formatting import interval_digits
from ebyframe._report.report import Report, presented
from ebyframe.classical import RobustCI
from ebyframe.compose import Segmented, SelectiveInference
from ebyframe.compose._segmented import against_the_rest
from ebyframe.compose._segments import refuse_continuous
from ebyframe.estimands import Difference, Lift

_MOST_IN_A_NOTE = 6


class Setting(NamedTuple):
    control: Any
    measure: str


class Experiment(Analysis):
    """Find where a randomized test had an effect: overall, and in each segment.

    Every metric of every arm is set against the control, in all the rows and in each level of each
    segment column. On average at most ``delta`` of the reported intervals miss, whichever are
    reported and however they depend on each other (Xu, Wang and Ramdas, arXiv:2203.12572), so at
    most that share of the findings are false. This is asymptotic. It assumes arms assigned at
    random, independent rows or clusters, segments that the treatment cannot change, and one look,
    at a size fixed in advance; for a running test use :class:`~ebyframe.sequential.Monitor`.

    Parameters
    ----------
    arm : label
        The column that holds each row's arm.
    metrics : label or list
        The outcomes. Name all that you would have looked at.
    control : label, optional
        The control arm. By default the one that is named like one, or else the first.
    segments : label or list, optional
        Columns with a few levels each, known before assignment.
    measure : {"lift", "difference"}, default="lift"
        The change relative to the control's mean, printed in percent, or in the metric's units.
    covariates : list or dict, optional
        Columns measured before assignment, as for :class:`~ebyframe.estimands.Difference`.
    clusters : label, optional
        The column that names the unit that was randomized, where that has several rows.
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
        arm: Any,
        metrics: Any,
        *,
        control: Any = None,
        segments: Any = None,
        measure: str = "lift",
        covariates: Any = None,
        clusters: Any = None,
        delta: float = 0.1,
    ) -> None:
        self.arm = arm
        self.metrics = metrics
        self.control = control
        self.segments = segments
        self.measure = measure
        self.covariates = covariates
        self.clusters = clusters
        self.delta = delta

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to a frame with a row for each unit. The arms are a column of it, so y is unused."""
        frame, segments = read_frame(X, "Experiment"), as_list(self.segments)
        kind = (
            Lift
            if check_choice("measure", self.measure, ("lift", "difference")) == "lift"
            else Difference
        )
        if not as_list(self.metrics):
            raise ValueError("metrics must name at least one column of X.")
        given = (
            self.covariates.values() if isinstance(self.covariates, Mapping) else [self.covariates]
        )
        before = [*dict.fromkeys(name for names in given for name in as_list(names))]
        roles = {"metrics": self.metrics, "segments": segments, "covariates": before}
        _, *columns = named_columns(frame, arm=[self.arm], **roles, clusters=self.clusters)
        rows, (arms, control) = only(frame, columns), self._arms(frame[self.arm])
        for name in segments if isinstance(frame, pd.DataFrame) else ():
            refuse_continuous(frame[name], name, "segments")
        # An index says that integers are labels.
        covariates: Any = pd.Index(before) if before else None
        if isinstance(self.covariates, Mapping):
            covariates = {key: pd.Index(as_list(own)) for key, own in self.covariates.items()}
        estimand = kind(control, covariates=covariates, clusters=self.clusters)
        # A row that lacks a covariate can stay, once the metrics are known to be whole.
        omits = bool(before) and isinstance(frame, pd.DataFrame)
        interval = RobustCI(estimand, randomized=True, nan_policy="omit" if omits else "raise")
        if omits:
            self._refuse_missing(frame)
        try:
            fitted = self._fit_parts(interval, segments, rows, arms)
        except ValueError:
            # The fit finds a missing value at no cost, but speaks of other arguments than ours.
            self._refuse_missing(frame)
            raise
        self._adopt(frame.columns, **fitted, _setting=Setting(control, self.measure))
        return self

    def _fit_parts(self, interval: RobustCI, by: list[Any], X: Any, y: Any) -> dict[str, Any]:
        constructor = Segmented(interval, by, depth=1) if by else interval
        return {"inference_": findings(constructor, self.delta).fit(X, y)}

    @property
    def _has_segments(self) -> bool:
        return isinstance(self.inference_.reporter_.constructor_, Segmented)

    def _refuse_missing(self, frame: Any) -> None:
        for name in as_list(self.metrics) if isinstance(frame, pd.DataFrame) else ():
            refuse_missing(frame[name], "metrics")

    def _arms(self, column: Any) -> tuple[Any, Any]:
        """Each row's arm, and the control."""
        if isinstance(column, pd.Series):
            codes, labels, declared = label_arms(column, f"Column {self.arm!r}, given as arm,")
            n_rows: Any = len(column)
        else:
            labels, declared, n_rows = [*map(plain, column.unique().compute())], (), np.inf
        if not 2 <= len(labels) <= (len(declared) or most_arms(n_rows, whole=True)):
            raise ValueError(
                f"Column {self.arm!r}, given as arm, holds {len(labels):,} different values: "
                f"{listing(labels)}. Name the column that says which of a few arms each row is in."
            )
        arms = order_arms(labels, declared)
        control = likeliest_control(arms) if self.control is None else plain(self.control)
        if control not in arms:
            raise ValueError(
                f"control={control!r} is not in column {self.arm!r}.{suggestion(control, arms)} "
                f"Name one of its arms: {listing(arms)}."
            )
        if isinstance(column, pd.Series) and column.dtype.kind == "O":
            # Text is numbered once, and not in each grouping.
            column = pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))
            column = column.reorder_categories(arms)
        return column, control

    def report(self, rows: str | None = None) -> Report:
        """Report the effects that were found, or with "all", every effect.

        ``to_frame()`` adds the ``control`` and ``treatment`` means, and holds lifts as fractions.
        Where a metric has ten effects or more it adds ``expected``, a forecast for new data with
        no guarantee.
        """
        report, info = self._rows(rows, "found"), self.inference_.parameter_info_
        control, measure = self._setting
        count = (
            f"All {len(info):,} effects"
            if rows == "all"
            else f"Found {len(report):,} of {len(info):,} effects"
        )
        treatment, base = info.compared[:, report.selected]
        style = Presentation(
            f"{count} of a randomized test: {measure} against {control!r}",
            _with_metric(info.names),
            {"control": base, "treatment": treatment},
            _expected(self.inference_, report),
            measure == "lift",
            None if len(report) else self._still_possible(),
        )
        return presented(report, style)

    def _still_possible(self) -> str:
        names, reporter = self.inference_.parameter_info_.names, self.inference_.reporter_
        is_overall = (
            names.get_level_values(0) == "all" if self._has_segments else np.full(len(names), True)
        )
        overall = reporter.report(is_overall & (np.cumsum(is_overall) <= _MOST_IN_A_NOTE))
        labels = overall.names.droplevel(0) if self._has_segments else overall.names
        digits = partial(interval_digits, percent=self._setting.measure == "lift")
        ranges = [
            f"{', '.join(map(str, as_list(label)))} from {low} to {high}"
            for label, (_, low, high) in zip(
                labels, map(digits, overall.estimate, overall.lower, overall.upper), strict=True
            )
        ]
        return (
            f"No effect was found, which does not show that there is none. Still possible in all "
            f"the rows: {'; '.join(ranges)}. report('all') has every interval."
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
        gaps = against_the_rest(self.inference_)
        report, info = gaps.report(), gaps.parameter_info_
        notes = ["No segment is shown to differ, though some may."] * (not len(report))
        if n_weak := doubted(info, WEAK_BASE).sum():
            notes += [f"{n_weak:,} had too small a control mean to tell; measure='difference' can."]
        doubts = {doubt: mask for doubt, mask in info.doubts.items() if doubt != WEAK_BASE}
        warn(notices(replace(info, doubts=doubts), final=True))
        (control, measure), (own, rest) = self._setting, info.compared[:, report.selected]
        style = Presentation(
            f"{len(report):,} of {len(info):,} segment effects differ from the rest's: the "
            f"{measure} against {control!r} in the segment, minus that in the rest",
            _with_metric(info.names),
            after={"effect": own, "rest": rest, **_expected(gaps, report)},
            percent=measure == "lift",
            note=" ".join(notes) or None,
        )
        return presented(report, style)


def _with_metric(names: pd.Index) -> pd.Index:
    return names.set_names([*names.names[:-1], "metric"])


def _expected(inference: SelectiveInference, report: Report) -> dict[str, Any]:
    info, errors = inference.parameter_info_, partial(errors_of, inference.reporter_.constructor_)
    return expected_column(
        report, info.estimate, errors, info.names.get_level_values(-1).factorize()[0]
    )
