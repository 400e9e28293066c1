"""The same parameters in each segment of the rows."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ebyframe._base.ci import CIConstructor, ECIConstructor, kept_by
from ebyframe._base.composite import Composite, Members, where_all_have_evalues
from ebyframe._base.fitting import info_of
from ebyframe._base.keepers import Keeper
from ebyframe._base.settings import Settings
from ebyframe._input.columns import other_places
from ebyframe._input.labels import as_names
from ebyframe._input.messages import listing
from ebyframe._parameter_info import ParameterInfo, Promise, awaited_parameters
from ebyframe.compose._segment_fits import TOGETHER, Groupings, SegmentFits
from ebyframe.compose._segments import by_labels


class _NoData(ECIConstructor):
    """Stands in for the fit to a segment that has no rows."""

    def __init__(self, like: ParameterInfo) -> None:
        blank = {"estimate": np.nan, "change": np.nan, "count": 0, "informed": False, "doubts": {}}
        self.parameter_info_ = replace(like, **cast(Any, blank))


class Segmented(Composite):
    """Fit a constructor to each segment of the rows, and count all the segments in K.

    A loop over segments gives each report too small a K. Here every segment is a candidate: those
    that lack an arm too, and the empty ones that a categorical declares. The parameters are named
    ``(segment levels..., parameter)``, and all the segments share their arms and their control.
    The assumptions and the guarantee are those of the constructor (Xu, Wang and Ramdas,
    arXiv:2203.12572), provided that the segments are fixed before the outcomes: a treatment must
    not move a row from one to another. A ``horizon`` counts the rows of one segment.

    Parameters
    ----------
    constructor : CIConstructor
        What to fit in each segment. Dask needs one that works from moments.
    by : label or list
        The columns of X that name each row's segment. They may be text, and are no parameters.
        Every category of a categorical counts, within each combination that occurs of the others.
        Cut continuous numbers into bins first.
    depth : int, optional
        By default the columns are crossed. With 1 the segments are all the rows, and then each
        column's levels alone; 2 adds each pair of columns. The first part of a name is then text,
        such as ``"all"``, ``"city=Oslo"`` or ``"city=Oslo & plan=free"``.
    against : {"rest"}, optional
        Makes each parameter the segment's value minus that of all the other rows: a subgroup's
        gap, or with ``Difference``, how far the effect differs there. The constructor must take an
        estimand, the guarantee is asymptotic, and there is no ``"all"``.

    Examples
    --------
    >>> import pandas as pd
    >>> from ebyframe.classical import StudentCI
    >>> from ebyframe.compose import Segmented
    >>> X = pd.DataFrame({"city": ["Oslo", "Lima"] * 2, "spend": [1.0, 5.0, 3.0, 9.0]})
    >>> fitted = Segmented(StudentCI(), by="city").fit(X)
    >>> list(fitted.parameter_names_), fitted.estimate_
    ([('Lima', 'spend'), ('Oslo', 'spend')], array([7., 2.]))
    """

    log_evalue = where_all_have_evalues(ECIConstructor.log_evalue)
    evalue = where_all_have_evalues(ECIConstructor.evalue)

    def __init__(
        self,
        constructor: CIConstructor,
        by: Any,
        *,
        depth: int | None = None,
        against: str | None = None,
    ) -> None:
        self.constructor = constructor
        self.by = by
        self.depth = depth
        self.against = against

    def _templates(self) -> list[Any]:
        return [self.constructor]

    def _keeper(self, settings: Settings) -> Keeper:
        # A subclass may have an __init__ of its own.
        depth, against = getattr(self, "depth", None), getattr(self, "against", None)
        if depth is None:
            return SegmentFits(settings, self.constructor, self.by, against=against)
        return Groupings(settings, Segmented(self.constructor, self.by, against=against), depth)

    def _describe(self) -> ParameterInfo:
        kept = self._kept
        return self._overlapping(kept) if isinstance(kept, Groupings) else self._crossed(kept)

    def _overlapping(self, kept: Groupings) -> ParameterInfo:
        infos = [info_of(member) for member in kept.fitted.values()]
        sizes = list(map(len, infos))
        owner, local = np.repeat(range(len(sizes)), sizes), np.hstack(list(map(np.arange, sizes)))
        self._members = Members(list(kept.fitted.values()), owner, local)
        first, *later = map(_with_segment_text, kept.fitted, (info.names for info in infos))
        sources = [
            inputs[info.sources]
            for info, inputs in zip(infos, kept.inputs, strict=True)
            if info.sources is not None
        ]
        info = self._members.describe(
            as_names(first.append(later), "segments"),
            kept.columns,
            _weakest([info.promise for info in infos]),
            sources=np.concatenate(sources) if sources else None,
        )
        one = info_of(kept_by([*kept.fitted.values()][-1]).sample)
        return replace(
            info, description=_described(one, by_labels(kept.template.by), kept.template.against)
        )

    def _crossed(self, kept: SegmentFits) -> ParameterInfo:
        one, by = info_of(kept.sample), by_labels(kept.by)
        keys = kept.segments.keys(len(one))
        segment, own = np.divmod(np.arange(len(keys) * len(one)), len(one))
        if TOGETHER in kept.fitted:
            # Its parameters run by arm, then by segment, then by column.
            arm, column = np.divmod(own, width := len(one.columns))
            local = (arm * len(keys) + segment) * width + column
            self._members = Members([kept.fitted[TOGETHER]], 0 * segment, local)
        else:
            nothing = _NoData(one)
            self._members = Members([kept.fitted.get(key, nothing) for key in keys], segment, own)
            if any(not info_of(member).names.equals(one.names) for member in self._members.fitted):
                raise ValueError(
                    f"{kept.template!r} has different parameters in different segments of "
                    f"{kept.by!r}, so the candidates cannot be counted."
                )
        levels = [
            pd.Index(level, tupleize_cols=False)[segment] for level in zip(*keys, strict=True)
        ]
        inner = [level[own] for level in _levels(one.names)]
        titles = [*by, *(title or "parameter" for title in one.names.names)]
        info = self._members.describe(
            pd.MultiIndex.from_arrays([*levels, *inner], names=titles),
            kept.columns,
            _weakest([info_of(member).promise for member in self._members.fitted]),
            sources=None
            if one.sources is None
            else other_places(kept.columns, *by)[one.sources[own]],
        )
        awaited = 0 if kept.complete else len({*kept.segments.arm_order} - kept.segments.arms)
        return replace(
            info,
            description=_described(one, by, kept.against),
            complete=kept.complete,
            n_awaited=len(keys) * awaited_parameters(one, len(kept.segments.arms), awaited),
        )


def _weakest(promises: list[Promise]) -> Promise:
    return min(promises, key=lambda promise: promise.exact)


def _described(one: ParameterInfo, by: list[Any], against: Any) -> str:
    subject = f"{one.description or 'each parameter'}, by {listing(by)}"
    return f"{subject}, each segment minus the rest" if against else subject


def _with_segment_text(by: tuple[Any, ...], names: pd.Index) -> pd.Index:
    """One grouping's names, with its levels in one text that says whose they are."""
    text = np.full(len(names), "" if by else "all", dtype=object)
    for at, label in enumerate(by):
        words = [f"{' & ' * bool(at)}{label}={level}" for level in names.levels[at]]
        text += np.array(words, dtype=object)[names.codes[at]]
    rest = range(len(by), names.nlevels)
    titles = ["segment", *(names.names[at] or "parameter" for at in rest)]
    return pd.MultiIndex.from_arrays([text, *_levels(names)[len(by) :]], names=titles)


def _levels(names: pd.Index) -> list[pd.Index]:
    # An integer would be read as a level's name, if one had that name.
    bare = names.set_names([None] * names.nlevels)
    return [bare.get_level_values(at) for at in range(names.nlevels)]
