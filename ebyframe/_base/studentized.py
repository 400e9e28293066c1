"""The base of the constructors that rest on an estimate and its standard error."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.utils import Tags

from ebyframe._base.summarized import SummaryConstructor
from ebyframe._base.validity import Validity
from ebyframe._input.arguments import check_instance
from ebyframe._input.estimates import Estimates
from ebyframe._input.source import Source
from ebyframe._input.table import Table
from ebyframe._messages import listing
from ebyframe._typing import Floats, Ints, Mask, Step
from ebyframe.estimands import ArmMeans, Difference, Lift, Mean
from ebyframe.estimands._estimand import Estimand, Parameters
from ebyframe.estimands._limits import (
    FEWEST_DF,
    FEWEST_EVENTS,
    lopsided_columns,
    rare_columns,
    skewed_columns,
)
from ebyframe.estimands._pivot import Pivot
from ebyframe.exceptions import ApproximationWarning


class StudentizedConstructor(SummaryConstructor):
    """A subclass says how large a score must be to rule a value out."""

    estimand: Estimand | None
    # Whether the method allows for the error in the standard error.
    _uses_df = False

    def _critical(self, alpha: Floats, index: Ints) -> Floats:
        raise NotImplementedError

    @property
    def _estimand(self) -> Estimand:
        return self.estimand if isinstance(self.estimand, Estimand) else Mean()

    @property
    def _sigma(self) -> Any:
        return getattr(self, "sigma", None)

    @property
    def _needs_rows(self) -> bool:
        return self._estimand._needs_rows()

    @property
    def _uses_y(self) -> bool:
        return self._estimand._uses_y

    @property
    def _compares(self) -> bool:
        return not isinstance(self._estimand, ArmMeans)

    def _prepare(self) -> None:
        super()._prepare()
        if self.estimand is not None:
            check_instance("estimand", self.estimand, Estimand, "Mean() or Difference()")
        if self._sigma is not None and not self._estimand._takes_sigma():
            raise ValueError(
                f"sigma does not fix the standard error of {self._estimand!r}. Leave sigma out."
            )

    def _learn(self, data: Source, y: Any, step: Step) -> None:
        if isinstance(data, Estimates) and (self._sequential or self._sigma is not None):
            raise ValueError(
                f"Estimates carry no sample size, which {self!r} needs. Pass rows or Moments, or "
                "use a constructor with no horizon and no sigma."
            )
        if isinstance(data, Estimates):
            self._summary = data
            self._fit_summary(data)
        else:
            super()._learn(data, y, step)
        self._skewed: Mask | None = None
        estimand = self._estimand
        is_mean = isinstance(estimand, Mean | Difference | Lift) and estimand._columnwise
        if step == "fit" and isinstance(data, Table) and is_mean and self._sigma is None:
            self._skewed = skewed_columns(
                data, y if self._uses_y else None, compared=self._compares
            )

    def _summarize(self, table: Table, y: Any) -> Any:
        return self._estimand._summarize(table, y, self._omits)

    def _accept(self, summary: Source) -> Any:
        if not self._estimand._accepts(summary):
            raise TypeError(
                f"{self._estimand!r} cannot work from this summary. Mean takes Moments; "
                "Difference, Lift and ArmMeans take {arm: Moments}; all take rows or Estimates."
            )
        return summary

    def _fit_summary(self, summary: Any) -> None:
        if isinstance(summary, Estimates):
            count = np.broadcast_to(np.nan, len(summary.names))
            pivot = Pivot(summary.estimate, summary.stderr, summary.df, count)
            found = Parameters(pivot, summary.names, "")
        else:
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                found = self._estimand._parameters(summary, self._sigma, complete=self._complete)
            self._columnwise = self._estimand._columnwise
        self._pivot, self.parameter_names_, self._description, self._sources, self._repeats = found
        self.estimate_, self.stderr_ = self._pivot.estimate, self._pivot.stderr
        self._uninformed = self._pivot.uninformed
        self._promise = self._find_promise()

    def _score(self, theta: Floats, index: Ints) -> Floats:
        return self._pivot.score(theta, index, self._side)

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        return self._pivot.solve(self._critical(alpha, index), index, self._side)

    def _validity(self) -> Validity:
        return self._promise

    def _exact_model(self) -> str | None:
        """What makes this method exact for this estimand, if anything does."""
        if self._uses_df and not self._sequential:
            return self._estimand._t_model()
        return None

    def _find_promise(self) -> Validity:
        if isinstance(self._summary, Estimates):
            law = "Student's t or the normal law" if self._uses_df else "the normal law"
            return Validity(False, f"that each estimate's standardised error follows {law}")
        if model := self._exact_model():
            caveat = "For other data with a finite variance it is asymptotic."
            return Validity(True, model, caveat if self._sigma is None else "")
        assumption = "independent rows, enough of them for the estimates to be nearly normal"
        if self._sequential and self._uses_y and self._compares:
            assumption += ", and a design or split that stays the same over time"
        return Validity(False, assumption)

    def _too_few_rows(self) -> Mask:
        return np.asarray((self._pivot.df < FEWEST_DF) & (not self._uses_df))

    def _premature(self) -> Mask:
        if self._sigma is not None or not (rare := rare_columns(self._summary)).any():
            return self._too_few_rows()
        return self._too_few_rows() | (rare if self._sources is None else rare[self._sources])

    def _reversed(self) -> Mask:
        z = self._pivot.denominator_z
        return z < 0 if isinstance(self._estimand, Lift) and z is not None else super()._reversed()

    def _notices(self, step: Step) -> Iterator[Warning]:
        yield from super()._notices(step)
        if step != "fit" or self._sigma is not None:
            return
        if (few := self._too_few_rows() & ~self._uninformed).any():
            yield ApproximationWarning(
                f"There are too few rows behind {listing(self.parameter_names_[few])} to treat "
                "the standard error as known. Use StudentCI or StudentMixture."
            )
        informed = self._support(~self._uninformed)
        if (rare := rare_columns(self._summary) & informed).any():
            yield ApproximationWarning(
                f"The 0/1 columns {listing(self._columns[rare])} have fewer than {FEWEST_EVENTS} "
                "ones or zeros, too few for a normal approximation. BetaBinomial, "
                "ClopperPearsonCI and BettingDifference are exact."
            )
        elif self._compares and (thin := lopsided_columns(self._summary) & informed).any():
            yield ApproximationWarning(
                f"One arm has only a handful of rows in {listing(self._columns[thin])}, and "
                "another far more, so the standard error is unreliable. Collect more; for bounded "
                "data, BettingDifference is exact."
            )
        elif self._skewed is not None and self._skewed.any():
            yield ApproximationWarning(
                f"Columns such as {listing(self._columns[self._skewed])} are too skewed for a "
                "normal approximation with so few rows and so many candidates. Betting and "
                "BettingDifference (bounded data), Catoni and Quantile are exact."
            )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self._estimand._requires_y
        return tags
