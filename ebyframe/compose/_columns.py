"""Different constructors for different columns."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import Tags, get_tags

from ebyframe._base.ci import CIConstructor
from ebyframe._base.eci import ECIConstructor
from ebyframe._base.fitting import available_if
from ebyframe._base.validity import Validity
from ebyframe._input.arguments import check_instance
from ebyframe._input.labels import as_names, to_mask
from ebyframe._input.source import Source
from ebyframe._input.table import Table
from ebyframe._messages import listing
from ebyframe._typing import Floats, Ints, Mask, Step


class ColumnConstructor(ECIConstructor):
    """Give different columns different constructors, as ``ColumnTransformer`` does.

    Each parameter keeps its own constructor's assumptions, and K counts them all. The whole is
    an e-CI only where every member is; ``CalibratedEBY`` calibrates just the ordinary ones (Xu,
    Wang and Ramdas, arXiv:2203.12572). Parameters follow the order of the columns. A member's
    arguments are the nested parameters ``name__argument``.

    Parameters
    ----------
    constructors : list of (name, constructor, columns)
        ``columns`` is a mask, labels, positions, a slice of positions, or a function of the frame.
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

    # A column's constructor is fixed by its place or name, which an upstream filter upsets.
    _columnwise = False

    def __init__(
        self, constructors: list[tuple[str, CIConstructor, Any]], *, remainder: Any = None
    ) -> None:
        self.constructors = constructors
        self.remainder = remainder

    def _entries(self) -> list[tuple[str, Any, Any]]:
        """The well-formed entries; scikit-learn asks for parameters before they are checked."""
        entries = self.constructors if isinstance(self.constructors, list | tuple) else []
        return [entry for entry in entries if isinstance(entry, tuple) and len(entry) == 3]

    def _templates(self) -> list[Any]:
        rest = [self.remainder] if isinstance(self.remainder, CIConstructor) else []
        return [*(member for _, member, _ in self._entries()), *rest]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters, with each member and its own under its name."""
        params: dict[str, Any] = super().get_params(deep=deep)
        for name, member, _ in self._entries() if deep else []:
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
        if any(name in params for name, _, _ in self._entries()):
            entries = [
                (name, params.pop(name, old), columns) for name, old, columns in self._entries()
            ]
            super().set_params(constructors=entries)
        return super().set_params(**params)

    @available_if(lambda self: self._has_evalues)
    def log_evalue(self, theta: Any) -> Floats:
        """Compute the log e-value of ``theta``. Present where every member is an e-CI."""
        return super().log_evalue(theta)

    @available_if(lambda self: self._has_evalues)
    def evalue(self, theta: Any) -> Floats:
        """Compute the e-value of ``theta``. Present where every member is an e-CI."""
        return super().evalue(theta)

    @property
    def _anytime(self) -> bool:
        return all(getattr(member, "_anytime", False) for member in self._templates())

    @property
    def _has_evalues(self) -> bool:
        members = self._members if self._is_fitted else self._templates()
        return all(getattr(member, "_has_evalues", False) for member in members)

    @property
    def _has_gaps(self) -> bool:
        return any(member._has_gaps for member in self._members)

    @property
    def _members(self) -> list[Any]:
        return list(self.named_constructors_.values())

    def _plan(self, data: Source) -> dict[str, tuple[CIConstructor, Ints]]:
        entries = self._entries()
        if not entries or len(entries) != len(self.constructors):
            raise ValueError("constructors must be a list of (name, constructor, columns) tuples.")
        names = as_names([name for name, _, _ in entries], "names in constructors")
        if any(
            not isinstance(name, str) or "__" in name or name in self.get_params(False)
            for name in names
        ):
            raise ValueError(
                "Names in constructors must be strings without '__', and not 'remainder' or "
                f"'constructors'; got {listing(names)}."
            )
        plan = {name: (member, _locate(columns, data, name)) for name, member, columns in entries}
        rest = np.delete(
            np.arange(len(data.names)), np.concatenate([at for _, at in plan.values()])
        )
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
        return {name: (clone(member), at) for name, (member, at) in plan.items() if len(at)}

    def _learn(self, data: Source, y: Any, step: Step) -> None:
        if not self._is_fitted:
            plan = self._plan(data)
            self.named_constructors_ = {name: member for name, (member, _) in plan.items()}
            self._inputs = [at for _, at in plan.values()]
        members = zip(self.named_constructors_.items(), self._inputs, strict=True)
        self.named_constructors_ = {
            name: member._fitted(data._take(at), y, step) for (name, member), at in members
        }
        self._arrange()

    def _arrange(self) -> None:
        """Order all the members' parameters by their columns."""
        sources = []
        for member, at in zip(self._members, self._inputs, strict=True):
            own = (
                np.arange(member.n_parameters_) % len(at)
                if member._sources is None
                else member._sources
            )
            sources.append(at[own.reshape(member.n_parameters_, -1)[:, [0, -1]]])
        self._order = np.argsort(np.concatenate(sources)[:, 0], kind="stable")
        self._sources = np.concatenate(sources)[self._order]
        sizes = [member.n_parameters_ for member in self._members]
        self._owner = np.repeat(np.arange(len(sizes)), sizes)[self._order]
        self._local = self._gather(lambda member: np.arange(member.n_parameters_))
        self.estimate_ = self._gather(lambda member: member.estimate_)
        self._uninformed = self._gather(lambda member: member._uninformed)
        names = [member.parameter_names_ for member in self._members]
        if len({part.nlevels for part in names}) > 1:
            names = [part.to_flat_index() for part in names]
        self.parameter_names_ = as_names(names[0].append(names[1:])[self._order], "parameters")
        self._description = "; ".join(
            dict.fromkeys(filter(None, (m._description for m in self._members)))
        )

    def _gather(self, field: Callable[[Any], Any]) -> Any:
        return np.concatenate([field(member) for member in self._members])[self._order]

    def _dispatch(self, method: str, values: Floats, index: Ints, *shape: int) -> Floats:
        results = np.empty((*shape, len(index)))
        for at, member in enumerate(self._members):
            own = self._owner[index] == at
            results[..., own] = getattr(member, method)(values[own], self._local[index[own]])
        return results

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        lower, upper = self._dispatch("_bounds", alpha, index, 2)
        return lower, upper

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        return self._dispatch("_log_pvalues", theta, index)

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        return self._dispatch("_log_evalues", theta, index)

    def _evidence(self, theta: Floats, index: Ints) -> Floats:
        return self._dispatch("_evidence", theta, index)

    def _space(self) -> tuple[Any, Any]:
        return self._gather(lambda member: member._low), self._gather(lambda member: member._high)

    def _premature(self) -> Mask:
        return np.asarray(self._gather(lambda member: member._premature()))

    def _reversed(self) -> Mask:
        return np.asarray(self._gather(lambda member: member._reversed()))

    def _exact_sets(self, alpha: Floats, index: Ints) -> list[Floats | None] | None:
        sets: dict[int, Floats | None] = {}
        for at, member in enumerate(self._members):
            own = np.flatnonzero(self._owner[index] == at)
            found = member._exact_sets(alpha[own], self._local[index[own]])
            sets.update(zip(own, found or [], strict=False))
        return [sets.get(at) for at in range(len(index))] if sets else None

    def _map_members(self, change: Callable[[CIConstructor], CIConstructor]) -> CIConstructor:
        changed = self._copy()
        members = self.named_constructors_.items()
        changed.named_constructors_ = {
            name: member._map_members(change) for name, member in members
        }
        return changed

    def _validity(self) -> Validity:
        parts = {name: member._validity() for name, member in self.named_constructors_.items()}
        assumption = "; ".join(f"for {name!r}, {part.assumption}" for name, part in parts.items())
        caveats = dict.fromkeys(part.caveat for part in parts.values() if part.caveat)
        return Validity(all(part.exact for part in parts.values()), assumption, " ".join(caveats))

    def _notices(self, step: Step) -> Iterator[Warning]:
        for member in self._members:
            yield from member._notices(step)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        members = [
            get_tags(member) for member in self._templates() if isinstance(member, CIConstructor)
        ]
        tags.input_tags.sparse = all(member.input_tags.sparse for member in members)
        tags.input_tags.allow_nan = all(member.input_tags.allow_nan for member in members)
        tags.target_tags.required = any(member.target_tags.required for member in members)
        return tags


def _locate(columns: Any, data: Source, name: str) -> Ints:
    if callable(columns):
        columns = columns(
            data.values if isinstance(data, Table) else pd.DataFrame(columns=data.names)
        )
    if isinstance(columns, slice):
        return np.arange(len(data.names))[columns]
    return np.flatnonzero(to_mask(columns, data.names, f"The columns of {name!r}"))
