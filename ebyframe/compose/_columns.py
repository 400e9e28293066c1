"""Different constructors for different columns."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from ebyframe._base.batch import Batch
from ebyframe._base.ci import CIConstructor, ECIConstructor
from ebyframe._base.composite import Composite, Members, where_all_have_evalues
from ebyframe._base.fitting import advance, info_of
from ebyframe._base.keepers import AcceptedInput, Keeper
from ebyframe._base.settings import Settings
from ebyframe._input.labels import as_names, locate, to_mask
from ebyframe._input.messages import listing
from ebyframe._input.numbers import check_instance
from ebyframe._input.partitioned import PartitionedTable
from ebyframe._input.table import Source, Table
from ebyframe._parameter_info import ParameterInfo, Promise
from ebyframe._typing import Ints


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
        self, constructors: list[tuple[str, CIConstructor, Any]], *, remainder: Any = None
    ) -> None:
        self.constructors = constructors
        self.remainder = remainder

    def _templates(self) -> list[Any]:
        rest = [self.remainder] if isinstance(self.remainder, CIConstructor) else []
        return [*(member for _, member, _ in _well_formed(self.constructors)), *rest]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters, with each member and its own under its name."""
        params: dict[str, Any] = super().get_params(deep=deep)
        for name, member, _ in _well_formed(self.constructors) if deep else []:
            params[name] = member
            if hasattr(member, "get_params"):
                params.update(
                    {f"{name}__{key}": value for key, value in member.get_params().items()}
                )
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters; a member's name replaces that member."""
        if "constructors" in params:
            super().set_params(constructors=params.pop("constructors"))
        if any(name in params for name, _, _ in _well_formed(self.constructors)):
            entries = [
                (name, params.pop(name, old), columns)
                for name, old, columns in _well_formed(self.constructors)
            ]
            super().set_params(constructors=entries)
        return super().set_params(**params)

    def _keeper(self, settings: Settings) -> Keeper:
        return ColumnGroups(
            settings, self.constructors, self.remainder, AcceptedInput.of(*self._templates())
        )

    def _describe(self) -> ParameterInfo:
        kept: ColumnGroups = self._kept
        self.named_constructors_ = kept.fitted
        infos = [info_of(member) for member in kept.fitted.values()]
        sources = np.concatenate(list(map(_sources, infos, kept.inputs)))
        order, sizes = np.argsort(sources[:, 0], kind="stable"), list(map(len, infos))
        owner, local = np.repeat(range(len(sizes)), sizes), np.hstack(list(map(np.arange, sizes)))
        self._members = Members(list(kept.fitted.values()), owner[order], local[order])
        names = [info.names for info in infos]
        if len({part.nlevels for part in names}) > 1:
            names = [part.to_flat_index() for part in names]
        promises = {name: info.promise for name, info in zip(kept.fitted, infos, strict=True)}
        promise = Promise(
            all(part.exact for part in promises.values()),
            "; ".join(f"for {name!r}, {part.assumption}" for name, part in promises.items()),
            " ".join(dict.fromkeys(part.caveat for part in promises.values() if part.caveat)),
            kept.settings.anytime,
        )
        joined = as_names(names[0].append(names[1:])[order], "parameters")
        return self._members.describe(joined, kept.columns, promise, sources=sources[order])


@dataclass(frozen=True, eq=False)
class ColumnGroups:
    """A fitted constructor for each group of columns, and the positions of those."""

    settings: Settings
    constructors: Any
    remainder: Any
    accepted_input: AcceptedInput
    columns: pd.Index = None
    fitted: Any = None
    inputs: tuple[Ints, ...] = ()

    def merge_batch(self, batch: Batch) -> Self:
        data, members, inputs = batch.data, self.fitted, self.inputs
        if members is None:
            plan = self._plan(data)
            members = {name: clone(member) for name, (member, _) in plan.items()}
            inputs = tuple(at for _, at in plan.values())
        fitted = {
            name: advance(member, replace(batch, data=data.take(at)))
            for (name, member), at in zip(members.items(), inputs, strict=True)
        }
        return replace(self, columns=data.names, fitted=fitted, inputs=inputs)

    def _plan(self, data: Source) -> dict[str, tuple[CIConstructor, Ints]]:
        entries = _well_formed(self.constructors)
        if not entries or len(entries) != len(self.constructors):
            raise ValueError("constructors must be a list of (name, constructor, columns) tuples.")
        names = as_names([name for name, _, _ in entries], "names in constructors")
        reserved = "constructors", "remainder"
        if any(not isinstance(name, str) or "__" in name or name in reserved for name in names):
            raise ValueError(
                "Names in constructors must be strings without '__', and not 'remainder' or "
                f"'constructors'; got {listing(names)}."
            )
        plan = {name: (member, _locate(columns, data, name)) for name, member, columns in entries}
        rest = np.delete(np.arange(len(data.names)), np.hstack([at for _, at in plan.values()]))
        if len(rest) and self.remainder is None:
            raise ValueError(
                f"No constructor is given for column {listing(data.names[rest])}. Name one, pass "
                "one as remainder, or pass remainder='drop' if they are not candidates."
            )
        if len(rest) and self.remainder != "drop":
            plan["remainder"] = self.remainder, rest
        for name, (member, _) in plan.items():
            check_instance(name, member, CIConstructor, "StudentCI()")
        if not any(len(at) for _, at in plan.values()):
            raise ValueError("constructors match no column of X. Check their columns.")
        return {name: (member, at) for name, (member, at) in plan.items() if len(at)}


def _well_formed(constructors: Any) -> list[tuple[str, Any, Any]]:
    """The usable entries; scikit-learn asks for parameters before they are checked."""
    entries = constructors if isinstance(constructors, list | tuple) else []
    return [entry for entry in entries if isinstance(entry, tuple) and len(entry) == 3]


def _sources(info: ParameterInfo, inputs: Ints) -> Ints:
    """The first and last column behind each of a member's parameters."""
    own = (np.arange(len(info)) % len(inputs))[:, None] if info.sources is None else info.sources
    return inputs[own[:, [0, -1]]]


def _locate(columns: Any, data: Source, name: str) -> Ints:
    if callable(columns):
        columns = columns(_sample_for(columns, data, name))
    if not isinstance(columns, slice):
        return np.flatnonzero(to_mask(columns, data.names, f"The columns of {name!r}"))
    start, stop = columns.start, columns.stop
    if not all(isinstance(end, int | np.integer | None) for end in (start, stop)):
        # A slice of labels holds both its ends, as in pandas and ColumnTransformer.
        start = None if start is None else locate([start], data.names, name)[0]
        stop = None if stop is None else locate([stop], data.names, name)[0] + 1
    return np.arange(len(data.names))[start : stop : columns.step]


def _sample_for(chooser: Any, data: Source, name: str) -> Any:
    """What a function of the frame gets to see."""
    if isinstance(data, Table):
        return data.values
    if isinstance(data, PartitionedTable) and data.has_labels:
        return pd.DataFrame(columns=data.values.columns).astype(data.values.dtypes.to_dict())
    if any(getattr(chooser, key, None) is not None for key in ("dtype_include", "dtype_exclude")):
        raise ValueError(f"{name!r} picks columns by dtype, and this X has none. Name the columns.")
    return pd.DataFrame(columns=data.names)
