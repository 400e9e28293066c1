"""Different constructors for different columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from ebyframe._base.batch import Batch
from ebyframe._base.ci import CIConstructor, ECIConstructor
from ebyframe._base.composite import Composite, one_after_another, where_all_have_evalues
from ebyframe._base.fitting import advance, info_of
from ebyframe._base.keepers import NO_DATA, AcceptedInput, Keeper
from ebyframe._base.settings import Settings
from ebyframe._input.labels import as_names, locate, to_mask
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_instance
from ebyframe._input.table import PartitionedTable, Source, Table
from ebyframe._parameter_info import ParameterInfo, Promise
from ebyframe._typing import Ints, Labels, TableLike

# Some columns: a mask, labels, positions, a slice, or a function of the frame that gives those.
Columns = Labels | slice | Callable[[TableLike], Labels | slice]
# One entry of the argument ``constructors``.
Entry = tuple[str, CIConstructor, Columns]


class ColumnConstructor(Composite):
    """Give different columns different constructors, as ``ColumnTransformer`` does.

    Each parameter keeps its own constructor's assumptions, and K counts them all. The whole is
    an e-CI only where every member is; ``CalibratedEBY`` calibrates just the ordinary ones (Xu,
    Wang and Ramdas, arXiv:2203.12572). Parameters follow the order of the columns. A member's
    arguments are the nested parameters ``name__argument``.

    Parameters
    ----------
    constructors : list of (name, constructor, columns)
        ``columns`` is a mask, labels, positions, a slice, or a function of the frame.
    remainder : constructor or "drop", optional
        What to do with the other columns. By default there must be none, since a candidate that
        is left out by accident would be missing from K. "drop" says that they are no candidates.

    Attributes
    ----------
    named_constructors_ : dict
        The fitted members.

    Examples
    --------
    >>> import pandas as pd
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.compose import ColumnConstructor
    >>> from ebyframe.families import BetaBinomial
    >>> X = pd.DataFrame({"spend": [3.0, 9.5, 4.0, 7.5], "bought": [0, 1, 0, 1]})
    >>> both = ColumnConstructor([("rates", BetaBinomial(), ["bought"])], remainder=StudentCI())
    >>> both.fit(X).estimate_
    array([6. , 0.5])
    """

    log_evalue = where_all_have_evalues(ECIConstructor.log_evalue)
    evalue = where_all_have_evalues(ECIConstructor.evalue)

    def __init__(
        self, constructors: list[Entry], *, remainder: CIConstructor | str | None = None
    ) -> None:
        self.constructors = constructors
        self.remainder = remainder

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters, with each member and its own under its name."""
        params: dict[str, Any] = super().get_params(deep=deep)
        if not deep:
            return params
        for name, member, _ in _well_formed(self.constructors):
            params[name] = member
            if hasattr(member, "get_params"):
                for key, value in member.get_params().items():
                    params[f"{name}__{key}"] = value
        return params

    def set_params(self, **params: object) -> Self:
        """Set parameters; a member's name replaces that member."""
        if "constructors" in params:
            super().set_params(constructors=params.pop("constructors"))
        entries = _well_formed(self.constructors)
        if any(name in params for name, _, _ in entries):
            replaced = [(name, params.pop(name, old), columns) for name, old, columns in entries]
            super().set_params(constructors=replaced)
        return super().set_params(**params)

    def _templates(self) -> list[CIConstructor]:
        templates = [member for _, member, _ in _well_formed(self.constructors)]
        if isinstance(self.remainder, CIConstructor):
            templates.append(self.remainder)
        return templates

    def _keeper(self, settings: Settings) -> Keeper:
        accepted_input = AcceptedInput.of(*self._templates())
        return ColumnGroups(settings, self.constructors, self.remainder, accepted_input)

    def _describe(self) -> ParameterInfo:
        kept: ColumnGroups = self._kept
        self.named_constructors_ = kept.fitted
        members = list(kept.fitted.values())
        infos = [info_of(member) for member in members]
        owner, local = one_after_another(members)
        sources = np.concatenate(list(map(_first_and_last_source, infos, kept.inputs)))
        # The parameters follow the order of the columns, whichever member they belong to.
        order = np.argsort(sources[:, 0], kind="stable")
        return self._join_members(
            members,
            owner[order],
            local[order],
            names=as_names(_joined_names(infos)[order], "parameters"),
            columns=kept.columns,
            promise=_joint_promise(kept),
            sources=sources[order],
        )


