"""The agents that collect data. Behind a shield they take the plant to the edge of its safe set."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pcbf_gym.model import Plant
from pcbf_gym.model.arrays import Array

Agent = Callable[[Array], Array]

_SHORTEST_SPELL, _LONGEST_SPELL = 8, 120  # steps of one behaviour, to cross both quick and slow plants
_CORNERS = 16  # of the input box, that an agent weighs up


class Explorer:
    """Changes behaviour every so often, so that each one starts from where the others lead."""

    def __init__(self, plant: Plant, rng: np.random.Generator, is_shielded: bool, scale: Array) -> None:
        """`scale` is a typical size of each state. With no shield there is no model to aim by."""
        self._plant, self._rng, self._scale = plant, rng, scale
        self._low, self._high = (bound.astype(float) for bound in plant.input_bounds_float32)
        self._behaviours = [self._dithering]
        if is_shielded:
            self._behaviours = [self._holding, self._switching, self._dithering, self._pushing, self._pushing]
        self._agent, self._steps_left = self._holding(), 0

    def __call__(self, state: Array) -> Array:
        if not self._steps_left:
            self._agent = self._behaviours[self._rng.integers(len(self._behaviours))]()
            self._steps_left = self._log_uniform(_SHORTEST_SPELL, _LONGEST_SPELL)
        self._steps_left -= 1
        return self._agent(state)

    def _log_uniform(self, least: int, most: int) -> int:
        return int(least * ((most + 1) / least) ** self._rng.random())

    def _corner(self) -> Array:
        return np.where(self._rng.random(len(self._low)) < 0.5, self._low, self._high)

    def _holding(self) -> Agent:
        corner = self._corner()
        return lambda state: corner

    def _switching(self) -> Agent:
        return self._changing_now_and_then(self._corner)

    def _dithering(self) -> Agent:
        """Actions from inside the input set, large or small: corners alone cannot tell a cube from a line."""
        middle, size = (self._low + self._high) / 2, self._rng.choice([0.25, 0.6, 1.0, 1.0])
        inputs = self._plant.input_set

        def draw() -> Array:
            for _ in range(100):
                action = middle + size * (self._rng.uniform(self._low, self._high) - middle)
                if inputs.contains(action):
                    return action
            return self._rng.dirichlet(np.ones(len(corners := inputs.vertices()))) @ corners

        return self._changing_now_and_then(draw)

    def _changing_now_and_then(self, draw: Callable[[], Array]) -> Agent:
        chance, held = 1 / self._log_uniform(1, 8), [draw()]

        def act(state: Array) -> Array:
            if self._rng.random() < chance:
                held[0] = draw()
            return held[0]

        return act

    def _pushing(self) -> Agent:
        """The corner that, if held, goes furthest along a direction, or either way to build up a swing."""
        rng, plant = self._rng, self._plant
        corners = np.unique([self._corner() for _ in range(_CORNERS)], axis=0)
        direction = rng.normal(size=plant.state_dim) ** 3 / self._scale  # mostly along one or two states
        ahead, swings, middle = self._log_uniform(2, 6), rng.random() < 0.5, plant.equilibrium[0]

        def act(state: Array) -> Array:
            states = np.tile(state, (len(corners), 1))
            for _ in range(ahead):
                states = plant.step(states, corners)
            along = np.nan_to_num((states - middle) @ direction)
            return corners[np.argmax(np.abs(along) if swings else along)]

        return act
