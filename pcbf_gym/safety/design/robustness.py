"""Whether a problem's tube fits within its bounds, and the horizon that lets it."""

from __future__ import annotations

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.design.horizon import HORIZONS, ORDINARY_HORIZON, is_large
from pcbf_gym.safety.design.lasting import tube_of_backup
from pcbf_gym.safety.design.lqr import responses
from pcbf_gym.safety.design.margins import RESERVE, lasting_margins
from pcbf_gym.safety.design.operating_point import INPUT_MARGIN_WORTH, has_room
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.terminal_set import TerminalSet
from pcbf_gym.safety.options import Options
from pcbf_gym.safety.tolerances import EQUALITY, FAR

_MOST_LANDING_PRICE = (
    1.15  # landing within the horizon may need this many times the margins of gentle feedback
)


_TOO_MUCH_FOR_THE_BACKUP = (
    "even from the state with the most room, the errors can carry the plant past a bound while it follows "
    "the backup. Shrink the set, or give the backup feedback that counters them, clear of the bounds."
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


def horizon_that_withstands(scaling: Scaling, terminal: TerminalSet, shortest: int, options: Options) -> int:
    """Plans that end at rest must undo each disturbance within the horizon. A hurry takes room."""
    if scaling.disturbance.is_zero or not terminal.equalities:
        return shortest
    is_on_state = np.arange(scaling.model.row_count) < scaling.model.soft_count
    worth = np.where(is_on_state, 1.0, INPUT_MARGIN_WORTH) * (scaling.room < FAR)
    affordable = _MOST_LANDING_PRICE * (worth * lasting_margins(scaling, scaling.row_jacobians)).max()
    if is_large(scaling):  # its steps take four times as long with twice the horizon
        affordable = np.inf
    horizons = [each for each in HORIZONS if shortest <= each <= max(2 * shortest, ORDINARY_HORIZON)]
    for horizon in horizons:
        problem = Problem(scaling, horizon, terminal, options)
        if (worth * _widest_margins(problem)).max() <= affordable and withstands(problem):
            return horizon
    return max(horizons, default=shortest)


def _widest_margins(problem: Problem) -> Array:
    """What the disturbances take of each row, reserve included, in scaled units."""
    widest = problem.stage_part(problem.total_growth[0]).max(axis=0)
    return widest * (1.0 if problem.model.is_linear else 1 + 2 * RESERVE)


def _obstacle(problem: Problem) -> str | None:
    scaling = problem.scaling
    if scaling.disturbance.is_zero:
        return None
    if problem.terminal.steps:
        return None if _backup_has_room(problem) else _TOO_MUCH_FOR_THE_BACKUP
    if problem.lands:
        gains = np.concatenate([problem.gains, problem.gains[-1:]])
        left = responses(scaling.A, scaling.B, gains)[-1, : len(scaling.A)]
        left = (left - scaling.is_nonholonomic * problem.sliding @ left)[scaling.rest.settled]
        if scaling.disturbance.support(np.vstack([left, -left])).max(initial=0.0) > EQUALITY:
            return (
                "the inputs cannot undo a disturbance in that time. Lengthen the horizon, check that the "
                "inputs act on every disturbed state, or use another terminal condition, such as 'auto' or "
                "Terminal(backup=policy)."
            )
    asked = problem.stage_part(problem.fixed_margins)[-1]
    if not has_room(scaling, (asked + _widest_margins(problem)) * scaling.widths):
        return (
            "under every feedback tried, the disturbances alone can drive the plant from each steady state "
            "past a state or input bound. Shrink the set, widen the bounds, or lengthen the horizon."
        )
    return None


def _backup_has_room(problem: Problem) -> bool:
    """Whether the tube fits around the backup's own path from the scaling's point."""
    values, tube = tube_of_backup(problem)
    excess = values + tube.margins.exact
    return bool(
        (problem.stage_part(excess)[:, : problem.model.soft_count] <= 0).all()
        and (problem.terminal_part(excess) <= 0).all()
    )
