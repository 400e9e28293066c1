"""The base of the reporters."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import Tags

from ebyframe._base.ci import CIConstructor
from ebyframe._base.fitting import AtomicEstimator
from ebyframe._base.selector import Selection, Selector
from ebyframe._base.wrapping import inherit_input_tags
from ebyframe._input.arguments import check_count, check_fraction, check_instance
from ebyframe._input.labels import locate, to_mask
from ebyframe._input.null import read_null
from ebyframe._input.source import Source
from ebyframe._report.report import Report
from ebyframe._typing import Floats, Ints, Mask, Step
from ebyframe.classical import StudentCI
from ebyframe.estimands._estimand import arm_names
from ebyframe.families import StudentMixture


class PostSelectionReporter(AtomicEstimator):
    """Base of the procedures that report intervals for a selection.

    A subclass defines ``_levels(selected, delta)``, which gets the ascending positions of the
    selection and returns one level or one for each, and ``_guarantee(delta)``, which returns a
    sentence. The constructor's assumptions are added to it. Levels must not fall as the
    selection grows. Set ``requires_evalues = True`` to refuse ordinary intervals.

    Parameters
    ----------
    constructor : CIConstructor, optional
        Makes the intervals. By default ``StudentMixture()`` for the reporters that need
        e-CIs, and ``StudentCI()`` for the others.
    delta : float, default=0.1
        The bound on the false coverage rate: the expected share of the reported intervals
        that miss.
    n_parameters : int, optional
        The true number of candidates, K, where the data hold only part of them.

    Attributes
    ----------
    constructor_ : CIConstructor
        The fitted clone of ``constructor``.
    n_parameters_ : int
        K.
    parameter_names_ : pandas.Index
        The names of the parameters in the data.

    Examples
    --------
    >>> from ebyframe import Estimates, PostSelectionReporter
    >>> class Sidak(PostSelectionReporter):
    ...     def _levels(self, selected, delta):
    ...         return 1 - (1 - delta) ** (1 / self.n_parameters_)
    ...     def _guarantee(self, delta):
    ...         return f"All intervals cover with probability {1 - delta}, if independent."
    >>> Sidak(delta=0.19).fit(Estimates([1.0, 2.0], 1.0)).report([0]).alpha.round(6)
    array([0.1])
    """

    requires_evalues: bool = False
    # Whether the guarantee covers a delta that is picked after the data are seen.
    _post_hoc = False
    # Every column that was ever a candidate, where a pipeline has dropped some.
    _all_columns: pd.Index | None = None

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        self.constructor = constructor
        self.delta = delta
        self.n_parameters = n_parameters

    def report(self, selected: Any, *, delta: float | None = None) -> Report:
        """Report intervals for a selection.

        Parameters
        ----------
        selected : mask, labels, positions or Selector
            A boolean Series is matched by label. Where the labels are integers that differ
            from their positions, pass a mask or a ``pandas.Index``.
        delta : float, optional
            A level picked after the fact. Only the reporters with the bound
            ``E[sup FCP(delta) / delta] <= 1`` take it.

        Returns
        -------
        Report
        """
        self._require_fit()
        if isinstance(selected, Selector):
            return self._report(selected._selection(self, None, None), delta)
        return self._report(Selection(to_mask(selected, self.parameter_names_)), delta)

    def _levels(self, selected: Ints, delta: float) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define _levels(selected, delta).")

    def _guarantee(self, delta: float) -> str:
        raise NotImplementedError(f"{type(self).__name__} must define _guarantee(delta).")

    def _configure(self) -> None:
        """Check and fix a subclass's own settings, once the parameters are known."""

    @property
    def _template(self) -> Any:
        if self.constructor is not None:
            return self.constructor
        return StudentMixture() if self.requires_evalues else StudentCI()

    @property
    def _anytime(self) -> bool:
        return bool(getattr(self._template, "_anytime", False))

    @property
    def _reported(self) -> CIConstructor:
        """The fitted constructor to which the levels are applied."""
        return self.constructor_

    def _absorb(self, data: Source, y: Any, step: Step) -> None:
        if not self._is_fitted:
            self._delta = check_fraction("delta", self.delta)
            self._record_features(data)
            self.constructor_: CIConstructor = self._checked_constructor()
        self.constructor_ = self.constructor_._fitted(data, y, step)
        self.parameter_names_ = self.constructor_.parameter_names_
        self._count_candidates()
        self._configure()

    def _checked_constructor(self) -> CIConstructor:
        check_instance("constructor", self._template, CIConstructor, "StudentMixture()")
        if self.requires_evalues and not self._template._has_evalues:
            raise TypeError(
                f"{type(self).__name__} needs an e-CI, and constructor={self._template!r} gives "
                "ordinary intervals, which would miss too often at its levels. Use CalibratedEBY, "
                "or a family from ebyframe.families."
            )
        constructor: CIConstructor = clone(self._template)
        return constructor

    def _count_candidates(self) -> None:
        """Set K, the candidates that have names, and each parameter's place among those."""
        self._candidates, self._places = self.parameter_names_, None
        if self._all_columns is not None:
            if not self.constructor_._columnwise or self.constructor_._sources_unknown:
                raise ValueError(
                    f"An earlier step drops columns, which changes what {self._template!r} "
                    "estimates or could have estimated. Fit it to all the columns, and pass the "
                    "feature selector to SelectiveInference as its selector."
                )
            arms = self.constructor_._repeats
            self._candidates = (
                self._all_columns if arms is None else arm_names(arms, self._all_columns)
            )
            self._places = locate(self.parameter_names_, self._candidates, "The pipeline")
        self.n_parameters_ = known = len(self._candidates)
        if self.n_parameters is not None:
            self.n_parameters_ = check_count("n_parameters", self.n_parameters, minimum=known)

    def _in_order(self, selected: Ints) -> Ints:
        return selected if self._places is None else self._places[selected]

    def _checked_levels(self, levels: Any, size: int) -> Floats:
        alpha = np.minimum(np.broadcast_to(np.asarray(levels, dtype=float), size), 1.0)
        if not (alpha >= 0).all():
            raise ValueError(f"{type(self).__name__}._levels gave a negative or NaN level.")
        return np.asarray(alpha)

    def _assign(self, selection: Selection, selected: Ints, delta: float) -> Any:
        return self._levels(selected, delta)

    def _visible_levels(self, selected: Ints) -> Floats:
        """The levels as a selector may know them, while it looks for a self-consistent set."""
        return self._checked_levels(self._levels(selected, self._delta), len(selected))

    def _largest_consistent(self, log_p: Floats) -> Mask:
        """The largest set whose p-values are all within the levels that it would get."""
        mask = log_p < np.inf
        while mask.any():
            with np.errstate(divide="ignore"):
                passing = log_p[mask] <= np.log(self._visible_levels(np.flatnonzero(mask)))
            if passing.all():
                break
            mask[mask] = passing
        return mask

    def _statement(self, delta: float | None) -> str:
        if delta is None:
            return self._guarantee(self._delta)
        if not self._post_hoc:
            raise ValueError(
                f"{type(self).__name__} holds only for a delta fixed before the data are seen. "
                "Pass delta when you construct it, or use EBY."
            )
        return (
            f"{self._guarantee(check_fraction('delta', delta))} If delta was picked after seeing "
            "the data, the promise is instead that the share of misses over delta has mean at "
            "most 1."
        )

    def _report(self, selection: Selection, delta: float | None) -> Report:
        statement, constructor = self._statement(delta), self._reported
        delta = self._delta if delta is None else float(delta)
        selected = np.flatnonzero(selection.mask)
        selected = selected[np.argsort(self._in_order(selected), kind="stable")]
        levels = self._assign(selection, selected, delta) if len(selected) else []
        alpha = self._checked_levels(levels, len(selected))
        lower, upper = constructor._bounds(alpha, selected)
        sets, null = (
            constructor._exact_sets(alpha, selected),
            read_null(selection.null, self.parameter_names_),
        )
        return Report(
            selected=self._in_order(selected),
            names=self.parameter_names_[selected],
            estimate=constructor.estimate_[selected],
            lower=lower,
            upper=upper,
            alpha=alpha,
            delta=delta,
            n_parameters=self.n_parameters_,
            guarantee=f"{statement} {self._conditions()}",
            sets=None if sets is None else tuple(sets),
            _candidates=self._candidates,
            _description=constructor._description,
            _null=(null.low[selected], null.high[selected]),
            _directional=selection.directional,
            _reversed=constructor._reversed()[selected],
            _unadjusted=partial(
                self.constructor_._copy()._bounds, np.full(len(selected), delta), selected
            ),
        )

    def _conditions(self) -> str:
        anytime = self.constructor_._sequential and not self._stopping_problem()
        return self.constructor_._validity().sentence(anytime=anytime)

    def _stopping_problem(self) -> str:
        """Why the guarantee would not survive a stopping rule that reads the reports, if so."""
        return ""

    def _notices(self, step: Step) -> Iterator[Warning]:
        return self.constructor_._notices(step)

    def __sklearn_tags__(self) -> Tags:
        return inherit_input_tags(super().__sklearn_tags__(), self._template)
