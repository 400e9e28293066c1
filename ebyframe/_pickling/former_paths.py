"""The module paths that pickles of formats 1 to 3 hold. Each finds its classes by name."""

import sys
from types import ModuleType

from ebyframe._pickling.names import KNOWN, find, restore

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
