"""Moments and Counts, which users pass in place of rows, and their common base with Estimates."""

from collections.abc import Mapping
from functools import cached_property
from typing import (
    Any,
    ClassVar,
    Self,
    TypeGuard,
    overload,
)

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import column_sums
from ebyframe._aggregates.summary import ByArm, Events, Summary, Sums
from ebyframe._input.containers import library_of
from ebyframe._input.labels import as_names, as_series, is_labelled, one_each
from ebyframe._input.messages import refuse, warn
from ebyframe._input.numbers import check_choice, to_floats, whole_numbers
from ebyframe._input.table import PartitionedTable, in_memory
from ebyframe._pickling.names import versioned
from ebyframe._typing import ColumnLike, Floats, Ints, Label, PerParameter, TableLike
from ebyframe.exceptions import DataQualityWarning

_CHECK_EXPORT = "Check the export."
_USE_NAN = "Use NaN where it is unknown."


@versioned
class GivenSummary:
    """This is the base of Moments, Counts and Estimates, the summaries that users make.

    A subclass checks what the user gave, and hands it on as one of the library's own summaries.
    """

    # The attributes that repr shows.
    _shown: ClassVar[tuple[str, ...]]

    def _read_fields(self, names: ColumnLike | None, **fields: PerParameter) -> list[Floats]:
        """Set the names, and return an array for each field."""
        self.names, self._has_labels, arrays = read_fields(type(self).__name__, names, **fields)
        return arrays

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        frame = pd.DataFrame({field: getattr(self, field) for field in self._shown}, self.names)
        return f"{type(self).__name__}\n{frame!r}"


def is_given_summary(X: object) -> TypeGuard[GivenSummary]:
    """Whether X is Moments, Counts or Estimates."""
    return isinstance(X, GivenSummary)


@overload
def summary_of(given: "Moments") -> Sums: ...
@overload
def summary_of(given: "Counts") -> Events: ...
@overload
def summary_of(given: GivenSummary) -> Summary: ...
def summary_of(given: GivenSummary) -> Summary:
    """The library's own form of a summary that the user made."""
    return given._summary().replaced(has_labels=given._has_labels)


def read_fields(
    owner: str, names: ColumnLike | None, **fields: PerParameter
) -> tuple[pd.Index, bool, list[Floats]]:
    """Match the fields of a summary to its columns.

    Returns the columns' names, whether those are labels and not mere positions, and a read-only
    copy of each field with one entry a column. ``owner`` is the class, for messages.
    """
    if names is not None:
        fields = {key: _paired_with(names, value, key) for key, value in fields.items()}
    labelled = [as_series(value, key) for key, value in fields.items() if is_labelled(value)]
    has_labels = names is not None or bool(labelled)
    if has_labels:
        labels = as_names(labelled[0].index if names is None else names, "names")
    else:
        labels = pd.RangeIndex(max(to_floats(value, key).size for key, value in fields.items()))
    if len(labels) == 0:
        raise ValueError(f"{owner} needs at least one column.")
    if names is None and any(len(series) > len(labels) for series in labelled):
        raise ValueError(
            f"The arguments of {owner} carry different labels. Take them from "
            "one table, so that no candidate is lost."
        )
    arrays = []
    for key, value in fields.items():
        array = np.array(one_each(value, labels, key, allow_nan=True))
        array.flags.writeable = False
        arrays.append(array)
    return labels, has_labels, arrays


def _paired_with(names: ColumnLike, field: ColumnLike, argument: str) -> ColumnLike:
    """Return a column from the frame of ``names`` as an array in their order, or else the field.

    Any other Series keeps its labels, among which the names are then looked up.
    """
    if not isinstance(field, pd.Series):
        return field
    rows = field.index
    if not isinstance(names, pd.Series):
        is_array = isinstance(names, np.ndarray | pd.api.extensions.ExtensionArray)
        is_numbered = isinstance(rows, pd.RangeIndex) and rows.name is None
        if is_array and is_numbered and len(names) == len(rows):
            _warn_if_ambiguous(names, rows, np.arange(len(rows)), argument)
        return field
    if rows.names != names.index.names:
        return field
    if rows.equals(names.index):
        return field.array
    if not (rows.is_unique and names.index.isin(rows).all()):
        return field
    # The names may be a column that was sorted or filtered, or they may pick some of the labels.
    same_rows = rows.get_indexer(names.index)
    if len(names) == len(rows) or not names.isin(rows).all():
        return field.array[same_rows]
    _warn_if_ambiguous(names, rows, same_rows, argument)
    return field


