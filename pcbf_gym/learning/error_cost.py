"""A quick estimate of the room that model errors take, by which models are compared and errors blamed.

It follows the linearised plant under a regulator. Filters work out the real margins for themselves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.learning.transitions import Transitions
from pcbf_gym.riccati import lqr
from pcbf_gym.sets.convex import Polytope, outer_polytope
from pcbf_gym.sets.rules import Rules

HOPELESS_SHARE = 2.0  # of the room: a filter's best feedback may need less than the estimate, but not half
_STEPS = 200  # that an error is followed for
_FADED = 1e-3  # of the largest response: later ones add nothing to an estimate
_DISCOUNT = 0.999  # so that a regulator exists even if some state can be neither moved nor held
_OWN_WEIGHT = 0.01
_INPUT_WEIGHT = 10.0  # in the middle of those that filters try


@dataclass(frozen=True)
class ErrorCost:
    """`responses[k]` is the share of each row's `room` that a unit error in each state takes `k` steps on.

    The rows are the plant's own on the state, then any box around a round set, then the box or polytope
    of the inputs.
    """

    responses: Array
    room: Array
    scale: Array  # a typical size of each state
    own_rows: int  # how many of the rows are the plant's own on the state

    @classmethod
    def of(cls, jacobian: Array, rules: Rules, typical: Transitions) -> ErrorCost:
        """For the Jacobian `[A B]`. Along an open side, the `typical` states tell the size."""
        state_set, input_set = outer_polytope(rules.state_set), outer_polytope(rules.input_set)
        n, states = state_set.dim, typical.states
        low, high = map(np.concatenate, zip(state_set.bounding_box, input_set.bounding_box, strict=True))
        ranges = np.ptp(states, axis=0)
        scale = high / 2 - low / 2
        scale[:n] = np.minimum(scale[:n], np.where(ranges > 0, 2 * ranges, np.inf))
        scale = np.where(np.isfinite(scale), scale, 1.0)
        A, B = np.hsplit(jacobian * scale / scale[:n, None], [n])
        gain = _regulator_gain(A, B)
        normals, state_room = _state_rows(rules, typical)
        rows = np.vstack([normals * scale[:n], input_set.H * scale[n:] @ gain])
        room = np.append(state_room, _room(input_set, np.array(input_set.bounding_box)))
        responses = [rows / room[:, None]]
        while (
            len(responses) < _STEPS
            and _FADED < np.abs(responses[-1]).max() / np.abs(responses[0]).max() < 1e9
        ):
            responses.append(responses[-1] @ (A + B @ gain))
        return cls(np.array(responses) / scale[:n], room, scale[:n], len(rules.state_values(states[0])))

    @property
    def weights(self) -> Array:
        """The largest share of any row's room that a lasting unit error in each state takes."""
        return np.abs(self.responses).sum(axis=0).max(axis=0)

    @property
    def metric(self) -> Array:
        """`errors @ metric` is long for errors that take much room, such as those along an unstable mode."""
        # Each state also counts a little by itself, so that none is fitted or bounded carelessly.
        own = _OWN_WEIGHT * np.maximum(self.weights, 1 / self.scale)
        return np.linalg.qr(np.vstack([*self.responses, np.diag(own)]))[1].T

    def shares(self, half_edges: Array) -> Array:
        """Of each row's room, for errors in the box with these half-edges as columns."""
        return np.abs(self.responses @ half_edges).sum(axis=(0, 2))

    def room_lost(self, half_edges: Array) -> Array:
        """The same in each of the plant's own state rows, in that row's units."""
        return (self.shares(half_edges) * self.room)[: self.own_rows]


def _state_rows(rules: Rules, typical: Transitions) -> tuple[Array, Array]:
    """Their gradients and their room. A general row is linearised where the states come nearest."""
    flat = outer_polytope(rules.state_set)
    faces = flat.H, _room(flat, typical.states)
    if rules.has_plain_states:
        return faces
    is_polytope = flat is rules.state_set
    values = np.nan_to_num(rules.state_values(typical.states, typical.parameters), posinf=0.0, neginf=0.0)
    general = np.arange(len(flat.h) * is_polytope, values.shape[1])
    nearest = typical[values[:, general].argmax(axis=0)]
    gradients = rules.state_jacobians(nearest.states, nearest.parameters)[np.arange(len(general)), general]
    reach = np.abs(values[:, general]).max(axis=0)
    curved = np.nan_to_num(gradients, posinf=0.0, neginf=0.0), np.where(reach > 0, reach, 1.0)
    first, second = (faces, curved) if is_polytope else (curved, faces)
    return np.vstack([first[0], second[0]]), np.append(first[1], second[1])


def _room(bounds: Polytope, points: Array) -> Array:
    """Half of the set's width across each row, or if that is open, how far inside the points reach."""
    half_widths = (bounds.h + bounds.support(-bounds.H)) / 2
    reach = np.abs(bounds.h - points @ bounds.H.T).max(axis=0)
    return np.maximum(np.minimum(half_widths, np.where(half_widths > 10 * reach, reach, np.inf)), 1e-300)


def _regulator_gain(A: Array, B: Array) -> Array:
    found = lqr(_DISCOUNT * A, B, np.eye(len(A)), _INPUT_WEIGHT * np.eye(B.shape[1]))
    return np.zeros(B.T.shape) if found is None else found.gain / _DISCOUNT
