"""The stitched asymptotic confidence sequence."""

from dataclasses import dataclass, replace

import numpy as np

from ebyframe._base.estimation import Estimation
from ebyframe._info.parameters import ParameterInfo
from ebyframe._keeping.keeper import Keeper
from ebyframe._keeping.settings import Settings
from ebyframe._keeping.totals import Totals
from ebyframe._typing import Floats, Ints
from ebyframe.estimands._estimand import Estimand
from ebyframe.families._score import Boundary, ScoreFamily


@dataclass(frozen=True)
class StitchedBoundary:
    count: Floats

    def _offset(self, index: Ints) -> Floats:
        return np.asarray(np.log(np.log(2 * self.count[index])) + 0.72 * np.log(5.2))

    def log_evalue(self, z: Floats, index: Ints) -> Floats:
        return ((np.maximum(z, 0) / 1.7) ** 2 - self._offset(index)) / 0.72

    def critical(self, alpha: Floats, index: Ints) -> Floats:
        return 1.7 * np.sqrt(self._offset(index) - 0.72 * np.log(alpha))


class Stitched(ScoreFamily):
    """The boundary ``1.7 stderr sqrt(log log 2n + 0.72 log(5.2 / alpha))``.

    The A/B study of Xu, Wang and Ramdas (arXiv:2203.12572) uses it as an e-CI at any stopping
    time but gives no e-process for it, so its guarantee is asymptotic and taken on trust.
    It assumes many independent rows, and needs no horizon. Prefer :class:`NormalMixture`.

    Parameters
    ----------
    estimand : estimand, optional
        What to estimate; ``Mean()`` by default.
    side : {"both", "lower", "upper"}, default="both"
        The finite ends. One end lies where it does with both.
    nan_policy : {"raise", "omit"}, default="raise"
        What to do with missing values.

    Examples
    --------
    >>> from ebyframe import Moments
    >>> from ebyframe.families import Stitched
    >>> Stitched().fit(Moments(10_000, 0.0, 1.0)).interval(0.05).upper.round(4)
    array([0.0404])
    """

    def __init__(
        self, estimand: Estimand | None = None, *, side: str = "both", nan_policy: str = "raise"
    ) -> None:
        self.estimand = estimand
        self.side = side
        self.nan_policy = nan_policy

    @property
    def _anytime(self) -> bool:
        return True

    def _keeper(self, settings: Settings) -> Keeper:
        return Totals(settings, Estimation(self.estimand, uses_df=False))

    def _boundary(self) -> Boundary:
        return StitchedBoundary(self._pivot.count)

    def _describe(self) -> ParameterInfo:
        info, caveat = super()._describe(), "The stitched boundary has no proven e-process."
        return replace(info, promise=info.promise.noting(caveat))