def _warn_if_ambiguous(names: ColumnLike, rows: pd.Index, same_rows: Ints, argument: str) -> None:
    """Warn if the names are all row labels, and as such pick other rows than their own."""
    looked_up = rows.get_indexer(as_names(names, "names"))
    if (looked_up >= 0).all() and (looked_up != same_rows).any():
        text = (
            f"names were looked up among the row labels of {argument}, and not paired with it row "
            "by row. To pair them, pass whole columns of one frame; to look them up, pass a list."
        )
        warn([DataQualityWarning(text)])


class Counts(GivenSummary):
    """Successes out of trials, or events over an exposure, to be passed in place of rows.

    ``BetaBinomial``, ``GammaPoisson`` and ``ClopperPearsonCI`` take them. ``a + b`` adds the
    counts of disjoint data, matching columns by label.

    Parameters
    ----------
    count : array-like or Series
        Successes or events, one entry a parameter. NaN, as for a count that was suppressed,
        gives no evidence and still counts in K.
    total : float, array-like or Series
        Trials or exposure. A total of 0 gives no evidence.
    names : array-like, optional
        Parameter names. By default, the labels of a Series among the arguments, or positions.
        Columns of one frame are paired row by row; a list picks from a Series by label.
    exposure : bool, default=False
        Says that ``total`` is an exposure, such as person-years, and the counts are Poisson.
        Without it only ``PoissonCI`` and ``GammaPoisson`` read it so, and the others as trials.
        ``TwoProportionCI("ratio")`` then compares two rates exactly.

    Examples
    --------
    >>> from ebyframe import Counts
    >>> Counts([3, 40], total=100, names=["a", "b"]) + Counts({"b": 2, "a": 1}, total=10)
    Counts
       count  total
    a    4.0  110.0
    b   42.0  110.0
    """

    _shown = ("count", "total")
    exposure = False

    def __init__(
        self,
        count: PerParameter,
        total: PerParameter,
        names: ColumnLike | None = None,
        *,
        exposure: bool = False,
    ) -> None:
        self.exposure = bool(exposure)
        self.count, self.total = self._read_fields(names, count=count, total=total)
        self.count = whole_numbers(self.count, self.names, "count")
        is_impossible = np.isinf(self.total) | (self.total < 0)
        refuse(is_impossible, self.names, "total is negative or infinite", _USE_NAN)
        lacks_total = (self.total == 0) & (self.count > 0)
        refuse(lacks_total, self.names, "count is positive and total 0", _CHECK_EXPORT)

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Counts):
            return NotImplemented
        # Counts of nothing, as at the start of a sum, have no say.
        if self.exposure != other.exposure and self.total.any() and other.total.any():
            raise ValueError(
                "Only one of the Counts has exposure=True, and trials cannot be added to an "
                "exposure. Give it to both or to neither."
            )
        both = summary_of(self) + summary_of(other)
        names = both.names if both.has_labels else None
        return type(self)(both.count, both.total, names, exposure=both.is_exposure)

    def _summary(self) -> Events:
        return Events(self.names, self.count, self.total, self.exposure)


