"""The base of the intervals that come from e-values."""

from typing import Any

import numpy as np

from ebyframe._base.ci import CIConstructor
from ebyframe._typing import Floats, Ints


class ECIConstructor(CIConstructor):
    """Base of the e-confidence intervals that are known in closed form.

    An e-CI is ``{theta: E(theta) < 1 / alpha}``, where ``E(theta)`` has mean at most 1 when
    ``theta`` is true and is one function for every ``alpha`` (Xu, Wang and Ramdas,
    arXiv:2203.12572). Only such intervals may be given to :class:`EBY`.

    A subclass defines ``_fit(X, y)`` and ``_interval(alpha, index)``, as for
    :class:`CIConstructor`. It may define ``_log_evalue(theta, index)`` too; otherwise the
    e-value is read off the intervals. An interval that is tuned to ``alpha`` is no e-CI.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import ECIConstructor
    >>> class Markov(ECIConstructor):
    ...     # E(theta) = mean / theta, for data that are never negative.
    ...     parameter_space = (0, np.inf)
    ...     def _fit(self, X, y):
    ...         self.estimate_ = X.mean(axis=0)
    ...     def _interval(self, alpha, index):
    ...         return alpha * self.estimate_[index], np.inf
    >>> Markov().fit([[4.0], [6.0]]).evalue(0.25).round(6)
    array([20.])
    """

    def log_evalue(self, theta: Any) -> Floats:
        """Compute the log e-value of ``theta``, a number or one for each parameter.

        It is 0 where the data give no evidence, and infinite outside the parameter space.
        """
        return self._log_evalues(self._theta(theta), self._positions(None))

    def evalue(self, theta: Any) -> Floats:
        """Compute the e-value of ``theta``. It may overflow to infinity; its log does not."""
        with np.errstate(over="ignore"):
            return np.exp(self.log_evalue(theta))

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        log_pvalue = CIConstructor._log_pvalue(self, theta, index)
        # Intervals only show that an e-value is below 1, so 0 is the one safe reading there.
        return np.where(log_pvalue < 0, -log_pvalue, -np.inf)

    def _log_evalues(self, theta: Floats, index: Ints) -> Floats:
        return self._evaluate(self._log_evalue, theta, index, np.inf)

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        return -np.asarray(self._log_evalue(theta, index), dtype=float)

    def _evidence(self, theta: Floats, index: Ints) -> Floats:
        return self._log_evalues(theta, index)

    def _log_evalue_range(self) -> tuple[Floats, Floats]:
        """Bounds on the least and the greatest log e-value over the parameter space."""
        return np.full(self.n_parameters_, -np.inf), np.full(self.n_parameters_, np.inf)

    @property
    def _has_evalues(self) -> bool:
        return True
