"""Who is served worse."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ebyframe._analyses.analysis import (
    WAYS_OUT,
    Analysis,
    as_score,
    findings,
    pos_label_advice,
    positive_class_reading,
)
from ebyframe._analyses.checks import (
    check_for_repeated_rows,
    check_for_totals,
    is_named_like_a_total,
    is_named_like_a_unit,
    is_nested,
    label_columns,
    number_levels,
    sample_rows,
)
from ebyframe._analyses.columns import (
    as_list,
    find_roles,
    read_frame,
    read_truth,
    refuse_missing,
    with_columns,
    with_numeric_outcomes,
)
from ebyframe._analyses.findings import SubgroupsFacts, plot_gaps, report_gaps
from ebyframe._base.ci import CIConstructor
from ebyframe._input.labels import as_names
from ebyframe._input.messages import Message, Vocabulary, listing, warn, worded_in
from ebyframe._input.pairing import pair_rows
from ebyframe._metrics.metrics import find_metric
from ebyframe._report.cautions import cautions_in
from ebyframe._report.report import Report
from ebyframe._typing import ColumnLike, Label, Labels, TableLike
from ebyframe.classical import RobustCI
from ebyframe.compose import ColumnConstructor, Segmented
from ebyframe.estimands import Mean, Score
from ebyframe.exceptions import GuaranteeWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# An id with more rows than this, on average, names a place or a product more often than a person.
_MOST_ROWS_OF_A_UNIT = 50


@dataclass(frozen=True, eq=False)
class SubgroupsDesign:
    """A table as it was read: the arguments of the parts' fit, and what to tell the user."""

    X: TableLike
    truth: ColumnLike
    # The estimand of each metric, under the name of the column of X that holds its predictions.
    scores: dict[str, Score]
    reading: tuple[str, ...]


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
    _worst: dict[Label, int]

    def __init__(
        self,
        by: Labels,
        values: Labels = None,
        *,
        prediction: Label = None,
        metrics: object = None,
        depth: int = 1,
        clusters: Label = None,
        delta: float = 0.1,
    ) -> None:
        self.by = by
        self.values = values
        self.prediction = prediction
        self.metrics = metrics
        self.depth = depth
        self.clusters = clusters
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
        scores = self._scores()
        roles = find_roles(frame, by=self.by, values=self.values, clusters=self.clusters)
        # The predicted class may also be a grouping, as for precision by class.
        roles = find_roles(frame, prediction=[self.prediction] if has_model else None) | roles
        vocabulary = Vocabulary(
            WAYS_OUT | pos_label_advice("metrics"),
            roles=roles,
            columns=dict.fromkeys(scores, self.prediction),
        )
        with worded_in(vocabulary) as warned:
            truth = read_truth(frame, X, y, "Subgroups") if has_model else None
            design = self._read(frame, truth, roles, scores)
            inference = findings(self._method(design), self.delta).fit(design.X, design.truth)
        worst = dict.fromkeys(as_list(self.values), 1)
        for name, score in scores.items():
            worst[name] = 1 if find_metric(score.metric).is_loss else -1
        self._adopt(
            frame.columns,
            inference_=inference,
            _worst=worst,
            _reading=design.reading,
            _cautions=cautions_in(warned),
        )
        return self

    def _scores(self) -> dict[str, Score]:
        if self.prediction is None:
            return {}
        metrics = as_list(self.metrics) or ["accuracy"]
        scores = [as_score(metric, self.clusters) for metric in metrics]
        names = [find_metric(score.metric).name for score in scores]
        as_names([*names, *self._design_columns()], "metrics and columns")
        return dict(zip(names, scores, strict=True))

    def _design_columns(self) -> list[Label]:
        return [*as_list(self.by), *as_list(self.clusters)]

    def _read(
        self, frame: TableLike, truth: ColumnLike, roles: dict[Label, str], scores: dict[str, Score]
    ) -> SubgroupsDesign:
        """Read a pandas or Dask frame, and check it against the design that is assumed."""
        frame = with_numeric_outcomes(frame, as_list(self.values))
        reading = f"Read the subgroups of {listing(as_list(self.by))}"
        if isinstance(frame, pd.DataFrame):
            truth = pair_rows(truth, len(frame), frame.index)
            _check_cases(frame, truth, roles, self.clusters)
            reading += f" in {len(frame):,} rows"
        elif scores:
            raise TypeError(
                "With prediction=, Subgroups needs the rows in memory. Pass X.compute()."
            )
        if self.clusters is None:
            reading += ", taken as independent."
        else:
            reading += f", with clusters by {self.clusters!r}."
        if not scores:
            X = frame[[*as_list(self.values), *self._design_columns()]]
            return SubgroupsDesign(X, None, scores, (reading,))
        # Each metric gets the predictions under its own name, which its parameters then carry.
        copies: dict[Label, ColumnLike] = dict.fromkeys(scores, frame[self.prediction])
        X = with_columns(frame[self._design_columns()], copies)
        reading += positive_class_reading(scores.values(), truth)
        return SubgroupsDesign(X, truth, scores, (reading,))

    def _method(self, design: SubgroupsDesign) -> CIConstructor:
        gaps = partial(Segmented, by=as_list(self.by), depth=self.depth, against="rest")
        if not design.scores:
            return gaps(RobustCI(Mean(clusters=self.clusters)))
        members = [
            (f"metric{at}", gaps(RobustCI(score)), pd.Index([name, *self._design_columns()]))
            for at, (name, score) in enumerate(design.scores.items())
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

        The intervals are taken at the findings' level, so just the findings exclude no gap.
        """
        check_is_fitted(self)
        return plot_gaps(self.inference_, self._facts())

    def _facts(self) -> SubgroupsFacts:
        return SubgroupsFacts(worst=self._worst, reading=self._reading, cautions=self._cautions)


def _check_cases(
    frame: pd.DataFrame, truth: ColumnLike, roles: dict[Label, str], clusters: Label
) -> None:
    """Refuse missing values and totals, and warn of rows that are not independent."""
    outcomes = [name for name, role in roles.items() if role in ("values", "prediction")]
    check_for_totals(frame, outcomes)
    for name, role in roles.items():
        if role != "clusters":
            refuse_missing(frame[name], role)
    by = [name for name, role in roles.items() if role == "by"]
    for name in by:
        label = frame[name].iloc[-1]
        if is_named_like_a_total(label) and (frame[name] == label).sum() == 1:
            raise ValueError(
                f"Column {name!r}, given as by, ends in one row of {label!r}, which looks like a "
                "row of totals. Drop it, and keep the rows of single cases."
            )
    cases = frame.copy(deep=False)
    if truth is not None and np.ndim(truth) == 1:
        # Two rows that differ only in their truth are no copies.
        cases.insert(0, "y", np.asarray(truth), allow_duplicates=True)
        check_for_totals(cases.loc[:, ~cases.columns.duplicated()], ["y"])
    check_for_repeated_rows(cases, in_clusters=clusters is not None)
    if clusters is None and by:
        _check_for_overlooked_clusters(frame, roles, by)


def _check_for_overlooked_clusters(
    frame: pd.DataFrame, roles: dict[Label, str], by: list[Label]
) -> None:
    """Warn of an id that repeats and keeps its subgroup, as that of a patient with visits does."""
    rows = sample_rows(len(frame))
    ids = frame[[name for name in frame.columns if is_named_like_a_unit(name)]]
    for name, units in label_columns(ids, roles, rows):
        if units.max() * _MOST_ROWS_OF_A_UNIT < len(rows):
            continue
        groupings = (number_levels(frame[column].iloc[rows]) for column in by)
        if any(groups is not None and is_nested(units, groups) for groups in groupings):
            message = Message.of(
                "overlooked clusters",
                "Several rows share each id in column {columns}, and were taken as independent. "
                "If they are alike, the intervals are too narrow.",
                f"Pass clusters={name!r}.",
                columns=[name],
            )
            warn([GuaranteeWarning(message)])
            return
