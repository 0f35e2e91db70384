"""From a filter's arguments to its engine, refusing those that mean nothing with a finite set of actions."""

from __future__ import annotations

import logging
import math
import pickle
from functools import lru_cache

from pcbf_gym.model.description import Model
from pcbf_gym.model.terminal import TerminalChoice, has_backup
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
    return Choosing(_shared_design(model, pickle.dumps((options, backup, horizon, tail))))


@lru_cache(maxsize=16)
def _shared_design(model: Model, wishes: bytes) -> Design:
    """The many filters of one plant share it. As bytes, the wishes are compared by value."""
    found = design(model, *pickle.loads(wishes))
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
    }
    for name, (is_given, advice) in instead.items():
        if is_given:
            raise ValueError(
                f"{name} does not apply when the input_set is a FiniteSet: leave it out. {advice}"
            )
