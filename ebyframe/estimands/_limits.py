"""Signs that data are plainly past the reach of a normal approximation.

``benchmarks/limits.py`` measures the false coverage on both sides of these thresholds.
"""

from typing import Any

import numpy as np
from scipy import special

from ebyframe._input.arms import ByArm, read_arms
from ebyframe._input.moments import Moments
from ebyframe._input.table import Table
from ebyframe._typing import Floats, Mask

FEWEST_DF = 29
FEWEST_EVENTS = 10
_HANDFUL, _IMBALANCE = 10, 4
_TAIL_EXPONENT = 2.0
# Where four in five columns lean the same way, their skewness is no accident of the sample.
_AGREEMENT, _FEWEST_VOTES, _SHARED_TAIL_EXPONENT = 0.6, 8, 1.25
# Skewness is judged on a sample of the columns, so that it stays cheap beside the fit.
_SKEW_CELLS = 2**16
_SKEW_ROWS = 2**14


def rare_columns(summary: Any) -> Mask:
    """The 0/1 columns that have few ones or few zeros in some arm."""
    parts = list(summary.parts.values()) if isinstance(summary, ByArm) else [summary]
    if not isinstance(parts[0], Moments):
        return np.zeros(len(summary.names), dtype=bool)
    binary, few = [], []
    for part in parts:
        ones = part.count * part._centre
        binary.append(np.abs(part._scatter - ones * (1 - part._centre)) <= 1e-6 * part._scatter)
        few.append(np.minimum(ones, part.count - ones) < FEWEST_EVENTS - 1e-6)
    return np.asarray(np.all(binary, axis=0) & np.any(few, axis=0))


def lopsided_columns(summary: Any) -> Mask:
    """The columns with a handful of rows in one arm and many more in another."""
    parts = summary.parts.values() if isinstance(summary, ByArm) else []
    counts = [part.count for part in parts if isinstance(part, Moments)]
    if not counts:
        return np.zeros(len(summary.names), dtype=bool)
    least = np.min(counts, axis=0)
    return np.asarray((least <= _HANDFUL) & (np.max(counts, axis=0) >= _IMBALANCE * least))


def skewed_columns(table: Table, y: Any, *, compared: bool) -> Mask:
    """The most skewed of a sample of columns, where the typical one is too skewed for K."""
    flagged = np.zeros(len(table.names), dtype=bool)
    if not 8 <= table.n_rows <= _SKEW_ROWS:
        return flagged
    width = min(len(flagged), _SKEW_CELLS // table.n_rows)
    sample = np.linspace(0, len(flagged) - 1, width).astype(int)
    columns = table._take(sample).to_array(allow_nan=True).T
    codes = np.zeros(table.n_rows, dtype=int) if y is None else read_arms(table, y).codes
    sizes = np.bincount(codes)
    with np.errstate(all="ignore"):
        arms = np.array([_cumulants(columns.compress(codes == at, 1)) for at in range(len(sizes))])
        second, third = arms[:, 0], arms[:, 1]
        if compared and len(arms) > 1:
            second, third = second[1:] + second[0], third[1:] - third[0]
        skews = np.nan_to_num(third / second**1.5)
    skew = skews[np.abs(skews).argmax(axis=0), np.arange(width)]
    # Skewness g inflates the tail beyond z by about exp(g z^3 / 3), and a larger K reaches further.
    exponent = np.abs(skew) * (-special.ndtri(0.05 / len(flagged))) ** 3 / 3
    if width >= _FEWEST_VOTES and abs(np.sign(skew).mean()) >= _AGREEMENT:
        is_past = exponent > _SHARED_TAIL_EXPONENT
    else:
        # Gaussian columns show a sample skewness of this order too.
        is_past = (exponent > _TAIL_EXPONENT) & (np.abs(skew) > 4 / sizes.min())
    if is_past.mean() > 0.5:
        flagged[sample[is_past]] = True
    return flagged


def _cumulants(columns: Floats) -> tuple[Floats, Floats]:
    """The variance and third cumulant of each column's mean. It overwrites its argument."""
    missing = np.isnan(columns)
    count = columns.shape[1] - np.count_nonzero(missing, axis=1)
    columns[missing] = 0
    columns -= (columns.sum(axis=1) / count)[:, None]
    columns[missing] = 0
    squares = columns * columns
    return squares.sum(axis=1) / count**2, np.einsum("ij,ij->i", squares, columns) / count**3
