"""Make the pickles of every release open. This module is imported last, to see every class.

Importing it registers our classes by name, and then adds their former names and module paths. An
estimator or a report of an earlier format is upgraded as it opens, by ``_upgrade``.
"""

import inspect
import sys

from sklearn.base import BaseEstimator

from ebyframe import simulation, testing  # noqa: F401
from ebyframe._pickling import format3
from ebyframe._pickling.format1 import upgrade as upgrade_format1
from ebyframe._pickling.names import UPGRADES, register
from ebyframe._pickling.renames import apply_renames, open_former_paths
from ebyframe._report.report import Report


def _add_new_arguments(value: object) -> None:
    """Give an estimator the default of each argument that its release lacked.

    The default of a new argument keeps the behaviour of the releases before it.
    """
    if not isinstance(value, BaseEstimator):
        return
    # A user's subclass has the arguments of the nearest class of ours.
    for cls in type(value).__mro__:
        if cls.__module__.startswith("ebyframe.") and "__init__" in vars(cls):
            for name, argument in inspect.signature(cls).parameters.items():
                if argument.default is not argument.empty and not hasattr(value, name):
                    setattr(value, name, argument.default)
            return


def _upgrade(value: object, stored_format: int) -> None:
    _add_new_arguments(value)
    if stored_format == 1:
        upgrade_format1(value)
    elif isinstance(value, Report):
        format3.upgrade_report(value)


UPGRADES.append(_upgrade)
register(module for name, module in [*sys.modules.items()] if name.startswith("ebyframe."))
apply_renames()
open_former_paths()
