"""A report as plain text and as HTML."""

import html
import math
import textwrap
import unicodedata
from functools import partial
from typing import Any

from ebyframe._report.background import Sheet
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

_MOST_ROWS = 40
_ROWS_AT_EACH_END = 10


def _headline(sheet: Sheet) -> str:
    subject = ": ".join(filter(None, [sheet.title, sheet.description]))
    manner = sheet.captions.manner
    own = f"{subject}; picked {manner}" if manner else subject
    return printable(sheet.presentation.title or own)


def _cells(sheet: Sheet, limit: int) -> list[list[str]]:
    """The header and the rows that are shown."""
    size, style = len(sheet.names), sheet.presentation
    head, tail = range(_ROWS_AT_EACH_END), range(size - _ROWS_AT_EACH_END, size)
    shown = [*range(size)] if size <= _MOST_ROWS else [*head, *tail]
    intervals = [
        interval_digits(sheet.estimate[at], sheet.lower[at], sheet.upper[at], percent=style.percent)
        for at in shown
    ]
    ends = zip(("estimate", "lower", "upper"), zip(*intervals, strict=True), strict=True)
    columns = [["", *distinct_labels(sheet.names[shown], limit)]]
    columns += [_column(name, values[shown]) for name, values in style.before.items()]
    columns += [[name, *texts] for name, texts in ends]
    columns += [_column(name, values[shown], style.percent) for name, values in style.after.items()]
    columns += [
        [name, *map(level_digits, x[shown])] if name == "level" else _column(name, x[shown])
        for name, x in sheet.facts.items()
    ]
    return [list(row) for row in zip(*columns, strict=True)]


def _gap(sheet: Sheet) -> list[str]:
    """The line that stands for the middle of a long table."""
    hidden = len(sheet.names) - 2 * _ROWS_AT_EACH_END
    note = f"... {hidden:,} rows are not shown; to_frame() has them all ..."
    return [note] * (len(sheet.names) > _MOST_ROWS)


def _column(name: str, values: Any, percent: bool = False) -> list[str]:
    if values.dtype.kind not in "iuf":
        return [label_text(name), *map(label_text, values)]
    is_whole = all(value % 1 == 0 for value in values.tolist() if math.isfinite(value))
    digits = partial(value_digits, percent=percent, is_whole=is_whole)
    return [label_text(name), *map(digits, values.tolist())]


def _closing(sheet: Sheet) -> list[str]:
    """The footer; where there is no table, a note takes its place."""
    note = sheet.presentation.note
    if note and not len(sheet.names):
        return [printable(note), *footer(sheet.gist)]
    return footer(sheet.gist, note, sheet.remark)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.combining(char) > 0 for char in text)


def as_text(sheet: Sheet) -> str:
    lines = textwrap.wrap(_headline(sheet), PAGE)
    if len(sheet.names):
        rows = _cells(sheet, LONGEST_LABEL)
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        for label, *numbers in rows:
            padded = (
                " " * (width - _width(cell)) + cell
                for cell, width in zip(numbers, widths[1:], strict=True)
            )
            lines.append("  ".join([label + " " * (widths[0] - _width(label)), *padded]))
        lines[-_ROWS_AT_EACH_END:-_ROWS_AT_EACH_END] = _gap(sheet)
    return "\n".join([*lines, *(textwrap.fill(text, PAGE) for text in _closing(sheet))])


def _markup(tag: str, text: str, style: str = "") -> str:
    # MathJax would read a pair of dollar signs as a formula, unless they are in separate nodes.
    escaped = html.escape(text).replace("$", "<span>$</span>")
    return f'<{tag} style="{style}">{escaped}</{tag}>' if style else f"<{tag}>{escaped}</{tag}>"


def as_html(sheet: Sheet) -> str:
    parts = [_markup("p", _headline(sheet), "font-weight:bold")]
    if len(sheet.names):
        header, *rows = _cells(sheet, 200)
        head = "".join(_markup("th", cell, "text-align:right") for cell in header)
        lines = [
            _markup("th", label, "text-align:left")
            + "".join(_markup("td", number, "text-align:right") for number in numbers)
            for label, *numbers in rows
        ]
        gap = [f'<td colspan="{len(header)}">{text}</td>' for text in _gap(sheet)]
        lines[_ROWS_AT_EACH_END:_ROWS_AT_EACH_END] = gap
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
    parts += [_markup("p", text, "max-width:48em") for text in _closing(sheet)]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
