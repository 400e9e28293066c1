"""Constructors that are made of other constructors."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ebyframe._base.ci import CIConstructor, ECIConstructor, fitted_to, has_evalues, kept_by
from ebyframe._base.family import EValueFamily
from ebyframe._base.fitting import available_if, is_anytime, is_fitted
from ebyframe._parameter_info import Interval, ParameterInfo, Promise, doubted
from ebyframe._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Members:
    """Fitted constructors, and for each parameter its owner and its place among the owner's."""

    fitted: list[Any]
    owner: Ints
    local: Ints

    def split(self, index: Ints) -> Iterator[tuple[Any, Ints, Ints]]:
        """Each member that is concerned, its places in the index, and its own index."""
        order = np.argsort(self.owner[index], kind="stable")
        owners, starts = np.unique(self.owner[index[order]], return_index=True)
        for owner, own in zip(owners, np.split(order, starts[1:]), strict=False):
            yield self.fitted[owner], own, self.local[index[own]]

    def apply(self, method: Callable[..., Any], values: Floats, index: Ints, *shape: int) -> Floats:
        results = np.empty((*shape, len(index)))
        for member, own, local in self.split(index):
            results[..., own] = method(member, values[own], local)
        return results

    def describe(
        self, names: pd.Index, columns: pd.Index, promise: Promise, **fields: Any
    ) -> ParameterInfo:
        infos: list[ParameterInfo] = [member.parameter_info_ for member in self.fitted]
        places = np.cumsum([0, *map(len, infos)])[self.owner] + self.local

        def gather(field: Callable[[ParameterInfo], Any]) -> Any:
            return np.concatenate([field(info) for info in infos], axis=-1)[..., places]

        doubts, kinds = {key for i in infos for key in i.doubts}, {info.kind for info in infos}
        return ParameterInfo(
            names=names,
            columns=columns,
            promise=promise,
            estimate=gather(lambda info: info.estimate),
            space=Interval(*gather(lambda info: info.space)),
            count=gather(lambda info: info.count),
            n_clusters=gather(lambda info: info.n_clusters),
            compared=gather(lambda info: info.compared),
            informed=gather(lambda info: info.informed),
            description="; ".join(dict.fromkeys(filter(None, (i.description for i in infos)))),
            kind=kinds.pop() if len(kinds) == 1 else "other",
            doubts={key: gather(partial(_doubted, key)) for key in sorted(doubts)},
            complete=all(info.complete for info in infos),
            n_awaited=sum(info.n_awaited for info in infos),
            no_effect=gather(lambda info: info.no_effect),
            side=gather(lambda info: info.side),
            change=gather(lambda info: info.change),
            has_gaps=any(info.has_gaps for info in infos),
            equal_tails=all(info.equal_tails for info in infos),
            at_horizon=any(info.at_horizon for info in infos),
            # Which member a column goes to is fixed by its place or name, which a filter upsets.
            columnwise=False,
            **fields,
        )


def _doubted(doubt: str, info: ParameterInfo) -> Any:
    return doubted(info, doubt)


def _all_have_evalues(composite: Any) -> bool:
    members = kept_by(composite).fitted.values() if is_fitted(composite) else composite._templates()
    return all(map(has_evalues, members))


# For log_evalue and evalue, which a composite has only where every member does.
where_all_have_evalues = available_if(_all_have_evalues)


class Composite(ECIConstructor):
    """A subclass keeps its members in the dict ``fitted``, and ``_describe`` sets ``_members``."""

    _members: Members

    def _templates(self) -> list[Any]:
        raise NotImplementedError

    @property
    def _anytime(self) -> bool:
        return all(map(is_anytime, self._templates()))

    def _interval(self, alpha: Floats, index: Ints) -> tuple[Floats, Floats]:
        lower, upper = self._members.apply(CIConstructor.interval, alpha, index, 2)
        return lower, upper

    def _log_pvalue(self, theta: Floats, index: Ints) -> Floats:
        return self._members.apply(CIConstructor.log_pvalue, theta, index)

    def _log_evalue(self, theta: Floats, index: Ints) -> Floats:
        return self._members.apply(ECIConstructor.log_evalue, theta, index)


def leaves(constructor: CIConstructor, index: Ints) -> Iterator[tuple[Any, Ints, Ints]]:
    """As ``Members.split``, down to the constructors that are not made of others."""
    if not isinstance(constructor, Composite):
        yield constructor, np.arange(len(index)), index
        return
    for member, own, local in constructor._members.split(index):
        yield from ((leaf, own[at], inner) for leaf, at, inner in leaves(member, local))


def all_leaves(constructor: CIConstructor) -> Iterator[Any]:
    if isinstance(constructor, Composite):
        for member in kept_by(constructor).fitted.values():
            yield from all_leaves(member)
    else:
        yield constructor


def map_leaves(constructor: CIConstructor, change: Callable[[Any], Any]) -> CIConstructor:
    """Apply a change to a fitted constructor, or to each member where it is made of several."""
    if not isinstance(constructor, Composite):
        changed: CIConstructor = change(constructor)
        return changed
    kept = kept_by(constructor)
    members: Mapping[Any, Any] = {key: map_leaves(old, change) for key, old in kept.fitted.items()}
    return fitted_to(constructor, replace(kept, fitted=members))


def finite_sets(constructor: CIConstructor, alpha: Floats, index: Ints) -> Any:
    """The members of each confidence set whose space is finite; None if no space is."""
    sets: dict[int, Floats] = {}
    for leaf, own, local in leaves(constructor, index):
        if isinstance(leaf, EValueFamily) and leaf.parameter_values is not None:
            sets.update(zip(own.tolist(), leaf.confidence_set(alpha[own], local), strict=True))
            if leaf is constructor:
                return tuple(sets.values())
    return tuple(map(sets.get, range(len(index)))) if sets else None
