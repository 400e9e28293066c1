"""A report as plain text and as HTML.

Both have the same headline, cells and footer, and differ only in layout. Throughout, ``table`` is
the report's ``to_frame()``.
"""

import html
import math
import textwrap
import unicodedata

import numpy as np
import pandas as pd

from ebyframe._report.background import Background
from ebyframe._report.formatting import (
    LONGEST_LABEL,
    distinct_labels,
    interval_digits,
    label_text,
    level_digits,
    printable,
    value_digits,
)
from ebyframe._report.wording import PAGE, footer
from ebyframe._typing import Array, Ints

# A longer table shows only its first and last rows.
_MOST_ROWS = 40
_ROWS_AT_EACH_END = 10
_LONGEST_HTML_LABEL = 200
_WIDEST_LINE = 100
# For the signs -1, 0 and 1.
_SIGN_MARKS = np.array(["-", "?", "+"])


def as_text(table: pd.DataFrame, background: Background) -> str:
    lines = textwrap.wrap(_headline(background), PAGE)
    for sentence in background.presentation.reading:
        lines += textwrap.wrap(printable(sentence), _WIDEST_LINE)
    if len(table):
        header, *body = _aligned(_cells(table, background, LONGEST_LABEL))
        if len(table) > _MOST_ROWS:
            body.insert(_ROWS_AT_EACH_END, _hidden_rows_note(len(table)))
        lines += [header, *body]
    lines += [textwrap.fill(text, PAGE) for text in _closing(table, background)]
    return "\n".join(lines)


def as_html(table: pd.DataFrame, background: Background) -> str:
    parts = [_element("p", _headline(background), "font-weight:bold")]
    if reading := " ".join(background.presentation.reading):
        parts.append(_element("p", printable(reading), "max-width:48em"))
    if len(table):
        header, *rows = _cells(table, background, _LONGEST_HTML_LABEL)
        head = "".join(_element("th", cell, "text-align:right") for cell in header)
        lines = [_html_row(row) for row in rows]
        if len(table) > _MOST_ROWS:
            note = _hidden_rows_note(len(table))
            lines.insert(_ROWS_AT_EACH_END, f'<td colspan="{len(header)}">{note}</td>')
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
    parts += [_element("p", text, "max-width:48em") for text in _closing(table, background)]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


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
        return [printable(note), *footer(background.wording)]
    return footer(background.wording, note, _null_remark(background))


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


def _shown_rows(n_rows: int) -> Ints:
    rows = np.arange(n_rows)
    if n_rows <= _MOST_ROWS:
        return rows
    return np.append(rows[:_ROWS_AT_EACH_END], rows[-_ROWS_AT_EACH_END:])


def _hidden_rows_note(n_rows: int) -> str:
    n_hidden = n_rows - 2 * _ROWS_AT_EACH_END
    return f"... {n_hidden:,} rows are not shown; to_frame() has them all ..."


def _cells(table: pd.DataFrame, background: Background, longest_label: int) -> list[list[str]]:
    """The header and the rows that are shown, each of which starts with its label."""
    rows = _shown_rows(len(table))
    shown = table.iloc[rows]
    style = background.presentation

    # Each column is a list of its heading and its cells.
    columns = [["", *distinct_labels(shown.index, longest_label)]]
    for name, values in style.before.items():
        columns.append(_column(name, values[rows]))
    columns += _interval_columns(shown, percent=style.percent)
    for name, values in style.after.items():
        columns.append(_column(name, values[rows], percent=style.percent))
    columns += _fact_columns(background, rows)
    if background.directional:
        columns.append(_column("sign", _SIGN_MARKS[shown["sign"].to_numpy() + 1]))
    return [list(row) for row in zip(*columns, strict=True)]


def _interval_columns(shown: pd.DataFrame, *, percent: bool) -> list[list[str]]:
    headings = ["estimate", "lower", "upper"]
    rows = [interval_digits(*row, percent=percent) for row in shown[headings].to_numpy()]
    return [list(column) for column in zip(headings, *rows, strict=True)]


def _fact_columns(background: Background, rows: Ints) -> list[list[str]]:
    style = background.presentation
    columns = []
    for name, values in background.facts().items():
        if name == "level":
            # Whoever asked an analysis a plain question has no use for the level.
            if not style.title and not style.columns:
                columns.append([name, *map(level_digits, values[rows])])
        # A column "size" already gives the number of rows.
        elif name != "n" or "size" not in style.columns:
            columns.append(_column(name, values[rows]))
    return columns


def _column(name: str, values: Array, *, percent: bool = False) -> list[str]:
    if values.dtype.kind not in "iuf":
        return [label_text(name), *map(label_text, values)]
    numbers = values.tolist()
    is_whole = all(number % 1 == 0 for number in numbers if math.isfinite(number))
    cells = [value_digits(number, percent=percent, is_whole=is_whole) for number in numbers]
    return [label_text(name), *cells]


def _aligned(rows: list[list[str]]) -> list[str]:
    """A line for each row, with the labels flush left and the other cells flush right."""
    widths = [max(map(_terminal_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for label, *cells in rows:
        padded = [label + _padding(label, widths[0])]
        for cell, width in zip(cells, widths[1:], strict=True):
            padded.append(_padding(cell, width) + cell)
        lines.append("  ".join(padded))
    return lines


def _padding(text: str, width: int) -> str:
    return " " * (width - _terminal_width(text))


def _terminal_width(text: str) -> int:
    """An East Asian character takes two places, and a combining accent takes none."""
    n_wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    n_combining = sum(unicodedata.combining(char) > 0 for char in text)
    return len(text) + n_wide - n_combining


def _html_row(row: list[str]) -> str:
    label, *cells = row
    numbers = "".join(_element("td", cell, "text-align:right") for cell in cells)
    return _element("th", label, "text-align:left") + numbers


def _element(tag: str, text: str, style: str) -> str:
    # MathJax would read a pair of dollar signs as a formula, unless they are in separate nodes.
    escaped = html.escape(text).replace("$", "<span>$</span>")
    return f'<{tag} style="{style}">{escaped}</{tag}>'
