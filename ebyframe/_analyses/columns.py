"""The columns of a user's frame, found by name and checked under the user's own words."""

from typing import Any

import numpy as np
import pandas as pd

from ebyframe._input.columns import find_column
from ebyframe._input.containers import as_frame, has_row_labels, library_of
from ebyframe._input.labels import as_names
from ebyframe._input.messages import plain
from ebyframe._input.table import Table

_UNKNOWN = "Give those rows a label, such as 'unknown', or drop them."
_WAYS_OUT = {
    "metrics": "Where that stands for 0, write 0; otherwise drop those rows.",
    "values": "Where that stands for 0, write 0; otherwise drop those rows.",
    "value": "Where that is a failure, write its score, such as 0; otherwise drop those rows.",
    "prediction": "Fill in a value that counts as wrong, or drop those rows.",
    "X": "Where that is a failure, write its score, such as 0; or drop those rows for all.",
}


def read_frame(X: Any, owner: str) -> Any:
    """A pandas frame, or a Dask one as it is."""
    if library_of(X) == "dask" and hasattr(X, "columns"):
        return X
    frame = as_frame(X)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"{owner} takes a data frame with a row for each unit, and X is a {type(X).__name__}. "
            "Pass pandas.DataFrame(X); for summaries, use the parts, such as "
            "CalibratedEBY(RobustCI(Difference()))."
        )
    as_names(frame.columns)
    return frame


def as_list(names: Any) -> list[Any]:
    if isinstance(names, list | tuple | pd.Index | np.ndarray):
        return [plain(name) for name in names]
    return [] if names is None else [names]


def named_columns(frame: Any, **roles: Any) -> list[Any]:
    """All the columns that these arguments name, each of which is there, whole and named once."""
    owners: dict[Any, str] = {}
    for argument, given in roles.items():
        if (
            isinstance(given, pd.Series | pd.DataFrame)
            or np.size(as_list(given)) > len(frame.columns) + 50
        ):
            raise TypeError(
                f"{argument} takes the name of a column of X, and not its values. Add them to X, "
                f"as in X.assign({argument}=...), and pass that name."
            )
        for name in as_list(given):
            find_column(name, frame.columns, argument)
            if name in owners:
                raise ValueError(
                    f"Column {name!r} is given as {owners[name]} and as {argument}. Name it once."
                )
            owners[name] = argument
    for name, argument in owners.items():
        # Experiment sees to these two itself.
        if argument not in ("covariates", "metrics") and isinstance(frame, pd.DataFrame):
            refuse_missing(frame[name], argument)
    return list(owners)


def only(frame: Any, names: list[Any]) -> Any:
    """Those columns, without a copy where they are neighbours."""
    if not isinstance(frame, pd.DataFrame):
        return frame[names]
    return Table(frame).take(frame.columns.get_indexer(names)).values


def refuse_missing(column: pd.Series, argument: str) -> None:
    # Labels are checked where they are numbered, which spares a slow pass over text.
    if argument in ("arm", "clusters") or not (missing := column.isna()).any():
        return
    raise ValueError(
        f"Column {plain(column.name)!r}{f', given as {argument},' * (argument != 'X')} is missing "
        f"(NaN) in {missing.sum():,} of {len(column):,} rows. {_WAYS_OUT.get(argument, _UNKNOWN)}"
    ) from None


def truth_for(frame: pd.DataFrame, X: Any, y: Any, owner: str) -> tuple[pd.DataFrame, Any]:
    """The frame without the truth, and the truth, which y may hold or name."""
    if y is None:
        raise ValueError(
            f"A metric compares predictions with the truth. Pass that as y, or the name of its "
            f"column: {owner}(...).fit(X, y)."
        )
    if isinstance(y, str):
        named_columns(frame, y=y)
        return frame.drop(columns=y), frame[y]
    is_labelled = has_row_labels(X) or (
        isinstance(X, dict) and any(isinstance(column, pd.Series) for column in X.values())
    )
    return frame, y.to_numpy() if isinstance(y, pd.Series | pd.DataFrame) and not is_labelled else y