@dataclass(frozen=True, eq=False)
class ColumnGroups:
    """This keeper holds a constructor fitted to each group of columns.

    Attributes
    ----------
    constructors, remainder
        The arguments of ``ColumnConstructor``.
    columns
        The columns of X.
    fitted
        The fitted members by name, without those that matched no column.
    inputs
        For each of them in turn, the positions of its columns in X. The first batch fixes these.
    """

    settings: Settings
    constructors: list[Entry]
    remainder: CIConstructor | str | None
    accepted_input: AcceptedInput
    columns: pd.Index = NO_DATA
    fitted: dict[str, CIConstructor] = NO_DATA
    inputs: tuple[Ints, ...] = ()

    def merge_batch(self, batch: Batch) -> Self:
        data = batch.data
        if self.fitted is None:
            groups = self._assign_columns(data)
            members = {name: clone(member) for name, (member, _) in groups.items()}
            inputs = tuple(positions for _, positions in groups.values())
        else:
            members = self.fitted
            inputs = self.inputs
        fitted = {
            name: advance(member, replace(batch, data=data.take(positions)))
            for (name, member), positions in zip(members.items(), inputs, strict=True)
        }
        return replace(self, columns=data.names, fitted=fitted, inputs=inputs)

    def _assign_columns(self, data: Source) -> dict[str, tuple[CIConstructor, Ints]]:
        """Check the arguments, and return each member that has columns, with their positions."""
        groups = {
            name: (member, _column_positions(columns, data, name))
            for name, member, columns in _checked_entries(self.constructors)
        }
        assigned = np.hstack([positions for _, positions in groups.values()])
        others = np.delete(np.arange(len(data.names)), assigned)
        if len(others) and self.remainder is None:
            raise ValueError(
                f"No constructor is given for column {listing(data.names[others])}. Name one, pass "
                "one as remainder, or pass remainder='drop' if they are not candidates."
            )
        for name, (member, _) in groups.items():
            check_instance(name, member, CIConstructor, "StudentCI()")
        if len(others) and self.remainder != "drop":
            check_instance("remainder", self.remainder, CIConstructor, "StudentCI()")
        if isinstance(self.remainder, CIConstructor):
            groups["remainder"] = (self.remainder, others)

        groups = {name: (member, at) for name, (member, at) in groups.items() if len(at)}
        if not groups:
            raise ValueError("constructors match no column of X. Check their columns.")
        return groups


def _well_formed(constructors: object) -> list[Entry]:
    """Return the usable entries. scikit-learn asks for the parameters before they are checked."""
    entries = constructors if isinstance(constructors, list | tuple) else []
    return [entry for entry in entries if isinstance(entry, tuple) and len(entry) == 3]


def _checked_entries(constructors: list[Entry]) -> list[Entry]:
    entries = _well_formed(constructors)
    if not entries or len(entries) != len(constructors):
        raise ValueError("constructors must be a list of (name, constructor, columns) tuples.")
    names = as_names([name for name, _, _ in entries], "names in constructors")
    reserved = ("constructors", "remainder")
    if any(not isinstance(name, str) or "__" in name or name in reserved for name in names):
        raise ValueError(
            "Names in constructors must be strings without '__', and not 'remainder' or "
            f"'constructors'; got {listing(names)}."
        )
    return entries


def _column_positions(columns: Columns, data: Source, name: str) -> Ints:
    """Return the positions in X of the columns that the entry of this name asks for."""
    if callable(columns):
        columns = columns(_frame_to_choose_from(columns, data, name))
    if not isinstance(columns, slice):
        return np.flatnonzero(to_mask(columns, data.names, f"The columns of {name!r}"))
    start = columns.start
    stop = columns.stop
    if not all(isinstance(end, int | np.integer | None) for end in (start, stop)):
        # A slice of labels holds both its ends, as in pandas and ColumnTransformer.
        start = None if start is None else locate([start], data.names, name)[0]
        stop = None if stop is None else locate([stop], data.names, name)[0] + 1
    return np.arange(len(data.names))[start : stop : columns.step]


def _frame_to_choose_from(chooser: object, data: Source, name: str) -> TableLike:
    """Return what a function that chooses columns is shown: the rows, or else an empty frame."""
    if isinstance(data, Table):
        return data.values
    if isinstance(data, PartitionedTable) and data.has_labels:
        return pd.DataFrame(columns=data.values.columns).astype(data.values.dtypes.to_dict())
    # These are the attributes of scikit-learn's make_column_selector.
    if any(getattr(chooser, key, None) is not None for key in ("dtype_include", "dtype_exclude")):
        raise ValueError(f"{name!r} picks columns by dtype, and this X has none. Name the columns.")
    return pd.DataFrame(columns=data.names)


def _first_and_last_source(info: ParameterInfo, inputs: Ints) -> Ints:
    """Return the first and last column of X behind each of a member's parameters, shape (K, 2)."""
    sources = info.sources
    if sources is None:
        # A member that does not say is taken to go through its columns in turn.
        sources = (np.arange(len(info)) % len(inputs))[:, None]
    return inputs[sources[:, [0, -1]]]


def _joined_names(infos: list[ParameterInfo]) -> pd.Index:
    """Return the members' names in turn, as tuples if they differ in their number of levels."""
    names = [info.names for info in infos]
    if len({part.nlevels for part in names}) > 1:
        names = [part.to_flat_index() for part in names]
    return names[0].append(names[1:])


def _joint_promise(kept: ColumnGroups) -> Promise:
    """Return a promise that is exact if every member's is, and states each one's assumption."""
    promises = {name: info_of(member).promise for name, member in kept.fitted.items()}
    caveats = dict.fromkeys(promise.caveat for promise in promises.values() if promise.caveat)
    return Promise(
        exact=all(promise.exact for promise in promises.values()),
        assumption="; ".join(f"for {name!r}, {own.assumption}" for name, own in promises.items()),
        caveat=" ".join(caveats),
        anytime=kept.settings.anytime,
    )
