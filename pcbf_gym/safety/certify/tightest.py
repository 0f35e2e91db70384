"""Where the plan that was last checked has the least room, and what takes that room."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.certify.tail import tail_rows
from pcbf_gym.safety.design.problem import Problem


class Tightest(NamedTuple):
    """The model's `row` at a `stage`, or None for the terminal condition. It fails if the numbers sum to
    more than zero. They are in the row's own units, or else in scaled ones."""

    row: int | None
    stage: int
    value: float
    for_options: float  # `margin`, `tightening`, and what `state_error` hides
    for_errors: float  # that disturbances and later readings can add
    for_rounding: float


def tightest(problem: Problem, certifier: Certifier) -> Tightest:
    """A plan that fails with no margins at all is not given any."""
    plan, tube, model = certifier.plan, certifier.tube, problem.model
    exact = certifier.exact * certifier.has_margins
    # The first stage is given. An equality that holds has no room to compare.
    is_open = np.arange(problem.row_count) >= model.row_count
    is_open &= problem.is_inequality | (not plan.reaches_terminal)
    index = int(np.where(is_open, plan.values + exact, -np.inf).argmax())
    errors, rounding = tube.growth[:, index] * problem.has_tube[index] * certifier.has_margins
    stage, row = divmod(index, model.row_count)
    is_row = stage < problem.horizon
    if not is_row:
        stage, place, rows = problem.horizon, index - problem.stage_row_count, tail_rows(model)
        if is_row := bool(problem.terminal.steps) and place < len(tube.tail.peak_stages):
            stage, row = stage + tube.tail.peak_stages[place], rows[place % len(rows)]
            errors = tube.of_tail.margin_for_errors(place) * certifier.has_margins
    unit = problem.scaling.widths[row] if is_row else 1.0
    numbers = unit * np.array([plan.values[index], exact[index] - errors, errors, rounding])
    return Tightest(int(row) if is_row else None, int(stage), *numbers.tolist())
