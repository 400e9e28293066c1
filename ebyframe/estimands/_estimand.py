"""The base of the estimands, and the functions through which the constructors use one.

An estimand says what it needs in its ``Traits``, and returns its named estimates as a ``Contrast``.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from ebyframe._aggregates.column_sums import Depth
from ebyframe._aggregates.kept_rows import KeptRows
from ebyframe._aggregates.summary import ByArm
from ebyframe._input.arms import split_control
from ebyframe._input.columns import read_response
from ebyframe._input.labels import as_names
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_size
from ebyframe._input.table import Table
from ebyframe._parameter_info import (
    ParameterInfo,
    Promise,
    awaited_parameters,
    describe,
    own_columns,
)
from ebyframe._pickling.names import versioned
from ebyframe._standard_errors.design import Design
from ebyframe._standard_errors.influence import InfluenceSample, influence_statistic
from ebyframe._standard_errors.statistic import Statistic, Unbounded
from ebyframe._typing import Array, ColumnLike, Floats, Ints, Label, Mask, PerParameter, UseOfY

# Whether an estimand heeds the weights is tried on at most this many rows, and at least that many.
_PROBE_ROWS = 256
_FEWEST_PROBE_ROWS = 10
# The trial weights are the ranks to plus and minus this power, so nearly all lies at one end.
_PROBE_POWER = 8


@dataclass(frozen=True)
class Traits:
    """An estimand's traits say what input it needs, and what its intervals assume."""

    use_of_y: UseOfY
    # The types of summary that a user may give in place of rows.
    takes: type | tuple[type, ...] = ()
    # Whether its estimates are sums of means, which can allow for a value not yet seen.
    has_terms: bool = True
    # Whether a parameter keeps its meaning when other columns are dropped.
    columnwise: bool = True
    # Whether it computes from the rows themselves, and not from totals.
    needs_rows: bool = False
    # Whether its summary is the rows of one whole table, which no batch can add to.
    is_whole: bool = False
    # Whether it knows how large a value not yet seen can be, and so always allows for one.
    has_limits: bool = False
    # The model under which Student's interval is exact, in words, if there is one.
    gaussian_model: str | None = None
    # The same for an interval from a given sigma.
    subgaussian_model: str | None = None
    # What an asymptotic interval needs, besides enough rows.
    large_sample_model: str = "independent rows"

    @classmethod
    def of_rows(cls, use_of_y: UseOfY) -> Self:
        """Return the traits of an estimand that gives influence values."""
        return cls(use_of_y, columnwise=False, needs_rows=True, is_whole=True)

    def under(self, design: Design) -> Self:
        """Return these traits of plain rows as they are under a design.

        With clusters, weights or strata no interval is exact, and no summary will do for the rows.
        """
        if design.is_plain:
            return self
        if design.clusters is not None:
            model = "independent clusters, each complete when it is counted"
        elif design.weights is not None:
            model = "independent rows, with weights that say how many units each stands for"
        else:
            model = self.large_sample_model
        if design.strata:
            model += ", in strata that the treatment does not affect"
        return replace(
            self,
            takes=(),
            columnwise=False,
            gaussian_model=None,
            subgaussian_model=None,
            large_sample_model=model,
        )


@dataclass(frozen=True, eq=False)
class Contrast:
    """A contrast holds the statistic of K parameters, with what a report must know about them."""

    statistic: Statistic
    names: pd.Index
    # What is estimated, in words for the reader.
    description: str
    # One of "level", "arm level", "comparison" and "other", as in ``ParameterInfo``.
    kind: str
    # The places of the columns behind each parameter, of shape (K, n_columns_each). None says that
    # each column is one parameter, and a width of 0 that the columns are not known.
    sources: Ints | None = None
    # The arms under whose names the parameters are repeated.
    arms: tuple[Label, ...] = ()
    # For each doubt that the estimand has found, the parameters that it concerns.
    doubts: Mapping[str, Mask] = field(default_factory=dict)
    # Whether the data plainly deny the estimand's Gaussian model.
    denies_model: bool = False
    # The least and the greatest possible value.
    space: tuple[Floats | float, Floats | float] = (-np.inf, np.inf)
    # Whether the intervals are exact with no model, as those of a proportion are.
    is_exact: bool = False
    # The remarks in the description that only say how the input was read.
    notes: tuple[str, ...] = ()


