"""The intervals for a selection, and their image under a user's monotone function."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ebyframe._input.labels import as_names, is_labelled, one_each, read_null
from ebyframe._input.numbers import check_choice
from ebyframe._pickling.names import versioned
from ebyframe._report.background import Background, Lazy, Presentation
from ebyframe._report.plots import draw_forest
from ebyframe._report.text import as_html, as_text, group_numbers
from ebyframe._report.wording import mirrored, with_cautions
from ebyframe._typing import Floats, Ints, PerParameter

# It takes an array, or else one number at a time.
Transformation: TypeAlias = Callable[[Any], ArrayLike]

# The number of points across the intervals at which a function is checked.
_GRID_SIZE = 2001

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("estimate", "lower", "upper", "alpha")
# The columns that a report may add, whose names a presentation must leave free.
_OPTIONAL_COLUMNS = (
    "sign",
    "count",
    "level",
    "unadjusted_lower",
    "unadjusted_upper",
    "adjusted_pvalue",
    "n_clusters",
)


def _apply(func: Transformation, values: Floats) -> Floats:
    with np.errstate(all="ignore"):
        try:
            result = np.asarray(func(values.copy()))
        except TypeError:
            # A function such as math.exp takes no array.
            result = np.asarray([func(value) for value in values.tolist()])
    if result.shape != values.shape:
        raise ValueError("func must give one number for each, as numpy.exp does.")
    return np.asarray(result, dtype=float)


@dataclass(frozen=True)
class Monotone:
    """A monotone function f. If [l, u] covers theta, then f(l) and f(u) enclose f(theta)."""

    func: Transformation
    # A constant function counts as rising.
    rises: bool

    @classmethod
    def over(cls, func: Transformation, lower: Floats, upper: Floats, *points: Floats) -> Self:
        """Check it across some intervals, and at other points where it is defined there."""
        if not callable(func):
            raise TypeError(f"func must be a function, such as numpy.exp; got {func!r}.")
        is_nonempty = lower <= upper
        ends = np.append(lower[is_nonempty], upper[is_nonempty])
        finite = ends[np.isfinite(ends)]
        grid = np.linspace(finite.min(), finite.max(), _GRID_SIZE) if len(finite) else finite
        if np.isnan(_apply(func, grid)).any():
            raise ValueError(
                f"func is undefined somewhere between {finite.min():g} and {finite.max():g}, which "
                "the intervals span. Pass a function that is defined there."
            )

        ascending = np.unique(np.concatenate([ends, grid, *points]))
        values = _apply(func, ascending)
        values = values[~np.isnan(values)]
        rises = (values[1:] > values[:-1]).any()
        falls = (values[1:] < values[:-1]).any()
        if rises and falls:
            raise ValueError(
                "func both rises and falls over the intervals and the null, so its values at the "
                "ends do not bound it. Pass a monotone function, such as numpy.exp."
            )
        return cls(func, rises=not falls)

    def __call__(self, values: Floats) -> Floats:
        return _apply(self.func, values)

    def ends(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The images of intervals. An empty one stays empty, and an undefined end is infinite."""
        new_lower = self(lower if self.rises else upper)
        new_upper = self(upper if self.rises else lower)
        is_empty = lower > upper
        return (
            np.where(is_empty, np.inf, np.fmax(new_lower, -np.inf)),
            np.where(is_empty, -np.inf, np.fmin(new_upper, np.inf)),
        )

    @property
    def description(self) -> str:
        name = getattr(self.func, "__name__", "")
        return f"transformed by {name}" if name.isidentifier() else "transformed"


