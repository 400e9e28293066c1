"""Reads a user's table into the design of a randomized experiment, and checks that it is one."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._analyses.checks import (
    FALSE_ALARM,
    check_for_repeated_rows,
    check_for_totals,
    is_named_like_a_total,
    is_named_like_a_unit,
    is_nested,
    label_columns,
    sample_rows,
    shares_differ,
)
from ebyframe._analyses.columns import (
    as_levels,
    as_list,
    find_roles,
    numbered_clusters,
    only,
    refuse_missing,
    with_columns,
    with_numeric_outcomes,
)
from ebyframe._input.arms import (
    Arms,
    control_is_named,
    label_arms,
    likeliest_control,
    merge_orders,
    most_arms,
    order_arms,
)
from ebyframe._input.columns import read_clusters
from ebyframe._input.labels import as_series, is_labelled, suggestion
from ebyframe._input.messages import Message, listing, plain, warn
from ebyframe._input.partitioned import PartitionedTable
from ebyframe._input.table import Table
from ebyframe._typing import ColumnLike, Ints, Label, Labels, TableLike
from ebyframe.compose._segments import refuse_continuous
from ebyframe.exceptions import DataQualityWarning, GuaranteeWarning
from ebyframe.sequential import check_sample_ratio

Covariates = Labels | Mapping[Label, Labels]

# Unused columns that are tested for balance too, since their names say that the design set them.
_DESIGN_COLUMN = re.compile(
    r"date|day|week|month|period|wave|phase|ramp|cohort|batch|block|site|cent(er|re)|strat(um|a)"
    r"|(enrol+(ment|ed)?|assign(ment|ed)?|exposure)[ _]?(date|day|week|at)",
    re.IGNORECASE,
)
# A numeric covariate is cut at these quantiles, so that a shift and a tail both show.
_CUTS = (0.1, 0.3, 0.5, 0.7, 0.9)
_MOST_UNCUT_VALUES = 25
_FEWEST_FOR_A_SHARE = 30
_MOST_ARMS_SHOWN = 4


@dataclass(frozen=True)
class ExperimentColumns:
    """The columns that the arguments of an ``Experiment`` name."""

    arm: Label
    metrics: list[Label]
    segments: list[Label]
    covariates: Covariates
    clusters: Label

    @property
    def all_covariates(self) -> list[Label]:
        if not isinstance(self.covariates, Mapping):
            return as_list(self.covariates)
        return list(dict.fromkeys(x for names in self.covariates.values() for x in as_list(names)))

    def roles_in(self, frame: TableLike) -> dict[Label, str]:
        """Return the argument that names each column. A segment may be a covariate too."""
        if not self.metrics:
            raise ValueError("metrics must name at least one column of X.")
        find_roles(frame, covariates=self.all_covariates)
        return find_roles(
            frame,
            arm=[self.arm],
            metrics=self.metrics,
            segments=self.segments,
            covariates=[name for name in self.all_covariates if name not in self.segments],
            clusters=self.clusters,
        )


@dataclass(frozen=True, eq=False)
class ExperimentDesign:
    """A table as it was read: the arguments of the parts' fit, and what to tell the user."""

    X: TableLike
    arms: ColumnLike
    control: Label
    # As the estimand takes them.
    covariates: pd.Index | dict[Label, pd.Index] | None
    reading: tuple[str, ...]