class Moments(GivenSummary):
    """The count, mean and variance of each column, to be passed in place of rows.

    ``a + b`` merges the moments of two disjoint sets of rows, matching columns by label.
    For arms, pass a dict ``{arm: Moments}``. A column whose mean or variance is NaN gives
    no evidence and still counts in K, as does one whose spread is only the rounding of its mean.

    Parameters
    ----------
    count, mean, variance : float, array-like or Series
        One entry a column; the variance has ``ddof=1``. Series are matched by label.
    names : array-like, optional
        Column names. By default, the labels of a Series among the arguments, or positions.
        Columns of one frame are paired row by row; a list picks from a Series by label.
    third_moment, minimum, maximum : float, array-like or Series, optional
        The mean of ``(x - mean) ** 3``, and the extreme values. ``RobustCI`` and
        ``RobustMixture`` need all three, and the first lets the others warn of skewness.

    Examples
    --------
    >>> from ebyframe import Moments
    >>> Moments.from_data([[1.0], [3.0]]) + Moments(count=2, mean=6.0, variance=2.0)
    Moments
       count  mean  variance
    0    4.0   4.0  6.666667
    """

    _shown = ("count", "mean", "variance")

    def __init__(
        self,
        count: PerParameter,
        mean: PerParameter,
        variance: PerParameter,
        names: ColumnLike | None = None,
        *,
        third_moment: PerParameter | None = None,
        minimum: PerParameter | None = None,
        maximum: PerParameter | None = None,
    ) -> None:
        if (minimum is None) != (maximum is None):
            raise ValueError("Give both minimum and maximum, or neither.")
        epsilon = _machine_epsilon(mean, variance)
        optional = {"third_moment": third_moment, "minimum": minimum, "maximum": maximum}
        given = {key: value for key, value in optional.items() if value is not None}
        counts, means, variances, *others = self._read_fields(
            names, count=count, mean=mean, variance=variance, **given
        )
        counts = np.nan_to_num(whole_numbers(counts, self.names, "count"))
        # A tool that takes the mean square less the squared mean may round to just below 0. The cap
        # keeps the square from overflowing.
        least_variance = -8 * epsilon * np.fmin(np.abs(np.nan_to_num(means)), 1e150) ** 2
        refuse(variances < least_variance, self.names, "variance is negative", _CHECK_EXPORT)
        is_infinite = np.isinf(means) | np.isinf(variances)
        refuse(is_infinite, self.names, "mean or variance is infinite", _USE_NAN)
        sums = Sums(
            self.names,
            counts,
            mean=np.where(counts > 0, means, 0.0),
            sum_of_squares=np.where(counts > 1, np.maximum(variances, 0) * (counts - 1), 0),
            rounding=epsilon,
        )
        self._sums = _with_optional_fields(sums, dict(zip(given, others, strict=True)))
        self.count = counts
        self.variance = variances

    @cached_property
    def mean(self) -> Floats:
        """The mean of each column; NaN where it has no rows."""
        return self._sums.estimate

    @cached_property
    def variance(self) -> Floats:
        """The variance of each column, with ``ddof=1``."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self._sums.sum_of_squares / np.maximum(self.count - 1, 0))

    @property
    def third_moment(self) -> Floats | None:
        """The mean of the cubed deviations from the mean, if it is known."""
        if self._sums.sum_of_cubes is None:
            return None
        return self._sums.sum_of_cubes / np.where(self.count > 0, self.count, np.nan)

    @property
    def minimum(self) -> Floats | None:
        """The least value of each column, if it is known."""
        return self._sums.minimum

    @property
    def maximum(self) -> Floats | None:
        """The greatest value of each column, if it is known."""
        return self._sums.maximum

    @classmethod
    def from_data(cls, X: TableLike, *, nan_policy: str = "raise") -> Self:
        """Compute the moments of the columns of X, which may be sparse or a Dask collection."""
        omit = check_choice("nan_policy", nan_policy, ("raise", "omit")) == "omit"
        table = PartitionedTable(X) if library_of(X) == "dask" else in_memory(X)
        sums = table.reduce(lambda part, _: column_sums(part, omit=omit, depth="extremes"), None)
        return cls._of(sums.replaced(has_labels=table.has_labels))

    @classmethod
    def _of(cls, sums: Sums) -> Self:
        """Wrap sums that need no check. Their mean and variance are worked out when asked for."""
        moments = object.__new__(cls)
        moments.names = sums.names
        moments.count = sums.count
        moments._sums = sums
        moments._has_labels = sums.has_labels
        return moments

    def _summary(self) -> Sums:
        return self._sums

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Moments):
            return NotImplemented
        return self._of(summary_of(self) + summary_of(other))

    def __radd__(self, other: int) -> Self:
        # The start value of the built-in sum.
        return self if isinstance(other, int) and other == 0 else NotImplemented


def _machine_epsilon(*fields: PerParameter) -> float:
    """The machine epsilon of the tool that made these fields, to judge by their dtypes."""
    is_single = any(str(getattr(field, "dtype", "")).lower() == "float32" for field in fields)
    return float(np.finfo(np.float32 if is_single else float).eps)


def _with_optional_fields(sums: Sums, fields: dict[str, Floats]) -> Sums:
    """The sums with whichever of third_moment, minimum and maximum were given, once checked."""
    has_rows = sums.count > 0
    for key, values in fields.items():
        refuse(np.isinf(values) & has_rows, sums.names, f"{key} is infinite", _USE_NAN)
    if "third_moment" in fields:
        sum_of_cubes = np.where(sums.count > 1, fields["third_moment"] * sums.count, 0)
        sums = sums.replaced(sum_of_cubes=sum_of_cubes)
    if "minimum" not in fields:
        return sums
    minimum = np.where(has_rows, fields["minimum"], np.inf)
    maximum = np.where(has_rows, fields["maximum"], -np.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        _check_against_range(sums, minimum, maximum)
    return sums.replaced(minimum=minimum, maximum=maximum)


def _check_against_range(sums: Sums, minimum: Floats, maximum: Floats) -> None:
    """Refuse moments that no values between the minimum and the maximum could have.

    If the values reach a above their mean and b below it, the sum of squares is at most n a b, and
    the sum of cubes lies between -b and a times the sum of squares. An export may have been
    rounded, so each bound is loosened by about a hundredth.
    """
    slack = 0.01 * np.abs(maximum - minimum) + 1e-6 * np.abs(sums.mean)
    above = maximum - sums.mean + slack
    below = sums.mean - minimum + slack
    is_outside = (above < 0) | (below < 0)
    is_too_variable = sums.sum_of_squares > 1.01 * sums.count * above * below
    refuse(
        (is_outside | is_too_variable) & (sums.count > 0),
        sums.names,
        "The mean and variance cannot be those of values between minimum and maximum",
        _CHECK_EXPORT,
    )
    if sums.sum_of_cubes is None:
        return
    is_too_skewed = sums.sum_of_cubes > above * sums.sum_of_squares
    is_too_skewed |= -sums.sum_of_cubes > below * sums.sum_of_squares
    refuse(
        is_too_skewed & (sums.cleaned_sum_of_squares() > 0),
        sums.names,
        "third_moment is too large for values between minimum and maximum",
        "It is the mean of (x - mean) ** 3.",
    )


class OrderedArms(dict[Any, Any]):
    """A dict of arms whose order counts, as a categorical's does: the first is the control."""


