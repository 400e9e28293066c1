"""The allowance for a share: a row is added at the bound, and a beta law matched to the result.

For a proportion of independent rows this is the interval of Clopper and Pearson.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from ebyframe._numerics.tails import log_beta_tail
from ebyframe._pivots.padding import cumulants
from ebyframe._summaries.terms import Term
from ebyframe._typing import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class BetaLaws:
    """For each end, the law of the distance from that end of the range, over the range's width."""

    a: Floats
    b: Floats
    # From the estimate to that end of the range.
    room: Floats
    scale: Floats

    @classmethod
    def of(cls, terms: Sequence[Term], estimate: Floats, span: Floats) -> Self:
        shift, variance, _ = np.stack([cumulants(terms, end, 1.0) for end in (-1, 1)], axis=1)
        room = np.maximum([estimate - span[0], span[1] - estimate], 0)
        mean = np.maximum(room - shift, 0) / room.sum(axis=0)
        size = np.maximum(mean * (1 - mean) * room.sum(axis=0) ** 2 / variance - 1, 1e-3)
        # An estimate at an end of its range has nothing beyond it.
        size = np.where((mean < 1e-14) & np.isfinite(variance), 0.0, size)
        return cls(mean * size, (1 - mean) * size, room, np.sqrt(variance))

    @property
    def is_known(self) -> Mask:
        return np.asarray(np.isfinite(self.a + self.b + self.room).all(axis=0))

    def in_units_of(self, stderr: Floats) -> Self:
        return replace(self, room=self.room / stderr, scale=self.scale / stderr)

    def critical(self, q: Floats, index: Ints) -> Floats:
        a, b, room = self.a[:, index], self.b[:, index], self.room[:, index]
        tail = special.ndtr(-q)
        share = special.betaincinv(a, b, tail * (1 - 1e-9))
        # SciPy's quantile can fail far out, and the end of the range is then the safe answer.
        share = np.where((a > 0) & (special.betainc(a, b, share) <= tail), share, 0.0)
        return np.asarray(room - share * room.sum(axis=0))

    def score(self, z: Floats, end: Any, index: Ints) -> Floats:
        a, b = self.a[end, index], self.b[end, index]
        share = np.clip((self.room[end, index] - z) / self.room[:, index].sum(axis=0), 0, 1)
        log_tail = np.where(a > 0, log_beta_tail(a, b, share, special.betainc(a, b, share)), 0.0)
        return np.asarray(np.maximum(-special.ndtri_exp(log_tail), -40))
