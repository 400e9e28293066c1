"""The base of the selection rules, their combinations, and the evidence against a null."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from ebyframe._base.ci import CIConstructor, ECIConstructor
from ebyframe._base.composite import Composite, leaves
from ebyframe._base.fitting import info_of
from ebyframe._diagnostics.doubts import ARMS_IGNORED
from ebyframe._input.labels import Null, is_labelled, is_named, read_null, to_mask
from ebyframe._input.messages import warn
from ebyframe._input.numbers import check_instance
from ebyframe._typing import ColumnLike, Floats, Ints, Mask, PerParameter, TableLike
from ebyframe.calibration import CalibratedECI
from ebyframe.exceptions import GuaranteeWarning
from ebyframe.reporters import PostSelectionReporter
from ebyframe.reporters._assembly import may_be_levels
from ebyframe.reporters._procedure import Rule, Selection, run_rule

# Where estimates all have one sign, a median p-value below this is taken to show that they are
# levels. It decides only whether to warn.
_PLAIN_EVIDENCE = 0.01

Select = TypeVar("Select", bound=Callable[..., Mask])
# The ``select`` methods that are marked with ``fixes_size``.
_SIZE_FIXING: set[Callable[..., Mask]] = set()


def fixes_size(select: Select) -> Select:
    """Mark a rule under which a selected parameter's own data cannot change how many are.

    Its R_min is then the size of the selection. The mark is on the method and not on the class, so
    that a subclass which selects in another way does not inherit it.
    """
    _SIZE_FIXING.add(select)
    return select


class Selector(Rule, BaseEstimator):
    """Base of the rules that pick which parameters to report.

    A subclass defines ``select``. It may look at anything, since e-BY holds under any selection
    (Xu, Wang and Ramdas, arXiv:2203.12572). Selectors combine with ``&``, ``|`` and ``~``; the
    parts are then the nested parameters ``left`` and ``right``, or ``selector``.

    Examples
    --------
    >>> from ebyframe import BY, Estimates, Selector
    >>> from ebyframe.selection import TopK
    >>> class Positive(Selector):
    ...     def select(self, reporter, X=None, y=None):
    ...         return reporter.constructor_.estimate_ > 0
    >>> reporter = BY().fit(Estimates([-4.0, 3.0, 1.0], 1.0))
    >>> (Positive() & TopK(2)).select(reporter)
    array([False,  True, False])
    """

    def select(
        self, reporter: PostSelectionReporter, X: TableLike = None, y: ColumnLike = None
    ) -> Mask:
        """Return a boolean mask over the parameters of a fitted reporter.

        ``X`` and ``y`` are the data that it was fitted to, where those are at hand.
        """
        raise NotImplementedError(f"{type(self).__name__} must define select.")

    def r_min(self, selected: Mask) -> PerParameter | None:
        """State R_min for ``BY(dependence="independent")``, or None where it is unknown.

        R_min of a selected parameter is the least size that the selection could have had,
        with that parameter still in it, had its own data alone been different. Return one
        number, or one for each parameter.
        """
        return int(selected.sum()) if type(self).select in _SIZE_FIXING else None

    def fit(self, X: TableLike = None, y: ColumnLike = None) -> Self:
        """Check the rule's arguments. A selector learns nothing, so this call is optional."""
        return self

    def _selection(self, reporter: PostSelectionReporter, X: TableLike, y: ColumnLike) -> Selection:
        result = self.select(reporter, X, y)
        if not is_labelled(result) and np.asarray(result).dtype != bool:
            raise TypeError(
                f"{type(self).__name__}.select must return a boolean mask with one entry for each "
                "parameter. To return labels or positions, use FunctionSelector."
            )
        mask = to_mask(result, reporter.parameter_names_, f"The result of {type(self).__name__}")
        selection = Selection(mask, r_min=self.r_min(mask), null=getattr(self, "null", None))
        # A subclass that selects in a way of its own must not be described as its parent.
        defines_select = next(cls for cls in type(self).__mro__ if "select" in vars(cls))
        if "_described" in vars(defines_select):
            return self._described(selection)
        return Selector._described(self, selection)

    def _described(self, selection: Selection) -> Selection:
        """The selection, with what a report is to say of the rule that made it."""
        return replace(selection, how_picked=f"by {type(self).__name__}")

    def __and__(self, other: "Selector") -> "Selector":
        return And(self, other) if isinstance(other, Selector) else NotImplemented

    def __or__(self, other: "Selector") -> "Selector":
        return Or(self, other) if isinstance(other, Selector) else NotImplemented

    def __invert__(self) -> "Selector":
        return Not(self)

    def __sklearn_tags__(self) -> Tags:
        tags: Tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.no_validation = True
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags


