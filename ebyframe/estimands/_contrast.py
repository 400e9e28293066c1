"""What an estimand needs, and what it makes of its data."""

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
from ebyframe._typing import Ints, Mask, UseOfY


@dataclass(frozen=True)
class Traits:
    """What an estimand needs, and what makes its intervals exact if anything does."""

    use_of_y: UseOfY
    # The summary that will do in place of rows.
    takes: Any = ()
    # Whether its estimates are sums of means, which can allow for a value not yet seen.
    has_terms: bool = True
    columnwise: bool = True
    needs_rows: bool = False
    # Whether its summary is the rows of one whole table, which no batch can add to.
    is_whole: bool = False
    # Whether it knows how large that value can be, and so always allows for it.
    has_limits: bool = False
    gaussian_model: str | None = None
    subgaussian_model: str | None = None
    # What an asymptotic interval needs, besides enough rows.
    large_sample_model: str = "independent rows"

    @classmethod
    def of_rows(cls, use_of_y: UseOfY) -> Self:
        return cls(use_of_y, columnwise=False, needs_rows=True, is_whole=True)

    def under(self, design: Design) -> Self:
        if design.is_plain:
            return self
        model = "independent rows, with weights that say how many units each stands for"
        if design.clusters is not None:
            model = "independent clusters, each complete when it is counted"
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
    """A statistic, with what its parameters are called and where they come from."""

    statistic: Statistic
    names: pd.Index
    description: str
    kind: str
    # The columns behind each parameter, a row a parameter, where it is not one for one.
    # With no column at all, they are unknown.
    sources: Ints | None = None
    arms: tuple[Any, ...] = ()
    doubts: Mapping[str, Mask] = field(default_factory=dict)
    # Whether the data plainly deny the estimand's Gaussian model.
    denies_model: bool = False
    space: tuple[Any, Any] = (-np.inf, np.inf)
    is_exact: bool = False


def describe_contrast(
    found: Contrast, summary: Any, promise: Promise, **fields: Any
) -> ParameterInfo:
    statistic, size = found.statistic, len(found.names)
    sources = own_columns(size) if found.sources is None else found.sources
    known = {key: vars(statistic)[key] for key in ("compared", "n_clusters")}
    info = describe(
        summary.names,
        statistic.estimate,
        promise,
        names=found.names,
        sources=sources if sources.size else None,
        count=statistic.count,
        change=statistic.change,
        arms=found.arms,
        description=found.description,
        kind=found.kind,
        doubts=found.doubts,
        **{"space": found.space, **{k: v for k, v in known.items() if v is not None}, **fields},
    )
    if isinstance(summary, ByArm) and summary.awaited and found.kind != "other":
        return replace(
            info, n_awaited=awaited_parameters(info, len(summary.parts), len(summary.awaited))
        )
    return info


def check_pairs(names: pd.Index, owner: str) -> None:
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
    """The places of each column and every later one."""
    check_pairs(names, owner)
    first = np.repeat(np.arange(len(names), dtype=np.int32), np.arange(len(names))[::-1])
    second = np.concatenate(
        [np.arange(at + 1, len(names), dtype=np.int32) for at in range(len(names))]
    )
    return np.array([first, second]).T


def pair_names(columns: pd.Index, pairs: Ints) -> pd.Index:
    levels = [columns.to_flat_index()] * 2
    return pd.MultiIndex(levels, pairs.T, names=["column", "minus"], verify_integrity=False)


def check_arms(n_arms: int, names: pd.Index) -> None:
    way_out = "Pass fewer arms or columns, chosen before the data are seen."
    check_size(n_arms * len(names), f"{len(names):,} columns, {n_arms:,} times over,", way_out)


def for_each_arm(arms: list[Any], statistics: list[Statistic], one_arm: Contrast) -> Contrast:
    """The parameters of one arm, repeated under the name of each."""
    names, sources = one_arm.names, one_arm.sources
    sources = np.arange(len(names))[:, None] if sources is None else sources
    return Contrast(
        Statistic.join(statistics),
        arm_names(arms, names),
        one_arm.description,
        one_arm.kind,
        np.concatenate([sources] * len(arms)),
        tuple(arms),
    )


def arm_names(arms: Sequence[Any], columns: pd.Index) -> pd.Index:
    levels = [pd.Index(arms, tupleize_cols=False), columns.to_flat_index()]
    codes = np.divmod(np.arange(len(arms) * len(columns)), len(columns))
    return pd.MultiIndex(levels, codes, names=["arm", "column"])


def against_control(
    summary: ByArm,
    control: Any,
    compare: Callable[[Any, Any], Statistic],
    names: pd.Index,
    quantity: str,
    *,
    complete: bool,
    sources: Ints | None = None,
) -> Contrast:
    """Each other arm against the control. An arm that is yet to appear gives no evidence."""
    control, others, description = compared_arms(summary.arms, control, quantity, complete=complete)
    check_arms(len(others), names)
    if control in summary.parts and others:
        statistics = [compare(summary.parts[arm], summary.parts[control]) for arm in others]
    else:
        statistics = [Statistic.unknown(len(names))] * max(len(others), 1)
    one_arm = Contrast(statistics[0], names, description, "comparison", sources)
    return for_each_arm(others, statistics, one_arm) if len(others) > 1 else one_arm


def compared_arms(
    arms: list[Any], control: Any, quantity: str, *, complete: bool
) -> tuple[Any, list[Any], str]:
    """The control, the other arms, and the comparison in words."""
    control, others = split_control(arms, control, complete=complete)
    named = listing(others) if others else "any other arm"
    return control, others, f"{quantity}, arm {named} against control {control!r}"
