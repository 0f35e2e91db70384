"""What a plan must withstand: scenarios of errors to roll out, and room to keep at each stage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.design.scaling import SHORTEST_REACH, Scaling
from pcbf_gym.safety.finite.policies import Feedback
from pcbf_gym.safety.options import Options
from pcbf_gym.safety.tolerances import FLOAT32_STEP, NO_ROOM
from pcbf_gym.sets.error_set import ErrorSet

MOST_SCENARIOS = 16
_DIRECTIONS = 256  # in which corners are sought: enough to find each of sixteen
_STAGES = 400  # margins grow no further
_ROUNDINGS = 4  # of float32 in each step: the state, its reading, and a simulator's own arithmetic
_MOST_ROUNDING_MARGIN = 1e-3  # in scaled units: feedback has taken over before an error grows so far
_EXTRA_PUSH = 0.2  # of the disturbances, in the reserve
# A reading is off by the bound, the next may be off the other way, and the state is sought around that one.
_EXTRA_MISREADING = 2.0


@dataclass(frozen=True)
class Caution:
    """Each scenario starts off by a row of `offsets`, and adds that row of `pushes` at every step.

    `room` has the `Stage`'s argument of that name for each stage; the last holds from then on.
    """

    offsets: Array
    pushes: Array
    room: Array


def caution(feedback: Feedback, options: Options, reserve: float | None) -> Caution:
    """With no `reserve`, what `safe` means. With a share of it, from 0 to 1, what lets an action pass."""
    scaling, share = feedback.scaling, reserve or 0.0
    n, scale = scaling.model.state_dim, scaling.state_scale
    offsets, pushes = np.hsplit(_scenarios(scaling, options.state_error / scale) * np.tile(scale, 2), 2)
    one_push = _box(scaling.disturbance)
    growth = np.minimum(_tube(scaling, scaling.disturbance), np.maximum(_jitter(feedback), one_push))
    margins = share * growth * scale
    margins[1:] += options.margin
    one_step = rounding(scaling)
    most = np.maximum(_MOST_ROUNDING_MARGIN, 2 * one_step)
    roundings = scale * np.minimum(_tube(scaling, ErrorSet.of_segments(np.diag(one_step))), most)
    guards = np.vstack([margins[1:], margins[-1:]]) + (1 + share * _EXTRA_PUSH) * one_push * scale
    on_inputs = np.broadcast_to(roundings[-1], (_STAGES, n))
    return Caution(
        offsets=(1 + share * _EXTRA_MISREADING) * offsets,
        pushes=(1 + share * _EXTRA_PUSH) * pushes,
        room=np.stack([margins, roundings * (reserve is not None), guards, on_inputs], axis=1),
    )


def _box(spread: ErrorSet) -> Array:
    axes = np.eye(len(spread.segments))
    return np.maximum(spread.support(axes), spread.support(-axes)).ravel()


def _powers(scaling: Scaling, count: int) -> Array:
    """Of the slope at rest. An unstable mode stops growing far above any margin's cap."""
    powers, slope = [np.eye(len(scaling.A))], np.nan_to_num(scaling.A)
    for _ in range(count - 1):
        powers.append((slope @ powers[-1]).clip(-1 / NO_ROOM, 1 / NO_ROOM))
    return np.array(powers)


def _tube(scaling: Scaling, spread: ErrorSet) -> Array:
    """What errors add to each state by each stage, if the actions stay as they are."""
    powers = _powers(scaling, _STAGES - 1)
    growth = np.maximum(spread.support(powers), spread.support(-powers))[..., 0]
    return np.vstack([np.zeros(len(scaling.A)), growth.cumsum(axis=0)])


def _jitter(feedback: Feedback) -> Array:
    """How far each state moves if a switch comes one step late, before the policy can answer."""
    scaling = feedback.scaling
    effects = _powers(scaling, scaling.model.state_dim + 1) @ np.nan_to_num(scaling.B)
    return np.abs(effects).max(axis=0) @ feedback.spacing


def rounding(scaling: Scaling) -> Array:
    """What float32 can add to each state in one step, in scaled units."""
    n = scaling.model.state_dim
    bounds = np.abs([scaling.bounds.low[:n], scaling.bounds.high[:n]])
    size = (
        np.where(np.isfinite(bounds), bounds, np.abs(scaling.rest.point[:n])).max(axis=0)
        / scaling.state_scale
    )
    # A narrow range far from zero cannot be kept in float32 at all, and must not lose its room for it.
    affordable = _MOST_ROUNDING_MARGIN * scaling.bounds.size[:n] / scaling.state_scale
    return np.minimum(_ROUNDINGS * FLOAT32_STEP * np.maximum(size, 1.0), affordable)


def _scenarios(scaling: Scaling, misreading: Array) -> Array:
    """Rows of `(offset, push)`: none at all, the worst for each row soon and late, and then other corners.

    Under feedback, the worst corner for a row is often none of the obvious ones.
    """
    model, n = scaling.model, scaling.model.state_dim
    if scaling.disturbance.is_zero and not misreading.any():
        return np.zeros((1, 2 * n))
    jacobians = np.vstack([local.row_jacobians[: model.soft_count, :n] for local in scaling.samples])
    jacobians = np.unique(np.nan_to_num(jacobians) * scaling.state_scale, axis=0)
    late = _powers(scaling, SHORTEST_REACH).sum(axis=0)
    # The late response settles ties among the corners that are worst at once.
    obvious = np.vstack([jacobians @ (np.eye(n) + 1e-3 * late / np.abs(late).max()), jacobians @ late])
    unit = np.append(misreading, _box(scaling.disturbance))
    others = np.random.default_rng(0).normal(size=(_DIRECTIONS, n)) / _positive(unit[:n] + unit[n:])
    taken = np.zeros((1, 2 * n))
    for directions in (obvious, others):
        taken = _with_farthest(taken, _corners(scaling.disturbance, misreading, directions), _positive(unit))
    return taken


def _corners(spread: ErrorSet, misreading: Array, directions: Array) -> Array:
    """The `(offset, push)` that goes farthest in each direction."""
    pushes = np.copysign(1.0, directions @ spread.segments) @ spread.segments.T
    if spread.corners.size:
        pushes += spread.corners.T[(directions @ spread.corners).argmax(axis=1)]
    return np.hstack([np.copysign(misreading, directions), pushes])


def _with_farthest(taken: Array, points: Array, unit: Array) -> Array:
    """Adds the point farthest from those taken, for as long as there is room and a new one."""
    while len(taken) <= MOST_SCENARIOS:
        distances = np.linalg.norm((points[:, None] - taken) / unit, axis=2).min(axis=1)
        if distances.max() < NO_ROOM:
            break
        taken = np.vstack([taken, points[distances.argmax()]])
    return taken


def _positive(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
