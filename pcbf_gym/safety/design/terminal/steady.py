"""Terminal sets in which the plant stands still: any steady state, or one of them."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from pcbf_gym.arrays import Array
from pcbf_gym.compile.algebra import constant
from pcbf_gym.model.description import HUGE
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.terminal_set import TerminalSet
from pcbf_gym.safety.tolerances import FLOAT64_NOISE, NO_ROOM, PROOF

_SLOW = 0.01  # a combination of states that drifts this little for its distance from rest


def steady_states(scaling: Scaling, inset: Array) -> TerminalSet:
    """Any steady state at least `inset` inside each row."""
    model, n = scaling.model, scaling.model.state_dim
    x, last, planned = ca.SX.sym("x", n), model.symbol(), model.symbol("planned")
    drift = model.offset(model.smooth_successor(last), last[:n]) / scaling.state_scale
    to_distance = _drift_to_distance(scaling)
    distance = ca.Function("distance", [last], [constant(to_distance, last) @ drift])
    kept = np.flatnonzero(scaling.room < HUGE).tolist()
    rows = ((model.smooth_rows(last) + inset) / scaling.widths)[kept, 0]
    reached = _stage_with(scaling, ca.vertcat(x, planned[n:]), planned[n : model.size])
    return TerminalSet(
        kind="steady_state",
        description="any steady state within the state set"
        + ("" if scaling.rest.settled.all() else ", apart from the states that no bound depends on"),
        proved=True,
        set=None,
        residual=ca.Function("residual", [last], [ca.vertcat(distance(last), rows)]),
        equalities=distance.numel_out(0),
        finish=ca.Function("finish", [x, planned], [_held(scaling, reached, distance)]),
        extend=_staying(scaling, planned, planned),
        centre=None,
        sensitivity=np.abs(to_distance),
        model_rows=tuple(kept),
    )


def single_point(scaling: Scaling, point: Array) -> TerminalSet:
    model, n = scaling.model, scaling.model.state_dim
    x, last, planned = ca.SX.sym("x", n), model.symbol(), model.symbol("planned")
    stage, settled = model.stage(np.append(point, _holding_input(scaling, point))), scaling.rest.settled
    residual = ((last[:n] - point) / scaling.state_scale)[np.flatnonzero(settled).tolist(), 0]
    return TerminalSet(
        kind="point",
        description=f"the point {np.round(point, 6).tolist()}",
        proved=True,
        set=None,
        residual=ca.Function("residual", [last], [residual]),
        equalities=int(settled.sum()),
        finish=ca.Function("finish", [x, planned], [ca.vertcat(x, stage[n:])]),
        extend=_staying(scaling, planned, ca.SX(stage)),
        centre=stage,
        price=(scaling.state_scale / scaling.bounds.state_scale)[settled],
        sensitivity=np.eye(n)[settled],
    )


def _staying(scaling: Scaling, planned: ca.SX, target: ca.SX) -> ca.Function:
    """The plan goes on at its `target`, not where it got to: misses within tolerance must not add up."""
    model, last = scaling.model, scaling.model.symbol()
    is_free = np.append(~scaling.rest.settled, np.zeros(last.numel() - model.state_dim, bool))

    def with_free_states(states: ca.SX) -> ca.SX:
        return ca.vertcat(*(states[k] if free else target[k] for k, free in enumerate(is_free)))

    now = with_free_states(last)
    return ca.Function("extend", [last, planned], [now, with_free_states(model.successor(now))])


def _drift_to_distance(scaling: Scaling) -> Array:
    """A matrix that turns one step's drift into about the distance from a true steady state.

    A tolerance on the drift itself would take any slow enough motion for rest.
    """
    model, settled = scaling.model, scaling.rest.settled
    jacobians = np.array([local.successor_jacobian for local in scaling.samples]) - np.eye(
        len(settled), model.size
    )
    stacked = np.hstack(list(jacobians * scaling.scale / scaling.state_scale[:, None]))[settled] / np.sqrt(
        len(jacobians)
    )
    # Row by row first, which keeps the matrix diagonal unless a combination of the states is slow.
    lengths = np.linalg.norm(stacked, axis=1)
    by_row = np.diag(1 / np.where(lengths > PROOF, np.minimum(lengths, 1.0), 1.0))
    directions, strengths, _ = np.linalg.svd(by_row @ stacked, False)
    is_slow = (strengths > NO_ROOM) & (strengths < _SLOW)
    boost = directions[:, is_slow] * (1 / strengths[is_slow] - 1) @ directions[:, is_slow].T
    return (np.eye(len(by_row)) + boost) @ by_row @ np.eye(len(settled))[settled]


def _stage_with(scaling: Scaling, stage: ca.SX, u: ca.SX) -> ca.SX:
    """With `u` clipped to its bounds, which a solver keeps only to rounding error."""
    model, n = scaling.model, scaling.model.state_dim
    return ca.vertcat(stage[:n], ca.fmin(ca.fmax(u, model.low[n:]), model.high[n:]), stage[model.size :, 0])


def _held(scaling: Scaling, stage: ca.SX, distance: ca.Function) -> ca.SX:
    """`stage` with an input that holds it better, where friction or the like jumps at rest."""
    model, n = scaling.model, scaling.model.state_dim
    if model.is_linear:
        return stage
    drift = (model.successor(stage) - stage[:n]) / scaling.state_scale * scaling.rest.settled
    u = stage[n : model.size] - scaling.input_scale * (ca.DM(np.linalg.pinv(scaling.B)) @ drift)
    other = _stage_with(scaling, stage, u)
    miss, other_miss = (ca.sumsqr(distance(each)) for each in (stage, other))
    # Only a jump is worth the input's margin; it shrinks the miss by orders of magnitude.
    return ca.if_else(other_miss < NO_ROOM * (miss - FLOAT64_NOISE), other, stage)


def _holding_input(scaling: Scaling, point: Array) -> Array:
    model, n, settled = scaling.model, scaling.model.state_dim, scaling.rest.settled

    def drift(u: Array) -> Array:
        return ((model.local(np.append(point, u)).successor - point) / scaling.state_scale)[settled]

    def jacobian(u: Array) -> Array:
        return (model.local(np.append(point, u)).successor_jacobian[:, n:] / scaling.state_scale[:, None])[
            settled
        ]

    if (model.local(np.append(point, scaling.rest.point[n:])).rows[: model.soft_count] > 0).any():
        raise ValueError(f"The terminal point {point} lies outside the state set. Try terminal='point'.")
    fit = least_squares(
        drift, scaling.rest.point[n:], jacobian, x_scale=scaling.input_scale, gtol=1e-15, xtol=1e-15
    )
    held = np.append(point, fit.x.clip(model.low[n:], model.high[n:]))
    distance = _drift_to_distance(scaling)[:, settled]
    noise = FLOAT64_NOISE * np.abs(distance) @ np.abs(point / scaling.state_scale)[settled]
    if (np.abs(distance @ drift(held[n:])) > NO_ROOM + noise).any() or (model.local(held).rows > 0).any():
        raise ValueError(
            f"The terminal point {point} is not invariant: no admissible input holds the plant there. "
            f"{scaling.rest.point[:n]} would do, or terminal='steady_state'."
        )
    return held[n:]
