"""The intervals of one look at a randomized test, turned into e-CIs for any stopping time.

An ordinary interval's p-value for theta has a two-sided normal score z. At the share f of the
planned rows, ``z sqrt(f)`` is asymptotically no larger than ``|W(f)|`` at the true theta, for a
Brownian motion W. One f serves every effect: if the mix of segments, arms and missing values stays
the same, each effect has the share f of its own final information. Three martingales of W have
mean 1 and rise with ``|W|``:

- B, what Bentkus's e-value at the horizon is expected to be, as in ``PlannedMixture``;
- M, a normal mixture, which lets a large effect show early;
- L, a normal mixture that is tuned for far past the horizon.

So ``0.7 B + 0.25 M``, stopped at the horizon, plus ``0.05 L`` is an e-value at any stopping time.
The one in use is the larger of those two terms, which is less. It never falls once the horizon is
past, and its interval is the intersection of two ordinary ones, with no search over theta.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone

from ebyframe._base.batch import Batch
from ebyframe._base.ci import CIConstructor, ECIConstructor, kept_by
from ebyframe._base.fitting import advance, info_of
from ebyframe._base.keepers import NO_DATA, AcceptedInput, Keeper
from ebyframe._base.settings import Settings, best_precision_ratio
from ebyframe._diagnostics.doubts import EFFECT_CHANGED
from ebyframe._input.messages import Message
from ebyframe._input.numbers import check_count, check_fraction
from ebyframe._input.table import PartitionedTable, Table
from ebyframe._numerics.bentkus import best_threshold, log_expected_evalue
from ebyframe._numerics.search import bisect
from ebyframe._parameter_info import ParameterInfo, columns_behind, with_doubt
from ebyframe._typing import ColumnLike, Floats, Ints, Mask
from ebyframe.families._arrival import UnitsSoFar
from ebyframe.families._mixture import normal_log_evalue

# The problems of the messages.
HORIZON_NEEDS_ROWS = "horizon needs rows"
HORIZON_WITH_STRATA = "horizon with strata"

# The weights of B, M and L.
_PLANNED_WEIGHT = 0.7
_EARLY_WEIGHT = 0.25
_LATE_WEIGHT = 0.05
# L is tightest at this multiple of the horizon.
_LATE_SHARE = 4.0
# The tuning takes each segment column to have this many levels.
_USUAL_LEVELS = 5
# The normal tail beyond this score is below any float.
_LARGEST_SCORE = 40.0
# The level of the test that some effect has changed since the horizon.
_FALSE_ALARM = 0.005

_STEADY_MIX = (
    "The rows must be in order of arrival, and the mix of arms and segments must stay the same. "
    "So must the effects, if the test runs past its horizon."
)


class Tuning(NamedTuple):
    """This tunes the e-values of a family of about ``size`` effects that share ``budget``.

    e-BY's levels run from ``budget / size``, for a lone finding, up to ``budget``. The mixtures
    are tuned for a lone finding, and B for the geometric mean of the two.
    """

    budget: float
    size: int

    def log_running(self, z: Floats, share: float) -> Floats:
        """Return ``log(0.7 B + 0.25 M)`` at the score z, for a share of the horizon up to 1."""
        level = self.budget / np.sqrt(self.size)
        threshold = best_threshold(min(level / _PLANNED_WEIGHT, 1.0), 2)
        log_planned = log_expected_evalue(z * np.sqrt(share), np.sqrt(1 - share), threshold, 2)
        planned_part = np.log(_PLANNED_WEIGHT) + log_planned
        early_part = np.log(_EARLY_WEIGHT) + self._log_mixture(z, share)
        return np.asarray(np.logaddexp(planned_part, early_part))

    def log_late(self, z: Floats, share: float) -> Floats:
        """Return ``log(0.05 L)`` at the score z."""
        return np.asarray(np.log(_LATE_WEIGHT) + self._log_mixture(z, share / _LATE_SHARE))

    def _log_mixture(self, z: Floats, share: float) -> Floats:
        rho = best_precision_ratio(self.budget / self.size) * share
        return normal_log_evalue(z, np.asarray(rho), one_sided=False)


@dataclass(frozen=True, eq=False)
class PlannedLooks:
    """The keeper of :class:`PlannedECI`.

    Attributes
    ----------
    template : CIConstructor
        The ordinary interval, unfitted.
    arrivals : UnitsSoFar
        What the checks of the order remember.
    n_rows : int
        The number of rows so far, those with missing values included.
    latest, at_horizon : CIConstructor
        The fit to all those rows, and that to the first ``horizon`` of them once they are in.
    """

    settings: Settings
    template: CIConstructor
    arrivals: UnitsSoFar
    n_rows: int = 0
    latest: CIConstructor = NO_DATA
    at_horizon: CIConstructor | None = None

    @property
    def accepted_input(self) -> AcceptedInput:
        return AcceptedInput.of(self.template)

    @property
    def horizon(self) -> int:
        return check_count("horizon", self.settings.horizon)

    def merge_batch(self, batch: Batch) -> Self:
        """Add the rows. Those of a ``fit`` are a first batch, since the test may always go on."""
        if isinstance(batch.summary, type(self)):
            # These fits were made from another test's summaries, as those of the gaps are.
            return replace(batch.summary, settings=self.settings, template=self.template)
        _refuse_strata(self.template)
        data = batch.data
        batch = replace(batch, step="batch")
        rows_to_horizon = self.horizon - self.n_rows

        if isinstance(data, PartitionedTable) and self.arrivals.clusters is None:
            n_rows = data.reduce(_count_rows, None)
            if not 0 < rows_to_horizon < n_rows:
                return self._after(batch, n_rows)
        if not isinstance(data, Table):
            message = Message.of(
                HORIZON_NEEDS_ROWS,
                "A horizon needs the rows in memory and in order of arrival, to find those that "
                "came before it and to see that no cluster comes back. A Dask frame will do only "
                "if it has no clusters and the horizon does not fall among its rows.",
                "Give each day's rows to partial_fit, as a pandas frame.",
            )
            raise ValueError(message)

        is_cut = 0 < rows_to_horizon < data.n_rows
        if is_cut:
            y = data.align_rows(batch.y)
            by_position: ColumnLike = getattr(y, "iloc", y)
            state = self
            for start, stop in ((0, rows_to_horizon), (rows_to_horizon, data.n_rows)):
                rows = data.rows(start, stop).replaced(is_part=True)
                own_y = by_position[start:stop]
                state = state._after(replace(batch, data=rows, y=own_y), stop - start)
        else:
            state = self._after(batch, data.n_rows)
        info = info_of(state.latest)
        outcomes = info.columns[columns_behind(info, np.full(len(info), True))]
        arrivals = self.arrivals.after(data, batch.y, outcomes, is_cut=is_cut)
        arrivals.warn_of_latecomers()
        return replace(state, arrivals=arrivals)

    def _after(self, batch: Batch, n_rows: int) -> Self:
        """Add rows that do not run across the horizon."""
        latest = advance(clone(self.template) if self.latest is None else self.latest, batch)
        n_rows += self.n_rows
        at_horizon = latest if n_rows == self.horizon else self.at_horizon
        return replace(self, n_rows=n_rows, latest=latest, at_horizon=at_horizon)

    def mapped(self, change: Callable[[CIConstructor], CIConstructor]) -> Self:
        """Return the test with ``change(fit)`` in place of each of its fits."""
        latest = change(self.latest)
        if self.at_horizon is None:
            return replace(self, latest=latest)
        at_horizon = latest if self.at_horizon is self.latest else change(self.at_horizon)
        return replace(self, latest=latest, at_horizon=at_horizon)


def _count_rows(table: Table, y: ColumnLike) -> int:
    return table.n_rows


def _argument(constructor: CIConstructor, name: str) -> Any:
    """Return the argument of this name, of the constructor or of a part of it, or else None."""
    arguments = constructor.get_params().items()
    return next((value for key, value in arguments if key.rpartition("__")[2] == name), None)


def _refuse_strata(constructor: CIConstructor) -> None:
    if _argument(constructor, "strata") is not None:
        message = Message.of(
            HORIZON_WITH_STRATA,
            "strata cannot go with a horizon. Where strata are days or the steps of a ramp, the "
            "average effect changes from look to look, and rows do not measure the information.",
            "If the arms have the same shares in every stratum, leave strata out, or give them as "
            "covariates. Otherwise leave out horizon, and look once.",
        )
        raise ValueError(message)


class _Term(NamedTuple):
    """One term of the e-value of some parameters: a rising function of the score of one fit."""

    fit: CIConstructor
    log_evalue: Callable[[Floats], Floats]
    # The parameters' places among those asked about, and their positions in the fit.
    places: Ints
    positions: Ints


class PlannedECI(ECIConstructor):
    """E-CIs for a test with a planned end, valid at any stopping time, also past that end.

    It is asymptotic, and assumes what ``constructor`` does, rows in order of arrival, and a mix of
    arms and segments that stays the same. Past the horizon the effects must stay the same too, and
    a warning says where they plainly did not. ``fit`` on all the rows so far and ``partial_fit`` on
    the new ones give the same intervals.

    The e-values are tuned for the number of effects that the columns suggest: the metrics, times
    five for each segment column. Unlike the levels and arms seen so far, that cannot change from
    one look to the next.

    Parameters
    ----------
    constructor : CIConstructor
        A two-sided interval that compares arms by a standard error, alone or in a ``Segmented``.
    horizon : int
        The planned number of rows of the whole test, fixed beforehand.
    delta : float, default=0.1
        The reporter's, for the tuning.
    primary : callable, optional
        That of a ``PrimaryEBY``, for the tuning.
    """

    def __init__(
        self,
        constructor: CIConstructor,
        *,
        horizon: float,
        delta: float = 0.1,
        primary: Callable[[pd.Index], Mask] | None = None,
    ) -> None:
        self.constructor = constructor
        self.horizon = horizon
        self.delta = delta
        self.primary = primary

    def _keeper(self, settings: Settings) -> Keeper:
        segments = tuple(_argument(self.constructor, "by") or ())
        arrivals = UnitsSoFar(segments, _argument(self.constructor, "clusters"))
        return PlannedLooks(settings, self.constructor, arrivals)

    def _describe(self) -> ParameterInfo:
        kept: PlannedLooks = self._kept
        info = info_of(kept.latest)
        self._is_primary = self.primary(info.names) if self.primary else np.zeros(len(info), bool)
        self._tunings = self._tuned(info.names)
        promise = replace(info.promise, anytime=True).noting(_STEADY_MIX)
        info = with_doubt(info, EFFECT_CHANGED, _changed_since_the_horizon(kept))
        return replace(info, promise=promise, at_horizon=kept.at_horizon is not None)

    def _tuned(self, names: pd.Index) -> dict[bool, Tuning]:
        """Return the tuning of the primary effects under True, and of the others under False."""
        delta = check_fraction("delta", self.delta)
        metrics = names.get_level_values(-1)
        n_effects = metrics.nunique() * (1 + _USUAL_LEVELS * len(self._kept.arrivals.segments))
        n_primary = metrics[self._is_primary].nunique()
        sizes = {True: n_primary, False: n_effects - n_primary}
        budget = delta / 2 if all(sizes.values()) else delta
        return {family: Tuning(budget, size) for family, size in sizes.items() if size}

    def _terms(self, index: Ints) -> list[_Term]:
        """Return the terms of which each indexed parameter's e-value is the largest."""
        kept: PlannedLooks = self._kept
        share = kept.n_rows / kept.horizon
        stopped = kept.latest if kept.at_horizon is None else kept.at_horizon
        # An arm or a segment that first came after the horizon is not in the fit that stopped.
        in_stopped = _positions_in(info_of(stopped).names, self.parameter_names_)[index]
        terms = []
        for family, tuning in self._tunings.items():
            is_member = self._is_primary[index] == family
            places = np.flatnonzero(is_member & (in_stopped >= 0))
            running = partial(tuning.log_running, share=min(share, 1.0))
            terms.append(_Term(stopped, running, places, in_stopped[places]))
            if share > 1:
                places = np.flatnonzero(is_member)
                late = partial(tuning.log_late, share=share)
                terms.append(_Term(kept.latest, late, places, index[places]))
        return [term for term in terms if len(term.places)]

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        log_evalue = np.full(len(index), -np.inf)
        for term in self._terms(index):
            log_pvalue = term.fit.log_pvalue(theta[term.places], term.positions)
            z = -special.ndtri_exp(log_pvalue - np.log(2))
            log_evalue[term.places] = np.fmax(log_evalue[term.places], term.log_evalue(z))
        return log_evalue

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        lower = np.full(len(index), -np.inf)
        upper = np.full(len(index), np.inf)
        for term in self._terms(index):
            levels = _ordinary_levels(term.log_evalue, alpha[term.places])
            ends = term.fit.interval(levels, term.positions)
            lower[term.places] = np.maximum(lower[term.places], ends.lower)
            upper[term.places] = np.minimum(upper[term.places], ends.upper)
        return lower, upper


