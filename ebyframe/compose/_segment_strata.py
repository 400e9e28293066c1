"""The ``strata`` of ``Segmented``: what they go with, and how they are read."""

from typing import Any

import numpy as np
import pandas as pd

from ebyframe._base.keepers import Totals
from ebyframe._input.columns import read_labels
from ebyframe._input.messages import Message
from ebyframe._input.table import Source, Table
from ebyframe._standard_errors.standardization import RowsInStrata
from ebyframe._typing import ColumnLike, Ints, Label, Step
from ebyframe.estimands._estimation import Estimation
from ebyframe.estimands._like_cases import as_kept_rows, check_takes_strata

# A column with more different fractions than this is taken for a measurement.
_MOST_FRACTIONS = 25


def strata_labels(strata: Label | list[Label]) -> list[Label]:
    """Return the argument ``strata`` as a list of column labels, which is empty for None."""
    if isinstance(strata, list):
        return strata
    return [] if strata is None else [strata]


def check_strata(
    strata: list[Label], by: list[Label], against: str | None, totals: Totals[Any, Any] | None
) -> None:
    """Refuse strata with arguments that they do not go with. ``totals`` are the constructor's."""
    if against is None or totals is None:
        raise ValueError(
            "The strata of Segmented are for a gap from the rest. Pass against='rest'; to compare "
            "arms within strata, give strata to Difference or Lift."
        )
    estimation: Estimation = totals.reducer
    check_takes_strata(estimation.estimand)
    if totals.settings.anytime or estimation.sigma is not None:
        raise ValueError(
            "A gap within strata is for a sample size fixed in advance, and estimates its own "
            "variance. Use RobustCI, with neither horizon nor sigma."
        )
    refuse_segments_within_strata(by, strata, depth=len(by))


def refuse_segments_within_strata(by: list[Label], strata: list[Label], depth: int) -> None:
    """Refuse a column of both ``by`` and ``strata``, unless it is crossed with another one."""
    in_both = [label for label in by if label in strata]
    if in_both and (depth == 1 or len(in_both) == len(by)):
        message = Message.of(
            "segments within strata",
            "Column {columns} is given as by and as strata, so its levels have no like cases "
            "among the other rows.",
            "Leave it out of one of the two. For the gaps within each of its levels, give another "
            "column in by as well, with depth=2.",
            columns=in_both,
        )
        raise ValueError(message)


def require_whole_table(data: Source, step: Step) -> None:
    if step != "fit" or not isinstance(data, Table):
        raise TypeError(
            "With strata=, the gaps need all the rows at once, in memory. Call fit on the whole "
            "table, and for Dask pass X.compute()."
        )


def number_strata(table: Table, strata: list[Label]) -> Ints:
    """Number from 0 the combinations of levels that the rows have in these columns."""
    numbers = np.zeros(table.n_rows, dtype=np.intp)
    for label in strata:
        codes, levels = read_labels(table, label, "strata")
        refuse_measurement(levels, label)
        numbers, _ = pd.factorize(numbers * len(levels) + codes)
    return numbers


def refuse_measurement(levels: pd.Index, label: Label) -> None:
    """Refuse strata of many fractions. Many whole numbers may well name matched sets."""
    if levels.dtype.kind == "f" and np.count_nonzero(levels.to_numpy(float) % 1) > _MOST_FRACTIONS:
        message = Message.of(
            "continuous strata",
            f"Column {{columns}}{{given_as}} holds {len(levels):,} different numbers, and each "
            "would be a stratum.",
            "Bin it first, with pandas.cut or pandas.qcut; if the numbers are labels, say so with "
            "astype('category').",
            columns=[label],
            role="strata",
        )
        raise ValueError(message)


def rows_in_strata(
    totals: Totals[Any, Any], metrics: Table, y: ColumnLike, strata: Ints
) -> RowsInStrata:
    """Return a table's rows with their strata, once the constructor has read and checked them."""
    summary = totals.summarize(metrics, y)
    rows = as_kept_rows(totals.reducer.estimand, summary, metrics, totals.settings.omits)
    return RowsInStrata(rows, strata)