def read_experiment(
    frame: TableLike, columns: ExperimentColumns, control: Label, split: ColumnLike
) -> ExperimentDesign:
    """Read a pandas or Dask frame, and check it against the design that ``Experiment`` assumes."""
    roles = columns.roles_in(frame)
    frame = with_numeric_outcomes(frame, columns.metrics)
    known_before = list(dict.fromkeys([*columns.segments, *columns.all_covariates]))
    if isinstance(frame, pd.DataFrame):
        frame, census = _read_in_memory(frame, columns, roles, known_before)
    else:
        count = partial(Census.of, columns.arm, known_before, columns.clusters)
        counted = [name for name in roles if roles[name] != "metrics"]
        census = PartitionedTable(frame[counted]).reduce(count, None)
    arms = _checked_arms(census, columns.arm)
    is_ordered = bool(getattr(frame[columns.arm].dtype, "ordered", False))
    control = _read_control(control, arms, columns.arm, is_ordered=is_ordered)
    if split is not None:
        _check_split(census, split, columns.arm)
    _check_clusters_in_arms(census, columns.clusters)
    for name, counts in census.units_by_level().items():
        _check_balance(counts, name, control)

    arm_column = frame[columns.arm]
    if isinstance(frame, pd.DataFrame) and arm_column.dtype.kind == "O":
        # Text is numbered once, and not in each grouping.
        arm_column = as_levels(arm_column, "arm")
    X = only(frame, [name for name in roles if name != columns.arm])
    X, covariates = _with_covariates(X, columns)
    return ExperimentDesign(X, arm_column, control, covariates, _reading(census, columns, control))


def _read_in_memory(
    frame: pd.DataFrame,
    columns: ExperimentColumns,
    roles: dict[Label, str],
    known_before: list[Label],
) -> tuple[pd.DataFrame, "Census"]:
    """Make the checks that need the rows themselves, and count the rows."""
    is_text = frame[columns.arm].dtype.kind == "O"
    arm_codes = as_levels(frame[columns.arm], "arm") if is_text else frame[columns.arm]
    arms = _read_arms(arm_codes, columns.arm)
    check_for_totals(frame, columns.metrics, arms.codes)
    check_for_repeated_rows(frame, in_clusters=columns.clusters is not None)
    if columns.clusters is None:
        _check_for_overlooked_clusters(frame, roles, arms.codes)
    numbered = {name: as_levels(frame[name], roles[name]) for name in known_before}
    for name in columns.segments:
        refuse_missing(numbered[name], "segments")
        refuse_continuous(numbered[name], name, "segments")
    if columns.clusters is not None:
        numbered[columns.clusters] = numbered_clusters(frame, columns.clusters)
    frame = with_columns(frame, numbered | {columns.arm: arm_codes})
    design_columns = [
        name
        for name in frame.columns
        if name not in roles and isinstance(name, str) and _DESIGN_COLUMN.fullmatch(name)
    ]
    census = Census.of_arms(arms, frame, [*known_before, *design_columns], columns.clusters)
    return frame, census


def _read_arms(column: pd.Series, name: Label) -> Arms:
    return label_arms(column, f"Column {name!r}, given as arm,")


