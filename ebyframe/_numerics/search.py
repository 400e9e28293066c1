"""Vectorised one-dimensional searches, and the inversion of a log e-value that rests on them.

Each search solves m problems at once, and its arrays have shape (m,). ``which`` numbers the
problems. It is handed to the function being searched along with the points, since problems drop
out as they are solved. The searches for the edge of a set return a point *outside* it, so that
their error widens an interval.
"""

from collections.abc import Callable

import numpy as np

from ebyframe._typing import Floats, Ints, Mask

# Both take points, and the numbers of the problems that they belong to.
Test = Callable[[Floats, Ints], Mask]
Objective = Callable[[Floats, Ints], Floats]

LARGEST = float(np.finfo(float).max)
_SIGN_BIT = np.int64(-(2**63))
_SECANT_STEPS = 20
_DESCENT_STEPS = 100
# Squaring the step reaches any magnitude in a few tries, yet meets moderate values first,
# where a user's formula does not overflow.
_GROWTH = 2.0 ** np.array([0, 2, 4, 8, 16, 32, 64, 128, 192, 256, 384, 500, 768, 1023])

# A scan for the parts of a set has so many points in a grid, evaluates so many at once, and looks
# into so many of the valleys between them.
_SCAN_POINTS = 1025
_SCAN_CELLS = 2**18
_VALLEYS = 16
# The log e-value is itself rounded; this much slack moves an endpoint outward past that.
_SLACK = 1e-12


def _rank(values: Floats) -> Ints:
    """The place of each float among all the floats, with 0 for 0."""
    bits = np.ascontiguousarray(values, dtype=np.float64).view(np.int64)
    return np.where(bits < 0, _SIGN_BIT - bits, bits)


def between(first: Floats, second: Floats) -> Floats:
    """The float halfway between two others by rank, so that 64 halvings exhaust any range."""
    left = _rank(first)
    right = _rank(second)
    # This is (left + right) // 2 without overflow.
    middle = (left >> 1) + (right >> 1) + (left & right & 1)
    return np.asarray(np.where(middle < 0, _SIGN_BIT - middle, middle).view(np.float64))


def bisect(is_inside: Test, inside: Floats, outside: Floats, which: Ints) -> Floats:
    """Close in on the edge of a set to the last bit, and return the float just outside it."""
    edges = np.array(outside, dtype=float)
    active = np.arange(len(edges))
    while len(active):
        middle = between(inside, outside)
        is_open = (middle != inside) & (middle != outside)
        if not is_open.all():
            edges[active[~is_open]] = outside[~is_open]
            active = active[is_open]
            inside = inside[is_open]
            outside = outside[is_open]
            continue
        accepted = is_inside(middle, which[active])
        inside = np.where(accepted, middle, inside)
        outside = np.where(accepted, outside, middle)
    return edges


def crossing(
    excess: Objective,
    inside: Floats,
    outside: Floats,
    first: Floats,
    slope: Floats,
    which: Ints,
    tolerance: float,
) -> Floats:
    """A point at or just past the edge of the set where ``excess`` is negative or NaN.

    The edge lies between ``inside`` and ``outside``. Secant steps, from the guess ``first`` and the
    guessed ``slope`` there, look for a point whose excess is between 0 and ``tolerance``. Bisection
    ends what they leave. ``outside`` may be a limit that lies in the set; it is then the answer.
    """
    limit = outside
    inside = inside.copy()
    outside = outside.copy()
    active = np.arange(len(which))
    point = first
    # The first step does not use these two.
    last_point = last_miss = first
    for step in range(_SECANT_STEPS):
        if not len(active):
            break
        # Aiming at the middle of the tolerance lands on the outer side.
        miss = excess(point, which[active]) - tolerance / 2
        is_out = miss >= -tolerance / 2
        outside[active[is_out]] = point[is_out]
        inside[active[~is_out]] = point[~is_out]
        near = inside[active]
        far = outside[active]
        with np.errstate(all="ignore"):
            if step > 0:
                slope = (miss - last_miss) / (point - last_point)
            secant = point - miss / slope
            is_bracketed = (np.minimum(near, far) < secant) & (secant < np.maximum(near, far))
            passes_limit = ~is_out & (far == limit[active]) & ((secant - far) * (far - near) >= 0)
        # A step that leaves the bracket tries the limit, if that is untried, or else the midpoint.
        fallback = np.where(passes_limit, far, near / 2 + far / 2)
        next_point = np.where(is_bracketed, secant, fallback)

        is_open = ~(np.abs(miss) <= tolerance / 2) & (near != far)
        active = active[is_open]
        last_point = point[is_open]
        last_miss = miss[is_open]
        point = next_point[is_open]

    def is_inside(points: Floats, problems: Ints) -> Mask:
        return ~(excess(points, problems) >= 0)

    outside[active] = bisect(is_inside, inside[active], outside[active], which[active])
    return outside


