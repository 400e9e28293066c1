"""The base of the families of e-values, whose intervals come by inversion."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ebyframe._base.eci import ECIConstructor
from ebyframe._base.validity import Validity
from ebyframe._numerics.inversion import SublevelSets
from ebyframe._numerics.search import LARGEST, bisect
from ebyframe._typing import Floats, Ints, Mask


class EValueFamily(ECIConstructor):
    """Base of the families of e-values; the interval comes by numerical inversion.

    A subclass defines ``_fit(X, y)``, which gets a checked float array and sets
    ``estimate_``, and ``_log_evalue(theta, index)``, which gets two one-dimensional arrays
    of one shape. The e-value must have mean at most 1 at the true ``theta``; the interval
    ``{theta: E(theta) < 1 / alpha}`` then covers it with probability at least ``1 - alpha``
    (Xu, Wang and Ramdas, arXiv:2203.12572). Endpoints err outward.
    :func:`ebyframe.testing.check_evalue_family` tests a subclass.

    Attributes
    ----------
    unimodal : bool
        True, the default, declares that the e-value falls and then rises, or is monotone.
        With False the space is searched on a grid, and the hull of what is found is reported.
    parameter_values : sequence of float or None
        Declares a finite parameter space. ``interval`` gives the hull of the set, and
        ``confidence_set`` its members.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import EValueFamily
    >>> class KnownVariance(EValueFamily):
    ...     def __init__(self, bet=0.1):
    ...         self.bet = bet
    ...     def _fit(self, X, y):
    ...         self.estimate_, self.n_ = X.mean(axis=0), len(X)
    ...     def _log_evalue(self, theta, index):
    ...         gain = self.bet * self.n_ * (self.estimate_[index] - theta)
    ...         return np.logaddexp(gain, -gain) - np.log(2) - self.n_ * self.bet**2 / 2
    >>> np.round(KnownVariance().fit(np.zeros((400, 1))).interval(0.05), 4).ravel()
    array([-0.1422,  0.1422])
    """

    unimodal: bool = True
    parameter_values: Sequence[float] | None = None

    def confidence_set(self, alpha: Any, index: Any = None) -> list[Floats]:
        """List, for each indexed parameter, the members of a finite space that are kept."""
        self._require_fit()
        if self.parameter_values is None:
            raise ValueError(
                f"{type(self).__name__} declares no finite parameter_values. Use interval()."
            )
        positions = self._positions(index)
        values, kept = self._members(self._levels(alpha, positions), positions)
        return [values[row] for row in kept]

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        raise NotImplementedError(f"{type(self).__name__} must define _log_evalue(theta, index).")

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        if self.parameter_values is not None:
            values, kept = self._members(alpha, index)
            return np.where(kept, values, np.inf).min(1), np.where(kept, values, -np.inf).max(1)

        def log_evalue(theta: Floats, which: Ints) -> Floats:
            return np.broadcast_to(self._log_evalue(theta, index[which]), theta.shape)

        sets = SublevelSets(log_evalue, -np.log(alpha), self._low[index], self._high[index])
        return sets.hull(self.estimate_[index], unimodal=self._one_valley)

    def _space(self) -> tuple[Any, Any]:
        if self.parameter_values is None:
            return self.parameter_space
        return min(self.parameter_values), max(self.parameter_values)

    def _finite_table(self, index: Ints) -> tuple[Floats, Floats]:
        values = np.unique(np.asarray(self.parameter_values, dtype=float))
        table = self._log_evalues(np.tile(values, len(index)), np.repeat(index, len(values)))
        return values, table.reshape(len(index), len(values))

    def _members(self, alpha: Floats, index: Ints) -> tuple[Floats, Mask]:
        values, table = self._finite_table(index)
        with np.errstate(divide="ignore"):
            return values, (table < -np.log(alpha)[:, None]) | (alpha == 0)[:, None]

    def _exact_sets(self, alpha: Floats, index: Ints) -> list[Floats | None] | None:
        return None if self.parameter_values is None else [*self.confidence_set(alpha, index)]

    @property
    def _one_valley(self) -> bool:
        return self.unimodal

    @property
    def _has_gaps(self) -> bool:
        return not self._one_valley or self.parameter_values is not None

    def _validity(self) -> Validity:
        if self._one_valley or self.parameter_values is not None:
            return super()._validity()
        caveat = "Each interval is the hull of a set found on a grid, which can miss a narrow part."
        return super()._validity()._replace(caveat=caveat)

    def _log_evalue_range(self) -> tuple[Floats, Floats]:
        every = self._positions(None)
        if self.parameter_values is not None:
            table = self._finite_table(every)[1]
            return table.min(axis=1), table.max(axis=1)
        least, greatest = super()._log_evalue_range()
        if not self._one_valley:
            return least, greatest
        with np.errstate(all="ignore"):
            ends = (np.clip(end, -LARGEST, LARGEST) for end in (self._low, self._high))
            greatest = np.maximum(*(self._log_evalue(end, every) for end in ends))

        def is_occupied(alpha: Floats, which: Ints) -> Mask:
            lower, upper = self._bounds(alpha, which)
            return lower <= upper

        # The least e-value is above 1 only where the set is empty at some level.
        guess = np.clip(np.nan_to_num(self.estimate_), self._low, self._high)
        doubtful = every[self._log_evalues(guess, every) > 0]
        size = len(doubtful)
        least[doubtful] = -np.log(bisect(is_occupied, np.zeros(size), np.ones(size), doubtful))
        return least, np.where(np.isnan(greatest), np.inf, greatest)
