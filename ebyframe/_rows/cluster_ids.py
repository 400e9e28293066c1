"""The ids of clusters, of which joined exports may spell one in two ways."""

from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._arguments.messages import listing, warn
from ebyframe._rows.side_columns import read_labels
from ebyframe._rows.table import Table
from ebyframe._typing import Floats, Ints
from ebyframe.exceptions import DataQualityWarning


class Clusters(NamedTuple):
    """Each row's position among the ids."""

    codes: Ints
    keys: pd.Index


def read_clusters(table: Table, label: Any, argument: str = "clusters") -> Clusters:
    codes, labels = read_labels(table, label, argument)
    places, keys = _without_twins(pd.Index(np.asarray(labels), tupleize_cols=False))
    if keys.inferred_type == "string":
        folded = pd.Index([key.casefold() for key in keys.tolist()], dtype=object)
        if not folded.is_unique:
            message = (
                f"Column {label!r}, given as {argument}, has ids that differ only in case: "
                f"{listing(keys[folded.duplicated(keep=False)])}. If they are one cluster, spell "
                "them one way; if not, number the clusters with pandas.factorize."
            )
            warn([DataQualityWarning(message)])
    return Clusters(codes if places is None else places[codes], keys)


def _as_number(label: Any) -> Any:
    try:
        number = Decimal(label) if isinstance(label, str) else label
    except InvalidOperation:
        return label.strip()
    return label if isinstance(number, Decimal) and not number.is_finite() else number


def _without_twins(keys: pd.Index) -> tuple[Ints | None, pd.Index]:
    """Each id's place once 7, "7" and " 7" are one. Merging clusters never costs validity."""
    if keys.dtype.kind != "O":
        return None, keys
    if keys.inferred_type == "string":
        spelled = [key.strip() for key in keys.tolist()]
    else:
        spelled = list(map(_as_number, keys.tolist()))
    places, unique = pd.factorize(pd.Index(spelled, dtype=object, tupleize_cols=False))
    if len(unique) == len(keys):
        return None, keys
    return places, keys[np.unique(places, return_index=True)[1]]


def unite(many: Sequence[pd.Index]) -> tuple[pd.Index, list[Any]]:
    """All the ids of several lists, and where each list's ids lie among them."""
    if all(keys is many[0] for keys in many):
        return many[0], [np.arange(len(many[0]))] * len(many)
    filled = [keys for keys in many if len(keys)] or [many[0]]
    if len({keys.dtype for keys in filled}) > 1:
        # As floats, long integers would lose their last digits.
        filled = [keys.astype(object) for keys in filled]
    codes, keys = filled[0].append(filled[1:]).factorize()
    places, keys = _without_twins(keys)
    codes = codes if places is None else places[codes]
    return keys, np.split(codes, np.cumsum([len(own) for own in many[:-1]]))


def spread_over(values: Floats, places: Ints, size: int) -> Floats:
    """Totals with a column a cluster, moved to those places among more clusters."""
    totals = np.zeros((len(values), size))
    if np.bincount(places, minlength=1).max() > 1:
        np.add.at(totals.T, places, values.T)
    else:
        totals[:, places] = values
    return totals
