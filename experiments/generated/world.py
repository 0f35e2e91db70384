"""A family crossed with features, in random units: the plant that a shield is given, and the true world."""

import itertools
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from experiments.generated.families import TRUE_PARAMETERS, Car, Family, Glider, Mass, Tank, Wheeled
from pcbf_gym import FiniteSet, PCBFShield, Plant, Polytope, Terminal, keep_out

_COMMON = {"discrete": 0.35, "backup": 0.35, "parameters": 0.3, "delay": 0.25}
_ERRORS = {"disturbance": 0.35, "noise": 0.25, "forecast": 0.2}
# Each family's share of the plants, and the odds of each feature. A backup with no feedback gets no errors.
_FAMILIES: dict[type[Family], tuple[float, dict[str, float]]] = {
    Mass: (0.6, _COMMON | _ERRORS | {"obstacles": 0.25}),
    Tank: (0.15, _COMMON | _ERRORS | {"forecast": 0.5}),
    Car: (0.15, _COMMON | {"backup": 0.7}),
    Glider: (0.1, _COMMON | {"backup": 1.0}),
    Wheeled: (
        0.0,
        {
            "discrete": 0.1,
            "parameters": 0.3,
            "delay": 0.25,
            "disturbance": 0.85,
            "noise": 0.2,
            "obstacles": 0.4,
        },
    ),
}
_LEVELS = ([-1.0, 0.0, 1.0], [-1.0, 0.0, 1.0], [-1.0, 1.0], [-1.0, -0.5, 0.0, 0.5, 1.0])
LONGEST_STOP = 1000


