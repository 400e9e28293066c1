"""Ordinary confidence intervals. ``CalibratedEBY`` and ``BY`` take them; ``EBY`` does not."""

from ebyframe.classical._clopper_pearson import ClopperPearsonCI
from ebyframe.classical._function import FunctionCI
from ebyframe.classical._hoeffding import HoeffdingCI
from ebyframe.classical._running import RunningIntersection
from ebyframe.classical._student import NormalCI, StudentCI

__all__ = [
    "ClopperPearsonCI",
    "FunctionCI",
    "HoeffdingCI",
    "NormalCI",
    "RunningIntersection",
    "StudentCI",
]
