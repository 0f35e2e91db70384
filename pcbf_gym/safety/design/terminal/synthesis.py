"""Invariant sets of the plant linearised at one steady state, shrunk until they hold for the plant."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model import Ellipsoid, Polytope
from pcbf_gym.safety.design.lqr import regulator, spectral_radius
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.admissible import OPEN_SIDE, ROOM, TooDisturbedError, admissible_set
from pcbf_gym.safety.design.terminal.terminal_set import TerminalSet, affine_controller, controlled_set
from pcbf_gym.safety.design.terminal.verification import NotInvariantError, verify

MOST_ROWS = 300
INPUT_WEIGHTS = (1.0, 0.1, 10.0, 0.01, 100.0, 1e-4, 1e4)
_MOST_ELLIPSOID_STATES = 30


def lqr_polytope(scaling: Scaling, inset: Array, most_rows: int = MOST_ROWS) -> TerminalSet:
    """The states from which the LQR loop keeps every constraint for ever, under any disturbance."""
    n, is_robust = scaling.model.state_dim, not scaling.disturbance.is_zero
    rows, room = _closed_rows(scaling, inset)
    for input_weight in (scaling.input_weight, *INPUT_WEIGHTS) if is_robust else (1.0,):
        gain = regulator(scaling.A, scaling.B, scaling.rest.settled, input_weight).gain
        loop = scaling.A + scaling.B @ gain
        contraction = 1.0 if scaling.model.is_linear else _contraction(scaling, loop)
        try:
            closed = rows @ np.vstack([np.eye(n), gain])
            shape = admissible_set(loop, closed, room, scaling.disturbance, most_rows, contraction)
        except TooDisturbedError:
            continue
        H, h = shape.H / scaling.state_scale, shape.h
        return _shrink_to_fit(
            scaling,
            lambda size: Polytope(H, size * h + H @ scaling.stage[:n]),  # noqa: B023
            gain,
            "lqr_polytope",
            f"the LQR loop's maximal {'robust ' * is_robust}invariant polytope, {len(h)} rows",
        )
    raise NotInvariantError(
        "disturbance_set is too large: under every LQR gain tried, the disturbances alone can drive the "
        "plant from its steady state past a state or input bound. Shrink it, or widen the sets."
    )


def largest_ellipsoid(scaling: Scaling, inset: Array) -> TerminalSet:
    """The ellipsoid of largest volume about the steady state that some linear gain keeps invariant."""
    from pcbf_gym.safety.design.terminal.quiet_cvxpy import QuietProblem, cp  # importing CVXPY takes a second

    n, m = scaling.model.state_dim, scaling.model.input_dim
    if n > _MOST_ELLIPSOID_STATES:
        raise ValueError(f"terminal='ellipsoid' handles {_MOST_ELLIPSOID_STATES} states; use 'steady_state'.")
    rows, room = _closed_rows(scaling, inset)
    contraction = _contraction(scaling, scaling.A + scaling.B @ scaling.regulator.gain)
    shape, steering = cp.Variable((n, n), symmetric=True), cp.Variable((m, n))
    image = scaling.A @ shape + scaling.B @ steering
    constraints = [cp.bmat([[contraction**2 * shape, image.T], [image, shape]]) >> 0]
    for row in rows / (room * (1 - ROOM))[:, None]:
        extent = row[None] @ cp.vstack([shape, steering])
        constraints.append(cp.bmat([[np.ones((1, 1)), extent], [extent.T, shape]]) >> 0)
    try:
        QuietProblem(cp.Maximize(cp.log_det(shape)), constraints).solve(cp.CLARABEL)
        P = np.linalg.inv(shape.value)
    except (cp.SolverError, np.linalg.LinAlgError) as error:
        raise NotInvariantError("No invariant ellipsoid was found. Use terminal='steady_state'.") from error
    own_P = (P + P.T) / 2 / np.outer(scaling.state_scale, scaling.state_scale)
    return _shrink_to_fit(
        scaling,
        lambda size: Ellipsoid(own_P, size**2, scaling.stage[:n]),
        steering.value @ P,
        "ellipsoid",
        "the largest invariant ellipsoid",
    )


def _closed_rows(scaling: Scaling, inset: Array) -> tuple[Array, Array]:
    """`rows @ d <= room` for a step `d` from the steady state, with open and far sides closed alike."""
    if scaling.resting_rows.any() or not scaling.rest.settled.all() or not scaling.regulator.stabilises:
        raise NotInvariantError(
            "No linear feedback holds this plant at a steady state strictly inside its bounds, so there is "
            "no invariant set around one. Use terminal='auto'."
        )
    room, states = scaling.room - inset / scaling.widths, np.eye(scaling.model.state_dim, scaling.model.size)
    rows = np.vstack([scaling.row_jacobians, states, -states])
    room = np.append(room, np.full(2 * len(states), OPEN_SIDE)).clip(max=OPEN_SIDE)
    tightest_first = np.argsort(room, kind="stable")
    _, first = np.unique(rows[tightest_first].round(12) + 0.0, axis=0, return_index=True)
    return rows[tightest_first[first]], room[tightest_first[first]]


def _contraction(scaling: Scaling, loop: Array) -> float:
    """A set must shrink a little each step to absorb rounding, and more to absorb curvature."""
    return 1 - (1 - min(spectral_radius(loop), 1.0)) * (ROOM if scaling.model.is_linear else 0.25)


def _shrink_to_fit(
    scaling: Scaling,
    scaled: Callable[[float], Polytope | Ellipsoid],
    gain: Array,
    kind: str,
    description: str,
) -> TerminalSet:
    controller, is_linear = affine_controller(scaling, gain), scaling.model.is_linear
    for size in 0.8 ** np.arange(30):
        region = scaled(size)
        try:
            # For a linear plant the polytope's own iteration is the proof.
            proved = (is_linear and isinstance(region, Polytope)) or verify(scaling, region, controller)
        except NotInvariantError:
            continue
        note = "" if is_linear else f", of the linearised plant, at {size:.0%} of its size"
        return controlled_set(scaling, region, controller, kind, description + note, proved)
    raise NotInvariantError(f"No {kind} is invariant for this plant. Use terminal='steady_state'.")
