"""Reporters side by side: on one selection, or before there are any data."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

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
from ebyframe._typing import ColumnLike, Labels, TableLike
from ebyframe.calibration import BentkusCalibrator
from ebyframe.families import PlannedMixture, StudentMixture
from ebyframe.reporters._by import Bonferroni, Unadjusted
from ebyframe.reporters._eby import EBY, CalibratedEBY
from ebyframe.reporters._procedure import Rule
from ebyframe.reporters._reporter import PostSelectionReporter, to_selection
from ebyframe.reporters._winners import Winners

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Member = TypeVar("Member")

# The height of one reporter's bar in inches, and the share of a row that the bars fill together.
_BAR_HEIGHT = 0.1
_ROW_FILL = 0.7
# The search for a sample size multiplies it by _GROWTH, and gives up beyond _MOST_ROWS.
_GROWTH = 4
_MOST_ROWS = 2**50
# A variance takes two rows.
_FEWEST_ROWS = 2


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
        reports = list(self.reports.values())
        first = reports[0]
        background = background_of(first)
        scales = row_scales(first.to_frame(), background.null, scale)
        origin, unit = scales or (0.0, 1.0)
        # Each has the shape (reporters, rows).
        lower = (np.array([report.lower for report in reports]) - origin) / unit
        upper = (np.array([report.upper for report in reports]) - origin) / unit
        null = (np.array(background.null) - origin) / unit
        shows_null = scales is not None or background.wording.null_is_named
        span = finite_span(lower, upper, null) if shows_null else finite_span(lower, upper)

        ax = axes_for_rows(ax, first.names, row_height=_BAR_HEIGHT * (len(reports) + 1))
        for at, name in enumerate(self.reports):
            offset = _ROW_FILL * ((at + 0.5) / len(reports) - 0.5)
            rows = np.arange(len(first)) + offset
            draw_bars(ax, rows, lower[at], upper[at], span, color=f"C{at}", label=label_text(name))
        mark_null(ax, null[0], null[1], span, is_named=shows_null)
        label_rows(ax, first.names)
        ax.set_xlabel(EACH_ROW_LABEL if scales else "value")
        legend_below(ax, columns=3)
        caption_below(ax, ["Each reporter's report has its own guarantee; the narrowest has none."])
        return ax

    def __repr__(self) -> str:
        return repr(self.to_frame())

    def _repr_html_(self) -> str:
        return str(self.to_frame()._repr_html_())


def by_name(
    estimators: Mapping[str, Member] | Sequence[Member] | Member, argument: str
) -> dict[str, Member]:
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


def compare_reporters(
    reporters: Mapping[str, PostSelectionReporter] | Sequence[PostSelectionReporter],
    selected: Labels | Rule | None,
    X: TableLike = None,
    y: ColumnLike = None,
) -> Comparison:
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
    fitted: dict[str, PostSelectionReporter] = by_name(reporters, "reporters")
    for name, reporter in fitted.items():
        check_instance(f"reporters[{name!r}]", reporter, PostSelectionReporter, "EBY()")
        if X is not None:
            fitted[name] = clone(reporter).fit(X, y)
        # This raises the usual error if the reporter is not fitted.
        info_of(fitted[name])
    first, *others = fitted.values()
    if not all(other.parameter_names_.equals(first.parameter_names_) for other in others):
        raise ValueError("The reporters have different parameters. Fit them to the same columns.")
    selection = to_selection(selected, first, X, y)
    return Comparison({name: reporter.report(selection) for name, reporter in fitted.items()})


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
    n_selected = check_count("n_selected", n_selected)
    n_parameters = check_count("n_parameters", n_parameters, minimum=n_selected)
    tune_alpha = check_fraction("delta", delta) * n_selected / n_parameters
    sigma = check_positive("sigma", sigma)
    z_power = special.ndtri(check_fraction("power", power))
    if sum(goal is not None for goal in (n, width, effect)) != 1:
        raise ValueError(
            "Give one of n, width and effect: the rows that you have, or what you need."
        )

    def margins(build: Callable[[int], PostSelectionReporter], n_rows: int) -> tuple[float, float]:
        """The distances from a winner's estimate down and up to its ends, in standard errors."""
        reporter = build(n_rows).set_params(delta=delta, n_parameters=n_parameters)
        # Winners looks at the candidates that are left out, and the others need only K.
        n_fitted = n_parameters if isinstance(reporter, Winners) else n_selected
        # A variance of n_rows makes the standard error 1.
        reporter.fit(Moments(n_rows, np.zeros(n_fitted), float(n_rows)))
        report = reporter.report(np.arange(n_fitted) < n_selected)
        return -report.lower[0], report.upper[0]

    def suffices(build: Callable[[int], PostSelectionReporter], n_rows: int) -> bool:
        below, above = margins(build, n_rows)
        if width is not None:
            return bool((below + above) * sigma <= check_positive("width", width) * np.sqrt(n_rows))
        # The lower end exceeds 0 with probability Phi(effect / standard error - below).
        return bool((below + z_power) * sigma <= check_positive("effect", effect) * np.sqrt(n_rows))

    table = {}
    for name, holds_for, build in _choices(n_selected, tune_alpha):
        if n is None:
            n_rows = _fewest_rows(partial(suffices, build))
        else:
            n_rows = check_count("n", n, minimum=_FEWEST_ROWS)
        below, above = margins(build, n_rows)
        table[name] = {
            "width": (below + above) * sigma / np.sqrt(n_rows),
            "half_width_in_stderr": (below + above) / 2,
            "holds_for": holds_for,
            "n": n_rows,
        }
    widths = pd.DataFrame.from_dict(table, orient="index")
    return Plan(widths if n is None else widths.drop(columns="n"), tune_alpha)


