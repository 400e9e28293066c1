"""Summaries with a few numbers for each column, as the library passes them around."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, cast

import numpy as np
import pandas as pd

from ebyframe._input.messages import refuse
from ebyframe._input.table import Source
from ebyframe._numerics.rounding import is_constant_column, rounding_error_of_mean
from ebyframe._typing import Floats, Ints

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


@dataclass(frozen=True, eq=False)
class Summary(Source):
    """Every array among the fields has one entry a column."""

    names: pd.Index

    def take(self, positions: Ints) -> Self:
        arrays = {key: v[positions] for key, v in vars(self).items() if isinstance(v, np.ndarray)}
        return self.replaced(names=self.names[positions], has_labels=True, **arrays)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The parts side by side, with whatever they all know. The columns lose their names."""
        joined: dict[str, Any] = {}
        for key in {
            key for part in parts for key, v in vars(part).items() if isinstance(v, np.ndarray)
        }:
            arrays = [getattr(part, key) for part in parts]
            joined[key] = None if any(array is None for array in arrays) else np.concatenate(arrays)
        return parts[0].replaced(
            names=pd.RangeIndex(sum(len(part.names) for part in parts)), **joined
        )

    def paired(self, other: Self) -> tuple[Self, Self]:
        """Both summaries in one column order, named by whichever has labels."""
        if other.has_labels and not self.has_labels:
            return self.aligned(other.names, "the other summary"), other
        return self, other.aligned(self.names, "the other summary")


@dataclass(frozen=True, eq=False)
class Sums(Summary):
    """Count, mean and sum of squared deviations: 0 where undefined, so that any part merges."""

    count: Floats
    mean: Floats
    sum_of_squares: Floats
    # The sum of cubed deviations, and the extreme values, where they are known.
    sum_of_cubes: Floats | None = None
    minimum: Floats | None = None
    maximum: Floats | None = None
    # The degrees of freedom of the sum of squares, where they are not count - 1.
    df: Floats | None = None
    # The machine epsilon of another tool that made the sums; 0 for our own.
    rounding: float = 0.0
    # What is known of a value not yet seen: its bounds, and how far from the mean to expect it
    # at least. With an infinite reach it is put at the bound.
    floor: Floats | None = None
    ceiling: Floats | None = None
    min_unseen_distance: Floats | None = None
    # By how much an estimate that is no plain mean tends to come out too high.
    bias: Floats | None = None
    # Whether they were given as Counts, whose totals were taken for trials.
    of_trials: bool = False

    @classmethod
    def empty(cls, names: pd.Index) -> Self:
        zeros, far = np.zeros(len(names)), np.full(len(names), np.inf)
        return cls(names, zeros, zeros, zeros, zeros, far, -far)

    def emptied(self) -> Self:
        return self.empty(self.names)

    def degrees_of_freedom(self) -> Floats:
        return self.count - 1 if self.df is None else self.df

    def missing_shape(self) -> list[str]:
        """The arguments of Moments that an allowance for skew needs, and that were not given."""
        needs = {
            "third_moment": self.sum_of_cubes,
            "minimum": self.minimum,
            "maximum": self.maximum,
        }
        return [key for key, value in needs.items() if value is None]

    def shifted(self, by: Any) -> Self:
        ends = {
            key: vars(self)[key] + by for key in ("minimum", "maximum") if self.minimum is not None
        }
        return self.replaced(mean=self.mean + by, **ends)

    def with_symmetric_range(self) -> Self:
        """For differences: either column could have the large value, so both ends reach as far."""
        if self.minimum is None or self.maximum is None:
            return self
        reach = np.maximum(self.maximum - self.mean, self.mean - self.minimum)
        return self.replaced(minimum=self.mean - reach, maximum=self.mean + reach)

    def cleaned_sum_of_squares(self) -> Floats:
        """The sum of squares, or 0 where it is only rounding."""
        return np.where(
            is_constant_column(self.sum_of_squares, self.count, self.rounding_error()),
            0.0,
            self.sum_of_squares,
        )

    def rounding_error(self) -> Floats:
        """How far rounding may have moved each mean, and so how much spread it may have made."""
        return rounding_error_of_mean(self.mean, self.count, self.rounding)

    @property
    def estimate(self) -> Floats:
        return self.mean if self.count.all() else np.where(self.count > 0, self.mean, np.nan)

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Sums):
            return NotImplemented
        named, second = self.paired(other)
        # Moving from the larger part keeps the mean accurate when the parts are very unequal.
        first, second = (second, named) if second.count[0] > named.count[0] else (named, second)
        count, gap = first.count + second.count, second.mean - first.mean
        move = second.count / np.maximum(count, 1)
        move *= gap
        sum_of_cubes = None
        if first.sum_of_cubes is not None and second.sum_of_cubes is not None:
            # M3 = M3a + M3b + gap^3 na nb (na - nb) / n^2 + 3 gap (na M2b - nb M2a) / n.
            with np.errstate(over="ignore", invalid="ignore"):
                cross = gap * move * first.count * (first.count - second.count)
                cross += 3 * (
                    first.count * second.sum_of_squares - second.count * first.sum_of_squares
                )
                sum_of_cubes = (
                    first.sum_of_cubes + second.sum_of_cubes + gap * cross / np.maximum(count, 1)
                )
        # M2 = M2a + M2b + gap^2 na nb / n, worked in place.
        gap *= move
        gap *= first.count
        gap += first.sum_of_squares
        gap += second.sum_of_squares
        move += first.mean
        least = greatest = None
        if first.minimum is not None and second.minimum is not None:
            least = np.minimum(first.minimum, second.minimum)
            greatest = np.maximum(cast(Floats, first.maximum), cast(Floats, second.maximum))
        return named.replaced(
            minimum=least,
            maximum=greatest,
            count=count,
            mean=move,
            sum_of_squares=gap,
            sum_of_cubes=sum_of_cubes,
            rounding=max(self.rounding, other.rounding),
        )


