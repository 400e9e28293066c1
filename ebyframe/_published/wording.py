"""What is said of a table: how it was read, what is in doubt, and why it was refused."""

from collections.abc import Iterator

import numpy as np

from ebyframe._published.printed import PrintedColumn, middle
from ebyframe._published.verdict import ASIDE, EXACT, NEAR, OFF, TriedReading
from ebyframe._typing import Floats, Ints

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