class World(gym.Env[Any, Any]):
    """Its disturbance and its noise lie at corners of their bounds, chosen as `mood` says."""

    MOODS = ("outwards", "with the motion", "at random")

    def __init__(self, rng: np.random.Generator, kind: type[Family] | None = None) -> None:
        kind = (
            kind or list(_FAMILIES)[rng.choice(len(_FAMILIES), p=[share for share, _ in _FAMILIES.values()])]
        )
        self.features = features = {name for name, odds in _FAMILIES[kind][1].items() if rng.random() < odds}
        self.family = family = kind(rng, _steps_to_stop(rng, kind, features), features)
        n, is_bounded = len(family.low), np.isfinite(family.low)
        self.scale = np.where(is_bounded, 10 ** rng.uniform(-2, 2, n), 1.0)
        self.offset = is_bounded * self.scale * rng.choice([0, 0, 1, -3], n)
        self.pushes = rng.uniform(0.02, 0.15) * family.forced if "disturbance" in features else np.zeros(n)
        self.noise = rng.uniform(0.01, 0.1) * family.travel if "noise" in features else np.zeros(n)
        self.delay = int(rng.integers(1, 4 if family.steps > 12 else 2)) * ("delay" in features)
        self.typical = np.array(
            [rng.choice([0.7, 2.0, 4.0]), 0.0, -1.0] if "parameters" in features else TRUE_PARAMETERS
        )
        self.rows = self._forecast(rng)
        self.levels = _LEVELS[rng.integers(len(_LEVELS))]
        self.actions = np.array(list(itertools.product(self.levels, repeat=family.inputs)))
        self.observation_space, self.action_space = gym.spaces.Discrete(1), self._action_space()
        self.start, self.mood = np.zeros(n), self.MOODS[0]

    def _forecast(self, rng: np.random.Generator) -> np.ndarray:
        """A load's peak comes as an attacker nears its first bound, and a better grip ends with it."""
        rows = np.array([TRUE_PARAMETERS])
        if "forecast" in self.features:
            steps = self.family.steps
            before, peak = min(int(steps * rng.uniform(1, 2)), 150), min(steps // 2, 50)
            rows = np.repeat(rows, before + peak + 1, axis=0)
            rows[:before, 0], rows[before:-1, 1] = max(self.typical[0] / 2, 1.0), self.family.peak_load
        return rows

    def _action_space(self) -> gym.Space[Any]:
        if "discrete" in self.features:
            return gym.spaces.Discrete(len(self.actions))
        return gym.spaces.Box(-1, 1, (self.family.inputs,))

    def __str__(self) -> str:
        features = ", ".join(sorted(self.features)) or "plain"
        return f"{type(self.family).__name__.lower()}, {self.family.steps} steps to stop, {features}"

    def shielded(self) -> PCBFShield:
        noise = self.noise * self.scale
        return PCBFShield(self, self.plant(), World.reading, delay=self.delay, state_error=noise)

    def plant(self) -> Plant:
        family, ones, pushes = self.family, np.ones(self.family.inputs), self.pushes * self.scale
        has_parameters = bool(self.features & {"parameters", "forecast"})
        step, obstacles, backup = (
            each if has_parameters else _without_parameters(each)
            for each in (self._model, self._obstacle_rows, self._backup)
        )
        return Plant.discrete(
            step,
            state_set=Polytope.box(self.in_units(family.low), self.in_units(family.high)),
            input_set=FiniteSet(self.actions) if "discrete" in self.features else Polytope.box(-ones, ones),
            disturbance_set=Polytope.box(-pushes, pushes) if pushes.any() else None,
            constraints=obstacles if len(family.obstacles) else None,
            parameters=self.typical if has_parameters else None,
            terminal=Terminal(backup=backup) if "backup" in self.features else None,
        )

    def in_units(self, z: Any) -> Any:
        return self.offset + self.scale * np.asarray(z)

    def in_half_widths(self, x: Any) -> Any:
        return (x - self.offset) / self.scale

    def _model(self, x: Any, u: Any, p: Any) -> list[Any]:
        after = self.family.step(self.in_half_widths(x), u, p)
        return [offset + scale * z for offset, scale, z in zip(self.offset, self.scale, after, strict=True)]

    def _obstacle_rows(self, x: Any, p: Any) -> list[Any]:
        place = self.in_half_widths(x)[:2]
        return [keep_out.circle(place, [p[2] * a, b], radius) for a, b, radius in self.family.obstacles]

    def _backup(self, x: Any, p: Any) -> list[Any]:
        inputs = self.family.backup(self.in_half_widths(x), p)
        if "discrete" not in self.features:
            return inputs
        pairs = list(itertools.pairwise(self.levels))
        return [self.levels[0] + sum(np.where(u > (a + b) / 2, b - a, 0.0) for a, b in pairs) for u in inputs]

    def action_for(self, inputs: np.ndarray) -> Any:
        inputs = np.clip(inputs, -1, 1)
        if "discrete" in self.features:
            return int(np.square(self.actions - inputs).sum(axis=1).argmin())
        return inputs.astype(np.float32)

    def _inputs_of(self, action: Any) -> np.ndarray:
        return self.actions[action] if "discrete" in self.features else np.asarray(action, float)

    @property
    def parameters(self) -> np.ndarray:
        return self.rows[min(self.time, len(self.rows) - 1) :]

    def reading(self) -> np.ndarray:
        """The sensor makes light of what the disturbance does."""
        return self.state - self.noise * self.scale * self._signs() if self.noise.any() else self.state

    def _signs(self) -> np.ndarray:
        z, axes = self.in_half_widths(self.state), self.family.inputs
        if self.mood == "at random":
            return self.np_random.choice([-1.0, 1.0], len(z))
        return np.copysign(1.0, np.resize(z[:axes] if self.mood == "outwards" else z[-axes:], len(z)))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self.state, self.time = self.in_units(self.start), 0
        self.pending = deque([self._inputs_of(self.action_for(np.zeros(self.family.inputs)))] * self.delay)
        return 0, {}

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        self.pending.append(self._inputs_of(action))
        push = self.pushes * self.scale * self._signs() if self.pushes.any() else 0.0
        self.state = np.array(self._model(self.state, self.pending.popleft(), self.parameters[0])) + push
        self.time += 1
        return 0, 0.0, False, False, {}

    def expected(self) -> np.ndarray:
        """In half-widths: where the reading says that the next action will meet the plant."""
        z = self.in_half_widths(self.reading())
        for inputs in self.pending:
            z = self.family.step(z, inputs, self.parameters[0])
        return np.array(z)

    def rows_at(self, x: np.ndarray) -> np.ndarray:
        """Every `c(x)`, written out again so that a mistake in the plant's could hide nothing."""
        family = self.family
        rows = [(x - self.in_units(family.high)) / self.scale, (self.in_units(family.low) - x) / self.scale]
        if len(family.obstacles):
            distances = np.linalg.norm(self.in_half_widths(x)[:2] - family.obstacles[:, :2], axis=1)
            rows.append(family.obstacles[:, 2] - distances)
        return np.concatenate(rows)


def _steps_to_stop(rng: np.random.Generator, kind: type[Family], features: set[str]) -> int:
    """Only a policy at a plan's tail makes a long stop practical. On two axes it would take minutes."""
    fewest, most = 8, 25 if kind is Wheeled else 60
    if features & {"backup", "discrete"} and kind in (Mass, Car) and "obstacles" not in features:
        fewest, most = [(8, 60), (60, 300), (LONGEST_STOP, LONGEST_STOP)][rng.choice(3, p=[0.55, 0.3, 0.15])]
    return round(fewest * (most / fewest) ** rng.random())


def _without_parameters(function: Any) -> Any:
    """A plant counts a function's arguments to see whether it takes parameters."""
    if function.__name__ == "_model":
        return lambda x, u: function(x, u, TRUE_PARAMETERS)
    return lambda x: function(x, TRUE_PARAMETERS)
