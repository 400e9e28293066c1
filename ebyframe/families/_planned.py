"""An e-value that spends most of its stake on an experiment's planned end.

At the share f of the planned rows, ``W(f) = z sqrt(f)`` is asymptotically a Brownian motion under
the true parameter. ``B = (|W(1)| - c)_+^2``, scaled to have mean 1, is an e-value at the end. Its
expectation given the looks so far is a martingale with mean 1, and so is an e-value at any
stopping time. Only two looks bear on ``W(1)``: the last before the horizon, and the first at or
past it. "A planned end" in doc/methods.rst has the details.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._aggregates.summary import ByArm, Events, Sums
from ebyframe._base.batch import Batch
from ebyframe._base.ci import CIConstructor, EValueFamily, keeper_of, kept_by
from ebyframe._base.keepers import AcceptedInput, Keeper, Totals
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.design import is_sorted
from ebyframe._diagnostics.doubts import PAST_HORIZON
from ebyframe._input.numbers import check_positive
from ebyframe._input.table import PartitionedTable, Source, Table
from ebyframe._intervals.pivot import Pivot
from ebyframe._intervals.siblings import PooledArms
from ebyframe._numerics.bentkus import best_threshold, log_expected_evalue
from ebyframe._numerics.tails import student_log_tail
from ebyframe._parameter_info import ParameterInfo, with_doubt
from ebyframe._typing import ColumnLike, Floats, Ints, Label, Mask
from ebyframe.estimands._estimand import Estimand
from ebyframe.estimands._estimation import Estimation, robust_estimation, studentize
from ebyframe.families._mixture import MixtureBoundary

# The share staked on the planned end. The rest lets a large effect stop early.
_PLANNED_SHARE = 0.75


class Snapshot(NamedTuple):
    """The pivot at one look, with its parameters' names and a mask of those that still need it."""

    pivot: Pivot
    names: pd.Index
    mask: Mask

    def positions(self, names: pd.Index) -> Ints:
        """Return where each name is in the snapshot, or -1 if it is absent or masked out."""
        is_same = names.equals(self.names)
        positions = np.arange(len(names)) if is_same else self.names.get_indexer(names)
        return np.where(self.mask[positions], positions, -1)


def _is_held(snapshots: tuple[Snapshot, ...], names: pd.Index) -> Mask:
    """Mark the parameters that one of the snapshots holds."""
    is_held = np.zeros(len(names), dtype=bool)
    for snapshot in snapshots:
        is_held |= snapshot.positions(names) >= 0
    return is_held


def _has_shape(data: Source) -> bool:
    """Say whether the data give the skewness and the extremes that the allowance for skew needs."""
    parts = data.parts.values() if isinstance(data, ByArm) else [data]
    return all(
        isinstance(part, Table | PartitionedTable | Events)
        or (isinstance(part, Sums) and not part.missing_shape())
        for part in parts
    )