def describe_contrast(
    contrast: Contrast, summary: Any, promise: Promise, **extra: Any
) -> ParameterInfo:
    """Return the public description of a contrast. ``extra`` adds fields, or overrules."""
    statistic = contrast.statistic
    sources = own_columns(len(contrast.names)) if contrast.sources is None else contrast.sources
    extra.setdefault("space", contrast.space)
    if statistic.compared is not None:
        extra.setdefault("compared", statistic.compared)
    if statistic.n_clusters is not None:
        extra.setdefault("n_clusters", statistic.n_clusters)
    if statistic.left_out is not None:
        _, rows_left_out, _ = statistic.left_out
        extra.setdefault("n_left_out", rows_left_out)
    info = describe(
        summary.names,
        statistic.estimate,
        promise,
        names=contrast.names,
        sources=sources if sources.size else None,
        count=statistic.count,
        change=statistic.change,
        arms=contrast.arms,
        description=contrast.description,
        _notes=contrast.notes,
        kind=contrast.kind,
        doubts=contrast.doubts,
        **extra,
    )
    if isinstance(summary, ByArm) and summary.awaited and contrast.kind != "other":
        # The arms that have yet to appear will bring parameters, and those count from the start.
        n_awaited = awaited_parameters(info, len(summary.parts), len(summary.awaited))
        return replace(info, n_awaited=n_awaited)
    return info


# A parameter for each pair of columns


def check_pairs(names: pd.Index, owner: str) -> None:
    """Refuse columns that make no pair, or too many pairs to hold."""
    if len(names) < 2:
        raise ValueError(
            f"{owner} needs two columns to compare, and X has n_features=1: {listing(names)}."
        )
    check_size(
        len(names) * (len(names) - 1) // 2,
        f"Every pair of {len(names):,} columns",
        "Pass fewer columns, chosen before the data are seen, or fit one block of columns at a "
        "time and give each reporter the whole count as n_parameters. Paired takes a baseline.",
    )


def column_pairs(names: pd.Index, owner: str) -> Ints:
    """Return the places of each column and every later one, of shape (n_pairs, 2)."""
    check_pairs(names, owner)
    # This is np.triu_indices in 32 bits, without its square mask.
    places = np.arange(len(names), dtype=np.int32)
    first = np.repeat(places, places[::-1])
    second = np.concatenate([places[at + 1 :] for at in range(len(names))])
    return np.array([first, second]).T


def pair_names(columns: pd.Index, pairs: Ints) -> pd.Index:
    """Return the name ``(column, minus)`` of each pair of places."""
    levels = [columns.to_flat_index()] * 2
    return pd.MultiIndex(levels, pairs.T, names=["column", "minus"], verify_integrity=False)


# A parameter for each arm and column


def check_arms(n_arms: int, names: pd.Index) -> None:
    """Refuse more parameters than can be held."""
    way_out = "Pass fewer arms or columns, chosen before the data are seen."
    check_size(n_arms * len(names), f"{len(names):,} columns, {n_arms:,} times over,", way_out)


def arm_names(arms: Sequence[Label], columns: pd.Index) -> pd.Index:
    """Return the names ``(arm, column)``, arm by arm."""
    levels = [pd.Index(arms, tupleize_cols=False), columns.to_flat_index()]
    codes = np.divmod(np.arange(len(arms) * len(columns)), len(columns))
    return pd.MultiIndex(levels, codes, names=["arm", "column"])


def for_each_arm(
    arms: Sequence[Label],
    statistics: list[Statistic],
    names: pd.Index,
    description: str,
    kind: str,
    sources: Ints | None = None,
) -> Contrast:
    """Join a statistic for each arm in one contrast. ``names`` and ``sources`` are of one arm."""
    if sources is None:
        sources = np.arange(len(names))[:, None]
    return Contrast(
        Statistic.join(statistics),
        arm_names(arms, names),
        description,
        kind,
        sources=np.concatenate([sources] * len(arms)),
        arms=tuple(arms),
    )


def against_control(
    summary: ByArm,
    control: Label,
    compare: Callable[..., Statistic],
    names: pd.Index,
    quantity: str,
    *,
    complete: bool,
    sources: Ints | None = None,
) -> Contrast:
    """Compare each other arm with the control, by ``compare(that arm's summary, the control's)``.

    With one other arm the parameters keep ``names``. Until the data are ``complete``, the control
    or the others may be yet to appear, and then there is no evidence.
    """
    control, others, description = compared_arms(summary.arms, control, quantity, complete=complete)
    check_arms(len(others), names)
    if control in summary.parts and others:
        statistics = [compare(summary.parts[arm], summary.parts[control]) for arm in others]
    else:
        statistics = [Statistic.unknown(len(names))] * max(len(others), 1)
    if len(others) > 1:
        return for_each_arm(others, statistics, names, description, "comparison", sources)
    return Contrast(statistics[0], names, description, "comparison", sources)


