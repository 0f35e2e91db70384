"""The policies that are worth simulating for a plant, and their numbers."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from pcbf_gym.arrays import Array
from pcbf_gym.safety.design.discrete.feedback import FEW_ACTIONS, Feedback, Numbers
from pcbf_gym.safety.design.discrete.moving_target import LEADS
from pcbf_gym.safety.design.discrete.steady import DEPENDENT
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.tolerances import NO_ROOM

_DISCOUNT = 1 - 1e-4  # lets the Riccati equation pass over a mode that feedback cannot move at rest
_INPUT_WEIGHTS = (0.01, 1.0, 30.0, 1000.0)  # against what an input's first effects cost
_POSITION_WEIGHTS = (1.0, 0.05, 20.0)  # on the directions in which steady states slide
_SWINGS = (0.6, 0.35)  # shares of their room that inner states may use on the way
_SHARES_OF_THE_WAY = (1.0, 0.9, 0.7, 0.4)  # from the middle to the last steady state
_LEASHES = (0.1, 1.0)  # in scaled units
_DISTANCES_AHEAD, _STEPS_AHEAD = (0.03, 0.1, 0.3), (1.0, 4.0)  # the first in scaled units
_SWING_OF_A_STEP, _TIE_BREAK = 0.1, 0.02  # about how far an action turns a vehicle, and what that may cost
_MOST_ENDS = 4
MIDDLE, _END, _STOPS = "steers to the middle", "steers to one end of the range", "stops where it is"
BACKUP = "the given backup"
_STOPPING_FAMILY = -1


@dataclass(frozen=True, eq=False)
class Policy:
    """Of a `family`, the first that keeps the plant safe is kept, even if others do better."""

    purpose: str
    numbers: Array
    family: int | None = None


class _Aim(NamedTuple):
    """In scaled units. `step` leads from the scaling's steady state to the target."""

    weights: Array
    input_weight: float = _INPUT_WEIGHTS[0]
    step: Array | float = 0.0
    swing: float = np.inf
    integrates: bool = False
    leash: float = 0.0
    lead: int = 0  # the last that is heeded


def policies_to_try(feedback: Feedback, has_errors: bool) -> Iterator[Policy]:
    steady, scaling, n = feedback.steady, feedback.scaling, feedback.scaling.model.state_dim
    sliding = np.eye(n) - steady.unrest
    has_both = steady.unrest.trace() > 0.5 and sliding.trace() > 0.5
    costs = [steady.unrest + each * sliding for each in _POSITION_WEIGHTS[: None if has_both else 1]]
    swings = [*_SWINGS * bool(steady.outer.any()), np.inf]
    for swing, weights, input_weight in itertools.product(swings, costs, _INPUT_WEIGHTS):
        yield Policy(MIDDLE, _numbers(feedback, _Aim(weights, input_weight, swing=swing)))
    if feedback.holds_a_point_ahead:
        yield from _holding_a_point_ahead(feedback)
    if has_both:
        yield from _stopping(feedback, costs, has_errors)
    for action in feedback.actions.points[feedback.actions.far_apart(FEW_ACTIONS)]:
        step = np.append(np.zeros(n), (action - scaling.rest.point[n:]) / scaling.input_scale)
        yield Policy("holds one action", _numbers(feedback, _Aim(np.zeros((n, n)), step=step)))
    yield from _for_other_parameters(feedback, _Aim(costs[-1], swing=swings[0]))


def backup_policy(feedback: Feedback) -> Policy:
    """A user's backup needs no numbers but a target, away from which the scenarios push."""
    n = feedback.scaling.model.state_dim
    return Policy(BACKUP, _numbers(feedback, _Aim(np.zeros((n, n)))))


def _stopping(feedback: Feedback, costs: list[Array], has_errors: bool) -> Iterator[Policy]:
    """Braking works however weak the parameters make it. Errors need a position held too, or it drifts."""
    model = feedback.scaling.model
    family = _STOPPING_FAMILY if model.successor_pattern[:, model.size :].any() else None
    for leash, weights in itertools.product(_LEASHES * has_errors, costs[:2]):
        yield Policy(_STOPS, _numbers(feedback, _Aim(weights, leash=leash)), family)
    for input_weight, integrates in itertools.product(_INPUT_WEIGHTS[:2], (True, False)):
        aim = _Aim(feedback.steady.unrest, input_weight, integrates=integrates)
        yield Policy(_STOPS, _numbers(feedback, aim), family)


