"""How large a plant's states and inputs are, whatever units and stand-ins for infinity its bounds use."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcbf_gym.arrays import Array, Mask, frozen
from pcbf_gym.model.description import HUGE, Model
from pcbf_gym.model.rows.edges import chords
from pcbf_gym.model.rows.idle import without_idle_rows

_SHORT_RUN, _LONG_RUN = 60, 1_000  # steps: an ordinary horizon, and the longest automatic one
# A side is as good as open this many long runs away, or a few runs away and far beyond the other side.
_NEVER_REACHED, _SELDOM_REACHED, _LOPSIDED = 1e9, 3.0, 100.0
# An input that can carry a state this many times across its range in one step is never used in full.
_MOST_CROSSINGS = 100.0
# Past this many long runs a state's half-width says nothing of its size, and only spoils the conditioning.
_MOST_LONG_RUNS = 1e3
_FEW_STEPS = 5
_ALIKE = 0.5  # Jacobians that differ by less give much the same scales
_STEPS_TO_SETTLE, _SETTLED = 200, 1e-3  # a step this share of the way so far: near enough for a Jacobian


@dataclass(frozen=True)
class Bounds:
    """The box around `(x, u)` with its far sides opened, and a finite size for each entry."""

    low: Array
    high: Array
    state_scale: Array  # half-widths, with a stand-in where the box is open
    size: Array  # the same for `(x, u)`, but no more than the plant can use
    origin: Array  # zero, or where a nonlinear plant comes to rest by itself within the box

    @property
    def middle(self) -> Array:
        """The point nearest to the origin that is a size inside each side."""
        return np.clip(self.origin, self.low + self.size, np.maximum(self.high - self.size, self.low))

    @classmethod
    def of(cls, model: Model) -> Bounds:
        n, model = model.state_dim, without_idle_rows(model)
        low, high = chords(model) if model.has_constraints else (model.low.copy(), model.high.copy())
        inputs = np.where(high[n:] - low[n:] < HUGE, (low[n:] + high[n:]) / 2, np.clip(0.0, low, high)[n:])
        near_zero = np.concatenate([np.clip(0.0, low[:n], high[:n]), inputs])
        settled = _settled(model, near_zero)
        A, B = np.hsplit(
            np.nan_to_num(model.local(near_zero if settled is None else settled).successor_jacobian), [n]
        )
        half_widths = np.append((high / 2 - low / 2)[:n], (model.high / 2 - model.low / 2)[n:])
        input_size = np.minimum(half_widths[n:], _MOST_CROSSINGS * _inputs_that_cross(B, half_widths[:n]))
        short_run, long_run = _runs(A, np.abs(B) @ input_size, 2 * half_widths[:n])
        origin = np.zeros(model.size) if settled is None else settled
        below, above = (low - origin)[:n], (high - origin)[:n]
        is_low_far, is_high_far = (
            _is_far(-below, above, short_run, long_run),
            _is_far(above, below, short_run, long_run),
        )
        low[:n][is_low_far], high[:n][is_high_far] = -np.inf, np.inf
        state_scale = _state_scale(
            (low - origin)[:n], (high - origin)[:n], reach(A, B, input_size, _FEW_STEPS)
        )
        state_size = np.where(long_run > 0, np.minimum(state_scale, _MOST_LONG_RUNS * long_run), state_scale)
        return cls(low, high, frozen(state_scale), np.concatenate([state_size, input_size]), origin)


def _settled(model: Model, start: Array) -> Array | None:
    """The Jacobian at zero says nothing of a plant that works far from it, such as a reactor in kelvin."""
    n, point = model.state_dim, start.copy()
    for _ in range(0 if model.is_linear else _STEPS_TO_SETTLE):
        before, point[:n] = point[:n].copy(), model.successors(point[None])[0]
        if not np.isfinite(point).all():
            break
        if (np.abs(point[:n] - before) <= _SETTLED * np.abs(point - start)[:n]).all():
            at_zero, here = (model.local(each).successor_jacobian for each in (start, point))
            is_like_zero = np.allclose(at_zero, here, rtol=_ALIKE, atol=0.0)
            return point if ((model.low < point) & (point < model.high)).all() and not is_like_zero else None
    return None


def reach(A: Array, B: Array, input_scale: Array, steps: int) -> Array:
    """How far the inputs can move each state of `x+ = A x + B u` in that many steps."""
    total = np.zeros(len(A))
    with np.errstate(all="ignore"):
        for _ in range(steps):
            total += np.abs(B) @ input_scale
            B = A @ B
    return np.nan_to_num(total, nan=np.inf, posinf=np.inf)


def _inputs_that_cross(B: Array, half_widths: Array) -> Array:
    """The least of each input that moves some state by its half-width in one step."""
    with np.errstate(divide="ignore", over="ignore"):
        return (half_widths[:, None] / np.abs(B)).min(axis=0)


def _runs(A: Array, push: Array, widths: Array) -> tuple[Array, Array]:
    """Roughly how far each state gets in a short and a long run within the bounds, instability aside."""
    growth, widths = (
        np.abs(A) / max(np.abs(np.linalg.eigvals(np.abs(A))).max(), 1.0),
        np.minimum(widths, HUGE),
    )
    distances = [np.zeros(len(A))]
    for _ in range(_LONG_RUN):
        distances.append(np.minimum(growth.dot(distances[-1]) + push, widths))
    return distances[_SHORT_RUN], distances[_LONG_RUN]


def _is_far(side: Array, other_side: Array, short_run: Array, long_run: Array) -> Mask:
    """`side` counts outwards from zero. A range that starts at zero says less about where the plant works."""
    run = np.where(other_side == 0, long_run, short_run)
    is_lopsided = (side > _LOPSIDED * np.abs(other_side)) & (side > _SELDOM_REACHED * run)
    return (side >= HUGE) | ((long_run > 0) & (is_lopsided | (side > _NEVER_REACHED * long_run)))


def _state_scale(low: Array, high: Array, few_steps: Array) -> Array:
    half_widths = (high - low) / 2
    stand_in = np.where(np.isfinite(few_steps) & (few_steps > 0), few_steps, 1.0)
    room = np.minimum(-low, high)  # from the origin to a one-sided bound
    stand_in = np.where(np.isfinite(room) & (room > 0), room, stand_in)
    return np.where(np.isfinite(half_widths), half_widths, stand_in)
