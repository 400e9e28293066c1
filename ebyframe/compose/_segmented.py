"""The same parameters in each segment of the rows: their names, their order and their count."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
from sklearn.base import clone

from ebyframe._base.batch import Batch
from ebyframe._base.ci import CIConstructor, ECIConstructor, kept_by
from ebyframe._base.composite import Composite, one_after_another, where_all_have_evalues
from ebyframe._base.fitting import advance, info_of
from ebyframe._base.keepers import Keeper
from ebyframe._base.settings import Settings
from ebyframe._diagnostics.doubts import K_GREW
from ebyframe._input.columns import other_places
from ebyframe._input.labels import as_names
from ebyframe._input.messages import Message, listing
from ebyframe._parameter_info import ParameterInfo, Promise, awaited_parameters, with_doubt
from ebyframe._standard_errors.standardization import RowsInStrata
from ebyframe._typing import Floats, Ints, Label
from ebyframe.compose._inference import SelectiveInference
from ebyframe.compose._segment_fits import TOGETHER, Grouping, Groupings, SegmentFits
from ebyframe.compose._segments import Key, by_labels, strata_labels
from ebyframe.estimands._like_cases import estimates_of_all_rows
from ebyframe.families._planned_eci import PlannedECI


class Segmented(Composite):
    """Fit a constructor to each segment of the rows, and count all the segments in K.

    A loop over segments gives each report too small a K. Here every segment is a candidate: those
    that lack an arm too, and the empty ones that a categorical declares. The parameters are named
    ``(segment levels..., parameter)``, and all the segments share their arms and their control.
    The assumptions and the guarantee are those of the constructor (Xu, Wang and Ramdas,
    arXiv:2203.12572), provided that the segments are fixed before the outcomes: a treatment must
    not move a row from one to another. A ``horizon`` counts the rows of one segment.

    With ``randomized=True`` in the constructor, a segment whose arm lacks the rare, large values
    that the other segments show gets a wider interval than it would alone.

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
    strata : label or list, optional
        With ``against="rest"``, columns whose crossed levels name like cases. The rest is then
        reweighted to have the segment's own mix of strata, so that the gap is observed minus
        expected; see :ref:`like-cases`. It is for ``Mean`` and ``Score``, on one whole table in
        memory. A segment's rows in a stratum that the rest lacks are left out, and counted in
        ``parameter_info_.n_left_out``. With ``depth``, a column of ``by`` that is in the strata
        makes segments only where it is crossed with one that is not.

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
        by: Label | list[Label],
        *,
        depth: int | None = None,
        against: str | None = None,
        strata: Label | list[Label] = None,
    ) -> None:
        self.constructor = constructor
        self.by = by
        self.depth = depth
        self.against = against
        self.strata = strata

    def _templates(self) -> list[CIConstructor]:
        return [self.constructor]

    def _keeper(self, settings: Settings) -> Keeper:
        # A subclass may have an __init__ of its own, which sets none of these.
        depth = getattr(self, "depth", None)
        against = getattr(self, "against", None)
        strata = getattr(self, "strata", None)
        if depth is None:
            return SegmentFits(settings, self.constructor, self.by, against=against, strata=strata)
        template = Segmented(self.constructor, self.by, against=against, strata=strata)
        return Groupings(settings, template, depth)

    def _describe(self) -> ParameterInfo:
        if isinstance(self._kept, Groupings):
            return self._describe_groupings(self._kept)
        return self._describe_segments(self._kept)

    def _describe_groupings(self, kept: Groupings) -> ParameterInfo:
        """Describe the parameters of several groupings, one grouping after another."""
        members = list(kept.fitted.values())
        infos = [info_of(member) for member in members]
        first_names, *other_names = (
            _with_segment_text(grouping, info.names)
            for grouping, info in zip(kept.fitted, infos, strict=True)
        )
        sources = [
            inputs[info.sources]
            for info, inputs in zip(infos, kept.inputs, strict=True)
            if info.sources is not None
        ]
        owner, local = one_after_another(members)
        info = self._join_members(
            members,
            owner,
            local,
            names=as_names(first_names.append(other_names), "segments"),
            columns=kept.columns,
            promise=_weakest_promise(members),
            sources=np.concatenate(sources) if sources else None,
        )
        one_segment = info_of(kept_by(members[-1]).largest_fit)
        by = by_labels(kept.template.by)
        description = _description(one_segment, by, kept.template.against, kept.template.strata)
        return replace(info, description=description)

    def _describe_segments(self, kept: SegmentFits) -> ParameterInfo:
        """Describe the parameters of one grouping, one segment after another."""
        by = by_labels(kept.by)
        one_segment = info_of(kept.largest_fit)
        n_each = len(one_segment)
        keys = kept.segments.candidates(n_each)
        # Each parameter's segment, and its position among the parameters of that segment.
        segment, position = np.divmod(np.arange(len(keys) * n_each), n_each)

        if TOGETHER in kept.fitted:
            members = [kept.fitted[TOGETHER]]
            owner = np.zeros_like(segment)
            # The joint fit orders its parameters by arm, then by segment, then by column.
            n_columns = len(one_segment.columns)
            arm, column = np.divmod(position, n_columns)
            local = (arm * len(keys) + segment) * n_columns + column
        else:
            members = _fit_of_each(kept, keys)
            owner = segment
            local = position

        sources = None
        if one_segment.sources is not None:
            sources = other_places(kept.columns, *by, *kept.strata_only())[
                one_segment.sources[position]
            ]
        info = self._join_members(
            members,
            owner,
            local,
            names=_crossed_names(by, keys, segment, one_segment.names, position),
            columns=kept.columns,
            promise=_weakest_promise(members),
            sources=sources,
        )
        arms_seen = kept.segments.arms
        n_arms_awaited = 0 if kept.complete else len(set(kept.segments.arm_order) - arms_seen)
        return replace(
            info,
            description=_description(one_segment, by, kept.against, kept.strata),
            complete=kept.complete,
            n_awaited=len(keys) * awaited_parameters(one_segment, len(arms_seen), n_arms_awaited),
        )


