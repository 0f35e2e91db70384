"""Whether each scenario's path has stopped exploring: at rest, on an orbit, or chattering in a region.

A tail is cut into windows, and each is compared with the one before. Only their extremes are kept, so the
memory does not grow with the path. This is evidence from the very path, and no proof.
"""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.compile.record import Record
from pcbf_gym.safety.tolerances import FLOAT64_NOISE, NO_ROOM

FIRST_WINDOW = 16  # steps
_WINDOWS_TO_DOUBLE = 6  # so that a look covers the last third of the path or more, and finds any period
_SAME_RANGE = 0.25  # of its width: a state that moves one way shifts its range by a whole width
# A creep that passes for rest, in scaled units a step: 1/5,000 of what the inputs can do. It grows with the
# window, since a position may take thousands of steps to cross the dead band of a switching feedback.
_LEAST_CREEP, _MOST_CREEP = 1e-5, 5e-4
_SAME_SPEED = 1.001  # a steady creep's windows differ by rounding, and an unstable mode's by more
_FORESIGHT = 10_000  # steps for which a row that still rises must have room to go on at that rate


class Settling(Record):
    """`peaks` has a column a scenario. Its rows are each state, minus each state, and then each state row.

    `harmless` has a 1 for those of the first two kinds that may rise for ever, as a gap that opens does.
    """

    first_window: int
    window: int
    next_look: int
    nears_a_bound: bool  # in some scenario, unless the last look showed otherwise

    def __init__(self, harmless: Array, rows: int, scenarios: int) -> None:
        self.harmless, self.states = harmless, len(harmless) // 2
        self.peaks, self.earlier = np.zeros((2, len(harmless) + rows, scenarios))
        self.first_window = FIRST_WINDOW

    def begin(self) -> None:
        self.window, self.next_look = self.first_window, self.first_window
        self.peaks[:] = -math.inf
        self.nears_a_bound = True

    def look(self, has_arrived: Array, steps_without_slack: int) -> None:
        """At the end of a window. Marks the scenarios that have settled."""
        if self.next_look > self.window and steps_without_slack >= self.window:
            self.nears_a_bound = False
            for scenario in range(len(has_arrived)):
                if not self._keeps_room(scenario):
                    self.nears_a_bound = True
                elif self._repeats(scenario):
                    has_arrived[scenario] = 1.0
        if self.next_look == _WINDOWS_TO_DOUBLE * self.window:
            self.earlier[:] = np.maximum(self.earlier, self.peaks)
            self.window *= 2
        else:
            self.earlier[:] = self.peaks
        self.peaks[:] = -math.inf
        self.next_look += self.window

    def _repeats(self, scenario: int) -> bool:
        creep = self.window * min(_LEAST_CREEP * self.window / FIRST_WINDOW, _MOST_CREEP)
        for up in range(self.states):
            down = self.states + up
            high, low = self.peaks[up, scenario], -self.peaks[down, scenario]
            high_before, low_before = self.earlier[up, scenario], -self.earlier[down, scenario]
            width, width_before = high - low, high_before - low_before
            shift = (high - high_before + low - low_before) / 2
            noise = FLOAT64_NOISE * self.window * (1 + abs(high))
            swings = abs(shift) <= _SAME_RANGE * width and width <= (1 + 2 * _SAME_RANGE) * width_before
            is_steady = width <= _SAME_SPEED * width_before + noise
            is_harmless = self.harmless[up if shift > 0 else down] > 0
            if not (swings or (is_steady and (is_harmless or abs(shift) <= creep))):
                return False
        return True

    def _keeps_room(self, scenario: int) -> bool:
        """A decay to a limit beyond the bound fails this too, unless it is slower than the foresight."""
        for row in range(2 * self.states, len(self.peaks)):
            peak = self.peaks[row, scenario]
            rise = peak - self.earlier[row, scenario]
            if rise > NO_ROOM and peak + rise * max(_FORESIGHT / self.window, _WINDOWS_TO_DOUBLE) > 0:
                return False
        return True
