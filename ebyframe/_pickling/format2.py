"""Private classes of format 2, the release 290d010, that open as what has replaced them."""

from typing import Any

import numpy as np

from ebyframe._aggregates.clusters import ClusterSums


class ClusterTotals:
    """This opens as ``ClusterSums``. Its ``totals`` had shape (3, n_clusters, n_columns)."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        weight, squares, total = np.swapaxes(state.pop("totals"), 1, 2)
        vars(self).update(state, weight=weight, squared_weight=squares, total=total)
        self.__class__ = ClusterSums  # type: ignore[assignment]
