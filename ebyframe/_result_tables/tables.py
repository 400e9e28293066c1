"""A table of another tool's results, read in the one way that its own figures bear out."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ebyframe._input.containers import as_frame
from ebyframe._input.messages import listing, refuse, warn
from ebyframe._input.numbers import check_choice, check_fraction, is_number, separator_hint
from ebyframe._result_tables.headers import (
    RATIOS,
    TOOLS,
    Candidates,
    assign_roles,
    candidate_rows,
    doubtful_pairing,
    row_names,
    with_role,
)
from ebyframe._result_tables.readings import PrintedColumn, Reading, ReadRows, TableFigures, middle
from ebyframe._result_tables.recovery import BORNE_OUT, check_pvalues, pvalue_errors
from ebyframe._result_tables.verdict import (
    ASIDE,
    EXACT,
    OFF,
    TriedReading,
    ambiguity,
    contradicting_gap,
    described,
    disagreement,
    doubts,
    rivals,
    subject,
    tests_something_else,
    try_all,
)
from ebyframe._typing import Floats, Ints, Label, TableLike
from ebyframe.exceptions import GuaranteeWarning

# So many rows choose the reading, which every row is then held to.
_SAMPLE_ROWS = 1000
_BLOCK_ROWS = 2**16
# From here on, a long table's fewest degrees of freedom serve all its rows: solving for each would
# take ten times as long, to narrow the intervals by a percent or two.
_MANY_DF = 300
# A row that misses a redundant figure by so many standard errors gets a closer look.
_SUSPECT_GAP = 0.05


class ReadTable(NamedTuple):
    """These are the fields of the ``Estimates`` that a table gives.

    ``description`` says what was estimated, and ``reading`` how the table was read.
    """

    estimate: Floats
    stderr: Floats
    df: Floats
    names: pd.Index
    description: str
    reading: str


def read_results(
    table: TableLike,
    named: Mapping[str, Label],
    *,
    names: Label | list[Label],
    scale: str | None,
    stderr_scale: str | None,
    level: float | None,
) -> ReadTable:
    """Carry out ``Estimates.from_table``.

    ``named`` holds its arguments from estimate to df. Each is a header, None to look for one, or
    False to do without; df may also be a number.
    """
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

    frame, note_on_rows = candidate_rows(frame)
    figures, figure_headers, open_pairings = _find_figures(frame, named)
    labels = row_names(frame, names, figure_headers)
    with np.errstate(all="ignore"):
        figures, concerns = _without_unreadable_pvalues(figures)
        _check_ranges(figures, labels)
        rows = _sample(figures)
        trials_of = partial(try_all, rows=rows, scale=scale, stderr_scale=stderr_scale, level=level)
        best, open_choices = _choose(figures, rows, trials_of)
        concerns += open_choices
        concerns += doubts(best, rows)
        estimate, stderr, df, contradictions = _read_every_row(best, labels)
    warn(map(GuaranteeWarning, open_pairings + concerns + contradictions))
    reading = described(best, df) + note_on_rows
    return ReadTable(estimate, stderr, df, labels, subject(best), reading)


def _find_figures(
    frame: pd.DataFrame, named: Mapping[str, Label]
) -> tuple[TableFigures, list[Label], list[str]]:
    """The columns that play a part, the headers of all that could, and the warnings to give."""
    if not len(frame):
        raise ValueError("table has no rows. Check the filter that made it.")
    given_df = _df_as_number(named["df"])
    candidates = assign_roles(frame, named if given_df is None else {**named, "df": False})
    if not (candidates["lower"] and candidates["upper"]):
        if False not in (named["lower"], named["upper"]) and (named["lower"] or named["upper"]):
            raise ValueError("Limits come in pairs. Name both lower and upper.")
        candidates["lower"] = candidates["upper"] = []
    sources = [key for key in ("stderr", "lower", "statistic", "pvalue") if candidates[key]]
    if not candidates["estimate"] or not sources:
        raise ValueError(_why_unreadable(frame, candidates))
    if named["estimate"] is None:
        _refuse_shrunken(frame)
    has_plain_estimate = candidates["estimate"][0][0] == "estimate"
    if sources == ["lower"] and named["lower"] is None and has_plain_estimate:
        _refuse_simultaneous_limits(frame)

    def preferred(argument: str) -> PrintedColumn | None:
        if not candidates[argument]:
            return None
        role, column = candidates[argument][0]
        # The two limits are needed together or not at all.
        is_needed = ("lower" if argument == "upper" else argument) in (sources[0], "df")
        return PrintedColumn(role, column, only_checks=not is_needed)

    # A table may print an estimate both as a logarithm and as a ratio. One of each is tried.
    estimates = [PrintedColumn(role, column) for role, column in candidates["estimate"]]
    linear = [column for column in estimates if column.role not in RATIOS]
    ratios = [column for column in estimates if column.role in RATIOS]
    nulls = with_role(frame, "null")
    figures = TableFigures(
        estimates=(*linear[:1], *ratios[:1]),
        errors=tuple(PrintedColumn(role, column) for role, column in candidates["stderr"]),
        limits=tuple(filter(None, [preferred("lower"), preferred("upper")])),
        statistic=preferred("statistic"),
        pvalue=preferred("pvalue"),
        df=preferred("df") if given_df is None else given_df,
        null=PrintedColumn("null", nulls[0], only_checks=True) if nulls else None,
        law=_law_in_headers(frame, candidates),
    )
    headers = [column.name for pairs in candidates.values() for _, column in pairs]
    source = sources[0]
    # Limits must lie around the estimate, and a standard error must reproduce any other figure.
    is_checked = source == "lower" or (source == "stderr" and len(sources) > 1)
    if is_checked or named["estimate"] is None or named[source] is not None:
        return figures, headers, []
    concern = doubtful_pairing(frame, named["estimate"], source, candidates)
    return figures, headers, [concern] if concern else []


def _df_as_number(df: Label) -> float | None:
    """The argument df if it is a number, and None if it is about a column."""
    if not is_number(df):
        return None
    if not df > 0:
        raise ValueError(f"df must be positive or name a column; got {df!r}.")
    return float(df)


def _law_in_headers(frame: pd.DataFrame, candidates: Candidates) -> str:
    roles = {pairs[0][0] for pairs in candidates.values() if pairs}
    if roles & {"z", "pz"}:
        return "z"
    if roles & {"t", "pt"} or with_role(frame, "student"):
        return "t"
    return ""


def _refuse_shrunken(frame: pd.DataFrame) -> None:
    if marks := with_role(frame, "shrunken"):
        raise ValueError(
            f"Column {marks[0].name!r} shows that the estimates are shrunken, and intervals around "
            "them would not cover. Pass the table of results(), from before lfcShrink."
        )


def _refuse_simultaneous_limits(frame: pd.DataFrame) -> None:
    if adjusted := with_role(frame, "adjusted"):
        raise ValueError(
            f"The limits beside {adjusted[0].name!r} seem to be simultaneous, as Tukey's are, and "
            "give no standard error. Export one with its df, as emmeans' pairs() does. If they "
            "are not adjusted, name them as lower and upper."
        )


def _why_unreadable(frame: pd.DataFrame, candidates: Candidates) -> str:
    """The message for a table that has no estimate, or nothing that gives its standard error."""
    opening = f"The columns {listing(frame.columns)} hold no"
    if frame.shape[1] == 1:
        hint = separator_hint(frame.columns[0], is_alone=True)
        if hint:
            return f"{opening} estimate.{hint}"
    if not candidates["estimate"]:
        return (
            f"{opening} estimate under a known header. It looked for those of {TOOLS}. Name your "
            "columns, as in estimate='...', stderr='...'. If the header is not the file's first "
            "line, read it with skiprows=; for limits alone, use Estimates.from_interval."
        )
    _, estimate = candidates["estimate"][0]
    return (
        f"{opening} standard error of {estimate.name!r} under a known header. Name "
        "it as stderr, or else name lower and upper, the statistic, or an unadjusted pvalue. An "
        "adjusted p-value cannot give it."
    )


def _without_unreadable_pvalues(figures: TableFigures) -> tuple[TableFigures, list[str]]:
    """Drop p-values that only check and are plainly something else, with a warning to give."""
    pvalue = figures.pvalue
    if not (pvalue and pvalue.only_checks and pvalue.role != "log10p"):
        return figures, []
    text = pvalue.series[np.isnan(pvalue.values)].dropna().astype(str)
    # "<.001", a dash, a dot and NA are usual in a column of p-values.
    n_unreadable = (~text.str.match(r"\s*(<|[-.]?\s*$|NA)")).sum()
    is_mostly_readable = 2 * n_unreadable <= len(pvalue.values)
    is_in_range = not ((pvalue.values < 0) | (pvalue.values > 1)).any()
    if is_mostly_readable and is_in_range:
        return figures, []
    concern = (
        f"Column {pvalue} does not hold numbers between 0 and 1, so it checks nothing and gives no "
        "df. Convert it to plain p-values, or pass pvalue=False, with df after a t test."
    )
    return replace(figures, pvalue=None), [concern]


def _check_ranges(figures: TableFigures, names: pd.Index) -> None:
    for error in figures.errors:
        refuse(error.values < 0, names, f"Column {error} is negative", "Check the table.")
    df = figures.df
    if isinstance(df, PrintedColumn):
        refuse(df.values <= 0, names, f"Column {df} is not positive", "Name the right one as df.")
    if figures.pvalue and figures.pvalue.role != "log10p":
        check_pvalues(figures.pvalue.values, names, f"Column {figures.pvalue}")
    if figures.limits:
        lower, upper = figures.limits
        is_reversed = lower.values > upper.values
        refuse(is_reversed, names, f"{lower} is above {upper}", "Check their order.")


def _sample(figures: TableFigures) -> Ints:
    """The rows on which the readings are tried: some that have an estimate, or else the first."""
    rows = np.flatnonzero(~np.isnan(figures.estimates[0].values))
    if not len(rows):
        return np.arange(1)
    if len(rows) <= _SAMPLE_ROWS:
        return rows
    # A fixed stride could fall on the same term of every model.
    return np.random.default_rng(0).choice(rows, _SAMPLE_ROWS, replace=False)


def _choose(
    figures: TableFigures, rows: Ints, trials_of: Callable[[TableFigures], list[TriedReading]]
) -> tuple[TriedReading, list[str]]:
    """The best reading and the warnings to give; or an error, if none fits or several do."""
    trials = trials_of(figures)
    if not trials:
        raise ValueError(
            f"Column {figures.estimates[0]} has negative values, and so is no ratio. If it holds "
            "logarithms, pass scale='linear'."
        )
    suggested = trials[0]
    best = min(trials, key=lambda trial: (trial.misfit, trial.strain))
    if best.grade == OFF:
        # No reading fits, unless the statistic is one that cannot check the others.
        if tests_something_else(suggested, rows):
            figures_left = replace(figures, statistic=None, pvalue=None)
            concern = (
                f"Column {figures.statistic} tests several terms at once or a threshold, so it "
                "cannot show that the estimates are not shrunken, nor give their df. If they are "
                "not, pass statistic=False and pvalue=False, with df after a t test."
            )
        elif _fits_without_square(figures, trials_of):
            figures_left = replace(figures, statistic=None)
            concern = (
                f"Column {figures.statistic} is not the square of the table's statistic. If it is "
                "something else, pass statistic=False."
            )
        else:
            raise ValueError(disagreement(best))
        best, concerns = _choose(figures_left, rows, trials_of)
        return best, [concern, *concerns]

    others = rivals(best, trials)
    if not others:
        return best, []
    # Of readings that fit alike, only the one that the headers suggest may be taken.
    if best is suggested:
        rival = others[0]
    elif best.strain != BORNE_OUT and any(other is suggested for other in others):
        rival = best
    else:
        raise ValueError(ambiguity(best, others[0]))
    return suggested, [f"{ambiguity(suggested, rival)} The first was taken."]


def _fits_without_square(
    figures: TableFigures, trials_of: Callable[[TableFigures], list[TriedReading]]
) -> bool:
    """Whether the p-values fit once a supposed squared statistic is left out.

    Such a header may well stand for something else: F is also an allele's frequency.
    """
    if not (figures.statistic and figures.statistic.role == "square" and figures.pvalue):
        return False
    trials = trials_of(replace(figures, statistic=None))
    return any(each.grades.get("pvalue") == EXACT and each.strain == BORNE_OUT for each in trials)


def _read_every_row(
    best: TriedReading, names: pd.Index
) -> tuple[Floats, Floats, Floats, list[str]]:
    """The estimate, stderr and df of every row, and warnings of rows that contradict themselves.

    A quick pass takes the numbers as exact where it can. Only the rows that then miss a redundant
    figure are read again, with allowance for rounding.
    """
    reading = best.reading
    figures = reading.figures
    n_rows = len(names)
    shared_df = _shared_df(best, n_rows)
    checked = _figures_to_check(best)

    estimate, stderr, df = np.empty((3, n_rows))
    is_suspect = np.zeros(n_rows, dtype=bool)
    # Fitting each row's degrees of freedom needs its spans.
    digits = 1 if shared_df is None else 0
    for start in range(0, n_rows, _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        read = reading.apply(block, digits, shared_df)
        estimate[block] = middle(read.estimate)
        stderr[block] = middle(read.stderr)
        df[block] = read.degrees.df
        for figure in checked:
            is_suspect[block] |= np.abs(read.gaps[figure]) > _SUSPECT_GAP
    if reading.source == "pvalue" and figures.pvalue and figures.pvalue.role != "log10p":
        is_zero = figures.pvalue.values == 0
        if is_zero.any():
            stderr[is_zero] = pvalue_errors(estimate, figures.pvalue.values, df, names)[is_zero]

    concerns: list[str] = []
    suspects = np.flatnonzero(is_suspect)
    if len(suspects):
        read = reading.apply(suspects, digits=1, df=shared_df)
        could_be_t = shared_df is not None and (reading.allows_t or shared_df < np.inf)
        if could_be_t and "pvalue" in checked:
            # The sample may have missed a few rows with degrees of freedom of their own.
            misfits = suspects[np.abs(read.gaps["pvalue"]) > _SUSPECT_GAP]
            if len(misfits):
                df[misfits] = reading.apply(misfits, digits=1).degrees.df
            read = reading.apply(suspects, digits=1, df=df[suspects])
        concerns += _contradictions(reading, read, suspects, stderr, names, checked)

    if reading.estimate.role == "log2" and reading.error and figures.pvalue:
        # DESeq2 withholds the p-value of a gene with an outlying count.
        stderr[figures.pvalue.series.isna().to_numpy()] = np.nan
    estimate[np.isinf(estimate)] = np.nan
    if not reading.error:
        stderr[np.isinf(stderr) | (stderr == 0)] = np.nan
    return estimate, stderr, df, concerns


def _shared_df(best: TriedReading, n_rows: int) -> float | None:
    """The degrees of freedom that serve every row that states none, or None to fit each row's."""
    degrees = best.outcome.degrees
    fewest = float(degrees.df.min())
    if degrees.is_shared or (n_rows > _BLOCK_ROWS and fewest >= _MANY_DF):
        return fewest
    return None


