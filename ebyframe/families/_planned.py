"""An e-value that spends most of its stake on an experiment's planned end."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._aggregates.by_arm import ByArm
from ebyframe._aggregates.summary import Events, Sums
from ebyframe._base.batch import Batch
from ebyframe._base.estimation import Estimation, robust_estimation, studentize
from ebyframe._base.family import EValueFamily
from ebyframe._base.keepers import AcceptedInput, Keeper, Totals
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.design import is_sorted
from ebyframe._diagnostics.doubts import PAST_HORIZON
from ebyframe._input.numbers import check_positive
from ebyframe._input.partitioned import PartitionedTable
from ebyframe._input.table import Table
from ebyframe._intervals.pivot import Pivot
from ebyframe._numerics.bentkus import best_threshold, log_expected_evalue
from ebyframe._numerics.tails import student_log_tail
from ebyframe._parameter_info import ParameterInfo, with_doubt
from ebyframe._typing import Floats, Ints, Mask
from ebyframe.estimands._estimand import Estimand
from ebyframe.families._mixture import MixtureBoundary


class Snapshot(NamedTuple):
    """The pivot at one look, and the parameters for which that look still matters."""

    pivot: Pivot
    names: pd.Index
    mask: Mask

    def places(self, names: pd.Index) -> Any:
        """Where each of these parameters is in the snapshot, or -1."""
        same = names.equals(self.names)
        found = np.arange(len(names)) if same else self.names.get_indexer(names)
        return np.where(self.mask[found], found, -1)


def _held(snapshots: tuple[Snapshot, ...], names: pd.Index) -> Mask:
    masks = [snapshot.places(names) >= 0 for snapshot in snapshots]
    return np.asarray(np.any([np.zeros(len(names), dtype=bool), *masks], axis=0))


def _has_shape(data: Any) -> bool:
    parts = data.parts.values() if isinstance(data, ByArm) else [data]
    return all(
        isinstance(part, Table | PartitionedTable | Events)
        or (isinstance(part, Sums) and not part.missing_shape())
        for part in parts
    )


@dataclass(frozen=True, eq=False)
class PlannedTotals:
    totals: Totals[Estimation, Any]
    # Whether the first data decide if an allowance for skew is made.
    is_undecided: bool
    # For each parameter, its last look before the horizon and its first at or past it.
    before: tuple[Snapshot, ...] = ()
    after: tuple[Snapshot, ...] = ()
    # The parameters that passed the horizon by a path that is not known.
    lost: tuple[Snapshot, ...] = ()
    n_rows: int = 0
    pivot: Any = None
    info: Any = None

    @property
    def settings(self) -> Settings:
        return self.totals.settings

    @property
    def accepted_input(self) -> AcceptedInput:
        return self.totals.accepted_input

    def is_lost(self) -> Mask:
        return _held(self.lost, self.info.names)

    def merge_batch(self, batch: Batch) -> Self:
        state, data = self, batch.data
        if self.is_undecided and not batch.is_empty:
            method = self.totals.reducer
            method = replace(method, pads=method.traits.has_terms and _has_shape(data))
            state = replace(self, totals=replace(self.totals, reducer=method), is_undecided=False)
        # Separate fits may each be a look, so one cannot be bridged from the look before.
        knows_path = batch.step != "fit"
        if not isinstance(data, Table):
            return state._looked(batch, knows_path=knows_path)
        room = int(np.ceil(self.settings.horizon or 0)) - self.n_rows
        state = replace(state, n_rows=self.n_rows + data.n_rows)
        if not 0 < room < data.n_rows:
            return state._looked(batch, knows_path=knows_path)
        y = data.align_rows(self.totals.used(batch.y))
        whole = replace(batch, data=data.rows(0, data.n_rows), y=y)
        if not _is_shuffled(data):
            return state._looked(whole, knows_path=knows_path)
        head = data.rows(0, room).replaced(is_part=True)
        first = replace(batch, data=head, y=_first(y, room), step="batch")
        # The totals come from the whole batch, which is checked as a whole.
        at_end = replace(state._looked(first, knows_path=True), totals=state.totals)
        return at_end._looked(whole, knows_path=knows_path)

    def _looked(self, batch: Batch, *, knows_path: bool) -> Self:
        totals = self.totals.merge_batch(batch)
        pivot, info = studentize(totals, has_slack=True)
        share = pivot.count / (self.settings.horizon or np.inf)
        is_open = info.informed & ~_held(self.after + self.lost, info.names)
        is_early, is_lost = is_open & (share < 1), is_open & (share > 1) & (not knows_path)

        def joined(earlier: tuple[Snapshot, ...], mask: Mask) -> tuple[Snapshot, ...]:
            return _superseded(earlier, Snapshot(pivot, info.names, mask))

        return replace(
            self,
            totals=totals,
            before=joined(self.before, is_early),
            after=joined(self.after, is_open & ~is_early & ~is_lost),
            lost=joined(self.lost, is_lost),
            pivot=pivot,
            info=replace(info, at_horizon=bool((share >= 1).any())),
        )


def _superseded(earlier: tuple[Snapshot, ...], new: Snapshot) -> tuple[Snapshot, ...]:
    kept = [old._replace(mask=old.mask & (new.places(old.names) < 0)) for old in earlier]
    return tuple(snapshot for snapshot in [*kept, new] if snapshot.mask.any())


def _first(y: Any, size: int) -> Any:
    return None if y is None else getattr(y, "iloc", y)[:size]


def _is_shuffled(table: Table) -> bool:
    """Whether the first rows can stand for the first to arrive."""
    if table.is_sparse:
        return False
    try:
        return not any(
            is_sorted(np.asarray(panel, float), strictly=True).any() for _, panel in table.panels()
        )
    except (TypeError, ValueError):
        # Columns of text, such as clusters, have an order that cannot be checked.
        return False


# The share staked on the planned end. The rest lets a large effect stop early.
_PLANNED = 0.75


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
        robust: Any = "auto",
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
        method = robust_estimation(self)
        is_auto = isinstance(self.robust, str) and not method.randomized
        method = replace(method, pads=not is_auto and bool(self.robust))
        return PlannedTotals(Totals(settings, method), is_auto)

    def _describe(self) -> ParameterInfo:
        check_positive("horizon", self._settings.horizon)
        if self.robust not in ("auto", True, False):
            raise ValueError(f"robust must be 'auto', True or False; got {self.robust!r}.")
        kept: PlannedTotals = self._kept
        self.stderr_ = kept.pivot.stderr
        return with_doubt(kept.info, PAST_HORIZON, kept.is_lost())

    def _path(self, snapshots: tuple[Snapshot, ...], theta: Floats, index: Ints) -> Floats:
        """The share f of the horizon, and W = z sqrt(f), a Brownian motion at the true theta."""
        point, side = np.zeros((2, len(index))), self._settings.side
        for snapshot in snapshots:
            pivot, places = snapshot.pivot, snapshot.places(self.parameter_names_)[index]
            own, at = theta[places >= 0], places[places >= 0]
            score = pivot.score(own, at, side)
            sign = np.sign(pivot.estimate[at] - own if side == "both" else score)
            z = -sign * special.ndtri_exp(student_log_tail(np.abs(score), pivot.df[at]))
            share = pivot.count[at] / self._settings.horizon
            point[:, places >= 0] = share, z * np.sqrt(share)
        return point

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        kept, tuning = self._kept, self._settings
        (start, early), (end, late) = (
            self._path(snapshots, theta, index) for snapshots in (kept.before, kept.after)
        )
        # W at the horizon is normal given the looks: ahead of the last, or on a bridge between two.
        pull = np.where(end > 0, (1 - start) / (end - start), 0.0)
        mean = np.where(
            pull == 0, early, np.where(pull == 1, late, (1 - pull) * early + pull * late)
        )
        spread = np.sqrt(np.maximum((1 - start) * (1 - pull), 0))
        threshold = best_threshold(min(tuning.tune_alpha / _PLANNED, 1.0), tuning.tails)
        planned = log_expected_evalue(mean, spread, threshold, tuning.tails)
        planned[kept.is_lost()[index]] = -np.inf
        score = kept.pivot.score(theta, index, self._settings.side)
        mixture = MixtureBoundary(kept.pivot, tuning).log_evalue(score, index)
        return np.asarray(np.logaddexp(np.log(_PLANNED) + planned, np.log1p(-_PLANNED) + mixture))
