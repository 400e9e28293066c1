"""Checks that a table is the randomized experiment which ``Experiment`` takes it for."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from ebyframe._analyses.census import Census
from ebyframe._analyses.checks import (
    FALSE_ALARM,
    is_named_like_a_total,
    is_named_like_a_unit,
    is_nested,
    label_columns,
    sample_rows,
    shares_differ,
)
from ebyframe._analyses.missing import check_missing_shares
from ebyframe._input.arms import control_is_named, likeliest_control, most_arms, order_arms
from ebyframe._input.labels import as_series, is_labelled, suggestion
from ebyframe._input.messages import Message, listing, plain, warn
from ebyframe._typing import ColumnLike, Floats, Ints, Label
from ebyframe.exceptions import DataQualityWarning, GuaranteeWarning
from ebyframe.sequential import check_sample_ratio

_FEWEST_FOR_A_SHARE = 30
# A batch is known again by so many first rows. Fewer than the fewest could agree by chance.
_ROWS_IN_A_FINGERPRINT = 256
_FEWEST_IN_A_FINGERPRINT = 32
# To show a ramp, a table is cut into so many periods with equal numbers of units.
_PERIODS = 8


def checked_arms(census: Census, column: Label) -> list[Label]:
    """Return the arms in order, and refuse a column that cannot hold arms."""
    labels = [plain(label) for label in census.rows.units.index]
    is_declared = set(census.declared) > set(labels) or len(labels) <= census.rows.units.sum() / 2
    most = most_arms(census.rows.units.sum(), whole=True)
    if census.declared and is_declared:
        most = len(census.declared)
    if len(labels) < 2:
        raise ValueError(
            f"Column {column!r}, given as arm, holds {listing(labels) or 'missing values'} only, "
            "so there is nothing to compare. Pass these rows together with those of the other "
            "arms, or name the column that says which arm each row is in."
        )
    if len(labels) > most:
        raise ValueError(
            f"Column {column!r}, given as arm, holds {len(labels):,} different values: "
            f"{listing(labels)}. Name the column that says which of a few arms each row is in. If "
            "these are all arms, say so with astype('category')."
        )
    for label, n_rows in zip(labels, census.rows.units, strict=True):
        if n_rows == 1 and is_named_like_a_total(label):
            raise ValueError(
                f"Column {column!r}, given as arm, has one row of {label!r}, which looks like a "
                "row of totals. Drop it, and keep the rows of single units."
            )
    return order_arms(labels, census.declared)


def read_control(control: Label, arms: list[Label], column: Label, *, is_ordered: bool) -> Label:
    """Return the control arm, with a warning where nothing but the alphabet chose it."""
    if control is not None:
        if plain(control) not in arms:
            raise ValueError(
                f"control={control!r} is not in column {column!r}.{suggestion(control, arms)} "
                f"Name one of its arms: {listing(arms)}."
            )
        return plain(control)  # type: ignore[no-any-return]
    guess = likeliest_control(arms)
    is_declared = is_ordered or arms != order_arms(arms, ())
    # By convention the control is 0, or False.
    if not (control_is_named(arms) or is_declared or guess == 0):
        message = Message.of(
            "guessed control",
            f"The control was taken to be {guess!r} only because it comes first in column "
            "{columns}, so every effect may be the wrong way round.",
            f"Name one of {listing(arms)} as control=.",
            columns=[column],
        )
        warn([GuaranteeWarning(message)])
    return guess


def check_split(census: Census, split: ColumnLike, column: Label) -> None:
    """Test the numbers of units in the arms against the planned shares."""
    if not is_labelled(split):
        example = dict.fromkeys(map(plain, census.rows.units.index), 1)
        raise TypeError(f"split must give each arm's planned share by name, as in {example!r}.")
    planned = as_series(split, "split")
    unplanned = [arm for arm in census.rows.units.index if arm not in planned.index]
    if unplanned:
        raise ValueError(
            f"split has no share for {listing(unplanned)} of column {column!r}. Add it, or drop "
            "those rows."
        )
    units = census.rows.units
    unit = "rows"
    # Where most clusters span the arms, it is the rows that were assigned.
    if (
        census.clusters is not None
        and census.count_clusters_in_several_arms() < len(census.clusters) / 2
    ):
        units = (census.clusters > 0).sum()
        unit = "clusters"
    if check_sample_ratio(units, planned).mismatch:
        seen = ", ".join(f"{units.get(arm, 0):,} in {plain(arm)!r}" for arm in planned.index)
        shares = " : ".join(f"{share:.3g}%" for share in 100 * planned / planned.sum())
        message = Message.of(
            "split",
            f"The {unit} in column {{columns}} ({seen}) contradict the planned split of {shares}. "
            "If units were lost from one arm, the effects are biased.",
            "Find what dropped or added them, or correct split=.",
            columns=[column],
        )
        warn([DataQualityWarning(message)])


def check_design(census: Census, control: Label) -> None:
    """Warn of arms that differ in what was known before treatment, or in what is missing."""
    _check_clusters_in_arms(census, census.columns.clusters)
    units = census.independent_units()
    for name, counts in units.levels.items():
        _check_balance(counts, name, control, census.columns.strata)
    for name, n_missing in units.missing.iterrows():
        check_missing_shares(name, n_missing, units.units, "arms")


def _check_clusters_in_arms(census: Census, column: Label) -> None:
    """Warn where a few clusters are in several arms, though whole clusters were assigned.

    Had each row been assigned on its own, a cluster of n rows would span the arms with chance
    1 - sum(p^n), p being the arms' shares. That is a valid design too, and gets no warning.
    """
    if census.clusters is None:
        return
    n_spanning = census.count_clusters_in_several_arms()
    if not n_spanning:
        return
    n_of_size = np.bincount(census.clusters.to_numpy().sum(axis=1).astype(np.intp))
    sizes = np.flatnonzero(n_of_size)
    shares = census.rows.units.to_numpy() / census.rows.units.sum()
    expected = n_of_size[sizes] @ (1 - np.sum(shares ** sizes[:, None], axis=1))
    if n_spanning < expected / 2 and special.pdtr(n_spanning, expected) < FALSE_ALARM:
        message = Message.of(
            "clusters in several arms",
            f"{n_spanning:,} of the {len(census.clusters):,} clusters in column {{columns}} have "
            "rows in more than one arm, and the others do not. If whole clusters were assigned, "
            "those got a mixed treatment, or a wrong label.",
            "Give all the rows of a cluster the arm that it was first assigned to.",
            columns=[column],
        )
        warn([DataQualityWarning(message)])


def check_for_overlooked_clusters(
    frame: pd.DataFrame, roles: dict[Label, str], arm_codes: Ints
) -> None:
    """Warn of an unused column whose levels each lie in one arm, as assigned units do."""
    rows = sample_rows(len(frame))
    nested = [
        name
        for name, codes in label_columns(frame, roles, rows, of_units=True)
        if is_nested(codes, arm_codes[rows])
    ]
    if nested:
        name = max(nested, key=is_named_like_a_unit)
        message = Message.of(
            "overlooked clusters",
            "Rows that share a value of column {columns} are in the same arm, so they were not "
            "assigned one by one. Taken as independent, they give intervals that are too narrow.",
            f"If it names the unit that was randomized, pass clusters={name!r}.",
            columns=[name],
        )
        warn([GuaranteeWarning(message)])


def _check_balance(counts: pd.DataFrame, name: Label, control: Label, strata: list[Label]) -> None:
    """Test that the arms have the same shares in every level. ``counts`` is levels by arms."""
    observed = counts.to_numpy(dtype=float)
    if control not in counts.columns or not shares_differ(observed):
        return
    sizes = observed.sum(axis=1)
    # The shares of tiny levels would say little.
    is_shown = sizes >= min(_FEWEST_FOR_A_SHARE, np.sort(sizes)[-2])
    in_control = counts[control].to_numpy()[is_shown] / sizes[is_shown]
    argument = [*strata, name] if strata else name
    problem = "imbalance"
    way_out = f"If the shares were set by it, pass strata={argument!r}, cut into bands if need be."
    if np.count_nonzero(observed, axis=1).max() == 1:
        # No level holds a comparison, so strata would be refused.
        problem = "one arm in each level"
        way_out = "If it names the unit that was randomized, give it as clusters= alone."
    message = Message.of(
        problem,
        "Column {columns}{given_as} is related to the arms: the control's share of a level is "
        f"from {in_control.min():.0%} to {in_control.max():.0%}. So the rows did not have the same "
        "chances of treatment, and the effects are confounded with that column.",
        f"{way_out} If the treatment can change it, leave it out of X.",
        columns=[name],
    )
    warn([GuaranteeWarning(message)])


@dataclass(frozen=True, eq=False)
class Arrivals:
    """What is kept of the batches so far, to tell whether the next one is new and like them."""

    # The number and the hash of the first rows, of the first batch and of the latest.
    fingerprints: tuple[tuple[int, int], ...]
    n_rows: int
    # Two rows, with each outcome's least and greatest value.
    ranges: Floats

    @classmethod
    def of(cls, frame: pd.DataFrame, names: list[Label], outcomes: list[Label]) -> Self:
        n_first = min(len(frame), _ROWS_IN_A_FINGERPRINT)
        ranges = [[frame[name].min(), frame[name].max()] for name in outcomes]
        ends = pd.DataFrame(ranges).to_numpy(dtype=float, na_value=np.nan).T
        return cls(((n_first, _hash(frame[names].iloc[:n_first])),), len(frame), ends)

    def __add__(self, later: Self) -> Self:
        least = np.fmin(self.ranges[0], later.ranges[0])
        greatest = np.fmax(self.ranges[1], later.ranges[1])
        fingerprints = (self.fingerprints[0], later.fingerprints[-1])
        return type(self)(fingerprints, self.n_rows + later.n_rows, np.array([least, greatest]))

    def check_next(self, frame: pd.DataFrame, names: list[Label], outcomes: list[Label]) -> None:
        """Warn of a batch that starts as an earlier one did, or carries on a sorted order."""
        for n_first, fingerprint in self.fingerprints:
            is_same = fingerprint == _hash(frame[names].iloc[:n_first])
            if is_same and n_first >= _FEWEST_IN_A_FINGERPRINT:
                message = Message.of(
                    "repeated rows",
                    "X starts with the same rows as an earlier batch. Rows that are counted twice "
                    "make the intervals too narrow.",
                    "Give partial_fit only the new rows, or call fit on the whole table so far.",
                )
                warn([DataQualityWarning(message)])
                break
        for name, (least, greatest) in zip(outcomes, self.ranges.T, strict=True):
            values = frame[name].to_numpy(dtype=float, na_value=np.nan)
            if not (np.all(values >= greatest) or np.all(values <= least)):
                continue
            n_beyond = np.count_nonzero((values > greatest) | (values < least))
            if shares_differ(np.array([[0, self.n_rows], [n_beyond, len(values) - n_beyond]])):
                message = Message.of(
                    "order of arrival",
                    "The new rows carry on an order by column {columns}, so the batches are not "
                    "in order of arrival, and the first of them are no sample of the test.",
                    "Sort the rows by when they arrived.",
                    columns=[name],
                )
                warn([GuaranteeWarning(message)])


def _hash(frame: pd.DataFrame) -> int:
    """Hash some rows in their order, whatever the containers of their labels."""
    hashes = pd.util.hash_pandas_object(frame.astype(object).reset_index(drop=True))
    return int(hashes.sum())


def check_steady_shares(earlier: Census, later: Census, arm: Label) -> None:
    """Warn where a batch splits among the arms otherwise than those before it did."""
    units = [census.independent_units().units for census in (earlier, later)]
    _check_periods(pd.DataFrame(units).fillna(0).to_numpy(), arm)


def check_for_a_ramp(frame: pd.DataFrame, arm_codes: Ints, arm: Label, clusters: Label) -> None:
    """Warn where the arms' shares change along one table, whose units are in order of arrival."""
    if clusters is not None:
        arm_codes = arm_codes[~frame[clusters].duplicated().to_numpy()]
    n_arms = arm_codes.max(initial=0) + 1
    periods = np.array_split(arm_codes, _PERIODS)
    _check_periods(np.array([np.bincount(codes, minlength=n_arms) for codes in periods]), arm)


def _check_periods(counts: Floats | Ints, arm: Label) -> None:
    """Test that the arms have the same shares in every period. ``counts`` is periods by arms."""
    if shares_differ(counts):
        message = Message.of(
            "order of arrival",
            "The shares of the arms in column {columns} differ between the later rows and the "
            "earlier ones, so the effects are confounded with time.",
            "Give the rows in order of arrival. If the shares were changed on purpose, leave out "
            "horizon, name the periods as strata=, and look once.",
            columns=[arm],
        )
        warn([GuaranteeWarning(message)])
