"""Leaderboards whose winner tends to be the one that has not met its rare value yet.

For wide tables, beside ours are the same parts without ``rivals=True``. The last cases are clean,
and show what the allowance costs, or have weights or gaps.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import Run

from ebyframe import Leaderboard, Winners
from ebyframe.classical import RobustCI
from ebyframe.estimands import Mean, Paired

DELTA = 0.1
COLUMNS = ["FCR", "FCR without", "width ratio", "wrong rank", "wrong rank without"]
COLUMNS += ["compare misses", "warns of clusters"]
LONG = {"candidate": "model", "value": "score"}


class Board(NamedTuple):
    """Scores with a column for each candidate, their true means, and how they are laid out."""

    scores: np.ndarray
    truth: np.ndarray | float
    form: str = "wide"
    higher_is_better: bool = True
    clusters: np.ndarray | None = None
    weights: np.ndarray | None = None


def flaky(rng, n_rows, width, chance=0.05, size=20, form="wide"):
    scores = rng.beta(0.85 * size, 0.15 * size, (n_rows, width))
    return Board(scores * (rng.random(scores.shape) >= chance), 0.85 * (1 - chance), form)


def flaky_and_steady(rng, form="wide", difficulty=0.0):
    """Three candidates of each kind. The flaky ones look better until they fail."""
    of_item = rng.uniform(-difficulty, 0, (30, 1))
    scores = np.repeat([0.9, 0.86], 3) + rng.normal(0, 0.02, (30, 6)) + of_item
    scores[:, :3] *= rng.random((30, 3)) >= 0.06
    truth = (np.repeat([0.9, 0.86], 3) - difficulty / 2) * np.repeat([0.94, 1], 3)
    return Board(scores, truth, form)


def timeouts(rng, form="wide"):
    seconds = rng.normal(1, 0.1, (60, 10)) + 10 * (rng.random((60, 10)) < 0.04)
    return Board(seconds, 1.4, form, higher_is_better=False)


def failing_clusters(rng, form="wide", passes=False, width=8):
    clusters = np.arange(400) // 10
    scores = rng.random((400, width)) < 0.85 if passes else rng.beta(17, 3, (400, width))
    works = rng.random((40, width)) >= 0.06
    return Board(1.0 * scores * works[clusters], 0.85 * 0.94, form, clusters=clusters)


def nearly_perfect(rng, n_clusters, spread):
    sizes = np.ceil(rng.lognormal(3, spread, n_clusters)).astype(int)
    clusters = np.repeat(np.arange(n_clusters), sizes)
    accuracy = rng.beta(2.7, 0.3, (n_clusters, 8))[clusters]
    return Board(1.0 * (rng.random(accuracy.shape) < accuracy), 0.9, clusters=clusters)


def lognormal(rng, higher_is_better):
    return Board(rng.lognormal(size=(200, 10)), np.exp(0.5), higher_is_better=higher_is_better)


def gaussian(rng, n_rows, width, spread=1):
    return Board(rng.normal(0, np.geomspace(1, spread, width), (n_rows, width)), 0.0)


def passes(rng, form="wide", clusters=None):
    return Board(1.0 * (rng.random((200, 8)) < 0.7), 0.7, form, clusters=clusters)


def weighted(rng, form):
    """Hard items are a fifth of the population, and half of the sample."""
    is_hard = rng.random(200) < 0.5
    scores = rng.gamma(4, np.where(is_hard, 0.5, 0.25)[:, None], (200, 4))
    return Board(scores, 1.2, form, False, weights=np.where(is_hard, 1.0, 4.0))


def with_gaps(rng, board):
    is_missing = rng.random(board.scores.shape) < 0.2
    return board._replace(scores=np.where(is_missing, np.nan, board.scores))


RARE_VALUES = {
    "10 x 20, a tenth 0": lambda rng: flaky(rng, 20, 10, 0.1),
    "10 x 50, a twentieth 0": lambda rng: flaky(rng, 50, 10),
    "30 x 50, a twentieth 0": lambda rng: flaky(rng, 50, 30, size=40),
    "10 x 50, own rows": lambda rng: flaky(rng, 50, 10, size=40, form="own rows"),
    "10 x 50, repeats": lambda rng: flaky(rng, 50, 10, size=40, form="repeats"),
    "10 x 50, a fifth missing": lambda rng: with_gaps(rng, flaky(rng, 50, 10, size=40)),
    "3 flaky, 3 steady": flaky_and_steady,
    "3 and 3, own rows": lambda rng: flaky_and_steady(rng, "own rows"),
    "3 and 3, items of any difficulty": lambda rng: flaky_and_steady(rng, "long", 0.6),
    "timeouts, lowest": timeouts,
    "timeouts, as absolute errors": lambda rng: timeouts(rng, "predictions"),
    "40 clusters that may fail": failing_clusters,
    "40 such clusters, 0/1": lambda rng: failing_clusters(rng, passes=True),
    "40 such clusters, own rows": lambda rng: failing_clusters(rng, "own rows", width=4),
    "0.9 in 30 equal clusters": lambda rng: nearly_perfect(rng, 30, 0),
    "lognormal, highest": lambda rng: lognormal(rng, True),
    "lognormal, lowest": lambda rng: lognormal(rng, False),
}
WARNED = {"0.9 in 15 unequal clusters": lambda rng: nearly_perfect(rng, 15, 1.2)}
CLEAN = {
    "Gaussian, 10 x 50": lambda rng: gaussian(rng, 50, 10),
    "Gaussian, 50 x 20, unequal spread": lambda rng: gaussian(rng, 20, 50, 5),
    "0/1": passes,
    "0/1 in clusters": lambda rng: passes(rng, clusters=np.arange(200) // 5),
}
DESIGNS = {
    "weights, wide": lambda rng: weighted(rng, "wide"),
    "weights, own rows": lambda rng: weighted(rng, "own rows"),
    "weights and gaps, predictions": lambda rng: with_gaps(rng, weighted(rng, "predictions")),
    "gaps, 0/1, long": lambda rng: with_gaps(rng, passes(rng, "long")),
}


def design_of(board):
    columns = {"clusters": board.clusters, "weights": board.weights}
    return {name: column for name, column in columns.items() if column is not None}


def fit(board):
    design = design_of(board)
    options = {name: name for name in design}
    options |= {"higher_is_better": board.higher_is_better, "nan_policy": "omit"}
    wide = pd.DataFrame(board.scores).assign(**design)
    if board.form == "wide":
        return Leaderboard(1, **options).fit(wide)
    if board.form == "predictions":
        return Leaderboard(1, metric="mean_absolute_error", **options).fit(wide, 0 * wide.index)
    rows = wide.reset_index().melt(["index", *design], var_name="model", value_name="score")
    if board.form == "own rows":
        if board.clusters is not None:
            rows["clusters"] += 1000 * rows["model"]
        return Leaderboard(1, **LONG, **options).fit(rows.drop(columns="index"))
    if board.form == "repeats":
        rows["index"] //= 2
    return Leaderboard(1, **LONG, item="index", **options).fit(rows)


def without_rivals(board):
    """What the same parts make of a wide table, where no candidate borrows."""
    design = {name: name for name in design_of(board)}
    wide = pd.DataFrame(board.scores).assign(**design_of(board))
    is_binary = np.isin(board.scores, (0, 1)).all()
    mean = RobustCI(Mean(bounds=(0, 1) if is_binary else None, **design), nan_policy="omit")
    direction = "largest" if board.higher_is_better else "smallest"
    return Winners(mean, n_selected=1, direction=direction).fit(wide).report()


def parts_wrongly_without_rivals(board):
    """Whether plain paired intervals, at Bonferroni's level, put some pair in a wrong order."""
    gaps = np.subtract.outer(board.truth, board.truth)[np.triu_indices(len(board.truth), 1)]
    lower, upper = RobustCI(Paired()).fit(board.scores).interval(DELTA / len(gaps))
    return ((lower > 0) & (gaps <= 0) | (upper < 0) & (gaps >= 0)).any()


