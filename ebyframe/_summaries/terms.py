"""An estimate as a weighted sum of the means of independent samples."""

from typing import Any, NamedTuple

from ebyframe._summaries.summary import Sums
from ebyframe._typing import Floats


class Term(NamedTuple):
    """One sample's weight and sums, an entry a parameter. A ratio is taken to first order."""

    weight: Floats
    sums: Sums

    def times(self, factor: Any) -> "Term":
        return Term(self.weight * factor, self.sums)

    def take(self, positions: Any) -> "Term":
        return Term(self.weight[positions], self.sums.take(positions))

    def variance(self) -> Floats:
        count = self.sums.count
        return self.weight**2 * self.sums.real_scatter() / (count * (count - 1))