def with_first_as_control(arms: Mapping[Label, Moments | Counts]) -> OrderedArms:
    """Return the arms' summaries as a dict that declares their order."""
    return OrderedArms(arms)


def read_summaries_by_arm(arms: Mapping[Label, Moments | Counts]) -> ByArm:
    """Check a dict of summaries, and put the columns of every arm in one order."""
    if not arms or not all(isinstance(part, Moments | Counts) for part in arms.values()):
        raise TypeError(
            "A dict passed as X must map each arm to its Moments or Counts. For columns of raw "
            "rows, pass pandas.DataFrame(X)."
        )
    # For a label that is a sequence, isna gives an array.
    if any(pd.isna(arm) is True for arm in arms):
        raise ValueError("An arm's label in X is missing. Label that arm or leave it out.")
    # Moments and Counts may be mixed, so the parts share no one type.
    parts: dict[Label, Any] = {arm: summary_of(part) for arm, part in arms.items()}
    labelled = [part for part in parts.values() if part.has_labels]
    reference = labelled[0] if labelled else next(iter(parts.values()))
    parts = {arm: part.aligned(reference.names, "the first arm") for arm, part in parts.items()}
    declared = tuple(arms) if isinstance(arms, OrderedArms) else ()
    return ByArm(parts, declared).replaced(has_labels=bool(labelled))