@versioned
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """Intervals for the selected parameters, with the guarantee that they carry.

    Reporters make it, and it cannot be changed. Printed, it has endpoints that are rounded outward,
    the ``n`` rows and the ``clusters`` behind each estimate, the confidence ``level`` at which
    each interval was taken, and ``guarantee`` in short.

    Attributes
    ----------
    selected : ndarray
        The positions of the selected parameters, ascending unless the report was sorted. The other
        arrays follow this order.
    names : pandas.Index
        Their names.
    estimate, lower, upper : ndarray
        Estimates, which are not corrected for selection, and endpoints, which are.
    alpha : ndarray
        The level that the reporter assigned to each.
    delta : float
        The bound on the false coverage rate.
    n_parameters : int
        K, the number of candidates.
    guarantee : str
        The whole statement of what is promised, and what that assumes.
    sets : tuple or None
        Where a parameter space is finite, the members of each confidence set.

    Examples
    --------
    >>> from ebyframe import BY, Estimates
    >>> report = BY().fit(Estimates([3.0, 0.5], 1.0, names=["a", "b"])).report(["a"])
    >>> report.to_frame().round(3)
       estimate  lower  upper  alpha
    a       3.0  0.872  5.128  0.033
    >>> report.false_coverage_proportion([0.0, 0.0])
    1.0
    >>> report.transform(lambda x: 100 * x).sort().lower.round(1)
    array([87.2])
    """

    selected: Ints
    names: pd.Index
    estimate: Floats
    lower: Floats
    upper: Floats
    alpha: Floats
    delta: float
    n_parameters: int
    guarantee: str
    sets: tuple[Floats | None, ...] | None
    _background: Background

    def __post_init__(self) -> None:
        for value in (*vars(self).values(), *(self.sets or ())):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __len__(self) -> int:
        return len(self.selected)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def sign(self) -> Ints:
        """1 where an interval lies above the selector's null, -1 below it, and 0 otherwise.

        A wrong sign is a missed parameter, so the directional false discovery rate over the
        selection is no larger than the false coverage rate.
        """
        low, high = self._background.null
        return (self.lower > high).astype(int) - (self.upper < low)

    def to_frame(self, *, details: bool = False) -> pd.DataFrame:
        """Return the table, indexed by name. Directional e-BH adds the column ``sign``.

        ``details=True`` adds these, with NaN where they are unknown:

        ``count``
            The rows, trials or exposure behind the estimate.
        ``n_clusters``
            The clusters behind it. This column is there only where the rows are in clusters.
        ``level``
            The level at which the constructor's interval was taken. It is below ``alpha`` where
            an ordinary interval was calibrated.
        ``unadjusted_lower``, ``unadjusted_upper``
            The constructor's interval at ``delta``.
        ``adjusted_pvalue``
            The least ``delta`` at which ``ExcludesNull`` would pick the row, against the
            selector's null or 0. It is known where the levels are proportional to ``delta`` and
            depend on the selection through its size alone.
        """
        columns = {name: getattr(self, name) for name in _COLUMNS}
        if self._background.directional:
            columns["sign"] = self.sign
        if details:
            columns |= self._detail_columns()
        columns |= self._background.presentation.columns
        return pd.DataFrame(columns, self.names.copy())

    def _detail_columns(self) -> dict[str, Floats | float]:
        details = self._background.details()
        unadjusted_lower, unadjusted_upper = self._background.unadjusted()
        columns: dict[str, Floats | float] = {
            "count": details.get("count", np.nan),
            "level": details.get("level", np.nan),
            "unadjusted_lower": unadjusted_lower,
            "unadjusted_upper": unadjusted_upper,
            "adjusted_pvalue": details.get("adjusted_pvalue", np.nan),
        }
        facts = self._background.facts()
        if "clusters" in facts:
            columns["n_clusters"] = facts["clusters"]
        return columns

    def sort(self, by: str = "estimate", ascending: bool = False) -> "Report":
        """Return the report with its rows in order, which printing and plots then follow.

        ``by`` is a column of ``to_frame(details=True)``. Ties keep their order, and NaN is last.
        """
        frame = self.to_frame()
        # The details are costly, so they are computed only to sort by one of them.
        if not isinstance(by, str) or by not in frame:
            frame = self.to_frame(details=True)
        column = frame[check_choice("by", by, tuple(frame))].reset_index(drop=True)
        return in_order(self, column.sort_values(ascending=ascending, kind="stable").index)

    def transform(self, func: Transformation) -> "Report":
        """Return the report on another scale, with the same levels and guarantee.

        ``func`` is monotone, such as ``numpy.exp`` or ``lambda x: 100 * x``. It moves the
        estimates, the ends and the null.
        """
        old = self._background
        monotone = Monotone.over(func, self.lower, self.upper, self.estimate, *old.null)
        lower, upper = monotone.ends(self.lower, self.upper)
        sets = self.sets and tuple(
            None if members is None else np.sort(monotone(members)) for members in self.sets
        )
        background = replace(
            old,
            description=", ".join(filter(None, [old.description, monotone.description])),
            wording=old.wording if monotone.rises else old.wording.mirrored(),
            presentation=old.presentation.transformed(monotone, monotone.description),
            null=monotone.ends(*old.null),
            unadjusted=Lazy(lambda: monotone.ends(*old.unadjusted())),
            change=None,
            bonferroni_ends=None,
            is_transformed=True,
        )
        return replace(
            self,
            estimate=monotone(self.estimate),
            lower=lower,
            upper=upper,
            guarantee=self.guarantee if monotone.rises else mirrored(self.guarantee),
            sets=sets,
            _background=background,
        )

    def false_coverage_proportion(self, theta: PerParameter) -> float:
        """Compute the share of the intervals that miss the truth; 0 where there are none.

        ``theta`` holds the true value of every candidate, in order or by label, or is one number.
        """
        truth = self._for_each_candidate(theta)[self.selected]
        missed = (truth < self.lower) | (truth > self.upper)
        for row, members in enumerate(self.sets or ()):
            if members is not None and truth[row] not in members:
                missed[row] = True
        return float(missed.sum() / max(len(self), 1))

    def _for_each_candidate(self, theta: PerParameter) -> Floats:
        """The true value of each candidate that has a name; there may be fewer than K."""
        candidates = self._background.candidates
        if len(candidates) < self.n_parameters and not is_labelled(theta):
            values = np.asarray(theta)
            if values.shape == (self.n_parameters,):
                if len(np.unique(values)) > 1:
                    raise ValueError(
                        f"The data held {len(candidates)} of the {self.n_parameters} candidates, "
                        "so theta cannot be matched by position. Pass it by label, or one a column."
                    )
                theta = values[0]
        return one_each(theta, candidates, "theta")

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        null: PerParameter | None = None,
        scale: str = "auto",
        log: bool = False,
    ) -> "Axes":
        """Draw the intervals over the unadjusted ones, with the null and the guarantee.

        More than 200 rows are drawn as a band, ranked by estimate unless the report is sorted.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        null : float, array-like or (low, high), optional
            What to mark; by default the selector's null. One that nobody named is marked only
            where it falls among the intervals.
        scale : {"auto", "shared", "each"}, default="auto"
            One axis for all the rows, or each row in units of its own interval. "auto" takes
            "each" where one axis would leave some intervals too short to see.
        log : bool, default=False
            One logarithmic axis, for ratios and rates.

        Returns
        -------
        matplotlib.axes.Axes
        """
        groups = group_numbers(self.names, self._background)
        report = self if groups is None else in_order(self, np.argsort(groups, kind="stable"))
        background = background_of(report)
        if null is not None:
            low, high, _ = read_null(null, background.candidates)
            background = replace(
                background,
                null=(low[report.selected], high[report.selected]),
                wording=replace(background.wording, null_is_named=True),
            )
        return draw_forest(report.to_frame(), background, scale, log, ax)

    def __repr__(self) -> str:
        return as_text(self.to_frame(), self._background)

    def _repr_html_(self) -> str:
        return as_html(self.to_frame(), self._background)


