"""The bases of the reporters, and the sentence in which they state their guarantee.

Throughout, K is the number of candidates and S the selection.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.base import clone

from ebyframe._base.batch import Batch
from ebyframe._base.ci import CIConstructor, has_evalues
from ebyframe._base.fitting import (
    MetaEstimator,
    advance,
    info_of,
    is_fitted,
    record_features,
    shallow_copy,
    template_of,
)
from ebyframe._diagnostics.doubts import K_GREW
from ebyframe._input.labels import read_weights, to_mask
from ebyframe._input.numbers import check_count, check_fraction, check_instance
from ebyframe._parameter_info import with_doubt
from ebyframe._report.report import Report
from ebyframe._report.wording import ANY_PICK, ON_AVERAGE, PAGE, leading_sentences, percentage
from ebyframe._typing import ColumnLike, Floats, Ints, Labels, PerParameter, TableLike
from ebyframe.calibration._eci import bind_calibrators
from ebyframe.classical import StudentCI
from ebyframe.families import StudentMixture
from ebyframe.reporters._assembly import assemble
from ebyframe.reporters._procedure import (
    Candidates,
    Levels,
    Procedure,
    Rule,
    Selection,
    SizeRule,
    checked_levels,
    find_candidates,
    run_rule,
)

ANY_SELECTION = "under any selection and any dependence"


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

    def report(
        self, selected: Labels | Rule | None = None, *, delta: float | None = None
    ) -> Report:
        """Report intervals for a selection.

        Parameters
        ----------
        selected : mask, labels, positions or Selector, optional
            Everything by default. A boolean Series is matched by label. Where the labels are
            integers that differ from their positions, pass a mask or a ``pandas.Index``.
        delta : float, optional
            A level picked after the fact. Only the reporters with the bound
            ``E[sup FCP(delta) / delta] <= 1`` take it.

        Returns
        -------
        Report
        """
        selection = to_selection(selected, self)
        if delta is None:
            delta = self._delta
            guarantee, claim = _worded_guarantee(self, delta)
        elif self._post_hoc:
            delta = check_fraction("delta", delta)
            guarantee, claim = _worded_guarantee(self, delta)
            guarantee += (
                " If delta was picked after seeing the data, the promise is instead that the "
                "share of misses over delta has mean at most 1."
            )
            claim = f"If delta was preset: {claim}"
        else:
            raise ValueError(
                f"{type(self).__name__} holds only for a delta fixed before the data are "
                "seen. Pass delta when you construct it, or use EBY."
            )
        # A report's lazy parts must not see a later fit.
        procedure = shallow_copy(self)._procedure()
        return assemble(procedure, selection, delta, guarantee, claim)

    def _levels(self, selected: Ints, delta: float) -> Levels:
        raise NotImplementedError(f"{type(self).__name__} must define _levels(selected, delta).")

    def _guarantee(self, delta: float) -> str:
        texts = self._guarantee_and_claim(delta)
        if texts is None:
            raise NotImplementedError(f"{type(self).__name__} must define _guarantee(delta).")
        guarantee, _ = texts
        return guarantee

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str] | None:
        """Our own reporters give their guarantee in full, and in a line for a report's footer."""
        return None

    def _configure(self) -> None:
        """Check and fix a subclass's own settings, once the parameters are known."""

    @property
    def _template(self) -> CIConstructor:
        if self.constructor is not None:
            return self.constructor
        return StudentMixture() if self.requires_evalues else StudentCI()

    def _merge_batch(self, batch: Batch) -> None:
        all_columns = None
        if batch.lineage:
            # A pipeline says which columns these are, and which it had before it dropped some.
            columns, all_columns = batch.lineage
            batch = replace(batch, data=batch.data.renamed(columns), lineage=None)
        if not is_fitted(self):
            self._delta = check_fraction("delta", self.delta)
            record_features(self, batch.data)
            self.constructor_: CIConstructor = _checked_constructor(self)
            self._all_columns = all_columns
        self._set_fitted(advance(self.constructor_, batch))

    def _set_fitted(self, constructor: CIConstructor) -> None:
        """Set the fitted attributes from the fitted constructor."""
        info = info_of(constructor)
        earlier_info = self.parameter_info_ if is_fitted(self) else info
        earlier_count = self.n_parameters_ if is_fitted(self) else np.inf

        self.parameter_names_ = info.names
        self._candidates, self._places = find_candidates(info, self._all_columns, self._template)
        n_named = len(self._candidates)
        self.n_parameters_ = n_named + info.n_awaited
        if self.n_parameters is not None:
            n_declared = check_count("n_parameters", self.n_parameters, minimum=n_named)
            self.n_parameters_ = max(n_declared, self.n_parameters_)
        self.constructor_ = bind_calibrators(constructor, self._delta, self.n_parameters_)
        self._configure()

        # Reports that were made before K grew counted too few candidates.
        has_grown = self.n_parameters_ > earlier_count and earlier_info.informed.any()
        self.parameter_info_ = with_doubt(info, K_GREW, has_grown or K_GREW in earlier_info.doubts)

    def _procedure(self) -> Procedure:
        """The fit as rules and reports know it. A subclass replaces the parts that differ."""

        def levels(selected: Ints) -> Floats:
            return checked_levels(self._levels(selected, self._delta), len(selected))

        return Procedure(
            constructor=self.constructor_,
            info=self.parameter_info_,
            candidates=Candidates(self._candidates, self._places),
            n_parameters=self.n_parameters_,
            delta=self._delta,
            levels=levels,
            assign=lambda _, selected, delta: self._levels(selected, delta),
            survives_stopping=not self._stopping_problem(),
        )

    def _stopping_problem(self) -> str:
        """Why the guarantee would not survive a stopping rule that reads the reports, if so."""
        return ""


