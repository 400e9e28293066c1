"""What the base of the constructors asks of the part that keeps their data."""

from typing import Any, Literal, NamedTuple, Protocol, Self

from sklearn.base import BaseEstimator
from sklearn.utils import Tags, get_tags

from ebyframe._keeping.batch import Batch
from ebyframe._keeping.settings import Settings

# "pooled" is "unused" at the user's own request.
UseOfY = Literal["unused", "pooled", "optional", "required"]


class Intake(NamedTuple):
    """The input that an estimator takes."""

    sparse: bool
    allow_nan: bool
    y: UseOfY

    @classmethod
    def of(cls, *estimators: Any) -> Self:
        """What some inner estimators all take."""
        tags = [get_tags(inner) for inner in estimators if isinstance(inner, BaseEstimator)]
        return cls(
            all(own.input_tags.sparse for own in tags),
            all(own.input_tags.allow_nan for own in tags),
            "required" if any(own.target_tags.required for own in tags) else "optional",
        )

    def tagged(self, tags: Tags) -> Tags:
        tags.input_tags.sparse, tags.input_tags.allow_nan = self.sparse, self.allow_nan
        tags.target_tags.required = self.y == "required"
        return tags


class Keeper(Protocol):
    """The data so far. It is never changed, so a batch that is refused leaves no trace."""

    @property
    def settings(self) -> Settings: ...

    @property
    def intake(self) -> Intake: ...

    def merge_batch(self, batch: Batch) -> Self:
        """The data with these too: added if the step is "batch", and otherwise in their place."""
