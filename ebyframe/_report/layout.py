"""Which rows of a long report are shown, in what order, and under which headings."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ebyframe._report.background import Background
from ebyframe._report.formatting import label_text
from ebyframe._typing import Ints

# A shorter report is easier to read as one list.
_FEWEST_TO_GROUP = 11
# A longer table is cut. An analysis answers with its rows, so it may show more of them.
_MOST_ROWS = 40
_MOST_ROWS_OF_AN_ANALYSIS = 150
_ROWS_AT_EACH_END = 10


class Block(NamedTuple):
    """Rows that are shown together, as positions in the report, and how many more follow them."""

    # A block with a heading starts a table of its own. One without continues the last.
    heading: str
    rows: Ints
    n_hidden: int = 0


def group_numbers(names: pd.Index, background: Background) -> Ints | None:
    """Number each row's group, in the order of the candidates; None if the rows are one list."""
    levels = background.presentation.grouped_by
    if not levels or len(names) < _FEWEST_TO_GROUP:
        return None
    numbers = np.zeros(len(names), dtype=np.intp)
    for level in levels:
        known = background.candidates.get_level_values(level).unique()
        numbers = numbers * len(known) + known.get_indexer(names.get_level_values(level))
    return np.asarray(np.unique(numbers, return_inverse=True)[1])


def in_blocks(names: pd.Index, background: Background) -> tuple[list[Block], pd.Index]:
    """Return the blocks to show, and each row's label without what its heading says."""
    most = _MOST_ROWS_OF_AN_ANALYSIS if background.presentation.title else _MOST_ROWS
    levels = list(background.presentation.grouped_by)
    groups = group_numbers(names, background)
    if groups is None:
        return _both_ends(np.arange(len(names)), most), names
    if len(levels) == names.nlevels:
        # A heading for each row would say no more than its label.
        return _both_ends(np.argsort(groups, kind="stable"), most), names

    n_groups = int(groups.max()) + 1
    n_each = most if len(names) <= most else max(most // n_groups, 1)
    blocks = []
    for group in range(min(n_groups, most)):
        rows = np.flatnonzero(groups == group)
        first = names[rows[:1]]
        parts = [f"{level}: {label_text(first.get_level_values(level)[0])}" for level in levels]
        blocks.append(Block("; ".join(parts), rows[:n_each], len(rows[n_each:])))
    if n_groups > most:
        blocks.append(Block("", np.arange(0), int(np.sum(groups >= most))))
    return blocks, names.droplevel(levels)


def _both_ends(rows: Ints, most: int) -> list[Block]:
    if len(rows) <= most:
        return [Block("", rows)]
    n_hidden = len(rows) - 2 * _ROWS_AT_EACH_END
    return [Block("", rows[:_ROWS_AT_EACH_END], n_hidden), Block("", rows[-_ROWS_AT_EACH_END:])]
