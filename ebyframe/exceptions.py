"""The warnings that ebyframe gives."""

__all__ = [
    "ApproximationWarning",
    "DataQualityWarning",
    "EbyframeWarning",
    "GuaranteeWarning",
    "NoEvidenceWarning",
]


class EbyframeWarning(UserWarning):
    """Base of all ebyframe's warnings, for filtering them together."""


class NoEvidenceWarning(EbyframeWarning):
    """The data say nothing about some parameters, which get the whole space and stay in K."""


class ApproximationWarning(EbyframeWarning):
    """The data are plainly past the limits of an asymptotic guarantee."""


class GuaranteeWarning(EbyframeWarning):
    """The way in which the intervals were asked for may void their guarantee."""


class DataQualityWarning(EbyframeWarning):
    """The record of an experiment contradicts itself or the planned split."""
