"""What a fit says of its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ebyframe._typing import Array, Floats, Ints, Label, Mask

# A default that ParameterInfo spreads out into an array of NaN.
# Earlier releases stored these notes only as part of a description.
_NOTES_ONCE_UNRECORDED = (" (over rows, not over clusters)", " (totals read as trials)")
_UNKNOWN: Any = np.nan


class Interval(NamedTuple):
    """Lower and upper endpoints. An empty set is ``(inf, -inf)``."""

    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Promise:
    """A promise says on what terms a constructor's intervals cover, for reports to put into words.

    Attributes
    ----------
    exact
        Whether coverage holds in finite samples, and not only asymptotically.
    assumption
        The words that follow "assumes".
    caveat
        Any further sentences.
    anytime
        Whether coverage holds at any stopping time, and not only at a fixed sample size.
    """

    exact: bool
    assumption: str
    caveat: str = ""
    anytime: bool = False

    def noting(self, caveat: str) -> "Promise":
        """Return this promise with one more sentence in its caveat."""
        return replace(self, caveat=f"{self.caveat} {caveat}".strip())

    def __str__(self) -> str:
        kind = "exact" if self.exact else "asymptotic"
        when = "at any stopping time" if self.anytime else "for a sample size fixed in advance"
        return f"This is {kind}, holds {when}, and assumes {self.assumption}. {self.caveat}".strip()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParameterInfo:
    """What a fit says of its parameters. Every fitted estimator has one, as ``parameter_info_``.

    It cannot be changed, and it is the way for a custom selector or reporter to learn about a
    fit. Each array has one entry a parameter.

    Attributes
    ----------
    names : pandas.Index
        The parameters' names.
    estimate : ndarray
        Their point estimates.
    space : Interval
        Their least and greatest possible values.
    count : ndarray
        The rows, trials or exposure behind each; NaN where that is unknown.
    n_clusters : ndarray
        The clusters behind each; NaN where the rows are not in clusters.
    n_left_out : ndarray
        The rows left out because their stratum lacks one side of a comparison, which for a gap are
        the segment's own; NaN without strata.
    informed : ndarray of bool
        False where the data give no evidence, so that the interval is the whole space.
    columns : pandas.Index
        The columns of the data.
    sources : ndarray or None
        The positions of the columns behind each parameter, a row a parameter; None if unknown.
    arms : tuple
        The arms in the names, where those are ``(arm, column)``.
    description : str
        What the parameters are, in words.
    kind : {"level", "arm level", "comparison", "other"}
        Whether they belong to all the rows, to one arm, or to the change between arms.
    promise
        Has ``exact``, ``anytime`` and ``assumption``, and prints as a sentence.
    doubts : dict
        For each check that the data failed, a mask of the parameters concerned.
    columnwise : bool
        Whether a parameter keeps its meaning when other columns are dropped.
    has_gaps : bool
        Whether an interval may hold values that its p-value rules out.
    complete : bool
        False while batches or looks arrive, so that an arm may be yet to come.
    n_awaited : int
        How many more parameters are to come with arms that were declared and not yet seen.
    side : ndarray of int
        1 where the data set only the lower end, -1 where only the upper, and otherwise 0.
    change : ndarray
        A number with the sign of each effect, 0 where there is none but for rounding, and NaN
        where that is unknown. It may be known where the estimate is not.
    compared : ndarray
        Two rows, with the values that a comparison sets side by side: the arm's or segment's own,
        and that of the control or the rest. NaN where there are none.
    no_effect : ndarray
        The value that a selector's null of 0 stands for: 1 for a ratio of proportions, else 0.
    equal_tails : bool
        Whether each end of an interval is missed with probability at most half the level.
    at_horizon : bool
        Whether an experiment with a planned end has reached it.

    Examples
    --------
    >>> from ebyframe import BY, Moments
    >>> info = BY().fit(Moments([40, 90], 1.0, 4.0, names=["a", "b"])).parameter_info_
    >>> info.description, info.count, info.informed
    ('mean', array([40., 90.]), array([ True,  True]))
    """

    names: pd.Index
    estimate: Floats
    space: Interval
    count: Floats
    informed: Mask
    columns: pd.Index
    sources: Ints | None
    promise: Promise
    arms: tuple[Label, ...] = ()
    description: str = ""
    kind: Literal["level", "arm level", "comparison", "other"] = "other"
    doubts: Mapping[str, Mask] = field(default_factory=dict)
    columnwise: bool = True
    has_gaps: bool = False
    complete: bool = True
    n_awaited: int = 0
    side: Ints = field(default_factory=lambda: np.zeros(1, int))
    change: Floats | None = None
    no_effect: Floats = field(default_factory=lambda: np.zeros(1))
    equal_tails: bool = False
    at_horizon: bool = False
    n_clusters: Floats = _UNKNOWN
    compared: Floats = _UNKNOWN
    n_left_out: Floats = _UNKNOWN
    # The remarks in the description that say how the input was read, and change no parameter.
    _notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        # Broadcasting gives read-only views, and lets one value stand for all the parameters.
        def each(values: ArrayLike, dtype: type = float) -> Array:
            return np.broadcast_to(np.asarray(values, dtype), len(self.names))

        vars(self).update(
            estimate=each(self.estimate),
            space=Interval(*map(each, self.space)),
            count=each(self.count),
            n_clusters=each(self.n_clusters),
            n_left_out=each(self.n_left_out),
            compared=np.broadcast_to(np.asarray(self.compared, float), (2, len(self.names))),
            no_effect=each(self.no_effect),
            side=each(self.side, int),
            change=each(self.estimate if self.change is None else self.change),
            informed=each(self.informed, bool),
            doubts={key: each(mask, bool) for key, mask in self.doubts.items() if np.any(mask)},
        )

    def __setstate__(self, state: dict[str, object]) -> None:
        # A pickle of an earlier release lacks some fields, whose defaults must be spread out.
        vars(self).update(state)
        if "_notes" not in state:
            notes = tuple(note for note in _NOTES_ONCE_UNRECORDED if note in self.description)
            vars(self).update(_notes=notes)
        self.__post_init__()

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<ParameterInfo: {len(self):,} parameters; {self.description or 'no description'}>"


@lru_cache(maxsize=1)
def own_columns(size: int) -> Ints:
    """Return the ``sources`` where parameter i comes from column i alone, of shape (size, 1).

    It is cached because every batch of a wide stream asks for it.
    """
    return np.broadcast_to(np.arange(size)[:, None], (size, 1))


def describe(columns: pd.Index, estimate: Floats, promise: Promise, **fields: Any) -> ParameterInfo:
    """Make a ``ParameterInfo``, in which any other field may be given as one value for all.

    Where there are as many estimates as columns, each is by default taken for its column's.
    """
    size = len(estimate)
    is_one_per_column = size == len(columns)
    defaults = {
        "names": columns if is_one_per_column else pd.RangeIndex(size),
        "sources": own_columns(size) if is_one_per_column else None,
        "space": (-np.inf, np.inf),
        "count": np.nan,
        "informed": True,
    }
    return ParameterInfo(columns=columns, estimate=estimate, promise=promise, **(defaults | fields))


def notes_of(*infos: ParameterInfo) -> tuple[str, ...]:
    """Return the distinct notes on how the input was read."""
    return tuple(dict.fromkeys(note for info in infos for note in info._notes))


def have_same_parameters(first: ParameterInfo, second: ParameterInfo) -> bool:
    """Return whether two fits estimate the same things, however their input was read."""
    return _without_notes(first) == _without_notes(second) and first.names.equals(second.names)


def _without_notes(info: ParameterInfo) -> str:
    description = info.description
    for note in info._notes:
        description = description.replace(note, "")
    return description


def doubted(info: ParameterInfo, *doubts: str) -> Mask:
    """Return a mask of the parameters that have any of these doubts."""
    is_doubted = np.zeros(len(info), dtype=bool)
    for doubt in doubts:
        if doubt in info.doubts:
            is_doubted |= info.doubts[doubt]
    return is_doubted


def with_doubt(info: ParameterInfo, doubt: str, mask: ArrayLike = True) -> ParameterInfo:
    """Return a description with a doubt about the parameters in the mask, by default all."""
    if not np.any(mask):
        return info
    return replace(info, doubts={**info.doubts, doubt: np.asarray(mask)})


def columns_behind(info: ParameterInfo, selected: Mask) -> Mask:
    """Return a mask of the columns that the selected parameters come from.

    Where the sources are not known, any parameter is taken to come from every column.
    """
    if info.sources is None:
        return np.full(len(info.columns), selected.any())
    is_behind = np.zeros(len(info.columns), dtype=bool)
    is_behind[info.sources[selected]] = True
    return is_behind


def awaited_parameters(info: ParameterInfo, n_seen: int, n_awaited: int) -> int:
    """Return how many parameters a fit to ``n_seen`` arms will gain with ``n_awaited`` more."""
    # A fit to one arm has the parameters of its first comparison already.
    if n_seen == 1 and info.kind == "comparison" and not info.arms:
        n_awaited = max(n_awaited - 1, 0)
    n_arms_in_names = len(info.arms) or 1
    return n_awaited * len(info) // n_arms_in_names
