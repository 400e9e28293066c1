"""Vectorised one-dimensional searches, and the inversion of a log e-value that rests on them."""

from collections.abc import Callable

import numpy as np

from ebyframe._typing import Floats, Ints, Mask

# Both take points and the positions of the problems that they belong to.
Test = Callable[[Floats, Ints], Mask]
Objective = Callable[[Floats, Ints], Floats]

LARGEST = float(np.finfo(float).max)
_SECANT_STEPS = 20
_SIGN_BIT = np.int64(-(2**63))
# Squaring the step reaches any magnitude in a few tries, yet meets moderate values first,
# where a user's formula does not overflow.
_GROWTH = 2.0 ** np.array([0, 2, 4, 8, 16, 32, 64, 128, 192, 256, 384, 500, 768, 1023])


def _rank(values: Floats) -> Ints:
    bits = np.ascontiguousarray(values, dtype=np.float64).view(np.int64)
    return np.where(bits < 0, _SIGN_BIT - bits, bits)


def between(first: Floats, second: Floats) -> Floats:
    """The float halfway between two others by rank, so that 64 halvings exhaust any range."""
    left, right = _rank(first), _rank(second)
    middle = (left >> 1) + (right >> 1) + (left & right & 1)
    return np.asarray(np.where(middle < 0, _SIGN_BIT - middle, middle).view(np.float64))


