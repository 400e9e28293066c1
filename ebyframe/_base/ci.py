"""The base of every confidence interval."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from ebyframe._base.fitting import AtomicEstimator
from ebyframe._base.validity import Validity
from ebyframe._input.arguments import check_choice, check_fraction, check_positive
from ebyframe._input.labels import as_names, is_labelled, one_each, to_positions
from ebyframe._input.numbers import to_floats
from ebyframe._input.partitioned import PartitionedTable
from ebyframe._input.source import Source
from ebyframe._input.table import Table
from ebyframe._messages import listing
from ebyframe._numerics.search import bisect
from ebyframe._typing import Floats, Ints, Mask, Step
from ebyframe.exceptions import NoEvidenceWarning

_SMALLEST_LEVEL = 1e-300


class Interval(NamedTuple):
    """Lower and upper endpoints. An empty set is ``(inf, -inf)``."""

    lower: Floats
    upper: Floats


class CIConstructor(AtomicEstimator):
    """Base of the intervals that have marginal coverage at every level.

    A subclass defines ``_fit(X, y)``, which gets a checked float array and sets
    ``estimate_``, and ``_interval(alpha, index)``, which gets two arrays of one shape and
    returns the lower and upper endpoints. The intervals must cover with probability at
    least ``1 - alpha`` and must not grow with ``alpha``. The p-value is found by inversion,
    unless it defines ``_log_pvalue(theta, index)``. Constructor arguments named
    ``tune_alpha``, ``horizon``, ``side`` and ``nan_policy`` are checked here. A ``horizon``
    declares validity at any stopping time, and brings ``partial_fit``.

    Attributes
    ----------
    parameter_space : tuple
        The least and greatest possible value; the real line unless a subclass says otherwise.
    exact : bool
        For a subclass to set: whether coverage holds in finite samples.
    assumption : str or None
        For a subclass to set: the words that follow "assumes" in a report.
    estimate_ : ndarray
        A point estimate of each parameter.
    parameter_space_ : Interval
        The space of each parameter, once bounds and the like are taken into account.
    n_parameters_ : int
        How many parameters there are.
    parameter_names_ : pandas.Index
        Their names; positions where the data have none.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import CIConstructor
    >>> class Chebyshev(CIConstructor):
    ...     assumption = "independent rows with variance at most 1"
    ...     def _fit(self, X, y):
    ...         self.estimate_, self.n_ = X.mean(axis=0), len(X)
    ...     def _interval(self, alpha, index):
    ...         half = 1 / np.sqrt(self.n_ * alpha)
    ...         return self.estimate_[index] - half, self.estimate_[index] + half
    >>> Chebyshev().fit(np.ones((100, 1))).interval(0.04)
    Interval(lower=array([0.5]), upper=array([1.5]))
    """

    parameter_space: tuple[Any, Any] = (-np.inf, np.inf)
    exact: bool = True
    assumption: str | None = None

    estimate_: Floats
    parameter_names_: pd.Index
    # The parameters that the data say nothing about; hooks are never asked for them.
    _uninformed: Mask
    # The columns behind each parameter, a row a parameter, where it is not one for one.
    _sources: Ints | None = None
    # The arms that repeat the columns in the parameter names, where there are several.
    _repeats: list[Any] | None = None
    # Whether a parameter keeps its meaning when other columns are dropped.
    _columnwise = True
    _description = ""
    _columns: pd.Index
    _rows: tuple[Floats, Any]

    def interval(self, alpha: Any, index: Any = None) -> Interval:
        """Compute the intervals with coverage ``1 - alpha``.

        Parameters
        ----------
        alpha : float or array-like
            One level in [0, 1], or one for each entry of ``index``. 0 gives the whole space.
        index : array-like, optional
            Positions, labels or a mask; all the parameters by default. No others are computed.

        Returns
        -------
        Interval
            A named tuple ``(lower, upper)`` of arrays in the order of ``index``.
        """
        self._require_fit()
        positions = self._positions(index)
        return self._bounds(self._levels(alpha, positions), positions)

    def pvalue(self, theta: Any) -> Floats:
        """Compute, for each parameter, the least level at which ``theta`` is ruled out.

        ``theta`` is a number, or one for each parameter.
        """
        return np.exp(self._log_pvalues(self._theta(theta), self._positions(None)))

    def _fit(self, X: Floats, y: Any) -> None:
        raise NotImplementedError(f"{type(self).__name__} must define _fit(X, y).")

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        raise NotImplementedError(f"{type(self).__name__} must define _interval(alpha, index).")

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        def covers(alpha: Floats, which: Ints) -> Mask:
            lower, upper = self._bounds(alpha, index[which])
            return (lower <= theta[which]) & (theta[which] <= upper)

        size = len(index)
        return np.log(
            bisect(covers, np.full(size, _SMALLEST_LEVEL), np.ones(size), np.arange(size))
        )

    def _absorb(self, data: Source, y: Any, step: Step) -> None:
        if self._is_fitted:
            data = data._aligned(self._columns, type(self).__name__)
        else:
            self._record_features(data)
            self._columns = data.names
            self._prepare()
        self._forget_parameters(complete=step == "fit")
        self._learn(data, y, step)
        self._name_parameters()

    def _forget_parameters(self, *, complete: bool) -> None:
        for derived in ("estimate_", "parameter_names_", "_uninformed", "_sources", "_repeats"):
            vars(self).pop(derived, None)
        # False while more data may come, when a missing arm is no error.
        self._complete = complete

    def _rewound(self, n_rows: int) -> Self:
        """The fit to the first so many of the rows that are kept."""
        earlier = self._copy()
        earlier._forget_parameters(complete=False)
        X, y = self._rows
        earlier._fit(X[:n_rows], None if y is None else y[:n_rows])
        earlier._name_parameters()
        return earlier

    def _learn(self, data: Source, y: Any, step: Step) -> None:
        """Take in the data. By default the rows are kept, and fitted anew at each batch."""
        table = self._require_rows(data)
        X, y = table.to_array(allow_nan=self._omits), self._response(table, y)
        if self._is_fitted and step == "batch":
            earlier_X, earlier_y = self._rows
            if (y is None) != (earlier_y is None):
                raise ValueError("y must be given with every batch or with none.")
            X = np.concatenate([earlier_X.T, X.T], axis=1).T
            y = None if y is None else np.concatenate([earlier_y, y])
        if self._anytime:
            # Later batches build on these rows, so a subclass must not edit them.
            X.flags.writeable = False
            self._rows = X, y
        self._fit(X, y)

    def _response(self, table: Table, y: Any) -> Any:
        return None if y is None else np.array(table.align_rows(y))

    def _require_rows(self, data: Source) -> Table:
        if isinstance(data, Table) and not data.is_sparse:
            return data
        if isinstance(data, Table):
            given, way_out = "a sparse matrix", "Pass X.toarray()"
        elif isinstance(data, PartitionedTable):
            given, way_out = "a Dask collection", "Pass X.compute() if it fits in memory"
        else:
            given, way_out = "a summary", "Pass the rows"
        raise TypeError(
            f"{self!r} needs the rows in memory, and X is {given}. {way_out}, or use a "
            "constructor that works from moments, such as StudentMixture."
        )

    def _prepare(self) -> None:
        """Check and fix the settings, once, before the first data are read."""
        self._side = check_choice("side", getattr(self, "side", "both"), ("both", "lower", "upper"))
        check_choice("nan_policy", getattr(self, "nan_policy", "raise"), ("raise", "omit"))
        check_fraction("tune_alpha", getattr(self, "tune_alpha", 0.01))
        if (horizon := getattr(self, "horizon", None)) is not None:
            check_positive("horizon", horizon)
        self._sequential = self._anytime

    def _name_parameters(self) -> None:
        if np.ndim(getattr(self, "estimate_", 0)) != 1:
            raise TypeError(
                f"{type(self).__name__}._fit must set estimate_ to an array with one entry for "
                "each parameter."
            )
        self.estimate_ = np.asarray(self.estimate_, dtype=float)
        self.n_parameters_ = size = len(self.estimate_)
        default = self._columns if size == len(self._columns) else pd.RangeIndex(size)
        self.parameter_names_ = as_names(vars(self).get("parameter_names_", default), "parameters")
        if "_uninformed" not in vars(self):
            self._uninformed = np.zeros(size, dtype=bool)
        low, high = self._space()
        self._low, self._high = (np.broadcast_to(np.asarray(x, float), size) for x in (low, high))
        self.parameter_space_ = Interval(self._low, self._high)

    def _space(self) -> tuple[Any, Any]:
        return self.parameter_space

    @property
    def _anytime(self) -> bool:
        return getattr(self, "horizon", None) is not None

    @property
    def _omits(self) -> bool:
        return getattr(self, "nan_policy", "raise") == "omit"

    @property
    def _tails(self) -> int:
        return 2 if self._side == "both" else 1

    @property
    def _has_evalues(self) -> bool:
        return False

    @property
    def _has_gaps(self) -> bool:
        """Whether an interval may hold values that its p-value rules out."""
        return False

    def _premature(self) -> Mask:
        """The parameters with too few rows for an asymptotic method to be trusted."""
        return np.zeros(self.n_parameters_, dtype=bool)

    def _reversed(self) -> Mask:
        """The parameters that fall as their metric rises."""
        return np.zeros(self.n_parameters_, dtype=bool)

    def _validity(self) -> Validity:
        default = f"that {type(self).__name__} is valid for these data"
        return Validity(self.exact, self.assumption or default)

    def _notices(self, step: Step) -> Iterator[Warning]:
        if self._uninformed.any():
            names = listing(self.parameter_names_[self._uninformed])
            yield NoEvidenceWarning(
                f"The data give no evidence about {names}: constant, missing or too few values. "
                "Each gets the whole parameter space and still counts in K."
            )

    def _positions(self, index: Any) -> Ints:
        if index is None:
            return np.arange(self.n_parameters_)
        # Here bare integers are always positions, whatever the labels are.
        is_position = not isinstance(index, pd.Index | pd.Series | tuple) and (
            np.asarray(index).dtype.kind in "iu"
        )
        names = pd.RangeIndex(self.n_parameters_) if is_position else self.parameter_names_
        return to_positions(index, names, "index")

    def _levels(self, alpha: Any, index: Ints) -> Floats:
        names = self.parameter_names_
        names = names[index] if is_labelled(alpha) or np.ndim(alpha) else pd.RangeIndex(len(index))
        levels = one_each(alpha, names, "alpha")
        if ((levels < 0) | (levels > 1)).any():
            raise ValueError("alpha must lie between 0 and 1; 0.05 gives 95% intervals.")
        return levels

    def _theta(self, theta: Any) -> Floats:
        self._require_fit()
        return one_each(theta, self.parameter_names_, "theta")

    def _bounds(self, alpha: Floats, index: Ints) -> Interval:
        """The intervals for checked arguments, kept to the conventions whatever a hook returns."""
        lower, upper = self._low[index], self._high[index]
        active = np.flatnonzero((alpha > 0) & ~self._uninformed[index])
        if len(active):
            with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
                found = self._interval(alpha[active], index[active])
            # fmax and fmin turn a NaN into the end of the space.
            lower[active] = np.fmax(to_floats(found[0], "lower"), lower[active])
            upper[active] = np.fmin(to_floats(found[1], "upper"), upper[active])
        empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        lower[empty], upper[empty] = np.inf, -np.inf
        return Interval(lower, upper)

    def _evaluate(self, hook: Any, theta: Floats, index: Ints, impossible: float) -> Floats:
        """A log p-value or log e-value: 0 without evidence, and certain outside the space."""
        possible = (self._low[index] <= theta) & (theta <= self._high[index])
        active = possible & ~self._uninformed[index]
        values = np.where(possible, 0.0, impossible)
        chosen = slice(None) if active.all() else active
        if active.any():
            with np.errstate(over="ignore", divide="ignore", invalid="ignore", under="ignore"):
                values[chosen] = hook(theta[chosen], index[chosen])
        values[np.isnan(values)] = 0.0
        return values

    def _log_pvalues(self, theta: Floats, index: Ints) -> Floats:
        return np.minimum(self._evaluate(self._log_pvalue, theta, index, -np.inf), 0.0)

    def _evidence(self, theta: Floats, index: Ints) -> Floats:
        """A score that ranks the parameters by their evidence against theta."""
        return -self._log_pvalues(theta, index)

    def _exact_sets(self, alpha: Floats, index: Ints) -> list[Floats | None] | None:
        """The members of each confidence set, where the space is finite."""
        return None

    def _map_members(self, change: Callable[["CIConstructor"], "CIConstructor"]) -> "CIConstructor":
        """Apply a change to this constructor, or to each member where it is made of several."""
        return change(self)

    def _support(self, selected: Mask) -> Mask:
        """The columns behind the selected parameters."""
        if self._sources_unknown:
            return np.full(len(self._columns), selected.any())
        support = np.zeros(len(self._columns), dtype=bool)
        support[selected if self._sources is None else self._sources[selected]] = True
        return support

    @property
    def _sources_unknown(self) -> bool:
        """Whether a subclass has parameters of its own, which may come from any column."""
        return self._sources is None and self.n_parameters_ != len(self._columns)

    def __sklearn_tags__(self) -> Tags:
        tags: Tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._omits
        return tags
