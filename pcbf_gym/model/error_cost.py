"""A quick estimate of the room that model errors take, by which models are compared and errors blamed.

It follows the linearised plant under a regulator. Filters work out the real margins for themselves.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from pcbf_gym.model.arrays import Array
from pcbf_gym.model.sets import Polytope

HOPELESS_SHARE = 2.0  # of the room: a filter's best feedback may need less than the estimate, but not half
_STEPS = 200  # that an error is followed for
_FADED = 1e-3  # of the largest response: later ones add nothing to an estimate
_DISCOUNT = 0.999  # so that a regulator exists even if some state can be neither moved nor held
_OWN_WEIGHT = 0.01
_INPUT_WEIGHT = 10.0  # in the middle of those that filters try


@dataclass(frozen=True)
class ErrorCost:
    """`responses[k]` is the share of each row's `room` that a unit error in each state takes `k` steps on.

    The rows are those of the state set, and then those of the input set.
    """

    responses: Array
    room: Array
    scale: Array  # a typical size of each state

    @classmethod
    def of(cls, slopes: Array, state_set: Polytope, input_set: Polytope, states: Array) -> ErrorCost:
        """For the slopes `[A B]`. Along an open side, the typical `states` tell the size."""
        n = state_set.dim
        low, high = map(np.concatenate, zip(state_set.bounding_box, input_set.bounding_box, strict=True))
        spread = np.ptp(states, axis=0)
        scale = high / 2 - low / 2
        scale[:n] = np.minimum(scale[:n], np.where(spread > 0, 2 * spread, np.inf))
        scale = np.where(np.isfinite(scale), scale, 1.0)
        A, B = np.hsplit(slopes * scale / scale[:n, None], [n])
        gain = _regulator_gain(A, B)
        rows = np.vstack([state_set.H * scale[:n], input_set.H * scale[n:] @ gain])
        room = np.append(_room(state_set, states), _room(input_set, np.array(input_set.bounding_box)))
        responses = [rows / room[:, None]]
        while (
            len(responses) < _STEPS
            and _FADED < np.abs(responses[-1]).max() / np.abs(responses[0]).max() < 1e9
        ):
            responses.append(responses[-1] @ (A + B @ gain))
        return cls(np.array(responses) / scale[:n], room, scale[:n])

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


def _room(bounds: Polytope, points: Array) -> Array:
    """Half of the set's width across each row, or if that is open, how far inside the points reach."""
    half_widths = (bounds.h + bounds.support(-bounds.H)) / 2
    reach = np.abs(bounds.h - points @ bounds.H.T).max(axis=0)
    return np.maximum(np.minimum(half_widths, np.where(half_widths > 10 * reach, reach, np.inf)), 1e-300)


def _regulator_gain(A: Array, B: Array) -> Array:
    weight = _INPUT_WEIGHT * np.eye(B.shape[1])
    with contextlib.suppress(ValueError, np.linalg.LinAlgError):
        cost = solve_discrete_are(_DISCOUNT * A, B, np.eye(len(A)), weight)
        return -np.linalg.solve(weight + B.T @ cost @ B, B.T @ cost @ A)
    return np.zeros(B.T.shape)
