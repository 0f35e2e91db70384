"""The rule of stored `taught` runs that have no `clearance`. Frozen, so that their studies can go on."""

import numpy as np

from pcbf_gym.training.teacher import Corrected, ShieldTeacher


class ReleasedTeacher(ShieldTeacher):
    """Keeps every correction and charges for every one, whether or not it came from exploration noise."""

    _PRICE_RANGE = (0.01, 4.0)
    _EDGES_KEPT, _MARGIN = 20_000, 0.05

    def _shows_an_edge(self, step: Corrected) -> np.ndarray:
        return step.is_corrected

    def _charges(self, step: Corrected) -> np.ndarray:
        return self.price * step.is_corrected + 3.0 * step.sizes**2
