"""The candidates of a leaderboard, in each form that they come in, and how to compare them."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from sklearn.base import clone

from ebyframe._aggregates.estimates import Estimates
from ebyframe._aggregates.given import Counts
from ebyframe._analyses.analysis import errors_of
from ebyframe._base.ci import CIConstructor
from ebyframe._input.messages import held_warnings
from ebyframe._metrics.metrics import find_metric
from ebyframe._parameter_info import Promise
from ebyframe._typing import Floats, Ints
from ebyframe.classical import ClopperPearsonCI, PoissonCI, RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import ArmPairs, Difference, Mean, Paired, Score
from ebyframe.estimands._score import ScorePairs

# With more candidates, the pairs need the speed of Paired.
_MOST_BOUNDED = 100
# A constructor and the arguments of its fit.
Fit = tuple[CIConstructor, Any, Any]


class Entries(Protocol):
    @property
    def names(self) -> pd.Index: ...

    @property
    def is_even(self) -> bool:
        """Whether the design gives every candidate the same amount of data."""

    def each(self) -> Fit: ...

    def pairs(self, which: Ints | None = None) -> Fit | None:
        """For each candidate and every later one, or for two in the order given.

        None where only separate intervals are known.
        """

    def cost_of_a_pair(self) -> float: ...

    def luck(self, fitted: CIConstructor) -> Floats:
        """Each one's standard error, less the noise that all the candidates share."""


def _is_binary(values: Any) -> bool:
    return bool(np.isin(values, (0, 1)).all())


@dataclass(frozen=True, eq=False)
class SharedRows:
    """A column for each candidate, and perhaps one of clusters."""

    X: pd.DataFrame
    clusters: Any
    # Whether these are outcomes of 0 or 1, or the means of repeated ones.
    is_share: bool = False
    is_even: bool = True

    @property
    def names(self) -> pd.Index:
        return self.X.columns.drop([] if self.clusters is None else [self.clusters])

    def of(self, which: Ints | None) -> pd.DataFrame:
        if which is None:
            return self.X
        return self.X.iloc[
            :, self.X.columns.get_indexer(self.names[which].append(self.X.columns.drop(self.names)))
        ]

    def each(self) -> Fit:
        if self.is_share and self.clusters is None and _is_binary(self.X):
            return ClopperPearsonCI(), self.X, None
        bounds = (0, 1) if self.is_share else None
        return RobustCI(Mean(clusters=self.clusters, bounds=bounds)), self.X, None

    def pairs(self, which: Ints | None = None) -> Fit:
        if self.is_share and len(self.names) <= _MOST_BOUNDED and _is_binary(self._values()):
            # As accuracies they have known bounds, so always right against always wrong counts too.
            interval = RobustCI(ScorePairs("accuracy", clusters=self.clusters))
            return interval, self.of(which), np.ones(len(self.X))
        return RobustCI(Paired(clusters=self.clusters)), self.of(which), None

    def cost_of_a_pair(self) -> float:
        return len(self.X) * (1 if self.clusters is None and len(self.names) > _MOST_BOUNDED else 5)

    def luck(self, fitted: CIConstructor) -> Floats:
        X = self._values().astype(float)
        X = X.sub(X.mean(axis=1), axis=0)
        if self.clusters is not None:
            X[self.clusters] = self.X[self.clusters].array
        return errors_of(quietly(StudentCI(Mean(clusters=self.clusters)), X, None))

    def _values(self) -> pd.DataFrame:
        return self.X.drop(columns=[] if self.clusters is None else [self.clusters])


