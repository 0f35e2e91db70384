"""From a filter's arguments to its engine, refusing those that mean nothing with a finite set of actions."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

from pcbf_gym.model.description import Model
from pcbf_gym.model.identity import Keyed, by_value
from pcbf_gym.model.terminal import TerminalChoice, has_backup
from pcbf_gym.safety.design.planning_problem import as_they_shape_a_design
from pcbf_gym.safety.finite.design import Design, design
from pcbf_gym.safety.finite.engine import Choosing
from pcbf_gym.safety.options import Options

logger = logging.getLogger("pcbf_gym")


def choosing(model: Model, terminal: TerminalChoice, horizon: int | None, options: Options) -> Choosing:
    """A backup must be traced already."""
    _refuse_continuous_options(options)
    if has_backup(terminal):
        backup, tail = terminal.backup, terminal.steps
    elif isinstance(terminal, str) and terminal in ("auto", "steady_state"):
        backup, tail = None, None
    else:
        raise ValueError(
            f"terminal={terminal!r} does not suit a FiniteSet, whose actions cannot land on a point or "
            "follow a linear controller. Use terminal='auto', or your own Terminal(backup=policy)."
        )
    found = _shared_design(model, as_they_shape_a_design(options), by_value(backup), horizon, tail)
    simulator = replace(found.simulator, is_compiled=options.backend == "fast")
    return Choosing(replace(found, simulator=simulator))


@lru_cache(maxsize=16)
def _shared_design(
    model: Model, options: Keyed[Options], backup: Keyed[Any], horizon: int | None, tail: int | None
) -> Design:
    """The many filters of one plant share it."""
    found = design(model, options.value, backup.value, horizon, tail)
    if found.doubt:
        logger.warning(found.doubt.strip())
    return found


def _refuse_continuous_options(options: Options) -> None:
    instead = {
        "tightening": (options.tightening, "Use margin to keep away from the bounds."),
        "slack_norm": (options.slack_norm != math.inf, "A stage's slack is that of its worst row."),
        "hard_rows": (options.hard_rows, "Rule actions out with input_constraints."),
        "terminal_weight": (options.terminal_weight is not None, "Plans have no terminal set to miss."),
        "lyapunov": (options.lyapunov is not None, "Put the wish to settle into the reward."),
        "time_limit": (
            options.time_limit is not None,
            "A mask could not agree with a step that it cut short.",
        ),
    }
    for name, (is_given, advice) in instead.items():
        if is_given:
            raise ValueError(
                f"{name} does not apply when the input_set is a FiniteSet: leave it out. {advice}"
            )
