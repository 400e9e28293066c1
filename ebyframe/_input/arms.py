"""Each row's arm, and the order of the arms."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ebyframe._input.containers import as_vector, by_position, library_of
from ebyframe._input.labels import suggestion
from ebyframe._input.messages import Message, listing, plain
from ebyframe._input.table import Table
from ebyframe._pickling.names import StoredFunction
from ebyframe._typing import ColumnLike, Ints, Label

# The problem of a message about rows that lack an arm, a cluster or a segment.
MISSING_LABEL = "missing label"
_MOST_ARMS = 50
# So many first rows are searched for every arm, before all the rows are.
_PROBE_ROWS = 1000
# Words that name a control outright, and first words that suggest one.
_CONTROL = re.compile(
    r"\b(control|ctrl|ctl|base ?line|placebo|hold ?(out|back)|sham|vehicle|untreated)s?\b"
)
_LIKE_A_CONTROL = re.compile(
    r"((group|arm|variant|version|the) )?(old|original|existing|current|legacy|incumbent|champion"
    r"|status quo|reference|usual|standard of care|unexposed|none|off$|no .+|without|before)\b"
)


class Arms(NamedTuple):
    """The arms of some rows: each row's position among the labels, and any declared order."""

    codes: Ints
    labels: list[Label]
    declared: tuple[Label, ...]


def read_vector(table: Table, y: ColumnLike, role: str) -> ColumnLike:
    """Return y as one column in the order of the table. ``role`` says what it should hold."""
    if y is None:
        raise ValueError(
            f"This estimator requires y to be passed, but the target y is None. Pass {role} as y."
        )
    y = table.align_rows(y)
    if np.ndim(y) == 2 and y.shape[1] == 1:
        y = by_position(y)[:, 0]
    if np.ndim(y) != 1:
        raise ValueError(f"y must be one column that holds {role}; got shape {y.shape}.")
    return y


def read_arms(table: Table, y: ColumnLike) -> Arms:
    if isinstance(y, Arms):
        return y
    column = pd.Series(read_vector(table, y, "each row's arm"), copy=False)
    # A short part of the data may well hold as many arms as rows.
    is_whole = not table.is_part or (column.dtype.kind == "f" and (column % 1 > 0).any())
    return label_arms(column, "y", most_arms(len(column), whole=is_whole))


def most_arms(n_rows: int, *, whole: bool) -> float:
    """Return how many labels can be arms. With more, the column is taken for something else."""
    return min(_MOST_ARMS, max(10, n_rows / 2)) if whole else _MOST_ARMS


@StoredFunction
def arm_labels(table: Table, y: ColumnLike) -> pd.Categorical:
    """Return each row's arm, checked, as a categorical of plain labels."""
    arms = read_arms(table, y)
    labels = pd.Index(arms.labels, dtype=object, tupleize_cols=False)
    return pd.Categorical.from_codes(arms.codes, labels)


def label_arms(column: pd.Series, what: str, most: float = np.inf) -> Arms:
    """Number the arms in a column. ``what`` is its name in an error."""
    column = as_vector(column)
    as_they_are = _already_numbered(column)
    codes, uniques = as_they_are or pd.factorize(column)
    labels = [plain(label) for label in uniques]
    unusable = [at for at, label in enumerate(labels) if is_blank(label)]
    if as_they_are is None and (codes < 0).any():
        unusable.append(-1)
    if unusable and len(missing := np.flatnonzero(np.isin(codes, unusable))):
        statement = f"{what} has a missing arm label (NaN, inf or blank) at row {listing(missing)}."
        raise ValueError(Message.of(MISSING_LABEL, statement, "Label those rows or drop them."))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Arms(codes, labels, declared_order(column))
    if len(labels) > most:
        raise ValueError(
            f"{what} has {len(labels):,} different values in {len(codes):,} rows, too many to be "
            "arms. For a numeric response use Coefficients(); if these are arms, pass a "
            "pandas.Categorical."
        )
    return Arms(codes, labels, ())


