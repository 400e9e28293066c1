"""One constructor, fitted to all the rows and then to each column's segments, or each pair's."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from ebyframe._arguments.scalars import check_count
from ebyframe._base.fitting import advance
from ebyframe._keeping.batch import Batch
from ebyframe._keeping.keeper import Intake
from ebyframe._keeping.settings import Settings
from ebyframe._rows.side_columns import other_places, place_of, side_column
from ebyframe._rows.source import NoRows
from ebyframe._rows.table import Table
from ebyframe._typing import Ints
from ebyframe.compose._segment_fits import intake_of, require_table
from ebyframe.compose._segments import by_labels, refuse_continuous


@dataclass(frozen=True, eq=False)
class Groupings:
    """A fit for each set of up to ``depth`` columns, and the positions of the columns it gets."""

    settings: Settings
    # A Segmented with all the columns, and no depth.
    template: Any
    depth: Any
    columns: Any = None
    fitted: Any = None
    inputs: tuple[Ints, ...] = ()

    @property
    def intake(self) -> Intake:
        return intake_of(self.template.constructor)

    def merge_batch(self, batch: Batch) -> Self:
        if isinstance(batch.data, NoRows):
            return self
        data, by = require_table(batch.data, self.template.by), by_labels(self.template.by)
        members = self.fitted
        if members is None:
            if isinstance(data, Table):
                for label in by:
                    refuse_continuous(side_column(data, label, "by"), label)
            sizes = range(self.template.against is not None, check_count("depth", self.depth) + 1)
            members = {
                own: clone(self.template).set_params(by=list(own))
                if own
                else clone(self.template.constructor)
                for size in sizes[: len(by) + 1]
                for own in combinations(by, size)
            }
        metrics, places = other_places(data.names, *by), {x: place_of(x, data.names) for x in by}
        inputs = tuple(
            np.array([*metrics, *(places[x] for x in own if places[x] is not None)])
            for own in members
        )
        fitted = {
            own: advance(member, replace(batch, data=data.take(at)))
            for (own, member), at in zip(members.items(), inputs, strict=True)
        }
        return replace(self, columns=data.names, fitted=fitted, inputs=inputs)
