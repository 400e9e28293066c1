"""Who is served worse."""

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ebyframe._analyses.analysis import (
    FEWER_SEGMENTS,
    WAYS_OUT,
    Analysis,
    Vocabulary,
    as_score,
    findings,
    pos_label_advice,
    worded_in,
)
from ebyframe._analyses.columns import as_list, read_frame
from ebyframe._analyses.findings import SubgroupsFacts, plot_gaps, report_gaps
from ebyframe._analyses.missing import omits
from ebyframe._analyses.subgroups_design import SubgroupsColumns, read_subgroups
from ebyframe._base.ci import CIConstructor
from ebyframe._diagnostics.doubts import STRATA_LEFT_OUT
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_count
from ebyframe._input.table import Table
from ebyframe._metrics.metrics import find_metric
from ebyframe._parameter_info import ParameterInfo
from ebyframe._report.report import Report
from ebyframe._report.wording import cautions_in
from ebyframe._typing import ColumnLike, Label, Labels, TableLike
from ebyframe.classical import RobustCI
from ebyframe.compose import ColumnConstructor, Segmented
from ebyframe.compose._segment_work import check_work_of_gaps
from ebyframe.compose._segments import TOO_MANY_SEGMENTS, by_labels
from ebyframe.estimands import Mean, Score

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WAYS_OUT = WAYS_OUT | {
    TOO_MANY_SEGMENTS: f"{FEWER_SEGMENTS} A depth of 1 takes the least work.",
    STRATA_LEFT_OUT: "To keep more rows, give fewer or coarser columns as strata.",
}


