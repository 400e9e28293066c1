"""The table of ``Subgroups``, read into a design and checked before any statistics."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ebyframe._analyses.analysis import positive_class_reading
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
from ebyframe._analyses.columns import find_roles, read_truth, with_columns, with_numeric_outcomes
from ebyframe._analyses.missing import (
    check_missing_shares,
    count_missing,
    omission_reading,
    refuse_incomplete,
    with_a_missing_level,
)
from ebyframe._input.columns import find_column
from ebyframe._input.messages import Message, listing, warn
from ebyframe._input.pairing import pair_rows
from ebyframe._metrics.metrics import find_metric
from ebyframe._typing import ColumnLike, Ints, Label, TableLike
from ebyframe.compose._segments import refuse_continuous, refuse_measurement
from ebyframe.estimands import Score
from ebyframe.exceptions import GuaranteeWarning

# An id with more rows than this, on average, names a place or a product more often than a person.
_MOST_ROWS_OF_A_UNIT = 50
# Among up to so many subtotals, the largest is at least that part of the table's own total.
_MOST_SUBTOTALS = 500


@dataclass(frozen=True)
class SubgroupsColumns:
    """The columns that the arguments of ``Subgroups`` name."""

    by: list[Label]
    values: list[Label]
    prediction: Label
    strata: list[Label]
    clusters: Label
    weights: Label

    @property
    def outcomes(self) -> list[Label]:
        return self.values if self.prediction is None else [self.prediction]

    @property
    def groupings(self) -> list[Label]:
        """The columns whose levels group the rows, each once."""
        return list(dict.fromkeys([*self.by, *self.strata]))

    @property
    def sampling(self) -> list[Label]:
        return [name for name in (self.clusters, self.weights) if name is not None]

    @property
    def design(self) -> list[Label]:
        """All the columns that the parts need beside the outcomes, each once."""
        return list(dict.fromkeys([*self.groupings, *self.sampling]))

    def roles(self, frame: TableLike) -> dict[Label, str]:
        """Return the argument that names each column, having checked that it is in the frame.

        A column has one role, but for these. The predicted class may group the rows, to see how
        often each is right. Strata may also be subgroups, or be the clusters, as twins are.
        """
        # These three name one column each, so a list is no list of names.
        clusters = [] if self.clusters is None else [self.clusters]
        weights = [] if self.weights is None else [self.weights]
        prediction = [] if self.prediction is None else [self.prediction]
        roles = find_roles(
            frame, by=self.by, values=self.values, clusters=clusters, weights=weights
        )
        of_strata = find_roles(frame, strata=self.strata, values=self.values, weights=weights)
        of_model = find_roles(frame, prediction=prediction, clusters=clusters, weights=weights)
        return of_strata | of_model | roles


@dataclass(frozen=True, eq=False)
class SubgroupsDesign:
    """A table as it was read: the arguments of the parts' fit, and what to tell the user."""

    X: TableLike
    truth: ColumnLike
    reading: tuple[str, ...]


def read_subgroups(
    frame: TableLike,
    X: TableLike,
    y: ColumnLike,
    columns: SubgroupsColumns,
    scores: dict[str, Score],
    *,
    omit: bool,
) -> SubgroupsDesign:
    """Read a pandas or Dask frame, which X was read as, and check it against the design.

    ``scores`` holds the estimand of each metric, under the name that its predictions are to get.
    """
    frame = with_numeric_outcomes(frame, columns.values)
    if not isinstance(frame, pd.DataFrame):
        _refuse_what_needs_rows(columns, omit=omit)
        table = frame[[*columns.values, *columns.design]]
        return SubgroupsDesign(table, None, (_design_reading(columns, ""),))

    truth = _truth_of(frame, X, y, columns, scores)
    roles = columns.roles(frame)
    outcomes = list(columns.outcomes)
    named = frame
    if scores and isinstance(y, str):
        roles = {y: "y"} | roles
        outcomes.append(y)
    elif scores and y is not None and np.ndim(truth) == 1:
        outcomes.append(_unused_name("y", frame))
        named = with_columns(frame, {outcomes[-1]: np.asarray(truth)})
    missing = count_missing(named, [*outcomes, *columns.groupings])
    if missing and not omit:
        refuse_incomplete(missing | count_missing(frame, columns.sampling), roles, len(frame))
    _check_cases(frame, truth, columns, roles)

    reading = [_design_reading(columns, f" in {len(frame):,} rows")]
    # The outcomes keep their missing values, also where one of them groups the rows.
    design = frame[columns.design]
    if omit:
        design = _with_missing_levels(design, columns)
        incomplete = {name: count for name, count in missing.items() if name in outcomes}
        _check_what_is_missing(named[list(incomplete)], design, columns)
        unlabelled = {name: count for name, count in missing.items() if name in columns.groupings}
        omitted = omission_reading(incomplete) + _missing_level_reading(unlabelled)
        reading += [omitted.strip()] if omitted else []

    if not scores:
        table = pd.concat([frame[columns.values], design], axis=1)
        return SubgroupsDesign(table, None, tuple(reading))
    # Each metric gets the predictions under its own name, which its parameters then carry.
    copies: dict[Label, ColumnLike] = dict.fromkeys(scores, frame[columns.prediction])
    reading[0] += positive_class_reading(scores.values(), truth)
    return SubgroupsDesign(with_columns(design, copies), truth, tuple(reading))


