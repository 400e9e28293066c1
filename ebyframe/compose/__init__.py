"""Estimators that are made of other estimators."""

from ebyframe.compose._columns import ColumnConstructor
from ebyframe.compose._inference import SelectiveInference
from ebyframe.compose._pipeline import InferencePipeline

__all__ = ["ColumnConstructor", "InferencePipeline", "SelectiveInference"]
