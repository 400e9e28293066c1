"""Estimators that are made of other estimators."""

from ebyframe.compose._columns import ColumnConstructor
from ebyframe.compose._inference import InferencePipeline, SelectiveInference
from ebyframe.compose._segmented import Segmented

__all__ = ["ColumnConstructor", "InferencePipeline", "Segmented", "SelectiveInference"]
