"""Constructors that are made of other constructors, their members.

Each parameter of such a composite belongs to one member, its owner, and has a position among the
owner's parameters, its local index. A leaf is a member that is not a composite itself.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ebyframe._base.ci import (
    CIConstructor,
    ECIConstructor,
    EValueFamily,
    fitted_to,
    has_evalues,
    kept_by,
)
from ebyframe._base.fitting import available_if, info_of, is_anytime, is_fitted
from ebyframe._parameter_info import Interval, ParameterInfo, Promise, doubted, notes_of
from ebyframe._typing import Array, Floats, Ints


@dataclass(frozen=True, eq=False)
class Members:
    """The fitted members of a composite, and where each of its parameters is among them.

    Parameter i of the composite is parameter ``local[i]`` of ``fitted[owner[i]]``.
    """

    fitted: list[CIConstructor]
    owner: Ints
    local: Ints

    def split(self, index: Ints) -> Iterator[tuple[CIConstructor, Ints, Ints]]:
        """Yield each owner of some parameters, their places in ``index``, and their local index."""
        order = np.argsort(self.owner[index], kind="stable")
        owners, starts = np.unique(self.owner[index[order]], return_index=True)
        # An empty index has no owner, and yet one empty piece.
        for owner, places in zip(owners, np.split(order, starts[1:]), strict=False):
            yield self.fitted[owner], places, self.local[index[places]]

    def apply(
        self, method: Callable[..., ArrayLike], values: Floats, index: Ints, *shape: int
    ) -> Floats:
        """Call ``method(owner, values, local index)`` on each owner, and gather the results.

        ``values`` has an entry for each of ``index``. The result has shape (*shape, len(index)).
        """
        results = np.empty((*shape, len(index)))
        for member, places, local in self.split(index):
            results[..., places] = method(member, values[places], local)
        return results

    def describe(
        self, names: pd.Index, columns: pd.Index, promise: Promise, sources: Ints | None
    ) -> ParameterInfo:
        """Gather what the members say of their parameters, in the order of the composite's."""
        infos = [info_of(member) for member in self.fitted]
        offsets = np.cumsum([0, *map(len, infos)])
        places = offsets[self.owner] + self.local

        def gather(field: Callable[[ParameterInfo], ArrayLike]) -> Array:
            joined: Array = np.concatenate([field(info) for info in infos], axis=-1)
            return joined[..., places]

        def mask_of(doubt: str, info: ParameterInfo) -> ArrayLike:
            return doubted(info, doubt)

        doubts = sorted({doubt for info in infos for doubt in info.doubts})
        kinds = {info.kind for info in infos}
        descriptions = dict.fromkeys(info.description for info in infos if info.description)
        return ParameterInfo(
            names=names,
            columns=columns,
            sources=sources,
            promise=promise,
            estimate=gather(lambda info: info.estimate),
            space=Interval(*gather(lambda info: info.space)),
            count=gather(lambda info: info.count),
            n_clusters=gather(lambda info: info.n_clusters),
            n_left_out=gather(lambda info: info.n_left_out),
            compared=gather(lambda info: info.compared),
            informed=gather(lambda info: info.informed),
            description="; ".join(descriptions),
            _notes=notes_of(*infos),
            kind=kinds.pop() if len(kinds) == 1 else "other",
            doubts={doubt: gather(partial(mask_of, doubt)) for doubt in doubts},
            complete=all(info.complete for info in infos),
            n_awaited=sum(info.n_awaited for info in infos),
            no_effect=gather(lambda info: info.no_effect),
            side=gather(lambda info: info.side),
            change=gather(lambda info: np.asarray(info.change)),
            has_gaps=any(info.has_gaps for info in infos),
            equal_tails=all(info.equal_tails for info in infos),
            at_horizon=any(info.at_horizon for info in infos),
            # Which member a column goes to is fixed by its place or name, which a filter upsets.
            columnwise=False,
        )


