"""The same parameters in each segment of the rows."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ebyframe._arguments.messages import listing
from ebyframe._base.ci import CIConstructor
from ebyframe._base.composite import Composite, Members, where_all_have_evalues
from ebyframe._base.eci import ECIConstructor
from ebyframe._base.fitting import info_of
from ebyframe._info.parameters import ParameterInfo, Promise, awaited_parameters
from ebyframe._keeping.keeper import Keeper
from ebyframe._keeping.settings import Settings
from ebyframe._rows.side_columns import other_places
from ebyframe.compose._segment_fits import TOGETHER, SegmentFits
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

    def __init__(self, constructor: CIConstructor, by: Any) -> None:
        self.constructor = constructor
        self.by = by

    def _templates(self) -> list[Any]:
        return [self.constructor]

    def _keeper(self, settings: Settings) -> Keeper:
        return SegmentFits(settings, self.constructor, self.by)

    def _describe(self) -> ParameterInfo:
        kept: SegmentFits = self._kept
        keys, one, by = kept.segments.keys(), info_of(kept.sample), by_labels(kept.by)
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
        inner = [one.names.get_level_values(at)[own] for at in range(one.names.nlevels)]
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
            description=f"{one.description or 'each parameter'}, by {listing(by)}",
            complete=kept.complete,
            n_awaited=len(keys) * awaited_parameters(one, len(kept.segments.arms), awaited),
        )


def _weakest(promises: list[Promise]) -> Promise:
    return min(promises, key=lambda promise: promise.exact)