def background_of(report: Report) -> Background:
    return report._background


def in_order(report: Report, order: ArrayLike) -> Report:
    """The report with its rows in an order, which is given as their present positions."""
    rows = np.asarray(order, dtype=np.intp)
    if not np.array_equal(np.sort(rows), np.arange(len(report))):
        # The guarantee is for all the rows together.
        raise ValueError(f"order must hold each of the report's {len(report)} positions once.")
    return replace(
        report,
        selected=report.selected[rows],
        names=report.names[rows],
        estimate=report.estimate[rows],
        lower=report.lower[rows],
        upper=report.upper[rows],
        alpha=report.alpha[rows],
        sets=report.sets and tuple(report.sets[row] for row in rows),
        _background=background_of(report).reordered(rows),
    )


def presented(report: Report, presentation: Presentation) -> Report:
    """The report, shown in another way. Extra columns are in the present order of its rows."""
    old = background_of(report)
    names = old.candidates if presentation.names is None else as_names(presentation.names, "names")
    if len(names) != len(old.candidates):
        raise ValueError(f"names must name all {len(old.candidates)} candidates; got {len(names)}.")
    checked = presentation.checked(len(report), taken=_COLUMNS + _OPTIONAL_COLUMNS)
    new_cautions = [text for text in presentation.cautions if text not in old.wording.cautions]
    wording = replace(old.wording, cautions=(*new_cautions, *old.wording.cautions))
    if wording.call_for_a_few and presentation.call_for_a_few:
        wording = replace(wording, call_for_a_few=presentation.call_for_a_few)
    background = replace(
        old, candidates=names, wording=wording, presentation=replace(checked, names=None)
    )
    return replace(
        report,
        names=names[report.selected],
        guarantee=with_cautions(report.guarantee, new_cautions),
        _background=background,
    )
