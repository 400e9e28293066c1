"""A report as plain text and as HTML.

Both have the same headline, cells and footer, and differ only in layout. Throughout, ``table`` is
the report's ``to_frame()``. First comes the choice of a long report's rows, order and headings.
"""

import html
import math
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ebyframe._report.background import EXPECTED, Background
from ebyframe._report.formatting import (
    LONGEST_LABEL,
    distinct_labels,
    interval_digits,
    label_heading,
    label_text,
    level_digits,
    printable,
    value_digits,
)
from ebyframe._report.wording import CAUTION, PAGE, footer
from ebyframe._typing import Array, Ints

# A shorter report is easier to read as one list.
_FEWEST_TO_GROUP = 11
# A longer table is cut. An analysis answers with its rows, so it may show more of them.
_MOST_ROWS = 40
_MOST_ROWS_OF_AN_ANALYSIS = 150
_ROWS_AT_EACH_END = 10

# In characters. Columns give way until the labels have their room, and beyond that labels are cut.
_WIDEST_LINE = 100
_ROOM_FOR_LABELS = 50
_SHORTEST_LABEL = 14
_GAP = "  "
_LONGEST_HTML_LABEL = 200
# For the signs -1, 0 and 1.
_SIGN_MARKS = np.array(["-", "?", "+"])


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


# The text and the HTML.


class TextColumn(NamedTuple):
    """A column as it is shown, with a cell for each row of the blocks."""

    heading: str
    cells: list[str]
    # Where a line is too long, the column with the highest number gives way. One with 0 never does.
    spare: int = 0

    @property
    def width(self) -> int:
        return max(map(_terminal_width, [self.heading, *self.cells]))


def as_text(table: pd.DataFrame, background: Background) -> str:
    lines = textwrap.wrap(_headline(background), PAGE)
    for sentence in background.presentation.reading:
        lines += textwrap.wrap(printable(sentence), _WIDEST_LINE)
    if len(table):
        lines += _text_table(table, background)
    lines += [textwrap.fill(text, PAGE) for text in _closing(table, background)]
    return "\n".join(lines)


def _text_table(table: pd.DataFrame, background: Background) -> list[str]:
    blocks, labels = in_blocks(table.index, background)
    rows = np.concatenate([block.rows for block in blocks])
    columns, dropped = _within_a_line(labels[rows], _columns(table, background, rows))
    header, *body = _aligned(columns)

    lines = [] if blocks[0].heading else [header]
    for block, block_lines in zip(blocks, _by_block(body, blocks), strict=True):
        if block.heading:
            lines += ["", *textwrap.wrap(block.heading, _WIDEST_LINE), header]
        lines += block_lines
        if block.n_hidden:
            lines.append(_hidden_rows_note(block.n_hidden))
    if blocks[0].heading:
        lines.append("")
    if dropped:
        note = f"No room for {', '.join(dropped)}; see to_frame(details=True)."
        lines += textwrap.wrap(note, PAGE)
    return lines


def as_html(table: pd.DataFrame, background: Background) -> str:
    parts = [_element("p", _headline(background), "font-weight:bold")]
    if reading := " ".join(background.presentation.reading):
        parts.append(_element("p", printable(reading), "max-width:48em"))
    if len(table):
        parts.append(_html_table(table, background))
    for text in _closing(table, background):
        weight = "bold" if text.startswith(CAUTION) else "normal"
        parts.append(_element("p", text, f"max-width:48em;font-weight:{weight}"))
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_table(table: pd.DataFrame, background: Background) -> str:
    blocks, labels = in_blocks(table.index, background)
    rows = np.concatenate([block.rows for block in blocks])
    columns = [_label_column(labels[rows], _LONGEST_HTML_LABEL), *_columns(table, background, rows)]
    header = _html_row([column.heading for column in columns], "th")
    body = [_html_row(row, "td") for row in zip(*(each.cells for each in columns), strict=True)]

    def across(tag: str, text: str, style: str) -> str:
        return f"<tr>{_element(tag, text, style, f' colspan={len(columns)}')}</tr>"

    lines = []
    for block, block_lines in zip(blocks, _by_block(body, blocks), strict=True):
        if block.heading:
            style = "text-align:left;padding-top:1.2em;border-bottom:1px solid"
            lines += [across("th", block.heading, style), header]
        lines += block_lines
        if block.n_hidden:
            lines.append(across("td", _hidden_rows_note(block.n_hidden), "text-align:center"))
    head = "" if blocks[0].heading else f"<thead>{header}</thead>"
    return f"<table>{head}<tbody>{''.join(lines)}</tbody></table>"


def _by_block(lines: list[str], blocks: list[Block]) -> list[list[str]]:
    remaining = iter(lines)
    return [[next(remaining) for _ in block.rows] for block in blocks]


def _headline(background: Background) -> str:
    if background.presentation.title:
        return printable(background.presentation.title)
    headline = background.wording.title
    if background.description:
        headline += f": {background.description}"
    if background.wording.how_picked:
        headline += f"; picked {background.wording.how_picked}"
    return printable(headline)


def _closing(table: pd.DataFrame, background: Background) -> list[str]:
    """The paragraphs after the table. Where there are no rows, a note takes the table's place."""
    note = background.presentation.note
    if note and not len(table):
        paragraphs = [printable(note), *footer(background.wording)]
    else:
        paragraphs = footer(background.wording, note, _null_remark(background))
    if len(table) and EXPECTED in table:
        paragraphs.insert(
            0, f"The column {EXPECTED} is a forecast for new data, with no guarantee."
        )
    if closing_note := background.presentation.closing_note:
        paragraphs.append(printable(closing_note))
    return paragraphs