@dataclass(frozen=True, eq=False)
class PlannedTotals:
    """The keeper of :class:`PlannedMixture`: the totals so far, and the looks around the horizon.

    Parameters can reach the horizon at different looks, so each of ``before``, ``after`` and
    ``lost`` is a tuple of snapshots that holds a parameter at most once.

    Attributes
    ----------
    is_undecided : bool
        Whether the first data are still to decide if the allowance for skew is made.
    before, after
        Each parameter's last look before the horizon, and its first at or past it.
    lost
        The parameters that passed the horizon with no look to bridge from.
    n_rows : int
        The number of rows that came as tables in memory.
    pivot, info
        The pivot and the description at the latest look; None before the first.
    """

    totals: Totals[Estimation, Any]
    is_undecided: bool
    before: tuple[Snapshot, ...] = ()
    after: tuple[Snapshot, ...] = ()
    lost: tuple[Snapshot, ...] = ()
    n_rows: int = 0
    pivot: Pivot | None = None
    info: ParameterInfo | None = None

    @property
    def settings(self) -> Settings:
        return self.totals.settings

    @property
    def accepted_input(self) -> AcceptedInput:
        return self.totals.accepted_input

    def merge_batch(self, batch: Batch) -> Self:
        """Take a look after the batch, and first one at the horizon if its rows cross that."""
        state = self._decided(batch)
        data = batch.data
        # Separate fits may each be a look, so one cannot be bridged from the look before.
        knows_path = batch.step != "fit"
        if not isinstance(data, Table):
            return state._after_look(batch, knows_path=knows_path)
        state = replace(state, n_rows=self.n_rows + data.n_rows)
        rows_to_horizon = int(np.ceil(self.settings.horizon or 0)) - self.n_rows
        if not 0 < rows_to_horizon < data.n_rows:
            return state._after_look(batch, knows_path=knows_path)

        y = data.align_rows(self.totals.used(batch.y))
        whole = replace(batch, data=data.rows(0, data.n_rows), y=y)
        if not _is_shuffled(data):
            return state._after_look(whole, knows_path=knows_path)
        first_rows = data.rows(0, rows_to_horizon).replaced(is_part=True)
        head = replace(batch, data=first_rows, y=_first(y, rows_to_horizon), step="batch")
        at_horizon = state._after_look(head, knows_path=True)
        # The totals come from the whole batch, which is checked as a whole.
        at_horizon = replace(at_horizon, totals=state.totals)
        return at_horizon._after_look(whole, knows_path=knows_path)

    def _decided(self, batch: Batch) -> Self:
        """Settle ``robust="auto"`` by the first batch that has data."""
        if not self.is_undecided or batch.is_empty:
            return self
        estimation = self.totals.reducer
        pads = estimation.traits.has_terms and _has_shape(batch.data)
        totals = replace(self.totals, reducer=replace(estimation, pads=pads))
        return replace(self, totals=totals, is_undecided=False)

    def _after_look(self, batch: Batch, *, knows_path: bool) -> Self:
        """Merge the batch, and file the new pivot for the parameters that had yet to end."""
        totals = self.totals.merge_batch(batch)
        if batch.siblings is not None:
            totals = replace(totals, reducer=replace(totals.reducer, siblings=batch.siblings))
        pivot, info = studentize(totals, has_slack=True)
        share = pivot.count / (self.settings.horizon or np.inf)
        is_running = info.informed & ~_is_held(self.after + self.lost, info.names)
        is_early = is_running & (share < 1)
        is_lost = np.zeros_like(is_running) if knows_path else is_running & (share > 1)
        has_ended = is_running & ~is_early & ~is_lost
        return replace(
            self,
            totals=totals,
            before=_with_snapshot(self.before, Snapshot(pivot, info.names, is_early)),
            after=_with_snapshot(self.after, Snapshot(pivot, info.names, has_ended)),
            lost=_with_snapshot(self.lost, Snapshot(pivot, info.names, is_lost)),
            pivot=pivot,
            info=replace(info, at_horizon=bool((share >= 1).any())),
        )


def siblings_after(
    template: CIConstructor,
    fitted: Mapping[Label, CIConstructor],
    batches: Mapping[tuple[Label, ...], Batch],
) -> PooledArms | None:
    """Return how randomized arms will vary in all the segments, once each has its batch.

    ``PlannedMixture`` takes its look as it gets the rows, so it must be told beforehand. For any
    other template of the segments' fits the result is None.
    """
    unfitted = keeper_of(template)
    if not (isinstance(unfitted, PlannedTotals) and unfitted.totals.reducer.randomized):
        return None
    totals = {key: kept_by(member).totals for key, member in fitted.items()}
    for key, batch in batches.items():
        totals[key] = totals.get(key, unfitted.totals).merge_batch(batch)
    summaries = [each.summary for each in totals.values()]
    return unfitted.totals.reducer.among_segments(summaries).siblings


def _with_snapshot(earlier: tuple[Snapshot, ...], new: Snapshot) -> tuple[Snapshot, ...]:
    """Add a snapshot, which takes its parameters from the earlier ones. Empty ones are dropped."""
    kept = [old._replace(mask=old.mask & (new.positions(old.names) < 0)) for old in earlier]
    return tuple(snapshot for snapshot in [*kept, new] if snapshot.mask.any())


def _first(y: ColumnLike, size: int) -> ColumnLike:
    """Return the first entries of y by position, or None if there is no y."""
    by_position: ColumnLike = getattr(y, "iloc", y)
    return None if y is None else by_position[:size]


def _is_shuffled(table: Table) -> bool:
    """Say whether no column looks sorted, so that the first rows can be the first to arrive."""
    if table.is_sparse:
        return False
    try:
        return not any(
            is_sorted(np.asarray(panel, float), strictly=True).any() for _, panel in table.panels()
        )
    except (TypeError, ValueError):
        # Columns of text, such as clusters, have an order that cannot be checked.
        return False