def edge(excess: Objective, start: Floats, limit: Floats, which: Ints) -> Floats:
    """Walk from a point where ``excess`` is negative to just past its root, or to the limit.

    The limit may be infinite. Growing steps bracket the root, and ``crossing`` closes in on it.
    """
    inside = np.array(start, dtype=float)
    outside = np.array(limit, dtype=float)
    stop = np.clip(limit, -LARGEST, LARGEST)
    low = np.minimum(start, stop)
    high = np.maximum(start, stop)
    step = np.where(limit > start, 1, -1) * np.maximum(np.abs(start), 1.0)
    has_crossed = np.zeros(len(start), dtype=bool)
    overshoot = np.zeros(len(start))
    for growth in _GROWTH:
        active = np.flatnonzero(~has_crossed & (inside != stop))
        if not len(active):
            break
        with np.errstate(over="ignore"):
            probe = np.clip(start + step * growth, low, high)[active]
        overshoot[active] = excess(probe, which[active])
        is_out = overshoot[active] >= 0
        inside[active[~is_out]] = probe[~is_out]
        outside[active[is_out]] = probe[is_out]
        has_crossed[active[is_out]] = True
    crossed = np.flatnonzero(has_crossed)
    if len(crossed):
        outside[crossed] = _close_in(
            excess, inside[crossed], outside[crossed], overshoot[crossed], which[crossed]
        )
    return outside


def _close_in(
    excess: Objective, inside: Floats, outside: Floats, overshoot: Floats, which: Ints
) -> Floats:
    """The root in a bracket, given the excess ``overshoot`` at its outer end.

    A log e-value is nearly a parabola. Let v be the excess, scaled to be -1 at ``inside``. Then
    sqrt(1 + v) - 1 has the same root and is nearly a straight line, which suits the secant method.
    """
    depth = np.nan_to_num(-excess(inside, which), nan=1.0, posinf=1.0)

    def straightened(points: Floats, problems: Ints) -> Floats:
        value = excess(points, which[problems]) / depth[problems]
        # This form of sqrt(1 + v) - 1 does not cancel near the root.
        return np.where(value == np.inf, value, value / (1 + np.sqrt(np.maximum(1 + value, 0))))

    with np.errstate(all="ignore"):
        # A parabola with its vertex at inside has its root this share of the way out.
        share = np.nan_to_num(1 / np.sqrt(1 + overshoot / depth))
        share = np.where(share > 0, share, 0.5)
        first = inside * (1 - share) + outside * share
        first = np.clip(first, np.minimum(inside, outside), np.maximum(inside, outside))
        slope = 1 / (first - inside)
        problems = np.arange(len(which))
        return crossing(straightened, inside, outside, first, slope, problems, tolerance=1e-12)


