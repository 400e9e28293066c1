"""Reporters whose level ignores the selection."""

from typing import Any

from ebyframe._report.wording import NO_GUARANTEE, Statement, percentage
from ebyframe.reporters._sized import SizedReporter


class Bonferroni(SizedReporter):
    """Report any intervals at the level ``delta / K``.

    All K intervals then cover at once with probability at least ``1 - delta``, under any
    dependence, by the union bound (Dunn, JASA 1961). The arguments are those of
    :class:`PostSelectionReporter`.

    Examples
    --------
    >>> from ebyframe import Bonferroni, Estimates
    >>> Bonferroni().fit(Estimates([1.0, 2.0, 3.0, 4.0], 1.0)).report([2, 3]).alpha
    array([0.025, 0.025])
    """

    def _level(self, size: Any, delta: float) -> Any:
        return delta / self.n_parameters_

    def _guarantee(self, delta: float) -> str:
        return Statement(
            f"Bonferroni makes all the intervals cover at once with probability at least "
            f"{1 - delta:.12g}, under any selection and any dependence.",
            f"The chance that any of these intervals misses is at most {percentage(delta)}.",
        )


class Unadjusted(SizedReporter):
    """Report any intervals at the level ``delta``, as if nothing had been selected.

    It gives no guarantee after selection (Benjamini and Yekutieli, JASA 2005), and is here to
    be compared with. The arguments are those of :class:`PostSelectionReporter`.

    Examples
    --------
    >>> from ebyframe import Estimates, Unadjusted
    >>> Unadjusted().fit(Estimates([1.0, 2.0, 3.0, 4.0], 1.0)).report([3]).alpha
    array([0.1])
    """

    def _level(self, size: Any, delta: float) -> Any:
        return delta

    def _guarantee(self, delta: float) -> str:
        return Statement(
            "Unadjusted intervals carry no guarantee after selection. One that was chosen before "
            f"the data were seen covers with probability {1 - delta:.12g}.",
            f"{NO_GUARANTEE}: these intervals do not allow for the selection.",
        )