class PlannedMixture(EValueFamily):
    """For an experiment with a last day: valid at any stopping time, and narrowest at the end.

    Three quarters of the e-value is what a Bentkus-type e-value at the horizon is expected to
    be, given the looks so far; the rest is :class:`StudentMixture`. A look that overshoots keeps
    the gain, and a :class:`~ebyframe.sequential.Monitor` ends there. It is asymptotic, and
    assumes independent rows in order of arrival, and with arms a split that stays the same. The
    manual has the proof.

    Parameters
    ----------
    estimand : estimand, optional
        What to estimate; ``Mean()`` by default.
    horizon : float
        The number of rows at which the experiment ends, over both arms, fixed beforehand.
    tune_alpha : float, default=0.01
        The level at which the interval is tightest.
    side : {"both", "lower", "upper"}, default="both"
        The finite ends.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.
    robust : "auto" or bool, default="auto"
        Whether to make the allowance for skew of :class:`RobustMixture`. "auto" makes it unless
        the data are moments that lack their shape, or the estimand is ``Coefficients``.
    randomized : bool, default=False
        As for :class:`~ebyframe.classical.RobustCI`. It needs that allowance.

    Examples
    --------
    >>> from ebyframe import Moments
    >>> from ebyframe.families import NormalMixture, PlannedMixture
    >>> last_look = Moments(count=[10**6], mean=0.0, variance=1e6)
    >>> for family in (NormalMixture(horizon=10**6), PlannedMixture(horizon=10**6)):
    ...     print(family.fit(last_look).interval(0.01).upper.round(2))
    [3.57]
    [3.07]
    """

    def __init__(
        self,
        estimand: Estimand | None = None,
        *,
        horizon: float,
        tune_alpha: float = 0.01,
        side: str = "both",
        nan_policy: str = "raise",
        robust: bool | str = "auto",
        randomized: bool = False,
    ) -> None:
        self.estimand = estimand
        self.horizon = horizon
        self.tune_alpha = tune_alpha
        self.side = side
        self.nan_policy = nan_policy
        self.robust = robust
        self.randomized = randomized

    def _keeper(self, settings: Settings) -> Keeper:
        estimation = robust_estimation(self)
        is_undecided = isinstance(self.robust, str) and not estimation.randomized
        estimation = replace(estimation, pads=not is_undecided and bool(self.robust))
        return PlannedTotals(Totals(settings, estimation), is_undecided)

    def _describe(self) -> ParameterInfo:
        check_positive("horizon", self._settings.horizon)
        if self.robust not in ("auto", True, False):
            raise ValueError(f"robust must be 'auto', True or False; got {self.robust!r}.")
        kept = self._kept
        self.stderr_ = kept.pivot.stderr
        return with_doubt(kept.info, PAST_HORIZON, _is_held(kept.lost, kept.info.names))

    def _brownian_point(
        self, snapshots: tuple[Snapshot, ...], theta: Floats, index: Ints
    ) -> tuple[Floats, Floats]:
        """Return the share f of the horizon, and ``W(f)``, at each parameter's snapshot.

        Both are 0, where the motion starts, for a parameter that has no snapshot.
        """
        side = self._settings.side
        horizon = self._settings.horizon or np.inf
        share = np.zeros(len(index))
        motion = np.zeros(len(index))
        for snapshot in snapshots:
            pivot = snapshot.pivot
            positions = snapshot.positions(self.parameter_names_)[index]
            is_held = positions >= 0
            held = positions[is_held]
            score = pivot.score(theta[is_held], held, side)
            # A two-sided score has no sign, and a bridge between two looks needs one.
            sign = np.sign(pivot.estimate[held] - theta[is_held] if side == "both" else score)
            # The t statistic becomes the normal score that has the same tail.
            z = -sign * special.ndtri_exp(student_log_tail(np.abs(score), pivot.df[held]))
            share[is_held] = pivot.count[held] / horizon
            motion[is_held] = z * np.sqrt(share[is_held])
        return share, motion

    def _law_at_horizon(self, theta: Floats, index: Ints) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation of ``W(1)``, which is normal given the looks.

        Between looks at f < 1 <= h it lies on a Brownian bridge. With ``w = (1 - f) / (h - f)``
        its mean is ``(1 - w) W(f) + w W(h)`` and its variance ``(1 - f) (1 - w)``. Until the
        later look comes, w is 0.
        """
        share_before, before = self._brownian_point(self._kept.before, theta, index)
        share_after, after = self._brownian_point(self._kept.after, theta, index)
        weight = np.where(share_after > 0, (1 - share_before) / (share_after - share_before), 0.0)
        # A look with no weight is left out, since its score may be infinite.
        between = (1 - weight) * before + weight * after
        mean = np.select([weight == 0, weight == 1], [before, after], between)
        variance = np.maximum((1 - share_before) * (1 - weight), 0)
        return mean, np.sqrt(variance)

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        """Return the log of a weighted mean of two e-values: the expected B, and the mixture."""
        kept = self._kept
        settings = self._settings
        mean, deviation = self._law_at_horizon(theta, index)
        # The threshold c of B is the best one at the level tune_alpha / _PLANNED_SHARE.
        threshold = best_threshold(min(settings.tune_alpha / _PLANNED_SHARE, 1.0), settings.tails)
        log_planned = log_expected_evalue(mean, deviation, threshold, settings.tails)
        is_lost = _is_held(kept.lost, kept.info.names)[index]
        log_planned[is_lost] = -np.inf

        score = kept.pivot.score(theta, index, settings.side)
        log_mixture = MixtureBoundary(kept.pivot, settings).log_evalue(score, index)
        planned_part = np.log(_PLANNED_SHARE) + log_planned
        mixture_part = np.log1p(-_PLANNED_SHARE) + log_mixture
        return np.asarray(np.logaddexp(planned_part, mixture_part))
