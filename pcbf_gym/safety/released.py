"""The arguments of a filter that an earlier release pickled, which held its engine in their place."""

from __future__ import annotations

import logging
from typing import Any

import casadi as ca

from pcbf_gym.model import FiniteSet, Plant, Terminal
from pcbf_gym.model.terminal import TerminalChoice, has_backup

logger = logging.getLogger("pcbf_gym")


def released_arguments(plant: Plant, options: Any, engine: Any) -> dict[str, Any]:
    """The engine and its parts are `Retired` records. A delay, if any, is in the plant already."""
    arguments = vars(options) | {"plant": plant, "delay": 0}
    if isinstance(plant.input_set, FiniteSet):
        (design,) = engine.arguments
        if design.terminal.kind == "backup" and not has_backup(plant.terminal):
            logger.warning(
                "An earlier release pickled this filter, and kept its backup only as compiled steps, "
                "so it now chooses its own policies. To use the backup, build the filter again."
            )
        return arguments | {"horizon": design.horizon}
    scaling, horizon, terminal, _ = engine.arguments
    return arguments | {"horizon": horizon, "terminal": _choice(plant, terminal, scaling.model.backup)}


def _choice(plant: Plant, terminal: Any, backup: ca.Function | None) -> TerminalChoice:
    if terminal.kind == "point":
        return terminal.centre[: plant.state_dim]
    if terminal.kind == "given":
        return Terminal(terminal.set, _controller(plant, terminal.finish))
    if terminal.kind != "backup":
        return terminal.kind
    if "the backup" not in terminal.description:  # it was the filter's own, for an angle that turns
        return "auto"
    # The stored count of steps may have been sampled, and must not pass for the user's claim.
    return Terminal(backup=backup, steps=plant.terminal.steps if has_backup(plant.terminal) else None)


def _controller(plant: Plant, finish: ca.Function) -> ca.Function:
    """`finish(x, _)` gave a state and then the terminal controller's input."""
    x, n = ca.SX.sym("x", plant.state_dim), plant.state_dim
    stage = finish(x, ca.DM.zeros(finish.numel_in(1)))
    return ca.Function("controller", [x], [stage[n : n + plant.input_dim]])
