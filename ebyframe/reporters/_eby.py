"""The e-BY procedure, plain and weighted."""

from typing import Any

from ebyframe._arguments.scalars import check_choice
from ebyframe._base.ci import CIConstructor
from ebyframe.reporters._sized import SizedReporter, fcr_statement, weighted_scope


class EBY(SizedReporter):
    """Report e-CIs at the level ``delta |S| / K``.

    The false coverage rate is at most ``delta`` under any selection and any dependence, given
    valid e-values (Xu, Wang and Ramdas, arXiv:2203.12572). It is the choice under monitoring,
    and for bounded data that need a finite-sample guarantee; at a fixed sample size with
    near-Gaussian estimates, :class:`CalibratedEBY` is narrower. The arguments are those of
    :class:`PostSelectionReporter`.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import EBY
    >>> from ebyframe.families import Betting
    >>> X = np.random.default_rng(0).random((500, 20))
    >>> EBY(Betting(bounds=(0, 1)), delta=0.1).fit(X).report([3, 7]).alpha
    array([0.01, 0.01])
    """

    requires_evalues = True
    _post_hoc = True

    def _guarantee(self, delta: float) -> str:
        return fcr_statement("e-BY", delta)


class WeightedEBY(EBY):
    """Report e-CIs at the level ``w delta |S| / K``, at most 1, with a weight for each.

    The guarantee is that of :class:`EBY`, provided the weights do not depend on the data (Xu,
    Wang and Ramdas, arXiv:2203.12572). The other arguments are those of
    :class:`PostSelectionReporter`.

    Parameters
    ----------
    weights : array-like, Series or dict, optional
        One for each parameter, in order or by label; all 1 by default. A weight of 0 gives the
        whole space.
    weight_type : {"fixed", "evalue"}, default="fixed"
        Fixed weights must sum to at most K. "evalue" weights need not, but each must have mean
        at most 1, whatever the parameter's true value is, and be independent of the data. An
        e-value against a null alone supports only the claim that the null is false.

    Examples
    --------
    >>> from ebyframe import Estimates, WeightedEBY
    >>> table = Estimates([1.0, 2.0], 1.0, names=["harm", "rash"])
    >>> WeightedEBY(weights={"rash": 0.5, "harm": 1.5}).fit(table).report(["harm"]).alpha
    array([0.075])
    """

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        weights: Any = None,
        weight_type: str = "fixed",
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.weights = weights
        self.weight_type = weight_type

    def _configure(self) -> None:
        self._type = check_choice("weight_type", self.weight_type, ("fixed", "evalue"))
        self._weigh(1.0 if self.weights is None else self.weights, self._type)

    def _guarantee(self, delta: float) -> str:
        return fcr_statement("Weighted e-BY", delta, weighted_scope(self._type))
