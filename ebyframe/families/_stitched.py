"""The stitched asymptotic confidence sequence."""

import numpy as np

from ebyframe._base.family import EValueFamily
from ebyframe._base.studentized import StudentizedConstructor
from ebyframe._base.validity import Validity
from ebyframe._typing import Floats, Ints
from ebyframe.estimands._estimand import Estimand


class Stitched(StudentizedConstructor, EValueFamily):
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

    def _offset(self, index: Ints) -> Floats:
        return np.asarray(np.log(np.log(2 * self._pivot.count[index])) + 0.72 * np.log(5.2))

    def _critical(self, alpha: Floats, index: Ints) -> Floats:
        return 1.7 * np.sqrt(self._offset(index) - 0.72 * np.log(alpha))

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        z = np.maximum(self._score(theta, index), 0)
        return ((z / 1.7) ** 2 - self._offset(index)) / 0.72

    def _validity(self) -> Validity:
        return super()._validity()._replace(caveat="The stitched boundary has no proven e-process.")
