"""Signs that data were collected or arranged otherwise than a method assumes."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._input.arms import most_arms
from ebyframe._input.containers import as_vector, library_of
from ebyframe._typing import Floats, Mask

_LOG_CHANCE_OF_ORDER = np.log(1e-7)
# Fewer rows than this are often in order by chance, and too few for the order to mislead.
_FEWEST_SORTED = 10
_FOLD = re.compile(r"split\d+_(test|train)_|(cv[ _]?)?fold[ _]?\d+$", re.IGNORECASE)


def looks_like_arms(y: Any, *, whole: bool) -> bool:
    """Whether y holds a few labels. In part of the data, one label is enough."""
    if y is None:
        return False
    if library_of(y) == "dask":
        # Whole numbers and text are taken for labels, which spares a pass over the data.
        if getattr(getattr(y, "dtype", None), "kind", "O") != "f":
            return True
        y, whole = y.partitions[0].compute(), False
    try:
        column = as_vector(y)
        column = pd.Series(np.ravel(column) if np.shape(column)[1:] == (1,) else column)
        labels = column.dropna().unique()
    except (TypeError, ValueError):
        return False
    if column.dtype.kind == "f" and len(labels) > len(column) / 2 and (labels % 1 > 0).any():
        return False
    return bool(1 + whole <= len(labels) <= most_arms(len(column), whole=whole))


def is_grouped(columns: Floats) -> Mask:
    """The columns whose high and low values lie in far fewer runs than a random order gives."""
    high, size = columns > columns.mean(axis=0), len(columns)
    runs, ones = 1 + np.count_nonzero(high[1:] != high[:-1], axis=0), np.count_nonzero(high, axis=0)
    zeros, half = size - ones, np.maximum(runs // 2, 1)
    with np.errstate(all="ignore"):
        # P(2k runs) = 2 C(a - 1, k - 1) C(b - 1, k - 1) / C(n, a); for 2k + 1, times n / 2k - 1.
        chance = _log_choose(ones - 1, half - 1) + _log_choose(zeros - 1, half - 1) + np.log(2)
        chance += np.log(size / (2 * half) - 1) * (runs % 2) - _log_choose(size, ones)
    found: Mask = (runs > 1) & (runs < 2 * ones * zeros / size) & (chance < _LOG_CHANCE_OF_ORDER)
    return found


def is_sorted(X: Floats, *, strictly: bool = False) -> Mask:
    """The columns whose order depends on their values: plainly so, or perhaps if not strictly."""
    found = is_grouped(X)
    if not strictly and len(X) >= _FEWEST_SORTED:
        head = np.diff(X[:32], axis=0)
        hopeful = np.flatnonzero(~found & ((head >= 0).all(axis=0) | (head <= 0).all(axis=0)))
        steps = np.diff(X[:, hopeful], axis=0)
        found[hopeful] = (steps >= 0).all(axis=0) != (steps <= 0).all(axis=0)
    for at in np.flatnonzero(np.isnan(X.sum(axis=0))):
        present = X[~np.isnan(X[:, at]), at, None]
        found[at] = len(present) and is_sorted(present, strictly=strictly)[0]
    return found


def _log_choose(n: Any, k: Any) -> Any:
    return -np.log(n + 1) - special.betaln(k + 1, n - k + 1)


def are_folds(data: Any) -> bool:
    """Whether the rows carry the names that scikit-learn's searches, or people, give to folds."""
    labels = getattr(data, "row_labels", None)
    if labels is None or labels.dtype.kind != "O":
        return False
    return any(isinstance(label, str) and _FOLD.match(label) for label in labels[:_FEWEST_SORTED])
