"""The base of the estimands: from rows to a summary, and from the summary to a pivot."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ebyframe._arguments.messages import listing
from ebyframe._info.parameters import (
    ParameterInfo,
    Promise,
    awaited_parameters,
    describe,
    own_columns,
)
from ebyframe._keeping.keeper import UseOfY
from ebyframe._pivots.pivot import Pivot
from ebyframe._rows.arms import read_arms, split_control
from ebyframe._rows.table import Table
from ebyframe._storage.version import versioned
from ebyframe._summaries.by_arm import ByArm
from ebyframe._summaries.column_sums import Depth, group_sums
from ebyframe._typing import Ints, Mask


@dataclass(frozen=True, eq=False)
class Contrast:
    """A pivot, with what its parameters are called and where they come from."""

    pivot: Pivot
    names: pd.Index
    description: str
    kind: str
    # The columns behind each parameter, a row a parameter, where it is not one for one.
    sources: Ints | None = None
    arms: tuple[Any, ...] = ()
    doubts: Mapping[str, Mask] = field(default_factory=dict)
    # Whether the data plainly deny the estimand's Gaussian model.
    denies_model: bool = False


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
    gaussian_model: str | None = None
    subgaussian_model: str | None = None
    # What an asymptotic interval needs, besides enough rows.
    large_sample_model: str = "independent rows"


@versioned
class Estimand(BaseEstimator):
    @property
    def _traits(self) -> Traits:
        raise NotImplementedError

    def _summarize(self, table: Table, y: Any, omit: bool, depth: Depth) -> Any:
        raise NotImplementedError

    def _contrast(self, summary: Any, sigma: Any, *, complete: bool) -> Contrast:
        raise NotImplementedError


def describe_contrast(
    found: Contrast, summary: Any, promise: Promise, **fields: Any
) -> ParameterInfo:
    pivot, size = found.pivot, len(found.names)
    info = describe(
        summary.names,
        pivot.estimate,
        promise,
        names=found.names,
        sources=own_columns(size) if found.sources is None else found.sources,
        count=pivot.count,
        change=pivot.change,
        arms=found.arms,
        description=found.description,
        kind=found.kind,
        doubts=found.doubts,
        **fields,
    )
    if isinstance(summary, ByArm) and summary.awaited:
        return replace(
            info, n_awaited=awaited_parameters(info, len(summary.parts), len(summary.awaited))
        )
    return info


def sums_by_arm(table: Table, y: Any, omit: bool, depth: Depth) -> ByArm:
    arms = read_arms(table, y)
    sums = group_sums(table, arms.codes, len(arms.labels), omit=omit, depth=depth)
    return ByArm(dict(zip(arms.labels, sums, strict=True)), arms.declared)


def for_each_arm(arms: list[Any], pivots: list[Pivot], one_arm: Contrast) -> Contrast:
    """The parameters of one arm, repeated under the name of each."""
    names, sources = one_arm.names, one_arm.sources
    sources = np.arange(len(names))[:, None] if sources is None else sources
    return Contrast(
        Pivot.join(pivots),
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
    compare: Callable[[Any, Any], Pivot],
    names: pd.Index,
    quantity: str,
    *,
    complete: bool,
    sources: Ints | None = None,
) -> Contrast:
    """Each other arm against the control. An arm that is yet to appear gives no evidence."""
    control, others, description = compared_arms(summary.arms, control, quantity, complete=complete)
    if control in summary.parts and others:
        pivots = [compare(summary.parts[arm], summary.parts[control]) for arm in others]
    else:
        pivots = [Pivot.unknown(len(names))] * max(len(others), 1)
    one_arm = Contrast(pivots[0], names, description, "comparison", sources)
    return for_each_arm(others, pivots, one_arm) if len(others) > 1 else one_arm


def compared_arms(
    arms: list[Any], control: Any, quantity: str, *, complete: bool
) -> tuple[Any, list[Any], str]:
    """The control, the other arms, and the comparison in words."""
    control, others = split_control(arms, control, complete=complete)
    named = listing(others) if others else "any other arm"
    return control, others, f"{quantity}, arm {named} against control {control!r}"
