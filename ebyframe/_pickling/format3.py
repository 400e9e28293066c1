"""Private classes of format 3, the release 3776d68, that open as what has replaced them."""

from dataclasses import fields
from typing import Any

from ebyframe._intervals.pivot import Pivot
from ebyframe._standard_errors.statistic import FiellerTerms

# Pivots.


def _open_pivot(pivot: Pivot, state: dict[str, Any]) -> None:
    """Up to format 3 a pivot also had a ``Statistic``'s fields, and Fieller's terms one by one."""
    names = {entry.name for entry in fields(pivot)}
    vars(pivot).update({name: value for name, value in state.items() if name in names})
    if state.get("tilt") is not None:
        vars(pivot)["fieller"] = FiellerTerms(state["tilt"], state["curvature"])


Pivot.__setstate__ = _open_pivot  # type: ignore[attr-defined]