@dataclass(frozen=True, eq=False)
class Predictions:
    rows: SharedRows
    y: Any
    score: Score

    @property
    def names(self) -> pd.Index:
        return self.rows.names

    @property
    def is_even(self) -> bool:
        # A model that seldom says yes has its precision from few rows.
        return find_metric(self.score.metric).name != "precision"

    def each(self) -> Fit:
        return RobustCI(self.score), self.rows.X, self.y

    def pairs(self, which: Ints | None = None) -> Fit:
        return RobustCI(ScorePairs(**self.score.get_params())), self.rows.of(which), self.y

    def cost_of_a_pair(self) -> float:
        return 10 * len(self.rows.X)

    def luck(self, fitted: CIConstructor) -> Floats:
        if not self.is_even:
            return errors_of(fitted)
        middle = np.argsort(fitted.estimate_)[len(self.names) // 2]
        gaps = RobustCI(clone(self.score).set_params(baseline=self.names[middle]))
        # A difference holds the luck of two models.
        errors = quietly(gaps, self.rows.X, self.y).stderr_ / np.sqrt(2)
        return np.insert(errors, middle, np.median(np.nan_to_num(errors)))


@dataclass(frozen=True, eq=False)
class OwnRows:
    """Values and perhaps clusters, with the candidate that each row belongs to."""

    X: pd.DataFrame
    candidates: pd.Categorical
    clusters: Any
    label: Any

    @property
    def names(self) -> pd.Index:
        return self.candidates.categories.rename(self.label)

    @property
    def is_even(self) -> bool:
        return _are_alike(np.bincount(self.candidates.codes))

    def each(self) -> Fit:
        values, codes = self.X.iloc[:, 0], self.candidates.codes
        is_share = _is_binary(values)
        if is_share and self.clusters is None:
            counts = Counts(
                np.bincount(codes, values.astype(float)), np.bincount(codes), self.names
            )
            return ClopperPearsonCI(), counts, None
        interval = RobustCI(Mean(clusters=self.clusters, bounds=(0, 1) if is_share else None))
        X = self.X.copy()
        X[self.label] = self.candidates
        return Segmented(interval, self.label), X, None

    def pairs(self, which: Ints | None = None) -> Fit:
        if which is None:
            return RobustCI(ArmPairs(clusters=self.clusters)), self.X, self.candidates
        rows = np.isin(self.candidates.codes, which)
        interval = RobustCI(Difference(False, clusters=self.clusters))
        return interval, self.X[rows], self.candidates.codes[rows] == which[0]

    def cost_of_a_pair(self) -> float:
        return 100 if self.clusters is None else 1e5 + 10 * len(self.X)

    def luck(self, fitted: CIConstructor) -> Floats:
        return errors_of(fitted)


@dataclass(frozen=True, eq=False)
class Summaries:
    """Estimates, Moments or Counts, which do not say how the candidates depend on each other."""

    given: Any

    @property
    def names(self) -> pd.Index:
        return self.given.names

    @property
    def is_even(self) -> bool:
        if isinstance(self.given, Estimates):
            return bool(np.ptp(self.given.stderr) == 0)
        return _are_alike(self.given.total if isinstance(self.given, Counts) else self.given.count)

    def each(self) -> Fit:
        if isinstance(self.given, Counts):
            return (PoissonCI if self.given.exposure else ClopperPearsonCI)(), self.given, None
        shape = (getattr(self.given, name, None) for name in ("third_moment", "minimum"))
        return (StudentCI if any(x is None for x in shape) else RobustCI)(), self.given, None

    def pairs(self, which: Ints | None = None) -> None:
        return None

    def cost_of_a_pair(self) -> float:
        return np.inf

    def luck(self, fitted: CIConstructor) -> Floats:
        return errors_of(fitted)


def _are_alike(sizes: Any) -> bool:
    return bool(np.max(sizes) <= 1.1 * np.min(sizes))


def quietly(constructor: Any, X: Any, y: Any) -> Any:
    """A fit without its warnings, which the first fit to these data has given."""
    with held_warnings():
        return constructor.fit(X, y)


class Overlap(CIConstructor):
    """It covers whenever both candidates' own intervals do, and so serves under Bonferroni only."""

    def __init__(self, each: Any, which: Ints) -> None:
        self.each = each
        self.which = which

    def __sklearn_clone__(self) -> "Overlap":
        return Overlap(self.each, self.which)

    def _fit(self, X: Floats, y: Any) -> None:
        self.estimate_ = -np.diff(self.each.estimate_[self.which])

    def _promise(self) -> Promise:
        promise: Promise = self.each.parameter_info_.promise
        return promise

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        first, second = (self.each.interval(alpha, np.full(len(alpha), at)) for at in self.which)
        lower, upper = first.lower - second.upper, first.upper - second.lower
        return np.nextafter(lower, -np.inf), np.nextafter(upper, np.inf)
