"""Data kept by another constructor."""

from dataclasses import dataclass, replace
from typing import Any, Self

from sklearn.base import clone

from ebyframe._arguments.scalars import check_instance
from ebyframe._base.ci import CIConstructor
from ebyframe._base.fitting import advance, is_fitted
from ebyframe._keeping.batch import Batch
from ebyframe._keeping.keeper import Intake
from ebyframe._keeping.settings import Settings


@dataclass(frozen=True, eq=False)
class Inner:
    settings: Settings
    template: Any
    fitted: Any = None
    # The delta and K of the reporter that it serves, where those are known.
    context: tuple[float, int] | None = None

    @property
    def intake(self) -> Intake:
        return Intake.of(self.template)

    def merge_batch(self, batch: Batch) -> Self:
        check_instance("constructor", self.template, CIConstructor, "StudentCI()")
        earlier = self.fitted if is_fitted(self.fitted) else clone(self.template)
        return replace(self, fitted=advance(earlier, batch))
