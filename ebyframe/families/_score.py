"""Families whose e-value is a function of a standardised score."""

from typing import Protocol

import numpy as np

from ebyframe._base.family import EValueFamily
from ebyframe._base.studentizing import studentize
from ebyframe._info.parameters import ParameterInfo
from ebyframe._numerics.search import edge
from ebyframe._typing import Floats, Ints


class Boundary(Protocol):
    """An e-value that rises with the score, for each of some parameters."""

    def log_evalue(self, z: Floats, index: Ints) -> Floats: ...

    def critical(self, alpha: Floats, index: Ints) -> Floats:
        """The score at which the e-value reaches 1 / alpha."""


def search_critical(boundary: Boundary, alpha: Floats, index: Ints) -> Floats:
    threshold, size = -np.log(alpha) * (1 + 1e-14) + 1e-13, len(index)

    def excess(z: Floats, which: Ints) -> Floats:
        return boundary.log_evalue(z, index[which]) - threshold[which]

    return edge(excess, np.zeros(size), np.full(size, np.inf), np.arange(size))


class ScoreFamily(EValueFamily):
    """A subclass keeps the totals of an ``Estimation``, and gives a boundary for its pivot."""

    def _boundary(self) -> Boundary:
        raise NotImplementedError

    def _describe(self) -> ParameterInfo:
        self._pivot, info = studentize(self._kept, has_slack=True)
        self.stderr_ = self._pivot.stderr
        return info

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        score = self._pivot.score(theta, index, self._settings.side)
        return self._boundary().log_evalue(score, index)

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        critical = self._boundary().critical(alpha, index)
        return self._pivot.solve(critical, index, self._settings.side)
