"""The base of the families of e-values, whose intervals come by inversion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ebyframe._base.ci import CIConstructor, ECIConstructor, read_levels
from ebyframe._base.fitting import info_of
from ebyframe._input.labels import index_positions
from ebyframe._numerics.search import LARGEST, bisect, sublevel_hull
from ebyframe._parameter_info import Interval, ParameterInfo
from ebyframe._typing import Floats, Indexer, Ints, Labels, Mask, PerParameter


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

    def confidence_set(self, alpha: PerParameter, index: Labels | Indexer = None) -> list[Floats]:
        """List, for each indexed parameter, the members of a finite space that are kept."""
        info = info_of(self)
        if self.parameter_values is None:
            raise ValueError(
                f"{type(self).__name__} declares no finite parameter_values. Use interval()."
            )
        positions = index_positions(index, info.names)
        values, is_kept = _finite_sets(self, read_levels(alpha, info, positions), positions)
        return [values[row] for row in is_kept]

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        raise NotImplementedError(f"{type(self).__name__} must define _log_evalue(theta, index).")

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        """Return the least and greatest theta at which ``log E(theta) < log(1 / alpha)``."""
        if self.parameter_values is not None:
            values, is_kept = _finite_sets(self, alpha, index)
            lower = np.where(is_kept, values, np.inf).min(axis=1)
            upper = np.where(is_kept, values, -np.inf).max(axis=1)
            return lower, upper

        def log_evalue(theta: Floats, which: Ints) -> Floats:
            return np.broadcast_to(self._log_evalue(theta, index[which]), theta.shape)

        info = self.parameter_info_
        low, high = (end[index] for end in info.space)
        return sublevel_hull(
            log_evalue, -np.log(alpha), low, high, info.estimate[index], unimodal=not info.has_gaps
        )

    def _describe(self) -> ParameterInfo:
        info = super()._describe()
        values = self.parameter_values
        if values is not None:
            space = Interval(np.asarray(min(values)), np.asarray(max(values)))
            return replace(info, space=space, has_gaps=True)
        return info if self.unimodal else found_on_a_grid(info)


def found_on_a_grid(info: ParameterInfo) -> ParameterInfo:
    """Add to a description that the confidence sets may have gaps, and are searched on a grid."""
    caveat = "Each interval is the hull of a set found on a grid, which can miss a narrow part."
    return replace(info, has_gaps=True, promise=replace(info.promise, caveat=caveat))


def _log_evalue_table(family: EValueFamily, index: Ints) -> tuple[Floats, Floats]:
    """Return the m values of a finite space, and their log e-values, of shape (len(index), m)."""
    values = np.unique(np.asarray(family.parameter_values, dtype=float))
    log_evalues = family.log_evalue(np.tile(values, len(index)), np.repeat(index, len(values)))
    return values, log_evalues.reshape(len(index), len(values))


def _finite_sets(family: EValueFamily, alpha: Floats, index: Ints) -> tuple[Floats, Mask]:
    """Return the m values of a finite space, and which have ``E < 1 / alpha``: (len(index), m)."""
    values, log_evalues = _log_evalue_table(family, index)
    with np.errstate(divide="ignore"):
        threshold = -np.log(alpha)[:, None]
    # The level 0 keeps the whole space, even a value whose e-value is infinite.
    return values, (log_evalues < threshold) | (alpha == 0)[:, None]


def log_evalue_range(family: CIConstructor) -> tuple[Floats, Floats]:
    """Bound each parameter's log e-value over its space, from below and from above.

    The bounds are exact for a finite space, and infinite where the e-value's shape is unknown. An
    e-value that falls and then rises is greatest at an end of the space.
    """
    info = family.parameter_info_
    every = np.arange(len(info))
    least = np.full(len(info), -np.inf)
    if isinstance(family, EValueFamily) and family.parameter_values is not None:
        _, log_evalues = _log_evalue_table(family, every)
        return log_evalues.min(axis=1), log_evalues.max(axis=1)
    if not isinstance(family, EValueFamily) or info.has_gaps:
        return least, np.full(len(info), np.inf)

    with np.errstate(all="ignore"):
        # Call the hook itself, since a NaN must count as large here, and not as no evidence.
        ends = [np.clip(end, -LARGEST, LARGEST) for end in info.space]
        greatest = np.maximum(*(family._log_evalue(end, every) for end in ends))
    greatest = np.where(np.isnan(greatest), np.inf, greatest)

    def is_not_empty(alpha: Floats, which: Ints) -> Mask:
        lower, upper = family.interval(alpha, which)
        return lower <= upper

    # The least e-value can be above 1 only if the one at the estimate is. It is then 1 / alpha,
    # for the least level alpha at which the confidence set is empty.
    at_estimate = family.log_evalue(np.clip(np.nan_to_num(info.estimate), *info.space))
    searched = every[at_estimate > 0]
    empty_from = bisect(is_not_empty, np.zeros(len(searched)), np.ones(len(searched)), searched)
    least[searched] = -np.log(empty_from)
    return least, greatest
