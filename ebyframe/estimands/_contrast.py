"""What an estimand needs (``Traits``), what it returns (``Contrast``), and how that is named."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._aggregates.by_arm import ByArm
from ebyframe._input.arms import split_control
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_size
from ebyframe._parameter_info import (
    ParameterInfo,
    Promise,
    awaited_parameters,
    describe,
    own_columns,
)
from ebyframe._standard_errors.design import Design
from ebyframe._standard_errors.statistic import Statistic
from ebyframe._typing import Floats, Ints, Label, Mask, UseOfY


@dataclass(frozen=True)
class Traits:
    """An estimand's traits say what input it needs, and what its intervals assume."""

    use_of_y: UseOfY
    # The types of summary that a user may give in place of rows.
    takes: type | tuple[type, ...] = ()
    # Whether its estimates are sums of means, which can allow for a value not yet seen.
    has_terms: bool = True
    # Whether a parameter keeps its meaning when other columns are dropped.
    columnwise: bool = True
    # Whether it computes from the rows themselves, and not from totals.
    needs_rows: bool = False
    # Whether its summary is the rows of one whole table, which no batch can add to.
    is_whole: bool = False
    # Whether it knows how large a value not yet seen can be, and so always allows for one.
    has_limits: bool = False
    # The model under which Student's interval is exact, in words, if there is one.
    gaussian_model: str | None = None
    # The same for an interval from a given sigma.
    subgaussian_model: str | None = None
    # What an asymptotic interval needs, besides enough rows.
    large_sample_model: str = "independent rows"

    @classmethod
    def of_rows(cls, use_of_y: UseOfY) -> Self:
        """Return the traits of an estimand that gives influence values."""
        return cls(use_of_y, columnwise=False, needs_rows=True, is_whole=True)

    def under(self, design: Design) -> Self:
        """Return these traits of plain rows as they are under a design.

        With clusters, weights or strata no interval is exact, and no summary will do for the rows.
        """
        if design.is_plain:
            return self
        if design.clusters is not None:
            model = "independent clusters, each complete when it is counted"
        elif design.weights is not None:
            model = "independent rows, with weights that say how many units each stands for"
        else:
            model = self.large_sample_model
        if design.strata:
            model += ", in strata that the treatment does not affect"
        return replace(
            self,
            takes=(),
            columnwise=False,
            gaussian_model=None,
            subgaussian_model=None,
            large_sample_model=model,
        )


@dataclass(frozen=True, eq=False)
class Contrast:
    """A contrast holds the statistic of K parameters, with what a report must know about them."""

    statistic: Statistic
    names: pd.Index
    # What is estimated, in words for the reader.
    description: str
    # One of "level", "arm level", "comparison" and "other", as in ``ParameterInfo``.
    kind: str
    # The places of the columns behind each parameter, of shape (K, n_columns_each). None says that
    # each column is one parameter, and a width of 0 that the columns are not known.
    sources: Ints | None = None
    # The arms under whose names the parameters are repeated.
    arms: tuple[Label, ...] = ()
    # For each doubt that the estimand has found, the parameters that it concerns.
    doubts: Mapping[str, Mask] = field(default_factory=dict)
    # Whether the data plainly deny the estimand's Gaussian model.
    denies_model: bool = False
    # The least and the greatest possible value.
    space: tuple[Floats | float, Floats | float] = (-np.inf, np.inf)
    # Whether the intervals are exact with no model, as those of a proportion are.
    is_exact: bool = False
    # The remarks in the description that only say how the input was read.
    notes: tuple[str, ...] = ()


def describe_contrast(
    contrast: Contrast, summary: Any, promise: Promise, **fields: Any
) -> ParameterInfo:
    """Return the public description of a contrast. ``fields`` set further ones, or overrule."""
    statistic = contrast.statistic
    sources = own_columns(len(contrast.names)) if contrast.sources is None else contrast.sources
    fields.setdefault("space", contrast.space)
    if statistic.compared is not None:
        fields.setdefault("compared", statistic.compared)
    if statistic.n_clusters is not None:
        fields.setdefault("n_clusters", statistic.n_clusters)
    if statistic.left_out is not None:
        _, rows_left_out, _ = statistic.left_out
        fields.setdefault("n_left_out", rows_left_out)
    info = describe(
        summary.names,
        statistic.estimate,
        promise,
        names=contrast.names,
        sources=sources if sources.size else None,
        count=statistic.count,
        change=statistic.change,
        arms=contrast.arms,
        description=contrast.description,
        _notes=contrast.notes,
        kind=contrast.kind,
        doubts=contrast.doubts,
        **fields,
    )
    if isinstance(summary, ByArm) and summary.awaited and contrast.kind != "other":
        # The arms that have yet to appear will bring parameters, and those count from the start.
        n_awaited = awaited_parameters(info, len(summary.parts), len(summary.awaited))
        return replace(info, n_awaited=n_awaited)
    return info