@dataclass(frozen=True, eq=False)
class Census:
    """How many rows each arm has: in all, in each level of some columns, and in each cluster.

    It adds up over the partitions of a Dask frame. Each frame of counts has a column for each arm.
    """

    rows: pd.Series
    # The order of the arms, where a categorical declares one.
    declared: tuple[Label, ...]
    # Without clusters, the counts in each column's levels.
    levels: dict[Label, pd.DataFrame]
    # With clusters, the counts in each, and one row of each with its arm in the last column.
    clusters: pd.DataFrame | None = None
    examples: pd.DataFrame | None = None

    @classmethod
    def of(cls, arm: Label, names: list[Label], clusters: Label, table: Table, y: None) -> Self:
        """Count one partition."""
        return cls.of_arms(_read_arms(table.values[arm], arm), table.values, names, clusters)

    @classmethod
    def of_arms(cls, arms: Arms, frame: pd.DataFrame, names: list[Label], clusters: Label) -> Self:
        labels = pd.Index(arms.labels, dtype=object, tupleize_cols=False)
        rows = pd.Series(np.bincount(arms.codes, minlength=len(labels)), labels)
        if len(labels) > (len(arms.declared) or most_arms(len(frame), whole=False)):
            # These are no arms, and will be refused.
            return cls(rows, arms.declared, {})
        if clusters is None:
            levels = {name: _count_levels(frame[name], arms.codes, labels) for name in names}
            return cls(rows, arms.declared, levels)
        codes, keys = read_clusters(Table(frame), clusters)
        example_rows = np.full(len(keys), -1)
        example_rows[codes] = np.arange(len(frame))
        is_present = example_rows >= 0
        example_rows = example_rows[is_present]
        examples = frame[names].iloc[example_rows].set_axis(keys[is_present])
        arm_of_example = pd.Categorical.from_codes(arms.codes[example_rows], labels)
        examples.insert(len(names), clusters, arm_of_example)
        counts = _cross_counts(codes, keys, arms.codes, labels)[is_present]
        return cls(rows, arms.declared, {}, counts, examples)

    def __add__(self, other: Self) -> Self:
        rows = self.rows.add(other.rows, fill_value=0).astype(int)
        declared = merge_orders(self.declared, other.declared)
        if self.clusters is None or other.clusters is None:
            shared = self.levels.keys() & other.levels.keys()
            levels = {name: _added(self.levels[name], other.levels[name]) for name in shared}
            return type(self)(rows, declared, levels)
        examples = pd.concat([self.examples, other.examples])
        examples = examples[~examples.index.duplicated()]
        return type(self)(rows, declared, {}, _added(self.clusters, other.clusters), examples)

    def units_by_level(self) -> dict[Label, pd.DataFrame]:
        """Count independent units: the rows, or one row of each cluster."""
        if self.examples is None:
            return self.levels
        codes, labels = pd.factorize(self.examples.iloc[:, -1])
        columns = self.examples.iloc[:, :-1].items()
        return {name: _count_levels(column, codes, pd.Index(labels)) for name, column in columns}

    def arms_in_each_cluster(self) -> Ints:
        return np.asarray(np.count_nonzero(np.asarray(self.clusters), axis=1))


