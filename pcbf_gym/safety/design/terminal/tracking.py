"""The terminal set of MPC for tracking: wherever feedback settles safely on some steady state.

The plan's last input `u` fixes which one, through the controller `u+ = u + K (x+ - x)`. An input that rests
on its bound stays there, so a plant that can only coast to a halt is covered too.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.compile.algebra import constant
from pcbf_gym.model import Polytope
from pcbf_gym.safety.design.lqr import regulator
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.admissible import admissible_set
from pcbf_gym.safety.design.terminal.synthesis import MOST_ROWS
from pcbf_gym.safety.design.terminal.terminal_set import TerminalSet
from pcbf_gym.safety.design.terminal.verification import SAMPLES, NotInvariantError, sample
from pcbf_gym.safety.tolerances import NO_ROOM
from pcbf_gym.sets.error_set import ErrorSet

_SAMPLED_WINDOW = 10.0  # how far from rest to sample


def tracking_set(scaling: Scaling, inset: Array, most_rows: int = MOST_ROWS) -> TerminalSet:
    model, n = scaling.model, scaling.model.state_dim
    is_free = ~scaling.row_jacobians[scaling.resting_rows, n:].any(axis=0)
    feedback = regulator(scaling.A, scaling.B[:, is_free], scaling.rest.settled, scaling.input_weight)
    if not feedback.stabilises:
        raise NotInvariantError("No linear feedback settles this plant. Use terminal='steady_state'.")
    gain = np.zeros((model.input_dim, n))
    gain[is_free] = feedback.gain
    varies = np.append(scaling.rest.settled, is_free)
    shape = _shape(scaling, gain, varies, scaling.room - inset / scaling.widths, most_rows)
    x, last, planned = ca.SX.sym("x", n), model.symbol(), model.symbol("planned")

    def controlled(state: ca.SX, earlier: ca.SX) -> ca.SX:
        u = earlier[n : model.size] + constant(scaling.in_own_units(gain), state) @ (state - earlier[:n])
        return ca.vertcat(state, is_free * u + ~is_free * scaling.rest.point[n:], earlier[model.size :, 0])

    offset = ((last[: model.size] - scaling.rest.point) / scaling.scale)[np.flatnonzero(varies).tolist(), 0]
    residual = (constant(shape.H, last) @ offset - shape.h) / np.linalg.norm(shape.H, axis=1)
    terminal = TerminalSet(
        kind="tracking",
        description=f"the states from which feedback safely reaches a steady state, {len(shape.h)} rows",
        proved=model.is_linear,
        set=None,
        residual=ca.Function("residual", [last], [residual]),
        equalities=0,
        finish=ca.Function("finish", [x, planned], [controlled(x, planned)]),
        extend=ca.Function("extend", [last, planned], [last, controlled(model.successor(last), last)]),
        centre=None,
        gain=scaling.in_own_units(gain),
    )
    if not terminal.proved:
        _check_samples(scaling, terminal, shape, varies, gain)
    return terminal


def _shape(scaling: Scaling, gain: Array, varies: Mask, room: Array, most_rows: int) -> Polytope:
    """The set, over the entries of `(x, u)` that vary, as a step from the operating point."""
    n, m = scaling.B.shape
    model, closing = np.hstack([scaling.A, scaling.B]), np.vstack([np.eye(n), gain])
    loop = np.vstack([model, np.eye(m, n + m, n) + gain @ (model - np.eye(n, n + m))])
    disturbance = ErrorSet(
        *((closing @ part)[varies] for part in (scaling.disturbance.segments, scaling.disturbance.corners))
    )
    rows, room = (
        scaling.row_jacobians[:, varies],
        np.where(scaling.resting_rows, 0.0, room.clip(max=1 / NO_ROOM)),
    )
    return admissible_set(loop[np.ix_(varies, varies)], rows, room, disturbance, most_rows)


def _check_samples(
    scaling: Scaling, terminal: TerminalSet, shape: Polytope, varies: Mask, gain: Array
) -> None:
    model, window = scaling.model, np.vstack([np.eye(shape.dim), -np.eye(shape.dim)])
    H, h = np.vstack([shape.H, window]), np.append(shape.h, np.full(len(window), _SAMPLED_WINDOW))
    centre = Polytope(H, h)._inner_ball[0]
    points = np.tile(scaling.rest.point, (SAMPLES, 1))
    points[:, varies] += scaling.scale[varies] * (centre + sample(Polytope(H, h - H @ centre)))
    stages = model.stage(points).T
    following = terminal.residual(terminal.extend(stages, stages)[1]).full()
    push = scaling.disturbance.support(
        terminal.linearised(scaling)[0] @ np.vstack([np.eye(model.state_dim), gain])
    )
    if not ((following + push <= NO_ROOM).all() and (model.rows(stages).full() <= 0).all()):
        raise NotInvariantError(
            "The linearised plant's tracking set is not invariant. Use terminal='steady_state'."
        )
