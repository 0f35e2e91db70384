"""What a plan must withstand: scenarios of errors to roll out, and room to keep at each stage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.design.discrete.feedback import Feedback
from pcbf_gym.safety.design.scaling import SHORTEST_REACH, Scaling
from pcbf_gym.safety.tolerances import FLOAT32_STEP, NO_ROOM
from pcbf_gym.sets.error_set import ErrorSet

ROUNDING = 4 * FLOAT32_STEP  # in each step: the state, its reading, and a simulator's own arithmetic
_MOST_HELD = 16
_FIRST_HELD = 4  # come before the switching ones, so that the first few scenarios have both kinds
_MOST_MODES = 3
_LASTING_MODE = 0.5  # a mode that loses more in a step is gone before a disturbance can pump it
_DIRECTIONS = 256  # in which corners are sought: enough to find each of sixteen
_STAGES = 400  # margins grow no further
_MOST_ROUNDING_MARGIN = 1e-3  # in scaled units: feedback has taken over before an error grows so far
_LONG_ROUNDING_MARGIN = 1e-4  # of a state's range: what a thousand steps of braking in float32 can add
_EXTRA_PUSH = 0.2  # of the disturbances, in the reserve
# A reading is off by the bound, the next may be off the other way, and the state is sought around that one.
_EXTRA_MISREADING = 2.0


@dataclass(frozen=True)
class Scenarios:
    """A row for each. The first has no error.

    A held scenario adds its row of `pushes` at every step, and its readings are off by its `misreadings`.
    A switching one takes, at every step, the errors that go farthest along `steering @ (x - target)`.
    """

    misreadings: Array
    pushes: Array
    steering: Array
    names: list[str]

    def __len__(self) -> int:
        return len(self.names)

    @property
    def first_switching(self) -> int:
        return int(self.steering.any(axis=(1, 2)).argmax())


@dataclass(frozen=True)
class Reserve:
    """What is kept beyond the scenarios. `margins` and `guards` have a row a stage, and the last holds on."""

    margins: Array  # within which every row must hold
    guards: Array  # that a policy keeps clear of, if it can
    factors: Array  # on the disturbances, on the first reading's error, and on rounding


def reserve(feedback: Feedback, margin: Array, share: float | None) -> Reserve:
    """With no `share`, what `safe` means. With one from 0 to 1, what lets an action pass."""
    scaling, extra = feedback.scaling, share or 0.0
    one_push = _box(scaling.disturbance)
    growth = np.minimum(_tube(scaling, scaling.disturbance), np.maximum(_jitter(feedback), one_push))
    margins = extra * growth * scaling.state_scale
    margins[1:] += margin
    margins = margins[: 2 + np.flatnonzero(np.diff(margins, axis=0).any(axis=1)).max(initial=0)]
    guards = (
        np.vstack([margins[1:], margins[-1:]]) + (1 + extra * _EXTRA_PUSH) * one_push * scaling.state_scale
    )
    factors = [1 + extra * _EXTRA_PUSH, 1 + extra * _EXTRA_MISREADING, share is not None]
    return Reserve(margins.copy(), guards, np.array(factors, float))


def rounding(scaling: Scaling) -> Array:
    """The most that float32 is allowed to add to each state in one step."""
    n = scaling.model.state_dim
    bounds = np.abs([scaling.bounds.low[:n], scaling.bounds.high[:n]])
    size = np.where(np.isfinite(bounds), bounds, np.abs(scaling.rest.point[:n])).max(axis=0)
    # A narrow range far from zero cannot be kept in float32 at all, and must not lose its room for it.
    affordable = _MOST_ROUNDING_MARGIN * scaling.bounds.size[:n]
    return np.minimum(ROUNDING * np.maximum(size, scaling.state_scale), affordable)


def most_rounding(scaling: Scaling) -> Array:
    """The same over a whole plan."""
    of_range = _LONG_ROUNDING_MARGIN * scaling.bounds.size[: scaling.model.state_dim]
    return np.max([_MOST_ROUNDING_MARGIN * scaling.state_scale, of_range, 2 * rounding(scaling)], axis=0)


def scenarios(scaling: Scaling, state_error: Array) -> Scenarios:
    n, scale = scaling.model.state_dim, scaling.state_scale
    if scaling.disturbance.is_zero and not state_error.any():
        return Scenarios(np.zeros((1, n)), np.zeros((1, n)), np.zeros((1, n, n)), ["with no error"])
    held = _held(scaling, state_error / scale) * np.tile(scale, 2)
    switching = np.array(_steering(scaling)) / np.outer(scale, scale)
    places = [min(1 + _FIRST_HELD, len(held))] * len(switching)
    misreadings, pushes = np.hsplit(np.insert(held, places, 0.0, axis=0), 2)
    steering = np.insert(np.zeros((len(held), n, n)), places, switching, axis=0)
    return Scenarios(misreadings, pushes, steering, list(map(_name, misreadings, pushes, steering)))


def _name(misreading: Array, push: Array, steering: Array) -> str:
    if steering.any():
        return "under errors that switch so as to push the state away from rest"
    parts = [f"the disturbance held at {push}"] * bool(push.any())
    parts += [f"readings off by {-misreading}"] * bool(misreading.any())
    return "with " + (" and ".join(parts) or "no error")


def _steering(scaling: Scaling) -> list[Array]:
    """Gradients of what errors can pump up: each oscillation's energy, and the offset now and later."""
    slope = np.nan_to_num(scaling.A)
    values, vectors = np.linalg.eig(slope.T)
    is_swinging = (values.imag > NO_ROOM) | (values.real < 0) & (values.imag == 0)
    modes = [i for i in np.argsort(-np.abs(values)) if is_swinging[i] and abs(values[i]) > _LASTING_MODE]
    energies = [np.outer(vectors[:, i], vectors[:, i].conj()).real @ slope for i in modes[:_MOST_MODES]]
    later = _powers(scaling, SHORTEST_REACH)[-1]
    return [*energies, np.eye(len(slope)), *[later.T @ later] * bool(later.any())]


