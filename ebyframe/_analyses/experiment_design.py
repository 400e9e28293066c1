"""Reads a user's table into the design of a randomized experiment."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ebyframe._analyses.census import Census, CensusColumns
from ebyframe._analyses.checks import check_for_repeated_rows, check_for_totals
from ebyframe._analyses.columns import (
    as_levels,
    as_list,
    find_roles,
    numbered_clusters,
    only,
    with_columns,
    with_numeric_outcomes,
)
from ebyframe._analyses.experiment_checks import (
    Arrivals,
    check_design,
    check_for_a_ramp,
    check_for_overlooked_clusters,
    check_split,
    check_steady_shares,
    checked_arms,
    read_control,
)
from ebyframe._analyses.missing import omission_reading, with_a_missing_level
from ebyframe._base.ci import CIConstructor
from ebyframe._input.arms import Arms, declared_order, is_blank, label_arms, order_arms
from ebyframe._input.messages import listing
from ebyframe._input.table import PartitionedTable, Table
from ebyframe._typing import ColumnLike, Label, Labels, TableLike
from ebyframe.compose._segment_work import check_work_of_effects
from ebyframe.compose._segmented import strata_left_out
from ebyframe.compose._segments import refuse_continuous

Covariates = Labels | Mapping[Label, Labels]
# Columns, or for each metric's name its column, or its numerator and its denominator.
Metrics = Labels | Mapping[Label, Label]

# Unused columns that are tested for balance too, since their names say that the design set them.
_DESIGN_COLUMN = re.compile(
    r"(date|day|week|month|period|wave|phase|ramp|cohort|batch|block|strat(um|a)"
    r"|site|cent(er|re)|clinic|hospital|school|store|country|region)([ _.]?(id|name|code|no))?"
    r"|(enrol+|assign|expos|randomi[sz]|sign[ _]?up|entry|start)[a-z]*[ _.]?(date|day|week|at)",
    re.IGNORECASE,
)
_MOST_ARMS_SHOWN = 4


@dataclass(frozen=True, kw_only=True)
class ExperimentPlan:
    """What the arguments of an ``Experiment`` say of its table."""

    arm: Label
    metrics: Metrics
    control: Label
    segments: list[Label]
    covariates: Covariates
    clusters: Label
    strata: list[Label]
    weights: Label
    split: ColumnLike
    omits: bool
    horizon: float | None

    @property
    def outcomes(self) -> list[Label]:
        """The columns behind the metrics."""
        return _columns_in(self.metrics)

    @property
    def all_covariates(self) -> list[Label]:
        return self.without_strata(_columns_in(self.covariates))

    def without_strata(self, covariates: Labels) -> list[Label]:
        """A covariate that is also the strata is constant within each, and so adjusts nothing."""
        return [name for name in as_list(covariates) if name not in self.strata]

    @property
    def needed_in_every_row(self) -> list[Label]:
        return [self.arm, *as_list(self.clusters), *as_list(self.weights)]

    def roles_in(self, frame: TableLike) -> dict[Label, str]:
        """Return the argument that names each column.

        A segment column may also be a covariate or the strata, and keeps the role of a segment.
        """
        if not self.outcomes:
            raise ValueError("metrics must name at least one column of X.")
        _check_metrics(self.metrics, frame.columns)
        # These may share columns, so each is checked alone before they are compared.
        find_roles(frame, segments=self.segments)
        find_roles(frame, covariates=_columns_in(self.covariates))
        find_roles(frame, strata=self.strata)
        return find_roles(
            frame,
            arm=[self.arm],
            metrics=self.outcomes,
            segments=self.segments,
            covariates=[name for name in self.all_covariates if name not in self.segments],
            strata=[name for name in self.strata if name not in self.segments],
            clusters=self.clusters,
            weights=self.weights,
        )

    def for_the_estimand(self, names: Labels) -> list[Label]:
        """A segment's column does not reach the estimand, which gets a copy if it needs one."""
        return [copy_of(name) if name in self.segments else name for name in as_list(names)]


def _columns_in(argument: Labels | Mapping[Label, Labels]) -> list[Label]:
    """Return the columns of a list, or those in the values of a dict, once each."""
    if not isinstance(argument, Mapping):
        return as_list(argument)
    return list(dict.fromkeys(name for names in argument.values() for name in as_list(names)))


def _check_metrics(metrics: Metrics, columns: pd.Index) -> None:
    if isinstance(metrics, Mapping):
        for name, given in metrics.items():
            if len(as_list(given)) not in (1, 2):
                raise ValueError(
                    f"metrics[{name!r}] must be a column, or a pair (numerator, denominator); got "
                    f"{given!r}."
                )
        return
    for name in as_list(metrics):
        pair = tuple(name.split("/")) if isinstance(name, str) else name
        is_pair = isinstance(pair, tuple) and len(pair) == 2 and all(x in columns for x in pair)
        if is_pair and name not in columns:
            raise ValueError(
                f"metrics={name!r} is not a column of X. For a ratio, pass a dict that names each "
                f"metric, as in metrics={{'rate': {pair!r}}}."
            )


