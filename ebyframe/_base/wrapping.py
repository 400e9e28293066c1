"""The base of the constructors that build on one other constructor."""

from collections.abc import Iterator
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils import Tags, get_tags

from ebyframe._base.ci import CIConstructor
from ebyframe._base.validity import Validity
from ebyframe._typing import Mask, Step

_MIRRORED = (
    "estimate_",
    "parameter_names_",
    "_uninformed",
    "_sources",
    "_repeats",
    "_columnwise",
    "_description",
)


def inherit_input_tags(tags: Tags, inner: Any) -> Tags:
    """Say of a meta-estimator's input what is true of the estimator inside it."""
    if isinstance(inner, BaseEstimator):
        own = get_tags(inner)
        tags.input_tags.sparse = own.input_tags.sparse
        tags.input_tags.allow_nan = own.input_tags.allow_nan
        tags.target_tags.required = own.target_tags.required
    return tags


class WrappingConstructor(CIConstructor):
    """Has the parameters, assumptions and warnings of the constructor inside it."""

    _inner: CIConstructor

    def _mirror(self, inner: CIConstructor) -> None:
        self._inner = inner
        for attribute in _MIRRORED:
            setattr(self, attribute, getattr(inner, attribute))

    def _space(self) -> tuple[Any, Any]:
        return self._inner._low, self._inner._high

    @property
    def _has_gaps(self) -> bool:
        return self._inner._has_gaps

    def _premature(self) -> Mask:
        return self._inner._premature()

    def _reversed(self) -> Mask:
        return self._inner._reversed()

    def _validity(self) -> Validity:
        return self._inner._validity()

    def _notices(self, step: Step) -> Iterator[Warning]:
        return self._inner._notices(step)
