"""The running intersection of a confidence sequence."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import Tags

from ebyframe._base.ci import CIConstructor
from ebyframe._base.wrapping import WrappingConstructor, inherit_input_tags
from ebyframe._input.arguments import check_count, check_instance
from ebyframe._input.source import Source
from ebyframe._input.table import Table
from ebyframe._typing import Floats, Ints, Step


class RunningIntersection(WrappingConstructor):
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

    def _prepare(self) -> None:
        super()._prepare()
        check_instance("family", self.family, CIConstructor, "Betting(horizon=1000)")
        if not self.family._anytime:
            raise ValueError(
                f"family={self.family!r} is valid only at a fixed sample size. Give it a horizon."
            )
        self._every = check_count("every", self.every)
        self._inner = clone(self.family)
        self._n_rows = 0
        self._looks: tuple[CIConstructor, ...] = ()

    def _learn(self, data: Source, y: Any, step: Step) -> None:
        # Fitting the whole batch first reports bad input as the family would.
        latest = self._inner._fitted(data, y, step)
        if step == "look" or not isinstance(data, Table):
            self._looks += (latest,)
        else:
            if not hasattr(latest, "_rows"):
                self._looks += tuple(self._row_looks(data, y))
            self._n_rows += data.n_rows
        self.family_ = latest
        self._mirror(latest)

    def _row_looks(self, table: Table, y: Any) -> Iterator[CIConstructor]:
        y, look, start = table.align_rows(y), self._inner, 0
        for stop in range(self._every - self._n_rows % self._every, table.n_rows + 1, self._every):
            response = None if y is None else getattr(y, "iloc", y)[start:stop]
            look = look._fitted(table.rows(start, stop), response, "batch")
            start = stop
            yield look

    def _usable_looks(self, index: Ints) -> Iterator[tuple[CIConstructor, Any]]:
        """Each look at the present parameters, and those among them that it can speak for."""
        yield self._inner, slice(None)
        # A family that keeps its rows is replayed, since its looks would each hold a copy.
        stops = range(self._every, self._n_rows, self._every)
        replayed = map(self._inner._rewound, stops) if hasattr(self._inner, "_rows") else ()
        for look in chain(self._looks, replayed):
            is_same = look._description == self._description and look.parameter_names_.equals(
                self.parameter_names_
            )
            if is_same and look is not self._inner:
                yield look, ~look._premature()[index]

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        lower, upper = self._low[index], self._high[index]
        for look, usable in self._usable_looks(index):
            ends = look._bounds(alpha[usable], index[usable])
            lower[usable] = np.maximum(lower[usable], ends.lower)
            upper[usable] = np.minimum(upper[usable], ends.upper)
        return lower, upper

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        least = np.zeros(len(index))
        for look, usable in self._usable_looks(index):
            least[usable] = np.minimum(
                least[usable], look._log_pvalues(theta[usable], index[usable])
            )
        return least

    def __sklearn_tags__(self) -> Tags:
        return inherit_input_tags(super().__sklearn_tags__(), self.family)