def _choices(
    n_selected: int, tune_alpha: float
) -> list[tuple[str, str, Callable[[int], PostSelectionReporter]]]:
    """Each choice's name, what it holds for, and a function from the rows to its reporter."""
    fixed_n = "any selection, fixed n"
    fixed_size = "this size, fixed n"
    stopped = "any selection; any stopping time with horizon=n"
    bentkus = BentkusCalibrator(tune_alpha)

    def planned_end(n_rows: int) -> EBY:
        return EBY(PlannedMixture(horizon=n_rows, tune_alpha=tune_alpha))

    return [
        ("Unadjusted", "no selection", lambda _: Unadjusted()),
        ("CalibratedEBY, n_selected", fixed_size, lambda _: CalibratedEBY(n_selected=n_selected)),
        ("CalibratedEBY", fixed_n, lambda _: CalibratedEBY()),
        ("Bonferroni", "all at once, fixed n", lambda _: Bonferroni()),
        ("EBY, tuned", stopped, lambda _: EBY(StudentMixture(tune_alpha=tune_alpha))),
        ("EBY", stopped, lambda _: EBY()),
        (
            "Winners",
            f"{fixed_size}; this narrow for the top",
            lambda _: Winners(n_selected=n_selected),
        ),
        ("CalibratedEBY, Bentkus", fixed_n, lambda _: CalibratedEBY(calibrator=bentkus)),
        ("EBY, planned end", stopped, planned_end),
    ]


def _fewest_rows(suffices: Callable[[int], bool]) -> int:
    """Bracket the least number of rows that suffices, and then bisect."""
    enough = _FEWEST_ROWS
    while not suffices(enough):
        enough *= _GROWTH
        if enough > _MOST_ROWS:
            raise ValueError("No number of rows meets this goal. Check width, effect and sigma.")
    bracket = range(max(enough // _GROWTH, _FEWEST_ROWS), enough + 1)
    return bracket[bisect_left(bracket, True, key=suffices)]