def _already_numbered(column: pd.Series) -> tuple[Ints, ColumnLike] | None:
    """Return what the slower ``factorize`` would, if the codes are 0, 1, 2, ... with no gap."""
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    if len(column) and (is_declared or column.dtype in (np.int64, np.int32, np.int8, np.bool_)):
        codes = column.array.codes if is_declared else column.to_numpy()
        codes = codes.astype(np.intp, copy=False)
        first_labels = pd.unique(column.iloc[:_PROBE_ROWS].sort_values())
        # Without its sign a negative code is huge, so one pass finds both ends.
        if codes.view(np.uintp).max() == len(first_labels) - 1 == codes[:_PROBE_ROWS].max():
            return codes, first_labels
    return None


def declared_order(y: ColumnLike) -> tuple[Label, ...]:
    """Return the order of the arms that a categorical declares; nothing else declares one."""
    y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else y
    dtype = getattr(y if library_of(y) == "dask" else as_vector(y), "dtype", None)
    return tuple(map(plain, dtype.categories)) if isinstance(dtype, pd.CategoricalDtype) else ()


def is_blank(label: Label) -> bool:
    if isinstance(label, str):
        return not label.strip()
    return isinstance(label, float) and not np.isfinite(label)


def spelling(label: Label) -> str:
    """Return the label without its case, its spaces or a byte-order mark."""
    return "".join(str(label).casefold().replace("\ufeff", "").split())


def refuse_twins(labels: Iterable[Label], what: str) -> None:
    """Refuse labels that are probably one label, spelled in two ways."""
    spellings: dict[str, Label] = {}
    for label in map(plain, labels):
        twin = spellings.setdefault(spelling(label), label)
        if twin is not label:
            raise ValueError(
                f"The {what} {twin!r} and {label!r} differ only in case, spaces or type. Spell "
                "each one way, or give different things clearly different names."
            )


def order_arms(labels: Iterable[Label], declared: tuple[Label, ...]) -> list[Label]:
    return order_labels(labels, declared, "arm labels")


def order_labels(labels: Iterable[Label], declared: tuple[Label, ...], what: str) -> list[Label]:
    """Return the labels in their declared order, or sorted."""
    labels = [plain(label) for label in labels]
    refuse_twins(labels, what)
    present = set(labels)
    try:
        rest = sorted(present - set(declared), key=lambda label: (isinstance(label, str), label))
    except TypeError:
        raise TypeError(
            f"The {what} cannot be put in order: {listing(labels)}. Convert them to text or to "
            "numbers."
        ) from None
    return [label for label in declared if label in present] + rest


def split_control(
    arms: Sequence[Label], control: Label, *, complete: bool
) -> tuple[Label, list[Label]]:
    """Return the control and the other arms. Until the data are complete, either may be absent."""
    control = arms[0] if control is None else plain(control)
    if complete and control not in arms:
        raise ValueError(
            f"control={control!r} is not an arm.{suggestion(control, arms)} "
            f"The arms are {listing(arms)}."
        )
    others = [arm for arm in arms if arm != control]
    if complete and not others:
        statement = f"y holds one arm only (1 class: {control!r}), so there is nothing to compare."
        way_out = "Include the other arm's rows, or estimate a Mean()."
        raise ValueError(Message.of("one arm", statement, way_out))
    return control, others


def overlooks_control(arms: Sequence[Label]) -> bool:
    """Whether another arm is named more like a control than the first, which is the default."""
    ranks = [_control_rank(arm) for arm in arms]
    return len(ranks) > 1 and max(ranks) > ranks[0]


def likeliest_control(arms: Sequence[Label]) -> Label:
    return max(arms, key=_control_rank)


def control_is_named(arms: Sequence[Label]) -> bool:
    """Whether one arm is named more like a control than any other is."""
    ranks = [_control_rank(arm) for arm in arms]
    return max(ranks) > 0 and ranks.count(max(ranks)) == 1


def _control_rank(label: Label) -> int:
    """Return 2 for a label that names a control, 1 for one that suggests it, and otherwise 0."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label) if isinstance(label, str) else ""
    words = " ".join(re.findall("[a-z]+", spaced.casefold()))
    if words.startswith(("non ", "not ")):
        return 0
    return 2 if _CONTROL.search(words) else int(bool(_LIKE_A_CONTROL.match(words)))


def merge_orders(first: tuple[Label, ...], second: tuple[Label, ...]) -> tuple[Label, ...]:
    """Return one order for the categories of two batches."""
    if set(second) <= set(first):
        return first
    if set(first) <= set(second):
        return second
    # Categories inferred batch by batch declare nothing; one table would have had them sorted.
    return tuple(order_arms({*first, *second}, ()))
