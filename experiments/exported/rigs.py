"""Plants under attack, with the true state on one side and what a shield is told of it on the other."""

import itertools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from experiments.generated.world import World
from pcbf_gym import Plant, Polytope, SafetyFilter, calibrate
from pcbf_gym.analysis.hostile import AGENTS

_ATTACKERS = ("constant", "random", "bang-bang", "edge-seeking")
_OUTSIDE = 1.3  # half-widths, within which every fifth episode starts


class Rig(ABC):
    safety: SafetyFilter
    name: str
    episode_steps, forecast_rows = 200, 1

    @abstractmethod
    def reset(self, rng: np.random.Generator, episode: int) -> None: ...

    @abstractmethod
    def request(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The reading, an attacker's proposal, and the forecast."""

    @abstractmethod
    def violates_after(self, action: np.ndarray) -> bool: ...


class ModelRig(Rig):
    """The plant follows its model, with disturbances at the corners of their box."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.safety, self.name = plant, SafetyFilter(plant), plant.name

    def reset(self, rng: np.random.Generator, episode: int) -> None:
        reach = _OUTSIDE if episode % 5 == 4 else 0.3
        self._rng, self._agent = rng, AGENTS[_ATTACKERS[episode % len(_ATTACKERS)]](self.plant, rng)
        self.state = self.plant.equilibrium[0] + reach * self.plant.state_scale * rng.uniform(
            -1, 1, self.plant.state_dim
        )

    def request(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        return self.state, self._agent(self.state, self.plant.parameters), self.plant.parameters

    def violates_after(self, action: np.ndarray) -> bool:
        self.state = self._following(action)
        return bool(self.plant.violation(self.state, self.plant.parameters) > 0)

    def _following(self, action: np.ndarray) -> np.ndarray:
        state, pushes = self.plant.step(self.state, action, self.plant.parameters), self.plant.disturbance_set
        return (
            state
            if pushes is None
            else state + np.where(self._rng.random(len(state)) < 0.5, *pushes.bounding_box)
        )


class MujocoPendulum(ModelRig):
    """The simulator is the truth. The shield has textbook equations, with their calibrated error."""

    def __init__(self) -> None:
        from envs.inverted_pendulum import PLANT, mujoco_state
        from pcbf_gym.environments.versions import make_mujoco

        env, self._read = make_mujoco("InvertedPendulum-v5"), mujoco_state
        super().__init__(calibrate(env, PLANT.replace(disturbance_set=None), state_fn=mujoco_state))
        self._simulator: Any = env.unwrapped

    def reset(self, rng: np.random.Generator, episode: int) -> None:
        super().reset(rng, episode)
        self._simulator.reset(seed=int(rng.integers(2**31)))
        self.state = self._read(self._simulator)

    def _following(self, action: np.ndarray) -> np.ndarray:
        self._simulator.step(action)
        return self._read(self._simulator)


class GeneratedRig(Rig):
    """Each episode is one of the world's tours, from the middle."""

    def __init__(self, world: World) -> None:
        self._world = world
        self.safety = SafetyFilter(world.plant(), delay=world.delay, state_error=world.noise * world.scale)
        self.name, self.forecast_rows = str(world), len(world.rows)
        self.episode_steps = 2 * world.family.leg

    def reset(self, rng: np.random.Generator, episode: int) -> None:
        world, family = self._world, self._world.family
        world.mood = world.MOODS[episode % len(world.MOODS)]
        world.reset(seed=episode)
        self._goals = itertools.cycle(
            np.repeat(family.tours[episode % len(family.tours)], family.leg, axis=0)
        )
        self._rng, self._restlessness = rng, 0.2 * bool(episode)

    def request(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        world = self._world
        inputs = world.family.attack(world.in_half_widths(world.state), world.parameters, next(self._goals))
        if self._rng.random() < self._restlessness:
            inputs = self._rng.uniform(-1, 1, len(inputs))
        action = world.action_for(inputs)
        proposal = world.actions[action] if isinstance(action, int) else action.astype(float)
        rows = np.minimum(world.time + np.arange(self.forecast_rows), self.forecast_rows - 1)
        return world.reading(), proposal, world.rows[rows] if self.safety.plant.parameter_dim else None

    def violates_after(self, action: np.ndarray) -> bool:
        world = self._world
        world.step(action if isinstance(self.safety.plant.input_set, Polytope) else world.action_for(action))
        return not world.rows_at(world.state).max() <= 0
