"""Second-order information for the problems that a few linearisations do not settle."""

from __future__ import annotations

import numpy as np

from pcbf_gym.model.arrays import Array

MOST_STEPS = 40  # linearisations
_FIRST_GUESS = 1e-2
_UPDATES_BEFORE_BRAKING = 9
_BRAKING = 2.0


def plain_steps(bends: bool) -> int:
    """Linearisations before curvature is estimated. Where bulging rows give their own, that comes first."""
    return 8 if bends else 3


class Curvature:
    """A BFGS estimate of how the constraints, weighted by their multipliers, bend.

    Without it, a solution that lies between two corners of the linearised problem is jumped over for ever.
    """

    def __init__(self, size: int) -> None:
        self.matrix = _FIRST_GUESS * np.eye(size)
        self._step = self._multipliers = self._gradient = np.zeros(0)
        self._updates = 0

    def note_step(self, step: Array, multipliers: Array, slopes: Array) -> None:
        self._step, self._multipliers, self._gradient = step, multipliers, multipliers @ slopes

    def learn(self, slopes: Array) -> None:
        """From the slopes at the end of the step that was noted."""
        change, bent = self._multipliers @ slopes - self._gradient, self.matrix @ self._step
        believed, seen = self._step @ bent, self._step @ change
        if seen > 0.2 * believed > 0:  # anything less could cost the matrix its positive definiteness
            self.matrix = self.matrix - np.outer(bent, bent / believed) + np.outer(change, change / seen)
        self._updates += 1
        if self._updates > _UPDATES_BEFORE_BRAKING:  # ever shorter steps end in a feasible plan
            self.matrix = _BRAKING * self.matrix
