"""What the fitted steps of a pipeline did to the candidate columns.

A step that drops columns has selected, so those columns still count in K. A step that makes new
columns makes new candidates. A step may be of any class that acts as scikit-learn's do.
"""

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
from ebyframe._typing import TableLike
from ebyframe.exceptions import GuaranteeWarning


def is_skipped(step: object) -> bool:
    """Whether a step is None, "passthrough" or "drop"."""
    return step is None or isinstance(step, str)


def fresh_copy(step: Any) -> Any:
    """A clone, unless that would drop a fit that the step was told to use."""
    parameters = step.get_params()
    is_prefit = any(name.endswith("prefit") and value is True for name, value in parameters.items())
    return copy.deepcopy(step) if is_prefit else clone(step)


def _input_columns(X: TableLike) -> pd.Index:
    """The labels of the columns that enter a pipeline, or else their positions."""
    frame = as_frame(X)
    if isinstance(frame, pd.DataFrame):
        return frame.columns
    # Texts and the like have no columns until a step makes some.
    shape = frame.shape if hasattr(frame, "shape") else (len(frame), *np.shape(frame[0]))
    return pd.RangeIndex(shape[1] if len(shape) > 1 else 0)


def trace_columns(head: Pipeline, X: TableLike) -> tuple[pd.Index, pd.Index | None]:
    """The names of the columns that come out, and of all the candidates if those differ.

    ``head`` holds the fitted steps before the inference, and ``X`` is what enters the first.
    """
    candidates = columns = _input_columns(X)
    steps = list(_flatten(head))
    doubts = []
    for position, (name, step) in enumerate(steps):
        step_input = X
        # Only what comes out can show what a step with no names did.
        if not all(_names_output(later) for _, later in steps[position:]):
            X = step.transform(X)
        if _hides_selector(step):
            raise ValueError(
                f"Step {name!r} hides a feature selector, so the candidates that it drops cannot "
                "be counted. Make the selector a step of its own."
            )

        output: pd.Index | None
        if _names_output(step):
            output = _declared_names(step, columns)
        else:
            output = _observed_names(name, as_frame(step_input), as_frame(X), columns)
        if output is None:
            output = columns
            if not _is_elementwise(step):
                doubts.append(
                    f"Step {name!r} does not name its output, and is taken to keep the columns in "
                    "order. If it does, say so, as with FunctionTransformer(func, "
                    "feature_names_out='one-to-one'); if not, have it return a labelled frame."
                )

        makes_new_columns = not output.isin(columns).all()
        if makes_new_columns:
            if len(columns) != len(candidates):
                raise ValueError(
                    f"Step {name!r} makes new columns after others were dropped, so the candidates "
                    "cannot be counted. Put it before the steps that drop columns."
                )
            candidates = output
        columns = output

    learning_steps = [name for name, step in steps if _learns(step)]
    if learning_steps:
        doubts.append(
            f"The step {listing(learning_steps)} is fitted to the same data, so the intervals are "
            "for parameters that depend on the sample, and the guarantee may not hold. Transform "
            "with constants fixed beforehand, or move the step into the selector."
        )
    warn(map(GuaranteeWarning, doubts))
    return columns, None if columns.equals(candidates) else candidates


def kept_positions(estimator: object, n_columns: int) -> pd.Index:
    """The original positions of the columns that leave a fitted selector, or a pipeline of them."""
    columns: pd.Index = pd.RangeIndex(n_columns)
    for _, step in _flatten(estimator):
        kept = _declared_names(step, columns) if _names_output(step) else None
        if kept is None or not kept.isin(columns).all():
            raise TypeError(
                f"{step!r} is not a feature selector and does not keep the columns as they are. "
                "For a model, use SelectFromModel(model)."
            )
        columns = kept
    return columns


def _flatten(step: object, name: str = "") -> Iterator[tuple[str, Any]]:
    """The steps that act, with their names, through any nested pipelines."""
    if isinstance(step, Pipeline):
        for inner_name, inner in step.steps:
            yield from _flatten(inner, inner_name)
    elif not is_skipped(step):
        yield name, step


def _names_output(step: object) -> bool:
    return hasattr(step, "get_support") or hasattr(step, "get_feature_names_out")


def _hides_selector(step: Any) -> bool:
    """Whether the step is no feature selector, and yet has one among its parts."""
    if hasattr(step, "get_support"):
        return False
    return any(hasattr(part, "get_support") for part in step.get_params().values())


def _is_elementwise(step: object) -> bool:
    return isinstance(step, FunctionTransformer) and isinstance(step.func, np.ufunc | None)


def _learns(step: Any) -> bool:
    """Whether the step changes the values in a way that it learned from them."""
    if hasattr(step, "get_support") or isinstance(step, FrozenEstimator):
        return False
    if type(step) is CountVectorizer and step.vocabulary is not None:
        return False
    # The fitted members of a ColumnTransformer include its remainder.
    for attribute in ("transformers_", "transformer_list", "steps"):
        members = getattr(step, attribute, None)
        if members is not None:
            return any(not is_skipped(member) and _learns(member) for _, member, *_ in members)
    # A step that does not say is taken to learn.
    return not hasattr(step, "__sklearn_tags__") or bool(get_tags(step).requires_fit)


def _declared_names(step: Any, columns: pd.Index) -> pd.Index:
    """The step's output names, as the original labels where a column passes through."""
    if hasattr(step, "get_support"):
        return columns[step.get_support()]
    names_in = getattr(step, "feature_names_in_", None)
    if names_in is None:
        # These are the names that scikit-learn gives to columns without any.
        names_in = [name if isinstance(name, str) else f"x{name}" for name in columns]
    names_out = pd.Index(step.get_feature_names_out(np.asarray(names_in, dtype=object)))
    positions = pd.Index(names_in).get_indexer(names_out)
    if (positions >= 0).all():
        return columns[positions]
    if len(names_out) < len(columns) and hasattr(step, "transformers"):
        raise ValueError(
            f"{type(step).__name__} drops columns and renames the rest, so the candidates cannot "
            "be counted. Give it verbose_feature_names_out=False."
        )
    return names_out


def _observed_names(
    name: str, step_input: TableLike, output: TableLike, columns: pd.Index
) -> pd.Index | None:
    """The names of what a step made; None for as many columns as before, with no labels."""
    n_columns = np.shape(output)[1]
    # A frame made from an array has positions for labels, which say nothing.
    is_labelled = isinstance(output, pd.DataFrame) and not output.columns.equals(
        pd.RangeIndex(n_columns)
    )
    if is_labelled and isinstance(step_input, pd.DataFrame):
        positions = step_input.columns.get_indexer(output.columns)
        if (positions >= 0).all():
            return columns[positions]
    if n_columns < len(columns):
        raise ValueError(
            f"Step {name!r} turns {len(columns)} columns into {n_columns} without saying which "
            "were dropped, so the candidates cannot be counted. Use a feature selector, or have "
            "the step return a frame with the original labels."
        )
    if is_labelled:
        return output.columns
    return None if n_columns == len(columns) else pd.Index([f"x{at}" for at in range(n_columns)])