def descend(
    objective: Objective, left: Floats, best: Floats, right: Floats, which: Ints
) -> tuple[Floats, Floats]:
    """The lowest point between two ends of a function with one valley there, and its value.

    Each step probes halfway from the best point to either end, and keeps the lowest of the three
    with its two neighbours.
    """
    value = objective(best, which)
    for _ in range(_DESCENT_STEPS):
        left_probe = left / 2 + best / 2
        right_probe = best / 2 + right / 2
        left_value = objective(left_probe, which)
        right_value = objective(right_probe, which)
        goes_left = (left_value < value) & (left_value <= right_value)
        goes_right = (right_value < value) & ~goes_left
        ways = [goes_left, goes_right]
        left = np.select(ways, [left, best], left_probe)
        right = np.select(ways, [best, right], right_probe)
        best = np.select(ways, [left_probe, right_probe], best)
        value = np.select(ways, [left_value, right_value], value)
        if (right / 2 - left / 2 <= np.spacing(np.abs(best))).all():
            break
    return best, value


def sublevel_hull(
    log_evalue: Objective,
    threshold: Floats,
    low: Floats,
    high: Floats,
    guess: Floats,
    *,
    unimodal: bool,
) -> tuple[Floats, Floats]:
    """The least interval around each set ``{theta: log_evalue(theta, i) < threshold[i]}``.

    Theta lies in ``[low, high]``, and an empty set gives (inf, -inf). The search walks outward from
    ``guess``, or from members that a scan finds if the guess is not one. That is enough if the log
    e-value is ``unimodal``. Otherwise a grid is scanned for further parts of the set, and a part
    that is narrower than the grid can be missed.
    """
    sets = SublevelSets(log_evalue, threshold, low, high)
    every = np.arange(len(guess))
    start = sets.clip(np.nan_to_num(guess), every)
    # The least and the greatest member that are known so far.
    first = start.copy()
    last = start.copy()
    # A NaN is no evidence, and so counts as a member, which can only widen the set.
    lost = every[sets.excess(start, every) >= 0]
    if len(lost):
        sets.scan(first, last, lost, sets.grid_at_any_scale(start[lost], lost))
    lower, upper = sets.edges(first, last)
    if unimodal:
        return lower, upper
    sets.scan(first, last, every, sets.fine_grid(start, lower, upper))
    scanned_lower, scanned_upper = sets.edges(first, last)
    return np.minimum(lower, scanned_lower), np.maximum(upper, scanned_upper)


