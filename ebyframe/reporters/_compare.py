"""Reporters side by side: on one selection, or before there are any data."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone

from ebyframe._aggregates.given import Moments
from ebyframe._base.fitting import info_of
from ebyframe._input.numbers import check_count, check_fraction, check_instance, check_positive
from ebyframe._report.formatting import label_text
from ebyframe._report.plots import (
    EACH_ROW_LABEL,
    axes_for_rows,
    caption_below,
    draw_bars,
    finite_span,
    label_rows,
    legend_below,
    mark_null,
    row_scales,
)
from ebyframe._report.report import Report, background_of
from ebyframe._typing import Floats
from ebyframe.calibration import BentkusCalibrator
from ebyframe.families import PlannedMixture, StudentMixture
from ebyframe.reporters._by import Bonferroni, Unadjusted
from ebyframe.reporters._eby import EBY, CalibratedEBY
from ebyframe.reporters._reporter import PostSelectionReporter, to_selection
from ebyframe.reporters._winners import Winners

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of :func:`compare_reporters`; ``reports`` maps each name to its report."""

    reports: Mapping[str, Report]

    def to_frame(self) -> pd.DataFrame:
        """Return the reports' tables, one under another, with each interval's ``width``."""
        frames = {name: report.to_frame() for name, report in self.reports.items()}
        frame = pd.concat(frames, names=["reporter"])
        return frame.assign(width=(frame["upper"] - frame["lower"]).clip(lower=0))

    def plot(self, ax: "Axes | None" = None, *, scale: str = "auto") -> "Axes":
        """Draw each parameter's intervals side by side; see :meth:`ebyframe.Report.plot`."""
        first, count = next(iter(self.reports.values())), len(self.reports)
        scales = row_scales(first.to_frame(), background_of(first).null, scale)
        origin, unit = scales or (0.0, 1.0)
        ends = (np.array([[r.lower, r.upper] for r in self.reports.values()]) - origin) / unit
        null = (np.array(background_of(first).null) - origin) / unit
        ax = axes_for_rows(ax, first.names, 0.1 * (count + 1))
        is_named = scales or background_of(first).wording.null_is_named
        span = finite_span(ends, null) if is_named else finite_span(ends)
        for at, name in enumerate(self.reports):
            rows = np.arange(len(first)) + 0.7 * ((at + 0.5) / count - 0.5)
            draw_bars(
                ax, rows, ends[at, 0], ends[at, 1], span, color=f"C{at}", label=label_text(name)
            )
        mark_null(ax, null[0], null[1], span, is_named=bool(is_named))
        label_rows(ax, first.names)
        ax.set_xlabel(EACH_ROW_LABEL if scales else "value")
        legend_below(ax, 3)
        caption_below(ax, ["Each reporter's report has its own guarantee; the narrowest has none."])
        return ax

    def __repr__(self) -> str:
        return repr(self.to_frame())

    def _repr_html_(self) -> str:
        return str(self.to_frame()._repr_html_())


def by_name(estimators: Any, argument: str) -> dict[str, Any]:
    """A dict as it is, or a list keyed by how each member prints."""
    if isinstance(estimators, Mapping):
        named = dict(estimators)
    else:
        members = estimators if isinstance(estimators, Sequence) else [estimators]
        named = {" ".join(repr(member).split()): member for member in members}
        if len(named) < len(members):
            raise ValueError(f"Two members of {argument} print alike. Pass a dict to name them.")
    if not named:
        raise ValueError(f"{argument} is empty. Pass at least one.")
    return named


def compare_reporters(reporters: Any, selected: Any, X: Any = None, y: Any = None) -> Comparison:
    """Report one selection under several reporters.

    Each report carries its own guarantee, but the narrowest of them carries none: choose the
    method before you look at widths on the real data, with :func:`plan_widths` or older data.

    Parameters
    ----------
    reporters : dict or list
        Reporters, by name if in a dict.
    selected : mask, labels, positions or Selector
        A selector is run once, with the first reporter.
    X, y : optional
        Data to fit clones to. Without them the reporters must be fitted already.

    Returns
    -------
    Comparison
        With ``reports``, ``to_frame()`` and ``plot()``.

    Examples
    --------
    >>> from ebyframe import BY, EBY, Estimates
    >>> from ebyframe.reporters import compare_reporters
    >>> table = Estimates([0.0] * 30, 1.0)
    >>> both = compare_reporters({"BY": BY(), "e-BY": EBY()}, range(5), table)
    >>> both.to_frame().groupby("reporter")["upper"].max().round(2).to_dict()
    {'BY': 2.86, 'e-BY': 3.41}
    """
    named = by_name(reporters, "reporters")
    for name, reporter in named.items():
        check_instance(f"reporters[{name!r}]", reporter, PostSelectionReporter, "EBY()")
        named[name] = reporter if X is None else clone(reporter).fit(X, y)
        info_of(named[name])
    first = next(iter(named.values()))
    if not all(other.parameter_names_.equals(first.parameter_names_) for other in named.values()):
        raise ValueError("The reporters have different parameters. Fit them to the same columns.")
    selection = to_selection(selected, first, X, y)
    return Comparison({name: reporter.report(selection) for name, reporter in named.items()})


_MOST_ROWS = 2**50


class Choice(NamedTuple):
    # The reporter for so many rows.
    build: Callable[[int], Any]
    holds_for: str


class Plan(NamedTuple):
    """The result of :func:`plan_widths`: a table of ``widths``, and a good ``tune_alpha``."""

    widths: pd.DataFrame
    tune_alpha: float