def _holding_a_point_ahead(feedback: Feedback) -> Iterator[Policy]:
    """In a wind the vehicle then swings round that point like a weathervane."""
    scaling, n, m = feedback.scaling, feedback.scaling.model.state_dim, feedback.scaling.model.input_dim
    for distance, steps in itertools.product(_DISTANCES_AHEAD, _STEPS_AHEAD):
        numbers = Numbers(
            target=scaling.rest.point,
            root=scaling.sliding / scaling.state_scale / (_SWING_OF_A_STEP * abs(distance)),
            input_weight=_TIE_BREAK,
            gain=np.zeros((m, n)),
            demand=np.zeros((m, n)),
            integrator=np.zeros((m, n)),
            leash=np.where(np.diag(scaling.sliding) > 0.5, abs(distance), NO_ROOM) * scaling.state_scale,
            heeds=np.arange(len(LEADS)) == 0,
            ahead=np.array([distance, steps]),
        )
        yield Policy("stops, and holds a point ahead of it", _flat(numbers))


def _for_other_parameters(feedback: Feedback, aim: _Aim) -> Iterator[Policy]:
    """Samples have the typical parameters, so they cannot tell what a forecast will call for."""
    steady, moving = feedback.steady, feedback.moving
    for lead in range(2, len(LEADS)) if moving.follows_bounds else ():
        yield Policy(MIDDLE, _numbers(feedback, aim._replace(lead=lead)), lead)
    shares = _SHARES_OF_THE_WAY if moving.moves else _SHARES_OF_THE_WAY[-2:-1]
    for (index, end), share in itertools.product(enumerate(steady.ends()[:_MOST_ENDS]), shares):
        family = len(LEADS) + index if moving.moves else None
        yield Policy(_END, _numbers(feedback, aim._replace(step=share * end)), family)


def _numbers(feedback: Feedback, aim: _Aim) -> Array:
    """Scores are scaled so that a step to the next action costs about one."""
    scaling, spacing = feedback.scaling, feedback.spacing
    # A price on pending actions would be one on the input, and make the policy too lazy to settle.
    weights = aim.weights * np.outer(~feedback.steady.pending, ~feedback.steady.pending)
    input_weight = aim.input_weight * _first_effects(scaling, weights)
    values, vectors = np.linalg.eigh(_cost_matrix(scaling, weights, input_weight))
    root = np.sqrt(values.clip(0.0))[:, None] * vectors.T
    effects = root @ np.nan_to_num(scaling.B)
    curvature = input_weight * np.eye(len(spacing)) + effects.T @ effects
    gain = -np.linalg.solve(curvature, effects.T)
    unit = max(float((np.diag(curvature) * spacing**2).max()) ** 0.5, NO_ROOM)
    on_states = gain @ root @ np.nan_to_num(scaling.A)
    affordable = np.abs(on_states) @ feedback.steady.inner_room
    affordable = np.where(affordable > NO_ROOM, affordable, np.inf) * aim.swing
    numbers = Numbers(
        target=scaling.rest.point + aim.step * scaling.scale,
        root=root / scaling.state_scale / unit,
        input_weight=input_weight / unit**2,
        gain=gain * unit * scaling.input_scale[:, None],
        demand=on_states / affordable[:, None] / scaling.state_scale,
        integrator=aim.integrates * np.linalg.pinv(effects / unit, DEPENDENT),
        leash=aim.leash * scaling.state_scale,
        heeds=np.arange(len(LEADS)) <= aim.lead,
        ahead=np.zeros(2),
    )
    return _flat(numbers)


def _flat(numbers: Numbers) -> Array:
    return np.concatenate([np.ravel(part, order="F") for part in numbers])


def _first_effects(scaling: Scaling, weights: Array) -> float:
    """The largest cost that one unit of input causes at one of the next few stages, or else one."""
    effects, costs = np.nan_to_num(scaling.B), []
    for _ in range(scaling.model.state_dim):
        costs.append(np.diag(effects.T @ weights @ effects).max())
        effects = np.nan_to_num(scaling.A) @ effects
    return float(max(costs)) if max(costs) > NO_ROOM**2 else 1.0


def _cost_matrix(scaling: Scaling, weights: Array, input_weight: float) -> Array:
    """Where the Riccati equation has no solution, the running cost still makes a policy to try."""
    settled = scaling.rest.settled
    block, cost = np.ix_(settled, settled), (weights + weights.T) / 2 * np.outer(settled, settled)
    if cost.any():
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):
            own = input_weight * np.eye(scaling.model.input_dim)
            cost[block] = solve_discrete_are(
                _DISCOUNT * scaling.A[block], scaling.B[settled], cost[block], own
            )
    return cost
