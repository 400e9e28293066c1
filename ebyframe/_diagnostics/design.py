"""Signs that data were collected or arranged otherwise than a method assumes."""

import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from ebyframe._input.arms import most_arms
from ebyframe._input.containers import as_vector, library_of
from ebyframe._typing import ColumnLike, Floats, Mask

# An order is put down to sorting where a random one would give it less often than this.
_LOG_CHANCE_OF_ORDER = np.log(1e-7)
# Fewer rows than this are often in order by chance, and too few for the order to mislead.
_FEWEST_SORTED = 10
# A column is searched in full only if so many first rows are in order.
_PROBE_ROWS = 32
_FOLD = re.compile(r"split\d+_(test|train)_|(cv[ _]?)?fold[ _]?\d+$", re.IGNORECASE)


def looks_like_arms(y: ColumnLike, *, whole: bool) -> bool:
    """Whether y holds a few labels. In part of the data, one label is enough."""
    if y is None:
        return False
    if library_of(y) == "dask":
        # Whole numbers and text are taken for labels, which spares a pass over the data.
        if getattr(getattr(y, "dtype", None), "kind", "O") != "f":
            return True
        y = y.partitions[0].compute()
        whole = False
    try:
        column = as_vector(y)
        column = pd.Series(np.ravel(column) if np.shape(column)[1:] == (1,) else column)
        labels = column.dropna().unique()
    except (TypeError, ValueError):
        return False
    if column.dtype.kind == "f" and len(labels) > len(column) / 2 and (labels % 1 > 0).any():
        return False
    fewest = 2 if whole else 1
    return bool(fewest <= len(labels) <= most_arms(len(column), whole=whole))


def is_grouped(columns: Floats) -> Mask:
    """Find the columns whose high and low values lie in far fewer runs than a random order gives.

    This is the runs test. With a values above the mean and b others in n rows, in random order,

        P(2k runs) = 2 C(a - 1, k - 1) C(b - 1, k - 1) / C(n, a),

    and P(2k + 1 runs) is n / 2k - 1 times that. The mean number of runs is about 2 a b / n.
    ``columns`` has shape (rows, columns), and the result has an entry a column.
    """
    n_rows = len(columns)
    is_high = columns > columns.mean(axis=0)
    n_high = np.count_nonzero(is_high, axis=0)
    n_low = n_rows - n_high
    n_runs = 1 + np.count_nonzero(is_high[1:] != is_high[:-1], axis=0)
    k = np.maximum(n_runs // 2, 1)
    with np.errstate(all="ignore"):
        log_chance = _log_choose(n_high - 1, k - 1) + _log_choose(n_low - 1, k - 1) + np.log(2)
        log_chance += np.log(n_rows / (2 * k) - 1) * (n_runs % 2) - _log_choose(n_rows, n_high)
    has_few_runs = (n_runs > 1) & (n_runs < 2 * n_high * n_low / n_rows)
    return np.asarray(has_few_runs & (log_chance < _LOG_CHANCE_OF_ORDER))


def is_sorted(X: Floats, *, strictly: bool = False) -> Mask:
    """Find the columns whose order depends on their values.

    Those that fail the runs test count. Unless ``strictly``, so do all that only rise or only fall.
    """
    depends = is_grouped(X)
    if not strictly and len(X) >= _FEWEST_SORTED:
        first_steps = np.diff(X[:_PROBE_ROWS], axis=0)
        starts_in_order = (first_steps >= 0).all(axis=0) | (first_steps <= 0).all(axis=0)
        suspects = np.flatnonzero(~depends & starts_in_order)
        steps = np.diff(X[:, suspects], axis=0)
        # A constant column both never falls and never rises, and is not sorted.
        depends[suspects] = (steps >= 0).all(axis=0) != (steps <= 0).all(axis=0)
    for at in np.flatnonzero(np.isnan(X.sum(axis=0))):
        present = X[~np.isnan(X[:, at]), at, None]
        depends[at] = len(present) and is_sorted(present, strictly=strictly)[0]
    return depends


def _log_choose(n: ArrayLike, k: ArrayLike) -> Floats:
    """Return log C(n, k), from C(n, k) = 1 / ((n + 1) B(k + 1, n - k + 1))."""
    n = np.asarray(n)
    k = np.asarray(k)
    return np.asarray(-np.log(n + 1) - special.betaln(k + 1, n - k + 1))


def are_folds(data: object) -> bool:
    """Whether the rows carry the names that scikit-learn's searches, or people, give to folds."""
    labels = getattr(data, "row_labels", None)
    if labels is None or labels.dtype.kind != "O":
        return False
    return any(isinstance(label, str) and _FOLD.match(label) for label in labels[:_FEWEST_SORTED])
