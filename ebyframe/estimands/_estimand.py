"""The base of the estimands: from rows to a summary, and from the summary to a pivot."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ebyframe._input.arms import ByArm, read_arms, split_control
from ebyframe._input.column_sums import group_moments
from ebyframe._input.moments import Moments
from ebyframe._input.source import Source
from ebyframe._input.table import Table
from ebyframe._messages import listing
from ebyframe._typing import Ints
from ebyframe.estimands._pivot import Pivot


class Parameters(NamedTuple):
    """A pivot, with what its parameters are called and where they come from."""

    pivot: Pivot
    names: pd.Index
    description: str
    sources: Ints | None = None
    repeats: list[Any] | None = None


class Estimand(BaseEstimator):
    _requires_y = False
    _uses_y = False
    # Whether a parameter keeps its meaning when other columns are dropped.
    _columnwise = True
    # What makes the t statistic exact, where anything does.
    _gaussian_model: str | None = None
    # What makes a known sigma enough, where anything does.
    _subgaussian_model: str | None = None

    def _needs_rows(self) -> bool:
        return False

    def _takes_sigma(self) -> bool:
        return self._subgaussian_model is not None

    def _t_model(self) -> str | None:
        return self._gaussian_model

    def _summarize(self, table: Table, y: Any, omit: bool) -> Any:
        raise NotImplementedError

    def _accepts(self, summary: Source) -> bool:
        return False

    def _parameters(self, summary: Any, sigma: Any, *, complete: bool) -> Parameters:
        raise NotImplementedError


def moments_by_arm(table: Table, y: Any, omit: bool) -> ByArm:
    arms = read_arms(table, y)
    sums = group_moments(table, arms.codes, len(arms.labels), omit=omit)
    parts = {
        arm: Moments._trusted(table.names, *(field[at] for field in sums))
        for at, arm in enumerate(arms.labels)
    }
    return ByArm(parts, arms.declared)


def for_each_arm(arms: list[Any], pivots: list[Pivot], one_arm: Parameters) -> Parameters:
    """The parameters of one arm, repeated under the name of each."""
    names, sources = one_arm.names, one_arm.sources
    sources = np.arange(len(names)) if sources is None else sources
    return Parameters(
        Pivot.join(pivots),
        arm_names(arms, names),
        one_arm.description,
        np.concatenate([sources] * len(arms)),
        arms,
    )


def arm_names(arms: list[Any], columns: pd.Index) -> pd.Index:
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
) -> Parameters:
    """Each other arm against the control. An arm that is yet to appear gives no evidence."""
    control, others = split_control(summary.arms, control, complete=complete)
    unknown = Pivot(*np.full((4, len(names)), np.nan))
    if control in summary.parts and others:
        pivots = [compare(summary.parts[arm], summary.parts[control]) for arm in others]
    else:
        pivots = [unknown] * max(len(others), 1)
    arms = listing(others) if others else "any other arm"
    description = f"{quantity}, arm {arms} against control {control!r}"
    one_arm = Parameters(pivots[0], names, description, sources)
    return for_each_arm(others, pivots, one_arm) if len(others) > 1 else one_arm
