"""The intervals for a selection."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ebyframe._input.labels import as_names, is_labelled, one_each
from ebyframe._input.numbers import check_choice
from ebyframe._input.per_parameter import read_null
from ebyframe._pickling.names import versioned
from ebyframe._report.background import Background, Lazy, Presentation, Sheet
from ebyframe._report.monotone import Monotone
from ebyframe._report.plots import Layers, draw_forest
from ebyframe._report.text import as_html, as_text
from ebyframe._report.wording import Gist, gist_of, mirrored
from ebyframe._typing import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = "estimate", "lower", "upper", "alpha"
_DETAILS = "count", "level", "unadjusted_lower", "unadjusted_upper", "adjusted_pvalue"


@versioned
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """Intervals for the selected parameters, with the guarantee that they carry.

    Reporters make it, and it cannot be changed. Printed, it has endpoints that are rounded outward,
    the ``n`` rows and the ``clusters`` behind each estimate, the confidence ``level`` at which
    each interval was taken, and the gist of ``guarantee``.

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

    def __setstate__(self, state: dict[str, Any]) -> None:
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
        background = self._background
        columns = {name: getattr(self, name) for name in _COLUMNS}
        if background.directional:
            columns["sign"] = self.sign
        if details:
            count, level, pvalue = background.details() if background.details else [np.nan] * 3
            columns |= zip(_DETAILS, (count, level, *background.unadjusted(), pvalue), strict=True)
            if background.facts and "clusters" in background.facts():
                columns["n_clusters"] = background.facts()["clusters"]
        return pd.DataFrame(columns | background.presentation.columns, self.names.copy())

    def sort(self, by: str = "estimate", ascending: bool = False) -> "Report":
        """Return the report with its rows in order, which printing and plots then follow.

        ``by`` is a column of ``to_frame(details=True)``. Ties keep their order, and NaN is last.
        """
        frame = self.to_frame().reset_index(drop=True)
        if not isinstance(by, str) or by not in frame:
            frame = self.to_frame(details=True).reset_index(drop=True)
        column = frame[check_choice("by", by, tuple(frame))]
        return in_order(self, column.sort_values(ascending=ascending, kind="stable").index)

    def transform(self, func: Callable[[Any], Any]) -> "Report":
        """Return the report on another scale, with the same levels and guarantee.

        ``func`` is monotone, such as ``numpy.exp`` or ``lambda x: 100 * x``. It moves the
        estimates, the ends and the null.
        """
        old = self._background
        moved = Monotone.over(func, self.lower, self.upper, self.estimate, *old.null)
        lower, upper = moved.ends(self.lower, self.upper)
        # On a scale that falls, words for an end or for the largest mean the opposite.
        reword: Callable[[str], str] = str if moved.rises else mirrored
        return replace(
            self,
            guarantee=reword(self.guarantee),
            estimate=moved(self.estimate),
            lower=lower,
            upper=upper,
            sets=self.sets and tuple(s if s is None else np.sort(moved(s)) for s in self.sets),
            _background=replace(
                old,
                description=", ".join(filter(None, [old.description, moved.words])),
                null=moved.ends(*old.null),
                unadjusted=Lazy(lambda: moved.ends(*old.unadjusted())),
                survey=None,
                captions=replace(
                    old.captions,
                    manner=reword(old.captions.manner),
                    gist=old.captions.gist and Gist(*map(reword, old.captions.gist)),
                ),
                presentation=old.presentation.transformed(moved, moved.words),
                is_transformed=True,
            ),
        )

    def false_coverage_proportion(self, theta: Any) -> float:
        """Compute the share of the intervals that miss the truth; 0 where there are none.

        ``theta`` holds the true value of every candidate, in order or by label, or is one number.
        """
        candidates = self._background.candidates
        is_per_candidate = not is_labelled(theta) and np.shape(theta) == (self.n_parameters,)
        if is_per_candidate and len(candidates) < self.n_parameters:
            if len(np.unique(theta)) > 1:
                raise ValueError(
                    f"The data held {len(candidates)} of the {self.n_parameters} candidates, "
                    "so theta cannot be matched by position. Pass it by label, or one a column."
                )
            theta = np.asarray(theta)[0]
        truth = one_each(theta, candidates, "theta")[self.selected]
        missed = (truth < self.lower) | (truth > self.upper)
        for at, members in enumerate(self.sets or ()):
            missed[at] |= members is not None and truth[at] not in members
        return float(missed.sum() / max(len(self), 1))

    def plot(
        self, ax: "Axes | None" = None, *, null: Any = None, scale: str = "auto", log: bool = False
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
        background = self._background
        marked, is_named = background.null, null is not None or background.captions.null_is_named
        if null is not None:
            low, high, _ = read_null(null, self._background.candidates)
            marked = low[self.selected], high[self.selected]
        layers = Layers(background.unadjusted(), marked, is_named, background.is_sorted)
        return draw_forest(sheet_of(self), layers, scale, log, ax)

    def __repr__(self) -> str:
        return as_text(sheet_of(self))

    def _repr_html_(self) -> str:
        return as_html(sheet_of(self))


def background_of(report: Report) -> Background:
    return report._background


def in_order(report: Report, order: Any) -> Report:
    """The report with its rows in an order, which is given as their present positions."""
    order = np.asarray(order, dtype=np.intp)
    if not np.array_equal(np.sort(order), np.arange(len(report))):
        # The guarantee is for all the rows together.
        raise ValueError(f"order must hold each of the report's {len(report)} positions once.")
    return replace(
        report,
        **{name: getattr(report, name)[order] for name in ("selected", "names", *_COLUMNS)},
        sets=report.sets and tuple(report.sets[at] for at in order),
        _background=background_of(report).reordered(order),
    )


def presented(report: Report, presentation: Presentation) -> Report:
    """The report, shown in another way. Extra columns are in the present order of its rows."""
    old = background_of(report)
    names = old.candidates if presentation.names is None else as_names(presentation.names, "names")
    if len(names) != len(old.candidates):
        raise ValueError(f"names must name all {len(old.candidates)} candidates; got {len(names)}.")
    style = presentation.checked(len(report), (*_COLUMNS, "sign", *_DETAILS, "n_clusters"))
    background = replace(old, candidates=names, presentation=replace(style, names=None))
    return replace(report, names=names[report.selected], _background=background)


def sheet_of(report: Report) -> Sheet:
    background = background_of(report)
    style, facts = background.presentation, dict(background.facts() if background.facts else {})
    if style.title or style.columns:
        # Whoever asked a plain question has no use for the level, nor for the size twice.
        facts.pop("level", None)
        if "size" in style.columns:
            facts.pop("n", None)
    if background.directional:
        facts["sign"] = np.array([*"-?+"])[report.sign + 1]
    return Sheet(
        f"{len(report):,} of {report.n_parameters:,} parameters selected",
        background.description,
        report.names,
        report.estimate,
        report.lower,
        report.upper,
        facts,
        background.captions.gist or gist_of(report.guarantee),
        "" if style.title else _null_remark(background),
        background.captions,
        style,
    )


def _null_remark(background: Background) -> str:
    captions, values = background.captions, np.unique(background.null)
    if not (size := captions.n_holding):
        return ""
    null = "the null" if captions.rule_has_null or len(values) > 1 else f"{values[0] + 0:g}"
    verb = "holds" if size == 1 else "hold"
    return f"{size:,} of these intervals {verb} {null}; {captions.why_holding}."