def _figures_to_check(best: TriedReading) -> list[str]:
    """The redundant figures that every single row is held to."""
    checked = [figure for figure, grade in best.grades.items() if grade < ASIDE]
    statistic = best.reading.figures.statistic
    # A likelihood ratio test departs from the standard error in single rows, and rightly.
    if best.reading.is_squared and statistic and statistic.role == "statistic":
        return [figure for figure in checked if figure != "statistic"]
    return checked


def _contradictions(
    reading: Reading,
    read: ReadRows,
    rows: Ints,
    stderr: Floats,
    names: pd.Index,
    checked: list[str],
) -> Iterator[str]:
    """Name those of the rows that plainly contradict themselves.

    Where a row claims more than its p-value does, its entry of ``stderr`` is widened in place.
    """
    statistic = np.abs(middle(read.estimate)) / middle(read.stderr)
    for figure in checked:
        gaps = read.gaps[figure]
        # Limits are allowed one more standard error.
        leeway = 1 if figure == "limits" else 0
        is_off = np.abs(gaps) > contradicting_gap(statistic) + leeway
        if not is_off.any():
            continue
        text = (
            f"In rows {listing(names[rows[is_off]])}, {reading.columns(figure)} disagrees with "
            f"{reading}. Check those rows."
        )
        claims_too_much = is_off & (gaps > 0)
        if figure == "pvalue" and claims_too_much.any():
            only_pvalue = replace(reading.figures, errors=(), limits=(), statistic=None)
            by_pvalue = replace(reading, figures=only_pvalue, error=None)
            widened = rows[claims_too_much]
            reread = by_pvalue.apply(widened, digits=0, df=read.degrees.df[claims_too_much])
            wider = middle(reread.stderr)
            stderr[widened] = np.where(wider < np.inf, np.maximum(wider, stderr[widened]), np.nan)
            text += " Where the p-value is the weaker, the standard error was widened to match it."
        yield text
