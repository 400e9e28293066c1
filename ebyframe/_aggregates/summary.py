"""Summaries that hold a few numbers for each column: moments, counts of events, or estimates.

``ByArm`` holds any kind of summary for each arm of an experiment. Throughout, K is the number of
columns, and every array has shape (K,).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, Self, TypeVar, cast

import numpy as np
import pandas as pd

from ebyframe._input.arms import Arms, merge_orders, order_arms
from ebyframe._input.messages import refuse
from ebyframe._input.table import Source
from ebyframe._numerics.rounding import is_constant_column, rounding_error_of_mean
from ebyframe._typing import Floats, Indexer, Ints, Label, Mask

# An exposure is cut into so many instants that the binomial law is Poisson's for any usual count.
_INSTANTS = 1e12


class Mergeable(Protocol):
    """A summary of some rows, which merges with the summary of other rows of the same table."""

    @property
    def names(self) -> pd.Index:
        """The columns of the table."""

    def emptied(self) -> Self:
        """The same kind of summary, of no rows."""

    def __add__(self, other: Self, /) -> Self:
        """The summary of both sets of rows, which must be disjoint."""


_MergeableT = TypeVar("_MergeableT", bound=Mergeable)


@dataclass(frozen=True, eq=False)
class Summary(Source):
    """This is the base of the summaries in which every array has one entry for each column."""

    names: pd.Index

    def _arrays(self) -> dict[str, Floats]:
        return {key: value for key, value in vars(self).items() if isinstance(value, np.ndarray)}

    def take(self, positions: Indexer) -> Self:
        arrays = {key: array[positions] for key, array in self._arrays().items()}
        return self.replaced(names=self.names[positions], has_labels=True, **arrays)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The parts side by side, with the fields that all have. The columns lose their names."""
        joined: dict[str, Floats | None] = {}
        for key in {key for part in parts for key in part._arrays()}:
            arrays = [getattr(part, key) for part in parts]
            joined[key] = None if any(array is None for array in arrays) else np.concatenate(arrays)
        n_columns = sum(len(part.names) for part in parts)
        return parts[0].replaced(names=pd.RangeIndex(n_columns), **joined)

    def in_common_order(self, other: Self) -> tuple[Self, Self]:
        """Both summaries with their columns in one order, named by whichever has labels."""
        if other.has_labels and not self.has_labels:
            return self.aligned(other.names, "the other summary"), other
        return self, other.aligned(self.names, "the other summary")


