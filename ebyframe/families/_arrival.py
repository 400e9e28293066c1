"""Checks that the rows of a running test arrive as its guarantee assumes.

A unit is a row, or a cluster of rows. Each must arrive whole and once, and the units must come in
an order that ignores their arms, segments and outcomes.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from ebyframe._diagnostics.design import is_grouped
from ebyframe._input.arms import read_arms
from ebyframe._input.columns import read_clusters, read_labels
from ebyframe._input.messages import Message, listing, warn
from ebyframe._input.table import Table
from ebyframe._typing import ColumnLike, Floats, Ints, Label
from ebyframe.exceptions import GuaranteeWarning

# The problems of the messages.
CLUSTER_RETURNS = "cluster returns"
JOINED_LATE = "joined late"
NOT_IN_ORDER = "not in order of arrival"

# A level is late if a steady mix would have kept it away so long less often than this.
_LOG_CHANCE_OF_ABSENCE = np.log(1e-7)


@dataclass(frozen=True, eq=False)
class UnitsSoFar:
    """What the checks remember of the units so far. It holds no outcome.

    Attributes
    ----------
    segments, clusters
        The segment columns, and the column of the clusters or None.
    n_units : int
        The number of units.
    levels : dict
        For each arm, and each level of a segment as "column=level": how many units came before its
        first one, and how many it has.
    cluster_ids : pandas.Index
        The clusters, in order of arrival.
    """

    segments: tuple[Label, ...]
    clusters: Label
    n_units: int = 0
    levels: dict[Label, tuple[int, int]] = field(default_factory=dict)
    cluster_ids: pd.Index = field(default_factory=lambda: pd.Index([]))

    def after(self, table: Table, y: ColumnLike, outcomes: pd.Index, *, is_cut: bool) -> Self:
        """Check and add some rows. ``is_cut`` says that the horizon falls among them."""
        first_rows, cluster_ids = self._new_units(table)
        arms = read_arms(table, y)
        if is_cut:
            _refuse_sorted(table, outcomes, arms.codes, first_rows)

        columns = [(arms.codes, list(arms.labels))]
        for name in self.segments:
            codes, labels = read_labels(table, name, "by")
            # Whole numbers are floats in a batch that had a missing value, and the same levels.
            whole = [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]
            columns.append((codes, [f"{name}={label}" for label in whole]))
        levels = dict(self.levels)
        for codes, names in columns:
            present, firsts, counts = np.unique(
                codes[first_rows], return_index=True, return_counts=True
            )
            for code, first, count in zip(present, firsts, counts, strict=True):
                n_before, n_earlier = levels.get(names[code], (self.n_units + first, 0))
                levels[names[code]] = (n_before, n_earlier + count)
        n_units = self.n_units + len(first_rows)
        return replace(self, n_units=n_units, levels=levels, cluster_ids=cluster_ids)

    def warn_of_latecomers(self) -> None:
        """Warn of arms and segments that are too common to have been absent for so long.

        In a random order, the chance that none of a level's m units is among the first t of all n
        is at most ``(1 - t / n) ** m``.
        """
        late = [
            level
            for level, (n_before, count) in self.levels.items()
            if count * np.log1p(-n_before / self.n_units) < _LOG_CHANCE_OF_ABSENCE
        ]
        if late:
            message = Message.of(
                JOINED_LATE,
                f"The first rows have none of {listing(late)}, which the later rows have often. "
                "Looking repeatedly is safe only if the mix of arms and segments stays the same.",
                "If the table is merely sorted, put it in order of arrival. Otherwise leave out "
                "what joined late, or start a new test from the day that it did.",
            )
            warn([GuaranteeWarning(message)])

    def _new_units(self, table: Table) -> tuple[Ints, pd.Index]:
        """Return the first row of each new unit, and all the clusters so far.

        Further rows of an earlier cluster repeat that cluster's own deviation. The estimate's
        increments are then dependent, and its information is not proportional to the rows.
        """
        if self.clusters is None:
            return np.arange(table.n_rows), self.cluster_ids
        codes, keys = read_clusters(table, self.clusters)
        first_rows = np.flatnonzero(np.diff(codes, prepend=-1))
        # A look may fall within one cluster, which then goes on in the next batch.
        if len(self.cluster_ids) and keys[codes[0]] == self.cluster_ids[-1]:
            first_rows = first_rows[1:]
        new_ids = keys[codes[first_rows]]
        ids = self.cluster_ids.append(new_ids) if len(self.cluster_ids) else new_ids
        if not ids.is_unique:
            message = Message.of(
                CLUSTER_RETURNS,
                "Column {columns}{given_as} has clusters that get more rows after others have "
                f"come: {listing(ids[ids.duplicated()].unique())}. A horizon needs each cluster to "
                "be complete when it enters, since rows that come back add less than new ones.",
                "Let each cluster enter once, with its rows together, when it has been followed "
                "for a fixed time. Or leave out horizon, and look once.",
                columns=[self.clusters],
                role="clusters",
            )
            raise ValueError(message)
        return first_rows, ids


def _refuse_sorted(table: Table, outcomes: pd.Index, arm_codes: Ints, first_rows: Ints) -> None:
    """Refuse units in an order that would make those before the horizon unlike the rest.

    Only the arms and the outcomes are judged, since a covariate or a weight may follow the clock.
    """
    culprits = ["the arm"] if _is_sorted(arm_codes[first_rows].astype(float)) else []
    for at, name in enumerate(table.names):
        if name not in outcomes:
            continue
        values = table.take(np.array([at])).values
        column = pd.DataFrame(values.toarray() if table.is_sparse else values).iloc[:, 0]
        is_numeric = pd.api.types.is_numeric_dtype(column)
        if is_numeric and _is_sorted(column.iloc[first_rows].dropna().to_numpy(dtype=float)):
            culprits.append(listing([name]))
    if culprits:
        message = Message.of(
            NOT_IN_ORDER,
            f"The rows are sorted or grouped by {' and '.join(culprits)}, so they are not in "
            "order of arrival. That matters now, because they run past the horizon, and the "
            "first of them must be those that came before it.",
            "Sort the rows by their time of arrival.",
        )
        raise ValueError(message)


def _is_sorted(values: Floats) -> bool:
    """Say whether the high and low values lie in under half the runs of a random order.

    The runs test alone would also find the slow drift of a metric over the days.
    """
    if len(values) < 2:
        return False
    is_high = values > values.mean()
    n_runs = 1 + np.count_nonzero(np.diff(is_high))
    expected_runs = 2 * len(values) * is_high.var()
    return bool(n_runs < expected_runs / 2 and is_grouped(values[:, None])[0])
