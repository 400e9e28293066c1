"""The reading that reproduces a table's redundant figures, and what the user is told of it."""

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
from ebyframe._typing import Floats, Ints

# A figure is reproduced within its rounding; or as nearly as a likelihood ratio test or a profile
# interval would be; or it is of another kind, as an adjusted p-value is; or it disagrees.
EXACT, NEAR, ASIDE, OFF = range(4)
_OTHER_LEVELS = 0.9, 0.99, 0.8


def plain_gap(size: Floats) -> Floats:
    """The gap, in standard errors, at which a single row contradicts itself."""
    return 0.3 + 0.02 * size


@dataclass(frozen=True)
class TriedReading:
    """A reading, tried on a sample of the rows."""

    reading: Reading
    outcome: ReadRows

    @cached_property
    def size(self) -> Floats:
        return np.abs(middle(self.outcome.estimate)) / middle(self.outcome.stderr)

    @cached_property
    def grades(self) -> dict[str, int]:
        """A grade for each redundant figure that some row has."""
        reading, gaps = self.reading, self.outcome.gaps
        grades = {key: self._grade(key) for key in gaps if not np.isnan(gaps[key]).all()}
        is_vouched = grades.get("statistic") == EXACT
        if grades.get("pvalue") == OFF and reading.error and not (gaps["pvalue"] < -1e-3).any():
            # Adjusted p-values are all larger. Only a stated df tells them from heavy tails.
            has_df = isinstance(reading.figures.df, PrintedColumn)
            is_plain = reading.estimate.role == "estimate" and not reading.is_ratio
            if (has_df and (is_vouched or is_plain)) or (is_vouched and self._is_threshold_test):
                grades["pvalue"] = ASIDE
        is_vouched |= grades.get("pvalue") == EXACT and not self.outcome.degrees.strain
        if grades.get("limits") == OFF and reading.error and is_vouched:
            grades["limits"] = ASIDE
        return grades

    @property
    def _is_threshold_test(self) -> bool:
        return self.reading.estimate.role == "log2" and len(self.size) >= 10

    def _grade(self, key: str) -> int:
        gaps = self.outcome.gaps[key]
        size, gaps = self.size[~np.isnan(gaps)], np.abs(gaps[~np.isnan(gaps)])
        size = np.nan_to_num(size, posinf=0)
        if np.mean(gaps <= 1e-3 * np.maximum(size, 1)) >= 0.98:
            return EXACT
        if key == "limits":
            return NEAR if np.mean(gaps <= 0.3) >= 0.75 else OFF
        # A t or z statistic is the quotient itself, and any other value betrays shrinkage.
        share = 0.01 if key == "statistic" and not self.reading.is_squared else 0.05
        return NEAR if np.mean(gaps <= share * (size + 0.5)) >= 0.75 else OFF

    @property
    def grade(self) -> int:
        return max(self.grades.values(), default=EXACT)

    @property
    def rank(self) -> tuple[int, int, int]:
        return self.grade, sum(self.grades.values()), self.outcome.degrees.strain

    def differs_from(self, other: "TriedReading") -> bool:
        stderr = middle(self.outcome.stderr)
        shift = np.abs(middle(self.outcome.estimate) - middle(other.outcome.estimate)) / stderr
        stretch = np.abs(np.log(middle(other.outcome.stderr) / stderr))
        if self.reading.estimate is not other.reading.estimate:
            # Two columns for one estimate are rounded apart.
            return bool(np.mean((shift > 0.3) | (stretch > 0.1)) > 0.25)
        return bool(((shift > 0.1) | (stretch > 0.05)).any())


def _tried(reading: Reading, rows: Ints) -> TriedReading:
    trial = TriedReading(reading, reading.apply(rows, 1))
    degrees = trial.outcome.degrees
    if reading.allows_t or not degrees.strain or (degrees.is_shared and len(rows) >= 3):
        return trial
    # Some df explains almost any p-value that is too large. Where nothing else speaks for a t
    # test, it may explain only a slight excess.
    normal = TriedReading(reading, reading.apply(rows, 1, np.inf))
    is_plain = any((gaps > plain_gap(normal.size)).any() for gaps in normal.outcome.gaps.values())
    is_many = len(rows) >= 10 and degrees.strain == 2
    return normal if is_plain or is_many or trial.grade > EXACT else trial


def try_all(
    figures: TableFigures,
    rows: Ints,
    scale: str | None,
    stderr_scale: str | None,
    level: float | None,
) -> list[TriedReading]:
    """A trial of every reading, in the order that the headers suggest."""
    trials = [_tried(each, rows) for each in readings(figures, scale, stderr_scale, level or 0.95)]
    # Some level explains the p-value of almost any single row.
    is_open = level is None and figures.limits and (figures.errors or len(rows) >= 3)
    if is_open and all(trial.grade > EXACT for trial in trials):
        others = (
            _tried(replace(t.reading, level=at), rows) for at in _OTHER_LEVELS for t in trials
        )
        trials += [t for t in others if t.grade == EXACT and not t.outcome.degrees.strain]
    return trials