def copy_of(name: Label) -> str:
    return f"{name} (copy)"


@dataclass(frozen=True, eq=False)
class RowsSoFar:
    """What the checks keep of all the rows that were read, which is none of the rows."""

    control: Label
    census: Census
    arrivals: Arrivals | None = None


@dataclass(frozen=True, eq=False)
class ExperimentDesign:
    """A table as it was read: the arguments of the parts' fit, and what is known of it."""

    X: TableLike
    arms: ColumnLike
    so_far: RowsSoFar


def read_experiment(
    frame: TableLike, plan: ExperimentPlan, earlier: RowsSoFar | None = None
) -> ExperimentDesign:
    """Read a pandas or Dask frame, and check it against the design that ``Experiment`` assumes.

    With ``earlier`` the frame holds further rows, and the checks are of all the rows so far.
    """
    roles = plan.roles_in(frame)
    _check_work(frame, plan)
    frame = with_numeric_outcomes(frame, plan.outcomes)
    arrivals = None
    if isinstance(frame, pd.DataFrame):
        arrivals = _check_arrivals(frame, plan, list(roles), earlier)
        frame, census = _read_in_memory(frame, plan, roles)
    else:
        frame, census = _read_partitions(frame, plan, roles)
    if earlier is not None:
        check_steady_shares(earlier.census, census, plan.arm)
        census = earlier.census + census
    arms = checked_arms(census, plan.arm)
    is_ordered = bool(getattr(frame[plan.arm].dtype, "ordered", False))
    named_control = plan.control if earlier is None else earlier.control
    control = read_control(named_control, arms, plan.arm, is_ordered=is_ordered)
    if plan.split is not None:
        check_split(census, plan.split, plan.arm)
    check_design(census, control)

    X = only(frame, [name for name in roles if name != plan.arm])
    shared = [name for name in plan.segments if name in [*plan.all_covariates, *plan.strata]]
    X = with_columns(X, {copy_of(name): X[name] for name in shared})
    return ExperimentDesign(X, frame[plan.arm], RowsSoFar(control, census, arrivals))


def _check_work(frame: TableLike, plan: ExperimentPlan) -> None:
    """Refuse too many segments before the rows are checked. ``heterogeneity`` is counted too."""
    if plan.segments and isinstance(frame, pd.DataFrame):
        design = [*plan.all_covariates, *plan.strata, plan.clusters, plan.weights]
        is_plain = all(name is None for name in design)
        check_work_of_effects(Table(frame), plan.segments, is_plain=is_plain)


def _census_columns(plan: ExperimentPlan, unused: list[Label]) -> CensusColumns:
    known_before = dict.fromkeys([*plan.segments, *plan.all_covariates, *unused])
    return CensusColumns(
        balanced=[name for name in known_before if name not in plan.strata],
        incomplete=plan.outcomes if plan.omits else [],
        strata=plan.strata,
        clusters=plan.clusters,
        weights=plan.weights,
        unused=unused,
    )


def _read_arms(frame: pd.DataFrame, name: Label) -> Arms:
    return label_arms(frame[name], f"Column {name!r}, given as arm,")


def _with_gaps_settled(frame: pd.DataFrame, plan: ExperimentPlan) -> pd.DataFrame:
    """Drop the rows that belong to no arm or cluster, and give missing segments a level."""
    is_unusable = frame[plan.needed_in_every_row].isna().any(axis=1)
    if blanks := [label for label in frame[plan.arm].dropna().unique() if is_blank(label)]:
        is_unusable |= frame[plan.arm].isin(blanks)
    if is_unusable.any():
        frame = frame[~is_unusable]
    labels = dict.fromkeys([*plan.segments, *plan.strata])
    return with_columns(frame, {name: with_a_missing_level(frame[name]) for name in labels})


def _check_arrivals(
    frame: pd.DataFrame, plan: ExperimentPlan, names: list[Label], earlier: RowsSoFar | None
) -> Arrivals | None:
    if plan.horizon is None:
        return None
    arrivals = Arrivals.of(frame, names, plan.outcomes)
    if earlier is None or earlier.arrivals is None:
        return arrivals
    earlier.arrivals.check_next(frame, names, plan.outcomes)
    return earlier.arrivals + arrivals


