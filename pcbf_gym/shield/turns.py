"""Differences between states whose angles may wrap."""

import numpy as np

from pcbf_gym.model import Plant
from pcbf_gym.model.delay import padded
from pcbf_gym.model.plant import model_of


class Turns:
    """The periods after which the model repeats, or at which its calibration saw the simulator wrap."""

    def __init__(self, plant: Plant) -> None:
        seen = np.array(plant.calibration.periods if plant.calibration else ())
        seen = padded(seen, plant.state_dim - len(seen))
        self._periods = np.where(seen > 0, seen, model_of(plant).periods)
        self._has_angles = bool(self._periods.any())
        self._divisors = np.where(self._periods > 0, self._periods, np.inf)
        self._squared_half_turn = float(self._divisors.min() / 2) ** 2

    def removed(self, differences: np.ndarray) -> np.ndarray:
        """Less any whole turns. The last axis may end before the pending actions."""
        if not self._has_angles or np.vdot(differences, differences) < self._squared_half_turn:
            return differences
        size = differences.shape[-1]
        with np.errstate(invalid="ignore"):  # a state that is not finite
            turns = np.round(differences / self._divisors[:size])
        return differences - np.nan_to_num(turns, posinf=0.0, neginf=0.0) * self._periods[:size]
