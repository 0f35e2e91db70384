"""Whether a path has stopped exploring: at rest, on an orbit, or chattering in a region.

A signal's peaks in the last three quarters of a path are compared. It has settled if they repeat, or approach
a limit geometrically. That is evidence from this very path, and no proof. Signals are in scaled units. Judge
each state that matters on both sides, an angle by its sine and cosine, and each row on its upper side.
"""

from __future__ import annotations

import math

from pcbf_gym.compile.lanes import Rows
from pcbf_gym.safety.tolerances import FLOAT64_NOISE

FIRST_LOOK, MOST_STEPS = 16, 10_000  # of a tail
# After this many steps it is enough that peaks no longer rise: light damping would take ten times as long.
_LONG = 1_000
# A converging peak may still move this much in a quarter: of a unit, or of its whole way. That grows with the
# square of the steps beyond the second number, since a slower mode has had that much longer to show.
_NEARLY_THERE, _PATIENCE = 1e-4, 256.0
_MOST_RATIO = 0.5  # of one quarter's rise to the last one's; in half a quarter it is the root of this
_SLOWEST_RATIO, _SAME_RATIO = 0.85, 1.02  # a logarithm has a ratio of 0.71, and 6% more in its last half
_SMOOTH = 0.02  # of the gap between a smooth peak and its samples, what a parabola through them misses
_UNIFORM = 1e-6  # relative: what rounding does to a steady motion


def next_look(steps: int) -> int:
    """Looking ever more seldom keeps the work of all looks below twice that of the last."""
    return min(steps // 8 * 12 + 4, MOST_STEPS)


def rise_to_come(signals: Rows, column: int, side: float, steps: int, creep: float) -> float:
    """How far `side * signals[:, column]` may yet rise above its last quarter; infinite if that is open.

    `creep` is a rise in each step that does not count, since it is rounding.
    """
    return rise_within(signals, column, side, steps, creep, 0.0)


def rise_within(signals: Rows, column: int, side: float, steps: int, creep: float, tolerance: float) -> float:
    """The same, where a peak that converges is near enough once it moves by less than `tolerance`."""
    width = steps // 4
    top = _highest(signals, column, side, steps - width, steps - 1)
    last = _peak(signals, column, side, top, steps)
    # The last sample has no parabola, so an orbit that ends on a crest is judged by the crest before.
    if side * signals[steps - 1, column] > last:
        top, last = steps - 1, side * signals[steps - 1, column]
    middle = _peak_within(signals, column, side, steps - 2 * width, width, steps)
    change, between_samples = last - middle, last - side * signals[top, column]
    if abs(change) <= width * (creep + FLOAT64_NOISE * (1 + abs(last))):
        return between_samples
    if top == steps - width and change < 0:  # it falls all the way, which its other side judges
        return 0.0
    from_start, from_detour = last - side * signals[0, column], last - side * signals[width // 2, column]
    travel = max(max(abs(from_start), abs(from_detour)), 1.0)
    nearly_there = max(tolerance, _NEARLY_THERE * travel * (1 + (steps / _PATIENCE) * (steps / _PATIENCE)))
    if top < steps - 1:
        jitter = _bend(signals, column, side, top, steps) / 8 * min(_SMOOTH + steps / _LONG, 1.0)
        if change <= jitter and (-change <= jitter + nearly_there or steps >= _LONG):
            return between_samples + max(change, 0.0)
    before = middle - _peak_within(signals, column, side, steps - 3 * width, width, steps)
    if not 0 < change <= min(nearly_there, _SLOWEST_RATIO * before):
        return math.inf
    ratio = change / before
    if top == steps - 1:
        late = last - side * signals[top - width // 2, column]
        half_ratio = late / (change - late)
        # A steady creep can hide behind a quick transient. A slow approach must be a single exponential.
        if not half_ratio * half_ratio <= max(_MOST_RATIO, _SAME_RATIO * ratio):
            return math.inf
    elif ratio > _MOST_RATIO:
        return math.inf
    return between_samples + change * change / (before - change)


def has_settled(signals: Rows, column: int, steps: int, creep: float) -> bool:
    """Of a state. On a long path it may also go on at a steady rate, as a gap that opens does."""
    upwards = rise_to_come(signals, column, 1.0, steps, creep)
    if upwards < math.inf and rise_to_come(signals, column, -1.0, steps, creep) < math.inf:
        return True
    width = steps // 4
    late = signals[steps - 1, column] - signals[steps - 1 - width, column]
    earlier = signals[steps - 1 - width, column] - signals[steps - 1 - 2 * width, column]
    return steps >= _LONG and abs(late - earlier) <= _UNIFORM * abs(late)


def _highest(signals: Rows, column: int, side: float, first: int, stop: int) -> int:
    top, most = first, side * signals[first, column]
    for stage in range(first + 1, stop):
        if side * signals[stage, column] > most:
            top, most = stage, side * signals[stage, column]
    return top


def _peak_within(signals: Rows, column: int, side: float, first: int, width: int, steps: int) -> float:
    return _peak(signals, column, side, _highest(signals, column, side, first, first + width), steps)


def _bend(signals: Rows, column: int, side: float, stage: int, steps: int) -> float:
    """Minus the second difference at a local peak. Elsewhere zero."""
    if stage + 1 == steps:
        return 0.0
    from_before = side * (signals[stage, column] - signals[stage - 1, column])
    from_after = side * (signals[stage, column] - signals[stage + 1, column])
    return from_before + from_after if from_before > 0 and from_after >= 0 else 0.0


def _peak(signals: Rows, column: int, side: float, stage: int, steps: int) -> float:
    """Of the parabola through three samples: each lap of an orbit is sampled at other points."""
    bend = _bend(signals, column, side, stage, steps)
    if bend == 0:
        return side * signals[stage, column]
    tilt = signals[stage + 1, column] - signals[stage - 1, column]
    return side * signals[stage, column] + tilt * tilt / (8 * bend)