class SizedReporter(PostSelectionReporter):
    """A reporter whose levels are ``w_i level(|S|, delta)``, so one sort finds a consistent set.

    By default the weights ``w_i`` are 1, and the level is e-BY's ``delta |S| / K``.
    """

    # One for each fitted parameter.
    _weights: Floats | None = None

    def _level(self, size: int | Ints, delta: float) -> Levels:
        """The level before weighting, for one size of the selection or for each of many."""
        return delta * size / self.n_parameters_

    def _set_weights(self, given: PerParameter, weight_type: str) -> None:
        """Set the weights of the parameters in the data, from those of all the candidates."""
        weights = read_weights(given, weight_type, self._candidates, self.n_parameters_)
        self._weights = weights if self._places is None else weights[self._places]

    def _budget(self, selected: Ints, delta: float) -> float:
        """The delta that the levels of this selection may spend."""
        return delta

    def _levels(self, selected: Ints, delta: float) -> Levels:
        level = self._level(len(selected), self._budget(selected, delta))
        return level if self._weights is None else self._weights[selected] * level

    def _procedure(self) -> Procedure:
        if type(self)._levels is not SizedReporter._levels:
            # A subclass's own levels may depend on more than the size.
            return super()._procedure()
        rule = SizeRule(partial(self._level, delta=self._delta), self._weights)
        return replace(super()._procedure(), by_size=rule, search=rule.largest_consistent)


def _checked_constructor(reporter: PostSelectionReporter) -> CIConstructor:
    """A clone of the reporter's constructor, which must give e-CIs if the reporter needs them."""
    template = template_of(reporter)
    check_instance("constructor", template, CIConstructor, "StudentMixture()")
    if reporter.requires_evalues and not has_evalues(template):
        alternative = "CalibratedEBY"
        if hasattr(reporter, "weights"):
            alternative = "BY with the same weights (CalibratedEBY takes none)"
        raise TypeError(
            f"{type(reporter).__name__} needs an e-CI, and constructor={template!r} gives "
            f"ordinary intervals, which would miss too often at its levels. Use {alternative}, "
            "or a family from ebyframe.families."
        )
    constructor: CIConstructor = clone(template)
    return constructor


def _worded_guarantee(reporter: PostSelectionReporter, delta: float) -> tuple[str, str]:
    """The guarantee and its line for the footer, also where a user has worded the first."""
    guarantee = reporter._guarantee(delta)
    texts = reporter._guarantee_and_claim(delta)
    # A subclass that changed the guarantee may have added a condition, which our line lacks.
    if texts is not None and texts[0] == guarantee:
        return texts
    return guarantee, leading_sentences(guarantee)


def to_selection(
    selected: Labels | Rule | Selection | None,
    reporter: PostSelectionReporter,
    X: TableLike = None,
    y: ColumnLike = None,
) -> Selection:
    """Read the argument of ``report``, and run it if it is a rule."""
    names = info_of(reporter).names
    if selected is None:
        return Selection(np.ones(len(names), dtype=bool), r_min=len(names))
    if isinstance(selected, Rule):
        return run_rule(selected, reporter, X, y)
    if isinstance(selected, Selection):
        return selected
    return Selection(to_mask(selected, names))


def procedure_of(reporter: PostSelectionReporter) -> Procedure:
    # This raises the usual error if the reporter is not fitted.
    info_of(reporter)
    return reporter._procedure()


def stopping_problem(reporter: PostSelectionReporter) -> str:
    return reporter._stopping_problem()


def refitted(reporter: PostSelectionReporter, constructor: CIConstructor) -> PostSelectionReporter:
    """A copy of a fitted reporter, around another fit of its constructor."""
    copy = shallow_copy(reporter)
    copy._set_fitted(constructor)
    return copy


def fcr_guarantee(
    name: str,
    delta: float,
    *,
    condition: str = ANY_SELECTION,
    short_condition: str = ANY_PICK,
    remark: str = "",
) -> tuple[str, str]:
    """A bound on the false coverage rate: in full, and in a line for a report's footer."""
    guarantee = f"{name} keeps the false coverage rate at or below {delta:g} {condition}. {remark}"
    claim = f"{ON_AVERAGE} {percentage(delta)} of these intervals miss, {short_condition}."
    if len(claim) > PAGE:
        claim = f"{ON_AVERAGE} {percentage(delta)} miss, {short_condition}."
    return guarantee.strip(), claim


def weighted_fcr_guarantee(name: str, delta: float, weight_type: str) -> tuple[str, str]:
    if weight_type == "fixed":
        demand = "fixed before the data were seen"
        short_condition = "if the weights were preset"
    else:
        demand = "that are independent of the data and have mean at most 1 at the true parameters"
        short_condition = "if the weights are independent e-values"
    condition = f"{ANY_SELECTION}, with weights {demand}"
    return fcr_guarantee(name, delta, condition=condition, short_condition=short_condition)