def compared_arms(
    arms: list[Label], control: Label, quantity: str, *, complete: bool
) -> tuple[Label, list[Label], str]:
    """Return the control, the other arms, and their comparison in words."""
    control, others = split_control(arms, control, complete=complete)
    named = listing(others) if others else "any other arm"
    return control, others, f"{quantity}, arm {named} against control {control!r}"


# The base class


@versioned
class Estimand(BaseEstimator):
    """Base of what a constructor can estimate. Subclass it for a statistic of your own.

    A subclass defines ``_estimate(X, y, share)``. ``X`` is a float array with no missing value,
    ``y`` an array or None, and ``share`` each row's share of the population, so that ``share @ X``
    is the mean. It returns the estimates, and each row's influence on each: how fast the estimate
    moves as share is shifted to that row from all the rows. To save memory it may yield such
    pairs, for a block of parameters at a time. :func:`ebyframe.testing.check_estimand` tests it.

    The design alone turns the influence values into a standard error (Deville, Survey Methodology
    1999), so the statistic has clusters, weights and segments without knowing of them. Intervals
    are asymptotic, and assume a smooth statistic whose influence values have a finite variance.
    They need the rows in memory, and a sample size fixed in advance. With ``nan_policy="omit"``
    a row that lacks any value is left out.

    There is a parameter for each column, unless the subclass defines ``_names(columns)``.

    Parameters
    ----------
    clusters, weights : label, optional
        As for :class:`Mean`.

    Attributes
    ----------
    parameter_space : pair
        The least and greatest possible value. Intervals are symmetric in the logarithm of the
        distance from each finite end, and so stay between them.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.classical import RobustCI
    >>> from ebyframe.estimands import Estimand
    >>> class Variance(Estimand):
    ...     parameter_space = (0, np.inf)
    ...     def _estimate(self, X, y, share):
    ...         squares = (X - share @ X) ** 2
    ...         return share @ squares, squares - share @ squares
    >>> X = np.random.default_rng(0).normal(0, 2, size=(500, 1))
    >>> np.round(RobustCI(Variance()).fit(X).interval(0.05), 2).ravel()
    array([3.57, 5.13])
    """

    parameter_space: tuple[float, float] = (-np.inf, np.inf)

    def __init__(self, *, clusters: Label = None, weights: Label = None) -> None:
        self.clusters = clusters
        self.weights = weights

    def _estimate(
        self, X: Floats, y: Array | None, share: Floats
    ) -> tuple[ArrayLike, ArrayLike] | Iterator[tuple[ArrayLike, ArrayLike]]:
        raise NotImplementedError(f"{type(self).__name__} must define _estimate(X, y, share).")

    def _names(self, columns: pd.Index) -> pd.Index | Sequence[Label]:
        return columns

    # The next three take the route of influence values. An estimand that can do with totals, which
    # merge over batches, replaces them. Each estimand has its own type of summary.

    @property
    def _traits(self) -> Traits:
        return Traits.of_rows("optional").under(design_of(self))

    def _summarize(self, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> Any:
        """Reduce a table to what the estimates need.

        ``omit`` allows missing values, and ``depth`` says which moments the method will read.
        """
        design = design_of(self)
        X = design.metric_columns(table).to_array(allow_nan=omit)
        response = None if y is None else read_response(table, y, omit)
        rows = design.rows(table, X, response)
        if design.weights is not None:
            _require_use_of_share(self, rows.usable().take(slice(_PROBE_ROWS)))
        return rows

    def _contrast(self, summary: Any, sigma: PerParameter | None, *, complete: bool) -> Contrast:
        """Turn a summary into named estimates with their standard errors.

        ``sigma`` is a known standard deviation, for the estimands that have a sub-Gaussian model.
        Unless the data are ``complete``, too few of them give no evidence and are no error.
        """
        columns, sources = design_of(self).labelled(summary.names)
        names = as_names(self._names(columns), "parameters")
        rows = summary.usable()
        if len(rows) > 1:
            blocks = [_statistic(rows, *block) for block in influences(self, rows)]
            statistic = Statistic.join(blocks)
        else:
            statistic = Statistic.unknown(len(names), count=len(rows))
        if len(statistic.estimate) != len(names):
            raise ValueError(
                f"{type(self).__name__}._estimate gave {len(statistic.estimate)} estimates for "
                f"{len(names)} names. Define _names(columns) to return a name for each."
            )
        if np.isfinite(self.parameter_space).any():
            statistic = replace(statistic, scale=Unbounded(*self.parameter_space))
        if not names.equals(columns):
            # Nothing says which columns a parameter with a name of its own comes from.
            sources = np.empty((len(names), 0), dtype=int)
        description = type(self).__name__
        return Contrast(statistic, names, description, "other", sources, space=self.parameter_space)


def design_of(estimand: Estimand) -> Design:
    """Return the design that an estimand's arguments name. Not every one has those arguments."""
    strata = getattr(estimand, "strata", None)
    if not isinstance(strata, list | pd.Index):
        strata = [] if strata is None else [strata]
    clusters = getattr(estimand, "clusters", None)
    return Design(clusters, getattr(estimand, "weights", None), tuple(strata))


def design_arguments(estimand: Estimand) -> dict[str, Any]:
    """Return the arguments that name an estimand's design, to give another the same one."""
    return {entry.name: getattr(estimand, entry.name) for entry in fields(Design)}


def traits_of(estimand: Estimand) -> Traits:
    return estimand._traits


def summary_for(estimand: Estimand, table: Table, y: ColumnLike, omit: bool, depth: Depth) -> Any:
    """Take the first step, from a table to a summary."""
    return estimand._summarize(table, y, omit, depth)


def contrast_of(
    estimand: Estimand, summary: Any, sigma: PerParameter | None, *, complete: bool
) -> Contrast:
    """Take the second step, from a summary to estimates with their standard errors."""
    if complete:
        # Paired wraps the summary of its differences.
        design_of(estimand).check(getattr(summary, "summary", summary))
    # Empty or constant samples give NaN or infinity, which later count as no evidence.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return estimand._contrast(summary, sigma, complete=complete)


def influences(estimand: Estimand, rows: KeptRows) -> Iterator[tuple[Floats, Floats]]:
    """Yield what ``_estimate`` gives for some rows, checked, one block of k parameters at a time.

    The estimates have shape (k,). The influence values have shape (n, k), and a mean of 0.
    """
    # A user's code must not change the rows that the fit keeps.
    X = rows.X.view()
    X.flags.writeable = False
    share = rows.share
    returned = estimand._estimate(X, rows.y, share)
    blocks = returned if isinstance(returned, Iterator) else [returned]
    for block in blocks:
        estimate, influence = _checked_block(block, len(X), type(estimand).__name__)
        yield estimate, influence - share @ influence


def _checked_block(block: object, n_rows: int, owner: str) -> tuple[Floats, Floats]:
    if isinstance(block, tuple | list) and len(block) == 2:
        estimate = np.asarray(block[0], dtype=float)
        influence = np.asarray(block[1], dtype=float)
        if influence.ndim == 1:
            influence = influence[:, None]
        if estimate.ndim <= 1 and influence.shape == (n_rows, estimate.size):
            return np.atleast_1d(estimate), influence
    raise TypeError(
        f"{owner}._estimate must return the estimates, and an array of "
        f"influence values with {n_rows} rows and a column for each estimate."
    )


def _statistic(rows: KeptRows, estimate: Floats, influence: Floats) -> Statistic:
    """Return the statistic of the pseudo-values, which are estimate + influence."""
    values = influence + estimate
    # A column that is not finite is made constant, and so gives no evidence.
    values[:, ~np.isfinite(values).all(axis=0)] = 0
    estimate = np.where(np.isfinite(estimate), estimate, np.nan)
    return influence_statistic(rows, estimate, [InfluenceSample(slice(None), values)])


def _require_use_of_share(estimand: Estimand, rows: KeptRows) -> None:
    """Refuse an estimand whose estimates are the same under two opposite sets of weights."""
    if len(rows) < _FEWEST_PROBE_ROWS:
        return
    ranks = np.argsort(np.argsort(rows.X[:, 0])) + 1.0
    favouring_low = replace(rows, weights=ranks**-_PROBE_POWER)
    favouring_high = replace(rows, weights=ranks**_PROBE_POWER)
    with np.errstate(all="ignore"):
        low_estimate, influence = next(influences(estimand, favouring_low))
        high_estimate, _ = next(influences(estimand, favouring_high))
    # An estimate on which every row has the same influence is rightly unchanged.
    if (low_estimate == high_estimate).all() and np.ptp(influence[:, 0]) > 0:
        raise TypeError(
            f"{type(estimand).__name__}._estimate takes no notice of share, so the weights would "
            "be ignored. Write each mean as share @ values."
        )
