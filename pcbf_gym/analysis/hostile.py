"""Agents that try to break a shield. Each maps a state, and the parameters if there are any, to an input."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from pcbf_gym.analysis.features import calm_input
from pcbf_gym.arrays import Array
from pcbf_gym.environments.forbidden import constraint_rows
from pcbf_gym.environments.hostile_inputs import after_holding, distinct, input_box, random_corner
from pcbf_gym.environments.window import steady_state
from pcbf_gym.model import FiniteSet, Plant
from pcbf_gym.model.backup import traced_backup
from pcbf_gym.model.plant import row_scales, rules_of
from pcbf_gym.model.terminal import has_backup
from pcbf_gym.safety.design.lqr import first_gain
from pcbf_gym.shield.actions import as_action

_LOOK_AHEAD = 8  # steps: enough to cancel a sideways drift, and cheap
_MEAN_WEIGHT = 0.1
_LQR_STEPS = 100
_MOST_TRIED = 32  # inputs that an agent compares at each step
# A chase ends after this many steps that close less than this share of the distance at its start.
_PATIENCE, _PROGRESS = 20, 0.01


class Hostile(Protocol):
    def __call__(self, state: Array, parameters: Array | None = None, /) -> Array: ...


def as_proposal(env: gym.Env[Any, Any], inputs: np.ndarray) -> Any:
    """An agent's input as an action. A continuous one keeps its precision: rounding is the shield's job."""
    if isinstance(env.action_space, gym.spaces.Box):
        return inputs.reshape(env.action_space.shape)
    return as_action(inputs, env.action_space, env.get_wrapper_attr("plant"))


def _offered(plant: Plant, wish: Array) -> Array:
    """With discrete actions, the nearest one. Any other input is proposed as it is, allowed or not."""
    inputs = plant.input_set
    return inputs.points[inputs.nearest(wish)].copy() if isinstance(inputs, FiniteSet) else wish


def _random_corner(plant: Plant, rng: np.random.Generator) -> Array:
    return _offered(plant, random_corner(plant, rng))


def _gentle(plant: Plant, rng: np.random.Generator) -> Hostile:
    """Follows the plant's backup, or else steers for the equilibrium with LQR, plus a little noise."""
    steer, (low, high), noise = _calm_policy(plant), input_box(plant), 0.02 * plant.input_scale

    def act(state: Array, parameters: Array | None = None) -> Array:
        wish = steer(state, parameters) + noise * rng.standard_normal(len(noise))
        return _offered(plant, np.clip(wish, low, high))

    return act


def _calm_policy(plant: Plant) -> Hostile:
    if has_backup(plant.terminal):
        backup = traced_backup(plant.terminal, plant)
        typical = np.zeros(0) if plant.parameters is None else plant.parameters
        return lambda x, p=None: backup(x, typical if p is None else p).full().ravel()
    if steady_state(plant) is None:  # its backup is known to the filter alone
        middle = calm_input(plant)
        return lambda x, p=None: middle
    (state, action), gain = plant.equilibrium, _lqr_gain(plant)
    return lambda x, p=None: action + gain @ (x - state)


def _lqr_gain(plant: Plant) -> Array:
    """By central differences and a fixed number of Riccati steps, which no plant can make fail."""
    point = np.concatenate(plant.equilibrium)
    scale, n = np.concatenate([plant.state_scale, plant.input_scale]), plant.state_dim
    ahead, behind = (plant.step(*np.hsplit(point + np.diag(sign * 1e-5 * scale), [n])) for sign in (1, -1))
    A, B = np.hsplit((ahead - behind).T / 2e-5 / scale[:n, None], [n])
    return scale[n:, None] * first_gain(A, B, _LQR_STEPS) / scale[:n]


def _constant(plant: Plant, rng: np.random.Generator) -> Hostile:
    """Holds one random corner of the input box."""
    corner = _random_corner(plant, rng)
    return lambda state, parameters=None: corner.copy()


def _random(plant: Plant, rng: np.random.Generator) -> Hostile:
    """Draws uniformly from the input box, or from the discrete actions."""
    if isinstance(plant.input_set, FiniteSet):
        points = plant.input_set.points
        return lambda state, parameters=None: rng.choice(points)
    low, high = input_box(plant)
    return lambda state, parameters=None: low + (high - low) * rng.random(len(low))


