"""The names under which earlier releases stored classes and fields that have been renamed."""

from typing import Any

from ebyframe._pickling.names import KNOWN

# From the former name of a class or a stored function to today's. A former name is never reused.
RENAMED_CLASSES = {
    # Input and aggregates.
    "Joint": "JointMoments",
    "Joints": "GroupMoments",
    # Standard errors, intervals and estimands.
    "_Design": "_RegressionTotals",
    # The constructor bases.
    "Intake": "AcceptedInput",
    # Families, classical intervals and calibrators.
    # Reports, reporters and selectors.
    "Later": "Lazy",
    # Monitors and simulations.
    # Segments and the three analyses.
}

# For a class under today's name: from each former name of a field to today's, or to None where the
# field is no longer kept. A former name is never reused within its class.
RENAMED_FIELDS: dict[str, dict[str, str | None]] = {
    # Input and aggregates.
    "Sums": {
        "centre": "mean",
        "scatter": "sum_of_squares",
        "cubes": "sum_of_cubes",
        "least": "minimum",
        "greatest": "maximum",
        "least_reach": "min_unseen_distance",
    },
    "JointMoments": {"cubes": "sum_of_cubes"},
    # Standard errors, intervals and estimands.
    "ClusterSums": {"squares": "squared_weight"},
    "Padding": {"scale": "standard_deviation", "skew": "skewness"},
    "BetaLaws": {"scale": "standard_deviation"},
    "RandomizedDifference": {"lean": "edgeworth_term", "pooled": "pooled_floor"},
    "RandomizedLift": {
        "own": "padded",
        "absolute": "difference",
        "bases": "control_means",
        "limit": "positive_up_to",
    },
    # The constructor bases.
    # Families, classical intervals and calibrators.
    "BettingDifference": {"_share": "_propensity"},
    "ChernoffFamily": {"_centre": "_weighted_mean"},
    "StoppedBrownian": {"_height": "_position", "_clock": "_elapsed"},
    # Reports, reporters and selectors.
    "BY": {"_stated": "_has_r_min"},
    "WeightedEBY": {"_type": "_weight_type"},
    "CalibratedEBY": {"_sizes": "_declared_size"},
    "ImprovedEBY": {"_credit": "_lambda_terms", "_exposure": "_gamma_terms"},
    # Monitors and simulations.
    # Segments and the three analyses.
    "ColumnGroups": {"intake": "accepted_input"},
    "SegmentFits": {"sample": "largest_fit"},
    "SharedRows": {"is_even": None},
    "Experiment": {"_gaps": None},
}


def _rename_fields_on_opening(cls: type[Any], renamed: dict[str, str | None]) -> None:
    """Give a class, and so its subclasses, a ``__setstate__`` that first renames the fields."""
    set_state = getattr(cls, "__setstate__", None)

    def __setstate__(self: object, state: dict[str, object]) -> None:
        current = {}
        for stored_name, value in state.items():
            name = renamed.get(stored_name, stored_name)
            if name is not None:
                current[name] = value
        if set_state is None:
            vars(self).update(current)
        else:
            set_state(self, current)

    cls.__setstate__ = __setstate__


def apply_renames() -> None:
    """Make the former names open as today's. Every class must be registered first."""
    for former_name, name in RENAMED_CLASSES.items():
        if former_name in KNOWN:
            raise TypeError(f"{former_name} is a former name, and pickles would mix the two up.")
        KNOWN[former_name] = KNOWN[name]
    for name, renamed in RENAMED_FIELDS.items():
        _rename_fields_on_opening(KNOWN[name], renamed)