@dataclass(frozen=True, eq=False)
class Sums(Summary):
    """These are the count, the mean and the central sums of powers of each column.

    A column with no rows has a mean and sums of 0 and the range (inf, -inf), so that it merges like
    any other. An optional field is None where it is not known.

    Attributes
    ----------
    count, mean
        The number of values, and their mean.
    sum_of_squares, sum_of_cubes
        ``sum((x - mean) ** 2)`` and ``sum((x - mean) ** 3)``.
    minimum, maximum
        The extreme values.
    df
        The degrees of freedom of the sum of squares, where they are not ``count - 1``.
    rounding
        The machine epsilon of another tool that made the sums; 0 for our own.
    floor, ceiling
        Bounds on a value that has not been seen yet, for the padding of a robust interval.
    min_unseen_distance
        The padding puts that value at least this far from the mean, as far as the bounds allow.
        Infinity puts it at the bound.
    bias
        By how much an estimate that is no plain mean tends to come out too high.
    of_trials
        Whether the sums were given as Counts, whose totals were taken for trials.
    unseen_below, unseen_above
        How far below and above the mean other rows suggest that a value not yet seen may lie.
    is_binary
        Whether the rows behind the sums hold only zeros and ones, where the sums cannot show it.
    """

    count: Floats
    mean: Floats
    sum_of_squares: Floats
    sum_of_cubes: Floats | None = None
    minimum: Floats | None = None
    maximum: Floats | None = None
    df: Floats | None = None
    rounding: float = 0.0
    floor: Floats | None = None
    ceiling: Floats | None = None
    min_unseen_distance: Floats | None = None
    bias: Floats | None = None
    of_trials: bool = False
    unseen_below: Floats | None = None
    unseen_above: Floats | None = None
    is_binary: Mask | None = None

    @classmethod
    def empty(cls, names: pd.Index) -> Self:
        """The sums of no rows."""
        zeros = np.zeros(len(names))
        infinities = np.full(len(names), np.inf)
        return cls(names, zeros, zeros, zeros, zeros, minimum=infinities, maximum=-infinities)

    def emptied(self) -> Self:
        return self.empty(self.names)

    @property
    def estimate(self) -> Floats:
        """The mean, or NaN for a column with no rows."""
        return self.mean if self.count.all() else np.where(self.count > 0, self.mean, np.nan)

    def degrees_of_freedom(self) -> Floats:
        return self.count - 1 if self.df is None else self.df

    def missing_shape(self) -> list[str]:
        """The arguments of Moments that an allowance for skewness needs, and that were left out."""
        needed = {
            "third_moment": self.sum_of_cubes,
            "minimum": self.minimum,
            "maximum": self.maximum,
        }
        return [argument for argument, value in needed.items() if value is None]

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The parts side by side. A field that has a default is kept if any part gives it."""
        defaults: dict[str, Callable[[Self], Floats | Mask]] = {
            "df": lambda part: part.degrees_of_freedom(),
            "unseen_below": lambda part: np.zeros(len(part.names)),
            "unseen_above": lambda part: np.zeros(len(part.names)),
            "is_binary": lambda part: is_binary_sample(part.count, part.mean, part.sum_of_squares),
        }
        for key, default in defaults.items():
            if any(getattr(part, key) is not None for part in parts):
                parts = [
                    part.replaced(**{key: default(part)}) if getattr(part, key) is None else part
                    for part in parts
                ]
        return super().join(parts)

    def shifted(self, by: Floats | float) -> Self:
        """The sums of the same values with a constant added."""
        shifted = self.replaced(mean=self.mean + by)
        if self.minimum is None or self.maximum is None:
            return shifted
        return shifted.replaced(minimum=self.minimum + by, maximum=self.maximum + by)

    def with_symmetric_range(self) -> Self:
        """The same sums, with the nearer extreme moved as far from the mean as the farther one.

        This suits paired differences, where either column could have had the large value.
        """
        if self.minimum is None or self.maximum is None:
            return self
        distance = np.maximum(self.maximum - self.mean, self.mean - self.minimum)
        return self.replaced(minimum=self.mean - distance, maximum=self.mean + distance)

    def rounding_error(self) -> Floats:
        """How far rounding may have moved each mean."""
        return rounding_error_of_mean(self.mean, self.count, self.rounding)

    def cleaned_sum_of_squares(self) -> Floats:
        """The sum of squares, or 0 where it is only rounding."""
        is_constant = is_constant_column(self.sum_of_squares, self.count, self.rounding_error())
        return np.where(is_constant, 0.0, self.sum_of_squares)

    def __add__(self, other: Self) -> Self:
        """Merge the sums of two disjoint sets of rows, a and b.

        With n = na + nb, d = mean_b - mean_a, and M2 and M3 for the sums of squares and cubes::

            mean = mean_a + d nb / n
            M2 = M2a + M2b + d^2 na nb / n
            M3 = M3a + M3b + d^3 na nb (na - nb) / n^2 + 3 d (na M2b - nb M2a) / n
        """
        if not isinstance(other, Sums):
            return NotImplemented
        own, other = self.in_common_order(other)
        # Starting from the larger part keeps the mean accurate when the parts are very unequal.
        a, b = (other, own) if other.count[0] > own.count[0] else (own, other)
        count = a.count + b.count
        difference = b.mean - a.mean
        mean_step = b.count / np.maximum(count, 1)
        mean_step *= difference

        sum_of_cubes = None
        if a.sum_of_cubes is not None and b.sum_of_cubes is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                cross = difference * mean_step * a.count * (a.count - b.count)
                cross += 3 * (a.count * b.sum_of_squares - b.count * a.sum_of_squares)
                sum_of_cubes = (
                    a.sum_of_cubes + b.sum_of_cubes + difference * cross / np.maximum(count, 1)
                )

        # There may be millions of columns, so these two results take over the arrays above.
        sum_of_squares = np.multiply(difference, mean_step, out=difference)
        sum_of_squares *= a.count
        sum_of_squares += a.sum_of_squares
        sum_of_squares += b.sum_of_squares
        mean = np.add(mean_step, a.mean, out=mean_step)

        return own.replaced(
            count=count,
            mean=mean,
            sum_of_squares=sum_of_squares,
            sum_of_cubes=sum_of_cubes,
            minimum=_if_both_known(np.minimum, a.minimum, b.minimum),
            maximum=_if_both_known(np.maximum, a.maximum, b.maximum),
            rounding=max(a.rounding, b.rounding),
        )


def is_binary_sample(count: Floats, mean: Floats, sum_of_squares: Floats) -> Mask:
    """Whether a sum of squares is n p (1 - p), as that of zeros and ones is."""
    expected = count * mean * (1 - mean)
    return np.asarray(np.abs(sum_of_squares - expected) <= 1e-6 * sum_of_squares)


def _if_both_known(combine: np.ufunc, first: Floats | None, second: Floats | None) -> Floats | None:
    return None if first is None or second is None else combine(first, second)


@dataclass(frozen=True, eq=False)
class Events(Summary):
    """These are successes out of trials, or events over an exposure, for each column.

    Attributes
    ----------
    count, total
        The successes and the trials, or the events and the exposure.
    is_exposure
        Whether the user has said that the total is an exposure.
    squares
        The sum of the rows' squared counts, if the counts came from rows.
    """

    count: Floats
    total: Floats
    is_exposure: bool = False
    squares: Floats | None = None

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Events):
            return NotImplemented
        first, second = self.in_common_order(other)
        return first.replaced(
            count=first.count + second.count,
            total=first.total + second.total,
            is_exposure=self.is_exposure or other.is_exposure,
            squares=_if_both_known(np.add, first.squares, second.squares),
        )

    def emptied(self) -> Self:
        zeros = np.zeros(len(self.names))
        return self.replaced(count=zeros, total=zeros, squares=zeros)

    @property
    def estimate(self) -> Floats:
        """The proportion or the rate; NaN where the total is 0."""
        return self.count / np.where(self.total == 0, np.nan, self.total)

    def as_instants(self) -> Sums:
        """Poisson counts as the limit of very many short instants, each with at most one event.

        Of n instants, one with an event has the value v = n / exposure, and any other has 0. Their
        mean is then the rate. As n grows, the sums of squares and cubes approach ``count * v**2``
        and ``count * v**3``. A value not yet seen is one more event, or one more empty instant.
        """
        zeros = np.zeros(len(self.names))
        event_value = _INSTANTS / np.where(self.total > 0, self.total, np.nan)
        return Sums(
            self.names,
            count=np.where(np.isnan(self.estimate), 0, _INSTANTS),
            mean=np.nan_to_num(self.estimate),
            sum_of_squares=np.nan_to_num(self.count * event_value**2),
            sum_of_cubes=np.nan_to_num(self.count * event_value**3),
            minimum=zeros,
            maximum=event_value * (self.count > 0),
            floor=zeros,
            ceiling=event_value,
            min_unseen_distance=zeros + np.inf,
        )

    def as_trials(self) -> Self:
        """The same counts, checked as successes out of trials."""
        if self.is_exposure:
            raise ValueError(
                "This method is for successes out of trials, and the Counts have exposure=True. "
                "For a rate use PoissonCI or GammaPoisson, and for two, TwoProportionCI('ratio')."
            )
        trials = np.rint(self.total)
        # A total that was computed in floating point may miss a whole number by its rounding.
        is_fraction = np.abs(self.total - trials) > 1e-12 * self.total + 1e-12
        way_out = "If total is an exposure, say so: Counts(count, total, exposure=True)."
        refuse(is_fraction, self.names, "total is not a whole number", way_out)
        way_out = f"Check their order. {way_out} PoissonCI and GammaPoisson take rates."
        refuse(self.count > trials, self.names, "count exceeds total", way_out)
        return self.replaced(total=trials)

    def as_sums(self) -> Sums:
        """The sums of the zeros and ones behind the counts.

        For a proportion p of n trials, the sum of squares is n p (1 - p), and the sum of cubes is
        n p (1 - p) (1 - 2 p).
        """
        trials = np.nan_to_num(self.as_trials().total)
        has_trials = trials > 0
        proportion = np.where(has_trials, self.count / np.maximum(trials, 1), 0.0)
        sum_of_squares = trials * proportion * (1 - proportion)
        return Sums(
            self.names,
            count=trials,
            mean=proportion,
            sum_of_squares=sum_of_squares,
            sum_of_cubes=sum_of_squares * (1 - 2 * proportion),
            minimum=np.where(has_trials, np.floor(proportion), np.inf),
            maximum=np.where(has_trials, np.ceil(proportion), -np.inf),
            of_trials=True,
        )


@dataclass(frozen=True, eq=False)
class StandardErrors(Summary):
    """These are another tool's estimates, with their standard errors and degrees of freedom.

    ``description`` says what was estimated, if the tool's table showed it. They do not merge.
    """

    estimate: Floats
    stderr: Floats
    df: Floats
    description: str = ""


def all_but_each(
    parts: Sequence[_MergeableT], outside: _MergeableT | None = None
) -> Iterator[_MergeableT]:
    """For each summary in turn, the sum of all the others, and of ``outside`` if there is one.

    Subtracting each from the total would lose digits. So each half of the parts is taken in turn,
    with the other half's total added to what is outside it: O(m log m) merges for m parts.
    """
    if len(parts) == 1:
        yield parts[0].emptied() if outside is None else outside
        return
    middle = len(parts) // 2
    for half, other_half in ((parts[:middle], parts[middle:]), (parts[middle:], parts[:middle])):
        rest = _pairwise_total(other_half)
        yield from all_but_each(half, rest if outside is None else outside + rest)


def _pairwise_total(parts: Sequence[_MergeableT]) -> _MergeableT:
    if len(parts) == 1:
        return parts[0]
    middle = len(parts) // 2
    return _pairwise_total(parts[:middle]) + _pairwise_total(parts[middle:])


class Term(NamedTuple):
    """This is one independent sample's part in an estimate: ``weight`` times the sample's mean.

    A difference of two means has two terms, with the weights 1 and -1. An estimate that is not
    linear, such as a ratio, has the terms of its first-order expansion. The weight and the sums
    have one entry for each parameter.
    """

    weight: Floats
    sums: Sums

    def times(self, factor: Floats | float) -> "Term":
        return Term(self.weight * factor, self.sums)

    def take(self, positions: Indexer) -> "Term":
        return Term(self.weight[positions], self.sums.take(positions))

    def variance(self) -> Floats:
        """The estimated variance of the term: ``weight**2 * s**2 / count``."""
        count = self.sums.count
        return self.weight**2 * self.sums.cleaned_sum_of_squares() / (count * (count - 1))


# One summary for each arm of an experiment.


if TYPE_CHECKING:
    import typing_extensions

    # The default lets a bare ``ByArm`` stand for arms with any kind of summary.
    Part = typing_extensions.TypeVar("Part", bound=Mergeable, default=Any)
else:
    Part = TypeVar("Part")
OtherPart = TypeVar("OtherPart", bound=Mergeable)


class ByArm(Source, Generic[Part]):
    """This holds one summary of the same columns for each arm.

    Attributes
    ----------
    parts : dict
        The summary of each arm, by the arm's label.
    declared : tuple
        The order of the arms, if the data declare one, as a categorical does.
    awaited : frozenset
        The arms that were declared or planned, and have yet to appear.
    """

    awaited: frozenset[Label] = frozenset()

    def __init__(self, parts: dict[Label, Part], declared: tuple[Label, ...] = ()) -> None:
        self.parts = parts
        self.declared = declared
        self.names = next(iter(parts.values())).names

    @classmethod
    def of(cls, arms: Arms, parts: Iterable[Part]) -> Self:
        """Pair the summaries with the labels of the arms, in order."""
        return cls(dict(zip(arms.labels, parts, strict=True)), arms.declared)

    @property
    def arms(self) -> list[Any]:
        """The labels of the arms, in the order in which they are compared."""
        return order_arms(self.parts, self.declared)

    def keeping_arms_of(self, earlier: Self | None, planned: tuple[Label, ...]) -> Self:
        """These totals, with an empty summary for each earlier arm that has dropped out of them."""
        parts: dict[Label, Mergeable] = dict(self.parts)
        declared = self.declared
        expected = set(planned)
        if earlier is not None:
            for arm in earlier.parts.keys() - self.parts.keys():
                parts[arm] = Sums.empty(self.names)
            declared = declared or earlier.declared
            expected |= earlier.awaited
        awaited = frozenset(expected.union(declared) - parts.keys())
        return self.replaced(parts=parts, declared=declared, awaited=awaited)

    def with_arms(self, arms: tuple[Label, ...]) -> Self:
        """These totals for just those arms, in that order. An arm with no rows is empty."""
        template = next(iter(self.parts.values()))
        parts = {arm: self.parts[arm] if arm in self.parts else template.emptied() for arm in arms}
        return self.replaced(parts=parts, declared=arms, awaited=frozenset())

    def emptied(self) -> Self:
        return self.replaced(parts={arm: part.emptied() for arm, part in self.parts.items()})

    def mapped(self, change: Callable[[Part], OtherPart]) -> "ByArm[OtherPart]":
        """The same arms, with a function applied to the summary of each."""
        parts = {arm: change(part) for arm, part in self.parts.items()}
        return cast("ByArm[OtherPart]", self.replaced(parts=parts))

    def take(self, positions: Ints) -> Self:
        return self._with_columns(lambda part: part.take(positions))

    def renamed(self, names: pd.Index) -> Self:
        return self._with_columns(lambda part: part.renamed(names))

    def _with_columns(self, change: Callable[[Any], Part]) -> Self:
        # Only parts with an entry for each column, such as Sums, can have their columns changed.
        return type(self)({arm: change(part) for arm, part in self.parts.items()}, self.declared)

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, ByArm):
            return NotImplemented
        parts = dict(self.parts)
        for arm, part in other.parts.items():
            parts[arm] = parts[arm] + part if arm in parts else part
        return type(self)(parts, merge_orders(self.declared, other.declared))


def is_over_exposure(summary: object) -> bool:
    """Whether a summary, or that of each arm, holds events over an exposure."""
    parts = summary.parts.values() if isinstance(summary, ByArm) else [summary]
    # An arm that has dropped out is held by empty Sums, which have no say.
    given = [part for part in parts if not isinstance(part, Sums) or part.count.any()]
    answers = {getattr(part, "is_exposure", False) for part in given}
    if len(answers) > 1:
        raise ValueError("Only some arms' Counts have exposure=True. Give it to all or to none.")
    return True in answers