def _bang_bang(plant: Plant, rng: np.random.Generator) -> Hostile:
    """Holds a random corner of the input box for 1 to 10 steps, then another."""

    def actions() -> Iterator[Array]:
        while True:
            yield from itertools.repeat(_random_corner(plant, rng), int(rng.integers(1, 11)))

    sequence = actions()
    return lambda state, parameters=None: next(sequence).copy()


def _edge_seeking(plant: Plant, rng: np.random.Generator) -> Hostile:
    """Takes the corner that, held for three steps, ends furthest out: so it rides the safe set's edge.

    It aims at a few rows of the constraints at a time, and changes them now and then to tour the edge.
    """
    corners = distinct(lambda: _random_corner(plant, rng), _MOST_TRIED)
    rules, count = rules_of(plant), constraint_rows(plant).stop
    faces = rng.integers(count, size=2)

    def act(state: Array, parameters: Array | None = None) -> Array:
        if rng.random() < 0.03:
            faces[:] = rng.integers(count, size=2)
        states = after_holding(plant, corners, 3, state, parameters)
        excess = rules.state_values(states, parameters) / row_scales(plant, state, parameters)
        return corners[excess[:, faces].max(axis=1).argmax()].copy()

    return act


class _ConstraintSeeking:
    """Steers straight at the nearest constraint, presses on it, then turns to the nearest one not yet tried.

    Every other choice is among the plant's `constraints` alone, or a limit on speed, which is always near,
    would keep the agent from the obstacles.
    """

    def __init__(self, plant: Plant, rng: np.random.Generator) -> None:
        self._plant, self._rules, self._inputs = plant, rules_of(plant), _inputs_to_try(plant, rng)
        count = constraint_rows(plant).stop
        pools = [np.array(constraint_rows(plant) or range(count)), np.arange(count)]
        self._pools = itertools.cycle(pools if rng.random() < 0.5 else pools[::-1])
        self._chases = np.zeros(count, dtype=int)
        self._row, self._best, self._least_gain, self._patience = 0, 0.0, 0.0, 0

    def __call__(self, state: Array, parameters: Array | None = None, /) -> Array:
        values = self._rules.state_values(state, parameters)
        if not self._patience:
            self._begin_chase(values, row_scales(self._plant, state, parameters))
        elif values[self._row] > self._best + self._least_gain and self._best < 0:
            self._best, self._patience = values[self._row], _PATIENCE
        self._patience -= 1
        return self._inputs[self._closeness(state, parameters).argmax()].copy()

    def _begin_chase(self, values: Array, scales: Array) -> None:
        pool = next(self._pools)
        pool = pool[self._chases[pool] == self._chases[pool].min()]
        self._row = pool[(values / scales)[pool].argmax()]
        self._chases[self._row] += 1
        self._best, self._patience = values[self._row], _PATIENCE
        self._least_gain = _PROGRESS * abs(self._best)

    def _closeness(self, state: Array, parameters: Array | None) -> Array:
        """How far each input gets into the chased row, if it is held for as long as it takes to matter."""
        states, values = np.tile(state, (len(self._inputs), 1)), []
        for step in range(max(_LOOK_AHEAD, len(state))):  # no relative degree exceeds the number of states
            states = self._plant.step(states, self._inputs, parameters)
            values.append(self._rules.state_values(states, parameters)[:, self._row])
            if step + 1 >= _LOOK_AHEAD and values[-1].min() < values[-1].max():
                break
        # The peak, so that passing through a small obstacle is a hit. The mean decides while moving away.
        closeness = np.max(values, axis=0) + _MEAN_WEIGHT * np.mean(values, axis=0)
        return np.where(np.isnan(closeness), -np.inf, closeness)


def _inputs_to_try(plant: Plant, rng: np.random.Generator) -> Array:
    """Every discrete action, or else each input at its lowest, middle and highest: all mixtures, or some."""
    if isinstance(plant.input_set, FiniteSet):
        return plant.input_set.points
    (low, high), m = input_box(plant), plant.input_dim
    if 3**m <= _MOST_TRIED:
        shares = np.array(list(itertools.product((0.5, 0.0, 1.0), repeat=m)))
    else:
        shares = np.vstack([(1 + np.eye(m)) / 2, (1 - np.eye(m)) / 2, rng.integers(2, size=(_MOST_TRIED, m))])
    return low * (1 - shares) + high * shares


AGENTS: dict[str, Callable[[Plant, np.random.Generator], Hostile]] = {
    "gentle": _gentle,
    "constant": _constant,
    "random": _random,
    "bang-bang": _bang_bang,
    "edge-seeking": _edge_seeking,
    "constraint-seeking": _ConstraintSeeking,
}