def rivals(best: TriedReading, trials: list[TriedReading]) -> list[TriedReading]:
    """The readings that give other numbers, and that the table does not rule out."""
    strain = best.outcome.degrees.strain

    def is_outdone(other: TriedReading) -> bool:
        lead = other.outcome.degrees.strain - strain
        return other.rank[:2] > best.rank[:2] or lead >= 2 or (best is trials[0] and lead == 1)

    return [other for other in trials if not is_outdone(other) and best.differs_from(other)]


def tests_something_else(trial: TriedReading, rows: Ints) -> bool:
    """Whether the statistic is plainly that of several terms at once, or against a threshold."""
    figures = trial.reading.figures
    if not (figures.errors and figures.statistic):
        return False
    statistic = figures.statistic.values[rows]
    if figures.pvalue and figures.pvalue.role != "log10p":
        pvalue = figures.pvalue.values[rows]
        known = ~np.isnan(statistic + pvalue)
        tails = special.chdtrc(np.arange(2, 50)[:, None], statistic[known])
        if known.sum() >= 3 and np.isclose(tails, pvalue[known], 0.02).all(axis=1).any():
            return True
    stderr = middle(trial.outcome.stderr)
    shifts = (trial.size - np.abs(statistic)) * stderr
    shifts = shifts[(statistic != 0) & ~np.isnan(shifts)]
    return len(shifts) >= 3 and bool(np.ptp(shifts) < 0.05 * np.abs(shifts).min())


_RATIOS = {"odds": "log odds ratio", "hazard": "log hazard ratio", "ratio": "log ratio"}
_VERBS = {EXACT: "Reproduces", NEAR: "Nearly reproduces", ASIDE: "Sets aside"}


def subject(trial: TriedReading) -> str:
    role = trial.reading.estimate.role
    if trial.reading.is_ratio:
        return _RATIOS.get(role, "logarithm of the estimate")
    return "log2 fold change" if role == "log2" else ""


def _graded(trial: TriedReading, grade: int) -> str:
    keys = [key for key, found in trial.grades.items() if found == grade]
    return ", ".join(map(trial.reading.columns, keys))


def described(trial: TriedReading, df: Floats) -> str:
    fewest, most = np.fmin.reduce(df), np.fmax.reduce(df)
    law = f"{fewest:.4g} df" if fewest == most else f"{fewest:.4g} to {most:.4g} df"
    checks = [f"{verb} {said}." for at, verb in _VERBS.items() if (said := _graded(trial, at))]
    opening = f"Read as {trial.reading}, and {'the normal law' if fewest == np.inf else law}."
    return " ".join([opening, *(checks or ["No other column checks this."])])


def disagreement(nearest: TriedReading) -> str:
    reading, figures = nearest.reading, nearest.reading.figures
    problem = (
        f"No reading of this table reproduces its own figures. The nearest is {reading}, which "
        f"disagrees with {_graded(nearest, OFF)}."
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
            dropped = ", ".join(f"{key}=False" for key, there in others.items() if there)
            ways.append(
                f"If the p-values are the more accurate, as saddlepoint ones are, pass {dropped} "
                "to go by them. If they are adjusted or one-sided, pass pvalue=False, with df "
                "after a t test."
            )
    return " ".join([problem, *ways, "Shrunken or penalised estimates cannot be used."])


def ambiguity(best: TriedReading, other: TriedReading) -> str:
    first, second = best.reading, other.reading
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
    """What the chosen reading leaves open."""
    reading, degrees, grades = trial.reading, trial.outcome.degrees, trial.grades
    figures, fewest = reading.figures, degrees.fewest
    give_df = "Give df, which is numpy.inf for the normal law."
    is_normal = np.isinf(degrees.df).all()
    if fewest is not None and (reading.expects_t or not (reading.is_ratio and is_normal)):
        yield (
            "The table has too few digits to fix the degrees of freedom, which could be as few as "
            f"{fewest:.2g}, and the intervals then too narrow. {give_df}"
        )
    elif degrees.strain and not (reading.expects_t or (reading.allows_t and figures.statistic)):
        yield (
            f"The table's figures agree only under a t law with as few as {degrees.df.min():.3g} "
            f"degrees of freedom, which was taken, though nothing else shows a t test. {give_df}"
        )
    elif figures.law == "t" and figures.df is None and is_normal:
        is_shown = "pvalue" in grades or (
            "limits" in grades and len(grades) + bool(reading.error) > 1
        )
        if not is_shown:
            yield (
                "The table is from t tests and does not show their degrees of freedom, so the "
                f"normal law was taken, and the intervals may be too narrow. {give_df}"
            )
    is_adjusted = isinstance(figures.df, PrintedColumn) and grades.get("statistic") == EXACT
    for key, argument in (("pvalue", "pvalue"), ("limits", "lower")):
        if grades.get(key) == ASIDE and not is_adjusted:
            yield (
                f"The reading of {reading} does not reproduce {reading.columns(key)}, which was "
                "set aside. If that is adjusted or from another method, and the standard error is "
                f"right, pass {argument}=False."
            )
    read = reading.apply(rows, 3, degrees.df)
    stderr = middle(read.stderr)
    is_blurred = (read.stderr[2] > 1.1 * stderr) & (reading.error is None)
    is_blurred |= read.estimate[2] - read.estimate[1] > 0.5 * stderr
    if (is_blurred & (stderr > 0)).any():
        yield (
            "Rounding leaves some standard errors open by more than a tenth, or estimates by more "
            "than half a standard error. Export the standard errors, and more digits."
        )