def _refuse_what_needs_rows(columns: SubgroupsColumns, *, omit: bool) -> None:
    is_given = {
        "prediction=": columns.prediction is not None,
        "strata=": bool(columns.strata),
        "nan_policy='omit'": omit,
    }
    if given := [argument for argument in is_given if is_given[argument]]:
        raise TypeError(
            f"With {' and '.join(given)}, Subgroups needs the rows in memory. Pass X.compute()."
        )


def _truth_of(
    frame: pd.DataFrame,
    X: TableLike,
    y: ColumnLike,
    columns: SubgroupsColumns,
    scores: dict[str, Score],
) -> ColumnLike:
    """Return the truth in the order of the rows, with any missing values; None for ``values``."""
    if not scores:
        return None
    if isinstance(y, str):
        find_column(y, frame.columns, "y")
        return frame[y]
    if y is None and not any(find_metric(score.metric).needs_truth for score in scores.values()):
        _refuse_grades(frame[columns.prediction], scores)
        # Only the labels are read from it.
        return frame[columns.prediction]
    return pair_rows(read_truth(frame, X, y, "Subgroups"), len(frame), frame.index)


def _refuse_grades(prediction: pd.Series, scores: dict[str, Score]) -> None:
    """Refuse scores in place of decisions, where there is no truth to show what the classes are."""
    if all(score.pos_label is not None for score in scores.values()) or prediction.nunique() <= 2:
        return
    raise ValueError(
        f"{listing(scores)} wants decisions of two kinds, and column {prediction.name!r}, given as "
        f"prediction, holds {prediction.nunique():,}. Cut a score at a threshold, or name the "
        "selected class with metrics=Score(name, pos_label=...), from ebyframe.estimands."
    )


def _unused_name(name: str, frame: pd.DataFrame) -> str:
    return _unused_name(f"{name} (the truth)", frame) if name in frame.columns else name


def _design_reading(columns: SubgroupsColumns, extent: str) -> str:
    reading = f"Read the subgroups of {listing(columns.by)}{extent}"
    if columns.clusters is None:
        reading += ", taken as independent"
    else:
        reading += f", with clusters by {columns.clusters!r}"
    if columns.weights is not None:
        reading += f", and with sampling weights from {columns.weights!r}"
    return f"{reading}."


# Missing values


def _with_missing_levels(design: pd.DataFrame, columns: SubgroupsColumns) -> pd.DataFrame:
    """Make the missing labels a level of their own. A cluster must still be known."""
    relabelled = {}
    for name in columns.groupings:
        column = design[name]
        # The parts would not know a measurement once it is a categorical.
        if name in columns.by:
            refuse_continuous(column, name)
        elif column.dtype.kind == "f":
            refuse_measurement(pd.Index(column.dropna().unique()), name)
        if name != columns.clusters:
            relabelled[name] = with_a_missing_level(column)
    return with_columns(design, relabelled)


def _missing_level_reading(counts: dict[Label, int]) -> str:
    if not counts:
        return ""
    each = ", ".join(f"{count:,} of {name!r}" for name, count in counts.items())
    return f" Kept as a level of their own: the missing labels, {each}."


def _check_what_is_missing(
    incomplete: pd.DataFrame, design: pd.DataFrame, columns: SubgroupsColumns
) -> None:
    """Warn where the subgroups of a column lack different shares of an outcome."""
    if not len(incomplete.columns):
        return
    rows = _independent_rows(design, columns.clusters)
    for by in columns.by:
        codes, levels = pd.factorize(design[by].iloc[rows])
        subgroups = [f"{by}={level}" for level in levels]
        n_rows = pd.Series(np.bincount(codes), subgroups)
        for name, column in incomplete.items():
            n_missing = pd.Series(np.bincount(codes, column.isna().to_numpy()[rows]), subgroups)
            check_missing_shares(name, n_missing, n_rows, "subgroups")


def _independent_rows(design: pd.DataFrame, clusters: Label) -> Ints:
    """Return the positions of all the rows, or of a fixed random one from each cluster."""
    if clusters is None:
        return np.arange(len(design))
    shuffled = np.random.default_rng(0).permutation(len(design))
    return np.asarray(shuffled[~design[clusters].iloc[shuffled].duplicated().to_numpy()])


# Rows that are no independent cases


def _check_cases(
    frame: pd.DataFrame, truth: ColumnLike, columns: SubgroupsColumns, roles: dict[Label, str]
) -> None:
    """Refuse totals, and warn of rows that are not independent."""
    # A last row of totals may leave some columns blank.
    check_for_totals(frame, [name for name in columns.outcomes if pd.notna(frame[name].iloc[-1])])
    may_hold_subtotals = _may_hold_subtotals(frame[columns.outcomes[0]])
    for name in columns.by:
        if may_hold_subtotals:
            check_for_totals(frame, columns.outcomes, number_levels(frame[name]))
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
    check_for_repeated_rows(cases, in_clusters=columns.clusters is not None)
    if columns.clusters is None and columns.by:
        _check_for_overlooked_clusters(frame, roles, columns.by)


def _may_hold_subtotals(column: pd.Series) -> bool:
    """Whether a value is large enough for a subgroup's total. In most long tables none is."""
    if column.dtype.kind not in "iuf" or not column.count():
        return False
    return bool(float(column.max()) * 2 * _MOST_SUBTOTALS >= column.sum())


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
