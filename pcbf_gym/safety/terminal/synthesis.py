"""Invariant sets of the plant linearised at one steady state, shrunk until they hold for the plant."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pcbf_gym.model import Ellipsoid, Polytope
from pcbf_gym.model.arrays import Array
from pcbf_gym.safety.feedback import regulator, spectral_radius
from pcbf_gym.safety.frame import Frame
from pcbf_gym.safety.terminal.admissible import OPEN_SIDE, ROOM, TooDisturbedError, admissible_set
from pcbf_gym.safety.terminal.terminal_set import TerminalSet, affine_controller, controlled_set
from pcbf_gym.safety.terminal.verification import NotInvariantError, verify

MOST_ROWS = 300
INPUT_WEIGHTS = (1.0, 0.1, 10.0, 0.01, 100.0, 1e-4, 1e4)
_MOST_ELLIPSOID_STATES = 30


def lqr_polytope(frame: Frame, inset: Array, most_rows: int = MOST_ROWS) -> TerminalSet:
    """The states from which the LQR loop keeps every constraint for ever, under any disturbance."""
    n, is_robust = frame.model.state_dim, not frame.disturbance.is_zero
    rows, room = _closed_rows(frame, inset)
    for input_weight in (frame.input_weight, *INPUT_WEIGHTS) if is_robust else (1.0,):
        gain = regulator(frame.A, frame.B, frame.rest.settled, input_weight).gain
        loop = frame.A + frame.B @ gain
        contraction = 1.0 if frame.model.is_linear else _contraction(frame, loop)
        try:
            closed = rows @ np.vstack([np.eye(n), gain])
            shape = admissible_set(loop, closed, room, frame.disturbance, most_rows, contraction)
        except TooDisturbedError:
            continue
        H, h = shape.H / frame.state_scale, shape.h
        return _shrink_to_fit(
            frame,
            lambda size: Polytope(H, size * h + H @ frame.stage[:n]),  # noqa: B023
            gain,
            "lqr_polytope",
            f"the LQR loop's maximal {'robust ' * is_robust}invariant polytope, {len(h)} rows",
        )
    raise NotInvariantError(
        "disturbance_set is too large: under every LQR gain tried, the disturbances alone can drive the "
        "plant from its steady state past a state or input bound. Shrink it, or widen the sets."
    )


def largest_ellipsoid(frame: Frame, inset: Array) -> TerminalSet:
    """The ellipsoid of largest volume about the steady state that some linear gain keeps invariant."""
    from pcbf_gym.safety.quiet_cvxpy import QuietProblem, cp  # importing CVXPY takes a second

    n, m = frame.model.state_dim, frame.model.input_dim
    if n > _MOST_ELLIPSOID_STATES:
        raise ValueError(f"terminal='ellipsoid' handles {_MOST_ELLIPSOID_STATES} states; use 'steady_state'.")
    rows, room = _closed_rows(frame, inset)
    contraction = _contraction(frame, frame.A + frame.B @ frame.regulator.gain)
    shape, steering = cp.Variable((n, n), symmetric=True), cp.Variable((m, n))
    image = frame.A @ shape + frame.B @ steering
    constraints = [cp.bmat([[contraction**2 * shape, image.T], [image, shape]]) >> 0]
    for row in rows / (room * (1 - ROOM))[:, None]:
        extent = row[None] @ cp.vstack([shape, steering])
        constraints.append(cp.bmat([[np.ones((1, 1)), extent], [extent.T, shape]]) >> 0)
    try:
        QuietProblem(cp.Maximize(cp.log_det(shape)), constraints).solve(cp.CLARABEL)
        P = np.linalg.inv(shape.value)
    except (cp.SolverError, np.linalg.LinAlgError) as error:
        raise NotInvariantError("No invariant ellipsoid was found. Use terminal='steady_state'.") from error
    own_P = (P + P.T) / 2 / np.outer(frame.state_scale, frame.state_scale)
    return _shrink_to_fit(
        frame,
        lambda size: Ellipsoid(own_P, size**2, frame.stage[:n]),
        steering.value @ P,
        "ellipsoid",
        "the largest invariant ellipsoid",
    )


def _closed_rows(frame: Frame, inset: Array) -> tuple[Array, Array]:
    """`rows @ d <= room` for a step `d` from the steady state, with open and far sides closed alike."""
    if frame.resting_rows.any() or not frame.rest.settled.all() or not frame.regulator.stabilises:
        raise NotInvariantError(
            "No linear feedback holds this plant at a steady state strictly inside its bounds, so there is "
            "no invariant set around one. Use terminal='auto'."
        )
    room, states = frame.room - inset / frame.widths, np.eye(frame.model.state_dim, frame.model.size)
    rows = np.vstack([frame.row_slopes, states, -states])
    room = np.append(room, np.full(2 * len(states), OPEN_SIDE)).clip(max=OPEN_SIDE)
    tightest_first = np.argsort(room, kind="stable")
    _, first = np.unique(rows[tightest_first].round(12) + 0.0, axis=0, return_index=True)
    return rows[tightest_first[first]], room[tightest_first[first]]


def _contraction(frame: Frame, loop: Array) -> float:
    """A set must shrink a little each step to absorb rounding, and more to absorb curvature."""
    return 1 - (1 - min(spectral_radius(loop), 1.0)) * (ROOM if frame.model.is_linear else 0.25)


def _shrink_to_fit(
    frame: Frame, scaled: Callable[[float], Polytope | Ellipsoid], gain: Array, kind: str, description: str
) -> TerminalSet:
    controller, is_linear = affine_controller(frame, gain), frame.model.is_linear
    for size in 0.8 ** np.arange(30):
        region = scaled(size)
        try:
            # For a linear plant the polytope's own iteration is the proof.
            proved = (is_linear and isinstance(region, Polytope)) or verify(frame, region, controller)
        except NotInvariantError:
            continue
        note = "" if is_linear else f", of the linearised plant, at {size:.0%} of its size"
        return controlled_set(frame, region, controller, kind, description + note, proved)
    raise NotInvariantError(f"No {kind} is invariant for this plant. Use terminal='steady_state'.")