def _box(errors: ErrorSet) -> Array:
    axes = np.eye(len(errors.segments))
    return np.maximum(errors.support(axes), errors.support(-axes)).ravel()


def _powers(scaling: Scaling, count: int) -> Array:
    """Of the slope at rest. An unstable mode stops growing far above any margin's cap."""
    powers, slope = [np.eye(len(scaling.A))], np.nan_to_num(scaling.A)
    for _ in range(count - 1):
        powers.append((slope @ powers[-1]).clip(-1 / NO_ROOM, 1 / NO_ROOM))
    return np.array(powers)


def _tube(scaling: Scaling, errors: ErrorSet) -> Array:
    """What errors add to each state by each stage, if the actions stay as they are."""
    powers = _powers(scaling, _STAGES - 1)
    growth = np.maximum(errors.support(powers), errors.support(-powers))[..., 0]
    return np.vstack([np.zeros(len(scaling.A)), growth.cumsum(axis=0)])


def _jitter(feedback: Feedback) -> Array:
    """How far each state moves if a switch comes one step late, before the policy can answer."""
    scaling = feedback.scaling
    effects = _powers(scaling, scaling.model.state_dim + 1) @ np.nan_to_num(scaling.B)
    return np.abs(effects).max(axis=0) @ feedback.spacing


def _held(scaling: Scaling, misreading: Array) -> Array:
    """Rows of `(misreading, push)`: none at all, the worst for each row soon and late, then other corners.

    Under feedback, the worst corner for a row is often none of the obvious ones.
    """
    model, n = scaling.model, scaling.model.state_dim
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


def _corners(errors: ErrorSet, misreading: Array, directions: Array) -> Array:
    """The `(misreading, push)` that goes farthest in each direction."""
    pushes = np.copysign(1.0, directions @ errors.segments) @ errors.segments.T
    if errors.corners.size:
        pushes += errors.corners.T[(directions @ errors.corners).argmax(axis=1)]
    return np.hstack([np.copysign(misreading, directions), pushes])


def _with_farthest(taken: Array, points: Array, unit: Array) -> Array:
    """Adds the point farthest from those taken, for as long as there is room and a new one."""
    while len(taken) <= _MOST_HELD:
        distances = np.linalg.norm((points[:, None] - taken) / unit, axis=2).min(axis=1)
        if distances.max() < NO_ROOM:
            break
        taken = np.vstack([taken, points[distances.argmax()]])
    return taken


def _positive(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