def describe_first_parameter(
    constructor: CIConstructor, name: pd.Index, columns: pd.Index
) -> ParameterInfo:
    """Return what a fit says of its first parameter alone, under a new name."""
    first = np.zeros(1, dtype=int)
    members = Members([constructor], owner=first, local=first)
    return members.describe(name, columns, info_of(constructor).promise, sources=None)


def one_after_another(members: list[CIConstructor]) -> tuple[Ints, Ints]:
    """Return the owner and the local index of each parameter, with the members' in turn."""
    sizes = [len(info_of(member)) for member in members]
    owner = np.repeat(np.arange(len(sizes)), sizes)
    local = np.concatenate([np.arange(size) for size in sizes])
    return owner, local


class Composite(ECIConstructor):
    """This base answers each question about a parameter by asking the parameter's owner.

    The keeper of a subclass holds the members in the dict ``fitted``, and its ``_describe`` calls
    ``_join_members``.
    """

    _members: Members

    def _templates(self) -> list[CIConstructor]:
        """Return the members as the user gave them, unfitted."""
        raise NotImplementedError

    def _join_members(
        self,
        members: list[CIConstructor],
        owner: Ints,
        local: Ints,
        *,
        names: pd.Index,
        columns: pd.Index,
        promise: Promise,
        sources: Ints | None,
    ) -> ParameterInfo:
        """Record each parameter's owner and local index, and describe the parameters."""
        self._members = Members(members, owner, local)
        return self._members.describe(names, columns, promise, sources)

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


def _all_have_evalues(composite: Composite) -> bool:
    members = kept_by(composite).fitted.values() if is_fitted(composite) else composite._templates()
    return all(map(has_evalues, members))


# This wraps log_evalue and evalue, which a composite has only where every member has them.
where_all_have_evalues = available_if(_all_have_evalues)


def leaves(constructor: CIConstructor, index: Ints) -> Iterator[tuple[CIConstructor, Ints, Ints]]:
    """Yield each leaf that owns some parameters, their places in ``index``, and their local index.

    A constructor that is no composite is its own one leaf.
    """
    if not isinstance(constructor, Composite):
        yield constructor, np.arange(len(index)), index
        return
    for member, places, local in constructor._members.split(index):
        for leaf, places_in_member, index_in_leaf in leaves(member, local):
            yield leaf, places[places_in_member], index_in_leaf


def all_leaves(constructor: CIConstructor) -> Iterator[CIConstructor]:
    """Yield every leaf of a fitted constructor."""
    if isinstance(constructor, Composite):
        for member in kept_by(constructor).fitted.values():
            yield from all_leaves(member)
    else:
        yield constructor


def map_leaves(
    constructor: CIConstructor, change: Callable[[CIConstructor], CIConstructor]
) -> CIConstructor:
    """Return a fitted constructor like this one, with ``change(leaf)`` in place of each leaf."""
    if not isinstance(constructor, Composite):
        return change(constructor)
    kept = kept_by(constructor)
    members = {key: map_leaves(member, change) for key, member in kept.fitted.items()}
    return fitted_to(constructor, replace(kept, fitted=members))


def finite_sets(
    constructor: CIConstructor, alpha: Floats, index: Ints
) -> tuple[Floats | None, ...] | None:
    """Return the values in the confidence set of each indexed parameter whose space is finite.

    The entry of any other parameter is None, and the result is None if no space is finite.
    """
    sets: dict[int, Floats] = {}
    for leaf, places, local in leaves(constructor, index):
        if isinstance(leaf, EValueFamily) and leaf.parameter_values is not None:
            own_sets = leaf.confidence_set(alpha[places], local)
            if leaf is constructor:
                return tuple(own_sets)
            sets.update(zip(places.tolist(), own_sets, strict=True))
    if not sets:
        return None
    return tuple(sets.get(place) for place in range(len(index)))
