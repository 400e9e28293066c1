"""E-values that take a pass over the rows for each theta, and their fast inversion."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ebyframe._base.family import EValueFamily
from ebyframe._base.fitting import is_fitted
from ebyframe._diagnostics.design import is_sorted
from ebyframe._info.doubts import SORTED
from ebyframe._info.parameters import Interval, ParameterInfo, with_doubt
from ebyframe._keeping.batch import Batch
from ebyframe._numerics.rounding import EPSILON
from ebyframe._numerics.search import LARGEST, crossing
from ebyframe._typing import Floats, Ints
from ebyframe.families._order_free import OrderFree
from ebyframe.families._rows import Carry, chunks, column_means, scrambled

# An endpoint lies past the threshold in log wealth by the slack, and by at most the tolerance more.
SLACK = 1e-9
TOLERANCE = 2e-8
_MOST_STANDINGS = 4


@dataclass
class Game:
    """Bets that the values exceed u, where ``theta = origin + unit * u``; a row a column.

    Wealth never rises with u. A negative unit turns it into a bet against large theta.
    """

    values: Floats
    bets: Floats
    origin: Floats
    unit: Floats

    def log_wealth(self, u: Floats, rows: Any) -> Floats:
        raise NotImplementedError

    def solve(self, threshold: Floats, least: Floats, greatest: Floats) -> Floats:
        """A u at or just below the one where the log wealth falls to the threshold."""

        def excess(u: Floats, rows: Ints) -> Floats:
            whole = len(rows) == len(self.values)
            return self.log_wealth(u, slice(None) if whole else rows) - threshold[rows] - SLACK

        # Well-tuned bets lose about as much to the variance as they aim to win.
        stake = self.bets.sum(axis=1)
        first = (np.einsum("ij,ij->i", self.bets, self.values) - 2 * threshold) / stake
        first = np.clip(np.nan_to_num(first), least, greatest)
        return crossing(excess, greatest, least, first, -stake, np.arange(len(first)), TOLERANCE)


class Standing(NamedTuple):
    n_rows: int
    # A row for each parameter: the log wealth of each side, and the games' running totals.
    wealth: Floats
    totals: dict[str, Floats]


class WealthFamily(EValueFamily):
    """The e-value is the larger of two games' wealths, halved, or the wealth of one."""

    # Set where rows that are met in a fixed scrambled order turn out to be sorted.
    _order_free: OrderFree | None = None
    # Where the games stood for the latest thetas, so that a look plays only its own rows.
    _standings: dict[bytes, Standing] | None = None

    def _games(self, index: Ints, carry: Carry) -> tuple[Game, Game]:
        """The games that rule out small theta and large theta."""
        raise NotImplementedError

    def _merge_batch(self, batch: Batch) -> None:
        goes_on = is_fitted(self) and batch.step == "batch"
        self._standings = dict(self._standings or {}) if goes_on else {}
        super()._merge_batch(batch)

    def _fit(self, X: Floats, y: Any) -> None:
        self._X, self.estimate_ = X, column_means(X)

    def _describe(self) -> ParameterInfo:
        info, bounds = super()._describe(), self._kept.bounds
        missing: Any = np.isnan(self._X).sum(axis=0) if self._settings.omits else 0
        if self._settings.anytime and self._kept.complete:
            info = with_doubt(info, SORTED, is_sorted(self._X, strictly=True))
        return replace(
            info,
            space=Interval(bounds.low, bounds.high) if bounds else info.space,
            count=len(self._X) - missing,
            informed=~np.isnan(info.estimate),
            description="mean",
            kind="level",
        )

    def _in_order(self, by_row: Any) -> Any:
        return by_row if self._settings.anytime else by_row.take(scrambled(len(self._X)), axis=-1)

    def _played(self, index: Ints, carry: Carry) -> list[tuple[int, Game]]:
        sides = {"both": (0, 1), "lower": (0,), "upper": (1,)}[self._settings.side]
        games = self._games(index, carry)
        return [(side, games[side]) for side in sides]

    def _play_on(self, earlier: Standing, theta: Floats, index: Ints) -> Standing:
        wealth, carries = earlier.wealth.copy(), []
        for part in chunks(len(index), len(self._X) - earlier.n_rows):
            carry = Carry(
                earlier.n_rows, {name: each[part] for name, each in earlier.totals.items()}
            )
            for at, (_, game) in enumerate(self._played(index[part], carry)):
                u = (theta[part] - game.origin) / game.unit
                wealth[part, at] += game.log_wealth(u, slice(None))
            carries.append(carry.totals)
        totals = {name: np.concatenate([each[name] for each in carries]) for name in carries[0]}
        return Standing(len(self._X), wealth, totals)

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        known = self._standings if self._standings is not None and self._settings.anytime else {}
        key = theta.tobytes() + index.tobytes()
        standing = known.pop(key, None)
        if standing is None or standing.n_rows > len(self._X):
            standing = Standing(0, np.zeros((len(index), self._settings.tails)), {})
        if standing.n_rows < len(self._X):
            standing = self._play_on(standing, theta, index)
        if standing.totals:
            known[key] = standing
        for stale in list(known)[:-_MOST_STANDINGS]:
            known.pop(stale, None)
        value = standing.wealth.max(axis=1)
        value -= np.log(self._settings.tails)
        return self._order_free.lessen(value, theta, index) if self._order_free else value

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        ends = np.array([end[index] for end in self.parameter_space_])
        threshold = np.log(self._settings.tails) - np.log(alpha)
        for part in chunks(len(index), len(self._X)):
            space = ends[:, part].copy()
            for side, game in self._played(index[part], Carry()):
                limits = np.sort(np.clip((space - game.origin) / game.unit, -LARGEST, LARGEST), 0)
                u = game.solve(threshold[part], *limits)
                slack = 2 * EPSILON * (np.abs(game.origin) + np.abs(game.unit * u))
                end = game.origin + game.unit * u - np.sign(game.unit) * slack
                ends[side, part] = np.where(u > limits[0], end, space[side])
        found = ends[0], ends[1]
        return self._order_free.widen(found, alpha, index) if self._order_free else found