def plan_widths(
    n_parameters: int,
    n_selected: int,
    n: int | None = None,
    *,
    delta: float = 0.1,
    sigma: float = 1.0,
    width: float | None = None,
    effect: float | None = None,
    power: float = 0.8,
) -> Plan:
    """Compute the widths that each choice would give for a mean, or the rows that it needs.

    It assumes that the sample standard deviation comes out at ``sigma``. Choosing a method
    from this table costs nothing, since it does not depend on the data. Give one of ``n``,
    ``width`` and ``effect``.

    Parameters
    ----------
    n_parameters, n_selected : int
        K, and the number that you expect to select.
    n : int, optional
        The number of rows.
    delta : float, default=0.1
        The bound on the false coverage rate.
    sigma : float, default=1.0
        The standard deviation of a row. For a difference between two equal arms, pass twice
        that, with ``n`` counting both.
    width : float, optional
        Find the fewest rows that give intervals no wider than this.
    effect : float, optional
        Find the fewest rows at which the interval for a reported effect of this size excludes 0
        with probability ``power``, at the last look and by the normal approximation.
    power : float, default=0.8
        Goes with ``effect``.

    Returns
    -------
    Plan
        ``widths`` has a row for each choice, with its ``width``, its ``half_width_in_stderr``
        and what it ``holds_for``, and ``n`` if that was sought. ``tune_alpha`` is the level that
        e-BY is expected to use, and the tuned choices take it.

    Examples
    --------
    >>> from ebyframe.reporters import plan_widths
    >>> plan = plan_widths(n_parameters=1000, n_selected=10, n=100_000)
    >>> plan.tune_alpha
    0.001
    >>> plan.widths["half_width_in_stderr"].round(2).to_dict()
    {'Unadjusted': 1.64, 'CalibratedEBY, n_selected': 3.29, 'CalibratedEBY': 3.82,
     'Bonferroni': 3.89, 'EBY, tuned': 4.21, 'EBY': 4.21, 'Winners': 2.52,
     'CalibratedEBY, Bentkus': 3.63, 'EBY, planned end': 3.71}
    >>> int(plan_widths(1000, 10, effect=0.1).widths.loc["CalibratedEBY", "n"])
    2180
    """
    size = check_count("n_selected", n_selected)
    total = check_count("n_parameters", n_parameters, minimum=size)
    tune_alpha = check_fraction("delta", delta) * size / total
    sigma, shortfall = check_positive("sigma", sigma), special.ndtri(check_fraction("power", power))
    if sum(goal is not None for goal in (n, width, effect)) != 1:
        raise ValueError(
            "Give one of n, width and effect: the rows that you have, or what you need."
        )

    def reaches(choice: Choice, rows: int) -> Floats:
        """From a winner's estimate to its two ends, in standard errors."""
        reporter = choice.build(rows).set_params(delta=delta, n_parameters=total)
        # Winners looks at the candidates that are left out, and the others need only K.
        means = np.zeros(total if isinstance(reporter, Winners) else size)
        report = reporter.fit(Moments(rows, means, float(rows))).report(
            np.arange(len(means)) < size
        )
        return np.array([-report.lower[0], report.upper[0]])

    def suffices(choice: Choice, rows: int) -> bool:
        below, above = reaches(choice, rows)
        if width is not None:
            return bool((below + above) * sigma <= check_positive("width", width) * np.sqrt(rows))
        return bool((below + shortfall) * sigma <= check_positive("effect", effect) * np.sqrt(rows))

    table = {}
    for name, choice in _choices(size, tune_alpha).items():
        rows = _fewest(partial(suffices, choice)) if n is None else check_count("n", n, minimum=2)
        span = reaches(choice, rows).sum()
        table[name] = span * sigma / np.sqrt(rows), span / 2, choice.holds_for, rows
    columns = ["width", "half_width_in_stderr", "holds_for", "n"]
    widths = pd.DataFrame.from_dict(table, orient="index", columns=columns)
    return Plan(widths if n is None else widths.drop(columns="n"), tune_alpha)


def _choices(size: int, tune_alpha: float) -> dict[str, Choice]:
    fixed, sized = "any selection, fixed n", "this size, fixed n"
    stopped = "any selection; any stopping time with horizon=n"
    bentkus = BentkusCalibrator(tune_alpha)
    return {
        "Unadjusted": Choice(lambda _: Unadjusted(), "no selection"),
        "CalibratedEBY, n_selected": Choice(lambda _: CalibratedEBY(n_selected=size), sized),
        "CalibratedEBY": Choice(lambda _: CalibratedEBY(), fixed),
        "Bonferroni": Choice(lambda _: Bonferroni(), "all at once, fixed n"),
        "EBY, tuned": Choice(lambda _: EBY(StudentMixture(tune_alpha=tune_alpha)), stopped),
        "EBY": Choice(lambda _: EBY(), stopped),
        "Winners": Choice(lambda _: Winners(n_selected=size), f"{sized}; this narrow for the top"),
        "CalibratedEBY, Bentkus": Choice(lambda _: CalibratedEBY(calibrator=bentkus), fixed),
        "EBY, planned end": Choice(
            lambda rows: EBY(PlannedMixture(horizon=rows, tune_alpha=tune_alpha)), stopped
        ),
    }


def _fewest(suffices: Callable[[int], bool]) -> int:
    enough = 2
    while not suffices(enough):
        if (enough := 4 * enough) > _MOST_ROWS:
            raise ValueError("No number of rows meets this goal. Check width, effect and sigma.")
    candidates = range(max(enough // 4, 2), enough + 1)
    return candidates[bisect_left(candidates, True, key=suffices)]
