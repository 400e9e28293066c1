"""The one rule: keep the reading that reproduces the table's redundant figures."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ebyframe._published.printed import PrintedColumn, middle
from ebyframe._published.readings import Reading, ReadRows, TableFigures, readings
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