# A parameter for each pair of columns


def check_pairs(names: pd.Index, owner: str) -> None:
    """Refuse columns that make no pair, or too many pairs to hold."""
    if len(names) < 2:
        raise ValueError(
            f"{owner} needs two columns to compare, and X has n_features=1: {listing(names)}."
        )
    check_size(
        len(names) * (len(names) - 1) // 2,
        f"Every pair of {len(names):,} columns",
        "Pass fewer columns, chosen before the data are seen, or fit one block of columns at a "
        "time and give each reporter the whole count as n_parameters. Paired takes a baseline.",
    )


def column_pairs(names: pd.Index, owner: str) -> Ints:
    """Return the places of each column and every later one, of shape (n_pairs, 2)."""
    check_pairs(names, owner)
    # This is np.triu_indices in 32 bits, without its square mask.
    places = np.arange(len(names), dtype=np.int32)
    first = np.repeat(places, places[::-1])
    second = np.concatenate([places[at + 1 :] for at in range(len(names))])
    return np.array([first, second]).T


def pair_names(columns: pd.Index, pairs: Ints) -> pd.Index:
    """Return the name ``(column, minus)`` of each pair of places."""
    levels = [columns.to_flat_index()] * 2
    return pd.MultiIndex(levels, pairs.T, names=["column", "minus"], verify_integrity=False)


# A parameter for each arm and column


def check_arms(n_arms: int, names: pd.Index) -> None:
    """Refuse more parameters than can be held."""
    way_out = "Pass fewer arms or columns, chosen before the data are seen."
    check_size(n_arms * len(names), f"{len(names):,} columns, {n_arms:,} times over,", way_out)


def arm_names(arms: Sequence[Label], columns: pd.Index) -> pd.Index:
    """Return the names ``(arm, column)``, arm by arm."""
    levels = [pd.Index(arms, tupleize_cols=False), columns.to_flat_index()]
    codes = np.divmod(np.arange(len(arms) * len(columns)), len(columns))
    return pd.MultiIndex(levels, codes, names=["arm", "column"])


def for_each_arm(
    arms: Sequence[Label],
    statistics: list[Statistic],
    names: pd.Index,
    description: str,
    kind: str,
    sources: Ints | None = None,
) -> Contrast:
    """Join a statistic for each arm in one contrast. ``names`` and ``sources`` are of one arm."""
    if sources is None:
        sources = np.arange(len(names))[:, None]
    return Contrast(
        Statistic.join(statistics),
        arm_names(arms, names),
        description,
        kind,
        sources=np.concatenate([sources] * len(arms)),
        arms=tuple(arms),
    )


def against_control(
    summary: ByArm,
    control: Label,
    compare: Callable[..., Statistic],
    names: pd.Index,
    quantity: str,
    *,
    complete: bool,
    sources: Ints | None = None,
) -> Contrast:
    """Compare each other arm with the control, by ``compare(that arm's summary, the control's)``.

    With one other arm the parameters keep ``names``. Until the data are ``complete``, the control
    or the others may be yet to appear, and then there is no evidence.
    """
    control, others, description = compared_arms(summary.arms, control, quantity, complete=complete)
    check_arms(len(others), names)
    if control in summary.parts and others:
        statistics = [compare(summary.parts[arm], summary.parts[control]) for arm in others]
    else:
        statistics = [Statistic.unknown(len(names))] * max(len(others), 1)
    if len(others) > 1:
        return for_each_arm(others, statistics, names, description, "comparison", sources)
    return Contrast(statistics[0], names, description, "comparison", sources)


def compared_arms(
    arms: list[Label], control: Label, quantity: str, *, complete: bool
) -> tuple[Label, list[Label], str]:
    """Return the control, the other arms, and their comparison in words."""
    control, others = split_control(arms, control, complete=complete)
    named = listing(others) if others else "any other arm"
    return control, others, f"{quantity}, arm {named} against control {control!r}"