def against_the_rest(effects: SelectiveInference) -> SelectiveInference:
    """Return the inference that the same data would have given with ``against="rest"``.

    The constructor of the reporter in ``effects`` must be a ``Segmented``, or a ``PlannedECI``
    around one, fitted at once or in batches. No rows are read: the rest of a segment is the sum of
    the other segments' summaries, which that fit keeps. No warning is raised; the doubts are in the
    result's ``parameter_info_``.
    """
    info = info_of(effects)
    constructor = effects.reporter_.constructor_
    gaps: SelectiveInference = clone(effects)
    if isinstance(constructor, PlannedECI):
        summary = kept_by(constructor).mapped(_fit_against_the_rest)
        gaps.set_params(reporter__constructor__constructor__against="rest")
    else:
        summary = _segment_summaries(constructor)
        gaps.set_params(reporter__constructor__against="rest")
    gaps = advance(gaps, Batch.of_summary(summary, info))
    # A segment or an arm that came late has raised the number of the gaps too.
    if K_GREW in info.doubts:
        gaps.parameter_info_ = with_doubt(gaps.parameter_info_, K_GREW)
        gaps.reporter_.parameter_info_ = gaps.parameter_info_
    return gaps


def _segment_summaries(fitted: CIConstructor) -> object:
    kept: Groupings | SegmentFits = kept_by(fitted)
    return kept.segment_summaries() if isinstance(kept, Groupings) else kept.segments


def _fit_against_the_rest(fitted: CIConstructor) -> CIConstructor:
    gaps: CIConstructor = clone(fitted).set_params(against="rest")
    return advance(gaps, Batch.of_summary(_segment_summaries(fitted), info_of(fitted)))


def overall_estimates(gaps: CIConstructor) -> Floats:
    """Return each column's estimate in all the rows, from a ``Segmented`` against the rest.

    No rows are read: the segments of any one grouping add up to the whole, and the fit keeps their
    summaries.
    """
    kept = kept_by(gaps)
    if isinstance(kept, Groupings):
        kept = min(map(kept_by, kept.fitted.values()), key=lambda each: len(each.segments.parts))
    whole = reduce(add, kept.segments.parts.values())
    estimation = kept_by(kept.largest_fit).reducer
    if isinstance(whole, RowsInStrata):
        return estimates_of_all_rows(estimation.estimand, whole)
    estimates: Floats = estimation.contrast(whole, complete=False).statistic.estimate
    return estimates


