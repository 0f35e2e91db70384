"""Checking that a controller keeps a set invariant, within the plant's constraints.

Every test is made about the set's own centre and against its own size, so offsets do not loosen it.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model import Ellipsoid, Polytope
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.terminal_set import affine_gain
from pcbf_gym.safety.tolerances import FLOAT64_NOISE, NO_ROOM, PROOF

SAMPLES = 4_000


class NotInvariantError(ValueError):
    """The set cannot serve as a terminal set."""


def verify(scaling: Scaling, region: Polytope | Ellipsoid, controller: ca.Function) -> bool:
    """True if invariance is proved, False if it only held on samples; raises if it does not hold."""
    if not np.isfinite(region.support(np.vstack([np.eye(region.dim), -np.eye(region.dim)]))).all():
        raise NotInvariantError("The terminal set must be bounded.")
    model, n = scaling.model, scaling.model.state_dim
    centre, shape = _centred(region, scaling.state_scale)
    stage, gain = np.append(centre, controller(centre).full()), affine_gain(controller)
    local = model.local(stage)
    closing = (
        np.vstack([np.eye(n), np.zeros((model.input_dim, n)) if gain is None else gain]) * scaling.state_scale
    )
    extent = shape.support(local.row_jacobians @ closing)
    noise = FLOAT64_NOISE * (np.abs(local.row_jacobians) @ np.abs(stage))
    sticks_out = model.linear_rows & (local.rows + extent > PROOF * extent + noise)
    if sticks_out[: model.soft_count].any():
        raise NotInvariantError("The terminal set reaches outside the state set. Shrink it.")
    if model.is_linear and gain is not None:
        if sticks_out.any():
            raise NotInvariantError(
                "The terminal controller needs inputs outside the input set. Shrink the terminal set."
            )
        loop = local.successor_jacobian @ closing / scaling.state_scale[:, None]
        noise = FLOAT64_NOISE * (np.abs(local.successor_jacobian) @ np.abs(stage)) / scaling.state_scale
        if _maps_into_itself(scaling, shape, loop, (local.successor - centre) / scaling.state_scale, noise):
            return True
    _check_samples(scaling, centre, shape, controller)
    return False


def _centred(region: Polytope | Ellipsoid, scale: Array) -> tuple[Array, Polytope | Ellipsoid]:
    """A point in the middle of `region`, and the region as seen from there, in units of `scale`."""
    if isinstance(region, Ellipsoid):
        return region.center, Ellipsoid(region.P * np.outer(scale, scale), region.level)
    middle = np.mean(region.bounding_box, axis=0)
    widths = np.linalg.norm(region.H * scale, axis=1)
    H, h = region.H * scale / widths[:, None], (region.h - region.H @ middle) / widths
    shift = np.zeros(len(middle)) if (h > 0).all() else Polytope(H, h)._inner_ball[0]
    return middle + scale * shift, Polytope(H, h - H @ shift)


def _maps_into_itself(
    scaling: Scaling, shape: Polytope | Ellipsoid, loop: Array, shift: Array, noise: Array
) -> bool:
    """For `d+ = loop d + shift + w`, where `shift` is known to within `noise`."""
    shift = np.where(np.abs(shift) <= noise, 0.0, shift)
    if isinstance(shape, Ellipsoid):
        # Only sufficient when the centre moves, so then the samples get the last word.
        L = shape._to_unit_ball
        stretch = np.linalg.norm(L @ loop @ np.linalg.inv(L), 2)
        holds = stretch + np.linalg.norm(L @ shift) <= 1 + PROOF
        if holds or stretch <= 1 + PROOF:
            return bool(holds)
    else:
        push = scaling.disturbance.support(shape.H).ravel()
        if (shape.support(shape.H @ loop) + shape.H @ shift + push <= shape.h * (1 + PROOF)).all():
            return True
    raise NotInvariantError(
        "The terminal set is not invariant under its controller"
        f"{'' if scaling.disturbance.is_zero else ' and the disturbances'}. "
        "Give Terminal(set, controller) one that keeps it, or use terminal='lqr_polytope'."
    )


def _check_samples(
    scaling: Scaling, centre: Array, shape: Polytope | Ellipsoid, controller: ca.Function
) -> None:
    model = scaling.model
    states = centre + scaling.state_scale * sample(shape)
    stages = np.hstack([states, controller(states.T).full().T])
    is_kept = model.rows(model.stage(stages).T).full() <= 0
    if not is_kept[: model.soft_count][~model.linear_rows[: model.soft_count]].all():
        raise NotInvariantError("The terminal set reaches past the plant's constraints. Shrink it.")
    admissible = is_kept.all(axis=0)
    if not admissible.all():
        state, action = np.split(stages[np.argmin(admissible)], [model.state_dim])
        raise NotInvariantError(
            f"At {state} the terminal controller needs {action}, outside the input set. "
            "Shrink the terminal set."
        )
    if isinstance(shape, Polytope):
        push = scaling.disturbance.support(shape.H).ravel()
        stays = ((model.successors(stages) - centre) / scaling.state_scale @ shape.H.T + push <= shape.h).all(
            axis=1
        )
    else:
        stays = shape.contains((model.successors(stages) - centre) / scaling.state_scale)
    if not stays.all():
        raise NotInvariantError(
            f"The terminal set is not invariant: its controller leaves it from {states[np.argmin(stays)]}. "
            "Shrink it, give Terminal(set, controller) another controller, or use terminal='steady_state'."
        )


def sample(shape: Polytope | Ellipsoid) -> Array:
    """Points of a bounded set around zero: half just inside its boundary, where invariance fails first."""
    rng = np.random.default_rng(0)
    rays = rng.normal(size=(SAMPLES, shape.dim))
    if isinstance(shape, Ellipsoid):
        rays = rays / np.linalg.norm(rays, axis=1, keepdims=True) @ np.linalg.inv(shape._to_unit_ball).T
    else:
        rays /= (rays @ shape.H.T / shape.h).max(axis=1, keepdims=True)
    return rays * np.minimum(rng.uniform(0, 2, (SAMPLES, 1)), 1 - NO_ROOM)