def _added(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([first, second]).groupby(level=0, sort=False, dropna=False).sum()


def _cross_counts(codes: Ints, levels: pd.Index, arm_codes: Ints, arms: pd.Index) -> pd.DataFrame:
    cells = np.bincount(codes * len(arms) + arm_codes, minlength=len(levels) * len(arms))
    return pd.DataFrame(cells.reshape(len(levels), len(arms)), levels, arms)


def _count_levels(column: pd.Series, arm_codes: Ints, arms: pd.Index) -> pd.DataFrame:
    """Count each arm's rows in each level of a column, or in each band of a numeric one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        # The first level is that of the missing values.
        codes = column.cat.codes.to_numpy().astype(np.intp) + 1
        levels = pd.Index([None, *column.cat.categories], dtype=object, tupleize_cols=False)
        return _cross_counts(codes, levels, arm_codes, arms)
    sample = column.iloc[sample_rows(len(column))]
    if column.dtype.kind in "iufM" and sample.nunique() > _MOST_UNCUT_VALUES:
        cuts = sample.quantile(list(_CUTS), interpolation="lower").unique()
        codes = np.zeros(len(column), dtype=np.intp)
        for cut in cuts:
            codes += (column > cut).to_numpy(dtype=bool, na_value=False)
        codes[column.isna().to_numpy()] = len(_CUTS) + 1
        return _cross_counts(codes, pd.RangeIndex(len(_CUTS) + 2), arm_codes, arms)
    try:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
    except (TypeError, NotImplementedError):
        return pd.DataFrame(columns=arms)
    return _cross_counts(codes, pd.Index(levels, dtype=object), arm_codes, arms)


def _checked_arms(census: Census, column: Label) -> list[Label]:
    """Return the arms in order, and refuse a column that cannot hold arms."""
    labels = [plain(label) for label in census.rows.index]
    is_declared = set(census.declared) > set(labels) or len(labels) <= census.rows.sum() / 2
    most = most_arms(census.rows.sum(), whole=True)
    if census.declared and is_declared:
        most = len(census.declared)
    if not 2 <= len(labels) <= most:
        raise ValueError(
            f"Column {column!r}, given as arm, holds {len(labels):,} different values: "
            f"{listing(labels)}. Name the column that says which of a few arms each row is in."
        )
    for label, n_rows in zip(labels, census.rows, strict=True):
        if n_rows == 1 and is_named_like_a_total(label):
            raise ValueError(
                f"Column {column!r}, given as arm, has one row of {label!r}, which looks like a "
                "row of totals. Drop it, and keep the rows of single units."
            )
    return order_arms(labels, census.declared)


def _read_control(control: Label, arms: list[Label], column: Label, *, is_ordered: bool) -> Label:
    """Return the control arm, with a warning where nothing but the alphabet chose it."""
    if control is not None:
        if plain(control) not in arms:
            raise ValueError(
                f"control={control!r} is not in column {column!r}.{suggestion(control, arms)} "
                f"Name one of its arms: {listing(arms)}."
            )
        return plain(control)  # type: ignore[no-any-return]
    guess = likeliest_control(arms)
    is_declared = is_ordered or arms != order_arms(arms, ())
    # By convention the control is 0, or False.
    if not (control_is_named(arms) or is_declared or guess == 0):
        message = Message.of(
            "guessed control",
            f"The control was taken to be {guess!r} only because it comes first in column "
            "{columns}, so every effect may be the wrong way round.",
            f"Name one of {listing(arms)} as control=.",
            columns=[column],
        )
        warn([GuaranteeWarning(message)])
    return guess


def _check_split(census: Census, split: ColumnLike, column: Label) -> None:
    """Test the numbers of units in the arms against the planned shares."""
    if not is_labelled(split):
        example = dict.fromkeys(map(plain, census.rows.index), 1)
        raise TypeError(f"split must give each arm's planned share by name, as in {example!r}.")
    planned = as_series(split, "split")
    unplanned = [arm for arm in census.rows.index if arm not in planned.index]
    if unplanned:
        raise ValueError(
            f"split has no share for {listing(unplanned)} of column {column!r}. Add it, or drop "
            "those rows."
        )
    units = census.rows
    unit = "rows"
    # Where most clusters span the arms, it is the rows that were assigned.
    if census.clusters is not None and np.mean(census.arms_in_each_cluster() > 1) < 0.5:
        units = (census.clusters > 0).sum()
        unit = "clusters"
    if check_sample_ratio(units, planned).mismatch:
        seen = ", ".join(f"{units.get(arm, 0):,} in {plain(arm)!r}" for arm in planned.index)
        shares = " : ".join(f"{share:.3g}%" for share in 100 * planned / planned.sum())
        message = Message.of(
            "split",
            f"The {unit} in column {{columns}} ({seen}) contradict the planned split of {shares}. "
            "If units were lost from one arm, the effects are biased.",
            "Find what dropped or added them, or correct split=.",
            columns=[column],
        )
        warn([DataQualityWarning(message)])


def _check_clusters_in_arms(census: Census, column: Label) -> None:
    """Warn where a few clusters are in several arms, though whole clusters were assigned.

    Had each row been assigned on its own, a cluster of n rows would span the arms with chance
    1 - sum(p^n), p being the arms' shares. That is a valid design too, and gets no warning.
    """
    if census.clusters is None:
        return
    n_spanning = np.count_nonzero(census.arms_in_each_cluster() > 1)
    if not n_spanning:
        return
    n_of_size = np.bincount(census.clusters.to_numpy().sum(axis=1).astype(np.intp))
    sizes = np.flatnonzero(n_of_size)
    shares = census.rows.to_numpy() / census.rows.sum()
    expected = n_of_size[sizes] @ (1 - np.sum(shares ** sizes[:, None], axis=1))
    if n_spanning < expected / 2 and special.pdtr(n_spanning, expected) < FALSE_ALARM:
        message = Message.of(
            "clusters in several arms",
            f"{n_spanning:,} of the {len(census.clusters):,} clusters in column {{columns}} have "
            "rows in more than one arm, and the others do not. If whole clusters were assigned, "
            "those got a mixed treatment, or a wrong label.",
            "Give all the rows of a cluster the arm that it was first assigned to.",
            columns=[column],
        )
        warn([DataQualityWarning(message)])


def _check_for_overlooked_clusters(
    frame: pd.DataFrame, roles: dict[Label, str], arm_codes: Ints
) -> None:
    """Warn of an unused column whose levels each lie in one arm, as assigned units do."""
    rows = sample_rows(len(frame))
    nested = [
        name
        for name, codes in label_columns(frame, roles, rows)
        if is_nested(codes, arm_codes[rows])
    ]
    if nested:
        name = max(nested, key=is_named_like_a_unit)
        message = Message.of(
            "overlooked clusters",
            "Rows that share a value of column {columns} are in the same arm, so they were not "
            "assigned one by one. Taken as independent, they give intervals that are too narrow.",
            f"If it names the unit that was randomized, pass clusters={name!r}.",
            columns=[name],
        )
        warn([GuaranteeWarning(message)])


def _check_balance(counts: pd.DataFrame, name: Label, control: Label) -> None:
    """Test that the arms have the same shares in every level. ``counts`` is levels by arms."""
    observed = counts.to_numpy(dtype=float)
    if control not in counts.columns or not shares_differ(observed):
        return
    sizes = observed.sum(axis=1)
    # The shares of tiny levels would say little.
    is_shown = sizes >= min(_FEWEST_FOR_A_SHARE, np.sort(sizes)[-2])
    in_control = counts[control].to_numpy()[is_shown] / sizes[is_shown]
    message = Message.of(
        "imbalance",
        f"The arms' shares depend on column {{columns}}{{given_as}}: the control has from "
        f"{in_control.min():.0%} to {in_control.max():.0%} of its levels. So the rows did not have "
        "the same chances of treatment, and the effects are confounded with that column.",
        f"If the shares were set by it, pass strata={name!r}, cut into bands if it is a number. If "
        "the treatment can change it, leave it out of X.",
        columns=[name],
    )
    warn([GuaranteeWarning(message)])


def _with_covariates(
    X: TableLike, columns: ExperimentColumns
) -> tuple[TableLike, pd.Index | dict[Label, pd.Index] | None]:
    """Return the table and the covariates as the estimand takes them.

    A segment's column does not reach the estimand, so one that is a covariate too gets a copy.
    """
    copies = {
        name: covariate_copy(name) for name in columns.all_covariates if name in columns.segments
    }
    X = with_columns(X, {copy: X[name] for name, copy in copies.items()})

    def as_labels(names: Labels) -> pd.Index:
        # An index says that integers are labels, and not positions.
        return pd.Index([copies.get(name, name) for name in as_list(names)])

    if isinstance(columns.covariates, Mapping):
        return X, {metric: as_labels(names) for metric, names in columns.covariates.items()}
    return X, as_labels(columns.covariates) if columns.all_covariates else None


def covariate_copy(name: Label) -> str:
    return f"{name} (as a covariate)"


def _reading(census: Census, columns: ExperimentColumns, control: Label) -> tuple[str, ...]:
    """Say how the table was read, in a line on the arms and a line on the design."""
    others = [arm for arm in order_arms(census.rows.index, census.declared) if arm != control]
    sizes = dict(census.rows.items())
    arms = [f"{sizes[control]:,} in the control {control!r}"]
    arms += [f"{sizes[arm]:,} in {arm!r}" for arm in others[: _MOST_ARMS_SHOWN - 1]]
    if hidden := others[_MOST_ARMS_SHOWN - 1 :]:
        arms.append(f"{sum(sizes[arm] for arm in hidden):,} in {len(hidden)} more")
    design = "Rows are taken as independent"
    if census.clusters is not None:
        design = f"They form {len(census.clusters):,} clusters by {columns.clusters!r}"
        if n_spanning := np.count_nonzero(census.arms_in_each_cluster() > 1):
            design += f" ({n_spanning:,} in several arms)"
    design += ", with the same chances of treatment for every row"
    if columns.all_covariates:
        design += f"; adjusted for {listing(columns.all_covariates)}"
    return f"Read {census.rows.sum():,} rows: {', '.join(arms)}.", f"{design}."