def _changed_since_the_horizon(kept: PlannedLooks) -> Mask:
    """Return a mask of the effects whose latest estimate the fit at the horizon rejects.

    The latest fit includes the earlier rows, so under a steady effect the two estimates differ by
    less noise than the earlier one has alone. The test is therefore conservative.
    """
    latest = info_of(kept.latest)
    has_changed = np.zeros(len(latest), dtype=bool)
    if kept.at_horizon is None or kept.n_rows == kept.horizon:
        return has_changed
    positions = _positions_in(info_of(kept.at_horizon).names, latest.names)
    places = np.flatnonzero((positions >= 0) & np.isfinite(latest.estimate))
    if len(places):
        log_pvalue = kept.at_horizon.log_pvalue(latest.estimate[places], positions[places])
        has_changed[places] = log_pvalue < np.log(_FALSE_ALARM / len(latest))
    return has_changed


def _positions_in(earlier: pd.Index, names: pd.Index) -> Ints:
    """Return each name's position among the earlier names, or -1 if it is not there."""
    if earlier.equals(names):
        return np.arange(len(names))
    # A further arm may add a level to the names, so they are compared as whole labels.
    return np.asarray(earlier.to_flat_index().get_indexer(names.to_flat_index()))


def _ordinary_levels(log_evalue: Callable[[Floats], Floats], alpha: Floats) -> Floats:
    """Return the two-sided normal tail beyond the score whose e-value is ``1 / alpha``.

    Bisection ends at a score whose e-value reaches that, so the level errs low.
    """
    distinct, position = np.unique(alpha, return_inverse=True)

    def falls_short(z: Floats, which: Ints) -> Mask:
        return np.asarray(log_evalue(z) < -np.log(distinct[which]))

    size = len(distinct)
    score = bisect(falls_short, np.zeros(size), np.full(size, _LARGEST_SCORE), np.arange(size))
    return np.asarray(2 * special.ndtr(-score)[position])


class HowFar(NamedTuple):
    """How far along a test is: its rows so far, and the planned number."""

    n_rows: int
    horizon: int


def how_far(constructor: CIConstructor) -> HowFar | None:
    """Return how far along a fitted constructor's test is, or None if it is for one look."""
    if not isinstance(constructor, PlannedECI):
        return None
    kept: PlannedLooks = kept_by(constructor)
    return HowFar(kept.n_rows, kept.horizon)


def one_look(constructor: CIConstructor) -> CIConstructor:
    """Return the ordinary intervals of the rows so far, as if this were the only look."""
    if not isinstance(constructor, PlannedECI):
        return constructor
    kept: PlannedLooks = kept_by(constructor)
    return kept.latest