@dataclass(frozen=True, eq=False)
class Events(Summary):
    """Successes out of trials, or events over an exposure."""

    count: Floats
    total: Floats
    # Whether the user has said that the total is an exposure.
    is_exposure: bool = False
    # The sum of the rows' squared counts, where there were rows.
    squares: Floats | None = None

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Events):
            return NotImplemented
        first, second = self.paired(other)
        is_known = first.squares is not None and second.squares is not None
        return first.replaced(
            count=first.count + second.count,
            total=first.total + second.total,
            is_exposure=self.is_exposure or other.is_exposure,
            squares=np.add(cast(Floats, first.squares), cast(Floats, second.squares))
            if is_known
            else None,
        )

    def emptied(self) -> Self:
        zeros = np.zeros(len(self.names))
        return self.replaced(count=zeros, total=zeros, squares=zeros)

    @property
    def estimate(self) -> Floats:
        return self.count / np.where(self.total == 0, np.nan, self.total)

    def as_instants(self) -> Sums:
        """Poisson counts as the limit of very many short instants, each with at most one event."""
        size, zeros = np.where(np.isnan(self.estimate), 0, _INSTANTS), np.zeros(len(self.names))
        one = _INSTANTS / np.where(self.total > 0, self.total, np.nan)
        mean, sum_of_squares, sum_of_cubes = np.nan_to_num(
            [self.estimate, self.count * one**2, self.count * one**3]
        )
        sums = Sums(
            self.names, size, mean, sum_of_squares, sum_of_cubes, zeros, one * (self.count > 0)
        )
        return sums.replaced(floor=zeros, ceiling=one, min_unseen_distance=zeros + np.inf)

    def as_trials(self) -> Self:
        """The same counts, checked as successes out of trials."""
        if self.is_exposure:
            raise ValueError(
                "This method is for successes out of trials, and the Counts have exposure=True. "
                "For a rate use PoissonCI or GammaPoisson, and for two, TwoProportionCI('ratio')."
            )
        way_out = "If total is an exposure, say so: Counts(count, total, exposure=True)."
        refuse(
            np.abs(self.total - np.rint(self.total)) > 1e-12 * self.total + 1e-12,
            self.names,
            "total is not a whole number",
            way_out,
        )
        total, way_out = (
            np.rint(self.total),
            f"Check their order. {way_out} PoissonCI and GammaPoisson take rates.",
        )
        refuse(self.count > total, self.names, "count exceeds total", way_out)
        return self.replaced(total=total)

    def as_sums(self) -> Sums:
        """The sums of the zeros and ones behind the counts."""
        total = np.nan_to_num(self.as_trials().total)
        share = np.where(total > 0, self.count / np.maximum(total, 1), 0.0)
        sum_of_squares = total * share * (1 - share)
        least, greatest = np.where(
            total > 0, [np.floor(share), np.ceil(share)], [[np.inf], [-np.inf]]
        )
        sums = Sums(
            self.names,
            total,
            share,
            sum_of_squares,
            sum_of_squares * (1 - 2 * share),
            least,
            greatest,
        )
        return sums.replaced(of_trials=True)


@dataclass(frozen=True, eq=False)
class StandardErrors(Summary):
    estimate: Floats
    stderr: Floats
    df: Floats
    description: str = ""


def all_but_each(parts: Sequence[Any], outside: Any = None) -> Iterator[Any]:
    """For each summary in turn, the sum of the others, without subtracting and so losing digits."""
    if len(parts) == 1:
        yield parts[0].emptied() if outside is None else outside
        return
    halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    for own, others in (halves, halves[::-1]):
        rest = _total(others)
        yield from all_but_each(own, rest if outside is None else outside + rest)


def _total(parts: Sequence[Any]) -> Any:
    middle = len(parts) // 2
    return _total(parts[:middle]) + _total(parts[middle:]) if middle else parts[0]


class Term(NamedTuple):
    """One sample's weight and sums, an entry a parameter. A ratio is taken to first order."""

    weight: Floats
    sums: Sums

    def times(self, factor: Any) -> "Term":
        return Term(self.weight * factor, self.sums)

    def take(self, positions: Any) -> "Term":
        return Term(self.weight[positions], self.sums.take(positions))

    def variance(self) -> Floats:
        count = self.sums.count
        return self.weight**2 * self.sums.cleaned_sum_of_squares() / (count * (count - 1))
