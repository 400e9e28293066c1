"""What a reporter and a selection rule know of each other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._base.ci import CIConstructor
from ebyframe._input.labels import locate
from ebyframe._numerics.search import step_up
from ebyframe._parameter_info import Interval, ParameterInfo
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.estimands._contrast import arm_names


class Candidates(NamedTuple):
    """Those that have names, and each parameter's place among them if a filter dropped some."""

    names: pd.Index
    places: Ints | None

    def positions(self, parameters: Ints) -> Ints:
        return parameters if self.places is None else self.places[parameters]

    def spread(self, values: Any, blank: Any) -> Any:
        """One value a candidate, from one a parameter."""
        if self.places is None:
            return values
        every = np.full(len(self.names), blank)
        every[self.places] = values
        return every


def find_candidates(info: ParameterInfo, all_columns: pd.Index | None, template: Any) -> Candidates:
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
    """A mask, with what its rule knows beyond it."""

    mask: Mask
    r_min: Any = None
    null: Any = None
    directional: bool = False
    how_picked: str = ""
    tests_null: bool = False
    why_holding_null: str = ""
    is_hostile: bool = False


class Rule:
    """What a reporter runs to get a selection."""

    def _selection(self, reporter: Any, X: Any, y: Any) -> Selection:
        raise NotImplementedError


def run_rule(rule: Rule, reporter: Any, X: Any = None, y: Any = None) -> Selection:
    return rule._selection(reporter, X, y)


class SizeRule(NamedTuple):
    """Levels of the form ``weight * level(size)``, for which one sort finds a consistent set."""

    level: Callable[[Any], Any]
    weights: Floats | None

    def scores(self, log_p: Floats) -> Floats:
        """What must be at most the cutoff for a value to be ruled out."""
        if self.weights is None:
            return log_p
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.weights > 0, log_p - np.log(self.weights), np.inf)

    def cutoffs(self, sizes: Ints) -> Floats:
        return np.broadcast_to(np.log(self.level(sizes)), len(sizes))

    def largest_consistent(self, log_p: Floats) -> Mask:
        return step_up(self.scores(log_p), self.cutoffs)

    def least_factors(self, log_p: Floats) -> Floats:
        """The least multiple of the levels at which each parameter joins the consistent set."""
        scores = self.scores(np.where(log_p < 0, log_p, np.inf))
        order, factors = np.argsort(scores), np.empty(len(scores))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            needed = scores[order] - self.cutoffs(np.arange(1, len(scores) + 1))
            factors[order] = np.exp(np.fmin.accumulate(needed[::-1])[::-1])
        return np.where(np.isnan(factors), np.inf, factors)


def checked_levels(levels: Any, size: int) -> Floats:
    alpha = np.minimum(np.broadcast_to(np.asarray(levels, dtype=float), size), 1.0)
    if not (alpha >= 0).all():
        raise ValueError("The reporter's _levels gave a negative or NaN level.")
    return np.asarray(alpha)


@dataclass(frozen=True, kw_only=True)
class Procedure:
    """A fitted reporter, as a rule knows it while it searches, and a report when it is made."""

    # The constructor to which the levels are applied.
    constructor: CIConstructor
    info: ParameterInfo
    candidates: Candidates
    n_parameters: int
    delta: float
    # The levels that a rule may count on, and those that a report gets at some delta.
    levels: Callable[[Ints], Floats]
    assign: Callable[[Selection, Ints, float], Any]
    survives_stopping: bool
    # The reported ends at some levels, where they are not just the constructor's.
    ends: Callable[[Floats, Ints], Interval] | None = None
    # Before calibration: the fit, and its levels if they are proportional to delta.
    ordinary: tuple[CIConstructor, SizeRule | None] | None = None
    by_size: SizeRule | None = None
    # A quicker or more thorough way to the largest consistent set than shrinking.
    search: Callable[[Floats], Mask] | None = None
    # The one size of selection that the reporter takes, if it takes no other.
    size: int | None = None

    def largest_consistent(self, log_p: Floats) -> Mask:
        """The largest set whose p-values are all within the levels that it would get."""
        if self.search:
            return self.search(log_p)
        mask = log_p < np.inf
        while mask.any():
            with np.errstate(divide="ignore"):
                passing = log_p[mask] <= np.log(self.levels(np.flatnonzero(mask)))
            if passing.all():
                break
            mask[mask] = passing
        return mask