def trial(board):
    width = board.scores.shape[1]
    truth = np.broadcast_to(board.truth, width)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = fit(board)
        report = fitted.inference_.report()
        ranks = fitted.ranks()
        first, last = ranks.index[[0, -1]]
        gap = fitted.compare(first, last)
        without = {}
        if board.form == "wide":
            plain = without_rivals(board)
            without["FCR without"] = plain.false_coverage_proportion(truth)
            without["width ratio"] = np.ptp([report.lower, report.upper]) / np.ptp(
                [plain.lower, plain.upper]
            )
        if np.ndim(board.truth):
            without["wrong rank without"] = parts_wrongly_without_rivals(board)
    merit = (truth if board.higher_is_better else -truth)[ranks.index.astype(int)]
    n_better = (merit > merit[:, None]).sum(axis=1)
    n_worse = (merit < merit[:, None]).sum(axis=1)
    # Even to part two candidates that are tied is wrong.
    is_wrong = (ranks["rank_lower"] > 1 + n_better) | (ranks["rank_upper"] < width - n_worse)
    return {
        "FCR": report.false_coverage_proportion(truth),
        "wrong rank": is_wrong.any(),
        "compare misses": gap.false_coverage_proportion(truth[first] - truth[last]),
        "warns of clusters": any("near its bound" in str(each.message) for each in caught),
        **without,
    }


def main():
    run = Run(__doc__)
    n_runs = run.size(100, 2)
    rows = {}
    for seed, (name, make) in enumerate((RARE_VALUES | WARNED | CLEAN | DESIGNS).items()):
        rng = np.random.default_rng(seed)
        rows[name] = pd.DataFrame([trial(make(rng)) for _ in range(n_runs)]).mean()
    table = pd.DataFrame(rows).T.rename_axis("case")[COLUMNS]
    run.table("rivals", table, "{:.2f}")
    error = np.sqrt(DELTA * (1 - DELTA) / n_runs)
    print(f"The Monte Carlo error of a rate of {DELTA} is {error:.3f}.")
    if not run.quick:
        ours = table.drop(index=WARNED)[["FCR", "wrong rank", "compare misses"]]
        run.require(ours <= DELTA + 2 * error, "reports, ranks and comparisons hold")
        run.require(table["FCR without"].max() > 0.5, "without the rivals, a winner's does not")
        run.require(table.loc[[*WARNED], "warns of clusters"] > 0.9, "unequal clusters warn")
        run.require(table.loc[[*CLEAN], "width ratio"] <= 1.03, "clean data pay at most 3%")
    run.finish()


if __name__ == "__main__":
    main()
