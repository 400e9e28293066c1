"""A table of another tool's results, read in the one way that its own figures bear out."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._input.containers import as_frame
from ebyframe._input.messages import listing, refuse, warn
from ebyframe._input.numbers import check_choice, check_fraction, is_number, separator_hint
from ebyframe._result_tables.headers import (
    RATIOS,
    TOOLS,
    assign_roles,
    candidate_rows,
    row_names,
    with_role,
)
from ebyframe._result_tables.readings import PrintedColumn, ReadRows, TableFigures, middle
from ebyframe._result_tables.recovery import check_pvalues, pvalue_errors
from ebyframe._result_tables.verdict import (
    ASIDE,
    EXACT,
    OFF,
    TriedReading,
    ambiguity,
    described,
    disagreement,
    doubts,
    plain_gap,
    rivals,
    subject,
    tests_something_else,
    try_all,
)
from ebyframe._typing import Floats, Ints
from ebyframe.exceptions import GuaranteeWarning

# So many rows choose the reading, which every row is then held to.
_SAMPLE = 1000
_BLOCK = 2**16
# From here on, a long table's fewest degrees of freedom serve all its rows: solving for each would
# take ten times as long, to narrow the intervals by a percent or two.
_MANY_DF = 300


class ReadTable(NamedTuple):
    estimate: Floats
    stderr: Floats
    df: Floats
    names: pd.Index
    description: str
    reading: str


def read_results(
    table: Any,
    named: dict[str, Any],
    *,
    names: Any,
    scale: str | None,
    stderr_scale: str | None,
    level: float | None,
) -> ReadTable:
    frame = as_frame(table)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"table must be a data frame, as pandas.read_csv gives; got {type(table).__name__}."
        )
    if stderr_scale is not None:
        check_choice("stderr_scale", stderr_scale, ("log", "ratio"))
        scale = check_choice("With stderr_scale, scale", scale or "ratio", ("ratio",))
    if scale is not None:
        check_choice("scale", scale, ("linear", "ratio"))
    if level is not None:
        check_fraction("level", level)
    frame, left_out = candidate_rows(frame)
    figures, used = _figures(frame, named)
    labels = row_names(frame, names, used)
    with np.errstate(all="ignore"):
        figures, concerns = _without_unreadable(figures)
        _check_ranges(figures, labels)
        rows = _sample(figures)
        best, open_choices = _choose(figures, rows, scale, stderr_scale, level)
        concerns += [*open_choices, *doubts(best, rows)]
        estimate, stderr, df = _every_row(best, labels, concerns)
    warn(map(GuaranteeWarning, concerns))
    return ReadTable(estimate, stderr, df, labels, subject(best), described(best, df) + left_out)


def _figures(frame: pd.DataFrame, named: dict[str, Any]) -> tuple[TableFigures, list[Any]]:
    """The columns that play a part, and the headers of all that could."""
    if not len(frame):
        raise ValueError("table has no rows. Check the filter that made it.")
    df = named["df"]
    if is_number(df) and not df > 0:
        raise ValueError(f"df must be positive or name a column; got {df!r}.")
    found = assign_roles(frame, {**named, "df": False} if is_number(df) else named)
    if not (found["lower"] and found["upper"]):
        if False not in (named["lower"], named["upper"]) and (named["lower"] or named["upper"]):
            raise ValueError("Limits come in pairs. Name both lower and upper.")
        found["lower"] = found["upper"] = []
    source = next((key for key in ("stderr", "lower", "statistic", "pvalue") if found[key]), None)
    if not found["estimate"] or source is None:
        raise ValueError(_unknown(frame, found))
    if named["estimate"] is None and (marks := with_role(frame, "shrunken")):
        raise ValueError(
            f"Column {marks[0].name!r} shows that the estimates are shrunken, and intervals around "
            "them would not cover. Pass the table of results(), from before lfcShrink."
        )
    is_bare = source == "lower" and not (found["statistic"] or found["pvalue"])
    adjusted = with_role(frame, "adjusted") if is_bare and named["lower"] is None else []
    if adjusted and found["estimate"][0][0] == "estimate":
        raise ValueError(
            f"The limits beside {adjusted[0].name!r} seem to be simultaneous, as Tukey's are, and "
            "give no standard error. Export one with its df, as emmeans' pairs() does. If they "
            "are not adjusted, name them as lower and upper."
        )

    def first(key: str) -> PrintedColumn | None:
        only_checks = key.replace("upper", "lower") not in (source, "df")
        return PrintedColumn(*found[key][0], only_checks) if found[key] else None

    # A table may print an estimate both as a ratio and as its logarithm.
    by_scale = {role in RATIOS: PrintedColumn(role, c) for role, c in reversed(found["estimate"])}
    roles = {pairs[0][0] for pairs in found.values() if pairs}
    is_t = roles & {"t", "pt"} or with_role(frame, "student")
    figures = TableFigures(
        estimates=tuple(by_scale[key] for key in sorted(by_scale)),
        errors=tuple(PrintedColumn(*pair) for pair in found["stderr"]),
        limits=tuple(filter(None, [first("lower"), first("upper")])),
        statistic=first("statistic"),
        pvalue=first("pvalue"),
        df=float(df) if is_number(df) else first("df"),
        null=next((PrintedColumn("null", c, True) for c in with_role(frame, "null")), None),
        law="z" if roles & {"z", "pz"} else "t" if is_t else "",
    )
    return figures, [column.name for pairs in found.values() for _, column in pairs]


def _unknown(frame: pd.DataFrame, found: dict[str, Any]) -> str:
    opening = f"The columns {listing(frame.columns)} hold no"
    if hint := frame.shape[1] == 1 and separator_hint(frame.columns[0], is_alone=True):
        return f"{opening} estimate.{hint}"
    if not found["estimate"]:
        return (
            f"{opening} estimate under a known header. It looked for those of {TOOLS}. Name your "
            "columns, as in estimate='...', stderr='...'. If the header is not the file's first "
            "line, read it with skiprows=; for limits alone, use Estimates.from_interval."
        )
    return (
        f"{opening} standard error of {found['estimate'][0][1].name!r} under a known header. Name "
        "it as stderr, or else name lower and upper, the statistic, or an unadjusted pvalue. An "
        "adjusted p-value cannot give it."
    )


def _without_unreadable(figures: TableFigures) -> tuple[TableFigures, list[str]]:
    """The figures without p-values that only check, and are plainly something else."""
    pvalue = figures.pvalue
    if not (pvalue and pvalue.only_checks and pvalue.role != "log10p"):
        return figures, []
    text = pvalue.series[np.isnan(pvalue.values)].dropna().astype(str)
    n_unread = (~text.str.match(r"\s*(<|[-.]?\s*$|NA)")).sum()
    if 2 * n_unread <= len(pvalue.values) and not ((pvalue.values < 0) | (pvalue.values > 1)).any():
        return figures, []
    return replace(figures, pvalue=None), [
        f"Column {pvalue} does not hold numbers between 0 and 1, so it checks nothing and gives no "
        "df. Convert it to plain p-values, or pass pvalue=False, with df after a t test."
    ]


def _check_ranges(figures: TableFigures, names: pd.Index) -> None:
    for error in figures.errors:
        refuse(error.values < 0, names, f"Column {error} is negative", "Check the table.")
    if isinstance(df := figures.df, PrintedColumn):
        refuse(df.values <= 0, names, f"Column {df} is not positive", "Name the right one as df.")
    if figures.pvalue and figures.pvalue.role != "log10p":
        check_pvalues(figures.pvalue.values, names, f"Column {figures.pvalue}")
    if figures.limits:
        lower, upper = figures.limits
        refuse(
            lower.values > upper.values, names, f"{lower} is above {upper}", "Check their order."
        )


def _sample(figures: TableFigures) -> Ints:
    rows = np.flatnonzero(~np.isnan(figures.estimates[0].values))
    if not len(rows):
        return np.arange(1)
    # A fixed stride could fall on the same term of every model.
    return rows if len(rows) <= _SAMPLE else np.random.default_rng(0).choice(rows, _SAMPLE, False)


def _choose(figures: TableFigures, rows: Ints, *options: Any) -> tuple[TriedReading, list[str]]:
    trials = try_all(figures, rows, *options)
    if not trials:
        raise ValueError(
            f"Column {figures.estimates[0]} has negative values, and so is no ratio. If it holds "
            "logarithms, pass scale='linear'."
        )
    best = min(trials, key=lambda trial: trial.rank)
    if best.grade == OFF and tests_something_else(trials[0], rows):
        best, concerns = _choose(replace(figures, statistic=None, pvalue=None), rows, *options)
        return best, [
            f"Column {figures.statistic} tests several terms at once or a threshold, so it cannot "
            "show that the estimates are not shrunken, nor give their df. If they are not, pass "
            "statistic=False and pvalue=False, with df after a t test.",
            *concerns,
        ]
    statistic = figures.statistic
    if best.grade == OFF and statistic and statistic.role == "square" and figures.pvalue:
        # Such a header may well stand for something else: F is also an allele's frequency.
        others = try_all(replace(figures, statistic=None), rows, *options)
        if any(t.grades.get("pvalue") == EXACT and not t.outcome.degrees.strain for t in others):
            best, concerns = _choose(replace(figures, statistic=None), rows, *options)
            aside = f"Column {statistic} is not the square of the table's statistic"
            return best, [f"{aside}. If it is something else, pass statistic=False.", *concerns]
    if best.grade == OFF:
        raise ValueError(disagreement(best))
    others = rivals(best, trials)
    if best.outcome.degrees.strain and any(other is trials[0] for other in others):
        best, others = trials[0], [best]
    if others and best is not trials[0]:
        raise ValueError(ambiguity(best, others[0]))
    return best, [f"{ambiguity(best, others[0])} The first was taken."] if others else []


def _every_row(
    best: TriedReading, names: pd.Index, concerns: list[str]
) -> tuple[Floats, Floats, Floats]:
    """Read the whole table, and hold each row to its own figures."""
    reading, degrees, figures = best.reading, best.outcome.degrees, best.reading.figures
    is_common = degrees.is_shared or (len(names) > _BLOCK and degrees.df.min() >= _MANY_DF)
    shared = degrees.df.min() if is_common else None
    estimate, stderr, df = np.empty((3, len(names)))
    # A likelihood ratio test departs from the standard error in single rows, and rightly.
    checked = [key for key, grade in best.grades.items() if grade < ASIDE]
    if reading.is_squared and figures.statistic and figures.statistic.role == "statistic":
        checked = [key for key in checked if key != "statistic"]
    suspect = np.zeros(len(names), dtype=bool)
    for block in _blocks(len(names)):
        read = reading.apply(block, int(shared is None), shared)
        estimate[block], stderr[block] = middle(read.estimate), middle(read.stderr)
        df[block] = read.degrees.df
        for key in checked:
            suspect[block] |= np.abs(read.gaps[key]) > 0.05
    pvalue = figures.pvalue if reading.source == "pvalue" else None
    if pvalue and pvalue.role != "log10p" and (is_zero := pvalue.values == 0).any():
        stderr[is_zero] = pvalue_errors(estimate, pvalue.values, df, names)[is_zero]
    if len(rows := np.flatnonzero(suspect)):
        read = reading.apply(rows, 1, shared)
        if shared is not None and (reading.allows_t or shared < np.inf) and "pvalue" in checked:
            # The sample may have missed a few rows with degrees of freedom of their own.
            own = rows[np.abs(read.gaps["pvalue"]) > 0.05]
            df[own] = reading.apply(own, 1).degrees.df if len(own) else shared
            read = reading.apply(rows, 1, df[rows])
        concerns += _contradictions(best, read, rows, stderr, names, checked)
    if reading.estimate.role == "log2" and reading.error and figures.pvalue:
        # DESeq2 withholds the p-value of a gene with an outlying count.
        stderr[figures.pvalue.series.isna().to_numpy()] = np.nan
    estimate[np.isinf(estimate)] = np.nan
    if not reading.error:
        stderr[np.isinf(stderr) | (stderr == 0)] = np.nan
    return estimate, stderr, df


def _blocks(n_rows: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, n_rows, _BLOCK))


def _contradictions(
    best: TriedReading,
    read: ReadRows,
    rows: Ints,
    stderr: Floats,
    names: pd.Index,
    checked: list[str],
) -> Iterator[str]:
    """Name the rows that plainly contradict themselves, and widen those that claim too much."""
    size = np.abs(middle(read.estimate)) / middle(read.stderr)
    for key in checked:
        gaps = read.gaps[key]
        is_off = np.abs(gaps) > plain_gap(size) + (key == "limits")
        if not is_off.any():
            continue
        text = (
            f"In rows {listing(names[rows[is_off]])}, {best.reading.columns(key)} disagrees with "
            f"{best.reading}. Check those rows."
        )
        if key == "pvalue" and (is_bold := is_off & (gaps > 0)).any():
            figures = replace(best.reading.figures, errors=(), limits=(), statistic=None)
            by_pvalue = replace(best.reading, figures=figures, error=None)
            bold = rows[is_bold]
            wider = middle(by_pvalue.apply(bold, 0, read.degrees.df[is_bold]).stderr)
            stderr[bold] = np.where(wider < np.inf, np.maximum(wider, stderr[bold]), np.nan)
            text += " Where the p-value is the weaker, the standard error was widened to match it."
        yield text
