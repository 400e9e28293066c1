"""The names that earlier releases stored: of classes and fields since renamed, and of modules."""

import sys
from types import ModuleType
from typing import Any

from ebyframe._pickling.names import KNOWN, find, restore

# From the former name of a class or a stored function to today's. A former name is never reused.
RENAMED_CLASSES = {
    # Input and aggregates.
    "Joint": "JointMoments",
    "Joints": "GroupMoments",
    # Standard errors, intervals and estimands.
    "_Design": "_RegressionTotals",
    # The constructor bases.
    "Intake": "AcceptedInput",
    # Families, classical intervals and calibrators.
    # Reports, reporters and selectors.
    "Later": "Lazy",
    # Monitors and simulations.
    # Segments and the three analyses.
}

# For a class under today's name: from each former name of a field to today's, or to None where the
# field is no longer kept. A former name is never reused within its class.
RENAMED_FIELDS: dict[str, dict[str, str | None]] = {
    # Input and aggregates.
    "Sums": {
        "centre": "mean",
        "scatter": "sum_of_squares",
        "cubes": "sum_of_cubes",
        "least": "minimum",
        "greatest": "maximum",
        "least_reach": "min_unseen_distance",
    },
    "JointMoments": {"cubes": "sum_of_cubes"},
    # Standard errors, intervals and estimands.
    "ClusterSums": {"squares": "squared_weight"},
    "Padding": {"scale": "standard_deviation", "skew": "skewness"},
    "BetaLaws": {"scale": "standard_deviation"},
    "RandomizedDifference": {"lean": "edgeworth_term", "pooled": "pooled_floor"},
    "RandomizedLift": {
        "own": "padded",
        "absolute": "difference",
        "bases": "control_means",
        "limit": "positive_up_to",
    },
    # The constructor bases.
    # Families, classical intervals and calibrators.
    "BettingDifference": {"_share": "_propensity"},
    "ChernoffFamily": {"_centre": "_weighted_mean"},
    "StoppedBrownian": {"_height": "_position", "_clock": "_elapsed"},
    # Reports, reporters and selectors.
    "BY": {"_stated": "_has_r_min"},
    "WeightedEBY": {"_type": "_weight_type"},
    "CalibratedEBY": {"_sizes": "_declared_size"},
    "ImprovedEBY": {"_credit": "_lambda_terms", "_exposure": "_gamma_terms"},
    # Monitors and simulations.
    # Segments and the three analyses.
    "ColumnGroups": {"intake": "accepted_input"},
    "SegmentFits": {"sample": "largest_fit"},
    "SharedRows": {"is_even": None},
    "Experiment": {"_gaps": None},
}

# Every module of formats 1 and 2 that defined a class, so this never changes.
_MODULES = {
    "_base": """
        bounded ci composite counted eci family fitting inner selector studentized summarized
        validity wrapping
    """,
    "_diagnostics": "doubts skewness",
    "": "_info _later",
    "_input": """
        arms bounds counts estimates given moments null partitioned read result_tables runs source
        summary table tabular terms
    """,
    "_keeping": "bounded counted growing keeper rows settings totals",
    "_numerics": "dirichlet inversion melding",
    "_report": "background forest monotone report sheet",
    "calibration": "_bentkus _by _calibrator _eci _power",
    "classical": """
        _clopper_pearson _function _gaffke _hoeffding _poisson _running _student _two_proportion
    """,
    "compose": "_columns _inference _pipeline _segment_fits _segmented _segments",
    "estimands": """
        _against _clusters _coefficients _covariates _difference _estimand _estimation _joint _lift
        _mean _one_vs_rest _padding _paired _pivot _ratio _sampling _two_means _weighted
    """,
    "families": """
        _bernstein _beta_binomial _betting _betting_difference _brownian _catoni _chernoff
        _conjugate _gamma_poisson _hoeffding _likelihood _mixture _open_ended _order_free _planned
        _planned_totals _quantile _quantile_difference _rows _score _stitched _tuning _universal
        _wealth
    """,
    "reporters": """
        _by _calibrated _compare _eby _flat _improved _online _plan _procedure _randomized _reporter
        _sized _winners
    """,
    "selection": "_adapters _discoveries _scores _selector",
    "sequential": "_arms _export _looks _monitor _record _rule _sample_ratio _times",
    "simulation": "_adaptive _generators _worst",
}


def _rename_fields_on_opening(cls: type[Any], renamed: dict[str, str | None]) -> None:
    """Give a class, and so its subclasses, a ``__setstate__`` that first renames the fields."""
    set_state = getattr(cls, "__setstate__", None)

    def __setstate__(self: object, state: dict[str, object]) -> None:
        current = {}
        for stored_name, value in state.items():
            name = renamed.get(stored_name, stored_name)
            if name is not None:
                current[name] = value
        if set_state is None:
            vars(self).update(current)
        else:
            set_state(self, current)

    cls.__setstate__ = __setstate__


def apply_renames() -> None:
    """Make the former names open as today's. Every class must be registered first."""
    for former_name, name in RENAMED_CLASSES.items():
        if former_name in KNOWN:
            raise TypeError(f"{former_name} is a former name, and pickles would mix the two up.")
        KNOWN[former_name] = KNOWN[name]
    for name, renamed in RENAMED_FIELDS.items():
        _rename_fields_on_opening(KNOWN[name], renamed)


# The module paths that pickles of formats 1 to 3 hold. Each finds its classes by name.


def _by_name(name: str) -> object:
    """This is the ``__getattr__`` of a former module."""
    if name not in KNOWN:
        raise AttributeError(name)
    return KNOWN[name]


def former_module(path: str) -> ModuleType:
    """Return the module at a path within the package, or a new empty one if it is gone."""
    return sys.modules.setdefault(f"ebyframe.{path}", ModuleType(f"ebyframe.{path}"))


def open_former_paths() -> None:
    """Make every path that a released pickle holds importable."""
    # Format 3 held one path, that of the two functions which look a name up.
    former_module("_storage")
    vars(former_module("_storage.names")).update(find=find, restore=restore)
    for folder, files in _MODULES.items():
        for file in files.split():
            path = f"{folder}.{file}" if folder else file
            vars(former_module(path))["__getattr__"] = _by_name
