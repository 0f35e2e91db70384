"""Whether a problem's tube fits within its bounds, and the horizon that lets it."""

from __future__ import annotations

import numpy as np

from pcbf_gym.model.arrays import Array
from pcbf_gym.safety.anchor import has_room
from pcbf_gym.safety.feedback import responses
from pcbf_gym.safety.frame import Frame
from pcbf_gym.safety.options import Options
from pcbf_gym.safety.problem import Problem
from pcbf_gym.safety.reach import HORIZONS, ORDINARY_HORIZON
from pcbf_gym.safety.terminal.terminal_set import TerminalSet
from pcbf_gym.safety.tolerances import EQUALITY
from pcbf_gym.safety.tube import lasting_margins

_MOST_LANDING_PRICE = (
    1.15  # landing within the horizon may need this many times the margins of gentle feedback
)


def withstands(problem: Problem) -> bool:
    return _obstacle(problem) is None


def require_withstands(problem: Problem) -> Problem:
    if obstacle := _obstacle(problem):
        raise ValueError(
            f"disturbance_set is too large for plans of {problem.horizon} steps that end in "
            f"{problem.terminal.description}: {obstacle}"
        )
    return problem


def horizon_that_withstands(frame: Frame, terminal: TerminalSet, shortest: int, options: Options) -> int:
    """Plans that end at rest must undo each disturbance within the horizon. A hurry takes room."""
    if frame.disturbance.is_zero or not terminal.equalities:
        return shortest
    gentle = lasting_margins(frame, frame.row_slopes)
    horizons = [each for each in HORIZONS if shortest <= each <= max(2 * shortest, ORDINARY_HORIZON)]
    for horizon in horizons:
        problem = Problem(frame, horizon, terminal, options)
        is_cheap = (_widest_margins(problem) <= _MOST_LANDING_PRICE * gentle + 1e-3).all()
        if is_cheap and withstands(problem):
            return horizon
    return max(horizons, default=shortest)


def _widest_margins(problem: Problem) -> Array:
    return problem.stage_part(problem.margins.aimed - problem.fixed_margins).max(axis=0)


def _obstacle(problem: Problem) -> str | None:
    frame = problem.frame
    if frame.disturbance.is_zero:
        return None
    if problem.lands:
        gains = np.concatenate([problem.gains, problem.gains[-1:]])
        left = responses(frame.A, frame.B, gains)[-1, : len(frame.A)][frame.rest.settled]
        if frame.disturbance.support(np.vstack([left, -left])).max(initial=0.0) > EQUALITY:
            return (
                "the inputs cannot undo a disturbance in that time. Lengthen the horizon, check that the "
                "inputs act on every disturbed state, or use terminal='auto'."
            )
    if not has_room(
        frame,
        problem.stage_part(problem.margins.aimed).max(axis=0)
        * frame.widths
        * (_widest_margins(problem) > 1e-4),
    ):
        return (
            "under every feedback tried, the disturbances alone can drive the plant from each steady state "
            "past a state or input bound. Shrink the set, widen the bounds, or lengthen the horizon."
        )
    return None
