"""What a plan must withstand: scenarios of errors to roll out, and room to keep at each stage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcbf_gym.model.arrays import Array
from pcbf_gym.model.description import Spread
from pcbf_gym.safety.finite.policies import Feedback
from pcbf_gym.safety.frame import SHORTEST_REACH, Frame
from pcbf_gym.safety.options import Options
from pcbf_gym.safety.tolerances import FLOAT32_STEP, NO_ROOM

MOST_SCENARIOS = 16
_STAGES = 400  # margins grow no further
_ROUNDINGS = 4  # of float32 in each step: the state, its reading, and a simulator's own arithmetic
_MOST_ROUNDING_MARGIN = 1e-3  # in the frame's units: feedback has taken over before an error grows so far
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
    frame, share = feedback.frame, reserve or 0.0
    n, scale = frame.model.state_dim, frame.state_scale
    offsets, pushes = np.hsplit(_scenarios(frame, options.state_error / scale) * np.tile(scale, 2), 2)
    one_push = _box(frame.disturbance)
    growth = np.minimum(_tube(frame, frame.disturbance), np.maximum(_jitter(feedback), one_push))
    margins = share * growth * scale
    margins[1:] += options.margin
    one_step = rounding(frame)
    most = np.maximum(_MOST_ROUNDING_MARGIN, 2 * one_step)
    roundings = scale * np.minimum(_tube(frame, Spread.of_segments(np.diag(one_step))), most)
    guards = np.vstack([margins[1:], margins[-1:]]) + (1 + share * _EXTRA_PUSH) * one_push * scale
    on_inputs = np.broadcast_to(roundings[-1], (_STAGES, n))
    return Caution(
        offsets=(1 + share * _EXTRA_MISREADING) * offsets,
        pushes=(1 + share * _EXTRA_PUSH) * pushes,
        room=np.stack([margins, roundings * (reserve is not None), guards, on_inputs], axis=1),
    )


def _box(spread: Spread) -> Array:
    axes = np.eye(len(spread.segments))
    return np.maximum(spread.support(axes), spread.support(-axes)).ravel()


def _powers(frame: Frame, count: int) -> Array:
    """Of the slope at rest. An unstable mode stops growing far above any margin's cap."""
    powers, slope = [np.eye(len(frame.A))], np.nan_to_num(frame.A)
    for _ in range(count - 1):
        powers.append((slope @ powers[-1]).clip(-1 / NO_ROOM, 1 / NO_ROOM))
    return np.array(powers)


def _tube(frame: Frame, spread: Spread) -> Array:
    """What errors add to each state by each stage, if the actions stay as they are."""
    powers = _powers(frame, _STAGES - 1)
    growth = np.maximum(spread.support(powers), spread.support(-powers))[..., 0]
    return np.vstack([np.zeros(len(frame.A)), growth.cumsum(axis=0)])


def _jitter(feedback: Feedback) -> Array:
    """How far each state moves if a switch comes one step late, before the policy can answer."""
    frame = feedback.frame
    effects = _powers(frame, frame.model.state_dim + 1) @ np.nan_to_num(frame.B)
    return np.abs(effects).max(axis=0) @ feedback.spacing


def rounding(frame: Frame) -> Array:
    """What float32 can add to each state in one step, in the frame's units."""
    n = frame.model.state_dim
    bounds = np.abs([frame.bounds.low[:n], frame.bounds.high[:n]])
    size = np.where(np.isfinite(bounds), bounds, np.abs(frame.rest.point[:n])).max(axis=0) / frame.state_scale
    # A narrow range far from zero cannot be kept in float32 at all, and must not lose its room for it.
    affordable = _MOST_ROUNDING_MARGIN * frame.bounds.size[:n] / frame.state_scale
    return np.minimum(_ROUNDINGS * FLOAT32_STEP * np.maximum(size, 1.0), affordable)


def _scenarios(frame: Frame, misreading: Array) -> Array:
    """Rows of `(offset, push)`: none at all, and then the worst for each row, soon and in the long run."""
    model, n, spread = frame.model, frame.model.state_dim, frame.disturbance
    if spread.is_zero and not misreading.any():
        return np.zeros((1, 2 * n))
    slopes = np.vstack([local.row_slopes[: model.soft_count, :n] for local in frame.samples])
    slopes = np.unique(np.nan_to_num(slopes) * frame.state_scale, axis=0)
    powers = _powers(frame, SHORTEST_REACH)
    late = powers.sum(axis=0)
    # The late response settles ties among the corners that are worst at once.
    directions = np.vstack([slopes @ (np.eye(n) + 1e-3 * late / np.abs(late).max()), slopes @ late])
    pushes = np.sign(directions @ spread.segments) @ spread.segments.T
    if spread.corners.size:
        pushes += spread.corners.T[(directions @ spread.corners).argmax(axis=1)]
    return _far_apart(np.hstack([np.sign(directions) * misreading, pushes]))


def _far_apart(points: Array) -> Array:
    """Zero, and then each time the point farthest from those taken."""
    unit = np.maximum(np.abs(points).max(axis=0), np.finfo(float).tiny)
    taken, distances = [np.zeros(points.shape[1])], np.linalg.norm(points / unit, axis=1)
    while len(taken) <= MOST_SCENARIOS and distances.max() > NO_ROOM:
        taken.append(points[distances.argmax()])
        distances = np.minimum(distances, np.linalg.norm((points - taken[-1]) / unit, axis=1))
    return np.array(taken)
