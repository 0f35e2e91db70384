"""Second-order information for the problems that a few linearisations do not settle."""

from __future__ import annotations

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.tolerances import NO_ROOM

MOST_STEPS = 40  # linearisations
# With more inputs to plan than this, steps are damped, and after some of those any certified plan will do.
LARGE, DAMPED_STEPS = 40, 3
_FIRST_GUESS = 1e-2
_UPDATES_BEFORE_BRAKING = 9
_BRAKING = 2.0
_DAMPING_GROWTH = 3.0
_SHARE_OF_THE_BEND = 0.1  # most directions bend less; all of it would make a car's corrections 2% larger


def plain_steps(bends: bool, is_large: bool = False) -> int:
    """Linearisations before curvature is estimated. Where bulging rows give their own, that comes first."""
    return 8 if bends else 2 if is_large else 3


class Curvature:
    """A BFGS estimate of how the constraints, weighted by their multipliers, bend.

    Without it, a solution that lies between two corners of the linearised problem is jumped over for ever.
    """

    def __init__(self, size: int) -> None:
        self.matrix = np.diag(np.full(size, _FIRST_GUESS))
        self._step = self._multipliers = self._gradient = np.zeros(0)
        self._updates = 0

    def note_step(self, step: Array, multipliers: Array, jacobians: Array) -> None:
        self._step, self._multipliers, self._gradient = step, multipliers, multipliers @ jacobians

    def learn(self, jacobians: Array) -> None:
        """From the slopes at the end of the step that was noted."""
        change, bent = self._multipliers @ jacobians - self._gradient, self.matrix @ self._step
        believed, seen = self._step @ bent, self._step @ change
        if seen > 0.2 * believed > 0:  # anything less could cost the matrix its positive definiteness
            self.matrix = self.matrix - np.outer(bent, bent / believed) + np.outer(change, change / seen)
        self._updates += 1
        if self._updates > _UPDATES_BEFORE_BRAKING:  # ever shorter steps end in a feasible plan
            self.matrix = _BRAKING * self.matrix


class Damping(Curvature):
    """One number in place of the matrix, which follows the bend that the last step met, and grows.

    A large problem then keeps a diagonal cost, which is several times quicker, and holds within a few steps.
    """

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._price = 0.0

    def learn(self, jacobians: Array) -> None:
        change = self._multipliers @ jacobians - self._gradient
        bend = np.linalg.norm(change) / max(float(np.linalg.norm(self._step)), NO_ROOM)
        self._price = max(_SHARE_OF_THE_BEND * float(bend), _DAMPING_GROWTH * self._price)
        np.fill_diagonal(self.matrix, self._price)