class SublevelSets:
    """These are the sets that ``sublevel_hull`` searches, with the steps of that search.

    A grid has a row of points for each problem.
    """

    def __init__(self, log_evalue: Objective, threshold: Floats, low: Floats, high: Floats) -> None:
        self.log_evalue = log_evalue
        self.threshold = threshold + _SLACK * np.maximum(threshold, 1)
        self.low = low
        self.high = high

    def excess(self, theta: Floats, which: Ints) -> Floats:
        return self.log_evalue(theta, which) - self.threshold[which]

    def clip(self, theta: Floats, which: Ints) -> Floats:
        """Bring a point or a row of points for each problem into the finite part of its space."""
        low = np.maximum(self.low[which], -LARGEST)
        high = np.minimum(self.high[which], LARGEST)
        return np.clip(theta.T, low, high).T

    def edges(self, first: Floats, last: Floats) -> tuple[Floats, Floats]:
        """The edges of each set below its member ``first`` and above its member ``last``."""
        lower = np.full(len(first), np.inf)
        upper = np.full(len(first), -np.inf)
        nonempty = np.flatnonzero(first <= last)
        # Both ends share one search, which halves the number of calls.
        starts = np.concatenate([first[nonempty], last[nonempty]])
        limits = np.concatenate([self.low[nonempty], self.high[nonempty]])
        ends = edge(self.excess, starts, limits, np.tile(nonempty, 2))
        lower[nonempty], upper[nonempty] = np.split(ends, 2)
        return lower, upper

    def grid_at_any_scale(self, start: Floats, which: Ints) -> Floats:
        """Points on both sides of the start, at eightfold distances from 1e-99 to 1e99."""
        distances = 2.0 ** np.arange(-330, 331, 3)
        return self.clip(start[:, None] + np.concatenate([-distances, [0], distances]), which)

    def fine_grid(self, start: Floats, lower: Floats, upper: Floats) -> Floats:
        """Points that are dense near the known part of the set, and across a bounded space."""
        with np.errstate(invalid="ignore", over="ignore"):
            width = upper - lower
            scale = np.where(np.isfinite(width) & (width > 0), width, np.maximum(np.abs(start), 1))
            # These are evenly spaced near the start, and geometrically out to 2e8 widths.
            near = start[:, None] + scale[:, None] * np.sinh(np.linspace(-20, 20, _SCAN_POINTS))
            grids = [near, start[:, None]]
            span = self.high - self.low
            if np.isfinite(span).any():
                across = self.low[:, None] + span[:, None] * np.linspace(0, 1, _SCAN_POINTS)
                grids.append(np.where(np.isfinite(across), across, start[:, None]))
        return self.clip(np.hstack(grids), np.arange(len(start)))

    def scan(self, first: Floats, last: Floats, which: Ints, grid: Floats) -> None:
        """Set first and last to the outermost members on the grid or in its deepest valleys."""
        n_rows = max(1, _SCAN_CELLS // grid.shape[1])
        for top in range(0, len(which), n_rows):
            problems = which[top : top + n_rows]
            points = np.sort(grid[top : top + n_rows], axis=1)
            values = self.log_evalue(points.ravel(), np.repeat(problems, points.shape[1]))
            values = values.reshape(points.shape)
            # A formula that overflows far out gives NaN; only a real value can locate the set.
            values = np.where(np.isnan(values), np.inf, values)
            is_member = values < self.threshold[problems, None]
            first[problems] = np.where(is_member, points, np.inf).min(axis=1)
            last[problems] = np.where(is_member, points, -np.inf).max(axis=1)

            owners, floors, floor_values = self._valleys(points, values, is_member, problems)
            is_inside = floor_values < self.threshold[owners]
            np.minimum.at(first, owners[is_inside], floors[is_inside])
            np.maximum.at(last, owners[is_inside], floors[is_inside])

            # An e-value is finite at the truth, so here the set lies unseen between the points.
            unseen = problems[(values == np.inf).all(axis=1)]
            first[unseen] = self.clip(self.low[unseen], unseen)
            last[unseen] = self.clip(self.high[unseen], unseen)

    def _valleys(
        self, points: Floats, values: Floats, is_member: Mask, which: Ints
    ) -> tuple[Ints, Floats, Floats]:
        """Search the deepest dips whose grid points all lie outside the set.

        Returns the problem, the lowest point and the lowest value of each such valley.
        """
        padded = np.pad(values, ((0, 0), (1, 1)), constant_values=np.inf)
        is_dip = (values < padded[:, :-2]) & (values <= padded[:, 2:]) & ~is_member
        deepest = np.argsort(np.where(is_dip, values, np.inf), axis=1)[:, :_VALLEYS]
        row, rank = np.nonzero(np.take_along_axis(is_dip, deepest, axis=1))
        if not len(row):
            return which[row], np.empty(0), np.empty(0)
        column = deepest[row, rank]
        best = points[row, column]
        # Points too close to tell apart share a value, so the valley ends at the next higher one.
        is_higher = (values[row] != values[row, column, None]) & (points[row] > best[:, None])
        right_column = np.where(is_higher.any(axis=1), is_higher.argmax(axis=1), -1)
        left = points[row, np.maximum(column - 1, 0)]
        right = points[row, right_column]
        floors, floor_values = descend(self.log_evalue, left, best, right, which[row])
        return which[row], floors, floor_values


def step_up(scores: Floats, cutoff: Callable[[Ints], Floats]) -> Mask:
    """The largest set whose scores are all at most ``cutoff(size)``, in O(K log K).

    This is the step-up rule of Benjamini and Hochberg, for any cutoff that rises with the size.
    """
    # No score above the last cutoff can pass, so only the others are sorted.
    last_cutoff = cutoff(np.array([len(scores)]))[0]
    ranked = np.sort(scores[scores <= last_cutoff])
    passing = np.flatnonzero(ranked <= cutoff(np.arange(1, len(ranked) + 1)))
    if not len(passing):
        return np.zeros(len(scores), dtype=bool)
    return np.asarray(scores <= ranked[passing[-1]])
