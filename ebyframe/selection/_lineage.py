"""What the fitted steps of a pipeline did to the candidate columns."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags

from ebyframe._input.containers import as_frame
from ebyframe._input.messages import listing, warn
from ebyframe.exceptions import GuaranteeWarning


def is_skipped(step: Any) -> bool:
    return step is None or isinstance(step, str)


def fresh_copy(step: Any) -> Any:
    """A clone, unless that would drop a fit that the step was told to use."""
    is_prefit = any(key.endswith("prefit") and on is True for key, on in step.get_params().items())
    return copy.deepcopy(step) if is_prefit else clone(step)


def _first_columns(X: Any) -> pd.Index:
    frame = as_frame(X)
    if isinstance(frame, pd.DataFrame):
        return frame.columns
    # Texts and the like have no columns until a step makes some.
    shape = frame.shape if hasattr(frame, "shape") else (len(frame), *np.shape(frame[0]))
    return pd.RangeIndex(shape[1] if len(shape) > 1 else 0)


def trace_columns(head: Pipeline, X: Any) -> tuple[pd.Index, pd.Index | None]:
    """The names of the columns that come out, and of all the candidates if those differ."""
    candidates = columns = _first_columns(X)
    steps, doubts = list(_flatten(head)), []
    for at, (name, step) in enumerate(steps):
        given = X
        # Only what comes out can show what a step with no names did.
        if not all(_names_output(later) for _, later in steps[at:]):
            X = step.transform(X)
        if _hides_selector(step):
            raise ValueError(
                f"Step {name!r} hides a feature selector, so the candidates that it drops cannot "
                "be counted. Make the selector a step of its own."
            )
        if _names_output(step):
            names = _declared_names(step, columns)
        elif (names := _observed_names(name, as_frame(given), as_frame(X), columns)) is None:
            names = columns
            if not _is_elementwise(step):
                doubts.append(
                    f"Step {name!r} does not name its output, and is taken to keep the columns in "
                    "order. If it does, say so, as with FunctionTransformer(func, "
                    "feature_names_out='one-to-one'); if not, have it return a labelled frame."
                )
        if names.isin(columns).all():
            columns = names
        elif len(columns) == len(candidates):
            columns = candidates = names
        else:
            raise ValueError(
                f"Step {name!r} makes new columns after others were dropped, so the candidates "
                "cannot be counted. Put it before the steps that drop columns."
            )
    if refitted := [name for name, step in steps if _learns(step)]:
        doubts.append(
            f"The step {listing(refitted)} is fitted to the same data, so the intervals are for "
            "parameters that depend on the sample, and the guarantee may not hold. Transform with "
            "constants fixed beforehand, or move the step into the selector."
        )
    warn(map(GuaranteeWarning, doubts))
    return columns, None if columns.equals(candidates) else candidates


def kept_positions(estimator: Any, width: int) -> pd.Index:
    """The original positions of the columns that leave a fitted selector, or a pipeline of them."""
    columns: pd.Index = pd.RangeIndex(width)
    for _, step in _flatten(estimator):
        kept = _declared_names(step, columns) if _names_output(step) else None
        if kept is None or not kept.isin(columns).all():
            raise TypeError(
                f"{step!r} is not a feature selector and does not keep the columns as they are. "
                "For a model, use SelectFromModel(model)."
            )
        columns = kept
    return columns


def _flatten(step: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(step, Pipeline):
        for inner_name, inner in step.steps:
            yield from _flatten(inner, inner_name)
    elif not is_skipped(step):
        yield name, step


def _names_output(step: Any) -> bool:
    return hasattr(step, "get_support") or hasattr(step, "get_feature_names_out")


def _hides_selector(step: Any) -> bool:
    parts = () if hasattr(step, "get_support") else step.get_params().values()
    return any(hasattr(part, "get_support") for part in parts)


def _is_elementwise(step: Any) -> bool:
    return isinstance(step, FunctionTransformer) and isinstance(step.func, np.ufunc | None)


def _learns(step: Any) -> bool:
    """Whether the step changes the values in a way that it learned from them."""
    if hasattr(step, "get_support") or isinstance(step, FrozenEstimator):
        return False
    if type(step) is CountVectorizer and step.vocabulary is not None:
        return False
    # The fitted members of a ColumnTransformer include its remainder.
    for attribute in ("transformers_", "transformer_list", "steps"):
        if (members := getattr(step, attribute, None)) is not None:
            return any(not is_skipped(member) and _learns(member) for _, member, *_ in members)
    return not hasattr(step, "__sklearn_tags__") or bool(get_tags(step).requires_fit)


def _declared_names(step: Any, columns: pd.Index) -> pd.Index:
    """The step's output names, as the original labels where a column passes through."""
    if hasattr(step, "get_support"):
        return columns[step.get_support()]
    given = getattr(step, "feature_names_in_", None)
    if given is None:
        given = [name if isinstance(name, str) else f"x{name}" for name in columns]
    names = pd.Index(step.get_feature_names_out(np.asarray(given, dtype=object)))
    positions = pd.Index(given).get_indexer(names)
    if (positions >= 0).all():
        return columns[positions]
    if len(names) < len(columns) and hasattr(step, "transformers"):
        raise ValueError(
            f"{type(step).__name__} drops columns and renames the rest, so the candidates cannot "
            "be counted. Give it verbose_feature_names_out=False."
        )
    return names


def _observed_names(name: str, given: Any, made: Any, columns: pd.Index) -> pd.Index | None:
    """The names of what a step made; None for as many columns as before, with no labels."""
    width = np.shape(made)[1]
    # A frame made from an array has positions for labels, which say nothing.
    is_labelled = isinstance(made, pd.DataFrame) and not made.columns.equals(pd.RangeIndex(width))
    if is_labelled and isinstance(given, pd.DataFrame):
        positions = given.columns.get_indexer(made.columns)
        if (positions >= 0).all():
            return columns[positions]
    if width < len(columns):
        raise ValueError(
            f"Step {name!r} turns {len(columns)} columns into {width} without saying which were "
            "dropped, so the candidates cannot be counted. Use a feature selector, or have the "
            "step return a frame with the original labels."
        )
    if is_labelled:
        return made.columns
    return None if width == len(columns) else pd.Index([f"x{at}" for at in range(width)])
