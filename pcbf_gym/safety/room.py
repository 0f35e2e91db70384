"""What a filter's robustness costs."""

from __future__ import annotations

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model.plant import model_of
from pcbf_gym.safety.between_steps import BetweenSteps
from pcbf_gym.safety.design.lasting import tube_of_backup
from pcbf_gym.safety.filter import SafetyFilter
from pcbf_gym.safety.planning import Planning


def room_lost(safety: SafetyFilter) -> Array:
    """The widest margin of a plan at rest, or under its backup, in each state row and its own units."""
    engine, count = safety._engine, None
    if isinstance(engine, BetweenSteps):  # the rows of its segments are no user's
        count, engine = model_of(engine.plant).soft_count, engine.inner
    assert isinstance(engine, Planning), "a finite input set has no tube"
    problem = engine.problem
    aimed = (tube_of_backup(problem)[1] if problem.terminal.steps else problem).margins.aimed
    margins, soft = problem.stage_part(aimed).max(axis=0), problem.model.soft_count
    if problem.terminal.steps:  # each span of the tail has the state rows first, and one last row follows
        spans = problem.terminal_part(aimed)[:-1].reshape(-1, problem.model.tail_rows.sum())
        margins[:soft] = np.maximum(margins[:soft], spans[:, :soft].max(axis=0))
    return (margins * problem.scaling.widths)[: count or soft]