class Subgroups(Analysis):
    """Find the subgroups that differ from the rest, in some values or in a model's metrics.

    Each parameter is a subgroup's value minus that of all the other rows. On average at most
    ``delta`` of the reported intervals miss, whichever are reported and however the subgroups
    overlap (Xu, Wang and Ramdas, arXiv:2203.12572). This is asymptotic, and assumes independent
    rows or clusters, and for metrics, rows that the model was not fitted on. A gap describes the
    subgroup, and does not say what causes it.

    Parameters
    ----------
    by : label or list
        Columns with a few levels each. Cut continuous ones into bins.
    values : label or list, optional
        Columns whose means to compare: numbers, or yes and no.
    prediction : label, optional
        In place of ``values``: the column of a model's predictions. ``y`` is then the truth.
    metrics : str, Score or list, optional
        For ``prediction``, as :class:`~ebyframe.estimands.Score` names them; "accuracy" by default.
        Pass a ``Score`` to name its ``pos_label``.
    depth : int, default=1
        With 2, each pair of columns is crossed too.
    strata : label or list, optional
        Columns whose crossed levels name like cases, such as a department or a band of risk. The
        gap is then the subgroup's value minus what the rest would have with the subgroup's own mix
        of strata: observed minus expected. A stratum that lacks either side is left out, and the
        report says so. A column may be in ``by`` too, with ``depth=2``, for the gaps within each
        of its levels. See :ref:`like-cases`.
    clusters : label, optional
        The column that names each row's cluster, such as a patient with several visits.
    weights : label, optional
        The column of sampling weights. Their scale does not matter, so they are not counts of
        repeated rows.
    nan_policy : {"raise", "omit"}, default="raise"
        With "omit", each metric keeps the rows that it has, and the missing labels in a column of
        ``by`` or ``strata`` are a level of their own. This assumes that values are missing for
        reasons unrelated to them, and it warns where the subgroups lack different shares.
    delta : float, default=0.1
        The bound on the false coverage rate.

    Attributes
    ----------
    inference_ : SelectiveInference
        The fitted parts: ``ExcludesNull`` and ``CalibratedEBY`` around ``Segmented`` with
        ``against="rest"``.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from ebyframe import Subgroups
    >>> cases = pd.DataFrame({"clinic": np.repeat([*"ABCD"], [400, 400, 400, 60]), "ill": 1})
    >>> cases["said"] = np.arange(1260) % np.where(cases["clinic"] == "D", 2, 10) > 0
    >>> audit = Subgroups("clinic", prediction="said", metrics="recall").fit(cases, "ill")
    >>> audit.report().to_frame()[["value", "size", "estimate", "upper"]].round(2)
                     value  size  estimate  upper
    segment  metric
    clinic=D recall    0.5    60      -0.4  -0.23
    """

    # For each metric, 1 where its highest values come first and -1 where its lowest do.
    _worst: dict[Label, int]

    def __init__(
        self,
        by: Labels,
        values: Labels = None,
        *,
        prediction: Label = None,
        metrics: object = None,
        depth: int = 1,
        strata: Labels = None,
        clusters: Label = None,
        weights: Label = None,
        nan_policy: str = "raise",
        delta: float = 0.1,
    ) -> None:
        self.by = by
        self.values = values
        self.prediction = prediction
        self.metrics = metrics
        self.depth = depth
        self.strata = strata
        self.clusters = clusters
        self.weights = weights
        self.nan_policy = nan_policy
        self.delta = delta

    def fit(self, X: TableLike, y: ColumnLike = None) -> Self:
        """Fit to a frame with a row for each case. ``y`` is the truth, or its column's name."""
        frame = read_frame(X, "Subgroups")
        has_model = self.prediction is not None
        if has_model == bool(as_list(self.values)) or (self.metrics is not None and not has_model):
            raise ValueError(
                "Say what to compare: either values=, the columns whose means may differ, or "
                "prediction=, a model's column, with metrics= and the truth as y."
            )
        omit = omits(self.nan_policy)
        columns = SubgroupsColumns(
            by=as_list(self.by),
            values=as_list(self.values),
            prediction=self.prediction,
            strata=as_list(self.strata),
            clusters=self.clusters,
            weights=self.weights,
        )
        roles = columns.roles(frame)
        if self.depth is None and len(columns.by) > 1:
            raise ValueError(f"depth is None. To cross all the columns, pass {len(columns.by)}.")
        scores = self._scores(columns)
        vocabulary = Vocabulary(
            _WAYS_OUT | pos_label_advice("metrics"),
            roles=roles,
            columns=dict.fromkeys(scores, self.prediction),
        )
        with worded_in(vocabulary) as warned:
            self._check_work(frame, columns, scores)
            design = read_subgroups(frame, X, y, columns, scores, omit=omit)
            method = self._method(columns, scores)
            inference = findings(method, self.delta).fit(design.X, design.truth)
        reading = design.reading
        if columns.strata:
            reading += (_strata_reading(columns.strata, inference.parameter_info_),)
        worst = dict.fromkeys(as_list(self.values), 1)
        for name, score in scores.items():
            worst[name] = 1 if find_metric(score.metric).is_loss else -1
        self._adopt(
            frame.columns,
            inference_=inference,
            _worst=worst,
            _reading=reading,
            _cautions=cautions_in(warned),
        )
        return self

    def _scores(self, columns: SubgroupsColumns) -> dict[str, Score]:
        """Return the estimand of each metric, under the metric's name."""
        if self.prediction is None:
            return {}
        metrics = as_list(self.metrics) or ["accuracy"]
        scores = [
            as_score(metric, self.clusters).set_params(weights=self.weights) for metric in metrics
        ]
        names = [find_metric(score.metric).name for score in scores]
        for at, name in enumerate(names):
            if name in names[:at]:
                raise ValueError(
                    f"metrics has {name!r} twice. Name it once, and for another pos_label make "
                    "another fit."
                )
            if name in columns.design:
                raise ValueError(f"Column {name!r} has the name of a metric. Rename the column.")
        return dict(zip(names, scores, strict=True))

    def _check_work(
        self, frame: TableLike, columns: SubgroupsColumns, scores: dict[str, Score]
    ) -> None:
        """Refuse too large a request, over all the metrics, before the rows are checked."""
        if not isinstance(frame, pd.DataFrame):
            return
        estimands = scores.values() or [Mean(clusters=self.clusters, weights=self.weights)]
        constructors = [RobustCI(each) for each in estimands]
        depth = None if self.depth is None else check_count("depth", self.depth)
        by = by_labels(columns.by)
        check_work_of_gaps(Table(frame), by, depth, constructors, has_strata=bool(columns.strata))

    def _method(self, columns: SubgroupsColumns, scores: dict[str, Score]) -> CIConstructor:
        def gaps(estimand: Mean | Score) -> Segmented:
            constructor = RobustCI(estimand, nan_policy=self.nan_policy)
            strata = columns.strata or None
            return Segmented(
                constructor, columns.by, depth=self.depth, against="rest", strata=strata
            )

        if not scores:
            return gaps(Mean(clusters=self.clusters, weights=self.weights))
        members = [
            (f"metric{at}", gaps(score), pd.Index([name, *columns.design]))
            for at, (name, score) in enumerate(scores.items())
        ]
        return ColumnConstructor([*members])

    def report(self, rows: str | None = None) -> Report:
        """Report the subgroups that differ, or with "all", every one.

        The estimate is the gap. Within a metric the worst comes first, and within a column of
        values the highest. ``to_frame()`` adds the subgroup's own ``value`` and its ``size``, and
        with ten subgroups or more ``expected``, a forecast of the gap with no guarantee. The size
        counts the rows behind the metric: for a recall the positive ones, for a precision those
        predicted so, and for F1 both.
        """
        check_is_fitted(self)
        return report_gaps(self.inference_, self._facts(), rows)

    def plot(self) -> "Figure":
        """Draw every gap, with a panel for each metric, so that the findings stand out.

        The intervals are taken at the findings' level, so just the findings exclude no gap. Beside
        the gaps are the subgroups' own values, with the value in all the rows as a line.
        """
        check_is_fitted(self)
        return plot_gaps(self.inference_, self._facts())

    def _facts(self) -> SubgroupsFacts:
        return SubgroupsFacts(worst=self._worst, reading=self._reading, cautions=self._cautions)


def _strata_reading(strata: list[Label], info: ParameterInfo) -> str:
    """Say what the rest is within strata, and what was lost for want of like cases."""
    reading = (
        f"Compared like cases: the rest is given each subgroup's own mix of {listing(strata)}. A "
        "stratum that lacks either side is left out"
    )
    n_gaps = np.count_nonzero(info.n_left_out > 0)
    if not n_gaps:
        return f"{reading}, which cost no subgroup a row."
    n_rows = info.n_left_out + info.count
    worst = int(np.argmax(np.nan_to_num(info.n_left_out / np.maximum(n_rows, 1))))
    return (
        f"{reading}, which cost the subgroup rows in {n_gaps:,} of {len(info):,} gaps: at worst "
        f"{info.n_left_out[worst]:,.0f} of the {n_rows[worst]:,.0f} in {info.names[worst][0]}."
    )
