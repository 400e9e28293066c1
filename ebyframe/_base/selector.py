"""The base of the selection rules, and their combinations."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from ebyframe._input.arguments import check_instance
from ebyframe._input.labels import is_labelled, to_mask
from ebyframe._typing import Mask

if TYPE_CHECKING:
    from ebyframe.reporters import PostSelectionReporter


class Selection(NamedTuple):
    """A mask, with what its rule knows beyond it."""

    mask: Mask
    r_min: Any = None
    null: Any = 0.0
    directional: bool = False


class Selector(BaseEstimator):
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

    def select(self, reporter: "PostSelectionReporter", X: Any = None, y: Any = None) -> Mask:
        """Return a boolean mask over the parameters of a fitted reporter.

        ``X`` and ``y`` are the data that it was fitted to, where those are at hand.
        """
        raise NotImplementedError(f"{type(self).__name__} must define select.")

    def r_min(self, selected: Mask) -> Any:
        """State R_min for ``BY(dependence="independent")``, or None where it is unknown.

        R_min of a selected parameter is the least size that the selection could have had,
        with that parameter still in it, had its own data alone been different. Return one
        number, or one for each parameter.
        """
        return None

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Check the rule's arguments. A selector learns nothing, so this call is optional."""
        return self

    def _is_directional(self) -> bool:
        return False

    def _null(self) -> Any:
        return getattr(self, "null", None)

    def _mask(self, reporter: "PostSelectionReporter", X: Any, y: Any) -> Mask:
        mask = self.select(reporter, X, y)
        if not is_labelled(mask) and np.asarray(mask).dtype != bool:
            raise TypeError(
                f"{type(self).__name__}.select must return a boolean mask with one entry for each "
                "parameter. To return labels or positions, use FunctionSelector."
            )
        return to_mask(mask, reporter.parameter_names_, f"The result of {type(self).__name__}")

    def _selection(self, reporter: "PostSelectionReporter", X: Any, y: Any) -> Selection:
        mask, null = self._mask(reporter, X, y), self._null()
        return Selection(
            mask, self.r_min(mask), 0.0 if null is None else null, self._is_directional()
        )

    def __and__(self, other: "Selector") -> "Selector":
        return And(self, other) if isinstance(other, Selector) else NotImplemented

    def __or__(self, other: "Selector") -> "Selector":
        return Or(self, other) if isinstance(other, Selector) else NotImplemented

    def __invert__(self) -> "Selector":
        return Not(self)

    def __sklearn_tags__(self) -> Tags:
        tags: Tags = super().__sklearn_tags__()
        tags.requires_fit, tags.no_validation = False, True
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags


class CountingSelector(Selector):
    """A rule under which a selected parameter's own data cannot change how many are selected."""

    def r_min(self, selected: Mask) -> Any:
        """R_min is the size of the selection."""
        # A subclass that selects in another way has to state its own.
        is_own_rule = type(self).select.__module__.startswith("ebyframe.")
        return int(selected.sum()) if is_own_rule else None


class _Pair(Selector):
    def __init__(self, left: Selector, right: Selector) -> None:
        self.left = left
        self.right = right

    def _masks(self, reporter: "PostSelectionReporter", X: Any, y: Any) -> tuple[Mask, Mask]:
        check_instance("left", self.left, Selector, "TopK(5)")
        check_instance("right", self.right, Selector, "TopK(5)")
        return self.left._mask(reporter, X, y), self.right._mask(reporter, X, y)

    def _is_directional(self) -> bool:
        return self.left._is_directional() or self.right._is_directional()

    def _null(self) -> Any:
        # Signs are taken against the null of the rule that asked for them.
        parts = sorted([self.left, self.right], key=lambda part: not part._is_directional())
        return next((part._null() for part in parts if part._null() is not None), None)


class And(_Pair):
    def select(self, reporter: "PostSelectionReporter", X: Any = None, y: Any = None) -> Mask:
        left, right = self._masks(reporter, X, y)
        return left & right


class Or(_Pair):
    def select(self, reporter: "PostSelectionReporter", X: Any = None, y: Any = None) -> Mask:
        left, right = self._masks(reporter, X, y)
        return left | right


class Not(Selector):
    def __init__(self, selector: Selector) -> None:
        self.selector = selector

    def select(self, reporter: "PostSelectionReporter", X: Any = None, y: Any = None) -> Mask:
        check_instance("selector", self.selector, Selector, "TopK(5)")
        return ~self.selector._mask(reporter, X, y)

    def _null(self) -> Any:
        return self.selector._null()
