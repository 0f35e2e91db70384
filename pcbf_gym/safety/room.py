"""What a filter's robustness costs."""

from __future__ import annotations

from pcbf_gym.arrays import Array
from pcbf_gym.safety.design.lasting import tube_of_backup
from pcbf_gym.safety.filter import SafetyFilter
from pcbf_gym.safety.planning import Planning


def room_lost(safety: SafetyFilter) -> Array:
    """The widest margin of a plan at rest, or under its backup, in each state row and its own units."""
    assert isinstance(safety._engine, Planning), "a finite input set has no tube"
    problem = safety._engine.problem
    aimed = (tube_of_backup(problem)[1] if problem.terminal.steps else problem).margins.aimed
    margins = problem.stage_part(aimed).max(axis=0) * problem.scaling.widths
    return margins[: problem.model.soft_count]
