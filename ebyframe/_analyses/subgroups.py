"""Who is served worse."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._analyses.analysis import (
    Analysis,
    as_score,
    errors_of,
    expected_column,
    findings,
    pos_label_advice,
)
from ebyframe._analyses.columns import as_list, named_columns, read_frame, truth_for
from ebyframe._input.labels import as_names
from ebyframe._input.messages import Vocabulary, worded_in
from ebyframe._metrics.metrics import find_metric
from ebyframe._report.background import Presentation
from ebyframe._report.report import Report, in_order, presented
from ebyframe.classical import RobustCI
from ebyframe.compose import ColumnConstructor, Segmented
from ebyframe.estimands import Mean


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
        Columns whose means to compare.
    prediction : label, optional
        In place of ``values``: the column of a model's predictions. ``y`` is then the truth.
    metrics : str, Score or list, optional
        For ``prediction``, as :class:`~ebyframe.estimands.Score` names them; "accuracy" by default.
        Pass a ``Score`` to name its ``pos_label``.
    depth : int, default=1
        With 2, each pair of columns is crossed too.
    clusters : label, optional
        The column that names each row's cluster, such as a patient with several visits.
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
    _worst: dict[Any, int]

    def __init__(
        self,
        by: Any,
        values: Any = None,
        *,
        prediction: Any = None,
        metrics: Any = None,
        depth: int = 1,
        clusters: Any = None,
        delta: float = 0.1,
    ) -> None:
        self.by = by
        self.values = values
        self.prediction = prediction
        self.metrics = metrics
        self.depth = depth
        self.clusters = clusters
        self.delta = delta

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to a frame with a row for each case. ``y`` is the truth, or its column's name."""
        frame, by = read_frame(X, "Subgroups"), as_list(self.by)
        has_model = self.prediction is not None
        if has_model == bool(as_list(self.values)) or (self.metrics is not None and not has_model):
            raise ValueError(
                "Say what to compare: either values=, the columns whose means may differ, or "
                "prediction=, a model's column, with metrics= and the truth as y."
            )
        side = named_columns(frame, by=by, clusters=self.clusters)
        gaps = partial(Segmented, by=by, depth=self.depth, against="rest")
        method: Any
        if has_model:
            cases, y = truth_for(frame, X, y, "Subgroups")
            named_columns(cases, prediction=[self.prediction])
            given = as_list(self.metrics) or ["accuracy"]
            scores = [as_score(metric, self.clusters) for metric in given]
            metrics = [find_metric(score.metric) for score in scores]
            names = as_names([*(metric.name for metric in metrics), *side], "metrics and columns")
            # Each metric gets the predictions under its own name, which its parameters then carry.
            rows = cases[side].assign(**{x.name: cases[self.prediction] for x in metrics})
            members: Any = [
                (f"metric{at}", gaps(RobustCI(score)), pd.Index([names[at], *side]))
                for at, score in enumerate(scores)
            ]
            method, worst = (
                ColumnConstructor(members),
                {x.name: 1 if x.is_loss else -1 for x in metrics},
            )
        else:
            rows = frame[named_columns(frame, values=self.values, by=by, clusters=self.clusters)]
            method, y = gaps(RobustCI(Mean(clusters=self.clusters))), None
            worst = dict.fromkeys(as_list(self.values), 1)
        copies = dict.fromkeys(worst, self.prediction) if has_model else {}
        with worded_in(Vocabulary(pos_label_advice("metrics"), columns=copies)):
            inference = findings(method, self.delta).fit(rows, y)
        self._adopt(frame.columns, inference_=inference, _worst=worst)
        return self

    def report(self, rows: str | None = None) -> Report:
        """Report the subgroups that differ, or with "all", every one.

        The estimate is the gap. Within a metric the worst comes first, and within a column of
        values the highest. ``to_frame()`` adds the subgroup's own ``value`` and its ``size``, and
        with ten subgroups or more ``expected``, a forecast of the gap with no guarantee.
        """
        report, info = self._rows(rows, "found"), self.inference_.parameter_info_
        metric = pd.Index(list(self._worst), tupleize_cols=False).get_indexer(
            info.names.get_level_values(-1)
        )
        badness = np.array(list(self._worst.values()))[metric] * info.estimate
        report = in_order(report, np.lexsort([-badness[report.selected], metric[report.selected]]))
        errors = partial(errors_of, self.inference_.reporter_.constructor_)
        count = (
            f"All {len(info):,} gaps"
            if rows == "all"
            else f"Found {len(report):,} of {len(info):,} gaps"
        )
        style = Presentation(
            f"{count}: each subgroup's value, and the estimate of that minus the rest's",
            info.names.set_names(["segment", "metric"]),
            {
                "value": info.compared[0, report.selected],
                "size": info.count[report.selected].astype(int),
            },
            expected_column(report, info.estimate, errors, metric),
            note=None
            if len(report)
            else "No subgroup is shown to differ. report('all') says how far each could.",
        )
        return presented(report, style)
