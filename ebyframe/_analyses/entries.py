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
from ebyframe._base.composite import describe_first_parameter
from ebyframe._input.messages import held_warnings
from ebyframe._input.table import Table
from ebyframe._metrics.metrics import find_metric
from ebyframe._parameter_info import ParameterInfo, Promise
from ebyframe._typing import ColumnLike, Floats, Ints, Label, TableLike
from ebyframe.classical import ClopperPearsonCI, PoissonCI, RobustCI, StudentCI
from ebyframe.compose import Segmented
from ebyframe.estimands import ArmPairs, Estimand, Mean, Score
from ebyframe.estimands._candidates import (
    means_of_candidates,
    pairs_of_columns,
    score_of_each,
    score_of_pairs,
)

# The work of a pair that is fitted on its own, before any row is read.
_COST_OF_A_FIT = 1e5
# A constructor and the arguments of its fit.
Fit = tuple[CIConstructor, TableLike, ColumnLike]
Constructor = TypeVar("Constructor", bound=CIConstructor)
# Sizes within this factor of each other count as equal.
_ALIKE = 1.1
# Scores count as passes and failures if this share of them are just that.
_MOSTLY = 0.9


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
        """Return the fit for each candidate minus every later one, among all or some in an order.

        It is None where only separate intervals are known.
        """

    def cost_of_a_pair(self) -> float:
        """Return the work of testing one pair, counted roughly in rows read."""

    def own_errors(self, fitted: CIConstructor) -> Floats:
        """Return each one's standard error, less the noise that all the candidates share."""

    def effective_clusters(self) -> Floats:
        """Return how many equal clusters each one's are worth, or infinity if there are none."""


def _is_binary(values: Floats) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def are_shares(values: Floats) -> bool:
    """Whether these are passes and failures, as 1 and 0, perhaps with a little partial credit."""
    present = values[~np.isnan(values)]
    is_whole = (present == 0) | (present == 1)
    if is_whole.all():
        return True
    return bool(present.min() >= 0 and present.max() == 1 and is_whole.mean() >= _MOSTLY)


def _effective_size(weights: Floats, groups: Ints) -> Floats:
    """Return Kish's sum(w)^2 / sum(w^2) in each group: the equal units that its units are worth."""
    squares = np.bincount(groups, weights**2)
    return np.asarray(np.bincount(groups, weights) ** 2 / np.where(squares > 0, squares, 1))


def _row_weights(X: pd.DataFrame, weights: Label) -> Floats:
    return np.ones(len(X)) if weights is None else np.asarray(X[weights].to_numpy(dtype=float))