def _null_remark(background: Background) -> str:
    """Say how many intervals hold the null, lest every selected row be taken for a finding."""
    wording = background.wording
    if background.presentation.title or not wording.n_holding_null:
        return ""
    values = np.unique(background.null)
    # Adding 0 turns -0.0 into 0.0.
    null = "the null" if wording.rule_has_null or len(values) > 1 else f"{values[0] + 0:g}"
    verb = "holds" if wording.n_holding_null == 1 else "hold"
    return (
        f"{wording.n_holding_null:,} of these intervals {verb} {null}; {wording.why_holding_null}."
    )


def _hidden_rows_note(n_hidden: int) -> str:
    rows = "row is" if n_hidden == 1 else "rows are"
    return f"... {n_hidden:,} {rows} not shown; to_frame() has them all ..."


def _label_column(labels: pd.Index, limit: int) -> TextColumn:
    return TextColumn(label_heading(labels.names, limit), distinct_labels(labels, limit))


def _columns(table: pd.DataFrame, background: Background, rows: Ints) -> list[TextColumn]:
    """The columns after the labels, for the rows that are shown."""
    shown = table.iloc[rows]
    style = background.presentation
    columns = [_column(name, values[rows], spare=2) for name, values in style.before.items()]
    columns += _interval_columns(shown, style.unit)
    for name, values in style.after.items():
        if name == EXPECTED:
            # With the digits of its interval, rounding cannot take it outside.
            cells = _interval_columns(shown.assign(estimate=values[rows]), style.unit)[0].cells
            columns.append(TextColumn(name, cells, spare=1))
        else:
            unit = "%" if style.percent else ""
            columns.append(_column(name, values[rows], unit=unit, spare=int(values.dtype != bool)))
    columns += _fact_columns(background, rows)
    if background.directional:
        columns.append(_column("sign", _SIGN_MARKS[shown["sign"].to_numpy() + 1]))
    return columns


def _interval_columns(shown: pd.DataFrame, unit: str) -> list[TextColumn]:
    headings = ["estimate", "lower", "upper"]
    rows = [interval_digits(*row, unit=unit) for row in shown[headings].to_numpy()]
    return [TextColumn(heading, cells) for heading, *cells in zip(headings, *rows, strict=True)]


def _fact_columns(background: Background, rows: Ints) -> list[TextColumn]:
    style = background.presentation
    columns = []
    for name, values in background.facts().items():
        if name == "level":
            # Whoever asked an analysis a plain question has no use for the level.
            if not style.title and not style.columns:
                columns.append(TextColumn(name, list(map(level_digits, values[rows])), spare=2))
        # A column "size" already gives the number of rows.
        elif name != "n" or "size" not in style.columns:
            columns.append(_column(name, values[rows], spare=3))
    return columns


def _column(name: str, values: Array, *, unit: str = "", spare: int = 0) -> TextColumn:
    if values.dtype == bool:
        cells = ["yes" if value else "no" for value in values]
    elif values.dtype.kind in "iuf":
        numbers = values.tolist()
        is_whole = all(number % 1 == 0 for number in numbers if math.isfinite(number))
        cells = [value_digits(number, unit=unit, is_whole=is_whole) for number in numbers]
    else:
        cells = list(map(label_text, values))
    return TextColumn(label_text(name), cells, spare)


def _within_a_line(
    labels: pd.Index, columns: list[TextColumn]
) -> tuple[list[TextColumn], list[str]]:
    """The labels and the columns that fit beside them, and the headings of those that do not."""

    def room_beside(kept: list[TextColumn]) -> int:
        return _WIDEST_LINE - sum(len(_GAP) + column.width for column in kept)

    label_column = _label_column(labels, LONGEST_LABEL)
    kept = columns
    while room_beside(kept) < min(label_column.width, _ROOM_FOR_LABELS):
        most_spare = max(column.spare for column in kept)
        if most_spare == 0:
            break
        kept = [column for column in kept if column.spare < most_spare]
    # A label may be wider than its limit, by wide characters or by what tells it from another.
    for limit in range(LONGEST_LABEL - 2, _SHORTEST_LABEL, -2):
        if label_column.width <= room_beside(kept):
            break
        label_column = _label_column(labels, limit)
    return [label_column, *kept], [column.heading for column in columns if column not in kept]


def _aligned(columns: list[TextColumn]) -> list[str]:
    """The header and a line for each row, with the labels flush left and the rest flush right."""
    padded = []
    for at, column in enumerate(columns):
        width = column.width
        texts = [column.heading, *column.cells]
        if at == 0:
            padded.append([text + _padding(text, width) for text in texts])
        else:
            padded.append([_padding(text, width) + text for text in texts])
    return [_GAP.join(row) for row in zip(*padded, strict=True)]


def _padding(text: str, width: int) -> str:
    return " " * (width - _terminal_width(text))


def _terminal_width(text: str) -> int:
    """An East Asian character takes two places, and a combining accent takes none."""
    n_wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    n_combining = sum(unicodedata.combining(char) > 0 for char in text)
    return len(text) + n_wide - n_combining


def _html_row(row: Sequence[str], tag: str) -> str:
    label, *cells = row
    label_style = "text-align:left" if tag == "th" else "text-align:left;font-weight:normal"
    numbers = "".join(_element(tag, cell, "text-align:right;padding-left:1em") for cell in cells)
    return f"<tr>{_element('th', label, label_style)}{numbers}</tr>"


def _element(tag: str, text: str, style: str, attributes: str = "") -> str:
    # MathJax would read a pair of dollar signs as a formula, unless they are in separate nodes.
    escaped = html.escape(text).replace("$", "<span>$</span>")
    return f'<{tag} style="{style}"{attributes}>{escaped}</{tag}>'
