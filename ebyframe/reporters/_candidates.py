"""All the candidates, of which the data may hold only a part."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._arguments.labels import locate
from ebyframe._designs.contrast import arm_names
from ebyframe._info.parameters import ParameterInfo
from ebyframe._typing import Ints


class Candidates(NamedTuple):
    """Those that have names, and each parameter's place among them if a filter dropped some."""

    names: pd.Index
    places: Ints | None

    def positions(self, parameters: Ints) -> Ints:
        return parameters if self.places is None else self.places[parameters]

    def spread(self, values: Any, blank: Any) -> Any:
        """One value a candidate, from one a parameter."""
        if self.places is None:
            return values
        every = np.full(len(self.names), blank)
        every[self.places] = values
        return every


def find_candidates(info: ParameterInfo, all_columns: pd.Index | None, template: Any) -> Candidates:
    if all_columns is None:
        return Candidates(info.names, None)
    if not info.columnwise or info.sources is None:
        raise ValueError(
            f"An earlier step drops columns, which changes what {template!r} "
            "estimates or could have estimated. Fit it to all the columns, and pass the "
            "feature selector to SelectiveInference as its selector."
        )
    names = arm_names(info.arms, all_columns) if info.arms else all_columns
    return Candidates(names, locate(info.names, names, "The pipeline"))