@dataclass(frozen=True, eq=False)
class SharedRows:
    """Scores on shared items: a column for each candidate, and any of clusters and of weights."""

    X: pd.DataFrame
    clusters: Label
    # Whether these are passes and failures, with any partial credit, or the means of repeated ones.
    is_share: bool = False
    weights: Label = None
    # Whether some candidates lack some items.
    has_gaps: bool = False

    @property
    def names(self) -> pd.Index:
        design = [name for name in (self.clusters, self.weights) if name is not None]
        return self.X.columns.drop(design)

    @property
    def is_even(self) -> bool:
        return not self.has_gaps or _are_alike(self._of_candidates().count().to_numpy())

    @property
    def is_plain(self) -> bool:
        return self.clusters is None and self.weights is None

    @property
    def nan_policy(self) -> str:
        return "omit" if self.has_gaps else "raise"

    def of(self, which: Ints | None) -> pd.DataFrame:
        """Return the table with only some candidates, or with None all of them."""
        if which is None:
            return self.X
        columns = self.names[which].append(self.X.columns.drop(self.names))
        return self.X.iloc[:, self.X.columns.get_indexer(columns)]

    def robust(self, estimand: Estimand) -> RobustCI:
        return RobustCI(estimand, nan_policy=self.nan_policy, rivals=True)

    def each(self) -> Fit:
        if self.is_share and self.is_plain and _is_binary(self._values()):
            return ClopperPearsonCI(nan_policy=self.nan_policy), self.X, None
        bounds = (0, 1) if self.is_share else None
        mean = Mean(clusters=self.clusters, weights=self.weights, bounds=bounds)
        return self.robust(mean), self.X, None

    def pairs(self, which: Ints | None = None) -> Fit:
        # Means of many repeats seldom come near their bounds, and their differences less often.
        is_bounded = self.is_share and are_shares(self._values())
        estimand = pairs_of_columns(
            clusters=self.clusters, weights=self.weights, are_shares=is_bounded
        )
        return self.robust(estimand), self.of(which), None

    def cost_of_a_pair(self) -> float:
        if self.weights is not None:
            return _COST_OF_A_FIT + 20 * len(self.X)
        # Complete, plain columns are compared by matrix products.
        return len(self.X) * (1 if self.is_plain and not self.has_gaps else 5)

    def own_errors(self, fitted: CIConstructor) -> Floats:
        """Return the error of each mean, once each row's mean influence is taken from its row.

        A value's influence is its residual over the share of the weight that the candidate has. A
        missing value has none.
        """
        values = self._values()
        weights = _row_weights(self.X, self.weights)
        with np.errstate(invalid="ignore", divide="ignore"):
            share_present = weights @ ~np.isnan(values) / weights.sum()
            influence = np.nan_to_num((values - fitted.estimate_) / share_present)
        influence -= influence.mean(axis=1, keepdims=True)
        X = pd.DataFrame(influence, columns=self.names)
        for name in self.X.columns.drop(self.names):
            X[name] = self.X[name].array
        mean = Mean(clusters=self.clusters, weights=self.weights)
        return errors_of(quietly(StudentCI(mean), X, None))

    def effective_clusters(self) -> Floats:
        if self.clusters is None:
            return np.full(len(self.names), np.inf)
        weights = self._of_candidates().notna().mul(_row_weights(self.X, self.weights), axis=0)
        totals = weights.groupby(pd.factorize(self.X[self.clusters])[0]).sum().to_numpy(float)
        return _effective_size(totals.ravel(), np.tile(np.arange(len(self.names)), len(totals)))

    def _of_candidates(self) -> pd.DataFrame:
        return self.X.iloc[:, self.X.columns.get_indexer(self.names)]

    def _values(self) -> Floats:
        return Table(self._of_candidates()).to_array(allow_nan=True)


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
        return self.rows.is_even and find_metric(self.score.metric).name != "precision"

    def each(self) -> Fit:
        score = score_of_each(self.score, has_gaps=self.rows.has_gaps)
        return self.rows.robust(score), self.rows.X, self.y

    def pairs(self, which: Ints | None = None) -> Fit:
        pairs = score_of_pairs(self.score, has_gaps=self.rows.has_gaps)
        return self.rows.robust(pairs), self.rows.of(which), self.y

    def cost_of_a_pair(self) -> float:
        if self.rows.has_gaps:
            # Both models are scored anew, on the rows that they share.
            return _COST_OF_A_FIT + 50 * len(self.rows.X)
        return 10 * len(self.rows.X)

    def own_errors(self, fitted: CIConstructor) -> Floats:
        if not self.is_even:
            return errors_of(fitted)
        middle = np.argsort(fitted.estimate_)[len(self.names) // 2]
        against_middle = clone(self.score).set_params(baseline=self.names[middle])
        gaps = RobustCI(against_middle, nan_policy=self.rows.nan_policy)
        # A difference holds the luck of two models.
        errors = quietly(gaps, self.rows.X, self.y).stderr_ / np.sqrt(2)
        if self.rows.has_gaps:
            # Those differences are from the rows that all have, and each model has more.
            errors *= np.sqrt(len(self.rows.X.dropna()) / fitted.parameter_info_.count.mean())
        return np.insert(errors, middle, np.median(np.nan_to_num(errors)))

    def effective_clusters(self) -> Floats:
        return self.rows.effective_clusters()


@dataclass(frozen=True, eq=False)
class OwnRows:
    """Scores on rows that are not shared, any clusters and weights, and each row's candidate."""

    X: pd.DataFrame
    candidates: pd.Categorical
    clusters: Label
    label: Label
    weights: Label = None

    @property
    def names(self) -> pd.Index:
        return self.candidates.categories.rename(self.label)

    @property
    def is_even(self) -> bool:
        weights = _row_weights(self.X, self.weights)
        return _are_alike(_effective_size(weights, self.candidates.codes))

    def each(self) -> Fit:
        values = self.X.iloc[:, 0].to_numpy(dtype=float)
        codes = self.candidates.codes
        is_plain = self.clusters is None and self.weights is None
        if is_plain and _is_binary(values):
            counts = Counts(np.bincount(codes, values), np.bincount(codes), self.names)
            return ClopperPearsonCI(), counts, None
        bounds = (0, 1) if are_shares(values) else None
        X = self.X.copy()
        X[self.label] = self.candidates
        if is_plain and bounds is None:
            # Plain means take one pass over the rows, and lie side by side in one fit.
            return Segmented(RobustCI(Mean(), rivals=True), self.label), X, None
        means = means_of_candidates(clusters=self.clusters, weights=self.weights, bounds=bounds)
        return RobustCI(means, rivals=True), X, None

    def pairs(self, which: Ints | None = None) -> Fit:
        interval = RobustCI(ArmPairs(clusters=self.clusters, weights=self.weights), rivals=True)
        if which is None:
            return interval, self.X, self.candidates
        chosen = self.candidates.set_categories(self.candidates.categories[which])
        rows = chosen.codes >= 0
        return interval, self.X[rows], chosen[rows]

    def cost_of_a_pair(self) -> float:
        if self.clusters is not None:
            return _COST_OF_A_FIT + 10 * len(self.X)
        return 100 if self.weights is None else _COST_OF_A_FIT

    def own_errors(self, fitted: CIConstructor) -> Floats:
        return errors_of(fitted)

    def effective_clusters(self) -> Floats:
        if self.clusters is None:
            return np.full(len(self.names), np.inf)
        weights = pd.Series(_row_weights(self.X, self.weights))
        clusters = pd.factorize(self.X[self.clusters])[0]
        totals = weights.groupby([self.candidates.codes, clusters]).sum()
        return _effective_size(totals.to_numpy(), totals.index.get_level_values(0).to_numpy())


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
            return RobustCI(rivals=True), self.given, None
        return StudentCI(), self.given, None

    def pairs(self, which: Ints | None = None) -> None:
        return None

    def cost_of_a_pair(self) -> float:
        return np.inf

    def own_errors(self, fitted: CIConstructor) -> Floats:
        return errors_of(fitted)

    def effective_clusters(self) -> Floats:
        return np.full(len(self.names), np.inf)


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
        lower = first.lower - second.upper
        upper = first.upper - second.lower
        return np.nextafter(lower, -np.inf), np.nextafter(upper, np.inf)

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        """Search the levels, as by default. Defining this says that a pickle can afford it."""
        return super()._log_pvalue(theta, index)


class FirstPair(CIConstructor):
    """The first parameter alone, under a given name, of a fit to every pair of some candidates.

    The other pairs are fitted only for the rare values that they show.
    """

    def __init__(self, pairs: CIConstructor, name: pd.Index) -> None:
        self.pairs = pairs
        self.name = name

    def __sklearn_clone__(self) -> "FirstPair":
        return FirstPair(self.pairs, self.name)

    def _fit(self, X: Floats, y: ColumnLike) -> None:
        """There is nothing more to fit."""

    def _describe(self) -> ParameterInfo:
        return describe_first_parameter(self.pairs, self.name, self._kept.columns)

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        return self.pairs.interval(alpha, index)

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        return self.pairs.log_pvalue(theta, index)
