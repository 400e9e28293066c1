"""The candidates of a leaderboard, in each form that they come in, and how to compare them."""

from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import clone

from ebyframe._aggregates.estimates import Estimates
from ebyframe._aggregates.given import Counts, Moments
from ebyframe._analyses.expected import errors_of
from ebyframe._base.ci import CIConstructor
from ebyframe._input.messages import held_warnings
from ebyframe._metrics.metrics import find_metric
from ebyframe._parameter_info import Promise
from ebyframe._typing import ColumnLike, Floats, Ints, Label, TableLike
from ebyframe.classical import ClopperPearsonCI, PoissonCI, RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import ArmPairs, Difference, Mean, Paired, Score
from ebyframe.estimands._score import ScorePairs

# With more candidates, the pairs need the speed of Paired.
_MOST_BOUNDED = 100
# A constructor and the arguments of its fit.
Fit = tuple[CIConstructor, TableLike, ColumnLike]
Constructor = TypeVar("Constructor", bound=CIConstructor)
# Sizes within this factor of each other count as equal.
_ALIKE = 1.1


class Entries(Protocol):
    """The candidates' results, which know the parts that give their intervals."""

    @property
    def names(self) -> pd.Index: ...

    @property
    def is_even(self) -> bool:
        """Whether the design gives every candidate the same amount of data."""

    def each(self) -> Fit:
        """Return the fit that has a parameter for each candidate."""

    def pairs(self, which: Ints | None = None) -> Fit | None:
        """Return the fit for each candidate minus every later one, or for two in a given order.

        It is None where only separate intervals are known.
        """

    def cost_of_a_pair(self) -> float:
        """Return the work of testing one pair, counted roughly in rows read."""

    def own_errors(self, fitted: CIConstructor) -> Floats:
        """Return each one's standard error, less the noise that all the candidates share."""


def _is_binary(values: TableLike) -> bool:
    return bool(np.isin(values, (0, 1)).all())


@dataclass(frozen=True, eq=False)
class SharedRows:
    """Scores on shared items: a column for each candidate, and perhaps one of clusters."""

    X: pd.DataFrame
    clusters: Label
    # Whether these are outcomes of 0 or 1, or the means of repeated ones.
    is_share: bool = False
    is_even: bool = True

    @property
    def names(self) -> pd.Index:
        return self.X.columns.drop([] if self.clusters is None else [self.clusters])

    def of(self, which: Ints | None) -> pd.DataFrame:
        """Return the table with only some candidates, or with None all of them."""
        if which is None:
            return self.X
        columns = self.names[which].append(self.X.columns.drop(self.names))
        return self.X.iloc[:, self.X.columns.get_indexer(columns)]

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

    def own_errors(self, fitted: CIConstructor) -> Floats:
        X = self._values().astype(float)
        X = X.sub(X.mean(axis=1), axis=0)
        if self.clusters is not None:
            X[self.clusters] = self.X[self.clusters].array
        return errors_of(quietly(StudentCI(Mean(clusters=self.clusters)), X, None))

    def _values(self) -> pd.DataFrame:
        return self.X.drop(columns=[] if self.clusters is None else [self.clusters])


@dataclass(frozen=True, eq=False)
class Predictions:
    """Each model's predictions on shared rows, with the truth and the metric that scores them."""

    rows: SharedRows
    y: ColumnLike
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

    def own_errors(self, fitted: CIConstructor) -> Floats:
        if not self.is_even:
            return errors_of(fitted)
        middle = np.argsort(fitted.estimate_)[len(self.names) // 2]
        gaps = RobustCI(clone(self.score).set_params(baseline=self.names[middle]))
        # A difference holds the luck of two models.
        errors = quietly(gaps, self.rows.X, self.y).stderr_ / np.sqrt(2)
        return np.insert(errors, middle, np.median(np.nan_to_num(errors)))


@dataclass(frozen=True, eq=False)
class OwnRows:
    """Scores on rows that are not shared: values and perhaps clusters, and each row's candidate."""

    X: pd.DataFrame
    candidates: pd.Categorical
    clusters: Label
    label: Label

    @property
    def names(self) -> pd.Index:
        return self.candidates.categories.rename(self.label)

    @property
    def is_even(self) -> bool:
        return _are_alike(np.bincount(self.candidates.codes))

    def each(self) -> Fit:
        values = self.X.iloc[:, 0]
        codes = self.candidates.codes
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

    def own_errors(self, fitted: CIConstructor) -> Floats:
        return errors_of(fitted)


@dataclass(frozen=True, eq=False)
class Summaries:
    """Estimates, Moments or Counts, which do not say how the candidates depend on each other."""

    given: Counts | Moments | Estimates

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
            exact = PoissonCI() if self.given.exposure else ClopperPearsonCI()
            return exact, self.given, None
        shape = [getattr(self.given, name, None) for name in ("third_moment", "minimum")]
        if all(field is not None for field in shape):
            return RobustCI(), self.given, None
        return StudentCI(), self.given, None

    def pairs(self, which: Ints | None = None) -> None:
        return None

    def cost_of_a_pair(self) -> float:
        return np.inf

    def own_errors(self, fitted: CIConstructor) -> Floats:
        return errors_of(fitted)


def _are_alike(sizes: Floats | Ints) -> bool:
    return bool(np.max(sizes) <= _ALIKE * np.min(sizes))


def quietly(constructor: Constructor, X: TableLike, y: ColumnLike) -> Constructor:
    """Fit without the warnings, which the first fit to these data has given."""
    with held_warnings():
        return constructor.fit(X, y)


class Overlap(CIConstructor):
    """The interval for the difference of two candidates whose dependence is unknown.

    From intervals (l1, u1) and (l2, u2) it is (l1 - u2, u1 - l2). It covers whenever both of those
    do, and so it serves under Bonferroni's levels only.
    """

    def __init__(self, each: CIConstructor, which: Ints) -> None:
        self.each = each
        self.which = which

    def __sklearn_clone__(self) -> "Overlap":
        return Overlap(self.each, self.which)

    def _fit(self, X: Floats, y: ColumnLike) -> None:
        self.estimate_ = -np.diff(self.each.estimate_[self.which])

    def _promise(self) -> Promise:
        promise: Promise = self.each.parameter_info_.promise
        return promise

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        first, second = (self.each.interval(alpha, np.full(len(alpha), at)) for at in self.which)
        lower, upper = first.lower - second.upper, first.upper - second.lower
        return np.nextafter(lower, -np.inf), np.nextafter(upper, np.inf)
