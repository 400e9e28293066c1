"""The base of the families of e-values, whose intervals come by inversion."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ebyframe._base.ci import CIConstructor, ECIConstructor, read_levels
from ebyframe._base.fitting import info_of
from ebyframe._input.labels import index_positions
from ebyframe._numerics.search import LARGEST, bisect, sublevel_hull
from ebyframe._parameter_info import Interval, ParameterInfo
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
        info = info_of(self)
        if self.parameter_values is None:
            raise ValueError(
                f"{type(self).__name__} declares no finite parameter_values. Use interval()."
            )
        index = index_positions(index, info.names)
        values, kept = self._members(read_levels(alpha, info, index), index)
        return [values[row] for row in kept]

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        raise NotImplementedError(f"{type(self).__name__} must define _log_evalue(theta, index).")

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        if self.parameter_values is not None:
            values, kept = self._members(alpha, index)
            return np.where(kept, values, np.inf).min(1), np.where(kept, values, -np.inf).max(1)

        def log_evalue(theta: Floats, which: Ints) -> Floats:
            return np.broadcast_to(self._log_evalue(theta, index[which]), theta.shape)

        info = self.parameter_info_
        low, high = (end[index] for end in info.space)
        return sublevel_hull(
            log_evalue, -np.log(alpha), low, high, info.estimate[index], unimodal=not info.has_gaps
        )

    def _describe(self) -> ParameterInfo:
        info, values = super()._describe(), self.parameter_values
        if values is not None:
            return replace(info, space=cast(Interval, (min(values), max(values))), has_gaps=True)
        return info if self.unimodal else found_on_a_grid(info)

    def _members(self, alpha: Floats, index: Ints) -> tuple[Floats, Mask]:
        values, table = _finite_table(self, index)
        with np.errstate(divide="ignore"):
            return values, (table < -np.log(alpha)[:, None]) | (alpha == 0)[:, None]


def found_on_a_grid(info: ParameterInfo) -> ParameterInfo:
    caveat = "Each interval is the hull of a set found on a grid, which can miss a narrow part."
    return replace(info, has_gaps=True, promise=replace(info.promise, caveat=caveat))


def _finite_table(family: EValueFamily, index: Ints) -> tuple[Floats, Floats]:
    values = np.unique(np.asarray(family.parameter_values, dtype=float))
    table = family.log_evalue(np.tile(values, len(index)), np.repeat(index, len(values)))
    return values, table.reshape(len(index), len(values))


def log_evalue_range(family: CIConstructor) -> tuple[Floats, Floats]:
    """Bounds on the least and the greatest log e-value over the parameter space."""
    info = family.parameter_info_
    every, least = np.arange(len(info)), np.full(len(info), -np.inf)
    if isinstance(family, EValueFamily) and family.parameter_values is not None:
        table = _finite_table(family, every)[1]
        return table.min(axis=1), table.max(axis=1)
    if not isinstance(family, EValueFamily) or info.has_gaps:
        return least, -least
    with np.errstate(all="ignore"):
        # The hook itself, since a NaN here must count as large and not as no evidence.
        ends = (family._log_evalue(np.clip(end, -LARGEST, LARGEST), every) for end in info.space)
        greatest = np.maximum(*ends)

    def is_occupied(alpha: Floats, which: Ints) -> Mask:
        lower, upper = family.interval(alpha, which)
        return lower <= upper

    # The least e-value is above 1 only where the set is empty at some level.
    doubtful = every[family.log_evalue(np.clip(np.nan_to_num(info.estimate), *info.space)) > 0]
    size = len(doubtful)
    least[doubtful] = -np.log(bisect(is_occupied, np.zeros(size), np.ones(size), doubtful))
    return least, np.where(np.isnan(greatest), np.inf, greatest)