def strata_left_out(constructor: CIConstructor) -> pd.DataFrame:
    """Return how many ``strata`` lacked an arm, and how many ``rows`` they hold, by parameter.

    The constructor is fitted, and its estimand has strata. Of a ``Segmented`` with a depth, the
    counts are those of all the rows together.
    """
    kept = kept_by(constructor)
    if isinstance(kept, Groupings):
        kept = kept_by(kept.fitted[()])
    contrast = kept.reducer.contrast(kept.summary, complete=False)
    counts = contrast.statistic.left_out
    if counts is None:
        # An arm has yet to appear, so nothing was compared.
        counts = np.zeros((2, len(contrast.names)))
    return pd.DataFrame({"strata": counts[0], "rows": counts[1]}, contrast.names).astype(int)


class _NoData(ECIConstructor):
    """This stands in for the fit to a segment with no rows: every interval is the whole space."""

    def __init__(self, like: ParameterInfo) -> None:
        unknown = np.full(len(like), np.nan)
        self.parameter_info_ = replace(
            like,
            estimate=unknown,
            change=unknown,
            count=np.zeros(len(like)),
            informed=np.zeros(len(like), dtype=bool),
            doubts={},
        )


def _fit_of_each(kept: SegmentFits, keys: list[Key]) -> list[CIConstructor]:
    """Return the fit to each segment, having checked that they all have the same parameters."""
    one_segment = info_of(kept.largest_fit)
    no_data = _NoData(one_segment)
    fits = [kept.fitted.get(key, no_data) for key in keys]
    if not all(info_of(fit).names.equals(one_segment.names) for fit in fits):
        message = Message.of(
            "segments differ in parameters",
            "There are different parameters in different segments of {role}={columns}, so the "
            "candidates cannot be counted.",
            f"Replace {kept.template!r} with one whose parameters do not depend on the rows.",
            columns=by_labels(kept.by),
            role="by",
        )
        raise ValueError(message)
    return fits


def _weakest_promise(members: list[CIConstructor]) -> Promise:
    """Return the first promise that is only asymptotic, or else the first."""
    promises = [info_of(member).promise for member in members]
    return min(promises, key=lambda promise: promise.exact)


def _description(
    one_segment: ParameterInfo, by: list[Label], against: str | None, strata: Label | list[Label]
) -> str:
    subject = f"{one_segment.description or 'each parameter'}, by {listing(by)}"
    if strata is not None:
        return f"{subject}, each segment minus the rest within {listing(strata_labels(strata))}"
    return f"{subject}, each segment minus the rest" if against else subject


def _crossed_names(
    by: list[Label], keys: list[Key], segment: Ints, names: pd.Index, position: Ints
) -> pd.MultiIndex:
    """Return ``(*keys[segment[i]], names[position[i]])`` as the name of each parameter i."""
    segment_levels = [
        pd.Index(levels, tupleize_cols=False)[segment] for levels in zip(*keys, strict=True)
    ]
    parameter_levels = [level[position] for level in _levels(names)]
    titles = [*by, *(title or "parameter" for title in names.names)]
    return pd.MultiIndex.from_arrays([*segment_levels, *parameter_levels], names=titles)


def _with_segment_text(grouping: Grouping, names: pd.Index) -> pd.MultiIndex:
    """Return a grouping's names with their segment levels as one text, "city=Oslo & plan=free"."""
    text = np.full(len(names), "" if grouping else "all", dtype=object)
    for at, label in enumerate(grouping):
        separator = " & " if at > 0 else ""
        words = [f"{separator}{label}={level}" for level in names.levels[at]]
        text += np.array(words, dtype=object)[names.codes[at]]
    parameter_levels = _levels(names)[len(grouping) :]
    titles = ["segment", *(title or "parameter" for title in list(names.names)[len(grouping) :])]
    return pd.MultiIndex.from_arrays([text, *parameter_levels], names=titles)


def _levels(names: pd.Index) -> list[pd.Index]:
    """Return the values at each level of an index, which may have just one level."""
    # pandas would read a position as a level's title, if a level had that integer as its title.
    untitled = names.set_names([None] * names.nlevels)
    return [untitled.get_level_values(at) for at in range(names.nlevels)]
