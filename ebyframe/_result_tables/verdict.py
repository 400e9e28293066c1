"""The reading that reproduces a table's redundant figures, and what the user is told of it.

A *gap* is by how many standard errors a reading misses a redundant figure in one row. The limits
on gaps here are rules of thumb, and no theory fixes them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ebyframe._result_tables.readings import (
    PrintedColumn,
    Reading,
    ReadRows,
    TableFigures,
    middle,
    readings,
)
from ebyframe._result_tables.recovery import BORNE_OUT, FAR_FETCHED
from ebyframe._typing import Floats, Ints

# The grades of a redundant figure under a reading, the best first.
EXACT = 0  # It is reproduced within its rounding.
NEAR = 1  # It is as near as a likelihood ratio test or a profile interval would be.
ASIDE = 2  # It is of another kind, as an adjusted p-value is.
OFF = 3  # It disagrees.

# The shares of the rows that must come close for the first two grades.
_SHARE_EXACT = 0.98
_SHARE_NEAR = 0.75
# The levels that are tried if the limits do not fit 95%.
_OTHER_LEVELS = 0.9, 0.99, 0.8
# With fewer rows than the first of these, a pattern may be chance. With the second, it is plain.
_SEVERAL_ROWS = 3
_MANY_ROWS = 10

_RATIO_SUBJECTS = {"odds": "log odds ratio", "hazard": "log hazard ratio", "ratio": "log ratio"}
_VERBS = {EXACT: "Reproduces", NEAR: "Nearly reproduces", ASIDE: "Sets aside"}


def contradicting_gap(statistic: Floats) -> Floats:
    """The gap at which a single row, with this absolute statistic, contradicts itself."""
    return 0.3 + 0.02 * statistic


@dataclass(frozen=True)
class TriedReading:
    """This is a reading together with its outcome on a sample of the rows, which it grades."""

    reading: Reading
    outcome: ReadRows

    @cached_property
    def statistic(self) -> Floats:
        """|estimate| / stderr in each row, under this reading."""
        return np.abs(middle(self.outcome.estimate)) / middle(self.outcome.stderr)

    @property
    def strain(self) -> int:
        """How far-fetched the degrees of freedom are that the reading needs."""
        return self.outcome.degrees.strain

    @cached_property
    def grades(self) -> dict[str, int]:
        """A grade for each redundant figure that some row has."""
        grades = {
            figure: self._grade_by_gaps(figure)
            for figure, gaps in self.outcome.gaps.items()
            if not np.isnan(gaps).all()
        }
        if not self.reading.error:
            return grades
        # A figure that disagrees may be set aside if another vouches for the standard error.
        statistic_vouches = grades.get("statistic") == EXACT
        if grades.get("pvalue") == OFF and self._has_other_pvalues(statistic_vouches):
            grades["pvalue"] = ASIDE
        pvalue_vouches = grades.get("pvalue") == EXACT and self.strain == BORNE_OUT
        if grades.get("limits") == OFF and (statistic_vouches or pvalue_vouches):
            grades["limits"] = ASIDE
        return grades

    def _has_other_pvalues(self, statistic_vouches: bool) -> bool:
        """Whether the p-values could be adjusted, or test a fold change against a threshold."""
        reading = self.reading
        # Such p-values are all larger than the plain ones.
        if (self.outcome.gaps["pvalue"] < -1e-3).any():
            return False
        has_many_fold_changes = (
            reading.estimate.role == "log2" and len(self.statistic) >= _MANY_ROWS
        )
        if statistic_vouches and has_many_fold_changes:
            return True
        # Only a stated df tells adjusted p-values from heavy tails.
        has_df = isinstance(reading.figures.df, PrintedColumn)
        is_plain_estimate = reading.estimate.role == "estimate" and not reading.is_ratio
        return has_df and (statistic_vouches or is_plain_estimate)

    def _grade_by_gaps(self, figure: str) -> int:
        has_gap = ~np.isnan(self.outcome.gaps[figure])
        gaps = np.abs(self.outcome.gaps[figure][has_gap])
        statistic = np.nan_to_num(self.statistic[has_gap], posinf=0)
        if np.mean(gaps <= 1e-3 * np.maximum(statistic, 1)) >= _SHARE_EXACT:
            return EXACT
        if figure == "limits":
            is_near = gaps <= 0.3
        elif figure == "statistic" and not self.reading.is_squared:
            # A t or z statistic is the quotient itself, and any other value betrays shrinkage.
            is_near = gaps <= 0.01 * (statistic + 0.5)
        else:
            is_near = gaps <= 0.05 * (statistic + 0.5)
        return NEAR if np.mean(is_near) >= _SHARE_NEAR else OFF

    @property
    def grade(self) -> int:
        """The worst of the grades."""
        return max(self.grades.values(), default=EXACT)

    @property
    def misfit(self) -> tuple[int, int]:
        """The worst grade, and then the sum of the grades. Less is better."""
        return self.grade, sum(self.grades.values())

    def differs_from(self, other: "TriedReading") -> bool:
        """Whether the other reading would give noticeably different intervals."""
        stderr = middle(self.outcome.stderr)
        shift = np.abs(middle(self.outcome.estimate) - middle(other.outcome.estimate)) / stderr
        stretch = np.abs(np.log(middle(other.outcome.stderr) / stderr))
        if self.reading.estimate is not other.reading.estimate:
            # Two columns for one estimate are rounded apart.
            return bool(np.mean((shift > 0.3) | (stretch > 0.1)) > 0.25)
        return bool(((shift > 0.1) | (stretch > 0.05)).any())


def _tried(reading: Reading, rows: Ints) -> TriedReading:
    """Try a reading with fitted degrees of freedom, or the normal law if those are implausible."""
    fitted = TriedReading(reading, reading.apply(rows, digits=1))
    is_shared_by_several = fitted.outcome.degrees.is_shared and len(rows) >= _SEVERAL_ROWS
    if reading.allows_t or fitted.strain == BORNE_OUT or is_shared_by_several:
        return fitted
    # Some df explains almost any p-value that is too large. Where nothing else speaks for a t
    # test, it may explain only a slight excess.
    normal = TriedReading(reading, reading.apply(rows, digits=1, df=np.inf))
    slight = contradicting_gap(normal.statistic)
    explains_much = any((gaps > slight).any() for gaps in normal.outcome.gaps.values())
    is_far_fetched = len(rows) >= _MANY_ROWS and fitted.strain == FAR_FETCHED
    return normal if explains_much or is_far_fetched or fitted.grade > EXACT else fitted


def try_all(
    figures: TableFigures,
    rows: Ints,
    scale: str | None,
    stderr_scale: str | None,
    level: float | None,
) -> list[TriedReading]:
    """A trial of every reading on these rows, in the order that the headers suggest."""
    trials = [_tried(each, rows) for each in readings(figures, scale, stderr_scale, level or 0.95)]
    # Some level explains the p-value of almost any single row.
    can_show_level = figures.limits and (figures.errors or len(rows) >= _SEVERAL_ROWS)
    if level is not None or not can_show_level or any(trial.grade == EXACT for trial in trials):
        return trials
    at_other_levels = [
        _tried(replace(trial.reading, level=other_level), rows)
        for other_level in _OTHER_LEVELS
        for trial in trials
    ]
    return trials + [
        trial for trial in at_other_levels if trial.grade == EXACT and trial.strain == BORNE_OUT
    ]


def rivals(best: TriedReading, trials: list[TriedReading]) -> list[TriedReading]:
    """The readings that give other numbers than the best, and that the table does not rule out."""
    # The reading that the headers suggest needs less of a lead in its degrees of freedom.
    lead_needed = 1 if best is trials[0] else 2

    def is_ruled_out(other: TriedReading) -> bool:
        return other.misfit > best.misfit or other.strain - best.strain >= lead_needed

    return [other for other in trials if not is_ruled_out(other) and best.differs_from(other)]


def tests_something_else(trial: TriedReading, rows: Ints) -> bool:
    """Whether the statistic is plainly that of several terms at once, or against a threshold."""
    figures = trial.reading.figures
    if not (figures.errors and figures.statistic):
        return False
    printed = figures.statistic.values[rows]
    if figures.pvalue and figures.pvalue.role != "log10p":
        # A test of several terms has the p-values of one chi-square law with 2 or more df.
        pvalue = figures.pvalue.values[rows]
        known = ~np.isnan(printed + pvalue)
        tails = special.chdtrc(np.arange(2, 50)[:, None], printed[known])
        fits_df = np.isclose(tails, pvalue[known], rtol=0.02).all(axis=1)
        if known.sum() >= _SEVERAL_ROWS and fits_df.any():
            return True
    # A test against a threshold takes the same amount off every |estimate|.
    thresholds = (trial.statistic - np.abs(printed)) * middle(trial.outcome.stderr)
    thresholds = thresholds[(printed != 0) & ~np.isnan(thresholds)]
    if len(thresholds) < _SEVERAL_ROWS:
        return False
    return bool(np.ptp(thresholds) < 0.05 * np.abs(thresholds).min())


def subject(trial: TriedReading) -> str:
    """What the estimates are of, as far as the table shows it."""
    role = trial.reading.estimate.role
    if trial.reading.is_ratio:
        return _RATIO_SUBJECTS.get(role, "logarithm of the estimate")
    return "log2 fold change" if role == "log2" else ""


def _columns_graded(trial: TriedReading, grade: int) -> str:
    figures = [figure for figure in trial.grades if trial.grades[figure] == grade]
    return ", ".join(map(trial.reading.columns, figures))


def described(trial: TriedReading, df: Floats) -> str:
    """The text of ``Estimates.reading``: how the table was read, and what bore that out."""
    fewest = np.fmin.reduce(df)
    most = np.fmax.reduce(df)
    if fewest == np.inf:
        law = "the normal law"
    elif fewest == most:
        law = f"{fewest:.4g} df"
    else:
        law = f"{fewest:.4g} to {most:.4g} df"
    checks = [
        f"{verb} {_columns_graded(trial, grade)}."
        for grade, verb in _VERBS.items()
        if grade in trial.grades.values()
    ]
    checked = " ".join(checks) or "No other column checks this."
    return f"Read as {trial.reading}, and {law}. {checked}"


def disagreement(nearest: TriedReading) -> str:
    """The message for a table that no reading fits, with the ways out that could apply."""
    reading = nearest.reading
    figures = reading.figures
    problem = (
        f"No reading of this table reproduces its own figures. The nearest is {reading}, which "
        f"disagrees with {_columns_graded(nearest, OFF)}."
    )
    if reading.estimate.role == "log2":
        return (
            f"{problem} The estimates seem to be shrunken, or tested against a threshold, and "
            "intervals from them would not cover. Export the plain results: those from before "
            "lfcShrink or lfc_shrink, or those of eBayes and not of treat."
        )
    ways = ["If a column is not what its header suggests, name the right one, or the scale."]
    if nearest.grades.get("limits") == OFF or reading.source == "limits":
        ways.append("If the limits are not at 95%, give level.")
    if nearest.grades.get("pvalue") == OFF and nearest.grades.get("statistic") != OFF:
        ways.append("If the test was a t test, give its df.")
        if isinstance(figures.df, PrintedColumn):
            ways.append(f"If {figures.df} counts the terms that were tested, pass df=False.")
        if reading.error:
            others = {"stderr": True, "statistic": figures.statistic, "lower": figures.limits}
            dropped = ", ".join(f"{key}=False" for key, is_there in others.items() if is_there)
            ways.append(
                f"If the p-values are the more accurate, as saddlepoint ones are, pass {dropped} "
                "to go by them. If they are adjusted or one-sided, pass pvalue=False, with df "
                "after a t test."
            )
    return " ".join([problem, *ways, "Shrunken or penalised estimates cannot be used."])


def ambiguity(best: TriedReading, other: TriedReading) -> str:
    """The message for two readings that fit alike, with the argument that would settle it."""
    first = best.reading
    second = other.reading
    if first.estimate is not second.estimate:
        way_out = "Name the column as estimate."
    elif first.is_ratio != second.is_ratio:
        way_out = "Pass scale='linear', or scale='ratio' for odds ratios and the like."
    elif first.error is not second.error:
        way_out = "Name the column as stderr."
    elif first.has_ratio_error != second.has_ratio_error:
        way_out = "Pass stderr_scale='log' or stderr_scale='ratio'."
    else:
        way_out = "Give df, which is numpy.inf for the normal law, and the level of any limits."
    return f"The table does not tell two readings apart: {first}; or {second}. {way_out}"


def doubts(trial: TriedReading, rows: Ints) -> Iterator[str]:
    """The warnings about what the chosen reading leaves open."""
    about_df = _doubt_about_df(trial)
    if about_df:
        yield f"{about_df} Give df, which is numpy.inf for the normal law."

    reading = trial.reading
    states_df = isinstance(reading.figures.df, PrintedColumn)
    is_plainly_adjusted = states_df and trial.grades.get("statistic") == EXACT
    for figure, argument in (("pvalue", "pvalue"), ("limits", "lower")):
        if trial.grades.get(figure) == ASIDE and not is_plainly_adjusted:
            yield (
                f"The reading of {reading} does not reproduce {reading.columns(figure)}, which was "
                "set aside. If that is adjusted or from another method, and the standard error is "
                f"right, pass {argument}=False."
            )

    if _is_too_coarse(trial, rows):
        yield (
            "Rounding leaves some standard errors open by more than a tenth, or estimates by more "
            "than half a standard error. Export the standard errors, and more digits."
        )


def _doubt_about_df(trial: TriedReading) -> str | None:
    reading = trial.reading
    figures = reading.figures
    degrees = trial.outcome.degrees
    is_normal = np.isinf(degrees.df).all()
    is_wald_test_of_ratio = reading.is_ratio and is_normal and not reading.expects_t
    if degrees.fewest is not None and not is_wald_test_of_ratio:
        return (
            "The table has too few digits to fix the degrees of freedom, which could be as few as "
            f"{degrees.fewest:.2g}, and the intervals then too narrow."
        )
    suggests_t = reading.expects_t or (reading.allows_t and figures.statistic)
    if degrees.strain != BORNE_OUT and not suggests_t:
        return (
            f"The table's figures agree only under a t law with as few as {degrees.df.min():.3g} "
            "degrees of freedom, which was taken, though nothing else shows a t test."
        )
    # Limits show the law only beside a standard error or another figure that was checked.
    limits_show_law = "limits" in trial.grades and (len(trial.grades) > 1 or reading.error)
    shows_law = "pvalue" in trial.grades or limits_show_law
    if figures.law == "t" and figures.df is None and is_normal and not shows_law:
        return (
            "The table is from t tests and does not show their degrees of freedom, so the "
            "normal law was taken, and the intervals may be too narrow."
        )
    return None


def _is_too_coarse(trial: TriedReading, rows: Ints) -> bool:
    """Whether rounding matters, even if every column is granted three significant digits."""
    read = trial.reading.apply(rows, digits=3, df=trial.outcome.degrees.df)
    stderr = middle(read.stderr)
    is_coarse = read.estimate[2] - read.estimate[1] > 0.5 * stderr
    if trial.reading.error is None:
        is_coarse |= read.stderr[2] > 1.1 * stderr
    return bool((is_coarse & (stderr > 0)).any())
