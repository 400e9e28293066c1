"""Recognition of whatever a user passes as X."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ebyframe._input.arms import ByArm, OrderedArms
from ebyframe._input.moments import Moments
from ebyframe._input.partitioned import PartitionedTable
from ebyframe._input.source import Source
from ebyframe._input.tabular import in_memory, library_of


def read(X: Any) -> Source:
    """X as one of the library's inputs. What was read before passes through unchanged."""
    if isinstance(X, Source):
        return X
    # SciPy's DOK matrices are dicts too.
    if isinstance(X, Mapping) and not hasattr(X, "shape"):
        return _read_arms(X)
    if library_of(X) in ("dask", "dask_expr"):
        return PartitionedTable(X)
    return in_memory(X)


def _read_arms(arms: Mapping[Any, Any]) -> ByArm:
    if not arms or not all(isinstance(part, Moments) for part in arms.values()):
        raise TypeError(
            "A dict passed as X must map each arm to its Moments. For columns of raw rows, "
            "pass pandas.DataFrame(X)."
        )
    if any(pd.isna(arm) is True for arm in arms):
        raise ValueError("An arm's label in X is missing. Label that arm or leave it out.")
    labelled = [part for part in arms.values() if part._has_labels]
    names = (labelled or list(arms.values()))[0].names
    parts = {arm: part._aligned(names, "the first arm") for arm, part in arms.items()}
    read_arms = ByArm(parts, tuple(arms) if isinstance(arms, OrderedArms) else ())
    read_arms._has_labels = bool(labelled)
    return read_arms
