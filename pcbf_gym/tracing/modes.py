"""How fast an ODE moves, across the states that matter. Eigenvalues are the same in any units."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pcbf_gym.arrays import Array
from pcbf_gym.sets.convex import Polytope, working_bounds
from pcbf_gym.sets.hulls import ROUNDING
from pcbf_gym.tracing.linearity import is_affine

Modes = NDArray[np.complex128]  # eigenvalues of the ODE's Jacobian, times dt: one row a sample

_SAMPLES = 128
_INSET = 0.02  # of a range: keeps samples off its very edge, where a square root has no slope
_HALF_CHORD = 0.9 * _INSET  # as long as a secant can be without touching the edge
_FAR = 1e3  # a range this many times wider than what the inputs can reach is as good as open
_PROBES = 8  # held inputs, with which to see where the plant goes
_SETTLING_STEPS = 20  # for an arbitrary start to be forgotten, if it is stiff there
_PLAN_STEPS = 20  # about as far as a plan looks ahead
_REACH_STEPS = 100  # well beyond that
_NEWTON_ITERATIONS, _ROUGHLY = 10, 0.1  # of a step: paths only give orders of magnitude


def sample_modes(
    rate: ca.Function, dt: float, state_set: Polytope, input_set: Polytope
) -> tuple[Modes, Modes]:
    """The modes by Jacobians and by secants, at samples where the ODE is finite."""
    ode, rng = _Ode(rate, dt), np.random.default_rng(0)
    if is_affine(rate):
        modes = _eigenvalues(ode.linearised(np.zeros((1, state_set.dim)), np.zeros((1, input_set.dim)))[1])
        return modes, modes
    inputs = _scattered(input_set, *_finite_window(input_set), rng)
    low, high = _state_window(ode, state_set, inputs)
    states = _scattered(state_set, low, high, rng)
    inputs = rng.permutation(inputs)
    exact = ode.linearised(states, inputs)[1]
    secants = np.where(high > low, ode.secants(states, inputs, _HALF_CHORD * (high - low)), exact)
    return _eigenvalues(exact), _eigenvalues(secants)


@np.errstate(all="ignore")  # the ODE may overflow
def working_box(
    rate: ca.Function, dt: float, state_set: Polytope, input_set: Polytope
) -> tuple[Array, Array]:
    """Around `(x, u)`. Along an open side it ends where the inputs take the plant."""
    inputs, states = _finite_window(input_set), working_bounds(state_set)
    if not np.isfinite(states).all():
        held = _scattered(input_set, *inputs, np.random.default_rng(0))
        states = _state_window(_Ode(rate, dt), state_set, held)
    return np.append(states[0], inputs[0]), np.append(states[1], inputs[1])


class _Ode:
    """`dt` times the rate and its Jacobian, for rows of states and inputs."""

    def __init__(self, rate: ca.Function, dt: float) -> None:
        x, u = rate.sx_in()
        change = dt * rate(x, u)
        self._change = ca.Function("change", [x, u], [change])
        self._linearised = ca.Function("linearised", [x, u], [change, ca.jacobian(change, x).T])

    def linearised(self, states: Array, inputs: Array) -> tuple[Array, Array]:
        changes, jacobians = self._linearised(states.T, inputs.T)
        return changes.full().T, jacobians.full().T.reshape(*states.shape, -1)

    def secants(self, states: Array, inputs: Array, half_chords: Array) -> Array:
        differences = [
            (self._change((states + step).T, inputs.T) - self._change((states - step).T, inputs.T)).full().T
            for step in np.diag(half_chords)
        ]
        return np.stack(differences, axis=-1) / (2 * half_chords)

    def paths(self, start: Array, inputs: Array, steps: int, low: Array, high: Array) -> Array:
        """Steps by inputs by states, held within the bounds."""
        path = [np.tile(start, (len(inputs), 1))]
        for _ in range(steps):
            path.append(self._implicit_step(path[-1], inputs, low, high))
        return np.array(path)

    def _implicit_step(self, start: Array, inputs: Array, low: Array, high: Array) -> Array:
        """Backward Euler is rough, but stable however stiff the ODE is."""
        states, identity = start, np.eye(start.shape[1])
        for iteration in range(_NEWTON_ITERATIONS):
            changes, jacobians = map(_finite_or_zero, self.linearised(states, inputs))
            systems, residuals = identity - jacobians, start + changes - states
            # It would turn a fast-growing mode back, so such a state takes one forward step.
            grows = np.linalg.slogdet(systems)[0] <= 0
            systems[grows], residuals[grows] = identity, residuals[grows] * (iteration == 0)
            moves = _finite_or_zero(np.asarray(np.linalg.solve(systems, residuals[..., None])[..., 0], float))
            before, states = states, np.clip(states + moves, low, high)
            if (
                np.abs(states - before) <= _ROUGHLY * np.abs(states - start) + ROUNDING * np.abs(states)
            ).all():
                break
        return states


def _state_window(ode: _Ode, state_set: Polytope, inputs: Array) -> tuple[Array, Array]:
    """The bounds; where one is open or far, how far the plant gets before it meets another."""
    low, high = working_bounds(state_set)
    start = _settled_state(ode, inputs.mean(axis=0), low, high)
    paths = ode.paths(start, inputs[:_PROBES], _REACH_STEPS, low, high)
    is_steered = np.ptp(paths, axis=1).any(axis=0)
    far = np.where(is_steered, _FAR * np.ptp(paths, axis=(0, 1)), np.inf)
    meets_bound = ((paths[1:_PLAN_STEPS] == low) | (paths[1:_PLAN_STEPS] == high)).any(axis=-1)
    visited = np.vstack([*paths[:2], paths[2 : _PLAN_STEPS + 1][meets_bound.cumsum(axis=0) == 0]])
    return (
        np.where(start - low < far, low, visited.min(axis=0)),
        np.where(high - start < far, high, visited.max(axis=0)),
    )


def _settled_state(ode: _Ode, held_input: Array, low: Array, high: Array) -> Array:
    """Each state where it is slowest on a path from the middle, which for an open state is arbitrary."""
    middle = np.where(np.isfinite(high - low), (low + high) / 2, np.clip(0.0, low, high))
    path = ode.paths(middle, held_input[None], _SETTLING_STEPS, low, high)[:, 0]
    speeds = np.abs(ode.linearised(path, np.tile(held_input, (len(path), 1)))[0])
    return path[np.nan_to_num(speeds, nan=np.inf).argmin(axis=0), np.arange(len(middle))]


def _finite_window(input_set: Polytope) -> tuple[Array, Array]:
    """An input with a huge bound has no scale of its own, so it gets 1."""
    low, high = working_bounds(input_set)
    nearest = np.clip(0.0, low, high)
    return np.where(np.isfinite(low), low, nearest - 1), np.where(np.isfinite(high), high, nearest + 1)


def _scattered(region: Polytope, low: Array, high: Array, rng: np.random.Generator) -> Array:
    """Points of `region`, near the corners of the window first, in opposite pairs, and then all over it."""
    shares = rng.random((_SAMPLES, region.dim))
    shares[0] = 0.0
    shares[1::2] = 1 - shares[::2]
    shares[: _SAMPLES // 4] = shares[: _SAMPLES // 4].round()
    points = low + (high - low) * (_INSET + (1 - 2 * _INSET) * shares)
    return points if region.is_box else _pulled_inside(region, points)


def _pulled_inside(region: Polytope, points: Array) -> Array:
    inside = points[region.contains(points)]
    centre = inside.mean(axis=0) if len(inside) else region._inner_ball[0]
    overshoots = ((points - centre) @ region.H.T / (region.h - region.H @ centre)).max(axis=1)
    return centre + (points - centre) / np.maximum(overshoots / (1 - 2 * _INSET), 1.0)[:, None]


def _eigenvalues(jacobians: Array) -> Modes:
    """Zeros where the Jacobian is not finite, which says nothing of stiffness."""
    is_finite = np.isfinite(jacobians).all(axis=(1, 2), keepdims=True)
    return np.linalg.eigvals(np.where(is_finite, jacobians, 0.0)).astype(complex)


def _finite_or_zero(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
