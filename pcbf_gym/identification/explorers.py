"""The agents that collect data. Behind a shield they take the plant to the edge of its safe set."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.environments.hostile_inputs import after_holding, distinct, input_box, random_corner
from pcbf_gym.model import Ellipsoid, Plant, Polytope
from pcbf_gym.model.plant import model_of, rules_of
from pcbf_gym.model.scales import Bounds
from pcbf_gym.model.terminal import has_backup

Agent = Callable[[Array, Array], Array]  # from the state and the parameters

_SHORTEST_SPELL, _LONGEST_SPELL = 8, 120  # steps of one behaviour, to cross both quick and slow plants
_CORNERS = 16  # of the input box, that an agent weighs up
_DRAWS = 100  # to find an action that is allowed


@functools.lru_cache(maxsize=8)  # a search for a steady state that fails is slow
def working_point(plant: Plant) -> tuple[Array, Array]:
    """A steady state and its input, or the middle of the sets for a plant that has none."""
    if not has_backup(plant.terminal):
        with contextlib.suppress(ValueError):  # a filter's refusal says more
            return plant.equilibrium
    middle = Bounds.of(model_of(plant)).middle
    return middle[: plant.state_dim], middle[plant.state_dim :]


class Explorer:
    """Changes behaviour every so often, so that each one starts from where the others lead."""

    def __init__(self, plant: Plant, rng: np.random.Generator, is_shielded: bool, scale: Array) -> None:
        """`scale` is a typical size of each state. With no shield there is no model to aim by."""
        self._plant, self._rng, self._scale = plant, rng, scale
        self._low, self._high = input_box(plant)
        self._rules, self._is_shielded = rules_of(plant), is_shielded
        self._deck: list[Array] = []
        self._behaviours = [self._dithering]
        if is_shielded:
            self._behaviours = [self._holding, self._switching, self._dithering, self._pushing, self._pushing]
            self._behaviours += [self._approaching] * (not self._rules.has_plain_states)
        self._agent, self._steps_left = self._holding(), 0

    def __call__(self, state: Array, parameters: Array) -> Array:
        if not self._steps_left:
            self._agent = self._behaviours[self._rng.integers(len(self._behaviours))]()
            self._steps_left = self._log_uniform(_SHORTEST_SPELL, _LONGEST_SPELL)
        self._steps_left -= 1
        action = self._agent(state, parameters)
        if self._is_shielded or self._plant.input_constraints is None:
            return action
        return self._admissible(action, state, parameters)

    def _admissible(self, action: Array, state: Array, parameters: Array) -> Array:
        """Input constraints are hard, so they hold with no shield too."""
        for size in np.linspace(1.0, 0.0, _DRAWS):
            if (self._rules.input_values(state, action, parameters) <= 0).all():
                return action
            action = self._any_action(size)
        raise ValueError(
            f"No action was found that the input_constraints allow at the state {state}. Check their signs, "
            "or give a prior, so that a shield chooses the actions from the start."
        )

    def _log_uniform(self, least: int, most: int) -> int:
        return int(least * ((most + 1) / least) ** self._rng.random())

    def _corner(self) -> Array:
        if self._rules.actions is not None:
            return self._any_action(1.0)
        return random_corner(self._plant, self._rng)

    def _holding(self) -> Agent:
        corner = self._corner()
        return lambda state, parameters: corner

    def _switching(self) -> Agent:
        return self._changing_now_and_then(self._corner)

    def _dithering(self) -> Agent:
        """Actions from inside the input set, large or small: corners alone cannot tell a cube from a line."""
        size = self._rng.choice([0.25, 0.6, 1.0, 1.0])
        return self._changing_now_and_then(lambda: self._any_action(size))

    def _any_action(self, size: float) -> Array:
        """From that share of the input set. A finite one is dealt like cards, so that no action is missed."""
        if self._rules.actions is not None:
            self._deck = self._deck or list(self._rng.permutation(self._rules.actions))
            return self._deck.pop()
        middle, inputs = (self._low + self._high) / 2, self._plant.input_set
        for _ in range(_DRAWS):
            action = middle + size * (self._rng.uniform(self._low, self._high) - middle)
            if inputs.contains(action):
                return action
        if isinstance(inputs, Polytope):
            return self._rng.dirichlet(np.ones(len(corners := inputs.vertices()))) @ corners
        assert isinstance(inputs, Ellipsoid)
        offset = action - middle  # an ellipsoid fills little of its box in many dimensions
        return middle + size * self._rng.random() * offset * np.sqrt(
            inputs.level / (offset @ inputs.P @ offset)
        )

    def _changing_now_and_then(self, draw: Callable[[], Array]) -> Agent:
        chance, held = 1 / self._log_uniform(1, 8), [draw()]

        def act(state: Array, parameters: Array) -> Array:
            if self._rng.random() < chance:
                held[0] = draw()
            return held[0]

        return act

    def _pushing(self) -> Agent:
        """The corner that, if held, goes furthest along a direction, or either way to build up a swing."""
        rng, plant = self._rng, self._plant
        corners = distinct(self._corner, _CORNERS)
        direction = rng.normal(size=plant.state_dim) ** 3 / self._scale  # mostly along one or two states
        ahead, swings, middle = self._log_uniform(2, 6), rng.random() < 0.5, working_point(plant)[0]

        def act(state: Array, parameters: Array) -> Array:
            along = np.nan_to_num(
                (after_holding(plant, corners, ahead, state, parameters) - middle) @ direction
            )
            return corners[np.argmax(np.abs(along) if swings else along)]

        return act

    def _approaching(self) -> Agent:
        """The corner that, if held, comes nearest to breaking one constraint, such as an obstacle's."""
        corners = distinct(self._corner, _CORNERS)
        ahead, choice = self._log_uniform(2, 12), self._rng.random()

        def act(state: Array, parameters: Array) -> Array:
            states = after_holding(self._plant, corners, ahead, state, parameters)
            values = self._rules.state_values(states, parameters)
            return corners[np.argmax(np.nan_to_num(values[:, int(choice * values.shape[1])]))]

        return act