def bisect(is_inside: Test, inside: Floats, outside: Floats, which: Ints) -> Floats:
    """Close in on the edge of a set, and return the last point found to be outside it."""
    found = np.array(outside, dtype=float)
    active = np.arange(len(found))
    while len(active):
        middle = between(inside, outside)
        is_open = (middle != inside) & (middle != outside)
        if not is_open.all():
            found[active[~is_open]] = outside[~is_open]
            active, inside, outside = active[is_open], inside[is_open], outside[is_open]
            continue
        accepted = is_inside(middle, which[active])
        inside, outside = np.where(accepted, middle, inside), np.where(accepted, outside, middle)
    return found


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

    Secant steps from ``first`` and ``slope`` do most of the work, and bisection ends what they
    leave. ``outside`` may be a limit that lies in the set; it is then the answer.
    """
    inside, outside, limit = inside.copy(), outside.copy(), outside
    active, point = np.arange(len(which)), first
    last_point = last_miss = first
    for step in range(_SECANT_STEPS):
        if not len(active):
            break
        # Aiming at the middle of the tolerance lands on the outer side.
        miss = excess(point, which[active]) - tolerance / 2
        is_out = miss >= -tolerance / 2
        outside[active[is_out]], inside[active[~is_out]] = point[is_out], point[~is_out]
        near, far = inside[active], outside[active]
        with np.errstate(all="ignore"):
            slope = (miss - last_miss) / (point - last_point) if step else slope
            target = point - miss / slope
            is_between = (np.minimum(near, far) < target) & (target < np.maximum(near, far))
            tries_limit = ~is_out & (far == limit[active]) & ((target - far) * (far - near) >= 0)
        target = np.where(is_between, target, np.where(tries_limit, far, near / 2 + far / 2))
        is_open = ~(np.abs(miss) <= tolerance / 2) & (near != far)
        active, last_point, last_miss = active[is_open], point[is_open], miss[is_open]
        point = target[is_open]

    def is_inside(points: Floats, problems: Ints) -> Mask:
        return ~(excess(points, problems) >= 0)

    outside[active] = bisect(is_inside, inside[active], outside[active], which[active])
    return outside


def edge(excess: Objective, start: Floats, limit: Floats, which: Ints) -> Floats:
    """Walk from a point where ``excess`` is negative to just past its root, or to the limit."""
    inside, found = np.array(start, dtype=float), np.array(limit, dtype=float)
    stop = np.clip(limit, -LARGEST, LARGEST)
    step = np.where(limit > start, 1, -1) * np.maximum(np.abs(start), 1.0)
    low, high = np.minimum(start, stop), np.maximum(start, stop)
    crossed, overshoot = np.zeros(len(start), dtype=bool), np.zeros(len(start))
    for growth in _GROWTH:
        active = np.flatnonzero(~crossed & (inside != stop))
        if not len(active):
            break
        with np.errstate(over="ignore"):
            probe = np.clip(start + step * growth, low, high)[active]
        overshoot[active] = excess(probe, which[active])
        is_out = overshoot[active] >= 0
        inside[active[~is_out]], found[active[is_out]] = probe[~is_out], probe[is_out]
        crossed[active[is_out]] = True
    if crossed.any():
        found[crossed] = _close_in(
            excess, inside[crossed], found[crossed], overshoot[crossed], which[crossed]
        )
    return found


def _close_in(
    excess: Objective, inside: Floats, outside: Floats, overshoot: Floats, which: Ints
) -> Floats:
    depth = np.nan_to_num(-excess(inside, which), nan=1.0, posinf=1.0)

    def straightened(points: Floats, problems: Ints) -> Floats:
        # A log e-value is nearly a parabola, so its square root suits the secant method.
        value = excess(points, which[problems]) / depth[problems]
        return np.where(value == np.inf, value, value / (1 + np.sqrt(np.maximum(1 + value, 0))))

    with np.errstate(all="ignore"):
        reach = np.nan_to_num(1 / np.sqrt(1 + overshoot / depth))
        reach = np.where(reach > 0, reach, 0.5)
        first = inside * (1 - reach) + outside * reach
        first = np.clip(first, np.minimum(inside, outside), np.maximum(inside, outside))
        every = np.arange(len(which))
        return crossing(straightened, inside, outside, first, 1 / (first - inside), every, 1e-12)


def descend(
    objective: Objective, left: Floats, best: Floats, right: Floats, which: Ints
) -> tuple[Floats, Floats]:
    """The lowest point between two ends of a function with one valley there, and its value."""
    value = objective(best, which)
    for _ in range(100):
        probes = left / 2 + best / 2, best / 2 + right / 2
        below, above = (objective(probe, which) for probe in probes)
        go_left = (below < value) & (below <= above)
        go_right = (above < value) & ~go_left
        moves = [go_left, go_right]
        left, best, right, value = (
            np.select(moves, [left, best], probes[0]),
            np.select(moves, probes, best),
            np.select(moves, [best, right], probes[1]),
            np.select(moves, [below, above], value),
        )
        if (right / 2 - left / 2 <= np.spacing(np.abs(best))).all():
            break
    return best, value


_SCAN_POINTS = 1025
_SCAN_CELLS = 2**18
_VALLEYS = 16
# The log e-value is itself rounded; this much slack moves an endpoint outward past that.
_SLACK = 1e-12


def sublevel_hull(
    log_evalue: Objective,
    threshold: Floats,
    low: Floats,
    high: Floats,
    guess: Floats,
    *,
    unimodal: bool,
) -> tuple[Floats, Floats]:
    """The least interval around each set ``{theta: log_evalue(theta, i) < threshold[i]}``."""
    return SublevelSets(log_evalue, threshold, low, high).hull(guess, unimodal=unimodal)


class SublevelSets:
    """The sets ``{theta: log_evalue(theta, i) < threshold[i]}`` within ``[low, high]``."""

    def __init__(self, log_evalue: Objective, threshold: Floats, low: Floats, high: Floats) -> None:
        self.log_evalue, self.low, self.high = log_evalue, low, high
        self.threshold = threshold + _SLACK * np.maximum(threshold, 1)

    def _excess(self, theta: Floats, which: Ints) -> Floats:
        return self.log_evalue(theta, which) - self.threshold[which]

    def hull(self, guess: Floats, *, unimodal: bool) -> tuple[Floats, Floats]:
        every = np.arange(len(guess))
        start = self._clip(np.nan_to_num(guess), every)
        first, last = start.copy(), start.copy()
        # A NaN is no evidence, which can only widen the set.
        if len(lost := every[self._excess(start, every) >= 0]):
            self._scan(first, last, lost, self._any_scale(start[lost], lost))
        lower, upper = self._edges(first, last)
        if unimodal:
            return lower, upper
        self._scan(first, last, every, self._fine_grid(start, lower, upper))
        wider = self._edges(first, last)
        return np.minimum(lower, wider[0]), np.maximum(upper, wider[1])

    def _edges(self, first: Floats, last: Floats) -> tuple[Floats, Floats]:
        lower, upper = np.full(len(first), np.inf), np.full(len(first), -np.inf)
        found = np.flatnonzero(first <= last)
        # Both ends share one search, which halves the number of calls.
        ends = edge(
            self._excess,
            np.concatenate([first[found], last[found]]),
            np.concatenate([self.low[found], self.high[found]]),
            np.tile(found, 2),
        )
        lower[found], upper[found] = np.split(ends, 2)
        return lower, upper

    def _clip(self, theta: Floats, which: Ints) -> Floats:
        low, high = np.maximum(self.low[which], -LARGEST), np.minimum(self.high[which], LARGEST)
        return np.clip(theta.T, low, high).T

    def _any_scale(self, start: Floats, which: Ints) -> Floats:
        """Points at every eighth-fold distance from the start."""
        reach = 2.0 ** np.arange(-330, 331, 3)
        return self._clip(start[:, None] + np.concatenate([-reach, [0], reach]), which)

    def _fine_grid(self, start: Floats, lower: Floats, upper: Floats) -> Floats:
        """Points that are dense near the known part of the set, and across a bounded space."""
        with np.errstate(invalid="ignore", over="ignore"):
            width, span = upper - lower, self.high - self.low
            scale = np.where(np.isfinite(width) & (width > 0), width, np.maximum(np.abs(start), 1))
            near = start[:, None] + scale[:, None] * np.sinh(np.linspace(-20, 20, _SCAN_POINTS))
            grids = [near, start[:, None]]
            if np.isfinite(span).any():
                across = self.low[:, None] + span[:, None] * np.linspace(0, 1, _SCAN_POINTS)
                grids.append(np.where(np.isfinite(across), across, start[:, None]))
        return self._clip(np.hstack(grids), np.arange(len(start)))

    def _scan(self, first: Floats, last: Floats, which: Ints, grid: Floats) -> None:
        """Set first and last to the outermost members on the grid or in its deepest valleys."""
        rows = max(1, _SCAN_CELLS // grid.shape[1])
        for top in range(0, len(which), rows):
            part, points = which[top : top + rows], np.sort(grid[top : top + rows], axis=1)
            values = self.log_evalue(points.ravel(), np.repeat(part, points.shape[1]))
            values = values.reshape(points.shape)
            # A formula that overflows far out gives NaN; only a real value can locate the set.
            values = np.where(np.isnan(values), np.inf, values)
            member = values < self.threshold[part, None]
            first[part] = np.where(member, points, np.inf).min(axis=1)
            last[part] = np.where(member, points, -np.inf).max(axis=1)
            row, bottom, depth = self._valleys(points, values, member, part)
            inside = depth < self.threshold[part[row]]
            np.minimum.at(first, part[row[inside]], bottom[inside])
            np.maximum.at(last, part[row[inside]], bottom[inside])
            # An e-value is finite at the truth, so here the set lies unseen between the points.
            blind = part[(values == np.inf).all(axis=1)]
            first[blind] = self._clip(self.low[blind], blind)
            last[blind] = self._clip(self.high[blind], blind)

    def _valleys(
        self, points: Floats, values: Floats, member: Mask, which: Ints
    ) -> tuple[Ints, Floats, Floats]:
        """The floors of the dips whose grid points all lie outside the set."""
        padded = np.pad(values, ((0, 0), (1, 1)), constant_values=np.inf)
        is_dip = (values < padded[:, :-2]) & (values <= padded[:, 2:]) & ~member
        depth = np.where(is_dip, values, np.inf)
        deepest = np.argsort(depth, axis=1)[:, :_VALLEYS]
        row, rank = np.nonzero(np.take_along_axis(is_dip, deepest, axis=1))
        at = deepest[row, rank]
        best = points[row, at]
        if not len(row):
            return row, best, best
        # Points too close to tell apart share a value, so the valley ends at the next higher one.
        higher = (values[row] != values[row, at, None]) & (points[row] > best[:, None])
        right = np.where(higher.any(axis=1), higher.argmax(axis=1), points.shape[1] - 1)
        left = points[row, np.maximum(at - 1, 0)]
        return row, *descend(self.log_evalue, left, best, points[row, right], which[row])


def step_up(scores: Floats, cutoff: Callable[[Ints], Floats]) -> Mask:
    """The largest set whose scores are all at most ``cutoff(size)``, in O(K log K)."""
    ranked = np.sort(scores[scores <= cutoff(np.array([len(scores)]))[0]])
    passing = np.flatnonzero(ranked <= cutoff(np.arange(1, len(ranked) + 1)))
    return scores <= ranked[passing[-1]] if len(passing) else np.zeros(len(scores), dtype=bool)
