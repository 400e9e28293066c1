"""What a reporter and a selection rule know of each other.

A rule reads a reporter through its ``Procedure``, and answers with a ``Selection``. Throughout,
``selected`` holds positions among the fitted parameters, and ``log_p`` has the log p-value of
each fitted parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ebyframe._base.ci import CIConstructor
from ebyframe._input.labels import locate
from ebyframe._numerics.search import step_up
from ebyframe._parameter_info import Interval, ParameterInfo
from ebyframe._typing import ColumnLike, Floats, Ints, Mask, PerParameter, TableLike
from ebyframe.estimands._estimand import arm_names

# One level for all the selected parameters, or an array of levels.
Levels: TypeAlias = float | Floats
Scalar = TypeVar("Scalar", bound=np.generic)


class Candidates(NamedTuple):
    """The candidates that have names, of which a pipeline's filter may have left some unfitted."""

    names: pd.Index
    # Each fitted parameter's position among them, or None where all were fitted.
    places: Ints | None

    def positions(self, parameters: Ints) -> Ints:
        """From positions among the fitted parameters to positions among the candidates."""
        return parameters if self.places is None else self.places[parameters]

    def padded(self, values: NDArray[Scalar], blank: float) -> NDArray[Scalar]:
        """A value for each candidate, from one for each fitted parameter and ``blank``."""
        if self.places is None:
            return values
        result = np.full(len(self.names), blank)
        result[self.places] = values
        return result


def find_candidates(
    info: ParameterInfo, all_columns: pd.Index | None, template: CIConstructor
) -> Candidates:
    """``all_columns`` are those before a pipeline dropped some, or None if it dropped none."""
    if all_columns is None:
        return Candidates(info.names, None)
    if not info.columnwise or info.sources is None:
        raise ValueError(
            f"An earlier step drops columns, which changes what {template!r} "
            "estimates or could have estimated. Fit it to all the columns, and pass the "
            "feature selector to SelectiveInference as its selector."
        )
    names = arm_names(info.arms, all_columns) if info.arms else all_columns
    return Candidates(names, locate(info.names, names, "The pipeline"))


@dataclass(frozen=True, eq=False)
class Selection:
    """A mask over the fitted parameters, with what its rule knows beyond it."""

    mask: Mask
    # See ``Selector.r_min``.
    r_min: PerParameter | None = None
    # The rule's own argument ``null``, if it has one.
    null: PerParameter | None = None
    # Whether the report is to show signs.
    directional: bool = False
    # How the rule picks, in words that follow "picked".
    how_picked: str = ""
    # Whether it picks by a test of the null.
    tests_null: bool = False
    # What it has to say, in half a line, of picked rows whose intervals hold the null.
    why_holding_null: str = ""
    # Whether it picks to make intervals miss, so that an odd pick is no mistake.
    is_hostile: bool = False


class Rule:
    """What a reporter runs to get a selection. ``Selector``, which imports reporters, is one."""

    def _selection(self, reporter: Any, X: TableLike, y: ColumnLike) -> Selection:
        raise NotImplementedError


def run_rule(rule: Rule, reporter: object, X: TableLike = None, y: ColumnLike = None) -> Selection:
    return rule._selection(reporter, X, y)


class SizeRule(NamedTuple):
    """Levels of the form ``w_i level(|S|)``, where ``level`` does not fall as ``|S|`` grows.

    Parameter i excludes its null where ``p_i / w_i <= level(|S|)``, so one sort finds the largest
    set whose members all do. With ``level(k) = delta k / K`` that is the step-up rule of BH.
    """

    level: Callable[[Ints], Levels]
    # None stands for weights of 1.
    weights: Floats | None

    def scores(self, log_p: Floats) -> Floats:
        """``log(p_i / w_i)``, which is infinite for a weight of 0."""
        if self.weights is None:
            return log_p
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.weights > 0, log_p - np.log(self.weights), np.inf)

    def cutoffs(self, sizes: Ints) -> Floats:
        """``log level(k)`` for each size k."""
        return np.broadcast_to(np.log(self.level(sizes)), len(sizes))

    def largest_consistent(self, log_p: Floats) -> Mask:
        return step_up(self.scores(log_p), self.cutoffs)

    def least_factors(self, log_p: Floats) -> Floats:
        """The least multiple of the levels at which each parameter joins the consistent set.

        For the parameter of rank j it is the minimum over ``k >= j`` of ``(p / w)_(k) / level(k)``.
        """
        # A p-value of 1 is no evidence at any level.
        scores = self.scores(np.where(log_p < 0, log_p, np.inf))
        order = np.argsort(scores)
        ranks = np.arange(1, len(scores) + 1)
        factors = np.empty(len(scores))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            log_ratios = scores[order] - self.cutoffs(ranks)
            log_factors = np.fmin.accumulate(log_ratios[::-1])[::-1]
            factors[order] = np.exp(log_factors)
        return np.where(np.isnan(factors), np.inf, factors)


def checked_levels(levels: ArrayLike, n_selected: int) -> Floats:
    """One level for each selected parameter, capped at 1."""
    alpha = np.minimum(np.broadcast_to(np.asarray(levels, dtype=float), n_selected), 1.0)
    if not (alpha >= 0).all():
        raise ValueError("The reporter's _levels gave a negative or NaN level.")
    return np.asarray(alpha)


@dataclass(frozen=True, kw_only=True)
class Procedure:
    """A fitted reporter, as a rule sees it while it searches and as its report is made from it.

    A set is *consistent* if each member's p-value is at most the level that the member would get
    were that set selected, so that each of the set's intervals excludes the null.
    """

    # The constructor to which the levels are applied.
    constructor: CIConstructor
    info: ParameterInfo
    candidates: Candidates
    n_parameters: int
    delta: float
    # ``levels(selected)`` gives the levels that a rule may count on.
    levels: Callable[[Ints], Floats]
    # ``assign(selection, selected, delta)`` gives those that the report gets.
    assign: Callable[[Selection, Ints, float], Levels]
    # Whether the guarantee holds under a stopping rule that reads the reports.
    survives_stopping: bool
    # ``ends(alpha, selected)`` gives the reported ends, where they are not just the constructor's.
    ends: Callable[[Floats, Ints], Interval] | None = None
    # Before calibration: the fit, and its levels if they are proportional to delta.
    ordinary: tuple[CIConstructor, SizeRule | None] | None = None
    # The levels, where they depend on the selection through its size alone.
    by_size: SizeRule | None = None
    # A quicker or more thorough way to the largest consistent set than shrinking.
    search: Callable[[Floats], Mask] | None = None
    # As ``SizeRule.least_factors``, for levels of another form that are proportional to delta.
    least_factors: Callable[[Floats], Floats] | None = None
    # The one size of selection that the reporter takes, if it takes no other.
    size: int | None = None

    def largest_consistent(self, log_p: Floats) -> Mask:
        """The largest consistent set. An infinite ``log_p`` keeps a parameter out of it."""
        if self.search:
            return self.search(log_p)
        # Levels do not rise as the set shrinks, so a member that fails can be dropped for good.
        mask = log_p < np.inf
        while mask.any():
            with np.errstate(divide="ignore"):
                passing = log_p[mask] <= np.log(self.levels(np.flatnonzero(mask)))
            if passing.all():
                break
            mask[mask] = passing
        return mask
