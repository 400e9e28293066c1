"""The base of the reporters."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from ebyframe._arguments.labels import locate, to_mask
from ebyframe._arguments.null import Null, read_null
from ebyframe._arguments.scalars import check_count, check_fraction, check_instance
from ebyframe._base.ci import CIConstructor
from ebyframe._base.composite import finite_sets
from ebyframe._base.eci import has_evalues
from ebyframe._base.fitting import (
    MetaEstimator,
    advance,
    info_of,
    is_fitted,
    record_features,
    shallow_copy,
)
from ebyframe._designs.contrast import arm_names
from ebyframe._info.doubts import K_GREW
from ebyframe._info.parameters import Interval, ParameterInfo, with_doubt
from ebyframe._keeping.batch import Batch
from ebyframe._report.background import Background, Details, flags_of, survey
from ebyframe._report.later import Later
from ebyframe._report.report import Report
from ebyframe._typing import Floats, Ints
from ebyframe.calibration._eci import bind_calibrators
from ebyframe.classical import StudentCI
from ebyframe.families import StudentMixture
from ebyframe.reporters._details import adjusted_pvalues, captions, has_slow_pvalues, levels_taken
from ebyframe.reporters._procedure import Procedure, Rule, Selection, run_rule

_NO_LAG = "Each unit must enter all the columns at once, unless the columns are independent."


class PostSelectionReporter(MetaEstimator):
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
    parameter_info_ : ParameterInfo
        All that the fit says of them.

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
    n_parameters_: int
    # Whether the guarantee covers a delta that is picked after the data are seen.
    _post_hoc = False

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
        selection, statement = to_selection(selected, self), self._statement(delta)
        info, constructor = self.parameter_info_, self._procedure().constructor
        delta = self._delta if delta is None else float(delta)
        selected = np.flatnonzero(selection.mask)
        selected = selected[np.argsort(self._in_order(selected), kind="stable")]
        levels = self._assign(selection, selected, delta) if len(selected) else []
        alpha = self._checked_levels(levels, len(selected))
        ends = self._ends(alpha, selected)
        promise = replace(
            info.promise, anytime=info.promise.anytime and not self._stopping_problem()
        )
        if promise.anytime and len(info) > 1:
            promise = promise.noting(_NO_LAG)
        return Report(
            selected=self._in_order(selected),
            names=info.names[selected],
            estimate=info.estimate[selected],
            lower=ends.lower,
            upper=ends.upper,
            alpha=alpha,
            delta=delta,
            n_parameters=self.n_parameters_,
            guarantee=f"{statement} {promise}",
            sets=finite_sets(constructor, alpha, selected),
            _background=self._background(selection, selected, ends, alpha, delta),
        )

    def _ends(self, alpha: Floats, selected: Ints) -> Interval:
        return self._procedure().constructor.interval(alpha, selected)

    def _background(
        self, selection: Selection, selected: Ints, ends: Interval, alpha: Floats, delta: float
    ) -> Background:
        # The lazy parts must not see a later fit.
        fit, constructor = shallow_copy(self), shallow_copy(self.constructor_)
        info, places, size = self.parameter_info_, self._places, len(self._candidates)
        null = read_null(
            0.0 if selection.null is None else selection.null, info.names, info.no_effect
        )
        details = partial(fit._details, alpha, selected)
        return Background(
            self._candidates,
            info.description,
            info.kind,
            (null.low[selected], null.high[selected]),
            selection.directional,
            flags_of(info, places, size),
            Later(partial(constructor.interval, delta, selected)),
            Later(partial(survey, constructor, delta / self.n_parameters_, places, size)),
            # Storing a report must not run a user's function thousands of times.
            Later(
                partial(details, null),
                partial(details, None) if has_slow_pvalues(constructor) else None,
            ),
            captions(selection, constructor, null, selected, ends, delta),
        )

    def _details(self, alpha: Floats, selected: Ints, null: Null | None) -> Details:
        return Details(
            self.parameter_info_.count[selected],
            levels_taken(self._procedure().constructor, alpha, selected),
            alpha * np.nan if null is None else self._adjusted_pvalues(null)[selected],
        )

    def _adjusted_pvalues(self, null: Null) -> Floats:
        return adjusted_pvalues(self._procedure(), null)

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

    def _merge_batch(self, batch: Batch) -> None:
        all_columns = None
        if batch.lineage:
            columns, all_columns = batch.lineage
            batch = replace(batch, data=batch.data.renamed(columns), lineage=None)
        if not is_fitted(self):
            self._delta = check_fraction("delta", self.delta)
            record_features(self, batch.data)
            self.constructor_: CIConstructor = self._checked_constructor()
            self._all_columns = all_columns
        self._set_fitted(advance(self.constructor_, batch))

    def _set_fitted(self, constructor: CIConstructor) -> None:
        """Set the fitted attributes from the fitted constructor."""
        info = info_of(constructor)
        earlier, counted = (
            (self.parameter_info_, self.n_parameters_) if is_fitted(self) else (info, np.inf)
        )
        self.parameter_names_ = info.names
        self._count_candidates(info)
        self.constructor_ = bind_calibrators(constructor, self._delta, self.n_parameters_)
        self._configure()
        has_grown = self.n_parameters_ > counted and earlier.informed.any()
        self.parameter_info_ = with_doubt(info, K_GREW, has_grown or K_GREW in earlier.doubts)

    def _checked_constructor(self) -> CIConstructor:
        check_instance("constructor", self._template, CIConstructor, "StudentMixture()")
        if self.requires_evalues and not has_evalues(self._template):
            raise TypeError(
                f"{type(self).__name__} needs an e-CI, and constructor={self._template!r} gives "
                "ordinary intervals, which would miss too often at its levels. Use CalibratedEBY, "
                "or a family from ebyframe.families."
            )
        constructor: CIConstructor = clone(self._template)
        return constructor

    def _count_candidates(self, info: ParameterInfo) -> None:
        """Set K, the candidates that have names, and each parameter's place among those."""
        self._candidates, self._places = self.parameter_names_, None
        if self._all_columns is not None:
            if not info.columnwise or info.sources is None:
                raise ValueError(
                    f"An earlier step drops columns, which changes what {self._template!r} "
                    "estimates or could have estimated. Fit it to all the columns, and pass the "
                    "feature selector to SelectiveInference as its selector."
                )
            every = self._all_columns
            self._candidates = arm_names(info.arms, every) if info.arms else every
            self._places = locate(self.parameter_names_, self._candidates, "The pipeline")
        self.n_parameters_ = known = len(self._candidates)
        if self.n_parameters is not None:
            self.n_parameters_ = check_count("n_parameters", self.n_parameters, minimum=known)
        self.n_parameters_ = max(self.n_parameters_, known + info.n_awaited)

    def _in_order(self, selected: Ints) -> Ints:
        return selected if self._places is None else self._places[selected]

    def _checked_levels(self, levels: Any, size: int) -> Floats:
        alpha = np.minimum(np.broadcast_to(np.asarray(levels, dtype=float), size), 1.0)
        if not (alpha >= 0).all():
            raise ValueError(f"{type(self).__name__}._levels gave a negative or NaN level.")
        return np.asarray(alpha)

    def _assign(self, selection: Selection, selected: Ints, delta: float) -> Any:
        return self._levels(selected, delta)

    def _procedure(self) -> Procedure:
        def levels(selected: Ints) -> Floats:
            return self._checked_levels(self._levels(selected, self._delta), len(selected))

        return Procedure(self.constructor_, self._delta, levels)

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

    def _stopping_problem(self) -> str:
        """Why the guarantee would not survive a stopping rule that reads the reports, if so."""
        return ""


def to_selection(selected: Any, reporter: PostSelectionReporter, *data: Any) -> Selection:
    names = info_of(reporter).names
    if isinstance(selected, Rule):
        return run_rule(selected, reporter, *data)
    return selected if isinstance(selected, Selection) else Selection(to_mask(selected, names))


def procedure_of(reporter: PostSelectionReporter) -> Procedure:
    info_of(reporter)
    return reporter._procedure()


def stopping_problem(reporter: PostSelectionReporter) -> str:
    return reporter._stopping_problem()


def refitted(reporter: PostSelectionReporter, constructor: CIConstructor) -> PostSelectionReporter:
    """A copy of a fitted reporter, around another fit of its constructor."""
    copy = shallow_copy(reporter)
    copy._set_fitted(constructor)
    return copy
