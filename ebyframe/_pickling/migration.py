"""Keeps what was stored with any release opening. It is imported last, to see every class."""

import inspect
import sys

from sklearn.base import BaseEstimator

from ebyframe import simulation, testing  # noqa: F401
from ebyframe._pickling import format3
from ebyframe._pickling.format1 import upgrade as upgrade_format1
from ebyframe._pickling.format2 import ClusterTotals  # noqa: F401
from ebyframe._pickling.former_paths import open_former_paths
from ebyframe._pickling.names import UPGRADES, register
from ebyframe._pickling.renames import apply_renames
from ebyframe._report.report import Report


def _add_new_arguments(value: object) -> None:
    """An argument that a release lacked takes its default, which keeps that release's ways."""
    for cls in type(value).__mro__ if isinstance(value, BaseEstimator) else ():
        if cls.__module__.startswith("ebyframe.") and "__init__" in vars(cls):
            for name, argument in inspect.signature(cls).parameters.items():
                if argument.default is not argument.empty and not hasattr(value, name):
                    setattr(value, name, argument.default)
            return


def _upgrade(value: object, found: int) -> None:
    _add_new_arguments(value)
    if found == 1:
        upgrade_format1(value)
    elif isinstance(value, Report):
        format3.upgrade_report(value)


UPGRADES.append(_upgrade)
register(module for name, module in [*sys.modules.items()] if name.startswith("ebyframe."))
apply_renames()
open_former_paths()