def _read_in_memory(
    frame: pd.DataFrame, plan: ExperimentPlan, roles: dict[Label, str]
) -> tuple[pd.DataFrame, Census]:
    """Make the checks that need the rows themselves, and count the rows."""
    n_given = len(frame)
    for name in plan.segments:
        refuse_continuous(frame[name], name, "segments")
    if plan.omits:
        frame = _with_gaps_settled(frame, plan)
    if not len(frame):
        raise ValueError(
            f"Every row of X lacks a value in {listing(plan.needed_in_every_row)}, so "
            "nan_policy='omit' leaves none. Check the join or the export that made X."
        )
    declared = declared_order(frame[plan.arm])
    # Text is numbered once, and not by each check and each grouping.
    labels = [
        name for name, role in roles.items() if role not in ("metrics", "clusters", "weights")
    ]
    frame = with_columns(frame, {name: as_levels(frame[name], roles[name]) for name in labels})
    arms = _read_arms(frame, plan.arm)._replace(declared=declared)
    check_for_totals(frame, plan.outcomes, arms.codes)
    check_for_repeated_rows(frame, in_clusters=plan.clusters is not None)
    if plan.horizon is not None:
        check_for_a_ramp(frame, arms.codes, plan.arm, plan.clusters)
    if plan.clusters is None:
        check_for_overlooked_clusters(frame, roles, arms.codes)
    elif plan.horizon is None:
        frame = with_columns(frame, {plan.clusters: numbered_clusters(frame, plan.clusters)})
    unused: list[Label] = [
        name
        for name in frame.columns
        if name not in roles and isinstance(name, str) and _DESIGN_COLUMN.fullmatch(name)
    ]
    census = Census.of(frame, arms, _census_columns(plan, unused))
    return frame, replace(census, n_dropped=n_given - len(frame))


def _read_partitions(
    frame: TableLike, plan: ExperimentPlan, roles: dict[Label, str]
) -> tuple[TableLike, Census]:
    """Count the rows of a Dask frame, in one pass."""
    frame = frame[list(roles)]
    counted = [name for name, role in roles.items() if role != "metrics" or plan.omits]
    census = PartitionedTable(frame[counted]).reduce(partial(_count_partition, plan), None)
    if plan.omits:
        frame = frame.map_partitions(_with_gaps_settled, plan, meta=frame, enforce_metadata=False)
    return frame, census


def _count_partition(plan: ExperimentPlan, table: Table, y: None) -> Census:
    frame = _with_gaps_settled(table.values, plan) if plan.omits else table.values
    census = Census.of(frame, _read_arms(frame, plan.arm), _census_columns(plan, []))
    return replace(census, n_dropped=table.n_rows - len(frame))


def reading_of(so_far: RowsSoFar, plan: ExperimentPlan, fitted: CIConstructor) -> tuple[str, ...]:
    """Say how the table was read, in a line on the arms and a line on the design."""
    census = so_far.census
    sizes = dict(census.rows.units.items())
    others = [arm for arm in order_arms(sizes, census.declared) if arm != so_far.control]
    arms = [f"{sizes[so_far.control]:,} in the control {so_far.control!r}"]
    arms += [f"{sizes[arm]:,} in {arm!r}" for arm in others[: _MOST_ARMS_SHOWN - 1]]
    if hidden := others[_MOST_ARMS_SHOWN - 1 :]:
        arms.append(f"{sum(sizes[arm] for arm in hidden):,} in {len(hidden)} more")
    rows = f"Read {sum(sizes.values()):,} rows: {', '.join(arms)}."
    if census.n_dropped:
        rows += f" Dropped {census.n_dropped:,} that lack {listing(plan.needed_in_every_row)}."
    n_missing = census.rows.missing.sum(axis=1).astype(np.intp)
    rows += omission_reading(n_missing[n_missing > 0].to_dict())

    design = "Rows are taken as independent"
    if census.clusters is not None:
        design = f"They form {len(census.clusters):,} clusters by {plan.clusters!r}"
        if n_spanning := census.count_clusters_in_several_arms():
            design += f" ({n_spanning:,} in several arms)"
    design += ", with the same chances of treatment for every row"
    if plan.strata:
        design += f" of a stratum by {listing(plan.strata)}"
    if plan.all_covariates:
        design += f"; adjusted for {listing(plan.all_covariates)}"
    if plan.weights is not None:
        design += f"; weighted by {plan.weights!r}"
    return rows, f"{design}.{_strata_left_out(fitted) if plan.strata else ''}"


def _strata_left_out(fitted: CIConstructor) -> str:
    if not (fitted.parameter_info_.n_left_out > 0).any():
        return ""
    counts = strata_left_out(fitted)
    most = counts.iloc[counts["rows"].argmax()]
    if not most["strata"]:
        return ""
    up_to = "" if counts["rows"].nunique() == 1 else "up to "
    return f" Left out {up_to}{most['strata']:,} strata that lack an arm ({most['rows']:,} rows)."
