"""The running intersection of a confidence sequence."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Self

import numpy as np
from sklearn.base import clone

from ebyframe._base.batch import Batch
from ebyframe._base.ci import CIConstructor, fitted_to, kept_by
from ebyframe._base.fitting import advance, info_of, is_anytime
from ebyframe._base.keepers import AcceptedInput, Keeper, Rows
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.doubts import FEW_ROWS, RARE
from ebyframe._input.numbers import check_count, check_instance
from ebyframe._input.table import Table
from ebyframe._parameter_info import ParameterInfo, doubted, have_same_parameters
from ebyframe._typing import ColumnLike, Floats, Indexer, Ints


@dataclass(frozen=True, eq=False)
class Looks:
    """The keeper of :class:`RunningIntersection`, which holds the family as it was at each look.

    Attributes
    ----------
    template, every
        The user's family, and the number of rows between looks.
    latest : CIConstructor, optional
        The family fitted to all the data so far; None before any.
    earlier : tuple of CIConstructor
        The family at each earlier look that cannot be replayed from kept rows.
    n_rows : int
        The number of rows that came as tables in memory.
    """

    settings: Settings
    template: CIConstructor
    every: int
    latest: CIConstructor | None = None
    earlier: tuple[CIConstructor, ...] = ()
    n_rows: int = 0

    @property
    def accepted_input(self) -> AcceptedInput:
        return AcceptedInput.of(self.template)

    def merge_batch(self, batch: Batch) -> Self:
        check_instance("family", self.template, CIConstructor, "Betting(horizon=1000)")
        if not is_anytime(self.template):
            raise ValueError(
                f"family={self.template!r} is valid only at a fixed sample size. Give it a horizon."
            )
        every = check_count("every", self.every)
        table = batch.data
        previous = clone(self.template) if self.latest is None else self.latest
        # Fitting the whole batch first reports bad input as the family would.
        latest = advance(previous, batch)
        if batch.step == "look" or not isinstance(table, Table):
            return replace(self, latest=latest, earlier=(*self.earlier, latest))

        looks = list(self.earlier)
        if not isinstance(kept_by(latest), Rows):
            # The family forgets its rows, so the looks within this batch must be taken now.
            y: ColumnLike = table.align_rows(batch.y)
            by_position: ColumnLike = getattr(y, "iloc", y)
            look = previous
            start = 0
            for stop in range(every - self.n_rows % every, table.n_rows + 1, every):
                part_of_y = None if y is None else by_position[start:stop]
                part = replace(batch, data=table.rows(start, stop), y=part_of_y, step="batch")
                look = advance(look, part)
                looks.append(look)
                start = stop
        return replace(self, latest=latest, earlier=tuple(looks), n_rows=self.n_rows + table.n_rows)

    def _replayed(self, latest: CIConstructor) -> Iterator[CIConstructor]:
        """Refit a family that keeps its rows at each look, since stored looks would copy them."""
        kept = kept_by(latest)
        if isinstance(kept, Rows):
            every = int(self.every)
            for n_rows in range(every, self.n_rows, every):
                yield fitted_to(latest, kept.head(n_rows))

    def usable(self, index: Ints) -> Iterator[tuple[CIConstructor, Indexer]]:
        """Yield each look at today's parameters, with the entries of ``index`` it has data for."""
        if self.latest is None:
            return
        yield self.latest, slice(None)
        now = info_of(self.latest)
        for look in chain(self.earlier, self._replayed(self.latest)):
            then = info_of(look)
            if look is not self.latest and have_same_parameters(then, now):
                yield look, ~doubted(then, FEW_ROWS, RARE)[index]


class RunningIntersection(CIConstructor):
    """The intersection of a confidence sequence's intervals over all the looks so far.

    It covers at any stopping time, under the family's assumptions, by Ville's inequality. But
    the running maximum of an e-process is no e-value (Xu, Wang and Ramdas, arXiv:2203.12572),
    so this is an ordinary CI, for :class:`~ebyframe.BY` or :class:`~ebyframe.CalibratedEBY`.
    Where the family rests on an estimated standard error, earlier looks that are plainly too
    small for it are passed over: fewer than 10 events, or 30 rows if it is treated as known.

    Parameters
    ----------
    family : constructor
        One that is valid at any stopping time.
    every : int, default=1
        Look after every so many rows, and at the last. Each look is a fit of the family,
        so raise this for long tables. A summary is one look.

    Attributes
    ----------
    family_ : constructor
        The family, fitted to all the data.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe.classical import RunningIntersection
    >>> from ebyframe.families import Hoeffding
    >>> X = np.random.default_rng(0).random((300, 1))
    >>> family = Hoeffding(horizon=100)
    >>> running = RunningIntersection(family, every=10).fit(X).interval(0.1)
    >>> bool(running.lower[0] >= family.fit(X).interval(0.1).lower[0])
    True
    """

    def __init__(self, family: CIConstructor, *, every: int = 1) -> None:
        self.family = family
        self.every = every

    @property
    def _anytime(self) -> bool:
        return True

    def _keeper(self, settings: Settings) -> Keeper:
        return Looks(settings, self.family, self.every)

    def _describe(self) -> ParameterInfo:
        self.family_ = self._kept.latest
        return info_of(self.family_)

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        """Return the greatest lower end and the least upper end over the looks."""
        lower, upper = (end[index] for end in self.parameter_space_)
        for look, usable in self._kept.usable(index):
            ends = look.interval(alpha[usable], index[usable])
            lower[usable] = np.maximum(lower[usable], ends.lower)
            upper[usable] = np.minimum(upper[usable], ends.upper)
        return lower, upper

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        """Return the log of the least p-value over the looks, which Ville's inequality allows."""
        least = np.zeros(len(index))
        for look, usable in self._kept.usable(index):
            least[usable] = np.minimum(least[usable], look.log_pvalue(theta[usable], index[usable]))
        return least