class _Combination(Selector):
    """A rule whose parameters are other rules. It runs each, and states no R_min."""

    # How the parts' descriptions are joined, with a pair of braces for each.
    _joiner: str

    def select(
        self, reporter: PostSelectionReporter, X: TableLike = None, y: ColumnLike = None
    ) -> Mask:
        return self._selection(reporter, X, y).mask

    def _selection(self, reporter: PostSelectionReporter, X: TableLike, y: ColumnLike) -> Selection:
        parts = []
        for name, rule in self.get_params(deep=False).items():
            check_instance(name, rule, Selector, "TopK(5)")
            parts.append(run_rule(rule, reporter, X, y))
        # Signs are taken against the null of the rule that asked for them. Where none did, the
        # null is that of the first rule that has one.
        leading = min(parts, key=lambda part: (not part.directional, part.null is None))
        return Selection(
            self._combine(*(part.mask for part in parts)),
            null=leading.null,
            # The complement of some discoveries has no signs to show.
            directional=leading.directional and len(parts) > 1,
            how_picked=self._joiner.format(*(part.how_picked for part in parts)),
            tests_null=any(part.tests_null for part in parts),
        )

    def _combine(self, *masks: Mask) -> Mask:
        raise NotImplementedError


class _Pair(_Combination):
    """A combination of two rules."""

    def __init__(self, left: Selector, right: Selector) -> None:
        self.left = left
        self.right = right


class And(_Pair):
    """What ``left & right`` gives: it selects what both rules select."""

    _joiner = "{} and {}"

    def _combine(self, *masks: Mask) -> Mask:
        return masks[0] & masks[1]


class Or(_Pair):
    """What ``left | right`` gives: it selects what either rule selects."""

    _joiner = "{} or {}"

    def _combine(self, *masks: Mask) -> Mask:
        return masks[0] | masks[1]


class Not(_Combination):
    """What ``~selector`` gives: it selects what that rule leaves out."""

    _joiner = "unless picked {}"

    def __init__(self, selector: Selector) -> None:
        self.selector = selector

    def _combine(self, *masks: Mask) -> Mask:
        return ~masks[0]


def null_of(reporter: PostSelectionReporter, null: PerParameter) -> Null:
    """A rule's argument ``null``, read for each of the reporter's parameters."""
    info = info_of(reporter)
    return read_null(null, info.names, info.no_effect)


def tested_null(reporter: PostSelectionReporter, null: PerParameter) -> Null:
    """As ``null_of``, for a rule that tests the null. It warns where 0 can hardly be meant."""
    region = null_of(reporter, null)
    if not is_named(null) and _look_like_levels(reporter, region):
        message = (
            "No null was named, so these are judged by the evidence that they are not 0. But they "
            "look like levels, all on one side of 0, so that says little of which are high or "
            "low. Rank with TopK(k, by='estimate') or by='neg_estimate', name the value to test "
            "as in ExcludesNull(null=0.5), or estimate a comparison. If 0 is meant, pass null=0."
        )
        warn([GuaranteeWarning(message)])
    return region


def _look_like_levels(reporter: PostSelectionReporter, null: Null) -> bool:
    """Whether the parameters lie on one side of a point null by their nature, as prices do."""
    info = info_of(reporter)
    # Arms that were ignored have a warning of their own, which names the cause.
    if info.kind == "comparison" or info.informed.sum() < 2 or ARMS_IGNORED in info.doubts:
        return False
    if info.kind == "other":
        if not may_be_levels(reporter.constructor_).all():
            return False
    elif (info.space.lower >= null.low).all() or (info.space.upper <= null.low).all():
        return True
    differences = (info.estimate - null.low)[info.informed]
    if (differences > 0).any() and (differences < 0).any():
        return False
    # A few gains may all have one sign by chance, but not with such evidence.
    log_p = reporter.constructor_.log_pvalue(null.low)[info.informed]
    return bool(np.median(np.exp(log_p)) < _PLAIN_EVIDENCE)


def evidence_against(constructor: CIConstructor, theta: Floats, index: Ints) -> Floats:
    """A score that ranks the parameters: the log e-value, or minus the log p-value.

    ``theta`` and the result have an entry for each position in ``index``.
    """
    if isinstance(constructor, CalibratedECI):
        # A step calibrator ties p-values that differ.
        return evidence_against(constructor.constructor_, theta, index)
    if isinstance(constructor, Composite):
        scores = np.empty(len(index))
        for leaf, rows, leaf_index in leaves(constructor, index):
            scores[rows] = evidence_against(leaf, theta[rows], leaf_index)
        return scores
    if isinstance(constructor, ECIConstructor):
        return constructor.log_evalue(theta, index)
    return -constructor.log_pvalue(theta, index)
